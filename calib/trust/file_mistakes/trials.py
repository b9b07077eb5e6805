"""Fit the geometry together with one correction of the machine file, and rate that correction."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from calib.errors import CalibError, FitError
from calib.identify.effects import EffectTerms
from calib.identify.estimator import Estimate, ignore_progress
from calib.identify.options import Options
from calib.identify.problem import Problem
from calib.measurements import bind_all
from calib.measurements.base import Measurement
from calib.model.machine import Machine
from calib.model.table_configurations import OutOfReach
from calib.tables.table import Table
from calib.trust.file_mistakes.corrections import Correction, corrected, edits_for, gain_of, scale_of
from calib.trust.file_mistakes.ranking import Ranking, Rating
from calib.trust.outliers import without_outliers
from calib.trust.plausibility import is_jointly_plausible, misfit_share
from calib.trust.table_mistakes.trials import quick_estimate

# The tuning values below are round values chosen by judgement.

# A correction explains the data only if it leaves residuals below this share of the machine's size. A smaller share
# names no cause for rough instruments. A larger one lets a correction that merely helps pass for the cause.
_MAX_MISFIT = 0.004
# While a correction is fitted, its sizes have this share of their scale as a prior σ. A narrower prior would hold them
# near the first guess. A much wider one would allow steps that fold the machine.
_SIZE_PRIOR = 0.2
# The share in a second attempt. It is about that of an ordinary prior, with which fits settle.
_HELD_SIZE_PRIOR = 0.01
# This share of a table's rows may stay out of reach, or be outliers, once the file is corrected. With less, one bad row
# hides a mistake in the file. With more, a wrong correction can shed the rows that speak against it.
MAX_STRAY_SHARE = 0.1


class Trial(NamedTuple):
    """The fit of one correction, the ratings that it gives to all corrections, and its own rating.

    `explains` says that the corrected file fits the data, with changes that its priors allow.
    """

    fitted: Estimate
    ranking: Ranking
    rating: Rating
    explains: bool


def fit_correction(
    machine: Machine, tables: Sequence[Table], options: Options, correction: Correction
) -> Trial | None:
    """Return the trial of a correction, whose sizes are fitted too, or None if that fit fails."""
    try:
        mended, tables = corrected(machine, tables, correction)
        problem = Problem.of(mended, within_reach(mended, tables, options)[1], options)
    except CalibError:
        return None
    # The wide priors can keep a fit from settling. The sizes are then held, and only the ranking refines them.
    for width in (_SIZE_PRIOR, _HELD_SIZE_PRIOR):
        with suppress(FitError):
            return _trial(
                machine, quick_estimate(_with_sizes(machine, problem, correction, width)), correction
            )
    return None


def without_its_outliers(machine: Machine, trial: Trial, correction: Correction) -> Trial | None:
    """Return the `trial` of `correction` repeated without its outliers, or None unless it has a few."""
    fitted, outliers = without_outliers(trial.fitted, ignore_progress)
    shares = [len(out) / len(rows) for out, rows in zip(outliers, trial.fitted.problem.used, strict=True)]
    return _trial(machine, fitted, correction) if 0 < max(shares) <= MAX_STRAY_SHARE else None


def within_reach(
    machine: Machine, tables: Sequence[Table], options: Options
) -> tuple[list[Table], list[Measurement]]:
    """Return the tables without a few rows that are out of reach, and their measurements.

    Raise OutOfReach if there are more than a few.
    """
    kinds = options.kinds_for(len(tables))
    try:
        return list(tables), bind_all(machine, tables, options.setting, kinds)
    except OutOfReach as error:
        stray = [np.isin(table.lines, error.lines) & (table.file == error.file) for table in tables]
        if any(mask.mean() > MAX_STRAY_SHARE for mask in stray):
            raise
    rest = [table.take(np.flatnonzero(~mask)) for table, mask in zip(tables, stray, strict=True)]
    return rest, bind_all(machine, rest, options.setting, kinds)


def _with_sizes(given: Machine, problem: Problem, correction: Correction, width: float) -> Problem:
    """Return the corrected file's `problem` with the sizes as unknowns, whose priors are `width` times their scale."""
    machine, measurements = problem.machine, problem.measurements
    priors = {name: width * scale_of(given, name) for name in correction.changes}
    if not correction.is_offset(machine):
        free = [name for name in machine.settings if name in problem.free or name in priors]
        return replace(problem, free=free, known_changes=priors)
    everywhere = {index: np.ones((*m.readings.shape[:2], 1)) for index, m in enumerate(measurements)}
    offsets = [
        EffectTerms([machine.joints.index(joint) for joint in group], everywhere, priors[group[0]])
        for group in correction.groups
    ]
    return replace(problem, effects=[*problem.effects, *offsets])


def _trial(machine: Machine, fitted: Estimate, correction: Correction) -> Trial | None:
    """Rate a fit of `_with_sizes`. Return None if it shows that the correction is not needed."""
    shifts = edits_for(machine, correction)[1]
    offsets = {joint: shift * gain_of(machine, joint) for joint, shift in shifts.items()}
    if count := len(correction.groups) * correction.is_offset(machine):
        sizes = fitted.problem.values(fitted.point.offsets)[-count:]
        for joint, size in Correction(correction.groups, tuple(sizes)).changes.items():
            offsets[joint] = offsets.get(joint, 0.0) + size
    ranking = Ranking(machine, fitted, offsets, count)
    rating = ranking.separate_offsets() if len(correction.groups) > 1 else ranking.rate(correction.groups)
    if correction.home is not None:
        rating = rating._replace(correction=correction)
    elif not rating.correction.groups:
        return None
    explains = misfit_share(fitted) < _MAX_MISFIT and is_jointly_plausible(rating.remainder, ranking.rank)
    return Trial(fitted, ranking, rating, explains)
