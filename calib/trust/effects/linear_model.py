"""The linearised fit with the terms of every possible effect, reduced to the products of its columns.

The repeats of a configuration share whatever the model lacks there, so they count as one. Their means form one
*stratum*. The differences between them form another, in which only the direction of approach, the payload and the
temperature can show.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse

from calib.arrays import Array
from calib.measurements.configurations import configuration_labels
from calib.trust.blocks import places_in_setups
from calib.trust.linearised_fit import LinearisedFit
from calib.trust.validation import FOLDS

# The values below are round values chosen by judgement.

# Each fold holds this many contiguous blocks of the run. With one, a fold could hold the only sweep of a joint, whose
# effects the other folds cannot show. With many, errors that drift slowly would carry over into the held-out rows.
_BLOCKS_PER_FOLD = 3
# Residuals below this share of the first ones may be errors of the linearisation, so explaining them gains nothing.
_LINEARISATION_ERROR = 0.003

# Successive residuals count as correlated from this many standard errors on. A lower limit costs a little power in runs
# with independent noise, and a higher one lets drift pass for effects in short runs.
_STANDARD_ERRORS = 2.0
# The largest correlation that is allowed for. Nearer to 1, the fit would rest on differences of neighbours alone.
_MAX_CORRELATION = 0.95

# The prior σ of some columns of a stratum. Column 0 holds the residuals, so the first term is column 1.
Sigmas = Mapping[int, float]


class Readings(NamedTuple):
    """Whitened readings: their `residuals`, their Jacobian `design` by the geometry, and the `terms` of the effects.

    `groups` holds each reading's noise group, `folds` its fold or −1, and `shares` how much of an independent reading
    it is. `prior` holds the equations of the geometry's priors, each a residual followed by its Jacobian. `previous`
    holds the index of the like reading that was taken just before, or −1.
    """

    residuals: Array
    design: Array
    terms: Array
    groups: Array
    folds: Array
    shares: Array
    prior: Array
    previous: Array


class Repeats:
    """The readings of a linearised fit, in the order of its measurements, rows and channels, grouped into repeats."""

    def __init__(self, linearised: LinearisedFit) -> None:
        self._linearised, problem = linearised, linearised.problem
        keys, groups, folds, series, times, first = [], [], [], [], [], 0
        for index, (measurement, part, places) in enumerate(
            zip(problem.measurements, linearised.parts, places_in_setups(problem), strict=True)
        ):
            channels = len(measurement.channels)
            features = [
                configuration_labels(measurement, part.rows),
                measurement.feature_indices()[part.rows],
                measurement.setup_indices()[part.rows],
            ]
            labels = np.unique(features, axis=1, return_inverse=True)[1].ravel()
            keys.append(first + (labels[:, None] * channels + np.arange(channels)).ravel())
            # A series holds the readings of one channel and one marker or gauge, in one set-up.
            tracks = np.unique(features[1:], axis=1, return_inverse=True)[1].ravel()
            series.append(first + (tracks[:, None] * channels + np.arange(channels)).ravel())
            times.append(places.repeat(channels))
            first += (labels.max() + 1) * channels
            groups.append(np.tile(problem.channel_values(index, np.arange(len(problem.groups))), len(labels)))
            blocks = np.floor(places * FOLDS * _BLOCKS_PER_FOLD)
            folds.append(np.where(places < 0, -1, blocks % FOLDS).repeat(channels))
        self._keys, self._groups, self._folds = (
            np.concatenate(own).astype(int) for own in (keys, groups, folds)
        )
        self._series, self._times = np.concatenate(series), np.concatenate(times)
        self._shares = self.stacked([part.shares[:, :, None] for part in linearised.parts])[:, 0]
        self._present = (self._shares > 0) * 1.0
        self._counts = np.bincount(self._keys, self._present)
        weights = self._present / np.maximum(self._counts, 1)[self._keys]
        self._mean = sparse.csr_array((weights, (self._keys, np.arange(len(weights)))))
        self.residuals = self.stacked([part.residuals[:, :, None] for part in linearised.parts])[:, 0]
        self.design = self.stacked([part.design for part in linearised.parts])

    @staticmethod
    def stacked(arrays: Sequence[Array]) -> Array:
        """Return one array (rows, channels, n) for each measurement as (readings, n)."""
        return np.vstack([own.reshape(own.shape[0] * own.shape[1], own.shape[2]) for own in arrays])

    @property
    def share_within_repeats(self) -> float:
        """The share of the squared residuals that lies in the differences between repeats."""
        differences = self.differences(self.design[:, :0]).residuals
        return min(float(differences @ differences / (self.residuals @ self.residuals + 1e-300)), 1.0)

    def means(self, residuals: Array, terms: Array) -> Readings:
        """Return the stratum of the means of the repeats."""
        firsts = np.unique(self._keys, return_index=True)[1]
        order, previous = np.lexsort([self._times[firsts], self._series[firsts]]), np.full(len(firsts), -1)
        order = order[self._counts[order] > 0]
        previous[order[1:]] = np.where(np.diff(self._series[firsts][order]) == 0, order[:-1], -1)
        residuals, design, terms, shares = (
            self._mean @ own for own in (residuals, self.design, terms, self._shares)
        )
        return Readings(
            residuals,
            design,
            terms,
            self._groups[firsts],
            self._folds[firsts],
            shares,
            self._linearised.prior,
            previous,
        )

    def differences(self, terms: Array) -> Readings:
        """Return the stratum of the differences of the repeats from their means. The geometry has no part in it."""
        counts = self._counts[self._keys]
        kept = (counts > 1) & (self._present > 0)
        residuals, terms = ((own - (self._mean @ own)[self._keys])[kept] for own in (self.residuals, terms))
        shares = self._shares[kept] * (1 - 1 / counts[kept])
        return Readings(
            residuals,
            terms[:, :0],
            terms,
            self._groups[kept],
            self._folds[kept],
            shares,
            np.zeros((0, 1)),
            np.full(len(shares), -1),
        )


@dataclass(frozen=True, eq=False)
class Stratum:
    """Some `readings`, with the noise of each group multiplied by its entry in `scales`, which is at least `floors`.

    The noise of each reading has this `correlation` with that of the previous one. Noise that drifts would otherwise
    pass for an error of the joints that move slowly.
    """

    readings: Readings
    scales: Array
    floors: Array
    correlation: float = 0.0

    @cached_property
    def _rows(self) -> Array:
        """The residuals, terms and design side by side, whitened so that their noise is independent."""
        own = self.readings
        rows = np.column_stack([own.residuals, own.terms, own.design])
        rows /= self.scales[own.groups, None]
        if self.correlation:
            correlations = self.correlation * (own.previous[:, None] >= 0)
            earlier = rows[own.previous]
            earlier *= correlations
            rows -= earlier
            rows /= np.sqrt(1 - correlations**2)
        return rows

    @cached_property
    def _geometry(self) -> Array:
        """The columns of `_rows` that hold the design."""
        return np.arange(1 + self.readings.terms.shape[1], self._rows.shape[1])

    @cached_property
    def _by_fold(self) -> list[Array]:
        """The products of the columns in each fold, and last in the rows that are never held out."""
        parts = [self._rows[self.readings.folds == fold] for fold in (*range(FOLDS), -1)]
        products = [part.T @ part for part in parts]
        columns = np.append(0, self._geometry)
        products[-1][np.ix_(columns, columns)] += self.readings.prior.T @ self.readings.prior
        return products

    @cached_property
    def _total(self) -> Array:
        return np.sum(self._by_fold, axis=0)

    @cached_property
    def _geometry_inverse(self) -> Array:
        return np.linalg.pinv(self._total[np.ix_(self._geometry, self._geometry)], 1e-14, hermitian=True)

    @cached_property
    def products(self) -> Array:
        """The products of the residuals and the terms, without what a change of the geometry would explain."""
        count = 1 + self.readings.terms.shape[1]
        mixed = self._total[:count, count:]
        return self._total[:count, :count] - mixed @ self._geometry_inverse @ mixed.T

    @cached_property
    def dof(self) -> float:
        """The degrees of freedom that the geometry leaves."""
        prior = self.readings.prior[:, 1:]
        fitted = len(self._geometry) - np.sum(self._geometry_inverse * (prior.T @ prior))
        return float(self.readings.shares.sum() - fitted)

    @cached_property
    def floor(self) -> float:
        """The sum of squares below which nothing is worth explaining."""
        least = max(self.dof, 1) * float(((self.floors / self.scales) ** 2).max())
        return max(least, _LINEARISATION_ERROR**2 * self.products[0, 0])

    def _with_priors(self, products: Array, sigmas: Sigmas, noise: float) -> tuple[Array, Array]:
        """Return the columns of the chosen terms and of the geometry, and their normal matrix with the priors."""
        columns = np.append(list(sigmas), self._geometry).astype(int)
        normal = products[np.ix_(columns, columns)]
        weights = np.append(noise / np.array(list(sigmas.values())) ** 2, np.zeros(len(self._geometry)))
        return columns, normal + np.diag(weights + 1e-13 * np.diag(normal) + 1e-300)

    def products_given(self, sigmas: Sigmas, noise: float, count: int | None = None) -> Array:
        """Return the `products` without what terms with these prior `sigmas` explain, given the `noise`.

        With a `count`, only the products of that many first columns are worked out.
        """
        if not sigmas:
            return self.products[:count, :count]
        columns, weights = list(sigmas), np.array(list(sigmas.values())) / np.sqrt(noise)
        normal = self.products[np.ix_(columns, columns)] * np.outer(weights, weights)
        normal += np.diag(1 + 1e-12 * np.diag(normal))
        root = linalg.lapack.dtrtri(np.linalg.cholesky(normal), lower=True)[0]
        explained = root * weights @ self.products[columns, :count]
        products = explained.T @ explained
        return np.subtract(self.products[:count, :count], products, out=products)

    def held_out_squares(self, sigmas: Sigmas, noise: float) -> float:
        """Return the sum of squares of each fold's residuals, in the fit of these terms to the other folds."""
        squares = 0.0
        for held in self._by_fold[:FOLDS]:
            columns = np.append(list(sigmas), self._geometry).astype(int)
            normal = self._with_priors(self._total, sigmas, noise)[1] - held[np.ix_(columns, columns)]
            step = -np.linalg.solve(normal, self._total[columns, 0] - held[columns, 0])
            squares += held[0, 0] + 2 * step @ held[columns, 0] + step @ held[np.ix_(columns, columns)] @ step
        return squares

    def solution(self, sigmas: Sigmas, noise: float) -> tuple[Array, Array]:
        """Return the best size of every term, which is zero unless it is in `sigmas`, and the step of the geometry."""
        columns, normal = self._with_priors(self._total, sigmas, noise)
        step, sizes = (
            -np.linalg.solve(normal, self._total[columns, 0]),
            np.zeros(1 + self.readings.terms.shape[1]),
        )
        sizes[list(sigmas)] = step[: len(sigmas)]
        return sizes[1:], step[len(sigmas) :]

    def correlation_given(self, sigmas: Sigmas, noise: float) -> float:
        """Return the `correlation` that the residuals show once terms with these `sigmas` are fitted, or 0 if none."""
        (sizes, step), own = self.solution(sigmas, noise), self.readings
        left = (own.residuals + own.terms @ sizes + own.design @ step) / self.scales[own.groups]
        products = left[own.previous >= 0] * left[own.previous[own.previous >= 0]]
        if products.sum() <= _STANDARD_ERRORS * np.linalg.norm(products):
            return 0.0
        return min(float(products.mean() / np.mean(left[own.shares > 0] ** 2)), _MAX_CORRELATION)

    def scales_given(self, sigmas: Sigmas, noise: float) -> Array:
        """Return the `scales` that the residuals show once the terms with these prior `sigmas` are fitted."""
        columns, normal = self._with_priors(self._total, sigmas, noise)
        design, inverse, groups = (
            self._rows.take(columns, axis=1),
            np.linalg.inv(normal),
            self.readings.groups,
        )
        left = self._rows[:, 0] - design @ (inverse @ self._total[columns, 0])
        spare = self.readings.shares - np.einsum("ij,ij->i", design @ inverse, design)
        squares, dof = (np.bincount(groups, own, len(self.scales)) for own in (left**2, spare))
        # One reading's worth of the old scale steadies a group that has next to no degrees of freedom.
        return np.maximum(self.scales * np.sqrt((squares + noise) / (np.maximum(dof, 0) + 1)), self.floors)
