"""What `govern verify` checks: A1 on the terminal set, descent, and the law's bounds."""

from dataclasses import replace
from functools import partial
from typing import Any

import casadi as ca
import numpy as np

from govern import Expression, Values, runge_kutta
from govern.verify import (
    Budget,
    Checkable,
    Claim,
    CustomClaim,
    Finding,
    Region,
    Remedy,
    Verdict,
    box,
    combine,
    ellipsoid,
    points,
)

from ..orbits.low_thrust.claims import Neighbourhood
from . import barriers
from .terminal import TerminalSet

_NOISE = 1e-6  # a rise of V below this share of it is put down to the integrator
_SUBSTEPS = 4  # in one hold; the guard itself predicts with one
_LONGITUDES = 8  # tried on each orbit of the run
_NAMES = ("log_p", "f", "g", "h", "k")
_A1 = (
    "Both barriers are 0 throughout the terminal set about the target, for the metric of a whole "
    "orbit and for that of the run's last update."
)


def claims(terminal: TerminalSet) -> list[Checkable]:
    law, run = terminal.law, terminal.run
    near = Neighbourhood(law.transfer, terminal.loop, run, at={"z": run.z[-1], "t": run.t[-1]})
    found: list[Checkable] = [
        CustomClaim("A1", partial(_barriers_inactive, terminal)),
        CustomClaim("descent", partial(_descent, terminal)),
        near.thrust_bound(),
    ]

    def covered(s: Values) -> Expression:
        mean, osculating = law.orbit(s), ca.vertcat(ca.log(s.p), s.x[1:3])
        room = barriers.room(mean, barriers.apsides(osculating), s.j2_area)
        return -ca.mmax(room)

    if law.transfer.mean:
        statement = (
            "To first order, J2 swings neither apsis by more than its barrier stands off, on any "
            "orbit near the run."
        )
        found.append(near.claim("j2_swing", covered, statement, "km"))
    return found


def _barriers_inactive(terminal: TerminalSet, budget: Budget) -> Finding:
    values = {"terminal_level": terminal.level, "c0": terminal.c0}
    if not terminal.level > 0:
        note = (
            "There is no terminal set: the run ended with no target that is clear of the margins."
        )
        remedy = Remedy("Widen the limits, or lengthen the run so that it arrives.")
        return Finding("A1", Verdict.UNKNOWN, _A1, values=values, notes=[note], remedy=remedy)
    y = ca.SX.sym("y", 5)
    parts = [
        replace(
            Claim(
                f"{name}, {which}",
                terminal.heights(y)[j],
                ellipsoid(y, terminal.centre, P / 2, terminal.level, _NAMES),
                statement=f"The {name} is outside its barrier's margin.",
                unit="km",
            ).check(budget),
            limit=name,
        )
        for which, P in terminal.metrics.items()
        for j, name in enumerate(barriers.NAMES)
    ]
    return replace(combine("A1", _A1, parts), values=values)


def _descent(terminal: TerminalSet, budget: Budget) -> Finding:
    law, run, longitude = terminal.law, terminal.run, ca.SX.sym("longitude")
    around = box(longitude, -np.pi, np.pi)
    rows = np.column_stack([run.t, run.x[:, :5], run["mass"], run.z, run.r])
    rows, row = rows[:: 1 + len(rows) // budget.samples], ca.SX.sym("row", rows.shape[1])
    groups = (*run.groups["memory"], *run.groups["reference"])
    names = ["time_s", "p_km", *_NAMES[1:], "mass_kg"]
    names += [label for name in groups for label in run.signals[name].labels]
    t, orbit, mass, z, r = ca.vertsplit(row, [0, 1, 6, 7, 7 + run.z.shape[1], row.numel()])
    at = {"t": t, "x": ca.vertcat(orbit, longitude, mass), "z": z, "r": r}
    budget = replace(budget, samples=min(_LONGITUDES * budget.samples, 10**6))
    parts = [_falls(terminal, "the run's orbits", points(row, rows, names) * around, at)]

    if terminal.level > 0:
        y, P = ca.SX.sym("y", 5), terminal.metrics["a whole orbit"]
        x = ca.vertcat(ca.exp(y[0]), y[1:], longitude, run["mass"][-1])
        x[:5] = 2 * x[:5] - terminal.at_end(law.transfer.judged, x=x)  # from mean to osculating
        at = {"t": run.t[-1], "x": x, "r": terminal.reference}
        at["z"] = terminal.at_end(terminal.loop.law.retarget, **at)
        settled = ellipsoid(y, terminal.centre, P / 2, terminal.level, _NAMES)
        parts.append(_falls(terminal, "the terminal set", settled * around, at))
    statement = (
        "Between two updates of the governor, a held command leaves V no higher than no thrust "
        f"would, to {_NOISE:g} of V or of the terminal level. Without J2, V then does not rise."
    )
    finding = combine("descent", statement, [part.check(budget) for part in parts])
    refuted = finding.verdict == Verdict.REFUTED
    return replace(finding, remedy=Remedy("Shorten law.hold_s.")) if refuted else finding


def _falls(terminal: TerminalSet, where: str, region: Region, at: dict[str, Any]) -> Claim:
    law, loop, hold = terminal.law, terminal.loop, terminal.loop.sample_period
    assert hold

    def lyapunov(**given: Expression) -> Expression:
        return terminal.at_end(lambda s: law.lyapunov(s, law.orbit(s)), **(at | given))

    def after(u: Expression) -> Expression:
        def rate(_: Expression, x: Expression) -> Expression:
            return loop.evaluate(loop.plant.rate, x=x, u=u)  # type: ignore[arg-type]

        x = at["x"]
        for _ in range(_SUBSTEPS):
            x = runge_kutta(rate, 0, x, hold / _SUBSTEPS).y
        return lyapunov(t=at["t"] + hold, x=x)

    rise = after(loop.evaluate(lambda s: s.u, target=terminal.target, **at)) - after(np.zeros(3))
    margin = _NOISE - rise / ca.fmax(lyapunov(), terminal.level + 1e-300)
    statement = f"Thrust does not raise V from {where}, at any true longitude."
    return Claim(where, margin, region, statement=statement, prove=False)
