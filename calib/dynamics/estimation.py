"""Linear least squares for filtered drive forces, whose noise is correlated between drives and in time."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import fft
from scipy.linalg import solve_triangular

from calib.arrays import Array
from calib.dynamics.log_weights import log_weights

# The fewest degrees of freedom from which the residual variance of a frequency band is estimated. More would blur the
# noise spectrum, and fewer would make the error bars noisy. It is a round value, at which a band's σ is known to
# about 9 % (1/√(2·60)).
_MIN_BAND_DEGREES_OF_FREEDOM = 60
# Cross-validation cuts the log into this many contiguous blocks. Shorter blocks share more correlated noise with
# their neighbours, and longer ones hold out whole parts of the motion. A round value chosen by judgement.
_TIME_BLOCKS = 10
# The blocks are dealt into this many folds. Each fold costs a fit, and fewer folds leave each fit less data. Five is
# the customary number.
FOLDS = 5
# The smallest σ of a drive, as a share of the largest force. A lower floor lets rounding look significant in exact
# data, and a higher one could exceed real noise. A round value chosen by judgement.
_NOISE_FLOOR = 1e-6
# The scatter between periods gives the weights if the residual variance is less than this multiple of it. A larger
# value ignores more model error, and a smaller one discards the scatter by chance. Chosen by judgement.
_MAX_VARIANCE_RATIO = 1.5


@dataclass(frozen=True, eq=False)
class LinearFit:
    """The Gauss-Markov fit of `design` (parameters, joints, samples) to `forces` (joints, samples).

    `unmasked` (joints, samples) marks the samples that masking has not altered. `scatter` (periods, joints, samples)
    holds each period's deviation from the mean period, scaled so that its squares add up to the variance of that mean.
    With `ordinary`, all drives have the same weight. `log_of_sample` (samples,) numbers the logs, if there are several.
    """

    design: Array
    forces: Array
    unmasked: Array
    scatter: Array | None = None
    ordinary: bool = False
    log_of_sample: Array | None = None

    @cached_property
    def sample_weights(self) -> Array:
        """The factor (samples,) that brings each log's residuals to a common level. With one log it is 1."""
        if self.log_of_sample is None or self.ordinary or not self.log_of_sample.any():
            return np.ones(self.forces.shape[1])
        return log_weights(self.design, self.forces, self.unmasked, self.log_of_sample, _least_squares)

    @cached_property
    def folds(self) -> Array:
        """The fold (samples,) in which each sample is held out. Every log is cut into blocks of its own."""
        counts = [self.forces.shape[1]] if self.log_of_sample is None else np.bincount(self.log_of_sample)
        return np.concatenate([fold_at((np.arange(count) + 0.01) / count) for count in counts])

    def _weighted(self, whitening: Array) -> tuple[Array, Array]:
        """Return the whitened design (parameters, equations) and the whitened forces (equations,)."""
        design, forces = (whitening @ part * self.sample_weights for part in (self.design, self.forces))
        return design.reshape(len(design), -1), forces.ravel()

    def _solution(self, whitening: Array) -> Array:
        return _least_squares(*self._weighted(whitening))

    @cached_property
    def repeat_noise(self) -> Array | None:
        """The noise covariance (joints, joints) from the scatter between periods, or None if there is no scatter."""
        if self.scatter is None:
            return None
        return self._floored(np.einsum("pin,pjn->ij", self.scatter, self.scatter) / self.scatter.shape[2])

    @cached_property
    def noise(self) -> Array:
        """The noise covariance (joints, joints) that weights the drives.

        It is `repeat_noise` if that explains the residuals. Otherwise it is the covariance of the residuals, found by
        three rounds of reweighted least squares.
        """
        whitening, counts = np.eye(len(self.forces)), np.maximum(self.unmasked.sum(axis=1), 1)
        residual_share = max(1 - len(self.design) / counts.sum(), 0.05)
        for _ in range(3):
            residuals = self.forces - np.tensordot(self._solution(whitening), self.design, 1)
            residuals *= self.sample_weights
            noise = residuals @ residuals.T / np.sqrt(np.outer(counts, counts)) / residual_share
            # With few samples the correlations are mostly chance, so shrink the covariance towards its diagonal.
            shrinkage = min(1, len(noise) / (residual_share * counts.mean()))
            noise = self._floored((1 - shrinkage) * noise + shrinkage * np.diag(np.diag(noise)))
            whitening = _whitening(noise)
        if self.repeat_noise is not None and np.trace(
            np.linalg.solve(self.repeat_noise, noise)
        ) < _MAX_VARIANCE_RATIO * len(noise):
            return self.repeat_noise
        return noise

    def _floored(self, noise: Array) -> Array:
        """Return the covariance `noise` with enough added to its diagonal to make it positive definite."""
        # A drive that never moved has no equations, and any weight will do for it.
        idle = ~self.unmasked.any(axis=1) * np.diag(noise).max()
        return noise + np.diag(idle + (_NOISE_FLOOR * np.abs(self.forces).max()) ** 2 + 1e-30)

    @cached_property
    def weights(self) -> Array:
        """The matrix (joints, joints) that multiplies the drives' equations at each sample."""
        return np.eye(len(self.forces)) if self.ordinary else _whitening(self.noise)

    @cached_property
    def values(self) -> Array:
        """The estimated parameters."""
        return self._solution(self.weights)

    def residuals(self, values: Array | None = None) -> Array:
        """Return predicted minus measured forces (joints, samples), for `values` or else for the estimate."""
        return np.tensordot(self.values if values is None else values, self.design, 1) - self.forces

    @cached_property
    def covariance(self) -> Array:
        """The sandwich covariance of the estimate, which allows for noise that is correlated in time.

        A cosine transform makes such noise nearly independent between frequencies. The residual variance is estimated
        in each frequency band, and then propagated through the estimator.
        """
        whitening, shape = _whitening(self.noise), self.design.shape
        design, forces = (
            fft.dct(whitening @ part * self.sample_weights, norm="ortho")
            for part in (self.design, self.forces)
        )
        basis, triangle = np.linalg.qr(design.reshape(len(design), -1).T)
        residuals = forces.ravel() - basis @ (basis.T @ forces.ravel())
        # Each equation contributes one minus its leverage to the residual degrees of freedom.
        degrees_of_freedom = (1 - (basis**2).sum(axis=1)).reshape(forces.shape).sum(axis=0)
        squares = (residuals.reshape(forces.shape) ** 2).sum(axis=0)
        # The periods add independent samples of the noise, which allows narrower bands.
        if self.scatter is not None and self.noise is self.repeat_noise:
            extra_periods = len(self.scatter) - 1
            squares += extra_periods * (fft.dct(whitening @ self.scatter, norm="ortho") ** 2).sum(axis=(0, 1))
            degrees_of_freedom += extra_periods * len(forces)
        variances = _band_variances(squares, degrees_of_freedom)
        # Masked samples hold neither noise nor information, so correct for their dilution of the variance.
        variances = np.maximum(variances / max(self.unmasked.mean(), 0.05), 1e-2)
        if self.ordinary:
            unweighted = fft.dct(self.design, norm="ortho").reshape(len(design), -1).T
            influence = np.linalg.inv(whitening).T @ np.linalg.pinv(unweighted).reshape(shape)
        else:
            influence = solve_triangular(triangle, basis.T).reshape(shape)
        root = (influence * np.sqrt(variances)).reshape(len(design), -1)
        return root @ root.T

    def allow_for(self, slopes: Array) -> Array:
        """Widen `covariance` for fitted nonlinear parameters, and return their variances.

        `slopes` (nonlinear parameters, joints, samples) holds the derivatives of the forces by those parameters.
        """
        count, widened = (
            len(self.design),
            replace(self, design=np.concatenate([self.design, slopes])).covariance,
        )
        self.set_covariance(widened[:count, :count])
        return np.diag(widened)[count:]

    def set_covariance(self, covariance: Array) -> None:
        """Replace `covariance` by one that allows for more than this linear fit."""
        self.__dict__["covariance"] = covariance

    @cached_property
    def white_covariance(self) -> Array:
        """The covariance that the estimate would have if the residuals were uncorrelated in time."""
        root = np.linalg.inv(np.linalg.qr(self._weighted(_whitening(self.noise))[0].T, mode="r"))
        return root @ root.T

    @cached_property
    def held_out(self) -> Array:
        """The cross-validated residuals (joints, samples): each time block is predicted by a fit that excludes it."""
        return self.held_out_residuals(self.fold_values(self.folds), self.folds)

    def fold_values(self, folds: Array) -> Array:
        """Return the estimates (folds, parameters) without each fold in turn. `folds` has each sample's fold."""
        design, forces = (self.weights @ part * self.sample_weights for part in (self.design, self.forces))
        return np.array(
            [
                _least_squares(design[:, :, others].reshape(len(design), -1), forces[:, others].ravel())
                for others in folds != np.arange(FOLDS)[:, None]
            ]
        )

    def held_out_residuals(self, fold_values: Array, folds: Array) -> Array:
        """Return the residuals (joints, samples) when each sample is predicted by the estimate for its fold."""
        return np.einsum("np,pjn->jn", fold_values[folds], self.design) - self.forces

    @cached_property
    def force_stds(self) -> Array:
        """The standard deviation of each force over time, or NaN for a drive that never moved."""
        means = (self.forces * self.unmasked).sum(axis=1) / np.maximum(self.unmasked.sum(axis=1), 1)
        return self.rms(self.forces - means[:, None]) + 1e-12

    def rms(self, residuals: Array) -> Array:
        """Return each drive's rms of `residuals` over its unmasked samples, or NaN for a drive that has none."""
        counts = self.unmasked.sum(axis=1)
        return np.sqrt((residuals**2 * self.unmasked).sum(axis=1) / np.where(counts, counts, np.nan))


