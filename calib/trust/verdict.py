"""The rules that turn a fit's figures into findings, and the findings into a verdict.

docs/trust.md states these rules and their thresholds for users, so change both together. These rules find what is
wrong. evidence.py holds what a good result must show besides.
"""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy.special import chdtrc

from calib.arrays import Array, column_space
from calib.errors import counted, listing
from calib.identify.estimator import Estimate
from calib.identify.noise import FEW_DEGREES_OF_FREEDOM
from calib.identify.tool_quantity import NOT_MODELLED, ORIENTATION, has_only_angles
from calib.measurements.base import Measurement
from calib.measurements.configurations import configuration_labels
from calib.measurements.implied_encoders import encoders_of
from calib.trust.diagnosis import tolerated_share
from calib.trust.direct_measurements import measures_the_tool
from calib.trust.findings import VERDICTS, Finding, two_digit_text
from calib.trust.outliers import outlier_lines
from calib.trust.tool_uncertainty import ToolUncertainty
from calib.trust.unidentifiable import MORE_ANGLES, coverage_advice
from calib.trust.validation import HalvesComparison

# The tuning values below are round values chosen by judgement, unless a comment gives another origin.

# A table with more than this share of outliers is a failed run. A lower share rejects runs with a few slips. A
# higher one trusts a fit from which much contrary evidence was removed.
_MAX_OUTLIER_SHARE = 0.15
# This many outliers never fail a run. With fewer, a slip or two would reject a short table. With more, a short table
# could lose much of its evidence.
_TOLERATED_OUTLIERS = 2
# Outliers at fewer distinct configurations than this are not tested for lying together. A lower number takes a few
# slips for a bad region, and a higher one misses small regions.
_MIN_CLUSTERED_OUTLIERS = 4
# The tool's typical σ may be this multiple of the noise of one reading. A lower multiple marks down indirect
# measurements that work. A higher one passes ill-conditioned fits.
_MAX_NOISE_GAIN = 20
# This stricter multiple applies if the poses do not cover the workspace, where more poses are an easy remedy. The
# trade-off is the same.
_MAX_NOISE_GAIN_EXTRAPOLATED = 3
# The stricter multiple also applies if over this share of the workspace is outside the measured region. A lower
# share catches plans that only miss the corners, and a higher one misses plans that cover little.
_MOSTLY_EXTRAPOLATED = 2 / 3
# The fit must cut the tool's σ to this share of what the priors alone give, or else to the noise. A lower share
# marks down well-built machines. A higher one passes measurements that taught little.
_MAX_SHARE_OF_PRIOR = 0.5
# A tool σ below this share of the machine's size (10 µm in a metre), or of a radian, always passes. With a lower share,
# nearly exact data are marked down for magnifying a tiny noise. A higher one excuses errors that matter.
_NEGLIGIBLE_SIGMA = 1e-5
# The result is model-limited if its error bars are too small by more than this factor. A lower factor warns of
# slight model errors in any large table. A higher one leaves misleading error bars unremarked.
_MAX_ERROR_BAR_FACTOR = 1.5
# The level of the tests that lower a verdict. It is small because the false alarms of several tests add up, and
# test_monte_carlo.py allows warnings in one healthy run in twenty. A lower level needs more rows to detect anything.
_SIGNIFICANCE_LEVEL = 0.002
# The level at which the geometry counts as changed. A higher level advises applying corrections that are only noise.
# A lower one advises against small real corrections.
_CHANGE_LEVEL = 0.01


def verdict_of(findings: Sequence[Finding]) -> str:
    """Return the worst verdict among the findings, or 'good' if there are none."""
    return max((finding.verdict for finding in findings), key=VERDICTS.index, default="good")


