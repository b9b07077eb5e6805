"""The estimator: iteratively reweighted least squares with Gaussian priors.

Two things are unknown besides the parameters: how noisy the readings are, and which combinations of parameters the
measurements determine. Both depend on the fit, so `estimate` works in rounds:

1. Linearise the problem at the current point (`problem.py`).
2. Estimate the noise from the residuals, and decide which directions to fit (`posterior.py`).
3. Stop if the next Gauss-Newton step would gain almost nothing.
4. Otherwise, run Levenberg-Marquardt with those weights and directions fixed (`levenberg_marquardt.py`).

The package uses these terms:

- The *unknowns* are the free parameters, followed by each measurement's set-up (the placement of its instrument and
  markers).
- An *offset* is an unknown's change from its nominal value, divided by its prior σ.
- A *direction* is a linear combination of unknowns. The measurements determine the *fitted* directions. The other
  directions are *held* at their nominal values.
- *Drift* is the part of the offsets that lies in held directions. It arises because those directions rotate as the
  geometry changes, and each round removes it.
- A *natural unit* is a modest change of an unknown, such as 5 mm or 1°. It makes lengths and angles comparable.
- *χ²* is the cost: the sum of the squared residuals, each divided by its σ, plus the squared offsets if priors are
  used.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from calib.arrays import Array, subsample
from calib.errors import FitError
from calib.identify.levenberg_marquardt import CONVERGED_DECREASE, CONVERGED_DRIFT, descend
from calib.identify.noise import estimate_noise, initial_noise
from calib.identify.posterior import Posterior, initial_rank, numerical_rank, solve_and_estimate_noise
from calib.identify.problem import Point, Problem, Weighting
from calib.identify.shared_errors import scatter_with_shared_errors
from calib.measurements.registration import find_setup

Progress = Callable[[str], None]

# The constants below are round values chosen by judgement, unless a comment gives another origin.

# An attempt fails after this many rounds. Fewer would refuse fits that converge slowly. More would delay the error
# for data that no geometry fits.
_MAX_ROUNDS = 15

# From this round on, the held directions are frozen instead of being recomputed. Without that, barely identifiable
# directions can keep them rotating, and the drift never vanishes. Freezing earlier fixes them at a geometry that is
# further from the solution. Freezing later leaves fewer rounds in which to converge.
_FREEZE_ROUND = 4

# More drift than this in one round abandons the attempt, in natural units (25 mm or 5°). The test applies from the
# second round on, and only to fits with priors. A smaller value abandons fits that only have far to go. A larger one
# follows noise further before the second attempt starts.
_DIVERGED_DRIFT = 5

# A descent has stalled if it lowers χ² by less than this, which is the gain of a step about 0.3 σ long. A larger
# value stops fits that still make progress. A smaller one lets a slow fit run out of rounds.
_STALLED_DECREASE = 10 * CONVERGED_DECREASE

# A stalled fit is accepted if the linear model predicts a decrease in χ² below this. Fitting one direction to pure
# noise lowers χ² by 1 on average, so 10 covers a few such directions. A larger value accepts points that are well
# short of the minimum. A smaller one refuses fits that have only noise left to explain.
_NOISE_DECREASE = 10

# The final step is kept unless it raises the residuals' part of χ² by this much. That part may rise a little, because
# the step also serves the priors. A rise of 1 corresponds to a move of one σ. A larger value keeps steps that made
# the fit worse, and a smaller one discards good steps.
_FINAL_STEP_ALLOWANCE = 1

# Per-row weights are recomputed when a σ changes by more than this fraction. A smaller value costs more
# linearisations. A larger one leaves the weights further from the estimated noise.
_STALE_SIGMA_CHANGE = 0.05

# The weights of redundant encoders are recomputed when the ratio of two of their σ changes by more than this
# fraction. The trade-off is the same.
_STALE_RATIO_CHANGE = 0.01

# Long tables are first fitted on this many rows each. More rows make that fit slower. Fewer make it a poorer start,
# which costs more steps on all rows.
_SAMPLE_ROWS = 400

# Sampling starts at this mean number of rows per table. If it is lower, the extra fit costs more time than it saves.
# If it is higher, more tables take every step on all their rows.
_LONG_TABLE_ROWS = 5 * _SAMPLE_ROWS


def ignore_progress(_: str) -> None:
    """Discard a progress message. This is the default `Progress` callback."""


@dataclass(frozen=True, eq=False)
class Estimate:
    """A converged fit, with its residuals, noise and covariance.

    `point` holds the fitted offsets and the machine's states for every row, including rows that were not fitted. The
    states of a row that the fitted machine cannot reach are NaN. `posterior` is the solution of the last
    linearisation, at most one small step before `point`.
    """

    point: Point
    posterior: Posterior

    @property
    def problem(self) -> Problem:
        """The problem that was fitted."""
        return self.posterior.problem

    @cached_property
    def residuals(self) -> list[Array]:
        """The predicted minus the measured values, as one array (rows, channels) for each measurement."""
        return self.problem.residuals(self.point)

    @cached_property
    def nominal_setups(self) -> list[Array]:
        """Each measurement's best set-up for the nominal geometry, found from the rows that were fitted.

        The problem's own set-up is reused unless rows, such as outliers, were left out.
        """
        problem = self.problem
        return [
            setup
            if len(rows) == len(m.rows)
            else find_setup(m, problem.machine.kinematics.parameters, m.states, rows)
            for m, rows, setup in zip(problem.measurements, problem.used, problem.setups, strict=True)
        ]

    @cached_property
    def nominal_residuals(self) -> list[Array]:
        """The residuals before calibration: those of the nominal geometry with `nominal_setups`."""
        parameters = self.problem.machine.kinematics.parameters
        return [
            m.residuals(parameters, s, m.states)
            for m, s in zip(self.problem.measurements, self.nominal_setups, strict=True)
        ]

    @cached_property
    def weighting(self) -> Weighting:
        """The weights that scale the residuals to unit variance, given the estimated noise."""
        return self.problem.weighting(self.point, self.noise)

    @cached_property
    def rank(self) -> int:
        """The number of combinations of free parameters that are fitted, not counting the set-ups' share."""
        setup_rank = numerical_rank(self.problem, self.posterior.linear, slice(len(self.problem.free), None))
        return int(np.clip(self.posterior.fitted_directions.shape[1] - setup_rank, 0, len(self.problem.free)))

    @cached_property
    def noise(self) -> Array:
        """The σ of one reading in each noise group, in that group's unit."""
        groups = zip(self.problem.groups, self.posterior.squares, self.degrees_of_freedom, strict=True)
        return np.array([estimate_noise(*group) for group in groups])

    @cached_property
    def degrees_of_freedom(self) -> Array:
        """Each noise group's degrees of freedom: the expected sum of its squared residuals, divided by its σ².

        The posterior assumes independent rows. Noise that rows share adds to the sum, except for the part that the
        fit absorbs.
        """
        counts = self.posterior.degrees_of_freedom.copy()
        for group, (shared, effect_on_fit) in self._shared_noise.items():
            counts[group] += (shared**2).sum() - (effect_on_fit**2).sum()
        return counts

    @cached_property
    def covariance(self) -> Array:
        """The covariance of the offsets, (unknowns, unknowns). Held directions keep the variance of the prior.

        This is a sandwich estimator, so it also holds when the weights differ from the noise, as in ordinary least
        squares, and when rows share noise. In all other cases `middle` is the identity.
        """
        posterior = self.posterior
        root, held = posterior.covariance_root, posterior.held_covariance_root
        variance_ratios = (self.noise / posterior.weighting_sigmas) ** 2
        jacobians = posterior.triangles[:, :, 1:] @ root
        middle = np.eye(root.shape[1]) + np.einsum(
            "g,gij->ij", variance_ratios - 1, jacobians.swapaxes(1, 2) @ jacobians
        )
        for group, (_, effect_on_fit) in self._shared_noise.items():
            middle += variance_ratios[group] * effect_on_fit @ effect_on_fit.T
        for group, (jacobian, ratio) in enumerate(zip(jacobians, variance_ratios, strict=True)):
            if (scatter := scatter_with_shared_errors(posterior, self.point, group, ratio)) is not None:
                middle += scatter - ratio * jacobian.T @ jacobian
        return root @ middle @ root.T + held @ held.T

    @cached_property
    def _shared_noise(self) -> dict[int, tuple[Array, Array]]:
        """The noise that rows have in common, keyed by the index of each noise group that has any.

        For example, all differences taken from one zero reading share that reading's error. Each value is a pair:
        how the sources of noise enter the residuals (rows, sources), and how far they move the fit, in posterior σ
        (rank, sources).
        """
        problem, by_group = self.problem, {}
        for number, group in enumerate(problem.groups):
            if (shared := problem.measurements[group.measurement].shared_noise()) is not None:
                weighting = Weighting(self.posterior.weighting_sigmas, {})
                jacobians = [
                    block.by_offsets[:, 0]
                    for block in problem.blocks(self.point, weighting)
                    if block.measurement == group.measurement
                ]
                shared = shared[problem.used[group.measurement]]
                by_group[number] = (
                    shared,
                    (np.concatenate(jacobians) @ self.posterior.covariance_root).T @ shared,
                )
        return by_group


