"""Predict each contiguous block of a run from the rest of it.

Rows that were measured one after the other share their surroundings: the region, the temperature, the hour. Holding
out scattered rows therefore flatters a fit, while holding out whole blocks is more like measuring again another day.
The fits without each block are made on the linearised model, so they cost little.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from calib.arrays import Array, rms
from calib.identify.estimator import Estimate
from calib.identify.problem import Problem
from calib.identify.rms_error import pooled_rms, scored_unit
from calib.measurements.configurations import configuration_labels
from calib.trust.direct_measurements import measures_orientation
from calib.trust.linearised_fit import LinearisedFit, LinearisedRows
from calib.trust.run_order import run_orders
from calib.trust.validation import FOLDS

# Both limits are on leverage: the variance with which the other rows predict a reading, over that of its noise. They
# were chosen by judgement.

# A block is halved while its mean leverage is above this. Such a block holds what the rest of the plan lacks, as the
# sweep of one joint does, so its error says little of the fit to all rows. A lower limit makes blocks short sooner.
_MAX_BLOCK_LEVERAGE = 1.0
# A single configuration with more leverage than this cannot be predicted at all, as when it is the only one of its
# set-up, and is not scored. A lower limit would also excuse configurations that the fit predicts badly.
_MAX_LEVERAGE = 100.0


class _BlockFit(NamedTuple):
    """A block's mask for each measurement, the `step` to the fit without it, and that fit's `inverse` normal matrix."""

    masks: list[Array]
    step: Array
    inverse: Array


@dataclass(frozen=True)
class HeldOutBlocks:
    """The residuals of a fit, each from the fit without the row's block. Each list has an entry for each measurement.

    `rows` are the rows that were held out, and `residuals` (rows of the table, channels) holds their residuals. The
    other rows keep those of the whole fit. `squares` holds each noise group's sum of squared held-out residuals, in
    units of its noise. `readings` is their number, and `expected` is the sum that independent noise would give.
    `fits` are the linearised fits without each block.
    """

    fitted: Estimate
    rows: list[Array]
    residuals: list[Array]
    squares: Array
    readings: Array
    expected: Array
    linearised: LinearisedFit
    fits: list[_BlockFit]

    def _with_references(self) -> list[Array]:
        """Return the held-out rows together with the rows that give them their zero."""
        problem = self.fitted.problem
        return [
            np.union1d(rows, used[m.reference_rows()[used]])
            for m, rows, used in zip(problem.measurements, self.rows, problem.used, strict=True)
        ]

    @property
    def rms(self) -> float:
        """The rms error of the held-out rows."""
        return pooled_rms(self.fitted.problem.measurements, self.residuals, self._with_references())

    def rms_without(self, unknowns: Array) -> float:
        """Return what `rms` would be if the unknowns with these indices were held at their nominal values."""
        fitted, residuals = self.fitted, [own.copy() for own in self.residuals]
        root, offsets = fitted.posterior.covariance_root[unknowns], fitted.point.offsets[unknowns]
        for masks, step, inverse in self.fits:
            # This is the cheapest further step that brings those offsets to zero.
            linked = inverse @ root.T
            step = step - linked @ np.linalg.lstsq(root @ linked, offsets + root @ step, rcond=1e-14)[0]
            for index, (part, mask) in enumerate(zip(self.linearised.parts, masks, strict=True)):
                if len(chosen := np.flatnonzero(mask & np.isin(part.rows, self.rows[index]))):
                    residuals[index][part.rows[chosen]] = _stepped_residuals(
                        fitted, index, part, chosen, step
                    )
        return pooled_rms(fitted.problem.measurements, residuals, self._with_references())

    @property
    def nominal_rms(self) -> float:
        """The rms error of the nominal geometry in the same rows."""
        measurements = self.fitted.problem.measurements
        return pooled_rms(measurements, self.fitted.nominal_residuals, self._with_references())

    def angle_rms(self, residuals: Sequence[Array]) -> float:
        """Return the rms angle in degrees of the `residuals` of the held-out poses and orientations, or NaN if none."""
        parts = zip(self.fitted.problem.measurements, residuals, self.rows, strict=True)
        angles = [np.linalg.norm(own[rows, -3:], axis=1) for m, own, rows in parts if measures_orientation(m)]
        return rms(np.concatenate([[], *angles]))

    @property
    def own_scatter(self) -> Array:
        """The scatter of each group's residuals in the fit, in units of its noise. It is 1 unless that is declared."""
        fitted = self.fitted
        scatter = np.sqrt(fitted.posterior.squares / np.maximum(fitted.degrees_of_freedom, 1)) / fitted.noise
        return np.maximum(scatter, 1)

    @property
    def over_noise(self) -> float:
        """The rms of the held-out residuals as a multiple of the noise, in the worst group."""
        return float(np.sqrt(self.squares / np.maximum(self.readings, 1)).max())

    @property
    def over_expected(self) -> float:
        """The rms of the held-out residuals over what the fit's own lead one to expect, in the worst group."""
        return float((np.sqrt(self.squares / np.maximum(self.expected, 1)) / self.own_scatter).max())


