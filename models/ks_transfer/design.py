"""From a scenario to a design."""

import math
from collections.abc import Mapping
from functools import partial
from typing import Any

import casadi as ca
import numpy as np

from govern import (
    Array,
    ClosedLoop,
    Design,
    Expression,
    InputError,
    Output,
    Panel,
    Parameter,
    Trajectory,
    Values,
)
from govern.verify import Checkable

from ..orbits.arrival import default_tolerance, manoeuvre, radians
from ..orbits.flight.dead_band import DeadBand
from ..orbits.low_thrust.circle import ends, judged_mean
from ..orbits.low_thrust.claims import Neighbourhood, largest_rise, never_rises, rate_of
from ..orbits.low_thrust.design import TRANSFER_METRICS, may_have_hit, transfer_design
from ..orbits.low_thrust.edelbaum import EDELBAUM_METRICS, edelbaum
from ..orbits.low_thrust.figures import element_panels, engine_panels, log_panel, periapsis_panel
from ..orbits.low_thrust.transfer import Transfer
from ..orbits.mechanics import equinoctial
from ..orbits.placement import tilt_warnings
from ..orbits.planning.comparison import SHAPE_AND_TILT, compared
from ..orbits.planning.request import PLAN_METRICS
from ..orbits.standing_metrics import with_standing_metrics
from ..orbits.upgrade import Upgrade
from . import smooth
from .coordinates import CARTESIAN, KS
from .geometry import Geometry
from .printed import Proposition
from .scenario import Scenario

_CONVENTIONS = (
    "The state is inertial, with z along the target's pole. The thrust is radial, transverse and "
    "normal, held in that turning frame. The orbit must be a prograde ellipse."
)
_LYAPUNOV = ("V_alpha", "V_e", "V_i")
_WIDEST = (1e-3, 1e-3, math.radians(0.1))
_METRICS = (
    *TRANSFER_METRICS,
    *EDELBAUM_METRICS,
    *("tolerance_a_km", "tolerance_e", "tolerance_i_deg", "relative_rise_of_V_alpha"),
    *PLAN_METRICS,
)


def _aim(scenario: Scenario) -> tuple[Array, Array, list[float]]:
    """The start and the goal as classical elements, and the tolerances on a/a* - 1, e and i."""
    box, (start, goal) = scenario.arrival, ends(scenario, scenario.target)
    if scenario.law.kind == "proposition-1":
        goal[1:] = start[1:5]
        if box.apsis_parameters():
            raise InputError("Proposition 1 leaves the apsides free. Give a_km alone.", "arrival")
    given = box.relative(box.relative_a, goal[0]), box.e or box.implied(goal[0]), radians(box.i_deg)
    defaults = (default_tolerance(widest, manoeuvre(start, goal)) for widest in _WIDEST)
    return start, goal, [value or other for value, other in zip(given, defaults, strict=True)]


def build(scenario: Scenario) -> Design:
    options, box, (start, goal, tolerances) = scenario.law, scenario.arrival, _aim(scenario)
    sampled = options.sampled or scenario.needs_samples
    coordinates = scenario.coordinates or ("cartesian" if sampled else "ks")
    chosen, a = KS if coordinates == "ks" else CARTESIAN, float(goal[0])
    mean = judged_mean(scenario, scenario.target)
    number = 0 if options.kind == "smooth" else int(options.kind[-1])
    judged = 1 if number == 1 else 3
    finest = box.finest(goal, tolerances[:judged])
    transfer = Transfer(scenario, chosen, options, a, finest, scenario.spacecraft, mean=mean)
    transfer.require_clear_target(a)

    def misses(s: Values) -> tuple[Expression, Expression]:
        """With the orbit's (a, e, i)."""
        shape = equinoctial.shape(transfer.judged(s)) if mean else transfer.shape(s)
        return ca.fabs(shape / ca.vertcat(s.target[0], 1, 1) - ca.vertcat(1, 0, 0)), shape

    def arrival(s: Values) -> Expression:
        errors, shape = misses(s)
        apsides = box.apsis_margins(s, shape, [s.target[0], 0])
        return ca.vertcat((s.tolerances - errors)[:judged], *apsides)

    def shares(s: Values) -> Expression:
        errors, shape = misses(s)
        apsides = box.apsis_shares(s, shape, [s.target[0], 0])
        return ca.vertcat((errors / s.tolerances)[:judged], *apsides)

    parameters = {"tolerances": Parameter(tolerances, positive=True)} | box.apsis_parameters()
    proposition = Proposition(transfer, number) if number else None
    if proposition:
        law = proposition.law(arrival)
        parameters["beta_gain"] = Parameter(options.beta_gain or 0.0, within=(0, math.inf))
        parameters["delta"] = Parameter(math.radians(options.delta_deg), "rad")
    else:
        law = smooth.law(transfer)
        law = smooth.modulated(law) if options.engine == "on-off" and not scenario.pulses else law
        parameters["gain"] = Parameter(options.gain, positive=True)
        parameters["damping"] = Parameter(options.damping, positive=True)
    outputs = [Output(name, partial(_lyapunov, transfer, name)) for name in _LYAPUNOV]
    loop = transfer.closed_loop(law, outputs=outputs, parameters=parameters)

    fixed = edelbaum(start, goal, transfer.mu, scenario.spacecraft)
    fixed["tolerance_a_km"] = a * tolerances[0]
    warnings: list[str] = []
    if number != 1:
        fixed |= {"tolerance_e": tolerances[1], "tolerance_i_deg": math.degrees(tolerances[2])}
        warnings += tilt_warnings(scenario, scenario.target, tolerances[2])
    if number in (2, 3) and abs(start[0] / a - 1) > tolerances[0]:
        warnings.append(f"Proposition {number} assumes that a starts at its target. It does not.")
    design = transfer_design(
        transfer,
        loop,
        None if number == 1 else goal,
        target=[a],
        arrival=arrival,
        size=manoeuvre(start, goal),
        band=DeadBand(errors=shares),
        title=f"KS transfer by {f'Proposition {number}' if number else 'the smooth law'}",
        warnings=warnings,
        conventions=_CONVENTIONS,
        metrics=lambda run: fixed | {"relative_rise_of_V_alpha": _rise(run)},
        figures=partial(_figures, transfer, number),
        claims=partial(_claims, transfer, loop, proposition),
    )
    aim = SHAPE_AND_TILT._replace(e=number != 1, i=number != 1)
    return with_standing_metrics(
        compared(design, scenario, goal, aim, scenario.spacecraft), _METRICS
    )


