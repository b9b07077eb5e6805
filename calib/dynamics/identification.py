"""The steps of a dynamic identification, and the findings that judge its result."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import get_args

import numpy as np
from scipy.special import chdtri

from calib.arguments import require_choice
from calib.arrays import Array
from calib.choices import (
    EstimatorName,
    FrictionModel,
)
from calib.dynamics.energy import EnergyBalance, energy_balance, energy_findings
from calib.dynamics.filter_choice import NO_FIT_ERROR_SHARE, WEAK_ERROR_SHARE, Filtering, choose_filtering
from calib.dynamics.gains import fit_gains, gain_findings
from calib.dynamics.log import Log, force_column, informative_logs
from calib.dynamics.payloads import with_payloads
from calib.dynamics.physical_consistency import nearest_bodies
from calib.dynamics.refinement import refine
from calib.dynamics.regressor import Motion, Regressor, body_basis
from calib.dynamics.signals import Signals, prepare_signals
from calib.dynamics.springs import SuspectedSpring, with_spring_finding
from calib.dynamics.stribeck import top_speeds
from calib.dynamics.term_selection import (
    TermSelection,
    find_coupled_motor,
    select_separable_terms,
)
from calib.errors import InputError, listing, suggest
from calib.identify.estimator import Progress
from calib.model.machine import Machine
from calib.model.structure import Structure
from calib.tables.reader import column_key
from calib.trust.findings import VERDICTS, Finding, two_digit_text

# Joints that move less than this may have been logged in metres or radians. The values cover a stroke of 2 m and a
# full turn of 2π. Larger ones would question real small motions, and smaller ones would miss wrong units.
_LEAST_TRAVEL = {"mm": 2.0, "deg": 6.3}
# The number of random samples over which the prediction σ is averaged. More cost time, and fewer make the σ depend on
# the draw. A round value chosen by judgement.
_PREDICTION_SAMPLES = 200
# A force counts as reversed if its inertia or its friction is negative by more than this many σ. A larger value
# misses wrong signs, and a smaller one lets model error reject a good log. Chosen by judgement.
_REVERSED_SIGMAS = 6
# The force does not count as reversed if the other of the two is positive by this many σ. A larger value ignores
# evidence for the logged sign, and a smaller one lets noise hide a reversal. This is the customary 3 σ.
_CONTRADICTING_SIGMAS = 3
# The sign of a force is tested only if the drive has this many more readings than parameters. With fewer, chance gives
# a small σ and a false alarm, and with more, short logs go untested. Chosen by judgement.
_MIN_SPARE_READINGS = 15


@dataclass(frozen=True)
class DynamicOptions:
    """The keyword arguments of `calib.identify_dynamics`."""

    period: float | None = None
    cutoff: float | None = None
    estimator: str = "gauss-markov"
    friction: list[str] = field(default_factory=list)
    physical: bool = False
    decimal: str | None = None
    joints: list[str] | None = None
    payload: list[float] | None = None

    def __post_init__(self) -> None:
        require_choice("estimator", self.estimator, get_args(EstimatorName))
        for model in self.friction:
            require_choice("friction", model, get_args(FrictionModel))


@dataclass(frozen=True, eq=False)
class Identification:
    """A fitted dynamic model, with the logs and the signals that it came from.

    `reversed_joints` holds the indices of the joints whose force had the wrong sign and was negated. `speed_stds`
    holds the σ of each joint's Stribeck speed, and `gain_stds` the relative σ of each drive's gain.
    """

    logs: list[Log]
    signals: Signals
    selection: TermSelection
    options: DynamicOptions
    reversed_joints: list[int]
    speed_stds: dict[str, float]
    gain_stds: dict[str, float]
    suspected_springs: list[SuspectedSpring]

    @property
    def fitted(self) -> Array:
        """A mask of the joints whose forces entered the fit. The others stood still, or were not asked for."""
        return self.selection.fit.unmasked.any(axis=1)

    @property
    def unseen_terms(self) -> list[int]:
        """The indices of the terms of which the logs show nothing."""
        return [term for group in self.selection.inseparable_groups if group[0] < 0 for term in group[1:]]

    @cached_property
    def bodies(self) -> tuple[Array, float, float]:
        """The nearest physically consistent parameters (terms,), their χ² from the estimate, and its 95 % bound."""
        selection, fit = self.selection, self.selection.fit
        if not (inertial := selection.indices_with_role("body", "motor")):
            return np.zeros(selection.sums.shape[1]), 0.0, 0.0
        estimate = selection.sums[inertial], fit.values[inertial], fit.covariance[np.ix_(inertial, inertial)]
        return *nearest_bodies(selection.regressor, *estimate, float(fit.forces.std())), float(
            chdtri(len(inertial), 0.05)
        )

    @cached_property
    def values(self) -> Array:
        """The base parameters to report.

        With the option `physical`, the inertial parameters are those of the nearest consistent bodies. The friction
        parameters then move to their conditional mean, given that change.
        """
        fit, inertial = self.selection.fit, self.selection.indices_with_role("body", "motor")
        if not (self.options.physical and inertial):
            return fit.values
        change = self.selection.sums[inertial] @ self.bodies[0] - fit.values[inertial]
        return fit.values + fit.covariance[:, inertial] @ np.linalg.solve(
            fit.covariance[np.ix_(inertial, inertial)], change
        )

    @cached_property
    def nominal(self) -> Array:
        """The machine file's value of each base parameter, or NaN if the file lacks any term of its sum."""
        regressor = self.selection.regressor
        dynamics = regressor.machine.dynamics
        known = {
            term.name: 0.0 for term in regressor.terms if term.role == "motor" and not dynamics.motor_inertia
        }
        for body in dynamics.bodies:
            names = [term.name for term in regressor.terms if (term.role, term.owner) == ("body", body.name)]
            if body.known is not None:
                known |= dict(zip(names, body.known[body_basis(body).argmax(axis=1)], strict=True))
        known = (known if any(body.known is not None for body in dynamics.bodies) else {}) | dict(
            dynamics.known
        )
        values = np.array([known.get(name, np.nan) for name in regressor.names])
        return np.array([row[row != 0] @ values[row != 0] for row in self.selection.sums])

    @cached_property
    def prior_test(self) -> tuple[float, float, int] | None:
        """The χ² between the estimate and the file's values, its 95 % bound, and the number of values compared.

        It is None if the file gives no base parameter in full.
        """
        if not (given := np.flatnonzero(~np.isnan(self.nominal))).size:
            return None
        change = (self.values - self.nominal)[given]
        squares = change @ np.linalg.solve(self.selection.fit.covariance[np.ix_(given, given)], change)
        return float(squares), float(chdtri(len(given), 0.05)), len(given)

    @cached_property
    def force_stds(self) -> Array:
        """The standard deviation of each filtered force over time, or NaN for a drive that never moved."""
        return self.selection.fit.force_stds

    @cached_property
    def energy_balances(self) -> list[EnergyBalance]:
        """The energy balance of each log, over the drives that were fitted."""
        selection = self.selection
        values = dict(zip(selection.leaders, self.values, strict=True))
        values |= {twin: values[other] for twin, other in selection.merged_terms.items() if other in values}
        named = {selection.regressor.names[index]: value for index, value in values.items()}
        return [
            energy_balance(selection.regressor, named, log, own.bands.forces, self.fitted & log.has_force)
            for log, own in zip(self.logs, self.signals.logs, strict=True)
        ]

    @cached_property
    def prediction_stds(self) -> Array:
        """The σ of each drive's predicted force on motions other than the logged one.

        The logged states, rates and accelerations are shuffled and recombined. The σ is therefore large if the log
        only ever moved some joints together. It is NaN for a drive that was not fitted.
        """
        rng, motions = np.random.default_rng(0), [piece.motion for piece in self.signals.pieces]
        states, *derivatives = map(np.concatenate, zip(*(motion[:3] for motion in motions), strict=True))
        rates, accelerations = (
            rng.permuted(
                c[rng.integers(len(c), size=_PREDICTION_SAMPLES)]
                * rng.choice([-1, 1], (_PREDICTION_SAMPLES, 1)),
                axis=0,
            )
            for c in derivatives
        )
        motion = Motion(states[rng.integers(len(states), size=_PREDICTION_SAMPLES)], rates, accelerations)
        columns = self.selection.regressor.columns(motion, self.selection.leaders)
        variances = (
            (np.tensordot(self.selection.fit.covariance, columns, 1) * columns).sum(axis=0).mean(axis=1)
        )
        return np.where(self.fitted, np.sqrt(np.maximum(variances, 0)), np.nan)

    @cached_property
    def findings(self) -> list[Finding]:
        """The warnings about this identification, the most serious first."""
        found = [
            *_unit_findings(self),
            *_log_findings(self),
            *_coverage_findings(self),
            *gain_findings(self.selection),
            *with_spring_finding(list(_fit_findings(self)), self.selection, self.suspected_springs),
            *energy_findings(self.energy_balances, self.logs),
            *_body_findings(self),
        ]
        return sorted(found, key=lambda finding: -VERDICTS.index(finding.verdict))


