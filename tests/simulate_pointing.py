"""Machines that point, with kinematics in closed form that share no code with the model under test."""

import numpy as np
import pandas as pd
from scipy.spatial.transform import Rotation

from calib.model.machine_file import parse_machine

ANGLES, JOINTS = ["roll", "pitch", "yaw"], ["q1", "q2", "q3"]
_LEGS = ("", "Rz(90) Rx(90) ", "Ry(-90) Rx(-90) ")
_LEG_FRAMES = Rotation.from_euler("ZYX", [[0, 0, 0], [90, 0, 90], [0, -90, -90]], degrees=True)

# An agile eye whose distal links are written as chords. It holds the centre still, and has no errors of the axes.
EYE = (
    'format = 1\nkind = "custom"\nworkspace = { roll = [-20, 20], pitch = [-20, 20], yaw = [-20, 20] }\n'
    '[structure]\njoints = ["q1", "q2", "q3"]\npassive = ["roll", "pitch", "yaw"]\n'
    'platform = "Rz(yaw) Ry(pitch) Rx(roll)"\nrods = [\n'
    + "".join(
        f'{{ from = "{leg}Rx(q{n} + o{n}) Ry(-near{n}) tx(100)", '
        f'to = "platform {leg}ty(100)", length = "chord{n}" }},\n'
        for n, leg in enumerate(_LEGS, 1)
    )
    + "]\n[home]\nroll = 0\npitch = 0\nyaw = 0\n[parameters]\n"
    + "".join(
        f"o{n} = {{ value = 0, sigma = 0.1 }}\nnear{n} = {{ value = 90, sigma = 0.1 }}\n"
        f"chord{n} = {{ value = {100 * 2**0.5}, sigma = 0.1 }}\n"
        for n in (1, 2, 3)
    )
)
# A pan-tilt head whose tilt axis may be skew, and may miss the pan axis by `gap`.
PAN_TILT = """format = 1
kind = "custom"
[structure]
joints = ["pan", "tilt"]
platform = "tz(200) Rz(pan) tx(gap) Rx(skew) Ry(gain * tilt + zero)"
[joints]
pan = { min = -120, max = 120 }
tilt = { min = -50, max = 50 }
[parameters]
gap = { value = 0, sigma = 0.5 }
skew = { value = 0, sigma = 0.1 }
zero = { value = 0, sigma = 0.1 }
gain = { value = 1, sigma = 0.002 }
"""


def machine_of(text):
    return parse_machine(text, "machine.toml")


class Eye:
    """A true agile eye, drawn from the priors of `EYE`. Its motor and platform axes err by `axis_error` degrees."""

    def __init__(self, rng, axis_error=0.0):
        self.zeros, self.near, self.chords = rng.normal([[0], [90], [100 * 2**0.5]], 0.1, (3, 3))
        self.motors, self.tips = (
            _LEG_FRAMES * Rotation.from_rotvec(rng.normal(0, axis_error, (3, 3)), degrees=True)
            for _ in range(2)
        )

    @property
    def values(self):
        columns = {"o": self.zeros, "near": self.near, "chord": self.chords}
        return pd.Series({f"{name}{n + 1}": own[n] for name, own in columns.items() for n in range(3)})

    def joints(self, platform):
        """Solve a·cos q + b·sin q = c for each motor, from the angle between the elbow's axis and the platform's."""
        columns = []
        for leg, near in enumerate(np.radians(self.near)):
            x, y, z = (self.motors[leg].inv() * platform * self.tips[leg]).apply([0, 1, 0]).T
            cosine = 1 - self.chords[leg] ** 2 / (2 * 100**2)
            reach = (cosine - x * np.cos(near)) / np.sin(near) / np.hypot(y, z)
            columns.append(np.degrees(np.arctan2(z, y) - np.arcsin(reach)) - self.zeros[leg])
        return pd.DataFrame(np.column_stack(columns), columns=JOINTS)

    def sample(self, rng, count):
        platform = Rotation.from_euler("xyz", rng.uniform(-20, 20, (count, 3)), degrees=True)
        return self.joints(platform), platform


def pan_tilt(rng, count, skew=0.08, zero=-0.05, gain=1.001):
    """Return the joints of a true pan-tilt head, and its orientations."""
    joints = pd.DataFrame({"pan": rng.uniform(-120, 120, count), "tilt": rng.uniform(-50, 50, count)})
    angles = np.column_stack([joints["pan"], np.full(count, skew), gain * joints["tilt"] + zero])
    return joints, Rotation.from_euler("ZXY", angles, degrees=True)


def read_angles(joints, platform, rng, names=ANGLES, frames=None, noise=0.002):
    """Return the table of an instrument that reads the angles `names`. `frames` holds its rotation and the marker's."""
    seen = frames[0] * platform * frames[1] if frames is not None else platform
    seen = Rotation.from_rotvec(rng.normal(0, noise, (len(joints), 3)), degrees=True) * seen
    return joints.join(pd.DataFrame(seen.as_euler("xyz", degrees=True), columns=ANGLES)[list(names)])


def read_poses(joints, positions, platform, rng, with_angles=True):
    """Return a tracker's table of a marker that is 100 mm from the platform's origin."""
    points = positions + platform.apply([20, 0, 100]) + rng.normal(0, 0.01, (len(joints), 3))
    table = joints.join(pd.DataFrame(points, columns=list("xyz")))
    return read_angles(table, platform, rng) if with_angles else table
