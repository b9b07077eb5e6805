"""Velocity transmission factors: the tool's speed divided by the speed of the drives.

The tool's orientation is held constant, as far as the machine can hold it.
"""

import numpy as np

from calib.arrays import Array
from calib.model.commanded_poses import pose_rates
from calib.model.kinematics import Kinematics
from calib.model.pointing import angular_transmission_factors, only_rotates
from calib.model.rotations import RADIANS_PER_DEGREE

# A joint that only rotates the end of its chain, such as a wrist, is given a lever of this fraction of the
# machine's size. A larger value makes its motion count for more in the factors, and a smaller one for less. A round
# value chosen by judgement.
_FALLBACK_LEVER = 0.1


def drive_travel(kinematics: Kinematics) -> Array:
    """Return the travel in mm per unit of each sensed joint, (joints,), at the reference configuration.

    This is the travel of the joint's slider, strut or crank tip, or of the tool on a serial arm. It makes revolute
    and prismatic drives comparable.
    """
    structure, home = kinematics.structure, kinematics.at_home()
    travel = np.zeros(kinematics.sensed)
    for chain in (*structure.chains, *(eyelet for rod in structure.rods for eyelet in rod.path.via)):
        travel = np.maximum(
            travel, np.linalg.norm(home.twist(home.frame(chain), structure.joints)[0, :3], axis=0)
        )
    for length in (closure.length for closure in structure.closures if closure.length):
        for joint in length.derivatives.keys() & set(structure.joints):
            travel[structure.joints.index(joint)] = abs(
                np.ravel(length.derivatives[joint].value(home.values))[0]
            )
    return np.where(travel > 1e-9, travel, _FALLBACK_LEVER * kinematics.size * RADIANS_PER_DEGREE)


def transmission_factors(kinematics: Kinematics, states: Array, held: Array) -> Array:
    """Return the smallest and the largest transmission factor at each state, (rows, 2).

    `held` (6,) is a mask of the independent pose coordinates. The factors are taken over all translations among
    them, while the angles among them stay constant. If the tool only rotates, they are those of its angular speed.
    """
    if only_rotates(kinematics):
        return angular_transmission_factors(kinematics, states)
    placement, names = kinematics.place(states), kinematics.structure.variables
    rates = np.hstack([pose_rates(placement, names)[:, held], placement.gaps(names)[1]]) * kinematics.scales
    moves = kinematics.scales[:, None] * np.linalg.pinv(np.nan_to_num(rates), 1e-14)[:, :, : held[:3].sum()]
    gains = np.linalg.svd(drive_travel(kinematics)[:, None] * moves[:, : kinematics.sensed], compute_uv=False)
    return 1 / np.maximum(gains[:, [0, -1]], 1e-12)


def transmission_within_bounds(
    kinematics: Kinematics, states: Array, held: Array, bounds: tuple[float, float]
) -> Array:
    """Return a mask of the `states` whose transmission factors all lie within `bounds`. A NaN row gives False."""
    least, greatest = transmission_factors(kinematics, states, held).T
    return (least >= bounds[0]) & (greatest <= bounds[1]) & ~np.isnan(states[:, 0])
