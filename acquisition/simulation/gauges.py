"""The virtual machine's instruments, whose readings are computed from its true geometry."""

from collections.abc import Callable

import numpy as np

from acquisition.devices.gauges.base import Gauge
from acquisition.simulation.controller import VirtualController
from calib.arrays import Array
from calib.model import rotations
from calib.model.structure import Closure


class VirtualGauge(Gauge):
    """A simulated dial gauge, draw wire or tracker. `read` measures whatever the gauge was last placed on."""

    def __init__(self, machine: VirtualController) -> None:
        self.machine = machine
        self._exact: Callable[[], float] = lambda: 0.0

    def read(self) -> float:
        return round(self._exact() + self.machine.noise("mm"), 3)

    def place_on_leg(self, rod: Closure, axis: int) -> None:
        """Place the gauge against the middle of a rod at the present pose, reading along the base axis `axis`.

        The gauge stays fixed to the base. It reads zero here, and then how far the rod's centre line has moved
        along the gauge's stem.
        """

        def ends() -> Array:
            return self.machine.true_ends([rod])[0]

        start, end = ends()
        middle, along = (start + end) / 2, np.eye(3)[axis]
        across = np.cross(along, end - start)

        def reading() -> float:
            start, end = ends()
            return float(np.linalg.solve(np.column_stack([along, across, start - end]), start - middle)[0])

        self._exact = reading

    def place_as_wire(self, anchor: Array, zero: float) -> None:
        """Make the gauge read the distance from `anchor` (3,), in the base frame, to the tool, minus `zero` mm."""
        self._exact = lambda: float(np.linalg.norm(self.machine.true_pose()[:3] - anchor)) - zero

    def tracked_pose(self, in_base_frame: bool) -> list[float]:
        """Return the tool's pose as a noisy tracker measures it.

        Unless `in_base_frame` is set, the pose is given in the frame of a tracker at an arbitrary place to one
        side.
        """
        pose = self.machine.true_pose()
        rotation = rotations.from_angles(np.array([0, 0, 0 if in_base_frame else 35.0]))
        position = rotation @ pose[:3] + (0 if in_base_frame else np.array([1500, -400, -250]))
        measured = [*position, *rotations.to_angles(rotation @ rotations.from_angles(pose[3:]))]
        return [
            round(value + self.machine.noise("mm" if index < 3 else "deg"), 4)
            for index, value in enumerate(measured)
        ]
