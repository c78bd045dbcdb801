"""What a governor is told at an update, and what it answers."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import IntEnum

import numpy as np

from ..loop.signals import Array


class Outcome(IntEnum):
    """What one update of a governor did. `decisions.csv` holds these numbers.

    Attributes:
        HELD: 0. It kept the reference.
        MOVED: 1. It moved the reference.
        REACHED: 2. The reference is the target.
        UNSAFE: 3. No reference passed, not even the one in force, which is kept. Or the state has
            left the tube of a certificate, so the bounds are wrong; any that passed is then taken.
        INFEASIBLE: 4. There is no safe reference to start from.
    """

    HELD = 0  # it kept the reference
    MOVED = 1
    REACHED = 2  # the reference is the target
    UNSAFE = 3  # not even the present reference passed; it is kept as the last safe one
    INFEASIBLE = 4  # there is no reference to start from


class CStatus(IntEnum):
    """The status of a call to the controller. Their numbers are part of the C interface."""

    OK = 0
    BUSY = 1
    BAD_INPUT = 2
    OUTSIDE_DOMAIN = 3
    NOT_READY = 4
    INFEASIBLE = 5
    DISCARDED = 6
    NUMERIC_FAULT = 7
    BLOCKED = 8
    BRIDGED = 9
    BAD_REQUEST = 10


@dataclass(frozen=True)
class Situation:
    """What a governor knows at an update.

    Args:
        t: The time, in s.
        x: The sensed state, shape (states,).
        z: The law's memory, shape (memory,).
        r: The reference in force, shape (references,).
        target: The reference that is asked for, shape (references,).
        p: The loop's parameters now, laid out as `ClosedLoop.p`. None means their nominal values.
        delay: How long from now the new reference will begin to act, in s.
    """

    t: float
    x: Array
    z: Array
    r: Array
    target: Array
    p: Array | None = None
    delay: float = 0.0


@dataclass(frozen=True)
class Decision:
    """A governor's answer at an update.

    Args:
        reference: The reference to apply, shape (references,).
        outcome: What the update did.
        record: Numbers by name, to log in `Trajectory.decisions`.
        memory: Any vector that the governor wants back at its next step.
        reason: Why the outcome is `INFEASIBLE`, or why there is no way to the target.
        first: From `Pilot.init` only: the reference at which the run began, if that call has
            already moved on from it.
        goal: If the target is not admissible, the nearest reference that is.
    """

    reference: Array
    outcome: Outcome
    record: Mapping[str, float] = field(default_factory=dict)
    memory: Array = field(default_factory=lambda: np.empty(0))
    reason: str = ""  # why the outcome is INFEASIBLE, or why there is no way to the target
    first: Array | None = None  # from init: where the reference began, if it has moved since
    goal: Array | None = None  # if the target is inadmissible: the nearest reference that is not


class Pilot(ABC):
    """A governor at work on one loop. Subclass it for a governor that needs Python at each update.

    It must apply only references that it has checked: the simulator takes its word.

    Attributes:
        period: The time between updates, in s.
    """

    period: float

    @abstractmethod
    def init(self, now: Situation) -> Decision:
        """Choose the first reference.

        Args:
            now: The start of the run. No reference is in force yet, so `now.r` is the target.

        Returns:
            The first decision. Its outcome is `INFEASIBLE` if no reference is safe.
        """

    @abstractmethod
    def step(self, now: Situation, memory: Array) -> Decision:
        """Update the reference. This is called at each later multiple of `period`.

        Args:
            now: The present time, state, reference and target.
            memory: The `memory` of the last decision.

        Returns:
            The new decision.
        """

    def restart(self, now: Situation) -> Decision:
        """Choose a reference after a reset, when all memory is lost. By default it calls `init`.

        Args:
            now: The present time, state and target.

        Returns:
            The decision to go on from. Its outcome is `INFEASIBLE` if no reference is safe.
        """
        return self.init(now)

    def why_stalled(self, now: Situation) -> str:
        """Explain what keeps the reference from the target, and what would help.

        Args:
            now: The end of a run that did not arrive.

        Returns:
            Sentences for the run's message. By default there are none.
        """
        return ""

    @property
    def compiled_seconds(self) -> float:
        """The time spent so far in compiled code, in s."""
        return 0.0
