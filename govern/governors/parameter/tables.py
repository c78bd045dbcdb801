"""Predictions as tables: one for each member and option, and a verdict for each two of them.

A member's path depends on its own reference alone, and a constraint on at most two members. So
n G paths say all there is to know about the G^n vectors.
"""

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from ...engine.code import compiled
from ...engine.machine import Machine
from ...engine.program import Program
from ...loop.equations import is_number, least
from ...loop.logic import all_of, any_of
from ...loop.signals import Array
from ..base import Situation
from .problem import MemberModel, Problem

Mask = NDArray[np.bool_]


def _coupling(model: MemberModel) -> tuple[list[int], list[int]]:
    """The entries of a state, and of `common`, that the pair constraints read."""
    a, b, common = (set(model.pair.sparsity_jac(i, 0).get_col()) for i in range(3))
    return sorted(a | b), sorted(common)


@compiled
def _tables_program(model: MemberModel) -> Program:
    """The block "predict" predicts a list of options. "match" tries one against such a list."""
    m = Program()
    states, read = _coupling(model)
    own, paired = model.step.numel_out(2), model.pair.numel_out(0)
    m.declare(
        left="how many options are still to do",
        k="the predicted step",
        horizon="how many steps each prediction lasts",
        source="the address of the next option to read",
        result="the address of its result",
        path="the address of the next point of the path that is being written",
        commons_at="where the rows of `common` begin in the table",
        read_at="where the rows of `read` begin in the table",
        member=("the member that is being predicted", model.width),
        common=("what all members share at this step", model.step.numel_in(1)),
        seen=("the entries of its state that the pair constraints read", len(states)),
        sums=("its cost so far, and then the least of each of its own slacks", 1 + own),
        a=("`seen` of the first member of a pair", len(states)),
        b=("`seen` of the second", len(states)),
        path_a="where the first one's path begins in the table",
        path_b="where the second one's does",
        read=("the entries of `common` that the pair constraints read", len(read)),
        worst=("the least of each slack of the pair", paired),
        exact="whether to go on once the pair has broken a limit",
    )
    k, running = m["k"], m["k"] < m["horizon"]
    ahead = ca.fmin(k + 1, m["horizon"])

    def running_minimum(old: ca.SX, new: ca.SX) -> ca.SX:
        return ca.if_else(is_number(new), ca.fmin(old, new), -ca.inf)

    m.block(
        "predict",
        {"k": 0, "sums": ca.vertcat(0, ca.inf * ca.SX.ones(own))},
        "predict_step",
        load={"member": m["source"], "common": m["commons_at"]},
    )
    after, cost, slacks = model.step(m["member"], m["common"])
    m.block(
        "predict_step",
        {
            "member": ca.vertcat(after, m["member"][model.states :]),
            "seen": ca.vertcat(ca.SX(0, 1), *(m["member"][j] for j in states)),
            "sums": ca.vertcat(m["sums"][0] + cost, running_minimum(m["sums"][1:], slacks)),
            "k": k + 1,
            "path": m["path"] + len(states),
        },
        m.branch((running, "predict_step"), otherwise="predicted"),
        store={"seen": m["path"]},
        load={"common": m["commons_at"] + ahead * m["common"].numel()},
    )
    m.block(
        "predicted",
        {
            "left": m["left"] - 1,
            "source": m["source"] + model.width,
            "result": m["result"] + 1 + own,
        },
        m.branch((m["left"] > 1, "predict"), otherwise=m.STOP),
        store={"sums": m["result"]},
    )
    if not paired:
        return m

    def rows(k: ca.SX) -> dict[str, ca.SX]:
        both = {name: m[f"path_{name}"] + k * len(states) for name in "ab"}
        return both | {"read": m["read_at"] + k * len(read)}

    a, b, common = (ca.SX.zeros(model.pair.numel_in(i)) for i in range(3))
    for full, places, name in ((a, states, "a"), (b, states, "b"), (common, read, "read")):
        for index, place in enumerate(places):
            full[place] = m[name][index]
    worst = running_minimum(m["worst"], model.pair(a, b, common))
    m.block("match", {"k": 0, "worst": ca.inf}, "match_start", load={"path_b": m["source"]})
    m.block("match_start", {}, "match_step", load=rows(0))
    going = all_of(running, any_of(m["exact"], least(worst) >= 0))
    m.block(
        "match_step",
        {"worst": worst, "k": k + 1},
        m.branch((going, "match_step"), otherwise="matched"),
        load=rows(ahead),
    )
    m.block(
        "matched",
        {"left": m["left"] - 1, "source": m["source"] + 1, "result": m["result"] + paired},
        m.branch((m["left"] > 1, "match"), otherwise=m.STOP),
        store={"worst": m["result"]},
    )
    return m


