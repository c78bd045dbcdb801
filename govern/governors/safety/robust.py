"""Set up a tube of first order, for a design that has no sound one, and choose its horizon."""

import math
from contextlib import suppress
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from ...engine.deviation import deviation_of
from ...engine.machine import Machine
from ...engine.robustness import Robustness
from ...errors import InputError, ModelError
from ...loop.algebra import jacobian
from ...loop.uncertainty import Bounds
from ..base import Situation
from ..dynamics import LoopDynamics
from ..equilibrium import Equilibrium
from ..specification import Specification

_MOST_CONSTANTS = 5  # whose corners are predicted
_TURN_IN_LEG, _DECAY_IN_LEG = 0.25, 0.5  # in radians, and in time constants
_MOST_LEGS_IN_HOLD = 64
_FADINGS = np.geomspace(0.5, 128, 9)  # over the horizon
_SETTLING = 10  # time constants


def tube_bounds(bounds: Bounds | None) -> Bounds:
    return bounds.with_fewer_constants(_MOST_CONSTANTS) if bounds else Bounds(())


def robust_prediction(
    specification: Specification, equilibrium: Equilibrium | None, horizon: float, filtered: bool
) -> tuple[Robustness, dict[str, ArrayLike]]:
    """Its structure, and the values of its variables."""
    loop, start, dynamics = (
        specification.loop,
        specification.start,
        LoopDynamics(specification.loop),
    )
    assert specification.bounds and start
    bounds = tube_bounds(specification.bounds)
    middles = [unknown.middle for unknown in bounds.of_kind("varying")]
    plants = [[*constants, *middles] for constants in bounds.grid()]
    sources = [*bounds.of_kind("varying"), *bounds.of_kind("sensing")]
    at = loop.scope.point
    slopes = (
        jacobian(loop.equations.advance(*at), at.x)
        if loop.sampled
        else jacobian(dynamics.drift, dynamics.y)
    )
    places = [
        loop.equations.sample(loop.point(x=start.x, z=start.z, r=start.r, target=start.target))
    ]
    places += [equilibrium.under(start.target, start)] if equilibrium else []
    matrices = [dynamics.value(slopes, place) for place in places]
    poles = np.linalg.eigvals(np.nan_to_num(matrices, posinf=0, neginf=0))
    turning, decay = np.abs(poles.imag).max() / _TURN_IN_LEG, np.abs(poles).max() / _DECAY_IN_LEG
    settings: dict[str, ArrayLike] = {
        "all_values": np.ravel(plants),
        "nominal_values": [
            u.nominal for u in (*bounds.of_kind("constant"), *bounds.of_kind("varying"))
        ],
        "half_widths": [source.half_width for source in sources]
        + specification.unseen.later_estimate.tolist() * bool(loop.equations.sensing),
    }
    legs = 1
    if not loop.sampled:
        settings["longest_leg"] = 1 / max(turning, min(decay, 400 / horizon), 50 / horizon)
    elif (hold := loop.sample_period) and not loop.discrete:
        legs = math.ceil(max(1, hold * turning, min(hold * decay, 8)))
    if legs > _MOST_LEGS_IN_HOLD:
        raise ModelError(
            "The plant oscillates too fast within one hold to bound what uncertainty does to it. "
            "Shorten the hold, or leave that mode out of the model."
        )
    return Robustness(
        deviation_of(loop, bounds, filtered), len(plants), legs * len(loop.equations.legs(at))
    ), settings


def settling_time(equilibrium: Equilibrium, start: Situation | None, period: float) -> float:
    """A horizon that outlasts the transient, for a governor whose own need not."""
    assert start
    decay = equilibrium.dynamics.slowest_decay(equilibrium.under(start.target, start))
    if not (equilibrium.dynamics.time_invariant and decay > 0):
        raise ModelError(
            "This governor's sets do not hold under the design's uncertainty or measured "
            "parameters. So it must predict until the loop has settled, and it cannot tell when "
            "that is. Use a ReferenceGovernor, with a horizon and no terminal set."
        )
    span = _SETTLING / decay + equilibrium.loop.plant.input_delay
    return period * math.ceil(max(span / period, 4))


def own_horizon(equilibrium: Equilibrium, specification: Specification, period: float) -> float:
    """For a governor that was given none. Only a tube of first order, or a solver, relies on it.

    It is 0 if the linearised loop does not settle.
    """
    dynamics, start = equilibrium.dynamics, specification.start
    if not dynamics.time_invariant:
        varies = "reads the target itself" if dynamics.reads_target else "varies with time"
        raise needs_horizon(f"the loop {varies}")
    if start is None:
        raise needs_horizon("outside a Design it has no start to work from")
    equilibrium.check(near := equilibrium.resting_near(start), start)
    for reference in (start.target, near):  # a target that is out of reach may have no rest
        with suppress(ModelError):
            return settling_time(equilibrium, replace(start, target=reference), period)
    return 0.0


def needs_horizon(reason: str) -> InputError:
    return InputError(
        f"The governor cannot show that the limits hold for ever, since {reason}. Give it a "
        "horizon that outlasts the loop's transient."
    )


def best_fading(machine: Machine, horizon: float, start: Situation) -> list[float]:
    """For each source of error, the fading that makes its tube thinnest in a first small step."""
    machine.set(t=start.t, x=start.x, z=start.z, r=start.r, target=start.target)
    machine.set(**({} if start.p is None else {"p": start.p}))
    machine.set(candidate=start.r + 0.02 * (start.target - start.r), floor=-np.inf)
    widths, rates, best = machine["half_widths"], _FADINGS / horizon, []
    for alone in np.diag(widths):
        sums = []
        for rate in rates:
            machine.run(
                "predict", half_widths=alone, fading=rate, span=horizon, trusted_until=start.t
            )
            sums.append(machine["radii_sum"])
        excess = np.array(sums) / np.maximum(np.min(sums, axis=0), 1e-300)
        # With nothing to go by, such as an error of thrust where there is none, take a slow rate.
        best.append(float(rates[np.argmin(np.sum(excess**2, axis=1)) if np.any(excess) else 2]))
    return best
