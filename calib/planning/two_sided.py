"""Visiting a pose twice, so that each joint arrives once in each direction. The difference shows its backlash."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from calib.arrays import Array
from calib.errors import InputError
from calib.model.commanded_poses import POSE_UNITS
from calib.model.effects.kinds import Backlash
from calib.model.machine import Machine
from calib.model.region import Region, region_coordinates, states_at
from calib.model.singularities.hold import nearly_singular
from calib.motion.joint_travel import approach_cells

# The constants below are all round values chosen by judgement.

# The least travel of each joint in the last move to a pose, as a share of its scale; docs/measuring.md states it. Less
# may not take up the play. More pushes the poses further from the rim of the workspace, where they say the most.
_RUN_UP = 0.01
# Redundant joints cannot all move equally far. The move is lengthened by up to this factor for the slowest of them.
# Less leaves that joint's play not taken up, and more makes long moves for a joint that hardly takes part.
_MOST_LENGTHENING = 4
# The longest last move, as a share of the region's half width. A longer one crowds the poses into the middle of a
# narrow region, and a shorter one takes up less play there.
_LONGEST_MOVE = 0.6
# The number of random patterns of directions that are drawn for a pose, and the number with the shortest moves that are
# tried. Keeping a smaller part gives shorter moves, but fewer different patterns, which tell the joints apart.
_PATTERNS_DRAWN, _PATTERNS_TRIED = 8, 4
# A pose without room on both sides is tried at these shares of its distance from the middle. More steps keep it nearer
# to its planned place, and take longer.
_SHARES = (1.0, 0.95, 0.9, 0.8, 0.6, 0.3)
# The step of the finite differences, as a share of the half width. It lies far above the solver's error.
_DIFFERENCE = 0.01


def two_sided_visits(region: Region, state: Array, seed: int) -> Iterator[Array]:
    """Yield ways to visit `state`, or a place near it, from both sides. The nearest come first.

    Each is an array (3, variables) of states: the place to measure at, and the two from which it is approached. All
    three keep the region's bounds. `seed` decides which joints move the same way.
    """
    machine, kinematics = region.machine, region.machine.kinematics
    values = state if region.names == machine.joints else region_coordinates(machine, state[None])[1][0]
    place = (values - region.middle) / np.where(region.half_width > 0, region.half_width, np.inf)
    if not len(moves := _last_moves(region, place, np.random.default_rng(seed))):
        return
    room = 0.999 - np.abs(moves)
    for share in _SHARES:
        centres = np.clip(share * place, -room, room)
        places = np.stack([centres, centres - moves, centres + moves], axis=1).reshape(-1, len(place))
        states = region.states(places)
        allowed = ~np.isnan(states[:, 0])
        allowed &= region.bound_usage(places, states).max(axis=1) <= 1
        allowed[allowed] = ~nearly_singular(kinematics, states[allowed])
        yield from states.reshape(len(moves), 3, -1)[allowed.reshape(-1, 3).all(axis=1)]


def _run_ups(machine: Machine) -> Array:
    """Return how far each joint should travel to take up its play: at least twice any backlash that is declared."""
    declared = [
        sum(abs(e.sizes[0]) for e in machine.effects if isinstance(e, Backlash) and e.joint == joint)
        for joint in machine.joints
    ]
    return np.maximum(_RUN_UP * machine.kinematics.joint_scales, 2 * np.array(declared))


def _last_moves(region: Region, place: Array, rng: np.random.Generator) -> Array:
    """Return some changes (moves, names) of `place` in each of which every joint travels its run-up, or none."""
    machine = region.machine
    steps = np.where(place > 0, -_DIFFERENCE, _DIFFERENCE)
    values = region.middle + region.half_width * np.vstack([place, place + np.diag(steps)])
    states = values if region.names == machine.joints else states_at(machine, region.names, values)
    joints = states[:, : len(machine.joints)] / _run_ups(machine)
    if np.isnan(rates := (joints[1:] - joints[0]) / steps[:, None]).any():
        return np.zeros((0, len(place)))
    moves = rng.choice([-1.0, 1.0], (_PATTERNS_DRAWN, rates.shape[1])) @ np.linalg.pinv(rates, 1e-6)
    least = np.abs(moves @ rates).min(axis=1)
    moves /= np.maximum(least, 1 / _MOST_LENGTHENING)[:, None]
    lengths = np.abs(moves).max(axis=1)
    best = np.lexsort([lengths, least < 1 / _MOST_LENGTHENING])[:_PATTERNS_TRIED]
    best = best[np.lexsort([best, least[best] < 1 / _MOST_LENGTHENING])]
    return moves[best] / np.maximum(lengths[best] / _LONGEST_MOVE, 1)[:, None]


def two_sided_table(region: Region, states: Array, seeds: Sequence[int]) -> pd.DataFrame:
    """Return a plan with two rows for each of the `states`.

    A row has the joints and the pose at which to measure, the same with 'via_' for the place to come from, and the
    directions in which the joints then arrive.
    """
    machine, kinematics = region.machine, region.machine.kinematics
    joint_units = {joint: machine.structure.units[joint] for joint in machine.joints}
    units = joint_units | {f"goal_{name}": unit for name, unit in POSE_UNITS.items()}
    units |= {f"via_{name}": unit for name, unit in (joint_units | POSE_UNITS).items()}
    rows, run_ups = [], _run_ups(machine)
    for state, seed in zip(states, seeds, strict=True):
        if (visit := next(two_sided_visits(region, state, seed), None)) is None:
            mend = "Widen [workspace] or the limits, or leave out --both-sides."
            raise InputError("there is no room to approach a pose from both sides", mend, machine.file)
        goal, *starts = np.hstack([visit[:, : kinematics.sensed], kinematics.poses(visit)])
        for start in starts:
            # A joint that hardly takes part may reverse on the way, so its direction is left open.
            travel = (goal - start)[: kinematics.sensed]
            directions = np.sign(travel) * (np.abs(travel) > run_ups / _MOST_LENGTHENING)
            rows.append(
                dict(zip(units, [*goal, *start], strict=True)) | approach_cells(kinematics, directions)
            )
    table = pd.DataFrame(rows)
    table.attrs["units"] = units
    return table
