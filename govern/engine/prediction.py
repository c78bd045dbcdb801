"""A prediction on its own, to call from Python."""

from dataclasses import dataclass

from numpy.typing import ArrayLike

from ..loop.closed_loop import ClosedLoop
from ..loop.parts import Formula, require_positive
from ..loop.signals import Array
from .code import compiled
from .integrators import Solver
from .machine import Machine
from .prediction_model import Ending, PredictionModel
from .prediction_program import prediction_settings, present_point, scheduled_row, write_prediction
from .program import Program


@dataclass(frozen=True)
class Prediction:
    """Where a prediction ended and why, and the least value of each enforced margin on the way."""

    ending: Ending
    t: float
    x: Array
    z: Array
    value: float
    lowest: Array


@compiled
def _prediction_program(model: PredictionModel) -> Program:
    program = Program()
    write_prediction(program, model)
    eq = model.equations
    program.block("fresh_memory", {}, "initialise", load=scheduled_row(program, eq, program["t"]))
    program.block("initialise", {"z": eq.fresh_memory(present_point(program, eq))}, "predict")
    return program


class Predictor:
    """A compiled prediction of a loop under a constant reference, to call from Python.

    Args:
        loop: The loop to predict.
        solver: How to integrate it.
        constrained: Whether to track the least margin of each constraint.
        lyapunov: A formula to report at the end. A prediction can also stop when it is low enough.

    Raises:
        ModelError: `lyapunov` is written wrongly.
    """

    def __init__(
        self,
        loop: ClosedLoop,
        solver: Solver,
        *,
        constrained: bool = False,
        lyapunov: Formula | None = None,
    ) -> None:
        self._loop = loop
        code = _prediction_program(
            PredictionModel.of(loop, solver, constrained, lyapunov, measures=True)
        )
        self._machine = Machine(code, loop.schedule_rows, **prediction_settings(loop, solver))

    def __call__(
        self,
        x: ArrayLike,
        reference: ArrayLike,
        horizon: float,
        *,
        t: float = 0.0,
        z: ArrayLike | None = None,
        level: float | None = None,
        p: ArrayLike | None = None,
    ) -> Prediction:
        """Make one prediction.

        Args:
            x: The state to start from, shape (states,).
            reference: The reference to hold, shape (references,).
            horizon: How far ahead to predict, in s.
            t: The time at the start, in s.
            z: The law's memory, shape (memory,). By default it starts afresh for this reference.
            level: If given, stop as soon as `lyapunov` is at most this.
            p: The parameters, laid out as `ClosedLoop.p`; by default the loop's own.

        Returns:
            An object whose `ending` is an `Ending`, and whose `t`, `x` and `z` say where it
            stopped. `value` is `lyapunov` there, and `lowest` the least value of each enforced
            margin on the way.

        Raises:
            ModelError: A vector has the wrong length or is not finite, or the horizon is not above
                0.
        """
        loop, machine = self._loop, self._machine
        x = loop.plant.state.pack(x, "The start")
        r = loop.law.reference.pack(reference, "The reference")
        require_positive(horizon, "The horizon")
        if z is not None:
            machine.set(z=loop._memory.pack(z, "The law's memory"))
        machine.set(p=loop.p if p is None else p)
        machine.set(t=t, x=x, r=r, target=r, candidate=r, span=horizon, level=level or 0.0)
        machine.run(
            "fresh_memory" if z is None else "predict", stop_in_terminal_set=level is not None
        )
        return Prediction(
            Ending(int(machine.scalar("ending"))),
            machine.scalar("end_t"),
            machine["end_x"],
            machine["end_z"],
            machine.scalar("end_value"),
            machine["lowest"],
        )
