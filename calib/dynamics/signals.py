"""Turning a log into motion and forces that can be compared sample by sample.

A log that repeats is averaged over its periods and differentiated as a Fourier series. Any other log is smoothed and
differentiated by the filter in `smoothing`. In both cases the forces and the regressor then pass through the same
low-pass filter, so that the filter does not bias the fit.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy import fft, signal
from scipy.interpolate import CubicSpline
from scipy.ndimage import maximum_filter1d

from calib.arguments import is_number
from calib.arrays import Array
from calib.dynamics import smoothing
from calib.dynamics.frame_motion import joint_si_factors
from calib.dynamics.log import FEWEST_ROWS, Log, mean_forces, run_lengths
from calib.dynamics.periods import Periods, evaluate_series, find_periods, fourier_coefficients
from calib.dynamics.regressor import Motion
from calib.dynamics.smoothing import (
    Bands,
    choose_bands,
    even_readings,
    half_window,
    long_runs,
    smooth_and_differentiate,
)
from calib.errors import InputError, listing
from calib.model.machine import Machine
from calib.model.singularities.cautions import check_log
from calib.model.table_configurations import require_reach

# The number of samples that are filtered together. Longer pieces need more memory for the regressor, and shorter ones
# have more ends, where the filter is less exact. A round value chosen by judgement.
_PIECE_SAMPLES = 4000
# A joint counts as resting below this share of its top speed. A larger value discards slow motion, and a smaller one
# lets static friction into the fit. A round value chosen by judgement, and stated in docs/methods.md.
_CREEP_SHARE = 0.005
# About the most filtered force values in one fit. More cost time and memory. Fewer lower the cutoff of a long log,
# and then leave pieces of it out. A round value chosen by judgement.
_MAX_FIT_VALUES = 50_000
# Unless the user gives a period, whole periods must cover this share of the motion for the log to be averaged. A
# smaller value discards more of the log, and a larger one averages less often. Chosen by judgement.
_MIN_PERIODIC_SHARE = 0.5


def cosine_lowpass(values: Array, count: int) -> Array:
    """Return `values` (..., samples) low-pass filtered at zero phase and decimated to `count` samples."""
    if count == values.shape[-1]:
        return values
    lowest = fft.dct(values, norm="ortho")[..., :count]
    return fft.idct(lowest, norm="ortho") * np.sqrt(count / values.shape[-1])


@dataclass(frozen=True)
class Piece:
    """An evenly sampled part of a log, or its mean period, ready to be low-pass filtered.

    `usable` (joints, rows) is false where a joint rests or its drive saturates.
    """

    times: Array
    motion: Motion
    forces: Array  # (joints, rows)
    usable: Array
    filtered_count: int  # the number of samples left after filtering and decimation
    periodic: bool

    def filtered(self, values: Array) -> Array:
        """Return `values` (..., joints, rows) masked, low-pass filtered at zero phase, and decimated."""
        return self._lowpass(values * self.usable)

    def _lowpass(self, values: Array) -> Array:
        """Keep the lowest frequencies of the Fourier transform if the piece is periodic, else of the cosine one."""
        if self.periodic:
            return signal.resample(values, self.filtered_count, axis=-1)
        return cosine_lowpass(values, self.filtered_count)

    @property
    def nearest_rows(self) -> Array:
        """The index of the row that is nearest in time to each filtered sample."""
        return (
            (np.arange(self.filtered_count) + (not self.periodic) / 2) * len(self.times) / self.filtered_count
        ).astype(int)

    @property
    def unmasked(self) -> Array:
        """Which filtered samples (joints, filtered_count) the mask has changed by less than a tenth."""
        return np.abs(self._lowpass(self.usable * 1.0) - 1) < 0.1


@dataclass(frozen=True)
class LogSignals:
    """The pieces of one log that enter the fit, and a record of how they were made.

    `why` tells the user why the log was or was not averaged. `scatter` (periods, joints, rows) is each period's force
    minus the mean over the periods. `saturated` maps a joint's index to the force at which its drive saturates.
    """

    pieces: list[Piece]
    bands: Bands
    why: str
    periods: Periods | None = None
    scatter: Array | None = None
    saturated: dict[int, float] = field(default_factory=dict)
    unused: dict[str, int] = field(default_factory=dict)  # the number of rows left out, for each reason
    lowered_from: float | None = None  # the first cutoff in Hz, if a lower one predicted better


@dataclass(frozen=True)
class Signals:
    """The signals of all the logs of one fit. Their filtered samples are laid end to end, in the order of `logs`."""

    logs: list[LogSignals]

    @cached_property
    def pieces(self) -> list[Piece]:
        """The pieces of all the logs."""
        return [piece for log in self.logs for piece in log.pieces]

    @cached_property
    def log_of_sample(self) -> Array:
        """The index of the log that each filtered sample comes from."""
        counts = [sum(piece.filtered_count for piece in log.pieces) for log in self.logs]
        return np.repeat(np.arange(len(counts)), counts)

    @property
    def scatter(self) -> Array | None:
        """The scatter between the periods of the only log, or None. One log's scatter does not tell another's noise."""
        return self.logs[0].scatter if len(self.logs) == 1 else None

    @property
    def moving(self) -> Array:
        """A mask of the joints that move in any log."""
        return np.any([log.bands.moving for log in self.logs], axis=0)


def require_positive_options(**numbers: float | None) -> None:
    """Raise an InputError if a period or a cutoff is given and is not a number above zero."""
    for name, value in numbers.items():
        if value is not None and not (is_number(value) and value > 0):
            raise InputError(f"a {name} of {value} is not possible", "Give a number above zero.")


def prepare_signals(
    machine: Machine, log: Log, period: float | None, cutoff: float | None, average: bool = True
) -> LogSignals:
    """Return the signals of a log, given an optional `period` in seconds and an optional `cutoff` in Hz.

    The log is averaged if its motion repeats near the given period, or else over most of the log. With `average` false
    it is never averaged.
    """
    require_positive_options(period=period, cutoff=cutoff)
    if cutoff and cutoff * (seconds := log.times[-1] - log.times[0]) < 1:
        raise log.table.error(
            f"a cutoff of {cutoff:g} Hz leaves nothing of a log of {seconds:.3g} s", "Raise it."
        )
    bands = choose_bands(log, machine.kinematics.joint_scales, cutoff)
    if not bands.moving.any():
        raise log.table.error(
            "the machine is at rest throughout the log", "Log a motion; see 'calib plan excitation'."
        )
    if not (bands.moving & log.has_force).any():
        chosen = listing(np.array(machine.joints)[log.has_force])
        raise log.table.error(f"{chosen} stood still throughout the log", "Give a log in which it moves.")
    # The jitter of a joint that stands still is not motion, and would pass for evidence on the bodies behind it.
    if not bands.moving.all():
        log = replace(log, readings=np.where(bands.moving, log.readings, np.median(log.readings, axis=0)))
    clipped, levels = _saturation(log, bands)
    periods = find_periods(log, bands, period) if average else None
    # One period is given for all the logs of a fit, and this log may well have another.
    planned = period if periods else None
    if average and period and not periods:
        periods = find_periods(log, bands, None)
    covered = periods.seconds / log.step if periods else 0
    if periods and covered > (0 if planned else _MIN_PERIODIC_SHARE) * _count_moving_rows(log, bands):
        piece, scatter = _average_periods(machine, log, bands, periods, clipped)
        why = f"the motion repeats {len(periods.starts)} times, every {periods.length:.6g} s"
        why += f", and not near {period:g} s" if period and not planned else ""
        unused = {"outside the whole periods": max(len(log.times) - round(covered), 0)}
        return LogSignals([piece], bands, why, periods, scatter, levels, unused)
    why = f"the motion does not repeat twice near {period:g} s" if period else "the motion does not repeat"
    return _filter_log(
        machine, log, bands, clipped, levels, "most of the log does not repeat" if periods else why
    )


def _count_moving_rows(log: Log, bands: Bands) -> int:
    """Return roughly the number of rows in which any joint moves."""
    stride = max(1, round(0.1 / bands.motion / log.step))
    steps = np.abs(np.diff(log.readings[::stride, bands.moving], axis=0))
    return stride * int((steps > 0.02 * steps.max(axis=0)).any(axis=1).sum())


def _saturation(log: Log, bands: Bands) -> tuple[Array, dict[int, float]]:
    """Return a mask (rows, joints) of the saturated forces, and the saturation level by joint index.

    A drive saturates if its force stays at exactly its extreme value while the acceleration changes.
    """
    clipped, levels = np.zeros(log.forces.shape, dtype=bool), {}
    for joint, forces in enumerate(log.forces.T):
        for level in {forces.min(), forces.max()} if np.ptp(forces) and bands.moving[joint] else ():
            gaps = np.abs(forces - level)
            at, near = gaps == 0, gaps <= max(gaps[gaps > 0].min(), 1e-3 * np.ptp(forces))
            # A smooth peak has many rows near its extreme. A clipped one has most of them exactly at it.
            if at.sum() > max(10, 0.002 * len(at), 0.75 * near.sum()) and run_lengths(at)[at].max() >= 3:
                accelerations = smooth_and_differentiate(
                    log.readings[:, [joint]], log.step, half_window(log, bands)
                )[0][2]
                if accelerations[at].std() > 0.05 * accelerations.std():
                    clipped[:, joint], levels[joint] = clipped[:, joint] | at, float(level)
    return clipped, levels


def solved_motion(
    machine: Machine, log: Log, times: Array, derivatives: list[Array], blur: float = 0.0
) -> Motion:
    """Return the motion for the joints' readings, rates and accelerations, each (rows, joints) in mm or degrees.

    The passive joints are solved for. A reading that is out of reach raises an error that names its row of the log,
    and so does a motion that runs into a singularity.
    """
    kinematics, readings = machine.kinematics, derivatives[0]
    states = readings
    # Solve every tenth row from the reference configuration, and the other rows from the nearest of those.
    if machine.structure.closures:
        few = np.unique(np.append(np.arange(0, len(readings), 10), len(readings) - 1))
        start = kinematics.forward(readings[few])[
            np.minimum((np.arange(len(readings)) + 5) // 10, len(few) - 1)
        ]
        states = kinematics.track(readings, np.nan_to_num(start), kinematics.parameters) + 0 * start
        if (lost := np.isnan(states[:, 0])).any():
            states[lost] = kinematics.forward(readings[lost])
        check_log(kinematics, states, log.table, log.rows[np.searchsorted(log.times[:-1], times)])
    if (lost := np.isnan(states[:, 0])).any():
        rows, first = np.unique(np.searchsorted(log.times[:-1], times[lost]), return_index=True)
        shown = dict(zip(machine.joints, readings[lost][first].T, strict=True))
        require_reach(np.full(len(rows), np.nan), log.table.take(log.rows[rows]), shown)
    to_si = joint_si_factors(kinematics)
    payloads = (
        None if log.payloads is None else log.payloads[log.rows[np.searchsorted(log.times[:-1], times)]]
    )
    return Motion(states, derivatives[1] * to_si, derivatives[2] * to_si, blur, payloads)


def _usable(rates: Array, top: Array, bands: Bands, step: float) -> Array:
    """Return a mask (joints, rows) that is false while a joint rests or creeps, and shortly before and after.

    Static friction can take any value there. `top` (joints,) holds the top speeds, in the units of `rates`.
    """
    resting = long_runs(np.abs(rates) <= _CREEP_SHARE * top, 0.5 / bands.forces / step) | ~bands.moving
    return ~maximum_filter1d(resting.T, 1 + 2 * round(0.5 / bands.joints / step))


def _average_periods(
    machine: Machine, log: Log, bands: Bands, periods: Periods, clipped: Array
) -> tuple[Piece, Array]:
    """Return the mean period as one piece, and each period's deviation from its forces (periods, joints, rows)."""
    length, readings = periods.length, periods.readings(log).mean(axis=0)
    count = min(len(readings), max(_PIECE_SAMPLES, fft.next_fast_len(round(4 * bands.joints * length))))
    derivatives, step = (
        evaluate_series(fourier_coefficients(readings, length, bands), length, count),
        length / count,
    )
    for derivative in derivatives[1:]:
        derivative[:, ~bands.moving] = 0
    centres = periods.starts[:, None] + step * np.arange(count)
    forces = mean_forces(log, centres, step).swapaxes(1, 2)
    usable = _usable(derivatives[1], np.abs(derivatives[1]).max(axis=0), bands, step) & log.has_force[:, None]
    if clipped.any():
        usable &= ~(mean_forces(log, centres, step, clipped * 1.0) > 1e-6).any(axis=0).T
    motion = solved_motion(machine, log, centres[0], derivatives, 1 - count / len(readings))
    filtered_count = min(count, 2 * int(bands.forces * length) + 1)
    return Piece(centres[0], motion, forces.mean(axis=0), usable, filtered_count, True), forces - forces.mean(
        axis=0
    )


