"""The path that a program wants the tool to follow, and the stretches into which its correction divides it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from calib.arrays import Array
from calib.errors import InputError
from calib.model.effects import Conditions


@dataclass(frozen=True)
class Toolpath:
    """Straight moves from `starts` to `ends`, which are wanted poses (moves, 6) in the base frame.

    `known_start` (moves,) is false for a move from an unknown position, whose start is set to its end.
    `known_directions` (moves,) is false if it is not known how the joints last moved before the move. The `payload`
    (kg) and the `temperature` (°C) are NaN if not stated. `error` takes a move's index, a cause and a remedy, and
    returns the error that names the move's line.
    """

    starts: Array
    ends: Array
    known_start: Array
    known_directions: Array
    payload: float
    temperature: float
    error: Callable[[int, str, str], InputError]

    def poses(self, moves: Array, fractions: Array) -> Array:
        """Return the wanted poses (moves · points, 6) at the `fractions` (moves, points) of some `moves`."""
        starts, ends = self.starts[moves, None], self.ends[moves, None]
        return (starts + fractions[:, :, None] * (ends - starts)).reshape(-1, starts.shape[2])

    def conditions(self, directions: Array) -> Conditions:
        """Return the conditions of points on the path at which the joints have these `directions` (rows, joints)."""
        rows = len(directions)
        return Conditions(directions, np.full(rows, self.payload), np.full(rows, self.temperature))

    def require_reach(self, moves: Array, solved: Array) -> None:
        """Refuse the first of the `moves` for whose points `solved` (moves · points, columns) holds a NaN."""
        if (failed := np.isnan(solved).reshape(len(moves), -1).any(axis=1)).any():
            cause = "this move leaves the machine's reach or its joint limits"
            raise self.error(int(moves[failed].min()), cause, "Correct it, or check --origin.")


class Stretches(NamedTuple):
    """Parts of moves, in the order of travel, along each of which the poses to command change smoothly.

    A stretch runs from the fraction `first` to the fraction `last` of its move, while the joints' directions go from
    `before` to `after` (stretches, joints). Either the tool moves and the directions stay, or the tool stands while
    some joints cross their backlash, which is a *take-up*. A direction between −1 and +1 is a place within the
    backlash.
    """

    moves: Array
    first: Array
    last: Array
    before: Array
    after: Array

    def take(self, rows: Array) -> "Stretches":
        """Return some of the stretches."""
        return Stretches(*(column[rows] for column in self))