def outlier_findings(fitted: Estimate, outliers: Sequence[Array]) -> Iterator[Finding]:
    """Yield a warning for each table that has outliers.

    Many outliers reject the result. Outliers that lie together in one region make it weak.
    """
    measurements = fitted.problem.measurements
    for index, (measurement, rows) in enumerate(zip(measurements, outliers, strict=True)):
        if not measurement.implied and len(lines := outlier_lines(measurements, outliers, index)):
            table, what = measurement.table, "is an outlier" if len(lines) == 1 else "are outliers"
            found = encoders_of(measurements, index)
            total = len(found[1].run if found else table)
            where = _outlier_lines(fitted, index, rows) if len(rows) == len(lines) else listing(lines, 12)
            message = f"{len(lines)} of {total} rows of {table.name} {what}, left out: line {where}"
            # Rows that hold only joints must not hide that many of the instrument's readings failed.
            if any(
                count > max(_TOLERATED_OUTLIERS, _MAX_OUTLIER_SHARE * among)
                for count, among in ((len(lines), total), (len(rows), len(table)))
            ):
                yield Finding(
                    "outliers",
                    message,
                    "So many mean a failed run: find the cause and measure again.",
                    "rejected",
                )
            else:
                yield Finding(
                    "outliers", message, "Check those readings; --keep-outliers fits them all the same."
                )
                if _lie_together(measurement, rows) or (
                    found and len(lines) > len(rows) and _lie_together(found[1], outliers[found[0]])
                ):
                    message = (
                        f"the outliers of {table.name} lie in one part of the workspace, "
                        "where the model may not hold"
                    )
                    yield Finding(
                        "model-limited",
                        message,
                        "Measure there again; if they stay, keep work out of that part.",
                        "weak",
                    )


def _outlier_lines(fitted: Estimate, index: int, rows: Array) -> str:
    """Return the outliers' line numbers as text. A few single readings also get their read and expected values."""
    measurement = fitted.problem.measurements[index]
    if len(rows) > 3 or len(measurement.channels) > 1:
        return listing(measurement.table.lines[rows], 12)
    read, misses = measurement.measured[rows, 0], fitted.residuals[index][rows, 0]
    entries = zip(measurement.table.lines[rows], read, read + misses, strict=True)
    return listing(f"{line} ({value:g} read, {expected:.2f} expected)" for line, value, expected in entries)


def _lie_together(measurement: Measurement, outliers: Array) -> bool:
    """Return whether the outliers' mean configuration is significantly far from the mean of all rows."""
    if not len(outliers):
        return False
    distinct = configuration_labels(measurement, outliers).max() + 1
    configurations = measurement.readings[:, 0] - measurement.readings[:, 0].mean(axis=0)
    whitened = column_space(configurations, 1e-3 * np.linalg.norm(configurations)) * np.sqrt(
        len(configurations)
    )
    return (
        distinct >= _MIN_CLUSTERED_OUTLIERS
        and chdtrc(whitened.shape[1], distinct * (whitened[outliers].mean(axis=0) ** 2).sum())
        < _SIGNIFICANCE_LEVEL
    )


def accuracy_findings(accuracy: ToolUncertainty) -> Iterator[Finding]:
    """Yield 'poorly-determined' if the measurements leave the tool too uncertain over the workspace."""
    (after, before), unit = accuracy.typical_sigmas, accuracy.judged.unit
    if accuracy.fitted.problem.free and not accuracy.fitted.rank:
        yield Finding(
            "poorly-determined",
            "the data show nothing of the free parameters",
            "No free parameter turns the tool, so measure its position."
            if accuracy.judged is ORIENTATION and before < NOT_MODELLED
            else "Measure at poses that differ widely.",
            "weak",
        )
        return
    if after < _NEGLIGIBLE_SIGMA * accuracy.fitted.problem.measurements[0].size_in(unit):
        return
    noise, shortfall = accuracy.noise_at_tool, coverage_advice(accuracy)
    if (
        after
        > (
            _MAX_NOISE_GAIN_EXTRAPOLATED
            if shortfall or accuracy.is_extrapolated.mean() > _MOSTLY_EXTRAPOLATED
            else _MAX_NOISE_GAIN
        )
        * noise
    ):
        why = f"{two_digit_text(after / noise)} times the noise"
    elif after > _MAX_SHARE_OF_PRIOR * before and after > noise:
        why = f"against {two_digit_text(before, unit)} from the priors alone"
    else:
        return
    fix = shortfall or "Measure more poses, further apart, or add another kind of measurement."
    if has_only_angles(accuracy.fitted.problem.measurements) and not measures_the_tool(accuracy.fitted):
        fix = f"{shortfall} {MORE_ANGLES}".strip()
    yield Finding(
        "poorly-determined",
        f"the data leave the tool uncertain by {two_digit_text(after, unit)} over the workspace, {why}",
        fix,
        "weak",
    )


