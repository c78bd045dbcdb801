"""How a run can end."""

from enum import StrEnum


class Status(StrEnum):
    """How a run ended. Each member equals its name in lower case, such as "arrived".

    Attributes:
        ARRIVED: The arrival test holds at the end.
        TIMEOUT: The run ended before it arrived.
        STALLED: The law stopped making progress, or the reference stuck short of its target.
        DIVERGED: The state grew without bound.
        SINGULAR: The state left the region in which the model holds.
        IMPACT: A spacecraft hit the central body.
        INFEASIBLE: The governor found no safe reference to start from.
        SOLVER_FAILED: The integrator could not go on.
        BLOCKED: The target is not admissible or has no route to it, so the loop stopped short.
        COMPLETED: There is no arrival test, the run lasted its whole duration, and nothing stuck.
    """

    ARRIVED = "arrived"
    TIMEOUT = "timeout"
    STALLED = "stalled"
    DIVERGED = "diverged"
    SINGULAR = "singular"
    IMPACT = "impact"
    INFEASIBLE = "infeasible"
    SOLVER_FAILED = "solver_failed"
    BLOCKED = "blocked"
    COMPLETED = "completed"

    @property
    def advice(self) -> str:
        """What happened, and what to do next."""
        return _ADVICE[self]


SUCCESSES = (Status.ARRIVED, Status.COMPLETED)
_ADVICE = {
    Status.ARRIVED: "The loop reached its target.",
    Status.COMPLETED: "The run lasted its whole duration.",
    Status.TIMEOUT: "The run ended before arrival. Lengthen it, or retune the law or the governor.",
    Status.STALLED: "The law stopped making progress. Choose another law or a wider tolerance.",
    Status.DIVERGED: "The state left all bounds. Check that the law stabilises the plant from "
    "this start.",
    Status.SINGULAR: "The state reached a point where the model does not hold. Add a limit that "
    "keeps it away.",
    Status.IMPACT: "The path hit the central body. Raise the periapsis limit or change the start.",
    Status.INFEASIBLE: "No reference keeps the limits from this start. Change the start, or "
    "relax the limits.",
    Status.SOLVER_FAILED: "The integrator could not go on, even at a tighter tolerance. Look for "
    "a discontinuity or a NaN in the model, or raise solver.max_steps.",
    Status.BLOCKED: "The target is not admissible, and the loop settled at a reference that is. "
    "Change the target or the limits.",
}
