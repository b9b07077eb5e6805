"""Name a fault as the cause of a pattern in the residuals, but only if its rivals fit clearly worse.

The rivals are the other kinds of fault and the smooth errors of the model, and geometry that it lacks. A pattern that
has no clear cause is reported as something that the model lacks, so that nobody is sent to repair a sound joint.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from calib.identify.estimator import Estimate
from calib.trust.direct_measurements import measures_the_tool
from calib.trust.faults import FaultCatalogue
from calib.trust.faults.rivals import Part, Rivals
from calib.trust.findings import Finding
from calib.trust.significance import Regression
from calib.trust.suspects import FALSE_ALARM, Suspect, rounds_of_suspects
from calib.trust.validation import variance_inflation

# The tuning values below are round values chosen by judgement, unless a comment gives another origin.

# An error of the model makes the verdict 'weak' if it is over this share of the squared error. At one half it
# outweighs all other errors together. A lower share would mark down results that noise still limits.
MOST_OF_THE_ERROR = 0.5
# Backlash and cyclic errors are a real machine's own, and the error bound includes them. Where an instrument measures
# the tool's position, they make the verdict 'weak' only above this share, at which they double the rms error.
_NEARLY_ALL_OF_THE_ERROR = 0.75
_ORDINARY_FAULTS = ("backlash", "cyclic")
# The geometry absorbs most of a wrong scale, offset or fixed value, so such a mistake does more harm than its share of
# the residuals shows. Once named, it makes the verdict 'weak' above this share. A lower share would mark down long runs
# for trifles that only their length reveals.
_SHARE_OF_A_MISTAKE = 0.1
_MISTAKES = ("scale", "offset", "fixed-parameter")
# A fault is slight below this share of the squared error, since removing it would lower the rms error by only a tenth.
# A lower share sends users after smaller gains, and a higher one keeps worthwhile advice out of the summary.
_SLIGHT_SHARE = 0.2
# A rival fits clearly worse if its evidence is lower by this much, which means odds of exp(7 / 2), about 30 to 1. A
# wider gap lists more look-alikes. A narrower one more often names only the wrong place.
RIVAL_EVIDENCE_GAP = 7
# The faults that only work at the machine removes need this larger lead (odds of about 150 to 1). Real machines have
# errors that none of our rivals describes, and doubtful faults in real runs reach a lead of 7. A larger lead leaves
# more small faults unnamed.
_LEAD_FOR_REPAIRS = 10
# A wrong scale needs only this lead (odds of about 6 to 1). It is itself a smooth error, so it never leads by much. In
# 46 simulated runs whose smooth error looked most like a scale, one had a larger lead.
_LEAD_FOR_A_SCALE = 3.5
_NEEDED_LEADS = dict.fromkeys(("backlash", "cyclic", "drift"), _LEAD_FOR_REPAIRS) | {
    "scale": _LEAD_FOR_A_SCALE
}
# Two faults leave a similar pattern if the cosine of the angle between their terms exceeds this (about 45°). A lower
# value takes separate faults for look-alikes, and a higher one misses some.
_SIMILAR = 0.7
# Above this cosine they are one fault under two names, as a joint's scale and the parameter for that scale are.
_IDENTICAL = 0.999
# The suspects of each round that are kept as rivals. More take longer, and those further down fit far worse.
_MAX_RIVALS = 12
# The most look-alikes or joints that a message names. More would be no help in finding the place.
_MAX_NAMED = 3
# The noise is estimated anew if the priors' squared residuals exceed this share of the readings'. They are usually far
# smaller. A higher share leaves more large faults unnamed, and a lower one only costs time.
_MAX_SHARE_OF_PRIORS = 0.25


class Diagnosis(NamedTuple):
    """The findings, and the (code, subject) of each significant fault, whether it was named as a cause or not."""

    findings: list[Finding]
    found: set[tuple[str, str]]


class _Pattern(NamedTuple):
    """A significant pattern: the `suspect` that fits it best, and its `share` of the squared error.

    `lead` is the evidence for that fault over its best `rival`. `alike` are faults in other places that fit as well.
    `is_smooth` says whether a smooth error fits clearly better than faults alone do.
    """

    suspect: Suspect
    share: float
    lead: float
    rival: Part | None
    alike: list[Suspect]
    is_smooth: bool


def tolerated_share(fitted: Estimate) -> float:
    """Return the share of the squared error that may come from what the model lacks, in a good result."""
    return _NEARLY_ALL_OF_THE_ERROR if measures_the_tool(fitted) else MOST_OF_THE_ERROR


def diagnose(catalogue: FaultCatalogue, regression: Regression) -> Diagnosis:
    """Return what the patterns in the residuals point to. Each significant fault is absorbed into `regression`."""
    plain, rounds = regression.with_terms([]), rounds_of_suspects(catalogue, regression)
    if rounds and _priors_loom_large(regression):
        regression.restart()
        plain, rounds = regression.with_terms([]), rounds_of_suspects(catalogue, regression)
    if not (rounds := [suspects[:_MAX_RIVALS] for suspects in rounds]):
        return Diagnosis([], set())
    rivals = Rivals(catalogue, plain, [suspect.fault for suspects in rounds for suspect in suspects])
    inflation, fitted = _inflation(regression, rivals), catalogue.fitted
    findings, unexplained = [], []
    for suspects in rounds:
        pattern = _weighed(suspects, [own[0] for own in rounds], rivals, plain.squares, inflation)
        fault = pattern.suspect.fault
        needed = _NEEDED_LEADS.get(fault.code, RIVAL_EVIDENCE_GAP)
        if fault.code == "tight-prior" and suspects is not rounds[0] and pattern.share < _SLIGHT_SHARE:
            continue  # The parameters strain to imitate the larger fault that came before.
        # A camera's bump is a step in time, which no error of the model resembles.
        if pattern.lead > needed or fault.code == "bumped":
            findings.append(_cause_finding(fitted, pattern))
        elif fault.code == "tight-prior" and (pattern.share >= _SLIGHT_SHARE or not pattern.is_smooth):
            # The prior disagrees with the data, whatever the reason.
            finding = _cause_finding(fitted, pattern)
            findings.append(
                finding._replace(message=f"{finding.message}; the model may lack something instead")
            )
        else:
            unexplained.append(pattern)
    if unexplained:
        findings.append(_model_limited_finding(catalogue, rivals, unexplained, inflation))
    return Diagnosis(findings, {_key(suspects[0]) for suspects in rounds})


def _priors_loom_large(with_faults: Regression) -> bool:
    """Return whether the noise must be estimated anew before the faults are weighed.

    A large fault inflates the estimated noise. Beside the little that it leaves, the priors' residuals may then loom
    large, and a rival would win by imitating the parameters' true changes.
    """
    of_priors = with_faults.residuals @ with_faults.residuals - with_faults.squares
    return bool(of_priors > _MAX_SHARE_OF_PRIORS * with_faults.squares)


def _inflation(with_faults: Regression, rivals: Rivals) -> float:
    """Return the factor by which variances exceed those of noise, once any missing geometry is allowed for."""
    missing = [part.missing.terms for part in rivals.missing if part.missing]
    shown = [terms for terms in missing if (test := with_faults.test(terms)) and test.chance < FALSE_ALARM]
    return variance_inflation(with_faults.with_terms(shown))


def _weighed(
    suspects: Sequence[Suspect], absorbed: Sequence[Suspect], rivals: Rivals, squares: float, inflation: float
) -> _Pattern:
    """Compare the first of one round's `suspects` with its rivals. `absorbed` holds the first of every round."""
    first = suspects[0]
    share = min(first.test.explained / squares, 1)
    # The kind of fault is compared here. A doubt about its place is told to the user instead.
    same = {
        _key(s) for s in suspects if _overlap(first, s) > (_SIMILAR if _is_akin(first, s) else _IDENTICAL)
    }
    others = [s.fault for s in (*absorbed, *suspects) if _key(s) not in same]
    lead, rival, smooth_lead = rivals.compare(first.fault, others)
    allowance = _allowance(inflation, share)
    is_smooth = lead < smooth_lead and smooth_lead / allowance > RIVAL_EVIDENCE_GAP
    return _Pattern(first, share, lead / allowance, rival, _look_alikes(suspects, allowance), is_smooth)


