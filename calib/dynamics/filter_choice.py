"""Choosing the cutoff frequency, and whether to average periods, by what predicts held-out forces best.

Errors at different cutoffs cannot be compared, because a lower cutoff also smooths the forces that are scored. So a
candidate only supplies parameters, and the parameters of all candidates predict the same samples: those of the logs
at the first, widest cutoff. The errors are summed octave by octave, and no octave costs more than the force in it.
Without that limit, an octave in which the accelerations are mostly noise would reward masses that are too small.

A lower cutoff is tried by filtering the first regressor again, so the search needs no further kinematics.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import fft
from scipy.special import chdtri

from calib.arrays import Array
from calib.dynamics.estimation import LinearFit, fold_at
from calib.dynamics.log import Log
from calib.dynamics.signals import Piece, Signals, cosine_lowpass, prepare_signals
from calib.dynamics.term_selection import TermSelection
from calib.errors import InputError
from calib.model.machine import Machine

# A held-out error above this share of a force's standard deviation makes the result weak. A larger value passes poor
# models, and a smaller one flags ordinary unmodelled friction. A round value chosen by judgement, and stated in
# docs/dynamics.md.
WEAK_ERROR_SHARE = 0.3
# A residual above this share of a force's standard deviation rejects the result. At 0.7 the model leaves half of the
# variance unexplained. A larger value passes mixed-up columns, and a smaller one rejects rough but usable fits.
NO_FIT_ERROR_SHARE = 0.7
# There is no search if the first choice misses every held-out force by less than this share of its standard deviation.
# Noise in the regressor biases the parameters by about the square of it. A larger value overlooks more bias, and a
# smaller one spends time on clean logs. Chosen by judgement.
_CLEAN_ERROR_SHARE = 0.03
# Candidates can count as equally good if the errors of one drive differ by less than this share. The mean over n drives
# varies less by chance, so its bound is this over √n. A smaller value lets chance decide, and a larger one ignores real
# gains. Chosen by judgement, after seeing candidates differ by up to 4 % on real logs that needed no other cutoff.
_TIE_SHARE = 0.1
# Errors that differ by less than this share are equal whatever the parameters. A smaller value lets the slight model
# error of every real log move the cutoff, and a larger one overlooks bias. Chosen by judgement.
_SAME_SHARE = 0.01
# The probability that noise alone makes the parameters of two candidates disagree. A larger value lowers cutoffs for
# nothing, and a smaller one overlooks bias. The customary 1 % level.
_DISAGREEMENT_LEVEL = 0.01
# The lowest cutoff that is tried, as a multiple of the frequency of the joints' travel. A lower one cuts into the
# centrifugal forces, which have twice that frequency, and a higher one keeps more noise.
_LOWEST_CUTOFF_RATIO = 2.0
# A candidate needs this many independent readings for each parameter. Fewer make its held-out error erratic, and more
# deny short logs a low cutoff. Chosen by judgement.
_MIN_READINGS_PER_PARAMETER = 4


@dataclass(frozen=True, eq=False)
class Filtering:
    """Filtered logs, with the first fit to them."""

    logs: Sequence[Log]
    signals: Signals
    selection: TermSelection

    def pieces(self) -> Iterator[tuple[int, Piece, slice]]:
        """Yield each piece with the index of its log, and with its place among the samples of the fit."""
        end = 0
        for number, own in enumerate(self.signals.logs):
            for piece in own.pieces:
                yield number, piece, slice(end, end := end + piece.filtered_count)

    def cutoffs(self, ceiling: float) -> list[float]:
        """Return each log's cutoff in Hz, brought down to `ceiling` as far as its motion allows."""
        return [
            min(own.bands.forces, max(ceiling, _LOWEST_CUTOFF_RATIO * own.bands.travel))
            for own in self.signals.logs
        ]


class _Candidate(NamedTuple):
    """One way to filter the logs.

    `error` is the geometric mean of the drives' held-out errors, so a noisy drive counts no more than any other.
    `grade` is 0, 1 or 2 if the worst drive's error below the candidate's own `cutoffs` is good, weak or no fit at all.
    """

    source: Filtering
    cutoffs: list[float]
    fit: LinearFit
    error: float
    grade: int


