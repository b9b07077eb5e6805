"""The distance procedure: a draw wire at planned poses, or a ballbar at poses on a sphere."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from acquisition.routines.base import Step, require_count
from acquisition.routines.bench import Bench, Row
from acquisition.routines.planned_poses import PlannedPoseRoutine
from acquisition.safety.guard import Guard, describe_pose
from acquisition.safety.routes import rest_pose
from calib.arguments import as_point, is_number
from calib.arrays import Array
from calib.errors import InputError
from calib.identify.options import Options
from calib.model.region import require_bounds
from calib.planning.synthetic_tables import default_anchor

# How far (mm) a straight move may cut inside the ballbar's sphere. A larger value uses up more of the bar's short
# travel, and a smaller one needs more moves. A round value chosen by judgement.
_CHORD_TOLERANCE = 0.05
# The elevation in degrees to which the ballbar's spiral rises. A lower spiral says less about z, and a higher one
# brings the bar closer to the tool's mount. A round value chosen by judgement.
_HIGHEST_ELEVATION = 60.0
# The turns of that spiral. Fewer turns tie the elevation to the azimuth, and more lengthen the path. Chosen by
# judgement.
_SPIRAL_TURNS = 3


@dataclass
class Distance(PlannedPoseRoutine):
    """Measures the distance from a fixed point to the tool.

    Without `bar`, the instrument is a draw wire. Otherwise `bar` is a ballbar's length in mm, and the tool stays on
    a sphere of that radius about `centre` (x, y, z in the base frame). The gauge then reads the distance minus
    `bar`. A ballbar measures from both sides by following its path there and back.
    """

    count: int = 60
    bar: float | None = None
    centre: list[float] | None = None

    name, kind, gauge_column = "distance", "distance", "distance"
    _at_sphere = False  # whether the tool has reached the ballbar's sphere

    def plan(self, guard: Guard, simulated: bool, options: Options) -> list[Step]:
        if self.bar is None:
            return super().plan(guard, simulated, options)
        require_count(self.count, 1)
        if self.target is not None:
            raise InputError("a ballbar's sphere cannot be measured to a target", "Leave out --target.")
        if not (is_number(self.bar) and self.bar > 1):
            raise InputError(
                "the ballbar is not described", "Give its length in mm, and perhaps its centre as x, y and z."
            )
        require_bounds(guard.machine, simulated)
        self._pivot = rest_pose(guard.machine)
        if self.centre:
            self._pivot[:3] = as_point("the centre", self.centre)
        # The poses lie on a spiral that rises from the centre's level, or on a circle if the machine is planar.
        progress = np.arange(self.count) / self.count
        azimuth, elevation = (
            2 * np.pi * progress * (_SPIRAL_TURNS if guard.axes[2] else 1),
            np.radians(_HIGHEST_ELEVATION) * progress * guard.axes[2],
        )
        directions = np.column_stack(
            [np.cos(azimuth) * np.cos(elevation), np.sin(azimuth) * np.cos(elevation), np.sin(elevation)]
        )
        poses = list(map(self._on_sphere, directions))
        # Check one pose first. If the length was given in µm by mistake, checking the arcs would take minutes.
        guard.require(poses[:1])
        steps = [Step(describe_pose(pose, guard.axes), pose) for pose in poses]
        way_back = [Step(f"{step.title}, on the way back", step.pose) for step in steps[-2::-1]]
        return steps + way_back * self.both_sides

    def _on_sphere(self, direction: Array) -> Array:
        """Return the pose (6,) on the ballbar's sphere in a unit `direction` (3,) from its centre."""
        return (self._pivot + np.append((self.bar or 0) * direction, np.zeros(3))).round(2) + 0.0

    def _arc(self, start: Array, end: Array) -> list[Array]:
        """Return waypoints on the sphere that lead from `start` to `end`, without `start` itself.

        Azimuth and elevation are interpolated linearly, so that no waypoint lies lower than both ends.
        """
        assert self.bar
        (x, y, z) = np.array([start[:3] - self._pivot[:3], end[:3] - self._pivot[:3]]).T
        azimuth, elevation = np.unwrap(np.arctan2(y, x)), np.arctan2(z, np.hypot(x, y))
        # A chord over the angle θ cuts inside the sphere by about bar·θ²/8.
        pieces = 1 + int(
            np.hypot(np.ptp(azimuth), np.ptp(elevation)) / np.sqrt(8 * _CHORD_TOLERANCE / self.bar)
        )
        angles = zip(*(np.linspace(a, b, pieces + 1)[1:-1] for a, b in (azimuth, elevation)), strict=True)
        return [
            *(
                self._on_sphere(np.array([np.cos(a) * np.cos(e), np.sin(a) * np.cos(e), np.sin(e)]))
                for a, e in angles
            ),
            end,
        ]

    def paths(self, steps: list[Step], bench: Bench) -> list[tuple[list[Array], bool]]:
        if self.bar is None:
            return super().paths(steps, bench)
        poses = [step.pose for step in steps if step.pose is not None]
        return [
            (
                [
                    bench.mover.rest,
                    poses[0],
                    *(point for a, b in pairwise(poses) for point in self._arc(a, b)),
                ],
                True,
            )
        ]

    def go_to(self, step: Step, bench: Bench) -> None:
        if self.bar is None or step.pose is None:
            super().go_to(step, bench)
        else:
            bench.mover.move_through(self._arc(bench.mover.start(), step.pose))

    def set_up(self, step: Step, bench: Bench, again: bool) -> None:
        if self._at_sphere:  # the ballbar may already be mounted, and then only arcs are safe
            self.go_to(step, bench)
        else:
            self._approach(step, bench, again)
        self._attach(bench, again)

    def needs_operator(self, bench: Bench) -> bool:
        return self.bar is not None

    def _approach(self, step: Step, bench: Bench, again: bool) -> None:
        """Move to the first step. A new ballbar run first stops at the centre, where the operator sets the cup."""
        if self.bar is not None and not again and not bench.operator.yes:
            bench.mover.move_through([self._pivot])
            bench.set_up_by_hand(
                "Set the ballbar's fixed cup under the tool's ball, then free the tool.", only_once=True
            )
        super().go_to(step, bench)
        self._at_sphere = self.bar is not None

    def _attach(self, bench: Bench, again: bool) -> None:
        """Have the operator attach the wire or the ballbar."""
        if bench.virtual:
            corner = default_anchor(bench.machine, bench.mover.rest[:3])
            bench.virtual.place_as_wire(corner if self.bar is None else self._pivot[:3], self.bar or 0.0)
        what = "Hook the wire to the tool" if self.bar is None else "Put the ballbar in"
        bench.set_up_by_hand(
            f"{what}, and zero it again: its zero may have been lost." if again else f"{what}.",
            only_once=self.bar is None,
        )

    def read(self, step: Step, bench: Bench) -> Row:
        return bench.joints() | {"gauge": bench.gauges[0].read() + (self.bar or 0.0)}
