"""Put a Table in place of each `casadi.interpolant`, so that it has bounds and plain C too."""

import math
import re
from functools import cache

import casadi as ca
import numpy as np

from .failing_calls import serialised
from .graph import CALL_RESULT, Graph
from .maps import spline_through
from .signals import Array, Expression
from .tables import Axis, Outside, Table

_KINDS = ("LinearInterpolant", "BSplineInterpolant")


def calls_interpolant(function: ca.Function) -> bool:
    return any(inner.class_name() in _KINDS for inner in function.find_functions(0))


def with_tables(values: Expression) -> Expression:
    """The same dense column. Each table does outside its grid what the interpolant did."""
    graph, changed = Graph(ca.densify(values).nonzeros(), ca.SX(0, 1)), dict[int, Expression]()
    known: dict[int, ca.Function | None] = {}

    def given(node: int) -> list[Expression]:
        return [changed.get(k, graph.nodes[k]) for k in graph.operands[node]]

    @cache
    def results(call: int) -> list[Expression] | None:
        function, arguments = graph.nodes[call].which_function(), ca.vertcat(*given(call))
        if hash(function) not in known:
            known[hash(function)] = _as_tables(function)
        if replacement := known[hash(function)]:
            return list(replacement(arguments).nonzeros())
        if changed.keys().isdisjoint(graph.operands[call]):
            return None
        cuts = np.cumsum([0, *map(function.nnz_in, range(function.n_in()))]).tolist()
        parts = enumerate(ca.vertsplit(arguments, cuts))
        outputs = function.call([ca.SX(function.sparsity_in(k), part) for k, part in parts])
        return [entry for output in outputs for entry in output.nonzeros()]

    for node, (operation, operands) in enumerate(
        zip(graph.operations, graph.operands, strict=True)
    ):
        if operation == CALL_RESULT:
            if found := results(operands[0]):
                changed[node] = found[graph.nodes[node].which_output()]
        elif operation != ca.OP_CALL and not changed.keys().isdisjoint(operands):
            changed[node] = graph.applied(node, given(node))
    return ca.vertcat(ca.SX(0, 1), *(changed.get(k, graph.nodes[k]) for k in graph.outputs))


def _as_tables(function: ca.Function) -> ca.Function | None:
    """Of all its arguments in one column. None if it is no interpolant, or of an unusual kind."""
    if function.class_name() not in _KINDS or function.size2_in(0) > 1:
        return None
    data, linear = serialised(function), function.class_name() == _KINDS[0]
    x, outside = ca.SX.sym("x", function.numel_in(0)), Outside.EXTEND if linear else Outside.ZERO
    given = ca.SX.sym("values", function.numel_in(1) if function.n_in() > 1 else 0)
    grids = _split(data, "Interpolant::grid", "Interpolant::offset")
    if linear:
        axes = [Axis(np.r_[grid[:1], grid, grid[-1:]], 1) for grid in grids]
        values = _vectors(data, "Interpolant::values")[0]
    else:
        knots = _split(data, "BSplineCommon::knots", "BSplineCommon::offset")
        axes = list(map(Axis, knots, map(int, _vectors(data, "BSplineCommon::degree")[0])))
        values = _vectors(data, "BSpline::coeffs")[-1]  # after those of any derivatives
    shape = [function.numel_out(0), *(axis.size for axis in axes)]
    plain = all(a.degree and a.grid.size > 1 and np.all(np.diff(a.grid) > 0) for a in axes)
    if not (
        plain and len(axes) == x.numel() and (given.numel() or values.size) == math.prod(shape)
    ):
        return None
    outputs = []
    for places in np.arange(math.prod(shape)).reshape(shape, order="F"):  # as CasADi has them
        own = (
            spline_through(axes, grids, given[places.ravel().tolist()]) if given.numel() else given
        )
        table = Table(tuple(axes), outside, None if given.numel() else values[places.ravel()])
        outputs.append(table.shared().value(ca.vertcat(x, own)))
    return ca.Function("tables", [ca.vertcat(x, given)], [ca.vertcat(*outputs)])


def _split(data: bytes, name: str, offsets: str) -> list[Array]:
    return np.split(_vectors(data, name)[0], _vectors(data, offsets)[0][1:-1].astype(int))


def _vectors(data: bytes, name: str) -> list[Array]:
    """Each field of this name: its length, and then a tag and eight bytes for each entry."""
    vectors = []
    for found in re.finditer(name.encode() + rb"VJ(.{8})(.)", data, re.DOTALL):
        kind = np.dtype([("tag", "u1"), ("value", "f8" if found[2] == b"d" else "i8")])
        count = int(np.frombuffer(found[1], "i8")[0])
        vectors.append(np.frombuffer(data, kind, count, found.start(2))["value"].astype(float))
    return vectors or [np.empty(0)]
