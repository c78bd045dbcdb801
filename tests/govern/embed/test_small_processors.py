"""The export where int has 16 bits and double has 32: on an emulated ATmega2560."""

import shutil
import subprocess
from dataclasses import replace

import casadi as ca
import numpy as np
import pytest
from scipy import special
from support import avr, gantry
from support.exported import BAD_INPUT, BRIDGED, BUSY, NOT_READY, OK, call

import govern
from govern import Signals
from govern.embed import c_text
from govern.embed.small_processors import avr_functions, portable

pytestmark = pytest.mark.xdist_group("avr")
HOLD, SPEED, LAST_SAMPLE = 0.1, 0.8, 2**20
# SAMPLES from the sample FIRST on. Half way, the controller is saved, wiped and restored.
FLIGHT = """
#include "g_controller.h"
static void run(void)
{
    static g_controller c;
    static g_workspace w;
    g_parameters p;
    g_reference target;
    g_command u;
    g_state x = {0, 0};
    g_default_parameters(&p);
    g_default_target(&target);
    say(g_init(&c, &w, &p, &target, (double)FIRST * G_HOLD, &x));
    for (long k = 0; k < SAMPLES; ++k) {
        const double t = (double)(FIRST + k) * G_HOLD;
        const g_state sensed = {k == LOST ? (double)NAN : x.p, x.v};
        if (k == SAMPLES / 2) {
            unsigned char saved[G_SAVED_BYTES];
            g_save(&c, saved, sizeof saved);
            memset(&c, 0xFF, sizeof c);
            saved[sizeof saved - 1] ^= 0x80;
            if (g_restore(&c, &w, saved, sizeof saved) != G_BAD_INPUT) return;
            saved[sizeof saved - 1] ^= 0x80;
            g_restore(&c, &w, saved, sizeof saved);
        }
        if (DELAY) {
            say(g_update_apply(&c, &w, t));
            g_update_begin(&c, &w, t, &sensed, DELAY);
            while (g_update_continue_for(&w, 70000) == G_BUSY) {}
        } else {
            say(g_update(&c, &w, t, &sensed));
        }
        say(g_step(&c, &w, t, &sensed, &u));
        x.p += G_HOLD * x.v + G_HOLD * G_HOLD / 2 * u.f;
        x.v += G_HOLD * u.f;
        say(x.p);
        say(x.v);
    }
}
"""
SELF_TEST = "int g_self_test(void);\nstatic void run(void) { say(g_self_test()); }\n"


@pytest.fixture(autouse=True)
def tools(monkeypatch):
    avr.require_tools()
    monkeypatch.setattr("govern.engine.compiler._LEVELS", ())  # the flights are short


def cart(**options):
    def step(s):
        return [s.p + HOLD * s.v + HOLD**2 / 2 * s.f, s.v + HOLD * s.f]

    loop = govern.ClosedLoop(
        govern.Plant(Signals(p="m", v="m/s"), Signals(f="N"), step=step, period=HOLD),
        govern.Law(Signals(goal="m"), lambda s: 4 * (s.goal - s.p) - 3 * s.v),
        [govern.Constraint("speed", lambda s: SPEED - ca.fabs(s.v))],
    )
    return govern.Design(loop, start=[0, 0], target=[2], duration=6, **options)


