"""Drive gains, from logs without and with a payload of known mass (after Gautier and Briot 2014).

A gain is a drive's true force per unit of its logged force. The payload's centre and inertia are fitted like any other
terms, so only its mass sets the scale. The gains divide the model and do not multiply the logged forces, which keeps
the forces' noise out of the regressor.
"""

from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np

from calib.arrays import Array
from calib.dynamics.base_parameters import independent_columns
from calib.dynamics.estimation import LinearFit
from calib.dynamics.regressor import Regressor
from calib.dynamics.term_selection import TermSelection
from calib.errors import listing
from calib.files.records import Record
from calib.trust.findings import Finding

# A gain is identified if its σ is below this share of it. A larger value replaces a data sheet's torque constant, which
# is often good to a tenth, by a worse one. A smaller value asks for a heavy payload. Chosen by judgement.
_MAX_GAIN_STD = 0.05
# A less certain gain is still used if it lies this many σ from 1, as when the log holds amperes. A smaller value lets
# noise rescale a drive, and a larger one keeps a gain that the logs contradict. This is the customary 3 σ.
_CONTRADICTING_SIGMAS = 3
# The longest step in the logarithm of a gain. Longer steps can overshoot, and shorter ones need more rounds. By
# judgement.
_MAX_STEP = 0.7
# The most Gauss-Newton steps. They suffice for a start that is wrong by a factor of 1000, and most fits need five.
_MAX_ROUNDS = 20


def _known_masses(selection: TermSelection) -> dict[int, float]:
    """Return the mass of each payload that the logs can tell from its centre and inertia, by parameter index."""
    names = selection.names(range(len(selection.leaders)))
    masses = {f"mass_{owner}": mass for owner, mass in selection.regressor.payload_names.items()}
    return {names.index(name): mass for name, mass in masses.items() if name in names}


def _with_gains(selection: TermSelection, gains: Array) -> TermSelection:
    """Return the selection with other `gains` (joints,)."""
    regressor = selection.regressor
    factors, slopes = regressor.gain_factors / gains[:, None], selection.speed_slopes
    named = {joint: float(g) for joint, g in zip(regressor.machine.joints, gains, strict=True) if g != 1}
    return replace(
        selection,
        regressor=replace(regressor, gains=named),
        fit=replace(selection.fit, design=selection.fit.design * factors),
        speed_slopes=None if slopes is None else slopes * factors,
    )


def _linearised(selection: TermSelection, joints: Array) -> tuple[LinearFit, Array]:
    """Return the fit with the payloads' masses held, and the forces' slopes by the logarithm of each joint's gain."""
    fit, masses = selection.fit, _known_masses(selection)
    carried = np.tensordot(list(masses.values()), fit.design[list(masses)], 1)
    held = replace(fit, design=np.delete(fit.design, list(masses), axis=0), forces=fit.forces - carried)
    return held, -np.eye(len(fit.forces))[joints, :, None] * (fit.forces + held.residuals())


def _solve(selection: TermSelection, gains: Array, free: Array) -> TermSelection:
    """Return the selection with the best gains for the joints `free`, found by Gauss-Newton steps from `gains`."""
    gains = gains.copy()
    for _ in range(_MAX_ROUNDS if len(free) else 0):
        held, slopes = _linearised(_with_gains(selection, gains), free)
        design, targets = (
            (held.weights @ part * held.sample_weights).reshape(len(part), -1)
            for part in (held.design, np.concatenate([slopes, -held.residuals()[None]]))
        )
        basis = np.linalg.qr(design.T)[0]
        targets -= targets @ basis @ basis.T
        normal = targets @ targets.T / np.mean(targets[-1] ** 2 + 1e-30)
        # A damping of one σ for each factor of e leaves a gain where it is if the logs say nothing about it.
        step = np.linalg.solve(normal[:-1, :-1] + np.eye(len(free)), normal[:-1, -1])
        gains[free] *= np.exp(step / max(1, np.abs(step).max() / _MAX_STEP))
        if step @ normal[:-1, :-1] @ step < 0.01:
            break
    return _with_gains(selection, gains)


def _uncertainty(selection: TermSelection, joints: Array) -> tuple[Array, Array]:
    """Return the relative σ of the gains of `joints`, and the covariance of the parameters given those are free.

    A gain that the logs cannot tell from the parameters, or from other such gains, has an infinite σ.
    """
    held, slopes = _linearised(selection, joints)
    others = (
        held.design
        if selection.speed_slopes is None
        else np.concatenate([held.design, selection.speed_slopes])
    )
    columns = np.concatenate([others, slopes])
    found = independent_columns(columns.reshape(len(columns), -1), 1e-6)
    leaders = np.union1d(np.arange(len(others)), found.leaders)
    widened = replace(held, design=columns[leaders]).covariance
    stds = np.full(len(columns), np.inf)
    stds[leaders] = np.sqrt(np.diag(widened))
    stds[found.leaders[np.delete(found.sums, leaders, axis=1).any(axis=1)]] = np.inf
    covariance = np.diag(np.diag(selection.fit.covariance))
    estimated = np.delete(np.arange(len(covariance)), list(_known_masses(selection)))
    covariance[np.ix_(estimated, estimated)] = widened[: len(estimated), : len(estimated)]
    return stds[len(others) :], covariance


