"""The class that every governor extends."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any, ClassVar

from ..engine.integrators import Solver
from ..engine.sound_tube.model import NoCertificateError
from ..errors import InputError, ModelError
from ..loop.closed_loop import ClosedLoop
from ..loop.mistakes import explained
from .base import Pilot, Situation
from .governor_program import GovernorProgram, routine_of
from .routine import Routine, RoutinePilot
from .specification import Specification, in_force, specification_for


class Governor:
    """Moves a loop's reference toward the target no faster than is safe.

    To write your own, subclass this and:

    1. Write `program`. The governor can then be simulated and exported. If it needs Python at each
       update, write `pilot` instead; it can then be simulated, but not exported.
    2. Write `claims`, for what `govern verify` should check about it.
    """

    _takes_requests: ClassVar[bool] = False

    def program(self, loop: ClosedLoop, solver: Solver) -> GovernorProgram:
        """Write the governor's update for one loop.

        Args:
            loop: The loop to govern.
            solver: How to integrate its predictions.

        Returns:
            A program that has a block named "update".

        Raises:
            ModelError: The subclass defines neither this nor `pilot`.
        """
        raise ModelError(f"{type(self).__name__} needs a method `program`, or else a `pilot`.")

    def claims(self, design: Any, trajectory: Any) -> Iterable[Any]:
        """State what this governor assumes, for `govern verify` to check.

        Args:
            design: The `Design` that is being verified.
            trajectory: The `Trajectory` of its run.

        Returns:
            Claims from `govern.verify`. By default there are none.
        """
        return ()

    def pilot(self, loop: ClosedLoop, solver: Solver) -> Pilot:
        """Set the governor to work on one loop, for a simulation. By default it runs `program`.

        Args:
            loop: The loop to govern.
            solver: How to integrate its predictions.

        Returns:
            The object that makes each update.

        Raises:
            InputError: The governor does not suit this loop. The message says what to change.
        """
        return self._pilot(specification_for(loop, solver), self._routine)

    def _pilot(
        self, specification: Specification, make: Callable[[Specification], Routine]
    ) -> Pilot:
        """A design's runs and export share a Routine, unless it has a route or a user's code."""
        if specification.route or not type(self).__module__.startswith("govern.governors.kinds."):
            return RoutinePilot(make(specification))
        key = self, specification.identity  # which holds while the specification is kept too
        routine, _ = specification.routines.get(key, lambda: (make(specification), specification))
        return RoutinePilot(routine)

    def routine(self, loop: ClosedLoop, solver: Solver, start: Situation) -> Routine:
        """The governor in the form that is exported. It is made from `program`: do not override it.

        Args:
            loop: The loop to govern.
            solver: How to integrate its predictions.
            start: The design's start and first target.

        Returns:
            The program with its numbers, and the bounds on its work.

        Raises:
            InputError: The governor's work has no bound, so it cannot be exported.
        """
        self._require_bounded_work()
        with in_force(specification := replace(specification_for(loop, solver), start=start)):
            pilot = self.pilot(loop, solver)
        if isinstance(pilot, RoutinePilot):
            return pilot.routine.for_export(start)
        if type(self).program is Governor.program:
            raise InputError(
                f"{type(self).__name__} makes its updates in Python, so it cannot be exported. "
                "Take out its method `pilot`."
            )
        return self._routine(specification).for_export(start)

    def _routine(self, specification: Specification) -> Routine:
        def written(specification: Specification) -> Routine:
            with in_force(specification):
                program = self.program(specification.loop, specification.solver)
            if not isinstance(program, GovernorProgram):
                raise ModelError("it must return a govern.GovernorProgram.")
            return routine_of(program)

        with explained(f"{type(self).__name__}.program"):
            try:
                return written(specification)
            except NoCertificateError as error:
                return written(replace(specification, uncertified=str(error)))

    def _require_bounded_work(self) -> None:
        if type(self).program is Governor.program and not self._is_bundled():
            raise InputError(
                f"{type(self).__name__} has no form with bounded work, so it cannot be exported. "
                "Give it a method `program`, or use a ReferenceGovernor."
            )

    def _require_meaning(self, specification: Specification) -> None:
        """Refuse a feature that has no meaning for this governor."""
        if self._is_bundled() or type(self).pilot is Governor.pilot:
            return
        for asked, what in (
            (specification.bounds, "allow for uncertainty: it has no horizon to predict over"),
            (specification.route, "follow a route: govern cannot tell when it is at a waypoint"),
        ):
            if asked:
                raise InputError(
                    f"{type(self).__name__} has a `pilot` of its own, so it cannot {what}. Write "
                    "its update as a `program`, or use a ReferenceGovernor."
                )

    def _is_bundled(self) -> bool:
        return type(self)._routine is not Governor._routine


def pilot_for(governor: Governor, specification: Specification) -> Pilot:
    with in_force(specification):
        pilot = governor.pilot(specification.loop, specification.solver)
    if isinstance(pilot, RoutinePilot):
        _kept_tests(governor, specification, lambda: pilot)
    return pilot


def tests_for(governor: Governor, specification: Specification) -> Routine | None:
    """A Routine to ask only for its safety tests, so that a run's will do. A Pilot has none."""
    return _kept_tests(governor, specification, lambda: pilot_for(governor, specification))


def _kept_tests(
    governor: Governor, specification: Specification, make: Callable[[], Pilot]
) -> Routine | None:
    def made() -> tuple[Routine | None, object]:
        pilot = make()
        return pilot.routine if isinstance(pilot, RoutinePilot) else None, (governor, specification)

    given = vars(type(governor)).get("__dataclass_params__")
    key = "tests", id(governor), specification.identity
    return (specification.routines.get(key, made) if given and given.frozen else made())[0]


def export_for(governor: Governor, specification: Specification) -> Routine:
    assert specification.start
    with in_force(specification):
        return governor.routine(specification.loop, specification.solver, specification.start)