def exported(design, folder, precision="single"):
    """The compiler's arguments for its library."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("govern.embed.render.stack_bound", lambda files, single: None)
        govern.export_c(design, out=folder / "c", prefix="g", precision=precision)
    return [f"-I{folder / 'c' / 'include'}", *sorted(folder.glob("c/src/*.c"))]


@pytest.fixture(scope="module")
def governed(tmp_path_factory):
    avr.require_tools()
    design = cart(governor=govern.ReferenceGovernor(horizon=3), ride_through=1)
    return exported(design, tmp_path_factory.mktemp("cart"))


def flown(place, library, folder, first=0, samples=60, delay=0, lost=-1):
    """The statuses of the updates and the steps, and the positions and the speeds."""
    options = (f"-DFIRST={first}L", f"-DSAMPLES={samples}", f"-DDELAY={delay}", f"-DLOST={lost}")
    said = place(FLIGHT, folder, *options, *library)
    assert said[0] == OK
    return said[1:].reshape(samples, 4).T


def test_a_governed_export_builds_with_no_warning_and_moves_its_reference(tmp_path):
    library = exported(cart(governor=govern.ReferenceGovernor(horizon=1)), tmp_path)
    board, host = (flown(on, library, tmp_path, samples=4) for on in (avr.on_board, avr.on_host))
    np.testing.assert_allclose(board, host, rtol=0, atol=1e-4)
    assert board[2, -1] > 0.05


@pytest.mark.slow
@pytest.mark.parametrize(("first", "delay"), [(0, 0), (0, 3), (LAST_SAMPLE - 80, 3)])
def test_it_flies_as_on_the_host(governed, first, delay, tmp_path):
    board, host = (
        flown(place, governed, tmp_path, first, 80, delay, lost=10)
        for place in (avr.on_board, avr.on_host)
    )
    np.testing.assert_allclose(board, host, rtol=0, atol=1e-3)  # a status too
    updates, steps, positions, speeds = board
    assert np.flatnonzero(steps).tolist() == [10] and steps[10] == BRIDGED
    assert {OK, BUSY, NOT_READY} <= set(updates) or not delay
    assert positions[-1] == pytest.approx(2, abs=0.01) and 0.7 < speeds.max() <= SPEED


@pytest.mark.slow
def test_past_the_end_of_its_clock_it_says_so_and_holds_its_reference(governed, tmp_path):
    first = LAST_SAMPLE - 5
    updates, steps, positions, speeds = flown(avr.on_board, governed, tmp_path, first, lost=50)
    assert set(updates[:6]) == {OK} and set(updates[6:]) == {BAD_INPUT}
    assert np.flatnonzero(steps).tolist() == [50] and steps[50] == BAD_INPUT  # it is not bridged
    assert 0.3 < positions[-1] < 1.5 and abs(speeds[-1]) < 0.01 and speeds.max() <= SPEED


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "governor", "features"),
    [
        ("linear", "linear", ("route",)),
        ("nonlinear", "reference", ("measured",)),
    ],
)
def test_the_self_test_passes_on_the_board(kind, governor, features, tmp_path):
    library = exported(gantry.design_with(kind, governor, features), tmp_path)
    call(*avr.COMPILE, library[0], "-c", "c/example.c", "c/self_test.c", cwd=tmp_path)
    assert avr.on_board(SELF_TEST, tmp_path, "-DG_NO_MAIN", "c/self_test.c", *library) == [0]


def test_a_schedule_keeps_its_row_until_the_clock_ends(tmp_path):
    rows = np.arange(1.0, 8)[:, None]
    plant = govern.Plant(Signals(p="m"), Signals(f="m"), step=lambda s: s.f, period=HOLD)
    loop = govern.ClosedLoop(
        plant,
        govern.Law(Signals(goal="m"), lambda s: s.goal + s.row),
        schedule=govern.Schedule(Signals(row="m"), HOLD, rows),
    )
    design = govern.Design(loop, start=[0], target=[0], duration=1, arrival=lambda s: -1)
    samples = np.add.outer([-50, 0, 32_700, LAST_SAMPLE - 98], np.arange(100)).ravel()
    program = f"""
    #include "g_controller.h"
    static const long samples[] = {c_text.array(samples, written=str)};
    static void run(void) {{
        static g_controller c; static g_workspace w;
        g_parameters p; g_reference target = {{0}}; g_command u; g_state x = {{0}};
        g_default_parameters(&p);
        g_init(&c, &w, &p, &target, 0, &x);
        for (int k = 0; k < {samples.size}; ++k) {{
            say(g_step(&c, &w, (double)samples[k] * G_HOLD, &x, &u));
            say(u.f);
        }}
    }}
    """
    said = avr.on_board(program, tmp_path, *exported(design, tmp_path)).reshape(-1, 2)
    np.testing.assert_array_equal(said[:-1], [[OK, rows[k % 7, 0]] for k in samples[:-1]])
    np.testing.assert_array_equal(said[-1], [BAD_INPUT, 0])


def refusal(*arguments, cwd):
    command = [*avr.COMPILE, "-fsyntax-only", *arguments]
    return subprocess.run(command, cwd=cwd, capture_output=True, text=True).stderr


def test_each_source_in_double_precision_refuses_to_compile(tmp_path):
    include, *sources = exported(replace(cart(), duration=1), tmp_path, "double")
    for source in sources:
        assert "Export in single precision" in refusal(include, source, cwd=tmp_path)


def test_what_needs_a_true_double_in_a_single_export_refuses_too(tmp_path):
    axes = govern.Cartesian(Signals(at="m"), lambda s: [s.at, 0], Signals(push="N"), lambda s: s.f)
    include, *_ = exported(replace(cart(), cartesian=axes), tmp_path)
    assert "inertial axes" in refusal(include, "c/src/g_controller.c", cwd=tmp_path)
    govern.export_fmu(cart(), out=tmp_path / "fmu", prefix="g", precision="single")
    shutil.unpack_archive(tmp_path / "fmu" / "g.fmu", tmp_path, "zip")
    assert "An FMU needs" in refusal("sources/g_sampler.c", cwd=tmp_path)


@pytest.mark.parametrize(("length", "refused"), [(32_767, False), (32_768, True)])
def test_a_place_that_an_int_cannot_hold_is_refused(length, refused, tmp_path):
    source = f"#include <math.h>\nchar last(const char *a) {{ return a[{length}]; }}\n"
    (tmp_path / "long.c").write_text(portable(source, ""))
    assert ("int cannot hold" in refusal("long.c", cwd=tmp_path)) == refused


def _remainder(x):
    with np.errstate(invalid="ignore"):
        rest = np.fmod(x, 3)  # exact, and it keeps whether the multiple is even
    return rest - 1.5 * np.round(rest / 1.5)


@pytest.mark.parametrize(
    ("call_in_c", "exact"),
    [
        ("log1pf(x)", np.log1p),
        ("expm1f(x)", np.expm1),
        ("asinhf(x)", np.arcsinh),
        ("acoshf(x)", np.arccosh),
        ("atanhf(x)", np.arctanh),
        ("erff(x)", special.erf),
        ("remainderf(x, -1.5f)", _remainder),
    ],
)
def test_the_functions_that_avr_libc_lacks(call_in_c, exact, tmp_path):
    near_one = np.geomspace(2e-7, 0.5, 20)
    sizes = [*np.geomspace(1e-10, 1e5, 90), *np.arange(0, 5, 0.125), *1 + near_one, *1 - near_one]
    sizes = np.array([*sizes, 1e-30, 1e30, np.inf, np.nan], np.float32)
    points = np.concatenate([sizes, -sizes]).astype(float)
    program = f"""{avr_functions(call_in_c)}
    static const float points[] = {c_text.array(points, written=c_text.single)};
    static void run(void) {{
        for (int k = 0; k < {points.size}; ++k) {{ const float x = points[k]; say({call_in_c}); }}
    }}
    """
    with np.errstate(all="ignore"):
        expected = exact(points).astype(np.float32)
    np.testing.assert_allclose(avr.on_board(program, tmp_path), expected, rtol=2e-6, atol=0)


def test_a_law_that_calls_them_links_and_passes_its_self_test(tmp_path):
    def command(s):
        miss = s.goal - s.p
        smooth = ca.asinh(miss) + ca.erf(miss) + ca.atanh(ca.tanh(miss) / 2) - ca.expm1(-miss)
        return smooth / 8 + ca.remainder(miss, 7) * ca.log1p(ca.acosh(2 + miss**2)) / 2

    plant = govern.Plant(Signals(p="m"), Signals(f="m"), step=lambda s: s.p + s.f, period=HOLD)
    loop = govern.ClosedLoop(plant, govern.Law(Signals(goal="m"), command))
    # It ends so near to 0 that a float cannot hold the recorded state.
    design = govern.Design(loop, start=[1], target=[0], duration=9, arrival=lambda s: -1)
    library = exported(design, tmp_path)
    assert avr.on_board(SELF_TEST, tmp_path, "-DG_NO_MAIN", "c/self_test.c", *library) == [0]
