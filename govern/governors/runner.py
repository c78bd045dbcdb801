"""Run the entries of an update's Program from Python, and answer the questions that it asks."""

from collections.abc import Callable, Mapping
from typing import TypeAlias

from numpy.typing import ArrayLike

from ..engine.machine import Machine
from ..loop.signals import Array
from .base import Situation

Answerer: TypeAlias = Callable[["Runner"], None]


class Runner:
    def __init__(self, machine: Machine, answers: Mapping[str, Answerer]) -> None:
        self.machine, self.answers = machine, answers

    @property
    def now(self) -> Situation:
        """As the Program has it. In an update the state is that after the delay."""
        x, z, r, target, p = (self.machine[name] for name in ("x", "z", "r", "target", "p"))
        return Situation(self.machine.scalar("t"), x, z, r, target, p)

    def begin(self, entry: str, now: Situation, memory: Array, **values: ArrayLike) -> None:
        machine = self.machine
        machine.memory[:] = memory
        machine.start(entry, t=now.t, x=now.x, z=now.z, r=now.r, target=now.target, delay=now.delay)
        if now.p is not None:
            machine.set(p=now.p)
        if "plan_left" in machine.code.layout.spans:  # none, unless the caller says otherwise
            machine.set(plan_left=0, fed=0)
        machine.set(**values)

    def answer(self) -> bool:
        """At a pause: answer the question, if there is one. Return whether there was."""
        if not (number := int(self.machine.scalar("asking"))):
            return False
        self.machine.set(asking=0)
        self.answers[self.machine.code.layout.notes["questions"][number - 1]](self)
        return True

    def finish(self) -> None:
        while not self.machine.stopped:
            if self.machine.resume(pausing=bool(self.answers)):
                self.answer()

    def aside(self, entry: str, now: Situation | None = None, **values: ArrayLike) -> Machine:
        """Run an entry on a copy of the memory, which is returned."""
        twin = Runner(self.machine.twin(), self.answers)
        if now:
            twin.begin(entry, now, self.machine.memory, **values)
        else:
            twin.machine.start(entry, **values)
        twin.finish()
        self.machine.seconds += twin.machine.seconds
        return twin.machine

    def reserve(self, r: Array, now: Situation) -> Array | float:
        """What the uncertainty can take from each margin, while the loop rests under r."""
        if not self.machine.code.layout.has_block("reserve"):
            return 0.0
        return self.aside("reserve", now, candidate=r)["goal_reserve"]

    def goal(self, now: Situation) -> Array:
        """The reference at which updates from here would stop."""
        if not self.machine.code.layout.has_block("find_goal"):
            return now.target
        return self.aside("find_goal", now)["target"]
