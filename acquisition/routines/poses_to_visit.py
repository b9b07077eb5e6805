"""Poses spread over the workspace, in an order that is short to travel and safe."""

import numpy as np

from acquisition.motion import Guard
from calib.arrays import Array
from calib.errors import InputError
from calib.model.goals import POSE
from calib.model.machine import Machine
from calib.model.workspace import sample_workspace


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


def candidates(guard: Guard, simulated: bool) -> Array:
    """Poses (n, 6) that sample the workspace, rounded to what every controller shows."""
    machine = guard.machine
    require_bounds(machine, simulated)
    # Coordinates that the file does not bound stay at the home's on a real machine.
    around = machine.kinematics.around_home(100, 0.08 if simulated else 0)
    poses = machine.kinematics.poses(sample_workspace(machine, around).states)
    rest = rest_pose(machine)
    unbounded = [bool(machine.workspace) and name not in machine.workspace and not simulated for name in POSE]
    return np.where(unbounded, rest, poses).round(2) + 0.0


def spread_poses(guard: Guard, count: int, simulated: bool) -> list[Array]:
    """`count` poses, each as far as can be from those before, and then ordered by nearest neighbours."""
    rest, pool = rest_pose(guard.machine), candidates(guard, simulated)
    scaled = pool / np.maximum(np.ptp(pool, axis=0), 1e-6) * guard.axes
    distances = np.linalg.norm(scaled - scaled.mean(axis=0), axis=1)
    chosen: list[Array] = []
    while len(chosen) < count and distances.max() > 0:
        index = int(distances.argmax())
        if guard.objection([rest, pool[index]]):
            distances[index] = 0
        else:
            chosen.append(pool[index])
            distances = np.minimum(distances, np.linalg.norm(scaled - scaled[index], axis=1))
    if len(chosen) < count:
        raise InputError(
            f"only {len(chosen)} of {count} poses can be reached safely",
            "Check [workspace], or ask for fewer.",
            guard.machine.file,
        )
    tour = [rest]
    while chosen:
        tour.append(chosen.pop(int(np.argmin([guard.length(tour[-1], pose) for pose in chosen]))))
    return tour[1:]


def route(guard: Guard, start: Array, end: Array) -> list[Array]:
    """Waypoints to one of those poses: straight, or else by way of the rest pose, from which all are safe."""
    return [rest_pose(guard.machine), end] if guard.objection([start, end]) else [end]
