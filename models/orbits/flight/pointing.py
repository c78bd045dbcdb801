"""Turn the thrust toward where it is wanted, no faster than the spacecraft can."""

import casadi as ca

from govern import Expression, any_of

_TINY = 1e-30


def unit(vector: Expression) -> Expression:
    """It is 0 for a vector of zeros."""
    return vector / ca.fmax(ca.norm_2(vector), _TINY)


def turned(pointing: Expression, wanted: Expression, most: Expression) -> Expression:
    """A unit vector, moved toward another by at most so many rad. Either may be 0, for none."""
    along = ca.dot(pointing, wanted)
    across = wanted - along * pointing
    # Right about, any way round is as short. The second choice is for when the first lies ahead.
    aside = ca.if_else(ca.fabs(pointing[2]) < 0.9, ca.DM([0, 0, 1]), ca.DM([1, 0, 0]))
    across = ca.if_else(ca.norm_2(across) > 1e-3 * -along, across, ca.cross(aside, pointing))
    on_the_way = unit(ca.cos(most) * pointing + ca.sin(most) * unit(across))
    too_far = angle_between(pointing, wanted) > most
    return ca.if_else(any_of(wanted != 0), ca.if_else(too_far, on_the_way, wanted), pointing)


def angle_between(one: Expression, other: Expression) -> Expression:
    """It is 0 if either is 0."""
    return ca.atan2(ca.norm_2(ca.cross(one, other)), ca.dot(one, other) + _TINY)


def useful_share(pointing: Expression, wanted: Expression) -> Expression:
    """Of the thrust that is wanted, what to give on the way there: none beyond 60 deg."""
    return ca.fmax(ca.fmin(2 * ca.dot(pointing, wanted) - 1, 1), 0)
