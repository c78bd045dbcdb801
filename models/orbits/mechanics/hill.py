"""Hill's frame of a spacecraft: radial, along-track (transverse) and normal axes.

A state is a column of position and velocity, in any one unit of length. The frame turns about its
normal at the osculating rate h/r^2. Each function takes numbers or CasADi expressions.
"""

import casadi as ca

from govern import Expression


def hill_axes(reference: Expression) -> Expression:
    """The matrix whose columns are the three axes, from an inertial state."""
    position, velocity = ca.vertsplit(ca.vertcat(reference), 3)
    momentum = ca.cross(position, velocity)
    radial, normal = position / ca.norm_2(position), momentum / ca.norm_2(momentum)
    return ca.horzcat(radial, ca.cross(normal, radial), normal)


def frame_velocity(reference: Expression, position: Expression) -> Expression:
    """How fast the frame's turning carries a point that is fixed in it, on its own axes."""
    r, v = ca.vertsplit(ca.vertcat(reference), 3)
    return ca.norm_2(ca.cross(r, v)) / ca.sumsqr(r) * ca.vertcat(-position[1], position[0], 0)


def to_hill(reference: Expression, offset: Expression) -> Expression:
    """Position and rate in the turning frame, from the difference of two inertial states."""
    axes = hill_axes(reference)
    position, velocity = (axes.T @ part for part in ca.vertsplit(ca.vertcat(offset), 3))
    return ca.vertcat(position, velocity - frame_velocity(reference, position))


def from_hill(reference: Expression, relative: Expression) -> Expression:
    """The difference of inertial states, from position and rate in the turning frame."""
    axes = hill_axes(reference)
    position, rate = ca.vertsplit(ca.vertcat(relative), 3)
    return ca.vertcat(axes @ position, axes @ (rate + frame_velocity(reference, position)))
