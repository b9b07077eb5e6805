"""Checking paths against obstacles, joint limits and singularities.

A search ranks many paths by a quick graded penalty, and then gives the best ones a full check.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from calib.arrays import Array
from calib.model.machine import Machine
from calib.model.region import is_dextrous, states_at
from calib.model.singularities.crossings import along
from calib.model.singularities.hold import NEAR
from calib.model.tensions import ROUNDING_SLACK

# The number of samples with which the check for contact starts, before it adds more near obstacles. Limits and
# singularities are checked at five times as many. More cost time, and fewer could miss a brief excursion. A round
# value chosen by judgement.
_CONTACT_SAMPLES = 400


@dataclass(frozen=True)
class CollisionScene:
    """A machine among its obstacles. Paths are given in the coordinates `names`: joints, or pose coordinates."""

    machine: Machine
    names: Sequence[str]

    def states(self, values: Array) -> Array:
        """Return the states (..., variables) at the coordinates `values` (..., names), with NaN if out of reach."""
        if list(self.names) == self.machine.joints:
            if not self.machine.structure.closures:
                return values
            return self.machine.kinematics.forward(values.reshape(-1, len(self.names))).reshape(
                *values.shape[:-1], -1
            )
        return states_at(self.machine, self.names, values.reshape(-1, len(self.names))).reshape(
            *values.shape[:-1], -1
        )

    def _past_limits(self, states: Array) -> Array:
        """Return how far each joint is past its limits, as a share of the joint's scale. It is zero within them."""
        return np.maximum(self.machine.beyond_limits(states), 0) / self.machine.kinematics.scales

    def penalty_and_length(self, states: Array) -> tuple[Array, Array]:
        """Return a penalty and the length of the tool's path in mm, for `states` (paths, samples, variables).

        The penalty is zero for a path that looks free. It grows with the depth of a collision, the distance past a
        joint limit, and the number of samples that are out of reach or break the bounds on transmission or tension.
        """
        machine, flat = self.machine, states.reshape(-1, states.shape[2])
        lines = machine.obstacles.machine_segments(machine.kinematics.place(flat)).reshape(
            *states.shape[:2], -1, 2, 3
        )
        moves = np.linalg.norm(np.diff(lines, axis=1), axis=-1)
        gaps = machine.obstacles.clearances(lines).min(axis=-1)
        # A link is clear between two samples if it moves less than the sum of its clearances at those samples.
        depths = np.maximum(moves.max(axis=-1) - gaps[:, 1:] - gaps[:, :-1], 0) / machine.kinematics.size
        lost = np.isnan(flat[:, 0]) | ~is_dextrous(machine, flat) | ~machine.cables.hold(flat)
        penalty = np.nansum(depths, axis=(1, 2)) + np.nansum(self._past_limits(states), axis=(1, 2))
        return penalty + lost.reshape(states.shape[:2]).sum(axis=1), np.nansum(moves[:, :, 0, 0], axis=1)

    def objection(self, values_at: Callable[[Array], Array], count: int = _CONTACT_SAMPLES) -> str:
        """Return why a path may not be taken, as the end of a sentence, or '' if the path is free.

        `values_at` maps fractions of the path, from 0 to 1, to coordinates (rows, names).
        """
        machine, states = self.machine, self.states(values_at(np.linspace(0, 1, 5 * count)))
        if np.isnan(states).any():
            return "is out of reach, or beyond a singularity"
        if (past := self._past_limits(states).max(axis=0)).max() > 1e-9:
            return f"is past the limit of {machine.structure.variables[past.argmax()]}"
        if (along(machine.kinematics, states[None]).least < NEAR).any():
            return "is at or near a singularity"
        if not is_dextrous(machine, states).all():
            return "breaks the bounds on transmission"
        if not machine.cables.hold(states, ROUNDING_SLACK).all():
            return "cannot be held within the cables' tension limits"
        contact = machine.obstacles.contact(
            lambda shares: machine.kinematics.place(self.states(values_at(shares))), count
        )
        return f"touches {contact[0]}" if contact else ""


def with_penalty(cost: Array, penalty: Array) -> Array:
    """Return costs in which every penalised path ranks behind every free path, in the order of its penalty."""
    return np.where(penalty > 0, 1000 + 100 * penalty, np.minimum(np.nan_to_num(cost, nan=999), 999))
