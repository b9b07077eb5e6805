"""Splitting a toolpath into pieces that are short enough for the controller to interpolate linearly."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from calib.arrays import Array
from calib.formats.correction.poses import PoseCorrector
from calib.formats.correction.reversals import stretches_of
from calib.formats.correction.toolpath import Stretches, Toolpath
from calib.model.effects.kinds import Curve, Cyclic
from calib.model.machine import Machine

# The constants below are all chosen by judgement.

# A piece is checked at the ends of this many equal intervals. A short arc deviates most at its middle, and the quarters
# catch an S-shaped piece. More points would cost more kinematic solutions.
_INTERVALS = 4
# A piece that spans waves of a joint's error is checked again, with the first of these counts that resolves them. One
# that needs still more is halved. Larger counts would join more waves into one piece where they are too small to
# matter.
_FINER_INTERVALS = (16, 64, 256)
# The intervals for each wave. With eight, a crest exceeds the nearest checked point by at most 8 % of its height.
_INTERVALS_PER_WAVE = 8
# A stretch has at most 2**12 = 4096 pieces. Fewer would refuse long moves at tight tolerances, and more would take
# longer to give up on a move that cannot be followed.
_MAX_HALVINGS = 12
# The share of the tolerance that a piece may use at the checked points. The rest covers the deviation between those
# points and the rounding of the output. A smaller share gives more pieces.
_TOLERANCE_SHARE = 0.85
# The part of that share that is set aside on a machine with backlash, for joints that stand still because a piece leads
# them slightly backwards. It must exceed the share of the reversals that are ignored. A smaller part gives more pieces
# near reversals, and a larger one more elsewhere.
_STANDSTILL_SHARE = 0.25


class Piece(NamedTuple):
    """A straight piece that ends at this `fraction` of its move, with the pose (6,) to command there."""

    fraction: float
    target: Array
    is_take_up: bool


def split(corrector: PoseCorrector, path: Toolpath, tolerance: float) -> list[list[Piece]]:
    """Return the pieces of each move, in order, that keep the tool within `tolerance` (mm) of the path.

    The path is first divided at the joints' reversals, where the poses to command jump. Between those they are smooth,
    so halving a piece always brings it closer.
    """
    stretches, judge = stretches_of(corrector, path, tolerance), _Judge(corrector, path, tolerance)
    found: list[tuple[int, float, Piece]] = []
    # Each unfinished piece has the index of its stretch and the share of it at which it starts. All are equally long.
    indices, first, length = np.arange(len(stretches.moves)), np.zeros(len(stretches.moves)), 1.0
    for _ in range(_MAX_HALVINGS + 1):
        parts = _parts(stretches.take(indices), first, first + length)
        close, targets = judge.close_pieces(parts)
        is_take_up = (parts.before != parts.after).any(axis=1)
        found += [
            (indices[n], first[n], Piece(float(parts.last[n]), targets[n], bool(is_take_up[n])))
            for n in np.flatnonzero(close)
        ]
        if close.all():
            pieces: list[list[Piece]] = [[] for _ in path.starts]
            for index, _, piece in sorted(found, key=lambda entry: entry[:2]):
                pieces[stretches.moves[index]].append(piece)
            return pieces
        length /= 2
        indices, first = np.tile(indices[~close], 2), np.concatenate([first[~close], first[~close] + length])
    raise path.error(
        int(stretches.moves[indices.min()]),
        f"this move cannot be followed within {tolerance:g} mm in {2**_MAX_HALVINGS} pieces",
        "Keep it and [home] clear of singularities, divide it into shorter moves, or give a larger --tolerance.",
    )


def _between(starts: Array, ends: Array, shares: Array) -> Array:
    """Return the values at the `shares` of the way, which are exactly the ends at 0 and 1."""
    return np.where(shares == 1, ends, starts + shares * (ends - starts))


def _parts(stretches: Stretches, first: Array, last: Array) -> Stretches:
    """Return the part of each stretch between the shares `first` and `last` (stretches,) of it."""
    return Stretches(
        stretches.moves,
        *(_between(stretches.first, stretches.last, shares) for shares in (first, last)),
        *(_between(stretches.before, stretches.after, shares[:, None]) for shares in (first, last)),
    )


def _shortest_waves(machine: Machine) -> Array:
    """Return the shortest wavelength (joints,) in each joint's error, which is infinite if there is no wave."""
    waves = dict.fromkeys(machine.joints, np.inf)
    for effect in machine.effects:
        if isinstance(effect, Cyclic | Curve):
            wave = effect.period if isinstance(effect, Cyclic) else 2 * effect.step
            waves[effect.joint] = min(waves[effect.joint], wave)
    return np.array(list(waves.values()))


