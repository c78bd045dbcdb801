"""The sound tube and its certificate, and the governor with no horizon."""

import subprocess
import sys
from dataclasses import replace

import casadi as ca
import numpy as np
import pytest
from support import exported, no_remainder
from support.heater import HOLD, KINDS, WALL, fly_heater, heater
from support.real_plants import CART_BOUNDS, cart
from support.rescaled import Units, boiler

import govern
from govern.studies.benchmarks import guarantee
from govern.studies.benchmarks.adversary import attack
from govern.studies.benchmarks.hard_plants import HARD_PLANTS, nominal_run, tank

slow = pytest.mark.slow
FEW_RUNS = govern.verify.Budget(evaluations=16, samples=32)


def marked(names, quick):
    return [pytest.param(name, marks=() if name in quick else slow) for name in names]


def distance_outside(controller):
    """Of the state that the last update sensed, from its certificate's tube."""
    return controller._shell.programs.pilot.machine.scalar("tube_distance")


@pytest.mark.parametrize("kind", marked(["sampled", "bumpless", "discrete"], ["bumpless"]))
@pytest.mark.parametrize("delay", [0, 1])
def test_every_path_inside_the_bounds_stays_in_the_tube_and_keeps_the_limits(kind, delay):
    for seed in range(4):
        controller, hottest = govern.Controller(heater(kind), delay=delay), 0
        for block in fly_heater(controller, kind, seed):
            hottest = max(hottest, block)
            assert controller.status in ("ok", "blocked") and distance_outside(controller) <= 1e-9
        assert 1.7 < hottest <= WALL


@slow
@pytest.mark.parametrize("kind", KINDS)
def test_each_kind_of_law_has_a_certificate_that_no_drawn_plant_leaves(kind):
    design = heater(kind)
    assert govern.simulate(design).effort["guarantee"] == "certificate"
    for seed in range(4):
        run = govern.simulate(design.on_plant(seed))
        assert run.ok and not run.metrics["unsafe_updates"] and run.r[-1, 0] > 1.8


def test_a_plant_outside_its_bounds_raises_the_alarm_and_the_bounds_are_blamed():
    design = tank()
    leak = govern.Truth(design.loop.plant, [1], actual={"outlet": lambda s: 0.145})
    summary = govern.run(replace(design, truth=leak)).summary
    assert summary["metrics"]["unsafe_updates"] > 0
    assert any("bounds are wrong" in warning for warning in summary["warnings"])
    assert "bounds are wrong" in summary["message"]
    inside = replace(leak, actual={"outlet": lambda s: 0.13})
    assert not govern.run(replace(design, truth=inside)).summary["warnings"]


@pytest.mark.parametrize(
    ("name", "reference", "seconds"),
    [
        ("tank", 1.48, 1.4 * 27.8),
        pytest.param("cart", 2, 1.1 * 2.64, marks=slow),
        pytest.param("reactor", 335, 1.4 * 6.8, marks=slow),
        pytest.param("crane", 2.93, 1.1 * 2.73, marks=slow),
    ],
)
def test_the_hard_plants_are_safe_under_attack_and_not_timid(name, reference, seconds):
    plant = HARD_PLANTS[name]
    last, arrival = nominal_run(plant)
    assert reference <= last <= plant.best_safe and arrival <= seconds
    damage = attack(
        plant.twin(), lambda: govern.Controller(plant.design()), np.random.default_rng(0)
    )
    assert min(damage.steered_margin, damage.frozen_margin) >= 0 and not damage.unsafe_updates


@pytest.mark.parametrize("seed", marked([12, 36, 8, 16, 27, 31], [12]))
def test_a_random_loop_withstands_its_attack(seed):
    result = guarantee.trial(seed)
    assert result.certified and result.progress > 0.5
    assert not result.broken and not result.unsafe_updates


@slow
def test_the_same_attack_succeeds_once_the_remainder_is_taken_out():
    command = [sys.executable, no_remainder.__file__, "12", "36"]
    printed = subprocess.run(command, capture_output=True, text=True)
    assert printed.stdout.strip() == "2", printed.stderr