class Tables:
    """After `fill`, arrays with a row for each member and a column for each of its options."""

    references: Array
    cost: Array  # W + Omega
    slacks: Array  # the least of each own slack
    alive: Mask  # whether it keeps the member's own limits

    def __init__(self, problem: Problem) -> None:
        self.problem, model = problem, problem.model
        self.shape = (problem.fleet.count, int(np.prod(problem.shape)))
        states, self._read = _coupling(model)
        total, steps = self.shape[0] * self.shape[1], problem.horizon + 1
        self._path_size = steps * len(states)
        sizes = {
            "commons": steps * model.step.numel_in(1),
            "read": steps * len(self._read),
            "sources": total * model.width,
            "results": total * max(1 + model.step.numel_out(2), model.pair.numel_out(0)),
            "paths": total * self._path_size,
        }
        self._at = dict(zip(sizes, np.cumsum([0, *sizes.values()]).tolist(), strict=False))
        self.machine = Machine(
            _tables_program(model),
            np.zeros(sum(sizes.values())),
            horizon=problem.horizon,
            commons_at=self._at["commons"],
            read_at=self._at["read"],
        )

    def fill(self, now: Situation) -> None:
        problem, model = self.problem, self.problem.model
        self.references, W = problem.options(now.target)
        members = np.repeat(problem.members(now)[:, None], self.shape[1], axis=1)
        members[:, :, model.states : model.states + model.references] = self.references
        commons = problem.commons(now)
        self._write("commons", commons)
        self._write("read", commons[:, self._read])
        sums = self._run(
            "predict", members, W.size, 1 + model.step.numel_out(2), path=self._at["paths"]
        )
        self.slacks = sums[:, 1:].reshape(*self.shape, -1)
        self.cost = W + sums[:, 0].reshape(self.shape)
        self.alive = (self.slacks.min(axis=2) >= 0) & np.isfinite(self.cost)
        self._rows: dict[tuple[int, int], tuple[Mask, Mask]] = {}

    def compatible(self, member: int, option: int, asked: Mask) -> Mask:
        """Those of the `asked` options of later members that keep every limit beside this one."""
        later = asked[member + 1 :]
        if not self.problem.model.coupled:
            return later.copy()
        if (member, option) not in self._rows:
            if len(self._rows) * asked.size > 5e7:
                self._rows.clear()
            self._rows[member, option] = np.zeros_like(later), np.zeros_like(later)
        known, kept = self._rows[member, option]
        if (new := np.flatnonzero(later & ~known)).size:
            others = new + (member + 1) * self.shape[1]
            kept.flat[new] = self.pair_slacks(member, option, others).min(axis=1) >= 0
            known.flat[new] = True
        return later & kept

    def pair_slacks(
        self, member: int, option: int, others: NDArray[np.int_], exact: bool = False
    ) -> Array:
        """A row for each of `others`, given by flat index. Only its sign counts, unless `exact`."""
        first = self._at["paths"] + (member * self.shape[1] + option) * self._path_size
        paths = self._at["paths"] + others * self._path_size
        width = self.problem.model.pair.numel_out(0)
        return self._run("match", paths, others.size, width, path_a=first, exact=exact)

    def _write(self, region: str, values: NDArray[np.generic]) -> None:
        self.machine.table[self._at[region] :][: values.size] = values.ravel()

    def _run(
        self, block: str, sources: NDArray[np.generic], count: int, width: int, **values: float
    ) -> Array:
        self._write("sources", sources)
        result = self._at["results"]
        self.machine.run(block, left=count, source=self._at["sources"], result=result, **values)
        return self.machine.table[result : result + count * width].reshape(count, width).copy()
