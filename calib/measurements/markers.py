"""Markers that the platform carries, and first guesses of an instrument's orientation."""

from functools import cache

import numpy as np
from scipy.spatial.transform import Rotation

from calib.arrays import Array, batch_matvec
from calib.model.derivatives import Assembly
from calib.model.rotations import RADIANS_PER_DEGREE, nearest_rotation, skew

# A registration is taken to be the right one if its rms error is below this fraction of the points' spread. A larger
# value may accept a wrong orientation. A smaller one spends time on the other guesses more often. It is a round value
# chosen by judgement.
_CONCLUSIVE_FRACTION = 0.01


def platform_points(assembly: Assembly, offsets: Array) -> tuple[Array, Array, Array]:
    """Return the base-frame positions of points at `offsets` (rows, 3) in the platform frame, with derivatives.

    The results are the positions (rows, 3), their derivative by the offsets (rows, 3, 3), and their derivative by
    the platform's twist (rows, 3, 6).
    """
    base_from_platform = assembly.rotation(assembly.platform)
    arms = batch_matvec(base_from_platform, offsets)
    by_twist = np.concatenate(
        [np.broadcast_to(np.eye(3), (len(arms), 3, 3)), -skew(arms) * RADIANS_PER_DEGREE], axis=2
    )
    return assembly.position(assembly.platform) + arms, base_from_platform, by_twist


@cache
def cube_rotations() -> Array:
    """Return the 24 rotations (24, 3, 3) that map a cube onto itself, the smallest first."""
    matrices = Rotation.create_group("O").as_matrix()
    return matrices[np.argsort(-np.einsum("nii->n", matrices))]


def instrument_rotations(in_base: Array, measured: Array) -> Array:
    """Return guesses (24, 3, 3) of the rotation instrument_from_base.

    `in_base` holds the model's points (rows, 3) and `measured` the instrument's, with NaN for missing axes. The best
    rigid fit comes first, if three points are complete. That fit misleads when the marker is far from the platform's
    origin, so it is followed by its products with the other rotations of a cube, the smallest first.
    """
    complete = ~np.isnan(measured).any(axis=1)
    if complete.sum() < 3:
        return cube_rotations().copy()
    first, second = (points[complete] - points[complete].mean(axis=0) for points in (measured, in_base))
    best = nearest_rotation(first.T @ second)
    return best @ cube_rotations()


def conclusive_rms(measured: Array, unknowns: int) -> float:
    """Return an rms error in mm so small, beside the spread of the points (rows, 3), that only one frame gives it.

    Return zero if there are fewer complete points than `unknowns`, or fewer than three.
    """
    complete = measured[~np.isnan(measured).any(axis=1)]
    if len(complete) < max(unknowns, 3):
        return 0.0
    # Use the second singular value, because points near a line do not determine the rotation about that line.
    return _CONCLUSIVE_FRACTION * float(
        np.linalg.svd(complete - complete.mean(axis=0), compute_uv=False)[1] / np.sqrt(len(complete))
    )


def rotation_vector_of(matrix: Array) -> Array:
    """Return the rotation vector in degrees of one rotation matrix, or of each of several."""
    return Rotation.from_matrix(matrix).as_rotvec(degrees=True)
