"""What a result must show on held-out rows before it is good. Evidence that is missing makes it weak.

docs/trust.md states these requirements for users, so change both together.
"""

from collections.abc import Iterator

from calib.identify.estimator import Estimate
from calib.identify.rms_error import pooled_rms, scored_unit
from calib.model.pointing import only_rotates
from calib.trust.blocks import HeldOutBlocks
from calib.trust.examination import Examination
from calib.trust.findings import Finding, two_digit_text

# The tuning values below were chosen by judgement, and checked on the real runs and the trials of docs/trust.md.

# A fit is clearly better if its held-out error is below this share of the nominal error. A lower share marks down
# modest real gains, and a higher one accepts gains that are only chance.
_CLEAR_GAIN = 0.9
# A held-out error is at the noise if it is within this multiple of it. A lower multiple marks down short runs on
# machines that were already accurate, and a higher one passes fits that made such a machine worse.
_AT_THE_NOISE = 2.0
# Residuals whose neighbours correlate by more than this are not noise, whatever their size. A lower limit marks down
# every real machine that is calibrated a second time. A higher one takes a fault for noise.
_MAX_LIKENESS_OF_NOISE = 0.5
# The held-out error is near the fit's own if it is within this multiple of what the fit's residuals and the lack of a
# block lead one to expect. Real machines reach about 1.5. A higher multiple passes models that do not carry over.
_MAX_OVER_EXPECTED = 2.0


def missing_evidence(
    fitted: Estimate, examination: Examination | None, blocks: HeldOutBlocks | None, why_not: str
) -> Iterator[Finding]:
    """Yield a finding unless held-out blocks show that the fit predicts. `why_not` says why there may be none."""
    if not examination:
        message = "the fit was not validated, so nothing shows that it predicts other poses"
        yield Finding("not-validated", message, "Fit again without --no-validate (validate=False).", "weak")
    elif not blocks:
        message = (
            f"nothing shows that the fit predicts other poses: {why_not or 'no row follows from the others'}"
        )
        yield Finding("not-validated", message, "Measure more poses, or free fewer parameters.", "weak")
    else:
        yield from _prediction_findings(fitted, examination, blocks)


def _prediction_findings(
    fitted: Estimate, examination: Examination, blocks: HeldOutBlocks
) -> Iterator[Finding]:
    problem, unit = fitted.problem, scored_unit(fitted.problem.measurements)
    held_out, nominal = blocks.rms, blocks.nominal_rms
    own = pooled_rms(problem.measurements, fitted.residuals, problem.used)
    # A marker near the centre of a machine that only rotates hardly moves, so its position cannot show a gain.
    if unit != "deg" and only_rotates(problem.machine.kinematics) and blocks.angle_rms(blocks.residuals) > 0:
        unit = "deg"
        held_out, nominal, own = map(
            blocks.angle_rms, (blocks.residuals, fitted.nominal_residuals, fitted.residuals)
        )
    missed = f"held-out blocks of rows are missed by {two_digit_text(held_out, unit)}"
    is_declared = all(group.declared is not None for group in problem.groups)
    is_noise = is_declared or examination.likeness.overall <= _MAX_LIKENESS_OF_NOISE
    if held_out > _CLEAR_GAIN * nominal and not (is_noise and blocks.over_noise <= _AT_THE_NOISE):
        yield Finding(
            "no-gain",
            f"{missed}, and by the nominal machine by {two_digit_text(nominal, unit)}, "
            "which is more than noise",
            "Keep the nominal geometry. To do better, measure more poses, or free other parameters.",
            "weak",
        )
    elif blocks.over_expected > _MAX_OVER_EXPECTED:
        yield Finding(
            "not-predictive",
            f"{missed}, against {two_digit_text(own, unit)} in the fit: parts of the run disagree, "
            f"by {two_digit_text(blocks.over_expected)} times what the fit leads one to expect",
            "Check that nothing changed during the run. Measuring the poses in a random order tells a change from "
            "an error of the model.",
            "weak",
        )
