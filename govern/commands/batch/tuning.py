"""Choose a scenario's keys to minimise a metric, with arrival and every constraint required."""

from collections.abc import Iterable, Mapping
from functools import partial
from typing import Any

import numpy as np

from ...errors import InputError
from ...loop.signals import Array
from ...output.folder import Content, Folder
from ...output.report import Section, report_files
from ...output.results import Result, csv_line, plain, run_summary, trajectory_files
from ...output.saving import RUN_FILES, require_room, write_result
from ...output.shell import command_line
from ...output.wording import headline, name_and_unit, number
from ...scenario.reader import parse_toml
from ...scenario.schema import TuneTable
from ...scenario.study import Settings, Source, Study, load_study
from ...simulation.design import Panel
from ...simulation.progress import Advance, Progress, reporting
from ...simulation.simulator import simulate
from ..running import run_sections
from .cases import Row, cells, run_case
from .dispatch import Dispatcher, dispatching
from .goals import INFEASIBLE_COST, Goal, Knob, goal_of, knobs_of
from .plan import set_flags

KNOB_HEADER = ("Key", "Tuned", "Before", "Bounds")
_MEMBERS = 8  # of the population, for each key
_Trial = tuple[dict[str, Any], Row, float]


def tune(
    source: Source,
    settings: Settings = (),
    *,
    minimise: str | None = None,
    vary: Mapping[str, tuple[float, float]] | Iterable[str] | None = None,
    limit: Iterable[str] | None = None,
    runs: int | None = None,
    seed: int | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    out: Folder | None = None,
    report: bool = True,
    progress: Progress | None = None,
) -> Result:
    """Choose some keys of a scenario to minimise a metric, as `govern tune` does.

    The search is differential evolution. A case counts only if it arrives and breaks no limit, and
    the best is confirmed by a fresh run. The arguments from `minimise` to `seed` replace those of
    the scenario's `[tune]` table.

    Args:
        source: A study as for `run`, but not a `Design`: put that in a model file.
        settings: Keys to override in every case, as for `run`.
        minimise: The metric's name, such as "arrival_time_s".
        vary: The bounds of each key, in its own unit, as in `{"law.gain": (1, 10)}`, or strings as
            for `--vary`.
        limit: Limits on other metrics, such as `["arrival_time_s<=30"]`.
        runs: The most simulations to spend; by default 1,000.
        seed: The seed of the search.
        workers: How many processes to use; by default one for each core.
        scheduler: The address of a Dask scheduler, to use in place of local processes.
        out: A folder in which to write the results. Its `scenario.toml` is the tuned one.
        report: Whether to write `report.html` and its figures there too.
        progress: True to show a progress bar, or a function to call with the fraction done.

    Returns:
        The result of the fresh run, with the chosen values in `summary["tuned"]`. It is `ok` if
        that run arrives and keeps every constraint and `limit`.

    Raises:
        InputError: The scenario, a key or the metric is wrong, or no case within the bounds could
            be simulated. If `out` cannot be written after the search, the message has the answer.
    """
    if isinstance(vary, Mapping):
        vary = [f"{key}={low}:{high}" for key, (low, high) in vary.items()]
    lists = {"vary": vary, "limit": limit}
    given: dict[str, Any] = {
        k: [v] if isinstance(v, str) else list(v) for k, v in lists.items() if v
    }
    given |= {"minimise": minimise, "runs": runs, "seed": seed}
    study = load_study(source, settings)
    study = study.changed({f"tune.{k}": v for k, v in given.items() if v is not None})
    table: TuneTable = study.scenario.tune or TuneTable()
    with study.located():
        knobs = knobs_of(study, table)
        design = study.design  # a mistake in the scenario is bad input, not a thousand rows
    own = [
        "cases.csv",
        *["decisions.csv"] * bool(design.governor),
        *["figures/search.png"] * report,
    ]
    require_room(out, study, [*RUN_FILES, *own], report)
    with study.located():
        before = run_case(lambda _: design, {})
        goal = goal_of(table, before)
    with (
        dispatching(study, workers, scheduler, table.runs) as dispatcher,
        reporting(progress, "Tuning") as advance,
    ):
        trials = _search(table, knobs, goal, dispatcher, advance)
    best, promised, _ = min(trials, key=lambda trial: trial[2])
    if not promised["metrics"]:
        raise InputError(
            f"{study.origin}: No case within the bounds could run. {promised['reason']}"
        )
    try:
        return _confirmed(study, best, before, knobs, goal, trials, out, report)
    except (InputError, OSError) as error:
        # A tuning does not resume, and there may be no disk on which to put its answer.
        flags = command_line(set_flags(best))
        raise InputError(f"{error} The search had finished, and its best was: {flags}") from error


