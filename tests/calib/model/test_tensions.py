"""Tensions that hold a cable robot's platform, against a linear programme and published figures."""

import numpy as np
import pandas as pd
import pytest
from scipy.linalg import null_space

import calib
from acquisition.safety.guard import Guard
from acquisition.safety.routes import find_waypoints
from calib.model.commanded_poses import POSE
from calib.model.machine_file import parse_machine
from calib.motion.collision_check import CollisionScene
from tests.cable_geometry import balance, least_tensions
from tests.machines import edited, machine

LIMITS = "[cables]\ntension = [10, 90]\n"
LOADED = LIMITS + "[dynamics]\nbodies.platform = { mass = 6, centre = [30, -20, 50] }\n"
LOAD = {"mass": 6, "centre": (30, -20, 50)}
ALL = np.ones(6, dtype=bool)


def planned_poses(subject):
    return calib.plan_poses(subject, "pose", 30)[[f"goal_{name}" for name in POSE]].to_numpy()


def test_central_tensions_in_a_plane():
    subject, pose = edited("cable-planar", end=LIMITS), np.array([300, 200, 0, 0, 0, 5.0])
    tensions = subject.tensions(pd.DataFrame([pose, [900, 0, 0, 0, 0, 0]], columns=POSE))
    assert tensions.iloc[0].tolist() == pytest.approx([53.82, 41.23, 30.50, 44.44], abs=0.006)
    assert least_tensions(subject, pose) == pytest.approx([17.65, 13.52, 10, 14.57], abs=0.006)
    assert tensions.iloc[1].isna().all()


def test_central_tensions_in_space_are_the_mean_of_all_allowed_ones():
    subject, pose = edited("cable-spatial", end=LOADED), np.array([250, -150, 1100, 4, -3, 5.0])
    wrenches, needed = balance(subject, pose, **LOAD)
    found = subject.tensions(pd.DataFrame([pose], columns=POSE)).to_numpy()[0]
    np.testing.assert_allclose(wrenches @ found, needed, atol=1e-6)
    trials = found + np.random.default_rng(0).uniform(-150, 150, (200_000, 2)) @ null_space(wrenches).T
    np.testing.assert_allclose(
        trials[((trials > 10) & (trials < 90)).all(axis=1)].mean(axis=0), found, atol=0.4
    )


def test_the_poses_that_can_be_held_are_those_of_a_linear_programme():
    subject = edited("cable-spatial", end=LOADED)
    poses = np.random.default_rng(0).uniform(-1, 1, (60, 6)) * [900, 700, 600, 15, 15, 15] + [
        0,
        0,
        1000,
        0,
        0,
        0,
    ]
    held = subject.cables.hold(subject.kinematics.inverse(poses, ALL))
    assert 10 < held.sum() < 50
    assert held.tolist() == [least_tensions(subject, pose, **LOAD) is not None for pose in poses]


def test_a_hanging_weight_has_one_set_of_tensions_and_a_strut_may_push():
    text = """
    [structure]
    joints = ["q1", "q2"]
    passive = ["x", "z"]
    platform = "tx(x) tz(z)"
    rods = [{ name = "a", from = "tx(-300) tz(400)", to = "platform", length = "q1" },
            { name = "b", from = "tx(300) tz(%d)", to = "platform", length = "q2" }]
    [dynamics]
    bodies.platform.mass = 8
    [cables]
    tension = %s
    """
    origin = pd.DataFrame({"x": [0], "z": [0]})
    hanging = parse_machine(text % (400, "[0, 100]"), "m.toml").tensions(origin)
    assert hanging.to_numpy() == pytest.approx(8 * 9.81 / 2 / 0.8)
    level = text.replace("tx(300)", "tx(-300)")  # Rod b now lies level, under the cable, and must push.
    assert parse_machine(level % (0, "[0, 100]"), "m.toml").tensions(origin).isna().all(axis=None)
    propped = parse_machine(level % (0, "{ a = [0, 100] }"), "m.toml").tensions(origin)
    assert propped.to_dict("list") == {"a": [pytest.approx(8 * 9.81 / 0.8)]}


def test_ik_notes_a_pose_that_cannot_be_held():
    joints = edited("cable-planar", end=LIMITS).inverse(pd.DataFrame({"x": [0, 900], "y": [0, 0]}))
    assert "cannot hold 1 of 2 poses within their tension limits, first in row 2" in joints.attrs["notes"][0]


def test_moves_and_paths_that_slacken_a_cable_are_refused():
    subject, ends = edited("cable-planar", end=LIMITS), np.array([np.zeros(6), [900, 0, 0, 0, 0, 0]])
    guard = Guard(subject, np.isin(POSE, ("x", "y", "yaw")))
    assert not guard.objection(ends / 3)
    assert "a cable goes slack" in guard.objection(ends, in_workspace=False)
    scene = CollisionScene(subject, ["x", "y", "yaw"])
    assert "tension limits" in scene.objection(lambda shares: np.outer(shares, [900, 0, 0]), 4)


@pytest.mark.parametrize(
    ("entry", "message"),
    [
        ("tension = [90, 10]", "not a range of tensions"),
        ("tension = [-5, 10]", "not a range of tensions"),
        ("tension = 10", "needs 2 numbers"),
        ("tension = { 5 = [10, 90] }", "unknown rod '5'"),
        ("tensions = [10, 90]", "unknown key"),
    ],
)
def test_wrong_limits_are_refused_with_their_line(entry, message):
    with pytest.raises(calib.InputError, match=f"line 3: .*{message}"):
        parse_machine(f'kind = "cable-planar"\n[cables]\n{entry}', "m.toml")


@pytest.mark.slow
def test_a_plan_keeps_every_cable_taut_once_the_limits_are_given():
    plain, limited = machine("cable-spatial"), edited("cable-spatial", end=LIMITS)
    poses = planned_poses(plain)
    slack = [least_tensions(plain, pose) is None for pose in poses]
    assert (~limited.cables.hold(plain.kinematics.inverse(poses, ALL))).tolist() == slack
    assert sum(slack) == 6
    poses = planned_poses(limited)
    assert all(least_tensions(plain, pose, (9.9, 90.9)) is not None for pose in poses)
    guard = Guard(limited, ALL)
    assert all(find_waypoints(guard, *poses[n : n + 2].round(2)) for n in range(8))


@pytest.mark.slow
def test_show_says_how_much_cannot_be_held():
    subject = edited("cable-spatial", end=LOADED.replace("90", "60"))
    poses = np.random.default_rng(1).uniform(-1, 1, (400, 6)) * [500, 350, 300, 10, 10, 10] + [
        0,
        0,
        1000,
        0,
        0,
        0,
    ]
    share = np.mean([least_tensions(subject, pose, (10, 60), **LOAD) is None for pose in poses])
    shown = calib.show(subject)
    assert share > 0.05 and shown["cables"]["not_held"] == pytest.approx(share, abs=0.05)
    assert "cannot hold a platform of 6 kg in" in str(shown)
    with pytest.raises(calib.InputError, match=r"neither at \[home\] nor in \[workspace\]"):
        calib.show(edited("cable-spatial", end=LOADED.replace("mass = 6", "mass = 600")))
