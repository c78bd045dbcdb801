"""What users wrote and stored with a release still works. A release's folder never changes."""

import shutil
import tomllib
from pathlib import Path

import numpy as np
import pytest
from support.exported import Export, call

import govern
import govern.verify

RELEASES = sorted((Path(__file__).parent / "releases").iterdir())
every_release = pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.name)
with_an_orbit = pytest.mark.parametrize("release", RELEASES[1:], ids=lambda path: path.name)


@every_release
def test_its_public_names_remain(release):
    now = {
        f"{module.__name__}.{name}" for module in (govern, govern.verify) for name in module.__all__
    }
    assert set((release / "names.txt").read_text().split()) <= now


@every_release
def test_its_result_opens_and_its_scenario_repeats_it(release):
    stored = govern.load_result(release / "run").trajectory
    again = govern.run(release / "run" / "scenario.toml").trajectory
    assert stored.ok and len(stored.decisions["kappa"]) == 20
    np.testing.assert_allclose(again.x, stored.x, atol=1e-9)


@every_release
def test_its_unfinished_sweep_resumes(release, tmp_path):
    out = shutil.copytree(release / "sweep", tmp_path / "sweep")
    result = govern.sweep(release / "lag.py", grid=["level_m=1:4:1"], out=out, report=False)
    assert result.summary["resumed"] == 2 and result.summary["counts"] == {"arrived": 4}


@every_release
def test_its_c_program_builds_and_runs(release, tmp_path):
    export = Export(release / "lag.py", (), tmp_path)
    export.cc(release / "user.c", *export.objects, "-lm", "-o", "user")
    call("./user", cwd=export.scratch)


@pytest.mark.slow
@pytest.mark.regression
@with_an_orbit
def test_its_orbit_result_opens_and_its_scenario_repeats_it(release):
    stored = govern.load_result(release / "orbit-run").trajectory
    again = govern.run(release / "orbit-run" / "scenario.toml").trajectory
    assert stored.ok and again.ok
    assert again.metrics["delta_v_m_s"] == pytest.approx(stored.metrics["delta_v_m_s"], rel=1e-4)


@pytest.mark.slow
@with_an_orbit
def test_its_unfinished_orbit_sweep_resumes(release, tmp_path):
    out = shutil.copytree(release / "orbit-sweep", tmp_path / "sweep")
    scenario, grid = release / "orbit-run" / "scenario.toml", ["target.i_deg=60:90:10"]
    result = govern.sweep(scenario, grid=grid, out=out, report=False, workers=1)
    assert result.summary["resumed"] == 2 and result.summary["counts"] == {"arrived": 4}


@pytest.mark.slow
@with_an_orbit
def test_its_orbit_program_builds_and_runs(release, tmp_path):
    export = Export(release / "orbit-run" / "scenario.toml", (), tmp_path, "orbit")
    export.cc(release / "orbit.c", *export.objects, "-lm", "-o", "user")
    call("./user", cwd=export.scratch)


@with_an_orbit
def test_its_scenarios_keep_every_value(release):
    for path in sorted((release / "scenarios").glob("*.toml")):
        now = tomllib.loads(govern.load_study(path).files()["scenario.toml"])
        for key, stored in tomllib.loads(path.read_text()).items():
            assert (
                stored.items() <= now[key].items()
                if isinstance(stored, dict)
                else stored == now[key]
            )
