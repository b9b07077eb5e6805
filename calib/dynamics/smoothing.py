"""Choosing cutoff frequencies that suit a log, and differentiating its readings with a zero-phase filter."""

from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre
from scipy import signal
from scipy.interpolate import CubicSpline

from calib.arrays import Array
from calib.dynamics.log import FEWEST_ROWS, Log, held_joints, run_lengths

# The degree of the Savitzky-Golay polynomial. A higher degree has a flatter pass band but needs a longer window and
# is noisier at the ends. Chosen by judgement.
_DEGREE = 6
# How far the window reaches to each side, in periods of the cutoff frequency. At degree 6 this gives a gain of 0.64
# at the cutoff. A longer window flattens the motion, and a shorter one passes more noise.
_HALF_WINDOW_PERIODS = 1.45
# The highest cutoff for the joint readings, as a multiple of the motion's frequency. A higher cutoff lets more noise
# into the accelerations, and a lower one rounds off reversals. Chosen by judgement; see docs/methods.md.
_JOINT_BAND = 40
# Noise narrows that band to no less than this multiple. A smaller value removes more noise, and a larger one keeps more
# of the accelerations. Chosen by judgement.
_LEAST_JOINT_BAND = 8
# The cutoff for the forces and the regressor, as a multiple of the motion's frequency. A higher cutoff admits
# vibration that the model lacks, and a lower one loses the steps of Coulomb friction. Chosen by judgement.
_FORCE_BAND = 14
# The joints' cutoff is at least this many times the forces' cutoff. A smaller ratio lets the smoothing distort the
# band that is fitted, and a larger one narrows that band or admits more noise. At this ratio the smoothing has a gain
# of 0.999 at the cutoff for the forces.
_CUTOFF_RATIO = 2.5
# The joints' cutoff is lowered until the noise is about this share of the rms acceleration. More noise in the
# regressor biases the inertias towards zero, and a smaller share smooths real motion away. Chosen by judgement.
_ACCELERATION_NOISE_SHARE = 0.02


class Bands(NamedTuple):
    """The frequencies, in Hz, that govern the filtering of a log.

    99 % of the power of the joint rates lies below `motion`, and 99 % of the power of the readings below `travel`.
    `joints` is the cutoff for smoothing the readings, and
    `forces` is the cutoff for the forces and the regressor. `noise` (joints,) is the σ of the readings, and `moving`
    (joints,) marks the joints that move at all.
    """

    motion: float
    travel: float
    joints: float
    forces: float
    noise: Array
    moving: Array


def even_readings(log: Log, rows: slice) -> tuple[Array, Array]:
    """Return evenly spaced times over some rows of the log, and the readings interpolated at those times."""
    times, readings = log.times[rows], log.readings[rows]
    even = np.linspace(times[0], times[-1], round((times[-1] - times[0]) / log.step) + 1)
    if len(even) == len(times) and np.abs(even - times).max() < 1e-3 * log.step:
        return even, readings
    return even, np.column_stack([CubicSpline(times, column)(even) for column in readings.T])


def choose_bands(log: Log, scales: Array, cutoff: float | None) -> Bands:
    """Return the bands that suit the spectrum and the noise of a log.

    `scales` (joints,) holds the size of a large move of each joint. `cutoff` is the user's choice, in Hz, of the
    cutoff for the forces.
    """
    rate, longest = 1 / log.step, sorted(log.stretches, key=lambda part: part.start - part.stop)[:5]
    parts = [even_readings(log, part)[1] for part in longest if part.stop - part.start >= FEWEST_ROWS]
    # The sixth difference removes smooth motion, and multiplies the variance of white noise by C(12, 6) = 924.
    noise = np.concatenate([np.diff(part[:50_000], 6, axis=0) for part in parts]).std(axis=0) / np.sqrt(924)
    moving = np.ptp(log.readings, axis=0) > np.maximum(20 * noise, 1e-5 * scales)
    moving &= ~held_joints(log.readings, scales)
    length = min(len(parts[0]), 2**16)
    if not moving.any():
        return Bands(0.0, 0.0, rate / 5, rate / 12, noise, moving)
    frequencies, power = signal.welch(parts[0][:, moving], rate, nperseg=length, axis=0)
    power = np.maximum(power - 10 * np.median(power, axis=0), 0)

    def band_edge(weights: Array) -> float:
        """Return the frequency below which 99 % of every joint's `weights` (frequencies, joints) lies."""
        summed = np.cumsum(weights, axis=0)
        return float(frequencies[max((summed < 0.99 * summed[-1]).sum(axis=0).max(), 1)])

    # Far above the band of the positions, the rates hold only the steps of a slow or coarse encoder.
    travel = band_edge(power)
    motion = band_edge(power * (frequencies**2 * (frequencies < 60 * travel))[:, None])
    acceleration_power = (power * ((2 * np.pi * frequencies) ** 4 * (frequencies < 3 * motion))[:, None]).sum(
        axis=0
    ) * frequencies[1]
    # White noise gives the acceleration a variance of σ²(2π)⁴f⁵ / (2.5·rate) below the frequency f. Solve for f.
    noise_limited_cutoff = np.median(
        (
            _ACCELERATION_NOISE_SHARE**2
            * acceleration_power
            * 2.5
            * rate
            / ((2 * np.pi) ** 4 * noise[moving] ** 2 + 1e-40)
        )
        ** 0.2
    )
    joints = min(
        np.clip(noise_limited_cutoff, _LEAST_JOINT_BAND * motion, _JOINT_BAND * motion)
        if cutoff is None
        else _CUTOFF_RATIO * cutoff,
        rate / 5,
    )
    return Bands(
        motion, travel, joints, min(joints / _CUTOFF_RATIO, cutoff or _FORCE_BAND * motion), noise, moving
    )


