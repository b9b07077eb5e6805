"""Repeat a fit until it allows for its outliers and its jumps.

The two can pass for each other. The rows after a late jump look like outliers, and a gross outlier hides a jump. So
the outliers go first, the search for jumps sees those of them that follow each other, and each new fit judges every
row afresh.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from calib.arrays import Array
from calib.errors import FitError
from calib.identify.estimator import Estimate, Progress, estimate
from calib.identify.problem import Problem
from calib.trust.examination import Examination, examine
from calib.trust.faults import FaultCatalogue
from calib.trust.jumps.refit import Jump, are_supported, rows_to_search, with_jumps
from calib.trust.linearised_fit import fixed_parameters
from calib.trust.outliers import without_outliers
from calib.trust.plausibility import fits_at_all
from calib.trust.reversed_gauges import reversed_gauge_findings
from calib.trust.suspects import outliers_explained_by_faults

# The most times that jumps are searched for. Small jumps show only once the large ones are fitted, but each search
# that finds any costs another fit. This is a round value chosen by judgement.
_MAX_JUMP_SEARCHES = 3


class CleanedFit(NamedTuple):
    """A fit, the rows of each measurement that it leaves out, its jumps, and what its residuals show.

    `examination` is None if validation is off. Jumps are not searched for then.
    """

    fitted: Estimate
    outliers: list[Array]
    jumps: list[Jump]
    examination: Examination | None


def cleaned_fit(
    fitted: Estimate, jumps: Sequence[Jump], progress: Progress, seek_jumps: bool = True
) -> CleanedFit:
    """Return the fit without its outliers and with its jumps. `jumps` are those that it holds already."""
    fitted, outliers = _without_outliers(fitted, progress)
    if not fitted.problem.options.validate:
        return CleanedFit(fitted, outliers, [], None)
    jumps, catalogue = list(jumps), _catalogue(fitted)
    # Steps would imitate a gauge that counts the wrong way, and anything at all where the model does not fit.
    can_search = seek_jumps and fits_at_all(fitted) and not any(reversed_gauge_findings(catalogue))
    for _ in range(_MAX_JUMP_SEARCHES if can_search else 0):
        progress("looking for jumps")
        rows = rows_to_search(fitted)
        is_same = all(map(np.array_equal, rows, fitted.problem.used))
        problem, further = with_jumps(catalogue if is_same else _catalogue(fitted, rows), fitted.problem)
        if not further:
            break
        try:
            refitted, left_out = _without_outliers(estimate(problem, progress=progress), progress)
        except FitError:
            break
        if not are_supported(refitted, jumps + further):
            break
        fitted, outliers = refitted, left_out
        jumps, catalogue = sorted(jumps + further, key=lambda jump: jump[:2]), _catalogue(fitted)
    examination = examine(catalogue, progress)
    if examination.found and any(map(len, outliers)):
        # A fault can make the rows that it affects most look like outliers. Those rows go back into the fit.
        restored = outliers_explained_by_faults(fitted, outliers, catalogue.fixed, examination.found)
        if any(map(len, restored)):
            rows = list(map(np.union1d, fitted.problem.used, restored))
            try:
                fitted = estimate(fitted.problem.with_rows(rows), fitted, progress)
            except FitError:  # The fit without those rows still stands.
                return CleanedFit(fitted, outliers, jumps, examination)
            outliers, examination = (
                list(map(np.setdiff1d, outliers, restored)),
                examine(_catalogue(fitted), progress),
            )
    return CleanedFit(fitted, outliers, jumps, examination)


def fit_with_gross_jumps(problem: Problem, progress: Progress) -> CleanedFit | None:
    """Return the fit of a run with jumps so large that no geometry fits across them, or None if it shows none.

    Such jumps show beside the errors of the nominal geometry, so only the set-ups are fitted to find them. Raise
    FitError if a fit does not converge.
    """
    jumps: list[Jump] = []
    for _ in range(_MAX_JUMP_SEARCHES):
        progress("the data do not fit; looking for a jump")
        registered = estimate(replace(problem, free=[], initial_point=None))
        problem, further = with_jumps(FaultCatalogue.of(registered, problem.used), problem)
        if not further:
            return None
        jumps, fitted = (
            sorted(jumps + further, key=lambda jump: jump[:2]),
            estimate(problem, progress=progress),
        )
        if fits_at_all(fitted):
            cleaned = cleaned_fit(fitted, jumps, progress)
            return cleaned if are_supported(cleaned.fitted, cleaned.jumps) else None
    return None


def _without_outliers(fitted: Estimate, progress: Progress) -> tuple[Estimate, list[Array]]:
    if fitted.problem.options.keep_outliers:
        return fitted, [np.zeros(0, dtype=int) for _ in fitted.problem.measurements]
    return without_outliers(fitted, progress)


def _catalogue(fitted: Estimate, rows: Sequence[Array] | None = None) -> FaultCatalogue:
    return FaultCatalogue.of(fitted, rows or fitted.problem.used, fixed_parameters(fitted.problem))
