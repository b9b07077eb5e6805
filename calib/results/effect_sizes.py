"""The size of each of a machine's effects as one number, for `calib show`, `calib compare` and `calib history`."""

from dataclasses import replace

import numpy as np

from calib.arrays import Array, rms
from calib.files.records import Record
from calib.model.effects import Conditions
from calib.model.effects.kinds import Backlash, Compliance, Effect, Scale, Thermal
from calib.model.machine import Machine
from calib.reports.text.machine import effect_label
from calib.results.geometry_result import Result

_PPM = 1e6


def effect_sizes(machine: Machine, states: Array) -> dict[str, Record]:
    """Return the `name`, `joint`, `size` and `unit` of each effect, under a label such as 'backlash of q1'.

    Effects of one name on one joint count as one. Backlash, scale and the growth of the whole machine have the size
    that the machine file gives. The size of any other effect is its rms error at the `states`.
    """
    sizes = {}
    for key, group in _groups(machine).items():
        size, unit = _size(machine, group, states)
        sizes[key] = {"name": group[0].name, "joint": group[0].joint or None, "size": size, "unit": unit}
    return sizes


def effects_with_stds(source: Machine | Result, states: Array) -> dict[str, Record]:
    """Return `effect_sizes` with the `std` of each size, which is 0 for an effect that was not fitted."""
    machine, shares = (
        (source, {}) if isinstance(source, Machine) else (source.machine, _relative_stds(source))
    )
    return {
        key: entry | {"std": shares.get(key, 0.0) * abs(entry["size"])}
        for key, entry in effect_sizes(machine, states).items()
    }


def effects_variance(result: Result, states: Array) -> float:
    """Return the mean square error of the tool's position (mm²) at `states` that the effects' error bars give.

    A result does not store how the effects correlate, so each counts as independent of the others and of the geometry.
    """
    machine, shares, total = result.machine, _relative_stds(result), 0.0
    if not shares:
        return total
    assembly = machine.kinematics.assembly(states, machine.joints)
    rates, readings = assembly.total_twist(assembly.platform)[:, :3], states[:, : len(machine.joints)]
    rising = Conditions.unknown(*readings.shape)._replace(directions=np.ones(readings.shape))
    for key, group in _groups(machine).items():
        errors = replace(machine.effects, entries=group).joint_errors(readings, states, rising)
        total += float(np.nanmean(((shares.get(key, 0.0) * rates * errors[:, None]) ** 2).sum(axis=(1, 2))))
    return total


def _relative_stds(result: Result) -> dict[str, float]:
    """Return the σ of each fitted effect as a share of its size. Results of older releases have none."""
    fitted = result.to_dict().get("effects", [])
    return {
        effect_label(e["name"], e["joint"]): e["std"] / abs(e["size"])
        for e in fitted
        if e["size"] and e["std"]
    }


def _groups(machine: Machine) -> dict[str, list[Effect]]:
    groups: dict[str, list[Effect]] = {}
    for effect in machine.effects:
        groups.setdefault(effect_label(effect.name, effect.joint), []).append(effect)
    return groups


def _size(machine: Machine, group: list[Effect], states: Array) -> tuple[float, str]:
    first, total = group[0], float(sum(effect.sizes[:1].sum() for effect in group))
    if not first.joint:
        return total * _PPM, "ppm/K"
    unit = machine.structure.units[first.joint]
    if isinstance(first, Backlash | Scale):
        return (total, unit) if isinstance(first, Backlash) else (total * _PPM, "ppm")
    readings, effects = states[:, : len(machine.joints)], replace(machine.effects, entries=group)
    conditions = Conditions.unknown(*readings.shape)
    if isinstance(first, Thermal):
        conditions.temperature[:], unit = first.reference + 1, f"{unit}/K"
    elif isinstance(first, Compliance) and not effects.joint_errors(readings, states).any():
        conditions.payload[:], unit = (first.reference or 0.0) + 1, f"{unit}/kg"
    errors = effects.joint_errors(readings, states, conditions)[:, machine.joints.index(first.joint)]
    return rms(errors[~np.isnan(errors)]), f"{unit} rms"
