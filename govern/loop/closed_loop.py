"""A plant, a law and their limits, checked and traced together."""

from collections.abc import Callable, Collection, Hashable, Mapping, Sequence
from copy import copy
from dataclasses import KW_ONLY, dataclass, field, replace
from functools import cached_property, partial
from typing import Any, TypeVar

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from ..errors import ModelError, suggestion
from .assembly import stacked, time_broken, trace_limits
from .dead_time import DeadTime
from .equations import Equations
from .given_rest import GivenRest
from .parts import Boundary, Constraint, Formula, Law, Output, Parameters, Plant, Schedule
from .requirements import requirements
from .running import Running, running_in
from .sensors import sensors_of
from .signals import Array, Expression, Parameter, Signals, finite_array
from .sizes import rounded_scale, sizes_of
from .structure import Recent, per_structure
from .traced_loop import equations_of
from .tracing import Layout, Point, Scope, shared_scope

_T = TypeVar("_T")


@dataclass(frozen=True, eq=False)
class ClosedLoop:
    """A plant under a feedback law, with its limits.

    Every formula is evaluated once here, with symbols, so a mistake is reported where the loop is
    written. Change a loop with `dataclasses.replace`.

    Args:
        plant: The system to control.
        law: Its controller, which must stabilise it under a constant reference.
        constraints: The limits, each with its own name.
        parameters: Numbers that formulas read by name, and that can change without compiling again.
            They join those of the plant and the law, and any formula may read any of them.
        outputs: More signals to record.
        schedule: The coefficients of a discrete plant that varies periodically. Its period must be
            the plant's.
        equilibrium: A formula for the state at which the loop rests under the reference, shape
            (states,), which the law's memory at rest may follow. Governors solve for whatever it
            leaves out, so there may be none, and it may give None for some entries, give a dict by
            name, or be only nearly right. If the loop varies with a state that never rests, give
            that as itself.

    Raises:
        ModelError: A formula is written wrongly, a name is used twice, or the law's timing does not
            suit the plant.
    """

    plant: Plant
    law: Law
    constraints: Sequence[Constraint] = ()
    _: KW_ONLY
    parameters: Parameters = field(default_factory=dict)
    outputs: Sequence[Output] = ()
    schedule: Schedule | None = None
    equilibrium: Formula | None = None

    def __post_init__(self) -> None:
        law = self.law
        if self.discrete and law.hold is not None:
            raise ModelError("A law on a discrete plant is sampled at each step. Remove its hold.")
        if self.sampled and (law.rate or law.trigger or law.update_period):
            raise ModelError(
                "A sampled law has no rate, trigger or update_period. Advance its memory in update."
            )
        if not self.sampled and bool(law.update) != bool(law.trigger or law.update_period):
            raise ModelError("A continuous law's update goes with an update_period or a trigger.")
        if self.schedule and self.schedule.period != self.plant.period:
            raise ModelError("A loop's schedule needs a discrete plant with the same period.")
        names = [constraint.name for constraint in self.constraints]
        if twice := [name for name in names if names.count(name) > 1]:
            raise ModelError(f"Two constraints are named {twice[0]}. Rename one of them.")
        if not (self.equilibrium is None or callable(self.equilibrium)):
            raise ModelError("The equilibrium is a formula, as in lambda s: [s.goal, 0].")
        self.equations  # noqa: B018  (mistakes surface where the loop is written)

    @property
    def discrete(self) -> bool:
        """Whether the plant is discrete."""
        return self.plant.step is not None

    @property
    def sampled(self) -> bool:
        """Whether the command is held between samples."""
        return self.discrete or self.law.hold is not None

    @property
    def sample_period(self) -> float | None:
        """The seconds between samples, if the law is sampled at a constant rate."""
        return None if callable(self.law.hold) else self.plant.period or self.law.hold

    @property
    def safe_command(self) -> Array:
        given, inputs = self.law.safe_command, self.plant.input
        return np.zeros(inputs.size) if given is None else inputs.pack(given, "The safe command")

    @property
    def boundaries(self) -> list[Boundary]:
        return [*self.plant.domain, *self.law.domain]

    @cached_property
    def all_parameters(self) -> dict[str, Parameter]:
        """Every parameter, in the order of p. A constant period is one, named `period`."""
        period = self.sample_period or self.law.update_period
        timing = {"period": Parameter(period, "s", positive=True)} if period else {}
        return merge_parameters(self.plant.parameters, self.law.parameters, self.parameters, timing)

    @cached_property
    def p(self) -> Array:
        """The values of `all_parameters` as one vector, with each matrix row by row."""
        return parameter_vector(self.all_parameters)

    def places_of(self, name: str, what: str) -> list[int]:
        """Find a parameter in the vector `p`.

        Args:
            name: The parameter's name.
            what: The words that begin the error if it is unknown.

        Returns:
            The index of each of its entries.

        Raises:
            ModelError: The loop has no such parameter.
        """
        known = [other for other in self.all_parameters if other != "period"]
        if name not in known:
            advice = suggestion(name, known) if known else "Declare it in `parameters`."
            raise ModelError(f"{what} {name} is not a parameter of the loop. {advice}")
        sizes = {other: int(np.size(p.value)) for other, p in self.all_parameters.items()}
        first = sum(list(sizes.values())[: list(sizes).index(name)])
        return list(range(first, first + sizes[name]))

    @cached_property
    def schedule_rows(self) -> Array:
        return finite_array(self.schedule.rows, "The schedule") if self.schedule else np.empty(0)

    @cached_property
    def scope(self) -> Scope:
        return self.scope_for(self.plant, self.all_parameters, self.schedule_signals)

    @property
    def schedule_signals(self) -> Signals:
        return self.schedule.signals if self.schedule else Signals()

    def scope_for(self, plant: Plant, parameters: dict[str, Parameter], tail: Signals) -> Scope:
        """Make the symbols on which formulas are traced, for this law on some plant.

        Args:
            plant: The plant, which gives the signals of x and u.
            parameters: The parameters with which p begins.
            tail: The signals with which p ends, such as those of a schedule.

        Returns:
            The symbols, with the methods that trace a formula on them.

        Raises:
            ModelError: A name is used twice.
        """
        return shared_scope(self._layout(plant, parameters, tail))

    def _layout(self, plant: Plant, parameters: dict[str, Parameter], tail: Signals) -> Layout:
        sized = Signals(**{k: (v.unit, int(np.size(v.value))) for k, v in parameters.items()})
        shapes = {name: np.shape(parameter.value) for name, parameter in parameters.items()}
        law, delay = self.law, self._dead_time
        groups = {"x": plant.state, "z": law.memory, "r": law.reference, "u": plant.input}
        layout = [(group, tuple((s.name, (s.size,)) for s in own)) for group, own in groups.items()]
        layout.append(("p", tuple((s.name, shapes.get(s.name, (s.size,))) for s in sized + tail)))
        sent = [("z", (("sent", (delay.samples, delay.inputs)),))] if delay else []
        return (*layout, *sent)

    @cached_property
    def _dead_time(self) -> DeadTime | None:
        if not (delay := self.plant.input_delay):
            return None
        found = DeadTime.of(delay, self.sample_period, self.plant.input.size, self.discrete)
        return found if found.samples else None

    @cached_property
    def _memory(self) -> Signals:
        """The law's own, and then any commands that are on their way."""
        if not (delay := self._dead_time):
            return self.law.memory
        unit = self.plant.input.units[0] if len(set(self.plant.input.units)) == 1 else ""
        return self.law.memory + Signals(sent=(unit, delay.size))

    @cached_property
    def _sensors(self) -> Signals:
        return sensors_of(self.plant)

    @cached_property
    def _outputs(self) -> list[Output]:
        return [*self.outputs, *time_broken(self.constraints, self.plant.period)]

    @property
    def _readable(self) -> dict[str, Formula]:
        return {output.name: output.value for output in self.outputs if not output.accumulated}

    def trace(
        self, formula: Formula, what: str, size: int | None = None, without: Collection[str] = ()
    ) -> ca.Function:
        """Turn a formula into a CasADi Function, to evaluate many times.

        Args:
            formula: Any formula of this loop.
            what: What it is, to begin an error message: "The cost".
            size: How many entries it must give, if that is fixed.
            without: The arguments on which it must not depend, such as `["u"]`.

        Returns:
            A Function of (t, x, z, r, target, u, p) that gives a column. `point` makes those.

        Raises:
            ModelError: The formula is written wrongly, or breaks `size` or `without`.
        """
        trace = partial(self.scope.trace, formula, what, size, without, outputs=self._readable)
        if (known := vars(self).get("_traced")) is None:
            return trace()
        return known.get((id(formula), size, *without), lambda: (formula, trace()))[1]

    def point(self, **given: Expression) -> Point:
        """Make the arguments for a Function from `trace`.

        Args:
            **given: Any of `t`, `x`, `z`, `r`, `target`, `u` and `p`, as numbers or symbols.

        Returns:
            A named tuple of all seven. By default `p` is the loop's own, and the others are zero.
        """
        rest = {n: np.zeros(size) for n, size in self.equations.sizes.items() if n not in given}
        p = self.p if given.get("p") is None else given["p"]
        if self.schedule and isinstance(p, np.ndarray) and p.size == self.p.size:
            row = round(given.get("t", 0.0) / self.schedule.period) % len(self.schedule_rows)
            p = np.concatenate([p, self.schedule_rows[row]])
        return Point(**(rest | given | {"p": p}))

    def evaluate(self, formula: Formula, **given: Expression) -> Any:
        """Evaluate a formula at one point, as in `loop.evaluate(law.command, x=[0, 0], r=[1])`.

        Args:
            formula: Any formula of this loop.
            **given: Any of `t`, `x`, `z`, `r`, `target`, `u` and `p`, as numbers or symbols. By
                default `u` is the law's command, `p` is the loop's own, and the others are zero.

        Returns:
            A NumPy vector, or a CasADi column if any argument is symbolic.

        Raises:
            ModelError: The formula is written wrongly.
        """
        at = self.point(**given)
        at = at if "u" in given else self.equations.sample(at)
        value = self.trace(formula, "The formula")(*at)
        return value.full().ravel() if isinstance(value, ca.DM) else value

    @cached_property
    def equations(self) -> Equations:
        layout = self._layout(self.plant, self.all_parameters, self.schedule_signals)
        given = (self._limits, self._outputs, self._dead_time, self.schedule_signals.size)
        return equations_of(self.plant, self.law, layout, *given)

    @cached_property
    def _limits(self) -> tuple[ca.Function, ...]:
        return trace_limits(self.scope, self.constraints, self._dead_time)

    def _margin_of(self, limit: Constraint) -> ca.Function:
        """Every entry of one of its constraints."""
        return self._limits[[c.name for c in self.constraints].index(limit.name)]

    @cached_property
    def _given_rest(self) -> GivenRest | None:
        if self.equilibrium is None:
            return None
        return GivenRest.of(self.scope, self.equilibrium, self.plant.state, self.law.memory)

    @cached_property
    def _running(self) -> Running:
        find = partial(running_in, self.equations, self.enforced, p := self.point().p)
        found: Running = self._of_structure().get("running", find)
        if found.by_parameters:
            found = self._of_structure().get(("running", p.tobytes()), find)
        return found

    @property
    def _kept_limits(self) -> list[tuple[Constraint, ca.Function]]:
        return [
            (c, f) for c, f in zip(self.constraints, self._limits, strict=True) if not c.advisory
        ]

    @cached_property
    def enforced(self) -> ca.Function:
        """Every entry of every constraint that a governor must keep, with its tolerance added."""
        kept = self._kept_limits
        return stacked(
            self.scope, tuple(f for _, f in kept), tuple(float(c.tolerance) for c, _ in kept)
        )

    @cached_property
    def enforced_entries(self) -> list[Constraint]:
        """The constraint behind each entry of `enforced`."""
        return [c for c, margin in self._kept_limits for _ in range(margin.numel_out(0))]

    @cached_property
    def _enforced_counts(self) -> tuple[int, ...]:
        """How many entries of `enforced` each constraint has."""
        limits = zip(self.constraints, self._limits, strict=True)
        return tuple(0 if c.advisory else margin.numel_out(0) for c, margin in limits)

    @cached_property
    def state_limits(self) -> list[Constraint]:
        """The hard constraints that neither the law nor the reference can affect at once."""
        return [limit for limit in self._limits_on_state if not limit.soft]

    @property
    def _limits_on_state(self) -> list[Constraint]:
        return [c for c, margin in self._kept_limits if _reads_state_alone(self.scope, margin)]

    @cached_property
    def _derived(self) -> Recent:
        """What has been worked out from these formulas, by any loop that has the same ones."""
        return self._of_structure(
            *self._running.unread, -1, *self._running.counters.cycle.ravel().tolist()
        )

    def _of_structure(self, *counts: float) -> Recent:
        law, formulas = self.law, (self.equations, self.enforced, self._given_rest)
        given = tuple(map(bool, (law.update, law.retarget, law.update_period)))
        return _derived_from(self.scope, *formulas, given, counts)

    def integrated_labels(self, plant: Plant | None = None) -> list[str]:
        """Name the values that the integrator advances.

        Args:
            plant: A true plant to take in place of the loop's own.

        Returns:
            A label for each entry of the state, and then of the law's memory if it has a rate.
        """
        return (plant or self.plant).state.labels + self.law.memory.labels * bool(self.law.rate)

    def scale(self, plant: Plant | None = None) -> Array:
        """The typical size of each value that the integrator advances.

        Where the plant or the law gives none, it is 1, or a power of ten if the limits show that
        the value is over 300 times larger or smaller.

        Args:
            plant: A true plant to take in place of the loop's own.

        Returns:
            A size for each entry of the state, and then of the law's memory if it has a rate.

        Raises:
            ModelError: A scale has the wrong length, or is not above 0.
        """
        plant = plant or self.plant
        scale, states = _scale(plant.state, plant.scale, "The plant's scale"), self.plant.state.size
        if plant.scale is None:
            alike = plant.state.labels == self.plant.state.labels and self.plant.scale is None
            scale = self._rounded_scale[:states] if alike else np.ones(scale.size)
        return np.concatenate([scale, self._rounded_scale[states:]]) if self.law.rate else scale

    @cached_property
    def _rounded_scale(self) -> Array:
        """Of the state and the memory. What the user gave is kept as it is."""
        given = self._given_sizes[: -self.law.reference.size or None]
        if not np.isnan(given).any():
            return given
        found = rounded_scale(self._sizes_from_limits(exact=False)[: given.size])
        return np.array(np.where(np.isnan(given), found, given))

    @cached_property
    def _sizes(self) -> Array:
        """Of the state, the memory and the reference. Each follows its signal's unit exactly."""
        return np.array(np.nan_to_num(self._sizes_from_limits(exact=True), nan=1))

    @property
    def _given_sizes(self) -> Array:
        state = _scale(self.plant.state, self.plant.scale, "The plant's scale")
        memory = _scale(self.law.memory, self.law.scale, "The law's scale")
        unknown = self._memory.size - memory.size + self.law.reference.size
        return np.concatenate([state, memory, np.full(unknown, np.nan)])

    def _sizes_from_limits(self, exact: bool) -> Array:
        return sizes_of(self.equations, self.enforced, self.point().p, self._given_sizes, exact)


