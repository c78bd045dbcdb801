"""The plan governor, against closed forms, and in simulators that share no code with it."""

from dataclasses import replace

import casadi as ca
import numpy as np
import pytest
from support.delayed_plant import flown
from support.exported import BUSY, OK, Controller, Export
from support.real_plants import wild_signal

import govern
from govern import Constraint, PlanGovernor, Signals
from govern.studies.benchmarks import planning
from govern.studies.benchmarks.least_time import replayed
from govern.studies.benchmarks.quick_plants import CART, FOUR

slow, HOLD = pytest.mark.slow, 0.1
LEAST_TIMES = {"cart": 6.88, "slew": 54.2, "pendulum": 1.86, "crane": 15.0}  # by IPOPT


def mass(hold=HOLD, wall=np.inf, **options):
    """With no drag, so that its least time has a closed form."""
    plant = govern.Plant(
        Signals(position="m", speed="m/s"),
        Signals(force="N"),
        lambda s: [s.speed, (s.force + s.gust) / s.mass],
        parameters={"mass": 1.0, "gust": 0.0},
    )
    law = govern.Law(
        Signals(goal="m"), lambda s: 4 * (s.goal - s.position) - 3 * s.speed, hold=hold
    )
    limits = [
        Constraint("force", lambda s: 1 - ca.fabs(s.force), "N"),
        Constraint("speed", lambda s: 0.8 - ca.fabs(s.speed), "m/s"),
        Constraint("wall", lambda s: s.wall - s.position, "m"),
    ]
    given = {
        "start": [0, 0],
        "target": [5],
        "duration": 12,
        "arrival": lambda s: 0.01 - ca.fabs(s.position - s.target),
        "governor": PlanGovernor(horizon=5),
    }
    loop = govern.ClosedLoop(plant, law, limits, parameters={"wall": min(wall, 100)})
    return govern.Design(loop, **given | options)


def path(command, duration=12, rate=lambda t, x, u: [x[1], u[0]], start=(0, 0)):
    _, x, sent = flown(rate, command, start, [0], HOLD, 0, duration, points=10)
    assert np.abs(sent).max() <= 1 and np.abs(x[:, 1]).max() <= 0.8
    return x[:, 0]


# At full force to 0.8 m/s and at full force from it, so as to stop 1 cm past the target. It has
# arrived 2 cm before that.
LEAST = 5.01 / 0.8 + 0.8 - np.sqrt(2 * 0.02)


def test_it_arrives_within_three_percent_of_the_closed_form(tmp_path):
    result = govern.run(mass(), out=tmp_path)
    run = result.trajectory
    assert result.ok and LEAST < run.metrics["arrival_time_s"] < 1.03 * LEAST
    assert run.r.max() > 5.05 and run.r[-1] == 5  # it overshoots to hurry, and then lets go
    plans = govern.load_result(tmp_path).trajectory.decisions["plan"]
    np.testing.assert_array_equal(plans[:, :1], run.decisions["reference"])
    assert "Each plan ends with the reference" in (tmp_path / "report.html").read_text()


@slow
@pytest.mark.parametrize("move", FOUR, ids=lambda move: move.name)
def test_it_is_as_quick_on_four_plants_with_nothing_tuned(move):
    arrival, most = planning.arrival(move, PlanGovernor(horizon=move.horizon))
    assert 0.999 < arrival / LEAST_TIMES[move.name] < 1.03 and most <= 1


@slow
@pytest.mark.parametrize("by", planning.SPOILS)
def test_it_is_safe_and_arrives_whatever_its_newton_step(by):
    move = replace(CART, duration=30)
    controller = govern.Controller(move.design(planning.Spoiled(horizon=5, by=by)))
    arrival, most = replayed(move, controller.step)
    assert 8 < arrival < 30 and most <= 1


@slow
def test_a_preview_takes_out_the_laws_lag():
    errors = planning.following_errors()
    assert errors["preview"] < 0.15 * errors["reference"]