def held_out_blocks(fitted: Estimate, linearised: LinearisedFit) -> HeldOutBlocks | None:
    """Hold out five contiguous blocks of each set-up of each table in turn. Return None if no row can be predicted."""
    problem, parts = fitted.problem, linearised.parts
    residuals = [own.copy() for own in fitted.residuals]
    # The whitened residuals and the leverages of the fitted rows. Both stay zero in rows that are not scored.
    whitened, leverages = ([np.zeros(part.residuals.shape) for part in parts] for _ in range(2))
    scored = [np.zeros(len(part.rows), dtype=bool) for part in parts]
    fits = list(_fits_without_blocks(fitted, linearised))
    for masks, step, inverse in fits:
        for index, (part, mask) in enumerate(zip(parts, masks, strict=True)):
            design = part.design[mask]
            flat = design.reshape(design.shape[0] * design.shape[1], design.shape[2])
            leverage = np.abs((flat @ inverse * flat).sum(axis=1)).reshape(design.shape[:2])
            predictable = leverage.mean(axis=1) < _MAX_LEVERAGE
            if len(chosen := np.flatnonzero(mask)[predictable]):
                scored[index][chosen], leverages[index][chosen] = True, leverage[predictable]
                whitened[index][chosen] = part.residuals[chosen] + part.design[chosen] @ step
                residuals[index][part.rows[chosen]] = _stepped_residuals(fitted, index, part, chosen, step)
    readings = [part.shares * own[:, None] for part, own in zip(parts, scored, strict=True)]
    squares, counts, spread = (
        np.array([group.sum() for group in linearised.by_group(values)])
        for values in ([own**2 for own in whitened], readings, leverages)
    )
    rows = [part.rows[own] for part, own in zip(parts, scored, strict=True)]
    unit = scored_unit(problem.measurements)
    if not any(
        len(own)
        for m, own in zip(problem.measurements, rows, strict=True)
        if m.unit == unit and not m.implied
    ):
        return None
    return HeldOutBlocks(fitted, rows, residuals, squares, counts, counts + spread, linearised, fits)