def estimate(
    problem: Problem, start: Estimate | None = None, progress: Progress = ignore_progress
) -> Estimate:
    """Fit `problem` and return the converged estimate. Raise FitError if the fit does not converge.

    The fit begins at the problem's own starting point, which is normally the nominal geometry. Pass an earlier
    estimate of the same unknowns as `start` to continue from there, as cross-validation does.
    """
    warm_start = start or _fit_to_sample(problem)
    point, noise = (
        (warm_start.point, warm_start.noise)
        if warm_start
        else (problem.start(), initial_noise(problem.groups))
    )
    if not problem.is_assembled(point):
        point = problem.start()
    linear = problem.linearise(point, problem.weighting(point, noise))
    rank = (
        start.posterior.fitted_directions.shape[1]
        if start
        else initial_rank(problem, linear, point.offsets, noise)
    )
    initial = solve_and_estimate_noise(problem, linear, point.offsets, noise, rank)
    if fitted := _iterate(initial, point, progress):
        return fitted
    # Noise can carry the fit far along directions that are barely identifiable, as with a single ballbar circle. The
    # second attempt holds those directions from the start. With no minimum rank, the posterior holds every direction
    # that the measurements determine no better than three prior σ.
    poorly_determined = replace(initial, min_rank=0).held_directions
    if fitted := _iterate(replace(initial, frozen=poorly_determined), point, progress):
        return fitted
    raise FitError(
        "the fit does not converge",
        "Check that the joints, their order and units are those of the machine file, and that its values are "
        "roughly right; or free fewer parameters.",
        problem.measurements[0].table.file,
    )