def _rejudges(scenario: Scenario, row: Mapping[str, Any]) -> bool:
    box, (start, goal, tolerances) = scenario.arrival, _aim(scenario)
    each = zip((box.relative_a, box.e, box.i_deg), tolerances, _WIDEST, strict=True)
    applies = edelbaum(start, goal, scenario.body.mu_km3_s2, scenario.spacecraft)
    return (
        any(given is None and tolerance < widest for given, tolerance, widest in each)
        or (row["metrics"].get("edelbaum_delta_v_m_s") is not None and not applies)
        or any(tilt_warnings(scenario, scenario.target, tolerances[2]))
        or may_have_hit(scenario, row)
    )


upgrade = Upgrade({"relative_a": 1e-3, "e": 1e-3, "i_deg": 0.1}, _rejudges)


def _lyapunov(transfer: Transfer, name: str, s: Values) -> Expression:
    """(18), (23) or (32), in units where a* = mu = 1."""
    now = Geometry.of(transfer, s)
    errors = (s.target_a * now.alpha - 1, now.e, now.h_k / ca.sqrt(s.mu * s.target_a) - 1)
    return errors[_LYAPUNOV.index(name)] ** 2 / 2


def _above_rounding(run: Trajectory) -> Any:
    """V_alpha, which is nothing but the integrator's error if a starts at its target."""
    return run["V_alpha"] + 1e-6


def _rise(run: Trajectory) -> float:
    return largest_rise(_above_rounding(run))


def _figures(transfer: Transfer, number: int, run: Trajectory) -> list[Panel]:
    assert transfer.spacecraft is not None
    zero = None if number == 1 else 0.0
    labels = (r"$V_\alpha$", "$V_e$", "$V_i$")
    return [
        *element_panels(run, {"a": transfer.target_a, "e": zero, "i": zero}),
        periapsis_panel(transfer, run),
        *engine_panels(run, transfer.spacecraft.max_thrust_n),
        log_panel(
            run,
            "lyapunov",
            "Lyapunov functions",
            {label: run[name] for label, name in zip(labels, _LYAPUNOV, strict=True)},
            "Those of e and i are bound to fall only once a is at its target.",
        ),
    ]


def _claims(
    transfer: Transfer, loop: ClosedLoop, proposition: Proposition | None, run: Trajectory
) -> list[Checkable]:
    command = proposition.thrust if proposition else loop.law.command

    def falls(name: str, near: Neighbourhood, where: str) -> Checkable:
        return near.claim(
            f"{name}_descent",
            lambda s: (
                -transfer.radian(s) * rate_of(loop, _lyapunov(transfer, name, s), s, command(s))
            ),
            f"{name} does not rise, on any prograde orbit near the run{where}.",
            "per radian",
        )

    # A pulsed engine is judged with a pulse due.
    memory = {"z": np.array([0.5])} if "owed" in loop.law.memory else {}
    near = Neighbourhood(transfer, loop, run, np.pi / 2, at=memory)
    claims = [near.thrust_bound(command), falls("V_alpha", near, "")]
    if not (proposition and proposition.number == 1):
        matched = Neighbourhood(transfer, loop, run, np.pi / 2, transfer.target_a, memory)
        claims += [falls(name, matched, " with a at its target") for name in _LYAPUNOV[1:]]
    return [*claims, *never_rises(transfer, run, "V_alpha", _above_rounding(run))]
