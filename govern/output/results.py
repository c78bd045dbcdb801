"""Results as files, and back."""

import csv
import io
import json
import math
import platform
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass
from functools import cache
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError
from ..loop.mistakes import explained
from ..loop.signals import Array, Signals
from ..loop.status import Status
from ..simulation.decisions import as_places
from ..simulation.design import Design
from ..simulation.diagnosis import wrong_bounds
from ..simulation.trajectory import Margin, Trajectory
from .folder import Content, Folder, recover
from .notebook import result_headline, result_html

FORMAT = 1


@dataclass(frozen=True, eq=False)
class Result:
    """What a command such as `run` or `sweep` returns.

    Attributes:
        summary: The contents of its `summary.json`.
        trajectory: The run that it made, if it made a single one.
        folder: Where it was written, if it was.
    """

    summary: dict[str, Any]
    trajectory: Trajectory | None = None
    folder: Path | None = None

    def __repr__(self) -> str:
        return f"<Result: {result_headline(self.summary)}>"

    def _repr_html_(self) -> str:
        return result_html(self.summary, self.trajectory, self.folder)

    @property
    def ok(self) -> bool:
        """Whether the command succeeded, so that it would exit with 0."""
        return bool(self.summary["ok"])

    @property
    def rows(self) -> list[dict[str, Any]]:
        """The cases of a sweep or a tuning, each a dict by column of `cases.csv`."""
        if self.folder is None or not (self.folder / "cases.csv").is_file():
            return []
        with (self.folder / "cases.csv").open(encoding="utf-8", newline="") as file:
            return [{k: _cell_value(v) for k, v in row.items()} for row in csv.DictReader(file)]


def plain(value: Any) -> Any:
    """The value as strict JSON data: NaN and infinity become None."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): plain(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [plain(entry) for entry in value]
    if isinstance(value, str):
        return str(value)
    return None if isinstance(value, float) and not math.isfinite(value) else value


def to_json(value: Any) -> str:
    return json.dumps(plain(value), indent=2, allow_nan=False) + "\n"


@cache
def versions() -> dict[str, str]:
    def version(package: str) -> str:
        try:
            return metadata.version(package)
        except metadata.PackageNotFoundError:
            return "unknown"

    packages = ("govern-toolkit", "casadi", "numpy", "scipy")
    return {name: version(name) for name in packages} | {"python": platform.python_version()}


def run_warnings(design: Design, trajectory: Trajectory) -> list[str]:
    own = design.warnings
    general = [*_sampling_warnings(trajectory), *_governor_warnings(design, trajectory)]
    general += trajectory.effort.get("outside_maps", ())
    return [*(own(trajectory) if callable(own) else own), *design._table_warnings, *general]


def run_summary(design: Design, trajectory: Trajectory) -> dict[str, Any]:
    summary = {
        "format": FORMAT,
        "title": design.title,
        "ok": trajectory.ok,
        "status": trajectory.status,
        "message": trajectory.message,
        "metrics": _metric_table(design, trajectory),
        "constraints": _margin_table(trajectory.constraints),
        "advisories": _margin_table(trajectory.advisories),
        "warnings": run_warnings(design, trajectory),
        "effort": trajectory.effort,
    }
    return dict(plain(summary))


def _metric_table(design: Design, trajectory: Trajectory) -> dict[str, Any]:
    """A run that never began has none of its model's metrics, but a script may still read them."""
    standing = getattr(design.metrics, "standing_names", ())
    return {name: trajectory.metrics.get(name) for name in (*trajectory.metrics, *standing)}


def _margin_table(margins: Mapping[str, Margin]) -> dict[str, dict[str, Any]]:
    """The key `sampled` is there only where it is true."""
    return {
        name: {key: value for key, value in asdict(m).items() if key != "sampled" or value}
        for name, m in margins.items()
    }


def _sampling_warnings(trajectory: Trajectory) -> Iterator[str]:
    margins = [f"the margin of {name}" for name, m in trajectory.constraints.items() if m.sampled]
    for what in (*margins, *trajectory.effort.get("sampled_events", ())):
        yield (
            f"{what[0].upper()}{what[1:]} was only sampled, not bounded between samples, so a "
            "brief excursion could be missed. It holds an operation with no interval form, or is "
            "too intricate to bound."
        )


def _governor_warnings(design: Design, trajectory: Trajectory) -> Iterator[str]:
    if count := trajectory.metrics.get("failed_predictions"):
        yield (
            f"{count} predictions failed and were taken as unsafe: they met a NaN, ran out of "
            "steps, or could not bound a margin. Smooth any jump in the plant, or raise "
            "solver.max_steps or solver.substeps."
        )
    if count := trajectory.metrics.get("updates_without_route"):
        yield f"In {count} updates no route to the target was found. Widen the route's box."
    if trajectory.status != Status.INFEASIBLE:
        yield from first_order_warnings(trajectory.effort)
    if count := trajectory.metrics.get("unsafe_updates"):
        yield wrong_bounds(design, trajectory) or (
            f"In {count} updates no reference passed, not even the one in force, which was kept. "
            f"{_advice_on_unsafe(design, trajectory.effort.get('guarantee'))}"
        )


def first_order_warnings(facts: Mapping[str, Any]) -> Iterator[str]:
    """`facts` is a run's effort, or an export's manifest."""
    if reason := facts.get("uncertified"):
        yield (
            f"The guarantee under uncertainty is only of first order: there is no certificate, "
            f"since {reason}. A plant inside the bounds may break a limit. Run govern verify."
        )


