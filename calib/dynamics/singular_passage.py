"""The drives' forces along a motion that passes through a drive singularity.

There the drives have no grip on one motion of the platform. The forces stay finite only if the force that the machine
needs does no work along that motion (Ider 2008), which holds for a motion that was planned so. At the singularity
itself they are then a quotient of two vanishing numbers, and are taken as the limit from both sides.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.interpolate import make_interp_spline

from calib.arrays import Array
from calib.dynamics.frame_motion import joint_si_factors
from calib.dynamics.regressor import Motion
from calib.model.kinematics import Kinematics
from calib.model.reference_configuration import without_whole_turns
from calib.model.singularities.hold import can_be_singular, relative_hold

# Rows with a relative hold below one of these are bridged, and as long a time on each side gives the bridge its shape.
# Errors of the readings grow with the inverse cube of the hold, so a narrow bridge may rest on noise. A wide one
# follows the forces less closely. The one that fits best is taken. Chosen on the 2-RPR of the tests, with
# readings of three to nine decimals.
_BRIDGED_HOLDS = (0.05, 0.1)
# Below this relative hold, even the configuration is not taken from the readings. A smaller value lets their rounding
# choose the assembly mode, and a larger one places the singularity less exactly. Chosen on the same trials.
_SOLVED_HOLD = 0.02
# The degree of the polynomial that bridges the forces. A lower one misses their curvature, and a higher one swings
# between the two sides. Chosen on the same trials.
_DEGREE = 4
# The forces count as finite if their unbounded part, at the ends of the narrowest bridge, is below this share of the
# largest force nearby. Less refuses a plan whose coefficients were rounded, and more hides a real peak. Chosen by
# judgement.
_UNBOUNDED_SHARE = 0.05
# A bridge is not used if it misses the forces beside it by more than this share, on average. Less refuses readings with
# four decimals, and more accepts a bridge that rests on noise. Chosen on the same trials.
_WORST_MISFIT = 0.1
# The motion is followed in steps of this share of the joints' scale. Longer steps may jump to the other assembly
# mode, and shorter ones take more time. A round value chosen by judgement.
_STRIDE = 0.01


class PassedForces(NamedTuple):
    """The `forces` (rows, joints) of a whole motion, and the index and the state of the row at each singularity."""

    forces: Array
    rows: list[int]
    states: list[Array]


def forces_through_singularities(
    kinematics: Kinematics,
    times: Array,
    derivatives: list[Array],
    forces_of: Callable[[Motion], Array],
    payloads: Array | None = None,
) -> PassedForces | None:
    """Return the forces of a motion that starts in the reference configuration's assembly mode and then leaves it.

    `derivatives` holds the joints' readings, rates and accelerations at the `times`. Return None unless the motion
    passes straight through each singularity that it comes near, with forces that stay finite.
    """
    if not can_be_singular(kinematics) or kinematics.redundancy:
        return None
    if (states := _followed_states(kinematics, times, derivatives[0])) is None:
        return None
    holds = np.nan_to_num(relative_hold(kinematics, states))
    firm, to_si = holds >= _BRIDGED_HOLDS[0], joint_si_factors(kinematics)
    if firm.all() or not (firm[0] and firm[-1]):
        return None
    direct = np.full(derivatives[0].shape, np.nan)
    motion = Motion(states, derivatives[1] * to_si, derivatives[2] * to_si, payloads=payloads)
    direct[firm] = forces_of(motion.take(firm))
    passed, solved = PassedForces(direct.copy(), [], []), np.flatnonzero(holds >= _SOLVED_HOLD)
    # Each run of rows that are not firm has a firm row before it and one after it.
    for before, after in np.flatnonzero(np.diff(firm)).reshape(-1, 2) + np.array([0, 1]):
        if holds[weakest := before + holds[before:after].argmin()] >= _SOLVED_HOLD:
            return None
        # With its sign changed on the far side, the hold passes smoothly through zero.
        near, far = solved[np.searchsorted(solved, weakest) + np.array([-1, 0])]
        share = holds[near] / (holds[near] + holds[far])
        offsets = times - (times[near] + share * (times[far] - times[near]))
        bridges = filter(None, (_bridge(offsets, holds, direct, level) for level in _BRIDGED_HOLDS))
        best = min(bridges, key=lambda bridge: bridge.misfit, default=None)
        # Noise alone gives a pole of about the size of the misfit.
        if not best or best.misfit > _WORST_MISFIT or best.unbounded > _UNBOUNDED_SHARE + 2 * best.misfit:
            return None
        passed.forces[best.rows] = best.forces
        passed.rows.append(int(np.abs(offsets).argmin()))
        passed.states.append(states[near] + share * (states[far] - states[near]))
    return passed


def _followed_states(kinematics: Kinematics, times: Array, readings: Array) -> Array | None:
    """Return the states in which the passive joints move smoothly, or None if the motion cannot be followed.

    Two assembly modes meet at a singularity. The machine goes on into the other one, since turning back would
    change its velocity at once. Rows close to the singularity may be NaN.
    """
    travel = np.cumsum(np.abs(np.diff(readings, axis=0) / kinematics.joint_scales).max(axis=1))
    stones = np.unique([0, *(np.flatnonzero(np.diff(travel // _STRIDE, prepend=0)) + 1), len(times) - 1])
    rows, found = [0], [kinematics.forward(readings[:1])[0]]
    if np.isnan(found[0][0]):
        return None
    for row in stones[1:][np.diff(times[stones]) > 0]:
        guess = found[-1]
        if len(rows) > 1:
            guess = guess + (guess - found[-2]) * (times[row] - times[rows[-1]]) / np.diff(times[rows[-2:]])
        state = kinematics.track(readings[row][None], guess[None], kinematics.parameters)
        if relative_hold(kinematics, state)[0] >= _SOLVED_HOLD:
            rows.append(row)
            found.append(without_whole_turns(kinematics.structure, state, guess)[0])
    if len(rows) < 2:
        return None
    guesses = make_interp_spline(times[rows], np.array(found), k=1)(times)
    return kinematics.track(readings, guesses, kinematics.parameters)


class _Bridge(NamedTuple):
    """The `forces` at the bridged `rows`. The fit's `misfit` and its `unbounded` part are shares of the forces."""

    rows: slice
    forces: Array
    misfit: float
    unbounded: float


