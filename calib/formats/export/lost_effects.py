"""What the user is told when an export leaves out effects such as backlash and sag."""

from collections.abc import Collection

import numpy as np

from calib.arrays import rms
from calib.errors import listing
from calib.formats.controllers.base import NamedValues
from calib.formats.export.refit import Target, export_cost, refitted_parameters
from calib.model.effects import Conditions
from calib.model.effects.kinds import Backlash, Compliance, Thermal
from calib.trust.tool_movement import reference_conditions


def geometry_alone(target: Target, fixed: Collection[str]) -> tuple[NamedValues, dict[str, float]]:
    """Return the parameters for a program that has our model but no effects, and their cost.

    The `fixed` parameters keep their values, since the program may have no place for them.
    """
    values = dict(target.machine.kinematics.parameters)
    if target.lost:
        values = refitted_parameters(target, {name: values[name] for name in fixed})
    return values, export_cost(target, values)


def lost_effects_notes(target: Target, cost: dict[str, float]) -> list[str]:
    """Return what is left out, what that costs, and how to get the rest."""
    if not target.lost:
        return []
    kinds = listing(dict.fromkeys(effect.name for effect in target.lost), 6)
    sides = ", with backlash from both sides" * any(isinstance(effect, Backlash) for effect in target.lost)
    refitted = (
        f"It cannot hold the machine's effects ({kinds}), so the geometry is refitted to do best without them. "
        f"In all, the export costs {cost['rms']:.4f} mm rms and {cost['worst']:.4f} mm at worst "
        f"over the workspace{sides}."
    )
    advice = (
        "To compensate the effects too, leave the controller on the nominal geometry "
        "and correct the targets with 'calib correct'."
    )
    return [refitted, *_condition_notes(target), advice]


def _condition_notes(target: Target) -> list[str]:
    """Return the temperature and the payload for which the cost holds, and how far others move the tool."""
    usual = reference_conditions(target.machine.effects, len(target.states))
    notes = []
    if any(isinstance(effect, Thermal) for effect in target.lost):
        moved = _movement(target, usual, usual._replace(temperature=usual.temperature + 1))
        notes.append(
            f"That holds at {usual.temperature[0]:g} °C. Each kelvin moves the tool by {moved:.4f} mm rms."
        )
    if any(isinstance(effect, Compliance) and effect.payloads for effect in target.lost):
        moved = _movement(target, usual, usual._replace(payload=usual.payload + 1))
        notes.append(
            f"That holds for a payload of {usual.payload[0]:g} kg. Each kg moves the tool by {moved:.4f} mm rms."
        )
    return notes


def _movement(target: Target, before: Conditions, after: Conditions) -> float:
    """Return the rms distance (mm) that the tool moves when the conditions change."""
    effects = target.machine.effects
    first, second = (
        effects.grown(effects.kinematics.poses(effects.true_states(target.commands, target.states, at)), at)
        for at in (before, after)
    )
    distances = np.linalg.norm((second - first)[:, :3], axis=1)
    return rms(distances[~np.isnan(distances)])