def fold_at(places: Array) -> Array:
    """Return the fold of the samples at `places`, which run from 0 at the start of a log to 1 at its end."""
    return (places * _TIME_BLOCKS).astype(int) % FOLDS


def _whitening(covariance: Array) -> Array:
    return np.linalg.inv(np.linalg.cholesky(covariance))


def _least_squares(design: Array, forces: Array) -> Array:
    """Return the least-squares solution for `design` (parameters, equations) and `forces` (equations,).

    It uses scaled normal equations with one step of iterative refinement, which is far quicker than QR when there are
    many equations.
    """
    normal = design @ design.T
    sizes = np.sqrt(np.diag(normal)) + 1e-150
    inverse = np.linalg.pinv(normal / np.outer(sizes, sizes), 1e-14, hermitian=True) / np.outer(sizes, sizes)
    values = inverse @ (design @ forces)
    return values + inverse @ (design @ (forces - values @ design))


def _band_variances(squares: Array, degrees_of_freedom: Array) -> Array:
    """Return the variance at each frequency, pooled over bands that span at least an octave.

    `squares` and `degrees_of_freedom` hold the residuals' sum of squares and degrees of freedom at each frequency.
    """
    variances, summed, first = np.empty(len(squares)), np.append(0, np.cumsum(degrees_of_freedom)), 0
    while first < len(squares):
        last = max(2 * first, int(np.searchsorted(summed, summed[first] + _MIN_BAND_DEGREES_OF_FREEDOM)))
        last = (
            last
            if last < len(squares) and summed[-1] - summed[last] > _MIN_BAND_DEGREES_OF_FREEDOM
            else len(squares)
        )
        variances[first:last], first = (
            squares[first:last].sum() / max(summed[last] - summed[first], 1e-3),
            last,
        )
    return variances