def _filter_log(
    machine: Machine, log: Log, bands: Bands, clipped: Array, levels: dict[int, float], why: str
) -> LogSignals:
    """Return the signals of a log that is not averaged: smoothed, thinned and cut into pieces.

    If the log would give too many values for one fit, the cutoff is lowered first. If that is not enough, only every
    n-th piece is used.
    """
    values_per_hertz = 2 * len(log.times) * log.step * len(machine.joints)
    bands = bands._replace(
        forces=min(bands.forces, max(_MAX_FIT_VALUES / values_per_hertz, 2 * bands.motion))
    )
    piece_stride = int(np.ceil(values_per_hertz * bands.forces / _MAX_FIT_VALUES / 1.001))
    # The stride is odd, and leaves at least four samples in a period of the joints' cutoff frequency.
    half, stride = half_window(log, bands), max(1, int(0.125 / bands.joints / log.step) * 2 - 1)
    pieces: list[Piece] = []
    unused = dict.fromkeys(("at the ends and beside gaps", "at rest", "beyond what one fit takes"), 0)
    unused["at the ends and beside gaps"] = len(log.times)
    samples = list(_smoothed_stretches(log, bands, half, stride))
    top = np.max([np.abs(derivatives[1]).max(axis=0) for _, derivatives in samples] or [0], axis=0)
    for times, derivatives in samples:
        step = times[1] - times[0]
        usable, forces = _usable(derivatives[1], top, bands, step), mean_forces(log, times, step).T
        unused["at the ends and beside gaps"] -= len(times) * stride
        unused["at rest"] += int((~usable.any(axis=0)).sum()) * stride
        usable &= log.has_force[:, None]
        if clipped.any():
            usable &= ~(mean_forces(log, times, step, clipped * 1.0) > 1e-6).T
        for number, rows in enumerate(
            np.array_split(np.arange(len(times)), -(-len(times) // _PIECE_SAMPLES))
        ):
            if number % piece_stride:
                unused["beyond what one fit takes"] += int(usable[:, rows].any(axis=0).sum()) * stride
            elif usable[:, rows].any():
                motion = solved_motion(
                    machine, log, times[rows], [c[rows] for c in derivatives], 1 - 1 / stride
                )
                filtered_count = min(len(rows), 1 + round(2 * bands.forces * step * len(rows)))
                pieces.append(
                    Piece(times[rows], motion, forces[:, rows], usable[:, rows], filtered_count, False)
                )
    if not pieces:
        raise log.table.error(
            "no stretch of motion is long enough to be filtered", "Log for longer, without gaps."
        )
    return LogSignals(pieces, bands, why, saturated=levels, unused=unused)


def _smooth_stretch(log: Log, rows: slice, bands: Bands, half: int) -> tuple[Array, list[Array]]:
    """Return even times for one stretch of the log, and the smoothed readings, rates and accelerations there."""
    times, readings = even_readings(log, rows)
    derivatives, gain = smooth_and_differentiate(readings, times[1] - times[0], half)
    smoothing.zero_resting_motion(derivatives[1], derivatives[2], gain * bands.noise, half)
    return times, derivatives


def _smoothed_stretches(
    log: Log, bands: Bands, half: int, stride: int
) -> Iterator[tuple[Array, list[Array]]]:
    """Yield the times and the motion at every `stride`-th row of each stretch that is long enough.

    Half a window is dropped at each end, where the filter is less accurate.
    """
    for rows in log.stretches:
        if log.times[rows.stop - 1] - log.times[rows.start] > (3 * half + 4 * stride) * log.step:
            times, derivatives = _smooth_stretch(log, rows, bands, half)
            yield (
                times[half:-half:stride],
                [derivative[half:-half:stride].copy() for derivative in derivatives],
            )


def derivatives_at_rows(
    machine: Machine, log: Log, times: Array, period: float | None, cutoff: float | None = None
) -> list[Array]:
    """Return the smoothed readings, rates and accelerations at `times` within the log, each (rows, joints).

    With a `period`, the log is taken to repeat exactly. With a `cutoff` in Hz, the readings are smoothed as for a fit
    at that cutoff.
    """
    require_positive_options(period=period)
    bands = choose_bands(log, machine.kinematics.joint_scales, cutoff)
    if period and bands.moving.any():
        return _periodic_motion(log, bands, times, period)
    derivatives = np.zeros((3, len(times), len(machine.joints)))
    for rows in log.stretches:
        within = slice(np.searchsorted(times, log.times[rows.start]), None)
        if log.times[rows.stop - 1] - log.times[rows.start] < (FEWEST_ROWS - 1.5) * log.step:
            cause = f"only {rows.stop - rows.start} rows stand between two gaps, too few to show the rates"
            raise log.table.error(cause, "Remove them.", log.rows[rows.start])
        if rows.stop < len(log.times):
            within = slice(within.start, np.searchsorted(times, log.times[rows.stop]))
        even, found = _smooth_stretch(log, rows, bands, half_window(log, bands))
        for derivative, values in zip(derivatives, found, strict=True):
            if len(times[within]) < len(even) / 2:
                # Few samples of a dense log need no spline through all of it, which would take much memory.
                derivative[within] = np.column_stack(
                    [np.interp(times[within], even, own) for own in values.T]
                )
                continue
            same = len(even) == len(times[within]) and np.abs(even - times[within]).max() < 1e-3 * log.step
            derivative[within] = (
                values if same else CubicSpline(even, values)(np.minimum(times[within], even[-1]))
            )
    return list(derivatives)


def _periodic_motion(log: Log, bands: Bands, times: Array, period: float) -> list[Array]:
    """Return readings, rates and accelerations at `times`, from the Fourier series of the mean period.

    The log may consist of a single period. An error is raised unless the series matches the whole log.
    """
    periods = find_periods(log, bands, period)
    if periods is None and abs(log.times[-1] - log.times[0] - period) < 1.5 * log.step:
        periods = Periods(period, log.times[:1])
    readings = periods.readings(log).mean(axis=0) if periods else np.zeros(0)
    if periods:
        count = 8 * len(readings)
        phases = periods.starts[0] + np.arange(count + 1) * periods.length / count
        closed = (
            np.vstack([c, c[:1]])
            for c in evaluate_series(
                fourier_coefficients(readings, periods.length, bands), periods.length, count
            )
        )
        derivatives = [CubicSpline(phases, derivative, bc_type="periodic")(times) for derivative in closed]
        misses = np.abs(derivatives[0][np.searchsorted(times, log.times)] - log.readings).max(axis=0)
        if (misses <= 0.01 * np.ptp(log.readings, axis=0) + 10 * bands.noise + 1e-9).all():
            return derivatives
    raise log.table.error(f"the log does not repeat every {period:g} s throughout", "Leave out --period.")
