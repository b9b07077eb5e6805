"""A table's numbers by their role, and what they become under another reading."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import pandas as pd

from calib.arrays import Array
from calib.conversion.angles import Convention, angles_of
from calib.conversion.shifting import neighbour_rows, shifted_rows
from calib.conversion.table_readings.reading import InstrumentSide, MachineSide, Rescaling, TableReading
from calib.model.commanded_poses import ANGLES, AXES, POSE
from calib.model.machine import Machine
from calib.model.table_angles import angle_columns, has_angles_alone
from calib.model.table_configurations import QUATERNION, stated_unit
from calib.tables.table import LARGEST_READING, Table


class TableValues:
    """The columns of a table that a reading can change, with NaN for whatever is not a number.

    - `settings` names the columns of a configuration: the joints, or the coordinates of the commanded pose. Each is
      in the table once for each of the `suffixes`. `configurations` is (rows, suffixes, settings).
    - `lengths` and `orientation` name the instrument's columns, and `measured` (rows, columns) holds them.
      `has_rotations` is false if the orientation lacks an angle.
    """

    def __init__(self, machine: Machine, table: Table) -> None:
        self.machine, self.table = machine, table
        goals = [f"goal_{name}" for name in POSE]
        is_span = any(
            table.has(f"{n}_a") and f"{n}_a" not in machine.joints for n in (*machine.joints, *goals)
        )
        self.suffixes = ("_a", "_b") if is_span else ("",)
        self.has_joints = all(table.has(joint + end) for joint in machine.joints for end in self.suffixes)
        self.settings = tuple(
            machine.joints
            if self.has_joints
            else (goal for goal in goals if all(table.has(goal + end) for end in self.suffixes))
        )
        self.configurations = np.stack(
            [self._numbers([name + end for name in self.settings]) for end in self.suffixes], axis=1
        )
        self.lengths = self._present(AXES) or self._present(("distance", "height", "reading"))[:1]
        is_pose = self.lengths == AXES
        whole = (names for names in (ANGLES, QUATERNION) if is_pose and self._present(names) == tuple(names))
        self.orientation: tuple[str, ...] = next(whole, ())
        if has_angles_alone(table, machine.joints):
            self.lengths, self.orientation = (), self._present(angle_columns(table, machine.joints))
        self.has_rotations = self.orientation in (ANGLES, QUATERNION)
        self.measured = self._numbers(self.lengths + self.orientation)
        self.has_markers = table.has("target") and bool(self._present(AXES)) and not self.orientation

    def _present(self, names: Sequence[str]) -> tuple[str, ...]:
        return tuple(name for name in names if name not in self.machine.joints and self.table.has(name))

    def _numbers(self, names: Sequence[str]) -> Array:
        values = np.empty((len(self.table), len(names)))
        for place, name in enumerate(names):
            values[:, place] = pd.to_numeric(self.table.raw(name), errors="coerce").to_numpy(float)
        return np.where(np.abs(values) <= LARGEST_READING, values, np.nan)

    def unit_of(self, name: str) -> str:
        """Return our unit for one of the settings or of the instrument's columns."""
        if name in self.machine.joints:
            return self.machine.structure.units[name]
        return "deg" if name.removeprefix("goal_") in ANGLES else "" if name in QUATERNION else "mm"

    def states_unit(self, name: str) -> bool:
        """Return whether the table states a unit for a column, or for its twin in a span."""
        return any(stated_unit(self.table, name + end) for end in ("", *self.suffixes))

    def labels(self, name: str) -> Array:
        """Return a number for each row that is the same for equal labels in the column `name`, if there is one."""
        return (
            pd.factorize(self.table.raw(name))[0] if self.table.has(name) else np.zeros(len(self.table), int)
        )

    @cached_property
    def markers(self) -> Array:
        """A number for the marker of each row. Only a table of positions has several."""
        return self.labels("target") if self.has_markers else np.zeros(len(self.table), int)

    @cached_property
    def axes_in_file(self) -> str:
        """The axes of the orientation's columns in the order of the file, such as 'xyz' or 'wxyz'."""
        names = list(self.table.frame.columns)
        places = [names.index(self.table.raw(name).name) for name in self.orientation]
        return "".join("xyzw"[index] for index in np.argsort(places))

    @cached_property
    def _neighbours(self) -> dict[bool, Array]:
        return {down: neighbour_rows(self.markers, down) for down in (False, True)}

    def configurations_under(self, side: MachineSide, rows: Array) -> Array:
        """Return the configurations (rows, suffixes, settings) as `side` reads them."""
        order = list(side.order or range(len(self.settings)))
        values = self.configurations[rows][..., order] * factors_of(side.rescalings, self.settings)
        for column, centre, _ in side.reversals:
            place = order.index(self.settings.index(column))
            values[..., place] = 2 * centre - values[..., place]
        return values

    def measured_under(self, side: InstrumentSide, rows: Array) -> tuple[Array, Array | None]:
        """Return the lengths (rows, lengths) as `side` reads them, and the rotations (rows, 3, 3) if there are any.

        Angles that are too few to make a rotation take the place of the lengths.
        """
        values = self._scaled_and_shifted(side, rows)
        lengths, angles = values[:, : len(self.lengths)], values[:, len(self.lengths) :]
        if not self.has_rotations:
            return values, None
        convention = Convention.named(side.angles or ("xyz" if self.orientation == ANGLES else "xyzw"))
        if side.angles:
            # As in `calib convert`, our names in an unusual order say which axis each column belongs to.
            is_usual = self.axes_in_file in ("xyz", "xyzw", "wxyz")
            axes = self.axes_in_file if is_usual else convention.axes or self.axes_in_file
            angles = angles[:, ["xyzw".index(axis) for axis in axes]]
        angles[convention.invalid_rows(angles)] = np.nan
        rotations = convention.matrices(angles)
        if side.invert and not self.lengths:
            return lengths, rotations.swapaxes(1, 2)
        if side.invert:
            return -np.einsum("nji,nj->ni", rotations, lengths), rotations.swapaxes(1, 2)
        return lengths, rotations

    def _scaled_and_shifted(self, side: InstrumentSide, rows: Array) -> Array:
        names = self.lengths + self.orientation
        factors = factors_of(side.rescalings, names) * [-1 if name in side.negated else 1 for name in names]
        if not side.shift:
            return self.measured[rows] * factors
        sources = shifted_rows(self._neighbours[side.shift.down], side.shift.first, rows)
        return np.where(sources[:, None] < 0, np.nan, self.measured[sources] * factors)

    def table_under(self, reading: TableReading) -> Table:
        """Return a copy of the table, with the same lines, that holds the values as `reading` reads them."""
        rows, side = np.arange(len(self.table)), reading.instrument
        columns: dict[str, Array] = {}
        if reading.machine != MachineSide():
            values = self.configurations_under(reading.machine, rows).reshape(len(rows), -1)
            names = [name + end for end in self.suffixes for name in self.settings]
            columns |= dict(zip(names, values.T, strict=True))
        if side != InstrumentSide():
            values = self._scaled_and_shifted(side, rows)
            lengths, rotations = self.measured_under(side, rows)
            if rotations is not None and (side.angles or side.invert):
                values = np.hstack([lengths, self._as_orientation(rotations)])
            columns |= dict(zip(self.lengths + self.orientation, values.T, strict=True))
        table = self.table.with_columns(columns)
        # Rows that a trial skips must not be recorded as skipped in the user's table.
        table.skipped, table.gaps = {}, {}
        table.units = dict(table.units)
        if reading.machine.order:  # A column that goes to another joint takes its unit along.
            for end in self.suffixes:
                stated = [stated_unit(self.table, joint + end) for joint in self.settings]
                for joint, source in zip(self.settings, reading.machine.order, strict=True):
                    table.units[str(table.raw(joint + end).name)] = stated[source]
            table.units = {name: unit for name, unit in table.units.items() if unit}
        return table

    def _as_orientation(self, rotations: Array) -> Array:
        """Return rotations in the form that the table has: as our angles, or as a quaternion."""
        angles = angles_of(rotations)
        if self.orientation == ANGLES:
            return angles
        quaternions = Convention.named("xyz").rotations(np.nan_to_num(angles)).as_quat()
        return np.where(np.isnan(angles[:, :1]), np.nan, quaternions)


def factors_of(rescalings: Sequence[Rescaling], names: Sequence[str]) -> Array:
    """Return the factor that the rescalings give each of the columns `names`."""
    factors = {name: rescaling.factor for rescaling in rescalings for name in rescaling.columns}
    return np.array([factors.get(name, 1.0) for name in names])
