"""Ephemerides, as the oem library interpolates them."""

import numpy as np
import pytest
from astropy.time import TimeDelta
from oem import OrbitEphemerisMessage
from scipy.linalg import expm
from support import astro

import govern


def reader(folder, name):
    message = OrbitEphemerisMessage.open(folder / f"{name}.oem")
    first = message.segments[0].metadata
    assert (first["INTERPOLATION"], first["INTERPOLATION_DEGREE"]) == ("HERMITE", 7)
    return lambda t: message(first["START_TIME"] + TimeDelta(t, format="sec")).position


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


@pytest.mark.parametrize(
    ("study", "settings", "name"),
    [
        ("q-law-case-b", {"duration_d": 2}, "spacecraft"),
        slow("q-law-case-b", {"duration_d": 2, "output.step_s": 80_000}, "spacecraft"),
        slow("q-law-case-c", {"law.relative_effectivity": 0.5, "duration_d": 2}, "spacecraft"),
        slow("ks-transfer-eccentric", {"duration_d": 1}, "spacecraft"),
        slow("phasing-transfer-gto", {"duration_d": 2, "truth.j2": True}, "spacecraft"),
        slow("barrier-transfer", {"duration_h": 20}, "spacecraft"),
        slow("rendezvous", {"duration_orbits": 2, "output.step_s": 3000}, "chaser"),
    ],
)
def test_a_reader_is_within_100_m_at_every_periapsis(tmp_path, study, settings, name):
    govern.run(study, settings, out=tmp_path, report=False)
    days, rows = astro.states(astro.flown(study, settings | {"output.step_s": 7})[1][f"{name}.oem"])
    radii = np.r_[np.inf, np.linalg.norm(rows[:, :3], axis=1), np.inf]
    lowest = np.flatnonzero((radii[1:-1] < radii[:-2]) & (radii[1:-1] < radii[2:]))
    near = np.clip(np.add.outer(lowest, np.arange(-40, 41, 5)), 1, len(rows) - 2)
    at = reader(tmp_path, name)
    errors = [np.linalg.norm(at(86400 * days[k]) - rows[k, :3]) for k in np.unique(near)]
    print(f"{study}: {1e3 * max(errors):.2f} m")
    assert max(errors) < 0.1


@pytest.mark.slow
def test_no_reader_interpolates_across_a_formations_large_impulses(tmp_path):
    orbit = {"a_km": 7000, "i_deg": 50, "steps_per_orbit": 8}
    settings = {"orbit": orbit, "steps": 6, "governor.kind": "none", "law.input_weight": 1e5}
    settings["limits.min_separation_km"] = 0.5
    run = govern.run("formation", settings, out=tmp_path, report=False).trajectory
    n, step = np.sqrt(astro.MU / 7000**3), run.t[1]
    motion = astro.hill_motion(n)
    at = reader(tmp_path, "spacecraft-1")
    for k in range(6):
        for part in (0.1, 0.5, 0.93):
            origin = astro.state_of(7000, 0, 50, 0, 0, np.degrees(n * step * (k + part)))
            kicked = run.x[k, :6] + np.r_[0, 0, 0, run.u[k, :3]]
            found = astro.hill(origin, np.r_[at(step * (k + part)), 0, 0, 0])
            np.testing.assert_allclose(found, (expm(motion * step * part) @ kicked)[:3], atol=1e-5)