def _advice_on_unsafe(design: Design, guarantee: str | None) -> str:
    if not design.uncertainty:
        first = "Raise" if guarantee else "Lengthen the horizon, raise"
        return f"{first} steady_margin, or give the design an uncertainty."
    if not design.uncertainty.enforce:
        return "The governor ignores the design's uncertainty: set its enforce to True."
    return (
        "The plant may be outside the bounds of the uncertainty. Unless govern verify proves the "
        "claim robust, this can also happen inside them."
    )


def trajectory_files(design: Design, trajectory: Trajectory) -> dict[str, Content]:
    """The samples, the governor's decisions, their layout, and the model's own files."""
    signals = trajectory.signals
    header = [f"{n} ({u})" if u else n for n, u in zip(signals.labels, signals.units, strict=True)]
    layout = {
        "signals": {s.name: [s.unit, s.size] for s in signals},
        "groups": trajectory.groups,
        "decisions": {name: column.shape[1:] for name, column in trajectory.decisions.items()},
    }
    files: dict[str, Content] = {"trajectory.csv": _numbers_csv(header, trajectory.values)}
    files["signals.json"] = to_json(layout)
    if trajectory.decisions:
        references = [signals[name] for name in trajectory.groups["reference"]]
        names = {"t": ["time (s)"], "reference": [h for s in references for h in header[s.span]]}
        if "plan" in trajectory.decisions and (plan := trajectory.decisions["plan"]).ndim == 2:
            periods = range(plan.shape[1] // len(names["reference"]))
            names["plan"] = [f"plan[{k}] {label}" for k in periods for label in names["reference"]]
        header = [label for name in trajectory.decisions for label in names.get(name, [name])]
        table = np.column_stack(list(trajectory.decisions.values()))
        files["decisions.csv"] = _numbers_csv(header, table)
    if design.files and trajectory.status != Status.INFEASIBLE:
        with explained("The design's files"):
            files = dict(design.files(trajectory)) | files
    return files


def _numbers_csv(header: Sequence[str], values: Array) -> Iterator[str]:
    yield csv_line(header)
    for row in values:
        yield ",".join(map(repr, row.tolist())) + "\n"


def csv_line(cells: Iterable[Any]) -> str:
    """One row. Text that a spreadsheet would take for a formula gets an apostrophe in front."""

    def safe(cell: Any) -> Any:
        if isinstance(cell, bool | list | dict):
            cell = json.dumps(cell)
        risky = isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@", "'"))
        return f"'{cell}" if risky else cell

    line = io.StringIO()
    csv.writer(line).writerow(map(safe, cells))
    return line.getvalue().removesuffix("\r\n") + "\n"


def _cell_value(text: str) -> Any:
    try:
        return json.loads(text) if text else None
    except ValueError:
        return text.removeprefix("'")


def load_result(folder: Folder) -> Result:
    """Open the output folder of any command again.

    Args:
        folder: The folder that was given as `out`.

    Returns:
        Its summary, with its trajectory if it has one.

    Raises:
        InputError: The folder is not a whole result, or a later release wrote it.
    """
    folder = Path(folder)
    recover(folder)
    try:
        summary = json.loads((folder / "summary.json").read_text(encoding="utf-8"))
        if summary["format"] > FORMAT:
            raise InputError(f"{folder}: A later release wrote it. Upgrade govern-toolkit.")
        has_run = (folder / "signals.json").is_file()
        return Result(summary, _trajectory(folder, summary) if has_run else None, folder)
    except InputError:
        raise
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise InputError(f"{folder}: It is not a whole result of govern ({error}).") from error


def _trajectory(folder: Path, summary: Mapping[str, Any]) -> Trajectory:
    layout = json.loads((folder / "signals.json").read_text(encoding="utf-8"))
    signals = Signals(**{name: (unit, size) for name, (unit, size) in layout["signals"].items()})

    def numbers(name: str) -> Array:
        with (folder / name).open(encoding="utf-8", newline="") as file:
            next(csv.reader(file), None)  # a unit may run over several lines
            return np.loadtxt(file, delimiter=",", ndmin=2)

    def margins(table: Mapping[str, Any]) -> dict[str, Margin]:
        return {
            name: Margin(**(m | {"worst_margin": -math.inf} if m["worst_margin"] is None else m))
            for name, m in table.items()
        }

    values = numbers("trajectory.csv")
    if values.shape[1] != signals.size or values[-1, 0] != summary["metrics"]["end_time_s"]:
        raise ValueError("trajectory.csv is cut short or has other columns")
    decisions, table = {}, numbers("decisions.csv") if layout["decisions"] else np.empty((0, 0))
    for name, shape in layout["decisions"].items():
        column, table = np.hsplit(table, [math.prod(shape)])
        decisions[name] = column.reshape(-1, *shape)
    if "held_by" in decisions:
        decisions["held_by"] = as_places(decisions["held_by"])
    return Trajectory(
        status=Status(summary["status"]),
        message=summary["message"],
        signals=signals,
        groups=layout["groups"],
        values=values,
        constraints=margins(summary["constraints"]),
        advisories=margins(summary["advisories"]),
        metrics=summary["metrics"],
        decisions=decisions,
        effort=summary["effort"],
    )
