"""Find the singularities on straight moves between configurations, and on the way to them from [home].

A determinant's sign misses two crossings, and a Jacobian that is not square has no sign. So a move is halved until the
Jacobian changes so little along each piece that it cannot lose rank there, or until the hold has vanished.
"""

from typing import NamedTuple

import numpy as np

from calib.arrays import Array, batch_matvec, row_blocks, subsample
from calib.model.commanded_poses import CommandedPoses
from calib.model.kinematics import Kinematics
from calib.model.other_modes import same_poses
from calib.model.reference_configuration import without_whole_turns
from calib.model.rotations import wrapped
from calib.model.singularities.hold import NEAR, SINGULAR, Locked, can_be_singular, locked_at

# The constants below are all round values chosen by judgement. Lengths of moves are in each variable's scale.

# A piece is clear if the Jacobian changes by less than this share of itself, in every direction. At 1 it could just
# lose rank. A smaller value leaves more margin for curvature, and needs more pieces.
_CLEAR_CHANGE = 0.6
# The square of a clear piece's length must also be below this times the relative hold at its ends. That keeps the hold
# from dipping to zero and back between them. A smaller value finds narrower dips, and needs more pieces.
_CLEAR_LENGTH_SQUARED = 0.1
# A piece shorter than this is not halved again. Only a passive joint's gimbal lock gets so far, which is harmless. A
# larger value blurs the place of a singularity, and a smaller one spends more halvings there.
_SHORTEST_PIECE = 1e-5
# The most halvings. They suffice for that length, and only bound the time.
_MAX_HALVINGS = 24
# Newton steps towards a point on a move, their greatest length, and the length at which they have converged. More or
# shorter steps lose fewer points and take longer. The error that remains is about the square of the last step.
_NEWTON_STEPS = 10
_LONGEST_STEP = 0.3
_CONVERGED_STEP = 3e-4
# Their damping, for idle motions. More slows the convergence near a singularity, and less amplifies rounding errors.
_DAMPING = 1e-9
# The point is out of reach if an error above this share of the machine's size remains. The loops of an overconstrained
# machine never close exactly, so less would lose its points. More would accept points that are out of reach.
_REACHED = 2e-3
# In a long table, this many rows are followed from [home], and the others from the nearest of those. More of them
# shorten those steps, but each costs a long move.
_STEPPING_STONES = 200


class Passage(NamedTuple):
    """What was found on each of some moves.

    `least` (moves,) is the least relative hold. `singular` (moves, variables) is the first state at which the hold
    vanishes, or NaN. `lost` (moves,) marks the moves of which a part is out of reach, and so was not examined.
    """

    least: Array
    singular: Array
    lost: Array

    @property
    def crosses(self) -> Array:
        """The mask of the moves that meet a singularity."""
        return ~np.isnan(self.singular[:, 0])


class Standing(NamedTuple):
    """Where some states lie relative to the singularities, each (rows,).

    `hold` is the state's own relative hold, and `least` the least on its way from [home]. `beyond` marks the states
    that a singularity separates from [home].
    """

    hold: Array
    least: Array
    beyond: Array


def reach_poses(
    kinematics: Kinematics, starts: Array, commanded: CommandedPoses, gaps: Array | float = 0.0
) -> Array:
    """Return the states near `starts` that have the `commanded` poses and these `gaps`, or NaN if there are none.

    Unlike the inverse kinematics, this stays on the branch of `starts`, whichever that is.
    """
    states, reached = starts.copy(), np.zeros(len(starts), dtype=bool)
    gaps = np.broadcast_to(gaps, (len(starts), kinematics.structure.equations))
    rows = np.flatnonzero(~np.isnan(starts[:, 0]))
    for _ in range(_NEWTON_STEPS):
        if not rows.size:
            break
        placement = kinematics.place(states[rows])
        own_gaps, gap_rates = placement.gaps(kinematics.structure.variables)
        pose_errors, pose_rates = commanded.errors(placement, rows, kinematics.size)
        errors = np.hstack([own_gaps - gaps[rows], pose_errors]) / kinematics.size
        rates = np.hstack([gap_rates, pose_rates]) * (kinematics.scales / kinematics.size)
        transposed = rates.swapaxes(1, 2)
        normal = transposed @ rates + _DAMPING * np.eye(states.shape[1])
        step = -np.linalg.solve(normal, transposed @ errors[:, :, None])[:, :, 0]
        length = np.abs(step).max(axis=1)
        states[rows] += kinematics.scales * step / np.maximum(1, length / _LONGEST_STEP)[:, None]
        converged = length < _CONVERGED_STEP
        reached[rows] = converged & (np.abs(errors + batch_matvec(rates, step)).max(axis=1) < _REACHED)
        rows = rows[~converged & np.isfinite(length)]
    return np.where(reached[:, None], states, np.nan)