def _bridge(offsets: Array, holds: Array, forces: Array, level: float) -> _Bridge | None:
    """Return the bridge over the rows whose hold is below `level`, or None if too few rows stand beside it.

    `offsets` are the times from the singularity. On both sides together, each of the `forces` is fitted as a polynomial
    plus a pole, c / t. The bridge is the polynomial.
    """
    firm = np.flatnonzero(holds >= level)
    if not 0 < (middle := np.searchsorted(offsets[firm], 0)) < len(firm):
        return None
    before, after = firm[middle - 1], firm[middle]
    half_width = (offsets[after] - offsets[before]) / 2
    sides = firm[np.abs(offsets[firm]) <= 3 * half_width]
    if min((sides <= before).sum(), (sides >= after).sum()) <= _DEGREE:
        return None
    rows, powers = slice(before + 1, after), np.arange(-1, _DEGREE + 1)
    basis, sizes = (offsets[sides, None] / half_width) ** powers, np.abs(forces[sides]).max(axis=0) + 1e-12
    weights = holds[sides, None] ** 3
    coefficients = np.linalg.lstsq(weights * basis, weights * forces[sides], rcond=None)[0]
    return _Bridge(
        rows,
        (offsets[rows, None] / half_width) ** powers[1:] @ coefficients[1:],
        float(np.abs((basis @ coefficients - forces[sides]) / sizes).mean()),
        float((np.abs(coefficients[0]) / sizes).max() * level / _BRIDGED_HOLDS[0]),
    )
