"""Find every way in which a closed mechanism can be assembled with given readings of its joints.

The loops are closed from random starts, round after round, until the rounds bring nothing new and even the rarest
assembly has been found several times. An assembly that was still missed would have to attract far fewer starts than
all the others. Such assemblies lie close to another one, across a singularity, so each new find is also followed in the
direction in which it is held least. That makes a miss unlikely, but it is no proof.
"""

from typing import NamedTuple

import numpy as np

from calib.arrays import Array
from calib.model.kinematics import Kinematics
from calib.model.other_modes import platform_frames
from calib.model.reference_configuration import without_whole_turns
from calib.model.rotations import RADIANS_PER_DEGREE
from calib.model.singularities.hold import scaled_jacobians

# The constants below are all round values chosen by judgement.

# The starts in a round, and the most rounds. More find rarer assemblies, and take longer.
_STARTS = 500
_MAX_ROUNDS = 40
# The search ends once every assembly has been found this often. An assembly as rare as the rarest is then missed with a
# chance of about e⁻⁸. A higher number takes longer.
_ENOUGH_FINDS = 8
# The distances of the starts beside a find, in each variable's scale. More of them miss fewer close neighbours.
_BESIDE = (0.01, 0.03, 0.1, 0.3, 1.0)
# A passive length starts within this many machine sizes of zero. Less misses distant assemblies. More wastes steps.
_LENGTH_SPREAD = 1.5
# The steps for each start, and their greatest length in each variable's scale. More or longer steps reach more
# solutions. Most starts that are not done by then have run into a local minimum.
_STEPS = 80
_LONGEST_STEP = 1.0
# A start has settled when its step is below this. A larger value leaves a double root too rough to be recognised.
_SETTLED_STEP = 1e-7
# Poses are the same if they differ by less than this share of the machine's size, or of a radian. A larger value merges
# assemblies near a singularity. A smaller one lists a singular assembly, which converges slowly, several times.
_SAME_POSE = 1e-3
# If the platform moves freely there is no end to its poses, so the search stops at this many. A hexapod has up to 40.
MAX_ASSEMBLIES = 200
# With redundant sensors, another assembly counts if it fits the readings to this share of the machine's size. A larger
# value lists near misses that the sensors would tell apart. A smaller one would drop those that only rounding spoils.
_FITS_READINGS = 1e-5


class Assemblies(NamedTuple):
    """The `states` (assemblies, variables) that were found from so many `starts`, and whether the search `settled`."""

    states: Array
    starts: int
    settled: bool


def all_assemblies(kinematics: Kinematics, readings: Array, known: Array) -> Assemblies:
    """Return one state for each pose that the platform can have at the `readings` (joints,).

    The `known` states (rows, variables) come first. Assemblies that differ only within a leg count as one, and the one
    nearest to the reference configuration stands for them.
    """
    rng, states, finds = np.random.default_rng(0), list(known), [0] * len(known)
    frames, last_news = list(platform_frames(kinematics, known)), 1
    followed = 0  # The number of assemblies beside which the search has looked.
    for rounds in range(1, _MAX_ROUNDS + 1):
        closed = _closed_from(kinematics, _random_starts(kinematics, readings, rng))
        drawn = len(closed)
        if fresh := states[followed:]:
            closed = np.vstack(
                [closed, _closed_from(kinematics, _starts_beside(kinematics, np.array(fresh)))]
            )
        followed = len(states)
        for row, (state, frame) in enumerate(zip(closed, platform_frames(kinematics, closed), strict=True)):
            apart = np.abs(np.reshape(frames, (-1, *frame.shape)) - frame).max(axis=(1, 2))
            if apart.min(initial=np.inf) >= _SAME_POSE:
                states, frames, finds, last_news = (
                    [*states, state],
                    [*frames, frame],
                    [*finds, int(row < drawn)],
                    rounds,
                )
                continue
            finds[index := int(apart.argmin())] += row < drawn
            if index >= len(known):
                states[index] = min(states[index], state, key=lambda own: _distance(kinematics, own))
        settled = rounds >= 2 * last_news and min(finds, default=_ENOUGH_FINDS) >= _ENOUGH_FINDS
        if settled or len(states) > MAX_ASSEMBLIES:
            break
    found = np.reshape(states[:MAX_ASSEMBLIES], (-1, len(kinematics.home)))
    return Assemblies(found, rounds * _STARTS, settled)


