"""CSV files as people save them. Each expected value is worked out by hand from the file."""

import copy
import pickle
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest

import govern
from govern import Signals
from govern.inputs.table import read_table

GOAL = Signals(goal="m")


def read(text, signals=GOAL, duration=100.0):
    return read_table(text.encode(), signals, duration)


def two_rows(heading, last, first="0,0"):
    return f"{heading}\n{first}\n{last}\n"


@pytest.mark.parametrize(
    ("text", "time", "goal"),
    [
        *(
            (two_rows(f"{heading},goal", "2,1"), 2 * seconds, 1)
            for heading, seconds in {
                "minutes": 60,
                "Hour": 3600,
                "Time (hrs)": 3600,
                "timestamp_ms": 1e-3,
                "TIME_MS": 1e-3,
                "timeMs": 1e-3,
                "t/min": 60,
                "t / h": 3600,
                "t_h": 3600,
                "Time in days": 86400,
                "time since start [min]": 60,
                "Minutes since start": 60,
                "elapsed minutes": 60,
                "sim_time_us": 1e-6,
                "time (\N{MICRO SIGN}s)": 1e-6,
                "time (10 ms)": 0.01,
                "millis": 1e-3,
                "timems": 1e-3,
                "time (min.)": 60,
                "time (minutes since start)": 60,
                "time (elapsed)": 1,
                "Dauer [min]": 60,
                "Zeit": 1,
                "when": 1,
                "(min)": 60,
            }.items()
        ),
        *(
            (two_rows(f"time,{heading}", "10,2"), 10, 2 * metres)
            for heading, metres in {
                "goal (metres)": 1,
                "goal [mm]": 1e-3,
                "GOAL (MM)": 1e-3,
                "Goal (M)": 1,
                "goal (ft)": 0.3048,
                "goal (in)": 0.0254,
                "goal in km": 1e3,
                '"goal, cm"': 0.01,
                "goal/mm": 1e-3,
                "level/mm": 1e-3,
                "goal mm": 1e-3,
                "goal_inches": 0.0254,
                "setpoint_mm": 1e-3,
                "depth_mm_setpoint": 1e-3,
                "depth_mm_raw": 1e-3,
                "goal (filtered) [mm]": 1e-3,
                "goal (0.1 mm)": 1e-4,
                "goal_mm (mm)": 1e-3,
                "mm": 1e-3,
                "goalmm": 1e-3,
                "goal in mm (target)": 1e-3,
                "set point": 1,
                "rod position": 1,
                "tank_A": 1,
                "goal_cmd": 1,
                "h": 1,
                "x": 1,
            }.items()
        ),
        (two_rows("# time (ms),goal (m)", "1000,1"), 1, 1),
        (two_rows("# goal,time", "1,10"), 10, 1),
        ("# goal time\n0 0\n1 10\n", 10, 1),
        ("# time (min), goal (cm)\n0.0e+00 0.0e+00\n1.0e+00 5.0e+00\n", 60, 0.05),
        ("Time (ms)   Goal (mm)\n0   0\n500   20\n", 0.5, 0.02),
        (two_rows("time,goal\n,mm", "10,1000"), 10, 1),
        (two_rows("time,goal\n[min],[cm]", "1,10"), 60, 0.1),
        (two_rows("# time,goal\n# ms,mm", "10,1000"), 0.01, 1),
        (two_rows("a,b\n(min),(cm)", "1,10"), 60, 0.1),
        (two_rows("setpoint,seconds", "1,10"), 10, 1),
        (two_rows("Setpoint,Timestamp (s)", "1,10"), 10, 1),
        (two_rows("depth (cm),after (min)", "1,10"), 600, 0.01),
        (two_rows("time,setpoint,note", "10,1,", "0,0,start"), 10, 1),
        (two_rows("time,setpoint,note", "10,1", '0,0,"a, b\nc"'), 10, 1),
        (two_rows(",time,setpoint", "7,10,1", "0,0,0"), 10, 1),
        (two_rows("#,time,depth", "2,10,1", "1,0,0"), 10, 1),
        (two_rows("Unnamed: 0,minutes,depth", "1,10,1", "0,0,0"), 600, 1),
        (two_rows(",goal", "10,1"), 10, 1),
        (two_rows("timestamp (s),goal,actual", "10,1,0.9", "0,0,0"), 10, 1),
        (two_rows("time,actual,setpoint,T (C)", "10,0.9,1,21", "0,0,0,20"), 10, 1),
        (two_rows("t,T,goal", "10,21,1", "0,20,0"), 10, 1),
        (two_rows("time,goal_actual,goal_cmd", "10,0.9,1", "0,0,0"), 10, 1),
        (two_rows("time,cycle time (ms),goal", "10,3,1", "0,3,0"), 10, 1),
        (two_rows("time,goal,spare", "10,1,NaN", "0,0,"), 10, 1),
        (two_rows("sep=,\nRig 4,,\nStart time:,14:30\n\ntime,goal", "10,1\nEnd of log"), 10, 1),
        (two_rows("time,goal", "10,1\nTotal,1"), 10, 1),
        (two_rows("2025-03-01,14:30\nSerial,1234,Rev,2\ntime,goal", "10,1"), 10, 1),
        (two_rows("time,goal", "time,goal\n10,1"), 10, 1),
        (two_rows("time,goal", "10 min,5 cm", "0 min,0 cm"), 600, 0.05),
        (two_rows("time,goal", "10,1  # a step"), 10, 1),
        (two_rows("time,goal", '10,"1,234.5"'), 10, 1234.5),
        ("time;goal\n0;0\n10;1.234,5\n", 10, 1234.5),
        ("time;goal\n0;0\n10;1\N{NO-BREAK SPACE}234,5\n", 10, 1234.5),
        ('"TOA5","rig"\nTIMESTAMP,RECORD,goal\nTS,RN,mm\n,,Smp\n'
         "2025-03-01 12:00:00,0,0\n2025-03-01 12:00:10,1,5\n", 10, 0.005),
        ("Date,Time,goal\n01.03.2025,23:59:50,0\n02.03.2025,00:00:10,1\n", 20, 1),
        ("timestamp,elapsed (min),goal\n14:30:00,0,0\n14:31:00,1,1\n", 60, 1),
    ],
)  # fmt: skip
def test_a_heading_is_obeyed(text, time, goal):
    table = read(text)
    np.testing.assert_allclose(table.rows, [[0, 0], [time, goal]], rtol=1e-14)
    assert not table.warnings


