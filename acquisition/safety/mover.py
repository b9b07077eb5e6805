"""The mover, through which a procedure makes its moves, and the emergency stop after a fault."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np

from acquisition.devices.controllers.base import Controller
from acquisition.devices.operator import Operator, Paused
from acquisition.safety.guard import Guard, describe_pose
from acquisition.safety.model_check import ModelCheck
from calib.arrays import Array
from calib.errors import DeviceError
from calib.model.rotations import wrapped
from calib.motion.joint_travel import JointTravel

# The feed of the first move, in mm/min. A faster move leaves the operator less time to stop a machine that goes the
# wrong way, and a slower one makes a long wait. A round value (5 mm/s) chosen by judgement.
_FIRST_MOVE_FEED = 300.0
# A move counts as one of the slow ones only if it is longer than this, in mm. With less, a move too short to see
# would count. With more, a run of short moves stays slow. A round value chosen by judgement.
_SHORTEST_FIRST_MOVE = 1
# The number of slow moves where the model is checked. The first is often straight down from the homing switches, which
# cannot show a wrong radius, angle or order of legs, so the second is slow too. Each further one only costs time.
_SLOW_CHECKED_MOVES = 2
# How closely the reported pose must match the commanded pose: mm for x, y, z and degrees for the angles. With less,
# rounding and step size would raise false faults. With more, a clamped move could pass. Round values chosen by
# judgement.
_ARRIVAL_TOLERANCE = np.repeat([0.1, 0.05], 3)
# Seconds that any move may take, on top of the share for its length. Less fails a controller that is slow to start,
# and more delays the report of a stall. A round value chosen by judgement.
_TIMEOUT_BASE = 10
# The multiple of a move's nominal duration that it may take. Less fails a controller that limits its speed or
# acceleration, and more delays the report of a stall. A round value chosen by judgement.
_TIMEOUT_FACTOR = 3


class Mover:
    """Moves the machine. Each path is checked by the guard first, and each arrival is verified.

    Where the controller reports its motors, our model is checked against them after homing and after every move.

    Before the first move, the mover asks for consent, homes, and goes slowly to the pose `rest`. `feed` is in
    mm/min. `here` is the last commanded pose, or None before homing. `travel` knows the way in which each joint last
    moved. It is None before homing, and if the operator makes the moves, whose path is not known.
    """

    def __init__(
        self, controller: Controller, guard: Guard, operator: Operator, rest: Array, feed: float
    ) -> None:
        self.controller, self.guard, self.operator = controller, guard, operator
        self.rest, self.feed = rest, feed
        self.here: Array | None = None
        self.travel: JointTravel | None = None
        self._model_check = ModelCheck(controller, guard.machine)
        self._moves_made = 0

    def start(self) -> Array:
        """Return the tool's present pose. On the first call, home the machine and move to the rest pose."""
        if self.here is None and self.controller.by_hand:
            self.controller.home()
            self.here = self.rest
        elif self.here is None:
            self._consent("Take gauges and bars out of the way. Home the machine?")
            self.controller.home()
            self.here = np.where(self.guard.axes, self.controller.pose(), self.rest)
            self._model_check.verify(self.here)
            # The homing switches may lie outside the workspace.
            self.guard.require([self.here, self.rest], in_workspace=False)
            start, end = (describe_pose(pose, self.guard.axes) for pose in (self.here, self.rest))
            self._consent(
                f"Move slowly from {start} to {end}?" if start != end else "Begin, slowly at first?"
            )
            homed = JointTravel.at(self.guard.machine.kinematics, self.guard.axes, self.here)
            self._move_and_verify(self.rest)
            self.travel = homed.moved_to(self.rest)
        return self.here

    def put_at(self, pose: Array, directions: Array) -> None:
        """Note that the machine has come to `pose` by other means, with its joints in these `directions`."""
        self.here = pose
        self.travel = JointTravel.at(self.guard.machine.kinematics, self.guard.axes, pose, directions)

    def _consent(self, question: str) -> None:
        """Ask the operator, and pause the run if the answer is no."""
        if not self.operator.confirm(question):
            raise Paused

    def move_through(self, waypoints: Sequence[Array], in_workspace: bool = True) -> None:
        """Check the path, then move through the waypoints. An operator who moves by hand is given only the last."""
        self.guard.require([self.start(), *waypoints], in_workspace)
        for pose in waypoints[-1:] if self.controller.by_hand else waypoints:
            self._move_and_verify(pose)
        self.travel = self.travel and self.travel.moved_to(*waypoints)

    def probe(self, start: Array, depth: float) -> Array:
        """Probe down from `start` by up to `depth` mm, and return the pose at contact. The caller checks that path."""
        contact = self.controller.probe(start, depth)
        self.travel = self.travel and self.travel.moved_to(np.where(self.guard.axes, contact, start))
        return contact

    def _move_and_verify(self, pose: Array) -> None:
        """Make one straight move, and raise DeviceError unless the controller then reports that pose."""
        assert self.here is not None
        slow_moves = _SLOW_CHECKED_MOVES if self._model_check.is_possible else 1
        feed = self.feed if self._moves_made >= slow_moves else min(_FIRST_MOVE_FEED, self.feed)
        length = self.guard.length(self.here, pose)
        self.controller.move(pose, feed, _TIMEOUT_BASE + _TIMEOUT_FACTOR * 60 * length / feed)
        self._moves_made += length > _SHORTEST_FIRST_MOVE
        miss = self.controller.pose() - pose
        miss[3:] = wrapped(miss[3:])
        # A controller may clamp or drop a move and still say 'ok'.
        if not self.controller.by_hand and not (np.abs(miss) < _ARRIVAL_TOLERANCE)[self.guard.axes].all():
            cause = (
                f"it was sent to {describe_pose(pose, self.guard.axes)} but "
                f"is at {describe_pose(pose + miss, self.guard.axes)}"
            )
            raise DeviceError(
                cause,
                "Check its limits, and that no offset or levelling is active.",
                self.controller.address.name,
            )
        self._model_check.verify(pose + miss * self.guard.axes)
        self.here = pose
        # Whatever was typed while a real machine was moving cannot be a reading at this pose.
        if not (self.controller.by_hand or self.controller.is_simulated):
            self.operator.discard_typed()


@contextmanager
def stopping_on_fault(controller: Controller) -> Iterator[None]:
    """Send the emergency stop if the block raises anything but Paused. That includes Ctrl-C.

    A note on the exception says whether the stop could be sent. There is none if no real controller is connected.
    """
    try:
        yield
    except Paused:
        raise
    except BaseException as error:
        if controller.stop():
            error.add_note("The machine was told to stop.")
        elif not (controller.by_hand or controller.is_simulated):
            error.add_note(
                "The machine could NOT be told to stop: use its own emergency stop if it is moving."
            )
        raise
