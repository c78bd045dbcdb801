"""Every public docstring agrees with its signature and its code, and is in the API reference."""

import ast
import builtins
import inspect
import re
import sys
import textwrap
from enum import Enum
from pathlib import Path

import pytest

import govern
import govern.verify

PUBLIC = {name: getattr(m, name) for m in (govern, govern.verify) for name in m.__all__}
ALIASES = {"Array", "Expression", "__version__"}


def methods(cls):
    """Those that a class defines, but for overrides that leave the description to their base."""
    for name in vars(cls):
        method = getattr(cls, name, None)
        public = name == "__call__" or not name.startswith("_")
        if public and inspect.isfunction(method) and method.__name__ == name:
            inherited = any(hasattr(base, name) for base in cls.__bases__ if name != "__call__")
            if method.__doc__ or not inherited:
                yield method


OBJECTS = [value for name, value in PUBLIC.items() if name not in ALIASES]
OBJECTS += [method for cls in filter(inspect.isclass, OBJECTS) for method in methods(cls)]


def sections(value):
    """The docstring's sections, each as its text."""
    text = inspect.cleandoc(value.__doc__ or "") + "\n"
    return dict(re.findall(r"^(\w+):\n((?:    .*\n)+)", text, re.MULTILINE))


def entries(section):
    return re.findall(r"^    \**(\w+): \S", section, re.MULTILINE)


def arguments(value):
    if inspect.isclass(value):
        if issubclass(value, Enum):
            return list(value.__members__)
        if issubclass(value, govern.Table):
            return list(value.model_fields)
        if "__init__" not in vars(value) or getattr(value, "_is_protocol", False):
            return []
    return [
        name for name in inspect.signature(value).parameters if name != "self" and name[0] != "_"
    ]


def raised(function, depth=1):
    """The exceptions in its own `raise` statements, and its helpers', outside any `try`."""
    function = inspect.unwrap(function)
    known = vars(builtins) | vars(sys.modules[function.__module__])
    if function.__code__.co_filename.startswith("<"):  # written by dataclass
        return
    nodes = list(ast.walk(ast.parse(textwrap.dedent(inspect.getsource(function)))))
    tried = (line for n in nodes if isinstance(n, ast.Try) and n.handlers for line in n.body)
    for node in set(nodes) - {inner for line in tried for inner in ast.walk(line)}:
        if isinstance(node, ast.Raise) and isinstance(node.exc, ast.Call):
            if inspect.isclass(error := known.get(ast.unparse(node.exc.func))):
                yield error
        elif depth and isinstance(node, ast.Call):
            helper = known.get(ast.unparse(node.func))
            if inspect.isfunction(helper) and helper.__module__.startswith("govern"):
                yield from raised(helper, depth - 1)


def faults(value):
    """Each way in which a docstring disagrees with what it describes."""
    found = sections(value)
    if not (value.__doc__ or "").strip():
        yield "It has no docstring."
    expected, listed = arguments(value), entries(found.get("Args", ""))
    if inspect.isclass(value):
        listed = listed or entries(found.get("Attributes", "")) * bool(expected)
        bodies = [getattr(value, name, None) for name in ("__init__", "__post_init__")]
    else:
        bodies = [value]
        if ("Returns" in found) != (value.__annotations__["return"] not in (None, "None")):
            yield "It needs `Returns` if and only if it returns something."
    if listed != expected:
        yield f"It lists {listed}, but takes {expected}."
    errors = tuple((vars(builtins) | PUBLIC)[name] for name in entries(found.get("Raises", "")))
    own = [f for f in bodies if inspect.isfunction(f) and f.__module__.startswith("govern")]
    for error in {error for body in own for error in raised(body)}:
        if not issubclass(error, errors):
            yield f"It raises {error.__name__}, and does not say so."


@pytest.mark.parametrize("value", OBJECTS, ids=lambda value: value.__qualname__)
def test_the_docstring_gives_the_arguments_the_result_and_the_errors(value):
    assert not list(faults(value))


def test_each_kind_of_disagreement_is_noticed():
    def stale(gain: float, period: float) -> float:
        """Scale.

        Args:
            gain: A number.
        """
        raise ValueError(period)

    stale.__module__ = "govern"
    assert [fault.split()[1] for fault in faults(stale)] == ["needs", "lists", "raises"]


def test_the_api_reference_has_each_public_name_once():
    page = (Path(__file__).parents[1] / "docs" / "api.md").read_text()
    table = page.partition("## The API")[2].partition("\n## ")[0].partition("| Topic")[2]
    assert sorted(re.findall(r"`(\w+)`", table)) == sorted(set(PUBLIC) - ALIASES)
