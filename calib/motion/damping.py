"""Damped least-squares rate control (Wampler 1986; Nakamura and Hanafusa 1986), and the choice of its λ."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from calib.arrays import Array
from calib.motion.jacobian import ToolJacobian

# This is added to the diagonal of J·Jᵀ, so that the matrix can be inverted at a singularity. A larger value acts as
# damping of its own, and a smaller one is lost in rounding. A round value chosen by judgement.
GRAM_FLOOR = 1e-9
# A move is given up after this many times its nominal duration. A larger value spends time on poses that are out of
# reach, and a smaller one stops damped runs that would arrive. A round value chosen by judgement.
_TIME_LIMIT_FACTOR = 2
# The number of states of each run that are kept for the figure. More take memory, and fewer draw a coarser path. A
# round value chosen by judgement.
_PLOTTED_STATES = 150
# A rotation of the tool counts as the arc at this share of the machine's size. A larger value favours the
# orientation, and a smaller one favours the position. Chosen by judgement.
_LEVER_SHARE = 0.3


def coordinate_weights(rates: ToolJacobian) -> Array:
    """Return the factor that puts each controlled coordinate in mm: 1 for a length, and a lever arm for an angle."""
    return np.where(rates.turning, _LEVER_SHARE * rates.machine.kinematics.size, 1)


def damped_step(jacobians: Array, velocities: Array, dampings: Array, adaptive: bool) -> Array:
    """Return the joint rates Jᵀ(J·Jᵀ + λ²I)⁻¹·v for each row, where `dampings` (rows,) holds λ.

    If `adaptive`, λ² is reduced by σ²/4, where 1/σ² is the trace of (J·Jᵀ)⁻¹. That σ approximates the smallest
    singular value of J, so the damping vanishes once that value is above about 2λ.
    """
    identity = np.eye(jacobians.shape[1])
    gram, squares = jacobians @ jacobians.swapaxes(1, 2) + GRAM_FLOOR * identity, dampings**2
    if adaptive:
        squares = np.maximum(squares - 0.25 / np.einsum("nii->n", np.linalg.inv(gram)), 0)
    weights = np.linalg.solve(gram + squares[:, None, None] * identity, velocities[:, :, None])
    return (jacobians.swapaxes(1, 2) @ weights)[:, :, 0]


@dataclass(frozen=True)
class DampingStudy:
    """A simulated motion under damped rate control, on which values of λ are compared.

    From the state `start`, the tool aims at each commanded pose in `goals` (n, 6) in turn, at `speed` mm/s. `step` is
    the controller's cycle in seconds.
    """

    rates: ToolJacobian
    start: Array
    goals: Array
    speed: float
    step: float
    adaptive: bool

    def _jacobians_and_errors(self, states: Array, goal: Array) -> tuple[Array, Array]:
        """Return the Jacobians and the remaining displacements to the pose `goal`, with rotations scaled to mm."""
        jacobians, error = self.rates.at(states, np.tile(goal, (len(states), 1)))
        return jacobians * coordinate_weights(self.rates)[:, None], error * coordinate_weights(self.rates)

    def gram(self, state: Array) -> Array:
        """Return J·Jᵀ at one state, with rotations scaled to mm."""
        jacobian = self._jacobians_and_errors(state[None], self.goals[0])[0][0]
        return jacobian @ jacobian.T

    def length(self) -> float:
        """Return the approximate length of the whole motion in mm."""
        offsets = [self._jacobians_and_errors(self.start[None], goal)[1][0] for goal in self.goals]
        return float(np.linalg.norm(np.diff([0 * offsets[0], *offsets], axis=0), axis=1).sum())

    def run(self, dampings: Array) -> list[dict[str, Any]]:
        """Simulate the motion for all `dampings` at once, and return the results for each λ.

        The peak rate is in mm/s or deg/s. The deviation is the distance in mm from the straight line to the commanded
        pose. The miss is the largest distance in mm that was left at the end of a move.
        """
        states, misses, log = np.tile(self.start, (len(dampings), 1)), np.zeros(len(dampings)), []
        for goal in self.goals:
            line = self._jacobians_and_errors(states, goal)[1]
            length = np.linalg.norm(line, axis=1, keepdims=True)
            line, active = line / np.maximum(length, 1e-12), np.ones(len(states), dtype=bool)
            for _ in range(int(_TIME_LIMIT_FACTOR * length.max() / self.speed / self.step) + 1):
                jacobians, error = self._jacobians_and_errors(states, goal)
                distance = np.linalg.norm(error, axis=1)
                if not (active := active & (distance > self.speed * self.step)).any():
                    break
                velocity = error * (active * self.speed / np.maximum(distance, 1e-12))[:, None]
                rates = damped_step(jacobians, velocity, dampings, self.adaptive)
                deviation = np.linalg.norm(error - line * (error * line).sum(axis=1, keepdims=True), axis=1)
                log.append(
                    (np.abs(rates / self.rates.joint_units).max(axis=1), deviation * active, active, states)
                )
                moved = self.rates.moved(states, rates * self.step)
                # A run that meets a parallel singularity stops there, short of the commanded pose.
                active = active & ~np.isnan(moved[:, 0])
                states = np.where(active[:, None], moved, states)
            misses = np.maximum(misses, np.linalg.norm(self._jacobians_and_errors(states, goal)[1], axis=1))
        log.append((0 * misses, 0 * misses, misses < 0, states))
        speeds, deviations, moving, visited = map(np.array, zip(*log, strict=True))
        return [
            self._run_summary(damping, visited[moving[:, n] | (np.arange(len(log)) == len(log) - 1), n])
            | {
                "peak_rate": speeds[:, n].max(),
                "peak_deviation": deviations[:, n].max(),
                "deviation_area": deviations[:, n].sum() * self.step,
                "miss": misses[n],
                "seconds": moving[:, n].sum() * self.step,
            }
            for n, damping in enumerate(dampings)
        ]

    def _run_summary(self, damping: float, states: Array) -> dict[str, Any]:
        """Return the conditioning of J·Jᵀ + λ²I at the start, whether a run's `states` are safe, and some of them."""
        eigenvalues = np.maximum(np.linalg.eigvalsh(self.gram(self.start))[::-1], 0) + damping**2
        touched = self.rates.machine.obstacles.touched(self.rates.machine.kinematics.place(states)) != ""
        return {
            "damping": damping,
            "manipulability": np.sqrt(eigenvalues.prod()),
            "condition": eigenvalues[0] / max(eigenvalues[-1], GRAM_FLOOR),
            "eigenvalues": eigenvalues,
            "safe": bool(self.rates.machine.within_limits(states).all() and not touched.any()),
            "states": states[np.linspace(0, len(states) - 1, _PLOTTED_STATES).astype(int)],
        }


def default_dampings(course: DampingStudy) -> Array:
    """Return the default values of λ: zero, and 48 from 0.001 to 0.5 of the largest singular value at the start."""
    greatest = np.sqrt(np.linalg.eigvalsh(course.gram(course.start))[-1])
    return np.array([0, *(float(f"{value:.2g}") for value in greatest * np.geomspace(1e-3, 0.5, 48))])


def smallest_acceptable_damping(
    runs: Sequence[dict[str, Any]], rate: float | None, deviation: float | None
) -> float | None:
    """Return the smallest λ whose run is acceptable, or None if no run is.

    An acceptable run stays within `rate`, `deviation` and the joint limits, touches no obstacle, and ends each move
    within `deviation` of its commanded pose.
    """
    rate, deviation = (np.inf if limit is None else limit for limit in (rate, deviation))
    return min(
        (
            run["damping"]
            for run in runs
            if run["peak_rate"] <= rate
            and max(run["peak_deviation"], run["miss"]) <= deviation
            and run["safe"]
        ),
        default=None,
    )
