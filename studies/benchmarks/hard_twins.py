"""The loops of `hard_plants`, written again in NumPy."""

import numpy as np

from .twin import Array, Twin


def tank_twin() -> Twin:
    return Twin(
        motion=lambda x, u, _, outlet: (u - outlet * np.sqrt(x)) / 2,
        law=lambda x, _, r: 0.1 * np.sqrt(r) + 0.05 * (r - x),
        margins=lambda x, u: np.concatenate([1 - x / 2, u / 0.2, 1 - u / 0.2]),
        rest=lambda r: r,
        hold=1,
        samples=300,
        settling=180,
        origin=np.array([1.0]),
        target=np.array([1.9]),
        varying=np.array([[0.07, 0.13]]),
        sensing=np.zeros(1),
    )


def cart_twin() -> Twin:
    return Twin(
        motion=lambda x, u, _, gust: np.array([x[1], u[0] + gust[0] - 0.5 * x[1]]),
        law=lambda x, _, r: np.clip(9 * (r - x[0]) - 5 * x[1], -1, 1),
        margins=lambda x, _: np.array([1 - x[1] / 1.5, 1 + x[1] / 1.5, 1 - x[0] / 2.1]),
        rest=lambda r: np.concatenate([r, 0 * r]),
        hold=0.05,
        samples=400,
        settling=150,
        origin=np.zeros(1),
        target=np.array([2.0]),
        varying=np.array([[-0.3, 0.3]]),
        sensing=np.zeros(2),
    )


def reactor_twin() -> Twin:
    def rate(x: Array, u: Array, _: Array, activity: Array) -> Array:
        made = activity[0] * 7.2e10 * np.exp(-8750 / x[1]) * x[0]
        heat = 350 - x[1] + 209.2 * made + 2.092 * (u[0] - x[1])
        return np.array([(1 - x[0] - made) / 60, heat / 60])

    def rest(r: Array) -> Array:
        return np.concatenate([1 / (1 + 7.2e10 * np.exp(-8750 / r)), r])

    return Twin(
        motion=rate,
        law=lambda x, _, r: r - (350 - r + 209.2 * (1 - rest(r)[0])) / 2.092 + 4 * (r - x[1]),
        margins=lambda x, u: np.array([1 - x[1] / 355, u[0] / 270 - 1, 1 - u[0] / 340]),
        rest=rest,
        hold=3,
        samples=150,
        settling=90,
        origin=np.array([325.0]),
        target=np.array([352.0]),
        varying=np.array([[0.8, 1.2]]),
        sensing=np.zeros(2),
    )


def crane_twin() -> Twin:
    def rate(x: Array, u: Array, constants: Array, varying: Array) -> Array:
        load, wind, sin, cos = constants[0], varying[0], np.sin(x[2]), np.cos(x[2])
        push = u[0] - 0.5 * x[1] + wind * sin**2 + load * sin * (x[3] ** 2 + 9.81 * cos)
        gain = push / (2 + load * sin**2)
        return np.array([x[1], gain, x[3], (wind / load - gain) * cos - 9.81 * sin])

    def margins(x: Array, u: Array) -> Array:
        angle, force = x[2] / 0.35, u[0] / 10
        return np.array([1 - x[0] / 3.1, 1 - angle, 1 + angle, 1 - force, 1 + force])

    return Twin(
        motion=rate,
        law=lambda x, _, r: 6 * (r - x[0]) - 7 * x[1] + 12 * x[2],
        margins=margins,
        rest=lambda r: np.eye(4, 1) @ r,
        hold=0.1,
        samples=150,
        settling=120,
        origin=np.zeros(1),
        target=np.array([3.09]),
        constants=np.array([[0.8, 1.2]]),
        varying=np.array([[-0.2, 0.2]]),
        sensing=np.zeros(4),
    )