def fit_gains(selection: TermSelection) -> tuple[TermSelection, dict[str, float]]:
    """Return the selection in true units, and the relative σ of each drive's gain, which is infinite if it is unseen.

    A gain that the logs do not show stays at 1. The parameters' covariance allows for the gains that were fitted.
    Without logs of two payloads, the selection comes back as it is, with no σ.
    """
    regressor, joints = selection.regressor, selection.regressor.machine.joints
    if not regressor.payload_names:
        return selection, {}
    stds, masses = np.full(len(joints), np.inf), _known_masses(selection)
    if masses and not regressor.machine.kinematics.redundancy:
        driven, heaviest = np.flatnonzero(selection.fit.unmasked.any(axis=1)), max(masses)
        scale = selection.fit.values[heaviest] / masses[heaviest]
        trial = _solve(selection, regressor.gain_factors[:, 0] / (scale if scale > 0 else 1), driven)
        stds[driven], gains = _uncertainty(trial, driven)[0], trial.regressor.gain_factors[:, 0]
        # A gain whose inverse is within noise of zero may be of any size.
        contradicted = (_CONTRADICTING_SIGMAS * stds < 1) & (np.abs(gains - 1) > _CONTRADICTING_SIGMAS * stds)
        shown = (stds < _MAX_GAIN_STD) | contradicted
        selection = _solve(trial, np.where(shown, gains, 1), np.flatnonzero(shown))
        if shown.any():
            selection.fit.set_covariance(_uncertainty(selection, np.flatnonzero(shown))[1])
        elif selection.speed_slopes is not None:
            selection.fit.allow_for(selection.speed_slopes)
    return selection, dict(zip(joints, stds.tolist(), strict=True))


def gain_entries(regressor: Regressor, stds: Mapping[str, float]) -> dict[str, Record]:
    """Return each gain as an entry of a result's parameters. One that the logs do not show has no value."""
    entries = {}
    for joint, std in stds.items():
        gain = regressor.gains.get(joint)
        entries[f"gain_{joint}"] = {
            "nominal": None,
            "value": gain,
            "std": gain and gain * std,
            "status": "undetermined" if gain is None else "identified" if std < _MAX_GAIN_STD else "weak",
            "unit": "",
        }
    return entries


def gain_notes(selection: TermSelection, stds: Mapping[str, float]) -> Iterator[str]:
    """Yield sentences on the gains: which are known, and in which units the parameters and the forces are."""
    regressor = selection.regressor
    if regressor.payloads and regressor.payloads[0]:
        yield f"The bodies include the payload of {regressor.payloads[0]:g} kg."
    if regressor.gains:
        yield (
            "A gain is the true force per logged force. The parameters are in true units, and are as good as the "
            "payload's mass. Errors and predicted forces are in the log's units, as the drives take them."
        )
        fitted = np.array(regressor.machine.joints)[selection.fit.unmasked.any(axis=1)].tolist()
        if unseen := [joint for joint in fitted if joint not in regressor.gains]:
            yield (
                f"The logs do not show the gain of {listing(unseen)} to {_MAX_GAIN_STD:.0%}. It is left at 1, so what "
                "rests on such a drive is only as good as its logged force."
            )
    elif not stds:
        yield (
            "Masses are only as good as the drives' gains (torque constant times gear ratio), which are not "
            "identified here. A second log with a known payload gives them."
        )
    else:
        if regressor.machine.kinematics.redundancy:
            why = "the machine has more drives than freedoms"
        elif not _known_masses(selection):
            why = "this motion cannot tell the payload's mass from its centre and inertia"
        else:
            why = f"the payload does not change the forces enough to give any to {_MAX_GAIN_STD:.0%}"
        yield f"Masses are only as good as the drives' gains, which are not identified, because {why}."


def gain_findings(selection: TermSelection) -> Iterator[Finding]:
    """Yield a finding if the logs show less load, or no more, where they state more."""
    fit = selection.fit
    for index, mass in _known_masses(selection).items():
        margin = _CONTRADICTING_SIGMAS * np.sqrt(fit.covariance[index, index])
        if abs(fit.values[index]) < margin < mass / 4:
            message = f"the log that states {mass:g} kg more shows no such payload"
            yield Finding(
                "payload", message, "Check the logs, and that the tool carried the payload.", "weak"
            )
        elif fit.values[index] < -margin and margin < mass:
            message = f"the log that states {mass:g} kg more shows {-fit.values[index]:.3g} kg less"
            yield Finding("payload", message, "Check which log had the payload.", "rejected")
