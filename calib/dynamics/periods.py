"""Finding the true period of a log, and its motion as a Fourier series."""

from dataclasses import dataclass

import numpy as np
from scipy import signal
from scipy.interpolate import CubicSpline
from scipy.optimize import minimize_scalar

from calib.arrays import Array
from calib.dynamics.log import Log
from calib.dynamics.smoothing import Bands

_ALIKE = 0.01  # of a joint's range: how closely the motion must repeat
_MOST_POINTS = 60_000  # in the search


@dataclass(frozen=True)
class Periods:
    """Whole periods of one `length` (s) that begin at `starts`."""

    length: float
    starts: Array

    def readings(self, log: Log) -> Array:
        """Each period's, (periods, samples, joints)."""
        phases = np.arange(count := round(self.length / log.step)) * self.length / count
        times = np.minimum(self.starts[:, None] + phases, log.times[-1])
        return np.stack([CubicSpline(log.times, column)(times) for column in log.readings.T], axis=-1)


def find_periods(log: Log, bands: Bands, planned: float | None) -> Periods | None:
    """Those over which the motion repeats, if there are two; near a `planned` length if one is given."""
    stride = max(1, len(log.times) // _MOST_POINTS)
    times, scaled = (
        log.times[::stride],
        (log.readings[::stride, bands.moving] / np.ptp(log.readings[:, bands.moving], axis=0)),
    )
    curve = CubicSpline(times, scaled)
    grid = np.linspace(
        times[0], times[-1], min(round((times[-1] - times[0]) / log.step / stride) + 1, 4 * _MOST_POINTS)
    )
    tolerance = _ALIKE + 4 * float(
        (bands.noise[bands.moving] / np.ptp(log.readings[:, bands.moving], axis=0)).max()
    )
    even = np.column_stack([np.interp(grid, times, column) for column in scaled.T])
    for guess in [planned] if planned else _guesses(even, grid[1] - grid[0], tolerance):
        length = _refined(curve, log, grid, guess, 0.03 * guess if planned else 2 * (grid[1] - grid[0]))
        # A controller that plays its table in whole cycles of the logger gives a whole number of rows.
        whole = round(length / log.step) * log.step
        length = whole if abs(whole - length) * (times[-1] - times[0]) / length < 0.02 * log.step else length
        if len(starts := _whole_periods(curve, log, grid, length, tolerance)) >= 2:
            return Periods(length, starts)
    return None


def _guesses(even: Array, step: float, tolerance: float) -> list[float]:
    """The shortest lags at which some piece of the log comes again."""
    size, guesses = max(len(even) // 8, 2), []
    energy = np.append(0, np.cumsum((even**2).sum(axis=1)))
    for first in (int(share * len(even)) for share in (0.3, 0.02, 0.5)):
        piece = even[first : first + size]
        matches = signal.fftconvolve(even[first:], piece[::-1], "valid", axes=0).sum(axis=1)
        squares = (energy[first + size :] - energy[first:-size] - 2 * matches + (piece**2).sum()) / piece.size
        slack = (np.diff(piece, axis=0) ** 2).mean()  # the true lag falls between two rows
        dips = signal.find_peaks(-squares, -(tolerance**2) - slack, prominence=25 * tolerance**2)[0]
        guesses += [float(lag * step) for lag in dips[:2] if lag >= 20]
    return sorted(set(guesses))


def _in_stretches(log: Log, first: Array, last: Array) -> Array:
    """Whether there is no gap from each of the times `first` to `last`."""
    begins, ends = (
        np.array([log.times[pick(part)] for part in log.stretches])
        for pick in (lambda p: p.start, lambda p: p.stop - 1)
    )
    return last <= ends[np.maximum(np.searchsorted(begins, first, "right") - 1, 0)] + 1e-3 * log.step


def _mismatch(curve: CubicSpline, log: Log, times: Array, lag: float) -> Array:
    known = _in_stretches(log, times, times) & _in_stretches(log, times + lag, times + lag)
    return np.where(known, np.abs(curve(times + lag) - curve(times)).max(axis=1), np.inf)


def _refined(curve: CubicSpline, log: Log, grid: Array, guess: float, reach: float) -> float:
    """First from one period to the next, then across as many as there are. A start and a stop do not count."""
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
    """The starts of the periods that are like most others."""
    repeating = (_mismatch(curve, log, grid, length) < tolerance) & (
        np.abs(curve(grid, 1)).max(axis=1) * length > 0.2
    )
    if not repeating.any():
        return np.zeros(0)
    phases, best = np.linspace(0, length - log.step, 200), np.zeros(0)
    for first in {log.times[0], log.times[np.searchsorted(log.times, grid[repeating.argmax()] - 1e-9)]}:
        starts = np.arange(first, log.times[-1], length)
        starts = starts[_in_stretches(log, starts, starts + length - log.step)]
        if len(starts) >= 2:
            shapes = curve(starts[:, None] + phases)
            usual = np.median(shapes, axis=0)
            misses = np.abs(shapes - usual).max(axis=(1, 2))
            alike = (
                (misses < tolerance)
                & (misses <= 4 * np.median(misses) + 1e-5)
                & (np.ptp(usual, axis=0).min() > 0.5)
            )
            best = starts[alike] if alike.sum() > len(best) else best
    return best


def harmonics(readings: Array, length: float, bands: Bands) -> Array:
    """The Fourier coefficients (harmonics, joints) of one period (samples, joints), up to where noise takes over."""
    spectrum = np.fft.rfft(readings, axis=0) / len(readings)
    power = np.abs(spectrum) ** 2
    standing = power > 25 * np.median(power[len(power) // 2 :], axis=0)
    standing[int(bands.joints * length) + 1 :], standing[0] = False, True
    last = len(power) - standing[::-1].argmax(axis=0)
    return (spectrum * (np.arange(len(power))[:, None] < last))[: last.max()]


def series(coefficients: Array, length: float, count: int) -> list[Array]:
    """Readings, rates and accelerations at `count` even phases."""
    spin = 2j * np.pi / length * np.arange(len(coefficients))[:, None]
    return [np.fft.irfft(coefficients * spin**order, count, axis=0) * count for order in range(3)]
