"""Finding where the joints reverse along a toolpath, so that their backlash can be taken up there.

A joint reverses at a corner of the path, and on most machines also in the middle of a straight move: a delta's
carriage rises until the tool passes its tower, and then sinks.
"""

import numpy as np

from calib.arrays import Array
from calib.formats.correction.poses import PoseCorrector
from calib.formats.correction.toolpath import Stretches, Toolpath
from calib.model.rotations import RADIANS_PER_DEGREE

# The constants below are all round values chosen by judgement.

# The share of the tolerance that may be lost in reversals too short to be taken up, by all joints together. A smaller
# share gives more take-ups, and a larger one leaves less for the splitting.
_IGNORED_SHARE = 0.1
# The longest interval in which a joint is taken to follow a parabola, as a share of the machine's size or in radians.
# A longer one could hide two reversals that lie close together. A shorter one costs more kinematic solutions.
_LONGEST_INTERVAL = 0.02
# A move starts with at most 2**10 intervals, which is enough for three whole turns. This bounds the work for a move
# with an absurd coordinate.
_MAX_FIRST_HALVINGS = 10
# An interval is halved at most this often. Each halving quarters the miss, so only a jump in a joint uses them all.
_MAX_HALVINGS = 12
# A parabola turns within an interval if its rise is less than twice its bend. The margin allows for a joint that is
# not quite a parabola. A larger value refines more intervals in vain.
_TURNING_RATIO = 4
# Travel (mm) that differs by less than this counts as equal. It is above numerical error and far below any tolerance.
_TIE = 1e-9


def stretches_of(corrector: PoseCorrector, path: Toolpath, tolerance: float) -> Stretches:
    """Divide the path wherever a joint with backlash reverses, and put a take-up there.

    A joint's direction is 0, the middle of its backlash, for as long as it is not known.
    """
    count, loose = len(path.starts), np.flatnonzero(corrector.backlash)
    if not loose.size:
        middle = np.zeros((count, len(corrector.backlash)))
        return Stretches(np.arange(count), np.zeros(count), np.ones(count), middle, middle)
    least = _IGNORED_SHARE * tolerance / len(loose)
    moves, fractions, travel = _samples(corrector, path, least)
    directions = np.zeros(travel.shape)
    restarts = np.flatnonzero((fractions == 0) & ~path.known_directions[moves])
    for run in np.split(np.arange(len(moves)), restarts):
        for joint in loose:
            directions[run, joint] = _directions(travel[run, joint], fractions[run] == 0, least)

    begins = (fractions == 0) | np.diff(directions, axis=0, prepend=directions[:1]).any(axis=1)
    moves, first, after = moves[begins], fractions[begins], directions[begins]
    last = np.where(np.diff(moves, append=count) == 0, np.roll(first, -1), 1.0)
    before = np.roll(after, 1, axis=0)
    has_take_up = (before != after).any(axis=1) & path.known_start[moves]
    before[0], has_take_up[0] = 0, after[0].any()
    pairs = zip((moves, first, first, before, after), (moves, first, last, after, after), strict=True)
    kept = np.column_stack([has_take_up, np.ones(len(moves), dtype=bool)])
    return Stretches(*(np.stack(pair, axis=1)[kept] for pair in pairs))


def _samples(corrector: PoseCorrector, path: Toolpath, least: float) -> tuple[Array, Array, Array]:
    """Return points along the path, in order, that come well within `least` (mm) of each joint's turning points.

    For each point there is its move, its fraction of that move, and the travel (points, joints) of each joint so far.
    The travel is counted in the mm that it moves the tool, so that one threshold serves joints of any kind.
    """
    scales = np.repeat([1 / corrector.machine.kinematics.size, RADIANS_PER_DEGREE], 3)
    spans = np.linalg.norm((path.ends - path.starts) * scales, axis=1) / _LONGEST_INTERVAL
    # With powers of two, neighbouring intervals share their ends exactly.
    counts = 2 ** np.ceil(np.log2(np.clip(spans, 1, 2**_MAX_FIRST_HALVINGS))).astype(int)
    moves = np.repeat(np.arange(len(counts)), counts)
    lengths = 1 / counts[moves]
    first = (np.arange(len(moves)) - (np.cumsum(counts) - counts)[moves]) * lengths
    joints, found = len(corrector.backlash), []
    for _ in range(_MAX_HALVINGS + 1):
        fractions = first[:, None] + lengths[:, None] * np.array([0, 0.5, 1])
        middle = path.conditions(np.zeros((fractions.size, joints)))
        states, readings = corrector.solve(path.poses(moves, fractions), middle)
        path.require_reach(moves, readings)
        gains = corrector.gains(states[1::3]) * (corrector.backlash != 0)
        found.append((np.repeat(moves, 3), fractions.ravel(), readings, np.repeat(gains, 3, axis=0)))
        early, late = corrector.steps(readings.reshape(-1, 3, joints)).swapaxes(0, 1) * gains
        bend = np.abs(late - early)
        # A parabola's peak exceeds the nearest of the three points by at most an eighth of its bend.
        coarse = ((np.abs(early + late) < _TURNING_RATIO * bend) & (bend > least)).any(axis=1)
        if not coarse.any():
            break
        half = lengths[coarse] / 2
        moves, lengths = np.tile(moves[coarse], 2), np.tile(half, 2)
        first = np.concatenate([first[coarse], first[coarse] + half])
    moves, fractions, readings, gains = map(np.concatenate, zip(*found, strict=True))
    order = np.unique(np.column_stack([moves, fractions]), axis=0, return_index=True)[1]
    travel = np.cumsum(corrector.steps(readings[order]) * gains[order[1:]], axis=0)
    return moves[order], fractions[order], np.vstack([np.zeros(joints), travel])


def _directions(travel: Array, is_corner: Array, least: float) -> Array:
    """Return the direction in which a joint leaves each point, given its `travel` (points,), or 0 until it moves.

    A reversal counts once the joint has gone back by `least`, in however many moves, and is then dated back to the
    turning point. A corner that is nearly as far out is preferred, so that no move is split for a sliver. Among equals
    the last is taken, so that the take-up belongs to the move that needs it.
    """
    directions = np.zeros(len(travel))
    highs, lows = ((travel + sign * is_corner * least / 2).tolist() for sign in (1, -1))
    values, turns = travel.tolist(), [(0, 0)]
    highest = lowest = 0
    for point, value in enumerate(values):
        if highs[point] >= highs[highest] - _TIE:
            highest = point
        if lows[point] <= lows[lowest] + _TIE:
            lowest = point
        if turns[-1][1] <= 0 and value - values[lowest] > least:
            turns.append((lowest, 1))
            highest = point
        elif turns[-1][1] >= 0 and values[highest] - value > least:
            turns.append((highest, -1))
            lowest = point
    for (start, direction), (end, _) in zip(turns, [*turns[1:], (len(values), 0)], strict=True):
        directions[start:end] = direction
    return directions
