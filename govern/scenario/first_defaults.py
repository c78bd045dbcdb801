"""Repeat a stored result with the defaults that it was made with, in the user's own units."""

from dataclasses import replace
from typing import Any

import numpy as np

from ..governors.kinds.command import CommandGovernor
from ..governors.kinds.explicit import ExplicitGovernor
from ..governors.steady_margin import ShareOfEachLimit
from ..simulation.design import Design


def with_first_defaults(design: Design) -> Design:
    """A steady margin of 0.001, a scale of 1 and a weight of 1, wherever none was given."""
    governor: Any = design.governor
    loop, plant = design.loop, design.loop.plant
    if isinstance(margin := getattr(governor, "steady_margin", None), ShareOfEachLimit):
        governor = replace(governor, steady_margin=float(margin))
    if isinstance(governor, CommandGovernor) and governor.weight is None:
        governor = replace(governor, weight=np.ones(loop.law.reference.size))
    # With several references, a scale would change which is the nearest admissible one.
    scaled = isinstance(governor, ExplicitGovernor) or len(loop.law.reference.names) == 1
    if hasattr(governor, "steady_margin") and plant.scale is None and scaled:
        loop = replace(loop, plant=replace(plant, scale=np.ones(plant.state.size)))
    return replace(design, loop=loop, governor=governor)
