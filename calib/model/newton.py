"""Newton's method for many small systems of equations at once, one system for each row."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from calib.arrays import Array, batch_matvec, row_blocks

# A function that takes states and their row numbers. It returns the errors (rows, equations) and their Jacobian
# with respect to the moving variables, (rows, equations, moving).
Equations = Callable[[Array, Array], tuple[Array, Array]]

# The constants below are all round values chosen by judgement.

# The longest step, in each variable's scale (14° for an angle). Longer steps can jump to another branch of the
# solution. Shorter ones need more iterations.
_LONGEST_STEP = 0.25
# The default limit on iterations. Fewer give up on distant solutions, since each step is limited. More are mostly
# spent on rows that have no solution.
_MAX_STEPS = 60
# Singular values below this fraction of the largest count as zero. A larger value would ignore weak constraints
# near a singularity. A smaller one would amplify rounding errors into steps.
_RANK_TOLERANCE = 1e-11
# A row has converged when its step, in each variable's scale, is below this. Convergence is quadratic, so the error
# that remains is about the square: 1e-14. A larger value costs accuracy, and a smaller one iterations.
_CONVERGED_STEP = 1e-7
# The same when readings are corrected too. Convergence is then only linear, so the last step must itself be tiny. A
# much smaller value would be lost in rounding errors and never be met.
_CONVERGED_STEP_WITH_READINGS = 1e-11


@dataclass(frozen=True)
class SolverUnknowns:
    """The variables that the solver may change, and their weights.

    `moving` holds their indices in the state. `scale` (moving,) is a large change of each, which moves the machine
    by its own size or by one radian. `sigmas` (moving,) is 0 for a plain unknown. A variable with a positive sigma
    is a measured one: it stays as near to its reading as the equations allow, by weighted least squares. Only the
    ratios of the sigmas matter. If a `rank` is given, only that many combinations of the equations are solved: those
    that the variables affect most.
    """

    moving: Array
    scale: Array
    sigmas: Array
    rank: int | None = None

    def weighted_inverse(self, jacobian: Array) -> Array:
        """Return the weighted pseudo-inverse (rows, moving, equations) of `jacobian` (rows, equations, moving).

        Minus its product with the errors is the Newton step.
        """
        if self.rank is not None and self.rank < min(jacobian.shape[1:]):
            strongest = strongest_combinations(jacobian * self.scale, self.rank)
            return self.weighted_inverse(strongest @ jacobian) @ strongest
        measured = self.sigmas > 0
        if not measured.any():
            return self.scale[:, None] * _pseudo_inverse(jacobian * self.scale)
        weight = np.where(
            measured, self.sigmas / (self.sigmas[measured] / self.scale[measured]).max(), self.scale
        )
        scaled = jacobian * weight
        size = np.abs(scaled).max(axis=(1, 2), keepdims=True) + 1e-300
        sensed, unknown = scaled[:, :, measured] / size, scaled[:, :, ~measured] / size
        count = jacobian.shape[1]
        # The Lagrange (KKT) system of the constrained least squares, with the measured variables eliminated.
        system = np.zeros((len(jacobian), count + unknown.shape[2], count + unknown.shape[2]))
        system[:, :count, :count] = sensed @ sensed.swapaxes(1, 2)
        system[:, :count, count:], system[:, count:, :count] = unknown, unknown.swapaxes(1, 2)
        solution = _pseudo_inverse(system)[:, :, :count]
        inverse = np.empty(jacobian.swapaxes(1, 2).shape)
        inverse[:, measured], inverse[:, ~measured] = (
            sensed.swapaxes(1, 2) @ solution[:, :count],
            solution[:, count:],
        )
        return weight[:, None] * inverse / size


def strongest_combinations(jacobian: Array, count: int) -> Array:
    """Return the `count` orthonormal combinations (rows, count, equations) that have the largest derivatives."""
    return np.linalg.svd(np.nan_to_num(jacobian), full_matrices=False)[0][:, :, :count].swapaxes(1, 2)


def _pseudo_inverse(matrices: Array) -> Array:
    """Return the pseudo-inverse of each matrix. Well-conditioned square ones take the quicker plain inverse."""
    if matrices.shape[1] != matrices.shape[2] or not matrices.size:
        return np.linalg.pinv(matrices, _RANK_TOLERANCE)
    try:
        inverse = np.linalg.inv(matrices)
    except np.linalg.LinAlgError:
        return np.linalg.pinv(matrices, _RANK_TOLERANCE)
    condition = np.sqrt(
        np.einsum("nij,nij->n", inverse, inverse) * np.einsum("nij,nij->n", matrices, matrices)
    )
    if (singular := ~(condition < 1 / _RANK_TOLERANCE)).any():
        inverse[singular] = np.linalg.pinv(matrices[singular], _RANK_TOLERANCE)
    return inverse


def solve(
    equations: Equations,
    unknowns: SolverUnknowns,
    start: Array,
    anchor: Array | None = None,
    steps: int = _MAX_STEPS,
) -> tuple[Array, Array]:
    """Return the states (rows, variables) that solve `equations`, and the largest remaining error of each row.

    The iteration begins at `start`. Measured variables stay near their values in `anchor`, which defaults to
    `start`. The remaining error is infinite if a row has not converged within `steps` iterations. It is finite but
    above zero if the equations contradict each other.
    """
    states, residual = start.copy(), np.full(len(start), np.inf)
    anchor = start if anchor is None else anchor
    measured = unknowns.sigmas > 0
    tolerance = _CONVERGED_STEP_WITH_READINGS if measured.any() else _CONVERGED_STEP
    for rows in row_blocks(np.arange(len(start))):
        for _ in range(steps):
            errors, jacobian = equations(states[rows], rows)
            deviation = (states[rows] - anchor[rows])[:, unknowns.moving] * measured
            step = -deviation - batch_matvec(
                unknowns.weighted_inverse(jacobian), errors - batch_matvec(jacobian, deviation)
            )
            length = np.abs(step / unknowns.scale).max(axis=1, initial=0)
            states[rows[:, None], unknowns.moving] += step / np.maximum(1, length / _LONGEST_STEP)[:, None]
            converged = length < tolerance
            residual[rows[converged]] = np.abs(errors + batch_matvec(jacobian, step))[converged].max(
                axis=1, initial=0
            )
            rows = rows[~converged & np.isfinite(length)]
            if not rows.size:
                break
    return states, residual
