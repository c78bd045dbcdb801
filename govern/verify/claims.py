"""The ways to state a claim. Each has a `name`, and a `check` that gives a Finding."""

from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any, Protocol, runtime_checkable

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from ..errors import ModelError
from ..loop.mistakes import defining_line, require_never_converted
from .chart import Chart
from .findings import Budget, Finding, Verdict, combine
from .intervals.interval import Array
from .intervals.proof import Prover
from .intervals.tape import UnsupportedOperationError
from .pace import paced
from .profiles import profile_panels
from .regions import Region, as_margins, as_rows, points, require_bound
from .search import Objective, search, symbolic
from .witness import Witnesses

_EMPTY = "No point of the region was found. It may be empty, or too thin to sample."
_UNDEFINED = "The margin is not a number at the witness."


@runtime_checkable
class Checkable(Protocol):
    """Anything that `govern verify` can check: an object with a `name` and a `check`."""

    @property
    def name(self) -> str:
        """The claim's name in results."""

    def check(self, budget: Budget | None = None) -> Finding:
        """Decide the claim.

        Args:
            budget: The most work to spend; by default `Budget()`.

        Returns:
            The verdict, with its evidence.
        """


@dataclass(frozen=True, eq=False)
class Claim:
    """A claim that an inequality holds everywhere in a region. It can be proved.

    Args:
        name: The claim's name in results.
        inequality: `a <= b`, `a >= b`, or a margin that must be at least 0, in CasADi SX symbols. A
            vector must hold in every entry.
        region: The values that the symbols may take. It must bound every one of them.
        statement: The claim in words, for the report.
        unit: The label of the margin's unit.
        show: Scalar expressions by name, whose values are added to the witness.
        prove: If False, only search for a counterexample, so that the verdict is at best `tested`.
            Use that where the margin reaches exactly 0, as the rate of a Lyapunov function does.

    Raises:
        ModelError: A symbol has no range, the inequality is strict or is a truth value, or a value
            to show is not a scalar.
    """

    name: str
    inequality: ca.SX
    region: Region
    _: KW_ONLY
    statement: str = ""
    unit: str = ""
    show: Mapping[str, ca.SX] = field(default_factory=dict)
    prove: bool = True

    def __post_init__(self) -> None:
        _require_region(self.name, self.region)
        require_never_converted(self.region.symbols, f"The claim {self.name}")
        margins = as_margins(self.inequality, f"The claim {self.name}")
        everything = ca.vertcat(margins, *self.show.values())
        require_bound(everything, self.region.symbols, f"The claim {self.name}")
        if everything.numel() != margins.numel() + len(self.show):
            raise ModelError(f"Each value that the claim {self.name} shows must be a scalar.")

    def check(self, budget: Budget | None = None) -> Finding:
        """Search for a counterexample. If there is none, try to prove the claim with intervals.

        Args:
            budget: The most work to spend on each entry of the inequality; by default `Budget()`.

        Returns:
            The verdict, with the worst margin and where it was found.

        Raises:
            ModelError: The matrix of an ellipsoid is too close to singular.
        """
        margins = as_margins(self.inequality, self.name).nonzeros()
        statement = self.statement or "The inequality holds throughout its region."
        blank = Finding(self.name, Verdict.UNKNOWN, statement, unit=self.unit)
        found = [self._check(blank, margin, budget or Budget()) for margin in paced(margins)]
        if len(found) == 1:
            return found[0]
        parts = (replace(part, name=f"{self.name}[{k}]") for k, part in enumerate(found))
        whole = combine(self.name, statement, parts)
        worst = (part.panels for part in whole.parts if part.witness is whole.witness)
        return replace(whole, panels=next(worst, ()))

    def _check(self, blank: Finding, margin: ca.SX, budget: Budget) -> Finding:
        chart = Chart(self.region, used=margin)
        witnesses = Witnesses(chart, self.show, margin)
        seen = search(symbolic(margin, chart), chart, budget)
        blank = replace(blank, effort=seen.effort)

        def at(point: Array, verdict: Verdict, *notes: str) -> Finding:
            value, witness = witnesses.margin(point), witnesses.named(point)
            found = replace(blank, worst_margin=value, witness=witness, notes=notes)
            panels = profile_panels(chart, witnesses, point, self.unit)
            return replace(found, verdict=verdict, panels=panels)

        for value, point in seen.found:
            if value < 0 and witnesses.refutes(point):
                return at(point, Verdict.REFUTED)
        if seen.undefined is not None:
            return at(seen.undefined, Verdict.UNKNOWN, _UNDEFINED)
        worst = seen.found[0][1] if seen.found else None
        if not self.prove:
            if worst is None:
                return blank.noting(_EMPTY)
            if seen.found[0][0] >= 0:
                return at(worst, Verdict.TESTED)
            if witnesses.within_rounding(worst):
                return at(worst, Verdict.TESTED, "The worst margin is 0 to within rounding.")
            return at(worst, Verdict.UNKNOWN, "The margin is negative at the region's very edge.")

        try:
            proof = Prover(margin, chart).run(budget.boxes, witnesses.refutes)
        except UnsupportedOperationError as error:
            why = f"No proof is possible: {error}. The search found no counterexample."
            return blank.noting(why) if worst is None else at(worst, Verdict.UNKNOWN, why)
        blank = replace(blank, effort={**seen.effort, "boxes": proof.boxes})
        if proof.counterexample is not None:
            return at(proof.counterexample, Verdict.REFUTED)
        if worst is None:  # a member of the region is a counterexample to -1 >= 0
            worst = Prover(ca.SX(-1), chart).run(budget.boxes, witnesses.inside).counterexample
        if worst is None:
            return blank.noting(_EMPTY)
        if not proof.undecided:
            return replace(at(worst, Verdict.PROVED), bound=proof.bound)
        cause = (
            f"The budget of {budget.boxes:,} boxes was spent with {proof.undecided:,} undecided"
            if proof.boxes >= budget.boxes
            else f"{proof.undecided:,} boxes are undecided and too small to split"
        )
        return at(
            worst,
            Verdict.UNKNOWN,
            f"{cause}. No counterexample was found. Allow more boxes, or leave some slack: a "
            "margin that touches 0, or is undefined somewhere, cannot usually be proved.",
        )


