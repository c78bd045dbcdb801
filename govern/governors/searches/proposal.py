"""Search along the line to the aim, and then along the line to what a solver proposes."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import ClassVar, TypeAlias

from ...loop.logic import any_of, negation
from ...loop.signals import Array
from ..base import Situation
from ..parts import Search
from ..runner import Answerer, Runner
from ..update_program import UpdateProgram

Proposer: TypeAlias = Callable[[Situation], Array | None]
"""The safe reference that is nearest to the target, if a solver can find one."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Proposal(Search):
    along_line: Search
    follows_line: ClassVar[bool] = False

    @classmethod
    def of(cls, search: Search, propose: Proposer) -> "Proposal":
        answers: dict[str, Answerer] = {**search.answers, "proposal": partial(_answer, propose)}
        return cls(along_line=search, settings=search.settings, answers=answers)

    def write(self, m: UpdateProgram) -> None:
        m.declare(proposed="whether the solver found a reference, and left it in `line_end`")
        with m.procedure("along_line"):
            self.along_line.write(m)
        m.run("along_line")
        with m.when(m.line.longest < 1):
            m.line.longest = 0
            m.ask("proposal")
            with m.when(m["proposed"]):
                m.run("along_line")
            m.set(fallbacks=any_of(negation(m["proposed"]), m.line.longest < 0.999))


def _answer(propose: Proposer, runner: Runner) -> None:
    now, machine = runner.now, runner.machine
    found = propose(Situation(now.t, now.x, now.z, now.r, machine["aim"], now.p))
    machine.set(proposed=found is not None, line_end=machine["aim"] if found is None else found)
