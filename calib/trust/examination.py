"""Test the residuals of a fit for known faults, and then for any further error of the model."""

from typing import NamedTuple

from calib.identify.estimator import Progress
from calib.trust import verdict
from calib.trust.diagnosis import diagnose
from calib.trust.faults import FaultCatalogue
from calib.trust.faults.missing_geometry import clearest_missing
from calib.trust.findings import Finding
from calib.trust.linearised_fit import LinearisedFit
from calib.trust.patterns import Likeness, likeness_of_neighbours, time_pattern_findings
from calib.trust.plausibility import fits_at_all
from calib.trust.reversed_gauges import reversed_gauge_findings
from calib.trust.validation import HalvesComparison, compare_halves, error_bar_factor


class Examination(NamedTuple):
    """What the residuals show.

    `found` holds the code and subject of each diagnosed fault. `likeness` says how far the residuals are from
    independent noise. `error_bar_factor` is the factor by which the parameters' error bars are too small.
    """

    linearised: LinearisedFit
    findings: list[Finding]
    found: set[tuple[str, str]]
    halves: HalvesComparison | None
    likeness: Likeness
    error_bar_factor: float


def examine(catalogue: FaultCatalogue, progress: Progress) -> Examination:
    """Return what the residuals of the catalogue's fit show. The faults that are found are added to its regression."""
    progress("testing the residuals for faults")
    fitted, regression = catalogue.fitted, catalogue.regression
    halves = compare_halves(regression)
    factor = error_bar_factor(regression, halves)
    plain = Examination(regression.linearised, [], set(), halves, likeness_of_neighbours(catalogue), factor)
    if not fits_at_all(fitted):
        return plain
    if reversals := list(reversed_gauge_findings(catalogue)):
        return plain._replace(findings=reversals)
    faults, found = diagnose(catalogue, regression)
    # Diagnosed faults are part of the regression by this point, so these tests see only what the faults leave.
    model_limits = [
        *time_pattern_findings(fitted, likeness_of_neighbours(catalogue) if faults else plain.likeness),
        *verdict.repeat_findings(fitted, regression.repeat_error_factor()),
        *verdict.halves_findings(fitted, compare_halves(regression) if faults else halves),
    ]
    worst = sorted(model_limits, key=lambda finding: finding.verdict == "good")[:1]
    if worst and worst[0].slight and not faults and (missing := clearest_missing(catalogue)):
        worst = [
            worst[0]._replace(
                message=f"{worst[0].message}; most likely from {missing.what}", mend=missing.advice
            )
        ]
    return plain._replace(findings=faults + worst, found=found)
