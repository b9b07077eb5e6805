"""Read joint readings and poses from a table and solve their kinematics, with errors that name the row."""

from collections.abc import Mapping, Sequence

import numpy as np
from scipy.spatial.transform import Rotation

from calib.arrays import Array
from calib.errors import InputError, counted, listing
from calib.model.commanded_poses import ANGLES, AXES, POSE, POSE_UNITS
from calib.model.kinematics import Kinematics
from calib.model.open_loops import open_loops_text
from calib.model.rotations import to_angles
from calib.model.singularities.cautions import beside_lost_rows, singularity_before
from calib.model.singularities.hold import relative_hold
from calib.model.winches import is_winch
from calib.tables.table import Table

QUATERNION = ("qx", "qy", "qz", "qw")
# How far a quaternion's length may differ from 1. Rounding to two decimals changes it by up to 0.01, so a much
# smaller value would refuse such tables. A larger one would accept wrong columns. Chosen by judgement.
_QUATERNION_TOLERANCE = 0.02


class OutOfReach(InputError):
    """The machine cannot be assembled at a row of a table. `lines` holds the line numbers of all such rows."""

    lines: Sequence[int] = ()


def joint_readings(kinematics: Kinematics, table: Table, suffix: str = "") -> Array:
    """Return the table's joint readings, (rows, joints). Each column is named after its joint, plus `suffix`."""
    structure = kinematics.structure
    names = [name + suffix for name in structure.joints]
    columns = [
        table.numbers(column, _reading_unit(kinematics, table, joint, column), raw=structure.is_scaled(joint))
        for column, joint in zip(names, structure.joints, strict=True)
    ]
    return _require_filled(table, names, np.column_stack(columns))


def stated_unit(table: Table, column: str) -> str:
    """Return the unit that the table states for `column`, after conversion to our units, or '' if it states none."""
    return table.units.get(str(table.raw(column).name), "") if table.has(column) else ""


def _reading_unit(kinematics: Kinematics, table: Table, joint: str, column: str) -> str:
    """Return the unit in which to read a joint's column. That of a winch may be an angle."""
    if stated_unit(table, column) == "deg" and is_winch(kinematics, joint):
        return "deg"
    return kinematics.structure.units[joint]


def commanded_pose_prefix(table: Table) -> str:
    """Return the prefix of the commanded pose's columns: 'goal_' if the table has any such column, or else ''."""
    return "goal_" if any(table.has(f"goal_{name}") for name in POSE) else ""


def pose_columns(
    kinematics: Kinematics, table: Table, prefix: str = "", suffix: str = ""
) -> dict[str, Array]:
    """Return the pose coordinates that the table has, by name, each (rows,) in mm or degrees.

    A column is named `prefix` + coordinate + `suffix`. Without a prefix, a quaternion may replace the angles. Raise
    InputError if a cell is empty, or if the columns do not determine the tool's position.
    """
    names = {name: prefix + name + suffix for name in POSE if table.has(prefix + name + suffix)}
    columns = {name: table.numbers(column, POSE_UNITS[name]) for name, column in names.items()}
    if not prefix and not set(ANGLES) & set(names) and any(map(table.has, QUATERNION)):
        names |= dict.fromkeys(ANGLES, "qw")
        columns |= dict(zip(ANGLES, quaternion_angles(table).T, strict=True))
    left_open = kinematics.undetermined_coordinates(np.array([name in columns for name in POSE]))
    missing = [prefix + axis + suffix for axis, is_open in zip(AXES, left_open, strict=False) if is_open]
    if missing or not columns:
        cause = f"column '{missing[0] if missing else prefix + 'yaw'}' is missing from {listing(table.frame.columns)}"
        raise table.error(cause, "Add it: without it the pose is not settled.")
    _require_filled(table, list(names.values()), np.column_stack(list(columns.values())))
    return columns


