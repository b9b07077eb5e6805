"""Tell the modes of an overconstrained mechanism apart, by following its joints from the reference configuration.

Its Jacobian is not square, so it lacks the signs that `assembly_modes` compares. But a state is in the home's assembly
mode if the machine arrives there when its joints move, and in the home's working mode if no elbow flips on the way.
"""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from calib.arrays import Array
from calib.model.commanded_poses import CommandedPoses, poses_of
from calib.model.reference_configuration import SAME_SOLUTION, without_whole_turns

if TYPE_CHECKING:  # The kinematics use this check.
    from calib.model.kinematics import Kinematics

# The constants below are all round values chosen by judgement.

# The stages of the way. More see two flips that come close together, and take longer.
_STAGES = 8
# The damping of idle motions, in scaled units. More blurs the rates near a singularity, and less amplifies rounding.
_DAMPING = 1e-10
# Below this ratio of its singular values, the home is taken to have a stretched elbow, and so no side to keep. A larger
# ratio leaves more machines unchecked. A smaller one lets the errors of the axes choose the side.
_STRETCHED = 0.01


class Way(NamedTuple):
    """What happens as the joints move evenly from [home] to those of some states.

    `arrives` (rows,) marks the states that the machine then takes. `flips` (rows,) counts the times that an elbow
    passes its stretched or folded position. `last_safe` (rows, variables) is the last state well before any flip.
    """

    arrives: Array
    flips: Array
    last_safe: Array


def follow_joints(kinematics: "Kinematics", states: Array, given: Array) -> Way:
    """Follow the way to the `states`. A flip is a reversal of the joints' effect on the pose coordinates `given`."""
    rates = _pose_by_joints(kinematics, kinematics.home[None], given)
    gains = np.linalg.svd(rates[0], compute_uv=False)
    has_sides = len(gains) == kinematics.sensed and gains[-1] > _STRETCHED * gains[0]
    flips = np.zeros(len(states), dtype=int)
    last_safe = before = np.tile(kinematics.home, (len(states), 1))
    for points, _ in kinematics.way_from_home(states[:, : kinematics.sensed], _STAGES):
        earlier, rates = rates, _pose_by_joints(kinematics, points, given)
        flips += has_sides & (np.linalg.det(earlier.swapaxes(1, 2) @ rates) < 0)
        last_safe, before = np.where(flips[:, None] == 0, before, last_safe), points
    apart = without_whole_turns(kinematics.structure, points, states) - states
    return Way((np.abs(apart) < SAME_SOLUTION * kinematics.scales).all(axis=1), flips, last_safe)


def _pose_by_joints(kinematics: "Kinematics", states: Array, given: Array) -> Array:
    """Return the scaled derivatives (rows, given, joints) of the pose, with the loops kept closed."""
    placement, sensed, scales = (
        kinematics.place(states),
        kinematics.sensed,
        kinematics.scales / kinematics.size,
    )
    gaps = placement.gaps(kinematics.structure.variables)[1] * scales
    here = CommandedPoses(poses_of(placement), given)
    pose = here.errors(placement, np.arange(len(states)), kinematics.size)[1] * scales
    normal = gaps[:, :, sensed:].swapaxes(1, 2) @ gaps
    following = np.linalg.solve(
        normal[:, :, sensed:] + _DAMPING * np.eye(normal.shape[1]), normal[:, :, :sensed]
    )
    return pose[:, :, :sensed] - pose[:, :, sensed:] @ following
