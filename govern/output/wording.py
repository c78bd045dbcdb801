"""Numbers and verdicts in words, alike on the page and in the terminal."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from ..simulation.trajectory import Margin, time_unit

_UNIT_ENDINGS = {"_m_s": "m/s", "_km_s2": "km/s^2", "_km_s": "km/s", "_km": "km", "_kg": "kg"}
_UNIT_ENDINGS |= {"_deg": "deg", "_rad": "rad", "_m": "m", "_n": "N", "_s": "s"}


def number(value: Any, unit: str = "") -> str:
    if value is None:
        return "none"
    if isinstance(value, list | tuple):
        shown = ", ".join(number(entry) for entry in value[:8])
        return f"{shown}{', ...' if len(value) > 8 else ''} {unit}".strip()
    if isinstance(value, bool):
        return "yes" if value else "no"
    if not isinstance(value, int | float):
        return str(value)
    if unit == "s":
        unit, seconds = time_unit(value)
        value /= seconds
    return f"{value if isinstance(value, int) else format(value, '.6g')} {unit}".strip()


def name_and_unit(key: str) -> tuple[str, str]:
    """ "delta_v_m_s" gives ("delta-v", "m/s")."""
    ending = next((ending for ending in _UNIT_ENDINGS if key.endswith(ending)), "")
    name = key.removesuffix(ending).replace("delta_v", "delta-v").replace("_", " ")
    return name, _UNIT_ENDINGS.get(ending, "")


def metric_rows(metrics: Mapping[str, Any]) -> list[list[str]]:
    given = {key: value for key, value in metrics.items() if value is not None}
    named = ((*name_and_unit(key), value) for key, value in _applied_first(given))
    return [[name, number(value, unit)] for name, unit, value in named]


def _applied_first(metrics: Mapping[str, Any]) -> Iterator[tuple[str, Any]]:
    """What the true plant was given takes the place of what was only commanded."""
    for key, value in metrics.items():
        if (applied := f"applied_{key}") in metrics:
            yield from ((applied, metrics[applied]), (f"commanded_{key}", value))
        elif not (key.startswith("applied_") and key.removeprefix("applied_") in metrics):
            yield key, value


def margin_text(margin: Margin, digits: int = 6) -> str:
    """A margin that is below 0 only within its tolerance reads as 0."""
    worst = margin.worst_margin if margin.violated else max(0.0, margin.worst_margin)
    return f"{worst:.{digits}g} {margin.unit}".strip()


MARGIN_HEADER = ("Constraint", "Worst margin", "At", "Verdict")


def margin_rows(summary: Mapping[str, Any]) -> list[list[str]]:
    rows = []
    for group, verdicts in (
        ("constraints", ("met", "VIOLATED")),
        ("advisories", ("clear (not enforced)", "crossed (not enforced)")),
    ):
        for name, m in summary[group].items():
            worst, verdict = number(m["worst_margin"], m["unit"]), verdicts[m["violated"]]
            if m["worst_margin"] is None:
                worst = "not a number"
            elif not m["violated"] and m["worst_margin"] <= 0:
                worst, verdict = number(0, m["unit"]), "met, at the limit"  # within its tolerance
            verdict += ", only sampled" * m.get("sampled", False)
            rows.append([name, worst, number(m["time_s"], "s"), verdict])
    return rows


HELD_HEADER = ("Held back by", "For", "Share of that time", "When", "It would bind")
_MOST_SPELLS = 4


def held_rows(held: Iterable[Mapping[str, Any]]) -> list[list[str]]:
    """Of a summary's `held_back`."""
    return [
        [
            row["limit"] or "no limit",
            seconds_text(row["seconds"]),
            f"{row['share']:.0%}",
            _spells_text(row["spells_s"]),
            _binding_text(row) if row["limit"] else "",
        ]
        for row in held
    ]


def seconds_text(seconds: float) -> str:
    unit, size = time_unit(seconds)
    return f"{_rounded(seconds / size)} {unit}"


def _rounded(value: float) -> str:
    return f"{float(f'{value:.3g}'):.10g}"


def _spells_text(spells: Sequence[Sequence[float]]) -> str:
    """Where there are many, the shortest gaps between them are closed."""
    begins, ends = np.array(spells).T
    cuts = np.sort(np.argsort(ends[:-1] - begins[1:], kind="stable")[: _MOST_SPELLS - 1])
    unit, size = time_unit(ends[-1])
    shown = zip(begins[np.append(0, cuts + 1)], ends[np.append(cuts, -1)], strict=True)
    text = ", ".join(f"{_rounded(a / size)} to {_rounded(b / size)}" for a, b in shown)
    return f"{'for part of ' * (len(spells) > _MOST_SPELLS)}{text} {unit}"


def _binding_text(row: Mapping[str, Any]) -> str:
    if row["ahead_s"] is None:
        return "at steady state" if row["blocks_target"] else "at steady state, or on a level set"
    return f"typically {seconds_text(row['ahead_s'])} ahead" if row["ahead_s"] else "at once"


def headline(summary: Mapping[str, Any]) -> str:
    """The verdict of a run in a line. A broken limit comes first."""
    broken = [name for name, m in summary["constraints"].items() if m["violated"]]
    metrics = summary["metrics"]
    ending = f"Ended as {summary['status']} at {number(metrics['end_time_s'], 's')}"
    if summary["status"] == "arrived":
        ending = f"Arrived at {number(metrics['arrival_time_s'], 's')}"
    if summary["status"] == "completed":
        ending = f"Completed {number(metrics['end_time_s'], 's')}"
    if broken:
        return f"The run violated {', '.join(broken)}. {ending}"
    return f"{ending}; no constraint violated"
