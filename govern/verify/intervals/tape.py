"""Run the instructions of a CasADi expression on intervals, with or without gradients."""

from collections.abc import Sequence
from typing import NamedTuple

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from ...errors import InputError, ModelError
from ...loop.interpolants import calls_interpolant, with_tables
from ...loop.tables import Table, table_of
from ..regions import require_bound
from .interval import ONE, ZERO, Array, Interval, exactly, pick
from .lookups import table_rule
from .operations import MINUS_ONE, RULES, SELECT


class UnsupportedOperationError(ModelError):
    """The expression holds an operation that has no interval form. The message names it."""


class Jet(NamedTuple):
    """Enclosures over some boxes: a value (boxes,) and its gradient (coordinates, boxes).

    No gradient means that the value does not vary within a box, or that none was asked for.
    """

    value: Interval
    gradient: Interval | None = None


class _Node(NamedTuple):
    operation: int
    arguments: tuple[int, ...] = ()
    number: float = 0.0  # a constant's value or an input's position
    table: Table | None = None  # that a call looks up


class Tape:
    """`outputs` as a straight-line program of the column of symbols `inputs`."""

    def __init__(self, inputs: ca.SX, outputs: ca.SX) -> None:
        self._nodes: list[_Node] = []
        self._known: dict[_Node, int] = {}
        function = ca.Function("tape", [inputs], [ca.densify(outputs)])
        if calls_interpolant(function):
            function = ca.Function("tape", [inputs], [with_tables(ca.vec(outputs))])
        self._outputs = self._read(function)
        self._last_use = dict.fromkeys(self._outputs, len(self._nodes))
        for index in reversed(range(len(self._nodes))):
            if index in self._last_use:
                for argument in self._nodes[index].arguments:
                    self._last_use.setdefault(argument, index)

    def __call__(self, inputs: Sequence[Jet]) -> list[Jet]:
        live: dict[int, Jet] = {}
        for index in sorted(self._last_use):
            operation, arguments, number, table = self._nodes[index]
            if operation == ca.OP_INPUT:
                live[index] = inputs[int(number)]
            elif operation == ca.OP_CONST:
                live[index] = Jet(exactly(number))
            else:
                live[index] = _apply(operation, table, [live[argument] for argument in arguments])
            for argument in set(arguments):
                if self._last_use[argument] == index:
                    del live[argument]
        return [live[index] for index in self._outputs]

    def _read(self, function: ca.Function) -> list[int]:
        registers: dict[int, int] = {}
        outputs, nodes = [0] * function.nnz_out(0), function.instructions_sx()
        for k in range(function.n_instructions()):
            operation = function.instruction_id(k)
            sources, targets = function.instruction_input(k), function.instruction_output(k)
            if operation == ca.OP_OUTPUT:
                outputs[targets[1]] = registers[sources[0]]
                continue
            if operation == ca.OP_INPUT:
                node = _Node(operation, number=sources[1])
            elif operation == ca.OP_CONST:
                node = _Node(operation, number=function.instruction_constant(k))
            elif operation in RULES or operation == ca.OP_IF_ELSE_ZERO:
                node = self._tightened(operation, tuple(registers[source] for source in sources))
            elif operation == ca.OP_CALL and (table := table_of(nodes[k].which_function())):
                node = _Node(operation, tuple(registers[source] for source in sources), 0.0, table)
            else:
                raise UnsupportedOperationError(f"{_name(function, k)} has no interval form")
            registers[targets[0]] = self._index(node)
        return outputs

    def _index(self, node: _Node) -> int:
        if node not in self._known:
            self._known[node] = len(self._nodes)
            self._nodes.append(node)
        return self._known[node]

    def _tightened(self, operation: int, arguments: tuple[int, ...]) -> _Node:
        """An equal node whose enclosure shrinks to the true range where the plain one does not."""
        zero = self._index(_Node(ca.OP_CONST))
        if operation == ca.OP_IF_ELSE_ZERO:
            return _Node(SELECT, (*arguments, zero))
        if operation == ca.OP_MUL and arguments[0] == arguments[1]:
            return _Node(ca.OP_SQ, arguments[:1])
        terms = [self._nodes[argument] for argument in arguments]
        if operation == ca.OP_ADD and all(
            term.operation == SELECT and term.arguments[2] == zero for term in terms
        ):
            for first, second in (terms, terms[::-1]):
                if self._nodes[second.arguments[0]] == _Node(ca.OP_NOT, first.arguments[:1]):
                    return _Node(SELECT, (*first.arguments[:2], second.arguments[1]))
        return _Node(operation, arguments)