def is_change_significant(fitted: Estimate) -> bool:
    """Return whether the fitted geometry differs significantly from the nominal one.

    The nominal geometry may itself come from a fit like this one. The χ² statistic is therefore halved, as for the
    difference between two fits of equal covariance. A machine that has gained effects has changed in any case.
    """
    if fitted.problem.modelled:
        return True
    offsets = fitted.point.offsets[: (count := len(fitted.problem.free))]
    squares = (
        offsets @ np.linalg.lstsq(fitted.covariance[:count, :count], offsets, rcond=1e-30)[0] if count else 0
    )
    return bool(chdtrc(max(fitted.rank, 1), abs(float(squares)) / 2) < _CHANGE_LEVEL)


def rival_findings(fitted: Estimate, rivals: Sequence[dict[str, float]]) -> Iterator[Finding]:
    """Yield 'ambiguous' for each other geometry that the global search found to fit equally well."""
    values, settings = fitted.problem.parameters(fitted.point.offsets), fitted.problem.machine.settings
    for rival in rivals:
        name = max(rival, key=lambda name: abs(rival[name] - values[name]) / settings[name].sigma)
        message = f"another geometry fits equally well, with {name} = {rival[name]:.5g} in place of {values[name]:.5g}"
        yield Finding(
            "ambiguous",
            message,
            f"Measure {name} roughly and narrow its prior, or add other measurements.",
            "weak",
        )


def stuck_findings(fitted: Estimate) -> Iterator[Finding]:
    """Yield 'stuck' for each gauge table whose readings are all the same.

    A gauge that touches nothing reads a constant, which would pass for a perfect machine.
    """
    for measurement in fitted.problem.measurements:
        if measurement.kind in ("leg-gauge", "distance") and not np.nanstd(measurement.measured) > 1e-12:
            message = f"every reading in {measurement.table.name} is the same"
            yield Finding("stuck", message, "Check that the gauge touches, and moves freely.", "weak")


def redundancy_findings(fitted: Estimate) -> Iterator[Finding]:
    """Yield 'few-rows' if the noise is estimated from so few spare readings that wrong ones would fit too."""
    spare = fitted.degrees_of_freedom.sum()
    if spare < FEW_DEGREES_OF_FREEDOM and any(group.declared is None for group in fitted.problem.groups):
        message = (
            f"the fit leaves {counted(round(max(spare, 0)), 'spare reading')}, so a small residual "
            "proves nothing and the noise is partly assumed"
        )
        yield Finding("few-rows", message, "Measure more poses, or declare the noise with --sigma.", "weak")


def halves_findings(fitted: Estimate, halves: HalvesComparison | None) -> Iterator[Finding]:
    """Yield 'model-limited' if two halves of the workspace disagree by more than their error bars allow."""
    if halves and halves.chance < _SIGNIFICANCE_LEVEL and halves.ratio > _MAX_ERROR_BAR_FACTOR:
        yield Finding(
            "model-limited",
            "the model, not the noise, limits the result: halves of the workspace "
            f"disagree by {two_digit_text(halves.ratio)} times their error bars",
            "Widen the error bars by that factor. More rows will not help; a fuller model might.",
            "weak" if halves.share > tolerated_share(fitted) else "good",
            slight=True,
        )


def repeat_findings(fitted: Estimate, ratio: float | None) -> Iterator[Finding]:
    """Yield 'model-limited' if repeats share an error. `ratio` is the factor by which the error bars are too small."""
    if ratio is not None and ratio > _MAX_ERROR_BAR_FACTOR:
        message = (
            "repeats of a posture share their error, so the error bars "
            f"are too small by a factor of {two_digit_text(ratio)}"
        )
        yield Finding(
            "model-limited",
            message,
            "Measure more distinct poses; repeating these will not help.",
            "good" if measures_the_tool(fitted) else "weak",
            slight=True,
        )
