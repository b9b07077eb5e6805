"""The record of `calib compare` for two dynamics results: the payload that one carries beyond the other."""

import numpy as np
from scipy.special import chdtri

from calib.errors import InputError
from calib.files.records import Record
from calib.files.toml_document import FORMAT
from calib.model.dynamics_settings import INERTIAL_PARAMETERS
from calib.results.dynamics_result import DynamicsResult

# The probability that the χ² test rejects a true payload. A larger value raises more false alarms, and a smaller one
# misses other changes in the bodies. The customary 1 % level.
_FALSE_ALARM_RATE = 0.01
# The centre of mass is a quotient by the mass, so it is given only if the mass lies this many σ from zero. A smaller
# value reports centres that are mostly noise, and a larger one withholds those of light payloads. Chosen by judgement;
# it is also the bound at which a dynamic parameter counts as identified.
_MASS_SIGMAS = 4
# A friction parameter has changed if its two values differ by this many σ. A smaller value raises false alarms, and a
# larger one misses changes. Chosen by judgement; noise exceeds it with a probability of 0.05 % for each parameter.
_FRICTION_CHANGE_SIGMAS = 3.5


def _require_one_scale(first: DynamicsResult, second: DynamicsResult) -> None:
    """Raise InputError if the results' parameters differ in scale, which would pass for a payload."""
    records = first.to_dict(), second.to_dict()
    if any(record.get("unscaled_currents") for record in records):
        cause = "a result comes from currents whose gains are not known, so its masses are not in kg"
        raise InputError(cause, "Multiply each current by its gain, and identify again.")
    if len({bool(record["model"].get("gains")) for record in records}) > 1:
        cause = "only one of the results has identified gains, so their masses differ in scale"
        raise InputError(cause, "Multiply the forces of both logs by the gains, and identify each log alone.")


def payload_record(first: DynamicsResult, second: DynamicsResult) -> Record:
    """Return the rigid body on the platform that best explains the change in the base parameters.

    The base parameters are linear in the platform's ten inertial parameters, so these follow by generalised least
    squares, weighted with the sum of the two covariances. Only the inertial parameters that are identifiable on
    their own are reported. They are in kg, kg·m and kg·m² about the platform frame's origin, and the centre of mass
    is in mm. A χ² test of the residual says whether a payload explains the whole change. Friction parameters are
    compared one by one.
    """
    _require_one_scale(first, second)
    a, b = (result.to_dict()["parameters"] for result in (first, second))
    roles = {term.name: term.role for term in first._regressor.terms}
    shared = [name for name in first.covariance.index if name in second.covariance.index]
    names = [
        name
        for name in shared
        if roles[name] in ("body", "motor") and a[name]["sum"].keys() == b[name]["sum"].keys()
    ]
    if first.machine.joints != second.machine.joints or not names:
        raise InputError(
            "the two results have no base parameters in common", "Compare results of one machine file."
        )
    covariance = sum(result.covariance.loc[names, names].to_numpy(float) for result in (first, second))
    whitening = np.linalg.inv(np.linalg.cholesky(covariance))
    change = whitening @ [b[name]["value"] - a[name]["value"] for name in names]
    design = whitening @ [
        [a[name]["sum"].get(f"{part}_platform", 0.0) for part in INERTIAL_PARAMETERS] for name in names
    ]
    pseudoinverse = np.linalg.pinv(design, 1e-10)
    values, stds = pseudoinverse @ change, np.linalg.norm(pseudoinverse, axis=1)
    # A parameter is identifiable on its own if its diagonal element of the resolution matrix is 1.
    identifiable = np.diag(pseudoinverse @ design) > 1 - 1e-6
    payload = {
        part: {"value": values[n], "std": stds[n]}
        for n, part in enumerate(INERTIAL_PARAMETERS)
        if identifiable[n]
    }
    chi2, dof = (
        float(((design @ values - change) ** 2).sum()),
        len(names) - round(np.trace(pseudoinverse @ design)),
    )
    bound = float(chdtri(max(dof, 1), _FALSE_ALARM_RATE))
    has_mass = identifiable[0] and abs(values[0]) > _MASS_SIGMAS * stds[0]
    return {
        "format": FORMAT,
        "payload": payload,
        "centre": {
            axis: 1000 * values[n] / values[0]
            for n, axis in enumerate("xyz", 1)
            if has_mass and identifiable[n]
        },
        "chi2": chi2,
        "bound": bound,
        "explained": chi2 <= bound,
        "friction_changed": [
            name
            for name in shared
            if roles[name] not in ("body", "motor", "payload")
            and abs(a[name]["value"] - b[name]["value"])
            > _FRICTION_CHANGE_SIGMAS * np.hypot(a[name]["std"], b[name]["std"])
        ],
    }
