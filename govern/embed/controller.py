"""Step a design from your own Python loop."""

import math
from collections.abc import Mapping, MutableMapping
from dataclasses import replace
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InfeasibleError, InputError
from ..governors.base import CStatus, Situation
from ..loop.signals import Array, finite_array
from ..runtime.continuous_law import ContinuousMemory
from ..runtime.programs import Programs
from ..runtime.sample import Sampler
from ..runtime.shell import Shell
from ..runtime.updates import fed_routine
from ..simulation.design import Design, Vector
from ..simulation.faults import Faults
from .parameter_view import ParameterView, with_values

_CAUSES = {
    CStatus.BAD_INPUT: "with these parameters the loop is not stable at its equilibrium.",
    CStatus.OUTSIDE_DOMAIN: "the model does not hold there.",
    CStatus.INFEASIBLE: "a limit is broken, or no reference keeps the limits from this state.",
    CStatus.NUMERIC_FAULT: "a result is not a finite number.",
}
_STATUS_NAMES = {int(status): status.name.lower() for status in CStatus}


class Controller:
    """A design's law and governor, to step from a simulator or a test rig of your own.

    1. Make it: `controller = govern.Controller(design)`.
    2. At each sample of the law, apply `controller.step(t, state)` to your plant. Under continuous
       feedback, call it as often as you can.
    3. Read `controller.status` after each step. Set `controller.target` whenever you like.

    It starts itself at the first step, and updates the reference when that is due. It runs the
    Programs that a study runs and an export writes, so it gives their numbers. It follows the
    design's `target_changes`, moving target and measured parameters, until you set the target or
    that parameter yourself.

    Args:
        design: The design. Its `truth` and `faults` are not simulated.
        delay: How many samples pass until each new reference acts, as in `Faults`.

    Raises:
        InputError: `design` is not a `Design`, or its governor does not suit its loop.
    """

    def __init__(self, design: Design, *, delay: int = 0) -> None:
        if not isinstance(design, Design):
            raise InputError("A Controller takes a Design, such as govern.load_study(name).design.")
        specification = design.specification
        if Faults(delay=delay).delay > specification.delay:
            specification = replace(design, faults=Faults(delay=delay)).specification
        self._bind(design, Programs.studied(specification, design.governor), delay)

    def _bind(self, design: Design, programs: Programs, delay: int) -> None:
        self._design, self._loop, self._shell = design, design.loop, Shell(programs)
        self._sampler, self._clock = Sampler(self._shell, delay), self._shell.clock
        self._continuous = None if design.loop.sampled else ContinuousMemory(design.loop)
        self._target, self._follows_design = design.targets[0][1], True
        self._p, self._measured = design.loop.p.copy(), dict(design.measurements)
        self._preview: Array | None = None
        self._fed = fed_routine(programs.pilot)
        self._target_moves = bool(design.target_history or design.target_changes)

    @property
    def _last(self) -> tuple[float, Array] | None:
        """The time and the state of the last good step."""
        return None if math.isnan(t := self._clock.last_t) else (t, self._sampler.last_x.copy())

    @property
    def reference(self) -> Array | None:
        """The reference in force, shape (references,), or None before the first step."""
        return self._shell["r"] if self._shell.ready else None

    @property
    def status(self) -> str:
        """How the last step went, as in exported C but in lower case.

        It is "ok"; "blocked" if the target can never be reached; or "infeasible" if a limit is or
        was broken, no reference is safe, or the uncertainty's bounds are wrong. After "bad_input",
        "outside_domain" or "numeric_fault", the command was the law's safe one, or the reference
        stayed. "bridged" means that the state was lost, and the model's was used. With a delay,
        "discarded" means that an update came to nothing. "bad_request" means that the requested
        command was NaN or huge, so the backup's was given. Before the first step it is "not_ready".
        """
        return _STATUS_NAMES[self._clock.status]

    @property
    def arrived(self) -> bool:
        """Whether the design's arrival test held at the last good step, for the present target."""
        return bool(self._last and self._shell["arrived"][0])

    @property
    def margins(self) -> dict[str, float]:
        """Each constraint's margin at the last good step, by name, in its own unit."""
        margins = zip(self._loop.constraints, self._shell["call_margins"].tolist(), strict=True)
        return {limit.name: margin for limit, margin in margins if self._last}

    @property
    def held_by(self) -> int:
        """The limit that held the last update back, as its place in `loop.constraints`; or -1."""
        return int(self._recorded("held_by"))

    @property
    def held_ahead(self) -> float:
        """The seconds from that update until the limit would bind; or -1, as at steady state."""
        return self._recorded("held_ahead")

    def _recorded(self, name: str) -> float:
        updates = self._shell.updates
        return updates.recorded(name, -1.0) if updates and self._shell.ready else -1.0

    @property
    def hold(self) -> float | None:
        """The time until the next step is due, in s, or None under continuous feedback."""
        varies = self._loop.sampled and self._last
        return self._loop.sample_period or (float(self._shell["call_hold"][0]) if varies else None)

    @property
    def target(self) -> Array:
        """The target, shape (references,). Assign to it; a refused one raises `InputError`."""
        target = self._target.copy()
        target.flags.writeable = False  # a change to one entry would be lost
        return target

    @target.setter
    def target(self, target: Vector) -> None:
        self._aim(self._loop.law.reference.pack(target, "The target"))
        self._follows_design = self._target_moves = False

    def _aim(self, target: Array) -> None:
        if target.tolist() == self._target.tolist():
            return
        shell = self._shell
        if self._sampler.set_target(target) if shell.ready else shell.judge_target(self._p, target):
            raise InfeasibleError(
                "At rest at that target the loop is outside its domain or breaks a limit."
            )
        self._target = target

    @property
    def parameters(self) -> MutableMapping[str, Array]:
        """The loop's parameters by name. Assign to an entry, or assign a dict of several.

        Values that are refused raise `InputError`, and leave the old ones in force.
        """
        return ParameterView(self._loop, lambda: self._p, partial(setattr, self, "parameters"))

    @parameters.setter
    def parameters(self, values: Mapping[str, ArrayLike]) -> None:
        p = with_values(self._loop, self._p, values, self._shell.programs.frozen)
        if self._last and not np.array_equal(p, self._p):
            if set(values) <= set(self._design.measured):
                status = self._shell.set_measured(p)
            else:
                status = self._shell.set_parameters(p, *self._last)
            if status:
                raise InfeasibleError(f"Those parameters were refused: {_CAUSES[status]}")
        self._p = p
        self._measured = {name: h for name, h in self._measured.items() if name not in values}

    def step(self, t: float, state: Vector, *, requested: Vector | None = None) -> Array:
        """Compute the command for one sample, and update the reference first if that is due.

        Args:
            t: The time, in s.
            state: The sensed state, shape (states,), or a dict by signal name. If the plant has
                `sensors`, it is what they give, in their order.
            requested: For a `SafetyFilter`, the command to pass on if it is safe, shape (inputs,).
                By default it is the design's own, if that has any.

        Returns:
            The command, shape (inputs,). If the state is NaN or outside the model's domain, it is
            the law's safe command, unless the design rides through that. `status` says which.

        Raises:
            InfeasibleError: At the first call, no reference is safe from this state. Or the
                design's own target is refused.
            InputError: A command is requested, but the governor is no `SafetyFilter`.
            ModelError: The state or the request has the wrong length.
        """
        t, shell, sampler = float(t), self._shell, self._sampler
        if requested is not None:
            if not shell.programs.filters:
                raise InputError(
                    "A requested command needs a SafetyFilter as the design's governor."
                )
            requested = self._loop.plant.input.pack(requested, "The request", finite=False)
        sampler.state[:] = x = self._loop._sensors.pack(state, "The state", finite=False)
        if (self._measured or self._target_moves) and math.isfinite(t):
            self._follow_design(t)
        if not shell.ready:
            if not np.isfinite([t, *x]).all():
                self._clock.status = CStatus.BAD_INPUT
                return self._loop.safe_command
            self._start(t, x)
        if self._fed and (feed := self._feed(t) if requested is None else requested) is not None:
            shell.set_feed(feed)
        if self._continuous and np.isfinite([t, *x]).all():
            return self._step_continuous(self._continuous, t, x)
        return sampler.sample(t)

    def _step_continuous(self, memory: ContinuousMemory, t: float, x: Array) -> Array:
        shell, last = self._shell, self._last
        if last:
            now = self._situation(t, x)
            shell["next_z"] = memory.advanced(replace(now, t=last[0], x=last[1]), now)
        updated = self._sampler.update(t)
        moved = bool(shell["kept_moved"][0])
        shell["next_z"] = memory.updated(last and last[0], self._situation(t, x), moved)
        shell["kept_moved"] = 0
        return self._sampler.step(t, updated)

    def _follow_design(self, t: float) -> None:
        if self._measured:
            p = self._p.copy()
            for name, history in self._measured.items():
                p[self._loop.places_of(name, "")] = history(np.array([t]))[0]
            if not (self._shell.ready and self._shell.set_measured(p)):
                self._p = p
        if self._target_moves:
            self._aim(self._design.target_at(max(t * (1 + 1e-13), 0.0)))

    def _feed(self, t: float) -> Array | None:
        """The design's own request, or its targets to come."""
        design, programs = self._design, self._shell.programs
        if not (math.isfinite(t) and (routine := self._fed)):
            return None
        if programs.filters:
            return design._requests(np.array([t]))[0] if design._requests else None
        if self._preview is not None:
            preview, self._preview = self._preview, None
            return preview
        periods = round(t / routine.period, 9)  # so that they are the times of a run, to the bit
        times = routine.period * (periods + np.arange(routine.feed // self._target.size))
        return design._course(times).ravel() if self._follows_design else None

    def set_preview(self, targets: ArrayLike) -> None:
        """Tell a `PlanGovernor` with `preview` of the targets to come, for the next step alone.

        Args:
            targets: The target at that step, and then at each of the governor's periods, shape
                (rows, references). The last row holds from then on. Set `target` as well.

        Raises:
            InputError: The governor takes no preview, or the targets have the wrong shape.
        """
        programs, size = self._shell.programs, self._target.size
        if programs.filters or not (routine := self._fed):
            raise InputError("A preview needs a PlanGovernor with preview=True.")
        rows = finite_array(targets, "The preview")
        rows = rows[:, None] if rows.ndim == 1 and size == 1 else rows
        if rows.ndim != 2 or rows.shape[1] != size or not len(rows):
            raise InputError(f"The preview needs rows of {size} values, not {rows.shape}.")
        self._preview = rows[np.minimum(np.arange(routine.feed // size), len(rows) - 1)].ravel()

    def _start(self, t: float, x: Array) -> None:
        shell = self._shell
        if status := shell.judge_target(self._p, self._target):
            raise InfeasibleError(f"The target was refused: {_CAUSES[status]}")
        if status := shell.init(self._p, self._target, t, x):
            raise InfeasibleError(
                f"The controller cannot start: {shell.refusal or _CAUSES[status]}"
            )
        self._sampler.compile()

    def _situation(self, t: float, x: Array) -> Situation:
        shell = self._shell
        return Situation(t, shell.continued(x), shell["next_z"], shell["r"], self._target, self._p)


def controller_of(design: Design, programs: Programs, delay: int = 0) -> Controller:
    """One that runs these Programs, such as those of an export in single precision."""
    controller = Controller.__new__(Controller)
    controller._bind(design, programs, delay)
    return controller