def choose_filtering(
    machine: Machine,
    first: Filtering,
    select: Callable[[Signals], TermSelection],
    period: float | None,
    cutoff: float | None,
) -> Filtering:
    """Return the filtering that predicts held-out forces best. `select` fits the model to some signals.

    A `period` or a `cutoff` that the user gave is kept. Among candidates that predict equally well, one that shuts
    out noise which would spoil the verdict wins. After that, averaging and a higher cutoff are preferred.
    """
    fit = first.selection.fit
    if not fit.unmasked.any() or _is_clean(fit):
        return first

    def filtering(cutoffs: Sequence[float | None], average: bool) -> Filtering:
        signals = Signals(
            [
                prepare_signals(machine, log, period, c, average)
                for log, c in zip(first.logs, cutoffs, strict=True)
            ]
        )
        return Filtering(first.logs, signals, select(signals))

    sources = [first]
    if period is None and any(own.periods for own in first.signals.logs):
        # A log can hold two periods and yet be too short for the smoothing window.
        with suppress(InputError):
            sources.append(filtering([cutoff] * len(first.logs), average=False))
    candidates = list(_candidates(sources, first, vary_cutoff=cutoff is None))
    if not candidates:
        return first
    leader = min(candidates, key=lambda candidate: candidate.error)
    by_preference = sorted(candidates, key=lambda candidate: candidate.grade)
    best = next(candidate for candidate in by_preference if _is_as_good(candidate, leader))
    chosen, widest = best.source, best.source.cutoffs(np.inf)
    if best.cutoffs != widest:
        lowered = [new if new < old else None for new, old in zip(best.cutoffs, widest, strict=True)]
        with suppress(InputError):
            chosen = filtering(lowered, average=best.source is first)
    return _explained(chosen, first)


def _is_clean(fit: LinearFit) -> bool:
    """Return whether the errors are tiny, or else modest and no more than the noise between periods."""
    worst = np.nanmax(_error_shares(fit, fit.held_out))
    return bool(worst <= (WEAK_ERROR_SHARE if fit.noise is fit.repeat_noise else _CLEAN_ERROR_SHARE))


def _is_as_good(candidate: _Candidate, leader: _Candidate) -> bool:
    """Return whether only chance separates a candidate from the `leader`, which has the smallest error.

    A slightly larger error can hide a bias of several σ in one parameter. So the candidate's parameters must also lie
    within the leader's confidence region.
    """
    excess, fit = candidate.error / leader.error - 1, leader.fit
    if excess <= _SAME_SHARE or excess > _TIE_SHARE / np.sqrt(fit.unmasked.any(axis=1).sum()):
        return bool(excess <= _SAME_SHARE)
    sizes = np.sqrt(np.diag(fit.covariance))
    change = (_as_parameters_of(leader.source, candidate.source, candidate.fit.values) - fit.values) / sizes
    squares = change @ np.linalg.lstsq(fit.covariance / np.outer(sizes, sizes), change, rcond=None)[0]
    return bool(squares <= chdtri(len(change), _DISAGREEMENT_LEVEL))


def _as_parameters_of(target: Filtering, source: Filtering, values: Array) -> Array:
    """Return the `values` (..., parameters) of the fit `source` as values of the base parameters of `target`."""
    return values @ target.selection.sums[:, source.selection.leaders].T


def _explained(chosen: Filtering, first: Filtering) -> Filtering:
    """Return `chosen` with words for the user on each way in which it differs from the `first` choice."""
    logs = []
    for new, old, widest in zip(chosen.signals.logs, first.signals.logs, first.cutoffs(np.inf), strict=True):
        why = new.why
        if old.periods and not new.periods:
            why = "the whole log predicts held-out forces better than its mean period"
        logs.append(replace(new, why=why, lowered_from=widest if new.bands.forces < 0.99 * widest else None))
    return replace(chosen, signals=replace(chosen.signals, logs=logs))


