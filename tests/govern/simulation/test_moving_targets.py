"""Targets and parameters that change all through a run."""

import tracemalloc

import casadi as ca
import numpy as np
import pytest
from support.exported import OK, Controller
from support.loops import scalar
from support.real_plants import cart, runge_kutta

import govern

TABLE = np.array([[0, 0], [4, 1.5], [6, 1.5], [12, -2.25]])


def test_the_tracking_error_of_a_lag_on_a_ramp_is_the_textbook_one():
    lag = scalar(lambda s: s.push, lambda s: 2 * (s.goal - s.y))
    run = govern.simulate(
        govern.Design(lag, start=[0], target=lambda s: 3 * s.t, duration=10, output_step=1e-3)
    )
    assert run.status == "completed" and run.ok
    assert run.metrics["max_tracking_error"] == pytest.approx(3 / 2, rel=2e-3)
    assert run.metrics["rms_tracking_error"] == pytest.approx(
        1.5 * np.sqrt(1 - 0.75 / 10), rel=2e-3
    )


def test_a_run_with_no_arrival_is_ok_only_if_no_limit_broke():
    fast = {"target": lambda s: 3 * ca.sin(s.t), "arrival": None}
    governed, alone = govern.run(cart(**fast)), govern.run(cart(**fast, governor=None))
    assert governed.summary["status"] == alone.summary["status"] == "completed"
    assert governed.ok and not alone.ok


@pytest.mark.parametrize(
    "data",
    [
        b"0,0\n4,1.5\n6,1.5\n12,-2.25",
        b"\xef\xbb\xbftime (s),goal (m)\r\n0,0\r\n4,1.5\r\n\r\n6,1.5\r\n12,-2.25\r\n,\r\n",
        b"Pr\xfcfstand;;\nZeit [s];Soll [m];\n0;0;\n4;1,5;\n6;1,5;\n12;-2,25;\n",
        "goal\ttime_ms\n0\t0\n1.5\t4000\n1.5\t6000\n\N{MINUS SIGN}2.25\t12000\n".encode("utf-16"),
        b'"time","note","goal"\n0:00:00,"a, b",0\n0:00:04,,1.5\n0:00:06,c,1.5\n0:00:12,,-225E-2\n',
    ],
)
def test_a_csv_file_gives_the_same_target_however_it_was_saved(tmp_path, data):
    (path := tmp_path / "target.csv").write_bytes(data)
    design = cart(target=path, arrival=None)
    times = np.linspace(0, 15, 31)
    np.testing.assert_allclose(
        [design.target_at(t)[0] for t in times], np.interp(times, *TABLE.T), atol=1e-12
    )


@pytest.mark.parametrize(
    ("data", "words"),
    [
        (b'0,0\n1,"1,234"\n', "ambiguous"),
        (b"time,goal (kg)\n0,0\n1,1\n", "Convert"),
        (b"0,0\n2,1\n1,1\n", "line 3"),
        (b"0,0\n1,#DIV/0!\n2,1\n", "line 2"),
        (b"time,goal\nn/a,0\n1,1\n2,1\n", "Line 2"),
        (b"0,0\n#REF!,1\n2,1\n", "line 2"),
        (b"0,0,5\n1,1,5\n", "3 columns"),
        (b"PK\x03\x04", "workbook"),
        (b"", "No row"),
    ],
)
def test_a_csv_file_that_is_in_doubt_is_refused(tmp_path, data, words):
    (path := tmp_path / "target.csv").write_bytes(data)
    with pytest.raises(govern.InputError, match=words):
        cart(target=path)


def test_a_slow_table_is_followed_with_no_help_from_the_governor():
    run = govern.simulate(cart(target=TABLE / [1, 3], arrival=None, output_step=0.1))
    np.testing.assert_allclose(
        run["goal"][:-1], np.interp(run.t, *(TABLE / [1, 3]).T)[:-1], atol=1e-9
    )
    np.testing.assert_allclose(
        run["goal_tracking_error"], run["position"] - run["target_goal"], atol=1e-9
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    "governor",
    [
        govern.ReferenceGovernor(horizon=5),
        govern.ReferenceGovernor(horizon=5, method="tracking"),
        govern.CommandGovernor(horizon=5),
        govern.LinearGovernor(),
        govern.ExplicitGovernor(),
    ],
    ids=["reference", "tracking", "command", "linear", "explicit"],
)
def test_the_reference_goes_back_when_a_measured_disturbance_leaves_it_unsafe(governor):
    """At rest a gust g holds the cart g/4 past its goal. So a goal by the wall must give way."""
    wall = govern.Constraint("wall", lambda s: 3 - s.position, "m")
    gust = [[0, 0], [30, 0], [50, 0.4]]
    design = cart(
        drag=0, limits=[wall], governor=governor, target=[2.95], arrival=None, duration=60
    )
    loop = govern.ClosedLoop(
        design.loop.plant,
        design.loop.law,
        design.loop.constraints,
        parameters=design.loop.parameters,
    )
    run = govern.simulate(
        govern.Design(
            loop,
            start=[0, 0],
            target=[2.95],
            duration=60,
            governor=governor,
            measured={"gust": gust},
        )
    )
    assert run["goal"].max() == pytest.approx(2.95) and run["goal"][-1] < 2.9
    assert run.metrics["unsafe_updates"] == 0
    assert run["position"].max() < 3 + 0.02  # the gust's rate is not known to the governor


def test_the_reference_backs_away_from_a_wall_that_closes_in():
    wall = govern.Constraint("wall", lambda s: 3 - 0.2 * ca.fmax(s.t - 15, 0) - s.position, "m")
    run = govern.simulate(cart(limits=[wall], target=[2.5], arrival=None, duration=30))
    assert run.ok and run["position"].max() > 2.4 and run["position"][-1] < 0
    assert run.metrics["unsafe_updates"] == 0


@pytest.mark.slow
def test_the_export_takes_a_measured_limit_and_a_moving_target(check_export):
    def limit(t):
        return np.interp(t, [0, 2, 2.1], [0.3, 0.3, 0.6])

    design = cart(
        target=lambda s: 2 * ca.sin(s.t / 2),
        arrival=None,
        measured={"max_speed": [[0, 0.3], [2, 0.3], [2.1, 0.6]]},
        output_step=0.1,
    )
    flight, x, path = Controller(check_export(design)), np.zeros(2), []
    flight.parameter("max_speed")[:] = limit(0)
    assert flight.init(0, x) == OK
    for t in 0.1 * np.arange(200):
        path.append(x)
        assert flight.on("set_measured", np.array([limit(t)])) == OK
        assert flight.on("set_target", np.array([2 * np.sin(t / 2)])) == OK
        force = flight.fly(t, x)[0]
        x = runge_kutta(lambda x, f=force: np.array([x[1], f - 0.2 * x[1] ** 3]), x, 0.1)[-1]
        assert abs(x[1]) <= limit(t)
    np.testing.assert_allclose(path, govern.simulate(design).x[:-1], atol=1e-3)


def test_reading_a_long_table_at_one_time_does_not_copy_it():
    t = np.linspace(0, 12, 200_001)
    table = np.column_stack([t, 1 + t / 12])
    design = cart(target=table, measured={"max_speed": table})
    tracemalloc.start()
    target, p = design.target_at(3.0), design.parameters_at(6.0)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert target == pytest.approx([1.25]) and peak < t.nbytes / 10
    assert p[design.loop.places_of("max_speed", "")] == pytest.approx([1.5])
