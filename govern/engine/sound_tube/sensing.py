"""Narrow a tube's section to the states that fit what a controller with sensors knows.

The controller knows its memory and its estimate, w, but not the state x. For any matrix K, each
point of a section has x = K w + (x - K w), and the last term lies in the image of the section. So
any K gives a set that holds the true state. That of least squares makes it least, as in Schweppe,
"Recursive State Estimation: Unknown but Bounded Errors and System Inputs".
"""

import casadi as ca

from ...loop.signals import Expression
from ...loop.structure import per_structure
from .ellipsoids import Metric, Section, forms_of
from .model import TubeModel
from .steps import Step, by_reach, step_function

_DOUBT = 1e-5  # of each size, so that K stays modest where the section is flat


@per_structure
def narrowing(model: TubeModel) -> ca.Function:
    """(*Given, known) -> the section of the state's rows, and how far `known` is outside."""
    assert model.observe
    step, inputs = Step(model, len(model.rows), 0), model.observe.sx_in()[:2]
    given, y = step.given, forms_of(step.section.columns)
    values = model.observe(*inputs, given.fixed)
    forms = step.arithmetic.evaluate(values, ca.vertcat(*inputs), [*y, *step.unknowns(y)])
    old, _, new = step.split(forms)
    errors, box = by_reach(new, len(forms))

    count, like = len(model.known), [*model.known, *range(model.states)]
    known, sizes = ca.SX.sym("known", count), given.sizes[like]
    weights = ca.diag(ca.diag(step.metric.weight)[like])
    metric = Metric(ca.densify(weights), sizes, given.epsilon, model.constants)
    doubt = _DOUBT * sizes[:count, 0] + 8 * given.epsilon * ca.fabs(known)
    box += step.allowance(forms) + ca.vertcat(doubt, ca.SX(model.states, 1))
    joint = metric.merged(old, errors, box)
    seen = joint.leading(count)

    def through_gain(miss: Expression) -> Expression:
        """K times it. The factor is triangular, so K is its lower left block over its upper."""
        return (
            joint.factor[count:, :count] @ ca.solve(seen.factor, miss)
            if count and miss.numel()
            else 0
        )

    narrowed = Section(
        joint.centre[count:] + through_gain(known - seen.centre),
        joint.factor[count:, count:],
        joint.slopes[count:, :] - through_gain(seen.slopes),
    )
    distance = metric.leading(count).distance(seen, known, 0 * known) if count else ca.SX(0)
    return step_function("narrowing", [*given, known], [narrowed.packed(model.states), distance])