def _candidates(sources: list[Filtering], first: Filtering, vary_cutoff: bool) -> Iterator[_Candidate]:
    """Yield the candidates of each source, from its widest cutoff down by octaves. The last source scores them all."""
    target = sources[-1]
    ceilings = [max(target.cutoffs(np.inf))]
    while target.cutoffs(ceilings[-1] / 2) != target.cutoffs(ceilings[-1]):
        ceilings.append(ceilings[-1] / 2)
    target_folds = _narrowed(target, target.cutoffs(np.inf), first)[1]
    force_squares = _octave_squares(target, target.selection.fit.forces, ceilings)
    fitted = target.selection.fit.unmasked.any(axis=1)
    for source in sources:
        for ceiling in [np.inf, *ceilings[1:]] if vary_cutoff else [np.inf]:
            fit, folds = _narrowed(source, cutoffs := source.cutoffs(ceiling), first)
            if fit.unmasked.sum() < _MIN_READINGS_PER_PARAMETER * len(fit.design):
                break
            values = fit.fold_values(folds)
            errors = target.selection.fit.held_out_residuals(
                _as_parameters_of(target, source, values), target_folds
            )
            squares = np.minimum(_octave_squares(target, errors, ceilings), force_squares).sum(axis=0)
            worst = np.nanmax(_error_shares(fit, fit.held_out_residuals(values, folds)))
            error = float(np.exp(np.log(squares[fitted] + 1e-300).mean() / 2))
            yield _Candidate(
                source, cutoffs, fit, error, int(worst > WEAK_ERROR_SHARE) + int(worst > NO_FIT_ERROR_SHARE)
            )


def _narrowed(source: Filtering, cutoffs: list[float], first: Filtering) -> tuple[LinearFit, Array]:
    """Return the fit of `source` at lower `cutoffs`, one for each log, and the fold of each of its samples.

    The folds depend only on the time, so every candidate holds out the same parts of a log. If the `first` filtering
    found periods, the same phases are held out of every period. An averaged and a whole log then see the same motion.
    """
    fit, parts, folds, numbers = source.selection.fit, [], [], []
    for number, piece, samples in source.pieces():
        share = cutoffs[number] / source.signals.logs[number].bands.forces
        count = max(1, round(share * piece.filtered_count))
        parts.append(
            [cosine_lowpass(a[..., samples], count) for a in (fit.design, fit.forces, fit.unmasked * 1.0)]
        )
        times = np.interp((np.arange(count) + 0.5) / count, [0, 1], piece.times[[0, -1]])
        if periods := first.signals.logs[number].periods:
            folds.append(fold_at((times - periods.starts[0]) / periods.length % 1))
        else:
            start, end = source.logs[number].times[[0, -1]]
            folds.append(fold_at((times - start) / (end - start)))
        numbers.append(np.full(count, number))
    design, forces, unmasked = (np.concatenate(arrays, axis=-1) for arrays in zip(*parts, strict=True))
    narrowed = LinearFit(design, forces, unmasked > 0.5, None, fit.ordinary, np.concatenate(numbers))
    return narrowed, np.concatenate(folds)


def _octave_squares(target: Filtering, values: Array, ceilings: list[float]) -> Array:
    """Return the weighted sums of squares (octaves, joints) of `values` (joints, samples), between the `ceilings`."""
    squares, weighted = np.zeros((len(ceilings), len(values))), values * target.selection.fit.sample_weights
    for number, piece, samples in target.pieces():
        frequencies = np.linspace(0, target.signals.logs[number].bands.forces, piece.filtered_count)
        octaves = (frequencies[:, None] < np.array(ceilings[1:])).sum(axis=1)
        np.add.at(squares, octaves, fft.dct(weighted[:, samples], norm="ortho").T ** 2)
    return squares


def _error_shares(fit: LinearFit, residuals: Array) -> Array:
    """Return each drive's rms of `residuals` as a share of its force's standard deviation, or NaN if it has none."""
    return fit.rms(residuals) / fit.force_stds
