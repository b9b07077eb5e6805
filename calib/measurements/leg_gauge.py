"""Fixed dial gauges that touch the side of a leg (Pashkevich, Chablat, Wenger and Gomolitsky 2008)."""

from collections.abc import Collection, Sequence

import numpy as np

from calib.arrays import Array, batch_matvec
from calib.errors import InputError
from calib.measurements.base import (
    Channel,
    Measurement,
    Prediction,
    TwistDerivative,
    by_group,
)
from calib.measurements.setups import Unknown, labelled
from calib.model.commanded_poses import AXES
from calib.model.derivatives import Assembly
from calib.model.effects import Conditions
from calib.model.machine import Machine
from calib.model.structure import Closure
from calib.model.table_configurations import solve_inverse_rows
from calib.tables.table import Table

POSTURES = ("zero", "max", "min")  # the values of a table's `posture` column

# A gauge is refused if the sine of the angle between its axis and the leg is below this (about 12°). A smaller value
# admits gauges whose readings are ill-conditioned. A larger one refuses usable oblique gauges. It is a round value
# chosen by judgement.
_MIN_GAUGE_SINE = 0.2


class LegGauge(Measurement):
    """A dial gauge that is set on the middle of a rod in a zero configuration, and reads along a base axis.

    When the machine moves, the gauge stays where it is. Its reading is how far the rod has moved along the gauge's
    axis, at the point where the rod crosses the gauge's plane, plus the gauge's zero. Each row therefore has two
    configurations: its own, and the zero configuration of its gauge.
    """

    kind = "leg-gauge"
    reads_setup_labels = True

    @classmethod
    def recognises(cls, table: Table, machine: Machine) -> bool:
        return table.has("reading") or (table.has("leg") and table.has("axis"))

    def _columns(self, table: Table) -> tuple[Sequence[str], Sequence[str]]:
        return ["leg", "axis", "reading"], []

    def _configuration_columns(self, table: Table) -> list[str]:
        self._has_named_configurations = (
            self.commanded and not self._commanded_pose_columns(table, "") and table.has("posture")
        )
        return ["posture"] if self._has_named_configurations else super()._configuration_columns(table)

    def _solve_configurations(self) -> tuple[Array, Array]:
        self._rods = self.machine.structure.rods
        self._legs = self.table.choices("leg", [rod.name for rod in self._rods])
        self.machine.structure.require_straight_rods("a leg gauge", self.machine.file)
        self._axes = self.table.choices("axis", AXES)
        labels, setups = self._label_groups("setup")
        gauges, self._gauges = np.unique(
            np.column_stack([self._legs, self._axes, setups]), axis=0, return_inverse=True
        )
        self._names = [
            f"{self._rods[leg].name} along {AXES[axis]} {labels[n]}".strip() for leg, axis, n in gauges
        ]
        readings, states = (
            self._named_configurations() if self._has_named_configurations else self._solve_configuration("")
        )
        self._at_zero, zero_rows = self._zero_rows(readings)
        self._zero_of_row = zero_rows
        return np.stack([readings, readings[zero_rows]], axis=1), np.stack(
            [states, states[zero_rows]], axis=1
        )

    def conditions(self, needed: Collection[str] = ()) -> list[Conditions]:
        """Return the conditions of each row, and those of the row in which its gauge was set to zero."""
        own = super().conditions(needed)[0]
        return [own, own.take(self._zero_of_row)]

    def _named_configurations(self) -> tuple[Array, Array]:
        """Return the readings and states for a table that names its configurations 'zero', 'max' or 'min'.

        'zero' is the reference configuration. For the other two, the tool moves from there along the leg's slider
        until that slider's joint reaches its limit.
        """
        kinematics = self.kinematics
        home = kinematics.at_home()
        commanded_positions = np.tile(home.position(home.platform), (len(self.table), 1))
        for row, (leg, configuration) in enumerate(
            zip(self._legs, self.table.choices("posture", POSTURES), strict=True)
        ):
            if configuration:
                commanded_positions[row] += self._travel(self._rods[leg], POSTURES[configuration], row)
        states = solve_inverse_rows(
            kinematics, self.table, dict(zip(AXES, commanded_positions.T, strict=True))
        )
        return states[:, : kinematics.sensed], states

    def _travel(self, rod: Closure, limit: str, row: int) -> Array:
        """Return `slider_travel`, reporting any error at the table's `row`."""
        try:
            return slider_travel(self.machine, rod, limit)
        except InputError as error:
            raise self.table.error(error.cause, error.mend, row) from None

    def _zero_rows(self, readings: Array) -> tuple[Array, Array]:
        """Return a mask of the rows at their gauge's zero configuration, and for each row the index of such a row.

        A gauge's zero is the row called 'zero', or else its row nearest to the reference configuration.
        """
        sensed = self.kinematics.sensed
        distance = np.linalg.norm(
            (readings - self.kinematics.home[:sensed]) / self.kinematics.joint_scales, axis=1
        )
        if self.table.has("posture"):
            distance[self.table.labels("posture") == "zero"] = -1
        members = [np.flatnonzero(self._gauges == gauge) for gauge in range(len(self._names))]
        zero_rows = np.array([rows[np.argmin(distance[rows])] for rows in members])[self._gauges]
        return (distance < 0) | (np.abs(readings - readings[zero_rows]).max(axis=1) < 1e-6), zero_rows

    def _read(self) -> None:
        self.channels = [Channel("reading", "mm")]
        self.measured = self.table.matrix(["reading"], "mm")
        self._normals = self._gauge_planes()
        if self._at_zero.all():
            raise self.table.error(
                "there are no usable rows: no gauge was read at a second posture", "Add some."
            )
        if self.setting.differences:
            self.measured = self._from_zero(self.measured)
        else:
            self._layout = [Unknown(labelled("zero", name), "mm") for name in self._names]

    def _gauge_planes(self) -> Array:
        """Return the normal (rows, 3) of the plane that holds each gauge's axis and cuts the leg most squarely."""
        ends = self.kinematics.place(self.states[:, 1]).ends(self._rods)[
            np.arange(len(self._legs)), self._legs
        ]
        spans = ends[:, 1] - ends[:, 0]
        normals = spans * (1 - np.eye(3)[self._axes]) / np.linalg.norm(spans, axis=1, keepdims=True)
        if (along := np.flatnonzero(np.linalg.norm(normals, axis=1) < _MIN_GAUGE_SINE)).size:
            raise self.table.error("the gauge's axis runs along the leg", "Name an axis across it.", along[0])
        return normals

    def predict(self, assemblies: Sequence[Assembly], setup: Array, rows: Array) -> Prediction:
        predicted = np.zeros((len(rows), 1))
        twist_derivatives: list[TwistDerivative] = []
        for leg in np.unique(self._legs[rows]):
            on_leg = self._legs[rows] == leg
            moved, leg_derivatives = self._leg_displacement(assemblies, self._rods[leg], rows, on_leg)
            predicted[on_leg, 0], twist_derivatives = moved[on_leg], [*twist_derivatives, *leg_derivatives]
        by_zero = by_group(np.ones((len(rows), 1, 1)), self._gauges[rows], len(self._names))[
            :, :, : len(setup)
        ]
        return Prediction(predicted + by_zero @ setup - self.measured[rows], by_zero, twist_derivatives)

    def _leg_displacement(
        self, assemblies: Sequence[Assembly], rod: Closure, rows: Array, on_leg: Array
    ) -> tuple[Array, list[TwistDerivative]]:
        """Return the displacement (rows,) of `rod` along the gauge's axis, and its derivatives.

        The displacement is counted from the middle of the rod in the zero configuration. It is zero for rows outside
        the mask `on_leg`.
        """
        ends = [
            (configuration, assemblies[configuration].frame(chain))
            for configuration in (0, 1)
            for chain in (rod.start, rod.end)
        ]
        start, end, *at_zero = (assemblies[configuration].position(frame) for configuration, frame in ends)
        gauge, span = sum(at_zero) / 2, end - start
        normal, axis = self._normals[rows], np.eye(3)[self._axes[rows]]
        across = np.where(on_leg, (normal * span).sum(axis=1), 1)
        fraction = (normal * (gauge - start)).sum(axis=1) / across
        # `sensitivity` is the reading per displacement of the rod. It is zero for a displacement along the rod.
        sensitivity = (axis - normal * ((axis * span).sum(axis=1) / across)[:, None]) * on_leg[:, None]
        shares = (1 - fraction, fraction, np.full(len(rows), -0.5), np.full(len(rows), -0.5))
        rates = sensitivity[:, None] @ np.eye(3, 6)
        twist_derivatives = [
            TwistDerivative(*end, share[:, None, None] * rates)
            for end, share in zip(ends, shares, strict=True)
        ]
        return batch_matvec(sensitivity[:, None], start - gauge)[:, 0], twist_derivatives

    def _from_zero(self, values: Array) -> Array:
        """Return `values` (rows, 1) minus their gauge's mean at its zero configuration, and NaN in the zero rows."""
        known = self._at_zero & ~np.isnan(values[:, 0])
        totals, counts = (
            np.bincount(self._gauges[known], w, len(self._names)) for w in (values[known, 0], None)
        )
        return np.where(
            self._at_zero[:, None], np.nan, values - (totals / np.maximum(counts, 1))[self._gauges, None]
        )

    def errors(self, residuals: Array) -> Array:
        return self._from_zero(residuals)

    def feature_indices(self) -> Array:
        return self._gauges

    def hand_placed_gauges(self) -> dict[str, Array]:
        return {f"leg {name}": self._gauges == number for number, name in enumerate(self._names)}

    def reference_rows(self) -> Array:
        return self._at_zero

    def rebased(self, residuals: Array, other: Array) -> Array:
        return other + self._from_zero(residuals - other)

    def needs_setup(self) -> bool:
        return False  # the zeros cancel in the differences

    def shared_noise(self) -> Array | None:
        if not self.setting.differences:
            return None
        return np.eye(len(self._names))[self._gauges] / np.sqrt(np.bincount(self._gauges[self._at_zero]))


def slider_travel(machine: Machine, rod: Closure, limit: str) -> Array:
    """Return the translation (3,) in mm of a rod's start from the reference configuration to a joint limit.

    `limit` is 'max' or 'min'. Raise InputError unless the rod starts on a slider that has that limit.
    """
    joints = [joint for joint in machine.joints if joint in rod.names()]
    home = machine.kinematics.at_home()
    twist = home.twist(home.frame(rod.start), joints)[0]
    if len(joints) != 1 or not twist[:3].any() or twist[3:].any():
        cause = f"posture '{limit}' has no meaning, because leg '{rod.name}' does not start on a slider"
        raise InputError(cause, "Only a table that gives the joints can be used.", machine.file)
    reading = getattr(machine.sensors[joints[0]], limit)
    if reading is None:
        mend = f"Add {joints[0]} = {{ min = ..., max = ... }} under [joints] in the machine file."
        raise InputError(f"posture '{limit}' needs the limits of {joints[0]}", mend, machine.file)
    return twist[:3, 0] * (reading - home.values[joints[0]][0])
