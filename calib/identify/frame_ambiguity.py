"""The changes of the base and platform frames that the measurements cannot detect.

An instrument whose placement is fitted cannot tell where the machine's frames are. Moving those frames changes many
parameters but not the machine's shape, and the user's work and tool offsets absorb the move. This module finds such
changes, so that they are not counted as errors of the calibration.

A change of frames has 12 components: the base's translation and rotation, then the platform's. Translations are in
mm. Rotations are in radians times the machine's size, which makes them mm too.
"""

from collections.abc import Sequence

import numpy as np

from calib.arrays import Array, column_space, null_space
from calib.identify.tool_quantity import ORIENTATION, POSITION, Quantity
from calib.measurements.base import Measurement
from calib.model.kinematics import Kinematics
from calib.model.rotations import RADIANS_PER_DEGREE, skew
from calib.model.structure import Placement

# A rotation of the tool counts as the translation that it causes at this fraction of the machine's size. A larger
# value favours orientation over position, and a smaller one the reverse. It is a round value chosen by judgement.
_LEVER_ARM = 0.1

# Singular values below this count as zero. A smaller value takes rounding errors for real motion. A larger one takes
# small changes of shape for changes of frames. It is a round value chosen by judgement.
_RANK_TOLERANCE = 1e-7

# `generic_states` draws this many states. Too few may miss a degree of freedom, and more cost time. It is a round
# value chosen by judgement.
_GENERIC_STATE_COUNT = 40

# The states are scattered by this fraction of each variable's scale. With less scatter they are nearly alike. With
# more, fewer of them can be assembled. It is a round value chosen by judgement.
_GENERIC_STATE_SCATTER = 0.1


def twist_weights(kinematics: Kinematics) -> Array:
    """Return factors (6, 1) that convert all components of a twist to mm."""
    return np.repeat([1, _LEVER_ARM * kinematics.size * RADIANS_PER_DEGREE], 3)[:, None]


def frame_twists(placement: Placement, size: float) -> Array:
    """Return the tool's twist (rows, 6, 12) for each component of a change of frames."""
    position, rotation = placement.position(placement.platform), placement.rotation(placement.platform)
    twists = np.zeros((placement.rows, 6, 12))
    twists[:, :3, :3], twists[:, :3, 3:6], twists[:, 3:, 3:6] = (
        np.eye(3),
        -skew(position) / size,
        np.eye(3) / size / RADIANS_PER_DEGREE,
    )
    twists[:, :3, 6:9], twists[:, 3:, 9:] = rotation, rotation / size / RADIANS_PER_DEGREE
    return twists


def undetectable_frame_changes(kinematics: Kinematics, measurements: Sequence[Measurement]) -> Array:
    """Return a basis (12, n) of the changes of frames that none of the measurements can detect."""
    placement = kinematics.place(generic_states(kinematics))
    twists = frame_twists(placement, kinematics.size) * twist_weights(kinematics)
    seen = [(measurement.rates_in_base(placement) @ twists).reshape(-1, 12) for measurement in measurements]
    return null_space(np.vstack([np.zeros((0, 12)), *seen]), _RANK_TOLERANCE)


def generic_states(kinematics: Kinematics) -> Array:
    """Return states around the reference configuration that exercise every degree of freedom of the machine."""
    return kinematics.around_home(_GENERIC_STATE_COUNT, _GENERIC_STATE_SCATTER)


def tool_twists(
    kinematics: Kinematics,
    states: Array,
    names: Sequence[str],
    frames: Array,
    scaling: bool = False,
    judged: Quantity = POSITION,
) -> Array:
    """Return the derivative of the tool's pose with respect to the parameters `names`, as twists (rows, 6, names).

    From each parameter's effect, the combination of `frames` (12, n) that matches it best over all rows is
    subtracted. With `scaling`, a uniform change of size is subtracted as well. If the orientation is `judged`, its
    match is made without regard to the position.
    """
    assembly = kinematics.assembly(states, names)
    return without_frame_changes(
        kinematics, assembly, assembly.total_twist(assembly.platform), frames, scaling, judged
    )


def without_frame_changes(
    kinematics: Kinematics,
    assembly: Placement,
    twists: Array,
    frames: Array,
    scaling: bool = False,
    judged: Quantity = POSITION,
) -> Array:
    """Return the tool's `twists` (rows, 6, n) at `assembly`, each minus the change of `frames` that matches it best."""
    allowed, weights = frame_twists(assembly, kinematics.size) @ frames, twist_weights(kinematics)
    if scaling:
        growth = np.pad(assembly.position(assembly.platform) / kinematics.size, [(0, 0), (0, 3)])
        allowed = np.concatenate([allowed, growth[:, :, None]], axis=2)
    flat = (twists * weights).reshape(6 * assembly.rows, -1)
    basis = column_space((allowed * weights).reshape(len(flat), -1), _RANK_TOLERANCE)
    remaining = (flat - basis @ (basis.T @ flat)).reshape(twists.shape) / weights
    if judged is ORIENTATION:
        remaining[:, 3:] = _without_frame_rotations(kinematics, assembly, twists, frames)
    return remaining


def _without_frame_rotations(
    kinematics: Kinematics, assembly: Placement, twists: Array, frames: Array
) -> Array:
    """Return the rotations (rows, 3, n) of the tool's `twists`, each minus the change of `frames` that matches it best.

    The translations have no say here. If only angles were measured, they are uncertain enough to spoil the match.
    """
    allowed = (frame_twists(assembly, kinematics.size) @ frames * twist_weights(kinematics))[:, 3:]
    flat = twists[:, 3:].reshape(3 * assembly.rows, -1)
    basis = column_space(allowed.reshape(len(flat), -1), _RANK_TOLERANCE)
    return (flat - basis @ (basis.T @ flat)).reshape(twists[:, 3:].shape)


def frame_directions(
    kinematics: Kinematics, free: Sequence[str], priors: Array, frames: Array, scaling: bool = False
) -> Array:
    """Return the combinations of `free` parameters whose only effect on the tool is a change of `frames`.

    They are orthonormal columns (free, n), in units of the prior σ. With `scaling`, a uniform change of size counts
    as a change of frames.
    """
    states, factors = generic_states(kinematics), twist_weights(kinematics) * priors
    full_effect = (tool_twists(kinematics, states, free, np.zeros((12, 0))) * factors).reshape(
        6 * len(states), -1
    )
    shape_effect = (tool_twists(kinematics, states, free, frames, scaling) * factors).reshape(
        full_effect.shape
    )
    tolerance = _RANK_TOLERANCE * float(np.linalg.norm(full_effect))
    rigid = null_space(shape_effect, tolerance)
    # Leave out combinations that do not move the tool at all: those are redundant parameters, not frames.
    return rigid @ column_space((full_effect @ rigid).T, 10 * tolerance)
