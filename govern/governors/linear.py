"""The scalar reference governor of a linear loop, in closed form."""

from dataclasses import dataclass

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from ..engine.integrators import Solver
from ..engine.machine import compiled
from ..engine.prediction_program import PredictionModel, prediction_settings
from ..engine.program import Program
from ..errors import ModelError
from ..loop.closed_loop import ClosedLoop
from ..loop.equations import finite
from ..loop.logic import all_of, any_of, first_of, negation
from ..loop.parts import Formula
from ..loop.signals import Array
from .admissible_target import AdmissiblePilot
from .base import Decision, Outcome, Situation
from .equilibrium import Equilibrium, SteadyMargin
from .governor import Governor
from .line_search.search import take_step
from .routine import Routine, RoutinePilot, start_function, update_period, write_governor_basics
from .sets.admissible_set import AdmissibleSet, maximal_set
from .sets.linear_model import ANY_LOOP, linear_model


@dataclass(frozen=True, kw_only=True, eq=False)
class LinearGovernor(Governor):
    """Takes the largest step toward the target that stays in the maximal admissible set.

    The set is worked out once, so an update is one pass over its rows, and the limits hold for all
    time with no horizon to choose. `disturbance` is as for `admissible_set`; `period`, `start` and
    `steady_margin` are as for ReferenceGovernor.
    """

    period: float | None = None
    start: Formula | ArrayLike | None = None
    steady_margin: SteadyMargin = 1e-3
    disturbance: ArrayLike | None = None

    def pilot(self, loop: ClosedLoop, solver: Solver, advice: str = ANY_LOOP) -> "LinearPilot":
        """`advice` ends the error for a loop that is not linear."""
        equilibrium, period = (
            Equilibrium(loop, self.steady_margin),
            update_period(loop, self.period),
        )
        safe, spare, equilibrium.floor = maximal_set(
            loop,
            linear_model(loop, period, equilibrium.floor, advice),
            equilibrium.floor,
            equilibrium.clearance,
            self.disturbance,
        )
        within = np.vstack([np.diag(1 / safe.reach), np.diag(-1 / safe.reach)])
        rows = np.vstack(
            [np.column_stack([safe.normals, safe.offsets, spare]), [[*row, 1, 0] for row in within]]
        )
        prediction = PredictionModel.of(loop, solver)
        routine = Routine(
            _program(prediction),
            period,
            prediction_settings(loop, solver) | {"row_count": len(rows)},
            rows,
            start_function(loop, self.start),
            {"kappa": "kappa"},
            most_predictions=0,
            most_blocks=len(rows) + 10,
            prediction=prediction,
            frozen=tuple(loop.all_parameters),
        )
        return LinearPilot(RoutinePilot(loop, routine), equilibrium, self.start is not None, safe)

    def routine(self, loop: ClosedLoop, solver: Solver, start: Situation) -> Routine:
        return self.pilot(loop, solver).exported(start)


class LinearPilot(AdmissiblePilot):
    def __init__(
        self, inner: RoutinePilot, equilibrium: Equilibrium, start_given: bool, safe: AdmissibleSet
    ) -> None:
        super().__init__(inner, equilibrium, start_given)
        self.safe = safe

    def toward(self, now: Situation, memory: Array) -> Decision:
        self._require_within_reach(now)
        return super().toward(now, memory)

    def _require_within_reach(self, now: Situation) -> None:
        if np.any(np.abs([*now.x, *now.z, *now.target]) > self.safe.reach):
            raise ModelError(
                "The state or the target is beyond the range for which the admissible set was "
                "worked out. Give the plant a scale of about its size."
            )

    def nearest_safe(self, now: Situation) -> Array | None:
        """The reference in the set that is nearest to the target, by a quadratic program."""
        self._require_within_reach(now)
        size = now.r.size
        normals, state = self.safe.normals[:, -size:], np.append(now.x, now.z)
        room = self.safe.offsets - self.safe.normals[:, :-size] @ state - normals @ now.r
        lengths = np.linalg.norm(normals, axis=1)
        used = lengths > 0
        A = ca.DM(normals[used] / lengths[used, None])
        H = ca.DM(self.weight / np.abs(self.weight).max())
        options = {"error_on_fail": False, "daqp": {"primal_tol": 1e-11}}
        qp = ca.conic("qp", "daqp", {"h": H.sparsity(), "a": A.sparsity()}, options)
        found = qp(h=H, g=H @ (now.r - now.target), a=A, uba=room[used] / lengths[used])
        return now.r + found["x"].full().ravel() if qp.stats()["success"] else None

    def safe_start(self, now: Situation) -> Array | None:
        return self.nearest_safe(now)


@compiled
def _program(model: PredictionModel) -> Program:
    """One pass over the set's rows, each of which may shorten the step."""
    m = Program()
    write_governor_basics(m, model)
    point = ca.vertcat(m["x"], m["z"], m["r"])
    size = point.numel()
    m.declare(
        row=("one row of the table: its normal, its offset and its clearance", size + 2),
        row_count="how many rows the table has",
        index="how many rows have been loaded",
        kappa="the largest step that the rows so far allow",
        outside="whether the present point breaks one of those rows",
    )
    for entry, then in (("check", "checked"), ("update", "apply")):
        begin = {"index": 1, "kappa": 1, "outside": 0}
        m.block(entry, begin, m.call("row", then=then), load={"row": 0})
    normal, offset, clearance = m["row"][:size], m["row"][size], m["row"][size + 1]
    slack = offset - ca.dot(normal, point)
    rounding = 1e-12 * (ca.fabs(offset) + ca.dot(ca.fabs(normal), ca.fabs(point)))
    whole_step = ca.dot(normal[size - m["r"].numel() :], m["target"] - m["r"])  # the slack it uses
    room = ca.fmax(slack, 0)
    limit = ca.if_else(whole_step > room + rounding, room / whole_step, 1)
    # The offset holds the clearance back from a step. The present point may use it.
    inside = all_of(finite(whole_step), slack + clearance + 2 * rounding >= 0)
    m.block(
        "row",
        {
            "kappa": ca.fmin(m["kappa"], limit),
            "outside": any_of(m["outside"], negation(inside)),
            "index": m["index"] + 1,
        },
        m.branch((m["index"] < m["row_count"], "row"), otherwise=m.RETURN),
        load={"row": ca.fmod(m["index"], m["row_count"]) * (size + 2)},
    )
    outcome = first_of((m["outside"], Outcome.INFEASIBLE), otherwise=Outcome.HELD)
    m.block("checked", {"outcome": outcome}, m.STOP)
    taken = take_step(m, ca.if_else(m["outside"], 0, m["kappa"]))
    taken["outcome"] = first_of((m["outside"], Outcome.UNSAFE), otherwise=taken["outcome"])
    m.block("apply", taken, m.STOP)
    return m
