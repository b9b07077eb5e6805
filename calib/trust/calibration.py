"""Run a whole calibration: assess the fit, and look for the cause if it fails or is rejected.

The tables are searched for another reading and for a gross jump, and the machine file for a mistake. Where several
causes would do, the one that fits clearly best is named, or else all of them.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

from calib.conversion.table_readings.command import Origin
from calib.errors import CalibError, FitError, InputError
from calib.identify.estimator import Progress
from calib.identify.options import Options
from calib.identify.problem import Problem
from calib.model.machine import Machine
from calib.model.table_configurations import OutOfReach
from calib.tables.table import Table
from calib.trust.assessment import Assessment, assess, assess_fit, most_severe_first, problem_of
from calib.trust.cleaning import fit_with_gross_jumps
from calib.trust.effects.refit import with_effects_fitted
from calib.trust.file_mistakes.search import find_file_mistake, is_clearly_better
from calib.trust.findings import Finding
from calib.trust.plausibility import plausibility_findings
from calib.trust.table_mistakes.far_geometry import is_quick_to_search, may_be_far_off
from calib.trust.table_mistakes.report import misreading_findings
from calib.trust.table_mistakes.search import Misreading, find_hidden_misreading, find_misreading
from calib.trust.table_mistakes.trials import is_promising

# The warnings of a fit in which the parameters may be making up for a mistake that is still there.
_SIGNS_OF_IMITATION = frozenset(
    {"implausible", "tight-prior", "model-limited", "no-gain", "mode", "workspace", "moved"}
)


def calibrate(
    machine: Machine, tables: Sequence[Table], origins: Sequence[Origin], options: Options, progress: Progress
) -> Assessment:
    """Fit the machine to the tables and return the assessment of that fit.

    If the tables fit only after a mistake is undone, the result shows that fit. It is rejected, and names the
    mistake. `origins` says which files the command that corrects a table must name. Effects are fitted last, so that
    they cannot hide a mistake.
    """
    wanted = options.wanted_effects(machine)
    if not options.validate:
        rigid = assess(machine, tables, options, progress)
    else:
        rigid = _Calibration(machine, tables, origins, options, progress).run()
    return with_effects_fitted(rigid, wanted, progress)


@dataclass(frozen=True, eq=False)
class _Calibration:
    """The arguments of `calibrate`, and the searches that may explain why they do not fit."""

    machine: Machine
    tables: Sequence[Table]
    origins: Sequence[Origin]
    options: Options
    progress: Progress

    @cached_property
    def _problem(self) -> Problem:
        return problem_of(self.machine, self.tables, self.options)

    def run(self) -> Assessment:
        """Return the assessment of the fit, or of the fit with a mistake undone."""
        try:
            problem = None if self.options.search else self._problem
            # A hopeless fit is slow to fail, so the tables are searched first.
            is_hopeless = (
                problem and not may_be_far_off(self.machine, self.options) and not is_promising(problem)
            )
            if is_hopeless and (explained := self._reread) and _leaves_no_doubt(explained):
                return self._or_another_mode(explained)
            assessment = assess(self.machine, self.tables, self.options, self.progress, problem)
        except (FitError, OutOfReach) as error:
            if explained := self._explained(error):
                return explained
            raise
        if assessment.verdict == "rejected":
            return self._explained(assessment) or assessment
        # A wrong angle convention or a missing offset can hide in a fit that is not rejected.
        misreading = find_hidden_misreading(assessment.accuracy.fitted, self.tables, self.progress)
        return (
            (misreading and self._with_tables_reread(misreading))
            or self._with_file_corrected(assessment)
            or assessment
        )

    def _explained(self, failure: Assessment | CalibError) -> Assessment | None:
        """Return the assessment of tables that did not fit, once the cause is allowed for, or None if none is found.

        A mistake in the tables can imitate one in the machine file. So unless it leaves nothing in doubt, the file is
        searched too, and is blamed if it fits clearly better.
        """
        by_tables = self._explained_by_tables(failure)
        if by_tables and _leaves_no_doubt(by_tables):
            return self._or_another_mode(by_tables)
        given = failure if isinstance(failure, Assessment) else None
        by_file = self._with_file_corrected(given)
        return _likelier(by_tables, by_file) if by_tables and by_file else by_tables or by_file

    def _or_another_mode(self, by_tables: Assessment) -> Assessment:
        """Return `by_tables`, weighed against another assembly mode if it blames reversed or swapped columns.

        Such a mode is often a mirror image, which those mistakes imitate exactly.
        """
        if not any(finding.code in ("reversed", "swapped") for finding in by_tables.findings):
            return by_tables
        by_file = self._with_file_corrected(None, only_modes=True)
        return _likelier(by_tables, by_file) if by_file else by_tables

    def _explained_by_tables(self, failure: Assessment | CalibError) -> Assessment | None:
        """Return the assessment that allows for a far start, a misreading or a gross jump, or None if none helps."""
        far_off, quick = (
            may_be_far_off(self.machine, self.options),
            is_quick_to_search(self.machine, self.options),
        )
        if far_off and quick and (assessment := self._searched_globally()):
            return assessment
        if assessment := self._reread:
            is_in_doubt = (
                far_off and not quick and any(finding.code == "swapped" for finding in assessment.findings)
            )
            return (self._searched_globally() if is_in_doubt else None) or assessment
        # A jump cannot be sought among rows that are out of reach.
        return None if isinstance(failure, OutOfReach) else self._with_gross_jumps()

    def _searched_globally(self) -> Assessment | None:
        """Return the assessment of the tables as they are after a global search, or None if that is rejected too."""
        try:
            assessment = assess(self.machine, self.tables, replace(self.options, search="de"), self.progress)
        except CalibError:
            return None
        message = "the machine is too far from its file for a local fit, so its geometry was found by a global search"
        finding = Finding("far-start", message, "Put these values in the machine file, or give --search de.")
        return assessment.with_findings([finding]) if assessment.verdict != "rejected" else None

    def _with_gross_jumps(self) -> Assessment | None:
        """Return the assessment with a new set-up after each gross jump, or None if that gives no acceptable fit."""
        try:
            if not (cleaned := fit_with_gross_jumps(self._problem, self.progress)):
                return None
            assessment = assess_fit(cleaned, self.progress)
        except (FitError, OutOfReach):
            return None
        return assessment if assessment.verdict != "rejected" else None

    @cached_property
    def _reread(self) -> Assessment | None:
        """The assessment under the best other reading of tables that do not fit, or None if no reading fits."""
        misreading = find_misreading(self.machine, self.tables, self.options, self.progress)
        return self._with_tables_reread(misreading) if misreading else None

    def _with_tables_reread(self, misreading: Misreading) -> Assessment | None:
        """Return the assessment of the tables as they should have been read, or None if that fit is not acceptable."""
        try:
            assessment = assess(
                self.machine, misreading.tables(), replace(self.options, search=None), self.progress
            )
        except (FitError, OutOfReach):
            return None
        if assessment.verdict == "rejected":
            return None
        return assessment.with_findings(misreading_findings(misreading, self.origins))

    def _with_file_corrected(self, given: Assessment | None, only_modes: bool = False) -> Assessment | None:
        """Return the assessment with a mistake in the machine file corrected, or None if none is found.

        `given` is the assessment of the file as it is, if that could be fitted. The rules of plausibility that it broke
        are still reported. With `only_modes`, nothing but the assembly mode is searched.
        """
        options, fitted = replace(self.options, search=None), given.accuracy.fitted if given else None
        if not (
            found := find_file_mistake(self.machine, self.tables, options, self.progress, fitted, only_modes)
        ):
            return None
        cause, *further = found.findings
        try:
            assessment = assess(found.machine, found.tables, options, self.progress)
        except (FitError, OutOfReach):
            return None
        except InputError as error:
            # The file has a further fault, such as a [workspace] that is now out of reach.
            if given:
                return given.with_findings([cause])
            raise InputError(cause.message, cause.mend, self.machine.file) from error
        if not found.is_borne_out(assessment.accuracy.fitted, assessment.findings):
            return None
        cause = cause._replace(message=f"{cause.message}; the figures here are with that corrected")
        symptoms = [
            finding._replace(message=f"uncorrected, {finding.message}", mend=cause.mend)
            for finding in (plausibility_findings(fitted) if fitted else [])
            if finding.code != cause.code
        ]
        return assessment.with_findings([cause, *further, *symptoms])


def _likelier(by_tables: Assessment, by_file: Assessment) -> Assessment:
    """Return the explanation that fits clearly better. If neither does, the one returned also names the other."""
    for one, other in ((by_tables, by_file), (by_file, by_tables)):
        if is_clearly_better(one.accuracy.fitted, other.accuracy.fitted):
            return one
    if by_tables.verdict != "rejected":  # A jump or a far start is no mistake, so nobody need be blamed.
        return by_tables
    prefers_file = _leaves_no_doubt(by_file) and not _leaves_no_doubt(by_tables)
    one, other = (by_file, by_tables) if prefers_file else (by_tables, by_file)
    rival = other.findings[0]
    message = f"the data fit as well if instead {rival.message.partition('; the figures here')[0]}"
    return replace(one, findings=most_severe_first([*one.findings, rival._replace(message=message)]))


def _leaves_no_doubt(assessment: Assessment) -> bool:
    return _SIGNS_OF_IMITATION.isdisjoint(f.code for f in assessment.findings if f.verdict != "rejected")
