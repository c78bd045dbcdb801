"""The tube around a prediction: the radius by which each part of the margins may be off.

The prediction is cut into legs, over each of which the linearised loop of deviation.py is frozen.
A source of error adds a column g_j to the deviation in each leg j, and the worst that it can do to
a part c is the sum of |c g_j| over all the legs so far. That sum grows ever longer. But for any
weights w_j above 0, by the Cauchy-Schwarz inequality,

    sum |c g_j| <= sqrt(sum w_j) sqrt(c (sum g_j g_j' / w_j) c')

and both of these sums have a fixed size: `weight` and the matrix `shape` of an ellipsoid. Weights
fade with age at the source's own `fading` rate, which decides how tight the bound is, but never
whether it holds. The error in the first state and that in the present sample are large beside the
rest, so each keeps an exact column of its own.

The call "widen" moves the tube over the leg that starts now, and leaves `radii` for all of it.
"""

import casadi as ca
import numpy as np

from ..loop.equations import finite
from ..loop.logic import all_of, any_of, negation
from ..loop.signals import Expression
from ..loop.tracing import Point
from .deviation import Deviation
from .matrices import Stored, write_exponential
from .program import Program

_NUDGE = 1e-9  # of each state's scale: a norm has no slope at exactly 0
_ENDLESS = 1e30  # the radius where the linearisation is not a number


def declare_tube(m: Program, deviation: Deviation) -> Expression:
    """The variables that a caller sets or reads. It returns the `extra` of the Deviation."""
    sources = len(deviation.first)
    m.declare(
        true_values=("the uncertain parameters of the plant that is predicted", deviation.values),
        half_widths=("those of the sources of error", sources),
        fading=("for each source, the rate at which its weights fade", sources),
        radii=("how far each part of the margins may be off in this leg", deviation.radii),
        radii_sum=("those, summed over the prediction", deviation.radii),
        waived="whether the margins are not judged in this leg",
        trusted="whether this leg is judged with no tube",
        leg="how long this leg lasts",
        sample_span="the time between two samples or updates of the law",
        sampling="whether the law is sampled or updated as this leg begins",
        first_leg="whether this is the first leg of a prediction",
    )
    if deviation.equations.arrival:
        m.declare(arriving="whether a delayed command arrives as this leg begins")
    return ca.vertcat(m["true_values"], m["radii"], m["waived"])


def write_tube(m: Program, deviation: Deviation, at: Point, during: Point) -> None:
    """Add the call "widen". The leg begins at `at`, which after its sample is `during`."""
    n, sources = deviation.size, len(deviation.first)
    if not (sources and deviation.radii):
        m.block("widen", {"first_leg": 0}, m.RETURN)
        return
    nudge = _NUDGE * m["scale"][: at.x.numel()] * np.sqrt(np.arange(2, 2 + at.x.numel()))
    jump, kick = deviation.at_sample(*at._replace(x=at.x + nudge), m["half_widths"])
    flow, push, slopes, direct = deviation.between(
        *during._replace(x=during.x + nudge), m["half_widths"]
    )
    otherwise = ca.SX.eye(n)
    if deviation.equations.arrival:
        otherwise = ca.if_else(
            all_of(m["arriving"], negation(m["sampling"])), deviation.arrival, otherwise
        )
    jump = ca.sparsify(ca.if_else(_samples(m, deviation), jump, otherwise))
    first = ca.SX(n, sources)
    for source, entry in enumerate(deviation.first):
        if entry >= 0:
            first[entry, source] = m["half_widths"][source]
    columns = ca.densify(ca.vertcat(m["fading"].T, first, kick, push, direct))

    flow, slopes = ca.sparsify(flow), ca.sparsify(slopes)
    matrices = {
        name: (Stored(m, name, f"the matrix {name} of this leg", value.sparsity()), value)
        for name, value in {"jump": jump, "flow": flow, "slopes": slopes}.items()
    }
    tube_size = n * (n + 1) // 2 + 2 * n + 1
    m.declare(
        all_columns=("for each source, its `columns`", columns.numel()),
        columns=("one source's fading, first error, kick, push and direct part", columns.size1()),
        all_tubes=("for each source, its `tube`", sources * tube_size),
        tube=("one source's shape, weight, and two exact columns", tube_size),
        source="the source that is being moved on",
    )
    values = {"all_columns": columns, "source": 0, "radii": 0}
    for stored, value in matrices.values():
        values |= stored.set(value)
    jump, flow, slopes = (stored.value for stored, _ in matrices.values())
    if deviation.equations.discrete:
        m.block("widen", values, "widen_source")
        transition, response = flow, ca.SX.eye(n)
    else:
        m.block("widen", values, "widen_exponential")
        moving = ca.sparsify(ca.horzcat(flow, push)).sparsity().row()
        response = write_exponential(
            m, "widen_exponential", flow, sorted(set(moving)), m["leg"], "widen_transition"
        )
        product = response @ flow
        change = Stored(
            m, "change", "the transition over the leg, less the identity", product.sparsity()
        )
        m.block("widen_transition", change.set(product), "widen_source")
        transition = ca.SX.eye(n) + change.value
    _write_sources(m, deviation, jump, transition, response, slopes)


