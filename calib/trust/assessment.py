"""Fit a machine to tables as they are, and apply every test of the fit.

The steps are the fit, the treatment of outliers and jumps, the diagnosis of faults, cross-validation, the error bound
and the verdict.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from calib.arrays import Array
from calib.files.records import Record
from calib.identify.estimator import Estimate, Progress, estimate
from calib.identify.global_search import GlobalSearchResult, search
from calib.identify.identifiability import identifiability_of
from calib.identify.mirror_check import calibrated_machine
from calib.identify.options import Options
from calib.identify.problem import Problem
from calib.measurements import bind_all
from calib.model.machine import Machine
from calib.tables.table import Table
from calib.trust import verdict
from calib.trust.blocks import HeldOutBlocks, held_out_blocks
from calib.trust.bound import ErrorBound, error_bound
from calib.trust.cleaning import CleanedFit, cleaned_fit
from calib.trust.copied_readings import copied_findings
from calib.trust.evidence import missing_evidence
from calib.trust.findings import VERDICTS, Finding
from calib.trust.jumps.report import JumpEntry, jump_entry, jump_finding
from calib.trust.modes import working_mode_findings
from calib.trust.plausibility import fits_at_all, plausibility_findings
from calib.trust.probe_sign import probe_sign_findings
from calib.trust.stale_rows import stale_findings
from calib.trust.tool_uncertainty import ToolUncertainty
from calib.trust.validation import TOO_FEW_ROWS, HalvesComparison, held_out_rms
from calib.trust.workspace_check import workspace_findings


@dataclass(frozen=True)
class Assessment:
    """A fit together with the results of all its tests.

    `accuracy` holds the fit and its uncertainty at the tool. `outliers` has the row numbers that were left out of
    each measurement. `findings` has the most severe first. `held_out` is the cross-validated rms error; if it is
    None, `not_held_out` gives the reason. `blocks` holds the errors of contiguous blocks that were held out, from which
    the `bound` is derived. `halves` compares fits of two halves of the workspace. `searched` is the
    outcome of the global search, if one was run. `cleaned` is the fit that was tested, and `first` the fit before any
    outliers or jumps were allowed for, if there was one. `causes` are those of the findings that came from elsewhere
    than the tests of this fit. `effects` describes the fitted effects, and `notes` are sentences about them.
    """

    accuracy: ToolUncertainty
    outliers: list[Array]
    jumps: list[JumpEntry]
    findings: list[Finding]
    held_out: float | None
    not_held_out: str
    blocks: HeldOutBlocks | None
    bound: ErrorBound | None
    halves: HalvesComparison | None
    cleaned: CleanedFit
    searched: GlobalSearchResult | None = None
    first: Estimate | None = None
    causes: Sequence[Finding] = ()
    effects: Sequence[Record] = ()
    notes: Sequence[str] = ()

    @property
    def verdict(self) -> str:
        """The verdict that the findings allow: 'good', 'weak' or 'rejected'."""
        return verdict.verdict_of(self.findings)

    def with_findings(self, more: Sequence[Finding]) -> "Assessment":
        """Return a copy that also holds the findings `more`. They come first among those of equal severity."""
        return replace(
            self, findings=most_severe_first([*more, *self.findings]), causes=[*more, *self.causes]
        )


def most_severe_first(findings: Sequence[Finding]) -> list[Finding]:
    """Return the findings in the order in which they are shown."""
    return sorted(findings, key=lambda finding: -VERDICTS.index(finding.verdict))


def assess(
    machine: Machine,
    tables: Sequence[Table],
    options: Options,
    progress: Progress,
    problem: Problem | None = None,
) -> Assessment:
    """Fit the tables as they are, allow for outliers and jumps, and test the fit. Their `problem` may be given."""
    progress("finding the set-up")
    searched = search(machine, tables, options, progress) if options.search else None
    fitted = (
        searched.fitted
        if searched
        else estimate(problem or problem_of(machine, tables, options), progress=progress)
    )
    assessment = replace(
        assess_fit(cleaned_fit(fitted, [], progress), progress), searched=searched, first=fitted
    )
    rivals = searched.rivals if searched else []
    return assessment.with_findings(list(verdict.rival_findings(assessment.accuracy.fitted, rivals)))


def problem_of(machine: Machine, tables: Sequence[Table], options: Options) -> Problem:
    """Return the problem of fitting the machine to all rows of the tables."""
    measurements = bind_all(machine, tables, options.setting, options.kinds_for(len(tables)))
    return Problem.of(machine, measurements, options)


def assess_fit(cleaned: CleanedFit, progress: Progress) -> Assessment:
    """Validate a fit and apply the rules of the verdict."""
    fitted, outliers, jumps, examination = cleaned
    problem = fitted.problem
    problem.options.require_scales(
        problem.machine, [measurement.kind for measurement in problem.measurements]
    )
    calibrated = calibrated_machine(fitted)
    accuracy = ToolUncertainty(fitted, calibrated, identifiability_of(fitted, calibrated))
    held_out, why_not = held_out_rms(fitted, progress) if examination else (None, "not validated")
    blocks = (
        held_out_blocks(fitted, examination.linearised) if examination and why_not != TOO_FEW_ROWS else None
    )
    findings = [
        *probe_sign_findings(fitted),
        *stale_findings(fitted),
        *plausibility_findings(fitted),
        *(working_mode_findings(calibrated, accuracy.visited) if fits_at_all(fitted) else []),
        *workspace_findings(calibrated, accuracy.visited),
        *(jump_finding(fitted, jump) for jump in jumps),
        *(examination.findings if examination else []),
        *verdict.accuracy_findings(accuracy),
        *verdict.stuck_findings(fitted),
        *copied_findings(fitted),
        *verdict.redundancy_findings(fitted),
        *missing_evidence(fitted, examination, blocks, why_not),
        *verdict.outlier_findings(fitted, outliers),
    ]
    return Assessment(
        accuracy,
        outliers,
        [jump_entry(fitted, jump) for jump in jumps],
        most_severe_first(findings),
        held_out,
        why_not,
        blocks,
        error_bound(accuracy, blocks, outliers, examination.error_bar_factor)
        if blocks and examination
        else None,
        examination.halves if examination else None,
        cleaned,
    )
