"""A palletiser's parallelograms are overconstrained, so no determinant's sign keeps them from folding over."""

import warnings

import numpy as np
import pandas as pd

import calib

PALLETISER = """
[structure]
joints = ["q1", "q2", "q3"]
passive = ["e", "w", "t", "p1", "p2", "p3", "p4", "p5", "p6"]
platform = "wrist tx(200)"
welds = [
  { from = "shoulder Ry(q3) tx(-300) Ry(p1) tz(900) Rx(twist) Ry(p2)", to = "forearm tx(-300)" },
  { from = "shoulder tx(-150) tz(100) Ry(p3) tz(900) Ry(p4)", to = "triangle tx(-150) tz(100)" },
  { from = "triangle tx(150) tz(100) Ry(p5) tx(rod) Ry(p6)", to = "wrist tx(150) tz(100)" },
]

[structure.frames]
shoulder = "Rz(q1) tx(250) tz(500)"
elbow = "shoulder Ry(q2) tz(900)"
forearm = "elbow Ry(e)"
triangle = "elbow Ry(t)"
wrist = "forearm tx(1000) Ry(w)"

[home]
q1 = 0
q2 = 0
q3 = 0

[parameters]
"""
JOINTS = np.random.default_rng(0).uniform([-160, -25, -15], [160, 45, 60], (24, 3))


def palletiser(folder, parameters):
    (folder / "palletiser.toml").write_text(PALLETISER + parameters)
    return calib.load_machine(folder / "palletiser.toml")


def goals():
    swivel, upper, fore = np.radians(JOINTS.T)
    reach = 450 + 900 * np.sin(upper) + 1000 * np.cos(fore)
    height = 500 + 900 * np.cos(upper) - 1000 * np.sin(fore)
    return pd.DataFrame({"x": reach * np.cos(swivel), "y": reach * np.sin(swivel), "z": height})


def test_distant_goals_keep_the_elbow_and_the_parallelograms(tmp_path):
    machine = palletiser(tmp_path, "twist = 0.05\nrod = 1000.3")
    np.testing.assert_allclose(machine.inverse(goals()), JOINTS, atol=0.2)


def test_a_pose_behind_the_base_is_not_beyond_a_singularity(tmp_path):
    machine = palletiser(tmp_path, "twist = 0\nrod = 1000")
    with warnings.catch_warnings():
        warnings.simplefilter("error", calib.SingularityWarning)
        poses = machine.forward(pd.DataFrame(JOINTS, columns=machine.joints))
    np.testing.assert_allclose(poses[["x", "y", "z"]], goals(), atol=1e-6)
