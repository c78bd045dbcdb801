"""Turn a formula into a checked CasADi Function."""

import math
from collections.abc import Collection, Mapping
from functools import lru_cache
from typing import Any, NamedTuple, TypeAlias

import casadi as ca
import numpy as np

from ..errors import ModelError
from .failing_calls import can_fail, with_failures_kept
from .interpolants import calls_interpolant, with_tables
from .mistakes import FLOAT_OF_SYMBOL, defining_line, explained
from .parts import Formula
from .signals import Expression
from .structure import Recent, fingerprint
from .truth_values import ADVICE, holds_truth_value
from .values import Values


class Point(NamedTuple):
    """The arguments of every traced formula."""

    t: Expression  # time
    x: Expression  # the plant's state
    z: Expression  # the law's memory
    r: Expression  # the reference in force
    target: Expression
    u: Expression  # the commanded input
    p: Expression  # parameters, then scheduled signals


_NOTHING = ca.SX(0, 1)
_MEANINGS = {"t": "time", "x": "state", "z": "law's memory", "r": "reference", "u": "input"}


Layout: TypeAlias = tuple[tuple[str, tuple[tuple[str, tuple[int, ...]], ...]], ...]


class Scope:
    """Symbols on which formulas are traced. Loops whose signals are alike share one.

    A formula is always called, since it may close over any number. But if it gives an expression
    that has been seen, the checks are not made again, and its Function is the known one.
    """

    def __init__(self, layout: Layout) -> None:
        """`layout` holds the name and the shape of each signal of x, z, r, u and p.

        A group may come a second time. Those signals follow the first, but `s.x` or `s.z` is still
        only the first.
        """
        self.fingerprint = repr(layout)
        own = {
            group: sum(math.prod(shape) for _, shape in signals) for group, signals in layout[:5]
        }
        sizes = dict.fromkeys(own, 0) | {"t": 1, "target": own["r"]}
        for group, signals in layout:
            sizes[group] += sum(math.prod(shape) for _, shape in signals)
        self.point = Point(**{name: ca.SX.sym(name, sizes[name]) for name in Point._fields})
        self._known = Recent(256)
        values = {
            k: v[: own.get(k, sizes[k]), 0] for k, v in self.point._asdict().items() if k != "p"
        }
        offsets = dict.fromkeys(own, 0)
        for group, signals in layout:
            for name, shape in signals:
                size, offset = math.prod(shape), offsets[group]
                if name in values and not (name == group and size == own[group]):
                    raise ModelError(
                        f"The name {name} is taken. Names must differ from one another and "
                        "from t, x, z, r, u and target."
                    )
                value, offsets[group] = (
                    getattr(self.point, group)[offset : offset + size],
                    offset + size,
                )
                if len(shape) == 2:
                    value = ca.reshape(value, shape[1], shape[0]).T  # stored row by row
                values[name] = value
        self._transposed = {name: value.T for name, value in values.items()}

    def trace(
        self,
        formula: Formula,
        what: str,
        size: int | None = None,
        without: Collection[str] = (),
        margin: bool = False,
        outputs: Mapping[str, Formula] | None = None,
    ) -> ca.Function:
        """The formula as a Function of a Point, with a column of `size` entries as its result.

        It may not read the fields of Point in `without`. The sign of a `margin` is its meaning.
        """
        return self._traced(formula, what, size, without, margin, outputs)[1]

    def evaluate(
        self, formula: Formula, what: str, size: int | None = None, without: Collection[str] = ()
    ) -> Expression:
        """The formula's checked expression."""
        return self._traced(formula, what, size, without, False)[0]

    def margin(self, formula: Formula, what: str, size: int | None = None) -> Expression:
        """The checked expression of a formula whose sign is its meaning."""
        return self._traced(formula, what, size, (), True)[0]

    def function(self, value: Expression) -> ca.Function:
        return ca.Function("formula", list(self.point), [ca.densify(ca.SX(value))])

    def _traced(
        self,
        formula: Formula,
        what: str,
        size: int | None,
        without: Collection[str],
        margin: bool,
        outputs: Mapping[str, Formula] | None = None,
    ) -> tuple[Expression, ca.Function]:
        if not callable(formula):
            raise ModelError(f"{what} must be a function of one argument, as in `lambda s: ...`.")
        with explained(what):
            value = column(formula(Values(self._transposed, outputs)), margin)
        if size is not None and value.numel() != size:
            raise ModelError(f"{what} gives {value.numel()} values, but needs {size}.")
        fresh = ca.Function("formula", list(self.point), [ca.densify(value)], {"allow_free": True})
        if fresh.has_free():
            raise ModelError(
                f"{what} uses the free symbol {fresh.get_free()[0]}. Declare it as a signal or a "
                "parameter, and read it from the formula's argument."
            )
        function, passed = self._known.get(fingerprint(fresh), lambda: (fresh, set[object]()))
        if (checks := (*without, margin)) not in passed:
            self._check(value, function, what, defining_line(formula), without, margin)
            passed.add(checks)
        if not (can_fail(function) or calls_interpolant(function)):
            return value, function

        def rewritten() -> tuple[Expression, ca.Function]:
            own = with_tables(value) if calls_interpolant(function) else value
            own = with_failures_kept(own) if can_fail(function) else own
            return own, self.function(own)

        own, function = self._known.get((fingerprint(fresh), "rewritten"), rewritten)
        return ca.SX(own), function  # a copy, since the caller may assign to it

    def _check(
        self,
        value: Expression,
        function: ca.Function,
        what: str,
        line: str,
        without: Collection[str],
        margin: bool,
    ) -> None:
        for field in without:
            if ca.depends_on(value, getattr(self.point, field)):
                raise ModelError(f"{what} may not depend on the {_MEANINGS.get(field, field)}.")
        if _holds_nan(function):
            raise ModelError(f"{what}{line} holds a NaN. Perhaps {FLOAT_OF_SYMBOL}")
        signals = ca.vertcat(*self.point[:-1])
        if margin and any(holds_truth_value(entry, signals) for entry in value.nonzeros()):
            raise ModelError(
                f"{what}{line} is a comparison, or can only take the value of one, which is 0 or 1 "
                f"and so never negative. {ADVICE}"
            )


shared_scope = lru_cache(16)(Scope)


def column(value: Any, margin: bool = False) -> Expression:
    if margin and (isinstance(value, bool) or getattr(value, "dtype", None) == np.bool_):
        raise ModelError(f"it is a comparison, which is 0 or 1 and so never negative. {ADVICE}")
    if isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.dtype == object):
        return ca.vertcat(_NOTHING, *(column(entry, margin) for entry in value))
    if value is None or isinstance(value, ca.MX | str | dict):
        raise ModelError(
            f"it returned {type(value).__name__}. Return expressions of the formula's argument."
        )
    matrix = value if isinstance(value, ca.SX) else ca.SX(value)
    if min(matrix.shape) > 1:
        raise ModelError(f"it returned a {matrix.shape[0]}x{matrix.shape[1]} matrix, not a vector.")
    return ca.vec(matrix)


def _holds_nan(function: ca.Function) -> bool:
    return any(
        math.isnan(function.instruction_constant(k))
        for k in range(function.n_instructions())
        if function.instruction_id(k) == ca.OP_CONST
    )
