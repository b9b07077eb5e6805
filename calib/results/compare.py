"""The record of `calib compare` for two geometries, each with its effects."""

import numpy as np

from calib.arrays import Array, rms
from calib.errors import InputError
from calib.files.records import Record
from calib.files.toml_document import FORMAT
from calib.identify.frame_ambiguity import tool_twists
from calib.identify.tool_quantity import ORIENTATION, POSITION, Quantity, judged_in
from calib.model.commanded_poses import POSE
from calib.model.effects import Conditions
from calib.model.machine import Machine
from calib.model.pointing import only_rotates
from calib.model.winches import cable_per_reading
from calib.reports.parameters import shown_std
from calib.results.effect_sizes import effects_with_stds
from calib.results.geometry_result import Result
from calib.results.machine_or_result import workspace_states
from calib.trust.tool_movement import (
    backlash_twists,
    lengths_from_both_sides,
    reference_conditions,
    tool_movement,
)

# Two results agree if the tool's rms movement is at most this many times the expected one. A smaller factor reports
# noise as a change, and a larger one misses real changes. Chosen by judgement, and stated in docs/scripts.md. If a
# single Gaussian direction dominates the error, noise exceeds this factor about 1.2 % of the time.
_AGREEMENT_FACTOR = 2.5
# Share of the workspace samples that both machines must reach. With less, different machines would be compared on a
# small overlap. With more, samples lost at the edge could refuse a fair comparison. A round value chosen by judgement.
_MIN_REACHED_SHARE = 0.5
# The tool's variance in all three directions, as a multiple of that in the worst one, which a result stores. It must
# lie between 1 and 3, and a larger value misses more changes. Rigid fits of a real hexapod and two arms gave 1.4 to
# 1.6.
_ALL_DIRECTIONS = 1.5
# A movement below this, in mm, is the tolerance of the solver.
_LEAST_MOVEMENT = 1e-6


def comparison_record(first: Machine | Result, second: Machine | Result) -> Record:
    """Return how far the tool moves from one machine to the other, as `calib compare --json` prints it.

    Both machines get the same joint readings, which are the workspace samples of the first, from every direction of
    approach, and at the first's reference temperature and payload. The base and tool frames are aligned before the
    movement is measured; 'with_frames' has the movement without that alignment. 'expected' is the rms movement in mm
    that the two results' error bars predict for independent fits of one machine. A machine file has no error bars.
    'expected_orientation' is the same in degrees, if the comparison is 'judged_by' the orientation.
    """
    a, b = (source if isinstance(source, Machine) else source.machine for source in (first, second))
    if a.joints != b.joints:
        raise InputError(
            "the two results are of machines with different joints", "Compare results of one machine."
        )
    samples = workspace_states(first)
    readings, conditions = samples[:, : len(a.joints)], reference_conditions(a.effects, len(samples))
    states, other_states = (_states_at(machine, readings, conditions) for machine in (a, b))
    reached = ~np.isnan(states[:, 0] + other_states[:, 0])
    if reached.mean() < _MIN_REACHED_SHARE:
        raise InputError(
            "the second machine cannot reach the first one's workspace", "Compare results of one machine."
        )
    states, other_states, readings = states[reached], other_states[reached], readings[reached]
    growth = b.effects.growth(conditions)[0]
    is_pointing = only_rotates(a.kinematics) or any(
        judged_in(source.to_dict()["tool"]) is ORIENTATION
        for source in (first, second)
        if isinstance(source, Result)
    )
    judged = ORIENTATION if is_pointing else POSITION
    raw_twists, aligned_twists = tool_movement(
        a.kinematics, b.kinematics, states, other_states, growth, judged
    )
    swings = backlash_twists(b.effects, readings, other_states) - backlash_twists(a.effects, readings, states)
    moved, raw = _movement_sizes(aligned_twists, swings), _movement_sizes(raw_twists, swings)
    expected = {
        quantity.name: float(
            np.sqrt(_variance(first, states, quantity) + _variance(second, other_states, quantity))
        )
        for quantity in (POSITION, ORIENTATION)[: 1 + is_pointing]
    }
    if is_pointing and max(raw["position"]["worst"], expected["position"]) < _LEAST_MOVEMENT:
        # Neither model can displace the tool, which does not show that it stayed in place.
        moved["position"] = raw["position"] = None
        del expected["position"]
    worst = lengths_from_both_sides(aligned_twists[:, judged.part], swings[:, judged.part])[1].argmax()
    return {
        "format": FORMAT,
        "judged_by": judged.name,
        **moved,
        "with_frames": raw,
        "worst_at": dict(zip(POSE, a.kinematics.poses(states)[worst], strict=True)),
        "expected": expected.get("position"),
        "expected_orientation": expected.get("orientation"),
        "within_error_bars": all(
            moved[name]["rms"] <= _AGREEMENT_FACTOR * size + 1e-9
            for name, size in expected.items()
            if name == judged.name or size > _LEAST_MOVEMENT
        ),
        "parameters": _changes(_parameters(first), _parameters(second)),
        "effects": _effect_changes(effects_with_stds(first, states), effects_with_stds(second, other_states)),
    }


