"""The findings of a verification as the sections of a report."""

from collections.abc import Mapping, Sequence

from ..simulation.design import Panel
from ..verify import Verdict
from .drawing import Sheet
from .finding_words import CLAIM_HEADER, Data, claim_details, claim_rows, witness_text
from .report import Section

_MEANINGS = (
    "A claim holds where its margin is at least 0. Proved: interval arithmetic, or a bound that "
    "allows for rounding, covered every point of the region; or, where the claim says so, linear "
    "programs did, to their tolerance. Tested: a search found no "
    "counterexample, which is not a proof. "
    "Refuted: it fails at the witness. Unknown: it was neither shown nor broken."
)


def claim_sections(summary: Data, panels: Mapping[str, Sequence[Panel | Sheet]]) -> list[Section]:
    """The body of the report: all the verdicts, then each claim, those that failed first."""
    claims = summary["claims"]
    sections = [Section("Verdicts", _MEANINGS, CLAIM_HEADER, claim_rows(claims))]
    for name, claim in sorted(claims.items(), key=lambda c: Verdict(c[1]["verdict"]).passed):
        lines = claim_details(claim)
        if claim["witness"] and Verdict(claim["verdict"]).passed:
            lines.append(f"Worst point found: {witness_text(claim)}")
        sections.append(
            Section(
                f"{name}: {claim['verdict']}",
                claim["statement"],
                ("Part", *CLAIM_HEADER[1:]),
                claim_rows(claim["parts"]),
                code="\n".join(lines),
                panels=panels[name],
            )
        )
    return sections
