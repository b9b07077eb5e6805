"""Poses and configurations as users give them, such as 'x=400,y=300' or 'q1=10', and the timed table of a motion."""

import re
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from calib.arguments import require_choice, require_within
from calib.arrays import Array
from calib.errors import InputError
from calib.files.text import normalise_typography
from calib.model.commanded_poses import POSE, POSE_UNITS, CommandedPoses
from calib.model.machine import Machine
from calib.model.newton import SolverUnknowns, solve
from calib.model.reference_configuration import without_whole_turns
from calib.model.region import independent_coordinates
from calib.model.singularities.cautions import singularity_before
from calib.tables.writer import table_with_units

# Values of joints or of pose coordinates, as text or by name.
PoseArgument = str | Mapping[str, float]
# The number of starting points for an arm's inverse kinematics. More cost time, and fewer may miss a branch. Chosen
# by judgement.
_INVERSE_STARTS = 96


def parse_pose_argument(place: PoseArgument, names: Sequence[str]) -> dict[str, float]:
    """Return the values that `place` gives, by name. A name that is not among `names` raises an InputError."""
    if isinstance(place, str):
        pairs = [
            part.partition("=")
            for part in re.sub(r"\s*=\s*", "=", normalise_typography(place)).replace(",", " ").split()
        ]
        try:
            place = {name: float(value) for name, _, value in pairs}
        except ValueError:
            raise InputError(f"'{place}' is not a place", "Write it like 'x=400,y=12.5'.") from None
    for name, value in place.items():
        require_choice("joint or coordinate", name, names)
        require_within(name, value, -1e9, 1e9)
    return {name: float(value) for name, value in place.items()}


def pose_with_overrides(machine: Machine, state: Array, given: Mapping[str, float]) -> Array:
    """Return the tool's pose (6,) at `state`, with the `given` coordinates replaced."""
    own = machine.kinematics.poses(state[None])[0]
    return np.array([given.get(name, value) for name, value in zip(POSE, own, strict=True)])


def controlled_coordinates(machine: Machine, given: Sequence[str]) -> list[str]:
    """Return the pose coordinates that are controlled in a move to the `given` ones.

    They are the machine's independent coordinates, except that an arm's angles are left free unless they are given.
    """
    if not given:
        raise InputError("the goal names no coordinate", "Write it like 'x=400,y=300'.")
    independent = independent_coordinates(machine.kinematics, tuple(given))
    if surplus := set(given) - set(np.array(POSE)[independent]):
        raise InputError(f"{min(surplus)} cannot be set on this machine", "Leave it out.", machine.file)
    free_to_turn = not machine.structure.closures
    return [
        name
        for n, name in enumerate(POSE)
        if independent[n] and not (n > 2 and free_to_turn and name not in given)
    ]


def states_for_argument(machine: Machine, place: PoseArgument | None, base: Array, what: str) -> Array:
    """Return the states (n, variables) that satisfy `place`, the nearest to the state `base` first.

    Joints or controlled coordinates that `place` omits keep their values at `base`. `what` names the argument in error
    messages.
    """
    kinematics, given = machine.kinematics, parse_pose_argument(place or {}, [*machine.joints, *POSE])
    cause = f"the {what} is out of the machine's reach"
    if set(given) <= set(machine.joints):
        readings = np.array(
            [[given.get(joint, value) for joint, value in zip(machine.joints, base, strict=False)]]
        )
        states = kinematics.forward(readings) if given else base[None]
    elif set(given) <= set(POSE):
        goals = CommandedPoses(
            pose_with_overrides(machine, base, given)[None],
            np.isin(POSE, controlled_coordinates(machine, list(given))),
        )
        states = (
            kinematics.inverse(goals.poses, goals.given)
            if machine.structure.closures
            else _arm_configurations(machine, goals, base)
        )
        if np.isnan(states).any() and (
            between := singularity_before(kinematics, base, goals.poses[0], goals.given)
        ):
            cause = f"the {what} lies beyond {between}"
    else:
        raise InputError(f"the {what} mixes joints and pose coordinates", "Give one or the other.")
    if not len(states := states[~np.isnan(states[:, 0])]):
        raise InputError(cause, "Correct it.", machine.file)
    return states


def _arm_configurations(machine: Machine, goals: CommandedPoses, base: Array) -> Array:
    """Return configurations in which an arm reaches the commanded pose, the nearest to `base` first.

    They come from Newton's method with scattered starts, so the same configuration may appear more than once.
    """
    kinematics, count, (low, high) = machine.kinematics, len(base), machine.limits()
    scatter = np.linspace(0, 3, _INVERSE_STARTS)[:, None] * np.random.default_rng(0).uniform(
        -1, 1, (_INVERSE_STARTS, count)
    )
    states, errors = solve(
        lambda states, rows: goals.errors(kinematics.place(states), 0 * rows, kinematics.size),
        SolverUnknowns(np.arange(count), kinematics.scales, np.zeros(count)),
        base + kinematics.scales * scatter,
    )
    limited = np.isfinite(low) & np.isfinite(high)
    middle = np.where(limited, np.nan_to_num(low) / 2 + np.nan_to_num(high) / 2, base)
    states = without_whole_turns(machine.structure, states[errors < 1e-6], middle)
    return states[np.argsort(np.abs((states - base) / kinematics.scales).sum(axis=1))]


def timed_table(machine: Machine, times: Array, states: Array) -> pd.DataFrame:
    """Return a table of t, the joints and goal_x to goal_yaw, with the units in `attrs['units']`.

    If the machine has effects, `attrs['notes']` says that the joints do not allow for them.
    """
    units = {"t": "s"} | {joint: machine.structure.units[joint] for joint in machine.joints}
    units |= {f"goal_{name}": unit for name, unit in POSE_UNITS.items()}
    values = np.column_stack([times, states[:, : len(machine.joints)], machine.kinematics.poses(states)])
    table = table_with_units(values, units)
    if machine.effects:
        table.attrs["notes"] = [
            "The planned joints do not allow for the machine's effects, such as backlash and sag. "
            "For readings that do, give this table to 'calib ik'."
        ]
    return table
