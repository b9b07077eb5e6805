"""F tests of whether further terms would explain the residuals of a linearised fit.

Real errors are often shared between rows, which makes a plain F test too eager. A significant result is therefore
checked again with a cluster-robust variance.
"""

import copy
from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
from scipy import special

from calib.arrays import Array
from calib.measurements.configurations import configuration_labels
from calib.trust.linearised_fit import LinearisedFit

# The tuning values below are round values chosen by judgement, unless a comment gives another origin.

# A term of unit length is tested only if a part of this length lies outside what is already fitted. A lower limit
# tests numerical error. A higher one skips faults that the parameters nearly imitate.
_MIN_NEW_PART = 1e-5
# The degrees of freedom that must remain after the terms are added. Fewer give no usable estimate of the noise, and
# a higher limit leaves small tables untested.
_MIN_DOF = 3
# Only a p-value below this is checked again by clusters, which saves time. The check can only raise a p-value, so
# this limit need only exceed every level at which callers test.
_RECHECK_BELOW = 0.05
# The significance level for an error that repeats share. A higher level warns of more healthy runs, and a lower one
# needs more repeats to show a real effect.
_SHARED_ERROR_LEVEL = 0.002


class TermTest(NamedTuple):
    """The outcome of testing some added terms.

    - `sizes` are the coefficients with which the terms best cancel the residuals.
    - `explained` is the sum of squares that they remove.
    - `terms` is the number of independent terms.
    - `ratio` is the F statistic, and `chance` is the p-value.
    - `basis` has orthonormal columns that span the part of the terms that is not already fitted.
    """

    sizes: Array
    explained: float
    terms: int
    ratio: float
    chance: float
    basis: Array


