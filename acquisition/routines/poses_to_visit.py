"""Where a procedure rests, and how it gets from pose to pose."""

import numpy as np

from acquisition.motion import Guard
from calib.arrays import Array
from calib.errors import InputError
from calib.model.goals import POSE
from calib.model.machine import Machine


def rest_pose(machine: Machine) -> Array:
    """The middle of the workspace; the home where the file gives none."""
    pose = machine.kinematics.poses(machine.kinematics.home[None])[0]
    for name, span in machine.workspace.items():
        pose[POSE.index(name)] = np.mean(span)
    return pose.round(2) + 0.0


def require_bounds(machine: Machine, simulated: bool) -> None:
    """Refuse to drive a real machine about with nothing to check its moves against."""
    if not (simulated or machine.workspace or np.isfinite(machine.limits()).all()):
        raise InputError(
            "nothing says where the machine may move",
            "Add [workspace], or limits under [joints].",
            machine.file,
        )


def route(guard: Guard, start: Array, end: Array) -> list[Array]:
    """Waypoints to one of those poses: straight, or else by way of the rest pose, from which all are safe."""
    return [rest_pose(guard.machine), end] if guard.objection([start, end]) else [end]
