"""The test by a linear loop's maximal admissible set: one pass over a table of its rows."""

from dataclasses import dataclass, field

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from ...loop.closed_loop import ClosedLoop
from ...loop.equations import finite
from ...loop.logic import all_of, any_of, negation
from ...loop.signals import Array, Expression
from ..base import Situation
from ..equilibrium import Equilibrium
from ..held import NO_LIMIT, NO_TIME
from ..parts import SafetyTest
from ..sets.admissible_set import MaximalSet, maximal_set
from ..sets.inequalities import NOWHERE
from ..sets.linear_model import LinearModel, linear_model
from ..specification import Specification
from ..update_program import UpdateProgram

_MOST_STEPS = 10_000


@dataclass(frozen=True, eq=False)
class Table:
    """The set as the governor knows it: `normals` @ (sensed state, memory, reference, measured
    parameters) <= `offsets`, whatever the errors are.

    A reference in force may use a row's `clearance`. The true point is known to be inside the set,
    so the sensed one may also lie outside by `doubt`. For each sample of a delay, a disturbance can
    take `drift` more from the predicted point. The commands from before the start, which are only
    assumed, can take `assumed`. `origins` tells which limit a row keeps, and at which step.
    """

    normals: Array
    offsets: Array
    clearance: Array
    doubt: Array
    drift: Array
    assumed: Array
    origins: Array

    @classmethod
    def of(
        cls, model: LinearModel, found: MaximalSet, disturbed: bool, specification: Specification
    ) -> "Table":
        safe = found.safe
        loop, shifted, unsent = specification.loop, np.eye(safe.reach.size), 0 * safe.reach
        size = len(loop._running.projection)
        shifted[:size, :size] = loop._running.projection
        if delay := loop.equations.dead_time:
            unsent[size - delay.size : size] = np.tile(
                specification.unseen.first_input, delay.samples
            )
        within = (shifted / safe.reach[:, None])[model.known]
        normals = np.vstack([safe.normals, within, -within])
        taken, clearance, drift = (
            np.append(column, np.zeros(2 * len(within)))
            for column in (
                model.hidden_effect(safe.normals),
                found.clearance,
                _largest_push(model, found) if disturbed else 0 * safe.offsets,
            )
        )
        offsets = np.append(safe.offsets, np.ones(2 * len(within)))
        assumed = np.abs(normals) @ unsent
        # One number for both, since the table is most of an export.
        count = len(loop.constraints)
        places = np.repeat(np.arange(count), loop._enforced_counts)
        entries, steps = np.array(found.origins + [NOWHERE] * 2 * len(within)).T
        origins = np.where(entries < 0, NO_LIMIT, places[entries] + count * (steps + 1))
        columns = offsets - taken, clearance, 2 * taken, drift, assumed
        return cls(normals[:, model.known], *columns, origins)


def _largest_push(model: LinearModel, found: MaximalSet) -> Array:
    """The most that the disturbance of any one earlier step can take from each row."""
    rows, response = np.pad(found.safe.normals, ((0, 0), (0, 1))), found.disturbance
    largest = response.worst(rows)
    for _ in range(_MOST_STEPS):
        if (response := response.moved(model.step)).size <= 1e-6 * found.disturbance.size:
            break
        largest = np.maximum(largest, response.worst(rows))
    return largest


