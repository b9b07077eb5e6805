"""The ways to install, outside the checkout. Run by `make test-installs`; it needs a package index."""

import subprocess
import sys
import tomllib
import venv
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
PIP = [sys.executable, "-m", "pip", "--quiet", "--disable-pip-version-check"]


@pytest.mark.parametrize("way", ["wheel", "git"])
def test_a_new_environment_runs_the_demo_and_a_procedure(way, tmp_path):
    def run(*command):
        return subprocess.check_output(command, cwd=tmp_path, text=True)

    source = f"git+{ROOT.as_uri()}"
    if way == "wheel":
        run(*PIP, "wheel", "--no-deps", ROOT)
        (source,) = tmp_path.glob("*.whl")
    elif not (ROOT / ".git").exists():
        pytest.skip("this copy is not a git checkout")
    venv.create(tmp_path / "env", with_pip=True)
    run("env/bin/python", *PIP[1:], "install", "--no-compile", source)
    assert "Verdict: GOOD" in run("env/bin/calib", "demo")
    (tmp_path / "m.toml").write_text(run("env/bin/calib", "new", "orthoglide"))
    run("env/bin/calib", "measure", "leg-parallelism", "m.toml", "--simulate", "--yes", "--out", "run")
    assert "SIMULATED" in (tmp_path / "run/report.html").read_text().upper()


@pytest.mark.parametrize(
    "platforms", ["win_amd64", "manylinux_2_28_aarch64 manylinux_2_27_aarch64 manylinux2014_aarch64"]
)
def test_every_dependency_has_wheels(platforms, tmp_path):
    needs = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    options = [f"--platform={name}" for name in platforms.split()]
    subprocess.run(
        [*PIP, "download", "--only-binary=:all:", *options, "--dest", tmp_path, *needs], check=True
    )
    assert len(list(tmp_path.glob("*.whl"))) > len(needs)
