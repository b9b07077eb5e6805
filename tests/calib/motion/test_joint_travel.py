"""The joints' directions along straight moves, against the closed-form kinematics of a hexapod's struts."""

import numpy as np
from scipy.spatial.transform import Rotation

from calib.model.effects.conditions import MIN_MOVE
from calib.motion.joint_travel import JointTravel
from tests.machines import machine

HEXAPOD = machine("hexapod").kinematics
ALL = np.ones(6, dtype=bool)


def struts(poses):
    base, top = (
        np.array([[HEXAPOD.parameters[f"{end}{n}_{axis}"] for axis in "xyz"] for n in range(1, 7)])
        for end in ("base", "top")
    )
    rotations = Rotation.from_euler("xyz", poses[:, 3:], degrees=True).as_matrix()
    return np.linalg.norm(poses[:, None, :3] + top @ rotations.swapaxes(1, 2) - base, axis=2)


def test_a_joint_that_reverses_on_the_way_ends_in_its_last_direction():
    rng, home = np.random.default_rng(0), HEXAPOD.home_pose()
    travel, play = JointTravel.at(HEXAPOD, ALL, home), MIN_MOVE * HEXAPOD.joint_scales / 2
    follower, expected, against_the_difference = struts(home[None])[0], np.zeros(6), 0
    for _ in range(25):
        pose = home + rng.uniform(-1, 1, 6) * [150, 150, 5, 8, 8, 8]
        lengths = struts(np.linspace(travel.pose, pose, 2000))
        for length in lengths:
            dragged = np.minimum(np.maximum(follower, length - play), length + play)
            expected, follower = np.where(dragged == follower, expected, np.sign(dragged - follower)), dragged
        travel = travel.moved_to(pose)
        assert travel.directions.tolist() == expected.tolist()
        against_the_difference += (expected != np.sign(lengths[-1] - lengths[0])).sum()
    assert against_the_difference >= 5


def test_short_moves_add_up_to_a_reversal():
    up, home = np.eye(6)[2], HEXAPOD.home_pose()
    travel = JointTravel.at(HEXAPOD, ALL, home)
    assert not travel.moved_to(home).directions.any()
    travel, seen = travel.moved_to(home + up), []
    for _ in range(5):
        travel = travel.moved_to(travel.pose - 0.3 * MIN_MOVE * HEXAPOD.joint_scales[0] * up)
        seen.append(travel.directions[0])
    assert seen == [1, 1, 1, -1, -1]