class Regression:
    """A linearised fit as one least-squares problem, to which further terms can be added.

    `residuals` is one vector: the readings of all measurements, followed by the priors. Each noise group is scaled
    to the noise that its residuals show, even if the user declared another. `basis` has orthonormal columns that
    span what is fitted, and `dof` is the residuals' degrees of freedom.
    """

    def __init__(self, linearised: LinearisedFit) -> None:
        self.linearised, parts = linearised, linearised.parts
        # The first pass estimates each group's noise, and the second is weighted by that estimate.
        self._solve(np.ones(len(linearised.noise)))
        self._solve(self._noise_scales()[0])
        starts = np.cumsum([0] + [part.residuals.size for part in parts])
        self._row_starts = np.concatenate(
            [
                np.arange(start, start + p.residuals.size, p.residuals.shape[1])
                for start, p in zip(starts, parts, strict=False)
            ]
        )
        self.reading_count = starts[-1]
        # Rows are repeats only if they share the measurement, the configuration and the thing that is read.
        # The markers of one configuration are not repeats, but they may share an error, so they form one cluster.
        repeat_labels, cluster_labels = [], []
        for index, (measurement, part) in enumerate(zip(linearised.problem.measurements, parts, strict=True)):
            labels, features = configuration_labels(measurement, part.rows), measurement.feature_indices()
            by_feature = labels * (features.max() + 1) + features[part.rows]
            repeat_labels.append(by_feature * len(parts) + index)
            cluster_labels.append(
                (by_feature if measurement.pictures is not None else labels) * len(parts) + index
            )
        self._configurations, self._clusters = np.concatenate(repeat_labels), np.concatenate(cluster_labels)
        readings = np.concatenate([part.shares.sum(axis=1) for part in parts])
        self._repeated_readings = float(readings.sum()) - _one_row_each(readings, self._configurations)
        # The readings are also counted in two parts for the clusters: one row's worth for each cluster, and the rest.
        self._distinct_readings = _one_row_each(readings, self._clusters)
        self._clustered_readings = float(readings.sum()) - self._distinct_readings

    def _solve(self, scales: Array) -> None:
        """Fit the linearised rows, with the noise of each group multiplied by its entry in `scales`."""
        linearised, parts = self.linearised, self.linearised.parts
        self._scales = scales
        self.channel_factors = [
            1 / linearised.problem.channel_values(index, scales) for index in range(len(parts))
        ]
        readings = self.stack_terms([part.design for part in parts])[: -len(linearised.prior) or None]
        design = np.vstack([readings, linearised.prior[:, 1:]])
        values, vectors = np.linalg.eigh(design.T @ design)
        self.basis = design @ (vectors / np.sqrt(np.maximum(values, 1e-14 * values.max(initial=0))))
        residuals = self.stack_terms([part.residuals[:, :, None] for part in parts])[:, 0]
        residuals[len(residuals) - len(linearised.prior) :] = linearised.prior[:, 0]
        self.residuals = self.unfitted(residuals)
        self.dof = self._noise_scales()[1]
        self.variance_floor = float(((linearised.floors / scales) ** 2).max())

    def _noise_scales(self) -> tuple[Array, float]:
        """Return the factor on each group's noise that the residuals show, and their degrees of freedom."""
        linearised = self.linearised
        leverages = self.split(np.einsum("ij,ij->i", self.basis, self.basis))
        spare = [part.shares - leverage for part, leverage in zip(linearised.parts, leverages, strict=True)]
        dof = np.array([values.sum() for values in linearised.by_group(spare)])
        squares = np.array([(values**2).sum() for values in linearised.by_group(self.split(self.residuals))])
        return np.maximum(self._scales * np.sqrt(squares / np.maximum(dof, 1)), linearised.floors), float(
            dof.sum()
        )

    def weighted_without(self, terms: Sequence[Array]) -> Self:
        """Return this fit weighted by the noise that would remain if `terms` were fitted, which they are not."""
        reweighted = copy.copy(self)
        reweighted._solve(self.with_terms(terms)._noise_scales()[0])
        return reweighted

    def restart(self) -> None:
        """Drop the absorbed terms, and weight the fit by the noise that remained while they were fitted."""
        self._solve(self._noise_scales()[0])

    @property
    def distinct_dof(self) -> float:
        """The degrees of freedom when the repeats of a configuration count as one reading."""
        return self.dof - self._repeated_readings

    @property
    def squares(self) -> float:
        """The sum of the squared residuals of the readings, without those of the priors."""
        return float((self.residuals[: self.reading_count] ** 2).sum())

    def squares_with(self, change: Array) -> float:
        """Return what `squares` would be if `change` were added to the residuals and the fit were repeated."""
        return float(((self.residuals + self.unfitted(change))[: self.reading_count] ** 2).sum())

    def unfitted(self, terms: Array) -> Array:
        """Return the part of `terms` that the fit cannot absorb."""
        return terms - self.basis @ (self.basis.T @ terms)

    def stack_terms(self, effects: Sequence[Array | None]) -> Array:
        """Stack one whitened array (rows, channels, n) for each measurement into terms (readings + priors, n).

        None stands for a measurement that is not affected. The rows of the priors are zero.
        """
        width = next(effect.shape[2] for effect in effects if effect is not None)
        pieces = [
            np.zeros((part.residuals.size, width))
            if effect is None
            else (effect * factor[:, None]).reshape(part.residuals.size, width)
            for part, effect, factor in zip(self.linearised.parts, effects, self.channel_factors, strict=True)
        ]
        return np.vstack([*pieces, np.zeros((len(self.linearised.prior), width))])

    def split(self, vector: Array) -> list[Array]:
        """Split a vector like `residuals` into one array (rows, channels) for each measurement, without the priors."""
        parts = self.linearised.parts
        pieces = np.split(vector, np.cumsum([part.residuals.size for part in parts]))
        return [piece.reshape(part.residuals.shape) for piece, part in zip(pieces, parts, strict=False)]

    def test(
        self, terms: Array, clusters: Array | None = None, min_new_part: float = _MIN_NEW_PART
    ) -> TermTest | None:
        """Test whether `terms` explain a significant part of the residuals.

        Return None if the fit already covers the terms, or if too few degrees of freedom remain. `clusters` gives a
        label to each row of all measurements. Rows with the same label count as one independent sample, as repeats
        always do. `min_new_part` is the smallest part of a term, outside what is fitted, that is worth testing.
        """
        basis, to_sizes = self._new_part(terms, min_new_part)
        count = basis.shape[1]
        if not count or self.dof - count < _MIN_DOF:
            return None
        if (basis[self.reading_count :] ** 2).sum() > count / 2:
            # The terms act mostly on the priors. Free parameters can do the same, so this is no evidence of a fault.
            return None
        projections = basis.T @ self.residuals
        rest = (self.residuals - basis @ projections)[: self.reading_count]
        spare = self.dof - count
        ratio = projections @ projections / count / max(rest @ rest / spare, self.variance_floor)
        chance = special.fdtrc(count, spare, ratio)
        if chance < _RECHECK_BELOW:
            by_row = np.add.reduceat(basis[: self.reading_count] * rest[:, None], self._row_starts)
            # The fit has shrunk the clusters' residuals, so they are scaled back up. Further rows of a cluster
            # add no degrees of freedom between clusters.
            cluster_dof = max(spare - self._clustered_readings, 0.5)
            by_row *= np.sqrt(self._distinct_readings / cluster_dof)
            groupings = [self._clusters] if clusters is None else [self._clusters, clusters]
            chance = max(
                chance, *(_clustered_chance(labels, by_row, projections, cluster_dof) for labels in groupings)
            )
        return TermTest(
            -to_sizes @ projections,
            float(projections @ projections),
            count,
            float(ratio),
            float(chance),
            basis,
        )

    def _new_part(self, terms: Array, min_new_part: float) -> tuple[Array, Array]:
        """Return an orthonormal basis of the part of `terms` that is not fitted, and the terms' sizes that give it."""
        lengths = np.linalg.norm(terms, axis=0)
        lengths = np.maximum(lengths, 1e-9 * lengths.max(initial=0) + 1e-300)
        new = self.unfitted(terms / lengths)
        eigenvalues, combinations = np.linalg.eigh(new.T @ new)
        kept = eigenvalues > min_new_part**2
        combinations = combinations[:, kept] / np.sqrt(eigenvalues[kept])
        return new @ combinations, combinations / lengths[:, None]

    def repeat_error_factor(self) -> float | None:
        """Return the factor by which the error bars are too small because repeats share an error.

        A one-way analysis of variance compares the scatter between configurations with the scatter among repeats.
        Return None if the difference is not significant, or if there are too few repeats to tell.
        """
        between_dof = self.distinct_dof
        if self._repeated_readings < 3 or between_dof < 1 or self.squares < self.variance_floor * self.dof:
            return None
        between = 0.0
        labels = np.split(self._configurations, np.cumsum([len(part.rows) for part in self.linearised.parts]))
        for own, residuals in zip(labels, self.split(self.residuals), strict=False):
            counts = np.bincount(own)
            between += sum(
                (np.bincount(own, column) ** 2 / np.maximum(counts, 1)).sum() for column in residuals.T
            )
        within = max(self.squares - between, 1e-300) / self._repeated_readings
        if (
            special.fdtrc(between_dof, self._repeated_readings, between / between_dof / within)
            > _SHARED_ERROR_LEVEL
        ):
            return None
        return float(np.sqrt(between / between_dof / (self.squares / self.dof)))

    def with_terms(self, terms: Sequence[Array]) -> Self:
        """Return a copy in which all the `terms` are fitted too."""
        extended = copy.copy(self)
        if terms:
            basis = self._new_part(np.hstack(terms), _MIN_NEW_PART)[0]
            extended._extend(basis)
        return extended

    def absorb(self, test: TermTest) -> None:
        """Add a test's terms to the fit, so that later tests see only the residuals that remain."""
        self._extend(test.basis)

    def _extend(self, basis: Array) -> None:
        self.residuals = self.residuals - basis @ (basis.T @ self.residuals)
        self.basis, self.dof = np.hstack([self.basis, basis]), self.dof - basis.shape[1]


def _one_row_each(readings: Array, labels: Array) -> float:
    """Return the sum of each row's `readings` when the rows that share one of the `labels` count as one row."""
    _, inverse, counts = np.unique(labels, return_inverse=True, return_counts=True)
    return float((readings / counts[inverse]).sum())


def _clustered_chance(labels: Array, by_row: Array, projections: Array, dof: float) -> float:
    """Return the p-value of a test when each cluster of rows counts as one independent sample.

    This uses a cluster-robust (sandwich) variance. `by_row` (rows, terms) is each row's residual projected on the
    terms, and `projections` (terms,) are the effects under test.
    """
    inverse = np.unique(labels, return_inverse=True)[1]
    sums = np.stack([np.bincount(inverse, column) for column in by_row.T], axis=1)
    clusters = int(sums.any(axis=1).sum())
    if not clusters:
        return 0.0  # The terms explain the residuals exactly.
    ratio = projections @ projections / max((sums**2).sum(), 1e-300)
    return float(special.fdtrc(len(projections), max(min(clusters - len(projections), dof), 0.5), ratio))
