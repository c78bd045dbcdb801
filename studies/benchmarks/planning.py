"""How soon the plan governor arrives, beside the least time, and with its Newton step spoiled."""

from dataclasses import dataclass, replace
from typing import Any

import casadi as ca
import numpy as np

import govern
from govern.governors.planning.newton import Newton
from govern.governors.planning.quickest import Quickest

from .least_time import least_time, replayed
from .quick_plants import CART, FOUR, Move, random_move
from .timing import heading, sized, target

SPOILS = ("NaN", "noise", "its negative")
_FIRST_SEED = 100  # the governor's constants were chosen on the first 50


class _SpoiledNewton(Newton):
    def _write_forward(self) -> None:
        super()._write_forward()
        m, s, count = self.m, self.s, self.s.steps.numel()
        m.declare(spoil="which of SPOILS", spoil_seed="that of the noise")
        m.set(spoil_seed=ca.fmod(16807 * (m["spoil_seed"] + 1), 2**31 - 1))
        noise = ca.norm_inf(s.steps) * ca.sin(m["spoil_seed"] * ca.DM(range(1, count + 1)) ** 1.5)
        s.steps = ca.if_else(m["spoil"] == 0, np.nan, ca.if_else(m["spoil"] == 1, noise, -s.steps))


class _SpoiledSearch(Quickest):
    def newton(self) -> type[Newton]:
        return _SpoiledNewton


@dataclass(frozen=True, kw_only=True, eq=False)
class Spoiled(govern.PlanGovernor):
    by: str

    def _search(self, recipe: Any, shape: Any) -> Any:
        search, shape = super()._search(recipe, shape)
        given = {name: value for name, value in vars(search).items() if name != "fingerprint"}
        given["settings"] = {**search.settings, "spoil": SPOILS.index(self.by)}
        return _SpoiledSearch(**given), shape


def arrival(move: Move, governor: govern.Governor) -> tuple[float, float]:
    """As `replayed` gives it, with a `Controller` in the loop."""
    return replayed(move, govern.Controller(move.design(governor)).step)


def _spoiled(move: Move, by: str) -> tuple[float, float]:
    """Noise can make it creep, so a run that is still on its way is given longer."""
    for times in (3, 12):
        longer = replace(move, duration=times * move.duration)
        if (found := arrival(longer, Spoiled(horizon=move.horizon, by=by)))[0] < np.inf:
            break
    return found


def _quickest() -> None:
    moves = [
        *sized(FOUR, FOUR[:1]),
        *map(random_move, range(_FIRST_SEED, _FIRST_SEED + sized(50, 0))),
    ]
    late, behind, most, spoiled = [], [], [], []
    for move in moves:
        governor = govern.PlanGovernor(horizon=move.horizon)
        ours, used = arrival(move, governor)
        plain = arrival(move, govern.ReferenceGovernor(horizon=move.horizon))[0]
        run = govern.simulate(move.design(governor, output_step=move.hold))
        least = least_time(move, ours, run.x, run.u)
        spoiled += [_spoiled(move, by) for by in SPOILS]
        late.append(100 * (ours / least - 1))
        behind.append((ours - plain) / move.hold)
        most.append(used)
        print(
            f"  {move.name}: {ours:.3f} s; the least is {least:.3f} s, or {least / move.hold:.0f} "
            f"periods; the reference governor takes {plain:.3f} s; spoiled, at most "
            f"{max(time for time, _ in spoiled[-3:]) / plain:.2f} times that",
            flush=True,
        )
    target("the latest of the four plants, in percent", max(late[:4]), most=3)
    if late[4:]:
        print(
            f"  the median is {np.median(late[4:]):.2f}% late, and the worst {max(late[4:]):.2f}%"
        )
        target("random plants within 3%", sum(share <= 3 for share in late[4:]), least=45)
    target("periods behind the reference governor, at worst", max(behind), most=1)
    target("the largest share of any limit", max(most), most=1)
    target("the same, with the Newton step spoiled", max(used for _, used in spoiled), most=1)
    target("spoiled runs that do not arrive", sum(time == np.inf for time, _ in spoiled), most=0)


def following_errors() -> dict[str, float]:
    """The cart's RMS error on a sine that takes 70% of its speed and 56% of its force."""
    governors = {
        "reference": govern.ReferenceGovernor(horizon=5),
        "plan": govern.PlanGovernor(horizon=5),
        "preview": govern.PlanGovernor(horizon=5, preview=True),
    }
    sine = {"target": lambda s: 0.56 * ca.sin(s.t), "duration": 40, "arrival": None}
    runs = {
        name: govern.simulate(CART.design(governor, **sine)) for name, governor in governors.items()
    }
    assert not any(run.violations for run in runs.values())
    return {
        name: float(np.sqrt(np.mean((run.x[:, 0] - 0.56 * np.sin(run.t)) ** 2)))
        for name, run in runs.items()
    }


def main() -> None:
    heading("The plan governor beside the least time")
    _quickest()
    heading("Preview")
    errors = following_errors()
    print(f"  the RMS errors in m are {errors}")
    target(
        "with preview, over the reference governor's",
        errors["preview"] / errors["reference"],
        most=0.5,
    )


if __name__ == "__main__":
    main()
