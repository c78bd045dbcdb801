"""A prediction for every plant inside some bounds. It stands for this Python:

    for plant in a grid over the constant parameters:         # "predict_plants"
        for leg in the horizon:
            widen the tube over the leg                       # "robust_sample", tube.py
            predict the leg, with the margins tightened by the tube

Two things differ from a plain prediction. The reference moves to the candidate only after `delay`
seconds, so that the tube covers those too. And up to the time `trusted_until`, which an earlier
check has covered, only the middle plant is judged, and with no tube. Otherwise each new sensing
error would cast doubt on a reference that is known to be safe.

The call "predict_nominal" predicts the loop's own model alone, with no tube.
"""

from dataclasses import dataclass

import casadi as ca

from ..loop.logic import all_of, any_of, negation
from ..loop.signals import Expression
from ..loop.tracing import Point
from .deviation import Deviation
from .matrices import EXPONENTIAL_BLOCKS
from .plans import Following
from .program import Program
from .tube import declare_tube, write_tube


@dataclass(frozen=True, eq=False)
class Robustness:
    deviation: Deviation
    plants: int  # the rows of the variable `all_values`
    legs: int  # in one hold of a sampled law; half of them before any delayed command arrives

    @property
    def blocks_in_leg(self) -> int:
        return 12 + EXPONENTIAL_BLOCKS + 2 * len(self.deviation.first)


