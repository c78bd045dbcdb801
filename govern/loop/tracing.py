"""Turn a formula into a checked CasADi Function."""

import math
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from ..errors import ModelError, suggestion
from .mistakes import FLOAT_OF_SYMBOL, defining_line, explained
from .parts import Formula
from .signals import Expression, Signals
from .truth_values import ADVICE, holds_truth_value


class Point(NamedTuple):
    """The arguments of every traced formula."""

    t: Expression  # time
    x: Expression  # the plant's state
    z: Expression  # the law's memory
    r: Expression  # the reference in force
    target: Expression
    u: Expression  # the commanded input
    p: Expression  # parameters, then scheduled signals


_MEANINGS = {"t": "time", "x": "state", "z": "law's memory", "r": "reference", "u": "input"}


class Values:
    """The `s` of a formula: signals and parameters as attributes."""

    def __init__(self, values: Mapping[str, Expression]) -> None:
        self.__dict__.update(values)

    def __getattr__(self, name: str) -> Expression:
        if name.startswith("_"):
            raise AttributeError(name)
        raise ModelError(f"there is no value named {name}. {suggestion(name, self.__dict__)}")


class Scope:
    """Symbols for one loop, on which its formulas are traced."""

    def __init__(
        self,
        groups: Mapping[str, Signals],
        shapes: Mapping[str, tuple[int, ...]],
    ) -> None:
        """`groups` holds the signals of x, z, r, u and p; `shapes` marks the matrices in p."""
        sizes = {"t": 1, "target": groups["r"].size} | {k: v.size for k, v in groups.items()}
        self.point = Point(**{name: ca.SX.sym(name, sizes[name]) for name in Point._fields})
        self._values = {k: v for k, v in self.point._asdict().items() if k != "p"}
        for group, signals in groups.items():
            for signal in signals:
                whole_vector = signal.name == group and signal.size == signals.size
                if signal.name in self._values and not whole_vector:
                    raise ModelError(
                        f"The name {signal.name} is taken. Names must differ from one another and "
                        "from t, x, z, r, u and target."
                    )
                value = getattr(self.point, group)[signal.span]
                if len(shape := shapes.get(signal.name, ())) == 2:
                    value = ca.reshape(value, shape[1], shape[0]).T  # stored row by row
                self._values[signal.name] = value

    def trace(
        self, formula: Formula, what: str, size: int | None = None, without: Collection[str] = ()
    ) -> ca.Function:
        """The formula as a Function of a Point, with a column of `size` entries as its result."""
        return self.function(self.evaluate(formula, what, size, without))

    def margin(self, formula: Formula, what: str, size: int | None = None) -> Expression:
        """The checked expression of a formula whose sign is its meaning."""
        value = self.evaluate(formula, what, size, margin=True)
        signals = ca.vertcat(*self.point[:-1])
        if any(holds_truth_value(entry, signals) for entry in value.nonzeros()):
            raise ModelError(
                f"{what}{defining_line(formula)} is a comparison, or can only take the value of "
                f"one, which is 0 or 1 and so never negative. {ADVICE}"
            )
        return value

    def function(self, value: Expression) -> ca.Function:
        return ca.Function("formula", list(self.point), [ca.densify(ca.SX(value))])

    def evaluate(
        self,
        formula: Formula,
        what: str,
        size: int | None = None,
        without: Collection[str] = (),
        margin: bool = False,
    ) -> Expression:
        """The formula's checked expression. It may not read the fields of Point in `without`."""
        if not callable(formula):
            raise ModelError(f"{what} must be a function of one argument, as in `lambda s: ...`.")
        with explained(what):
            value = _column(formula(Values(self._values)), margin)
        if size is not None and value.numel() != size:
            raise ModelError(f"{what} gives {value.numel()} values, but needs {size}.")
        probe = ca.Function("probe", list(self.point), [value], {"allow_free": True})
        if probe.has_free():
            raise ModelError(
                f"{what} uses the free symbol {probe.get_free()[0]}. Declare it as a signal or a "
                "parameter, and read it from the formula's argument."
            )
        for field in without:
            if ca.depends_on(value, getattr(self.point, field)):
                raise ModelError(f"{what} may not depend on the {_MEANINGS.get(field, field)}.")
        if _holds_nan(probe):
            raise ModelError(
                f"{what}{defining_line(formula)} holds a NaN. Perhaps {FLOAT_OF_SYMBOL}"
            )
        return value


def _column(value: Any, margin: bool) -> Expression:
    if margin and (isinstance(value, bool) or getattr(value, "dtype", None) == np.bool_):
        raise ModelError(f"it is a comparison, which is 0 or 1 and so never negative. {ADVICE}")
    if isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.dtype == object):
        return ca.vertcat(ca.SX(0, 1), *(_column(entry, margin) for entry in value))
    if value is None or isinstance(value, ca.MX | str | dict):
        raise ModelError(
            f"it returned {type(value).__name__}. Return expressions of the formula's argument."
        )
    matrix = ca.SX(value)
    if min(matrix.shape) > 1:
        raise ModelError(f"it returned a {matrix.shape[0]}x{matrix.shape[1]} matrix, not a vector.")
    return ca.vec(matrix)


def _holds_nan(function: ca.Function) -> bool:
    return any(
        math.isnan(function.instruction_constant(k))
        for k in range(function.n_instructions())
        if function.instruction_id(k) == ca.OP_CONST
    )
