"""Fit the geometry again together with its effects, and test that fit as the rigid one was tested."""

from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np

from calib.arrays import Array
from calib.errors import FitError, InputError
from calib.identify.effects import ModelledEffect
from calib.identify.estimator import Estimate, Progress, estimate
from calib.identify.fitted_effects import situations_of, terms_of
from calib.identify.problem import Point
from calib.model.effects.kinds import KINDS, Compliance, Curve
from calib.model.effects.machine_effects import Wanted
from calib.trust.assessment import Assessment, assess_fit
from calib.trust.cleaning import CleanedFit, cleaned_fit
from calib.trust.effects.choice import QUICK, THOROUGH, Choice, ChosenEffect, choose_effects
from calib.trust.effects.report import (
    condition_notes,
    effect_entries,
    impossible_text,
    outcome_notes,
    suggestion,
)
from calib.trust.file_mistakes.search import is_clearly_better
from calib.trust.plausibility import fits_at_all

# The values below are round values chosen by judgement.

# A plain fit suggests effects if they would cut its held-out error to this share. A higher share suggests them for
# gains that are not worth a more complicated machine file, and a lower one keeps real gains from the user.
_WORTHWHILE_SHARE = 0.85
# An effect of one or two terms is fitted with a prior this many times wider than the likeliest. That one would shrink
# its size by a part of its error bar.
_WIDENING = 5.0
# Small jumps may show only once the effects are fitted, so they are sought again if the Jacobian has fewer entries than
# this. Above it, that second search would take as long as all the rest.
_MAX_SIZE_FOR_JUMPS = 1e6


def with_effects_fitted(rigid: Assessment, wanted: Sequence[Wanted], progress: Progress) -> Assessment:
    """Return the assessment with the `wanted` effects, those that the machine file leaves open, and any automatic ones.

    If none is to be fitted, return the `rigid` assessment, with a note if effects would be worth having.
    """
    problem = rigid.cleaned.fitted.problem
    names = list(KINDS) if "auto" in problem.options.effects else []
    declared = problem.machine.effects.unsized
    if not (names or wanted or declared):
        return replace(rigid, notes=[*condition_notes(rigid.cleaned.fitted), *_suggestions(rigid)])
    if not fits_at_all(rigid.cleaned.fitted):
        return replace(rigid, notes=["No effect was fitted, since the geometry does not fit at all."])
    progress("choosing effects")
    cleaned = _with_true_jumps(rigid, names, [*wanted, *declared], progress)
    choice = choose_effects(cleaned.fitted, names, [*wanted, *declared], THOROUGH)
    if refused := [own for own in choice.impossible if own in wanted]:
        raise InputError(
            f"--effects names {impossible_text(refused[0])}", "Leave it out, or give --effects auto."
        )
    notes = outcome_notes(problem.machine, choice, bool(names))
    if not choice.effects:
        return replace(rigid, notes=[*condition_notes(rigid.cleaned.fitted), *notes])
    try:
        refitted = _refitted(cleaned.fitted, choice, [*wanted, *declared], progress)
        is_quick = refitted.posterior.linear.counts.sum() * len(refitted.point.offsets) < _MAX_SIZE_FOR_JUMPS
        assessment = assess_fit(cleaned_fit(refitted, cleaned.jumps, progress, seek_jumps=is_quick), progress)
    except FitError:
        return replace(rigid, notes=["The fit with effects does not converge, so this result has none."])
    return replace(
        assessment.with_findings(rigid.causes),
        searched=rigid.searched,
        effects=effect_entries(assessment, choice.effects),
        notes=[*condition_notes(assessment.accuracy.fitted, assessment.accuracy.machine), *notes],
    )


def _suggestions(rigid: Assessment) -> list[str]:
    """Return a sentence that suggests --effects auto, if a quick look at a plain fit shows a gain worth having."""
    fitted = rigid.cleaned.fitted
    if not rigid.blocks or rigid.verdict == "rejected" or not fitted.problem.options.prior:
        return []
    choice = choose_effects(fitted, KINDS, [], QUICK)
    return [suggestion(choice)] if choice.share_left < _WORTHWHILE_SHARE else []


