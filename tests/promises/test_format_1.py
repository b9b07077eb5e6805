"""The files in format-1 are as users stored them, from simulated runs. They are never written again."""

import json
import shutil
from pathlib import Path

import pytest

import calib

STORED = Path(__file__).parent / "format-1"


@pytest.fixture(autouse=True)
def copy(cli):
    shutil.copytree(STORED, ".", dirs_exist_ok=True)


def test_the_machine_file():
    machine = calib.load_machine("machine.toml")
    assert machine.parameters.loc["offset_x"].tolist() == [310.25, 2, False, "mm"]
    assert (
        machine.transmission == (0.5, 2)
        and len(machine.obstacles.shapes) == 3
        and machine.camera.leg_radius == 6
    )


@pytest.mark.parametrize("folder", ["run", "axis"])
def test_a_result_folder_opens_whole(folder):
    result, record = calib.load_result(folder), json.loads(Path(folder, "result.json").read_text())
    assert result.to_dict() == record and result.verdict == record["verdict"]
    assert result.parameters["value"].to_dict() == {
        name: p["value"] for name, p in record["parameters"].items()
    }
    assert len(result.covariance) > 2 and len(result.residuals if folder == "run" else result.forces) > 10
    result.save("again")
    assert Path("again/report.html").exists() and str(calib.load_result("again")) == str(result)


def test_the_job_gives_the_stored_values(cli):
    cli("run", "job.toml", "--out", "out")
    (found,) = Path("out").rglob("result.json")
    values = (calib.load_result(folder).parameters["value"].tolist() for folder in (found.parent, "run"))
    assert next(values) == pytest.approx(next(values), abs=0.01)


def test_a_journal_that_was_cut_off_is_resumed(cli):
    lines = Path("run/journal.jsonl").read_text().splitlines(keepends=True)
    Path("paused").mkdir()
    Path("paused/journal.jsonl").write_text("".join(lines[:11]))
    run = cli(
        "measure",
        "leg-parallelism",
        "machine.toml",
        "--simulate",
        "--yes",
        "--repeats",
        1,
        "--no-report",
        "--out",
        "paused",
    )
    assert "Resuming: 10 of 24 steps" in run.stderr
    assert Path("paused/journal.jsonl").read_text().startswith("".join(lines[:11]))


@pytest.mark.parametrize(
    ("file", "command"),
    [
        ("machine.toml", "show machine.toml"),
        ("job.toml", "run job.toml --out out"),
        ("run/result.json", "export run --to json"),
        ("run/journal.jsonl", "measure leg-parallelism machine.toml --simulate --yes --out run"),
    ],
)
def test_a_newer_format_asks_for_an_upgrade(cli, file, command):
    text = Path(file).read_text()
    if "journal" in file:
        Path("run/result.json").unlink()  # as in a run that is not finished
    Path(file).write_text(
        text.replace("format = 1", "format = 2", 1).replace('"format": 1', '"format": 2', 1)
    )
    assert "Upgrade pkm-calib" in cli(*command.split(), code=2).output
