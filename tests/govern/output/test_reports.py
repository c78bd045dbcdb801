"""What the reports say and draw."""

import inspect
import json
import os
import pydoc
import re
import shutil
import subprocess
import xml.etree.ElementTree as ET
from dataclasses import dataclass, replace
from html import unescape

import casadi as ca
import control
import numpy as np
import pytest
from matplotlib.figure import Figure
from PIL import Image

import govern
from govern import Constraint, Output, Signals
from govern.cli import main
from govern.output.drawing import lay_out
from govern.output.run_report.limited_signals import limited_signals
from govern.output.run_report.regions import Effort, along_line, in_plane
from govern.output.run_report.response import response_sheet
from govern.output.run_report.safe_set import SafeSet
from govern.output.run_report.view import RunView

PLANT = govern.Plant(
    Signals(position="m", speed="m/s"), Signals(force="N"), lambda s: [s.speed, s.force]
)
LAW = govern.Law(Signals(goal="m"), lambda s: 4 * (s.goal - s.position) - 3 * s.speed, hold=0.1)
LIMITS = [
    Constraint("force", lambda s: 1 - ca.fabs(s.force), "N"),
    Constraint("speed", lambda s: 0.8 - ca.fabs(s.speed), "m/s"),
]
CART = govern.Design(
    govern.ClosedLoop(PLANT, LAW, LIMITS),
    start=[0, 0],
    target=[5],
    duration=12,
    governor=govern.ReferenceGovernor(horizon=5),
)
SPACE_WORDS = re.compile(r"\b(fly|flying|flown|flew|flights?|delta.v|navigation)\b", re.IGNORECASE)


def words_of(folder):
    page = re.sub(
        r"<style>.*?</style>|<[^>]*>", " ", (folder / "report.html").read_text(), flags=re.S
    )
    return " ".join(unescape(page).split())


def axes_of(sheet):
    lay_out(figure := Figure(), sheet)
    return {axes.get_ylabel(): axes for axes in figure.axes}


def test_a_report_names_the_governor_and_what_held_it(tmp_path):
    result = govern.run(CART, out=tmp_path)
    words, held = words_of(tmp_path), result.summary["held_back"]
    assert "The governor is ReferenceGovernor" in words and "horizon 5 s" in words
    assert "The limit that held it longest was speed" in words and not SPACE_WORDS.search(words)
    assert [row["limit"] for row in held] == ["speed", "force"]
    counts = np.bincount(result.trajectory.decisions["held_by"] + 1)[:0:-1]
    np.testing.assert_allclose([row["share"] for row in held], counts / counts.sum())
    assert sum(row["seconds"] for row in held) == pytest.approx(
        result.trajectory.metrics["reference_reached_s"]
    )
    stored = govern.load_result(tmp_path).trajectory.decisions["held_by"]
    assert stored.dtype.kind == "i" and np.array_equal(
        stored, result.trajectory.decisions["held_by"]
    )


def test_the_first_figure_has_the_limits_the_target_and_the_run_with_no_governor():
    view = RunView(CART, run := govern.simulate(CART))
    cells, plain = axes_of(response_sheet(view)), govern.simulate(replace(CART, governor=None))
    assert list(cells) == ["position (m)", "force (N)", "speed (m/s)"]
    assert len({axes.get_xlim() for axes in cells.values()}) == 1

    def drawn(label, values):
        same = (line for line in cells[label].lines if np.array_equal(line.get_ydata(), values))
        return next(same).get_drawstyle()

    assert drawn("force (N)", run["force"]) == drawn("force (N)", plain["force"]) == "steps-post"
    assert drawn("position (m)", run["goal"]) == drawn("position (m)", run["target_goal"])
    assert drawn("speed (m/s)", run["speed"]) == "default"
    dashed = [
        line.get_ydata() for line in cells["speed (m/s)"].lines if line.get_linestyle() == "--"
    ]
    np.testing.assert_allclose(sorted(ys.mean() for ys in dashed), [-0.8, 0.8])


