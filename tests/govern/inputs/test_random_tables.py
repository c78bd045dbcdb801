"""A table in a random ordinary style reads back as it was, or is refused. Nothing else happens."""

import csv
import io
import random
from datetime import datetime, timedelta, timezone

import numpy as np
import pytest

import govern
from govern import Signals
from govern.inputs.table import read_table

START = datetime(2025, 12, 31, 23, 58, 30)
LENGTHS = {"m": 1, "metres": 1, "mm": 1e-3, "cm": 1e-2, "km": 1e3, "ft": 0.3048, "inches": 0.0254}
SPEEDS = {"m/s": 1, "km/h": 1 / 3.6, "mm/s": 1e-3, "knots": 1852 / 3600, "mph": 0.44704}
TIMES = {"s": 1, "sec": 1, "ms": 1e-3, "min": 60, "minutes": 60, "h": 3600, "hrs": 3600}
CLOCKS = {
    "time": lambda t: str(timedelta(seconds=t)),
    "time (mm:ss)": lambda t: f"{t // 60:02}:{t % 60:02}",
    "time of day": lambda t: f"{START + timedelta(seconds=t):%H:%M:%S}",
    "Clock": lambda t: f"{START + timedelta(seconds=t):%I:%M:%S %p}",
    "timestamp": lambda t: (START + timedelta(seconds=t)).isoformat(),
    "Date": lambda t: f"{START + timedelta(seconds=t):%d.%m.%Y %H:%M:%S}",
    "datetime": lambda t: str(START.replace(tzinfo=timezone(timedelta(hours=2))) + timedelta(0, t)),
    "unix": lambda t: str(1767225510 + t),
    "ts": lambda t: str(1000 * (1767225510 + t)),
}


def written(seed):
    """The file, its signals, and the table that it holds."""
    draw = random.Random(seed)
    size, count = draw.randint(1, 3), draw.randint(2, 8)
    times = np.cumsum([0, *(draw.randint(1, 400) for _ in range(count - 1))]).tolist()
    delimiter = draw.choice(",,;\t|")
    comma, units_row = delimiter == ";" and draw.random() < 0.7, draw.random() < 0.2

    def number(value):
        text = draw.choice([repr, "{:.15e}".format])(float(value))
        return text.replace(".", ",") if comma else text

    def heading(name, unit):
        form = draw.choice(["{} ({})", "{} [{}]", "{}_{}", "{} in {}", "{} / {}", "{}({})"])
        text = form.format(name, unit.replace("/", "_") if "_" in form else unit)
        return [name, unit] if units_row else [text, ""]

    if draw.random() < 0.5:
        name, clock = draw.choice(list(CLOCKS.items()))
        columns = [[name, "", *map(clock, times)]]
    else:
        unit, seconds = draw.choice(list(TIMES.items()))
        name = draw.choice(["time", "Time", "t", "elapsed", "Timestamp"])
        columns = [[*heading(name, unit), *(number(t / seconds) for t in times)]]
    form, first = draw.choice(["goal[{}]", "goal_{}", "Goal {}", "goal{}"]), draw.randint(0, 1)
    entries = [(form.format(k + first) if size > 1 else "goal", LENGTHS) for k in range(size)]
    entries.append((draw.choice(["pace", "Pace", "pace setpoint"]), SPEEDS))
    table = [times]
    for name, units in entries:
        unit, factor = draw.choice(list(units.items()))
        table.append([round(draw.uniform(-2000, 2000), draw.randint(0, 4)) for _ in times])
        columns.append([*heading(name, unit), *(number(v / factor) for v in table[-1])])
    spare = {
        "note": lambda: draw.choice(["", "start", "a, b; c", 'say "go"', "2nd try"]),
        "actual (m)": lambda: number(draw.random()),
        "Temperature (°C)": lambda: number(20 + draw.random()),
        "mode": lambda: str(draw.randint(0, 3)),
    }
    for name in draw.sample(list(spare), draw.randint(0, 3)):
        columns.append([name, "", *(spare[name]() for _ in times)])
    draw.shuffle(columns)
    if draw.random() < 0.3:
        columns.insert(0, [draw.choice(["", "index"]), "", *map(str, range(count))])
    rows = [list(row) for row in zip(*columns, strict=True)]
    title = draw.choice([[], [["Rig 4, run 12"], []], [["# exported by the logger"]]])
    text = io.StringIO()
    quoting = draw.choice([csv.QUOTE_MINIMAL, csv.QUOTE_ALL])
    end = draw.choice(["\n", "\r\n"])
    csv.writer(text, delimiter=delimiter, quoting=quoting, lineterminator=end).writerows(
        title + rows
    )
    data = text.getvalue().encode(draw.choice(["utf-8", "utf-8-sig", "utf-16", "cp1252"]))
    return data, Signals(goal=("m", size), pace="m/s"), np.array(table).T


def test_a_table_in_a_random_style_reads_back_as_it_was():
    for seed in range(600):
        data, signals, table = written(seed)
        try:
            found = read_table(data, signals, 5000.0)
        except govern.InputError as error:
            pytest.fail(f"Seed {seed}: {error}")
        np.testing.assert_allclose(found.rows, table, rtol=1e-12, err_msg=f"Seed {seed}")
        assert not found.warnings


def test_random_bytes_and_damaged_tables_give_no_bare_traceback():
    draw, outcomes = random.Random(0), set()
    pieces = [bytes([k]) for k in b'0159,;.:-+e/ \t\n"#()[]%^_TZ\0\xb0\xff'] + [b"9" * 400, b"ms"]
    for seed in range(1500):
        data, signals, _ = written(seed % 200)
        if seed % 10 == 0:
            data = draw.randbytes(draw.randint(0, 200))
        for _ in range(draw.randint(1, 6)):
            at = draw.randint(0, len(data) // draw.choice([1, 4]))
            data = data[:at] + draw.choice(pieces) + data[at + draw.randint(0, 3) :]
        try:
            rows = read_table(data, signals, 5000.0).rows
        except govern.InputError:
            outcomes.add("refused")
        else:
            outcomes.add("read")
            assert np.isfinite(rows).all() and (np.diff(rows[:, 0]) >= 0).all()
    assert outcomes == {"read", "refused"}
