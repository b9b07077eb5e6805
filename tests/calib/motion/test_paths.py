import json
from pathlib import Path

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import acquisition
import calib
from acquisition.simulation.controller import VirtualController
from calib.model.obstacles import Box, Capsule
from calib.motion.collision_check import CollisionScene
from calib.motion.splines import spline_through
from tests.calib.dynamics import axis
from tests.calib.motion.scenes import clearance, planned, scene
from tests.machines import TEXTS, edited

STAND = """[obstacles]
link_radius = 5
capsules = [{ name = "the stand", from = [-95, 25, 5], to = [95, 25, 5], radius = 8 }]"""


@pytest.mark.parametrize("seed", range(20))
@pytest.mark.slow
def test_the_arm_finds_a_free_path_within_its_limits(seed):
    table = planned(count := 1 + seed % 4, seed)
    assert clearance(table, count) > 0
    assert table[["goal_x", "goal_y"]].iloc[-1].tolist() == pytest.approx([-100, 850])
    rates = np.diff(table[["q1", "q2", "q3"]], axis=0) / 0.01
    assert np.abs(rates).max() <= 90 and np.abs(np.diff(rates, axis=0) / 0.01).max() <= 300


def test_segments_meet_their_ends_and_acceleration_is_continuous():
    rng = np.random.default_rng(0)
    points, rates, knots = rng.normal(size=(1, 4, 2)), rng.normal(size=(1, 2, 2)), np.array([0, 0.2, 0.7, 1])
    path = spline_through(points, rates, np.diff(knots)[None])
    np.testing.assert_allclose(path.at(knots), points)
    np.testing.assert_allclose(path.at(knots, 1)[0], [[0, 0], *rates[0], [0, 0]], atol=1e-9)
    np.testing.assert_allclose(path.at(knots - 1e-10, 2), path.at(knots + 1e-10, 2), atol=1e-4)
    np.testing.assert_allclose(path.at(knots[[0, -1]], 2), 0, atol=1e-8)


def test_distances_against_dense_sampling():
    rng, shares = np.random.default_rng(0), np.linspace(0, 1, 400)[:, None]
    lines, (a, b), turn = (
        rng.normal(0, 3, (60, 2, 3)),
        rng.normal(size=(2, 3)),
        Rotation.random(random_state=0),
    )
    points = lines[:, None, 0] + shares * (lines[:, None, 1] - lines[:, None, 0])
    for end in (a, b):
        apart = np.linalg.norm(points[:, :, None] - (a + shares[::4] * (end - a)), axis=3).min(axis=(1, 2))
        np.testing.assert_allclose(Capsule("", a, end, 0.5).distance(lines), apart - 0.5, atol=0.03)
    local = np.abs(turn.inv().apply((points - a).reshape(-1, 3))).reshape(points.shape)
    apart = np.linalg.norm(np.maximum(local - [1, 2, 0.5], 0), axis=2).min(axis=1)
    found = np.maximum(Box("", a, np.array([1, 2, 0.5]), turn.as_matrix()).distance(lines), 0)
    assert (found <= apart).all() and (apart - found).max() < 0.02


def test_a_thin_wire_between_samples_is_not_missed():
    wire = "[obstacles]\nlink_radius = 0\nspheres = [{ centre = [900, 123, 0], radius = 0.05 }]"
    arm = edited("planar-3r", end=wire)
    assert (
        CollisionScene(arm, arm.joints).objection(lambda s: np.outer(s, [90, 0, 0]), 5) == "touches sphere 1"
    )


@pytest.mark.slow
def test_what_cannot_be_planned_is_said(cli):
    Path("m.toml").write_text(scene(1).text)
    Path("wall.toml").write_text("[obstacles]\nboxes = [{ centre = [300, 0, 0], size = [200, 10, 50] }]")
    plan = "plan", "path", "m.toml", "--rate", 90, "--acceleration", 300
    assert "the goal touches sphere 1" in cli(*plan, "--to", "x=720,y=280", code=2).stderr
    assert "the goal is out of the machine's reach" in cli(*plan, "--to", "x=2000,y=0", code=2).stderr
    assert "the start touches" in cli(*plan, "--from", "q1=21,q2=0,q3=0", "--to", "q1=90", code=2).stderr
    walled = cli(*plan, "--obstacles", "wall.toml", "--to", "q1=-90", code=1)
    assert "no free path" in walled.stderr and not walled.stdout
    assert json.loads(cli(*plan, "--to", "q1=90", "--json", "--plot", "path.png").stdout)["clearance"] > 0


def test_a_closed_chain_goes_round_a_stand():
    table = calib.plan_path(
        edited("linear-delta", end=STAND), "x=20,y=60", start="x=20,y=-60,z=10", rate=100, acceleration=1000
    )
    assert np.hypot(table["goal_y"] - 25, table["goal_z"] - 5).min() > 13


def test_forces_stay_within_the_drives_limits():
    model = calib.identify_dynamics(axis.AXIS, axis.log())
    peaks = []
    for options in ({}, {"dynamics": model, "effort": 60}):
        table = calib.plan_path(model.machine, "q1=100", rate=2000, acceleration=20000, step=0.002, **options)
        rate = np.gradient(table["q1"] / 1000, 0.002)
        change = np.gradient(rate, 0.002)
        peaks.append(np.abs(20 * change + 8 * np.sign(rate) + 30 * rate + 4).max())
    assert peaks[1] < 60.5 < peaks[0]


@pytest.mark.slow
def test_a_procedure_goes_round_a_gauge_stand(tmp_path, monkeypatch):
    targets, move = [], VirtualController.move
    monkeypatch.setattr(
        VirtualController,
        "move",
        lambda self, pose, *rest: (targets.append(pose[:3]), move(self, pose, *rest)),
    )
    least = []
    for name, end in (("unaware", ""), ("aware", STAND)):
        targets.clear()
        table = acquisition.measure_probe(
            edited("linear-delta", end=end), tmp_path / name, count=9, simulate=True, yes=True
        )
        _, y, z = np.linspace(targets[:-1], targets[1:], 200).reshape(-1, 3).T
        least.append(np.hypot(y - 25, z - 5).min())
        assert len(table) == 9
    assert least[0] < 13 < least[1]


def test_a_fixed_procedure_is_refused_before_anything_moves(cli):
    Path("m.toml").write_text(
        TEXTS["orthoglide"] + "[obstacles]\nspheres = [{ centre = [-60, 0, 0], radius = 5 }]"
    )
    run = cli("measure", "leg-parallelism", "m.toml", "--simulate", "--yes", "--out", "run", code=2)
    assert "touches sphere 1" in run.stderr and not Path("run/journal.jsonl").exists()


@pytest.mark.parametrize(
    ("kind", "goal", "said"),
    [("hexapod", "yaw=89.9", "near a singularity"), ("five-bar", "q1=500,q2=50", "another turn")],
)
def test_a_goal_that_a_closed_chain_must_not_take(kind, goal, said):
    with pytest.raises(calib.InputError, match=said):
        calib.plan_path(edited(kind), goal, rate=90, acceleration=300)
