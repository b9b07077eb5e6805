"""Which columns each command needs, and whether a table has them."""

import warnings
from collections.abc import Collection
from typing import Literal

import pandas as pd

from calib.conversion.our_columns import our_columns
from calib.errors import InputError, SingularityWarning
from calib.model.column_names import header_keys
from calib.model.commanded_poses import ANGLES, AXES, POSE
from calib.model.machine import Machine
from calib.model.table_configurations import QUATERNION, OutOfReach
from calib.tables.reader import column_key

# A fit or a check needs measurements, forward kinematics joints, inverse kinematics poses, and dynamics a log of
# times, joints and forces. To predict the forces, it needs the motion: times and joints.
Need = Literal["measurements", "joints", "poses", "log", "motion"]

# The rows that are tried to tell whether poses can be reached. More take longer, and fewer could be within reach by
# chance. A round value chosen by judgement.
_TRIED_POSES = 20

_READINGS = frozenset({*POSE, *QUATERNION, "distance", "height", "reading", "image", "u1"})
_GOALS = frozenset(f"goal_{name}{suffix}" for name in POSE for suffix in ("", "_a"))


def has_joints(machine: Machine, keys: Collection[str]) -> bool:
    """Return whether the column names `keys` include every joint, once or for both ends of a span."""
    return any(all(column_key(joint) + suffix in keys for joint in machine.joints) for suffix in ("", "_a"))


def has_goals(keys: Collection[str]) -> bool:
    """Return whether the column names `keys` give the configuration without the joints."""
    return "posture" in keys or not _GOALS.isdisjoint(keys)


def has_readings(machine: Machine, keys: Collection[str]) -> bool:
    """Return whether any of the column names `keys` is that of an instrument's reading."""
    return not (_READINGS - set(map(column_key, machine.joints))).isdisjoint(keys)


def has_orientation(machine: Machine, keys: Collection[str]) -> bool:
    """Return whether any of the column names `keys` is that of a measured orientation."""
    return not ({*ANGLES, *QUATERNION} - set(map(column_key, machine.joints))).isdisjoint(keys)


def has_forces(machine: Machine, keys: Collection[str]) -> bool:
    """Return whether the column names `keys` include a force for every joint."""
    return all(
        not {f"force_{joint}", f"f{joint[1:]}", f"tau{joint[1:]}"}.isdisjoint(keys)
        for joint in map(column_key, machine.joints)
    )


def reaches_poses(machine: Machine, frame: pd.DataFrame) -> bool:
    """Return whether the machine can reach most of the first poses in a table."""
    tried = frame.head(_TRIED_POSES)
    try:
        with warnings.catch_warnings(action="ignore", category=SingularityWarning):
            machine.inverse(tried)
    except InputError as error:
        return isinstance(error, OutOfReach) and 2 * len(error.lines) < len(tried)
    return True


def is_complete(machine: Machine, frame: pd.DataFrame, need: Need) -> bool:
    """Return whether a table has the columns for this `need`, and none of our names twice."""
    keys = header_keys(frame)
    ours = set(map(column_key, our_columns(machine)))
    if any(keys.count(key) > 1 for key in ours.intersection(keys)):
        return False
    joints = has_joints(machine, keys)
    if need == "joints":
        return joints
    if need in ("log", "motion"):
        return joints and "t" in keys and (need == "motion" or has_forces(machine, keys))
    if need == "poses":
        return has_goals(keys) or not set(AXES).isdisjoint(keys) or has_orientation(machine, keys)
    measures = has_readings(machine, keys) or (joints and machine.kinematics.redundancy > 0)
    return measures and (joints or has_goals(keys))
