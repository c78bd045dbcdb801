"""The shifts of some symbols that a set of formulas cannot see, as a - b cannot see both rise."""

from collections.abc import Sequence
from typing import TypeAlias

import casadi as ca
import numpy as np

from .signals import Array, Expression

Row: TypeAlias = dict[int, float]  # by how much a value moves with each symbol's shift
_SUMS = {
    ca.OP_ASSIGN: (1,),
    ca.OP_ADD: (1, 1),
    ca.OP_SUB: (1, -1),
    ca.OP_NEG: (-1,),
    ca.OP_TWICE: (2,),
}
_ROUNDING = 1e-13


def idle_shifts(
    values: Expression, symbols: Expression, free: Sequence[int], followed: Sequence[int | None]
) -> Array:
    """A basis, as columns, of the shifts of the `free` symbols that leave each value as it is.

    A value that has a symbol in `followed` must shift as that symbol does.

    Sums and constant multiples pass a shift on. Any other operation must be given none.
    """
    function = ca.Function("shifts", [symbols], [ca.densify(values)], {"allow_free": True})
    moves, numbers, demands = dict[int, Row](), dict[int, float](), list[Row]()
    alive = set(free)
    for k in range(function.n_instructions()):
        if not alive:
            break
        operation, row = function.instruction_id(k), Row()
        reads, writes = function.instruction_input(k), function.instruction_output(k)
        new = []
        if operation == ca.OP_INPUT:
            row = {reads[1]: 1.0} if reads[1] in alive else {}
        elif operation == ca.OP_OUTPUT:
            own = followed[writes[1]]
            new = [_sum((1, moves[reads[0]]), (-1, {} if own is None else {own: 1.0}))]
        elif operation in _SUMS:
            row = _sum(*zip(_SUMS[operation], (moves[j] for j in reads), strict=False))
        elif operation == ca.OP_MUL and reads[0] in numbers:
            row = _sum((numbers[reads[0]], moves[reads[1]]))
        elif operation in (ca.OP_MUL, ca.OP_DIV) and numbers.get(reads[1]):
            row = _sum(
                (numbers[reads[1]] ** (1 if operation == ca.OP_MUL else -1), moves[reads[0]])
            )
        elif operation not in (ca.OP_CONST, ca.OP_PARAMETER):
            new = [moves.get(j, {}) for j in reads]
        for demand in ({j: v for j, v in each.items() if j in alive} for each in new):
            if len(demand) == 1:
                alive -= demand.keys()
            elif demand:
                demands.append(demand)
        for j in writes if operation != ca.OP_OUTPUT else ():
            moves[j] = row
            numbers.pop(j, None)
        if operation == ca.OP_CONST:
            numbers[writes[0]] = function.instruction_constant(k)
    return _null_space(demands, sorted(alive), symbols.numel())


def _sum(*terms: tuple[float, Row]) -> Row:
    total: Row = {}
    for factor, row in terms:
        for k, value in row.items():
            before = total.get(k, 0.0)
            total[k] = before + factor * value
            if not abs(total[k]) > _ROUNDING * abs(before):
                del total[k]
    return total


def _null_space(demands: list[Row], alive: list[int], size: int) -> Array:
    """By elimination, so that an entry that must not move stays exactly 0."""
    basis = np.eye(size)[:, alive]
    for demand in demands:
        terms = np.array(list(demand.values()))[:, None] * basis[list(demand)]
        effects = np.where(abs(terms.sum(0)) > _ROUNDING * abs(terms).sum(0), terms.sum(0), 0)
        if effects.any():
            j = int(np.flatnonzero(effects)[0])
            taken = np.outer(basis[:, j], effects / effects[j])
            basis = np.where(abs(basis - taken) > _ROUNDING * abs(taken), basis - taken, 0)
            basis = np.delete(basis, j, axis=1)
    return basis