def _fits_without_blocks(fitted: Estimate, linearised: LinearisedFit) -> Iterator[_BlockFit]:
    """Yield the fit without each block."""
    parts, prior = linearised.parts, linearised.prior
    normal, gradient = _normal_equations(parts, [np.ones(len(part.rows), dtype=bool) for part in parts])
    normal, gradient = normal + prior[:, 1:].T @ prior[:, 1:], gradient + prior[:, 1:].T @ prior[:, 0]
    runs = run_orders(fitted.problem.measurements)
    places = places_in_setups(fitted.problem)
    pending = [(fold / FOLDS, (fold + 1) / FOLDS, run) for fold in range(FOLDS) for run in runs.values()]
    while pending:
        start, end, run = pending.pop()
        masks = [(start <= own) & (own < end) & (index in run.in_run) for index, own in enumerate(places)]
        inside = np.unique(np.concatenate([own[mask] for own, mask in zip(places, masks, strict=True)]))
        if not len(inside):
            continue
        own_normal, own_gradient = _normal_equations(parts, masks)
        inverse = np.linalg.pinv(normal - own_normal, rcond=1e-15, hermitian=True)
        readings = sum(part.shares[mask].sum() for part, mask in zip(parts, masks, strict=True))
        if abs(np.sum(inverse * own_normal)) > _MAX_BLOCK_LEVERAGE * readings and len(inside) > 1:
            middle = inside[len(inside) // 2]
            pending += [(start, middle, run), (middle, end, run)]
        else:
            yield _BlockFit(masks, -inverse @ (gradient - own_gradient), inverse)


def _stepped_residuals(
    fitted: Estimate, index: int, part: LinearisedRows, chosen: Array, step: Array
) -> Array:
    """Return the residuals of the `chosen` rows of `part` after a `step` of the linearised fit, in their own units."""
    measurement = fitted.problem.measurements[index]
    needed = np.union1d(chosen, np.flatnonzero(measurement.reference_rows()[part.rows]))
    rows, changes = part.rows[needed], part.design[needed] @ step
    if (whitening := fitted.weighting.per_row.get(index)) is not None:
        changes = np.linalg.solve(whitening[rows], changes[:, :, None])[:, :, 0]
    stepped = fitted.residuals[index].copy()
    stepped[rows] += changes * fitted.problem.channel_values(index, fitted.noise)
    return measurement.rebased(stepped, fitted.residuals[index])[part.rows[chosen]]


def _normal_equations(parts: Sequence[LinearisedRows], masks: Sequence[Array]) -> tuple[Array, Array]:
    """Return the normal matrix and the gradient of the marked rows of each measurement."""
    rank = parts[0].design.shape[2]
    normal, gradient = np.zeros((rank, rank)), np.zeros(rank)
    for part, mask in zip(parts, masks, strict=True):
        residuals = part.residuals[mask].ravel()
        design = part.design[mask].reshape(len(residuals), rank)
        normal, gradient = normal + design.T @ design, gradient + design.T @ residuals
    return normal, gradient


def places_in_setups(problem: Problem) -> list[Array]:
    """Return how far through its set-up each fitted row was measured, from 0 to 1, for each measurement.

    The repeats of a configuration get the place of its first visit, so that they are held out together. A row that
    gives others their zero gets −1, and is never held out.
    """
    places = {}
    for given, run in run_orders(problem.measurements).items():
        ranks = np.argsort(np.argsort(run.elapsed, kind="stable"))
        in_run = np.full(len(run.table), np.nan)
        # The user's measurement comes first. Its encoders then follow it, except in rows that hold only joints.
        for index, rows_in_run in run.in_run.items():
            measurement, rows = problem.measurements[index], problem.used[index]
            own = np.full(len(rows), -1.0)
            for chosen in _rows_by_setup(problem, index, rows):
                labels = configuration_labels(measurement, rows[chosen])
                first_visits = np.full(labels.max() + 1, np.inf)
                np.minimum.at(first_visits, labels, ranks[rows_in_run[rows[chosen]]])
                own[chosen] = (np.argsort(np.argsort(first_visits))[labels] + 0.5) / len(first_visits)
            if index == given:
                in_run[rows_in_run[rows]] = own
            places[index] = np.where(np.isnan(in_run[rows_in_run[rows]]), own, in_run[rows_in_run[rows]])
    return [places[index] for index in range(len(places))]


def _rows_by_setup(problem: Problem, index: int, rows: Array) -> Iterator[Array]:
    """Yield a mask of `rows` for each set-up, within which the joints' zeros are constant too."""
    measurement = problem.measurements[index]
    zeros = [effect.shapes[index][rows, 0] for effect in problem.effects if index in effect.shapes]
    keys = np.column_stack([measurement.setup_indices()[rows], *zeros])
    setups = np.where(
        measurement.reference_rows()[rows], -1, np.unique(keys, axis=0, return_inverse=True)[1].ravel()
    )
    yield from (setups == setup for setup in np.unique(setups[setups >= 0]))
