"""Measuring from both sides, and the directions that a run records."""

import json
import re
from pathlib import Path

import numpy as np
import pytest

import acquisition
import calib
from acquisition.runs.journal import Journal
from acquisition.simulation.controller import VirtualController
from calib.model.effects.conditions import directions_of_travel
from tests.acquisition.simulation.test_true_effects import backlash
from tests.acquisition.stand_ins.base import on_terminal
from tests.acquisition.stand_ins.marlin import Marlin
from tests.machines import TEXTS, edited, machine


def record_moves(monkeypatch):
    targets, move = [], VirtualController.move
    monkeypatch.setattr(
        VirtualController, "move", lambda self, pose, *rest: (targets.append(pose), move(self, pose, *rest))
    )
    return targets


@pytest.mark.slow
def test_the_extra_moves_keep_clear_and_bring_every_joint_both_ways(tmp_path, monkeypatch):
    targets = record_moves(monkeypatch)
    delta = edited("linear-delta", end="[obstacles]\nspheres = [{ centre = [60, 0, 20], radius = 30 }]")
    table = acquisition.measure_poses(delta, tmp_path, count=5, both_sides=True, simulate=True, yes=True)
    cells, joints = table.filter(like="_approach").to_numpy(), table[delta.joints].to_numpy()
    assert cells.shape == (10, 3) and set(cells.flat) == {"+", "-"}
    assert (joints[::2] == joints[1::2]).all() and (cells[::2] != cells[1::2]).all()
    path = np.linspace(targets[1:-1], targets[2:], 50).reshape(-1, 6)
    assert np.linalg.norm(path[:, :3] - [60, 0, 20], axis=1).min() > 30
    assert np.hypot(*path[:, :2].T).max() < delta.work_radius + 0.02
    assert path[:, 2].min() >= delta.workspace["z"][0]


def test_a_plain_run_records_the_last_real_movement(tmp_path, monkeypatch):
    targets, delta = record_moves(monkeypatch), machine("linear-delta")
    table = acquisition.measure_distance(delta, tmp_path, count=10, simulate=True, yes=True)
    assert not table.filter(like="approach").size  # as programs of the release expect
    rows = Journal(tmp_path).rows.values()
    recorded = np.array([[int(row[f"{joint}_approach"] + "1") for joint in delta.joints] for row in rows])
    path = np.linspace(targets[:-1], targets[1:], 300, axis=1).reshape(-1, 6)
    joints = delta.kinematics.inverse(path, np.arange(6) < 3)[:, :3]
    assert (recorded == directions_of_travel(delta.kinematics, joints)[299::300][-10:]).all()
    assert (recorded[1:] != np.sign(np.diff(table[delta.joints], axis=0))).any()


def test_a_real_probe_is_recorded_as_it_touches_and_not_as_it_leaves(tmp_path):
    device = Marlin()
    (tmp_path / "m503.txt").write_text(device.report())
    delta = calib.import_files(tmp_path / "m503.txt").machine
    with on_terminal(device) as port:
        acquisition.measure_probe(delta, tmp_path / "run", count=2, controller=f"marlin:{port}", yes=True)
    rows = Journal(tmp_path / "run").rows.values()
    assert [row[f"{joint}_approach"] for row in rows for joint in delta.joints] == ["-"] * 6


@pytest.mark.parametrize(
    ("options", "message"), [(["--simulate", "--target", 0.1], "--target"), ([], "calib plan poses")]
)
def test_what_cannot_be_done_from_both_sides_is_refused(cli, options, message):
    Path("m.toml").write_text(TEXTS["five-bar"])
    run = cli("measure", "poses", "m.toml", "--both-sides", *options, "--yes", "--out", "run", code=2)
    assert message in run.stderr and not Path("run").exists()


@pytest.mark.slow
def test_a_repeated_pose_does_not_make_the_next_one_doubtful(tmp_path, capsys):
    acquisition.measure_poses(
        machine("linear-delta"), tmp_path, count=4, both_sides=True, simulate=True, yes=True
    )
    said = capsys.readouterr().err
    assert "Step 8 of 8" in said and "Doubtful" not in said


@pytest.mark.slow
def test_hidden_backlash_is_found_and_does_not_flatter_the_check(cli):
    sizes = {"q1": 0.1, "q3": 0.25}
    Path("m.toml").write_text(TEXTS["linear-delta"])
    Path("hidden.toml").write_text("".join(backlash(size, joint) for joint, size in sizes.items()))
    options = "--count", 12, "--both-sides", "--effects", "auto", "--yes", "--no-report", "--json"
    run = cli(
        "measure", "poses", "m.toml", "--controller", "virtual:?effects=hidden.toml", *options, "--out", "run"
    )
    found = {effect["joint"]: effect for effect in json.loads(run.stdout)["effects"]}
    assert found.keys() == sizes.keys() and "Doubtful" not in run.stderr
    for joint, effect in found.items():
        assert effect["name"] == "backlash" and abs(effect["size"] - sizes[joint]) < 3 * effect["std"] < 0.03
    said = cli("apply", "run", "--simulate", "--yes", "--check").stdout
    now, old, modelled = map(float, re.findall(r"([\d.]+) mm", said))
    assert modelled < 0.03 < 0.1 < now < old / 2
    (repeat,) = json.loads(cli("run", "run/job.toml", "--json").stdout)
    assert {effect.joint for effect in calib.load_result(repeat["folder"]).machine.effects} == sizes.keys()


def test_a_misspelt_effect_is_refused_before_anything_is_measured(cli):
    Path("m.toml").write_text(TEXTS["five-bar"])
    for effects in ("baklash", "backlash:q9"):
        cli("measure", "poses", "m.toml", "--simulate", "--effects", effects, "--yes", "--out", "run", code=2)
    assert not Path("run").exists()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("procedure", "count", "seed"),
    [(acquisition.measure_distance, 20, 0), (acquisition.measure_poses, 12, 109)],
)
def test_backlash_that_is_asked_for_comes_back_within_its_error_bars(tmp_path, procedure, count, seed):
    (tmp_path / "hidden.toml").write_text(backlash(0.2, "q2"))
    delta, url = (
        machine("linear-delta"),
        f"virtual:{tmp_path}/state.json?effects={tmp_path}/hidden.toml&seed={seed}",
    )
    table = procedure(delta, tmp_path / "run", count=count, both_sides=True, controller=url, yes=True)
    found = calib.fit(delta, table, effects="backlash", validate=False).to_dict()["effects"]
    assert [effect["joint"] for effect in found] == delta.joints
    for effect, size in zip(found, (0, 0.2, 0), strict=True):
        assert abs(effect["size"] - size) < 3 * effect["std"] < 0.04