@per_structure
def _derived_from(*structure: object) -> Recent:
    return Recent(64)


@per_structure
def _reads_state_alone(scope: Scope, margin: ca.Function) -> bool:
    at = scope.point
    return not ca.depends_on(margin(*at), ca.vertcat(at.z, at.r, at.u))


def once(loop: ClosedLoop, key: Hashable, make: Callable[[], _T]) -> _T:
    """Call `make` once for all loops of this structure. `key` holds whatever else it reads."""
    return loop._derived.get(key, make)


def derived(loop: ClosedLoop, name: str, value: Callable[[Point], Expression]) -> ca.Function:
    """A Function of a Point that depends on nothing but the loop's structure."""
    return once(loop, name, lambda: loop.scope.function(value(loop.scope.point)))


def for_many_cases(loop: ClosedLoop) -> ClosedLoop:
    """A copy that calls each formula only once, as do its copies from `with_values`."""
    twin = copy(loop)
    vars(twin)["_traced"] = Recent(64)
    return twin


def with_values(loop: ClosedLoop, values: Mapping[str, Array]) -> ClosedLoop:
    """A copy with other values of some parameters, which the caller has checked."""
    loop._derived, loop.enforced_entries, loop.state_limits  # noqa: B018  (so that it shares these)
    loop.scale()  # and this
    twin, known = copy(loop), loop.all_parameters
    for name in ("_sizes", *("_running", "_derived") * loop._running.by_parameters):
        vars(twin).pop(name, None)
    parameters = known | {name: replace(known[name], value=v) for name, v in values.items()}
    vars(twin).update(all_parameters=parameters, p=parameter_vector(parameters))
    return twin


def _scale(signals: Signals, given: ArrayLike | None, what: str) -> Array:
    scale = np.full(signals.size, np.nan) if given is None else signals.pack(given, what)
    if np.any(scale <= 0):
        raise ModelError(f"{what} must be above 0.")
    return scale


def merge_parameters(*sources: Parameters) -> dict[str, Parameter]:
    """One checked table of parameters. A name may repeat only with the same value."""
    merged: dict[str, Parameter] = {}
    for source in sources:
        for name, given in source.items():
            parameter = given if isinstance(given, Parameter) else Parameter(given)
            value = finite_array(parameter.value, f"The parameter {name}")
            if value.ndim > 2 or value.size == 0:
                raise ModelError(f"The parameter {name} must be a number, a vector or a matrix.")
            for text, met in requirements(parameter, value):
                if not float(met):
                    raise ModelError(f"The parameter {name} must be {text}.")
            if name in merged and not np.array_equal(merged[name].value, value):
                raise ModelError(f"The parameter {name} has two values. Rename one of them.")
            merged[name] = replace(parameter, value=value)
    return merged


def parameter_vector(parameters: dict[str, Parameter]) -> Array:
    return np.concatenate([np.empty(0), *(np.ravel(p.value) for p in parameters.values())])
