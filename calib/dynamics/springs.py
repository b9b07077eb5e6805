"""Springs: choosing how far a declared one is curved, and noticing one that the machine file does not declare."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from calib.arrays import Array
from calib.dynamics.base_parameters import independent_columns
from calib.dynamics.regressor import Regressor, SpringCurve, joint_positions, working_part
from calib.dynamics.signals import Signals
from calib.dynamics.term_selection import TermSelection
from calib.dynamics.term_trials import TermTrial
from calib.errors import listing
from calib.trust.findings import VERDICTS, Finding

# The highest degree of a spring's curve. A higher one follows sharper bends, but swings at the ends of the range.
# Chosen by judgement.
_MAX_DEGREE = 7
# The degree with which an undeclared spring is tried. A higher one also fits errors that are no spring, and a lower
# one misses a spring that stiffens. Chosen by judgement.
_SUSPECT_DEGREE = 3
# A higher degree must remove this share of the held-out χ². A smaller value bends the spring to fit other model error,
# and a larger one leaves real curvature out. Chosen by judgement.
_MIN_CURVE_SHARE = 0.05
# An undeclared spring is reported if it removes this share of its joint's held-out χ². A smaller value blames springs
# for other model error, and a larger one misses a spring beside rough friction. Chosen by judgement.
_MIN_SUSPECT_SHARE = 0.4
# An undeclared spring makes the result weak if the model misses this share of the force's standard deviation without
# it. A smaller value flags light cables, and a larger one passes masses that stand in for a spring. By judgement.
_WEAK_ERROR_SHARE = 0.05
# A curve's term is tried only if this share of it differs from the other terms. With less, the curve trades off
# against gravity on the same joint, and both take huge values. With more, real bends are missed. By judgement.
_MIN_INDEPENDENT_SHARE = 0.01


class SuspectedSpring(NamedTuple):
    """A joint whose residual a spring would explain, and the `share` of the held-out χ² that it would remove."""

    joint: str
    share: float


def _curves(
    regressor: Regressor, signals: Signals, joints: Sequence[str], degree: int
) -> dict[str, SpringCurve]:
    """Return a curve of this degree over each joint's logged range."""
    states = np.concatenate([piece.motion.states for piece in signals.pieces])
    positions = {joint: joint_positions(regressor.machine, states, joint) for joint in joints}
    return {joint: SpringCurve(float(p.min()), float(p.max()), degree) for joint, p in positions.items()}


def _filtered_columns(regressor: Regressor, signals: Signals) -> dict[str, Array]:
    """Return the filtered column (joints, samples) of each term of the springs, by name."""
    parts: dict[str, list[Array]] = {}
    for piece in signals.pieces:
        projection = regressor.work_projection(piece.motion)
        for term, column in regressor.spring_columns(piece.motion):
            parts.setdefault(term.name, []).append(piece.filtered(working_part(projection, column)))
    return {name: np.hstack(columns) for name, columns in parts.items()}


def fit_spring_curves(selection: TermSelection, signals: Signals) -> TermSelection:
    """Return the selection with a curve for each declared spring that held-out forces show not to be straight."""
    machine = selection.regressor.machine
    for joint, curve in _curves(selection.regressor, signals, machine.dynamics.springs, _MAX_DEGREE).items():
        regressor, fit = selection.regressor, selection.fit
        if regressor.names.index(f"stiffness_{joint}") not in selection.leaders:
            continue
        columns = _filtered_columns(replace(regressor, springs={joint: curve}), signals)
        names = [f"spring{degree}_{joint}" for degree in range(2, _MAX_DEGREE + 1)]
        candidates = np.array([columns[name] for name in names])
        usable = _independent(fit.design, candidates)
        kept: list[int] = []
        trial, loaded = TermTrial(fit, candidates), np.flatnonzero(candidates.any(axis=(0, 2))).tolist()
        for count in range(1, len(usable) + 1):
            if trial.share_explained(kept, usable[len(kept) : count], loaded) > _MIN_CURVE_SHARE:
                kept = usable[:count]
        if kept:
            curve = curve._replace(degree=kept[-1] + 2)
            curved = replace(regressor, springs={**regressor.springs, joint: curve})
            selection = selection.with_terms(curved, {names[n]: candidates[n] for n in kept})
        shape = f"a curve of degree {curve.degree}" if kept else "a straight line"
        note = f"The spring of {joint} is {shape}, as logged {_range_text(regressor, joint, curve)}."
        springs = {joint: curve._replace(degree=1), **selection.regressor.springs}
        selection = replace(
            selection, regressor=replace(selection.regressor, springs=springs), notes=[*selection.notes, note]
        )
    return selection


