"""Say what went wrong in a run, worst first, and name the setting that would help."""

from collections.abc import Mapping

import numpy as np

from ..governors.base import Outcome
from ..governors.kinds.command import CommandGovernor
from ..governors.kinds.convergence import ConvergenceGovernor
from ..governors.kinds.explicit import ExplicitGovernor
from ..governors.kinds.linear import LinearGovernor
from ..governors.kinds.plan import Planning
from ..governors.kinds.reference import ReferenceGovernor
from ..loop.signals import Array
from .design import Design
from .trajectory import Trajectory

_WITH_STEADY_MARGIN = (
    Planning,
    ReferenceGovernor,
    LinearGovernor,
    CommandGovernor,
    ExplicitGovernor,
)
LAST_PART, STILL = 0.2, 0.01  # of the run; of the way that is left


def broken_limits(design: Design, run: Trajectory) -> str:
    """The limits that a run broke, and what would help."""
    margins = {name: margin for name, margin in run.constraints.items() if margin.violated}
    soft = {c.name for c in design.true_loop.constraints if c.soft}
    broken = [
        f"{name} by {-m.worst_margin:.3g} {m.unit}".strip()
        + f" at {m.time_s:.6g} s"
        + (f", for {run.metrics[f'{name}_violated_s']:.3g} s in all" if name in soft else "")
        if np.isfinite(m.worst_margin)
        else f"{name}, whose margin was not a number at {m.time_s:.6g} s"
        for name, m in margins.items()
    ]
    enforced = {c.name for c in design.loop.constraints if not c.advisory}
    remedy = "Nothing enforces it: change the start, the target or the law, or the limit."
    pushed = design.truth or design._is_interrupted
    excused = (name for name in soft & enforced if pushed or run[f"{name}_margin"][0] < 0)
    if design.governor and set(margins) <= set(excused):
        remedy = "A soft limit may break after such a start or a kick. The hard ones were kept."
    elif not enforced.isdisjoint(margins):
        remedy = _remedy(design)
    limits = "limits" if len(broken) > 1 else "limit"
    return f"The run broke the {limits} {', and '.join(broken)}. {remedy}"


def _remedy(design: Design) -> str:
    governor = design.governor
    if governor is None:
        return "No governor is in use: add one, retune the law, or relax the limit."
    if design._has_lapses:
        return (
            "While a sample is lost, or no reference is safe after a reset, the law's safe_command "
            "is held. Bridge lost samples with ride_through, choose a gentler command, or leave "
            "more room with steady_margin."
        )
    if design.truth:
        more = ""
        if isinstance(governor, _WITH_STEADY_MARGIN):
            more = " Give the design an uncertainty whose bounds cover the difference."
        return (
            "The true plant differs from the model that the governor predicts with, so the design "
            f"must leave room for that.{more}"
        )
    if not design.specification.unseen.exact and not design.specification.bounds:
        return (
            "The governor took the law's estimate for the state, and it is not exact. Give the "
            "design an uncertainty, or use a ReferenceGovernor with no horizon: the tube then "
            "holds that error."
        )
    if isinstance(governor, ConvergenceGovernor):
        return "This governor leaves the limits to the law: retune it, or use a ReferenceGovernor."
    if isinstance(governor, ExplicitGovernor):
        return "Lower the governor's level, as govern verify advises, or raise its steady_margin."
    if isinstance(governor, _WITH_STEADY_MARGIN):
        horizon = "Lengthen the governor's horizon. " if getattr(governor, "horizon", None) else ""
        return (
            f"{horizon}If the miss is tiny, raise steady_margin, of which predictions keep a "
            "hundredth for their own error."
        )
    return "Lengthen the governor's horizon, or tighten its limits."


def wrong_bounds(design: Design, run: Trajectory) -> str:
    """What an unsafe update shows, where a certificate rules one out; or else ""."""
    certified = run.effort.get("guarantee") == "certificate" and design.specification.bounds
    if not (count := run.metrics.get("unsafe_updates")) or not certified or design._is_interrupted:
        return ""
    return (
        f"In {count} updates the state was outside the tube that the bounds of the uncertainty "
        "allow. So the bounds are wrong: widen them, or add what they leave out."
    )


def has_stalled(decisions: Mapping[str, Array], target: Array) -> bool:
    """Whether the reference stood short of the target through the last part of the run."""
    times, references = decisions["t"], decisions["reference"]
    if len(times) < 3 or decisions["outcome"][-1] == Outcome.REACHED:
        return False
    earlier = references[
        min(int(np.searchsorted(times, (1 - LAST_PART) * times[-1])), len(times) - 2)
    ]
    moved, left = (np.linalg.norm(references[-1] - other) for other in (earlier, target))
    return bool(moved < STILL * left)
