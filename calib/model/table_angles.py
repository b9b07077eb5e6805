"""Find the columns of a table that hold a measured orientation."""

from collections.abc import Collection

from calib.model.commanded_poses import ANGLES, AXES
from calib.model.table_configurations import QUATERNION
from calib.tables.table import Table


def angle_columns(table: Table, joints: Collection[str]) -> tuple[str, ...]:
    """Return the names of a quaternion, or of any of roll, pitch and yaw. A column of the `joints` does not count."""
    angles, quaternion = (
        tuple(name for name in names if table.has(name) and name not in joints)
        for names in (ANGLES, QUATERNION)
    )
    return QUATERNION if quaternion and angles != ANGLES else angles


def has_angles_alone(table: Table, joints: Collection[str]) -> bool:
    """Return whether a table has columns of angles, and no cell with a measured length."""
    lengths = (name for name in (*AXES, "distance", "height") if table.has(name) and name not in joints)
    return bool(angle_columns(table, joints)) and not any(table.raw(name).notna().any() for name in lengths)
