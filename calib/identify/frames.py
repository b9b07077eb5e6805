"""The choice of base and platform frames, which many measurements leave open and which harms no work."""

from collections.abc import Sequence

import numpy as np

from calib.arrays import Array, column_space, null_space
from calib.measurements.base import Measurement
from calib.model.kinematics import Kinematics
from calib.model.rotations import RADIAN, skew
from calib.model.structure import Placement

_LEVER = 0.1  # of the machine's size: the arm at which a turn of the tool counts like a shift
_EXACT = 1e-7


def twist_weights(kinematics: Kinematics) -> Array:
    """Factors (6, 1) that put all of a twist in mm."""
    return np.repeat([1, _LEVER * kinematics.size * RADIAN], 3)[:, None]


def frame_twists(placement: Placement, size: float) -> Array:
    """The tool's twist (rows, 6, 12) when the base frame, or the platform frame, shifts or turns."""
    position, rotation = placement.position(placement.platform), placement.rotation(placement.platform)
    twists = np.zeros((placement.rows, 6, 12))
    twists[:, :3, :3], twists[:, :3, 3:6], twists[:, 3:, 3:6] = (
        np.eye(3),
        -skew(position) / size,
        np.eye(3) / size / RADIAN,
    )
    twists[:, :3, 6:9], twists[:, 3:, 9:] = rotation, rotation / size / RADIAN
    return twists


def open_frames(kinematics: Kinematics, measurements: Sequence[Measurement]) -> Array:
    """The changes of frames (12, n) that none of the measurements would notice."""
    tied = sorted({component for measurement in measurements for component in measurement.tied_to_base()})
    twists = frame_twists(kinematics.place(generic_states(kinematics)), kinematics.size) * twist_weights(
        kinematics
    )
    return null_space(twists[:, tied].reshape(-1, 12), _EXACT)


def generic_states(kinematics: Kinematics) -> Array:
    """States that use every freedom of the machine, whatever the data did."""
    return kinematics.around_home(40, 0.1)


def without(twists: Array, allowed: Array, weights: Array) -> Array:
    """`twists` (rows, 6, n), each less the one combination of `allowed` (rows, 6, m) that matches it best."""
    flat = (twists * weights).reshape(6 * len(twists), -1)
    basis = column_space((allowed * weights).reshape(len(flat), -1), _EXACT)
    return (flat - basis @ (basis.T @ flat)).reshape(twists.shape) / weights


def frame_directions(kinematics: Kinematics, free: Sequence[str], priors: Array, frames: Array) -> Array:
    """Orthonormal changes of the `free` parameters, in prior σ, that amount to a change of the open `frames`."""
    assembly = kinematics.assembly(generic_states(kinematics), free)
    weights, twists = twist_weights(kinematics), assembly.motion(assembly.platform) * priors
    rest = without(twists, frame_twists(assembly, kinematics.size) @ frames, weights)
    whole, rest = ((part * weights).reshape(6 * assembly.rows, -1) for part in (twists, rest))
    tolerance = _EXACT * np.linalg.norm(whole)
    rigid = null_space(rest, tolerance)
    # Changes that move nothing at all are a redundancy of the model, not a choice of frames.
    return rigid @ column_space((whole @ rigid).T, 10 * tolerance)
