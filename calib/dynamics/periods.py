"""Finding the period of a repeating log, and expressing one period of its motion as a Fourier series."""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from scipy import signal
from scipy.interpolate import CubicSpline
from scipy.optimize import minimize_scalar

from calib.arrays import Array
from calib.dynamics.log import Log
from calib.dynamics.smoothing import Bands

# How closely an exact motion repeats, as a share of each joint's range, in addition to its noise. A larger value takes
# the end of a ramp into the first period, and a smaller one refuses real tracking error. Chosen by judgement.
_CLOSE_TOLERANCE = 0.01
# The same for a motion that repeats only roughly. It bounds the largest difference, which is some three times the rms
# difference of a per cent or two. A larger value averages motions that differ, and a smaller one refuses soft servos
# and loggers with a jittering clock. Chosen by judgement.
_ROUGH_TOLERANCE = 0.06
# Periods that repeat closely are preferred if they cover this share of what the rough ones do. A larger value lets
# start-up ramps in, and a smaller one discards more of a log. Chosen by judgement.
_CLOSE_COVERAGE = 0.65
# A gap does not spoil a period if it lasts less than this share of a cycle of the joints' travel, and at most this many
# time steps. Larger values interpolate over real motion, and smaller ones lose whole periods to a few dropped rows.
# Both were chosen by judgement.
_BRIDGED_CYCLES, _BRIDGED_STEPS = 0.05, 20
# A long log is thinned to between one and two times this many rows for the search. More rows cost time, and fewer
# resolve short periods poorly. A round value chosen by judgement.
_MAX_SEARCH_ROWS = 60_000
# A harmonic counts as signal if its power is this many times the noise floor, which is five times in amplitude. A
# larger value drops real harmonics, and a smaller one lets noise into the accelerations. Chosen by judgement.
_HARMONIC_POWER_RATIO = 25


@dataclass(frozen=True)
class Periods:
    """The complete periods of a log. Each lasts `length` seconds and begins at one of the times in `starts`."""

    length: float
    starts: Array

    @property
    def seconds(self) -> float:
        """The time that the periods cover together."""
        return self.length * len(self.starts)

    def readings(self, log: Log) -> Array:
        """Return the joint readings of every period at the same evenly spaced phases, (periods, samples, joints)."""
        phases = np.arange(count := round(self.length / log.step)) * self.length / count
        times = np.minimum(self.starts[:, None] + phases, log.times[-1])
        return np.stack([CubicSpline(log.times, column)(times) for column in log.readings.T], axis=-1)


