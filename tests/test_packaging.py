"""A new user's first commands, in new environments."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("packaging")]


def call(*command, cwd):
    environment = {
        k: v for k, v in os.environ.items() if k not in ("MAKEFLAGS", "VENV", "PYTHONPATH")
    }
    done = subprocess.run(command, cwd=cwd, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, f"{command}\n{done.stdout}\n{done.stderr}"
    return done.stdout


def assert_flew(output):
    assert "Arrived at 29.567 h" in output and ", compiled." in output
    assert Path(output.partition("Report: ")[2].splitlines()[0]).is_file()


@pytest.fixture(scope="module")
def clone(tmp_path_factory):
    """The working tree's files, as a repository of their own."""
    folder = tmp_path_factory.mktemp("clone")
    for name in call("git", "ls-files", "-co", "--exclude-standard", cwd=ROOT).splitlines():
        if (ROOT / name).is_file():
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(ROOT / name, folder / name)
    author = ("-c", "user.name=test", "-c", "user.email=test@localhost")
    for arguments in (("init",), ("add", "-A"), (*author, "commit", "-m", "Copy")):
        call("git", *arguments, cwd=folder)
    return folder


def test_make_demo_in_a_fresh_clone(clone):
    assert_flew(call("make", "demo", f"PYTHON={sys.executable}", cwd=clone))
    assert call("git", "status", "--porcelain", cwd=clone) == ""


def test_installed_from_a_wheel_a_git_url_and_a_folder(clone, tmp_path):
    call(sys.executable, "-m", "build", "--outdir", tmp_path / "dist", cwd=clone)
    call(sys.executable, "-m", "venv", "venv", cwd=tmp_path)
    pip, govern = tmp_path / "venv/bin/pip", tmp_path / "venv/bin/govern"
    (tmp_path / "models.py").write_text("raise ImportError('this is the user\\'s own')")
    for source in (next((tmp_path / "dist").glob("*.whl")), f"git+{clone.as_uri()}", "."):
        call(pip, "uninstall", "-y", "govern-toolkit", cwd=tmp_path)
        call(pip, "install", source, cwd=clone)
        assert_flew(call(govern, "run", "barrier-transfer", cwd=tmp_path))
    installed = (
        call(pip, "show", "-f", "govern-toolkit", cwd=tmp_path).partition("Files:")[2].split()
    )
    assert {name.split("/")[0].split("-")[0] for name in installed} == {
        "..",
        "govern",
        "govern_toolkit",
    }
    call(govern, "export", "pendulum", cwd=tmp_path)