def _fit_to_sample(problem: Problem) -> Estimate | None:
    """Return a fit to a sample of the rows, as a cheap starting point for the fit to all of them.

    Return None if the tables are too short to gain from sampling, or if the fit to the sample fails.
    """
    # A problem with modelled effects starts near its solution already.
    if problem.modelled or sum(map(len, problem.used)) < _LONG_TABLE_ROWS * len(problem.used):
        return None
    try:
        return estimate(problem.with_rows([subsample(rows, _SAMPLE_ROWS) for rows in problem.used]))
    except FitError:
        return None


def _iterate(posterior: Posterior, point: Point, progress: Progress) -> Estimate | None:
    """Run rounds from `point`, where `posterior` was linearised, until the fit converges.

    Return None if the fit drifts away or runs out of rounds.
    """
    problem, frozen, actual_decrease = posterior.problem, posterior.frozen, np.inf
    for round_number in range(1, _MAX_ROUNDS + 1):
        progress(f"fitting, round {round_number}")
        # New weights change the cost function. Only early rounds recompute them, so that the fit can settle.
        if round_number < _MAX_ROUNDS // 2 and _weights_are_stale(posterior):
            linear = problem.linearise(point, problem.weighting(point, posterior.noise))
            posterior = solve_and_estimate_noise(
                problem, linear, point.offsets, posterior.noise, posterior.fitted_directions.shape[1], frozen
            )
        drift = np.abs(posterior.drift / problem.natural_units).max(initial=0)
        # The fit has converged when the linear model predicts almost no further decrease in χ². That test can fail
        # for ever where χ² is nearly flat along a curved path: the model predicts a decrease, but a straight step
        # leaves the path and gains little. In other words, the gain ratio (actual over predicted decrease) stays low.
        # So once a descent has stalled and the held directions are frozen, the test is relaxed to accept any
        # predicted decrease that noise alone could explain.
        stalled = frozen is not None and actual_decrease < _STALLED_DECREASE
        tolerance = _NOISE_DECREASE if stalled else CONVERGED_DECREASE
        if posterior.predicted_decrease < tolerance and drift < CONVERGED_DRIFT:
            return Estimate(_take_final_step(posterior, point), posterior)
        if drift > _DIVERGED_DRIFT and round_number > 1 and problem.options.prior:
            return None
        frozen = posterior.held_directions if round_number >= _FREEZE_ROUND else frozen
        point, linear, actual_decrease = descend(posterior, point)
        posterior = solve_and_estimate_noise(
            problem, linear, point.offsets, posterior.noise, posterior.fitted_directions.shape[1], frozen
        )
    return None


def _weights_are_stale(posterior: Posterior) -> bool:
    """Return whether the noise estimate has changed so much that the problem must be linearised again.

    A new σ normally just rescales its group's residuals, which needs no new linearisation. There are two exceptions.
    Per-row weights mix the joints' noise with the instrument's, so they depend on the σ itself. The corrections to
    redundant encoders are shared out by weight, so they depend on the ratios between the σ.
    """
    problem, factors = posterior.problem, posterior.reweighting
    if posterior.linear.weighting.per_row:
        return bool(np.abs(np.log(factors)).max() > _STALE_SIGMA_CHANGE)
    encoder_tables = (
        index for index, measurement in enumerate(problem.measurements) if measurement.noise_in_joints
    )
    return any(
        np.ptp(np.log(problem.channel_values(index, factors))) > _STALE_RATIO_CHANGE
        for index in encoder_tables
    )


def _take_final_step(posterior: Posterior, point: Point) -> Point:
    """Take the small Gauss-Newton step that remains, and return the point with states solved for every row.

    The step is skipped if the machine cannot be assembled after it, or if it makes the fit clearly worse.
    """
    problem, weighting = posterior.problem, posterior.linear.weighting
    stepped = problem.solve_states(point.offsets + posterior.step, point, weighting.sigmas, every_row=True)
    if problem.is_assembled(stepped):
        before = (posterior.triangles[:, :, 0] ** 2).sum()
        if problem.squares(stepped, weighting) @ posterior.reweighting**2 < before + _FINAL_STEP_ALLOWANCE:
            return stepped
    return problem.solve_states(point.offsets, point, weighting.sigmas, every_row=True)
