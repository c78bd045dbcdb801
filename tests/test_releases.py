"""What users wrote and stored with a release still works. A release's folder never changes."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from support.exported import Export, call

import govern
import govern.verify

RELEASES = sorted((Path(__file__).parent / "releases").iterdir())
every_release = pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.name)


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
