"""The check of redundant encoders that comes with any table of joint readings."""

import copy
from collections.abc import Collection, Sequence

import numpy as np

from calib.arrays import Array
from calib.measurements.base import Measurement
from calib.measurements.conditions import conditions_of
from calib.measurements.configurations import visit_labels
from calib.measurements.encoders import Encoders
from calib.model.effects import Conditions
from calib.model.table_configurations import joint_readings
from calib.tables.table import Table


class ImpliedEncoders(Encoders):
    """The joint readings of the table behind the measurement `given`, with or without an instrument's reading.

    Readings that were copied to several rows, one for each marker, count once. So the rows of this measurement
    are not those of `given`, and the two are matched by their `places` in the user's table.

    - `run` holds every row of the user's table whose joint readings can be used.
    - `extra_rows` are the rows of `run` that `given` skipped, and that thus check only the encoders.
    - `own_rows` (rows of `run`, configurations) says which of this measurement's rows holds each set of readings.
    """

    implied = True
    reads_setup_labels = True  # the labels are those of the instrument, and say nothing of the encoders

    def __init__(self, given: Measurement, table: Table) -> None:
        joints, suffixes = given.machine.joints, given.configuration_suffixes
        self.given = given
        self.run = _usable_rows(given, table)
        self._run_places = self.run.frame.index.to_numpy()
        self.extra_rows = np.flatnonzero(~np.isin(self._run_places, given.places))
        readings = np.hstack([joint_readings(given.kinematics, self.run, suffix) for suffix in suffixes])
        readings = readings.reshape(-1, len(joints))
        labels = np.unique(readings, axis=0, return_inverse=True)[1].ravel()
        visits = visit_labels(labels, self._features())
        firsts = np.unique(visits, return_index=True)[1]
        self.own_rows = visits.reshape(len(self.run), len(suffixes))
        distinct = self.run.take(firsts // len(suffixes))
        if len(suffixes) > 1:
            distinct.frame = distinct.frame.assign(**dict(zip(joints, readings[firsts].T, strict=True)))
        self._run_readings, self._firsts = readings.reshape(len(self.run), len(suffixes), -1), firsts
        super().__init__(given.machine, distinct, given.setting)

    def conditions(self, needed: Collection[str] = ()) -> list[Conditions]:
        """Return the conditions that each set of readings has in the user's table."""
        suffixes = self.given.configuration_suffixes
        ends = conditions_of(self.kinematics, self.run, self.run, self._run_readings, suffixes, needed)
        rows, end_of_row = np.divmod(self._firsts, len(suffixes))
        directions = np.stack([own.directions for own in ends], axis=1)[rows, end_of_row]
        return [ends[0].take(rows)._replace(directions=directions)]

    def _features(self) -> Array:
        """Return the feature that goes with each set of readings. Equal readings of different features are copies."""
        if len(self.given.configuration_suffixes) > 1:
            # One point of a part is an end of many spans, so equal readings are always copies.
            return np.arange(len(self.run) * len(self.given.configuration_suffixes))
        # The marker of a row with no measurement is not known, so it is taken to differ from every other.
        features = -1 - np.arange(len(self.run))
        features[self.rows_in_run(self.given)] = self.given.feature_indices()
        return features

    def rows_in_run(self, measurement: Measurement) -> Array:
        """Return the index in `run` of each row of a measurement that was made from the same table."""
        return np.searchsorted(self._run_places, measurement.places)

    def run_rows_of(self, rows: Array) -> Array:
        """Return the rows of `run` that hold the readings of any of this measurement's `rows`."""
        return np.flatnonzero(np.isin(self.own_rows, rows).any(axis=1))

    def extra_rows_of(self, rows: Array) -> Array:
        """Return those `extra_rows` that hold the readings of any of this measurement's `rows`."""
        return np.intersect1d(self.extra_rows, self.run_rows_of(rows))


def _usable_rows(given: Measurement, table: Table) -> Table:
    """Return the rows of `table` that have all their joint readings, and that the machine can reach.

    A row with no measurement that is out of reach stays skipped and is not refused, because emptying the measurement
    is a usual way to strike out a bad row.
    """
    kinematics, suffixes = given.kinematics, given.configuration_suffixes
    run = table.complete_rows([joint + suffix for suffix in suffixes for joint in given.machine.joints])
    extra = np.flatnonzero(~np.isin(run.frame.index, given.places))
    if not len(extra) or given.setting.allow_unreachable:
        return run
    retry = not given.setting.first_attempt_only
    states = [kinematics.forward(joint_readings(kinematics, run.take(extra), end), retry) for end in suffixes]
    lost = extra[np.isnan(states).any(axis=(0, 2))]
    run.skipped.update(dict.fromkeys(run.lines[lost].tolist(), "no measurement, and joints out of reach"))
    return run.take(np.delete(np.arange(len(run)), lost))


def implied_encoders(given: Measurement, table: Table) -> ImpliedEncoders | None:
    """Return the encoder measurement that `table` holds besides the measurement `given`, if there is one.

    On a machine with redundant sensors, the joint readings of any table can be checked against each other. Commanded
    joint values are left out, because they agree with the nominal model by construction.
    """
    if isinstance(given, Encoders) or not given.kinematics.redundancy or given.commanded:
        return None
    if not all(
        table.has(j + suffix) for suffix in given.configuration_suffixes for j in given.machine.joints
    ):
        return None
    encoders = ImpliedEncoders(given, table)
    return None if encoders.are_commands() else encoders


def encoders_of(measurements: Sequence[Measurement], index: int) -> tuple[int, ImpliedEncoders] | None:
    """Return the encoder measurement that measurement `index` implies, after its own index, or else None."""
    for number, measurement in enumerate(measurements):
        if isinstance(measurement, ImpliedEncoders) and measurement.given is measurements[index]:
            return number, measurement
    return None


def with_replacement(
    measurements: Sequence[Measurement], index: int, replacement: Measurement
) -> list[Measurement]:
    """Return the measurements with the one at `index` replaced by another reading of the same rows."""
    replaced = list(measurements)
    replaced[index] = replacement
    if found := encoders_of(measurements, index):
        replaced[found[0]] = encoders = copy.copy(found[1])
        encoders.given = replacement
    return replaced
