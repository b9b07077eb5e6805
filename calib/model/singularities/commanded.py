"""The cautions on a table of measurements whose configurations are given as commanded poses."""

from contextlib import suppress

from calib.errors import InputError
from calib.model.commanded_poses import POSE
from calib.model.kinematics import Kinematics
from calib.model.singularities.cautions import pose_cautions
from calib.model.singularities.hold import can_be_singular
from calib.model.table_configurations import pose_columns, stacked_poses
from calib.tables.table import Table

# A row has one configuration, or the two ends of a span.
_SUFFIXES = ("", "_a", "_b")


def commanded_pose_cautions(kinematics: Kinematics, table: Table) -> list[str]:
    """Return the messages on commanded poses near or beyond a singularity, unless the table gives the joints too."""
    cautions: list[str] = []
    for suffix in _SUFFIXES if can_be_singular(kinematics) else ():
        columns = [column for name in POSE if table.has(column := f"goal_{name}{suffix}")]
        if columns and not any(table.has(joint + suffix) for joint in kinematics.structure.joints):
            view = table.unrecorded()
            view.skipped = {}
            with suppress(
                InputError
            ):  # Whatever is wrong with the table is told when its measurements are read.
                rows = view.complete_rows(columns)
                poses, given = stacked_poses(pose_columns(kinematics, rows, "goal_", suffix), len(rows))
                states = kinematics.inverse(poses, given, retry=False)
                cautions += pose_cautions(kinematics, states, rows.file, rows.lines)
    return list(dict.fromkeys(cautions))
