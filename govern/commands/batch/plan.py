"""The cases of a sweep: a grid, with random draws at each of its points."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from decimal import Decimal, DecimalException
from typing import Any

import numpy as np
import tomli_w

from ...errors import InputError
from ...output.results import plain
from ...scenario.keys import parse_value
from ...scenario.schema import Draw, SweepTable
from ...scenario.study import Study

MOST_CASES = 1_000_000
PLANT_KEY = "drawn_plant.seed"


@dataclass(frozen=True)
class Plan:
    """Case numbers run through the draws first, then the last axis, and so on."""

    axes: Mapping[str, Sequence[Any]]
    draws: Sequence[Draw]
    samples: int
    seed: int

    def __len__(self) -> int:
        return self.samples * math.prod(map(len, self.axes.values()))

    @property
    def keys(self) -> list[str]:
        return [*self.axes, *(draw.key for draw in self.draws)]

    def settings(self, case: int) -> dict[str, Any]:
        """They depend on the case's number alone, so not on who runs it, or when."""
        chosen, rest = {}, case // self.samples
        for key, values in reversed(list(self.axes.items())):
            rest, index = divmod(rest, len(values))
            chosen[key] = values[index]
        random = np.random.Generator(np.random.PCG64([self.seed, case]))
        chosen |= {draw.key: _drawn(draw, random) for draw in self.draws}
        return {key: chosen[key] for key in self.keys}


def _drawn(draw: Draw, random: np.random.Generator) -> float:
    if draw.mean is not None and draw.sigma is not None:
        return float(random.normal(draw.mean, draw.sigma))
    assert draw.low is not None and draw.high is not None
    if draw.distribution == "integer":
        return int(random.integers(int(draw.low), int(draw.high), endpoint=True))
    if draw.distribution == "log-uniform":
        return math.exp(random.uniform(math.log(draw.low), math.log(draw.high)))
    return float(random.uniform(draw.low, draw.high))


def plan_of(study: Study) -> Plan:
    table: SweepTable = study.scenario.sweep or SweepTable()
    draws = list(table.random)
    implied = table.plants is None and table.samples and not draws and study.design.plants
    if table.plants or implied:
        study.design.on_plant(0)  # or the error that says why it cannot
        draws.append(Draw(key=PLANT_KEY, distribution="integer", low=0, high=2**40))
    if not table.grid and not draws:
        raise InputError(
            "Nothing to sweep. Give --grid KEY=FIRST:LAST:STEP, or [[sweep.random]] tables; or for "
            "a design with an uncertainty, --samples."
        )
    if bool(draws) != bool(table.samples):
        raise InputError("Monte Carlo needs both samples and [[sweep.random]] tables.", "sweep")
    axes = [_axis(text) for text in table.grid]
    plan = Plan(dict(axes), draws, table.samples or 1, table.seed)
    if plan.samples * math.prod(len(values) for _, values in axes) > MOST_CASES:
        raise InputError(f"It has more than {MOST_CASES:,} cases. Use a coarser grid, or split it.")
    distinct_paths(study, [*(key for key, _ in axes), *(draw.key for draw in draws)])
    for key, values in axes:
        for value in values if len(values) < 100 else (values[0], values[-1]):
            study.changed({key: value})  # a misspelt choice is bad input, not a row
    return plan


def distinct_paths(study: Study, keys: Sequence[str]) -> list[str]:
    """The keys in the schema's own spelling."""
    paths = [study.path_of(key) for key in keys]
    for key, path in zip(keys, paths, strict=True):
        if paths.count(path) > 1:
            raise InputError(f"{key} is varied twice. Keep one.")
        if path.split(".")[0] in ("sweep", "tune"):
            raise InputError(f"{key} is not a key of the model, so it cannot be varied.")
    return paths


def _axis(text: str) -> tuple[str, list[Any]]:
    key, _, given = (part.strip() for part in text.partition("="))
    advice = f"--grid {text[:80]}: Write KEY=FIRST:LAST:STEP, or KEY=A,B,C."
    if not key or not given:
        raise InputError(advice)
    if ":" not in given or given.startswith("["):
        values = parse_value(given if given.startswith("[") else f"[{given}]")
        if isinstance(values, str):
            values = [parse_value(word) for word in given.strip("[]").split(",")]
        if not values or "" in values:
            raise InputError(advice)
        return key, values
    try:
        # In decimal, so that 0.1:0.9:0.1 holds 0.3 and ends at 0.9.
        first, last, step = map(Decimal, given.split(":"))
        steps = (last - first) / step
        backward = steps < 0
        whole = abs(steps - steps.to_integral_value()) < Decimal("1e-9")
        sized = all(abs(value) <= 1e30 for value in (first, last, step))
    except (ValueError, DecimalException):
        raise InputError(f"{advice} The step cannot be 0.") from None
    if backward:
        raise InputError(f"--grid {text[:80]}: The step leads away from LAST. Change its sign.")
    if not (whole and sized):
        raise InputError(f"--grid {text[:80]}: Whole steps do not lead from FIRST to LAST.")
    if steps >= MOST_CASES:
        raise InputError(
            f"--grid {text[:80]}: It has more than {MOST_CASES:,} cases. Widen the step."
        )
    kind = int if all(v == v.to_integral_value() for v in (first, step)) else float
    return key, [kind(first + k * step) for k in range(round(steps) + 1)]


def set_flags(settings: Mapping[str, Any]) -> list[str]:
    return [word for k, v in settings.items() for word in ("--set", f"{k}={toml_value(v)}")]


def toml_value(value: Any) -> str:
    """A value as --set and --grid read it, on one line."""
    if isinstance(value := plain(value), list):
        return f"[{', '.join(map(toml_value, value))}]"
    if isinstance(value, dict):
        return f"{{{', '.join(f'{toml_value(k)} = {toml_value(v)}' for k, v in value.items())}}}"
    if value is None:
        raise InputError("A value to sweep must be a finite number, a word or a list.")
    return tomli_w.dumps({"v": value}).removeprefix("v = ").strip()