@pytest.mark.parametrize(
    ("heading", "first", "last", "seconds"),
    [
        ("time (min)", "0:00:00", "0:01:00", 60),
        ("time [h]", "0:00:00", "1:00:00", 3600),
        ("time", "0:00:00", "36:00:00.5", 129600.5),
        ("time (mm:ss)", "00:00", "00:10", 10),
        ("time (hh:mm)", "00:00", "00:10", 600),
        ("time hh:mm", "00:00", "00:10", 600),
        ("time", "00:00.0", "01:10.5", 70.5),
        ("time of day", "14:30", "14:31", 60),
        ("time", "11:59:00 AM", "12:01:00 PM", 120),
        ("time", "23:59:50", "00:00:10", 20),
        ("time", "0 days 00:00:00", "1 days 00:00:01.500000", 86401.5),
        ("time", "2025-03-01T14:30:00Z", "2025-03-01T14:30:10.25Z", 10.25),
        ("time", "20250301T143000Z", "20250301T143010Z", 10),
        ("", "2025-03-30 01:59:00+01:00", "2025-03-30 03:01:00+02:00", 120),
        ("date", "2024-02-28", "2024-03-01", 2 * 86400),
        ("time", "01/02/2025 14:30", "01/02/2025 14:31", 60),
        ("time", "12/31/2025 23:59", "01/01/2026 00:01", 120),
        ("time", "28-Feb-2025 23:59:00", "01-Mar-2025 00:00:00", 60),
        ("timestamp", "1740839400", "1740839410.1", 10.1),
        ("timestamp", "1740839400000", "1740839400250", 0.25),
        ("time (ns)", "1740839400000000001", "1740839400000000003", 2e-9),
    ],
)
def test_clocks_and_stamps_count_from_the_start(heading, first, last, seconds):
    table = read(f"{heading},goal\n{first},0\n{last},1\n")
    assert table.rows.tolist() == [[0, 0], [seconds, 1]] and not table.warnings


@pytest.mark.parametrize(
    ("label", "written", "given", "value"),
    [
        ("rad/s", "(rpm)", 60, 2 * np.pi),
        ("rad/s", "_deg_s", 180, np.pi),
        ("rad", "(°)", 90, np.pi / 2),
        ("m/s", "_km_h", 36, 10),
        ("m/s", "_km_per_h", 36, 10),
        ("m/s", "(kmh)", 36, 10),
        ("m/s", "(ms-1)", 3, 3),
        ("m/s^2", "(g)", 1, 9.80665),
        ("m/s$^2$", "(cm/s²)", 100, 1),
        ("m^3/s", "(m3/h)", 3600, 1),
        ("m^3/s", "(L/min)", 60, 1e-3),
        ("N m", "(kNm)", 2, 2000),
        ("Nm", "(N.mm)", 2, 2e-3),
        ("K", "(°C)", 20, 293.15),
        ("K", "_C", 20, 293.15),
        ("C", "(deg F)", 212, 100),
        ("Pa", "(bar)", 2, 2e5),
        ("Pa", "_kpa", 2, 2e3),
        ("W", "(MW)", 2, 2e6),
        ("W", "(mW)", 2, 2e-3),
        ("A", "(mA)", 2, 2e-3),
        ("", "(%)", 50, 0.5),
        ("%", "(%)", 50, 50),
        ("", "(m)", 2, 2),
        ("", "(p.u.)", 2, 2),
        ("widgets", "(Widgets)", 2, 2),
    ],
)
def test_a_unit_is_converted(label, written, given, value):
    table = read(f"time,goal{written}\n0,{given}\n", Signals(goal=label))
    assert table.rows[0, 1] == pytest.approx(value, rel=1e-13)


