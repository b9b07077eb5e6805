import io
import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import calib
import procedures
from procedures.main import main


@pytest.fixture
def hexapod(cli, samples):
    """machine.toml and poses.csv in the current folder; returns a function that edits one cell."""
    shutil.copy(samples / "hexapod-simulated/machine.toml", "machine.toml")
    shutil.copy(samples / "hexapod-simulated/poses.csv", "poses.csv")

    def edit(line, column, text):
        rows = [row.split(",") for row in Path("poses.csv").read_text().splitlines()]
        rows[line - 1][column] = text
        Path("poses.csv").write_text("\n".join(map(",".join, rows)))

    return edit


FIT = ("fit", "machine.toml", "poses.csv", "--out", "run")


def test_demo_runs_twice_and_overwrites_nothing(cli):
    assert "0.323 mm before, 0.138 mm after" in cli("demo").stdout
    cli("demo")
    assert sorted(path.name for path in Path().iterdir()) == ["demo-result", "demo-result-2"]


def test_the_demo_data_are_the_samples(samples):
    for path in (Path(procedures.__file__).parent / "demo_data").iterdir():
        assert path.read_bytes() == (samples / "orthoglide" / path.name).read_bytes()


def test_every_listed_kind_gives_a_file_that_loads(cli):
    kinds = [line.split()[0] for line in cli("new", "--list").stdout.splitlines()]
    assert {"orthoglide", "planar-redundant", "hexapod", "custom"} <= set(kinds)
    for kind in kinds:
        Path("m.toml").write_text(cli("new", kind).stdout)
        assert calib.load_machine("m.toml").kind == kind


def test_ik_undoes_fk(cli, hexapod):
    poses = cli("fk", "machine.toml", "poses.csv").stdout
    assert poses.startswith("x [mm],y [mm],z [mm],roll [deg],pitch [deg],yaw [deg]\n")
    Path("goals.csv").write_text(poses)
    joints = pd.read_csv(io.StringIO(cli("ik", "machine.toml", "goals.csv").stdout))
    np.testing.assert_allclose(joints, calib.read_table("poses.csv").iloc[:, :6], atol=1e-7)


def test_fit_then_check(cli, hexapod, samples):
    assert json.loads(cli(*FIT, "--json").stdout) == json.loads(Path("run/result.json").read_text())
    new = samples / "hexapod-simulated/check.csv"
    assert "PASS" in cli("check", "run", new, "--tolerance", 0.15).stdout
    assert "FAIL" in cli("check", "run", new, "--tolerance", 0.01, code=1).stdout
    moved = calib.read_table(new)
    moved.assign(x=moved["x"] + 50).to_csv("moved.csv", index=False)
    cli("check", "run", "moved.csv", "--tolerance", 0.15, code=1)
    cli("check", "run", "moved.csv", "--tolerance", 0.15, "--new-setup")


def test_the_summary_fits_a_screen_and_names_all_that_was_not_used(cli, hexapod):
    hexapod(5, 0, "")
    hexapod(9, 7, "")
    Path("poses.csv").write_text(Path("poses.csv").read_text().replace("\n", ",operator\n", 1))
    summary = cli(*FIT).stdout
    assert "1 row not used (empty q1): line 5" in summary
    assert "empty y, rest of the row used: line 9" in summary
    assert "columns not used: operator" in summary
    assert len(summary.splitlines()) <= 40
    assert max(map(len, summary.splitlines())) <= 100


@pytest.mark.parametrize(
    ("edit", "options", "said"),
    [
        ((1, 2, "strut3"), (), "poses.csv, line 1: column 'q3' is missing"),
        ((7, 8, "12..5"), (), "poses.csv, line 7: '12..5' in column 'z'"),
        ((8, 0, "4000"), (), "poses.csv, line 8: the row is out of the machine's reach"),
        (None, ("--free", "ofset1"), "Did you mean 'offset1'?"),
        (None, ("--sigma", "x,y,zz=0.1"), "'zz', which matches nothing"),
        (None, ("--sigma", "x=-1"), "above zero"),
        (None, ("--as", "posn"), "Did you mean 'pose'?"),
        (None, ("--as", "encoders"), "no more sensors than freedoms"),
        (None, ("poses.csv",), "same table"),
        (None, ("absent.csv",), "absent.csv: there is no such file"),
    ],
)
def test_bad_input_gives_one_message_and_no_folder(cli, hexapod, edit, options, said):
    if edit:
        hexapod(*edit)
    run = cli(*FIT, *options, code=2)
    assert said in run.stderr
    assert (run.stdout, len(run.stderr.splitlines())) == ("", 1)
    assert sorted(path.name for path in Path().iterdir()) == ["machine.toml", "poses.csv"]


def test_a_table_with_no_usable_rows(cli, hexapod):
    Path("poses.csv").write_text(Path("poses.csv").read_text().splitlines()[0])
    assert "no usable rows" in cli(*FIT, code=2).stderr
    assert "no usable rows" in cli("fk", "machine.toml", "poses.csv", code=2).stderr


def test_help_needs_no_heavy_library():
    code = "import sys, procedures.main; print({'numpy', 'pandas', 'rich'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


def test_a_console_that_knows_only_ascii(tmp_path):
    command = [Path(sys.executable).with_name("calib"), "demo", tmp_path / "run"]
    assert b"+- 0.25" in subprocess.check_output(command, env=os.environ | {"PYTHONIOENCODING": "cp866"})


def test_every_help_is_ascii(cli):
    for name, command in main.commands.items():
        for words in [[name], *([name, own] for own in getattr(command, "commands", ()))]:
            assert cli(*words, "--help").stdout.isascii(), words


def test_version(cli):
    assert calib.__version__ in cli("--version").stdout
