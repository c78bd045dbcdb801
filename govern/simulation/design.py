"""Everything that one study needs: the loop, its governor, where it starts and where it goes."""

import math
from bisect import bisect_right
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from functools import cached_property
from typing import Any, TypeAlias, cast

import numpy as np
from numpy.typing import ArrayLike

from ..engine.integrators import MOST_SUBSTEPS, Solver
from ..errors import InputError, ModelError
from ..governors.base import Situation
from ..governors.dynamics import LoopDynamics
from ..governors.goals.route import Route
from ..governors.governor import Governor
from ..governors.preparation import restarted
from ..governors.specification import Specification
from ..loop.assembly import least_of_each
from ..loop.closed_loop import ClosedLoop
from ..loop.numeric import evaluated
from ..loop.parts import Cartesian, Formula, Truth, require_positive
from ..loop.signals import Array, Signals, signals_of
from ..loop.true_loop import TrueLoop, true_loop
from ..loop.uncertainty import Uncertainty, bounds_of
from .faults import Faults
from .histories import (
    Course,
    History,
    changes_with_time,
    corners_of,
    history_of,
    read_once,
    table_warnings,
)
from .plants import Plants
from .trajectory import Trajectory

Vector: TypeAlias = ArrayLike | Mapping[str, ArrayLike]
_TURN = 0.1  # rad, in which one Runge-Kutta step errs by about 1e-7


@dataclass(frozen=True)
class Panel:
    """One figure of a report.

    Args:
        name: The stem of its PNG file.
        title: Its heading.
        draw: A function that is given Matplotlib axes, and draws on them.
        caption: A sentence to put below it.
        projection: "3d" for a path in space.
        wide: Whether it spans the page.
    """

    name: str
    title: str
    draw: Callable[[Any], object]
    _: KW_ONLY
    caption: str = ""
    projection: str | None = None  # "3d" for a path in space
    wide: bool = False  # across the page


