"""CasADi calls that can fail: assertions, rootfinders and other solvers.

The rule is the same in every path: a call that fails gives NaN, and so does every formula that uses
its result, even through fmin or a comparison. A NaN then has its usual consequences, such as the
safe command. Only the branch of an if_else that is not taken does not count.
"""

import io
from collections.abc import Sequence
from contextlib import redirect_stderr, redirect_stdout
from typing import Any

import casadi as ca
import numpy as np

from .graph import CALL_RESULT, Graph
from .signals import Array, Expression

_ROOTFINDERS = ("FastNewton", "Newton", "Bisection", "KinsolInterface", "ImplicitToNlp")
# Other solvers are known by their first inputs: those of a QP, an NLP and an integrator.
_SOLVER_INPUTS = (["h", "g", "a"], ["x0", "p", "lbx"], ["x0", "z0", "p"])
_NEAR_ROOT = 1e-3  # of a root's size: the longest Newton step that may be left
_NO_RESIDUAL = 1e-9


def can_fail(function: ca.Function) -> bool:
    if "can_fail" not in (known := vars(function)):
        inner = (function, *function.find_functions(-1))
        known["can_fail"] = any(asserts(f) or is_solver(f) for f in inner)
    return bool(known["can_fail"])


def asserts(function: ca.Function) -> bool:
    return function.class_name() == "MXFunction" and ca.OP_ASSERTION in map(
        function.instruction_id, range(function.n_instructions())
    )


def is_solver(function: ca.Function) -> bool:
    kind = function.class_name()
    is_written_out = kind in ("SXFunction", "MXFunction")
    return kind in _ROOTFINDERS or (not is_written_out and function.name_in()[:3] in _SOLVER_INPUTS)


def serialised(function: ca.Function) -> bytes:
    """With the name of each field. It shows what CasADi has no other way to ask for."""
    letters = np.frombuffer(function.serialize({"debug": True}).encode(), np.uint8) - ord("a")
    return (letters[::2] + 16 * letters[1::2]).astype(np.uint8).tobytes()


def reports_failure(solver: ca.Function) -> bool:
    """Its option error_on_fail."""
    try:
        return serialised(solver).partition(b"::error_on_failb")[2][:1] != b"\0"
    except RuntimeError:
        return True


def with_failures_kept(value: Expression) -> Expression:
    """Each entry plus a term that is 0, or NaN if a call on which it depends has failed."""
    entries = ca.densify(value).nonzeros()
    graph = Graph(entries, ca.SX(0, 1))
    terms: dict[int, Expression] = {}
    below: list[frozenset[int]] = []  # for each node, the terms that it must carry

    def total(node: int) -> Expression:
        return sum((terms[k] for k in sorted(below[node])), ca.SX(0))

    for node, operands in enumerate(graph.operands):
        carried = frozenset().union(*(below[k] for k in operands))
        operation = graph.operations[node]
        if operation == ca.OP_IF_ELSE_ZERO and below[operands[1]]:
            terms[node] = ca.if_else(graph.nodes[operands[0]], total(operands[1]), 0)
            carried = below[operands[0]] | {node}
        elif operation == CALL_RESULT and can_fail(graph.nodes[operands[0]].which_function()):
            # CasADi would simplify a plainer zero, such as 0 * x, away.
            result, found = graph.nodes[node], _found_root(graph.nodes[operands[0]])
            terms[node] = ca.floor(0.5 + 0.25 * ca.cos(result) * ca.sqrt(2 * found - 1))
            carried |= {node}
        below.append(carried)
    return ca.vertcat(*(e + total(node) for e, node in zip(entries, graph.outputs, strict=True)))


def _found_root(call: Expression) -> Expression:
    """A rootfinder takes a NaN for no residual, and may have been told not to report failure."""
    solver = call.which_function()
    if solver.class_name() not in _ROOTFINDERS or solver.n_in() != solver.oracle().n_in():
        return 1
    flat = ca.vertcat(*(call.dep(k) for k in range(call.n_dep())))
    cuts = np.cumsum([0, *map(solver.nnz_in, range(solver.n_in()))]).tolist()
    given = [ca.SX(solver.sparsity_in(k), part) for k, part in enumerate(ca.vertsplit(flat, cuts))]
    root, unknown = solver.call(given)[0], ca.SX.sym("root", solver.sparsity_in(0))
    residual = ca.vec(solver.oracle().call([unknown, *given[1:]])[0])
    if reports_failure(solver):
        found = ca.sumsqr(residual) < np.inf
    else:
        step = ca.solve(ca.jacobian(residual, unknown), residual)
        size = ca.norm_2(ca.vec(unknown)) + ca.norm_2(ca.vec(unknown - given[0]))
        found = ca.logic_or(
            ca.norm_2(step) <= _NEAR_ROOT * size, ca.norm_2(residual) <= _NO_RESIDUAL
        )
    return ca.substitute(found, unknown, root)


def call_despite_failures(function: ca.Function, arguments: Sequence[Any]) -> list[Any]:
    """As `Function.call` on numbers, whose columns may stand for several calls."""
    given = [ca.DM(argument) for argument in arguments]
    count = max(a.numel() // max(1, function.numel_in(k)) for k, a in enumerate(given))
    function = function.map(count) if count > 1 else function
    flat = [np.resize(a.full().ravel("F"), function.nnz_in(k)) for k, a in enumerate(given)]
    results = despite_failures(function, flat)
    return [ca.DM(function.sparsity_out(k), result) for k, result in enumerate(results)]


def despite_failures(function: ca.Function, arguments: Sequence[Array]) -> list[Array]:
    """The nonzeros of its results, where CasADi's own evaluation raises. It is slow."""
    if function.class_name() == "Map":
        function = function.expand()
    results = [np.full(function.nnz_out(k), np.nan) for k in range(function.n_out())]
    if function.class_name() != "SXFunction":
        return results
    work: dict[int, float] = {}
    nodes = function.instructions_sx()
    for k in range(function.n_instructions()):
        operation = function.instruction_id(k)
        reads, writes = function.instruction_input(k), function.instruction_output(k)
        if operation == ca.OP_INPUT:
            work[writes[0]] = float(arguments[reads[0]][reads[1]])
        elif operation == ca.OP_OUTPUT:
            results[writes[0]][writes[1]] = work[reads[0]]
        elif operation == ca.OP_CONST:
            work[writes[0]] = function.instruction_constant(k)
        elif operation == ca.OP_CALL:
            values = _called(nodes[k].which_function(), np.array([work[j] for j in reads]))
            work.update(zip(writes, values.tolist(), strict=True))
        else:
            apply = ca.DM.unary if len(reads) == 1 else ca.DM.binary
            work[writes[0]] = float(apply(operation, *(work[j] for j in reads)))
    return results


def _called(function: ca.Function, flat: Array) -> Array:
    arguments = np.split(flat, np.cumsum([function.nnz_in(k) for k in range(function.n_in())])[:-1])
    results = [np.zeros(function.nnz_out(k)) for k in range(function.n_out())]
    buffer, run = function.buffer()
    for k, argument in enumerate(arguments):
        buffer.set_arg(k, argument.data)
    for k, result in enumerate(results):
        buffer.set_res(k, result.data)
    try:
        with redirect_stdout(io.StringIO()), redirect_stderr(io.StringIO()):  # it prints its inputs
            run()
        failed = buffer.ret()
    except RuntimeError:
        if not can_fail(function):
            raise
        failed = True
    return np.concatenate(despite_failures(function, arguments) if failed else results)
