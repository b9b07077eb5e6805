"""The guard, which checks a path against the workspace, the joint limits, singularities and obstacles."""

from collections.abc import Iterator, Sequence
from itertools import pairwise

import numpy as np

from acquisition.devices.controllers.base import move_length
from calib.arrays import Array
from calib.errors import InputError
from calib.model.commanded_poses import POSE
from calib.model.machine import Machine
from calib.model.region import is_dextrous
from calib.model.singularities.cautions import singularity_before
from calib.model.singularities.crossings import along, standing_of
from calib.model.singularities.hold import NEAR
from calib.model.tensions import ROUNDING_SLACK

# How far (mm or degrees) a pose or a joint may pass a limit. Commanded poses are rounded to 0.01, so without slack
# a pose on the boundary could be refused. More slack weakens every limit. The value is twice that step.
_LIMIT_SLACK = 0.02
# The spacing of the points that are checked along a move, as a fraction of the machine's size. A wider spacing can
# step over a narrow forbidden zone, and a closer one slows planning. A round value chosen by judgement.
_SAMPLE_SPACING = 0.02
# The most points that are checked on one move. The cap bounds the time spent on an absurdly long move. At that
# spacing, it thins out only moves over ten times the machine's size. A round value chosen by judgement.
_MOST_SAMPLES = 500


def describe_pose(pose: Array, axes: Array) -> str:
    """Format the coordinates of a pose that the mask `axes` selects, as in 'x 10, y -5, z 400'."""
    return ", ".join(
        f"{name} {round(value, 2):zg}" for name, value, used in zip(POSE, pose, axes, strict=True) if used
    )


class Guard:
    """Checks paths for a machine whose controller moves in straight lines.

    A path is a sequence of poses (6,). `axes` is a mask (6,) of the pose coordinates that the controller commands.
    """

    def __init__(self, machine: Machine, axes: Array) -> None:
        self.machine, self.axes = machine, axes

    def length(self, start: Array, end: Array) -> float:
        """Return the length of a move in mm, with rotations counted as arcs."""
        return move_length(self.machine, self.axes, start, end)

    def objection(self, path: Sequence[Array], in_workspace: bool = True) -> str:
        """Return why the straight moves through the poses of `path` are not allowed, or '' if they are.

        With `in_workspace=False`, the path may leave the workspace, come near a singularity and pass the
        transmission bounds. Reach, joint limits, the assembly mode, tensions and obstacles are always checked.
        """
        kinematics = self.machine.kinematics
        counts = [2 + int(self.length(a, b) / (_SAMPLE_SPACING * kinematics.size)) for a, b in pairwise(path)]
        poses = np.concatenate(
            [
                np.linspace(a, b, min(n, _MOST_SAMPLES))
                for (a, b), n in zip(pairwise(path), counts, strict=True)
            ]
            or [np.array(path)]
        )
        for problem, where in self._problems(poses, in_workspace):
            if where.any():
                return f"{problem} at {describe_pose(poses[np.argmax(where)], self.axes)}"
        for (start, end), count in zip(
            list(pairwise(path)) or [(path[0], path[0])], counts or [1], strict=True
        ):
            if problem := self._collision(start, end, min(count, _MOST_SAMPLES)):
                return problem
        return ""

    def _states(self, poses: Array) -> Array:
        """Return the inverse kinematics of the poses (n, 6), with NaN in the rows that are out of reach."""
        return self.machine.kinematics.inverse(poses, self.axes, retry=not self.machine.structure.closures)

    def _collision(self, start: Array, end: Array, count: int) -> str:
        """Describe a collision on the straight move, starting from `count` samples. Return '' if there is none."""
        place = self.machine.kinematics.place
        found = self.machine.obstacles.contact(
            lambda shares: place(self._states(start + np.outer(shares, end - start))), count
        )
        return (
            f"the machine touches {found[0]} at {describe_pose(start + found[1] * (end - start), self.axes)}"
            if found
            else ""
        )

    def _problems(self, poses: Array, in_workspace: bool) -> Iterator[tuple[str, Array]]:
        """Yield each possible problem as a message and a mask (n,) of the poses that have it."""
        machine = self.machine
        if in_workspace:
            for name, (low, high) in machine.workspace.items():
                values = poses[:, POSE.index(name)]
                yield (
                    f"{name} leaves [workspace]",
                    self.axes[POSE.index(name)]
                    & ((values < low - _LIMIT_SLACK) | (values > high + _LIMIT_SLACK)),
                )
            yield (
                "the tool leaves [workspace]",
                np.hypot(*poses[:, :2].T) > (machine.work_radius or np.inf) + _LIMIT_SLACK,
            )
        states = self._states(poses)
        kinematics, lost = machine.kinematics, np.isnan(states[:, 0])
        if lost.any():
            start = states[first - 1] if (first := lost.argmax()) else kinematics.home
            if singularity_before(kinematics, start, poses[first], self.axes):
                yield "the machine crosses a singularity", lost
        yield "the machine cannot reach", lost
        for joint, beyond in zip(machine.structure.variables, machine.beyond_limits(states).T, strict=True):
            yield f"{joint} passes its limit", beyond > _LIMIT_SLACK
        # Each pose gets the move that leads to it, and the first one a move that stays where it is.
        passage = along(kinematics, np.vstack([states[:1], states])[None], kinematics.controlled(self.axes))
        yield "the machine crosses a singularity", passage.crosses
        if machine.structure.closures and not kinematics.redundancy:
            yield "the machine is beyond a singularity", ~kinematics.in_home_mode(states)
        if len(states) == 1:  # No move says how the machine gets there.
            yield "the machine is beyond a singularity", standing_of(kinematics, states).beyond
        yield "a cable goes slack or is overloaded", ~machine.cables.hold(states, ROUNDING_SLACK)
        if in_workspace:
            yield "the machine is near a singularity", passage.least < NEAR
            yield "the transmission leaves its bounds", ~is_dextrous(machine, states)

    def require(self, path: Sequence[Array], in_workspace: bool = True) -> None:
        """Raise InputError if the path is not allowed."""
        if objection := self.objection(path, in_workspace):
            fix = "Correct the options, or [workspace], [joints] and [obstacles] if the machine can safely go there."
            raise InputError(f"a move is refused: {objection}", fix, self.machine.file)