def straight_paths(kinematics: Kinematics, start: Array, goals: CommandedPoses, steps: int) -> Array:
    """Return the states (goals, steps + 1, variables) on the straight moves from the state `start` to the `goals`.

    They stay on the branch of `start`, even through a singularity, and are NaN from where that branch ends.
    """
    first, path = kinematics.poses(start[None]), [np.tile(start, (len(goals.poses), 1))]
    for step in range(1, steps + 1):
        between = CommandedPoses(first + (goals.poses - first) * step / steps, goals.given)
        path.append(reach_poses(kinematics, 2 * path[-1] - path[-min(step, 2)], between))
    return np.stack(path, axis=1)


def move_lengths(kinematics: Kinematics, starts: Array, ends: Array) -> Array:
    """Return the largest change of any variable between the states, in its own scale and without whole turns."""
    changes = without_whole_turns(kinematics.structure, ends, starts) - starts
    return np.abs(changes / kinematics.scales).max(axis=1)


def _middles(kinematics: Kinematics, starts: Array, ends: Array, straight: Array) -> Array:
    """Return the states halfway between `starts` and `ends`, in the pose coordinates of the mask `straight`."""
    ends = without_whole_turns(kinematics.structure, ends, starts)
    both = np.vstack([starts, ends])
    first, last = np.split(kinematics.poses(both), 2)
    last[:, 3:] = first[:, 3:] + wrapped(last[:, 3:] - first[:, 3:])
    # Keeping the mean of the ends' gaps lets the middle approach the ends even if their loops are strained.
    gaps = np.mean(np.split(kinematics.place(both).gaps(())[0], 2), axis=0)
    return reach_poses(kinematics, (starts + ends) / 2, CommandedPoses((first + last) / 2, straight), gaps)


def _is_clear(points: Locked, starts: Array, ends: Array, lengths: Array) -> Array:
    """Return a mask of the pieces, given by their indices in `points`, that cannot hold a singularity."""
    change = points.inverse[starts] @ (points.jacobian[ends] - points.jacobian[starts])
    # The norm of a power bounds the eigenvalues more tightly than the norm of the matrix itself.
    change = np.linalg.matrix_power(change, 4)
    is_small = np.einsum("nij,nij->n", change, change) < _CLEAR_CHANGE**8
    hold = np.minimum(np.minimum(points.hold[starts], points.hold[ends]), 1)
    return (is_small & (lengths**2 < _CLEAR_LENGTH_SQUARED * hold)) | (lengths < _SHORTEST_PIECE)


def _follow(
    kinematics: Kinematics, points: Locked, starts: Array, ends: Array, straight: Array | None, locate: bool
) -> Passage:
    """Examine the moves between the `points` with the indices `starts` and `ends`, by halving them.

    Without `locate`, a move is done at any singular state, though it may not be the first. That is quicker.
    """
    count = len(starts)
    least, lost = np.full(count, np.inf), np.zeros(count, dtype=bool)
    singular, singular_at = np.full((count, points.states.shape[1]), np.nan), np.full(count, np.inf)

    def visit(moves: Array, indices: Array, fractions: Array) -> None:
        np.minimum.at(least, moves, points.hold[indices])
        below = points.hold[indices] < SINGULAR
        np.minimum.at(singular_at, moves[below], fractions[below])
        first = below & (fractions == singular_at[moves])
        singular[moves[first]] = points.states[indices[first]]

    # Each piece has the index of its move, and the fraction of that move at which it starts. All are equally long.
    moves: Array = np.arange(count)
    fractions: Array = np.zeros(count)
    share = 1.0
    visit(moves, starts, fractions)
    visit(moves, ends, fractions + 1)
    for _ in range(_MAX_HALVINGS):
        lengths = move_lengths(kinematics, points.states[starts], points.states[ends])
        is_open = (fractions if locate else 1) < singular_at[moves]
        is_open &= ~_is_clear(points, starts, ends, lengths)
        if not is_open.any():
            break
        moves, fractions, starts, ends, lengths = (
            part[is_open] for part in (moves, fractions, starts, ends, lengths)
        )
        straight = kinematics.controlled(np.ones(6, dtype=bool)) if straight is None else straight
        middles = _middles(kinematics, points.states[starts], points.states[ends], straight)
        # If the ends are on different branches, the middle falls on one of them, and one half gets no shorter.
        halves = [move_lengths(kinematics, middles, points.states[side]) for side in (starts, ends)]
        found = np.maximum(*halves) < 0.95 * lengths
        lost[moves[~found]] = True
        if not found.any():
            break
        moves, fractions, starts, ends = (part[found] for part in (moves, fractions, starts, ends))
        added, share = len(points.hold) + np.arange(len(moves)), share / 2
        points = points.followed_by(locked_at(kinematics, middles[found]))
        visit(moves, added, fractions + share)
        moves, fractions = np.tile(moves, 2), np.concatenate([fractions, fractions + share])
        starts, ends = np.concatenate([starts, added]), np.concatenate([added, ends])
    return Passage(least, singular, lost)