def require_joints(machine: Machine, joints: Sequence[str]) -> None:
    """Raise an InputError unless the forces of `joints` can be fitted without those of the other joints."""
    if unknown := [joint for joint in joints if joint not in machine.joints]:
        raise InputError(
            f"the machine has no driven joint '{unknown[0]}'", suggest(unknown[0], machine.joints)
        )
    if joints and machine.kinematics.redundancy and set(joints) != set(machine.joints):
        cause = (
            "the machine has more drives than freedoms, so no drive's force can be fitted without the others"
        )
        raise InputError(cause, "Leave out --joints.")


def _signals_of(machine: Machine, logs: Sequence[Log], options: DynamicOptions) -> Signals:
    return Signals([prepare_signals(machine, log, options.period, options.cutoff) for log in logs])


def identify(
    machine: Machine, logs: list[Log], options: DynamicOptions, progress: Progress
) -> Identification:
    """Filter the logs, choose the model's terms and fit them.

    The fit is repeated if a force turns out to have the wrong sign, or if an arm turns out to have a coupled motor.
    """
    logs = with_payloads(logs, options.payload)[0]
    logs, payloads = with_payloads(informative_logs(machine, logs), None)
    progress("filtering the log")
    signals = _signals_of(machine, logs, options)
    # These Stribeck speeds are provisional. They serve to choose the terms, and are fitted at the end.
    speeds = dict(zip(machine.joints, 0.05 * top_speeds(signals), strict=True))
    regressor = Regressor(
        machine, options.friction, machine.dynamics.couplings or {}, speeds, payloads=payloads
    )
    if unknown := [name for name in machine.dynamics.known if name not in regressor.names]:
        raise InputError(
            f"[dynamics.known] names '{unknown[0]}'", suggest(unknown[0], regressor.names), machine.file
        )
    progress("building the regressor")
    selection = select_separable_terms(regressor, signals, options.estimator == "ols")

    def select(signals: Signals) -> TermSelection:
        return select_separable_terms(regressor, signals, options.estimator == "ols")

    def best_filtering(first: Filtering) -> tuple[Signals, TermSelection]:
        chosen = choose_filtering(machine, first, select, options.period, options.cutoff)
        return chosen.signals, chosen.selection

    progress("choosing the filter")
    signals, selection = best_filtering(Filtering(logs, signals, selection))
    if selection.fit.unmasked.sum() < len(selection.leaders) + 10:
        holds = "it holds" if len(logs) == 1 else "it and the other logs hold"
        cause = f"{holds} {selection.fit.unmasked.sum()} independent readings for {len(selection.leaders)} parameters"
        raise logs[0].table.error(cause, "Log a longer motion, or declare bodies alike or symmetric.")
    if reversed_joints := _reversed_forces(selection, signals):
        signs = np.where(np.isin(np.arange(len(machine.joints)), reversed_joints), -1, 1)
        logs = [replace(log, forces=log.forces * signs) for log in logs]
        signals = _signals_of(machine, logs, options)
        signals, selection = best_filtering(Filtering(logs, signals, select(signals)))
    searching = machine.dynamics.couplings is None and not machine.structure.closures
    if searching and (coupled := find_coupled_motor(fit_gains(selection)[0], signals)):
        joint_sum = next(iter(coupled)).replace("_plus_", " + ").replace("_minus_", " − ")
        note = f"The forces show a motor that turns with {joint_sum}; it has inertia and friction of its own."
        selection = replace(
            select_separable_terms(
                replace(regressor, couplings=coupled), signals, options.estimator == "ols"
            ),
            notes=[note],
        )
    progress("fitting")
    selection, speed_stds, gain_stds, springs = refine(selection, signals)
    return Identification(logs, signals, selection, options, reversed_joints, speed_stds, gain_stds, springs)


