"""The base class of all measurement types, and the chain rule that they share.

A measurement's *set-up* is the placement of its instrument and markers (the registration), together with any gauge
zeros. The set-up is unknown, and is fitted along with the machine's parameters. A name such as `by_setup` means the
derivative with respect to the set-up.
"""

import copy
from abc import ABC, abstractmethod
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import ClassVar, NamedTuple, Self

import numpy as np

from calib.arrays import Array, batch_matvec, row_blocks
from calib.measurements.conditions import conditions_of
from calib.measurements.instrument_scale import INSTRUMENT_SCALE, SCALE_PRIOR
from calib.measurements.setups import Setups, Unknown
from calib.model.chains import Frame
from calib.model.commanded_poses import POSE
from calib.model.derivatives import Assembly
from calib.model.effects import Conditions, Effects
from calib.model.expressions import Values
from calib.model.machine import Machine
from calib.model.structure import Placement
from calib.model.table_configurations import (
    joint_readings,
    pose_columns,
    solve_forward_rows,
    solve_inverse_rows,
)
from calib.tables.table import Table

# The most markers or set-ups in one table, as docs/conventions.md states. Each label adds unknowns, so a higher limit
# lets a column of row numbers exhaust time and memory. A lower one refuses real tables. It is a round value chosen by
# judgement.
MAX_GROUPS = 100


@dataclass(frozen=True)
class MeasurementOptions:
    """The options that change how a table is read as a measurement."""

    # Positions and poses are those of the platform frame in the base frame, so no instrument frame is fitted.
    in_base_frame: bool = False
    # Leg gauge readings are taken relative to the reading at the zero configuration, instead of fitting a zero.
    differences: bool = False
    # The solvers make only their first attempt. This is for screening many variants of a table quickly.
    first_attempt_only: bool = False
    # Rows that the nominal machine cannot reach are accepted, with the passive joints of the reference configuration.
    # A global search needs this, because its nominal geometry may be far off.
    allow_unreachable: bool = False
    # The measurement types whose instrument's scale is fitted.
    free_scales: frozenset[str] = frozenset()


class Channel(NamedTuple):
    """One of the readings in each row, such as `x` in mm."""

    name: str
    unit: str


class TwistDerivative(NamedTuple):
    """The derivative of the residuals with respect to the twist of `frame`.

    `rates` is (rows, channels, 6). `configuration` is the index of the row's configuration that the twist belongs
    to.
    """

    configuration: int
    frame: Frame
    rates: Array


class Prediction(NamedTuple):
    """The predicted minus the measured values (rows, channels), with their derivatives.

    `by_setup` is (rows, channels, unknowns). `twist_derivatives` has an entry for each frame that affects the
    readings.
    """

    residuals: Array
    by_setup: Array
    twist_derivatives: Sequence[TwistDerivative]


class Comparison(NamedTuple):
    """Residuals (rows, channels) and their derivatives. All are zero where a reading is missing.

    `by_names` is (configurations, rows, channels, names). For a parameter, sum it over the configurations. For a
    joint, keep the configurations apart, since each has its own joint readings.
    """

    residuals: Array
    by_setup: Array
    by_names: Array


