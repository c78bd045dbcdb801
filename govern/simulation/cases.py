"""Copies of a Design with another start, target, plant or values of parameters, made cheaply.

Each runs as `dataclasses.replace` would have it run, but shares the formulas that are traced.
"""

from collections.abc import Mapping
from copy import copy
from dataclasses import fields, replace
from typing import Any

import numpy as np

from ..errors import InputError
from ..governors.parameter import ParameterGovernor
from ..governors.sets.levels import LevelSolver, LevelTable
from ..loop.closed_loop import for_many_cases, with_values
from ..loop.signals import Array
from .design import Design


class Cases:
    def __init__(self, design: Design, on_plants: bool = False) -> None:
        design = design.on_plant(0) if on_plants else design
        if not isinstance(design.governor, ParameterGovernor):  # whose fleet knows its own loop
            design = replace(design, loop=for_many_cases(design.loop))
        self.design = design

    def require_free_start(self) -> None:
        design, truth = self.design, self.design.truth
        drawn = design.uncertainty and design.uncertainty.start  # whose offsets do follow it
        if (
            truth
            and not (drawn and truth.plant is design.loop.plant)
            and not (
                truth.plant.state.labels == design.loop.plant.state.labels
                and np.array_equal(truth.plant.state.pack(truth.start, "The true start"), design.x0)
            )
        ):
            raise InputError(
                "The true plant has a start of its own, which would not follow the design's. Vary "
                "the start with govern.sweep, which builds each case anew."
            )

    def require_free_parameters(self) -> None:
        governor = self.design.governor
        level = getattr(getattr(governor, "terminal", None) or governor, "level", None)
        if isinstance(governor, ParameterGovernor) or isinstance(level, LevelSolver | LevelTable):
            raise InputError(
                "The governor's fleet or level was made for the parameters as they are. Vary them "
                "with govern.sweep, which builds each case anew."
            )

    def case(
        self,
        start: Array | None = None,
        target: Array | None = None,
        values: Mapping[str, Array] | None = None,
        plant: int | None = None,
    ) -> Design:
        base, design = self.design, copy(self.design)
        own: dict[str, Any] = vars(design)
        own.clear()  # of all that was worked out for the base
        own.update({field.name: getattr(base, field.name) for field in fields(base)})
        true = base.true_loop
        if values:
            own["loop"] = loop = with_values(base.loop, values)
            true = replace(true, p=np.append(loop.p, true.p[loop.p.size :]))
        if target is not None:
            own["target"] = target
        if start is not None:
            own["start"], own["truth"] = start, base.truth and replace(base.truth, start=start)
        if plant is not None:
            own["truth"] = truth = design._truth_of(plant)
            true = replace(true, noise=truth.noise)
        own.update(true_loop=true, columns=base.columns)
        design.__post_init__()
        return design
