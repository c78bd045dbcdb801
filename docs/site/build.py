"""Build the manual as a site, in build/site: `make site`. Any warning fails the build.

The pages stay plain Markdown. What Sphinx needs beyond them is written into a copy: the sidebar
follows the README's tables of pages, and the API reference follows the table in docs/api.md.
"""

import inspect
import re
import shutil
import sys
from functools import cached_property
from pathlib import Path

from sphinx.cmd.build import build_main

import govern
import govern.verify

ROOT = Path(__file__).resolve().parents[2]
SOURCE, SITE = ROOT / "build" / "site-source", ROOT / "build" / "site"
# Members that only govern's own code has a use for.
INTERNAL = {
    "ClosedLoop": "enforced enforced_entries integrated_labels places_of scope_for state_limits",
    "CommandGovernor": "scalar",
    "Design": "columns plants situation specification target_history",
    "Faults": "samples",
    "Fleet": "pair_margins places private",
    "Governor": "routine",
    "Grid": "numbers",
    "LinearGovernor": "pilot",
    "Region": "membership",
    "Route": "box given",
    "Study": "located",
}


def copy_pages() -> None:
    """With the files that the pages link to. The README becomes the home page."""
    for folder in ("docs", "studies"):
        skipped = shutil.ignore_patterns("site", "__pycache__")
        shutil.copytree(ROOT / folder, SOURCE / folder, ignore=skipped)
    for page in ROOT.glob("*.md"):
        shutil.copy(page, SOURCE / page.name.replace("README", "index"))
    for page in SOURCE.rglob("*.md"):
        text = re.sub(r"(\]\((?:\.\./)*)README\.md", r"\1index.md", page.read_text("utf-8"))
        page.write_text(text, "utf-8")


def add_contents(page: Path, entries: list[str], caption: str = "") -> None:
    options = [":hidden:", *([f":caption: {caption}"] if caption else [])]
    with page.open("a", encoding="utf-8") as file:
        file.write("\n".join(["", "```{toctree}", *options, *entries, "```", ""]))


def listed_in(text: str) -> list[str]:
    """The pages that the first column of its tables links to."""
    return re.findall(r"^\| \[[^|]*\]\(([^)#]+)\.md\)", text, re.MULTILINE)


def add_sidebar() -> None:
    """A group for each table under "The manual". The pages of the last list more of their own."""
    home, pages = SOURCE / "index.md", list[str]()
    manual = home.read_text("utf-8").partition("\n## The manual\n")[2]
    for table in re.findall(r"(?:^\|.*\n)+", manual, re.MULTILINE):
        add_contents(home, pages := listed_in(table), caption=table.split("|")[1].strip())
    for page in (SOURCE / f"{name}.md" for name in pages):
        add_contents(page, list(dict.fromkeys(listed_in(page.read_text("utf-8")))))


def directive(name: str) -> str:
    """The reStructuredText that documents one public name."""
    module = govern if name in govern.__all__ else govern.verify
    value, full_name = getattr(module, name), f"{module.__name__}.{name}"
    if inspect.isfunction(value):
        return f".. autofunction:: {full_name}\n"
    if issubclass(value, BaseException):
        return f".. autoexception:: {full_name}\n   :show-inheritance:\n"
    members = [
        member
        for member, held in vars(value).items()
        if (member == "__call__" or not member.startswith("_"))
        and (inspect.isroutine(held) or isinstance(held, property | cached_property))
        and held.__doc__
        and member not in INTERNAL.get(name, "").split()
    ]
    return f".. autoclass:: {full_name}\n" + (f"   :members: {', '.join(members)}\n" * any(members))


def add_reference() -> None:
    """A page for each topic. The topic's cell in the table becomes a link to it."""
    overview = SOURCE / "docs" / "api.md"
    text, pages = overview.read_text("utf-8"), []
    (SOURCE / "docs" / "api").mkdir()
    section = text.partition("\n## The API\n")[2].partition("\n## ")[0]
    for topic, names in re.findall(r"^\| (\w[^|]*) \| (`.*) \|$", section, re.MULTILINE):
        pages.append("api/" + re.sub(r"\W+", "-", topic.lower()))
        parts = [f"{topic}\n{'=' * len(topic)}\n", *map(directive, re.findall(r"`(\w+)`", names))]
        (SOURCE / "docs" / f"{pages[-1]}.rst").write_text("\n".join(parts), "utf-8")
        text = text.replace(f"| {topic} |", f"| [{topic}]({pages[-1]}.rst) |")
    overview.write_text(text, "utf-8")
    add_contents(overview, pages)


if __name__ == "__main__":
    for old in (SOURCE, SITE):
        shutil.rmtree(old, ignore_errors=True)
    copy_pages()
    add_sidebar()
    add_reference()
    options = ["--fail-on-warning", "--quiet", "--conf-dir", str(Path(__file__).parent)]
    if status := build_main([*options, "-d", str(SOURCE / ".doctrees"), str(SOURCE), str(SITE)]):
        sys.exit(status)
    print(f"The manual: {SITE / 'index.html'}")
