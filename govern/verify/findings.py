"""What a check may spend, and what it finds."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, fields, replace
from enum import StrEnum
from math import isfinite
from typing import Any

from ..errors import InputError, ModelError
from ..simulation.design import Panel

_MOST_SHOWN = 24  # values of a witness


class Verdict(StrEnum):
    """The answer to a claim, from best to worst. Each member equals its name in lower case.

    Attributes:
        PROVED: It holds at every point of its region.
        TESTED: A search found no counterexample. This is not a proof.
        UNKNOWN: It was neither shown nor broken. The finding's notes say why.
        REFUTED: It fails at a witness, which was evaluated again to confirm it.
    """

    PROVED = "proved"  # holds at every point of the region, by interval arithmetic
    TESTED = "tested"  # no counterexample was found, which is not a proof
    UNKNOWN = "unknown"  # neither shown nor broken; the finding says why
    REFUTED = "refuted"  # fails at a witness, which was evaluated again

    @property
    def passed(self) -> bool:
        """Whether it is `PROVED` or `TESTED`."""
        return self in (Verdict.PROVED, Verdict.TESTED)

    @staticmethod
    def worst(verdicts: Iterable[Verdict]) -> Verdict:
        """The verdict of several claims taken together.

        Args:
            verdicts: The verdict of each.

        Returns:
            The worst of them, or `UNKNOWN` if there are none.
        """
        return max(verdicts, key=list(Verdict).index, default=Verdict.UNKNOWN)


@dataclass(frozen=True, kw_only=True)
class Budget:
    """The most work that one inequality may cost. It counts work and not time, so verdicts repeat.

    Args:
        boxes: How many boxes a proof may examine.
        samples: How many Sobol points the search begins with, 1 to 1,000,000.
        starts: How many local searches to make, from the worst of those points.
        evaluations: How many times each local search may evaluate the margin. The claim `robust`
            makes about half this many runs in its search for the worst plant. On a linear loop, the
            proof of `horizon` between samples solves about twice this many linear programs.
        seed: The seed of the random points.

    Raises:
        InputError: A value is not a whole number in its range.
    """

    boxes: int = 200_000  # examined by the proof
    samples: int = 1024  # Sobol points
    starts: int = 4  # local searches, from the worst samples
    evaluations: int = 200  # of the margin, in each local search
    seed: int = 0

    def __post_init__(self) -> None:
        for entry in fields(self):
            value, least = getattr(self, entry.name), int(entry.name == "samples")
            most = 10**6 if entry.name == "samples" else 10**12  # samples are all held in memory
            if not isinstance(value, int) or not least <= value <= most:
                raise InputError(
                    f"{entry.name} must be a whole number from {least} to {most:,}, not {value!r}."
                )


@dataclass(frozen=True)
class Remedy:
    """What to change so that a claim holds.

    Args:
        text: The advice, as a sentence.
        key: The scenario key to change, if there is one.
        value: The value that passed, in that key's unit.
    """

    text: str
    key: str | None = None
    value: float | None = None


@dataclass(frozen=True)
class Finding:
    """The answer to one claim, with its evidence. As a truth value, it is whether the claim passed.

    Args:
        name: The claim's name.
        verdict: Whether it was proved, tested or refuted, or is unknown.
        statement: The claim in words.
        worst_margin: The least margin that was seen, in `unit`.
        bound: From a proof: a value below which the margin never falls, in `unit`.
        unit: The label of the margin's unit.
        limit: The name of the constraint whose margin that is, if it is one's.
        witness: The values, by name, at which the margin was least. If the claim is refuted, they
            are the counterexample.
        effort: Counts of the work that was done, by name.
        values: Any other numbers that were measured, by name.
        notes: Sentences that explain the verdict.
        remedy: What to change, if the claim failed.
        parts: The findings from which this one was combined.
        panels: Figures for the report.

    Raises:
        ModelError: The verdict is not one of the four.
    """

    name: str
    verdict: Verdict
    statement: str
    _: KW_ONLY
    worst_margin: float | None = None
    bound: float | None = None
    unit: str = ""
    limit: str | None = None
    witness: Mapping[str, float] | None = None
    effort: Mapping[str, int] = field(default_factory=dict)
    values: Mapping[str, float] = field(default_factory=dict)
    notes: Sequence[str] = ()
    remedy: Remedy | None = None
    parts: Sequence[Finding] = ()
    panels: Sequence[Panel] = field(default=(), compare=False, repr=False)

    def __post_init__(self) -> None:
        if self.verdict not in list(Verdict):
            raise ModelError(f"The verdict of {self.name} must be one of: {', '.join(Verdict)}.")
        object.__setattr__(self, "verdict", Verdict(self.verdict))

    @property
    def passed(self) -> bool:
        """Whether the claim was proved or tested."""
        return self.verdict.passed

    def __bool__(self) -> bool:
        return self.passed  # so that `assert claim.check()` cannot pass by accident

    def check(self, budget: Budget | None = None) -> Finding:
        """Let a finding stand wherever a claim can.

        Args:
            budget: Not used.

        Returns:
            This finding.
        """
        return self

    def noting(self, *notes: str) -> Finding:
        """Add notes.

        Args:
            *notes: Sentences to put after those that it has.

        Returns:
            A copy with those notes.
        """
        return replace(self, notes=(*self.notes, *notes))

    def summary(self) -> dict[str, Any]:
        """The finding as it is written in `summary.json`.

        Returns:
            Plain data, without the name and the figures. NaN and infinity become None.
        """
        remedy = self.remedy
        return {
            "verdict": self.verdict.value,
            "statement": self.statement,
            "worst_margin": _plain(self.worst_margin),
            "bound": _plain(self.bound),
            "unit": self.unit,
            "limit": self.limit,
            "witness": self.witness and {k: _plain(v) for k, v in self.witness.items()},
            "effort": dict(self.effort),
            "values": {name: _plain(value) for name, value in self.values.items()},
            "notes": list(self.notes),
            "remedy": remedy
            and {"text": remedy.text, "key": remedy.key, "value": _plain(remedy.value)},
            "parts": {part.name: part.summary() for part in self.parts},
        }

    def __str__(self) -> str:
        head = f"{self.name}: {self.verdict}"
        if self.worst_margin is not None:
            head += f", worst margin {self.worst_margin:.6g} {self.unit}".rstrip()
        if self.limit:
            head += f" ({self.limit})"
        lines = [head, f"Claim: {self.statement}", *self.notes]
        if self.witness and not self.passed:
            lines.append("At " + abridged([f"{k} = {v:.8g}" for k, v in self.witness.items()]))
        if self.remedy:
            lines.append(f"Remedy: {self.remedy.text}")
        return "\n  ".join(lines)


def combine(name: str, statement: str, parts: Iterable[Finding]) -> Finding:
    """Make one finding for a claim that needs all of its parts to hold.

    Args:
        name: The whole claim's name.
        statement: The whole claim in words.
        parts: The finding of each part.

    Returns:
        A finding with the worst of their verdicts. Margins in different units cannot be compared,
        so its margin is the least among those in one unit: that of the first part with the failing
        verdict, or else of the first part.

    Raises:
        ModelError: Two parts have the same name.
    """
    parts = tuple(parts)
    if not parts:
        return Finding(name, Verdict.UNKNOWN, statement, notes=("There was nothing to check.",))
    require_distinct([part.name for part in parts])
    verdict = Verdict.worst(part.verdict for part in parts)
    deciding = [part for part in parts if verdict.passed or part.verdict == verdict]
    alike = [part for part in deciding if part.unit == deciding[0].unit]
    worst = min(alike, key=lambda p: float("inf") if p.worst_margin is None else p.worst_margin)
    bounds = [part.bound for part in alike if part.bound is not None]
    mixed = any(part.worst_margin is not None and part.unit != worst.unit for part in deciding)
    others = (f"The margin is that of {worst.name}. Parts in other units have their own.",) * mixed
    return Finding(
        name,
        verdict,
        statement,
        worst_margin=worst.worst_margin,
        bound=min(bounds) if verdict == Verdict.PROVED and len(bounds) == len(alike) else None,
        unit=worst.unit,
        limit=worst.limit,
        witness=worst.witness,
        effort=dict(sum((Counter(part.effort) for part in parts), Counter[str]())),
        notes=others if verdict.passed else worst.notes,
        remedy=worst.remedy,
        parts=parts,
    )


def abridged(entries: Sequence[str]) -> str:
    """A witness's signals can have thousands of values. The summary keeps them all."""
    more = [f"and {len(entries) - _MOST_SHOWN} more"] * (len(entries) > _MOST_SHOWN)
    return ", ".join([*entries[:_MOST_SHOWN], *more])


def require_distinct(names: Sequence[str]) -> None:
    if twice := [name for name, count in Counter(names).items() if count > 1]:
        raise ModelError(f"Two claims are named {twice[0]}. Rename one of them.")


def _plain(value: float | None) -> float | None:
    return float(value) if value is not None and isfinite(value) else None
