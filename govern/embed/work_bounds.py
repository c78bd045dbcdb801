"""Bounds on the operations of an export's calls, from the structure of its two Programs."""

import math
from typing import Any, cast

import casadi as ca
import numpy as np

from ..engine.flow import Flow
from ..engine.operations import operations_of
from ..engine.work import CALLS, PAUSES
from ..governors.routine import Routine
from ..runtime.programs import Programs

_MOVES = 4  # of each of a Program's variables in one call, by the C around it
_IN_DOUBT = ("scan_", "review", "shorten")  # the blocks that an ordinary step never reaches
_OF_EACH_STEP = ("step", "accept", "predict_step")


def operations(programs: Programs) -> dict[str, int | None]:
    """For the manifest. A bound is None if the model holds a solver, whose work is not counted."""
    law = programs.law_program

    def of_law(entry: str) -> float:
        most = float(ca.evalf(law.most_operations(entry)))
        return most + _MOVES * law.size

    found = {"step": of_law("step")}
    if routine := programs.routine:
        update = cast(Flow, routine.code.program)
        sizes = {block.name: operations_of(block) for block in update.blocks.values()}
        entries = [name for name in ("predict", "predict_nominal") if update.has_block(name)]
        predicting = {b.name: sizes[b.name] for b in update.reachable(entries).values()}

        def of_update(prices: dict[str, float]) -> float:
            if not all(map(math.isfinite, [*prices.values(), *sizes.values()])):
                return math.inf
            most = _for_settings(routine, update.most_operations("update", prices, predicting))
            return most + of_law("begin") + of_law("apply") + _MOVES * update.size

        dearest = routine.work.prediction_blocks * max(predicting.values())
        found |= {
            "block": max(sizes.values()),
            "ordinary_update": of_update(_ordinary_prices(routine, predicting)),
            "update": of_update({PAUSES: dearest}),
        }
    return {name: math.ceil(n) if math.isfinite(n) else None for name, n in found.items()}


def _ordinary_prices(routine: Routine, sizes: dict[str, float]) -> dict[str, float]:
    """Of a slice of ordinary holds, and of the last hold of each prediction, which is in doubt."""
    model = routine.prediction
    if model.stiff:  # whose steps are as many as their error asks for
        return {PAUSES: math.inf}
    steps = model.substeps + bool(model.equations.arrival)

    def hold(without: tuple[str, ...]) -> float:
        taken = {name: size for name, size in sizes.items() if not name.startswith(without)}
        return sum(size * (steps if name in _OF_EACH_STEP else 1) for name, size in taken.items())

    ordinary = last = hold(_IN_DOUBT)
    if "predict_hold" in sizes:
        ordinary = hold((*_IN_DOUBT, "step", "accept", "predict_s", "predict_look"))
        ordinary += sizes.get("predict_look", 0) / 4
    elif "predict_step" in sizes:
        ordinary = hold((*_IN_DOUBT, "step", "accept"))
    if robust := model.robust:
        widening = max(size for name, size in sizes.items() if name.startswith("widen"))
        ordinary = robust.plants * robust.legs * (ordinary + robust.blocks_in_leg * widening)
    return {PAUSES: routine.work.holds * ordinary, CALLS: last}


def _for_settings(routine: Routine, formula: Any) -> float:
    program = routine.code.program
    variables = ca.vertcat(*(program[name] for name in program.spans))
    memory = np.asarray(routine.machine().memory, dtype=float)
    return float(ca.Function("formula", [variables], [formula])(memory))
