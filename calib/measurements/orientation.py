"""The orientation of a marker on the platform without its position, or only one or two of its angles."""

from collections.abc import Sequence

import numpy as np

from calib.arrays import Array
from calib.measurements.base import Channel, Measurement, Prediction, TwistDerivative
from calib.measurements.markers import cube_rotations, rotation_vector_of
from calib.measurements.setups import pinned, rotation_unknowns
from calib.model import rotations
from calib.model.commanded_poses import ANGLES
from calib.model.derivatives import Assembly
from calib.model.machine import Machine
from calib.model.structure import Placement
from calib.model.table_angles import angle_columns, has_angles_alone
from calib.model.table_configurations import QUATERNION, quaternion_angles
from calib.tables.table import Table


class Orientation(Measurement):
    """Any of the angles of a marker frame, in the instrument's frame.

    An inclinometer reads roll and pitch, which do not depend on the heading. An autocollimator that looks along x
    reads pitch and yaw, which do not depend on how its mirror is turned about its normal.

    The set-up is the rotation vectors of instrument_from_base and of platform_from_target. In a row with all three
    angles, the residuals are small rotations about the instrument's axes, as those of a pose are. In any other row
    they are differences of the angles.
    """

    kind = "orientation"

    @classmethod
    def recognises(cls, table: Table, machine: Machine) -> bool:
        return has_angles_alone(table, machine.joints)

    def _columns(self, table: Table) -> tuple[Sequence[str], Sequence[str]]:
        self._names = angle_columns(table, self.machine.joints) or ANGLES
        return (QUATERNION, []) if self._names == QUATERNION else ([], self._names)

    def _read(self) -> None:
        is_quaternion = self._names == QUATERNION
        self.channels = [Channel(name, "deg") for name in (ANGLES if is_quaternion else self._names)]
        self.measured = (
            quaternion_angles(self.table) if is_quaternion else self.table.matrix(self._names, "deg")
        )
        self._axes = [ANGLES.index(channel.name) for channel in self.channels]
        self._angles = np.full((len(self.table), 3), np.nan)
        self._angles[:, self._axes] = self.measured
        self._instrument_from_target = rotations.from_angles(np.nan_to_num(self._angles))
        self._layout = pinned(
            rotation_unknowns("instrument") + rotation_unknowns("target"), self.setting.in_base_frame
        )

    def predict(self, assemblies: Sequence[Assembly], setup: Array, rows: Array) -> Prediction:
        instrument, target = np.split(setup if setup.size else np.zeros(6), 2)
        platform, instrument_from_base = assemblies[0].platform, rotations.from_vector(instrument)
        instrument_from_platform = instrument_from_base @ assemblies[0].rotation(platform)
        residuals, by_spin = self._misses(instrument_from_platform @ rotations.from_vector(target), rows)
        by_setup = np.dstack(
            [
                by_spin @ rotations.spin_from_vector_rate(instrument),
                by_spin @ instrument_from_platform @ rotations.spin_from_vector_rate(target),
            ]
        )
        by_twist = np.dstack([np.zeros_like(by_spin), by_spin @ instrument_from_base])
        return Prediction(residuals, by_setup[:, :, : setup.size], [TwistDerivative(0, platform, by_twist)])

    def _misses(self, predicted: Array, rows: Array) -> tuple[Array, Array]:
        """Return the residuals of the `predicted` rotations, and their derivative (rows, channels, 3) by a spin."""
        residuals = rotations.to_vector(predicted @ self._instrument_from_target[rows].swapaxes(1, 2))
        by_spin = rotations.vector_rate_from_spin(residuals)
        if (partial := np.isnan(self._angles[rows]).any(axis=1)).any():
            angles, measured = rotations.to_angles(predicted[partial]), self._angles[rows][partial]
            # Every rotation has a second set of angles. An instrument that reads a pitch beyond 90° uses that one.
            beyond = np.abs(rotations.wrapped(measured[:, 1:2])) > 90
            angles = np.where(beyond, 180 + angles * [1, -1, 1], angles)
            residuals[partial] = rotations.wrapped(angles - measured)
            by_spin[partial] = rotations.angle_rates(angles)
        return residuals[:, self._axes], by_spin[:, self._axes]

    def guesses(self, assemblies: Sequence[Assembly], rows: Array) -> list[Array]:
        if self.setups.layout[0].pinned:  # the instrument's rotation is known
            return super().guesses(assemblies, rows)
        # For each rough rotation of the instrument, the marker is turned so that the mean orientation is right.
        base_from_platform, guesses = assemblies[0].rotation(assemblies[0].platform), []
        for instrument in cube_rotations():
            markers = (instrument @ base_from_platform).swapaxes(1, 2) @ self._instrument_from_target[rows]
            marker = rotations.nearest_rotation(markers.sum(axis=0))
            guesses.append(rotation_vector_of(np.array([instrument, marker])).ravel())
        return guesses

    def rates_in_base(self, placement: Placement) -> Array:
        if not self.setting.in_base_frame:
            return super().rates_in_base(placement)
        angles = rotations.to_angles(placement.rotation(placement.platform))
        by_spin = rotations.angle_rates(angles)[:, self._axes]
        by_spin /= np.linalg.norm(by_spin, axis=2, keepdims=True)
        return np.dstack([np.zeros_like(by_spin), by_spin])