class RobustPrediction:
    """Declares its variables. `at` is the point that moves, and `write` adds the blocks."""

    def __init__(
        self, m: Program, robustness: Robustness, at: Point, plan: Following | None
    ) -> None:
        self._plan = plan
        self._program, self._robustness, self.deviation = m, robustness, robustness.deviation
        extra, limits = declare_tube(m, self.deviation), m["floor"].numel()
        m.declare(
            all_values=(
                "the `true_values` of each plant",
                robustness.plants * self.deviation.values,
            ),
            nominal_values=("the `true_values` of the loop's own model", self.deviation.values),
            plant="the plant that is being predicted; the next prediction begins with it",
            plants_left="how many plants are still to be predicted",
            longest_leg="the seconds in a leg, under continuous feedback",
            leg_end="when this leg ends",
            legs_left="how many legs of this hold are left, with this one",
            trusted_until="the time up to which an earlier check holds",
            least_of_all=("`lowest`, over the plants so far", limits),
            end_margins=("the least tightened margins at the end, over the plants", limits),
            worst_ending="the Ending of the plants so far",
        )
        overriding = m["overriding"] if plan else ca.SX(0, 1)
        self.at = at._replace(p=ca.vertcat(at.p, extra, overriding))
        self.first_values = {"end_z": m["z"], "end_r": m["r"], "first_leg": 1}

    def until(self, stop: Expression) -> Expression:
        """The end of this leg, which is not to be a hair short of `stop`."""
        m = self._program
        return ca.if_else(m["leg_end"] + 1e-3 * m["leg"] >= stop, stop, m["leg_end"])

    def write(self, completed: int, violated: int) -> None:
        """The arguments are those two Endings. Greater ones are failures."""
        self._write_plants(completed, violated)
        m, eq, at = self._program, self.deviation.equations, self.at
        started = at.t >= m["t"] + m["delay"] * (1 - 1e-6)
        moves = all_of(started, any_of(at.r != m["candidate"]))
        moved = at._replace(r=m["candidate"])
        values = {"end_r": moved.r, "end_z": eq.retarget(*moved)}
        values = {name: ca.if_else(moves, value, m[name]) for name, value in values.items()}
        if self._plan:
            self._plan.write(at, eq.retarget, "robust_leg", self.deviation.margins(*eq.closed(at)))
        else:
            m.block("robust_sample", values, "robust_leg")
        (self._write_held_legs if eq.sampled else self._write_continuous_legs)()

    def _write_plants(self, completed: int, violated: int) -> None:
        m, plants = self._program, self._robustness.plants
        begin = {"least_of_all": ca.inf, "end_margins": ca.inf, "worst_ending": completed}
        begin |= {"plants_left": plants, "span": m["span"] + m["delay"], "radii_sum": 0}
        m.block("predict_plants", begin, "predict_plant")
        nominal = {"true_values": m["nominal_values"], "plant": 0, "trusted_until": ca.inf}
        nominal |= self._plan.entry_values if self._plan else {}
        m.block("predict_nominal", nominal | {"tight": 0}, "predict_start", pause=True)
        m.block(
            "predict_plant",
            {"tight": m["start_tight"]},
            m.call("predict_start", then="predicted_plant"),
            load={"true_values": m.row("all_values", m["plant"], "true_values")},
        )
        lowest = ca.fmin(m["least_of_all"], m["lowest"])
        ending = ca.fmax(m["worst_ending"], m["ending"])
        refused = any_of(ending > violated, all_of(ending == violated, m["stop_on_violation"]))
        done = any_of(refused, m["plants_left"] <= 1)
        at_end = self.deviation.margins(*self.deviation.equations.closed(self.at))
        m.block(
            "predicted_plant",
            {"least_of_all": lowest, "lowest": lowest, "worst_ending": ending, "ending": ending}
            | {
                "end_margins": ca.fmin(m["end_margins"], at_end),
                "plants_left": m["plants_left"] - 1,
                # The plant that refused one reference is the likeliest to refuse the next.
                "plant": ca.if_else(
                    refused, m["plant"], (m["plant"] + 1) * (m["plant"] + 1 < plants)
                ),
            },
            m.branch((done, m.RETURN), otherwise="predict_plant"),
        )

    def _leg(self, length: Expression) -> dict[str, Expression]:
        m = self._program
        end = self.at.t + length
        trusted = end <= m["trusted_until"] + 1e-6 * length
        waived = all_of(trusted, m["plant"] != 0)
        return {"leg": length, "leg_end": end, "trusted": trusted, "waived": waived}

    def _write_held_legs(self) -> None:
        m, eq, at, legs = self._program, self.deviation.equations, self.at, self._robustness.legs
        period, (early, _), (late, later) = eq.period(*at), eq.legs(at)[0], eq.legs(at)[-1]
        command = self._plan.command(eq.command(*at)) if self._plan else eq.command(*at)
        each = period / (legs // 2 if eq.arrival else legs)
        m.block(
            "robust_leg",
            self._leg(early * each)
            | {"end_u": command, "sampling": 1, "sample_span": period, "legs_left": legs},
            m.call("widen", then="predict_sample"),
        )
        write_tube(m, self.deviation, at, at)
        if eq.discrete:
            return
        more = all_of(m["legs_left"] > 1, m["landed"], negation(m["found_event"]))
        m.block(
            "robust_stepped", {}, m.branch((more, "robust_next_leg"), otherwise="predict_stepped")
        )
        values = self._leg(m["leg"]) | {"sampling": 0, "legs_left": m["legs_left"] - 1}
        if eq.arrival:
            arriving = m["legs_left"] == legs // 2 + 1
            values |= self._leg(ca.if_else(arriving, late * each, m["leg"]))
            values |= {"arriving": arriving, "end_z": ca.if_else(arriving, later.z, at.z)}
        m.block("robust_next_leg", values, m.call("widen", then="robust_step"))
        m.block("robust_step", {}, m.call("step", then="robust_stepped"))

    def _write_continuous_legs(self) -> None:
        m, eq, at = self._program, self.deviation.equations, self.at
        stop = self._plan.until(eq.next_sample(at)) if self._plan else eq.next_sample(at)
        length = ca.fmin(m["longest_leg"], stop - at.t)
        m.block(
            "robust_leg",
            self._leg(length) | {"sampling": eq.update_due(at), "sample_span": eq.period(*at)},
            m.call("widen", then="predict_sample"),
        )
        write_tube(m, self.deviation, eq.closed(at), eq.updated_if_due(at))
