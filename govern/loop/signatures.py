"""Have `help` show a public name's arguments without their types.

Written out, `ArrayLike` takes 400 characters, and the docstrings give each type in words.
"""

import inspect
from abc import ABCMeta
from typing import Any

_LONGEST = 90  # characters, beyond which a class shows only the arguments that it requires


class _Ellipsis:
    def __repr__(self) -> str:
        return "..."


class _Plain(inspect.Signature):
    """It is the whole signature to a program, and prints shortly."""

    __slots__ = ()

    def _without_types(self, required: bool = False) -> str:
        def plain(parameter: inspect.Parameter) -> inspect.Parameter:
            default = _Ellipsis() if inspect.isfunction(parameter.default) else parameter.default
            return parameter.replace(annotation=parameter.empty, default=default)

        kept = (p for p in self.parameters.values() if p.default is p.empty or not required)
        return str(inspect.Signature(list(map(plain, kept))))

    def __str__(self) -> str:
        return self._without_types()

    def format(self, **_: Any) -> str:  # which `help` calls from Python 3.13 on
        return str(self)


class _Brief(_Plain):
    __slots__ = ()

    def __str__(self) -> str:
        whole, required = self._without_types(), self._without_types(required=True)[1:-1]
        return (
            whole if len(whole) <= _LONGEST else f"({', '.join(filter(None, [required, '...']))})"
        )


class _OfClass:
    """Worked out for each subclass, which may take other arguments."""

    def __get__(self, instance: object, owner: type) -> inspect.Signature | None:
        if instance is not None or not inspect.isfunction(init := vars(_maker(owner))["__init__"]):
            return None
        return _Brief(list(inspect.signature(init).parameters.values())[1:])


def _maker(kind: type) -> type:
    return next(base for base in kind.__mro__ if "__init__" in vars(base))


def with_plain_signature(value: Any) -> Any:
    if inspect.isfunction(value):
        value.__signature__ = _Plain.from_callable(value)  # type: ignore[attr-defined]
    elif type(value) in (type, ABCMeta) and value.__module__.startswith("govern."):
        for method in filter(inspect.isfunction, vars(value).values()):
            with_plain_signature(method)
        value.__signature__ = _OfClass()
    return value
