"""Describe the fitted effects: their sizes, what each gained on held-out rows, and what looks the same."""

from collections.abc import Sequence

import numpy as np

from calib.arrays import Array, subsample
from calib.errors import listing
from calib.files.records import Record
from calib.identify.estimator import Estimate
from calib.identify.fitted_effects import fitted_effects, situations_of
from calib.model.effects import Conditions
from calib.model.effects.effects_file import effect_entry
from calib.model.effects.machine_effects import Wanted
from calib.model.effects.sizes import size_of
from calib.model.machine import Machine
from calib.trust.assessment import Assessment
from calib.trust.effects.choice import Choice, ChosenEffect

# The rows of each table over which the size of a curve or of a sag is averaged. More would not change its two digits.
_ROWS_FOR_SIZE = 2000

_NEEDS = {
    "scale": "a joint that moves",
    "backlash": "a joint that is approached from both sides",
    "cyclic": "a joint that is measured at many positions",
    "curve": "a joint that is measured at five or more positions",
    "compliance": "a joint whose load from gravity changes",
    "thermal": "a column 'temperature' whose values differ",
}


def effect_entries(assessment: Assessment, chosen: Sequence[ChosenEffect]) -> list[Record]:
    """Return the entry of result.json for each fitted effect. docs/effects.md explains the keys."""
    fitted, blocks = assessment.accuracy.fitted, assessment.blocks
    problem, effects = fitted.problem, fitted_effects(fitted)
    rows = [subsample(own, _ROWS_FOR_SIZE) for own in problem.used]
    situations = [own[0] for own in situations_of(fitted, rows)]
    unknowns = [np.arange(own.start, own.stop) for own in problem.modelled_slices]

    def gain(indices: Sequence[Array]) -> float | None:
        return blocks.rms_without(np.concatenate(indices)) - blocks.rms if blocks else None

    gains_by_name = {
        name: gain([own for effect, own in zip(effects, unknowns, strict=True) if effect.name == name])
        for name in {effect.name for effect in effects}
    }
    entries = []
    for effect, modelled, own, choice in zip(effects, problem.modelled, unknowns, chosen, strict=True):
        spread = modelled.root @ np.linalg.cholesky(
            fitted.covariance[np.ix_(own, own)] + 1e-14 * np.eye(len(own))
        )
        alike = dict.fromkeys(other.key for other in choice.alike if other.key != choice.family.key)
        entries.append(
            {"name": effect.name, "joint": effect.joint or None}
            | size_of([effect], situations, spread)._asdict()
            | {
                "gain": gain([own]),
                "gain_of_all_joints": gains_by_name[effect.name],
                "alike": [{"name": name, "joint": joint or None} for name, joint in alike],
                "fitted": effect_entry(effect),
                "fitted_std": effect_entry(effect.with_sizes(np.linalg.norm(spread, axis=1))),
            }
        )
    order = {name: number for number, name in enumerate([*_NEEDS, None, *problem.machine.joints])}
    return sorted(entries, key=lambda entry: (order[entry["name"]], order[entry["joint"]]))


def condition_notes(fitted: Estimate, calibrated: Machine | None = None) -> list[str]:
    """Return sentences on what the effects need and the tables do not state, such as the direction of approach."""
    effects, notes = (calibrated or fitted.problem.machine).effects, []
    for measurement in fitted.problem.measurements if effects else ():
        if not measurement.implied:
            conditions: Conditions = measurement.conditions(effects.needed_conditions)[0]
            notes += [f"{measurement.table.name}: {note}" for note in effects.assumptions(conditions)]
    return notes


def outcome_notes(nominal: Machine, choice: Choice, is_automatic: bool) -> list[str]:
    """Return sentences on declared effects that were left out, and on how the `choice` relates to the machine file."""
    notes = [
        f"The machine file declares {impossible_text(own)}. It was left out." for own in choice.impossible
    ]
    if is_automatic and not choice.effects:
        known = " and the effects in the machine file" * bool(nominal.effects)
        notes.append(f"The measurements support no effect beyond the geometry{known}.")
    if nominal.effects and choice.effects:
        notes.append(
            "The machine file has effects already, and the sizes here are only what this fit added to them. "
            "'calib show' gives the totals in the calibrated file."
        )
    return notes


def impossible_text(wanted: Wanted) -> str:
    """Return a clause on an effect that was asked for, and that the measurements cannot show."""
    subject = wanted.name + f" of {wanted.joint}" * bool(wanted.joint)
    return f"{subject}, which these measurements cannot show: that needs {_NEEDS[wanted.name]}"


def suggestion(choice: Choice) -> str:
    """Return the sentence by which a plain fit suggests fitting effects."""
    joints = dict.fromkeys(own.family.effect.joint or "the whole machine" for own in choice.effects)
    return (
        f"Try --effects auto: a quick look finds errors beyond rigid geometry, in {listing(sorted(joints), 4)}. "
        f"Modelling them may cut the error by {5 * round(20 * (1 - choice.share_left))}% or more."
    )