def _samples(m: Program, deviation: Deviation) -> Expression:
    """The first command is worked out from the very state that was sensed, if all of it is."""
    return all_of(m["sampling"], any_of(deviation.estimated, negation(m["first_leg"])))


def _write_sources(
    m: Program,
    deviation: Deviation,
    jump: Expression,
    transition: Expression,
    response: Expression,
    slopes: Expression,
) -> None:
    n, eq, upper = deviation.size, deviation.equations, ca.Sparsity.upper(deviation.size)
    fading, first, kick, push, direct = _split(m["columns"], 1, n, n, n)
    tube = ca.if_else(m["first_leg"], 0, m["tube"])
    entries, weight, earliest, latest = _split(tube, upper.nnz(), 1, n)
    shape = ca.triu2symm(ca.SX(upper, entries))
    earliest = ca.if_else(m["first_leg"], first, earliest)

    def absorbed(column: Expression, own: Expression) -> tuple[Expression, Expression]:
        return shape + column @ (column / own).T, weight + ca.if_else(any_of(column), own, 0)

    def moved(matrix: Expression) -> tuple[Expression, Expression, Expression]:
        symmetric = ca.triu2symm(ca.triu(shape))
        return matrix @ symmetric @ matrix.T, matrix @ earliest, matrix @ latest

    def radii() -> Expression:
        spread = ca.sum2((slopes @ ca.triu2symm(ca.triu(shape))) * slopes)
        exact = ca.fabs(slopes @ earliest) + ca.fabs(slopes @ latest) + ca.fabs(direct)
        return ca.sqrt(ca.fabs(weight * spread)) + exact

    if eq.timed:
        sampling = _samples(m, deviation)
        shape, weight = absorbed(ca.if_else(sampling, latest, 0), m["sample_span"])
        shape, earliest, arrived = moved(jump)
        latest = ca.if_else(sampling, kick, arrived if eq.arrival else latest)
    at_start = radii()
    shape, earliest, latest = moved(transition)
    fade = 1 + fading * m["leg"]
    shape, weight = shape * fade, weight / fade
    shape, weight = absorbed(response @ push, m["leg"])
    at_end = at_start if eq.discrete else radii()  # a discrete plant has nothing between its steps
    widest = ca.if_else(finite(at_start + at_end), ca.fmax(at_start, at_end), _ENDLESS)

    row = {"tube": m.row("all_tubes", m["source"], "tube")}
    load = row | {"columns": m.row("all_columns", m["source"], "columns")}
    m.block("widen_source", {}, "widen_move", load=load)
    kept = ca.project(shape, upper).nonzeros()
    m.block(
        "widen_move",
        {
            "tube": ca.vertcat(*kept, weight, earliest, latest),
            "radii": m["radii"] + widest,
            "source": m["source"] + 1,
        },
        m.branch((m["source"] + 1 < len(deviation.first), "widen_source"), otherwise="widened"),
        store=row,
    )
    values = {"radii": ca.if_else(m["trusted"], 0, m["radii"]), "first_leg": 0}
    m.block("widened", values | {"radii_sum": m["radii_sum"] + m["radii"]}, m.RETURN)


def _split(vector: Expression, *sizes: int) -> list[Expression]:
    """Pieces of the given sizes, and then the rest."""
    return list(ca.vertsplit(vector, [0, *np.cumsum(sizes).tolist(), vector.numel()]))
