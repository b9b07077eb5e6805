"""Linear estimation from filtered forces whose noise is shared between drives and coloured in time."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import fft
from scipy.linalg import solve_triangular

from calib.arrays import Array

_BAND_FREEDOMS = 60  # the fewest from which the residuals' level in a band of frequencies is estimated
_BLOCKS, _FOLDS = 10, 5
_FLOOR = 1e-6  # of the largest force: no drive is known better, and rounding must not look significant


@dataclass(frozen=True, eq=False)
class LinearFit:
    """`design` (parameters, joints, samples) against `forces` (joints, samples), of which `whole` are unmasked.

    `scatter` (periods, joints, samples) is how repeated periods differ; its squares add up to the noise's variance.
    """

    design: Array
    forces: Array
    whole: Array
    scatter: Array | None = None
    ordinary: bool = False

    def _weighted(self, whitening: Array) -> tuple[Array, Array]:
        return (whitening @ self.design).reshape(len(self.design), -1), (whitening @ self.forces).ravel()

    def _solution(self, whitening: Array) -> Array:
        return _least_squares(*self._weighted(whitening))

    @cached_property
    def pure_noise(self) -> Array | None:
        """The covariance between drives that the periods show."""
        if self.scatter is None:
            return None
        return self._floored(np.einsum("pin,pjn->ij", self.scatter, self.scatter) / self.scatter.shape[2])

    @cached_property
    def noise(self) -> Array:
        """The covariance between drives: the periods' if that explains the residuals, else the residuals' own."""
        whitening, counts = np.eye(len(self.forces)), np.maximum(self.whole.sum(axis=1), 1)
        spare = max(1 - len(self.design) / counts.sum(), 0.05)
        for _ in range(3):
            residuals = self.forces - np.tensordot(self._solution(whitening), self.design, 1)
            noise = residuals @ residuals.T / np.sqrt(np.outer(counts, counts)) / spare
            # With few samples the correlations are mostly chance, and would be trusted too far.
            doubt = min(1, len(noise) / (spare * counts.mean()))
            noise = self._floored((1 - doubt) * noise + doubt * np.diag(np.diag(noise)))
            whitening = _whitening(noise)
        if self.pure_noise is not None and np.trace(np.linalg.solve(self.pure_noise, noise)) < 1.5 * len(
            noise
        ):
            return self.pure_noise
        return noise

    def _floored(self, noise: Array) -> Array:
        # A drive that never moved has no equations, and any weight will do for it.
        idle = ~self.whole.any(axis=1) * np.diag(noise).max()
        return noise + np.diag(idle + (_FLOOR * np.abs(self.forces).max()) ** 2 + 1e-30)

    @cached_property
    def weights(self) -> Array:
        """What the drives' equations are multiplied by, (joints, joints)."""
        return np.eye(len(self.forces)) if self.ordinary else _whitening(self.noise)

    @cached_property
    def values(self) -> Array:
        """The estimate."""
        return self._solution(self.weights)

    def residuals(self, values: Array | None = None) -> Array:
        """Predicted less measured, (joints, samples)."""
        return np.tensordot(self.values if values is None else values, self.design, 1) - self.forces

    @cached_property
    def covariance(self) -> Array:
        """Of the estimate: a sandwich, with the residuals' level estimated band by band of frequency."""
        whitening, shape = _whitening(self.noise), self.design.shape
        design, forces = (fft.dct(whitening @ part, norm="ortho") for part in (self.design, self.forces))
        basis, triangle = np.linalg.qr(design.reshape(len(design), -1).T)
        residuals = forces.ravel() - basis @ (basis.T @ forces.ravel())
        freedoms = (1 - (basis**2).sum(axis=1)).reshape(forces.shape).sum(axis=0)
        squares = (residuals.reshape(forces.shape) ** 2).sum(axis=0)
        if self.scatter is not None and self.noise is self.pure_noise:  # more witnesses, so narrower bands
            spare = len(self.scatter) - 1
            squares += spare * (fft.dct(whitening @ self.scatter, norm="ortho") ** 2).sum(axis=(0, 1))
            freedoms += spare * len(forces)
        levels = _levels(squares, freedoms)
        # Masked samples hold no noise and no information, and would dilute the level.
        levels = np.maximum(levels / max(self.whole.mean(), 0.05), 1e-2)
        if self.ordinary:
            plain = fft.dct(self.design, norm="ortho").reshape(len(design), -1).T
            pulls = np.linalg.inv(whitening).T @ np.linalg.pinv(plain).reshape(shape)
        else:
            pulls = solve_triangular(triangle, basis.T).reshape(shape)
        root = (pulls * np.sqrt(levels)).reshape(len(design), -1)
        return root @ root.T

    @cached_property
    def white_covariance(self) -> Array:
        """The covariance if the residuals were not correlated in time."""
        root = np.linalg.inv(np.linalg.qr(self._weighted(_whitening(self.noise))[0].T, mode="r"))
        return root @ root.T

    @cached_property
    def held_out(self) -> Array:
        """The residuals of each stretch of time under a fit to the other stretches."""
        samples = self.forces.shape[1]
        folds, design = np.arange(samples) * _BLOCKS // samples % _FOLDS, self.weights @ self.design
        residuals, forces = np.empty(self.forces.shape), self.weights @ self.forces
        for fold in range(_FOLDS):
            others = folds != fold
            values = _least_squares(design[:, :, others].reshape(len(design), -1), forces[:, others].ravel())
            residuals[:, ~others] = self.residuals(values)[:, ~others]
        return residuals

    def rms(self, residuals: Array) -> Array:
        """For each drive, over its whole samples; NaN if it has none."""
        counts = self.whole.sum(axis=1)
        return np.sqrt((residuals**2 * self.whole).sum(axis=1) / np.where(counts, counts, np.nan))


def _whitening(covariance: Array) -> Array:
    return np.linalg.inv(np.linalg.cholesky(covariance))


def _least_squares(design: Array, forces: Array) -> Array:
    """By scaled normal equations with one step of refinement, which is far quicker than QR for many samples."""
    normal = design @ design.T
    sizes = np.sqrt(np.diag(normal)) + 1e-150
    inverse = np.linalg.pinv(normal / np.outer(sizes, sizes), 1e-14, hermitian=True) / np.outer(sizes, sizes)
    values = inverse @ (design @ forces)
    return values + inverse @ (design @ (forces - values @ design))


def _levels(squares: Array, freedoms: Array) -> Array:
    """The variance at each frequency, in bands that widen as it rises."""
    levels, summed, first = np.empty(len(squares)), np.append(0, np.cumsum(freedoms)), 0
    while first < len(squares):
        last = max(2 * first, int(np.searchsorted(summed, summed[first] + _BAND_FREEDOMS)))
        last = last if last < len(squares) and summed[-1] - summed[last] > _BAND_FREEDOMS else len(squares)
        levels[first:last], first = squares[first:last].sum() / max(summed[last] - summed[first], 1e-3), last
    return levels
