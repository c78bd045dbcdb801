"""What a notebook shows of a Result. Each command is known by the keys of its summary."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ..simulation.display import card, short, signals_table, table, values_table
from ..simulation.trajectory import Trajectory
from .finding_words import CLAIM_HEADER, claim_rows, verdict_advice, verdict_headline
from .wording import (
    HELD_HEADER,
    MARGIN_HEADER,
    headline,
    held_rows,
    margin_rows,
    metric_rows,
    number,
)

Data = Mapping[str, Any]


def result_headline(summary: Data) -> str:
    if "claims" in summary:
        return verdict_headline(summary)
    if "export" in summary:
        return f"Exported as {summary['export']['prefix']}. Its test run: {headline(summary)}"
    if "governors" in summary:
        runs = summary["governors"].values()
        return f"{sum(run['ok'] for run in runs)} of {len(runs)} ended well, with no violation"
    if "tuned" in summary:
        found = "Tuned" if summary["ok"] else "No run met every requirement. The nearest"
        return f"{found}: {headline(summary)}"
    return headline(summary) if "constraints" in summary else str(summary.get("message", ""))


def result_html(summary: Data, trajectory: Trajectory | None, folder: Path | None) -> str:
    ok: bool | None = bool(summary["ok"])
    notes, tables = [], []
    if "claims" in summary:
        notes.append(verdict_advice(summary))
        tables.append(table(CLAIM_HEADER, claim_rows(summary["claims"])))
    elif "export" in summary:
        ok = trajectory.ok if trajectory else None  # a design that fails is still exported
        tables.append(values_table("Export", summary["export"]))
    elif "governors" in summary:
        rows = [[name, headline(run)] for name, run in summary["governors"].items()]
        tables.append(table(("Governor", "Outcome"), rows))
    elif "ranges" in summary:
        rate = summary["violation_rate"]
        ok = False if rate["violations"] else None  # a sweep is `ok` however its cases ended
        notes.append(
            f"{rate['violations']} of the {rate['cases']} simulated violated a constraint."
        )
        ranges = {k: found for k, found in summary["ranges"].items() if found["least"] is not None}
        rows = [[key, *map(number, found.values())] for key, found in ranges.items()]
        tables.append(table(("Over the cases", "Least", "Median", "Greatest"), rows))
    elif "papers" in summary:
        for name, paper in summary["papers"].items():
            rows = [[r["subject"], short(r["paper"]), short(r["ours"])] for r in paper["results"]]
            tables.append(table((name, "Paper", "Ours"), rows))
    elif "constraints" in summary:
        notes.append("" if ok else summary["message"])
        notes += [f"It misses {x}." for x in summary.get("tuning", {}).get("missed_limits", ())]
        tables.append(values_table("Tuned key", summary.get("tuned", {})))
        tables.append(table(MARGIN_HEADER, margin_rows(summary)))
        tables.append(table(HELD_HEADER, held_rows(summary.get("held_back", ()))))
        tables.append(table(("Result", "Value"), metric_rows(summary["metrics"])))
        if trajectory:
            tables.append(signals_table(trajectory.signals, trajectory.values))
    notes += [f"Warning: {warning}" for warning in summary.get("warnings", ())]
    notes.append(f"Written to {folder}" if folder else "")
    return card(ok, result_headline(summary), [summary.get("title", ""), *notes], *tables)
