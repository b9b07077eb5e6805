"""How well measured poses agree with the nominal ones, wherever the instrument and its marker may be."""

from typing import NamedTuple

import numpy as np

from calib.arrays import Array

# The first step solves for 15 unknowns from three numbers a row. With fewer rows than this, almost any columns would
# match. More would leave short tables without evidence. Chosen by judgement.
FEWEST_ROWS = 8
# This share of a normal matrix's trace is added to its diagonal. A larger share biases weakly determined unknowns, and
# a smaller one lets rounding errors decide those that are not determined. A round value chosen by judgement.
_RIDGE = 1e-12


class Nominal(NamedTuple):
    """The platform's positions (rows, 3) in mm and its rotations (rows, 3, 3), with NaN where they are unknown."""

    positions: Array
    rotations: Array


class Match(NamedTuple):
    """The best similarity transform from measured points to the nominal ones.

    `scale` is in mm for each measured unit. `misfit` is the remaining rms distance, as a share of the points' spread.
    """

    scale: float
    base_from_instrument: Array
    misfit: float


def spread(points: Array) -> float:
    """Return the rms distance of the complete rows of `points` from their mean."""
    points = points[np.isfinite(points).all(axis=1)]
    return float(np.sqrt(points.var(axis=0).sum())) if len(points) else 0.0


def match_points(nominal: Nominal, measured: Array) -> Match | None:
    """Return how the `measured` points (rows, 3) match a marker on the platform, or None if that cannot be told."""
    if len(measured) != len(nominal.positions):
        return None
    if np.isfinite(np.hstack([measured, nominal.positions])).all(axis=1).sum() < FEWEST_ROWS:
        return None
    scale, rotation, misfit = similarities(nominal, measured)
    return Match(float(scale), rotation, float(misfit)) if 0 < scale < np.inf else None


def similarities(nominal: Nominal, measured: Array) -> tuple[Array, Array, Array]:
    """Return the fields of a `Match` for arrays with any leading dimensions, such as (candidates, rows, 3).

    Rows with NaN do not count. The scale is zero if either set of points does not move.
    """
    known = np.isfinite(measured + nominal.positions).all(axis=-1, keepdims=True)
    count = np.maximum(known.sum(axis=-2, keepdims=True), 1)

    def centred(values: Array) -> Array:
        values = np.where(known, values, 0)
        return (values - values.sum(axis=-2, keepdims=True) / count) * known

    def normalised(values: Array) -> tuple[Array, Array]:
        size = np.sqrt((values**2).sum(axis=(-2, -1), keepdims=True))
        return values / np.where(size, size, 1), size[..., 0, 0]

    points, size = normalised(centred(measured))
    positions = centred(nominal.positions)
    rotations = centred(nominal.rotations.reshape(*positions.shape[:-1], 9))
    # The marker's place t is linear in A·point − R·t = position, if A may be any matrix. So t is found from the part
    # of the rotations that the points do not explain.
    unexplained = rotations - points @ least_squares(points, rotations)
    stacked = (*positions.shape[:-2], -1)
    marker = least_squares(unexplained.reshape(*stacked, 3), -positions.reshape(*stacked, 1))
    expected, extent = normalised(positions + (rotations.reshape(*stacked, 3) @ marker).reshape(points.shape))
    rotation = _nearest_rotation(expected.swapaxes(-1, -2) @ points)
    misfit = normalised(points @ rotation.swapaxes(-1, -2) - expected)[1]
    return extent / np.where(size, size, np.inf), rotation, misfit


def least_squares(design: Array, values: Array) -> Array:
    """Return the solutions (..., unknowns, k) of many small linear problems. What a design leaves open is zero."""
    transposed = design.swapaxes(-1, -2)
    normal = transposed @ design
    ridge = _RIDGE * (1 + np.einsum("...ii->...", normal))[..., None, None] * np.eye(design.shape[-1])
    return np.linalg.solve(normal + ridge, transposed @ values)


def orientation_misfit(nominal: Nominal, match: Match, measured: Array) -> float:
    """Return the rms angle in degrees by which the `measured` rotations (rows, 3, 3) fail to move with the platform."""
    markers = nominal.rotations.swapaxes(1, 2) @ match.base_from_instrument @ measured
    if np.isfinite(markers).all(axis=(1, 2)).sum() < FEWEST_ROWS:
        return np.inf
    return float(angle_spread(markers))


def frame_of_rotations(nominal: Nominal, measured: Array) -> Array:
    """Return the rotation base_from_instrument that suits the `measured` rotations (..., rows, 3, 3) alone.

    With the right one, the marker's rotation on the platform is the same in every row, so their sum is longest. That
    sum is linear in the unknown, which makes this a singular value problem. Rows with NaN do not count.
    """
    sums = np.einsum("...nia,...njb->...abij", np.nan_to_num(nominal.rotations), np.nan_to_num(measured))
    best = np.linalg.svd(sums.reshape(*sums.shape[:-4], 9, 9))[2][..., 0, :].reshape(*sums.shape[:-4], 3, 3)
    return _nearest_rotation(best * np.where(np.linalg.det(best) < 0, -1, 1)[..., None, None])


def angle_spread(rotations: Array, centre: Array | None = None) -> Array:
    """Return the rms angle in degrees of `rotations` (..., rows, 3, 3) from `centre`, or else from their mean.

    Rows with NaN do not count.
    """
    known = np.isfinite(rotations).all(axis=(-2, -1))
    rotations = np.nan_to_num(rotations)
    centre = _nearest_rotation(rotations.sum(axis=-3)) if centre is None else centre
    # The distance between two rotation matrices is √8 times the sine of half the angle between them.
    sines = np.sqrt(((rotations - centre[..., None, :, :]) ** 2).sum(axis=(-2, -1)) / 8)
    angles = 2 * np.degrees(np.arcsin(np.minimum(sines, 1))) * known
    return np.sqrt((angles**2).sum(axis=-1) / np.maximum(known.sum(axis=-1), 1))


def _nearest_rotation(matrices: Array) -> Array:
    left, _, right = np.linalg.svd(matrices)
    left[..., 2] *= np.linalg.det(left @ right)[..., None]
    return left @ right