def _reversed_forces(selection: TermSelection, signals: Signals) -> list[int]:
    """Return the indices of the drives whose logged force has the wrong sign.

    Each drive's equation is fitted alone. The fit gives the joint's own inertia and the power that its friction
    dissipates, and both must be positive. The sign is wrong if one is clearly negative and the other is not clearly
    positive.
    """
    fit, regressor, reversed_joints = selection.fit, selection.regressor, []
    states = np.concatenate([piece.motion.states for piece in signals.pieces])
    states, joints = states[:: max(1, len(states) // 20)], len(fit.forces)
    # Accelerate each joint in turn from rest. The last case has no acceleration, and gives gravity and bias alone.
    accelerations = np.repeat(np.vstack([np.eye(joints), np.zeros(joints)]), len(states), axis=0)
    responses = regressor.columns(
        Motion(np.tile(states, (joints + 1, 1)), 0 * accelerations, accelerations), selection.leaders
    )
    responses = responses.reshape(len(responses), joints, joints + 1, -1).mean(axis=3)
    rates = np.hstack([piece.filtered(piece.motion.rates.T) for piece in signals.pieces])
    is_friction = np.isin(
        np.arange(len(responses)), selection.indices_with_role("coulomb", "viscous", "stribeck", "passive")
    )
    for joint in np.flatnonzero(fit.unmasked.sum(axis=1) > 20):
        design, forces = fit.design[:, joint], fit.forces[joint]
        sizes = np.linalg.norm(design, axis=1) + 1e-9 * np.abs(design).max()
        influence = np.linalg.pinv(design.T / sizes, 1e-6) / sizes[:, None]
        # A fit with nearly as many parameters as readings leaves no residual to tell the noise by.
        if (
            spare := fit.unmasked[joint].sum() - np.einsum("pn,pn->", influence, design)
        ) < _MIN_SPARE_READINGS:
            continue
        noise = np.linalg.norm(influence @ forces @ design - forces) / np.sqrt(spare)
        tests = (
            np.array(
                [responses[:, joint, joint] - responses[:, joint, -1], design @ rates[joint] * is_friction]
            )
            @ influence
        )
        scores = tests @ forces / (np.linalg.norm(tests, axis=1) * (noise + 1e-4 * forces.std()) + 1e-300)
        if scores.min() < -_REVERSED_SIGMAS and scores.max() < _CONTRADICTING_SIGMAS:
            reversed_joints.append(int(joint))
    return reversed_joints


def _unit_findings(found: Identification) -> Iterator[Finding]:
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


def _naming(found: Identification, log: Log, preposition: str) -> str:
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


def _log_findings(found: Identification) -> Iterator[Finding]:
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


def _coverage_findings(found: Identification) -> Iterator[Finding]:
    """Yield findings about joints that stood still, and about terms that the logs do not determine.

    A fit of only some joints cannot tell all the bodies apart, and does not claim to. It is judged on the terms of
    those joints' own drives.
    """
    terms, joints = found.selection.regressor.terms, np.array(found.selection.regressor.machine.joints)
    fitted, is_whole = joints[found.fitted].tolist(), found.fitted.all()
    if idle := [joint for joint in found.options.joints or joints if joint not in fitted]:
        message = f"{listing(idle)} stood still, so nothing is known of the friction there"
        mend = f"Add a log that moves {listing(idle)}, or ask only for the rest with --joints {','.join(fitted)}."
        yield Finding("poorly-determined", message, mend, "weak")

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


def _fit_findings(found: Identification) -> Iterator[Finding]:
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


def _body_findings(found: Identification) -> Iterator[Finding]:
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
