"""The way in which each joint last moved, as a controller takes the tool along straight lines."""

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from calib.arrays import Array
from calib.model.effects.conditions import APPROACH, MIN_MOVE, directions_of_travel
from calib.model.kinematics import Kinematics

# The shares of a straight move at which the joints are solved, since a joint can reverse on the way. They crowd towards
# the end, where a short reversal decides the direction. More cost time at every move. With this many, a test finds the
# directions that 2,000 even samples give.
_SHARES = 1 - np.linspace(1, 0, 32) ** 2


@dataclass(frozen=True, eq=False)
class JointTravel:
    """A machine at `pose` (6,), of which its controller commands the coordinates in the mask `axes`.

    `directions` (joints,) is +1 or −1 for the way in which each joint last moved, and 0 if that is not known. `turns`
    is where each joint would count a reversal from, relative to where it is: the furthest place in its direction.
    """

    kinematics: Kinematics
    axes: Array
    pose: Array
    directions: Array
    turns: Array

    @classmethod
    def at(
        cls, kinematics: Kinematics, axes: Array, pose: Array, directions: Array | None = None
    ) -> "JointTravel":
        """Return a machine that has come to `pose` in the given `directions`, or else in unknown ones."""
        zeros = np.zeros(kinematics.sensed)
        return cls(kinematics, axes, pose.copy(), zeros if directions is None else directions, zeros)

    def moved_to(self, *waypoints: Array) -> "JointTravel":
        """Return the machine after straight moves to each of the `waypoints` in turn."""
        if (np.array(waypoints) == self.pose).all():
            return self
        kinematics, pose = self.kinematics, waypoints[-1]
        poses = np.vstack([a + np.outer(_SHARES, b - a) for a, b in pairwise([self.pose, *waypoints])])
        joints = kinematics.inverse(poses, self.axes)[:, : kinematics.sensed]
        if np.isnan(joints).any():
            return self.at(kinematics, self.axes, pose)
        rotary = [kinematics.structure.units[joint] == "deg" for joint in kinematics.structure.joints]
        joints = np.where(rotary, np.unwrap(joints, period=360, axis=0), joints)
        # Two rows in front stand for all the earlier moves.
        turns = joints[0] + self.turns
        joints = np.vstack([turns - 2 * MIN_MOVE * kinematics.joint_scales * self.directions, turns, joints])
        history = directions_of_travel(kinematics, joints)
        directions = history[-1]
        since_reversal = np.logical_and.accumulate((history == directions)[::-1], axis=0)[::-1]
        furthest = np.where(since_reversal, directions * joints, -np.inf).argmax(axis=0)
        turns = joints[furthest, np.arange(len(furthest))] - joints[-1]
        return replace(self, pose=pose.copy(), directions=directions, turns=turns)


def approach_columns(kinematics: Kinematics) -> list[str]:
    """Return the name of the column that holds each joint's direction of approach."""
    return [f"{joint}_{APPROACH}" for joint in kinematics.structure.joints]


def approach_cells(kinematics: Kinematics, directions: Array) -> dict[str, str]:
    """Return the `directions` (joints,) as the cells of a table's row: '+', '-', or '' if not known."""
    cells = ["+" if direction > 0 else "-" if direction < 0 else "" for direction in directions]
    return dict(zip(approach_columns(kinematics), cells, strict=True))