def quaternion_angles(table: Table) -> Array:
    """Return roll, pitch, yaw (rows, 3) in degrees from qx, qy, qz, qw. A row with an empty cell is NaN."""
    quaternions = table.matrix(QUATERNION, "")
    lengths = np.linalg.norm(quaternions, axis=1)
    if (wrong := np.flatnonzero(np.abs(lengths - 1) > _QUATERNION_TOLERANCE)).size:
        cause = f"the quaternion has length {lengths[wrong[0]]:.3g}, not 1"
        raise table.error(cause, "Correct qx, qy, qz and qw, or empty them.", wrong[0])
    angles, known = np.full((len(table), 3), np.nan), ~np.isnan(lengths)
    if known.any():
        angles[known] = to_angles(Rotation.from_quat(quaternions[known]).as_matrix())
    return angles


def _require_filled(table: Table, names: Sequence[str], values: Array) -> Array:
    """Return `values` (rows, names) unchanged, or raise InputError if there are no rows or a cell is empty."""
    if not len(table):
        raise table.error("there are no usable rows", "Add rows below the header.")
    if len(empty := np.argwhere(np.isnan(values))):
        row, column = empty[0]
        raise table.error(f"column '{names[column]}' is empty", "Fill the cell or remove the row.", row)
    return values


def solve_forward_rows(kinematics: Kinematics, table: Table, readings: Array, retry: bool = True) -> Array:
    """Return the states (rows, variables) for the table's `readings`, or raise OutOfReach."""
    shown = dict(zip(kinematics.structure.joints, readings.T, strict=True))
    states = kinematics.forward(readings, retry)
    loops = ""
    if retry and (failed := np.flatnonzero(np.isnan(states[:, 0]))).size:
        start = np.append(readings[failed[0]], kinematics.home[kinematics.sensed :])
        passive = np.arange(kinematics.sensed, len(start))
        loops = open_loops_text(
            kinematics.structure, kinematics.parameters, start, kinematics.scales, passive
        )
        if loops and beside_lost_rows(relative_hold(kinematics, states)).size:
            loops += ". The rows next to those run into a singularity"
    require_reach(states[:, 0], table, shown, loops)
    return states


def stacked_poses(columns: Mapping[str, Array], rows: int) -> tuple[Array, Array]:
    """Return the poses (rows, 6) in `columns`, and a mask (6,) of the coordinates that are given."""
    poses = np.column_stack([columns.get(name, np.zeros(rows)) for name in POSE])
    return poses, np.array([name in columns for name in POSE])


def solve_inverse_rows(kinematics: Kinematics, table: Table, columns: Mapping[str, Array]) -> Array:
    """Return the states (rows, variables) that reach the pose coordinates in `columns`, or raise OutOfReach."""
    states = kinematics.inverse(*stacked_poses(columns, len(table)))
    require_poses_reached(kinematics, states, table, columns)
    return states


def require_poses_reached(
    kinematics: Kinematics, states: Array, table: Table, columns: Mapping[str, Array]
) -> None:
    """Raise OutOfReach if any of the `states` for the poses in `columns` is NaN. It names a singularity that is why."""
    try:
        require_reach(states[:, 0], table, columns)
    except OutOfReach as error:
        poses, given = stacked_poses(columns, len(table))
        if singularity := singularity_before(
            kinematics, kinematics.home, poses[np.isnan(states[:, 0])][0], given
        ):
            error.cause += f", because the way to it from [home] crosses {singularity}"
            error.args = (error.cause, *error.args[1:])
        raise


def require_reach(solved: Array, table: Table, shown: Mapping[str, Array], loops: str = "") -> None:
    """Raise OutOfReach if any row of `solved` (rows,) is NaN.

    The message quotes the first one's `shown` values, and any words on its open `loops`.
    """
    failed = np.flatnonzero(np.isnan(solved))
    if not failed.size:
        return
    values = ", ".join(f"{name} = {column[failed[0]]:g}" for name, column in shown.items())
    cause = "the row is out of the machine's reach" + (f" ({values})" if values else "")
    if failed.size > 1:
        cause += (
            f", like {counted(failed.size - 1, 'later row')} (line {listing(table.lines[failed[1:]], 5)})"
        )
    cause += f"; at best, {loops}" * bool(loops)
    mend = (
        "Correct or remove it. If it is right, check the units, and the machine file's dimensions and [home]."
    )
    error = OutOfReach(cause, mend, table.file, int(table.lines[failed[0]]))
    error.lines = table.lines[failed].tolist()
    raise error
