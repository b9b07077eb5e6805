"""Fitting the Stribeck speeds, over which static friction falls to the Coulomb level.

They are the only parameters on which the forces do not depend linearly.
"""

from dataclasses import replace

import lmfit
import numpy as np

from calib.arrays import Array
from calib.dynamics.signals import Signals
from calib.dynamics.term_selection import TermSelection, filtered_drive_columns

# The lowest Stribeck speed, as a share of the joint's top speed. It equals the share below which `signals` treats a
# joint as resting, so the fit has almost no data on lower speeds. A higher bound would exclude real values.
_MIN_SPEED_SHARE = 0.005
# The highest Stribeck speed, as the same share. A higher one makes the term resemble Coulomb and viscous friction,
# and a lower bound would exclude real values. A round value chosen by judgement.
_MAX_SPEED_SHARE = 0.5
# The search starts from the best of these shares. More cost time, and fewer risk a local minimum. They are spread
# about evenly between the bounds on a logarithmic scale.
_START_SHARES = (0.015, 0.04, 0.1, 0.25)


def top_speeds(signals: Signals) -> Array:
    """Return the highest speed of each joint in the log, in SI units."""
    return np.max([np.abs(piece.motion.rates).max(axis=0) for piece in signals.pieces], axis=0) + 1e-9


def _values(parameters: lmfit.Parameters) -> Array:
    return np.array([parameter.value for parameter in parameters.values()])


def fit_stribeck_speeds(selection: TermSelection, signals: Signals) -> tuple[TermSelection, dict[str, float]]:
    """Return the selection refitted at the best Stribeck speeds, and the σ of each joint's speed.

    The method is variable projection: only the logarithms of the speeds are searched, and the linear parameters are
    solved for at each trial.
    """
    fit, indices, regressor = selection.fit, selection.indices_with_role("stribeck"), selection.regressor
    joints = [regressor.terms[selection.leaders[n]].owner for n in indices]
    if not indices:
        return selection, {}
    weights, tops = fit.weights, dict(zip(regressor.machine.joints, top_speeds(signals), strict=True))
    other_columns_basis = np.linalg.qr(
        (weights @ np.delete(fit.design, indices, axis=0)).reshape(len(fit.design) - len(indices), -1).T
    )[0]

    def columns(logarithms: Array) -> Array:
        speeds = dict(zip(joints, np.exp(logarithms), strict=True))
        return filtered_drive_columns(replace(regressor, speeds=speeds), signals, selection.names(indices))

    def residuals(logarithms: Array) -> Array:
        both = (
            (weights @ np.concatenate([columns(logarithms), fit.forces[None]]))
            .reshape(len(indices) + 1, -1)
            .T
        )
        both -= other_columns_basis @ (other_columns_basis.T @ both)
        return both[:, :-1] @ np.linalg.lstsq(both[:, :-1], both[:, -1], rcond=None)[0] - both[:, -1]

    top = np.log([tops[joint] for joint in joints])
    start = min((top + np.log(share) for share in _START_SHARES), key=lambda x: (residuals(x) ** 2).sum())
    parameters = lmfit.Parameters()
    for n, (first, most) in enumerate(zip(start, top, strict=True)):
        parameters.add(
            f"speed{n}", first, min=most + np.log(_MIN_SPEED_SHARE), max=most + np.log(_MAX_SPEED_SHARE)
        )
    found = lmfit.minimize(
        lambda p: residuals(_values(p)), parameters, ftol=1e-6, epsfcn=1e-8, max_nfev=40 * len(indices)
    )
    best, design = _values(found.params), fit.design.copy()
    design[indices] = columns(best)
    # Add each term's derivative by its speed as one more column, so that the error bars allow for the speeds.
    slopes = (columns(best + 1e-3) - columns(best - 1e-3)) / 2e-3
    refitted = replace(fit, design=design)
    stds = np.sqrt(refitted.allow_for(slopes)) / np.abs(refitted.values[indices]) * np.exp(best)
    speeds = dict(regressor.speeds) | dict(zip(joints, np.exp(best).tolist(), strict=True))
    return replace(
        selection, regressor=replace(regressor, speeds=speeds), fit=refitted, speed_slopes=slopes
    ), dict(zip(joints, stds, strict=True))
