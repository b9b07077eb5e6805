"""Newton's method for many small systems at once."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from calib.arrays import Array, apply, blocks

# (states, their row numbers) -> errors (rows, equations), and those by the moving variables
Equations = Callable[[Array, Array], tuple[Array, Array]]

_LONGEST_STEP = 0.25  # of a variable's scale; short steps follow the branch that they start on
_RANK_TOLERANCE = 1e-11


@dataclass(frozen=True)
class Freedom:
    """Which variables a solution may move, and how readily.

    `moving` indexes the state. `scale` (moving,) is a large move of each: the machine's size, or a radian.
    `give` (moving,) is 0 for a variable that is simply unknown. The others stay as near their anchor
    as the equations allow, in the sense of least squares with standard deviations in the ratio of `give`.
    """

    moving: Array
    scale: Array
    give: Array

    def gain(self, rates: Array) -> Array:
        """The move (rows, moving, equations) that takes up a unit error, from `rates` (rows, equations, moving)."""
        soft = self.give > 0
        if not soft.any():
            return self.scale[:, None] * _inverse(rates * self.scale)
        weight = np.where(soft, self.give / (self.give[soft] / self.scale[soft]).max(), self.scale)
        scaled = rates * weight
        size = np.abs(scaled).max(axis=(1, 2), keepdims=True) + 1e-300
        sensed, unknown = scaled[:, :, soft] / size, scaled[:, :, ~soft] / size
        count = rates.shape[1]
        # The conditions of Lagrange, with the soft variables eliminated.
        system = np.zeros((len(rates), count + unknown.shape[2], count + unknown.shape[2]))
        system[:, :count, :count] = sensed @ sensed.swapaxes(1, 2)
        system[:, :count, count:], system[:, count:, :count] = unknown, unknown.swapaxes(1, 2)
        solution = _inverse(system)[:, :, :count]
        gain = np.empty(rates.swapaxes(1, 2).shape)
        gain[:, soft], gain[:, ~soft] = sensed.swapaxes(1, 2) @ solution[:, :count], solution[:, count:]
        return weight[:, None] * gain / size


def _inverse(matrices: Array) -> Array:
    """The pseudo-inverse; by plain inversion, ten times quicker, for rows where that is the same."""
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
    equations: Equations, freedom: Freedom, start: Array, anchor: Array | None = None, steps: int = 60
) -> tuple[Array, Array]:
    """States (rows, variables) that zero `equations`, and the largest error left in each row.

    The error is infinite where the steps did not settle, and above zero where the equations contradict.
    """
    states, left = start.copy(), np.full(len(start), np.inf)
    anchor = start if anchor is None else anchor
    soft = freedom.give > 0
    # Without soft variables the error after a step is about the square of that step.
    small = 1e-11 if soft.any() else 1e-7
    for rows in blocks(np.arange(len(start))):
        for _ in range(steps):
            errors, rates = equations(states[rows], rows)
            strayed = (states[rows] - anchor[rows])[:, freedom.moving] * soft
            step = -strayed - apply(freedom.gain(rates), errors - apply(rates, strayed))
            length = np.abs(step / freedom.scale).max(axis=1, initial=0)
            states[rows[:, None], freedom.moving] += step / np.maximum(1, length / _LONGEST_STEP)[:, None]
            settled = length < small
            left[rows[settled]] = np.abs(errors + apply(rates, step))[settled].max(axis=1, initial=0)
            rows = rows[~settled & np.isfinite(length)]
            if not rows.size:
                break
    return states, left
