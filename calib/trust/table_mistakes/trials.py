"""Quick fits to a sample of the rows, and the test of whether one of them is clearly better than another."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import count

import numpy as np

from calib.arrays import Array, subsample
from calib.conversion.suggestion.matching import angle_spread
from calib.errors import CalibError, FitError
from calib.identify.estimator import Estimate, estimate
from calib.identify.noise import NoiseGroup, initial_noise
from calib.identify.options import Options
from calib.identify.posterior import solve_and_estimate_noise
from calib.identify.problem import Problem
from calib.measurements import bind_all
from calib.model.machine import Machine
from calib.model.rotations import from_angles
from calib.tables.table import Table
from calib.trust.direct_measurements import measures_orientation
from calib.trust.plausibility import plausibility_findings
from calib.trust.verdict import verdict_of

# The constants below are round values chosen by judgement.

# The rows of each table in a trial. More take longer, and fewer let a wrong reading fit too.
_TRIAL_ROWS = 100
# A trial is given up after this many rounds of the estimator. The right reading needs two to five. More rounds are
# spent on wrong readings, and fewer would give up on a machine that is far from its drawing.
_TRIAL_ROUNDS = 7
# A fit is tried only if its first linear step leaves less than this share of the machine's size, or of a radian. These
# are the limits at which a finished fit is rejected, with a margin. A wider margin spends more time on hopeless fits.
_ROUGH_FIT = {"mm": 0.015, "px": 0.015, "deg": 0.075}
# A noise group counts as at most this many independent residuals, since the model's own errors are smooth. A higher
# count lets a slight gain decide, and a lower one cannot tell close conventions apart.
_INDEPENDENT_RESIDUALS = 20
# Residuals below this share of the readings' spread count as equal. A lower floor lets the rounding of exact data
# decide, and a higher one hides small mistakes.
_LEAST_RESIDUAL = 1e-6


def sampled_problem(
    machine: Machine, tables: Sequence[Table], options: Options, rows: int, first_attempt_only: bool = False
) -> Problem:
    """Return the fitting problem for at most `rows` rows of each table."""
    samples = [table.take(subsample(np.arange(len(table)), rows)) for table in tables]
    setting = replace(options.setting, first_attempt_only=first_attempt_only)
    return Problem.of(machine, bind_all(machine, samples, setting, options.kinds_for(len(samples))), options)


def quick_estimate(problem: Problem) -> Estimate:
    """Return the fit of `problem`, or raise FitError if it needs more than a few rounds."""
    # Where redundant readings disagree widely, even one round takes seconds.
    if problem.machine.kinematics.redundancy and not is_promising(problem):
        raise FitError("the trial is hopeless")
    rounds = count(1)

    def limit_rounds(_: str) -> None:
        if next(rounds) > _TRIAL_ROUNDS:
            raise FitError("the trial does not converge")

    return estimate(problem, progress=limit_rounds)


def trial_fit(machine: Machine, tables: Sequence[Table], options: Options) -> Estimate | None:
    """Return a quick fit to a sample of the rows, or None unless it converges and is plausible."""
    try:
        if not is_promising(problem := sampled_problem(machine, tables, options, _TRIAL_ROWS)):
            return None
        fitted = quick_estimate(problem)
    except CalibError:
        return None
    return fitted if verdict_of(plausibility_findings(fitted)) != "rejected" else None


def is_promising(problem: Problem) -> bool:
    """Return whether the linearised model explains the data roughly. A hopeless fit takes many times longer to fail."""
    problem = problem.with_rows([subsample(rows, _TRIAL_ROWS) for rows in problem.used])
    point, noise = problem.start(), initial_noise(problem.groups)
    linear = problem.linearise(point, problem.weighting(point, noise))
    posterior = solve_and_estimate_noise(problem, linear, point.offsets, noise, 0)
    return all(
        sigma < _ROUGH_FIT[group.unit] * problem.measurements[group.measurement].size_in(group.unit)
        for group, sigma in zip(problem.groups, posterior.noise, strict=True)
    )


def advantage(fitted: Estimate, other: Estimate) -> float:
    """Return twice the log of the odds for one reading of the tables over another, given the fit of each.

    Each fit has its own noise, which is taken as a share of the readings' spread so that units do not matter.
    """
    changes = [fit.point.offsets[: len(fit.problem.free)] for fit in (other, fitted)]
    from_priors = float(changes[0] @ changes[0] - changes[1] @ changes[1]) * fitted.problem.options.prior
    if len(fitted.problem.groups) != len(other.problem.groups):
        return from_priors
    counts = np.minimum(fitted.degrees_of_freedom, other.degrees_of_freedom).clip(0, _INDEPENDENT_RESIDUALS)
    return from_priors + float(2 * counts @ np.log(_relative_noise(other) / _relative_noise(fitted)))


def _relative_noise(fitted: Estimate) -> Array:
    spreads = np.array([_spread(fitted.problem, group) for group in fitted.problem.groups])
    noise = np.sqrt(fitted.posterior.squares / np.maximum(fitted.degrees_of_freedom, 1e-3))
    return np.maximum(noise / np.maximum(spreads, 1e-12), _LEAST_RESIDUAL)


def _spread(problem: Problem, group: NoiseGroup) -> float:
    measurement = problem.measurements[group.measurement]
    values = (measurement.measured * measurement.gains)[problem.used[group.measurement]]
    if group.unit == "deg" and measures_orientation(measurement):
        angles = values[~np.isnan(values[:, -3:]).any(axis=1), -3:]
        return float(angle_spread(from_angles(angles))) if len(angles) else 0.0
    return float(np.sqrt(np.ma.masked_invalid(values[:, group.channels]).var(axis=0).filled(0).sum()))
