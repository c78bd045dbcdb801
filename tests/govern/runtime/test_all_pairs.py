"""Each governor under each feature, and each two features together, is one controller.

The run, the batch, `Controller` and the C must agree, and NumPy must find no broken limit.
"""

import itertools
from dataclasses import replace
from functools import cache
from pathlib import Path

import casadi as ca
import numpy as np
import pytest
from support import exported, gantry
from support.exported import BUSY, INFEASIBLE, NOT_READY, OK, Export
from support.gantry import FEATURES, GOVERNORS, HOLD, LOOPS, PLANT, SAMPLES

import govern
from govern.embed.controller import controller_of
from govern.engine.sound_tube.model import NoCertificateError
from govern.governors.base import CStatus
from govern.output.run_report.view import RunView

REFUSED = {
    ("rotate", "route"): "cannot follow a route: it picks grid points",
    ("optimal", "route"): "cannot follow a route: it picks grid points",
    ("relaxed", "route"): "cannot follow a route: it picks grid points",
    ("pilot", "route"): "has a `pilot` of its own, so it cannot follow a route",
    ("pilot", "uncertainty"): "has a `pilot` of its own, so it cannot allow for uncertainty",
}
QUICK = [
    ("nonlinear", "thirds", ("delay", "inadmissible target")),
    ("linear", "linear", ("route", "ride-through")),
]

# A case covers every pair that it holds, so the features of the plant come together. These leave a
# linear loop its admissible set, which the other two take away.
WITH_SETS = ("map", "trim", "dead time", "sensors")
# In all else these are the same as "filter", "newton" and "reference".
ONLY_WITH = {
    "backup": ("route", "moving target", "inadmissible target"),
    "bounded": ("uncertainty", "single"),
    "clearance": ("uncertainty", "delay", "moving target", "measured", "single"),
}


def cases():
    for kind in LOOPS:
        for governor in GOVERNORS:
            if gantry.ONLY_ON.get(governor, kind) == kind and governor in ONLY_WITH:
                yield from ((kind, governor, (feature,)) for feature in ONLY_WITH[governor])
            elif gantry.ONLY_ON.get(governor, kind) == kind:
                yield from ((kind, governor, one) for one in [(), *zip(FEATURES, strict=True)])
                yield kind, governor, PLANT
        yield from (
            (kind, "reference", (*PLANT, feature)) for feature in FEATURES[kind == "linear" :: 2]
        )
        yield from ((kind, "reference", two) for two in itertools.combinations(FEATURES, 2))
    for other in ("delay", "inadmissible target", "resets", "single"):
        yield "uncertified", "reference", ("uncertainty", other)
    yield "uncertified", "program", ("uncertainty",)
    yield "uncertified", "reference", (*PLANT, "uncertainty")
    for governor in ("linear", "quadratic", "explicit"):
        yield "linear", governor, WITH_SETS
    for governor in ("plan", "filter"):
        yield "nonlinear", governor, ("uncertainty", "delay")
        yield "nonlinear", governor, ("uncertainty", "single")
        yield "uncertified", governor, ("uncertainty", "delay")
    yield "nonlinear", "plan", (*PLANT, "uncertainty")
    yield "linear", "filter", ("delay", "dead time")
    for governor in ("linear", "rotate", "program"):
        yield "linear", governor, (*PLANT, "uncertainty")
    yield "linear", "linear", ("dead time", "uncertainty")


def as_parameter(kind, governor, features, *marks):
    name = "-".join([kind, governor, *features]).replace(" ", "_")
    group = pytest.mark.xdist_group(f"{kind}-{governor}")  # which shares its exports
    return pytest.param(kind, governor, features, id=name, marks=[group, *marks])


class PythonFlight:
    """A `Controller`, made anew at a reset."""

    def __init__(self, make, features):
        self.make, self.features, self.controller = make, features, make()
        self.references, self.statuses, self.held = [], [], []

    def __call__(self, k, x):
        if k == gantry.reset_at(self.features) and "resets" in self.features:
            self.controller = self.make()
        command = self.controller.step(HOLD * k, x)
        self.references.append(self.controller.reference)
        self.held.append((self.controller.held_by, self.controller.held_ahead))
        self.statuses.append(CStatus[self.controller.status.upper()])
        return command