class Measurement(ABC):
    """A table of readings, bound to the machine whose model predicts them.

    Each row holds one or more configurations of the machine and one reading for each channel. A subclass reads its
    columns in `_read` and predicts them in `predict`. This class applies the chain rule from the motion of frames to
    the machine's parameters.

    - `readings` (rows, configurations, joints) holds the values of the sensed joints.
    - `joint_errors`, of the same shape, is what the machine's effects add to them. `growth` (rows, configurations) is
      the fraction by which the whole machine has grown.
    - `states` (rows, configurations, variables) holds all true joint values, solved for the nominal geometry.
    - `commanded` is true if the table has no joint columns, so that the joints come from commanded poses.
    - `present` (rows, channels) marks the readings that exist, and `rows` lists the rows that have any.
    - `setups` says which rows share a set-up, and `unknowns` lists what is fitted for all of them.
    """

    kind: ClassVar[str]
    configuration_suffixes: ClassVar[tuple[str, ...]] = (
        "",
    )  # the column suffix of each configuration in a row
    noise_in_joints: ClassVar[bool] = False  # whether the channels are the joints themselves
    features_on_tool: ClassVar[bool] = False  # whether its features share any error in the tool's pose
    reads_setup_labels: ClassVar[bool] = (
        False  # whether the subclass itself gives the `setup` column its meaning
    )
    pictures: Array | None = None  # for camera measurements, the index of each row's picture
    implied = False  # whether it was derived from another measurement's table, and not given by the user
    _known_scale = 1.0  # the instrument's scale, if that is not fitted

    channels: list[Channel]
    measured: Array  # (rows, channels), NaN where absent

    def __init__(self, machine: Machine, table: Table, setting: MeasurementOptions) -> None:
        self.machine, self.kinematics, self.setting = machine, machine.kinematics, setting
        self._layout: list[Unknown] = []
        self.commanded = not any(
            table.has(joint + self.configuration_suffixes[0]) for joint in machine.joints
        )
        needed, any_of = self._columns(table)
        self.table = table.complete_rows([*self._configuration_columns(table), *needed], any_of)
        self.readings, self.states = self._solve_configurations()
        self._whole_table = table
        self.joint_errors, self.growth = np.zeros(self.readings.shape), np.zeros(self.readings.shape[:2])
        if machine.effects:
            self.joint_errors, self.growth = self._errors_of(machine.effects)
            tracked = Measurement.track(
                self, self.kinematics.parameters, self.states, np.arange(len(self.table))
            )
            self.states = np.where(np.isnan(tracked), self.states, tracked)
        self._read()
        # A parameter of the machine that happens to have the scale's name keeps that name.
        self.has_free_scale = self.kind in setting.free_scales and INSTRUMENT_SCALE not in machine.settings
        labels = self._one_group() if self.reads_setup_labels else self._label_groups("setup")
        self.setups = Setups(self._layout, *labels)
        self.present = ~np.isnan(self.measured)
        self.rows = np.flatnonzero(self.present.any(axis=1))

    @property
    def unknowns(self) -> list[Unknown]:
        """The unknowns of all the set-ups, followed by the instrument's scale if that is fitted."""
        scale = Unknown(INSTRUMENT_SCALE, "", prior=SCALE_PRIOR, origin=1.0)
        return self.setups.unknowns + [scale] * self.has_free_scale

    @classmethod
    @abstractmethod
    def recognises(cls, table: Table, machine: Machine) -> bool:
        """Return whether the table's columns indicate this measurement type."""

    @abstractmethod
    def _columns(self, table: Table) -> tuple[Sequence[str], Sequence[str]]:
        """Return the columns that a row must have all of, and those that it must have at least one of.

        The columns that give the configuration are not included.
        """

    @abstractmethod
    def _read(self) -> None:
        """Set `channels`, `measured` and `_layout`, the unknowns of one set-up, from `self.table`."""

    @abstractmethod
    def predict(self, assemblies: Sequence[Assembly], setup: Array, rows: Array) -> Prediction:
        """Return the residuals of `rows` and their derivatives, given one assembly for each configuration.

        `setup` holds the values of one set-up, which is taken for all the rows. It may be empty if they are all
        pinned. The instrument's scale is taken to be 1.
        """

    def predict_in_setups(self, assemblies: Sequence[Assembly], values: Array, rows: Array) -> Prediction:
        """Return `predict` with each row in its own set-up, given the `values` (set-ups, layout) of all set-ups."""
        of_row = self.setups.of_row[rows]
        first, *others = np.unique(of_row) if len(self.setups) > 1 and len(rows) else [0]
        merged = self.predict(assemblies, values[first], rows)
        for number in others:
            own, here = self.predict(assemblies, values[number], rows), (of_row == number)[:, None, None]
            merged = Prediction(
                np.where(here[:, 0], own.residuals, merged.residuals),
                np.where(here, own.by_setup, merged.by_setup),
                [
                    new._replace(rates=np.where(here, new.rates, old.rates))
                    for new, old in zip(own.twist_derivatives, merged.twist_derivatives, strict=True)
                ],
            )
        return merged

    def _predict_placed(self, assemblies: Sequence[Assembly], placement: Array, rows: Array) -> Prediction:
        """Return `predict` in terms of the unknowns of all the set-ups, whose values are `placement`."""
        if not placement.size:
            return self._grown(self.predict(assemblies, placement, rows), assemblies, rows)
        prediction = self.predict_in_setups(assemblies, self.setups.values(placement), rows)
        prediction = prediction._replace(by_setup=self.setups.by_unknowns(prediction.by_setup, rows))
        return self._grown(prediction, assemblies, rows)

    def _grown(self, prediction: Prediction, assemblies: Sequence[Assembly], rows: Array) -> Prediction:
        """Return the `prediction` with every frame moved by the machine's growth, to first order."""
        residuals = prediction.residuals
        for configuration, frame, rates in prediction.twist_derivatives if self.growth[rows].any() else ():
            moves = assemblies[configuration].position(frame) * self.growth[rows, configuration, None]
            residuals = residuals + batch_matvec(rates[:, :, :3], moves)
        return prediction._replace(residuals=residuals)

    def _predict_scaled(self, assemblies: Sequence[Assembly], setup: Array, rows: Array) -> Prediction:
        """Return `predict` with every predicted length multiplied by the instrument's scale."""
        if not self.has_free_scale and self._known_scale == 1:
            return self._predict_placed(assemblies, setup, rows)
        placement, scale = (setup[:-1], 1 + setup[-1]) if self.has_free_scale else (setup, self._known_scale)
        residuals, by_setup, twist_derivatives = self._predict_placed(assemblies, placement, rows)
        is_length = np.array([channel.unit == "mm" for channel in self.channels])
        lengths = np.nan_to_num(residuals + self.measured[rows]) * is_length
        factors = np.where(is_length, scale, 1)[:, None]
        return Prediction(
            residuals + (scale - 1) * lengths,
            np.dstack([by_setup * factors, lengths]) if self.has_free_scale else by_setup * factors,
            [derivative._replace(rates=derivative.rates * factors) for derivative in twist_derivatives],
        )

    def with_known_scale(self, scale: float) -> Self:
        """Return this measurement as read by an instrument whose `scale` an earlier fit found."""
        scaled = copy.copy(self)
        scaled._known_scale = scale
        return scaled

    def with_setups(self, setups: Setups) -> Self:
        """Return this measurement with its rows divided into other set-ups."""
        divided = copy.copy(self)
        divided.setups = setups
        return divided

    def with_joint_errors(self, errors: Array, growth: Array | float = 0.0) -> Self:
        """Return this measurement with further `errors` of the joints and further `growth` of the machine."""
        shifted = copy.copy(self)
        shifted.joint_errors, shifted.growth = self.joint_errors + errors, self.growth + growth
        return shifted

    def with_effects(self, effects: Effects) -> Self:
        """Return this measurement with other `effects` in place of those of its own machine."""
        if effects is self.machine.effects or not (effects or self.machine.effects):
            return self
        changed = copy.copy(self)
        changed.joint_errors, changed.growth = self._errors_of(effects)
        return changed

    def _errors_of(self, effects: Effects) -> tuple[Array, Array]:
        """Return the `joint_errors` and the `growth` that some effects give."""
        conditions = self.conditions(effects.needed_conditions)
        errors = [
            effects.joint_errors(self.readings[:, number], self.states[:, number], own)
            for number, own in enumerate(conditions)
        ]
        # A row that the machine cannot reach has no loads. Such a row is refused or left out elsewhere.
        return np.nan_to_num(np.stack(errors, axis=1)), np.column_stack(list(map(effects.growth, conditions)))

    def conditions(self, needed: Collection[str] = ()) -> list[Conditions]:
        """Return the conditions of the rows, for each configuration. A bad cell is refused if it is `needed`."""
        return conditions_of(
            self.kinematics, self.table, self._whole_table, self.readings, self.configuration_suffixes, needed
        )

    def guesses(self, assemblies: Sequence[Assembly], rows: Array) -> list[Array]:
        """Return rough guesses of the values of one set-up, the most likely first. `find_setup` refines them."""
        return [np.zeros(len(self._layout))]

    def setup_indices(self) -> Array:
        """Return, for each row, an index that rows of the same set-up share."""
        return self.setups.of_row

    def visited_in_row(self, values: Array) -> Array:
        """Spread one value for each row over the configurations that the row visits, as (rows, configurations, 1).

        A configuration that belongs to another row, as a leg gauge's zero does, gets 0.
        """
        spread = np.zeros((*self.readings.shape[:2], 1))
        spread[:, : len(self.configuration_suffixes)] = values[:, None, None]
        return spread

    def conclusive_error(self, rows: Array) -> float:
        """Return the rms error in mm below which a set-up must be the right one, or zero if there is no such bound."""
        return 0.0

    def feature_indices(self) -> Array:
        """Return, for each row, an index of the feature that the row reads, such as a marker or a leg's edge.

        Two rows are repeats only if they have the same configuration and the same feature.
        """
        return np.zeros(len(self.table), dtype=int)

    @property
    def places(self) -> Array:
        """Each row's index in the user's table, before any row was skipped."""
        return self.table.frame.index.to_numpy()

    @property
    def gains(self) -> Array:
        """The size, in each channel's unit, of one unit of its column. It is 1 except for a winch."""
        return np.ones(len(self.channels))

    def hand_placed_gauges(self) -> dict[str, Array]:
        """Return a mask of rows for each named gauge that is placed by hand, and so may face the wrong way."""
        return {}

    def reference_rows(self) -> Array:
        """Return a mask of the rows that give other rows their zero. Cross-validation cannot hold these rows out."""
        return np.zeros(len(self.table), dtype=bool)

    def rebased(self, residuals: Array, other: Array) -> Array:
        """Return `residuals` shifted so that their rows can be mixed with those of `other` and keep their `errors`.

        Cross-validation mixes rows from several fits. A shift is needed only if errors are relative to other rows.
        """
        return residuals

    def needs_setup(self) -> bool:
        """Return whether `errors` depend on the set-up."""
        return bool(self.unknowns)

    def tied_to_base(self) -> list[int]:
        """Return the indices of the components of the tool's twist that are measured directly in the base frame."""
        return []

    def rates_in_base(self, placement: Placement) -> Array:
        """Return the combinations (rows, n, 6) of the tool's twist that are measured directly in the base frame."""
        return np.tile(np.eye(6)[self.tied_to_base()], (placement.rows, 1, 1))

    def whitened_noise_covariance(self, assemblies: Sequence[Assembly], rows: Array, sigmas: Array) -> Array:
        """Return the covariance (rows, channels, channels) of the residuals divided by `sigmas`, under that noise."""
        return self.present[rows, :, None] * np.eye(len(sigmas))

    def shared_noise(self) -> Array | None:
        """Return how noise common to several rows enters the residuals, (rows, sources), or None if there is none."""
        return None

    def errors(self, residuals: Array) -> Array:
        """Return the errors (rows, n) over which the rms is taken, given the residuals of every row.

        By default, a row's error is the Euclidean norm of its channels in `unit`. A row with no such reading gives
        NaN.
        """
        lengths = residuals[:, [channel.unit == self.unit for channel in self.channels]]
        distances = np.sqrt(np.nansum(lengths**2, axis=1, keepdims=True))
        return np.where(np.isnan(lengths).all(axis=1, keepdims=True), np.nan, distances)

    @property
    def pixel_size(self) -> float:
        """The size of a pixel in mm, or NaN if the readings are not in pixels."""
        return np.nan

    def size_in(self, unit: str) -> float:
        """Return the machine's size in mm or px, or one radian in degrees, as a scale for readings in `unit`."""
        return {
            "mm": self.kinematics.size,
            "deg": np.degrees(1),
            "px": self.kinematics.size / self.pixel_size,
        }[unit]

    @property
    def unit(self) -> str:
        """The unit of `errors`."""
        return "mm" if any(channel.unit == "mm" for channel in self.channels) else self.channels[0].unit

    def _commanded_pose_columns(self, table: Table, suffix: str) -> list[str]:
        """Return the table's commanded-pose columns with `suffix`, or none if the table gives joint readings."""
        return [
            name for name in (f"goal_{axis}{suffix}" for axis in POSE) if self.commanded and table.has(name)
        ]

    def _configuration_columns(self, table: Table) -> list[str]:
        """Return the columns that give each row's configurations: commanded poses or joint readings."""
        return [
            name
            for suffix in self.configuration_suffixes
            for name in self._commanded_pose_columns(table, suffix)
            or [joint + suffix for joint in self.machine.joints]
        ]

    def _solve_configurations(self) -> tuple[Array, Array]:
        """Return `readings` and `states` for all configurations of all rows."""
        solved = [self._solve_configuration(suffix) for suffix in self.configuration_suffixes]
        return np.stack([readings for readings, _ in solved], 1), np.stack(
            [states for _, states in solved], 1
        )

    def _solve_configuration(self, suffix: str) -> tuple[Array, Array]:
        """Return the joint readings and the nominal states of the configuration whose columns end in `suffix`."""
        kinematics, table = self.kinematics, self.table
        if self._commanded_pose_columns(table, suffix):
            states = solve_inverse_rows(kinematics, table, pose_columns(kinematics, table, "goal_", suffix))
            return states[:, : kinematics.sensed], states
        readings = joint_readings(kinematics, table, suffix)
        if self.setting.allow_unreachable:
            states = kinematics.forward(readings)
            unsolved = np.hstack(
                [readings, np.tile(kinematics.home[kinematics.sensed :], (len(readings), 1))]
            )
            return readings, np.where(np.isnan(states), unsolved, states)
        return readings, solve_forward_rows(
            kinematics, table, readings, retry=not self.setting.first_attempt_only
        )

    def track(self, parameters: Values, states: Array, rows: Array, noise: Array | None = None) -> Array:
        """Return a copy of `states` with `rows` solved again for other `parameters`, and NaN where that fails.

        `noise` is each joint's σ, which weights the corrections to redundant readings.
        """
        tracked = states.copy()
        for configuration in range(states.shape[1]):
            readings = self.readings[rows, configuration] + self.joint_errors[rows, configuration]
            start = states[rows, configuration]
            tracked[rows, configuration] = self.kinematics.track(readings, start, parameters, noise)
        return tracked

    def assemblies(
        self, parameters: Values, states: Array, names: Sequence[str] = (), noise: Array | None = None
    ) -> list[Assembly]:
        """Return one assembly for each configuration of `states` (rows, configurations, variables).

        `names` are the parameters or joints whose derivatives will be needed.
        """
        return [
            self.kinematics.assembly(configuration, names, parameters, noise)
            for configuration in states.swapaxes(0, 1)
        ]

    def compare(self, assemblies: Sequence[Assembly], setup: Array, rows: Array) -> Comparison:
        """Return the residuals of `rows`, with their derivatives by the set-up and by the assemblies' names."""
        residuals, by_setup, twist_derivatives = self._predict_scaled(assemblies, setup, rows)
        present = self.present[rows]
        by_names = np.zeros((len(assemblies), *present.shape, len(assemblies[0].names)))
        for configuration, frame, rates in twist_derivatives if assemblies[0].names else ():
            by_names[configuration] += assemblies[configuration].total_twist(
                frame, rates * present[:, :, None]
            )
        return Comparison(np.where(present, residuals, 0), by_setup * present[:, :, None], by_names)

    def residuals(self, parameters: Values, setup: Array, states: Array) -> Array:
        """Return the predicted minus the measured values for every row, (rows, channels).

        A value is NaN if the reading is missing or the machine cannot reach the row.
        """
        residuals = np.full(self.measured.shape, np.nan)
        for rows in row_blocks(np.flatnonzero(~np.isnan(states).any(axis=(1, 2)))):
            residuals[rows] = self._predict_scaled(
                self.assemblies(parameters, states[rows]), setup, rows
            ).residuals
        return np.where(self.present, residuals, np.nan)

    def _one_group(self) -> tuple[list[str], Array]:
        return [""], np.zeros(len(self.table), dtype=int)

    def _label_groups(self, column: str) -> tuple[list[str], Array]:
        """Return the distinct labels in an optional column, and each row's index into them."""
        if not self.table.has(column):
            return self._one_group()
        labels, indices = np.unique(self.table.labels(column), return_inverse=True)
        if len(labels) > MAX_GROUPS:
            cause = (
                f"column '{column}' has {len(labels)} different labels, and at most {MAX_GROUPS} are fitted"
            )
            raise self.table.error(cause, "Give rows that share a set-up one label, or rename the column.")
        return list(labels), indices


def by_group(rates: Array, groups: Array, count: int) -> Array:
    """Spread each row's derivatives (rows, channels, n) into the columns of that row's group.

    `groups` holds each row's index among `count` groups. The result is (rows, channels, count·n), with zeros in the
    columns of the other groups.
    """
    placed = np.zeros((*rates.shape[:2], count, rates.shape[2]))
    placed[np.arange(len(rates)), :, groups] = rates
    return placed.reshape(*rates.shape[:2], -1)
