"""How firmly a closed mechanism holds its platform, which is the measure of nearness to a parallel singularity.

Lock the sensed joints, and open the loops by small gaps. The *hold* is the size of those gaps divided by how far the
platform can then move. It is zero at a drive singularity, where the drives lose their grip, and at a constraint
singularity, where the platform gains a degree of freedom. It needs no square Jacobian, so it also serves mechanisms
with redundant constraints or sensors. Motions that leave the platform still, such as a rod's spin or the gimbal lock of
a passive joint, do not lower it.

Lengths are in units of the machine's size and angles in radians. A *relative* hold is 1 around [home].
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from calib.arrays import Array, row_blocks
from calib.model.kinematics import Kinematics
from calib.model.rotations import RADIANS_PER_DEGREE

# The constants below are all round values chosen by judgement.

# A configuration is near a singularity if its relative hold is below this. A smaller value lets the machine go where
# the drives barely hold it. A larger one objects to usable poses.
NEAR = 1 / 30
# It counts as singular below this. The errors of a calibrated, overconstrained machine keep its hold slightly above
# zero, so a smaller value would miss its singularities. A larger one would take a close pass for a crossing.
SINGULAR = 0.01
# Near a constraint singularity, the platform gives way by more than this many times the usual amount in a direction
# that the drives do not control. Where the drives lose their grip at the same pose, it gives only about ten times, so a
# much larger value would call that a drive singularity. A smaller one would blame a constraint that is merely weak.
_LOOSE_CONSTRAINT = 3
# This is added in quadrature to each singular value of the Jacobian, so that idle motions do not make it singular. A
# larger value blurs the place of a singularity. The square of a smaller one would be lost in rounding errors.
_REGULARISATION = 1e-6
# The usual hold is taken to be at least this, for a machine that is singular all around its reference configuration.
# A larger value would object to machines with a very small platform, and a smaller one would trust rounding errors.
_LEAST_USUAL_HOLD = 1e-3
# The number of states around the reference configuration that give the usual hold, and their scatter in each
# variable's scale. More take longer. Nearer ones share a singularity at [home], and further ones may leave the reach.
_USUAL_COUNT = 8
_USUAL_SPREAD = 0.1


class Locked(NamedTuple):
    """The mechanism at some `states` (rows, variables), with its sensed joints locked.

    `jacobian` (rows, equations, passive) holds the scaled derivatives of the gaps, `inverse` its pseudo-inverse, and
    `hold` (rows,) the relative hold.
    """

    states: Array
    jacobian: Array
    inverse: Array
    hold: Array

    def take(self, rows: Array) -> "Locked":
        """Return some of the rows."""
        return Locked(*(part[rows] for part in self))

    def followed_by(self, other: "Locked") -> "Locked":
        """Return these rows, and then those of `other`."""
        return Locked(*map(np.concatenate, zip(self, other, strict=True)))


def scaled_jacobians(kinematics: Kinematics, states: Array, first: int = 0) -> tuple[Array, Array]:
    """Return the derivatives of the gaps and the platform's twist by the variables from the index `first` on.

    The shapes are (rows, equations, variables) and (rows, 6, variables). All entries are scaled to about one.
    """
    placement, names = kinematics.place(states), kinematics.structure.variables[first:]
    weights = np.repeat([1 / kinematics.size, RADIANS_PER_DEGREE], 3)[:, None]
    return (
        np.ascontiguousarray(placement.gaps(names)[1]) * (kinematics.scales[first:] / kinematics.size),
        np.ascontiguousarray(placement.twist(placement.platform, names))
        * (weights * kinematics.scales[first:]),
    )


def _absolute(kinematics: Kinematics, states: Array) -> Locked:
    """Return the locked mechanism with its absolute hold."""
    jacobian, twists = scaled_jacobians(kinematics, states, kinematics.sensed)
    transposed = jacobian.swapaxes(1, 2)
    compliance = np.linalg.inv(transposed @ jacobian + _REGULARISATION**2 * np.eye(jacobian.shape[2]))
    give = np.abs(np.einsum("nij,nij->n", twists @ compliance, twists))
    # The platform may have no give at all, if only sensed joints lead to it.
    return Locked(states, jacobian, compliance @ transposed, 1 / np.sqrt(np.maximum(give, 1e-6)))


@lru_cache(maxsize=16)
def _usual_hold(kinematics: Kinematics) -> float:
    """Return the absolute hold at the reference configuration, or the median around it if that is greater."""
    states = np.vstack([kinematics.home, kinematics.around_home(_USUAL_COUNT, _USUAL_SPREAD)])
    holds = _absolute(kinematics, states).hold
    return float(max(holds[0], np.median(holds[1:]), _LEAST_USUAL_HOLD))


def locked_at(kinematics: Kinematics, states: Array) -> Locked:
    """Return the locked mechanism at closed `states`, none of which may be NaN."""
    locked = _absolute(kinematics, states)
    return locked._replace(hold=locked.hold / _usual_hold(kinematics))


def can_be_singular(kinematics: Kinematics) -> bool:
    """Return whether the machine has loops with passive joints. Others have no parallel singularity."""
    return bool(kinematics.structure.closures and kinematics.structure.passive)


def relative_hold(kinematics: Kinematics, states: Array) -> Array:
    """Return the relative hold (rows,) at `states`. It is NaN for a NaN row, and 1 for a serial arm."""
    solved = ~np.isnan(states).any(axis=1)
    holds = np.where(solved, 1.0, np.nan)
    if can_be_singular(kinematics):
        for rows in row_blocks(np.flatnonzero(solved)):
            holds[rows] = locked_at(kinematics, states[rows]).hold
    return holds


def nearly_singular(kinematics: Kinematics, states: Array) -> Array:
    """Return a mask of the `states` near a parallel singularity, where the platform is barely held."""
    return relative_hold(kinematics, states) < NEAR


def singularity_type(kinematics: Kinematics, state: Array) -> str:
    """Return 'constraint' or 'drive' for a `state` (variables,) at or near a singularity.

    With the drives free, the platform has no hold along its degrees of freedom. At a constraint singularity, it has
    hardly any in one more direction.
    """
    jacobian, twists = (part[0] for part in scaled_jacobians(kinematics, state[None]))
    width = jacobian.shape[1]
    _, values, directions = np.linalg.svd(np.vstack([jacobian, _REGULARISATION * np.eye(width)]))
    gives = np.linalg.svd(twists @ directions.T / values, compute_uv=False)
    further = gives[kinematics.mobility.freedoms :].max(initial=0)
    return "constraint" if further * _usual_hold(kinematics) > _LOOSE_CONSTRAINT else "drive"