def _key(suspect: Suspect) -> tuple[str, str]:
    return suspect.fault.code, suspect.fault.subject


def _allowance(inflation: float, share: float) -> float:
    """Return the factor by which the evidence about a pattern with this `share` of the squared error is overstated.

    The errors that remain cannot imitate a pattern that dwarfs them, so the factor tends to 1 as the share does.
    """
    return 1 + (inflation - 1) * min((1 - share) / share, 1)


def _overlap(first: Suspect, second: Suspect) -> float:
    """Return the cosine of the smallest angle between the terms of two suspects of one round."""
    return float(np.linalg.norm(first.test.basis.T @ second.test.basis, 2))


def _is_akin(first: Suspect, second: Suspect) -> bool:
    """Return whether two suspects are the same kind of fault, or are both parameters of the machine file."""
    return first.fault.code == second.fault.code or (first.fault.is_parameter and second.fault.is_parameter)


def _look_alikes(suspects: Sequence[Suspect], inflation: float) -> list[Suspect]:
    """Return the faults of the first suspect's kind, in other places, that the data cannot tell from it."""
    first = suspects[0]
    return [
        other
        for other in suspects[1:]
        if _is_akin(first, other)
        and other.fault.subject != first.fault.subject
        and other.evidence > first.evidence - RIVAL_EVIDENCE_GAP * inflation
        and not (first.fault.is_parameter and other.test.explained <= 1.001 * first.test.explained)
        and _overlap(first, other) > _SIMILAR
    ][:_MAX_NAMED]


