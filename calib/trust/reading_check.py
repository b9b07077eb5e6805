"""Check a new reading during a measuring run, before there is any fit."""

import numpy as np

from calib.arrays import Array
from calib.measurements.base import Measurement
from calib.measurements.registration import find_setup
from calib.model.machine_file import TYPICAL_NOISE

# The tuning values below are round values chosen by judgement, unless a comment gives another origin.

# A reading is suspect if it misses its prediction by this many predicted σ. A lower limit interrupts the operator
# for good readings. A higher one lets more slips through to the fit.
_SUSPECT_SIGMAS = 6.0
# A smaller miss is never suspect, because the model linearised at the nominal geometry is not trusted to do better.
# Higher values hide small slips.
_MIN_SUSPECT_MISS = {"mm": 0.3, "deg": 0.1}
# Where there is no set-up to find, a miss of this share of the machine's size (or of a radian) is always suspect,
# however wide the priors are. A lower share doubts true readings of a badly built machine, and a higher one accepts
# gross slips among the first rows.
_GROSS_MISS = 0.03
# Checking starts when there are this many more readings than unknowns of the set-up (the placement of instrument and
# markers). With fewer, the set-up may still be wrong. With more, more rows go unchecked.
_MIN_SPARE_READINGS = 6
# Rows whose joints agree within this share of their scales are at one pose. Less takes the encoders' noise for a move,
# and more takes close poses for one.
_SAME_POSE = 1e-3


def suspect_miss_of_last_row(measurement: Measurement) -> float:
    """Return by how much the last row misses its prediction, in the measurement's unit, if that miss is suspect.

    Return 0 if the row is plausible, or if there are too few rows to tell. The prediction comes from a linear
    Bayesian fit of the earlier rows, with the priors of the machine file.
    """
    machine, earlier, unit = measurement.machine, measurement.rows[:-1], measurement.unit
    distinct_readings = measurement.present[_without_repeats(measurement, earlier)].sum()
    if measurement.unknowns and distinct_readings < len(measurement.unknowns) + _MIN_SPARE_READINGS:
        return 0.0
    residuals, jacobian = _linearised(measurement, earlier)
    earlier_residuals, design = residuals[:-1].ravel(), jacobian[:-1].reshape(-1, jacobian.shape[2])
    noise = TYPICAL_NOISE[unit]
    # The noise and the fit depend on each other, so they are estimated in turn.
    for _ in range(3):
        covariance = np.linalg.inv(design.T @ design / noise**2 + np.eye(design.shape[1]))
        offsets = covariance @ design.T @ earlier_residuals / noise**2
        spare = len(earlier_residuals) - np.trace(np.eye(len(offsets)) - covariance)
        noise = max(
            TYPICAL_NOISE[unit],
            float(np.linalg.norm(earlier_residuals - design @ offsets) / np.sqrt(spare + 1)),
        )
    misses = np.abs(residuals[-1] - jacobian[-1] @ offsets)
    predicted_sigmas = np.sqrt(np.einsum("ai,ij,aj->a", jacobian[-1], covariance, jacobian[-1]) + noise**2)
    gross = (
        np.inf if measurement.unknowns else _GROSS_MISS * (machine.kinematics.size if unit == "mm" else 57.3)
    )
    return float(misses.max()) * bool(
        (misses > np.clip(_SUSPECT_SIGMAS * predicted_sigmas, _MIN_SUSPECT_MISS[unit], gross)).any()
    )


def _without_repeats(measurement: Measurement, rows: Array) -> Array:
    """Return the `rows` without those that repeat an earlier pose, which say nothing new about the set-up."""
    joints = measurement.readings[rows] / measurement.kinematics.joint_scales
    same = (np.abs(joints[:, None] - joints) < _SAME_POSE).all(axis=(2, 3))
    features = measurement.feature_indices()[rows]
    return rows[~np.tril(same & (features[:, None] == features), -1).any(axis=1)]


def _linearised(measurement: Measurement, earlier: Array) -> tuple[Array, Array]:
    """Return the nominal residuals (rows, channels) and their Jacobian (rows, channels, unknowns).

    Only channels in the measurement's own unit are kept. Each unknown is in units of its prior σ. The set-up is
    found from the `earlier` rows alone.
    """
    machine, rows = measurement.machine, measurement.rows
    parameters, size = machine.kinematics.parameters, machine.kinematics.size
    free = {name: p.sigma for name, p in machine.settings.items() if not p.fixed}
    assemblies = measurement.assemblies(parameters, measurement.states[rows], list(free))
    setup = find_setup(measurement, parameters, measurement.states, earlier)
    residuals, by_setup, by_names = measurement.compare(assemblies, setup, rows)
    # The set-up has no priors of its own, so it gets ones wide enough to leave it practically free.
    setup_priors = [size if unknown.unit == "mm" else 60.0 for unknown in measurement.unknowns]
    jacobian = np.concatenate([by_names.sum(axis=0) * list(free.values()), by_setup * setup_priors], axis=2)
    scored = [channel.unit == measurement.unit for channel in measurement.channels]
    return residuals[:, scored], jacobian[:, scored]
