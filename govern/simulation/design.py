"""Everything that one study needs: the loop, its governor, where it starts and where it goes."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from ..engine.integrators import MOST_SUBSTEPS, Solver
from ..errors import InputError, ModelError
from ..governors.governor import Governor
from ..loop.algebra import jacobian
from ..loop.closed_loop import ClosedLoop
from ..loop.equations import least
from ..loop.parts import Formula, Truth, require_positive
from ..loop.signals import Array, Signals, signals_of
from ..loop.true_loop import TrueLoop, true_loop
from .trajectory import Trajectory

Vector: TypeAlias = ArrayLike | Mapping[str, ArrayLike]
_TURN = 0.1  # rad, in which one Runge-Kutta step errs by about 1e-7


@dataclass(frozen=True)
class Panel:
    """One figure of a report. `draw` is given Matplotlib axes; `name` is its file's."""

    name: str
    title: str
    draw: Callable[[Any], object]
    _: KW_ONLY
    caption: str = ""
    projection: str | None = None  # "3d" for a path in space
    wide: bool = False  # across the page


@dataclass(frozen=True, eq=False)
class Design:
    """A loop to fly from the state `start` toward the reference `target` for `duration` seconds.

    Vectors are given in order or by name. `arrival` is a formula whose entries are all at least 0
    once the loop is at `s.target`. A run has arrived if that holds at its end, and its arrival time
    is when that last became so; with `stop_on_arrival` it ends the first time. `target_changes`
    holds (time, target) pairs. Signals are recorded every `output_step` seconds.

    `metrics`, `figures`, `claims` and `files` are the model's own. Each is called with the
    Trajectory, and gives numbers by name, Panels, claims for `govern verify`, or text files for the
    output folder by name. `warnings`, or a function that gives them, are shown with every
    result, and `conventions` (frames, branches of angles) is put in the header of an export.

    `review` judges what the flight could not, such as a limit between the steps of a discrete
    plant. It is given the finished Trajectory, and returns the one that is reported.
    """

    loop: ClosedLoop
    _: KW_ONLY
    start: Vector
    target: Vector
    duration: float
    arrival: Formula
    governor: Governor | None = None
    truth: Truth | None = None
    target_changes: Sequence[tuple[float, Vector]] = ()
    stop_on_arrival: bool = False
    solver: Solver = field(default_factory=Solver)
    output_step: float | None = None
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
            ("solver", Solver),
        ):
            value = getattr(self, name)
            if not isinstance(value, kind) and (value is not None or name in ("loop", "solver")):
                hint = f" Call it, as in {value.__name__}(...)." if isinstance(value, type) else ""
                raise ModelError(f"The design's {name} must be a {kind.__name__} object.{hint}")
        require_positive(self.duration, "The duration")
        if self.output_step is not None:
            require_positive(self.output_step, "The output step")
        times = np.array([0.0, *(time for time, _ in self.target_changes)], dtype=float)
        if not (np.all(np.diff(times) > 0) and times[-1] < self.duration):
            raise InputError("Target changes need rising times, between 0 and the duration.")
        self.x0, self.targets, self.columns  # noqa: B018  (mistakes surface where they are written)
        if self.governor and (needed := self._substeps_needed()) > self.solver.substeps:
            object.__setattr__(self, "solver", replace(self.solver, substeps=needed))

    def _substeps_needed(self) -> int:
        """Enough that the plant's fastest mode turns little in a step, or else a stiff count."""
        loop, at = self.loop, self.loop.scope.point
        if loop.discrete or not loop.sample_period:
            return 1
        slopes = loop.scope.function(jacobian(loop.equations.advance(*at), at.x))
        places = [loop.point(x=self.x0, r=r, target=r) for _, r in self.targets]
        if loop.equilibrium:
            rest = loop.trace(loop.equilibrium, "The equilibrium")
            places += [
                p._replace(x=rest(*p)[: self.x0.size])
                for p in places
                if rest.numel_out(0) >= self.x0.size
            ]
        matrices = [np.nan_to_num(slopes(*p).full(), posinf=0, neginf=0) for p in places]
        turn = loop.sample_period * np.abs(np.linalg.eigvals(matrices)).max()
        return math.ceil(min(turn / _TURN, MOST_SUBSTEPS + 1))

    @cached_property
    def x0(self) -> Array:
        """The start, as the design model's state."""
        return self.loop.plant.state.pack(self.start, "The start")

    @cached_property
    def targets(self) -> list[tuple[float, Array]]:
        """Each target, with the time from which it holds."""
        pack = self.loop.law.reference.pack
        return [(t, pack(r, "The target")) for t, r in [(0.0, self.target), *self.target_changes]]

    @cached_property
    def true_loop(self) -> TrueLoop:
        scope = self.loop.scope
        arrival = scope.function(least(scope.margin(self.arrival, "The arrival test")))
        return true_loop(self.loop, self.truth, arrival)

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
            "memory": named(law.memory),
            "output": [(output.name, output.unit, 1) for output in outputs],
            "margin": [(f"{c.name}_margin", c.unit, 1) for c in true.constraints],
        }
        if self.truth:
            groups["applied"] = named(plant.input, "applied_")
            groups["truth"] = named(true.plant.state, "true_")
        signals = signals_of([("time", "s", 1), *(entry for g in groups.values() for entry in g)])
        return signals, {group: [entry[0] for entry in g] for group, g in groups.items()}
