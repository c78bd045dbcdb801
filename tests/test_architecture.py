"""The direction of imports that docs/architecture.md states."""

import ast
import subprocess
import sys
from importlib.util import resolve_name
from pathlib import Path

import pytest

import govern
import govern.verify

ROOT = Path(__file__).parent.parent
ROWS = [  # from the bottom up
    ["errors"],
    ["loop"],
    ["native", "program"],
    ["machine"],
    ["integrate"],
    ["predict"],
    ["predictor"],
    ["nlp", "one_step", "riccati"],
    ["levels"],
    ["governors"],
    ["trajectory"],
    ["design"],
    ["flight"],
    ["simulation"],
    ["verify", "embed"],
    ["study"],
    ["cli"],
    ["__init__", "__main__"],
]
ROW = {part: height for height, row in enumerate(ROWS) for part in row}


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


def test_the_toolkit_imports_only_downward_and_no_model():
    for path in (ROOT / "govern").rglob("*.py"):
        own = path.relative_to(ROOT / "govern").parts[0].removesuffix(".py")
        for module, name in imports(path):
            part = f"{module}.{name}".split(".")[1]
            assert part == own or ROW[part] < ROW[own], f"{path} imports {module}"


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
            else:
                assert module.startswith(("govern.studies", "govern.models")), f"{path}: {module}"


def test_heavy_libraries_wait_until_they_are_used():
    script = "import sys, govern; print(*{m.split('.')[0] for m in sys.modules})"
    loaded = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stdout
    assert "casadi" in loaded
    assert not {"scipy", "matplotlib", "distributed", "loky", "rich", "jinja2"} & set(
        loaded.split()
    )
