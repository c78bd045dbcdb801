"""Scenario files as people really save them, and as they should never be."""

import codecs
import contextlib
import re

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import govern
from govern.scenario.catalogue import bundled_studies

CLEAN = bundled_studies()["barrier-transfer"].read_text()


def read(tmp_path, data, name="case.toml"):
    (tmp_path / name).write_bytes(data if isinstance(data, bytes) else data.encode())
    return govern.load_study(tmp_path / name).scenario


ACCENTED = "# \u00e9t\u00e9, 18\u00b0\n" + CLEAN
SAME = {
    "utf-8 mark": ACCENTED.encode("utf-8-sig"),
    "utf-16": ACCENTED.encode("utf-16"),
    "utf-16 big": codecs.BOM_UTF16_BE + ACCENTED.encode("utf-16-be"),
    "utf-16 unmarked": ACCENTED.encode("utf-16-le"),
    "code page": ("# \u20ac \u2026\n" + ACCENTED).encode("cp1252"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "upper case": CLEAN.upper().replace("TRUE", "true"),
    "quoted numbers": re.sub(r"= ([\d.e-]+)( |\n)", r'= " \1"\2', CLEAN).replace(
        "0.01,", '"0.01",'
    ),
    "floats for integers": CLEAN.replace("bisections = 10", "bisections = 10.0"),
    "other units": CLEAN.replace("horizon_h = 15", "horizon_min = 900").replace(
        "a_km = 6878", "a_m = 6878000"
    ),
}


@pytest.mark.parametrize("data", SAME.values(), ids=SAME)
def test_it_reads_as_the_clean_file(tmp_path, data):
    scenario = read(tmp_path, data, "mon \u00e9tude 1.toml")
    clean = govern.load_study("barrier-transfer").scenario
    assert scenario.model_dump(exclude={"model"}) == clean.model_dump(exclude={"model"})


@pytest.mark.parametrize(
    ("old", "new", "told"),
    [
        ("e = 0.65", "e = 0,65", "comma in a number is ambiguous"),
        ("e = 0.65", 'e = "0,65"', "comma in '0,65' is ambiguous"),
        ("e = 0.65", "e = true", "cannot be true or false"),
        ("e = 0.65", "e = [0.65]", "must be a valid number"),
        ("e = 0.65", "e = 1.5", "less than 1"),
        ("a_km = 21378", "a = 21378", "no unit. Write a_km or a_m"),
        ("a_km = 21378", "a_deg = 21378", "unit does not fit"),
        ("a_km = 21378", "a_km = 21378 km", "unit belongs in the key"),
        ("period_h = 1", "horizon_s = 54000", "same quantity as governor.horizon_h"),
        ("period_h = 1", "HORIZON_H = 4", "same quantity"),
        ("duration_h = 120", "horizon_h = 4", r"belongs under \[governor\]"),
        ('method = "bisection"', "method = scan", "word in quotes"),
        ('"barrier-transfer"', '"barier-transfer"', "Did you mean barrier-transfer"),
        ("duration_h = 120", 'title = "\u00e9t\u00e9"', "unknown code page"),
    ],
)
def test_what_is_ambiguous_is_told_with_its_line(tmp_path, old, new, told):
    line = CLEAN[: CLEAN.index(old)].count("\n") + 1
    with pytest.raises(govern.InputError, match=rf"case.toml, line {line}: .*{told}"):
        read(tmp_path, CLEAN.replace(old, new, 1).encode("cp1252"))


@pytest.mark.parametrize(
    ("data", "told"),
    [
        ("#" * 1_000_001, "over the limit"),
        ("a = " + "[" * 100_000, "nested"),
        ("a = " + "[" * 9 + "]" * 9, "nested"),
        ("a" + ".a" * 400_000 + " = 1", "nested"),
        ("a = " + "9" * 100_000, "not valid TOML"),
        ("", "Name the model"),
    ],
    ids=range(6),
)
def test_a_file_past_the_limits_is_refused(tmp_path, data, told):
    with pytest.raises(govern.InputError, match=told):
        read(tmp_path, data)


def test_a_setting_replaces_the_same_quantity_in_any_unit_and_a_lists_entry():
    study = govern.load_study(
        "barrier-transfer", ["Governor.horizon_s=7200", "law.weights[1]=2", "law.weights.4=3"]
    )
    assert study.scenario.governor.horizon_h == 2 and study.value_of("governor.horizon_min") == 120
    assert study.scenario.law.weights == [5e-11, 2, 0.005, 0.0075, 3]
    for setting, told in (
        ("law.weights[5]=1", "5 entries"),
        ("start.e.x=1", "not a table"),
        ("start.e", "key=value"),
    ):
        with pytest.raises(govern.InputError, match=told):
            study.changed([setting])


def test_a_users_model_brings_its_neighbours_and_leaves_nothing_behind(tmp_path):
    for name, speed in (("one", 1.0), ("two", 0.5)):
        path = govern.new_study("pendulum", tmp_path / name / "arm.toml")
        model = path.with_name("pendulum.py")
        model.write_text(
            model.read_text()
            .replace("import govern\n", "import govern\nimport neighbour\n")
            .replace("scenario.max_speed_rad_s", "neighbour.SPEED")
        )
        path.with_name("neighbour.py").write_text(f"SPEED = {speed}\n")
        result = govern.run(path, out=tmp_path / f"out-{name}", report=False)
        assert abs(result.trajectory["speed"]).max() == pytest.approx(speed, abs=1e-3)
        assert len(list(path.parent.iterdir())) == 3
        model.unlink()
        assert (
            govern.run(result.folder / "scenario.toml").summary["metrics"]
            == result.summary["metrics"]
        )


@pytest.mark.parametrize(
    ("source", "told"),
    [
        ("def build(:\n", r"mine.py, line 1\): SyntaxError"),
        ("x = 1\n", "needs a function build"),
        ("def build(scenario):\n    return 3\n", "must return a govern.Design"),
        (
            "import casadi\ndef build(_):\n    if casadi.SX.sym('x') > 0: pass\n",
            r"line 3\): a Python if",
        ),
    ],
)
def test_a_broken_model_file_is_told_by_its_line(tmp_path, source, told):
    (tmp_path / "mine.py").write_text(source)
    with pytest.raises(govern.InputError, match=told):
        govern.run(tmp_path / "mine.py")


STUDIES = [
    "barrier-transfer",
    "formation",
    "rendezvous",
    "ks-transfer",
    "phasing-transfer",
    "q-law",
]
NUMBERS = [
    "0",
    "-1",
    "1",
    "2",
    "1e-30",
    "1e30",
    "1e-9",
    "1e9",
    "1e400",
    "nan",
    "0.999999999",
    "180",
    "10**9",
]
OTHERS = [
    "true",
    "[]",
    "[[]]",
    "[0, 0, 0]",
    "[1e30, 1, 1e-30]",
    "{}",
    "{a=1}",
    '""',
    "1979-05-27",
    "none",
    "\0",
]
VALUES = st.sampled_from(NUMBERS + OTHERS) | st.text(max_size=8)


def keys(table, path=""):
    from govern.scenario.keys import inner_table

    for name in table.model_fields:
        yield path + name
        if inner := inner_table(table, name):
            yield from keys(inner, f"{path}{name}.")


@settings(max_examples=300)
@given(st.sampled_from(STUDIES), st.data())
def test_no_damage_to_a_file_gives_a_traceback(tmp_path_factory, name, data):
    damaged = bytearray(bundled_studies()[name].read_bytes())
    for _ in range(data.draw(st.integers(1, 4))):
        at, cut = data.draw(st.integers(0, len(damaged))), data.draw(st.integers(0, 12))
        damaged[at : at + cut] = data.draw(st.binary(max_size=4) | VALUES.map(str.encode))
    with contextlib.suppress(govern.InputError):
        assert read(tmp_path_factory.getbasetemp(), bytes(damaged)).model


@settings(max_examples=300)
@given(st.sampled_from(STUDIES), st.data())
def test_no_setting_gives_a_traceback(name, data):
    study = govern.load_study(name)
    known = st.sampled_from(list(keys(study.model.schema)))
    key = st.tuples(known, st.sampled_from(["", "", "", "", "[0]", "[1][0]", ".x"])).map("".join)
    pairs = data.draw(
        st.lists(st.tuples(key | st.text(max_size=8), VALUES), min_size=1, max_size=2)
    )
    try:
        assert study.changed([f"{key}={value}" for key, value in pairs]).design.duration > 0
    except govern.InputError as error:
        assert "The model's build" not in str(error)  # that would be a crash in our own code
