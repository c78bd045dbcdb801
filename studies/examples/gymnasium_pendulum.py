"""Keep Gymnasium's pendulum upright under a random agent, by a safety filter round its actions.

Its motor is too weak to catch it beyond a lean of 0.41 rad. It needs the package gymnasium.
"""

from typing import Any

import casadi as ca
import gymnasium
import numpy as np

import govern

PERIOD, MOST_TORQUE, MOST_LEAN = 0.05, 2.0, 0.3  # s, N m and rad


def design() -> govern.Design:
    def step(s: govern.Values) -> list[Any]:
        spin = s.spin + PERIOD * (15 * ca.sin(s.lean) + 3 * s.torque)
        return [s.lean + PERIOD * spin, spin]

    state = govern.Signals(lean="rad", spin="rad/s")
    plant = govern.Plant(state, govern.Signals(torque="N m"), step=step, period=PERIOD)
    backup = govern.Law(
        govern.Signals(goal="rad"),
        lambda s: 8 * (s.goal - s.lean) - 3 * s.spin - 5 * ca.sin(s.lean),
    )
    limits = [
        govern.Constraint("torque", lambda s: MOST_TORQUE - ca.fabs(s.torque), "N m"),
        govern.Constraint("lean", lambda s: MOST_LEAN - ca.fabs(s.lean), "rad"),
    ]
    return govern.Design(
        govern.ClosedLoop(plant, backup, limits),
        start=[0, 0],
        target=[0],
        duration=10,
        governor=govern.SafetyFilter(horizon=1.5),
    )


class Filtered(gymnasium.Wrapper[Any, Any, Any, Any]):
    """The agent's action is the request, and the environment gets the filter's command."""

    def reset(self, **options: Any) -> tuple[Any, dict[str, Any]]:
        self._observation, info = self.env.reset(**options)
        self._controller, self._steps = govern.Controller(design()), 0
        return self._observation, info

    def step(self, action: Any) -> tuple[Any, Any, bool, bool, dict[str, Any]]:
        cos, sin, spin = self._observation
        state, t = [np.arctan2(sin, cos), spin], self._steps * PERIOD
        command = self._controller.step(t, state, requested=action)
        self._observation, reward, ended, cut_short, info = self.env.step(command)
        self._steps += 1
        return self._observation, reward, ended, cut_short, info | {"command": command}


def largest_lean(filtered: bool, episodes: int = 5) -> float:
    plain, leans = gymnasium.make("Pendulum-v1"), []
    environment = Filtered(plain) if filtered else plain
    environment.action_space.seed(0)
    for seed in range(episodes):
        environment.reset(seed=seed, options={"x_init": 0.1, "y_init": 0.1})
        over = False
        while not over:
            (cos, sin, _), _, _, over, _ = environment.step(environment.action_space.sample())
            leans.append(abs(np.arctan2(sin, cos)))
    return float(max(leans))


if __name__ == "__main__":
    for filtered in (False, True):
        print(f"With {filtered=}, it leans by up to {largest_lean(filtered):.4f} rad.")
