"""Run every result of the bundled papers, and set ours beside theirs."""

import importlib
import importlib.util
from collections.abc import Sequence
from dataclasses import dataclass

from ..errors import InputError, suggestion
from ..output.folder import Folder, require_writable, write_folder
from ..output.report import Section, report_files
from ..output.results import FORMAT, Result, study_files
from ..scenario.catalogue import Model, bundled_models
from ..simulation.design import Panel
from ..simulation.simulator import Progress

_UNEXPLAINED = "This difference is not expected. Please report it."
HEADER = ("Result", "The paper", "Ours", "Why they differ")


@dataclass(frozen=True)
class Reproduced:
    """One result of a paper. `agrees` is computed, or None if the paper gives nothing to compare.

    `reason` is what explains a difference, if one is expected.
    """

    subject: str
    paper: str
    ours: str
    agrees: bool | None
    reason: str = ""
    panels: Sequence[Panel] = ()

    @property
    def differs(self) -> bool:
        return self.agrees is not None and not self.agrees

    @property
    def remark(self) -> str:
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
    """Reproduce the papers of the named bundled models; by default all of them."""
    modules = {name: f"{Model(name).module.__name__}.paper" for name in bundled_models()}
    known = [name for name, module in modules.items() if importlib.util.find_spec(module)]
    for name in models:
        if name not in known:
            raise InputError(
                f"{name[:80]}: No paper has that model. {suggestion(name[:80], known)}"
            )
    require_writable(out)
    chosen = list(dict.fromkeys(models)) or known
    papers, sections, every = {}, [], []
    for index, name in enumerate(chosen):
        paper = importlib.import_module(modules[name])
        results: list[Reproduced] = []
        for result in paper.reproduce():
            results.append(result)
            if progress:
                progress((index + len(results) / (len(results) + 4)) / len(chosen))
        rows = [(r.subject, r.paper, r.ours, r.remark) for r in results]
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
    summary = {"format": FORMAT, "ok": not unexplained, "message": message, "papers": papers}
    if out is None:
        return Result(summary)
    files = study_files(None, summary)
    if report:
        advice = "Every value of ours was computed for this page."
        files |= report_files("The papers, reproduced", not unexplained, message, advice, sections)
    return Result(summary, folder=write_folder(out, files))