@dataclass(frozen=True, eq=False, kw_only=True)
class InAdmissibleSet(SafetyTest):
    """It offers the largest step along the line that stays in the set."""

    measured: tuple[int, ...]  # the entries of p that the rows read
    disturbed: bool  # whether the rows have a `drift`
    assumes: bool  # and an `assumed`
    specification: Specification = field(compare=False)
    period: float = field(compare=False)
    model: LinearModel = field(compare=False)
    found: MaximalSet = field(compare=False)
    table: Table = field(compare=False)

    @classmethod
    def of(
        cls,
        specification: Specification,
        equilibrium: Equilibrium,
        period: float,
        disturbance: ArrayLike | None,
        advice: str,
    ) -> "InAdmissibleSet":
        """It tightens the `equilibrium` by what a disturbance can take from each margin at rest."""
        loop, bounds, floor = specification.loop, specification.bounds, equilibrium.floor
        model = linear_model(loop, period, floor, advice, bounds, specification.measured)
        found = maximal_set(loop, model, floor, equilibrium.clearance, disturbance)
        if bounds:
            equilibrium.margins = equilibrium.anchored_margins = _worst_margins_at_rest(
                loop, model, found
            )
        else:
            equilibrium.floor = found.floor
        table = Table.of(model, found, disturbance is not None, specification)
        return cls(
            measured=tuple(model.measured),
            disturbed=disturbance is not None,
            assumes=bool(table.assumed.any()),
            specification=specification,
            period=period,
            model=model,
            found=found,
            table=table,
            settings={"set_rows": len(table.offsets), "set_step": model.period},
        )

    @property
    def trusts(self) -> bool:
        return True

    @property
    def rows(self) -> Array:
        """For the Machine's table."""
        table = self.table
        columns = [table.normals, table.offsets, table.clearance, table.doubt, table.origins]
        return np.column_stack(
            columns + [table.drift] * self.disturbed + [table.assumed] * self.assumes
        )

    def write(self, m: UpdateProgram) -> Expression:
        v, trial = m.v, m.trial
        point = ca.vertcat(v.x, v.z, v.candidate, v.p[list(self.measured), 0])
        size, first = point.numel(), v.x.numel() + v.z.numel()
        s = m.state(
            "set",
            rows="how many rows the table has",
            step="the seconds in one of the set's steps",
            origin="that of the row that binds",
            row=("one of them", size + 4 + self.disturbed + self.assumes),
            trusted="whether the true point is known to be inside the set",
            distance="that of the candidate from the nearest row that it can affect",
        )
        normal = s.row[:size]
        offset, clearance, doubt, origin, *drift = ca.vertsplit(s.row[size:])
        slack = offset - ca.dot(normal, point)
        if self.disturbed:
            unseen = drift[0] * m.snapshot.delay / m.equations.period(*m.now)
            slack, doubt = slack - unseen, doubt + 2 * unseen
        if self.assumes:
            unseen = drift[-1] * (v.assumed > 0)
            slack, doubt = slack - unseen, doubt + 2 * unseen
        of_reference = normal[first : first + v.r.numel()]
        rounding = 1e-12 * (ca.fabs(offset) + ca.dot(ca.fabs(normal), ca.fabs(point)))
        whole_step = ca.dot(of_reference, m.line.end - v.r)  # the slack that it uses
        room = ca.fmax(slack, 0)
        # The offset holds the clearance back from a step. The present point may use it.
        inside = slack + clearance + s.trusted * doubt + 2 * rounding >= 0
        distance = ca.if_else(any_of(of_reference), slack / ca.norm_2(of_reference), ca.inf)

        s.set(trusted=all_of(trial.holding, m.snapshot.known), distance=ca.inf)
        m.line.offer = 1
        m.load(set_row=0)
        with m.repeat(s.rows) as index:
            limit = ca.if_else(whole_step > room + rounding, room / whole_step, 1)
            limit = ca.if_else(inside, limit, -1)
            s.origin = ca.if_else(limit < m.line.offer, origin, s.origin)
            m.line.offer = ca.fmin(m.line.offer, limit)
            trial.passed = all_of(trial.passed, finite(whole_step), inside)
            s.distance = ca.fmin(s.distance, distance)
            m.load(set_row=ca.if_else(index + 1 < s.rows, index + 1, 0) * s.row.numel())
        count = len(m.prediction.entries)
        steps = ca.floor((s.origin + 0.5) / count) - 1
        ahead = ca.if_else(steps < 0, NO_TIME, m.snapshot.delay + steps * s.step)
        limit = ca.if_else(s.origin < 0, NO_LIMIT, s.origin - count * (steps + 1))
        m.held.note(limit, ahead, all_of(m.line.offer < 1, negation(trial.thorough)))
        return s.distance

    def known(self, now: Situation, r: Array) -> Array:
        p = self.specification.loop.p if now.p is None else now.p
        return np.concatenate([now.x, now.z, r, p[self.model.measured]])

    @property
    def reach(self) -> Array:
        """The largest size of each entry of `known` for which the set was worked out."""
        return self.found.safe.reach[self.model.known]

    def nearest_safe(self, weight: Array, now: Situation) -> Array | None:
        """The reference in the set that is nearest to the target, by a quadratic program."""
        table, rows, first = self.table, len(self.found.clearance), now.x.size + now.z.size
        unseen = table.drift[:rows] * self.specification.delay
        normals = table.normals[:rows, first : first + now.r.size]
        room = (table.offsets - table.normals @ self.known(now, now.r))[:rows] - unseen
        if self.specification.bounds or unseen.any():  # a row that is in doubt must not get worse
            room = np.where(room + table.doubt[:rows] + 2 * unseen >= 0, np.maximum(room, 0), room)
        # The solver's tolerance is absolute, so the unknowns are shares of the way to the target.
        way = now.r - now.target
        units = np.sqrt((way @ weight @ way or 1) / np.diag(weight))
        lengths = np.linalg.norm(normals := normals * units, axis=1)
        used = lengths > 0
        A, H = ca.DM(normals[used] / lengths[used, None]), weight * np.outer(units, units)
        H = ca.DM(H / np.abs(H).max())
        options = {"error_on_fail": False, "daqp": {"primal_tol": 1e-11}}
        qp = ca.conic("qp", "daqp", {"h": H.sparsity(), "a": A.sparsity()}, options)
        found = qp(h=H, g=H @ (way / units), a=A, uba=room[used] / lengths[used])
        return now.r + units * found["x"].full().ravel() if qp.stats()["success"] else None


def _worst_margins_at_rest(loop: ClosedLoop, model: LinearModel, found: MaximalSet) -> ca.Function:
    at, rows = loop.scope.point, found.at_rest
    known = ca.vertcat(ca.SX.zeros(at.x.numel() + at.z.numel()), at.r, at.p[model.measured, 0])
    values = ca.DM(rows[:, model.known]) @ known + rows[:, -1] - model.hidden_effect(rows[:, :-1])
    entries = (np.flatnonzero(model.entries == k).tolist() for k in range(found.floor.size))
    return loop.scope.function(ca.vertcat(*(ca.mmin(values[chosen]) for chosen in entries)))