def _with_true_jumps(
    rigid: Assessment, names: Collection[str], wanted: Sequence[Wanted], progress: Progress
) -> CleanedFit:
    """Return the rigid fit with only those jumps that no change of the conditions explains.

    A second payload, a warmer day or the other direction of approach can begin in the middle of a run, and then looks
    like a jump. So the jumps are sought again beside the effects that depend on those.
    """
    if not (rigid.first and rigid.cleaned.jumps and _conditions_change(rigid.first)):
        return rigid.cleaned
    names = [name for name in names if KINDS[name].condition]
    wanted = [own for own in wanted if KINDS[own.name].condition]
    without_outliers = rigid.first.problem.with_rows(rigid.cleaned.fitted.problem.used)
    try:
        first = estimate(without_outliers, rigid.first)
        if not (choice := choose_effects(first, names, wanted, THOROUGH)).effects:
            return rigid.cleaned
        cleaned = cleaned_fit(_refitted(first, choice, wanted, progress), [], progress)
        if len(cleaned.jumps) >= len(rigid.cleaned.jumps) or is_clearly_better(
            rigid.cleaned.fitted, cleaned.fitted
        ):
            return rigid.cleaned
        problem = replace(
            cleaned.fitted.problem, modelled=(), initial_point=rigid.first.problem.initial_point
        )
        return cleaned._replace(fitted=estimate(problem) if cleaned.jumps else first)
    except FitError:
        return rigid.cleaned


def _conditions_change(fitted: Estimate) -> bool:
    """Return whether the tables state more than one payload, temperature or direction of a joint."""
    rows = []
    for measurement in fitted.problem.measurements:
        directions, payload, temperature, from_order = measurement.conditions()[0]
        stated = ~np.isin(measurement.machine.joints, from_order)
        rows.append(np.column_stack([directions * stated, payload, temperature]))
    values = np.vstack(rows)
    return bool((np.fmax.reduce(values) > np.fmin.reduce(values)).any())


def _refitted(rigid: Estimate, choice: Choice, wanted: Sequence[Wanted], progress: Progress) -> Estimate:
    """Return the fit of all rows with the chosen effects, started from the solution of the linearised one."""
    situations, modelled, starts = situations_of(rigid), [], [rigid.point.offsets + choice.step]
    for chosen in choice.effects:
        is_wanted = any(own.name == chosen.family.effect.name for own in wanted)
        sigmas, family = _final_sigmas(chosen, is_wanted), chosen.family.with_terms(len(chosen.sigmas))
        used = sigmas > 0
        root = family.root[:, used] * sigmas[used]
        modelled.append(ModelledEffect(family.effect, root, terms_of(family.effect, situations, root)))
        starts.append(chosen.sizes[used] / sigmas[used])
    problem = replace(rigid.problem, modelled=modelled, used=[m.rows for m in rigid.problem.measurements])
    near = [
        np.where(np.isnan(own), start, own)
        for own, start in zip(rigid.point.states, rigid.problem.start().states, strict=True)
    ]
    start = problem.solve_states(np.concatenate(starts), Point(rigid.point.offsets, near), rigid.noise)
    if not problem.is_assembled(start):  # A gross outlier is out of the calibrated machine's reach.
        return estimate(replace(problem, initial_point=None), progress=progress)
    return estimate(replace(problem, initial_point=start), progress=progress)


def _final_sigmas(chosen: ChosenEffect, is_wanted: bool) -> Array:
    """Return the prior σ of an effect's terms in the full fit."""
    if isinstance(chosen.family.effect, Curve | Compliance):
        return chosen.sigmas
    # Where the user asks for an effect that hardly shows, the likeliest prior would claim that it is known to be nil.
    return np.minimum(
        chosen.sigmas * (np.inf if is_wanted else _WIDENING), min(chosen.family.largest_sigmas.values())
    )
