"""Machines whose tool only rotates about a centre, such as a wrist or a pan-tilt head.

Their errors are angles. The centre of a real one also wanders a little as the tool turns.
"""

from functools import lru_cache

import numpy as np

from calib.arrays import Array, batch_matvec
from calib.model.kinematics import Kinematics
from calib.model.rotations import RADIANS_PER_DEGREE, skew
from calib.model.structure import Placement
from calib.model.winches import gearing

# The constants below are round values chosen by judgement.

# A point counts as the centre if it moves by less than this share of the machine's size for each radian that the tool
# turns. A smaller share would take a roughly built wrist for a machine that translates. A larger one would judge a
# machine in degrees although its travel matters.
_MAX_WANDER = 0.03
# The motion is judged at this many states, which are scattered by this share of each variable's scale. With fewer or
# closer states, a point may stand still by chance. More take longer.
_STATE_COUNT = 8
_STATE_SCATTER = 0.15
# The tool does not turn about an axis if it turns by less than this share of its turn about the main one. The share
# allows for axes that are slightly skew. A larger one would overlook a short second travel.
_NO_TURN = 0.05


@lru_cache(maxsize=8)
def only_rotates(kinematics: Kinematics) -> bool:
    """Return whether the tool turns about a fixed centre, and does nothing else.

    The tool's origin need not be that centre. But a tool that swings about a single axis is a lever, whose purpose is
    its travel, so then the origin must lie on the axis.
    """
    if kinematics.sensed - kinematics.redundancy > 3:
        return False
    states = kinematics.around_home(_STATE_COUNT, _STATE_SCATTER)
    assembly = kinematics.assembly(states, kinematics.structure.joints)
    twists = np.nan_to_num(assembly.total_twist(assembly.platform) * kinematics.joint_scales).swapaxes(1, 2)
    velocities, spins = twists[..., :3].ravel(), twists[..., 3:] * RADIANS_PER_DEGREE
    turns = np.linalg.svd(spins.reshape(-1, 3), compute_uv=False)
    if (turns > _NO_TURN * turns[0]).sum() > 1:
        by_point = (skew(spins) @ assembly.rotation(assembly.platform)[:, None]).reshape(-1, 3)
        velocities = velocities - by_point @ np.linalg.lstsq(by_point, velocities, rcond=None)[0]
    return bool(np.linalg.norm(velocities) < _MAX_WANDER * kinematics.size * np.linalg.norm(turns))


def about_centre(placement: Placement, moves: Array) -> Array:
    """Return the part of the tool's `moves` (rows, 3, n) in mm that no other place of the centre explains.

    The centre may lie anywhere in the base and anywhere in the platform.
    """
    rotations = placement.rotation(placement.platform)
    by_centre = np.dstack([np.broadcast_to(np.eye(3), rotations.shape), rotations]).reshape(-1, 6)
    flat = moves.reshape(len(by_centre), -1)
    return (flat - by_centre @ np.linalg.lstsq(by_centre, flat, rcond=1e-6)[0]).reshape(moves.shape)


def wander(placement: Placement) -> Array:
    """Return how far the platform's stillest point is from its mean place in each row, in mm."""
    return np.linalg.norm(
        about_centre(placement, placement.position(placement.platform)[:, :, None]), axis=(1, 2)
    )


def wander_rates(placement: Placement, twists: Array) -> Array:
    """Return how the centre wanders (rows, 3, n) in mm, given the `twists` (rows, 6, n) of the tool's origin."""
    rotations, positions = placement.rotation(placement.platform), placement.position(placement.platform)
    by_point, moved = (rotations - rotations.mean(axis=0)).reshape(-1, 3), positions - positions.mean(axis=0)
    arms = batch_matvec(rotations, -np.linalg.lstsq(by_point, moved.ravel(), rcond=1e-6)[0])
    return about_centre(placement, twists[:, :3] - RADIANS_PER_DEGREE * skew(arms) @ twists[:, 3:])


def angular_transmission_factors(kinematics: Kinematics, states: Array) -> Array:
    """Return the least and the greatest ratio of the tool's angular speed to that of the drives, (rows, 2).

    A linear drive counts as the angle that it turns the tool by in the reference configuration.
    """
    joints, units = kinematics.structure.joints, kinematics.structure.units
    assembly = kinematics.assembly(np.vstack([kinematics.home, np.nan_to_num(states)]), joints)
    spins = np.nan_to_num(assembly.total_twist(assembly.platform)[:, 3:])
    strokes = np.linalg.norm(
        np.linalg.pinv(spins[0], 1e-6), axis=1
    )  # of each drive, for a degree of the tool
    per_degree = [
        1 / gearing(kinematics, joint) if units[joint] == "deg" else stroke
        for joint, stroke in zip(joints, strokes, strict=True)
    ]
    factors = np.linalg.svd(spins[1:] * per_degree, compute_uv=False)
    return factors[:, [kinematics.sensed - kinematics.redundancy - 1, 0]]
