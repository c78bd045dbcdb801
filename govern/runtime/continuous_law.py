"""Advance a continuous law's memory between two calls of a Controller."""

import math
from dataclasses import replace

import casadi as ca
import numpy as np

from ..errors import InputError
from ..governors.base import Situation
from ..loop.closed_loop import ClosedLoop
from ..loop.numeric import evaluated
from ..loop.signals import Array
from ..loop.tracing import Point


class ContinuousMemory:
    """What the sensors give is taken to move in a straight line from one call to the next."""

    def __init__(self, loop: ClosedLoop) -> None:
        eq = loop.equations.law
        own = eq.symbols()

        def closed(formula: ca.Function) -> ca.Function:
            return ca.Function("formula", list(own), [ca.densify(formula(*eq.sample(own)))])

        self._loop, self._update = loop, closed(eq.update)
        self._rate = eq.memory_rate and closed(eq.memory_rate)
        self._trigger = eq.trigger and closed(eq.trigger)

    def advanced(self, last: Situation, now: Situation) -> Array:
        from scipy.integrate import solve_ivp

        if now.t < last.t:
            raise InputError(f"The time went back from {last.t:g} s to {now.t:g} s.")
        z = last.z

        def rate(t: float, z: Array) -> Array:
            assert self._rate
            x = last.x + (t - last.t) / (now.t - last.t) * (now.x - last.x)
            return np.array(self._rate(*self._point(replace(last, t=t, x=x, z=z))).full().ravel())

        if self._rate and now.t > last.t:
            scale = self._loop.scale()[self._loop.plant.state.size :]
            z = solve_ivp(rate, (last.t, now.t), z, "LSODA", rtol=1e-8, atol=1e-10 * scale).y[:, -1]
        return z

    def updated(self, since: float | None, now: Situation, moved: bool) -> Array:
        """After the governor's turn. With no time `since` a last call, an update is due."""
        at, period = self._point(now), self._loop.law.update_period
        if moved:
            at = at._replace(z=evaluated(self._loop.equations.law.retarget, at))
        due = since is None or (
            period and math.floor(now.t / period + 1e-9) > math.floor(since / period + 1e-9)
        )
        return (
            evaluated(self._update, at)
            if due or (self._trigger and float(self._trigger(*at)) < 0)
            else np.array(at.z)
        )

    def _point(self, now: Situation) -> Point:
        return self._loop.point(t=now.t, x=now.x, z=now.z, r=now.r, target=now.target, p=now.p)
