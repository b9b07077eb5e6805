"""The effects of a machine as unknowns of a fit: their terms in the measured rows, and their fitted sizes."""

from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np

from calib.arrays import Array
from calib.identify.effects import EffectTerms
from calib.identify.estimator import Estimate
from calib.model.effects.kinds import Effect, Situation
from calib.model.winches import cable_per_reading


def situations_of(
    fitted: Estimate, rows: Sequence[Array] | None = None, needed: Collection[str] = ()
) -> list[list[Situation]]:
    """Return the situation of each configuration of each measurement, for its `rows` or else for all of them.

    The geometry is the fitted one. Redundant readings are taken as the fit corrected them: as they were read, they
    share their noise with the residuals, so that terms built from them would seem to explain some of it. A bad cell is
    refused if its condition is `needed`.
    """
    problem, offsets = fitted.problem, fitted.point.offsets
    kinematics = problem.machine.kinematics.with_parameters(problem.parameters(offsets))
    situations = []
    for index, states in enumerate(fitted.point.states):
        measurement, own = problem.corrected(index, offsets), rows[index] if rows else slice(None)
        near = np.where(np.isnan(states), measurement.states, states)[own]
        readings = near[:, :, : kinematics.sensed] - measurement.joint_errors[own]
        gravity = problem.machine.effects.gravity
        situations.append(
            [
                Situation(kinematics, gravity, readings[:, number], near[:, number], conditions.take(own))
                for number, conditions in enumerate(measurement.conditions(needed))
            ]
        )
    return situations


def terms_of(
    effect: Effect, situations: Sequence[Sequence[Situation]], root: Array | None = None
) -> EffectTerms:
    """Return the terms of an effect in the `situations`: one for each column of sizes in `root`, or for each size."""
    first = situations[0][0]
    joints = [first.number(effect.joint)] if effect.joint else []
    sizes = np.eye(len(effect.sizes)) if root is None else root
    sizes = sizes * cable_per_reading(first.kinematics)[joints].prod()
    shapes = {
        index: np.nan_to_num(np.stack([effect.errors(situation, sizes) for situation in own], axis=1))
        for index, own in enumerate(situations)
    }
    return EffectTerms(joints, shapes, 1.0)


def fitted_effects(fitted: Estimate) -> list[Effect]:
    """Return the effects that the fit had as unknowns, with their fitted sizes."""
    problem = fitted.problem
    return [
        modelled.effect.with_sizes(modelled.root @ fitted.point.offsets[own])
        for modelled, own in zip(problem.modelled, problem.modelled_slices, strict=True)
    ]


def all_effects(fitted: Estimate) -> list[Effect]:
    """Return the effects of the machine file and those of the fit. Two of the same form are added into one."""
    effects = list(fitted.problem.machine.effects)
    for new in fitted_effects(fitted):
        same = next((number for number, old in enumerate(effects) if old.has_form_of(new)), None)
        if same is None:
            effects.append(new)
        else:
            effects[same] = replace(new, sizes=new.sizes + effects[same].sizes)
    return effects