def test_the_signal_and_the_limits_behind_each_form_of_margin_are_found():
    limits = {
        "band": lambda s: [s.position + 1, 2 * (6 - s.position)],
        "square": lambda s: 1 - (s.speed / 3) ** 2,
        "ball": lambda s: 30 - ca.norm_2(s.pair),
        "named": lambda s: ca.fmin(50 - s.speed * s.force, 2 * s.speed * s.force + 120),
        "unnamed": lambda s: 9 - ca.fabs(s.position + s.speed),
        "moving": lambda s: s.most - s.force,
        "either": lambda s: govern.union(s.position - 3, 4 - s.position),
    }
    law = replace(LAW, memory=Signals(pair=("m", 2)), update=lambda s: s.x)
    loop = govern.ClosedLoop(
        PLANT,
        law,
        [Constraint(name, margin) for name, margin in limits.items()],
        parameters={"most": 25.0},
        outputs=[Output("power", lambda s: s.speed * s.force, "W")],
    )
    design = replace(CART, loop=loop, governor=None, measured={"most": [[0, 25], [12, 37]]})
    run = govern.simulate(design)
    traces = {t.label: t for t in limited_signals(design, run)}
    assert {
        label: sorted(round(b[0], 6) for _, _, b in t.bounds) for label, t in traces.items()
    } == {
        "position": [-1, 6],
        "speed": [-3, 3],
        "size of pair": [30],
        "power": [-60, 50],
        "unnamed": [-9, 9],
        "force": [25],
        "margin of either": [0],
    }
    _, t, bound = traces["force"].bounds[0]
    np.testing.assert_allclose(bound, 25 + t, atol=0.11)  # which is read at each sample
    np.testing.assert_allclose(traces["unnamed"].of(run), run.x.sum(axis=1), atol=1e-12)


def test_a_limit_that_the_true_plant_has_otherwise_is_drawn_as_its_margin():
    limit = Constraint("speed", lambda s: s.most - s.speed, "m/s")
    loop = govern.ClosedLoop(PLANT, LAW, [limit], parameters={"most": 0.8})
    truth = govern.Truth(PLANT, [0, 0], actual={"most": 0.7})
    design = replace(CART, loop=loop, governor=None, truth=truth)
    assert [t.label for t in limited_signals(design, govern.simulate(design))] == [
        "margin of speed"
    ]


def test_a_thin_piece_is_drawn_at_its_width_even_with_few_tests():
    (piece,) = along_line(lambda y: abs(y - 1.5) <= 0.025, (-0.5, 2), [1.5], Effort(5, 5, 4))
    assert piece == pytest.approx((1.475, 1.525), abs=0.004)


@pytest.mark.slow
def test_no_limit_is_blamed_once_a_plan_has_arrived():
    """The plan goes on offsetting the law's integrator for long after that."""
    law = govern.Law(
        LAW.reference,
        lambda s: 4 * (s.goal - s.position) - 3 * s.speed + s.integral,
        hold=0.1,
        memory=Signals(integral="N"),
        update=lambda s: s.integral + 0.1 * (s.goal - s.position),
    )
    design = replace(
        CART,
        loop=govern.ClosedLoop(PLANT, law, LIMITS),
        governor=govern.PlanGovernor(horizon=5),
        arrival=lambda s: 0.05 - ca.fabs(s.position - s.target),
    )
    result = govern.run(design)
    run, held = result.trajectory, result.summary["held_back"]
    arrival = run.metrics["arrival_time_s"]
    assert np.any(run.r[run.t > arrival + 1] != 5)
    assert max(row["spells_s"][-1][1] for row in held) == pytest.approx(arrival, abs=0.1)


def test_a_region_is_found_with_its_holes_and_its_thin_parts():
    def area(test, seed):
        region = in_plane(test, [(-2, 2), (-2, 2)], seed, Effort(40, 9, 8))
        heights = [sum(high - low for low, high in line) for line in region.values()]
        assert all(test(x, y) for x, line in region.items() for ends in line for y in ends)
        return np.sum(np.diff(list(region)) * np.convolve(heights, [0.5, 0.5], "valid"))

    assert area(lambda x, y: 1 <= np.hypot(x, y) <= 1.8, (0, 1.4)) == pytest.approx(
        np.pi * (1.8**2 - 1), rel=0.03
    )
    assert area(lambda x, y: abs(y - 0.3 * x - 0.1) <= 0.04, (0, 0.1)) == pytest.approx(
        0.32, rel=0.05
    )


def test_the_safe_references_that_are_drawn_from_rest_are_those_of_the_force_limit():
    sheet = SafeSet(RunView(CART, govern.simulate(CART))).sheet()
    band = axes_of(sheet)["goal (m)"].patches[0].get_path().vertices
    at_start = band[band[:, 0] == 0, 1]
    np.testing.assert_allclose([at_start.min(), at_start.max()], [-0.25, 0.25], atol=0.05)
    assert axes_of(sheet)["speed (m/s)"].get_xlabel() == "position (m)"


