import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # before numpy loads; the test runner fills the cores

import shutil
from pathlib import Path

import pytest
from click.testing import CliRunner

from procedures.main import main

ROOT = Path(__file__).parent.parent


def pytest_addoption(parser):
    parser.addoption("--damages", type=int, default=30, help="how many damaged copies each reader is given")


@pytest.fixture(scope="session")
def cases():
    """The folder of outside data, which is not part of the project."""
    folder = Path(os.environ.get("CALIB_CASES", ROOT.parent / "shared" / "cases"))
    if not folder.is_dir():
        pytest.skip("the outside cases are not here: set CALIB_CASES to their folder")
    return folder.resolve()


@pytest.fixture(scope="session")
def samples():
    return ROOT / "sample_data"


@pytest.fixture(scope="session")
def program():
    """Find a system program; without it a test skips, or in CI fails."""

    def find(*names):
        if path := next(filter(None, map(shutil.which, names)), None):
            return path
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)(f"{names[0]} is not installed")

    return find


@pytest.fixture
def cli(tmp_path, monkeypatch):
    """Run `calib` in an empty folder and insist on its exit code. A traceback fails the test."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments, code=0, **options):
        result = CliRunner().invoke(main, [str(a) for a in arguments], catch_exceptions=False, **options)
        assert result.exit_code == code, result.output
        return result

    return run
