"""The findings of a verification in words, alike on the page and in the terminal."""

import re
from collections.abc import Mapping
from typing import Any

from ..verify import Verdict
from ..verify.findings import abridged
from .wording import metric_rows, number

Data = Mapping[str, Any]

CLAIM_HEADER = ("Claim", "Verdict", "Worst margin", "Effort")


def _named(summary: Data, verdict: Verdict) -> str:
    return ", ".join(n for n, claim in summary["claims"].items() if claim["verdict"] == verdict)


def verdict_headline(summary: Data) -> str:
    if not summary["ok"]:
        failed = (Verdict.REFUTED, Verdict.UNKNOWN)
        lists = [f"{v.capitalize()}: {names}" for v in failed if (names := _named(summary, v))]
        return ". ".join(["Not verified", *lists])
    verdicts = [claim["verdict"] for claim in summary["claims"].values()]
    proved = verdicts.count(Verdict.PROVED)
    return f"Every claim passed: {proved} proved, {len(verdicts) - proved} tested"


def verdict_advice(summary: Data) -> str:
    if summary["ok"]:
        return f"Tested but not proved: {_named(summary, Verdict.TESTED)}."
    failed = [c for c in summary["claims"].values() if not Verdict(c["verdict"]).passed]
    remedies = [claim["remedy"]["text"] for claim in failed if claim["remedy"]]
    return " ".join(dict.fromkeys(remedies or [note for c in failed for note in c["notes"]]))


def claim_rows(claims: Data) -> list[list[str]]:
    return [
        [
            name,
            claim["verdict"],
            _worst_margin(claim),
            ", ".join(_counted(n, what) for what, n in claim["effort"].items() if n),
        ]
        for name, claim in claims.items()
    ]


def _worst_margin(claim: Data) -> str:
    margin = "" if claim["worst_margin"] is None else number(claim["worst_margin"], claim["unit"])
    limit = claim.get("limit")  # which a stored result may lack
    return f"{margin} ({limit})".strip() if limit else margin


def _counted(count: int, plural: str) -> str:
    word = re.sub(r"(?<=x|h)es$|s$", "", plural) if count == 1 else plural
    return f"{count:,} {word.replace('_', ' ')}"


def claim_details(claim: Data) -> list[str]:
    """What was measured and noted; and for a claim that failed, where and what to do."""
    lines = [f"{name}: {value}" for name, value in metric_rows(claim["values"])]
    if claim["witness"] and not Verdict(claim["verdict"]).passed:
        lines.append(f"Witness: {witness_text(claim)}")
    remedy = [f"Remedy: {claim['remedy']['text']}"] if claim["remedy"] else []
    return [*lines, *claim["notes"], *remedy]


def witness_text(claim: Data) -> str:
    entries = [f"{name}={number(value)}" for name, value in claim["witness"].items()]
    return abridged(entries) + (f"; the limit is {limit}" if (limit := claim.get("limit")) else "")