@dataclass(frozen=True, eq=False)
class NumericClaim:
    """A claim whose margin comes from a Python function, such as a simulation or an eigenvalue.

    Sampling a function proves nothing, so the verdict is at best `tested`.

    Args:
        name: The claim's name in results.
        margin: A function that returns a number that must be at least 0, or NaN if it has no
            answer. It takes one NumPy vector for each factor of `region`.
        region: The values to search. With None, `margin` takes no arguments.
        statement: The claim in words, for the report.
        unit: The label of the margin's unit.
        confirm: The same margin by a more accurate method, to check a counterexample. By default
            `margin` is evaluated again.
        suspects: Points that must be tried, shape (points, symbols). Few random samples fall on a
            corner of a large region, so list the corners that you distrust.

    Raises:
        ModelError: `margin` is not a function, or `region` is not a `Region`.
    """

    name: str
    margin: Callable[..., float]
    region: Region | None = None
    _: KW_ONLY
    statement: str = ""
    unit: str = ""
    confirm: Callable[..., float] | None = None
    suspects: ArrayLike = ()

    def __post_init__(self) -> None:
        if not callable(self.margin):
            raise ModelError(f"The margin of the claim {self.name} must be a function.")
        if self.region is not None:
            _require_region(self.name, self.region)

    def check(self, budget: Budget | None = None) -> Finding:
        """Search the region for a point at which the margin is negative.

        Args:
            budget: The most work to spend; by default `Budget()`.

        Returns:
            The verdict, with the worst margin and where it was found.

        Raises:
            ModelError: The function returns a truth value, or something else that is not a margin.
        """
        chart = Chart(self.region or points(ca.SX.sym("unused"), [0.0]))
        witnesses = Witnesses(chart, {})
        cuts = np.cumsum([len(factor.names) for factor in chart.region.factors])[:-1]
        answers: list[float] = []

        def evaluate(function: Callable[..., float], point: Array) -> float:
            arguments = np.split(chart.place(point), cuts) if self.region else []
            answers.append(self._number(function(*arguments)))
            return answers[-1]

        def margins(at: Array) -> Array:
            share = 0.5 if at.shape[1] > 1 else 0.01  # the samples, or one step of a local search
            return np.array([evaluate(self.margin, point) for point in paced(at.T, share)])

        objective = Objective(margins)
        rows = as_rows(self.suspects, len(chart.region.names), f"The suspects of {self.name}")
        seen = search(objective, chart, budget or Budget(), rows)
        if chart.free and set(answers) == {0.0, 1.0}:
            raise ModelError(
                f"The function of the claim {self.name}{defining_line(self.margin)} gave only "
                "0 and 1, as a truth value does. Return a margin that is negative where it fails."
            )

        def at(point: Array | None, value: float | None, verdict: Verdict, *notes: str) -> Finding:
            return Finding(
                self.name,
                verdict,
                self.statement or "The margin is at least 0.",
                worst_margin=value,
                unit=self.unit,
                witness=witnesses.named(point) if self.region and point is not None else None,
                effort={**(seen.effort if self.region else {}), "evaluations": len(answers)},
                notes=notes,
            )

        for value, point in seen.found:
            if value < 0 and witnesses.inside(point):
                again = evaluate(self.confirm or self.margin, point)
                if again < 0:
                    return at(point, again, Verdict.REFUTED)
        if seen.undefined is not None:
            return at(seen.undefined, None, Verdict.UNKNOWN, _UNDEFINED)
        if not seen.found:
            return at(None, None, Verdict.UNKNOWN, _EMPTY)
        value, point = seen.found[0]
        if value < 0:
            why = "A negative margin was not confirmed when it was evaluated again."
            return at(point, value, Verdict.UNKNOWN, why)
        return at(point, value, Verdict.TESTED)

    def _number(self, value: Any) -> float:
        array = np.asarray(value)
        if array.dtype.kind not in "fiu" or not array.size:  # False would be 0, which passes
            raise ModelError(
                f"The function of the claim {self.name} must return a margin, "
                f"a real number that is negative where the claim fails, not {value!r}."
            )
        return float(array.min())


@dataclass(frozen=True, eq=False)
class CustomClaim:
    """A claim that is decided by a procedure of your own.

    Use it to combine other claims, or to add a remedy, values or figures to what they find.

    Args:
        name: The claim's name in results.
        procedure: A function that takes the `Budget`, and returns the `Finding`.
    """

    name: str
    procedure: Callable[[Budget], Finding]

    def check(self, budget: Budget | None = None) -> Finding:
        """Run the procedure.

        Args:
            budget: What to pass to it; by default `Budget()`.

        Returns:
            Its finding, under this claim's name.

        Raises:
            ModelError: The procedure did not return a `Finding`.
        """
        finding = self.procedure(budget or Budget())
        if not isinstance(finding, Finding):
            raise ModelError(f"The procedure of the claim {self.name} must return a Finding.")
        return replace(finding, name=self.name)


def _require_region(name: str, region: Any) -> None:
    if not isinstance(region, Region):
        raise ModelError(f"The claim {name} needs a region made by box, ellipsoid or points.")
