"""The rules that say whether a fit can be believed: the model fits, and its changes are within the priors.

docs/trust.md states these rules and their thresholds for users, so change both together.
"""

from collections.abc import Iterator

import numpy as np
from scipy.special import chdtrc

from calib.arrays import rms
from calib.errors import listing
from calib.identify.estimator import Estimate
from calib.identify.noise import NoiseGroup
from calib.identify.rms_error import row_errors
from calib.measurements.instrument_scale import SCALE_PRIOR
from calib.trust.findings import Finding, two_digit_text

# The tuning values below are round values chosen by judgement, unless a comment gives another origin.

# The model does not fit if the rms residual exceeds this share of the machine's size, or of a radian. A lower share
# rejects rough instruments. A higher one accepts wrong models and mixed-up columns.
_MAX_MISFIT = 0.01
# The angles of a pose may misfit by this many times more. An instrument's angles are often far rougher than its
# lengths, and a wrong model shows in the lengths too. A larger factor would pass wrong angle conventions.
_ANGLE_ALLOWANCE = 5
# Residuals of this many times the declared noise make the result weak. A lower factor punishes a roughly declared
# noise, and a higher one leaves error bars that are too small unremarked.
_EXCESS_NOISE_WEAK = 1.5
# Residuals of this many times the declared noise reject the result. A lower factor rejects useful fits that the
# model limits, and a higher one passes data that contradict the declaration.
_EXCESS_NOISE_REJECTED = 20
# A parameter that moves by more than this many prior σ rejects the result. Chance would never move it so far, so the
# margin is for priors that are too tight. A higher limit lets parameters absorb blunders.
_MAX_PRIOR_SIGMAS = 6
# The changes together may be this many times larger than the priors lead one to expect, before chance is allowed for.
# A lower factor marks down machines whose tolerances were guessed a little too tight: the real hexapod needs 1.3. A
# higher one lets many parameters share a blunder.
_PRIOR_ALLOWANCE = 1.75
# The level of the tests for excess noise and for the changes together. The trade-off is as in verdict.py.
_SIGNIFICANCE_LEVEL = 0.002

_CHECK_INPUTS = "Check the columns, their units and the machine file."
_CHECK_FRAME = " If the instrument measured in a frame of its own, fit again without --frame base."


def plausibility_findings(fitted: Estimate) -> list[Finding]:
    """Return findings if the model does not fit, exceeds the declared noise, or needs implausible parameters."""
    return [
        *_misfit_findings(fitted),
        *_excess_noise_findings(fitted),
        *(list(_implausible_parameter_findings(fitted)) or _joint_change_findings(fitted)),
        *_implausible_scale_findings(fitted),
    ]


def fits_at_all(fitted: Estimate) -> bool:
    """Return whether the model fits at all. If not, every pattern is significant, so a diagnosis would mislead."""
    return not any(_misfit_findings(fitted))


def misfit_share(fitted: Estimate) -> float:
    """Return the largest rms residual of any noise group, as a share of the machine's size or of a radian."""
    return max(_misfit(fitted, group)[1] for group in fitted.problem.groups)


def _misfit(fitted: Estimate, group: NoiseGroup) -> tuple[float, float]:
    """Return the group's rms residual in its unit, and as the share that `_MAX_MISFIT` limits."""
    measurement, rows = fitted.problem.measurements[group.measurement], fitted.problem.used[group.measurement]
    error = rms(fitted.residuals[group.measurement][rows][:, group.channels])
    allowance = _ANGLE_ALLOWANCE if group.unit != measurement.unit else 1
    return error, error / measurement.size_in(group.unit) / allowance


def _misfit_findings(fitted: Estimate) -> Iterator[Finding]:
    """Yield 'no-fit' for each noise group whose residuals are large compared with the machine itself."""
    for group in fitted.problem.groups:
        measurement = fitted.problem.measurements[group.measurement]
        error, share = _misfit(fitted, group)
        if share > _MAX_MISFIT:
            columns = listing(measurement.channels[number].name for number in group.channels)
            message = (
                f"the model does not fit {columns} in {measurement.table.name}: "
                f"{two_digit_text(error, group.unit)} rms remains{_worst_table_clause(fitted)}"
            )
            is_pinned = fitted.problem.options.frame == "base" and measurement.kind in (
                "pose",
                "position",
                "orientation",
            )
            yield Finding("no-fit", message, _CHECK_INPUTS + _CHECK_FRAME * is_pinned, "rejected")


