"""Recognise a margin that is really a truth value. That is never negative, so it always passes."""

from itertools import product
from math import prod

import casadi as ca
import numpy as np

from .graph import COMPARISONS, LOGIC, Graph
from .signals import Array, Expression

_MOST_CASES = 4096
ADVICE = (
    "Write it as a margin: `b - a` for `a <= b`, a list of margins for `and`, and govern.union for "
    "`or`."
)


def holds_truth_value(entry: Expression, signals: Expression) -> bool:
    """Whether a scalar, or an operand that an if_else, fmin or fmax in it may select, is one.

    `signals` are the symbols that vary. The others are parameters.
    """
    if not ca.symvar(entry):  # such as a table, read at a fixed place
        return False
    if entry.op() in (ca.OP_ADD, ca.OP_SUB) and any(entry.dep(k).is_symbolic() for k in (0, 1)):
        return False  # the usual `limit - y`, which a fleet has thousands of
    graph = Graph([entry], ca.veccat(*ca.symvar(entry)))
    stepped = _piecewise_constant_nodes(graph)
    root = graph.outputs[0]
    waiting, seen = [root], set()
    while waiting:
        if (node := waiting.pop()) in seen or node not in graph.varying:
            continue
        seen.add(node)
        if node in stepped and (values := _values(graph, node)) is not None:
            only_0_and_1 = set(values) == {0, 1}
            if only_0_and_1 or (node == root and values.min() == 0):
                return True
            continue
        waiting += _selected(graph, node, signals)
    return False


def _selected(graph: Graph, node: int, signals: Expression) -> list[int]:
    """The operands whose value, or a fixed multiple of it, may become that of this node."""
    operation, operands = graph.operations[node], graph.operands[node]
    if branches := graph.branches(node):
        return list(branches[1:])
    if operation == ca.OP_IF_ELSE_ZERO:
        return [operands[1]]
    if operation in (ca.OP_FMIN, ca.OP_FMAX, ca.OP_AND, ca.OP_OR):
        return list(operands)
    if operation in (ca.OP_MUL, ca.OP_DIV):
        moving = [k for k in operands if ca.depends_on(graph.nodes[k], signals)]
        return moving if len(moving) == 1 else []
    return []


def _piecewise_constant_nodes(graph: Graph) -> set[int]:
    """The nodes that are made of nothing but tests and numbers, and so take only a few values."""
    stepped: set[int] = set()
    for node, (operation, operands) in enumerate(
        zip(graph.operations, graph.operands, strict=True)
    ):
        if operation == ca.OP_IF_ELSE_ZERO:
            operands = operands[1:]
        made_of_such = bool(operands) and stepped.issuperset(operands)
        if made_of_such or operation in (*COMPARISONS, *LOGIC, ca.OP_SIGN, ca.OP_CONST):
            stepped.add(node)
    return stepped


def _values(graph: Graph, node: int) -> Array | None:
    """The values of a stepped node, over every way in which its tests can come out."""
    stepped, cases = _piecewise_constant_nodes(graph), dict[int, set[float]]()
    waiting, used = [node], set()
    while waiting:
        if (k := waiting.pop()) in used:
            continue
        used.add(k)
        operation, operands = graph.operations[k], graph.operands[k]
        free = [operand for operand in operands if operand not in stepped]
        numbers = [float(graph.nodes[o]) for o in operands if graph.operations[o] == ca.OP_CONST]
        if len(free) == 2 and operation in COMPARISONS:
            cases[k] = {0.0, 1.0}
            continue
        # What is compared with numbers is tried on each side of them, so `v > 1` and `v < -1`
        # are never both true.
        for operand, threshold in product(free, numbers or [0.0]):
            nearby = np.nextafter(threshold, [-np.inf, threshold, np.inf])
            cases.setdefault(operand, set()).update(nearby.tolist())
        waiting += [operand for operand in operands if operand in stepped]
    choices = [sorted(values) for values in cases.values()]
    if prod(map(len, choices)) <= _MOST_CASES:
        table = np.array(list(product(*choices)))
    else:
        random = np.random.default_rng(0)
        table = np.column_stack([_biased_random_cases(values, random) for values in choices])
    known = {k: ca.DM(column) for k, column in zip(cases, table.T, strict=True)}
    for k in sorted(used - set(cases)):
        given = [known[operand] for operand in graph.operands[k]]
        if graph.operations[k] == ca.OP_CONST:
            known[k] = ca.DM(float(graph.nodes[k]))
        elif len(given) not in (1, 2) or graph.operations[k] in (ca.OP_CALL, -1):
            return None
        else:
            known[k] = (ca.DM.unary if len(given) == 1 else ca.DM.binary)(
                graph.operations[k], *given
            )
    return np.unique(known[node].full())


def _biased_random_cases(values: list[float], random: np.random.Generator) -> Array:
    """From all at the first value to all at the last, which a long `and` or `or` needs."""
    share = np.linspace(-0.1, 1.1, _MOST_CASES)
    return np.array(values)[random.binomial(len(values) - 1, np.clip(share, 0, 1))]
