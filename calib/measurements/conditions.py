"""The conditions of a measurement's rows: the joints' directions of approach, the payload and the temperature."""

from collections.abc import Collection, Sequence

import numpy as np
import pandas as pd

from calib.arrays import Array
from calib.model.commanded_poses import POSE
from calib.model.effects.conditions import Conditions, directions_in_run, read_conditions
from calib.model.kinematics import Kinematics
from calib.model.table_configurations import stacked_poses
from calib.tables.table import Table

_GOALS = {f"goal_{name}": name for name in POSE}


def conditions_of(
    kinematics: Kinematics,
    table: Table,
    whole: Table,
    readings: Array,
    suffixes: Sequence[str],
    needed: Collection[str],
) -> list[Conditions]:
    """Return the conditions of each configuration of the `readings` (rows, configurations, joints) of `table`.

    `whole` is the same table with the rows that were skipped. A row visits one configuration for each of the
    `suffixes`.
    """
    by_order = _directions_by_order(kinematics, table, whole, readings[:, : len(suffixes)], suffixes)
    return [
        read_conditions(kinematics, table, by_order[:, number], needed, suffix)
        for number, suffix in enumerate(suffixes)
    ]


def _directions_by_order(
    kinematics: Kinematics, table: Table, whole: Table, visited: Array, suffixes: Sequence[str]
) -> Array:
    """Return the directions in which the joints came to `visited`. The machine went through the skipped rows too."""
    if len(whole) == len(table) or not any(map(whole.has, _sources(kinematics, suffixes[0]))):
        return directions_in_run(kinematics, table, visited)
    values = np.stack([_joints_where_given(kinematics, whole, suffix) for suffix in suffixes], axis=1)
    is_kept = np.isin(whole.frame.index, table.frame.index)
    values[is_kept] = visited
    run = np.flatnonzero(np.isfinite(values).all(axis=(1, 2)))
    return directions_in_run(kinematics, whole.take(run), values[run])[is_kept[run]]


def _sources(kinematics: Kinematics, suffix: str) -> list[str]:
    """Return the names of the columns from which a row's joints can be known."""
    return [name + suffix for name in (*kinematics.structure.joints, *_GOALS)]


def _joints_where_given(kinematics: Kinematics, table: Table, suffix: str) -> Array:
    """Return the joints (rows, joints) from the readings or else from the commanded poses, with NaN where unknown."""
    joints = kinematics.structure.joints
    columns = {
        name.removesuffix(suffix): pd.to_numeric(table.raw(name), errors="coerce").to_numpy(float)
        for name in filter(table.has, _sources(kinematics, suffix))
    }
    if joints[0] in columns:
        return np.column_stack([columns[joint] for joint in joints])
    poses, given = stacked_poses({_GOALS[name]: own for name, own in columns.items()}, len(table))
    values, filled = np.full((len(table), len(joints)), np.nan), np.isfinite(poses).all(axis=1)
    values[filled] = kinematics.inverse(poses[filled], given)[:, : len(joints)]
    return values
