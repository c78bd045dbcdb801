"""One case of a sweep or a tuning, as a row."""

from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

import numpy as np

from ...errors import InfeasibleError, InputError
from ...loop.status import SUCCESSES, Status
from ...loop.structure import Recent
from ...output.results import plain, run_warnings
from ...scenario.schema import DrawnPlantTable
from ...scenario.study import Study
from ...simulation.cases import Cases
from ...simulation.design import Design
from ...simulation.simulator import simulate
from ...simulation.turns import own_turn
from .bands import band_of
from .plan import PLANT_KEY

Row: TypeAlias = dict[str, Any]
INVALID, CRASHED = "invalid", "crashed"  # statuses that only a row can have
NOT_FLOWN = (Status.INFEASIBLE, INVALID)
UNKNOWN = (Status.SOLVER_FAILED, CRASHED)


def failed_row(status: str, reason: str) -> Row:
    return {"status": str(status), "reason": reason, "violated": [], "metrics": {}, "margins": {}}


def design_of(study: Study, settings: Mapping[str, Any], builds: Recent) -> Design:
    """Cases that differ only in their drawn plant share one build."""
    changed = study.changed(settings)
    table = changed.scenario.drawn_plant if PLANT_KEY in settings else None
    if not isinstance(table, DrawnPlantTable) or table.witness is not None:
        return changed.design
    first = changed.changed({PLANT_KEY: 0})
    cases = builds.get(repr(first.document), lambda: Cases(first.design))
    return cases.case(plant=table.seed or 0)


def run_case(build: Callable[[Mapping[str, Any]], Design], settings: Mapping[str, Any]) -> Row:
    """Whatever goes wrong is told in the row."""
    with own_turn():
        try:
            design = build(settings)
            run = simulate(design)
            if run.status == Status.INFEASIBLE:
                return failed_row(run.status, run.message)
            end = {"t": run.t[-1], "x": run.x[-1], "z": run.z[-1], "r": run.r[-1], "u": run.u[-1]}
            end |= {
                "target": design.target_at(design.duration),
                "p": design.parameters_at(run.t[-1]),
            }
            arrival = design.loop.evaluate(design.arrival or (lambda s: 0), **end)
            warnings = run_warnings(design, run)
        except InputError as error:
            status = Status.INFEASIBLE if isinstance(error, InfeasibleError) else INVALID
            cause = error.__cause__ if isinstance(error.__cause__, InputError) else error
            return failed_row(status, str(cause))
        except Exception as error:
            return failed_row(CRASHED, f"{type(error).__name__}: {error}")
    row = {
        "status": run.status,
        "reason": "" if run.status in SUCCESSES else run.message,
        "violated": run.violations,
        "metrics": run.metrics,
        "margins": {name: [m.worst_margin, m.unit] for name, m in run.constraints.items()},
        "warnings": warnings,
        "arrival_margin": np.min(arrival),
    }
    if PLANT_KEY in settings:
        row["band"] = band_of(run, design.duration)
    return dict(plain(row))


def cells(case: int, settings: Mapping[str, Any], row: Row) -> dict[str, Any]:
    """The row as the columns of cases.csv."""
    flat = {
        "case": case,
        **settings,
        "status": row["status"],
        "violated": " ".join(row["violated"]),
    }
    for name, value in row["metrics"].items():
        flat[f"metrics.{name}" if name in flat else name] = value
    flat |= {margin_column(name, unit): worst for name, (worst, unit) in row["margins"].items()}
    return flat | {"warnings": " ".join(row.get("warnings", ())), "reason": row["reason"]}


def margin_column(name: str, unit: str) -> str:
    return f"{name}_margin ({unit})" if unit else f"{name}_margin"