def _confirmed(
    study: Study,
    best: dict[str, Any],
    before: Row,
    knobs: list[Knob],
    goal: Goal,
    trials: list[_Trial],
    out: Folder | None,
    report: bool,
) -> Result:
    # From the text that is written, so that what is confirmed is what the user gets.
    text = study.changed(best).files()["scenario.toml"]
    tuned = Study(study.name, study.origin, study.model, parse_toml(str(text)))
    trajectory = simulate(tuned.design)
    summary = run_summary(tuned.design, trajectory)
    missed = goal.missed(summary["metrics"])
    summary["ok"] = trajectory.ok and not missed
    summary["tuned"] = plain(best)
    summary["tuning"] = {
        "minimise": goal.metric,
        "before": before["metrics"].get(goal.metric),
        "after": summary["metrics"].get(goal.metric),
        "runs": len(trials),
        "acceptable_runs": sum(cost < INFEASIBLE_COST for _, _, cost in trials),
        "missed_limits": missed,
        "keys": {k.key: {"before": k.before, "low": k.low, "high": k.high} for k in knobs},
    }
    if out is None:
        return Result(summary, trajectory)
    files = trajectory_files(tuned.design, trajectory)
    rows = [cells(case, chosen, row) for case, (chosen, row, _) in enumerate(trials)]
    header = sorted(dict.fromkeys(name for row in rows for name in row), key="reason".__eq__)
    files["cases.csv"] = [csv_line(header), *(csv_line(map(row.get, header)) for row in rows)]

    def page() -> dict[str, Content]:
        panel = Panel("search", "The search", partial(_draw, goal, trials))
        sections = [Section("Tuning", "", KNOB_HEADER, knob_rows(summary), panels=[panel])]
        sections += run_sections(tuned.design, trajectory, summary)
        verdict = (summary["ok"], *tuning_verdict(summary))
        title = f"{tuned.design.title}: tuning"
        return report_files(title, *verdict, sections, tuned, summary["warnings"])

    return write_result(out, tuned, summary, files, page if report else None, trajectory)


def _search(
    table: TuneTable,
    knobs: list[Knob],
    goal: Goal,
    dispatcher: Dispatcher,
    advance: Advance,
) -> list[_Trial]:
    from scipy.optimize import differential_evolution
    from scipy.stats import qmc

    trials: list[_Trial] = []

    def costs(members: Array) -> Array:
        chosen = [{k.key: k.value(f) for k, f in zip(knobs, m, strict=True)} for m in members.T]
        rows = dict(dispatcher.run(enumerate(chosen)))
        trials.extend((c, rows[n], goal.cost(rows[n])) for n, c in enumerate(chosen))
        advance(len(trials) / table.runs)
        return np.array([cost for _, _, cost in trials[-len(chosen) :]])

    size = max(5, min(_MEMBERS * len(knobs), table.runs // 5))
    first = qmc.LatinHypercube(len(knobs), rng=table.seed).random(size)
    first[0] = [knob.fraction_before for knob in knobs]
    # A whole generation at a time, so that the path of the search is the same on any workers.
    differential_evolution(
        costs,
        [(0, 1)] * len(knobs),
        init=first,
        maxiter=table.runs // size - 1,
        tol=0,
        polish=False,
        vectorized=True,
        updating="deferred",
        rng=table.seed,
    )
    return trials


def tuning_verdict(summary: Mapping[str, Any]) -> tuple[str, str]:
    tuning = summary["tuning"]
    name, unit = name_and_unit(tuning["minimise"])
    fresh = f"A fresh run of the tuned scenario: {headline(summary)}."
    if summary["ok"]:
        values = f"{number(tuning['after'], unit)}, from {number(tuning['before'], unit)}"
        return f"Tuned {name} to {values}, in {tuning['runs']} runs", fresh
    missed = "".join(f" It misses {limit}." for limit in tuning["missed_limits"])
    advice = f"This is the nearest. {fresh}{missed} Widen the bounds, or allow more runs."
    return f"None of {tuning['runs']} runs met every requirement", advice


def knob_rows(summary: Mapping[str, Any]) -> list[list[str]]:
    return [
        [key, number(summary["tuned"][key]), number(k["before"]), f"{k['low']:g} to {k['high']:g}"]
        for key, k in summary["tuning"]["keys"].items()
    ]


def _draw(goal: Goal, trials: list[_Trial], axes: Any) -> None:
    values = np.array([row["metrics"].get(goal.metric) for _, row, _ in trials], dtype=float)
    good = np.array([cost < INFEASIBLE_COST for _, _, cost in trials])
    for chosen, colour, label in (
        (~good, "#b8c2cc", "misses a requirement"),
        (good, "C0", "meets all"),
    ):
        axes.plot(
            np.flatnonzero(chosen), values[chosen], ".", color=colour, markersize=3, label=label
        )
    axes.plot(np.fmin.accumulate(np.where(good, values, np.nan)), color="C1", label="best so far")
    name, unit = name_and_unit(goal.metric)
    axes.set(xlabel="run", ylabel=f"{name} ({unit})" if unit else name)
    axes.figure.legend(loc="outside upper center", ncols=3)
