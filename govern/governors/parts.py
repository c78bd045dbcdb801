"""The kinds of part from which the supervisor puts an update together.

A part is a frozen dataclass. Its fields are its structure, for which the update is compiled once.
Its numbers are `settings`, which can differ with no compiling. `write` declares the part's own
variables and writes its statements.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import ClassVar

from numpy.typing import ArrayLike

from ..loop.signals import Expression
from ..loop.tracing import Point
from .held import NO_LIMIT
from .runner import Answerer
from .update_program import UpdateProgram


@dataclass(frozen=True, eq=False, kw_only=True)
class Part:
    settings: Mapping[str, ArrayLike] = field(default_factory=dict, compare=False)
    """The values with which its variables start."""
    answers: Mapping[str, Answerer] = field(default_factory=dict, compare=False)
    """For each question that it asks of Python, the function that answers."""


class Goal(Part):
    """Where should the reference head now?"""

    takes_any_target: ClassVar[bool] = True
    """Whether it stops short of one that breaks a limit, which must otherwise be refused."""

    def is_reachable(self, at: Point) -> Expression:
        """Whether `at.r` could ever be taken, for the law to judge a target or a waypoint by."""
        raise NotImplementedError

    def allowed(self, m: UpdateProgram, reference: Expression) -> Expression:
        """The nearest that the governor may apply at all, whatever the limits."""
        return reference

    def limit(self, m: UpdateProgram) -> Expression:
        """While it is `blocked`, the limit that keeps the goal from the target."""
        return NO_LIMIT

    def write(self, m: UpdateProgram) -> None:
        """Put the goal in `target`, and set `blocked` if what was `asked` is out of reach."""
        raise NotImplementedError


class Search(Part):
    """What shall we try next?"""

    follows_line: ClassVar[bool] = True
    """Whether the reference never leaves the straight line to its aim."""
    probes: ClassVar[bool] = False
    """Whether it uses `m.probing`, if there is one."""

    def write(self, m: UpdateProgram) -> None:
        """Call `m.try_step`, a bounded number of times. The supervisor keeps the best."""
        raise NotImplementedError

    def kept_for_recovery(self, references: int) -> int:
        """How many trials an update must at least be able to make, if its reference is unsafe."""
        return references + 5


@dataclass(frozen=True, eq=False, kw_only=True)
class PlanSearch(Part):
    """What plan shall we try next? It goes before a Search, which serves if no plan passes."""

    feed: int  # how many numbers the caller may give each update: a request, or the targets to come
    feed_width: int  # and how many of them belong to one period
    record: Mapping[str, str] = field(default_factory=dict, compare=False)

    def write(self, m: UpdateProgram) -> None:
        """Set `prefix` and `candidate`, and run "try_plan", until `planned` is set.

        It also writes "rescue_plan", which does the same for any plan that keeps the limits.
        """
        raise NotImplementedError


class OwnUpdate(Part):
    """In place of a search, for a governor that chooses for itself."""

    goes_on_when_unsafe: ClassVar[bool] = False
    """Whether its variables are kept after an update that found nothing safe."""

    def write(self, m: UpdateProgram) -> None:
        """Set `r` and `outcome`, on the way to `aim`."""
        raise NotImplementedError


class SafetyTest(Part):
    """Is this candidate safe from this state, and by how much?"""

    @property
    def trusts(self) -> bool:
        """Whether it reads `snapshot.known`, to go easier on a reference that has passed before."""
        return False

    @property
    def takes_probes(self) -> bool:
        """Whether it predicts, and can refuse a candidate on a short span."""
        return False

    def write(self, m: UpdateProgram) -> Expression:
        """Judge `candidate`, by `m.require`.

        It returns a formula for its slacks, which are all at least 0 if it passed.
        """
        raise NotImplementedError


class StartSearch(Part):
    """What to try when the first guess is not safe to start from."""

    def write(self, m: UpdateProgram) -> None:
        """Leave in `r` a reference that passed the call "test_start", if one can be found."""
        raise NotImplementedError
