"""Guess which columns hold an instrument's readings, and in which units and angle convention."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import get_args

import numpy as np

from calib.arrays import Array
from calib.conversion.angles import Convention
from calib.conversion.our_columns import MATRIX
from calib.conversion.recipe import AngleConvention
from calib.conversion.suggestion import headers
from calib.conversion.suggestion.configurations import SLIGHT_DOUBT
from calib.conversion.suggestion.guesses import (
    Guess,
    angle_unit,
    choices,
    converted,
    factor,
    length_unit,
    nearest_unit,
)
from calib.conversion.suggestion.headers import COMMANDED, OF_CONTROLLER, Column, Group, says, values_of
from calib.conversion.suggestion.matching import (
    Match,
    Nominal,
    angle_spread,
    frame_of_rotations,
    match_points,
    orientation_misfit,
    spread,
)
from calib.model.column_names import has_unit_length
from calib.model.commanded_poses import ANGLES, AXES
from calib.model.machine import Machine
from calib.model.table_configurations import QUATERNION
from calib.tables.reader import column_key

_LENGTH_UNITS = ("mm", "m", "in", "cm", "um")
THREE_ANGLES = [name for name in get_args(AngleConvention) if set(name.lower()) <= set("xyz")] + ["rotvec"]
# The limits below are round values chosen by judgement. Lower ones would fail to confirm the columns of a machine that
# is far from its drawing, and higher ones would confirm wrong columns.
_MOST_MISFIT = 0.1  # of points, as a share of their spread
_MOST_ANGLE_MISFIT = 3.0  # in degrees
# One convention is told from another if its misfit is this many times smaller. A lower ratio would let noise decide,
# and a higher one would fail on a machine that tilts little. A round value chosen by judgement.
_CLEAR_RATIO = 1.5
# Points that match better than this were computed from the joints. A higher value would pass over a real instrument,
# and a lower one would miss rounded numbers. A round value chosen by judgement.
_COMPUTED_MISFIT = 1e-5
# The doubt of a reading that only its header supports. It ranks behind any that the kinematics confirm.
_UNCONFIRMED = 0.5
# The most groups of neighbouring columns that are tried for each subject. More would slow down a wide table.
_MOST_GROUPS = 40


def reading_guesses(machine: Machine, nominal: Nominal, columns: Sequence[Column]) -> list[Guess]:
    """Return the best guess at the reading among `columns` as a list: empty, a position, angles or a distance."""
    columns = [column for column in columns if not says((column,), COMMANDED)] or columns
    named = _named_points(columns)
    unnamed = headers.neighbours([c for c in columns if not any(c in point for point in named)], 3)
    # A homogeneous transform that is written row by row has its translation in every fourth column.
    translations = [run[3::4] for run in headers.neighbours(columns, 12)]
    groups = (*named, *unnamed[:_MOST_GROUPS], *translations[:_MOST_GROUPS])
    matched = [guess for group in groups if (guess := _as_position(nominal, group, named))]
    if matched:
        best = min(matched, key=lambda guess: guess.doubt)
        markers = [g for g in matched if g.columns in named and g.doubt < best.doubt + SLIGHT_DOUBT / 2]
        return markers if best in markers else [best]
    if named:
        ratio = spread(nominal.positions) / (spread(values_of(named[0])) or math.nan)
        return [
            Guess("the position", choices(AXES, named[0], nearest_unit(ratio, ("mm", "m"))), _UNCONFIRMED)
        ]
    if orientation := _orientation_alone(machine, nominal, columns):
        return [orientation]
    lengths = [c for c in columns if c.unit in (None, "mm") and not c.counts_up]
    worded = [c for c in lengths if says((c,), headers.DISTANCES)]
    if group := tuple(worded[:1] or (lengths if len(lengths) == 1 else ())):
        return [
            Guess("the distance", choices(["distance"], group, length_unit(machine, group)), _UNCONFIRMED)
        ]
    return []


def _named_points(columns: Sequence[Column]) -> list[Group]:
    """Return the points that the headers name, apart from the vector part of a quaternion."""
    taken = {column for group in _quaternions(columns) for column in group}
    found = headers.points([column for column in columns if column not in taken])
    return sorted(found, key=lambda group: says(group, OF_CONTROLLER))


def _as_position(nominal: Nominal, group: Group, named: Sequence[Group]) -> Guess | None:
    """Return the group as a position if it moves as a marker on the platform would, in one of the usual units."""
    if not (match := match_points(nominal, values_of(group))):
        return None
    unit = "mm" if group[0].unit else nearest_unit(match.scale, _LENGTH_UNITS)
    if (misfit := match.misfit + abs(math.log(match.scale / factor(unit)))) > _MOST_MISFIT:
        return None
    doubts = (group not in named) + says(group, OF_CONTROLLER) + 2 * (misfit < _COMPUTED_MISFIT)
    return Guess("the position", choices(AXES, group, unit), misfit + SLIGHT_DOUBT * doubts, confirmed=True)


def _quaternions(columns: Sequence[Column]) -> list[Group]:
    """Return the runs of four columns that have unit length. Of two that overlap, the more exact one is kept."""
    runs = [group for group in headers.neighbours(columns, 4) if has_unit_length(values_of(group))]
    runs.sort(key=lambda group: np.nanmedian(np.abs(np.linalg.norm(values_of(group), axis=1) - 1)))
    found: list[Group] = []
    for run in runs:
        if all(set(run).isdisjoint(other) for other in found):
            found.append(run)
    return found


def _orientations(machine: Machine, columns: Sequence[Column], in_workspace: bool) -> Iterator[Guess]:
    """Yield each way to read some of the `columns` as an orientation, the most likely first.

    The doubt is zero for the one way that a group's headers and ranges suggest.
    """
    for group in _quaternions(columns):
        orders = [("qw", "qx", "qy", "qz"), QUATERNION]
        scalar_last = "w" in group[3].key.replace(group[1].key[:-1], "", 1)
        for rank, names in enumerate(orders[:: -1 if scalar_last else 1]):
            in_order = sorted(choices(names, group, None), key=lambda choice: QUATERNION.index(choice.name))
            yield Guess("the quaternion", in_order, rank)
    for group in headers.neighbours(columns, 9)[:_MOST_GROUPS]:
        if not Convention.named("matrix").invalid_rows(np.nan_to_num(values_of(group)[:1], nan=2)).size:
            yield Guess("the rotation matrix", choices(MATRIX, group, None), angles="matrix")
    named = headers.named_angles(columns)
    others = [group for group in headers.neighbours(columns, 3)[:_MOST_GROUPS] if group not in named]
    for group in (*named, *others):
        likely, first = angle_unit(machine, group, in_workspace), named.get(group, "xyz")
        units = [likely] if all(c.unit for c in group) or likely == "deg" else [likely, "deg"]
        for unit in units:
            for name in (first, *(name for name in THREE_ANGLES if name != Convention.named(first).form)):
                doubt = group not in named or unit != likely or name != first
                yield Guess("the angles", choices(ANGLES, group, unit), doubt, angles=name)


def _rotations(orientation: Guess) -> Array:
    """Return the rotation matrices (rows, 3, 3) of a guess, with NaN in the rows that hold none."""
    convention, values = Convention.named(orientation.angles or "xyzw"), converted(orientation.choices)
    values[convention.invalid_rows(values)] = np.nan
    return convention.matrices(values)


def _orientation_alone(machine: Machine, nominal: Nominal, columns: Sequence[Column]) -> Guess | None:
    """Return the orientation that turns as the platform does, for a table that has no position."""
    ranked = []
    for guess in _orientations(machine, columns, False):
        if len(rotations := _rotations(guess)) == len(nominal.rotations):
            match = Match(1.0, frame_of_rotations(nominal, rotations), 0.0)
            ranked.append((orientation_misfit(nominal, match, rotations), guess))
    least = min((misfit for misfit, _ in ranked), default=math.inf)
    if not least < min(_MOST_ANGLE_MISFIT, _MOST_MISFIT * float(angle_spread(nominal.rotations))):
        return None
    # Conventions that only relabel the axes fit equally well, since the instrument may stand in any way.
    close = [guess for misfit, guess in ranked if misfit <= _CLEAR_RATIO * least]
    # Of those, the likeliest is the one whose headers say so, or else the one that agrees best without any frame.
    inverse = nominal.rotations.swapaxes(1, 2)
    best = min(close, key=lambda guess: (guess.doubt, angle_spread(inverse @ _rotations(guess), np.eye(3))))
    return replace(best, confirmed=True, doubt=0)


def likely_orientation(machine: Machine, columns: Sequence[Column], in_workspace: bool) -> Guess | None:
    """Return the orientation that headers and ranges alone suggest, if any."""
    return next((guess for guess in _orientations(machine, columns, in_workspace) if not guess.doubt), None)


def with_orientation(
    machine: Machine, nominal: Nominal, position: Guess, columns: Sequence[Column]
) -> list[Guess]:
    """Return the position, followed by the orientation that goes with it if one is found among `columns`.

    If the position alone does not match the nominal poses, the inverse poses are tried.
    """
    first = position.columns[0]
    columns = [c for c in columns if c.table == first.table and not says((c,), COMMANDED)]
    points = converted(position.choices)
    match = match_points(nominal, points) if position.confirmed else None
    ranked: list[tuple[float, Guess, Guess]] = []
    for guess in _orientations(machine, columns, False) if len(points) == len(nominal.positions) else ():
        rotations = _rotations(guess)
        if match:
            ranked.append((orientation_misfit(nominal, match, rotations), position, guess))
        elif inverse := _inverted(nominal, position, rotations.swapaxes(1, 2)):
            ranked.append(
                (orientation_misfit(nominal, inverse[1], rotations.swapaxes(1, 2)), inverse[0], guess)
            )
    least = min((misfit for misfit, _, _ in ranked), default=math.inf)
    if least < _MOST_ANGLE_MISFIT:
        close = [(place, guess) for misfit, place, guess in ranked if misfit <= _CLEAR_RATIO * least]
        position, guess = min(close, key=lambda pair: pair[1].doubt)
        # Any three columns that hardly change match a platform that hardly rotates.
        if not guess.doubt or len(close) == 1 or guess.subject != "the angles" or _is_named(guess):
            return [position, replace(guess, confirmed=len(close) == 1, doubt=0)]
    likely = likely_orientation(machine, columns, False)
    if likely and (not match or all(column_key(c.name) in ANGLES + QUATERNION for c in likely.columns)):
        return [position, likely]
    return [position]


def _is_named(angles: Guess) -> bool:
    return bool(headers.named_angles(angles.columns))


def _inverted(nominal: Nominal, position: Guess, inverses: Array) -> tuple[Guess, Match] | None:
    """Return the position as part of poses that must be inverted, if the inverse poses match the nominal ones."""
    match = match_points(nominal, -np.einsum("nij,nj->ni", inverses, values_of(position.columns)))
    if not match or match.misfit > _MOST_MISFIT:
        return None
    chosen = choices(AXES, position.columns, nearest_unit(match.scale, _LENGTH_UNITS))
    return Guess("the position", chosen, match.misfit, confirmed=True, invert=True), match


def commanded_pose(machine: Machine, columns: Sequence[Column]) -> list[Guess]:
    """Return the position and any orientation in a table of poses in the base frame, by headers and ranges."""
    if headers.points(commanded := [column for column in columns if says((column,), COMMANDED)]):
        columns = commanded
    found = _named_points(columns) or headers.neighbours([c for c in columns if not c.counts_up], 3)
    if not found:
        return []
    unit = length_unit(machine, found[0])
    position = Guess("the position", choices(AXES, found[0], unit))
    # Metres usually come with radians, even if the angles then exceed the workspace.
    in_workspace = unit != "m"
    rest = [column for column in columns if column not in found[0] and not column.counts_up]
    orientation = likely_orientation(machine, rest, in_workspace)
    if not orientation and len(group := tuple(rest)) == 3 and not _named_points(columns):
        orientation = Guess(
            "the angles", choices(ANGLES, group, angle_unit(machine, group, in_workspace)), angles="xyz"
        )
    return [position, *filter(None, [orientation])]


def probe_list(columns: Sequence[Column]) -> list[Guess]:
    """Return x, y and the bed's height, if those are all that a table holds and its headers say so."""
    group = tuple(column for column in columns if not column.counts_up)
    if len(group) != 3 or not says(group[2:], headers.HEIGHTS) or "x" not in group[0].key:
        return []
    return [Guess("the probed points", choices(("x", "y", "height"), group, "mm"))]