def test_verify_proves_a_certified_design_and_asks_nothing_of_its_horizon():
    claims = govern.verify_design(tank(), budget=FEW_RUNS).summary["claims"]
    assert claims["robust"]["verdict"] == "proved" and claims["robust"]["effort"]["runs"] >= 4
    assert "horizon" not in claims
    lapsing = replace(tank(), faults=govern.Faults(lost_samples=[3.0]), ride_through=1)
    claims = govern.verify_design(lapsing, budget=FEW_RUNS).summary["claims"]
    assert claims["robust"]["verdict"] != "proved"


def tabulated(design):
    speed = ca.SX.sym("speed")
    drag = ca.Function("drag_table", [speed], [-0.1 * ca.tanh(speed)], {"never_inline": True})
    rate = design.loop.plant.rate
    plant = replace(design.loop.plant, rate=lambda s: rate(s) + ca.vertcat(0, drag(s.speed)))
    return replace(design, loop=replace(design.loop, plant=plant))


def with_wind(design):
    rate = design.loop.plant.rate
    plant = replace(design.loop.plant, rate=lambda s: rate(s) * (1 + 0.1 * ca.sin(s.t)))
    return replace(design, loop=replace(design.loop, plant=plant))


def in_a_gale():
    design = HARD_PLANTS["cart"].design()
    return replace(
        design, uncertainty=govern.Uncertainty(varying={"gust": (-0.95, 0.95)}), target=[1]
    )


@slow
@pytest.mark.parametrize(
    ("design", "named"),
    [
        (lambda: tabulated(cart(uncertainty=CART_BOUNDS)), "drag_table"),
        (lambda: with_wind(cart(uncertainty=CART_BOUNDS)), "varies with time"),
        (in_a_gale, "gust"),
    ],
    ids=["table", "time", "bound"],
)
def test_with_no_certificate_a_design_still_runs_and_says_why(design, named, tmp_path):
    design = design()
    for result in (govern.run(design), govern.export_c(design, out=tmp_path, prefix="own")):
        (warning,) = (text for text in result.summary["warnings"] if "first order" in text)
        assert result.ok and named in warning
    assert "first order" in (tmp_path / "include" / "own_controller.h").read_text()
    claim = govern.verify_design(design, budget=FEW_RUNS).summary["claims"]["robust"]
    assert claim["verdict"] != "proved"


@slow
def test_verify_counts_an_unsafe_update_against_a_design_that_breaks_no_limit():
    """The loop varies with time, by a hair, so that its tube is of first order."""

    def rate(s):
        swing = -(9.81 * ca.sin(s.sway) + s.push * ca.cos(s.sway)) / s.rope - 0.3 * s.swing
        return [s.speed, s.push, s.swing, swing * (1 + 1e-9 * ca.sin(s.t))]

    state = govern.Signals(position="m", speed="m/s", sway="rad", swing="rad/s")
    loop = govern.ClosedLoop(
        govern.Plant(state, govern.Signals(push="m/s^2"), rate, parameters={"rope": 3.0}),
        govern.Law(
            govern.Signals(goal="m"), lambda s: 3 * (s.goal - s.position) - s.speed, hold=0.1
        ),
        [govern.Constraint("sway", lambda s: 0.1 - ca.fabs(s.sway), "rad")],
        equilibrium=lambda s: [s.goal, 0, 0, 0],
    )
    design = govern.Design(
        loop,
        start=np.zeros(4),
        target=[3],
        duration=6,
        governor=govern.ReferenceGovernor(horizon=12),
        uncertainty=govern.Uncertainty(constant={"rope": (1, 6)}),
    )
    claim = govern.verify_design(design, budget=FEW_RUNS).summary["claims"]["robust"]
    assert claim["verdict"] == "refuted" and claim["worst_margin"] >= 0
    assert govern.simulate(design.on_plant(claim["witness"])).metrics["unsafe_updates"] > 0


