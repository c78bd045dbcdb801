"""Ask a design's governor which references it would pass from a state."""

import math
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..errors import InputError
from ..governors.base import Situation
from ..governors.governor import tests_for
from ..governors.preparation import restarted
from ..governors.runner import Runner
from ..loop.signals import Array, finite_array
from .design import Design, Vector


def safe_references(
    design: Design,
    state: Vector,
    references: ArrayLike,
    *,
    t: float = 0.0,
    memory: Vector | None = None,
) -> NDArray[np.bool_]:
    """Test which references the design's governor would pass from a state, each held constant.

    These are the tests that each update makes, with the steady margins and any uncertainty. The
    state is that at which the reference begins to act, so a delay does not count.

    Args:
        design: A design with a governor.
        state: The plant's whole state, shape (states,), or a dict by signal name.
        references: A row for each, shape (n, references); or (n,) if there is one reference.
        t: The time, in s, which gives the target and any measured parameters.
        memory: The law's memory, as a row of `Trajectory.z`. By default the law starts afresh under
            each reference, as it does at the start of a run.

    Returns:
        For each row, whether it passes, shape (n,).

    Raises:
        InputError: There is no governor, the governor is a `Pilot` of your own, or an array has the
            wrong shape.
    """
    if not isinstance(design, Design):
        raise InputError("safe_references takes a Design, such as govern.load_study(name).design.")
    loop, size = design.loop, design.loop.law.reference.size
    rows = finite_array(references, "The references")
    rows = (
        rows.reshape(-1, size) if rows.ndim < 2 and (size == 1 or rows.size in (0, size)) else rows
    )
    if rows.ndim != 2 or rows.shape[1] != size:
        raise InputError(
            f"The references have the shape {rows.shape}, but each needs a row of {size}: "
            f"{', '.join(loop.law.reference.labels)}."
        )
    if not (math.isfinite(t) and t >= 0):
        raise InputError("The time t must be a finite number, at least 0.")
    x = loop.plant.state.pack(state, "The state")
    z = np.empty(0) if memory is None else loop._memory.pack(memory, "The memory")
    judge = Judge(design)
    now = judge.situation(t, x, z, design.target_at(t))
    cases = (restarted(loop, now, r) if memory is None else replace(now, r=r) for r in rows)
    return np.array([judge.passes(case, case.r) for case in cases], dtype=bool)


class Judge:
    """The safety tests of a design's governor, on their own."""

    def __init__(self, design: Design) -> None:
        if not design.governor:
            raise InputError("The design has no governor, so it has no safe set.")
        if not (routine := tests_for(design.governor, design.specification)):
            raise InputError(
                f"{type(design.governor).__name__} has a `pilot` of its own, whose tests govern "
                "cannot see. Write its update as a `program`."
            )
        self._design, self.routine = design, routine
        self._runner = Runner(routine.machine(), routine.answers)
        self._memory = self._runner.machine.memory.copy()

    def situation(self, t: float, x: Array, z: Array, r: Array) -> Situation:
        return Situation(t, x, z, r, self._design.target_at(t), self._design.parameters_at(t))

    def passes(self, now: Situation, candidate: Array) -> bool:
        # The time since the start tells how many of the commands from before it are still to act.
        self._runner.begin("judge", now, self._memory, candidate=candidate, elapsed=now.t)
        self._runner.finish()
        return bool(self._runner.machine.scalar("trial_passed"))
