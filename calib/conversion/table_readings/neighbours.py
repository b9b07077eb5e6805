"""The readings that are one step from a given one. A search combines several mistakes by taking several steps."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import combinations, permutations, product
from typing import Any

import numpy as np

from calib.arrays import Array
from calib.conversion.suggestion.guesses import factor
from calib.conversion.suggestion.matching import FEWEST_ROWS
from calib.conversion.suggestion.readings import THREE_ANGLES
from calib.conversion.table_readings.reading import (
    LEFT_HANDED,
    MachineSide,
    Rescaling,
    Reversal,
    Shift,
    TableReading,
)
from calib.conversion.table_readings.table_values import TableValues
from calib.model.commanded_poses import ANGLES
from calib.model.rotations import RADIANS_PER_DEGREE
from calib.model.winches import is_winch

# For each of our units, the units that are commonly mistaken for it, with their factors.
_OTHER_UNITS = {
    "mm": {unit: factor(unit) for unit in ("m", "in", "cm", "um")},
    "deg": {"rad": factor("rad"), "turns": 360.0},
}
# The angles in which a winch may be read, in degrees.
_WINCH_UNITS = {"degrees": 1.0, "radians": 1 / RADIANS_PER_DEGREE, "turns": 360.0}
# The factors that a change of microstepping or of an encoder's decoding gives.
_STEP_FACTORS = (2.0, 0.5, 4.0, 0.25)
# A unit is tried only if the column then moves by between these multiples of the machine's size, or of a radian. A
# wider range spends time on absurd units, and a narrower one misses short moves. Round values chosen by judgement.
_POSSIBLE_TRAVEL = (1e-3, 20)
# A single joint is tried in another unit if it then moves by within this factor of what the others do. The trade-off
# is the same.
_LIKE_TRAVEL = 3
# A shift must concern at least this many rows. With fewer, it could not be told from an outlier.
_FEWEST_SHIFTED = 3


class Neighbours:
    """The steps that a table's columns allow. Each method yields one family of steps from a reading.

    `rows` are the rows by which the readings are compared. A shift may start at any of them.
    """

    def __init__(self, values: TableValues, rows: Array) -> None:
        self._values, self._rows, self._kinematics = values, rows, values.machine.kinematics
        self._joints = values.settings if values.has_joints else ()
        self._is_stated = [values.states_unit(joint) for joint in self._joints]

    def orders(self, reading: TableReading) -> Iterator[TableReading]:
        """Yield the joints with two swapped, with one moved, and counted from another leg either way round."""
        count = len(self._joints)
        order = list(reading.machine.order or range(count))
        others = [
            [order[(start + way * n) % count] for n in range(count)] for start in order for way in (1, -1)
        ]
        for first, second in combinations(range(count), 2):
            swapped = order.copy()
            swapped[first], swapped[second] = order[second], order[first]
            others.append(swapped)
        # A move in a closed chain costs a forward solution, and there the legs' order means little.
        for source, place in (
            permutations(range(count), 2) if not self._values.machine.structure.closures else ()
        ):
            moved = order.copy()
            moved.insert(place, moved.pop(source))
            others.append(moved)
        units = [self._values.unit_of(joint) for joint in self._joints]
        for other in others:
            if all(
                units[n] == units[source] or not self._is_stated[source] for n, source in enumerate(other)
            ):
                yield _with_machine(reading, order=() if other == sorted(other) else tuple(other))

    def single_joints(self, reading: TableReading) -> Iterator[TableReading]:
        """Yield each joint reversed or in another unit than the rest, and all joints reversed."""
        if not (self._joints and len(self._rows)):
            return
        side = reading.machine
        plain = self._values.configurations_under(side._replace(reversals=()), self._rows)
        low, high = plain.min(axis=(0, 1)), plain.max(axis=(0, 1))
        limits = np.nan_to_num(self._values.machine.limits(), posinf=np.nan, neginf=np.nan).mean(axis=0)
        centres = np.array([0 * low, self._kinematics.home[: len(low)], limits, (low + high) / 2]).round(3)
        columns = [self._joints[source] for source in side.order or range(len(low))]
        for kind, row in enumerate(centres.tolist()):
            is_guessed = kind == len(centres) - 1
            reversals = [
                Reversal(column, centre + 0.0, is_guessed)
                for column, centre in zip(columns, row, strict=True)
                if np.isfinite(centre)
            ]
            yield _with_machine(reading, reversals=tuple(sorted(reversals)))
            for reversal in reversals:
                others = [other for other in side.reversals if other.column != reversal.column]
                yield _with_machine(reading, reversals=tuple(others))
                yield _with_machine(reading, reversals=tuple(sorted([*others, reversal])))
        travels = (high - low) / self._kinematics.joint_scales
        taken = {name for rescaling in side.rescalings for name in rescaling.columns}
        for place, joint in enumerate(self._joints if len(low) > 1 else ()):
            usual = np.median(np.delete(travels, place))
            for unit, size in _OTHER_UNITS[self._values.unit_of(joint)].items() if joint not in taken else ():
                if usual / _LIKE_TRAVEL < size * travels[place] < usual * _LIKE_TRAVEL:
                    rescalings = sorted([*side.rescalings, Rescaling((joint,), size, unit)])
                    yield _with_machine(reading, rescalings=tuple(rescalings))

    def units(self, reading: TableReading) -> Iterator[TableReading]:
        """Yield each combination of units for the configurations and for the instrument's lengths and angles."""
        if not len(self._rows):
            return
        values = self._values
        extents = np.ptp(values.measured[self._rows], axis=0)
        lengths = _in_units(values.lengths, "mm", extents[: len(values.lengths)] / self._kinematics.size, 0)
        is_angles = bool(values.orientation) and set(values.orientation) <= set(ANGLES)
        largest = np.abs(values.measured[self._rows, len(values.lengths) :]).max(initial=0)
        # A whole turn is 6.3 rad.
        angles = [Rescaling(values.orientation, factor("rad"), "rad")] * bool(is_angles and largest < 7)
        for settings, measured in product(self._setting_units(reading.machine), _combined([lengths, angles])):
            yield TableReading(
                reading.machine._replace(rescalings=settings),
                reading.instrument._replace(rescalings=measured),
            )

    def _setting_units(self, side: MachineSide) -> Iterator[tuple[Rescaling, ...]]:
        values, kinematics = self._values, self._kinematics
        units = [values.unit_of(name) for name in values.settings]
        scales = [kinematics.size if unit == "mm" else 1 / RADIANS_PER_DEGREE for unit in units]
        extents = np.ptp(values.configurations_under(MachineSide(side.order), self._rows), axis=(0, 1))
        travels = extents / (kinematics.joint_scales if self._joints else scales)
        winches = tuple(joint for joint in self._joints if is_winch(kinematics, joint))
        groups = []
        for unit in _OTHER_UNITS:
            places = [n for n, name in enumerate(values.settings) if units[n] == unit and name not in winches]
            names = tuple(values.settings[n] for n in places)
            groups.append(_in_units(names, unit, travels[places], _POSSIBLE_TRAVEL[0]))
        groups.append(
            [
                Rescaling(winches, size / expected_size, f"{read}, but the machine file scales {expected}")
                for (read, size), (expected, expected_size) in permutations(_WINCH_UNITS.items(), 2)
                if winches
            ]
        )
        yield side.rescalings
        yield from _combined(groups)
        yield from ((Rescaling(self._joints, size),) for size in _STEP_FACTORS if self._joints)

    def conventions(self, reading: TableReading) -> Iterator[TableReading]:
        """Yield the other angle conventions, and the orientation's columns with other signs."""
        values = self._values
        if values.orientation == ANGLES:
            names: list[str | None] = [None, *THREE_ANGLES[1:]]
        else:
            names = [None, {"xyzw": "wxyz", "wxyz": "xyzw"}.get(values.axes_in_file)]
        yield from (_with_instrument(reading, angles=name) for name in names if values.has_rotations)
        vector = values.orientation[:3]
        for size in range(1, len(vector) + 1):
            yield from (_negated(reading, columns) for columns in combinations(vector, size))

    def frames(self, reading: TableReading) -> Iterator[TableReading]:
        """Yield the poses inverted in any convention, and each length reversed, alone or as in a left-handed frame."""
        values = self._values
        if values.has_rotations:
            inverted = _with_instrument(reading, invert=not reading.instrument.invert)
            yield inverted
            yield from (other for other in self.conventions(inverted) if not other.instrument.negated)
        for size in (1, 2):
            yield from (_negated(reading, columns) for columns in combinations(values.lengths, size))
        present = {*values.lengths, *values.orientation}
        yield from (_negated(reading, columns) for columns in LEFT_HANDED if columns <= present)

    def shifts(self, reading: TableReading) -> Iterator[TableReading]:
        """Yield the readings moved by one row either way, from the start or from each of the compared rows on."""
        yield _with_instrument(reading, shift=None)
        last = len(self._values.table) - _FEWEST_SHIFTED
        for down, first in product((True, False), [0, *self._rows[self._rows <= last].tolist()]):
            if self._values.measured.size and len(self._values.table) >= FEWEST_ROWS:
                yield _with_instrument(reading, shift=Shift(down, first))


def _in_units(columns: tuple[str, ...], ours: str, travels: Array, least: float) -> list[Rescaling]:
    """Return the columns in each unit in which the one that moves most has a possible travel, of at least `least`."""
    travel = travels.max(initial=0)
    return [
        Rescaling(columns, size, unit)
        for unit, size in _OTHER_UNITS[ours].items()
        if columns and least <= size * travel < _POSSIBLE_TRAVEL[1]
    ]


def _combined(groups: Sequence[Sequence[Rescaling]]) -> Iterator[tuple[Rescaling, ...]]:
    """Yield each way to take at most one rescaling from each group."""
    for chosen in product(*([None, *group] for group in groups)):
        yield tuple(sorted(filter(None, chosen)))


def _negated(reading: TableReading, columns: Iterable[str]) -> TableReading:
    return _with_instrument(reading, negated=tuple(sorted(set(reading.instrument.negated) ^ set(columns))))


def _with_machine(reading: TableReading, **changes: Any) -> TableReading:
    return TableReading(reading.machine._replace(**changes), reading.instrument)


def _with_instrument(reading: TableReading, **changes: Any) -> TableReading:
    return TableReading(reading.machine, reading.instrument._replace(**changes))