def test_a_sensed_state_just_past_a_limit_is_no_broken_limit():
    design = replace(tank(), uncertainty=govern.Uncertainty(sensing={"level": 0.05}), target=[1.99])
    controller, level, sensed = govern.Controller(design), 1.0, []
    for t in range(300):
        sensed.append(level + 0.05 * (1 if t % 60 == 59 else -1))
        inflow = controller.step(t, [sensed[-1]])[0]
        for _ in range(1000):
            level += 1e-3 * (inflow - 0.1 * level**0.5) / 2
        assert level <= 2 and controller.status != "infeasible"
    assert max(sensed) > 2
    controller.step(300, [2.06])
    assert controller.status == "infeasible"


@slow
def test_setting_the_same_parameters_keeps_the_certificate(check_export):
    flight, level = exported.Controller(check_export(tank())), 1.0
    assert flight.init(0, [level]) == exported.OK
    for t in range(200):
        assert (
            flight.on("set_parameters", flight.parameters, float(t), np.array([level]))
            == exported.OK
        )
        assert flight.update(t, np.array([level])) != exported.INFEASIBLE
        assert flight.step(t, [level]) == exported.OK
        for _ in range(1000):
            level += 1e-3 * (flight.command[0] - 0.07 * level**0.5) / 2
    assert 1.9 < level <= 2


@pytest.mark.parametrize("name", marked(["cart", "pendulum", "slew"], ["pendulum"]))
def test_with_no_horizon_a_run_arrives_as_soon(name):
    given = cart() if name == "cart" else govern.load_study(name).design
    endless = replace(given, governor=replace(given.governor, horizon=None))
    result = govern.verify_design(endless)
    times = [run.metrics["arrival_time_s"] for run in (result.trajectory, govern.simulate(given))]
    assert times[0] == pytest.approx(times[1], rel=0.02)
    assert result.ok and "horizon" not in result.summary["claims"]


@slow
def test_with_no_horizon_a_slow_limit_is_kept_that_a_short_horizon_misses():
    plant = govern.Plant(
        govern.Signals(speed="", heat=""),
        govern.Signals(drive=""),
        lambda s: [s.drive - s.speed, (4 * (s.drive - s.speed) ** 2 * 20 - s.heat) / 20],
    )
    lagging = govern.Plant(
        govern.Signals(speed="", heat="", case=""),
        plant.input,
        lambda s: [*plant.rate(s), (s.heat - s.case) / 15],
    )
    loop = govern.ClosedLoop(
        lagging,
        govern.Law(govern.Signals(goal=""), lambda s: s.goal, hold=0.5),
        [govern.Constraint("case", lambda s: 1 - s.case)],
        equilibrium=lambda s: [s.goal, 0, 0],
    )
    short, endless = (
        govern.simulate(govern.Design(loop, start=[0, 0, 0], target=[3], duration=100, governor=g))
        for g in (govern.ReferenceGovernor(horizon=3), govern.ReferenceGovernor())
    )
    assert short.violations and endless.ok and endless.r[-1, 0] == 3
    assert 0.9 < endless["case"].max() <= 1


def test_with_no_horizon_a_linear_loop_uses_its_admissible_set():
    run = govern.simulate(cart(drag=0, governor=govern.ReferenceGovernor()))
    assert run.ok and run.effort["guarantee"] == "admissible set"


@pytest.mark.parametrize(
    ("changed", "cause"), [(with_wind, "varies with time"), (tabulated, "drag_table")]
)
def test_a_loop_that_cannot_do_without_a_horizon_is_asked_for_one(changed, cause):
    with pytest.raises(govern.InputError, match=f"{cause}.*Give it a horizon"):
        govern.simulate(changed(cart(governor=govern.ReferenceGovernor())))


@slow
def test_with_no_horizon_a_loop_near_a_finite_escape_runs_alike_in_any_units():
    governor, units = govern.ReferenceGovernor(period=1), [Units.drawn(seed) for seed in range(3)]
    runs = [govern.simulate(boiler(k, governor, drag=0.1)) for k in units]
    for k, run in zip(units, runs, strict=True):
        assert not run.violations and run.t[-1] == 60
        references = run.decisions["reference"] / k.r[0]
        np.testing.assert_allclose(references, runs[0].decisions["reference"], atol=1e-5)


