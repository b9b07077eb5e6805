"""Cable lengths and tensions, written apart from the model."""

import numpy as np
from scipy.optimize import brentq, linprog
from scipy.spatial.transform import Rotation


def over_pulley(out, up, radius):
    """The length and the wrap in degrees of a cable that arrives upwards at the origin and ends at (out, up).

    The wrap is found by search, as the place on the rim whose tangent passes through the end.
    """

    def from_rim(wrap):
        return np.array([out - radius * (1 - np.cos(wrap)), up - radius * np.sin(wrap)])

    wrap = brentq(lambda w: from_rim(w) @ [np.cos(w), -np.sin(w)], 0, np.pi, xtol=1e-14)
    return radius * wrap + np.linalg.norm(from_rim(wrap)), np.degrees(wrap)


def anchors(machine):
    """The points (cables, 3) on the frame and on the platform of a built-in cable robot."""
    values, numbers = machine.kinematics.parameters, range(1, len(machine.joints) + 1)
    return [
        np.array([[values.get(f"{end}{n}_{axis}", 0.0) for axis in "xyz"] for n in numbers])
        for end in ("base", "top")
    ]


def rotation(pose):
    return Rotation.from_euler("xyz", np.array(pose[3:], dtype=float), degrees=True)


def balance(machine, pose, mass=0.0, centre=(0.0, 0.0, 0.0)):
    """The wrench (6, cables) of 1 N in each cable, and the wrench that they must supply, by Newton and Euler."""
    bases, tops = anchors(machine)
    arms = rotation(pose).apply(tops)
    pulls = bases - pose[:3] - arms
    pulls /= np.linalg.norm(pulls, axis=1, keepdims=True)
    lift = np.array([0, 0, 9.81 * mass])
    moment = np.cross(rotation(pose).apply(centre), lift)
    return np.hstack([pulls, np.cross(arms, pulls) / 1000]).T, np.append(lift, moment / 1000)


def least_tensions(machine, pose, limits=(10, 90), **load):
    """The tensions of least sum by a linear programme, or None if there are none."""
    wrenches, needed = balance(machine, pose, **load)
    return linprog(np.ones(wrenches.shape[1]), A_eq=wrenches, b_eq=needed, bounds=limits).x
