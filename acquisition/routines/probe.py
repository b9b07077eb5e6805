"""Touching a flat surface at many points."""

from dataclasses import dataclass

import numpy as np

from acquisition.bench import Bench
from acquisition.journal import Row
from acquisition.motion import Guard
from acquisition.routines.base import Routine, Step, require_count
from acquisition.routines.poses_to_visit import candidates, rest_pose
from calib.arrays import Array
from calib.errors import InputError
from calib.files.document import is_number

_CLEARANCE, _OVERTRAVEL = 8.0, 4.0  # mm above and below the expected contact
_UP = np.eye(6)[2]


@dataclass
class Probe(Routine):
    """`height` is the surface's z; by default the bottom of the workspace."""

    count: int = 25
    height: float | None = None

    name, kind = "probe", "probe"

    def plan(self, guard: Guard, simulated: bool) -> list[Step]:
        require_count(self.count, 1)
        machine, centre = guard.machine, rest_pose(guard.machine)
        if not guard.axes[2]:
            raise InputError("the machine does not move in z", "Choose another procedure.", machine.file)
        if self.height is not None and not is_number(self.height):
            raise InputError(f"a height of {self.height} is not possible", "Give it in mm.")
        self._surface = machine.workspace.get("z", centre[2:3])[0] if self.height is None else self.height
        pool, centre[2] = candidates(guard, simulated)[:, :2], self._surface
        radii = np.minimum(pool.max(axis=0) - centre[:2], centre[:2] - pool.min(axis=0))
        # A workspace that is given by joint limits may be narrower at this height.
        for fraction in (0.98, 0.85, 0.7, 0.5):
            points = [
                (centre + np.append(fraction * radii * spot, np.zeros(4))).round(2) + 0.0
                for spot in _rings(self.count)
            ]
            if not guard.objection([point + _CLEARANCE * _UP for point in points]):
                break
        guard.require([point + _CLEARANCE * _UP for point in points])
        return [
            Step(f"the surface at x {point[0]:g}, y {point[1]:g}, z {self._surface:g}", point)
            for point in points
        ]

    def require(self, bench: Bench) -> None:
        bench.controller.require("probe")
        if bench.virtual:
            bench.virtual.machine.surface = self._surface

    def paths(self, steps: list[Step], bench: Bench) -> list[tuple[list[Array], bool]]:
        above = [self._above(step, bench) for step in steps]
        plunges = [pose - depth * _UP for pose in above for depth in (0, _CLEARANCE + _OVERTRAVEL, 0)]
        return [([bench.mover.rest, *above], True), (plunges, False)]

    def is_typed(self, bench: Bench) -> bool:
        return bench.controller.by_hand

    def _above(self, step: Step, bench: Bench) -> Array:
        assert step.pose is not None
        return step.pose + round(bench.controller.trigger_height + _CLEARANCE, 2) * _UP

    def go_to(self, step: Step, bench: Bench) -> None:
        bench.mover.along([self._above(step, bench)])

    def read(self, step: Step, bench: Bench) -> Row:
        above = self._above(step, bench)
        row = bench.joints(bench.controller.probe(above, _CLEARANCE + _OVERTRAVEL))
        if not bench.controller.by_hand:
            bench.mover.along([above])
        return row | {"height": self._surface + bench.controller.trigger_height}

    def shown(self, row: Row) -> str:
        return "touched"


def _rings(count: int) -> list[Array]:
    """Points in the unit disc: the centre, and the rest on two rings, most on the outer."""
    inner = (count - 1) // 3
    spots = [np.zeros(2)]
    for radius, number in ((0.5, inner), (1.0, count - 1 - inner)):
        angles = np.pi / 2 + 2 * np.pi * np.arange(number) / max(number, 1)
        spots += list(radius * np.column_stack([np.cos(angles), np.sin(angles)]))
    return spots
