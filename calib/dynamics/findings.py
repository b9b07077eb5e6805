"""The findings that judge a dynamic identification. docs/dynamics.md states their rules for users."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from calib.arrays import Array
from calib.dynamics.energy import energy_findings
from calib.dynamics.filter_choice import NO_FIT_ERROR_SHARE, WEAK_ERROR_SHARE
from calib.dynamics.gains import gain_findings
from calib.dynamics.log import Log, force_column
from calib.dynamics.springs import with_spring_finding
from calib.errors import listing
from calib.model.structure import Structure
from calib.tables.reader import column_key
from calib.trust.findings import VERDICTS, Finding, two_digit_text

if TYPE_CHECKING:
    from calib.dynamics.identification import Identification

# Joints that move less than this may have been logged in metres or radians. The values cover a stroke of 2 m and a
# full turn of 2π. Larger ones would question real small motions, and smaller ones would miss wrong units.
_LEAST_TRAVEL = {"mm": 2.0, "deg": 6.3}


def findings_of(found: "Identification") -> list[Finding]:
    """Return the warnings about an identification, the most serious first."""
    findings = [
        *_unit_findings(found),
        *_log_findings(found),
        *_coverage_findings(found),
        *gain_findings(found.selection),
        *_current_findings(found),
        *with_spring_finding(list(_fit_findings(found)), found.selection, found.suspected_springs),
        *(() if found.unscaled_currents else energy_findings(found.energy_balances, found.logs)),
        *_body_findings(found),
    ]
    return sorted(findings, key=lambda finding: -VERDICTS.index(finding.verdict))


def _unit_findings(found: "Identification") -> Iterator[Finding]:
    """Yield a finding if the header gives no units and the numbers suggest metres, radians or milliseconds.

    A log in the wrong units fits just as well but gives wrong masses, so the residuals cannot reveal the mistake.
    """
    structure = found.selection.regressor.machine.structure
    for log, signals in zip(found.logs, found.signals.logs, strict=True):
        if doubts := _unit_doubts(structure, log, signals.bands.moving):
            message = f"the header{_naming(found, log, 'of')} gives no unit, and as it stands {' and '.join(doubts)}"
            yield Finding(
                "units", message, "Put the units in the header, as in 't [ms]' or 'q1 [m]'.", "weak"
            )


def _current_findings(found: "Identification") -> Iterator[Finding]:
    """Yield a finding if a drive was logged as a current, and no gain turns that into a force."""
    if joints := found.unscaled_currents:
        message = (
            f"the log has the current of {listing(joints)}, whose gain is not known, so the parameters are not in "
            "their stated units"
        )
        mend = (
            "Add a log with a weighed payload, and give --payload. Or multiply each current by its torque constant "
            "and gear ratio, and put N or N m in the header."
        )
        yield Finding("currents", message, mend, "weak")


def _naming(found: "Identification", log: Log, preposition: str) -> str:
    """Return words such as ' in sweep.csv' for a message, or '' if there is only one log."""
    return f" {preposition} {log.table.name}" * (len(found.logs) > 1)


def _unit_doubts(structure: Structure, log: Log, moving: Array) -> list[str]:
    """Return what is implausible about those columns of a log that have no unit."""
    stated, doubts = {column_key(name) for name in log.table.units}, []
    if "t" not in stated and log.step >= 0.5:
        doubts.append(f"rows are {log.step:.3g} s apart")
    for unit, least in _LEAST_TRAVEL.items():
        unlabelled = [
            n
            for n, joint in enumerate(structure.joints)
            if structure.units[joint] == unit
            and column_key(joint) not in stated
            and not structure.is_scaled(joint)
        ]
        if moving[unlabelled].any() and (travel := np.ptp(log.readings[:, unlabelled], axis=0).max()) < least:
            doubts.append(f"the joints move by {two_digit_text(travel, unit)} at most")
    return doubts


def _log_findings(found: "Identification") -> Iterator[Finding]:
    """Yield findings about reversed forces and saturated drives."""
    machine = found.selection.regressor.machine
    if found.reversed_joints:
        joints = [machine.joints[n] for n in found.reversed_joints]
        wrong = listing(f"{force_column(found.logs[0].table, machine, joint)} ({joint})" for joint in joints)
        mend = "Turn that sign, so that a positive force makes its joint's reading grow. The values shown assume it."
        yield Finding("reversed", f"the force has the wrong sign in {wrong}", mend, "rejected")
    for log, signals in zip(found.logs, found.signals.logs, strict=True):
        for index, level in signals.saturated.items():
            joint = machine.joints[index]
            message = (
                f"the drive of {joint} saturates{_naming(found, log, 'in')}: "
                f"{force_column(log.table, machine, joint)} stays at {level:g}; those rows are left out"
            )
            yield Finding("saturated", message, "Log a gentler motion.", "weak")


def _coverage_findings(found: "Identification") -> Iterator[Finding]:
    """Yield findings about joints that stood still, and about terms that the logs do not determine.

    A fit of only some joints cannot tell all the bodies apart, and does not claim to. It is judged on the terms of
    those joints' own drives.
    """
    terms, joints = found.selection.regressor.terms, np.array(found.selection.regressor.machine.joints)
    fitted, is_whole = joints[found.fitted].tolist(), found.fitted.all()
    if idle := [joint for joint in found.options.joints or joints if joint not in fitted]:
        message = f"{listing(idle)} stood still, so this result and its verdict cover only {listing(fitted)}"
        mend = f"For a model of the whole machine, add a log that moves {listing(idle)}."
        # Only a user who named such a joint has not got what was asked for.
        yield Finding("poorly-determined", message, mend, "weak" if found.options.joints else "good")

    def matters(term: int) -> bool:
        return bool(is_whole) or (terms[term].role in ("coulomb", "viscous") and terms[term].owner in fitted)

    together = "Add a log that moves all joints together; see 'calib plan excitation'."
    groups = [group for group in found.selection.inseparable_groups if group[0] >= 0 and matters(group[0])]
    for group in sorted(groups, key=lambda g: terms[g[0]].role != "coulomb")[:6]:
        term, others = terms[group[0]], [terms[n].name for n in group[1:]]
        why = f": {term.owner} moved one way only" * (
            term.role == "coulomb" and f"bias_{term.owner}" in others
        )
        message = f"{term.name} is not separable from {listing(others, 4)}{why}"
        mend = together if term.role == "body" else "Move every joint both ways, at changing speeds."
        yield Finding("not-separable", message, mend, "weak")
    if unseen := [terms[n].name for n in found.unseen_terms if matters(n)]:
        message = (
            f"the {'log shows' if len(found.logs) == 1 else 'logs show'} nothing of {listing(unseen, 5)}"
        )
        yield Finding("poorly-determined", message, together, "weak")


def _fit_findings(found: "Identification") -> Iterator[Finding]:
    """Yield findings about residuals, held-out errors and prediction σ that are large compared with the forces."""
    fit, joints = found.selection.fit, np.array(found.selection.regressor.machine.joints)
    # Subtract the noise that the scatter between periods shows, since it is no fault of the model.
    noise = np.zeros(len(joints)) if fit.repeat_noise is None else np.diag(fit.repeat_noise)
    after, held_out = (
        np.sqrt(np.maximum(fit.rms(r) ** 2 - noise, 0)) for r in (fit.residuals(found.values), fit.held_out)
    )
    if (bad := after > NO_FIT_ERROR_SHARE * found.force_stds).any():
        message = f"the model explains hardly any of the force in {listing(joints[bad])}"
        yield Finding("no-fit", message, "Check the columns, their order and the machine file.", "rejected")
    elif (rough := held_out > WEAK_ERROR_SHARE * found.force_stds).any():
        share = np.nanmax(held_out / found.force_stds)
        message = (
            f"held-out forces of {listing(joints[rough])} are missed by up to {share:.0%} of their variation"
        )
        yield Finding(
            "model-limited",
            message,
            "Log a longer, richer motion; check gravity, friction and couplings.",
            "weak",
        )
    if (loose := found.prediction_stds > WEAK_ERROR_SHARE * found.force_stds).any():
        message = f"the log leaves the force of {listing(joints[loose])} open for other motions"
        yield Finding(
            "poorly-determined",
            message,
            "Excite every joint on its own; see 'calib plan excitation'.",
            "weak",
        )


def _body_findings(found: "Identification") -> Iterator[Finding]:
    """Yield findings if the estimate is physically inconsistent, or disagrees with the machine file's values."""
    _, squares, bound = found.bodies
    if squares > bound and not found.options.physical:
        message = (
            "no physically possible bodies explain the estimate (χ² "
            f"{two_digit_text(squares)}, bound {two_digit_text(bound)})"
        )
        mend = "Check gravity and the geometry. For a simulation, fit with --physical."
        yield Finding("impossible", message, mend, "weak" if squares > 10 * bound else "good")
    if (test := found.prior_test) and test[0] > test[1]:
        figures = f"χ² {two_digit_text(test[0])}, bound {test[1]:.2f}"
        message = f"the machine file's values do not agree with the log ({figures})"
        yield Finding("prior", message, "Use the identified values, unless the file's are beyond doubt.")