@slow
def test_a_controller_with_periodic_memory_updates_moves_its_reference_as_the_run_does():
    design = heater("periodic", output_step=HOLD, duration=6)
    run, controller = govern.simulate(design), govern.Controller(design)
    for t, x, r, u in zip(run.t[:-1], run.x, run.r, run.u, strict=False):
        np.testing.assert_allclose(
            [*controller.step(t, x), *controller.reference], [*u, *r], atol=1e-6
        )


def one_state(rate, command, limit, parameters=(), **law):
    plant = govern.Plant(
        govern.Signals(level=""), govern.Signals(push=""), rate, parameters=dict(parameters)
    )
    law = govern.Law(govern.Signals(goal=""), command, **{"hold": 0.1} | law)
    rest = [0] * law.memory.size
    limits = [govern.Constraint("limit", limit)]
    return govern.ClosedLoop(plant, law, limits, equilibrium=lambda s: [s.goal, *rest])


@slow
def test_a_tube_that_closes_in_its_last_round_raises_no_alarm():
    loop = one_state(
        lambda s: s.push,
        lambda s: ca.fmin(1, ca.fmax(-1, 2 * (s.goal - s.level))),
        lambda s: 30 - s.level,
    )
    errors = govern.Uncertainty(sensing={"level": 0.001})
    governor = govern.ReferenceGovernor()
    run = govern.simulate(
        govern.Design(
            loop, start=[0], target=[20], duration=40, governor=governor, uncertainty=errors
        )
    )
    assert run.r[-1, 0] == 20 and not run.metrics["unsafe_updates"]


@slow
@pytest.mark.parametrize("sign", [1, -1], ids=["edge of the domain", "root in a limit"])
def test_a_sensing_error_that_flips_near_a_limit_upsets_nothing(sign):
    """Outside its domain the law would give no command, and the level would run away."""
    edge = govern.Boundary(govern.Status.SINGULAR, lambda s: 1.03 - s.level, "It is too high.")
    loop = one_state(
        lambda s: s.push + 3 - 0.1 * s.level**2,
        lambda s: 0.1 * s.goal**2 - 3 + s.goal - s.level,
        lambda s: 1 - s.level if sign > 0 else ca.sqrt(s.level) - 0.1,
        domain=[edge],
    )
    design = govern.Design(
        loop,
        start=[0.5],
        target=[0.5 + 0.48 * sign],
        duration=20,
        governor=govern.ReferenceGovernor(),
        uncertainty=govern.Uncertainty(sensing={"level": 0.05}),
    )
    controller, level = govern.Controller(design), 0.5
    for k in range(200):
        push = controller.step(0.1 * k, [level + sign * (0.05 if k >= 150 else -0.05)])[0]
        for _ in range(100):
            level += 1e-3 * (push + 3 - 0.1 * level**2)
        assert controller.status in ("ok", "blocked") and 0.01 <= level <= 1
    assert abs(level - 0.5) > 0.3


@slow
def test_a_start_between_two_periodic_updates_of_the_law_stays_in_its_tube():
    loop = one_state(
        lambda s: s.push - 0.1 * s.level**2 + s.gust,
        lambda s: 0.1 * s.goal**2 + s.kept,
        lambda s: 1 - s.level,
        {"gust": 0.0},
        hold=None,
        memory=govern.Signals(kept=""),
        update=lambda s: 1.5 * (s.goal - s.level),
        update_period=0.5,
    )
    design = govern.Design(
        loop,
        start=[0],
        target=[0.9],
        duration=3,
        governor=govern.ReferenceGovernor(period=0.5),
        uncertainty=govern.Uncertainty(varying={"gust": (-0.01, 0.01)}),
    )
    controller, level = govern.Controller(design), 0.0
    for k in range(30, 330):
        push = controller.step(0.01 * k, [level])[0]
        for _ in range(10):
            level += 1e-3 * (push - 0.1 * level**2)
        assert controller.status == "ok" and distance_outside(controller) <= 1e-9
