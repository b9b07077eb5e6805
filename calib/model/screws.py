"""The instantaneous motions of the platform as a system of screws: its translations, rotations and pitches."""

from typing import NamedTuple

import numpy as np

from calib.arrays import Array, column_space, null_space
from calib.model.kinematics import Kinematics
from calib.model.singularities.hold import scaled_jacobians

# A motion counts as a translation if it rotates by less than this many radians while it moves by the machine's size. A
# smaller value would take the errors of a calibrated machine for rotations. A larger one would overlook real ones. It
# also decides whether two axes are square. A round value chosen by judgement.
_NEGLIGIBLE_ROTATION = 0.02
# A combination of motions leaves the platform still if it moves it by less than this share of the most. A larger value
# would overlook motion through a short lever, and a smaller one would count rounding errors. Chosen by judgement.
_NEGLIGIBLE_MOTION = 1e-6


class ScrewSystem(NamedTuple):
    """The numbers of independent `translations` and `rotations`, and the finite principal `pitches`.

    A pitch is the advance along a screw's axis in mm for each radian. It is zero for a pure rotation. An axis along
    which the platform can also translate has every pitch, and is left out.
    """

    translations: int
    rotations: int
    pitches: Array


def platform_twists(kinematics: Kinematics, state: Array) -> Array:
    """Return twists (6, motions) that span the platform's motions at a regular `state`, in the machine's size."""
    jacobian, twists = (part[0] for part in scaled_jacobians(kinematics, state[None]))
    if not len(jacobian):
        return twists
    return twists @ np.linalg.svd(jacobian)[2][kinematics.mobility.rank :].T


def screw_system(twists: Array, size: float) -> ScrewSystem:
    """Return the system that `twists` (6, motions) span. Their velocities are in units of `size` mm for each radian.

    With spins W and velocities V, the principal pitches h solve det(sym(WᵀV) − h·WᵀW) = 0. Every motion has a pitch
    between the least and the greatest of them.
    """
    basis = column_space(twists, _NEGLIGIBLE_MOTION * np.linalg.norm(twists))
    axes, spins, combinations = np.linalg.svd(basis[3:])
    count = int((spins > _NEGLIGIBLE_ROTATION).sum())
    velocities = basis[:3] @ combinations.T
    # The first motions now spin about orthogonal `axes`, and the others are translations.
    axes, per_radian, translations = (
        axes[:, :count],
        velocities[:, :count] / spins[:count],
        velocities[:, count:],
    )
    settled = null_space(translations.T @ axes, _NEGLIGIBLE_ROTATION)
    advance = settled.T @ axes.T @ per_radian @ settled
    return ScrewSystem(basis.shape[1] - count, count, size * np.linalg.eigvalsh((advance + advance.T) / 2))
