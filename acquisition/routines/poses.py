"""The procedure for positions, poses or angles from an instrument, typed in or taken from the instrument's file."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from acquisition.routines.base import Doubt, MeasuredSteps, Step
from acquisition.routines.bench import Bench, Row
from acquisition.routines.planned_poses import PlannedPoseRoutine
from calib.arguments import optional_point
from calib.errors import InputError
from calib.identify.options import Options
from calib.model.commanded_poses import AXES, POSE
from calib.model.machine import Machine
from calib.model.region import Region
from calib.model.table_configurations import QUATERNION
from calib.planning.poses import PosePlanner, angles_named
from calib.tables.reader import read_table
from calib.tables.table import Table


@dataclass
class Poses(PlannedPoseRoutine):
    """Measures the tool's position, or its whole pose, with an external instrument.

    `source` is the instrument's file, which is read at the end. It needs one row for each step that was not
    skipped, in order. Without `source`, the operator types the readings. `frame` is as in `calib.fit`. `facing` is
    the instrument's position in the base frame, towards which the marker is turned. `reads` names the angles of an
    instrument that measures no position, in the order in which they are typed.
    """

    count: int = 40
    source: str | None = None
    frame: str = "fit"
    facing: Sequence[float] | None = None
    reads: str | None = field(default=None, kw_only=True)

    name = "poses"

    @property
    def _angles(self) -> tuple[str, ...]:
        return () if self.reads is None else angles_named(self.reads)

    def stored_options(self) -> Row:
        # Journals from before `reads` existed must still match.
        return {name: value for name, value in super().stored_options().items() if value or name != "reads"}

    def planner(self, region: Region, options: Options) -> PosePlanner:
        if self.source and self.target is not None:
            raise InputError("a target needs each reading at once", "Type them, or leave out --target.")
        rotates = region.machine.kinematics.movable_coordinates[3:].any()
        kind = "orientation" if self._angles else "pose" if rotates else "position"
        facing = optional_point("facing", self.facing)
        return PosePlanner(region, kind, options, facing=facing, angles=self._angles)

    def fit_options(self) -> dict[str, Any]:
        return {"frame": self.frame}

    def is_typed(self, bench: Bench) -> bool:
        return not bench.virtual

    def read(self, step: Step, bench: Bench) -> Row:
        joints = bench.joints()
        if bench.virtual:
            pose = dict(zip(POSE, bench.virtual.tracked_pose(self.frame == "base"), strict=True))
            return joints | {name: pose[name] for name in self._angles or POSE}
        if self.source:
            bench.operator.choose("  Take the point with the instrument, then Enter:", {"": "taken"})
            return joints
        if angles := self._angles:
            typed = bench.operator.numbers(f"  Type {' '.join(angles)}, in degrees:", (len(angles),))
            return joints | dict(zip(angles, typed, strict=True))
        return joints | dict(
            zip(POSE, bench.operator.numbers("  Type x y z, or x y z roll pitch yaw:", (3, 6)), strict=False)
        )

    def describe_reading(self, row: Row) -> str:
        return super().describe_reading({name: row[name] for name in self._angles or POSE[:3] if name in row})

    def doubt(self, step: Step, row: Row, done: MeasuredSteps, bench: Bench) -> Doubt | None:
        return super().doubt(step, row, done, bench) if row.keys() >= set(self._angles or AXES) else None

    def table(self, done: MeasuredSteps, machine: Machine) -> pd.DataFrame:
        table = super().table(done, machine)
        if not self.source or set(table) >= set(self._angles or AXES):
            return table
        taken = Table(read_table(self.source))
        if len(taken) != len(table):
            fix = "Leave one row for each step, in their order, and run the same command again."
            raise InputError(f"it has {len(taken)} rows for {len(table)} steps", fix, self.source)
        units = dict.fromkeys(POSE[:3], "mm") | dict.fromkeys(POSE[3:], "deg") | dict.fromkeys(QUATERNION, "")
        for name in (name for name in units if taken.has(name)):
            table[name], table.attrs["units"][name] = taken.numbers(name, units[name]), units[name]
        return table