def along(kinematics: Kinematics, paths: Array, straight: Array | None = None) -> Passage:
    """Examine `paths` (paths, points, variables), and return one entry for each move between two successive points.

    A move is straight in the pose coordinates of the mask `straight`, by default the independent ones. A move
    from or to a NaN state is lost.
    """
    states = paths.reshape(-1, paths.shape[2])
    starts = np.arange(len(states)).reshape(paths.shape[:2])[:, :-1].ravel()
    lost = np.isnan(states[starts, 0] + states[starts + 1, 0])
    passage = Passage(np.where(lost, np.nan, 1.0), np.full((len(starts), paths.shape[2]), np.nan), lost)
    for moves in row_blocks(np.flatnonzero(~lost)) if can_be_singular(kinematics) else ():
        used, indices = np.unique([starts[moves], starts[moves] + 1], return_inverse=True)
        first, last = indices.reshape(2, -1)
        found = _follow(kinematics, locked_at(kinematics, states[used]), first, last, straight, locate=True)
        for whole, part in zip(passage, found, strict=True):
            whole[moves] = part
    return passage


def standing_of(kinematics: Kinematics, states: Array) -> Standing:
    """Return where the `states` lie, as seen along straight moves from [home]. A NaN row is not beyond anything.

    If the tool's straight way meets a singularity, the straight way of the joints may still be clear.
    If [home] itself is singular, no state is beyond it, and only each state's own hold is found.
    """
    solved = ~np.isnan(states[:, 0])
    firm = np.where(solved, 1.0, np.nan)
    standing = Standing(firm, firm.copy(), np.zeros(len(states), dtype=bool))
    if not (can_be_singular(kinematics) and solved.any()):
        return standing
    home = stones = locked_at(kinematics, kinematics.home[None])
    if solved.sum() > 2 * _STEPPING_STONES:
        tried = locked_at(kinematics, subsample(states[solved], _STEPPING_STONES))
        stones = home.followed_by(tried.take(_from_nearest(kinematics, home, tried).least >= NEAR))
    for rows in row_blocks(np.flatnonzero(solved)):
        goals = locked_at(kinematics, states[rows])
        standing.hold[rows] = standing.least[rows] = goals.hold
        if home.hold[0] < NEAR:
            continue
        if len(stones.hold) > 1:
            stepped = _from_nearest(kinematics, stones, goals)
            doubtful = stepped.lost | (stepped.least < NEAR)
            rows, goals = rows[doubtful], goals.take(doubtful)
        passage = _from_nearest(kinematics, home, goals)
        standing.least[rows] = passage.least
        beyond = passage.crosses
        if (unknown := passage.lost & ~beyond).any():
            beyond[unknown] = _is_other_assembly(kinematics, goals.states[unknown])
        standing.beyond[rows] = beyond & (goals.hold >= SINGULAR)
        blocked = (goals.hold >= NEAR) & (beyond | (passage.least < NEAR))
        if blocked.any() and not kinematics.redundancy:
            least = _least_hold_by_joints(kinematics, goals.states[blocked])
            cleared = rows[blocked][least >= NEAR]
            standing.least[cleared], standing.beyond[cleared] = least[least >= NEAR], False
    return standing


def _least_hold_by_joints(kinematics: Kinematics, states: Array) -> Array:
    """Return the least hold while the joints move evenly from [home] to the `states`, or 0 if that leads elsewhere.

    This way goes round the base of a machine that swivels, where the tool's straight way would fold it up.
    """
    least = np.zeros(len(states))
    if (rows := np.flatnonzero(~_is_other_assembly(kinematics, states))).size:
        way = [points for points, _ in kinematics.way_from_home(states[rows, : kinematics.sensed])]
        home = np.broadcast_to(kinematics.home, way[0].shape)
        passage = along(kinematics, np.stack([home, *way[:-1], states[rows]], axis=1))
        least[rows] = np.where(passage.lost, 0, passage.least).reshape(len(rows), -1).min(axis=1)
    return least


def _from_nearest(kinematics: Kinematics, origins: Locked, goals: Locked) -> Passage:
    """Examine the move to each of the `goals` from the nearest of the `origins`."""
    here, there = (part.states / kinematics.scales for part in (origins, goals))
    distances = there @ (-2 * here.T)  # Squared, and less a term that is the same for each origin.
    distances += (here**2).sum(axis=1)
    nearest = distances.argmin(axis=1)
    ends = len(here) + np.arange(len(there))
    return _follow(kinematics, origins.followed_by(goals), nearest, ends, None, locate=False)


def _is_other_assembly(kinematics: Kinematics, states: Array) -> Array:
    """Return a mask of the `states` whose joints mean another pose, or none, in the assembly mode of [home]."""
    return ~same_poses(kinematics, states, kinematics.forward(states[:, : kinematics.sensed]))
