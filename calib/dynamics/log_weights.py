"""Weighting the logs of one fit against each other, since their noise differs with rate, filter and averaging."""

from collections.abc import Callable

import numpy as np

from calib.arrays import Array

# Each log's variance is estimated as if it also held this many readings at the common level. Fewer let a short log
# that the model happens to fit outweigh the others, and more blur real differences. A round value chosen by judgement.
_PRIOR_READINGS = 5
# The rounds of reweighting. Each costs a fit, and the first only finds the drives' levels. Chosen by judgement.
_ROUNDS = 4


def log_weights(
    design: Array,
    forces: Array,
    unmasked: Array,
    log_of_sample: Array,
    solve: Callable[[Array, Array], Array],
) -> Array:
    """Return the weight (samples,) of each sample: one over the relative σ of its log's residuals.

    The variance of drive j in log k is modelled as the product of a factor for the drive and a factor for the log.
    The arrays are those of `LinearFit`, and `solve` gives the least-squares solution for a flat design and forces.
    """
    counts = np.array([np.bincount(log_of_sample, row) for row in unmasked])  # (joints, logs)
    of_drive, of_log = np.ones(len(counts)), np.ones(counts.shape[1])
    floor = (1e-6 * np.abs(forces).max()) ** 2 + 1e-30  # keeps the weights of exact data finite
    for _ in range(_ROUNDS):
        weights = np.outer(of_drive, of_log[log_of_sample]) ** -0.5
        values = solve((design * weights).reshape(len(design), -1), (forces * weights).ravel())
        residuals = (forces - np.tensordot(values, design, 1)) * unmasked
        squares = np.array([np.bincount(log_of_sample, row**2) for row in residuals]) + floor * counts
        of_drive = (squares / of_log).sum(axis=1) / np.maximum(counts.sum(axis=1), 1) + floor
        of_log = ((squares / of_drive[:, None]).sum(axis=0) + _PRIOR_READINGS) / (
            counts.sum(axis=0) + _PRIOR_READINGS
        )
    return of_log[log_of_sample] ** -0.5
