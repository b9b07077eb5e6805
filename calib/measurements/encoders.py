"""Joint readings checked against each other, on a machine with more sensors than degrees of freedom."""

from collections.abc import Sequence

import numpy as np

from calib.arrays import Array
from calib.measurements.base import Channel, Comparison, Measurement, Prediction
from calib.model.derivatives import Assembly
from calib.model.expressions import Values
from calib.model.machine import Machine
from calib.model.machine_file import TYPICAL_NOISE
from calib.model.table_configurations import stated_unit
from calib.model.winches import cable_per_reading
from calib.tables.table import Table

# The ratios by which pulleys multiply or divide a travel. A joint with one of these factors, whose column is stated to
# be in mm, does read in mm. A longer list would take more winches for pulleys. Tackles of more falls are rare.
_PULLEY_RATIOS = np.arange(2, 9)


class Encoders(Measurement):
    """Redundant joint readings. The residuals are the smallest corrections to them that close every loop.

    A winch's residuals are in mm of cable, whatever it reads in. `measured` keeps the readings as they are.
    """

    kind = "encoders"
    noise_in_joints = True

    @classmethod
    def recognises(cls, table: Table, machine: Machine) -> bool:
        return machine.kinematics.redundancy > 0

    def _columns(self, table: Table) -> tuple[Sequence[str], Sequence[str]]:
        if not self.kinematics.redundancy:
            cause = "encoders alone say nothing here: the machine has no more sensors than freedoms"
            raise table.error(cause, "Measure the tool with an instrument.")
        # Commanded poses cannot replace the readings: joints computed from them always agree with the model.
        return self.machine.joints, []

    def _read(self) -> None:
        self.channels = [Channel(joint, self.machine.structure.units[joint]) for joint in self.machine.joints]
        self.measured = self.readings[:, 0]
        self._gains = cable_per_reading(self.kinematics)
        for index, (joint, gain) in enumerate(zip(self.machine.joints, self._gains, strict=True)):
            if (
                stated_unit(self.table, joint) == "mm"
                and np.isclose(max(gain, 1 / gain), _PULLEY_RATIOS).any()
            ):
                self._gains[index] = 1
        # These σ of the readings weight the corrections until a fit has estimated the noise.
        self._typical_noise = np.array(
            [
                self.machine.sensors[joint].sigma or TYPICAL_NOISE[unit] / gain
                for (joint, unit), gain in zip(self.channels, self._gains, strict=True)
            ]
        )
        if (self._gains != 1).any():
            tracked = self.track(self.kinematics.parameters, self.states, np.arange(len(self.table)))
            self.states = np.where(np.isnan(tracked), self.states, tracked)

    @property
    def gains(self) -> Array:
        return self._gains

    def track(self, parameters: Values, states: Array, rows: Array, noise: Array | None = None) -> Array:
        return super().track(parameters, states, rows, self._typical_noise if noise is None else noise)

    def assemblies(
        self, parameters: Values, states: Array, names: Sequence[str] = (), noise: Array | None = None
    ) -> list[Assembly]:
        return super().assemblies(parameters, states, names, self._typical_noise if noise is None else noise)

    def predict(self, assemblies: Sequence[Assembly], setup: Array, rows: Array) -> Prediction:
        corrections = assemblies[0].states[:, : len(self.channels)] - self.measured[rows]
        corrections -= self.joint_errors[rows, 0]
        return Prediction(corrections * self.gains, np.zeros((*corrections.shape, 0)), [])

    def compare(self, assemblies: Sequence[Assembly], setup: Array, rows: Array) -> Comparison:
        comparison = super().compare(assemblies, setup, rows)
        names = assemblies[0].names
        return (
            comparison._replace(
                by_names=assemblies[0].correction_derivatives(names)[None] * self.gains[:, None]
            )
            if names
            else comparison
        )

    def whitened_noise_covariance(self, assemblies: Sequence[Assembly], rows: Array, sigmas: Array) -> Array:
        # Only the part of the noise that no motion of the machine explains shows as a correction.
        as_read = sigmas / self.gains
        return -assemblies[0].correction_derivatives(self.machine.joints) * as_read / as_read[:, None]

    def errors(self, residuals: Array) -> Array:
        return residuals[:, [channel.unit == self.unit for channel in self.channels]]

    def are_commands(self) -> bool:
        """Return whether the joint values look computed and not measured.

        Computed values close the loops of the nominal model to their last decimal place.
        """
        for decimals in range(7):
            if np.allclose(self.measured, self.measured.round(decimals), rtol=0, atol=1e-9):
                break
        rigid = self.states[:, 0]
        if self.machine.effects:  # A controller computes the joints from the geometry alone.
            rigid = self.kinematics.track(self.measured, rigid, self.kinematics.parameters)
        return bool(np.abs(rigid[:, : len(self.channels)] - self.measured).max() < 10.0**-decimals)
