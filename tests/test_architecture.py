"""The direction of imports that docs/architecture.md states."""

import ast
import subprocess
import sys
from graphlib import TopologicalSorter
from importlib.util import resolve_name
from pathlib import Path

import pytest

import govern
import govern.verify

ROOT = Path(__file__).parent.parent
ROWS = [  # from the bottom up
    "errors",
    "loop",
    "engine",
    "inputs",
    "laws",
    "governors",
    "runtime",
    "simulation",
    "embed",
    "verify",
    "scenario",
    "output",
    "commands",
    "cli",
]
ROW = {part: height for height, part in enumerate(ROWS)} | {"__init__": 99, "__main__": 99}


def imports(path):
    """(module, name) for each of the file's imports from govern, wherever it stands."""
    package = ".".join(path.relative_to(ROOT).parts[:-1])
    package = package if package.startswith("govern") else f"govern.{package}"
    for node in ast.walk(ast.parse(path.read_text())):
        found = []
        if isinstance(node, ast.ImportFrom):
            module = resolve_name("." * node.level + (node.module or ""), package)
            found = [(module, alias.name) for alias in node.names]
        elif isinstance(node, ast.Import):
            found = [(alias.name, None) for alias in node.names]
        yield from (pair for pair in found if pair[0].split(".")[0] in ("govern", "models"))


def test_each_folder_has_its_row_and_none_hides_a_public_name():
    parts = {path.stem for path in (ROOT / "govern").iterdir() if path.suffix != ".typed"}
    assert parts - {"__pycache__"} == set(ROW)
    assert not parts & set(govern.__all__)


def test_no_files_import_each_other_in_a_circle():
    def module(path):
        name = ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")
        return name if name.startswith("govern") else f"govern.{name}"

    files = {module(p): p for top in ("govern", "models") for p in (ROOT / top).rglob("*.py")}
    needs = {
        name: {f"{m}.{n}" if f"{m}.{n}" in files else m for m, n in imports(path)}
        for name, path in files.items()
    }
    assert len(list(TopologicalSorter(needs).static_order())) == len(files)  # or a CycleError


def test_the_toolkit_imports_only_downward_and_no_model():
    for path in (ROOT / "govern").rglob("*.py"):
        own = path.relative_to(ROOT / "govern").parts[0].removesuffix(".py")
        for module, name in imports(path):
            part = f"{module}.{name}".split(".")[1]
            assert part == own or ROW[part] < ROW[own], f"{path} imports {module}"


# What a benchmark must reach inside for: to spoil the Newton step, and to time one update.
MEASURED_INSIDE = {
    ("planning.py", "Newton"),
    ("planning.py", "Quickest"),
    ("mpc.py", "pilot_for"),
}


@pytest.mark.parametrize("folder", ["models", "studies"])
def test_models_and_studies_use_only_public_names(folder):
    public = {"govern": [*govern.__all__, None], "govern.verify": govern.verify.__all__}
    for path in (ROOT / folder).rglob("*.py"):
        own = path.relative_to(ROOT / folder).parts[0]
        allowed = (f"govern.models.{own}", "govern.models.orbits")
        for module, name in imports(path):
            if module in public:
                assert name in public[module], f"{path} imports {name}"
            elif folder == "models":
                assert module.startswith(allowed), f"{path} imports {module}"
            elif own != "benchmarks" or (path.name, name) not in MEASURED_INSIDE:
                assert module.startswith(("govern.studies", "govern.models")), f"{path}: {module}"


def test_heavy_libraries_wait_until_they_are_used():
    script = "import sys, govern; print(*{m.split('.')[0] for m in sys.modules})"
    loaded = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stdout
    assert "casadi" in loaded
    assert not {"scipy", "matplotlib", "distributed", "loky", "rich", "jinja2"} & set(
        loaded.split()
    )