def find_periods(log: Log, bands: Bands, planned: float | None) -> Periods | None:
    """Return the periods over which the motion repeats, or None if there are fewer than two.

    If a `planned` length in seconds is given, only lengths near it are tried.
    """
    log = replace(log, bridged=min(_BRIDGED_CYCLES / bands.travel, _BRIDGED_STEPS * log.step))
    stride = max(1, len(log.times) // _MAX_SEARCH_ROWS)
    times, scaled = (
        log.times[::stride],
        (log.readings[::stride, bands.moving] / np.ptp(log.readings[:, bands.moving], axis=0)),
    )
    curve = CubicSpline(times, scaled)
    grid = np.linspace(
        times[0], times[-1], min(round((times[-1] - times[0]) / log.step / stride) + 1, 4 * _MAX_SEARCH_ROWS)
    )
    noise = 4 * float((bands.noise[bands.moving] / np.ptp(log.readings[:, bands.moving], axis=0)).max())
    even, step = np.column_stack([np.interp(grid, times, column) for column in scaled.T]), grid[1] - grid[0]

    @cache
    def refined(guess: float) -> float:
        length = _refine_period(curve, log, grid, guess, 0.03 * guess if planned else 2 * step)
        # A controller that plays its table in step with the logger has a period of a whole number of rows. Round to
        # that length if doing so makes almost no difference over the whole log.
        whole = round(length / log.step) * log.step
        return whole if abs(whole - length) * (times[-1] - times[0]) / length < 0.02 * log.step else length

    def shortest(tolerance: float) -> Periods | None:
        prominence = 25 * (_CLOSE_TOLERANCE + noise) ** 2
        for guess in [planned] if planned else _candidate_periods(even, step, tolerance, prominence):
            if len(starts := _whole_periods(curve, log, grid, refined(guess), tolerance)) >= 2:
                return Periods(refined(guess), starts)
        return None

    close = shortest(_CLOSE_TOLERANCE + noise)
    if close and close.seconds >= _CLOSE_COVERAGE * (times[-1] - times[0]):
        return close
    rough = shortest(_ROUGH_TOLERANCE + noise)
    return close if close and (not rough or close.seconds >= _CLOSE_COVERAGE * rough.seconds) else rough


def _candidate_periods(even: Array, step: float, tolerance: float, prominence: float) -> list[float]:
    """Return the shortest lags, in seconds, after which a piece of the log recurs.

    `even` (rows, joints) holds scaled readings that are `step` seconds apart. Three pieces are each slid along the
    log, and the first two dips in the mean squared difference are taken that have this `prominence`.
    """
    size, guesses = max(len(even) // 8, 2), []
    energy = np.append(0, np.cumsum((even**2).sum(axis=1)))
    for first in (int(share * len(even)) for share in (0.3, 0.02, 0.5)):
        piece = even[first : first + size]
        matches = signal.fftconvolve(even[first:], piece[::-1], "valid", axes=0).sum(axis=1)
        squares = (energy[first + size :] - energy[first:-size] - 2 * matches + (piece**2).sum()) / piece.size
        slack = (np.diff(piece, axis=0) ** 2).mean()  # the true lag may fall between two rows
        dips = signal.find_peaks(-squares, -(tolerance**2) - slack, prominence=prominence)[0]
        guesses += [float(lag * step) for lag in dips[:2] if lag >= 20]
    return sorted(set(guesses))


def _has_no_gap(log: Log, first: Array, last: Array) -> Array:
    """Return whether the log is free of gaps from each time in `first` to the matching time in `last`."""
    begins, ends = (
        np.array([log.times[pick(part)] for part in log.stretches])
        for pick in (lambda p: p.start, lambda p: p.stop - 1)
    )
    return last <= ends[np.maximum(np.searchsorted(begins, first, "right") - 1, 0)] + 1e-3 * log.step


def _mismatch(curve: CubicSpline, log: Log, times: Array, lag: float) -> Array:
    """Return the largest change of any scaled joint between `times` and `lag` later, or infinity in a gap."""
    known = _has_no_gap(log, times, times) & _has_no_gap(log, times + lag, times + lag)
    return np.where(known, np.abs(curve(times + lag) - curve(times)).max(axis=1), np.inf)


def _refine_period(curve: CubicSpline, log: Log, grid: Array, guess: float, reach: float) -> float:
    """Return the period within about `reach` seconds of `guess` over which the motion repeats best.

    The first pass compares neighbouring periods. The second compares periods half a log apart, which is more precise.
    Slow samples are skipped and the mismatch is capped, so a start or a stop has little influence.
    """
    for count in sorted({1, max(1, int(0.5 * (grid[-1] - grid[0]) / guess))}):
        times = grid[grid <= grid[-1] - count * (guess + reach)]
        times = times[:: max(1, len(times) // 1500)]
        speeds = np.abs(curve(times, 1)).max(axis=1, initial=0)
        times = times[speeds > 0.05 * speeds.max(initial=0)]
        if len(times) < 10:
            break

        def cost(length: float, times: Array = times, count: int = count) -> float:
            return float(
                np.sqrt(np.minimum(_mismatch(curve, log, times, count * length), 0.3) ** 2 + 1e-10).mean()
            )

        guess = minimize_scalar(
            cost, bounds=(guess - reach, guess + reach), options={"xatol": 1e-9 * guess}
        ).x
        reach = 2 * log.step
    return float(guess)


def _whole_periods(curve: CubicSpline, log: Log, grid: Array, length: float, tolerance: float) -> Array:
    """Return the start times of the complete periods that agree with the median period.

    Periods are counted both from the start of the log and from where the motion begins to repeat. The count that gives
    more periods is used.
    """
    repeating = (_mismatch(curve, log, grid, length) < tolerance) & (
        np.abs(curve(grid, 1)).max(axis=1) * length > 0.2
    )
    if not repeating.any():
        return np.zeros(0)
    phases, best = np.linspace(0, length - log.step, 200), np.zeros(0)
    for first in {log.times[0], log.times[np.searchsorted(log.times, grid[repeating.argmax()] - 1e-9)]}:
        starts = np.arange(first, log.times[-1], length)
        starts = starts[_has_no_gap(log, starts, starts + length - log.step)]
        if len(starts) >= 2:
            shapes = curve(starts[:, None] + phases)
            median = np.median(shapes, axis=0)
            misses = np.abs(shapes - median).max(axis=(1, 2))
            alike = (
                (misses < tolerance)
                & (misses <= 4 * np.median(misses) + 1e-5)
                & (np.ptp(median, axis=0).min() > 0.5)
            )
            best = starts[alike] if alike.sum() > len(best) else best
    return best


def fourier_coefficients(readings: Array, length: float, bands: Bands) -> Array:
    """Return the Fourier coefficients (harmonics, joints) of one period of `readings` (samples, joints).

    Each joint's series ends at its last harmonic that is above the noise and below the cutoff for the joints.
    """
    spectrum = np.fft.rfft(readings, axis=0) / len(readings)
    power = np.abs(spectrum) ** 2
    significant = power > _HARMONIC_POWER_RATIO * np.median(power[len(power) // 2 :], axis=0)
    significant[int(bands.joints * length) + 1 :], significant[0] = False, True
    last = len(power) - significant[::-1].argmax(axis=0)
    return (spectrum * (np.arange(len(power))[:, None] < last))[: last.max()]


def evaluate_series(coefficients: Array, length: float, count: int) -> list[Array]:
    """Return readings, rates and accelerations, each (count, joints), at evenly spaced phases of one period."""
    i_omega = 2j * np.pi / length * np.arange(len(coefficients))[:, None]
    return [np.fft.irfft(coefficients * i_omega**order, count, axis=0) * count for order in range(3)]
