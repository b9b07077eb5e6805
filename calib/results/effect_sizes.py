"""The size of each of a machine's effects as one number, for `calib show`, `calib compare` and `calib history`."""

import numpy as np

from calib.arrays import Array
from calib.files.records import Record
from calib.model.effects import Conditions
from calib.model.effects.kinds import KINDS, Compliance, Curve, Effect, Situation
from calib.model.effects.sizes import size_of
from calib.model.machine import Machine
from calib.reports.text.machine import effect_label
from calib.results.geometry_result import Result

_PPM = 1e6
_FRACTIONS = {"": "ppm", "1/K": "ppm/K"}


def effect_sizes(machine: Machine, states: Array) -> dict[str, Record]:
    """Return the `name`, `joint`, `size` and `unit` of each effect, under a label such as 'backlash of q1'.

    The sizes are those of `size_of` at the `states`, with fractions in ppm. A sag is taken with the payload 1 kg above
    and below its reference, so that the part which depends on the payload counts too.
    """
    sizes = {}
    for key, group in _groups(machine).items():
        first = group[0]
        size, _, unit = size_of(group, _situations(machine, first, states))
        if unit in _FRACTIONS:
            size, unit = size * _PPM, _FRACTIONS[unit]
        unit += " rms" * isinstance(first, Curve | Compliance)
        sizes[key] = {"name": first.name, "joint": first.joint or None, "size": size, "unit": unit}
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


def _situations(machine: Machine, effect: Effect, states: Array) -> list[Situation]:
    readings = states[:, : len(machine.joints)]
    unknown = Conditions.unknown(*readings.shape)
    payloads = (effect.reference or 0.0) + np.array([-1, 1]) if isinstance(effect, Compliance) else [np.nan]
    return [
        machine.effects.situation(readings, states, unknown._replace(payload=np.full(len(states), payload)))
        for payload in payloads
    ]
