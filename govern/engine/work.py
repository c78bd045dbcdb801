"""Bounds on the work of a Flow, worked out from its structure."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TypeAlias

import casadi as ca

from ..loop.signals import Expression

BLOCKS, PAUSES, CALLS = "(blocks)", "(pauses)", "(calls of handwritten blocks)"


@dataclass(frozen=True)
class Either:
    yes: list["Step"] = field(default_factory=list)
    no: list["Step"] = field(default_factory=list)
    never: bool = False  # whether `yes` cannot happen


@dataclass(frozen=True)
class Repeated:
    times: Expression
    steps: list["Step"] = field(default_factory=list)


@dataclass(frozen=True)
class Allowance:
    """Inside these steps, the budget is spent at most `size` times, whichever loop spends it."""

    budget: str
    size: Expression
    steps: list["Step"] = field(default_factory=list)


@dataclass(frozen=True)
class Spending:
    budget: str
    steps: list["Step"] = field(default_factory=list)


# A name stands for a call of that procedure, and a mapping for so much plain work.
Step: TypeAlias = str | Mapping[str, Expression] | Either | Repeated | Allowance | Spending
# The work that no budget covers, and for each budget the most that one unit of it buys.
_Cost: TypeAlias = tuple[Expression, dict[str, Expression]]


def most(
    procedures: Mapping[str, list[Step]], name: str, prices: Mapping[str, float]
) -> Expression:
    """The most that a procedure can cost, if the budgets from outside it are endless.

    `prices` are those of some kinds of plain work, and of calls of some procedures.
    """
    known: dict[tuple[str, frozenset[str]], _Cost] = {}

    def of_all(steps: list[Step], limited: frozenset[str]) -> _Cost:
        costs = [of_one(step, limited) for step in steps]
        return sum(free for free, _ in costs), _dearest([bought for _, bought in costs])

    def of_one(step: Step, limited: frozenset[str]) -> _Cost:
        match step:
            case str():
                if (step, limited) not in known:
                    known[step, limited] = of_all(procedures[step], limited)
                free, bought = known[step, limited]
                return free + prices.get(step, 0), bought
            case Either():
                yes, no = (of_all(side, limited) for side in (step.yes, step.no))
                return no if step.never else (_larger(yes[0], no[0]), _dearest([yes[1], no[1]]))
            case Repeated():
                free, bought = of_all(step.steps, limited)
                return step.times * free, bought
            case Allowance():
                free, bought = of_all(step.steps, limited | {step.budget})
                others = {budget: cost for budget, cost in bought.items() if budget != step.budget}
                return free + step.size * bought.get(step.budget, 0), others
            case Spending():
                free, bought = of_all(step.steps, limited)
                if step.budget not in limited:
                    return free, bought
                return 0, _dearest([bought, {step.budget: free}])
        return sum(prices[kind] * n for kind, n in step.items() if kind in prices), {}

    return ca.SX(of_all(procedures[name], frozenset())[0])


def _larger(a: Expression, b: Expression) -> Expression:
    return max(a, b) if isinstance(a, int | float) and isinstance(b, int | float) else ca.fmax(a, b)


def _dearest(costs: list[dict[str, Expression]]) -> dict[str, Expression]:
    dearest: dict[str, Expression] = {}
    for bought in costs:
        dearest |= {name: _larger(cost, dearest.get(name, 0)) for name, cost in bought.items()}
    return dearest