def _excess_noise_findings(fitted: Estimate) -> Iterator[Finding]:
    """Yield 'excess-noise' for each group whose residuals significantly exceed its declared noise (a χ² test)."""
    problem = fitted.problem
    for group, squares, dof in zip(
        problem.groups, fitted.posterior.squares, fitted.degrees_of_freedom, strict=True
    ):
        if group.declared is None or dof < 0.5:
            continue
        ratio = float(np.sqrt(squares / dof)) / group.declared
        if ratio > _EXCESS_NOISE_WEAK and chdtrc(dof, dof * ratio**2) < _SIGNIFICANCE_LEVEL:
            yield Finding(
                "excess-noise",
                f"the residuals of {problem.measurements[group.measurement].table.name} "
                f"are {two_digit_text(ratio)} times the declared "
                f"noise of {two_digit_text(group.declared, group.unit)}, so the error bars are too small",
                "Look for what the model lacks, such as an offset; or let the noise be estimated.",
                "rejected" if ratio > _EXCESS_NOISE_REJECTED else "weak",
            )


def _implausible_parameter_findings(fitted: Estimate) -> Iterator[Finding]:
    """Yield 'implausible' if any parameter has moved much further than its prior allows."""
    problem, count = fitted.problem, len(fitted.problem.free)
    offsets = fitted.point.offsets[:count]
    # In a fit without priors, noise alone can move a parameter by its posterior σ, so that variance is added.
    sigmas_moved = np.abs(offsets) / np.sqrt(
        1 + np.diag(fitted.covariance)[:count] * (not problem.options.prior)
    )
    if far := [index for index in np.argsort(-sigmas_moved) if sigmas_moved[index] > _MAX_PRIOR_SIGMAS]:
        name = problem.free[far[0]]
        move = two_digit_text(offsets[far[0]] * problem.priors[far[0]], problem.machine.settings[name].unit)
        others = f", and {listing((problem.free[index] for index in far[1:]), 3)} too" if far[1:] else ""
        message = (
            f"{name} moves beyond belief: by {move}, {abs(offsets[far[0]]):.0f} "
            f"times its prior σ{others}{_worst_table_clause(fitted)}"
        )
        fix = f"{_CHECK_INPUTS} If the file's values really are that rough, give them a larger sigma."
        yield Finding("implausible", message, fix, "rejected")


def is_jointly_plausible(squares: float, rank: int) -> bool:
    """Return whether the priors allow changes whose χ² is `squares`, in `rank` combinations of parameters."""
    return bool(chdtrc(max(rank, 1), squares / _PRIOR_ALLOWANCE**2) >= _SIGNIFICANCE_LEVEL)


def _joint_change_findings(fitted: Estimate) -> Iterator[Finding]:
    """Yield 'implausible' if the changes are too large together, although no single one is beyond belief.

    This alone does not show a blunder, since the priors may just be too tight. So the result is only weak.
    """
    problem, count = fitted.problem, len(fitted.problem.free)
    offsets = fitted.point.offsets[:count]
    # In a fit without priors, the noise moves the parameters too.
    expected = np.eye(count) + fitted.covariance[:count, :count] * (not problem.options.prior)
    squares = float(offsets @ np.linalg.solve(expected, offsets))
    if not is_jointly_plausible(squares, fitted.rank):
        factor = np.sqrt(squares / max(fitted.rank, 1))
        largest = listing(problem.free[index] for index in np.argsort(-np.abs(offsets))[:3])
        message = (
            f"the changes together are {two_digit_text(factor)} times as large as the priors allow; "
            f"the largest are those of {largest}{_worst_table_clause(fitted)}"
        )
        fix = (
            "Check the machine file against the drawing. If its values really are that rough, give the parameters "
            f"a sigma {np.ceil(factor):g} times as large."
        )
        yield Finding("implausible", message, fix, "weak")


def _implausible_scale_findings(fitted: Estimate) -> Iterator[Finding]:
    """Yield 'implausible' for each freed instrument scale that is so far from 1 that it hides another mistake."""
    problem = fitted.problem
    for index, measurement in enumerate(problem.measurements):
        if measurement.has_free_scale:
            error = problem.values(fitted.point.offsets)[problem.setup_slice(index)][-1]
            if abs(error) > _MAX_PRIOR_SIGMAS * SCALE_PRIOR:
                message = f"the instrument's scale in {measurement.table.name} comes out as {1 + error:.3g}, far from 1"
                yield Finding("implausible", message, _CHECK_INPUTS, "rejected")


def _worst_table_clause(fitted: Estimate) -> str:
    """Return a clause that names the table that the nominal machine fits worst, or '' if there is one table."""
    problem = fitted.problem
    tables = zip(problem.measurements, fitted.nominal_residuals, problem.used, strict=True)
    errors = {m: rms(row_errors(m, r, rows)) for m, r, rows in tables if not m.implied}
    worst = max(errors, key=lambda m: errors[m] / m.size_in(m.unit))
    where = f"{listing(c.name for c in worst.channels)} in {worst.table.name}"
    return (
        f"; the nominal machine misses {where} by {two_digit_text(errors[worst], worst.unit)}"
        if len(errors) > 1
        else ""
    )
