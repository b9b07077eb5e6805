"""The steps of a dynamic identification, and the fitted model that they give."""

from collections.abc import Sequence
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
from calib.dynamics.energy import EnergyBalance, energy_balance
from calib.dynamics.filter_choice import Filtering, choose_filtering
from calib.dynamics.findings import findings_of
from calib.dynamics.gains import fit_gains
from calib.dynamics.log import Log, informative_logs, logged_units
from calib.dynamics.payloads import with_payloads
from calib.dynamics.physical_consistency import nearest_bodies
from calib.dynamics.refinement import refine
from calib.dynamics.regressor import Motion, Regressor, body_basis, force_unit
from calib.dynamics.signals import Signals, prepare_signals
from calib.dynamics.springs import SuspectedSpring, with_suspected_springs
from calib.dynamics.stribeck import top_speeds
from calib.dynamics.term_selection import (
    TermSelection,
    find_coupled_motor,
    select_separable_terms,
)
from calib.errors import InputError, suggest
from calib.identify.estimator import Progress
from calib.model.machine import Machine
from calib.trust.findings import Finding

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
        return np.asarray(self.selection.fit.unmasked.any(axis=1))

    @property
    def units(self) -> dict[str, str]:
        """The unit of each joint's logged force, which may be that of a current."""
        return logged_units(self.selection.regressor.machine, self.logs)

    @property
    def unscaled_currents(self) -> list[str]:
        """The fitted joints that were logged as currents, and whose gain is not known."""
        regressor = self.selection.regressor
        return [
            joint
            for (joint, unit), is_fitted in zip(self.units.items(), self.fitted, strict=True)
            if is_fitted and unit != force_unit(regressor.machine, joint) and joint not in regressor.gains
        ]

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

    @property
    def named_values(self) -> dict[str, float]:
        """The values by name, including those of the terms that share another's value."""
        selection = self.selection
        values = dict(zip(selection.leaders, self.values, strict=True))
        values |= {twin: values[other] for twin, other in selection.merged_terms.items() if other in values}
        return {selection.regressor.names[index]: value for index, value in values.items()}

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
        regressor, named = self.selection.regressor, self.named_values
        return [
            energy_balance(regressor, named, log, own.bands.forces, self.fitted & log.has_force)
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
        return findings_of(self)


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
    logged_units(machine, logs)  # refuses logs that disagree, before the long work begins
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

    def select(signals: Signals) -> TermSelection:
        return select_separable_terms(regressor, signals, options.estimator == "ols")

    def best_filtering(first: Filtering) -> tuple[Signals, TermSelection]:
        chosen = choose_filtering(machine, first, select, options.period, options.cutoff)
        return chosen.signals, chosen.selection

    progress("choosing the filter")
    signals, selection = best_filtering(Filtering(logs, signals, select(signals)))
    if selection.fit.unmasked.sum() < len(selection.leaders) + 10:
        holds = "it holds" if len(logs) == 1 else "it and the other logs hold"
        cause = f"{holds} {selection.fit.unmasked.sum()} independent readings for {len(selection.leaders)} parameters"
        raise logs[0].table.error(cause, "Log a longer motion, or declare bodies alike or symmetric.")
    if reversed_joints := _reversed_forces(selection, signals):
        # An undeclared spring can pass for a negative inertia, so the signs are judged again beside it.
        reversed_joints = _reversed_forces(with_suspected_springs(selection, signals), signals)
    if reversed_joints:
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