@slow
def test_a_preview_sets_off_before_the_target_does():
    design = mass(target=[0], target_changes=[(4, [1])], duration=8)
    late, early = (
        govern.simulate(replace(design, governor=PlanGovernor(horizon=5, preview=preview)))
        for preview in (False, True)
    )
    assert late.ok and early.ok and not late["position"][late.t <= 4].any()
    assert early.metrics["arrival_time_s"] < late.metrics["arrival_time_s"] - 0.5

    controller = govern.Controller(mass(target=[0], governor=PlanGovernor(horizon=5, preview=True)))

    def command(t, x):
        controller.target = [float(t > 3.95)]
        controller.set_preview(t + HOLD * np.arange(60) > 3.95)
        return controller.step(t, x)

    assert path(command, 8)[400] == pytest.approx(
        np.interp(4, early.t, early["position"]), abs=0.05
    )
    with pytest.raises(govern.InputError, match="preview=True"):
        govern.Controller(design).set_preview([0, 1])


@slow
def test_the_law_carries_a_plan_out_when_no_more_updates_come(tmp_path):
    """The first references lie beyond the wall, so to hold one would be to hit it."""
    export = Export(mass(wall=1.02, target=[1]), (), tmp_path)
    export.check_programs(), export.check_symbols(), export.check_from_cpp()
    furthest = 0
    for last in (4, 9, 12, 14):
        c = Controller(export)

        def command(t, x, c=c, last=last):
            nonlocal furthest
            assert t or c.init(t, x) == OK
            assert t > last * HOLD or c.update(t, x) == OK
            assert c.step(t, x) == OK
            furthest = max(furthest, c.reference[0])
            return c.command.copy()

        assert path(command, 8).max() <= 1.02
    assert furthest > 1.1
    assert c.on("update_begin", 8.0, np.array([1.0, 0]), 3) == OK
    assert c.call("update_continue", c.workspace) in (OK, BUSY)


@slow
@pytest.mark.parametrize("first", [0.05, 0.09])
def test_a_continuous_law_follows_its_plan_by_the_clock(first):
    """Its first call comes between two updates, and its later ones at uneven times."""
    design = mass(hold=None, wall=1.02, target=[1], governor=PlanGovernor(period=0.1))
    controller, random, t, x = (
        govern.Controller(design),
        np.random.default_rng(0),
        first,
        np.zeros(2),
    )
    while t < 4:
        (force,), span = controller.step(t, x), random.uniform(2e-4, 3e-3)
        assert abs(force) <= 1.01 and x[0] <= 1.02  # to hold its command at all costs a little
        t, x = t + span, x + span * np.array([x[1] + span * force / 2, force])
    assert x[0] == pytest.approx(1, abs=0.01)


def test_a_repeated_step_or_a_new_parameter_leaves_a_plan_in_time():
    plain, pestered = (govern.Controller(mass(wall=1.02, target=[1])) for _ in range(2))

    def command(t, x):
        given = pestered.step(t, x)
        pestered.parameters["wall"] = 1.02 + 1e-9 * t
        assert pestered.step(t, x) == given == pytest.approx(plain.step(t, x), abs=1e-3)
        return given

    assert path(command, 3).max() <= 1.0201


@slow
def test_it_starts_where_only_a_plan_is_safe():
    design = mass(wall=0.3, start=[0, 0.75], target=[0], duration=6)  # it needs 0.281 m to stop
    with pytest.raises(govern.InfeasibleError):
        govern.Controller(replace(design, governor=govern.ReferenceGovernor(horizon=5))).step(
            0, design.x0
        )
    assert 0.281 < path(govern.Controller(design).step, 6, start=design.x0).max() <= 0.3


