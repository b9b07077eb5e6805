"""The cost function of the global search, evaluated for many candidate geometries at once."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from calib.arrays import Array, batch_matvec, subsample
from calib.identify.problem import Problem
from calib.measurements.registration import ANGLE_LEVER_ARM
from calib.model.derivatives import Assembly
from calib.model.newton import SolverUnknowns
from calib.model.rotations import RADIANS_PER_DEGREE
from calib.model.structure import Placement

# The search spans this many prior σ on each side of a nominal value, which holds 99.7 % of a Gaussian prior. A wider
# span thins out the candidates. A narrower one may exclude the truth.
SEARCH_SIGMAS = 3

# The remaining constants are round values chosen by judgement.

# The cost uses enough rows of each table to give this many readings per unknown, plus some spare rows. More rows slow
# down every evaluation. With fewer, wrong geometries can fit the sample exactly.
_READINGS_PER_UNKNOWN = 1.5
_SPARE_ROWS = 3

# The number of Gauss-Newton steps that close the loops. More take longer. Fewer leave gaps that count against a
# candidate which could be assembled. Refinement needs a more exact cost than exploration does.
_EXPLORING_CLOSURE_STEPS = 3
_REFINING_CLOSURE_STEPS = 6

# Refinement may leave the search cube up to this coordinate. A smaller limit cuts off minima just outside the cube. A
# larger one admits geometries that the priors rule out.
_REFINING_LIMIT = 1.3

# The step of the forward differences, in cube coordinates. A larger step adds truncation error, and a smaller one
# adds rounding error.
_DIFFERENCE_STEP = 1e-6


class PopulationCost:
    """An approximate misfit of candidate geometries, computed on a small sample of the rows.

    A candidate is a point in the cube from −1 to 1, which spans ±SEARCH_SIGMAS prior σ of each free parameter. Its
    misfits are in mm and of two sorts. The gaps that remain in the loops give a graded penalty to a machine that
    cannot be assembled. The residuals of the readings are taken after a first-order adjustment of the set-up.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem, self._kinematics, structure = (
            problem,
            problem.machine.kinematics,
            problem.machine.structure,
        )
        # Treating the free parameters as joint variables lets them differ by row, so one call covers all candidates.
        self._structure = replace(structure, passive=structure.passive + tuple(problem.free))
        self._passive = slice(len(structure.joints), len(structure.variables))
        readings = sum(
            min(len(m.channels), structure.equations - len(structure.passive))
            if m.noise_in_joints
            else len(m.channels)
            for m in problem.measurements
        )
        count = int(np.ceil(_READINGS_PER_UNKNOWN * len(problem.nominal) / max(readings, 1))) + _SPARE_ROWS
        self._rows = [subsample(m.rows, count) for m in problem.measurements]

    def values(self, points: Array) -> Array:
        """Return the free parameters, in their own units, for `points` of the cube."""
        count = len(self.problem.free)
        return self.problem.nominal[:count] + SEARCH_SIGMAS * self.problem.priors[:count] * points

    def _close_loops(self, states: Array, steps: int) -> tuple[Array, Array]:
        """Take `steps` damped Gauss-Newton steps in the passive joints, changing `states` in place.

        Return the states and the gaps that remain in the loops.
        """
        names, scales = self.problem.machine.structure.passive, self._kinematics.scales[self._passive]
        for step in range(steps * bool(names) + 1):
            gaps, jacobian = Placement(self._structure, self._kinematics.parameters, states).gaps(names)
            if step < steps and names:
                transposed = np.ascontiguousarray(jacobian.swapaxes(1, 2)) * scales[:, None]
                normal = transposed @ transposed.swapaxes(1, 2) + (
                    1e-3 * self._kinematics.size
                ) ** 2 * np.eye(len(names))
                move = np.linalg.solve(normal, batch_matvec(transposed, gaps)[:, :, None])[:, :, 0]
                # No joint moves by more than a third of its scale in one step.
                states[:, self._passive] -= (
                    scales * move / np.maximum(1, 3 * np.abs(move).max(axis=1, keepdims=True))
                )
        return states, gaps

    def misfits(self, points: Array, steps: int = _EXPLORING_CLOSURE_STEPS) -> Array:
        """Return the gaps and residuals of each candidate in mm, (candidates, misfits).

        `steps` is the number of steps spent on closing the loops.
        """
        values, parts = self.values(points), []
        for index, (measurement, rows) in enumerate(zip(self.problem.measurements, self._rows, strict=True)):
            configurations = []
            for readings, start in zip(
                (measurement.readings + measurement.joint_errors)[rows].swapaxes(0, 1),
                measurement.states[rows].swapaxes(0, 1),
                strict=True,
            ):
                initial = np.hstack([readings, start[:, self._passive]])
                states, gaps = self._close_loops(
                    np.hstack([np.tile(initial, (len(values), 1)), values.repeat(len(rows), axis=0)]), steps
                )
                configurations.append(states)
                parts.append(gaps.reshape(len(values), -1))
            if not measurement.noise_in_joints:
                parts.append(self._residuals(index, configurations, len(values)))
        return np.nan_to_num(np.hstack(parts), nan=self._kinematics.size)

    def _residuals(self, index: int, configurations: Sequence[Array], count: int) -> Array:
        """Return the residuals in mm of measurement `index` for `count` candidates, (candidates, readings).

        The part that a small change of the set-up explains is removed by linear least squares.
        """
        measurement, no_unknowns = (
            self.problem.measurements[index],
            SolverUnknowns(*np.zeros((3, 0), dtype=int)),
        )
        assemblies = [
            Assembly(self._structure, self._kinematics.parameters, states, no_unknowns, ())
            for states in configurations
        ]
        residuals, by_setup, _ = measurement.compare(
            assemblies, self.problem.setups[index], np.tile(self._rows[index], count)
        )
        in_mm = {
            "mm": 1,
            "deg": ANGLE_LEVER_ARM * self._kinematics.size * RADIANS_PER_DEGREE,
            "px": measurement.pixel_size,
        }
        weights = np.array([in_mm[channel.unit] for channel in measurement.channels])
        residuals, by_setup = (residuals * weights).reshape(count, -1), by_setup * weights[:, None]
        if not by_setup.size:
            return residuals
        transposed = by_setup.reshape(count, residuals.shape[1], -1).swapaxes(1, 2)
        setup_change = np.linalg.solve(
            transposed @ transposed.swapaxes(1, 2) + 1e-6 * np.eye(transposed.shape[1]),
            batch_matvec(transposed, residuals)[:, :, None],
        )
        return residuals - (transposed * setup_change).sum(axis=1)

    def cost(self, points: Array, steps: int = _EXPLORING_CLOSURE_STEPS) -> Array:
        """Return each candidate's rms misfit in mm."""
        return np.sqrt((self.misfits(points, steps) ** 2).mean(axis=1))

    def refine(self, points: Array, rounds: int) -> tuple[Array, Array, int]:
        """Take `rounds` Levenberg-Marquardt steps from all `points` at once, with numerical derivatives.

        Return the new points, their costs, and the number of evaluations used.
        """
        width, damping, costs = (
            points.shape[1],
            np.full(len(points), 1e-2),
            self.cost(points, _REFINING_CLOSURE_STEPS),
        )
        perturbations = np.vstack([np.zeros(width), _DIFFERENCE_STEP * np.eye(width)])
        for _ in range(rounds):
            misfits = self.misfits(
                (points[:, None] + perturbations).reshape(-1, width), _REFINING_CLOSURE_STEPS
            ).reshape(len(points), width + 1, -1)
            jacobians = (misfits[:, 1:] - misfits[:, :1]) / _DIFFERENCE_STEP
            normal = jacobians @ jacobians.swapaxes(1, 2)
            diagonal = damping * np.einsum("nii->n", normal) / width + 1e-12
            step = np.linalg.solve(
                normal + diagonal[:, None, None] * np.eye(width),
                batch_matvec(jacobians, misfits[:, 0])[:, :, None],
            )[:, :, 0]
            trial = np.clip(points - step, -_REFINING_LIMIT, _REFINING_LIMIT)
            better = (trial_costs := self.cost(trial, _REFINING_CLOSURE_STEPS)) < costs
            points, costs = np.where(better[:, None], trial, points), np.minimum(trial_costs, costs)
            # Marquardt's rule: less damping after a step that helped, and more after one that did not.
            damping = np.maximum(damping * np.where(better, 0.1, 8), 1e-11)
        return points, costs, len(points) * (1 + rounds * (width + 2))
