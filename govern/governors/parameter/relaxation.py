"""The parameter governor's problem with continuous references, solved locally by IPOPT."""

from itertools import combinations

import casadi as ca
import numpy as np

from ...engine.nlp import Nlp
from ...errors import InputError
from ...loop.signals import Array
from ..base import Situation
from .problem import ON_GRID, Problem
from .tables import Mask

MOST_STEPS = 50_000  # members and pairs, times the steps of the horizon
# IPOPT gets the least of each slack over every fourth step, four times over. That is the same set
# in far fewer rows, and the neighbouring steps that bind together are still in different rows.
_INTERLEAVED = 4


class Relaxation:
    """W is made smooth by writing each reference as its target + up - down, in grid steps."""

    def __init__(self, problem: Problem, seconds: float) -> None:
        self.problem, model, count = problem, problem.model, problem.fleet.count
        pairs = list(combinations(range(count), 2)) if model.coupled else []
        if (size := (count + len(pairs)) * (problem.horizon + 1)) > MOST_STEPS:
            raise InputError(
                f"The NLP would predict {size:,} steps of members and pairs, and its limit is "
                f"{MOST_STEPS:,}. Shorten the horizon, or use the update rotate or optimal.",
                "governor.update",
            )
        members = ca.SX.sym("members", model.width, count)
        commons = ca.SX.sym("commons", model.step.numel_in(1), problem.horizon + 1)
        up, down = (ca.SX.sym(name, model.references, count) for name in ("up", "down"))
        self._steps = np.array([grid.step for grid in problem.grids])
        weights = ca.DM([grid.weight * grid.step for grid in problem.grids])
        cost, columns = ca.sum2(weights.T @ (up + down)), []
        rows: dict[int, ca.SX] = {}
        for i, member in enumerate(ca.horzsplit(members)):
            r = model.target(member) + ca.DM(self._steps) * (up[:, i] - down[:, i])
            columns.append(
                ca.vertcat(member[: model.states], r, member[model.states + r.numel() :])
            )
        for k, common in enumerate(ca.horzsplit(commons)):
            x = [column[: model.states] for column in columns]
            slacks = [model.pair(x[i], x[j], common) for i, j in pairs]
            for i, column in enumerate(columns):
                after, stage, own = model.step(column, common)
                columns[i], cost = ca.vertcat(after, column[model.states :]), cost + stage
                slacks += ca.vertsplit(own)[:-1]  # the last, the domain's, is only true or false
            row, now = k % _INTERLEAVED, ca.vertcat(ca.SX(0, 1), *slacks)
            rows[row] = ca.fmin(rows[row], now) if row in rows else now
        self._solve = Nlp(
            {
                "x": ca.veccat(up, down),
                "p": ca.veccat(members, commons),
                "f": cost,
                "g": ca.vertcat(*rows.values()),
            },
            tol=1e-6,
            max_iter=60,
            mu_strategy="adaptive",
            hessian_approximation="limited-memory",  # the exact one is slow to build
            max_wall_time=seconds,
        )

    def __call__(self, now: Situation) -> tuple[Array, bool]:
        """A local optimum near the present reference, by member, and whether it converged."""
        problem = self.problem
        members = problem.members(now)
        r, target = (v.reshape(len(members), -1) for v in (now.r, now.target))
        offset, above, below = (r - target) / self._steps, np.zeros(r.shape), np.zeros(r.shape)
        for j, grid in enumerate(problem.grids):
            below[:, j] = np.round((target[:, j] - grid.first) / grid.step)
            above[:, j] = grid.count - 1 - below[:, j]
            if grid.cyclic:
                above[:, j] = below[:, j] = grid.count / 2
                offset[:, j] = (offset[:, j] + grid.count / 2) % grid.count - grid.count / 2
        x, solved = self._solve(
            x0=np.maximum([offset, -offset], 0).ravel(),
            p=np.concatenate([members.ravel(), problem.commons(now).ravel()]),
            lbx=0,
            ubx=np.ravel([above, below]),
            lbg=0,
        )
        up, down = x.reshape(2, *r.shape)
        return target + self._steps * (up - down), solved

    def corners(self, relaxed: Array, references: Array) -> Mask:
        """The options that each member's reference rounds to, up or down in each entry."""
        gaps = np.abs(references - relaxed[:, None]) / self._steps
        for j, grid in enumerate(self.problem.grids):
            if grid.cyclic:
                gaps[:, :, j] = np.minimum(gaps[:, :, j] % grid.count, -gaps[:, :, j] % grid.count)
        return np.asarray((gaps < 1 - ON_GRID).all(axis=2))
