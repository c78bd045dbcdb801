"""Show types and defaults as the source writes them.

Sphinx evaluates annotations, which turns `ArrayLike` into ten lines and `Expression` into `Any`.
"""

import ast
import dataclasses
import inspect
import re
import textwrap
from enum import Enum
from typing import Any

from sphinx.application import Sphinx


def _definition(value: Any) -> Any:
    return ast.parse(textwrap.dedent(inspect.getsource(value))).body[0]


def _text(node: ast.expr) -> str:
    """An annotation, without the quotes of a forward reference."""
    quoted = isinstance(node, ast.Constant) and isinstance(node.value, str)
    return ast.literal_eval(node) if quoted else ast.unparse(node)


def _types(value: Any) -> dict[str, str]:
    """The annotation of each argument or field, and of "return"."""
    if not inspect.isclass(value):
        node = _definition(value)
        written = {a.arg: a.annotation for a in ast.walk(node.args) if isinstance(a, ast.arg)}
        return {name: _text(t) for name, t in (written | {"return": node.returns}).items() if t}
    types = {}
    for base in reversed(value.__mro__):
        for node in _definition(base).body if base.__module__.startswith("govern") else ():
            if isinstance(node, ast.AnnAssign):
                types[ast.unparse(node.target)] = _text(node.annotation)
            elif getattr(node, "name", "") == "__init__":
                types |= _types(base.__init__)
    return types


class _Written(str):
    """A default that is shown without quotes."""

    def __repr__(self) -> str:
        return str(self)


def _shown(owner: Any, parameter: inspect.Parameter) -> inspect.Parameter:
    default = parameter.default
    if dataclasses.is_dataclass(owner):
        factory = owner.__dataclass_fields__[parameter.name].default_factory
        if factory is not dataclasses.MISSING:
            default = _Written("{}" if factory is dict else f"{factory.__name__}()")
            default = _Written("...") if factory.__name__ == "<lambda>" else default
    if inspect.isfunction(default):
        default = _Written("...")  # a formula, which the docstring gives in words
    return parameter.replace(annotation=parameter.empty, default=default)


def _signature(app: Sphinx, what: str, name: str, value: Any, *_: Any) -> tuple[str, None] | None:
    if what not in ("class", "function", "method"):
        return None
    if inspect.isclass(value) and (issubclass(value, Enum) or "Args:" not in value.__doc__):
        return "", None  # it is returned or subclassed, not called
    parameters = inspect.signature(value).parameters.values()
    public = [_shown(value, p) for p in parameters if p.name != "self" and p.name[0] != "_"]
    return str(inspect.Signature(public)), None


def _add_types(app: Sphinx, what: str, name: str, value: Any, _: Any, lines: list[str]) -> None:
    if what == "property":
        return
    # Without the backslash, np.bool_ would be a link.
    types, typed = {k: re.sub(r"_\b", r"\\_", text) for k, text in _types(value).items()}, []
    for line in lines:
        if argument := re.match(r":param ((?:\\\*)*(\w+)):", line):
            typed.append(f":type {argument[1]}: {types[argument[2]]}")
        elif line.startswith(":returns:"):
            typed.append(f":rtype: {types['return']}")
        typed.append(line)
    lines[:] = typed


def setup(app: Sphinx) -> dict[str, bool]:
    app.connect("autodoc-process-signature", _signature)
    app.connect("autodoc-process-docstring", _add_types, priority=900)  # after Napoleon
    return {"parallel_read_safe": True}