@slow
def test_under_uncertainty_it_has_a_certificate_and_keeps_up():
    bounds = govern.Uncertainty(
        constant={"mass": (0.8, 1.2)}, varying={"gust": (-0.05, 0.05)}, sensing={"position": 0.002}
    )
    design = mass(
        uncertainty=bounds, arrival=lambda s: 0.05 - ca.fabs(s.position - s.target), wall=5.1
    )
    run, plain = map(
        govern.simulate, (design, replace(design, governor=govern.ReferenceGovernor()))
    )
    assert run.ok and run.effort["guarantee"] == "certificate"
    assert run.metrics["arrival_time_s"] < plain.metrics["arrival_time_s"] + HOLD
    for seed, kilograms in enumerate((0.8, 1.2, 0.8, 1.2)):
        random, controller = np.random.default_rng(seed), govern.Controller(design)
        gusts, errors = (size * wild_signal(random, 121) for size in (0.05, 0.002))

        def command(t, x, controller=controller, errors=errors):
            u = controller.step(t, x + np.array([errors[round(t / HOLD)], 0]))
            assert controller.status == "ok"
            return u

        def rate(t, x, u, gusts=gusts, kilograms=kilograms):
            return [x[1], (u[0] + gusts[int(t / HOLD)]) / kilograms]

        positions = path(command, rate=rate)
        assert positions.max() <= 5.1 and positions[-1] == pytest.approx(5, abs=0.05)


@slow
@pytest.mark.parametrize(
    ("options", "slack"),
    [
        ({"hold": None, "governor": PlanGovernor(horizon=5, period=0.1)}, 1.1),
        ({"hold": 0.02, "governor": PlanGovernor(horizon=5, period=0.1)}, 1.1),
        ({"governor": PlanGovernor()}, 1.03),
        ({"faults": govern.Faults(delay=1)}, 1.05),
    ],
    ids=["continuous", "slower updates", "no horizon", "delay"],
)
def test_it_is_quick_however_it_is_timed(options, slack):
    run = govern.simulate(design := mass(**options))
    assert run.ok and not run.metrics["unsafe_updates"]
    assert LEAST < run.metrics["arrival_time_s"] < slack * LEAST
    assert govern.verify_design(design, budget=govern.verify.Budget(samples=16, starts=0)).ok


@slow
def test_verify_refutes_a_horizon_that_is_too_short():
    claims = govern.verify_design(
        mass(wall=1.02, target=[1], governor=PlanGovernor(horizon=0.3))
    ).summary["claims"]
    assert claims["horizon"]["verdict"] == "refuted"


@slow
def test_the_command_governors_newton_steps_let_one_axis_go_ahead_as_its_solver_does():
    def axis(s, k):
        return 4 * (s.goal[k] - s.position[k]) - 3 * s.speed[k]

    plant = govern.Plant(
        Signals(position=("m", 2), speed=("m/s", 2)),
        Signals(force=("N", 2)),
        lambda s: [s.speed, s.force - 0.2 * s.speed**3],
    )
    law = govern.Law(Signals(goal=("m", 2)), lambda s: [axis(s, 0), axis(s, 1)], hold=HOLD)
    limits = [
        Constraint("force", lambda s: 1 - ca.fabs(s.force)),
        Constraint("speed", lambda s: ca.DM([0.8, 0.4]) - ca.fabs(s.speed)),
    ]
    design = govern.Design(
        govern.ClosedLoop(plant, law, limits), start=[0] * 4, target=[5, 5], duration=10
    )

    def first_there(governor):
        run = govern.simulate(replace(design, governor=governor))
        assert not run.violations
        return np.append(run.t[run["position"][:, 0] > 4.9], np.inf)[0]

    newton, solver = (
        first_there(govern.CommandGovernor(horizon=4, method=method))
        for method in ("newton", "solver")
    )
    assert newton < 1.03 * solver < 8 and first_there(govern.ReferenceGovernor(horizon=4)) == np.inf


def test_mistakes_are_refused_by_name():
    with pytest.raises(govern.InputError, match="horizon"):
        PlanGovernor(horizon=-1)
    with pytest.raises(govern.InputError, match="newton"):
        govern.CommandGovernor(method="newtn")
    with pytest.raises(govern.InputError, match="too many to keep"):
        govern.simulate(mass(hold=1e-4))