class CFlight:
    """The calls of the manual, at each sample."""

    def __init__(self, export, design, features):
        self.c, self.design, self.features = exported.Controller(export), design, features
        self.references, self.statuses, self.held = [], [], []

    def __call__(self, k, x):
        c, t, features = self.c, HOLD * k, self.features
        c.target[:] = self.design.target_at(t)
        if "measured" in features:
            c.parameter("max_speed")[:] = gantry.speed_limit(features, t)
        if k == 0 or (k == gantry.reset_at(self.features) and "resets" in features):
            c.memory[:], c.workspace[:] = np.nan, np.nan
            assert c.init(t, x) == OK
        if "moving target" in features:
            assert c.on("set_target", c.target) == OK
        if "measured" in features:
            assert c.on("set_measured", c.parameter("max_speed")) == OK
        if self.design.requested is not None:
            assert c.on("set_request", gantry.REQUEST) == OK
        if getattr(self.design.governor, "preview", False):
            times = 2 * HOLD * (k // 2 + np.arange(c.export.define("MAX_PREVIEW")))
            ahead = np.array([self.design.target_at(t) for t in times])
            assert c.on("set_preview", ahead, len(ahead)) == OK
        updated = self.update(t, np.array(x))
        stepped = c.step(t, x)
        self.references.append(c.reference)
        self.held.append(c.held)
        broken = not stepped and min(c.margins) < 0 and "soft" in features
        self.statuses.append(INFEASIBLE if broken else stepped or updated)
        return c.command.copy()

    def update(self, t, x):
        c = self.c
        if "delay" not in self.features:
            return c.update(t, x) if c.update_due(t) else OK
        statuses = [c.on("update_apply", t)]
        if c.update_due(t):
            statuses.append(c.on("update_begin", t, x, self.design.faults.delay))
            while c.call("update_continue", c.workspace) == BUSY:
                pass
        return next((s for s in statuses if s not in (OK, BUSY, NOT_READY)), OK)


@pytest.fixture(autouse=True)
def quick_compiling(monkeypatch):
    """The flights are short, so optimising them and bounding their stacks would take most time."""
    monkeypatch.setattr("govern.engine.compiler._LEVELS", ())
    monkeypatch.setattr("govern.embed.render.stack_bound", lambda files, single: None)


@pytest.fixture(autouse=True)
def first_order_if_uncertified(request, monkeypatch):
    """That kind is the nonlinear loop, taken as one for which no sound tube can be found."""

    def refuse(*_):
        raise NoCertificateError("this test wants none")

    if "uncertified" in request.node.name:
        monkeypatch.setattr("govern.governors.assembly.tube_model", refuse)


@pytest.fixture(scope="module")
def export_of(tmp_path_factory):
    @cache
    def build(kind, governor, features):
        design = gantry.design_with(kind, governor, features)
        precision = "single" if "single" in features else "double"
        folder = tmp_path_factory.mktemp("pairs")
        return Export(design, (), folder, optimise="-O0", precision=precision)

    def export_of(kind, governor, features):
        """One export serves all the features that its C meets only in flight."""
        in_flight = {"resets", "moving target", "inadmissible target", "delay", "lost samples"}
        if "uncertainty" in features:
            in_flight -= {"delay"}
        if governor in (
            "rotate",
            "newton",
            "bounded",
            "plan",
            "preview",
        ):  # which are tuned to the first target
            in_flight -= {"moving target", "inadmissible target"}
        if "ride-through" in features:
            in_flight -= {"lost samples"}
        return build(kind, governor, tuple(f for f in features if f not in in_flight))

    return export_of


def fed(flight, states):
    return np.array([flight(k, x) for k, x in enumerate(states)])


def assert_agree(flight, commands, other, other_commands):
    assert flight.statuses == other.statuses
    np.testing.assert_allclose(flight.held, other.held, rtol=0, atol=1e-6)
    np.testing.assert_allclose(flight.references, other.references, rtol=0, atol=1e-9)
    np.testing.assert_allclose(commands, other_commands, rtol=0, atol=1e-9)


def assert_held_and_safe(design, governor, features, run, held):
    """The Controller names the run's limits, and the governor's tests can be asked and drawn."""
    decisions = run.decisions
    for k in np.flatnonzero(np.isin(decisions["status"], [CStatus.OK, CStatus.BLOCKED])):
        assert held[round(decisions["t"][k] / HOLD)][0] == decisions["held_by"][k], k
    # Steps of a fixed length may reach no limit, if a delay or the target's own pace spaces them.
    strides = governor == "program" or isinstance(GOVERNORS[governor], govern.ParameterGovernor)
    unhurried = strides and {"delay", "moving target"} & set(features)
    if governor not in ("pilot", "convergence", "terminal") and not unhurried:
        assert np.any(decisions["held_by"] >= 0)
    if "inadmissible target" in features and governor not in ("pilot", "convergence"):
        assert design.loop.constraints[decisions["held_by"][-1]].name == "wall"
    assert {"force", "speed", "position"} <= {
        trace.label.removeprefix("applied_") for trace in RunView(design, run).traces
    }
    if governor != "pilot":
        x, z, t = run.x[-2].copy(), run.z[-2], run.t[-2]
        here, there = govern.safe_references(design, x, [run.r[-2], [1.8, 0.4]], t=t, memory=z)
        assert not there and (here or governor == "filter" or "inadmissible target" in features)


def assert_feature_acted(governor, features, run, statuses):
    """So that no pair passes by ignoring its feature."""
    on_grid = isinstance(GOVERNORS[governor], govern.ParameterGovernor)
    out_of_reach = "inadmissible target" in features or (on_grid and "moving target" in features)
    assert (CStatus.BLOCKED in statuses) == (out_of_reach and governor != "pilot")
    if governor == "filter":  # which follows no route while it is asked for something
        assert (
            run.metrics["changed_commands"] > 0
            and np.isclose(run["winch"], 0.02, atol=0.01).mean() > 0.3
        )
    else:
        assert (run["height"].min() < -0.1) == ("route" in features)
    if governor == "clearance":
        assert run.constraints["speed"].worst_margin > 0.04
    if governor in ("plan", "preview"):
        assert np.ptp(run.decisions["plan"][:, ::2], axis=1).max() > 0.01
    bridged = ("ride-through" in features) * (2 - ("lost samples" in features))
    assert statuses.count(CStatus.BRIDGED) == run.metrics.get("bridged_samples", 0) == bridged
    assert statuses.count(CStatus.BAD_INPUT) == len(gantry.lost_samples(features)) - bridged
    outside = round(run.metrics.get("dock_violated_s", 0) / HOLD)
    assert (0 < outside < 25) == ("soft" in features) == (CStatus.INFEASIBLE in statuses)
    assert CStatus.INFEASIBLE not in statuses[outside + 6 :] and not run.metrics["unsafe_updates"]
    assert (run.x.shape[1] > 3 and run.x[-1, 3] > 0.01) == ("running" in features)
    assert ("applied_force" in run.signals) == ("dead time" in features)
    if "delay" in features:
        assert (run.r[: gantry.delay_of(governor, features)] == run.r[0]).all()


@pytest.mark.parametrize(
    ("kind", "governor", "features"),
    [as_parameter(*case) for case in QUICK]
    + [as_parameter(*case, pytest.mark.slow) for case in cases()],
)
def test_every_shell_flies_the_same_and_keeps_the_limits(kind, governor, features, export_of):
    if reason := next((REFUSED[governor, f] for f in features if (governor, f) in REFUSED), None):
        with pytest.raises(govern.InputError, match=reason):
            gantry.design_with(kind, governor, features)
        return
    design, delay = (
        gantry.design_with(kind, governor, features),
        gantry.delay_of(governor, features),
    )
    run = govern.simulate(design)
    assert run.status == "completed" and run.violations == ["dock"] * ("soft" in features), (
        run.message
    )
    if "uncertainty" in features or governor == "endless":
        assert (run.effort["guarantee"] == "first order") == (kind == "uncertified")
    batch = govern.simulate_many(design, starts=[design.x0], workers=1)
    assert batch.status[0] == run.status
    np.testing.assert_allclose(batch.final_state[0], run.x[-1], rtol=0, atol=1e-9)
    for name, margin in run.constraints.items():
        assert batch.margins[name][0] == pytest.approx(margin.worst_margin, abs=1e-9)

    sensed = gantry.sensed(run.x[:SAMPLES], features).copy()
    sensed[list(gantry.lost_samples(features))] = np.nan
    python = PythonFlight(lambda: govern.Controller(design, delay=delay), features)
    commands = fed(python, sensed)
    np.testing.assert_allclose(commands, run.u[:SAMPLES], rtol=0, atol=1e-9)
    np.testing.assert_allclose(python.references, run.r[:SAMPLES], rtol=0, atol=1e-9)
    for t, status in zip(run.decisions["t"], run.decisions["status"], strict=True):
        if (k := round(t / HOLD)) < SAMPLES and k not in gantry.lost_samples(features):
            assert python.statuses[k] == status, t
    assert_held_and_safe(design, governor, features, run, python.held)
    assert_feature_acted(governor, features, run, python.statuses)

    if governor in gantry.NOT_EXPORTED:
        with pytest.raises(govern.InputError, match="cannot be exported"):
            export_of(kind, governor, features)
        flight = PythonFlight(python.make, features)
    else:
        export = export_of(kind, governor, features)
        if "single" in features:
            programs = exported.programs_of(export.design, "single")
            python = PythonFlight(lambda: controller_of(design, programs, delay), features)
            commands = fed(python, sensed)
        c = CFlight(export, design, features)
        assert_agree(c, fed(c, sensed), python, commands)
        flight = CFlight(export, design, features)

    least, states = gantry.replay(flight, kind, features)
    assert least >= 0
    end = [gantry.WALL if "inadmissible target" in features else gantry.TARGET[0], gantry.TARGET[1]]
    if governor == "pilot" and "inadmissible target" in features:  # it knows no nearest goal
        end = gantry.BEYOND_WALL * gantry.WALL / gantry.BEYOND_WALL[0]
    if governor == "filter":
        end = [gantry.WALL, states[-1, 2]]
    np.testing.assert_allclose(states[-1, [0, 2]], end, atol=0.08)


@pytest.mark.parametrize(
    ("kind", "governor", "features"),
    [
        as_parameter("linear", "linear", ("moving target", "resets")),
        *(
            as_parameter(*case, pytest.mark.slow)
            for case in [
                ("nonlinear", "reference", (*PLANT, "uncertainty", "delay", "measured")),
                ("nonlinear", "plan", ("route", "ride-through")),
                ("nonlinear", "newton", ("single", "lost samples")),
                ("linear", "rotate", ()),
            ]
        ),
    ],
)
def test_every_shell_says_when_it_has_arrived(kind, governor, features, tmp_path):
    design = replace(
        gantry.design_with(kind, governor, features),
        arrival=lambda s: 0.06 - ca.fabs(ca.vertcat(s.position, s.height) - s.target),
    )
    run, lost = govern.simulate(design), list(gantry.lost_samples(features))
    sensed = gantry.sensed(run.x[:SAMPLES], features).copy()
    sensed[lost] = np.nan
    precision = "single" if "single" in features else "double"
    c = CFlight(Export(design, (), tmp_path, optimise="-O0", precision=precision), design, features)
    delay = gantry.delay_of(governor, features)
    python, said = PythonFlight(lambda: govern.Controller(design, delay=delay), features), []
    for k, x in enumerate(sensed):
        c(k, x), python(k, x)
        said.append((c.c.arrived, python.controller.arrived))
    misses = run.x[:SAMPLES, [0, 2]] - [design.target_at(t) for t in run.t[:SAMPLES]]
    inside = np.abs(misses).max(axis=1) <= 0.06
    assert inside[-1] and not inside[0] and said == list(zip(inside, inside, strict=True))
    assert c.c.on("set_target", np.zeros(2)) == OK and not c.c.arrived


ROWS = {
    "`ReferenceGovernor`": [
        "reference",
        "endless",
        "scan",
        "tracking",
        "terminal",
        "clearance",
        "thirds",
    ],
    "`PlanGovernor`": ["plan", "preview"],
    "`SafetyFilter`": ["filter", "backup"],
    '`CommandGovernor(method="newton")`': ["newton", "bounded"],
    "`LinearGovernor`": ["linear"],
    "`ExplicitGovernor`": ["explicit"],
    "`ConvergenceGovernor`": ["convergence"],
    "`ParameterGovernor`": ["rotate"],
    'The same, `"optimal"` or `"nlp"`': ["optimal", "relaxed"],
    'Any other `CommandGovernor`, or `method="nlp"`': ["command", "quadratic", "nlp"],
    "Your own [`GovernorProgram`](extending.md)": ["program"],
    "Your own `Pilot`": ["pilot"],
}


def test_the_table_of_the_manual_says_what_the_pairs_are_held_to():
    page = (Path(__file__).parents[3] / "docs" / "governors.md").read_text()
    table = page.split("## Governors and features\n\n")[1].split("\n\n")[0].splitlines()
    heading, _, *rows = ([cell.strip() for cell in line.split("|")[1:-1]] for line in table)
    assert [name.lower() for name in heading[1:]] == list(FEATURES)

    def expected(governor, feature):
        if (governor, feature) in REFUSED:
            return "refused"
        if (governor, feature) == ("pilot", "inadmissible target"):
            return "as you write it"
        return "no C" if feature == "single" and governor in gantry.NOT_EXPORTED else "yes"

    said = {governor: cells for name, *cells in rows for governor in ROWS[name]}
    assert said == {name: [expected(name, feature) for feature in FEATURES] for name in GOVERNORS}