@pytest.mark.parametrize(
    ("label", "written", "words"),
    [
        ("m", "(kg)", "'kg'"),
        ("m", "_deg", "'deg'"),
        ("m", "(smoots)", "'smoots'"),
        ("m", "(x1000)", "'x1000'"),
        ("m", "_in", "two ways"),
        ("m", "*1000", "two ways"),
        ("m", "(Mm)", "two ways"),
        ("m", "_mm (cm)", "two units"),
        ("rad/s", "(Hz)", "'Hz'"),
        ("Pa", "_psig", "'psig'"),
        ("mW", "(MW)", "two ways"),
        ("W", "_mw", "two ways"),
        ("kg", "(ton)", "two ways"),
        ("", "(deg)", "'deg'"),
        ("", "(mm)", "'mm'"),
    ],
)
def test_a_unit_that_cannot_be_converted_is_refused_by_name(label, written, words):
    with pytest.raises(govern.InputError, match=words):
        read(f"time,goal{written}\n0,1\n", Signals(goal=label))


VECTOR, PAIR = Signals(goal=("m", 3)), Signals(level_goal="m", speed_goal="m/s")


@pytest.mark.parametrize(
    ("signals", "heading", "row", "values"),
    [
        (VECTOR, "goal_1,goal_2,goal_3", "1,2,3", [1, 2, 3]),
        (VECTOR, "goal(1),goal(2),goal(3)", "1,2,3", [1, 2, 3]),
        (VECTOR, "goal[2] (mm),goal[0] (m),goal[1] (cm)", "3000,1,200", [1, 2, 3]),
        (VECTOR, "goal3,goal1,goal2", "3,1,2", [1, 2, 3]),
        (VECTOR, "goal_2_mm,goal_1_mm,goal_3_mm", "2000,1000,3000", [1, 2, 3]),
        (VECTOR, "goal_z,goal_x,spare,goal_y", "3,1,9,2", [1, 2, 3]),
        (VECTOR, "goal,goal.1,goal.2", "1,2,3", [1, 2, 3]),
        (VECTOR, "z,y,x", "3,2,1", [1, 2, 3]),
        (VECTOR, "r2,r1,r3", "2,1,3", [1, 2, 3]),
        (PAIR, "Speed setpoint (km/h),Level setpoint", "7.2,1", [1, 2]),
        (PAIR, "speed,speed_goal,level,level_goal", "9,2,9,1", [1, 2]),
        (Signals(goal_x="m", goal_y="m"), "y,x", "2,1", [1, 2]),
        (Signals(x1="m", x2="m"), "x2,x1", "2,1", [1, 2]),
        (Signals(T="K", m="kg"), "m,T", "2,1", [1, 2]),
        (Signals(max_speed="m/s"), "speed,MaxSpeed", "9,1", [1]),
    ],
)
def test_columns_are_matched_by_their_headings(signals, heading, row, values):
    table = read(f"t,{heading}\n0,{row}\n", signals)
    np.testing.assert_allclose(table.rows[0, 1:], values, rtol=1e-14)
    assert not table.warnings


