"""Rotations in degrees, for any leading dimensions. R = Rz(yaw) Ry(pitch) Rx(roll)."""

import numpy as np
from scipy.spatial.transform import Rotation

from calib.arrays import Array

RADIAN = np.pi / 180  # radians in a degree
_IDENTITY = np.eye(3)
_SKEWS = np.cross(_IDENTITY[:, None], -_IDENTITY).reshape(3, 9)  # of the three unit vectors


def from_angles(angles: Array) -> Array:
    """Matrices (..., 3, 3) from roll, pitch, yaw (..., 3)."""
    return Rotation.from_euler("xyz", angles, degrees=True).as_matrix()


def to_angles(matrices: Array) -> Array:
    """Roll, pitch, yaw (..., 3). At a pitch of ±90° the roll is zero and the yaw takes the turn."""
    level = np.hypot(matrices[..., 0, 0], matrices[..., 1, 0])
    upright = level < 1e-9
    roll = np.where(upright, 0.0, np.arctan2(matrices[..., 2, 1], matrices[..., 2, 2]))
    yaw = np.where(
        upright,
        np.arctan2(-matrices[..., 0, 1], matrices[..., 1, 1]),
        np.arctan2(matrices[..., 1, 0], matrices[..., 0, 0]),
    )
    return np.stack([roll, np.arctan2(-matrices[..., 2, 0], level), yaw], axis=-1) / RADIAN


def angle_rates(angles: Array) -> Array:
    """Matrices (..., 3, 3) that turn a spin in the base frame into rates of roll, pitch and yaw."""
    pitch, yaw = angles[..., 1] * RADIAN, angles[..., 2] * RADIAN
    zero = np.zeros_like(yaw)
    roll_row = np.stack([np.cos(yaw), np.sin(yaw), zero], axis=-1) / np.cos(pitch)[..., None]
    pitch_row = np.stack([-np.sin(yaw), np.cos(yaw), zero], axis=-1)
    yaw_row = roll_row * np.sin(pitch)[..., None] + [0, 0, 1]
    return np.stack([roll_row, pitch_row, yaw_row], axis=-2)


def from_vector(vectors: Array) -> Array:
    """Matrices from rotation vectors (axis times angle). For one vector, scipy's takes several times as long."""
    cross, angle = _cross_and_angle(np.asarray(vectors))
    return _IDENTITY + np.sin(angle) / angle * cross + _versine(angle) * cross @ cross


def to_vector(matrices: Array) -> Array:
    """Rotation vectors (rows, 3) from matrices (rows, 3, 3)."""
    sines = (matrices[:, [2, 0, 1], [1, 2, 0]] - matrices[:, [1, 2, 0], [2, 0, 1]]) / 2
    angle = np.arctan2(np.linalg.norm(sines, axis=1), (np.einsum("nii->n", matrices) - 1) / 2)
    vectors = sines / np.sinc(angle / np.pi)[:, None] / RADIAN
    # The short formula is far quicker than scipy's, but loses the axis near half a turn.
    if (far := angle > 3).any():
        vectors[far] = Rotation.from_matrix(matrices[far]).as_rotvec(degrees=True)
    return vectors


def skew(vectors: Array) -> Array:
    """Matrices with skew(a) @ b = a × b."""
    return (vectors @ _SKEWS).reshape(*vectors.shape, 3)


def spin_from_vector_rate(vectors: Array) -> Array:
    """The left Jacobian: the spin, in the outer frame, that a change of a rotation vector makes."""
    cross, angle = _cross_and_angle(vectors)
    return _IDENTITY + _versine(angle) * cross + (angle - np.sin(angle)) / angle**3 * cross @ cross


def vector_rate_from_spin(vectors: Array) -> Array:
    """The inverse of `spin_from_vector_rate`."""
    cross, angle = _cross_and_angle(vectors)
    return _IDENTITY - cross / 2 + (1 - angle / 2 / np.tan(angle / 2)) / angle**2 * cross @ cross


def _cross_and_angle(vectors: Array) -> tuple[Array, Array]:
    # Below 1e-5 rad the factors that use the angle are constant to rounding, and would divide by zero.
    angle = np.maximum(np.sqrt((vectors * vectors).sum(axis=-1)) * RADIAN, 1e-5)
    return skew(vectors * RADIAN), angle[..., None, None]


def _versine(angle: Array) -> Array:
    """(1 − cos) over the angle squared, without the cancellation."""
    return 2 * (np.sin(angle / 2) / angle) ** 2


def nearest_rotation(matrix: Array) -> Array:
    """The proper rotation closest to a 3×3 matrix."""
    left, _, right = np.linalg.svd(matrix)
    return left @ np.diag([1, 1, np.linalg.det(left @ right)]) @ right


def wrapped(degrees: Array) -> Array:
    """Angles within ±180°."""
    return (degrees + 180) % 360 - 180