def _states_at(machine: Machine, readings: Array, conditions: Conditions) -> Array:
    states = machine.kinematics.forward(readings)
    return machine.effects.true_states(readings, states, conditions) if machine.effects else states


def _movement_sizes(twists: Array, swings: Array) -> Record:
    """Return the rms and the largest translation (mm) and rotation (degrees) of `twists` (n, 6) and their `swings`."""
    lengths = {
        key: lengths_from_both_sides(twists[:, part], swings[:, part])
        for key, part in (("position", slice(3)), ("orientation", slice(3, 6)))
    }
    return {key: {"rms": rms(typical), "worst": worst.max()} for key, (typical, worst) in lengths.items()}


def _variance(result: Machine | Result, states: Array, quantity: Quantity) -> float:
    """Return the mean square error of the tool's position or orientation at `states`, from a result's error bars.

    The part that a change of the base and tool frames can absorb is left out.
    """
    if isinstance(result, Machine):
        return 0.0
    if fitted := result.to_dict().get("effects"):
        # The stored covariance lacks the effects, whose errors largely cancel those of the geometry.
        stored = _ALL_DIRECTIONS * float(np.mean(result.accuracy[f"{quantity.name}_std"].fillna(0) ** 2))
        return stored + _backlash_variance(result.machine, fitted, states, quantity)
    twists = tool_twists(
        result.machine.kinematics, states, list(result.covariance.index), np.eye(12), judged=quantity
    )[:, quantity.part]
    return float(
        np.einsum("nai,ij,naj->", twists, result.covariance.to_numpy(float), twists, optimize=True)
        / len(states)
    )


def _backlash_variance(machine: Machine, fitted: list[Record], states: Array, quantity: Quantity) -> float:
    """Return the mean square error that the σ of the `fitted` backlash gives the tool's position or orientation."""
    stds = {effect["joint"]: effect["std"] for effect in fitted if effect["name"] == "backlash"}
    lags = np.array([stds.get(joint, 0.0) / 2 for joint in machine.joints]) / cable_per_reading(
        machine.kinematics
    )
    assembly = machine.kinematics.assembly(states, machine.joints)
    return float(
        ((assembly.total_twist(assembly.platform)[:, quantity.part] * lags) ** 2).sum() / len(states)
    )


def _parameters(source: Machine | Result) -> Record:
    """Return each parameter's value, σ and unit."""
    if isinstance(source, Machine):
        return {name: (p.value, 0.0, p.unit) for name, p in source.settings.items()}
    record = source.to_dict()
    return {
        name: (p["value"], shown_std(record, name), p["unit"]) for name, p in record["parameters"].items()
    }


def _changes(first: Record, second: Record) -> Record:
    """Return both values of each parameter that the two share, and the σ of their difference."""
    return {
        name: {
            "first": value,
            "second": second[name][0],
            "std": float(np.hypot(std, second[name][1])),
            "unit": unit,
        }
        for name, (value, std, unit) in first.items()
        if name in second
    }


def _effect_changes(first: Record, second: Record) -> list[Record]:
    """Return both sizes of each effect and the σ of their difference. A size that is not modelled is None."""
    changes = []
    for key, effect in (first | second).items():
        before, after = first.get(key, {}), second.get(key, {})
        changes.append(
            {
                "name": effect["name"],
                "joint": effect["joint"],
                "first": before.get("size"),
                "second": after.get("size"),
                "std": float(np.hypot(before.get("std", 0.0), after.get("std", 0.0))),
                "unit": effect["unit"],
            }
        )
    return changes