def _distance(kinematics: Kinematics, state: Array) -> float:
    return float(np.linalg.norm((state - kinematics.home) / kinematics.scales))


def _random_starts(kinematics: Kinematics, readings: Array, rng: np.random.Generator) -> Array:
    """Return states with the `readings`, passive angles all round the circle, and lengths of either sign."""
    structure = kinematics.structure
    is_angle = np.array([structure.units[name] == "deg" for name in structure.variables])
    spread = kinematics.scales * np.where(is_angle, 180 * RADIANS_PER_DEGREE, _LENGTH_SPREAD)
    starts = spread * rng.uniform(-1, 1, (_STARTS, len(spread)))
    starts[::2] += kinematics.home  # The machine may stand far from the origin.
    starts[:, : kinematics.sensed] = readings
    return starts


def _starts_beside(kinematics: Kinematics, states: Array) -> Array:
    """Return starts on both sides of each of the `states`, in the direction that opens the loops least."""
    jacobians = scaled_jacobians(kinematics, states, kinematics.sensed)[0]
    weakest = np.linalg.svd(jacobians)[2][:, -1 - kinematics.mobility.idle]
    moves = np.pad(weakest, ((0, 0), (kinematics.sensed, 0))) * kinematics.scales
    return np.vstack([states + side * distance * moves for side in (-1, 1) for distance in _BESIDE])


def _closed_from(kinematics: Kinematics, starts: Array) -> Array:
    """Return the closed states that Levenberg-Marquardt steps reach from `starts`, without the starts that fail."""
    sensed, scales = kinematics.sensed, kinematics.scales[kinematics.sensed :]

    def linearised(states: Array) -> tuple[Array, Array]:
        gaps, rates = kinematics.place(states).gaps(kinematics.structure.passive)
        return gaps / kinematics.size, np.ascontiguousarray(rates) * (scales / kinematics.size)

    states, rows, damping = starts.copy(), np.arange(len(starts)), np.full(len(starts), 1e-2)
    gaps, rates = linearised(states)
    settled = np.zeros(len(starts), dtype=bool)
    for _ in range(_STEPS):
        transposed = rates[rows].swapaxes(1, 2)
        normal = transposed @ rates[rows] + damping[rows, None, None] * np.eye(len(scales))
        step = -np.linalg.solve(normal, transposed @ gaps[rows, :, None])[:, :, 0]
        length, trial = np.abs(step).max(axis=1), states[rows]
        trial[:, sensed:] += scales * step / np.maximum(1, length / _LONGEST_STEP)[:, None]
        trial_gaps, trial_rates = linearised(trial)
        better = (trial_gaps**2).sum(axis=1) <= (gaps[rows] ** 2).sum(axis=1)
        moved = rows[better]
        states[moved], gaps[moved], rates[moved] = trial[better], trial_gaps[better], trial_rates[better]
        damping[rows] = np.maximum(damping[rows] * np.where(better, 0.2, 8), 1e-13)
        settled[rows] = length < _SETTLED_STEP
        if not (rows := rows[~settled[rows]]).size:
            break
    tolerance = max(
        kinematics.closure_tolerance / kinematics.size, _FITS_READINGS * bool(kinematics.redundancy)
    )
    worst = np.abs(gaps).max(axis=1)
    # Next to a singularity the steps shrink slowly, though the loops have long been closed.
    is_closed = (settled & (worst < tolerance)) | (worst < _SETTLED_STEP**2 * 1e3)
    closed = without_whole_turns(kinematics.structure, states[is_closed], kinematics.home)
    closed[:, :sensed] = starts[0, :sensed]
    return closed