def _name(function: ca.Function, k: int) -> str:
    operation = function.instruction_id(k)
    if operation == ca.OP_CALL:
        return f"the call of the function '{function.instructions_sx()[k].which_function().name()}'"
    names = {getattr(ca, name): name[3:].lower() for name in dir(ca) if name.startswith("OP_")}
    return f"the operation '{names.get(operation, operation)}'"


def _apply(operation: int, table: Table | None, arguments: list[Jet]) -> Jet:
    rule = table_rule(table) if table else RULES[operation]
    values = [argument.value for argument in arguments]
    result = rule.value(*values)
    if all(argument.gradient is None for argument in arguments):
        return Jet(result)
    total = None
    for slope, (_, gradient) in zip(rule.slopes(result, *values), arguments, strict=True):
        if gradient is None:
            continue
        term = (
            gradient if slope is ONE else -gradient if slope is MINUS_ONE else gradient.times(slope)
        )
        if operation == SELECT:  # a branch that is not taken may be undefined
            term = pick((slope.lo == 0) & (slope.hi == 0), ZERO, term)
        total = term if total is None else total + term
    return Jet(result, total)


def seeded(boxes: Interval, free: Sequence[int] = ()) -> list[Jet]:
    """Inputs for a tape from bounds (coordinates, boxes), with gradients in those `free`."""
    unit = dict(zip(free, np.eye(len(free))[:, :, None], strict=True))
    return [Jet(boxes[k], exactly(unit[k]) if k in unit else None) for k in range(len(boxes.lo))]


def stacked(parts: Sequence[Interval], shape: tuple[int, ...]) -> Interval:
    """The parts along a new first axis, each broadcast to `shape`."""
    whole = Interval(np.empty((len(parts), *shape)), np.empty((len(parts), *shape)))
    for k, part in enumerate(parts):
        whole.lo[k], whole.hi[k] = part.lo, part.hi
    return whole.only(whole.defined)


def enclose(
    expression: ca.SX, symbols: ca.SX, lower: ArrayLike, upper: ArrayLike
) -> tuple[Array, Array]:
    """Bound an expression over a box, by interval arithmetic that rounds outward.

    Args:
        expression: A column of CasADi SX expressions, shape (entries,).
        symbols: The column of n symbols on which it depends.
        lower: The box's lower corner, shape (n,). For several boxes, shape (n, boxes).
        upper: Its upper corner, in the same shape.

    Returns:
        A lower and an upper bound on the exact value, each of shape (entries,) or (entries, boxes).
        They are NaN where the expression may be undefined in the box.

    Raises:
        InputError: The corners have the wrong shape or order, the expression has another symbol, or
            one of its operations has no interval form.
    """
    require_bound(expression, symbols, "The expression")
    boxes = Interval(np.atleast_1d(lower).astype(float), np.atleast_1d(upper).astype(float))
    if boxes.lo.shape != boxes.hi.shape or len(boxes.lo) != symbols.numel():
        raise InputError(f"Give lower and upper one row for each of the symbols {symbols}.")
    if not np.all(boxes.defined):
        raise InputError("Each lower bound must be a number no greater than its upper bound.")
    with np.errstate(all="ignore"):
        outputs = Tape(symbols, expression)(seeded(boxes))
        bounds = stacked([output.value for output in outputs], boxes.lo.shape[1:])
    return bounds.lo, bounds.hi
