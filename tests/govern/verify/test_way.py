"""The claim `admissible_way` along a whole course, and runs that stick on the way."""

from dataclasses import replace

import casadi as ca
import numpy as np
import pytest

import govern
from govern import Constraint, ReferenceGovernor, Signals
from govern.governors.governor import pilot_for
from govern.verify import Budget
from govern.verify.governors.way import admissible_way

CYCLE = [[0, 100], [1, 100], [3, 400], [10, 400]]


def shaft(target, duration=10, **options):
    """It may not dwell within 30 rad/s of `middle`, nor pass 500 rad/s."""
    plant = govern.Plant(Signals(speed="rad/s"), Signals(drive="rad/s"), lambda s: s.u - s.speed)
    law = govern.Law(Signals(goal="rad/s"), lambda s: 3 * s.goal - 2 * s.speed, hold=0.1)
    limits = [
        Constraint("top", lambda s: 500 - s.speed, "rad/s"),
        Constraint("resonance", lambda s: ((s.speed - s.middle) / 30) ** 2 - 1),
    ]
    loop = govern.ClosedLoop(
        plant, law, limits, parameters={"middle": 250.0}, equilibrium=lambda s: [s.goal]
    )
    options = {"start": [100], "governor": ReferenceGovernor(horizon=3)} | options
    return govern.Design(loop, target=target, duration=duration, **options)


def way(design):
    pilot = pilot_for(design.governor, design.specification)
    return admissible_way(design, govern.simulate(design), pilot, Budget(samples=64))


@pytest.mark.parametrize(
    "course",
    [
        {"target": CYCLE},
        {"target": [[0, 100], [2, 400], [4, 100]]},
        {"target": [[0, 100], [2.0101, 100], [2.0102, 400], [2.0103, 100]]},
        {"target": lambda s: 100 + 300 * ca.sin(s.t / 4)},
        {"target": [100], "target_changes": [(1, [150]), (4, [400])]},
    ],
)
def test_a_course_across_a_band_is_refuted_inside_it(course):
    found = way(shaft(**course))
    assert (found.verdict, found.limit) == ("refuted", "resonance")
    speed = found.witness["speed"]
    assert found.witness["goal"] == speed and 220 < speed < 280
    assert found.worst_margin == pytest.approx(((speed - 250) / 30) ** 2 - 1)


def test_a_course_short_of_the_band_is_proved_with_its_least_margin():
    found = way(shaft([[0, 100], [3.333, 205], [6, 120]]))
    assert (found.verdict, found.limit) == ("proved", "resonance")
    assert found.bound <= found.worst_margin == pytest.approx(1.25)
    assert way(shaft(lambda s: 100 + 50 * ca.sin(s.t))).verdict == "tested"


def test_a_course_past_a_wall_ends_at_the_wall():
    found = way(shaft([[0, 300], [3, 600], [6, 300]], start=[300]))
    assert (found.verdict, found.limit) == ("proved", "top")
    assert "not admissible at 1.99" in found.notes[0]


def test_a_measured_parameter_is_followed_to_the_end():
    clear = way(shaft([100], measured={"middle": [[0, 600], [2, 145]]}))
    assert (clear.verdict, clear.worst_margin) == ("tested", pytest.approx(1.25))
    found = way(shaft([[0, 100], [3, 100], [5, 400]], measured={"middle": [[0, 600], [2, 250]]}))
    assert found.verdict == "refuted" and found.witness["middle"] == 250


def test_a_neck_that_is_narrower_than_the_steady_margin_is_refuted():
    design = shaft([400])
    neck = Constraint("neck", lambda s: ca.fabs(s.speed - 250) + 1, "rad/s")
    design = replace(design, loop=replace(design.loop, constraints=[neck]))
    assert way(design).verdict == "proved"
    found = way(replace(design, governor=ReferenceGovernor(horizon=3, steady_margin=20)))
    assert (found.verdict, found.limit) == ("refuted", "neck")


@pytest.mark.parametrize(
    "course",
    [
        {"target": CYCLE},
        {"target": [400]},
        {"target": [900]},
        {"target": [[0, 100], [8.5, 100], [9, 400]]},
        {"target": [400], "measured": {"middle": [[0, 250], [10, 250.01]]}},
    ],
)
def test_a_run_that_sticks_is_not_ok(course):
    run = govern.simulate(shaft(**course))
    assert (run.status, run.ok) == ("stalled", False) and "resonance" in run.message
    assert run.r[-1, 0] < 220


@pytest.mark.parametrize(
    "course",
    [
        {"target": [[0, 100], [2, 400], [4, 100]]},  # it sticks, but not for good
        {"target": [240]},  # blocked
        {"target": [900], "start": [300]},
        {"target": lambda s: 100 + 10 * s.t},
    ],
)
def test_a_run_that_is_blocked_or_follows_completes(course):
    assert govern.simulate(shaft(**course)).status == "completed"


def test_a_far_target_that_is_still_being_chased_completes():
    design = shaft([-1e6], duration=2)
    slow = Constraint("slow", lambda s: 20 - ca.fabs(s.drive - s.speed))
    run = govern.simulate(replace(design, loop=replace(design.loop, constraints=[slow])))
    assert run.status == "completed" and 0 < run.r[-1, 0] < 100


def test_a_batch_tells_the_same():
    targets = np.array([[150.0], [400], [240], [200]])
    batch = govern.simulate_many(shaft([150]), targets=targets, workers=1)
    assert list(batch.status) == ["completed", "stalled", "completed", "completed"]
    assert "resonance" in batch.messages[1]


def test_a_governor_that_takes_no_step_fails_verification_on_a_clear_way():
    design = shaft([200], governor=ReferenceGovernor(horizon=3, delta=500))
    slow = Constraint("slow", lambda s: 20 - ca.fabs(s.drive - s.speed))
    result = govern.verify_design(replace(design, loop=replace(design.loop, constraints=[slow])))
    verdicts = {name: claim["verdict"] for name, claim in result.summary["claims"].items()}
    assert (verdicts["admissible_way"], verdicts["run_progress"]) == ("proved", "refuted")


@pytest.mark.slow
def test_a_route_is_judged_to_its_end_and_one_that_the_export_lacks_is_named():
    plant = govern.Plant(Signals(q=("m", 2)), Signals(v=("m/s", 2)), lambda s: s.v)
    law = govern.Law(Signals(goal=("m", 2)), lambda s: 2 * (s.goal - s.q), hold=0.1)
    limits = [
        Constraint("pole", lambda s: ca.sumsqr(s.q) - 1),
        Constraint("speed", lambda s: 1 - ca.fabs(s.v)),
    ]
    design = govern.Design(
        govern.ClosedLoop(plant, law, limits, equilibrium=lambda s: s.goal),
        start=[-3, 0],
        target=[[0, -3, 2], [1, 3, 2], [2, 3, 0]],  # round the pole before the waypoint is reached
        duration=30,
        governor=ReferenceGovernor(horizon=4),
        route=govern.Route(waypoints=[[-6, 0]]),
    )
    found = way(design)
    assert (found.verdict, found.limit) == ("refuted", "pole")
    searched = govern.Route(lower=[-4, -4], upper=[4, 4])
    found = way(replace(design, route=searched, target=[-3, 1], target_changes=[(5, [3, 0])]))
    assert found.passed and "set_route" in found.notes[0]
