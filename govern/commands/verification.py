"""Check the claims of one study, and write what was found."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from typing import Any

from ..errors import ModelError
from ..loop.mistakes import explained
from ..loop.status import SUCCESSES, Status
from ..output.finding_pages import claim_sections
from ..output.finding_words import verdict_advice, verdict_headline
from ..output.folder import Content, Folder
from ..output.report import report_files
from ..output.results import Result, plain, run_summary, trajectory_files
from ..output.run_report.view import RunView
from ..output.run_report.witnesses import run_sections, witness_sheets
from ..output.saving import RUN_FILES, require_room, write_result
from ..scenario.study import Settings, Source, located, resolve
from ..simulation.design import Design
from ..simulation.progress import Progress, reporting
from ..simulation.simulator import simulate
from ..simulation.trajectory import Trajectory
from ..verify import Budget, Checkable, Finding, Verdict
from ..verify.findings import require_distinct
from ..verify.governors.assumptions import RUN_CLAIMS, export_warnings, governor_claims
from ..verify.pace import paced, pacing

_NO_CLAIMS = Finding(
    "claims",
    Verdict.UNKNOWN,
    "The design states something to verify.",
    notes=["It states no claims, and one run verifies nothing. Give the Design `claims`."],
)


def verify_design(
    source: "Source | Design",
    settings: Settings = (),
    *,
    budget: Budget | None = None,
    out: Folder | None = None,
    report: bool = True,
    progress: Progress | None = None,
) -> Result:
    """Simulate a design once, then check its claims and its governor's, as `govern verify` does.

    Args:
        source: A `Design`, or a study as for `run`.
        settings: Keys of the scenario to override, as for `run`.
        budget: The most work to spend on each inequality; by default `Budget()`.
        out: A folder in which to write the results. With None, nothing is written.
        report: Whether to write `report.html` and its figures there too.
        progress: True to show a progress bar, or a function to call with the fraction done.

    Returns:
        A result whose `summary["claims"]` holds the findings by name. It is `ok` only if there is a
        claim beyond those about the one run, and every claim is proved or tested.

    Raises:
        InputError: A claim is written wrongly, or as for `run`.
    """
    study, design = resolve(source, settings)
    require_room(out, study, RUN_FILES, report)
    with located(study), reporting(progress, "Verifying") as advance:
        trajectory = simulate(design, lambda fraction: advance(0.2 * fraction))
        findings = []
        with pacing(advance, 0.2):
            for claim in paced(_claims(design, trajectory), 1):
                with explained(f"The claim {claim.name}"):
                    findings.append(claim.check(budget))
    summary = _summary(run_summary(design, trajectory), findings)
    summary["warnings"] += export_warnings(design)
    if out is None:
        return Result(summary, trajectory)
    files = trajectory_files(design, trajectory)
    if study and (witness := summary["claims"].get("robust", {}).get("witness")):
        replay = study.changed({"drawn_plant": {"witness": witness}})
        files["witness.toml"] = replay.files()["scenario.toml"]

    def page() -> dict[str, Content]:
        verdict = (summary["ok"], verdict_headline(summary), verdict_advice(summary))
        view = RunView(design, trajectory) if len(trajectory.t) > 1 else None
        panels = {f.name: [*f.panels, *(witness_sheets(view, f) if view else ())] for f in findings}
        verdicts, *each = claim_sections(summary, panels)
        sections = [verdicts, *(run_sections(view) if view else ()), *each]
        title = f"{design.title}: verification"
        return report_files(title, *verdict, sections, study, summary["warnings"])

    return write_result(out, study, summary, files, page if report else None, trajectory)


def _claims(design: Design, trajectory: Trajectory) -> list[Checkable]:
    started = trajectory.status != Status.INFEASIBLE  # or else the claims of the run fail it
    claims = list(governor_claims(design, trajectory))
    if started and design.governor:
        given = partial(design.governor.claims, design, trajectory)
        claims = _with_own(claims, given, "The governor's claims")
    if started and design.claims:
        claims = _with_own(claims, partial(design.claims, trajectory), "The design's claims")
    if started and all(claim.name in RUN_CLAIMS for claim in claims):
        claims.insert(0, _NO_CLAIMS)
    require_distinct([claim.name for claim in claims])
    return claims


def _with_own(general: list[Checkable], given: Callable[[], Any], what: str) -> list[Checkable]:
    """An author knows more than govern does, so their claim replaces one of the same name."""
    with explained(what):
        own = given()
        own = list(own) if isinstance(own, Iterable) else [own]
    if strays := [claim for claim in own if not isinstance(claim, Checkable)]:
        raise ModelError(
            f"{what} hold a {type(strays[0]).__name__}. Return a list of Claim, NumericClaim or "
            "CustomClaim from govern.verify."
        )
    replaced = {claim.name for claim in own} - set(RUN_CLAIMS)
    return [*own, *(claim for claim in general if claim.name not in replaced)]


def _summary(of_run: Mapping[str, Any], findings: Sequence[Finding]) -> dict[str, Any]:
    warnings = list(of_run["warnings"])
    if of_run["status"] not in SUCCESSES:
        warnings.append(f"The run did not arrive: it ended as {of_run['status']}.")
    claims = {finding.name: finding.summary() for finding in findings}
    ok = all(finding.passed for finding in findings)
    return dict(plain({**of_run, "ok": ok, "warnings": warnings, "claims": claims}))
