"""Where a run reads its Maps, and a warning for each that it reads outside its grid."""

import casadi as ca
import numpy as np

from ..loop.equations import Equations
from ..loop.graph import Graph
from ..loop.signals import Array
from ..loop.structure import per_structure
from ..loop.tables import Outside, Table, table_of

_ON_EDGE = 1e-9  # of an axis's length
_THERE = {
    Outside.HOLD: "A Map was read outside its grid, where it holds the value at its edge",
    Outside.EXTEND: "An interpolant was read outside its grid, where it extrapolates",
    Outside.ZERO: "A B-spline interpolant was read outside its grid, where it gives 0",
}


@per_structure
def map_arguments(eq: Equations) -> tuple[ca.Function, list[tuple[Table, int]]]:
    """Of a Point: each argument of each lookup. And for each of those, its table and its axis."""
    at = eq.symbols()
    formulas = (eq.advance, eq.command, eq.update, eq.memory_rate, eq.margins, eq.outputs)
    used = (
        f(*at) for f in (*formulas, eq.accumulated) if f and any(map(table_of, f.find_functions(0)))
    )
    graph = Graph(ca.cse(ca.vertcat(ca.SX(0, 1), *used)).nonzeros(), ca.SX(0, 1))
    reads = [(node, k) for node, table in graph.tables.items() for k in range(len(table.axes))]
    values = ca.vertcat(ca.SX(0, 1), *(graph.nodes[graph.operands[node][k]] for node, k in reads))
    return ca.Function("arguments", list(at), [values]), [(graph.tables[n], k) for n, k in reads]


def outside_maps(eq: Equations, least: Array, most: Array) -> list[str]:
    """`least` and `most` are the extremes of `map_arguments` in a run."""
    reads, warnings = map_arguments(eq)[1], []
    for table, k in dict.fromkeys(reads):
        own = [read == (table, k) for read in reads]
        ends, (first, last) = (least[own].min(), most[own].max()), table.axes[k].grid[[0, -1]]
        beyond = np.array([first - ends[0], ends[1] - last])
        if beyond.max() > _ON_EDGE * (last - first):
            warnings.append(
                f"{_THERE[table.outside]}: its axis {k} runs from {first:g} to {last:g}, and was "
                f"read at {ends[int(beyond.argmax())]:.6g}."
            )
    return warnings
