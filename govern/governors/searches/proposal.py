"""Search along the line to the aim, and then along the line to what a solver proposes."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import ClassVar, TypeAlias

from ...loop.logic import any_of, negation
from ...loop.signals import Array
from ..base import Situation
from ..parts import Part, Search
from ..runner import Runner
from ..update_program import UpdateProgram

Solve: TypeAlias = Callable[[Situation], Array | None]
"""The safe reference that is nearest to the target, if a solver can find one."""


class Proposer(Part):
    def write(self, m: UpdateProgram) -> None:
        """Set `proposed` if a reference was found, and leave that in `line.end`."""
        raise NotImplementedError


@dataclass(frozen=True, eq=False, kw_only=True)
class ByPython(Proposer):
    @classmethod
    def of(cls, solve: Solve) -> "ByPython":
        return cls(answers={"proposal": partial(_answer, solve)})

    def write(self, m: UpdateProgram) -> None:
        m.ask("proposal")


@dataclass(frozen=True, eq=False, kw_only=True)
class Proposal(Search):
    along_line: Search
    proposer: Proposer
    follows_line: ClassVar[bool] = False
    probes: ClassVar[bool] = True

    @classmethod
    def of(cls, search: Search, proposer: Proposer) -> "Proposal":
        return cls(
            along_line=search,
            proposer=proposer,
            settings={**search.settings, **proposer.settings},
            answers={**search.answers, **proposer.answers},
        )

    def write(self, m: UpdateProgram) -> None:
        m.declare(proposed="whether the solver found a reference, and left it in `line_end`")
        with m.procedure("along_line"):
            self.along_line.write(m)
        m.run("along_line")
        with m.when(m.line.longest < 1):
            m.line.longest = 0
            self.proposer.write(m)
            with m.when(m["proposed"]):
                m.run("along_line")
            m.set(fallbacks=any_of(negation(m["proposed"]), m.line.longest < 0.999))


def _answer(propose: Solve, runner: Runner) -> None:
    now, machine = runner.now, runner.machine
    found = propose(Situation(now.t, now.x, now.z, now.r, machine["aim"], now.p))
    machine.set(proposed=found is not None, line_end=machine["aim"] if found is None else found)