def test_any_two_signals_give_the_slice_and_others_are_refused(tmp_path):
    govern.run(CART, out=tmp_path, safe_slice=("speed", "goal"))
    cells = axes_of(SafeSet(RunView(CART, govern.simulate(CART)), (1, 2)).sheet())
    assert cells["goal (m)"].get_xlabel() == "speed (m/s)"
    for names, said in ((("speed", "sped"), "no signal sped"), (["speed"], "two different")):
        with pytest.raises(govern.InputError, match=said):
            govern.run(CART, safe_slice=names)


def test_the_target_is_always_recorded_under_a_name_that_is_free():
    run = govern.simulate(replace(CART, target_changes=[(6.0, [-1])]))
    np.testing.assert_array_equal(run["target_goal"], np.where(run.t < 6, 5, -1))
    loop = replace(CART.loop, outputs=[Output("target_goal", lambda s: 2 * s.target)])
    run = govern.simulate(replace(CART, loop=loop, governor=None))
    assert np.all(run["target_goal"] == 10) and np.all(run.group("target") == 5)


def test_a_linear_loop_records_its_outputs_by_their_names():
    A, B, C, D = (
        [[0.9, 0.3], [-0.3, 0.7]],
        [[0.1], [0.3]],
        [[1, 0], [2, -1], [0, 1]],
        [[0], [1], [0]],
    )
    names = {"outputs": ["pitch", "elevator angle", "x"], "states": ["theta", "pitch"]}
    for system, expected in (
        (control.ss(A, B, C, D, 0.1, **names), ["pitch", "elevator_angle", "y2", "theta"]),
        (control.ss(A, B, C, D, 0.1), ["y0", "y1", "y2"]),
    ):
        loop = govern.linear_loop(system, lower=-np.inf, upper=[5, 5, np.inf])
        design = govern.Design(
            loop,
            start=[0, 0],
            target=[0.7],
            duration=10,
            arrival=lambda s, name=expected[0]: 0.01 - ca.fabs(getattr(s, name) - s.target),
        )
        run = govern.simulate(design)
        assert run.ok and run.groups["output"] == expected and list(run.constraints) == ["y0", "y1"]
        outputs = run.x @ np.transpose(C) + run.r @ np.transpose(D)
        np.testing.assert_allclose(run.group("output")[:, :3], outputs, atol=1e-12)


def test_help_begins_with_the_first_sentence_and_signatures_stay_whole():
    for name in set(govern.__all__) - {"Array", "Expression"}:
        value = getattr(govern, name)
        text = pydoc.render_doc(value, renderer=pydoc.plaintext)
        assert "numpy._typing" not in text.partition("Data and other attributes")[0], name
    text = pydoc.render_doc(govern.Design, renderer=pydoc.plaintext)
    assert text.index("A closed loop with its governor") < 200
    assert inspect.signature(govern.Design).parameters["duration"].annotation is float

    @dataclass(frozen=True, kw_only=True, eq=False)
    class Mine(govern.ReferenceGovernor):
        mine: int = 0

    assert {"horizon", "mine"} <= set(inspect.signature(Mine).parameters)


SWEPT = """
import govern

class Scenario(govern.Scenario):
    start_m: float = 0.0
    governed: bool = True

def build(scenario):
    y, f = govern.Signals(y="m"), govern.Signals(f="m")
    plant = govern.Plant(y, f, step=lambda s: (s.y + s.f) / 2, period=1)
    limits = [govern.Constraint("lead", lambda s: 0.5 - abs(s.f - s.y))]
    limits.append(govern.Constraint("wall", lambda s: 2 - s.y))
    return govern.Design(
        govern.ClosedLoop(plant, govern.Law(govern.Signals(goal="m"), lambda s: s.goal), limits),
        start=[scenario.start_m], target=[1], duration=20, arrival=lambda s: 0.01 - abs(s.y - 1),
        governor=govern.LinearGovernor() if scenario.governed else None,
    )
"""


def swept(folder):
    (folder / "lag.py").write_text(SWEPT)
    grid = {"start_m": [0, 0.8, 3, 4], "governed": [True, False]}
    return govern.sweep(folder / "lag.py", grid=grid, out=folder / "sweep", workers=1)


def test_a_sweep_says_what_its_legend_does_and_why_cases_were_infeasible(tmp_path):
    summary, words = swept(tmp_path).summary, words_of(tmp_path / "sweep")
    assert summary["message"] == "8 cases: 4 infeasible, 3 arrived, 1 violated a limit"
    assert summary["counts"] == {"arrived": 4, "infeasible": 4}
    assert summary["message"] in words and "confidence" not in words
    assert "4 4 The start breaks the limit wall by 1." in words and not SPACE_WORDS.search(words)


