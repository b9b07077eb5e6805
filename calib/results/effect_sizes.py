"""The size of each of a machine's effects as one number, for `calib show`, `calib compare` and `calib history`."""

from dataclasses import replace

import numpy as np

from calib.arrays import Array
from calib.files.records import Record
from calib.model.effects.kinds import KINDS, Backlash, Cyclic, Effect, Scale, Thermal
from calib.model.machine import Machine
from calib.model.winches import cable_per_reading
from calib.reports.text.machine import effect_label
from calib.results.geometry_result import Result

_PPM = 1e6


def effect_sizes(machine: Machine, states: Array) -> dict[str, Record]:
    """Return the `name`, `joint`, `size` and `unit` of each effect, under a label such as 'backlash of q1'.

    Effects of one name on one joint count as one. Backlash, scale and thermal growth have their first size in the
    machine file. Cyclic errors have their amplitude. A curve or a sag has its rms at the `states`, without the mean,
    which cannot be told from the joint's zero. A winch's sizes are in mm of cable.
    """
    sizes = {}
    for key, group in _groups(machine).items():
        size, unit = _size(machine, group, states)
        sizes[key] = {"name": group[0].name, "joint": group[0].joint or None, "size": size, "unit": unit}
    return sizes


def effects_with_stds(source: Machine | Result, states: Array) -> dict[str, Record]:
    """Return `effect_sizes` with the `std` of each size, which is 0 for an effect that was not fitted."""
    sizes = effect_sizes(source if isinstance(source, Machine) else source.machine, states)
    variances = dict.fromkeys(sizes, 0.0)
    # Results of older releases have no such key.
    for fitted in [] if isinstance(source, Machine) else source.to_dict().get("effects", []):
        key = effect_label(fitted["name"], fitted["joint"])
        if key not in sizes:
            continue
        if sizes[key]["unit"].endswith(" rms"):  # the fit took its rms over other poses
            factor = sizes[key]["size"] / (fitted["size"] or np.inf)
        else:
            factor = _PPM if sizes[key]["unit"].startswith("ppm") else 1.0
        variances[key] += (factor * fitted["std"]) ** 2
    return {key: entry | {"std": float(np.sqrt(variances[key]))} for key, entry in sizes.items()}


def _groups(machine: Machine) -> dict[str, list[Effect]]:
    groups: dict[str, list[Effect]] = {}
    kinds, joints = list(KINDS), ["", *machine.joints]
    for effect in sorted(
        machine.effects, key=lambda effect: (kinds.index(effect.name), joints.index(effect.joint))
    ):
        groups.setdefault(effect_label(effect.name, effect.joint), []).append(effect)
    return groups


def _size(machine: Machine, group: list[Effect], states: Array) -> tuple[float, str]:
    first, total = group[0], float(sum(effect.sizes[:1].sum() for effect in group))
    if not first.joint or isinstance(first, Scale):
        return total * _PPM, "ppm" if first.joint else "ppm/K"
    number, unit = machine.joints.index(first.joint), machine.structure.units[first.joint]
    factor = float(cable_per_reading(machine.kinematics)[number])
    if isinstance(first, Backlash | Thermal):
        return total * factor, unit + "/K" * isinstance(first, Thermal)
    if isinstance(first, Cyclic):
        return float(np.linalg.norm([effect.sizes for effect in group])) * factor, unit
    errors = replace(machine.effects, entries=group).joint_errors(states[:, : len(machine.joints)], states)
    return float(np.nanstd(errors[:, number])) * factor, f"{unit} rms"
