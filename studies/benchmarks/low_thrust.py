"""The Q-law against pyqlaw, and the smooth KS law against SciPy and heyoka, in CPU time.

It needs the `bench` extra. Compilation is left out for every rival.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy.integrate import solve_ivp

import govern
from govern.models.ks_transfer.coordinates import KS

from .timing import fastest, goal, heading, is_quick, sized, target

DAY = 86400.0
FLOWN_D, ALLOWED_KM = 20.0, 0.1


def q_law() -> None:
    """Case A to the same tolerances, each code with its own stepping and a record of its path."""
    import pyqlaw

    study = govern.load_study("q-law")
    scenario, design = study.scenario, study.design
    craft, aim = scenario.spacecraft, scenario.target
    length = aim.a_km
    time = math.sqrt(length**3 / scenario.body.mu_km3_s2)
    start = scenario.start.elements(scenario.body, "start") / [length, 1, 1, 1, 1, 1]

    def rival() -> Any:
        problem = pyqlaw.QLaw(
            rpmin=scenario.law.periapsis_km / length,
            tol_oe=np.array([1e-3, 1e-3, 1e-3, 1, 1]),
            verbosity=0,
            use_sundman=True,
        )
        problem.set_problem(
            pyqlaw.kep2mee_with_a(start),
            np.array([1.0, aim.e, 0, 0, 0]),
            1.0,
            craft.max_thrust_n / (1e3 * craft.mass_kg) * time**2 / length,
            craft.max_thrust_n / (craft.exhaust * craft.mass_kg) * time,
            tf_max=design.duration / time,
            t_step=2 * math.pi / scenario.law.samples_per_orbit,
            woe=[1.0, 1.0, 1.0, 0.0, 0.0],
        )
        return problem

    solved = rival()
    solved.solve()
    run = govern.simulate(design)
    assert run.ok and solved.converge
    heading("Q-law, case A")
    # A pyqlaw problem takes seconds to construct, so that is done before the clock starts.
    problems = [rival() for _ in range(3)]
    times = fastest(
        {"govern": lambda: govern.simulate(design), "pyqlaw": lambda: problems.pop().solve()}, 3
    )
    days = {"govern": run.t[-1] / DAY, "pyqlaw": solved.times[-1] * time / DAY}
    for name, seconds in times.items():
        print(f"  {name}: {1e3 * seconds:.4g} ms, arriving in {days[name]:.3f} days")
    target("pyqlaw over govern", times["pyqlaw"] / times["govern"], least=100)


def _smooth_rates(scenario: Any, state: Any, sqrt: Any, tanh: Any) -> list[Any]:
    """The smooth law in Cartesian coordinates, written out for floats or heyoka's symbols."""
    mu, craft, law = scenario.body.mu_km3_s2, scenario.spacecraft, scenario.law
    x, y, z, vx, vy, vz, mass = state
    r2, v2 = x * x + y * y + z * z, vx * vx + vy * vy + vz * vz
    r, full = sqrt(r2), craft.max_thrust_n / 1e3 / mass
    share = (x * vy - y * vx) / (r * v2)
    gx, gy, gz = -y / r - share * vx, x / r - share * vy, -share * vz
    g2 = gx * gx + gy * gy + gz * gz
    along = tanh(law.gain * (scenario.target.a_km * (2 / r - v2 / mu) - 1))
    w = full * r2 / (2 * law.damping * mu)
    across2 = (1 - along * along) / (g2 + w * w)
    on_r, on_v, on_g = -mu / (r2 * r), full * along / sqrt(v2), full * sqrt(across2)
    pulls = [on_r * p + on_v * v + on_g * g for p, v, g in ((x, vx, gx), (y, vy, gy), (z, vz, gz))]
    flow = craft.max_thrust_n / craft.exhaust * sqrt(along * along + across2 * g2)
    return [vx, vy, vz, *pulls, -flow]


def smooth_law() -> None:
    """Each integrator runs at the loosest tolerance from which it stays within ALLOWED_KM."""
    import heyoka

    end = FLOWN_D * DAY
    keys = {"duration_d": FLOWN_D, "output.step_s": end}
    study = govern.load_study("ks-transfer", keys)
    scenario = study.scenario

    def cartesian(x: Any) -> Any:
        return KS.to_cartesian(x[:-1], scenario.body.mu_km3_s2).full().ravel()

    start = np.append(cartesian(study.design.x0), scenario.spacecraft.mass_kg)

    def ours(tolerance: float) -> Callable[[], Any]:
        design = study.changed({"solver.tolerance": tolerance}).design
        return lambda: govern.simulate(design).x[-1]

    def scipy(tolerance: float) -> Callable[[], Any]:
        def rates(_: float, state: Any) -> list[float]:
            return _smooth_rates(scenario, state.tolist(), math.sqrt, math.tanh)

        floor = tolerance * np.array([6700.0] * 3 + [7.7] * 3 + [300.0])
        solve = partial(solve_ivp, rates, (0, end), start, "DOP853", rtol=tolerance, atol=floor)
        return lambda: solve().y[:3, -1]

    def taylor(tolerance: float) -> Callable[[], Any]:
        state = heyoka.make_vars("x", "y", "z", "vx", "vy", "vz", "mass")
        rates = _smooth_rates(scenario, state, heyoka.sqrt, heyoka.tanh)
        solver = heyoka.taylor_adaptive(list(zip(state, rates, strict=True)), start, tol=tolerance)

        def fly() -> Any:
            solver.time, solver.state[:] = 0.0, start
            solver.propagate_until(end)
            return solver.state[:3].copy()

        return fly

    heading(f"Smooth KS law, the first {FLOWN_D:g} days of Table 3, to {ALLOWED_KM:g} km")
    exact, rivals, settings = taylor(1e-16)(), {}, {}
    for name, make in (("govern", ours), ("SciPy DOP853", scipy), ("heyoka", taylor)):
        for exponent in sized(np.arange(-12, -5.9, 0.25).tolist(), [-10.5]):
            fly = make(10.0**exponent)
            position = cartesian(fly())[:3] if make is ours else fly()
            if (error := np.linalg.norm(position - exact)) > ALLOWED_KM:
                break
            rivals[name] = fly
            settings[name] = f"tolerance {10.0**exponent:.1e}, error {error:.3f} km"
    times = fastest(rivals, 15)
    for name, seconds in times.items():
        print(f"  {name}: {1e3 * seconds:.4g} ms ({settings[name]})")
    target("SciPy over govern", times["SciPy DOP853"] / times["govern"], least=40)
    target("govern over heyoka", times["govern"] / times["heyoka"], most=1.1)
    goal("govern over heyoka", times["govern"] / times["heyoka"], most=1)


def main() -> None:
    if not is_quick():  # pyqlaw alone takes a minute to compile and to construct
        q_law()
    smooth_law()


if __name__ == "__main__":
    main()