def test_columns_that_name_no_signal_are_taken_in_order_with_a_warning():
    table = read("t,north,east\n0,1,2\n", PAIR)
    assert table.rows.tolist() == [[0, 1, 2]] and "in order" in table.warnings[0]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("time,goal\n0,900\n10,1,200\n20,950\n", "Line 3 has 3 cells"),
        ("time,goal,\n0,0,\n10,1,5\n20,2,\n", "Line 3 has 3 cells"),
        ("0,0\n10,1,5\n20,2\n", "Line 2 has 3 cells"),
        ("time,goal,note\n0,900,a\n10,1,200\n20,950,\n", "line 3, 1,200 .* two ways"),
        ("time goal spare\n0 0 0\n10 1\n", "Line 3 has too few"),
        ('time,goal,note\n0,0,"open\n10,1,\n20,2,\n', "line 2 a quote"),
        ("time,goal\n00:00,0\n01:30,1\n", "two ways"),
        ("time,goal\n01/02/2025,0\n01/03/2025,1\n", "line 3.* two ways"),
        ("time,goal\n2025-02-28,0\n2025-02-30,1\n", "line 3.* no date"),
        ("time,goal\n2025-03-01 12:00Z,0\n2025-03-01 13:00,1\n", "line 3"),
        ("timestamp,goal\n45717.5,0\n45717.6,1\n", "two ways"),
        ("date,goal\n45717.5,0\n45717.6,1\n", "two ways"),
        ("time;goal\n0;900\n10;1.200\n", "line 3.* two ways"),
        ("time,goal,goal\n0,0,1\n", "two ways"),
        ("minutes,seconds,goal\n0,0,0\n1,30,1\n", "two ways"),
        ("day,time,goal\n1,08:00:00,0\n3,09:00:00,1\n", "two ways"),
        (",goal\n0,0\n1,1\n2,2\n", "two ways"),
        ("sample,goal\n0,0\n5,1\n", "two ways"),
        ("All lengths in mm\ntime,goal\n0,0\n10,1\n", "Line 1 speaks of mm"),
        ("time,a,b\n0,0,1\n", "Head the columns"),
        ("time (m),goal\n0,0\n", "'m'"),
        ("time,goal\n0,0\n10,1 mm\n", "line 3"),
        ("time,goal\n0,0\nten,1\n", "line 3"),
        ("time,goal\n0,\n10,1\n20,2\n", "Line 2"),
        ("time,goal (km)\n0,1e308\n", "too large"),
    ],
)
def test_a_file_in_doubt_is_refused_with_the_cause(text, words):
    with pytest.raises(govern.InputError, match=words):
        read(text)


@pytest.mark.parametrize("heading", ["goal_1,goal_2,spare", "goal_0,goal_1,goal_3"])
def test_a_vector_with_an_entry_left_out_is_refused(heading):
    with pytest.raises(govern.InputError, match="none left out"):
        read(f"time,{heading}\n0,1,2,3\n", VECTOR)


def follower(target, duration=20, **more):
    plant = govern.Plant(Signals(position="m"), Signals(speed="m/s"), lambda s: s.speed)
    law = govern.Law(GOAL, lambda s: 2 * (s.goal - s.position), hold=0.1)
    wall = govern.Constraint("wall", lambda s: s.wall_at - s.position, "m")
    loop = govern.ClosedLoop(plant, law, [wall], parameters={"wall_at": govern.Parameter(5, "m")})
    return govern.Design(loop, start=[0], target=target, duration=duration, **more)


@pytest.mark.parametrize(("duration", "first"), [(20, 0), (86400, 52200)])
def test_a_clock_that_may_be_the_time_of_day_says_how_it_was_taken(duration, first):
    table = read("time,goal\n14:30:00,0\n14:30:10,1\n", duration=duration)
    assert table.rows[:, 0].tolist() == [first, first + 10] and "two ways" in table.warnings[0]


def test_a_run_warns_of_a_table_that_begins_after_its_end(tmp_path):
    (path := tmp_path / "log.csv").write_text("time,goal\n52200,0\n52210,1\n")
    for target in (path, [[52200, 0], [52210, 1]]):
        (warning,) = govern.run(follower(target)).summary["warnings"]
        assert "after the end of the run" in warning


@pytest.mark.parametrize("kind", [str, lambda path: path], ids=["name", "path"])
def test_a_design_reads_its_file_once(tmp_path, kind):
    (path := tmp_path / "schedule.csv").write_text("time,goal,wall_at (cm)\n0,0,400\n5,1,400\n")
    design = follower(kind(path), measured={"wall_at": kind(path)})
    path.write_text("time,goal,wall_at\n0,0,9\n5,3,9\n")
    assert design.target == kind(path)
    batch = govern.simulate_many(design, starts=[[0], [0.1]], workers=1)
    np.testing.assert_allclose(batch.margins["wall"], 4 - 1, atol=1e-3)
    for same in (copy.deepcopy(design.target), pickle.loads(pickle.dumps(design.target))):
        assert replace(design, target=same, duration=30).target_at(9) == 1
    assert replace(design, target=kind(path)).target_at(9) == 3


def test_the_units_library_is_loaded_only_when_needed():
    script = (
        "import sys, govern; from govern.inputs.table import read_table\n"
        "for text in (b'time (s),goal (m),note\\n0,0,a', b'0,0', b'time,goal (mm)\\n0,0'):\n"
        "    read_table(text, govern.Signals(goal='m'), 1); print('pint' in sys.modules)"
    )
    said = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert said.stdout.split() == ["False", "False", "True"]