def _independent(design: Array, candidates: Array) -> list[int]:
    """Return the indices of the candidates that differ enough from the design and from the earlier candidates."""
    basis = np.linalg.qr(design.reshape(len(design), -1).T)[0].T
    flat = candidates.reshape(len(candidates), -1)
    units = flat / (np.linalg.norm(flat, axis=1, keepdims=True) + 1e-150)
    leaders = independent_columns(np.vstack([basis, units]), _MIN_INDEPENDENT_SHARE).leaders
    return (leaders[leaders >= len(design)] - len(design)).tolist()


def _range_text(regressor: Regressor, joint: str, curve: SpringCurve) -> str:
    """Return a curve's range in the unit of the joint's readings, as in 'from -40 to 55 deg'."""
    structure = regressor.machine.structure
    factor = joint_positions(regressor.machine, np.ones((1, len(structure.variables))), joint)[0]
    unit = "" if structure.is_scaled(joint) else f" {structure.units[joint]}"
    return f"from {curve.low / factor:.4g} to {curve.high / factor:.4g}{unit}"


def beyond_range_notes(regressor: Regressor, states: Array) -> Iterator[str]:
    """Yield a note for each spring that the `states` take more than a twentieth beyond its logged range."""
    for joint, curve in regressor.springs.items():
        positions, margin = joint_positions(regressor.machine, states, joint), (curve.high - curve.low) / 20
        if positions.min() < curve.low - margin or positions.max() > curve.high + margin:
            yield (
                f"The spring of {joint} was identified {_range_text(regressor, joint, curve)}. "
                "Beyond that, its force is continued as a straight line."
            )


def suspect_springs(selection: TermSelection, signals: Signals) -> list[SuspectedSpring]:
    """Return the driven joints without a declared spring whose residual a spring would explain.

    The best spring is taken first, and the others must then win beside it, since one spring spoils the fit of
    every joint that shares its bodies.
    """
    regressor, machine = selection.regressor, selection.regressor.machine
    if not (joints := [joint for joint in machine.joints if joint not in machine.dynamics.springs]):
        return []
    curves = _curves(regressor, signals, joints, _SUSPECT_DEGREE)
    columns = _filtered_columns(replace(regressor, springs=curves), signals)
    kinds = ["stiffness", *(f"spring{degree}" for degree in range(2, _SUSPECT_DEGREE + 1))]
    trial = TermTrial(selection.fit, np.array([columns[f"{k}_{joint}"] for joint in joints for k in kinds]))
    open_joints = {joint: list(range(n * len(kinds), (n + 1) * len(kinds))) for n, joint in enumerate(joints)}
    found: list[SuspectedSpring] = []
    kept: list[int] = []
    while open_joints:
        shares = {
            joint: trial.share_explained(kept, added, [machine.joints.index(joint)])
            for joint, added in open_joints.items()
        }
        if shares[best := max(shares, key=shares.__getitem__)] < _MIN_SUSPECT_SHARE:
            break
        found.append(SuspectedSpring(best, shares[best]))
        kept += open_joints.pop(best)
    return found


def with_suspected_springs(selection: TermSelection, signals: Signals) -> TermSelection:
    """Return the selection with a straight spring on each joint where one is suspected."""
    if not (joints := [suspect.joint for suspect in suspect_springs(selection, signals)]):
        return selection
    regressor = replace(selection.regressor, springs=_curves(selection.regressor, signals, joints, 1))
    columns = _filtered_columns(regressor, signals)
    return selection.with_terms(regressor, {f"stiffness_{j}": columns[f"stiffness_{j}"] for j in joints})


def with_spring_finding(
    misfits: list[Finding], selection: TermSelection, suspects: Sequence[SuspectedSpring]
) -> list[Finding]:
    """Return the findings about a poor fit, led by one that names any suspected springs and how to declare them."""
    if not suspects:
        return misfits
    machine, fit = selection.regressor.machine, selection.fit
    joints = [joint for joint in machine.joints if joint in dict(suspects)]
    errors = (fit.rms(fit.held_out) / fit.force_stds)[[machine.joints.index(joint) for joint in joints]]
    verdicts = ["weak" if errors.max() > _WEAK_ERROR_SHARE else "good", *(found.verdict for found in misfits)]
    share = min(suspect.share for suspect in suspects)
    names = ", ".join(f'"{joint}"' for joint in (*machine.dynamics.springs, *joints))
    spring = Finding(
        "spring",
        f"a spring on {listing(joints)} would explain {share:.0%} of the squared error there",
        f"If a spring, a cable or a balancer pulls there, write springs = [{names}] under [dynamics]. "
        "If none does, check the direction of gravity.",
        max(verdicts, key=VERDICTS.index),
    )
    explained = ("no-fit", "model-limited")
    return [
        spring,
        *(f._replace(mend="See to the spring first.") if f.code in explained else f for f in misfits),
    ]
