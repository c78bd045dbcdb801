"""What an engineer writes: a plant, a law and limits, each as formulas of named values."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from ..errors import ModelError, suggestion
from .signals import Expression, Parameter, Signals, require_name
from .status import Status
from .values import Values

Formula: TypeAlias = Callable[[Values], Expression]
Parameters: TypeAlias = Mapping[str, Parameter | ArrayLike]
TURNS = {"rad": 2 * np.pi, "deg": 360.0}


@dataclass(frozen=True)
class Constraint:
    """A limit on the loop, written as a margin that must stay at or above 0.

    For a force of at most 2 N, write `Constraint("force", lambda s: 2 - fabs(s.force), "N")`.

    Under continuous feedback, a saturated input is bounded between samples if it is written with
    `fmin` and `fmax`, `tanh`, `Box.project`, `Ball.project`, or a division by its norm. Any other
    form, such as `Polytope.project`, is then only sampled.

    Args:
        name: The limit's name in results and messages.
        margin: A formula for the distance to the limit, which is negative when it is broken. It may
            be a vector, and every entry must then be at least 0. A comparison is refused.
        unit: The label of the margin's unit.
        tolerance: How far below 0 the margin may go before that is a violation, in its own unit. A
            saturated input needs a little, for rounding.
        advisory: If True, the margin is reported, but is never enforced and never fails a run.
        labels: A name for each entry of a vector margin, for messages.
        soft: If True, it may start broken, or be broken by a kick. A governor then keeps the other
            limits, lets this one get no worse than it must, and brings it back. The run is still
            reported as violated, and the metric `<name>_violated_s` says for how long.

    Raises:
        ModelError: The name is not an ASCII identifier, the tolerance is negative or infinite, or
            it is both advisory and soft.
    """

    name: str
    margin: Formula
    unit: str = ""
    _: KW_ONLY
    tolerance: float = 0.0
    advisory: bool = False
    labels: Sequence[str] = ()
    soft: bool = False

    def __post_init__(self) -> None:
        require_name(self.name)
        if not 0 <= self.tolerance < np.inf:
            raise ModelError(f"The tolerance of {self.name} must be finite and at least 0.")
        if self.soft and self.advisory:
            raise ModelError(f"{self.name} is advisory, so never enforced. It cannot be soft too.")


@dataclass(frozen=True)
class Boundary:
    """The edge of the region in which a model holds. A run that reaches it ends there.

    Args:
        status: The status with which the run ends, such as `Status.SINGULAR`.
        margin: A formula that is above 0 inside the region. It may be a vector.
        message: What to tell the user when a run ends here.
    """

    status: Status
    margin: Formula
    message: str


@dataclass(frozen=True)
class Output:
    """A derived signal to record, such as a power or a cost.

    Args:
        name: The signal's name in the trajectory.
        value: A formula that gives one number.
        unit: The label of the recorded signal's unit. If it is accumulated, that of the total.
        accumulated: If True, record the formula's integral over time, or its sum over the steps of
            a discrete plant. The last value is also a metric: `energy` in "J" gives `energy_J`.
    """

    name: str
    value: Formula
    unit: str = ""
    _: KW_ONLY
    accumulated: bool = False


@dataclass(frozen=True, eq=False)
class Schedule:
    """Signals that follow a table: each row holds for one period, and the table then repeats.

    Args:
        signals: The table's columns. Formulas read them by name.
        period: How long each row holds, in s.
        rows: The values, shape (rows, signals.size).

    Raises:
        ModelError: The period is not above 0, or the table has the wrong shape.
    """

    signals: Signals
    period: float
    rows: ArrayLike

    def __post_init__(self) -> None:
        require_positive(self.period, "A schedule's period")
        shape = np.shape(self.rows)
        if len(shape) != 2 or shape[0] < 1 or shape[1] != self.signals.size:
            raise ModelError(f"A schedule needs rows of {self.signals.size} values, not {shape}.")


@dataclass(frozen=True, eq=False)
class Plant:
    """The system to control. Give `rate` if it is continuous, or `step` and `period` if discrete.

    Args:
        state: The signals of the state x.
        input: The signals of the input u.
        rate: A formula for dx/dt, shape (states,), in each state's unit per second.
        step: A formula for the next x, shape (states,).
        period: The time between the steps of a discrete plant, in s.
        domain: The boundaries of the region in which the model holds.
        scale: The typical size of each state, shape (states,). By default the limits tell it. The
            integrator's tolerance is relative above this size, and absolute below it.
        parameters: Numbers that formulas read by name, and that can change without compiling again.
        angles: The names of the states, in "rad" or "deg", that a sensor may give wrapped. Exported
            code and a `Controller` unwrap them.
        input_delay: The dead time from a command until it acts, in s. It needs a sampled law, and
            on a discrete plant it is a whole number of periods. Before the start, the plant had the
            input that holds it at rest there. A limit or an output that reads both the state and
            the input is given the input that acts, and any other the command. Formulas may read the
            commands that are on their way as `s.sent`, shape (samples, inputs), latest first.
        sensors: What is measured: names of states, or an `Output` for any formula of the state. The
            law, `Controller.step` and exported code then get only these, in this order, and the law
            needs an `estimate`. By default the whole state is measured.

    Raises:
        ModelError: Both or neither of `rate` and `step` are given, `period` does not go with them,
            an angle is not a state in "rad" or "deg", the delay is negative, or a sensor is
            unknown.
    """

    state: Signals
    input: Signals
    rate: Formula | None = None
    _: KW_ONLY
    step: Formula | None = None
    period: float | None = None
    domain: Sequence[Boundary] = ()
    scale: ArrayLike | None = None
    parameters: Parameters = field(default_factory=dict)
    angles: Sequence[str] = ()
    input_delay: float = 0.0
    sensors: Sequence[str | Output] | None = None

    def __post_init__(self) -> None:
        delay = self.input_delay
        if not isinstance(delay, int | float | np.number) or not 0 <= delay < np.inf:
            raise ModelError(
                f"The input_delay must be one finite number, at least 0, not {delay!r}."
            )
        if self.sensors is not None:
            self._require_sensors(self.sensors)
        if isinstance(self.angles, str):
            raise ModelError(f'Give the angles as a list: ["{self.angles}"].')
        for name in self.angles:
            if name not in self.state:
                raise ModelError(
                    f"The angle {name} is no state. {suggestion(name, self.state.names)}"
                )
            if self.state[name].unit not in TURNS:
                raise ModelError(f'The angle {name} needs the unit "rad" or "deg".')
        if (self.rate is None) == (self.step is None):
            raise ModelError("Give a plant either rate (continuous) or step (discrete).")
        if (self.step is None) != (self.period is None):
            raise ModelError("A discrete plant needs both step and period; a continuous, neither.")
        if self.period is not None:
            require_positive(self.period, "The plant's period")

    def _require_sensors(self, sensors: Sequence[str | Output]) -> None:
        if isinstance(sensors, str | Output | Signals) or not len(sensors):
            raise ModelError("Give the sensors as a list of at least one state's name or Output.")
        names = [sensor.name if isinstance(sensor, Output) else sensor for sensor in sensors]
        for sensor, name in zip(sensors, names, strict=True):
            if names.count(name) > 1:
                raise ModelError(f"The sensor {name} is listed twice.")
            if isinstance(sensor, Output) and (sensor.accumulated or name in self.state):
                raise ModelError(
                    f"The sensor {name} may not be accumulated, or share a state's name."
                )
            if not isinstance(sensor, Output) and name not in self.state:
                advice = suggestion(str(name), self.state.names)
                raise ModelError(f"The sensor {name} is no state, and no Output. {advice}")


@dataclass(frozen=True, eq=False)
class Law:
    """The feedback controller that steers the plant to a reference.

    With a `hold`, the command is sampled and held. On a discrete plant it is sampled at every step.
    Otherwise it acts continuously. A law with states of its own, such as an integrator or an
    observer, declares them as its `memory`.

    Args:
        reference: The signals of the reference r, which is what a governor moves.
        command: A formula for the plant's input, shape (inputs,).
        hold: The time between samples, in s, as a number or a formula.
        guard: A formula that a held command must not raise, such as a Lyapunov function. The
            command is halved, at most eight times and then set to zero, until one Runge-Kutta step
            predicts no rise. That suits a plant on which zero input leaves it unchanged.
        memory: The signals of the law's own state z.
        initial: A formula for z at the start, shape (memory,); zero by default.
        rate: A formula for dz/dt, shape (memory,). Only for a continuous law.
        update: A formula for the next z, shape (memory,). A sampled law applies it at each sample.
            A continuous law applies it at the start, and as `update_period` and `trigger` say.
        update_period: The time between the updates of a continuous law, in s.
        trigger: A formula. A continuous law is updated whenever it falls below 0, and the update
            must bring it back above.
        retarget: A formula for z, applied at the start and whenever the reference has moved.
        safe_command: The command to give when the sensed state is lost or refused, shape (inputs,);
            zero by default.
        domain: The boundaries of the region in which the law holds.
        scale: The typical size of each entry of z, shape (memory,), as for a `Plant`.
        parameters: Numbers that formulas read by name, such as gains.
        estimate: A formula for the plant's whole state, shape (states,), from the sensors and the
            memory. A governor predicts from it. A plant with `sensors` needs one.

    Raises:
        ModelError: A hold or a period is not above 0, or there is a guard but no hold.
    """

    reference: Signals
    command: Formula
    _: KW_ONLY
    hold: float | Formula | None = None
    guard: Formula | None = None
    memory: Signals = field(default_factory=Signals)
    initial: Formula | None = None
    rate: Formula | None = None
    update: Formula | None = None
    update_period: float | None = None
    trigger: Formula | None = None
    retarget: Formula | None = None
    safe_command: ArrayLike | None = None
    domain: Sequence[Boundary] = ()
    scale: ArrayLike | None = None
    parameters: Parameters = field(default_factory=dict)
    estimate: Formula | None = None

    def __post_init__(self) -> None:
        if self.hold is not None and not callable(self.hold):
            require_positive(self.hold, "The law's hold")
        if self.guard and self.hold is None:
            raise ModelError("A guard acts on a held command. Give the law a hold.")
        if self.update_period is not None:
            require_positive(self.update_period, "The law's update_period")


@dataclass(frozen=True, eq=False)
class Truth:
    """The plant that is really simulated, where it differs from the model that the design assumes.

    The formulas here read the true plant's state, the design's parameters and the noise. The
    governor's predictions know nothing of them.

    Args:
        plant: The true plant. It takes the same input as the model, but may have other states, and
            has its own `input_delay`.
        start: Its state at the start, shape (true states,).
        observe: A formula for the model's state, shape (states,), from the true one. The limits and
            the arrival test are judged on this. By default the two states are the same.
        sense: A formula for the state that the law and the governor see, shape (states,). By
            default it is `observe`, with no error. If the model has `sensors`, it is what they
            give.
        applied: A formula for the input that really acts, shape (inputs,). It is only recorded:
            write an error of the input into the true plant's own rate as well.
        noise: A table of signals, such as random draws, that these formulas may read by name.
        constraints: More limits, on the true plant. They can fail a run, but no governor sees them.
        outputs: More signals to record.
        actual: The true values of some of the design's parameters, by name, as numbers or formulas.
            The plant and the limits see these, and the law and the governor the nominal ones.
    """

    plant: Plant
    start: ArrayLike
    _: KW_ONLY
    observe: Formula = lambda s: s.x
    sense: Formula | None = None
    applied: Formula = lambda s: s.u
    noise: Schedule | None = None
    constraints: Sequence[Constraint] = ()
    outputs: Sequence[Output] = ()
    actual: Mapping[str, Formula | ArrayLike] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Cartesian:
    """Navigation and thrusters that work in inertial axes, where the model does not.

    An export then has `state_from_cartesian` and `command_to_inertial`. Both formulas read the
    signals of `navigation` and the loop's parameters, and the second reads the input too.

    Args:
        navigation: What navigation gives, such as a position and a velocity.
        state: The formula for the plant's state. Its declared angles may come out wrapped.
        inertial: The signals of the command in inertial axes.
        command: The formula for those.
    """

    navigation: Signals
    state: Formula
    inertial: Signals
    command: Formula


def require_positive(value: Any, what: str) -> None:
    if not isinstance(value, int | float | np.number) or not 0 < value < np.inf:
        raise ModelError(f"{what} must be a finite number above 0, not {value!r}.")
