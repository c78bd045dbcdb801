"""One self-contained HTML page, with its verdict first."""

import base64
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from ..scenario.study import Study
from ..simulation.design import Panel
from .drawing import Sheet, render_all
from .folder import Content
from .results import versions

# Cells that are coloured by their word.
_TONES = {
    "good": {"met", "met, at the limit", "proved", "tested", "arrived", "completed", "agrees"}
}
_TONES["bad"] = {"VIOLATED", "refuted", "unknown", "DIFFERS", "VIOLATED, only sampled"}


@dataclass(frozen=True)
class Section:
    """A heading, then whichever is given of a paragraph, a table, fixed-width text and figures."""

    title: str
    text: str = ""
    header: Sequence[str] = ()
    rows: Sequence[Sequence[str]] = ()
    code: str = ""
    panels: Sequence[Panel | Sheet] = ()


def report_files(
    title: str,
    ok: bool,
    headline: str,
    advice: str,
    sections: Sequence[Section],
    study: Study | None = None,
    warnings: Sequence[str] = (),
) -> dict[str, Content]:
    """report.html and its figures. All text is escaped."""
    import jinja2

    files: dict[str, Content] = {}
    images = iter(render_all(panel for section in sections for panel in section.panels))

    def image(panel: Panel | Sheet) -> str:
        name = stem = re.sub(r"[^\w-]+", "-", panel.name, flags=re.ASCII)[:80]
        while f"figures/{name}.png" in files:
            name = f"{stem}-{len(files)}" if name == stem else f"{name}-"
        files[f"figures/{name}.png"] = data = next(images)
        return "data:image/png;base64," + base64.b64encode(data).decode()

    template = (Path(__file__).parent / "report.html.jinja").read_text(encoding="utf-8")
    environment = jinja2.Environment(autoescape=True, trim_blocks=True, lstrip_blocks=True)
    files["report.html"] = environment.from_string(template).render(
        title=title,
        ok=ok,
        headline=headline,
        advice=advice,
        warnings=warnings,
        sections=[s for s in sections if s.text or s.rows or s.code or s.panels],
        scenario=study.files()["scenario.toml"] if study else "",
        versions=versions(),
        image=image,
        tones={word: tone for tone, words in _TONES.items() for word in words},
    )
    return files
