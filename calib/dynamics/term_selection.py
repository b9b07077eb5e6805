"""Choosing the terms of the dynamic model that a log supports.

Terms that the log cannot separate are combined, and optional terms that are not significant are dropped. A coupled
motor is added if the forces show one.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise

import numpy as np
from scipy.special import chdtrc

from calib.arrays import Array
from calib.dynamics.base_parameters import independent_columns, structural_base_parameters
from calib.dynamics.estimation import LinearFit
from calib.dynamics.regressor import Regressor, working_part
from calib.dynamics.signals import Signals
from calib.errors import listing

# The probability that noise alone keeps an optional group of terms in the model. It corresponds to 3 σ for one term.
# A larger value keeps spurious terms, and a smaller one drops real ones.
_SIGNIFICANCE_LEVEL = 0.003
# Two passive frictions may share one value if the correlation of their estimates is below minus this. A smaller value
# merges frictions that the log can separate, and a larger one leaves pairs with huge errors. Chosen by judgement.
_CONFOUNDED_CORRELATION = 0.95
# A coupled motor must explain this share of the weighted squared residuals. A smaller value takes other model error
# for a motor, and a larger one misses real couplings. Chosen by judgement.
_MIN_MOTOR_SHARE = 0.15
# A coupled motor must also lower χ² by this much. A smaller value lets noise pass in a short log, and a larger one
# misses weak couplings. It is a round value far above 11.6, the 99.7 % quantile of χ² for two terms.
_MIN_MOTOR_CHI2 = 50


@dataclass(frozen=True, eq=False)
class TermSelection:
    """The base parameters chosen for a log, and their fit.

    Parameter n of `fit` is named after the term `leaders[n]`, and is the sum of all terms with the factors `sums[n]`.
    Terms are given by their indices in `regressor.terms`.

    `inseparable_groups` lists terms that this log cannot tell apart although another motion could. Each group starts
    with its leader, or with −1 if the log shows nothing of its terms. `merged_terms` maps a term to the term whose
    value it shares. `dropped_stds` holds the σ of each term that was dropped as insignificant. `speed_slopes` holds the
    derivatives of the forces by the Stribeck speeds, once those are fitted.
    """

    regressor: Regressor
    fit: LinearFit
    leaders: list[int]
    sums: Array
    inseparable_groups: list[list[int]] = field(default_factory=list)
    merged_terms: dict[int, int] = field(default_factory=dict)
    dropped_stds: dict[int, float] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    speed_slopes: Array | None = None

    def indices_with_role(self, *roles: str) -> list[int]:
        """Return the indices of the parameters whose leading term has one of the `roles`."""
        return [n for n, leader in enumerate(self.leaders) if self.regressor.terms[leader].role in roles]

    def names(self, indices: Sequence[int]) -> list[str]:
        """Return the names of the parameters with these indices."""
        return [self.regressor.terms[self.leaders[n]].name for n in indices]

    def with_terms(self, regressor: Regressor, columns: Mapping[str, Array]) -> "TermSelection":
        """Return the selection for a `regressor` with more terms, of which the filtered `columns` are fitted too."""
        places = {name: index for index, name in enumerate(regressor.names)}
        moved, added = [places[name] for name in self.regressor.names], [places[name] for name in columns]
        sums = np.zeros((len(self.sums), len(places)))
        sums[:, moved] = self.sums
        return replace(
            self,
            regressor=regressor,
            fit=replace(self.fit, design=np.concatenate([self.fit.design, list(columns.values())])),
            leaders=[*(moved[n] for n in self.leaders), *added],
            sums=np.vstack([sums, np.eye(len(places))[added]]),
            inseparable_groups=[[moved[n] if n >= 0 else n for n in g] for g in self.inseparable_groups],
            merged_terms={moved[twin]: moved[other] for twin, other in self.merged_terms.items()},
            dropped_stds={moved[n]: std for n, std in self.dropped_stds.items()},
        )

    def without(self, indices: Sequence[int]) -> "TermSelection":
        """Return the selection without the parameters that have these indices."""
        kept = [n for n in range(len(self.leaders)) if n not in indices]
        fit = replace(self.fit, design=self.fit.design[kept])
        return replace(self, fit=fit, leaders=[self.leaders[n] for n in kept], sums=self.sums[kept])


def filtered_drive_columns(regressor: Regressor, signals: Signals, names: Sequence[str]) -> Array:
    """Return the filtered columns (names, joints, samples) of the named drive terms.

    These columns are cheap to try, because they need no kinematics unless the machine is redundant.
    """
    parts = []
    for piece in signals.pieces:
        columns, work_projection = (
            {t.name: c for t, c in regressor.drive_columns(piece.motion)},
            regressor.work_projection(piece.motion),
        )
        parts.append(
            piece.filtered(np.array([working_part(work_projection, columns[name]) for name in names]))
        )
    return np.concatenate(parts, axis=-1)


def filtered_forces(regressor: Regressor, signals: Signals) -> tuple[Array, Array]:
    """Return the filtered measured forces (joints, samples), and which of those samples are unmasked."""
    forces = [p.filtered(working_part(regressor.work_projection(p.motion), p.forces)) for p in signals.pieces]
    return np.hstack(forces), np.hstack([piece.unmasked for piece in signals.pieces])


def select_separable_terms(regressor: Regressor, signals: Signals, ordinary: bool) -> TermSelection:
    """Return the selection of every base parameter that this log can tell from the others.

    With `ordinary`, the fit uses ordinary least squares.
    """
    base = structural_base_parameters(regressor)
    design = np.concatenate(
        [p.filtered(regressor.columns(p.motion, base.leaders)) for p in signals.pieces], axis=-1
    )
    scatter = None
    if signals.scatter is not None and not regressor.machine.kinematics.redundancy:
        deviations = signals.pieces[0].filtered(signals.scatter)
        scatter = deviations / np.sqrt(len(deviations) * (len(deviations) - 1))
    identifiable = independent_columns(design.reshape(len(design), -1), 1e-5)
    dependent = np.setdiff1d(np.arange(len(design)), identifiable.leaders)
    groups = [
        [base.leaders[n], *base.leaders[dependent[row[dependent] != 0]]]
        for n, row in zip(identifiable.leaders, identifiable.sums, strict=True)
    ]
    groups.append([-1, *base.leaders[dependent[~identifiable.sums[:, dependent].any(axis=0)]]])
    fit = LinearFit(
        design[identifiable.leaders],
        *filtered_forces(regressor, signals),
        scatter,
        ordinary,
        signals.log_of_sample,
    )
    leaders = base.leaders[identifiable.leaders].tolist()
    return TermSelection(
        regressor, fit, leaders, identifiable.sums @ base.sums, [group for group in groups if len(group) > 1]
    )


def find_coupled_motor(selection: TermSelection, signals: Signals) -> dict[str, Array]:
    """Look for a motor of an arm that turns with the sum or the difference of two neighbouring joints.

    Each candidate's Coulomb and viscous friction is fitted to the residuals. The best candidate that explains enough
    of them is returned as {name: factors (joints,)}. The result is empty if none does.
    """
    regressor, fit, joints = selection.regressor, selection.fit, selection.regressor.machine.joints
    units, eye = regressor.machine.structure.units, np.eye(len(joints))
    candidates = {
        f"{joints[a]}_{word}_{joints[b]}": eye[a] + sign * eye[b]
        for a, b in pairwise(range(len(joints)))
        for word, sign in (("plus", 1), ("minus", -1))
        if units[joints[a]] == units[joints[b]]
    }
    if not candidates:
        return {}
    names = [f"{role}_{name}" for name in candidates for role in ("coulomb", "viscous")]
    weights = np.diag(np.diag(fit.noise) ** -0.5)
    extra = weights @ filtered_drive_columns(replace(regressor, couplings=candidates), signals, names)
    extra = np.vstack([extra.reshape(len(names), -1), (weights @ fit.forces).ravel()]).T
    basis = np.linalg.qr((weights @ fit.design).reshape(len(fit.design), -1).T)[0]
    extra -= basis @ (basis.T @ extra)
    residuals = extra[:, -1]
    found: dict[float, dict[str, Array]] = {}
    for number, (name, shares) in enumerate(candidates.items()):
        columns = extra[:, 2 * number : 2 * number + 2]
        friction = np.linalg.lstsq(columns, residuals, rcond=1e-6)[0]
        explained = ((columns @ friction) ** 2).sum()
        if explained > max(_MIN_MOTOR_SHARE * residuals @ residuals, _MIN_MOTOR_CHI2) and friction[0] > 0:
            found[explained] = {name: shares}
    return found[max(found)] if found else {}


def drop_insignificant_terms(selection: TermSelection) -> TermSelection:
    """Merge confounded passive frictions, then drop insignificant optional terms (after Abdellatif et al. 2008).

    The least significant group is dropped first, by a χ² test, and the fit is repeated after each drop. The biases
    form one group, and so do the motor inertias. Dropping single ones by their own estimates would make the error bars
    of the others too small.
    """
    while merged := _merge_confounded_pair(selection):
        selection = merged
    while True:
        fit, p_values = selection.fit, {}
        for group in _optional_groups(selection):
            values = fit.values[group]
            # Keep a group that is significant under either covariance. Model error inflates the sandwich covariance,
            # and dropping a real term would only add to that error.
            covariances = (fit.covariance, fit.white_covariance)
            squares = max(values @ np.linalg.solve(c[np.ix_(group, group)], values) for c in covariances)
            p_values[tuple(group)] = chdtrc(len(group), squares)
        if not p_values or p_values[worst := max(p_values, key=p_values.__getitem__)] < _SIGNIFICANCE_LEVEL:
            return selection
        stds = {selection.leaders[n]: float(np.sqrt(fit.covariance[n, n])) for n in worst}
        selection = replace(selection.without(worst), dropped_stds=selection.dropped_stds | stds)


def _optional_groups(selection: TermSelection) -> Iterator[list[int]]:
    """Yield the groups of parameters that may be dropped: the biases, the motor inertias, each passive friction."""
    inseparable = {term for group in selection.inseparable_groups for term in group}
    motors = (
        [] if selection.regressor.machine.dynamics.motor_inertia else selection.indices_with_role("motor")
    )
    for group in (
        selection.indices_with_role("bias"),
        motors,
        *([n] for n in selection.indices_with_role("passive")),
    ):
        if group := [n for n in group if selection.leaders[n] not in inseparable]:
            yield group


def _merge_confounded_pair(selection: TermSelection) -> TermSelection | None:
    """Return the selection with one pair of passive frictions sharing a value, or None if no pair qualifies.

    A pair qualifies if it has one unit, and its estimates are strongly anticorrelated and agree within 3 σ.
    """
    fit, passive, terms = selection.fit, selection.indices_with_role("passive"), selection.regressor.terms
    for first, second in ((a, b) for a in passive for b in passive if a < b):
        (aa, ab), (_, bb) = fit.covariance[np.ix_([first, second], [first, second])]
        kept, gone = selection.leaders[first], selection.leaders[second]
        alike = (fit.values[first] - fit.values[second]) ** 2 < 9 * (aa + bb - 2 * ab)
        if (
            ab < -_CONFOUNDED_CORRELATION * np.sqrt(aa * bb)
            and alike
            and terms[kept].unit == terms[gone].unit
        ):
            design = fit.design.copy()
            design[first] += design[second]
            merged_terms = {k: kept if v == gone else v for k, v in selection.merged_terms.items()} | {
                gone: kept
            }
            note = (
                f"The noise confounds {listing(selection.names([first, second]))}, so they share one value."
            )
            merged = replace(
                selection,
                fit=replace(fit, design=design),
                merged_terms=merged_terms,
                notes=[*selection.notes, note],
            )
            return merged.without([second])
    return None
