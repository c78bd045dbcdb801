"""Run every result of the bundled papers, and set ours beside theirs."""

import importlib
import importlib.util
import re
import tomllib
from collections.abc import Sequence
from dataclasses import dataclass
from decimal import Decimal
from importlib import resources

from ..errors import InputError, suggestion
from ..output.folder import Content, Folder
from ..output.report import Section, report_files
from ..output.results import FORMAT, Result
from ..output.saving import require_room, write_result
from ..scenario.catalogue import Model, bundled_models
from ..simulation.design import Panel
from ..simulation.progress import Progress, reporting

_UNEXPLAINED = "This difference is not expected. Please report it."
_MOVED = "It has moved from its recorded value ({}), so its known reason may not hold. Report it."
_NUMBER = re.compile(r"(-?\d+(?:,\d{3})*(?:\.\d+)?(?:e[-+]?\d+)?)")
_DRIFT = Decimal("1e-3")  # relative; other machines round differently
HEADER = ("Result", "The paper", "Ours", "Why they differ")


@dataclass(frozen=True)
class Reproduced:
    """One result of a paper beside govern's own: a row of `govern reproduce`.

    Args:
        subject: What is compared, such as a figure or an entry of a table.
        paper: The paper's value, as text with its unit.
        ours: The computed value, in the same form.
        agrees: Whether the two agree, or None if the paper gives nothing to compare with.
        reason: The explanation, if a difference is expected.
        panels: Figures for the report.
    """

    subject: str
    paper: str
    ours: str
    agrees: bool | None
    reason: str = ""
    panels: Sequence[Panel] = ()

    @property
    def differs(self) -> bool:
        """Whether there was something to compare, and it disagreed."""
        return self.agrees is not None and not self.agrees

    @property
    def remark(self) -> str:
        """The text of the report's last column."""
        if self.differs:
            return self.reason or _UNEXPLAINED
        return "" if self.agrees else self.reason


def reproduce(
    models: Sequence[str] = (),
    *,
    out: Folder | None = None,
    report: bool = True,
    progress: Progress | None = None,
) -> Result:
    """Compute the results of the bundled models' papers, and set them beside the published ones.

    Args:
        models: The names of the models; by default all that have a paper.
        out: A folder in which to write the results.
        report: Whether to write `report.html` and its figures there too.
        progress: True to show a progress bar, or a function to call with the fraction done.

    Returns:
        A result whose `summary["papers"]` holds the rows. It is `ok` unless a row differs from its
        paper for no known reason, or one with a known reason has moved from its recorded value.

    Raises:
        InputError: A name is not that of a model with a paper, or `out` cannot be written.
    """
    modules = {name: f"{Model(name).module.__name__}.paper" for name in bundled_models()}
    known = [name for name, module in modules.items() if importlib.util.find_spec(module)]
    for name in models:
        if name not in known:
            raise InputError(
                f"{name[:80]}: No paper has that model. {suggestion(name[:80], known)}"
            )
    require_room(out, None, report=report)
    chosen = list(dict.fromkeys(models)) or known
    papers, sections, every, moved = {}, [], [], []
    found: dict[str, list[Reproduced]] = {name: [] for name in chosen}
    with reporting(progress, "Reproducing") as advance:
        for index, (name, results) in enumerate(found.items()):
            for result in importlib.import_module(modules[name]).reproduce():
                results.append(result)
                advance((index + len(results) / (len(results) + 4)) / len(chosen))
    for name, results in found.items():
        paper = importlib.import_module(modules[name])
        recorded = recorded_values(name)
        rows = []
        for r in results:
            remark = r.remark
            if r.subject in recorded and not same_result(r.ours, recorded[r.subject]):
                remark = _MOVED.format(recorded[r.subject])
                moved.append(r.subject)
            rows.append((r.subject, r.paper, r.ours, remark))
        named = [
            dict(zip(("subject", "paper", "ours", "reason"), row, strict=True), differs=r.differs)
            for row, r in zip(rows, results, strict=True)
        ]
        every += results
        papers[name] = {"citation": paper.CITATION, "results": named}
        panels = [panel for result in results for panel in result.panels]
        sections.append(Section(name, paper.CITATION, HEADER, rows, panels=panels))
    differing = sum(r.differs for r in every)
    unexplained = sum(r.differs and not r.reason for r in every)
    message = f"Ran {len(every)} results, of which {differing} differ from their paper"
    message += f", {unexplained} for no known reason" if unexplained else ""
    message += f". These have moved from their recorded values: {'; '.join(moved)}" if moved else ""
    ok = not (unexplained or moved)
    summary = {"format": FORMAT, "ok": ok, "message": message, "papers": papers}
    if out is None:
        return Result(summary)

    def page() -> dict[str, Content]:
        advice = "Every value of ours was computed for this page."
        return report_files("The papers, reproduced", ok, message, advice, sections)

    return write_result(out, None, summary, {}, page if report else None)


def recorded_values(model: str) -> dict[str, str]:
    """What each row with a known reason read when that reason was written, by its subject."""
    file = resources.files(Model(model).module) / "recorded.toml"
    return tomllib.loads(file.read_text(encoding="utf-8")) if file.is_file() else {}


def same_result(ours: str, recorded: str) -> bool:
    """Whether the words are equal, and each number is within 0.1% or one in its last decimal."""
    new, old = _NUMBER.split(ours), _NUMBER.split(recorded)
    if new[::2] != old[::2]:
        return False
    for texts in zip(new[1::2], old[1::2], strict=True):
        value, expected = (Decimal(text.replace(",", "")) for text in texts)
        exponent = int(expected.as_tuple().exponent)
        last_decimal = Decimal(10) ** exponent if exponent < 0 else 0  # a count has none
        if abs(value - expected) > max(_DRIFT * abs(expected), last_decimal):
            return False
    return True
