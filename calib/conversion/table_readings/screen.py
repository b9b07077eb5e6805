"""Compare many readings of a table quickly, by how well a given geometry explains a sample of the rows."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np

from calib.arrays import Array, batch_matvec
from calib.conversion.suggestion.matching import FEWEST_ROWS, Nominal, frame_of_rotations
from calib.conversion.table_readings import misfits
from calib.conversion.table_readings.reading import MachineSide, TableReading
from calib.conversion.table_readings.table_values import TableValues
from calib.model.commanded_poses import AXES
from calib.model.kinematics import Kinematics
from calib.model.table_configurations import stacked_poses

# The constants below are round values chosen by judgement.

# The rows that are compared if each holds a point, and if each holds one number. More take longer for every reading,
# and fewer let a wrong reading match by chance.
_POINT_ROWS, _SINGLE_ROWS = 16, 28
# The most Gauss-Newton steps that close the loops. More are spent on rows that cannot be assembled, and fewer leave
# gaps in rows that are far from the reference configuration.
_CLOSING_STEPS = 8
# A row is closed after a step shorter than this, in each variable's scale. The error that remains is about the square.
_CLOSED_STEP = 1e-3
# Misfits below this count as equal. A higher floor hides small mistakes, and a lower one lets rounding decide.
_LEAST_MISFIT = 1e-5
# A machine that moves by less than these shares of its size, or of a radian, may be read in a larger unit than ours.
# Two whole turns in radians pass for 0.22. Higher shares doubt more honest short moves, and lower ones trust inches.
_SHORT_TRAVEL = {"mm": 0.05, "deg": 0.25}
# For each factor of ten below that travel, the misfit counts this many times more. So short a move is nearly linear,
# and would otherwise match in any unit.
_DOUBT_PER_DECADE = 3
# A gap in a loop is compared with the joints' spread, up to this share of the machine's size. Without the limit,
# angles that are read far too large would make any gap look small.
_WIDEST_SPREAD = 0.3
# What a batch costs however small it is, in comparisons of one reading. A step that closes the loops costs half as
# much as a comparison. Both were measured roughly, on a hexapod.
_CALL_EFFORT = 10
_WIRE_EFFORT = 1.5  # A wire's anchor is found by iteration, so its comparisons count this many times.


class Screen(Protocol):
    """Whatever can compare the readings of a table on its `rows`. `effort` counts the work that it has done."""

    values: TableValues
    rows: Array
    effort: float

    def misfits(self, readings: Sequence[TableReading]) -> Array:
        """Return a misfit for each reading. It is near zero for the right one, and about 1 for a senseless one."""


class _Motion(NamedTuple):
    """The platform's poses (rows, suffixes, ...) under one reading. Those of several have one more dimension.

    `gaps` is the misfit of the machine's loops, and `doubt` the factor by which too short a travel raises a misfit.
    """

    positions: Array
    rotations: Array
    gaps: Array
    doubt: Array


def usable_rows(values: TableValues, among: Array | None = None) -> Array:
    """Return the complete rows of the marker and set-up that has most of them, `among` those given."""
    complete = np.isfinite(values.configurations).all(axis=(1, 2)) & np.isfinite(values.measured).all(axis=1)
    rows = np.flatnonzero(complete) if among is None else among[complete[among]]
    groups = (values.markers * (len(complete) + 1) + values.labels("setup"))[rows]
    labels, counts = np.unique(groups, return_counts=True)
    return rows[groups == labels[counts.argmax()]] if len(rows) else rows


def spread_sample(rows: Array, most: int) -> Array:
    """Return one row from each of `most` equal parts of `rows`, drawn at random so as not to alias with a plan."""
    if len(rows) <= most:
        return rows
    edges = np.linspace(0, len(rows), most + 1).astype(int)
    return rows[np.random.default_rng(0).integers(edges[:-1], edges[1:])]


def shortness(kinematics: Kinematics, joints: Array) -> Array:
    """Return the factor by which `joints` (..., rows, joints) move too little. It is below 1 if any moves enough."""
    short = [_SHORT_TRAVEL[kinematics.structure.units[joint]] for joint in kinematics.structure.joints]
    return 1 / np.maximum((np.ptp(joints, axis=-2) / kinematics.joint_scales / short).max(axis=-1), 1e-12)


class KinematicScreen:
    """The `Screen` for poses, orientations, points, distances, heights and redundant encoders.

    The set-up is found in closed form, and the kinematics of all readings are solved together. `kinematics` is the
    geometry to compare with. `in_base` says that positions were measured in the base frame.
    """

    def __init__(self, values: TableValues, kinematics: Kinematics, rows: Array, in_base: bool) -> None:
        self.values, self.rows, self.effort = values, rows, 0.0
        self._kinematics, self._in_base = kinematics, in_base
        self._motions: dict[MachineSide, _Motion] = {}
        self._measured: dict[object, tuple[Array, Array | None]] = {}

    @classmethod
    def of(
        cls, values: TableValues, kinematics: Kinematics, in_base: bool, among: Array | None = None
    ) -> "KinematicScreen | None":
        """Return the screen for a sample of the rows `among`, or None if the table is of another type or too short."""
        lengths, rows = values.lengths, usable_rows(values, among)
        if set(lengths) & set(AXES):
            # Fewer than three axes are a whole position only if the machine has no more.
            is_known = in_base or len(lengths) >= kinematics.movable_coordinates[:3].sum()
        elif values.orientation:
            is_known = values.has_rotations
        else:
            is_known = lengths != ("reading",) and not values.table.has("leg")
        if not (is_known and values.settings and len(rows) >= FEWEST_ROWS):
            return None
        sample = spread_sample(rows, _POINT_ROWS if values.measured.shape[1] > 1 else _SINGLE_ROWS)
        return cls(values, kinematics, sample, in_base)

    def on_rows(self, rows: Array) -> "KinematicScreen":
        """Return the same screen for other rows."""
        return KinematicScreen(self.values, self._kinematics, rows, self._in_base)

    def misfits(self, readings: Sequence[TableReading]) -> Array:
        self._solve(
            [side for side in dict.fromkeys(r.machine for r in readings) if side not in self._motions]
        )
        is_wire = self.values.lengths == ("distance",)
        self.effort += (len(readings) + _CALL_EFFORT) * (_WIRE_EFFORT if is_wire else 1)
        fields = zip(*(self._motions[reading.machine] for reading in readings), strict=True)
        motions = _Motion(*map(np.array, fields))
        for _, side in readings:
            if side not in self._measured:
                self._measured[side] = self.values.measured_under(side, self.rows)
        lengths, rotations = zip(*(self._measured[r.instrument] for r in readings), strict=True)
        parts = self._parts(
            motions, np.array(lengths), np.array(rotations) if self.values.has_rotations else None
        )
        # Each part has its own unknown noise, so their geometric mean ranks the readings as a likelihood would.
        floored = np.log1p(np.hypot(np.hypot(parts, motions.gaps), _LEAST_MISFIT))
        return np.nan_to_num(np.exp(np.log(floored).mean(axis=0)) * motions.doubt, nan=np.inf)

    def _parts(self, motions: _Motion, lengths: Array, rotations: Array | None) -> list[Array]:
        """Return the misfit of the lengths, followed by that of the orientation if there is one."""
        names, nominal = self.values.lengths, Nominal(motions.positions[:, :, 0], motions.rotations[:, :, 0])
        if not names and rotations is not None:
            frame = None if self._in_base else frame_of_rotations(nominal, rotations)
            return [misfits.rotation_misfits(nominal, frame, rotations)]
        if not names:
            return [np.zeros(len(lengths))]
        if len(self.values.suffixes) > 1:
            spans = np.linalg.norm(np.diff(motions.positions, axis=2), axis=3)
            return [misfits.direct_misfits(spans, lengths)]
        if names == ("height",):
            return [misfits.height_misfits(nominal.positions, lengths)]
        if names == ("distance",):
            return [misfits.wire_misfits(nominal, lengths, self._kinematics.size)]
        axes = [AXES.index(name) for name in names]
        points = nominal.positions.copy() if self._in_base else np.zeros_like(nominal.positions)
        points[..., axes] = lengths
        if self._in_base:
            has_markers = self.values.markers.any()
            predicted = misfits.marker_in_base(nominal, points) if has_markers else nominal.positions
            misfit, frame = misfits.direct_misfits(predicted[..., axes], lengths), None
        else:
            misfit, frame = misfits.point_misfits(nominal, points)
        return (
            [misfit] if rotations is None else [misfit, misfits.rotation_misfits(nominal, frame, rotations)]
        )

    def _solve(self, sides: Sequence[MachineSide]) -> None:
        """Find the platform's poses under each of `sides`."""
        if not sides:
            return
        kinematics, count = self._kinematics, len(sides)
        settings = np.array([self.values.configurations_under(side, self.rows) for side in sides])
        flat = settings.reshape(-1, settings.shape[3])
        if self.values.has_joints:
            states, open_by = self._assembled(flat)
            joints = flat.reshape(count, -1, kinematics.sensed)
            spread = (joints.std(axis=1) / kinematics.joint_scales).max(axis=1).clip(1e-12, _WIDEST_SPREAD)
            gaps = np.sqrt((open_by**2).reshape(count, -1).mean(axis=1)) / kinematics.size / spread
        else:
            goals = {name.removeprefix("goal_"): flat[:, n] for n, name in enumerate(self.values.settings)}
            states = self.values.machine.kinematics.inverse(*stacked_poses(goals, len(flat)), retry=False)
            missed = np.isnan(states[:, :1])
            states, gaps = np.where(missed, kinematics.home, states), missed.reshape(count, -1).mean(axis=1)
            joints = states[:, : kinematics.sensed].reshape(count, -1, kinematics.sensed)
        doubts = 1 + _DOUBT_PER_DECADE * np.log10(np.maximum(shortness(kinematics, joints), 1))
        placement = kinematics.place(states)
        positions = placement.position(placement.platform).reshape(*settings.shape[:3], 3)
        rotations = placement.rotation(placement.platform).reshape(*settings.shape[:3], 3, 3)
        self._motions |= dict(zip(sides, map(_Motion, positions, rotations, gaps, doubts), strict=True))

    def _assembled(self, joints: Array) -> tuple[Array, Array]:
        """Return the states that close the loops best, and the gap in mm that remains in each row.

        Unlike the forward solution, this tells a row that is nearly within reach from one that is far out of it.
        """
        kinematics, passive = self._kinematics, self._kinematics.structure.passive
        states = np.hstack([joints, np.tile(kinematics.home[kinematics.sensed :], (len(joints), 1))])
        if not kinematics.structure.closures:
            return states, np.zeros(len(states))
        scales, rows = kinematics.scales[kinematics.sensed :], np.arange(len(states))
        damping = (1e-4 * kinematics.size) ** 2 * np.eye(len(passive))  # for idle motions and singular rows
        for _ in range(_CLOSING_STEPS if passive else 0):
            gaps, rates = kinematics.place(states[rows]).gaps(passive)
            transposed = np.ascontiguousarray(rates.swapaxes(1, 2)) * scales[:, None]
            normal = transposed @ transposed.swapaxes(1, 2) + damping
            step = np.linalg.solve(normal, batch_matvec(transposed, gaps)[..., None])[..., 0]
            length = np.abs(step).max(axis=1)
            # No joint moves by more than a third of its scale in one step.
            states[rows, kinematics.sensed :] -= scales * step / np.maximum(1, 3 * length)[:, None]
            self.effort += (len(rows) / len(self.rows) + _CALL_EFFORT) / 2
            if not (rows := rows[length > _CLOSED_STEP]).size:
                break
        return states, np.linalg.norm(kinematics.place(states).gaps(())[0], axis=1)