@dataclass(frozen=True)
class _Judge:
    """Decides whether the controller's straight line between a piece's ends keeps the tool within `tolerance`."""

    corrector: PoseCorrector
    path: Toolpath
    tolerance: float

    def close_pieces(self, pieces: Stretches) -> tuple[Array, Array]:
        """Return a mask of the pieces that are close enough, and the pose to command at the end of each."""
        close, targets, travel = self._check(pieces, _INTERVALS)
        needed = _INTERVALS_PER_WAVE * (travel / _shortest_waves(self.corrector.machine)).max(axis=1)
        unresolved = close & (needed > _INTERVALS)
        for intervals in _FINER_INTERVALS:
            if (chosen := unresolved & (needed <= intervals)).any():
                close[chosen] = self._check(pieces.take(chosen), intervals)[0]
                unresolved &= ~chosen
        return close & ~unresolved, targets

    def _check(self, pieces: Stretches, intervals: int) -> tuple[Array, Array, Array]:
        """Check the pieces at the ends of equal `intervals`. Return as above, and also how far each joint travels."""
        corrector, shares = self.corrector, np.linspace(0, 1, intervals + 1)
        poses = self.path.poses(pieces.moves, _between(pieces.first[:, None], pieces.last[:, None], shares))
        directions = _between(pieces.before[:, None], pieces.after[:, None], shares[:, None])
        states, readings = corrector.solve(poses, self.path.conditions(directions.reshape(len(poses), -1)))
        targets = corrector.poses_to_command(poses, states, readings)
        self.path.require_reach(pieces.moves, targets)
        targets = targets.reshape(len(pieces.moves), len(shares), -1)
        chord = targets[:, :1] + shares[:, None] * (targets[:, -1:] - targets[:, :1])
        deviation = np.linalg.norm((targets - chord) * corrector.weights, axis=2).max(axis=1)
        set_aside = _STANDSTILL_SHARE * corrector.backlash.any()
        close = deviation <= (_TOLERANCE_SHARE - set_aside) * self.tolerance
        if set_aside and close.any():
            middles = states[intervals // 2 :: len(shares)]
            lag = self._standstill(pieces.take(close), chord[close], middles[close])
            close[close] = lag <= set_aside * self.tolerance
        travel = np.abs(corrector.steps(readings.reshape(directions.shape))).sum(axis=1)
        return close, targets[:, -1], travel

    def _standstill(self, pieces: Stretches, chord: Array, states: Array) -> Array:
        """Return how far (mm) the tool can be off because joints do not follow the `chord` (pieces, points, 6).

        Where a joint hardly moves, the controller's straight line may lead its motor backwards a little, though the
        corrected path does not. The joint then stands still in its backlash. `states` has one state in each piece.
        """
        corrector, nominal = self.corrector, self.corrector.nominal.kinematics
        # If the joints outnumber the pose's coordinates, the controller's choice of them is not ours to make.
        if not corrector.sets_every_joint:
            return np.zeros(len(chord))
        sent = nominal.inverse(chord.reshape(-1, chord.shape[2]), corrector.given)[:, : nominal.sensed]
        pushing = np.where(pieces.before == pieces.after, pieces.after, 0)[:, None]
        advance = np.cumsum(corrector.steps(sent.reshape(*chord.shape[:2], -1)) * pushing, axis=1)
        lost = (np.maximum.accumulate(np.maximum(advance, 0), axis=1) - advance).max(axis=1)
        return (np.minimum(lost, np.abs(corrector.backlash)) * corrector.gains(states)).sum(axis=1)
