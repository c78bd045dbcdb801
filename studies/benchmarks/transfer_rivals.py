"""The ungoverned barrier transfer, written for other solvers."""

import contextlib
import io
import math
import subprocess
from collections.abc import Callable
from pathlib import Path
from typing import Any

import casadi as ca
import numpy as np
from scipy.integrate import solve_ivp

import govern
from govern import Array

Flight = Callable[[Array, float], Array | None]  # (start, seconds) to the end, or None on failure
MOST_STEPS = 100_000


def _weights(design: govern.Design, start: Array) -> Array:
    at = design.loop.point(x=start, r=design.targets[0][1])
    return np.array(design.loop.equations.fresh_memory(at).full(), dtype=float).ravel()


def numpy_rate(design: govern.Design, start: Array) -> Callable[[float, Array], Array]:
    """The closed loop as an engineer would write it for SciPy."""
    known: dict[str, Any] = {k: v.value for k, v in design.loop.all_parameters.items()}
    P, target, (q1, q2) = known["P"], design.targets[0][1], _weights(design, start)
    mu, limit = float(known["mu"]), float(known["max_acceleration"])
    low = float(known["min_periapsis"] + known["periapsis_margin"])
    circular = float(known["min_eccentricity"] + known["eccentricity_margin"])

    def rate(_: float, x: Array) -> Array:
        a, e, i, _, w, theta = x.tolist()
        p, s, c = a * (1 - e * e), math.sin(theta), math.cos(theta)
        r, h = p / (1 + e * c), math.sqrt(mu * p)
        node = r * math.sin(theta + w) / math.sin(i)
        G = np.array(
            [
                [2 * a * a * e * s, 2 * a * a * p / r, 0],
                [p * s, (p + r) * c + r * e, 0],
                [0, 0, r * math.cos(theta + w)],
                [0, 0, node],
                [-p * c / e, (p + r) * s / e, -node * math.cos(i)],
                [p * c / e, -(p + r) * s / e, 0],
            ]
        )
        gradient, first = P @ (x[:5] - target), q1 * min(0.0, a * (1 - e) - low)
        gradient[0] += first * (1 - e)
        gradient[1] += q2 * min(0.0, e - circular) - first * a
        u = gradient @ G[:5] / -h
        rates: Array = G @ u * (min(1.0, limit / math.sqrt(u @ u)) / h)
        rates[5] += h / r**2
        return rates

    return rate


def scipy_flight(design: govern.Design, method: str, tolerance: float) -> Flight:
    def fly(start: Array, seconds: float) -> Array | None:
        rate, calls = numpy_rate(design, start), 0

        def counted(t: float, x: Array) -> Array:
            nonlocal calls
            if (calls := calls + 1) > 4 * MOST_STEPS:
                raise ValueError("out of steps")
            return rate(t, x)

        absolute = tolerance * design.loop.scale()
        try:
            end = solve_ivp(
                counted, (0, seconds), start, method, [seconds], rtol=tolerance, atol=absolute
            )
        except (ValueError, ArithmeticError):
            return None
        return np.array(end.y[:, -1]) if end.success else None

    return fly


def casadi_flight(design: govern.Design, plugin: str, tolerance: float, folder: Path) -> Flight:
    """CVODES with a compiled rate and Jacobian, or CasADi's Rosenbrock method compiled whole."""
    loop, eq = design.loop, design.loop.equations
    scale = np.array([1e4, 1, 1, 1, 1, 1])
    y, q, span = ca.SX.sym("y", 6), ca.SX.sym("q", 2), ca.SX.sym("span")
    at = eq.sample(loop.point(x=y * scale, z=q, r=design.targets[0][1]))
    ode = {"x": y, "p": ca.vertcat(q, span), "ode": ca.cse(span * eq.advance(*at) / scale)}
    options = {"reltol": tolerance, "abstol": tolerance / 100, "max_num_steps": MOST_STEPS}
    options["show_eval_warnings"] = False
    name = f"{plugin}_{round(-math.log10(tolerance))}"
    with contextlib.chdir(folder):
        if plugin == "cvodes":
            compiler = {"flags": ["-O2"], "verbose": False, "cleanup": False}
            jit = {"jit": True, "compiler": "shell", "jit_cleanup": False, "jit_options": compiler}
            quiet = {"disable_internal_warnings": True}
            solver = ca.integrator(name, plugin, ode, 0, 1, options | jit | quiet)
        else:
            ca.integrator(name, plugin, ode, 0, 1, options).generate(f"{name}.c")
            command = ["cc", "-O2", "-fPIC", "-shared", f"{name}.c", "-lm", "-o", f"{name}.so"]
            subprocess.run(command, check=True)
            solver = ca.external(name, str(folder / f"{name}.so"))

    def fly(start: Array, seconds: float) -> Array | None:
        try:
            with (
                contextlib.redirect_stderr(io.StringIO()),
                contextlib.redirect_stdout(io.StringIO()),
            ):
                end = solver(x0=start / scale, p=[*_weights(design, start), seconds])["xf"]
        except RuntimeError:
            return None
        return np.array(end.full().ravel() * scale)

    return fly