@dataclass(frozen=True, eq=False)
class Design:
    """A closed loop with its governor, its start and its target: all that a simulation needs.

    To make one:

    1. Write the `Plant`: its states, its inputs and its differential or difference equation.
    2. Write the `Law` that already stabilises it about a reference.
    3. Write a `Constraint` for each limit, and join all these in a `ClosedLoop`.
    4. Choose a governor. Try `ReferenceGovernor` first, with a horizon that outlasts the transient.
    5. Put them in a `Design`, and simulate it with `run`.
    6. Check it with `verify_design`. Then use it through `export_c`, `export_fmu` or `Controller`.

    Give a vector as its entries in order, or as a dict by signal name. Change a design with
    `dataclasses.replace`.

    Args:
        loop: The plant, the law and the limits.
        start: The state at time 0, shape (states,).
        target: The reference to reach, shape (references,). A target that moves is a formula of
            `s.t`, a table of shape (rows, 1 + references) whose first column is the time in s, or
            the path of such a CSV file, which is read now. Rows are joined by straight lines.
        duration: How long to simulate, in s.
        arrival: A formula whose entries are all at least 0 once the loop is at `s.target`. A run
            has arrived if that holds at its end, and its arrival time is when it last became so.
            With None, a run that lasts its duration ends as "completed", or as "stalled" if its
            reference has stuck for good.
        governor: The governor. With None, the law is given the target at once.
        truth: A plant to simulate in place of the loop's own model.
        uncertainty: Bounds on the real plant, for all of which the governor must keep the limits.
        route: The way that the reference takes round obstacles.
        measured: Parameters that change during the run, by name, each given as a moving target is.
            The plant, the law and the governor all see their present values. These and a moving
            target are read at each sample of the law, or else at each output step.
        tracked: A formula for what should follow a moving target, shape (references,), for the
            tracking error. By default it is the reference whose equilibrium is nearest the state.
        requested: For a `SafetyFilter`, the input that is asked for, shape (inputs,). It is one
            vector, or is given as a moving target is.
        faults: A delay, lost samples and resets to simulate.
        ride_through: How many lost samples in a row the controller bridges. It then gives the law
            the state that its model predicts, in place of holding the safe command, and keeps the
            reference where it is.
        cartesian: Conversions that let exported code take and give vectors in inertial axes.
        target_changes: Pairs of a time in s and the target from then on, in order of time.
        stop_on_arrival: Whether to end the run as soon as it arrives at its last target.
        solver: The integrator and its tolerance.
        output_step: The time between recorded samples, in s. By default it is a discrete plant's
            period, or 1/2000 of the duration. Margins are checked between these samples too.
        record_samples: Whether to record a row at each sample of the law as well.
        title: The heading of the report.
        warnings: Sentences to show with every result, or a function of the `Trajectory` for them.
        conventions: Text for the header of exported code, such as frames and branches of angles.
        review: A function from the finished `Trajectory` to the one to report. Use it to judge what
            the simulator cannot, such as a limit between the steps of a discrete plant.
        metrics: A function of the `Trajectory` that gives more metrics, by name.
        figures: A function of the `Trajectory` that gives the report's figures, each a `Panel`.
        claims: A function of the `Trajectory` that gives claims for `verify_design` to check.
        files: A function of the `Trajectory` that gives more text files to write, by name.

    Raises:
        InputError: A vector has the wrong length, a time is out of range, or two arguments do not
            go together, such as a route with no governor.
    """

    loop: ClosedLoop
    _: KW_ONLY
    start: Vector
    target: Vector | Course
    duration: float
    arrival: Formula | None = None
    governor: Governor | None = None
    truth: Truth | None = None
    uncertainty: Uncertainty | None = None
    route: Route | None = None
    measured: Mapping[str, Course] = field(default_factory=dict)
    tracked: Formula | None = None
    requested: Vector | Course | None = None
    faults: Faults | None = None
    ride_through: int = 0
    cartesian: Cartesian | None = None
    target_changes: Sequence[tuple[float, Vector]] = ()
    stop_on_arrival: bool = False
    solver: Solver = field(default_factory=Solver)
    output_step: float | None = None
    record_samples: bool = False
    title: str = "Design"
    warnings: Sequence[str] | Callable[[Trajectory], Iterable[str]] = ()
    conventions: str = ""
    review: Callable[[Trajectory], Trajectory] | None = None
    metrics: Callable[[Trajectory], Mapping[str, Any]] | None = None
    figures: Callable[[Trajectory], Iterable[Panel]] | None = None
    claims: Callable[[Trajectory], Iterable[Any]] | None = None
    files: Callable[[Trajectory], Mapping[str, str]] | None = None

    def __post_init__(self) -> None:
        for name, kind in (
            ("loop", ClosedLoop),
            ("governor", Governor),
            ("truth", Truth),
            ("uncertainty", Uncertainty),
            ("route", Route),
            ("faults", Faults),
            ("cartesian", Cartesian),
            ("solver", Solver),
        ):
            value = getattr(self, name)
            if not isinstance(value, kind) and (value is not None or name in ("loop", "solver")):
                hint = f" Call it, as in {value.__name__}(...)." if isinstance(value, type) else ""
                raise ModelError(f"The design's {name} must be a {kind.__name__} object.{hint}")
        require_positive(self.duration, "The duration")
        object.__setattr__(self, "target", read_once(self.target))
        object.__setattr__(self, "requested", read_once(self.requested))
        object.__setattr__(self, "measured", {k: read_once(v) for k, v in self.measured.items()})
        if self.output_step is not None:
            require_positive(self.output_step, "The output step")
        times = np.array([0.0, *(time for time, _ in self.target_changes)], dtype=float)
        if not (np.all(np.diff(times) > 0) and times[-1] < self.duration):
            raise InputError("Target changes need rising times, between 0 and the duration.")
        if self.stop_on_arrival and self.arrival is None:
            raise InputError("stop_on_arrival needs an arrival test.")
        if self.target_changes and self.target_history:
            raise InputError("A target that moves takes no target_changes. Write them into it.")
        if self.faults:
            self.faults.samples(self.loop, self.duration)
        if self.route and not self.governor:
            raise InputError("A route needs a governor to follow it.")
        if self._requests and not (self.governor and self.governor._takes_requests):
            raise InputError("A requested command needs a SafetyFilter as the design's governor.")
        self._require_ride_through()
        # Mistakes surface where they are written.
        self.x0, self.targets, self.columns, self.measurements  # noqa: B018
        predicts = self.governor or self.ride_through
        if predicts and (needed := self._substeps_needed()) > self.solver.substeps:
            object.__setattr__(self, "solver", replace(self.solver, substeps=needed))
        if self.governor:
            self.governor._require_meaning(self.specification)

    def _require_ride_through(self) -> None:
        count = self.ride_through
        if (
            isinstance(count, bool)
            or not isinstance(count, int | np.integer)
            or not 0 <= count <= 10_000
        ):
            raise InputError("ride_through is a whole number of samples, 0 to 10,000.")
        if count and not self.loop.sampled:
            raise InputError("Continuous feedback has no samples to bridge. Give the law a hold.")

    def _substeps_needed(self) -> int:
        targets = [target for _, target in self.targets]
        needed = (float(substeps_needed(self.loop, self.x0, r, self.loop.p)) for r in targets)
        return math.ceil(max(needed))

    @cached_property
    def x0(self) -> Array:
        """The start, as the design model's state."""
        return self.loop.plant.state.pack(self.start, "The start")

    @cached_property
    def targets(self) -> list[tuple[float, Array]]:
        """Each target, with the time from which it holds."""
        pack = self.loop.law.reference.pack
        first: Any = self.target_history(np.zeros(1)) if self.target_history else self.target
        return [(t, pack(r, "The target")) for t, r in [(0.0, first), *self.target_changes]]

    @cached_property
    def target_history(self) -> History | None:
        """The target as a function of time, if it moves."""
        reference, given = self.loop.law.reference, cast(Course, self.target)
        if not changes_with_time(given, reference.size):
            return None
        return history_of(given, self.loop, reference, self.duration, "The target")

    def _course(self, times: Array) -> Array:
        """The target at some times, a row for each."""
        if self.target_history:
            return self.target_history(times)
        since, targets = map(np.array, zip(*self.targets, strict=True))
        return np.array(targets[np.searchsorted(since[1:], times * (1 + 1e-13), side="right")])

    @cached_property
    def _requests(self) -> History | None:
        """The requested command as a function of time."""
        inputs, given, what = self.loop.plant.input, cast(Course, self.requested), "The request"
        if self.requested is None:
            return None
        if not changes_with_time(given, inputs.size):
            given = np.append(0, inputs.pack(cast(Vector, given), what))[None]
        return history_of(given, self.loop, inputs, self.duration, what)

    @cached_property
    def measurements(self) -> dict[str, History]:
        histories = {}
        for name, given in self.measured.items():
            signals, what = self._measured_signal(name), f"The measured {name}"
            if self.uncertainty and name in {
                **self.uncertainty.constant,
                **self.uncertainty.varying,
            }:
                raise InputError(
                    f"{name} is both measured and uncertain. For the error of its measurement, add "
                    "a second parameter to it in the plant, and bound that."
                )
            histories[name] = history_of(given, self.loop, signals, self.duration, what)
        return histories

    def _measured_signal(self, name: str) -> Signals:
        size = len(self.loop.places_of(name, "The measured"))
        return Signals(**{name: (self.loop.all_parameters[name].unit, size)})

    @property
    def _courses(self) -> list[tuple[Any, Signals, str]]:
        courses: list[tuple[Any, Signals, str]] = [
            (given, self._measured_signal(name), f"The measured {name}")
            for name, given in self.measured.items()
        ]
        if self.target_history:
            courses.append((self.target, self.loop.law.reference, "The target"))
        return courses

    @cached_property
    def _corners(self) -> Array:
        """The times at which a table of the target, or of a measured parameter, has a row."""
        times = (corners_of(given, signals, self.duration) for given, signals, _ in self._courses)
        return np.concatenate([np.empty(0), *times])

    @cached_property
    def _table_warnings(self) -> list[str]:
        return [
            warning
            for given, signals, what in self._courses
            for warning in table_warnings(given, signals, self.duration, what)
        ]

    @property
    def moving(self) -> bool:
        """Whether the target or a parameter changes all through the run."""
        return bool(self.target_history or self.measured)

    @property
    def _has_lapses(self) -> bool:
        """Whether it loses a sample, or has a reset."""
        return bool(self.faults and (len(self.faults.lost_samples) or len(self.faults.resets)))

    @property
    def _is_interrupted(self) -> bool:
        """Whether a lost sample, a reset or a measured parameter takes it off its predictions."""
        return bool(self.measured) or self._has_lapses

    def target_at(self, t: float) -> Array:
        """The target at some time.

        Args:
            t: The time, in s, at least 0.

        Returns:
            The target, shape (references,).
        """
        if self.target_history:
            return np.array(self.target_history(np.array([t]))[0])
        begun = bisect_right(self.targets, t, lo=1, key=lambda change: change[0])
        return self.targets[begun - 1][1]

    def parameters_at(self, t: float) -> Array | None:
        """The loop's parameters at some time, with the measured ones filled in.

        Args:
            t: The time, in s.

        Returns:
            A vector laid out as `ClosedLoop.p`, or None if no parameter is measured.
        """
        if not self.measured:
            return None
        p = self.loop.p.copy()
        for name, history in self.measurements.items():
            p[self.loop.places_of(name, "")] = history(np.array([t]))[0]
        return p

    @cached_property
    def situation(self) -> Situation:
        """At the start, under the first target."""
        target, p = self.targets[0][1], self.parameters_at(0.0)
        return restarted(self.loop, Situation(0.0, self.x0, np.empty(0), target, target, p), target)

    @cached_property
    def plants(self) -> Plants | None:
        """Those inside the bounds of the uncertainty, if it has any."""
        bounds = self.uncertainty and bounds_of(self.uncertainty, self.loop)
        return Plants(self.loop, bounds, self.duration) if bounds and bounds.unknowns else None

    @cached_property
    def specification(self) -> Specification:
        """What is asked of the controller."""
        given = self.uncertainty
        enforced = given if given and given.enforce and self.plants else None
        if self.route:
            self.route.given(self.loop.law.reference), self.route.box(self.loop.law.reference)
        return Specification(
            self.loop,
            self.solver,
            start=self.situation,
            targets=() if self.target_history else tuple(target for _, target in self.targets),
            visits=tuple(self._visits()),
            bounds=self.plants.bounds if enforced and self.plants else None,
            uncertain=(*enforced.constant, *enforced.varying) if enforced else (),
            route=self.route,
            measured=tuple(self.measured),
            delay=int(self.faults.delay) if self.faults else 0,
            ride_through=int(self.ride_through),
            arrival=self.arrival,
            tracked=self.tracked,
            moving_target=bool(self.target_history),
        )

    def _visits(self) -> Iterator[Situation]:
        times = {since for since, _ in self.targets[1:]}
        looks = np.append(np.linspace(0, self.duration, 201), self._corners.clip(0, self.duration))
        for history in filter(None, (self.target_history, *self.measurements.values())):
            values = history(looks)
            times |= {*looks[values.argmin(axis=0)], *looks[values.argmax(axis=0)]}
        for t in sorted(times):
            yield replace(self.situation, target=self.target_at(t), p=self.parameters_at(t))

    def on_plant(self, plant: int | Mapping[str, float]) -> "Design":
        """Pick one plant inside the design's uncertainty to simulate.

        Args:
            plant: The seed of a random draw, or the witness of the claim `robust`.

        Returns:
            A copy of the design with that plant as its `truth`, in place of any other.

        Raises:
            InputError: The design has no uncertainty, or `plant` is neither a seed nor a witness.
        """
        return replace(self, truth=self._truth_of(plant))

    def _truth_of(self, plant: int | Mapping[str, float]) -> Truth:
        if not self.plants:
            raise InputError("The design has no uncertainty, so there are no plants to draw from.")
        if isinstance(plant, Mapping):
            table = self.plants.from_witness(plant)
        elif isinstance(plant, int | np.integer) and plant >= 0:
            table = self.plants.table(self.plants.drawn(np.random.default_rng(plant)))
        else:
            raise InputError(f"A plant is a seed of at least 0, or a witness; not {plant!r:.40}.")
        return self.plants.truth(table, self.x0)

    @cached_property
    def true_loop(self) -> TrueLoop:
        scope = self.loop.scope
        test = self.arrival or (lambda s: -1)
        arrival = scope.trace(test, "The arrival test", margin=True, outputs=self.loop._readable)
        return true_loop(self.loop, self.truth, least_of_each(scope, (arrival,)))

    @cached_property
    def columns(self) -> tuple[Signals, dict[str, list[str]]]:
        """The recorded signals, in the order of the simulator's rows, and their names by group."""

        def named(signals: Signals, prefix: str = "") -> list[tuple[str, str, int]]:
            return [(prefix + s.name, s.unit, s.size) for s in signals]

        plant, law, true = self.loop.plant, self.loop.law, self.true_loop
        outputs = sorted(true.outputs, key=lambda output: output.accumulated)
        groups = {
            "state": named(plant.state),
            "input": named(plant.input),
            "reference": named(law.reference),
            "memory": named(self.loop._memory),
            "output": [(output.name, output.unit, 1) for output in outputs],
            "margin": [(f"{c.name}_margin", c.unit, 1) for c in true.constraints],
        }
        if self.truth or true.equations.dead_time:
            groups["applied"] = named(plant.input, "applied_")
        if self.truth:
            groups["truth"] = named(true.plant.state, "true_")
        signals = signals_of([("time", "s", 1), *(entry for g in groups.values() for entry in g)])
        return signals, {group: [entry[0] for entry in g] for group, g in groups.items()}


def substeps_needed(loop: ClosedLoop, x: Array, target: Array, p: Array) -> Any:
    """Enough that the plant's fastest mode turns little in a step, or else a stiff count.

    The arguments may have a row for each of several cases.
    """
    if loop.discrete or not loop.sample_period:
        return 1
    places, states = [loop.point(x=x, r=target, target=target, p=p)], loop.plant.state.size
    if said := loop._given_rest:
        rest = evaluated(said.value, places[0])[..., :states]
        places.append(places[0]._replace(x=np.where(said.given[:states], rest, x)))
    matrices = np.array(list(map(LoopDynamics(loop).plant_slopes, places)))
    matrices[~np.isfinite(matrices)] = 0
    turn = loop.sample_period * np.abs(np.linalg.eigvals(matrices)).max(axis=(0, -1))
    return np.minimum(turn / _TURN, MOST_SUBSTEPS + 1)
