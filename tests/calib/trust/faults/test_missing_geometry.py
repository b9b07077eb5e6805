"""A model that cannot hold the machine's motion must not blame a sound encoder, and must still name a wrong one."""

import numpy as np
import pandas as pd
import pytest
from scipy.spatial.transform import Rotation

import calib
from tests.simulate_pointing import EYE, JOINTS, Eye, machine_of, read_angles, read_poses

# Three struts under a platform that the file lets only translate.
FROZEN = (
    'format = 1\nkind = "custom"\nhome = { x = 0, y = 0, z = 400 }\n'
    "workspace = { x = [-50, 50], y = [-50, 50], z = [350, 450] }\n"
    '[structure]\njoints = ["q1", "q2", "q3"]\npassive = ["x", "y", "z"]\nplatform = "tx(x) ty(y) tz(z)"\nrods = [\n'
    + "".join(
        f'{{ from = "Rz({120 * n}) tx(R{n})", to = "platform Rz({120 * n}) tx(100)", length = "q{n} + o{n}" }},\n'
        for n in (1, 2, 3)
    )
    + "]\n[parameters]\n"
    + "".join(f"R{n} = 300\no{n} = 0\n" for n in (1, 2, 3))
)
# A SCARA whose file has the links' lengths and a zero, but takes the axes to be parallel.
FLAT_ARM = """format = 1
kind = "custom"
joints = { q1 = { min = -80, max = 80 }, q2 = { min = 20, max = 140 }, q3 = { min = 0, max = 150 } }
home = { q2 = 90 }
parameters = { upper = 300, lower = 250, zero = 0 }
[structure]
joints = ["q1", "q2", "q3"]
platform = "Rz(q1) tx(upper) Rz(q2 + zero) tx(lower) tz(q3)"
"""


def eye_angles(rng):
    return EYE, read_angles(*Eye(rng, axis_error=0.05).sample(rng, 60), rng)


def rough_eye(rng):
    return EYE, read_angles(*Eye(rng, axis_error=0.15).sample(rng, 100), rng)


def eye_poses(rng):
    joints, platform = Eye(rng, axis_error=0.05).sample(rng, 60)
    return EYE, read_poses(joints, 0, platform, rng)


def tilting_platform(rng, with_angles=True):
    """The platform tilts by about 0.01° over its travel, and each joint is 0.3 mm from its place."""
    travel = rng.uniform(-50, 50, (60, 3))
    platform = Rotation.from_rotvec(travel @ rng.normal(0, 2e-4, (3, 3)), degrees=True)
    positions, lengths = travel + np.array([0, 0, 400]), []
    for radial in Rotation.from_euler("z", [[120], [240], [360]], degrees=True).apply([1, 0, 0]):
        base, top = np.outer([300, 100], radial) + rng.normal(0, 0.3, (2, 3))
        lengths.append(np.linalg.norm(positions + platform.apply(top) - base, axis=1))
    joints = pd.DataFrame(np.transpose(lengths), columns=JOINTS)
    return FROZEN, read_poses(joints, positions, platform, rng, with_angles)


def tilting_platform_points(rng):
    return tilting_platform(rng, with_angles=False)


def skew_arm(rng):
    joints = rng.uniform([-80, 20, 0], [80, 140, 150], (60, 3))
    elbow, quill = Rotation.from_rotvec(rng.normal(0, 0.05, (2, 3)), degrees=True)
    upper = Rotation.from_euler("z", joints[:, :1], degrees=True)
    lower = upper * elbow * Rotation.from_euler("z", joints[:, 1:2], degrees=True)
    positions = upper.apply([300.2, 0, 0]) + lower.apply([249.7, 0, 0])
    positions += (lower * quill).apply(joints[:, 2:] * [0, 0, 1])
    return FLAT_ARM, read_poses(pd.DataFrame(joints, columns=JOINTS), positions, lower * quill, rng, False)


NO_BLAME = {"model-limited", "no-gain", "outliers"}
RIGS = [eye_angles, eye_poses, tilting_platform, tilting_platform_points, skew_arm]


def fitted(rig, seed, scale=1.0):
    text, table = rig(np.random.default_rng(seed))
    table["q3"] = table["q3"].mean() + (table["q3"] - table["q3"].mean()) * scale
    return calib.fit(machine_of(text), table)


@pytest.mark.slow
@pytest.mark.parametrize("rig", RIGS)
def test_sound_encoders_are_not_blamed(rig):
    for seed in range(2):
        assert {warning["code"] for warning in fitted(rig, seed).warnings} <= NO_BLAME


@pytest.mark.slow
def test_a_slight_wrong_scale_is_still_named_in_most_runs():
    """Not in all: on the eye, and from one marker alone, the missing geometry imitates it almost exactly."""
    warnings = [w for rig in RIGS for seed in range(3) for w in fitted(rig, seed, scale=1.002).warnings]
    named = [warning["message"] for warning in warnings if warning["code"] == "scale"]
    assert all(message.startswith("wrong scale in q3") for message in named)
    assert len(named) > 3 * len(RIGS) / 2


@pytest.mark.slow
@pytest.mark.parametrize(("rig", "words"), [(rough_eye, "joints' axes"), (tilting_platform, "holds fixed")])
def test_what_the_model_lacks_is_named(rig, words):
    warning = fitted(rig, 0).warnings[0]
    assert words in warning["message"]
    assert warning["mend"].startswith("No repair")
