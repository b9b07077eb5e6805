"""Rates and accelerations of a log that need not repeat, by a zero-phase filter whose band suits the motion."""

from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre
from scipy import signal
from scipy.interpolate import CubicSpline

from calib.arrays import Array
from calib.dynamics.log import FEWEST_ROWS, Log, run_lengths

_DEGREE = 6
_WINDOW = 1.45  # periods of the cutoff frequency, to each side
_JOINT_BAND, _FORCE_BAND = 40, 14  # times the frequency of the motion
_NOISY = 0.02  # of the accelerations


class Bands(NamedTuple):
    """In Hz: what holds 99 % of the rates' power, and the cutoffs for the joints and for the fit.

    `noise` (joints,) is that of the readings, and `moving` says which joints move at all.
    """

    motion: float
    joints: float
    forces: float
    noise: Array
    moving: Array


def even_readings(log: Log, rows: slice) -> tuple[Array, Array]:
    """Times in even steps, and the readings then."""
    times, readings = log.times[rows], log.readings[rows]
    even = np.linspace(times[0], times[-1], round((times[-1] - times[0]) / log.step) + 1)
    if len(even) == len(times) and np.abs(even - times).max() < 1e-3 * log.step:
        return even, readings
    return even, np.column_stack([CubicSpline(times, column)(even) for column in readings.T])


def choose_bands(log: Log, scales: Array, cutoff: float | None) -> Bands:
    """`scales` (joints,) are large moves. `cutoff` overrides the band of the fit."""
    rate, longest = 1 / log.step, sorted(log.stretches, key=lambda part: part.start - part.stop)[:5]
    parts = [even_readings(log, part)[1] for part in longest if part.stop - part.start >= FEWEST_ROWS]
    noise = np.concatenate([np.diff(part[:50_000], 6, axis=0) for part in parts]).std(axis=0) / np.sqrt(924)
    moving = np.ptp(log.readings, axis=0) > np.maximum(20 * noise, 1e-5 * scales)
    length = min(len(parts[0]), 2**16)
    if not moving.any():
        return Bands(0.0, rate / 5, rate / 12, noise, moving)
    frequencies, power = signal.welch(parts[0][:, moving], rate, nperseg=length, axis=0)
    power = np.maximum(power - 10 * np.median(power, axis=0), 0)

    def edge(weights: Array) -> float:
        summed = np.cumsum(weights, axis=0)
        return float(frequencies[max((summed < 0.99 * summed[-1]).sum(axis=0).max(), 1)])

    # Far above the positions' own band, the rates hold only the steps of a slow or coarse encoder.
    motion = edge(power * (frequencies**2 * (frequencies < 60 * edge(power)))[:, None])
    felt = (power * ((2 * np.pi * frequencies) ** 4 * (frequencies < 3 * motion))[:, None]).sum(
        axis=0
    ) * frequencies[1]
    quiet = np.median(
        (_NOISY**2 * felt * 2.5 * rate / ((2 * np.pi) ** 4 * noise[moving] ** 2 + 1e-40)) ** 0.2
    )
    joints = min(
        np.clip(quiet, 8 * motion, _JOINT_BAND * motion) if cutoff is None else 2.5 * cutoff, rate / 5
    )
    return Bands(motion, joints, min(joints / 2.5, cutoff or _FORCE_BAND * motion), noise, moving)


def half_window(log: Log, bands: Bands) -> int:
    """How many rows the filter reaches to each side."""
    return max(round(_WINDOW / bands.joints / log.step), 5)


def smoothed(readings: Array, step: float, half: int) -> tuple[list[Array], float]:
    """Readings (rows, joints), their rates and accelerations; and the rates' noise for unit noise in the readings.

    It is a Savitzky-Golay filter with a Hann weight, which damps high frequencies far better than the plain one
    (Schmid, Rath and Diebold 2022). At each end, the last whole window's polynomial is used.
    """
    half = min(half, (len(readings) - 1) // 2)
    places = np.linspace(-1, 1, 2 * half + 1)
    weights, powers = np.cos(np.pi / 2 * places * half / (half + 1)), legendre.legvander(places, _DEGREE)
    to_polynomial, plain = np.linalg.pinv(powers * weights[:, None]) * weights, np.linalg.pinv(powers)
    results, gains, centred = [], [], readings - readings[0]
    for order in range(3):
        values = (
            legendre.legval(places, legendre.legder(np.eye(_DEGREE + 1), order)).T / (half * step) ** order
        )
        kernel = values[half] @ to_polynomial
        middle = np.column_stack([signal.oaconvolve(column, kernel[::-1], "valid") for column in centred.T])
        first, last = plain @ centred[: 2 * half + 1], plain @ centred[-2 * half - 1 :]
        results.append(np.vstack([values[:half] @ first, middle, values[half + 1 :] @ last]))
        gains.append(float(np.linalg.norm(kernel)))
    results[0] += readings[0]
    return results, gains[1]


def spells(marks: Array, rows: float) -> Array:
    """Those of `marks` (rows, joints) that last for more than `rows`."""
    return np.column_stack([column & (run_lengths(column) > rows) for column in marks.T])


def stand_still(rates: Array, accelerations: Array, noise: Array, rows: float) -> None:
    """Zero the motion of joints while their rate stays within its `noise`, whose sign would mean nothing."""
    stuck = spells(np.abs(rates) <= 4 * noise + 1e-7 * np.abs(rates).max(axis=0) + 1e-9, rows)
    rates[stuck] = accelerations[stuck] = 0