def test_the_commands_say_nothing_of_spaceflight_to_a_pendulum(tmp_path, capsys):
    for command in ("run", "export"):
        assert main([command, "pendulum", "--no-report", "--out", str(tmp_path / command)]) == 0
    written = [tmp_path / "export" / "example.c", *tmp_path.rglob("*.h"), *tmp_path.rglob("*.toml")]
    for text in (*capsys.readouterr(), *(path.read_text() for path in written)):
        assert not SPACE_WORDS.search(text)


def refuted(folder):
    short = replace(CART, governor=govern.ReferenceGovernor(horizon=0.2))
    limit = Constraint("wall", lambda s: 5.02 - s.position, "m")
    law = replace(LAW, command=lambda s: 4 * (s.goal - s.position) - 1.5 * s.speed)
    short = replace(short, loop=govern.ClosedLoop(PLANT, law, [*LIMITS, limit]))
    assert not govern.verify_design(short, out=folder).ok


KINDS = {
    "run": (lambda out: govern.run("crane", out=out), {"response", "updates", "safe-set"}),
    "no governor": (lambda out: govern.run(replace(CART, governor=None), out=out), {"response"}),
    "plan": (
        lambda out: govern.run(replace(CART, governor=govern.PlanGovernor(horizon=5)), out=out),
        {"response", "updates", "safe-set"},
    ),
    "filter": (
        lambda out: govern.run(
            replace(CART, governor=govern.SafetyFilter(horizon=5), requested=[2]), out=out
        ),
        {"response", "updates", "safe-set"},
    ),
    "verify": (
        lambda out: govern.verify_design("pendulum", out=out),
        {"response", "safe-set", "witness-horizon", "margin"},
    ),
    "refuted": (refuted, {"response", "safe-set", "witness-horizon"}),
    "sweep": (lambda out: swept(out.parent).folder.rename(out), {"outcomes"}),
    "compare": (
        lambda out: govern.compare(CART, {"none": None, "governed": CART.governor}, out=out),
        {"comparison"},
    ),
    "tune": (
        lambda out: govern.tune(
            "pendulum", minimise="arrival_time_s", vary=["target_deg=90:150"], runs=10, out=out
        ),
        {"response", "safe-set"},
    ),
    "reproduce": (lambda out: govern.reproduce(["formation"], out=out), {"scales"}),
}
# The report forbids scripts, so a page beside it measures what the browser has made of it.
PROBE = """<body style="margin: 0">
<iframe src="report.html" style="width: 1200px; border: 0" onload="
  const page = this.contentDocument;
  this.style.height = page.documentElement.scrollHeight + 'px';
  document.title = JSON.stringify([...page.images].map(image => {
    const box = image.getBoundingClientRect();
    return [image.naturalWidth, box.left, box.top, box.right, box.bottom].map(Math.round);
  }))"></iframe></body>"""


def in_browser(page, *options):
    browser = os.environ.get("CHROMIUM") or shutil.which("chromium")
    if not (browser or os.environ.get("GOVERN_REQUIRE_BROWSER")):
        pytest.skip("Chromium is not installed")
    quiet = ["background-networking", "component-update", "sync", "gpu", "quic"]
    flags = ["--headless", "--no-first-run", "--hide-scrollbars", "--allow-file-access-from-files"]
    flags += [f"--disable-{name}" for name in quiet] + ["--no-sandbox"] * (os.geteuid() == 0)
    command = [
        browser,
        *flags,
        f"--user-data-dir={page.parent / 'profile'}",
        *options,
        page.as_uri(),
    ]
    return subprocess.run(command, capture_output=True, text=True, timeout=120, check=True).stdout


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_a_browser_draws_every_figure_of_each_kind_of_report(kind, tmp_path):
    write, expected = KINDS[kind]
    write(out := tmp_path / "out")
    figures = {path.stem for path in (out / "figures").iterdir()}
    assert expected <= figures
    (probe := out / "probe.html").write_text(PROBE)
    title = re.search(r"<title>.*?</title>", in_browser(probe, "--dump-dom"))[0]
    boxes = json.loads(ET.fromstring(title).text)
    assert len(boxes) == len(figures)
    size = f"--window-size=1200,{max(box[-1] for box in boxes) + 300}"
    in_browser(out / "report.html", size, f"--screenshot={out / 'page.png'}")
    page = np.asarray(Image.open(out / "page.png").convert("RGB")).astype(int)
    for decoded, left, top, right, bottom in boxes:
        pixels = page[top:bottom, left:right]
        assert decoded > 400 and right - left > 400 and bottom - top > 150
        assert np.mean(np.ptp(pixels, axis=-1) > 40) > 5e-4  # some ink has a colour