def _share_text(share: float) -> str:
    return f"({max(share, 0.01):.0%} of the squared error)"


def _tolerated(fitted: Estimate, pattern: _Pattern) -> float:
    """Return the share of the squared error above which a pattern makes the result weak."""
    is_ordinary = pattern.is_smooth or pattern.suspect.fault.code in _ORDINARY_FAULTS
    return tolerated_share(fitted) if is_ordinary else MOST_OF_THE_ERROR


def _finding(fitted: Estimate, pattern: _Pattern, code: str, message: str, advice: str) -> Finding:
    """Return a finding about a pattern, whose share of the error decides the verdict."""
    tolerated = _SHARE_OF_A_MISTAKE if code in _MISTAKES else _tolerated(fitted, pattern)
    is_weak = pattern.share > tolerated or code == "bumped"
    is_slight = not is_weak and pattern.share < _SLIGHT_SHARE
    return Finding(code, message, advice, "weak" if is_weak else "good", is_slight)


def _cause_finding(fitted: Estimate, pattern: _Pattern) -> Finding:
    """Return the finding that names the pattern's fault."""
    _, fault, test = pattern.suspect
    message, advice = f"{fault.describe(test.sizes)} {_share_text(pattern.share)}", fault.advise(test)
    if pattern.alike:
        others = dict.fromkeys(f"{other.fault.code} in {other.fault.subject}" for other in pattern.alike)
        message += f"; {' or '.join(others)} would look the same"
        advice = "Find out first which of these it is. " * (fault.code in _ORDINARY_FAULTS) + advice
    return _finding(fitted, pattern, fault.code, message, advice)


def _model_limited_finding(
    catalogue: FaultCatalogue, rivals: Rivals, patterns: Sequence[_Pattern], inflation: float
) -> Finding:
    """Return one finding for all the patterns that have no clear cause. The largest decides the words."""
    largest = max(patterns, key=lambda pattern: pattern.share)
    whole = largest._replace(share=min(sum(pattern.share for pattern in patterns), 1))
    _, fault, test = largest.suspect
    missing = rivals.likeliest_missing(RIVAL_EVIDENCE_GAP * _allowance(inflation, whole.share))
    place = "" if missing else _place(catalogue, rivals, whole, inflation)
    message = f"the model lacks something{place} {_share_text(whole.share)}"
    # To free a parameter costs only a fit, so that is worth a try even where other errors would look the same.
    if is_worth_a_fit := fault.is_parameter and largest.share >= _SLIGHT_SHARE:
        message += (
            f": {fault.parameter} would fit better at another value, but other errors would look the same"
        )
        advice = fault.advise(test)
    elif missing:
        message += f": most likely {missing.what}"
        advice = missing.advice
        whole = whole._replace(is_smooth=True)
    elif largest.is_smooth:
        message += ": a smooth error, such as sag, a bent guide or a coupling of joints"
        advice = catalogue.with_effects_advised(
            "No repair is indicated, and more rows will not help.", "To do better"
        )
    else:
        message += ", and these poses cannot tell what it is"
        advice = "Before any repair, measure more poses in a random order, which tells the causes apart."
    finding = _finding(catalogue.fitted, whole, "model-limited", message, advice)
    return finding._replace(slight=finding.verdict == "good" and not is_worth_a_fit)


def _place(catalogue: FaultCatalogue, rivals: Rivals, pattern: _Pattern, inflation: float) -> str:
    """Return where the model lacks something, such as ' in the leg of q2', or '' if the data do not say."""
    joints, rival = catalogue.machine.joints, pattern.rival
    if len(joints) > 1 and all(round(part.shares.sum(axis=1).mean()) < 2 for part in catalogue.parts):
        return ""  # With one reading to a row, a smooth error of any joint can imitate one of another.
    # Backlash is no function of the configuration, so smooth errors cannot say where it is.
    if pattern.suspect.fault.code == "backlash" and not pattern.is_smooth and (rival is None or rival.fault):
        places = [pattern.suspect.fault.subject, *([rival.fault.subject] if rival and rival.fault else [])]
    else:
        gap = RIVAL_EVIDENCE_GAP * _allowance(inflation, pattern.share)
        places = [joints[joint] for joint in rivals.likeliest_joints(gap)]
    places = list(dict.fromkeys(places))
    if not 0 < len(places) <= _MAX_NAMED or not set(places) <= set(joints):
        return ""
    return f" in {'the leg of' if catalogue.machine.structure.closures else 'joint'} {' or '.join(places)}"
