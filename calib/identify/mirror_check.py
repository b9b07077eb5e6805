"""The check that a fitted geometry is not a mirror image or a folded form of the machine.

Such a geometry can fit the readings as well as the true one, so the residuals do not reveal it.
"""

from collections.abc import Iterator

import numpy as np

from calib.arrays import Array, subsample
from calib.errors import FitError, InputError
from calib.identify.estimator import Estimate
from calib.identify.fitted_effects import all_effects
from calib.model.kinematics import Kinematics
from calib.model.machine import Machine, Parameter
from calib.model.machine_file import with_effects, with_values

# All the constants below are round values chosen by judgement.

# This many rows of each table are checked. More cost time. Fewer may miss a change of assembly mode that affects only
# part of the workspace.
_ROWS_CHECKED = 200

# Two solutions are different assembly modes if their tool positions differ by this fraction of the machine's size. A
# larger value misses modes that lie close together. A smaller one takes the misclosure of redundant encoders for
# another mode.
_MODE_DISTANCE = 0.02

# A parameter's sign is certain if its nominal value lies more than this many prior σ from zero. A smaller value
# refuses offsets that may really change sign. A larger one misses reversed lengths with wide priors.
_CERTAIN_SIGN_SIGMAS = 5

# A parameter is reversed if its fitted value over its nominal value is below this. A mirror image gives about −1. A
# value nearer to −1 misses inexact mirror images. One nearer to 0 blames mirroring for other failures.
_REVERSED_RATIO = -0.5


def calibrated_machine(estimate: Estimate) -> Machine:
    """Return the machine as it was fitted. Raise FitError unless it assembles as the nominal one does."""
    problem = estimate.problem
    try:
        machine = with_values(problem.machine, problem.parameters(estimate.point.offsets))
    except InputError:
        why = "it cannot be assembled at its home"
    else:
        if not (why := next(_signs_of_folding(estimate, machine), "")):
            return (
                with_effects(machine, all_effects(estimate))
                if problem.modelled or machine.effects.unsized
                else machine
            )
    raise FitError(
        f"the best fit is a mirrored or folded machine: {why}",
        "Check the joints' order and signs, and bring the machine file's values nearer to the truth.",
        problem.measurements[0].table.file,
    )


def _signs_of_folding(estimate: Estimate, machine: Machine) -> Iterator[str]:
    """Yield a phrase for the error message for each sign that the fitted `machine` is mirrored or folded."""
    problem, kinematics = estimate.problem, machine.kinematics
    for name in problem.free:
        nominal, value = problem.machine.settings[name], machine.settings[name].value
        if _is_reversed(nominal, value):
            yield f"{name} goes from {nominal.value:.4g} to {value:.4g}"
    for index in range(len(problem.measurements) if machine.structure.closures else 0):
        rows = subsample(problem.used[index], _ROWS_CHECKED)
        before, after = problem.start().states[index][rows, 0], estimate.point.states[index][rows, 0]
        corrected = problem.corrected(index, estimate.point.offsets)
        from_reference = kinematics.forward((corrected.readings + corrected.joint_errors)[rows, 0])
        if not (
            np.abs(kinematics.poses(from_reference) - kinematics.poses(after))[:, :3]
            < _MODE_DISTANCE * kinematics.size
        ).all():
            yield "its own file would assemble it in another mode"
        overlap = _passive_jacobian(
            kinematics if problem.initial_point else problem.machine.kinematics, before
        ).swapaxes(1, 2) @ _passive_jacobian(kinematics, after)
        if np.median(np.linalg.det(overlap + 1e-9 * np.eye(overlap.shape[1]))) < 0:
            yield "its rods meet the other way round"


def _is_reversed(nominal: Parameter, value: float) -> bool:
    """Return whether a length or factor whose sign was certain has been fitted with the opposite sign."""
    certain = nominal.unit != "deg" and abs(nominal.value) > _CERTAIN_SIGN_SIGMAS * nominal.sigma
    return certain and value / nominal.value < _REVERSED_RATIO


def _passive_jacobian(kinematics: Kinematics, states: Array) -> Array:
    """Return the derivative of the closure equations with respect to the passive joints, (rows, equations, passive).

    A mirror image reverses the orientation of this matrix, so det(beforeᵀ after) is negative.
    """
    return kinematics.place(states).gaps(kinematics.structure.passive)[1]