def gentler_cutoff(bands: Bands, wanted: float) -> float | None:
    """Return the cutoff nearest to `wanted` that keeps a log's motion, or None if its own `bands` smooth as much."""
    # The band of the travel is the measure, since a jittering clock inflates that of the rates.
    cutoff = max(wanted, _LEAST_JOINT_BAND * bands.travel / _CUTOFF_RATIO)
    return cutoff if _CUTOFF_RATIO * cutoff < bands.joints else None


def half_window(log: Log, bands: Bands) -> int:
    """Return the number of rows that the filter's window reaches to each side."""
    return max(round(_HALF_WINDOW_PERIODS / bands.joints / log.step), 5)


def smooth_and_differentiate(readings: Array, step: float, half: int) -> tuple[list[Array], float]:
    """Return the smoothed readings (rows, joints) with their rates and accelerations, and the rates' noise gain.

    The noise gain is the σ of the rates for a unit σ of the readings. Rows are `step` seconds apart, and the window
    reaches `half` rows to each side.

    This is a Savitzky-Golay filter with a Hann weight, which damps high frequencies far better than the plain filter
    (Schmid, Rath and Diebold 2022). Near each end, an unweighted polynomial fit to the last full window is used.
    """
    half = min(half, (len(readings) - 1) // 2)
    abscissae = np.linspace(-1, 1, 2 * half + 1)
    weights, powers = (
        np.cos(np.pi / 2 * abscissae * half / (half + 1)),
        legendre.legvander(abscissae, _DEGREE),
    )
    to_polynomial, unweighted = np.linalg.pinv(powers * weights[:, None]) * weights, np.linalg.pinv(powers)
    results, gains, centred = [], [], readings - readings[0]
    for order in range(3):
        values = (
            legendre.legval(abscissae, legendre.legder(np.eye(_DEGREE + 1), order)).T / (half * step) ** order
        )
        kernel = values[half] @ to_polynomial
        middle = np.column_stack([signal.oaconvolve(column, kernel[::-1], "valid") for column in centred.T])
        first, last = unweighted @ centred[: 2 * half + 1], unweighted @ centred[-2 * half - 1 :]
        results.append(np.vstack([values[:half] @ first, middle, values[half + 1 :] @ last]))
        gains.append(float(np.linalg.norm(kernel)))
    results[0] += readings[0]
    return results, gains[1]


def long_runs(marks: Array, rows: float) -> Array:
    """Return `marks` (rows, joints) with only those runs of true values that are longer than `rows`."""
    return np.column_stack([column & (run_lengths(column) > rows) for column in marks.T])


def zero_resting_motion(rates: Array, accelerations: Array, noise: Array, rows: float) -> None:
    """Set a joint's rates and accelerations to zero, in place, where its rate is only noise for more than `rows`.

    The sign of such a rate is random, and would switch Coulomb friction back and forth. `noise` (joints,) is the σ of
    the rates.
    """
    stuck = long_runs(np.abs(rates) <= 4 * noise + 1e-7 * np.abs(rates).max(axis=0) + 1e-9, rows)
    rates[stuck] = accelerations[stuck] = 0
