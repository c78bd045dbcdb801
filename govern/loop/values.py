"""The argument of a formula."""

from collections.abc import Callable, Mapping

from ..errors import ModelError, suggestion
from .signals import Expression


class Values:
    """The argument `s` of a formula, such as `lambda s: s.max_force - fabs(s.force)`.

    A formula is a function of this one argument that returns a CasADi expression, or a list of
    them. It is called with symbols when the loop is built, and never during a run. So use
    `casadi.if_else` and `casadi.sin` in it, not Python's `if` or `math.sin`.

    Every signal and parameter is an attribute under its own name, in its own unit: a column of
    symbols, or a matrix if the parameter is one. A constant sample period is the parameter
    `period`, in s. A design's `arrival` and `tracked` may read the loop's outputs too. An unknown
    name raises a `ModelError` that suggests the nearest.

    Attributes:
        t: The time, in s.
        x: The plant's whole state, shape (states,).
        z: The law's whole memory, shape (memory,).
        r: The reference in force, which the governor sets, shape (references,).
        target: The reference that is asked for, shape (references,).
        u: The whole commanded input, shape (inputs,).

    Args:
        transposed: The symbols by name, as rows. govern supplies them, so use this class only in
            annotations.
        outputs: Formulas by name, for any name that is not a symbol.
    """

    t: Expression
    x: Expression
    z: Expression
    r: Expression
    target: Expression
    u: Expression

    __slots__ = ("_copies", "_outputs", "_transposed")
    _copies: dict[str, Expression]
    _outputs: Mapping[str, Callable[["Values"], Expression]]
    _transposed: Mapping[str, Expression]

    def __init__(
        self,
        transposed: Mapping[str, Expression],
        outputs: Mapping[str, Callable[["Values"], Expression]] | None = None,
    ) -> None:
        object.__setattr__(self, "_outputs", outputs or {})
        object.__setattr__(self, "_transposed", transposed)
        object.__setattr__(self, "_copies", {})

    def __getattr__(self, name: str) -> Expression:
        if name.startswith("_"):
            raise AttributeError(name)
        if name not in self._copies:
            if name not in self._transposed:
                if name in self._outputs:
                    return self._outputs[name](Values(self._transposed))
                known = [*self._transposed, *self._outputs]
                raise ModelError(f"there is no value named {name}. {suggestion(name, known)}")
            # Loops share their symbols, and a formula may assign to an entry. So it gets a copy,
            # and transposing is CasADi's cheapest way to make one.
            self._copies[name] = self._transposed[name].T
        return self._copies[name]

    def __setattr__(self, name: str, value: Expression) -> None:
        self._copies[name] = value

    @property
    def __dict__(self) -> dict[str, Expression]:  # type: ignore[override]
        return {name: getattr(self, name) for name in {**self._transposed, **self._copies}}
