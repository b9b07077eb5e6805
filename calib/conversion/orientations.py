"""Replace an orientation in any convention by roll, pitch and yaw, and invert poses."""

from collections.abc import Mapping, Sequence

import numpy as np

from calib.arrays import Array
from calib.conversion.angle_columns import header_key, named_axes, orientation_columns, single_column
from calib.conversion.angles import Convention, inverse_poses
from calib.conversion.columns import Column, Sheet
from calib.conversion.scaling import settle_unit
from calib.errors import listing
from calib.model.commanded_poses import ANGLES, AXES, POSE_UNITS
from calib.model.machine import Machine
from calib.model.table_configurations import QUATERNION

_WHOLE_TURN = 6.29  # 2π, rounded up as a file with two decimals may have it.


def convert_orientation(
    machine: Machine, sheet: Sheet, convention: Convention, defaults: Mapping[str, str], prefix: str
) -> bool:
    """Replace an orientation by our angles, and return whether the sheet had one.

    `prefix` is 'goal_' for the commanded orientation, and '' for the measured one.
    """
    columns = orientation_columns(machine, sheet, convention, prefix)
    if not columns and convention.name == "abb":  # ABB also shows EZ, EY and EX in place of its quaternion.
        convention = Convention("abb", "ZYX")
        columns = orientation_columns(machine, sheet, convention, prefix)
    if not columns:
        return False
    unit = "deg" if convention.size == 3 else ""
    for column in columns:
        if convention.name == "ur" and not column.unit:
            _require_radians(sheet, column)
        settle_unit(sheet, column, unit, {"deg": "rad"} if convention.name == "ur" else defaults)
    angles = convention.our_angles(_checked_values(sheet, columns, convention))
    sheet.set_aside = [column for column in sheet.set_aside if column not in columns]
    sheet.columns = [column for column in sheet.columns if column not in columns]
    replaced = {prefix + name for name in (*ANGLES, *QUATERNION)} - set(machine.joints)
    sheet.put_aside(column for column in sheet.columns if column.name in replaced)
    stated = "deg" if not unit or all(column.unit for column in columns) else None
    for name, values, column in zip(ANGLES, angles.T, columns, strict=False):
        sheet.columns.append(Column(prefix + name, values, stated, column.header, column.number, chosen=True))
    whose = "commanded" if prefix else "measured"
    headers = listing((column.header for column in columns), 9)
    sheet.notes.append(f"The {whose} orientation was read from {headers}, as {convention.meaning()}.")
    _note_contrary_names(sheet, columns, convention, prefix)
    return True


def _require_radians(sheet: Sheet, column: Column) -> None:
    """Raise InputError if a part of a rotation vector is more than a whole turn when it is read in radians."""
    if (large := np.flatnonzero(np.abs(sheet.numbers(column)) > _WHOLE_TURN)).size:
        cause = f"{column.values[large[0]]:g} in column '{column.header}' is too large for UR's radians"
        raise sheet.error(cause, "For a rotation vector in degrees, give --angles rotvec.", large[0])


def _note_contrary_names(
    sheet: Sheet, columns: Sequence[Column], convention: Convention, prefix: str
) -> None:
    """Warn if columns were taken for other axes than their headers name, and say how to follow the headers."""
    axes, taken = named_axes(columns, prefix), convention.axes
    if not taken or axes == taken or sorted(axes) != sorted(taken):
        return
    first = next(n for n, axis in enumerate(axes) if axis != taken[n])
    stem, part = ("q", "quaternion's") if convention.size == 4 else ("r", "rotation about")
    flags = " ".join(f"--column '{prefix}{stem}{a}={c.number}'" for a, c in zip(axes, columns, strict=True))
    is_unchosen_quaternion = convention.size == 4 and all(c.name == header_key(c) for c in columns)
    mend = f"give --angles {axes}" if is_unchosen_quaternion else f"choose the columns as {flags}"
    sheet.notes.append(
        f"So {columns[first].header} was taken for the {part} {taken[first]}. If the headers are right, {mend}."
    )


def _checked_values(sheet: Sheet, columns: Sequence[Column], convention: Convention) -> Array:
    values = np.column_stack([sheet.numbers(column) for column in columns])
    if (wrong := convention.invalid_rows(values)).size:
        problem = (
            f"are a quaternion of length {np.linalg.norm(values[wrong[0]]):.3g}, not 1"
            if convention.size == 4
            else "are not a rotation matrix"
        )
        cause = f"{listing((column.header for column in columns), 9)} {problem}"
        raise sheet.error(cause, "Correct or empty those cells, or choose other columns.", wrong[0])
    return values


def invert_poses(sheet: Sheet) -> bool:
    """Replace each measured pose or orientation by its inverse, and return whether the sheet had any."""
    names = next((names for names in (ANGLES, QUATERNION) if all(map(sheet.named, names))), None)
    axes = [axis for axis in AXES if sheet.named(axis)]
    if not names or 0 < len(axes) < len(AXES):
        return False
    position, orientation = ([single_column(sheet, name) for name in each] for each in (axes, names))
    convention = Convention.named("xyz" if names == ANGLES else "xyzw")
    matrices = convention.matrices(_checked_values(sheet, orientation, convention))
    points = (
        np.column_stack([sheet.numbers(column) for column in position])
        if axes
        else np.zeros((len(matrices), 3))
    )
    poses = inverse_poses(points, matrices)[:, -len(axes) - 3 :]
    used = position + orientation
    sheet.columns = [column for column in sheet.columns if column not in used]
    sheet.put_aside(column for column in sheet.columns if column.name in ANGLES + QUATERNION)
    for name, values, column in zip((*axes, *ANGLES), poses.T, used, strict=False):
        unit = POSE_UNITS[name] if column.unit or column.name in QUATERNION else None
        sheet.columns.append(Column(name, values, unit, column.header, column.number, chosen=True))
    sheet.notes.append("Each measured pose was inverted.")
    return True


def require_unit_quaternions(sheet: Sheet) -> None:
    """Raise InputError if a quaternion that passes through is no rotation, while its line is still known."""
    if all(map(sheet.named, QUATERNION)):
        _checked_values(sheet, [single_column(sheet, name) for name in QUATERNION], Convention.named("xyzw"))
