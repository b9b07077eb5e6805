"""The probing procedure, which touches a flat surface at planned points."""

from dataclasses import dataclass, replace

import numpy as np

from acquisition.routines.base import Step
from acquisition.routines.bench import Bench, Row
from acquisition.routines.planned_poses import PlannedPoseRoutine
from acquisition.safety.guard import Guard
from acquisition.safety.routes import find_waypoints, rest_pose, route
from calib.arguments import is_number
from calib.arrays import Array
from calib.errors import InputError
from calib.identify.options import Options
from calib.model.region import Region
from calib.planning.poses import PosePlanner

# The height (mm) above the expected contact at which the tool travels and starts to probe. With less, an
# uncalibrated machine may scrape the surface. More makes every probing move longer. Chosen by judgement.
_CLEARANCE = 8.0
# How far (mm) below the expected contact a probing move may go. With less, the probe misses a surface that lies
# low. With more, a probe that fails to trigger is driven further into the surface. Chosen by judgement.
_OVERTRAVEL = 4.0
# Where the firmware chooses the depth, the user is warned if it lies outside these bounds (mm below the expected
# contact). An uncalibrated bed is often a mm off, and the usual settings of -2 to -5 mm should pass with any ordinary
# probe. Narrower bounds warn about those too. Chosen by judgement.
_LEAST_OVERTRAVEL = 1.0
_MOST_OVERTRAVEL = 10.0
# The share of the workspace's extent in which points are planned. Closer to 1, points lie on the very boundary that
# the guard enforces. Less gives up the outer points, which say the most. Chosen by judgement.
_REGION_SHARE = 0.98
# A point that the firmware declines is tried again at this share of its distance from the middle, until that moves
# it by less than the second value (mm). A higher share keeps more of the rim, but takes more tries. Both were chosen
# by judgement.
_SUBSTITUTE_SHARE = 0.85
_SHORTEST_SUBSTITUTION = 3.0

_UP = np.eye(6)[2]  # a pose increment of 1 mm along z


@dataclass
class Probe(PlannedPoseRoutine):
    """Probes a horizontal surface. `height` is its z in mm, by default the bottom of the workspace."""

    count: int = 25
    height: float | None = None

    name, kind = "probe", "probe"

    def planner(self, region: Region, options: Options) -> PosePlanner:
        if self.both_sides:
            raise InputError("a probe can touch the surface only from above", "Leave out both_sides.")
        if "z" not in region.names:
            raise InputError(
                "[workspace] gives the machine no z",
                "Add it, or choose another procedure.",
                region.machine.file,
            )
        if self.height is not None and not is_number(self.height):
            raise InputError(f"a height of {self.height} is not possible", "Give it in mm.")
        bottom = region.machine.workspace.get("z", rest_pose(region.machine)[2:3])[0]
        self._surface = round(bottom if self.height is None else self.height, 2)
        return PosePlanner(
            replace(region, half_width=_REGION_SHARE * region.half_width),
            "probe",
            options,
            height=self._surface,
        )

    def step_at(self, pose: Array, guard: Guard) -> Step:
        return Step(f"the surface at x {pose[0]:g}, y {pose[1]:g}, z {self._surface:g}", pose)

    def is_safe(self, pose: Array, guard: Guard) -> bool:
        above = pose + _CLEARANCE * _UP
        return super().is_safe(above, guard) and not guard.objection([above, pose - _OVERTRAVEL * _UP], False)

    def require(self, bench: Bench) -> None:
        bench.controller.require("probe")
        if bench.virtual:
            bench.virtual.machine.surface = self._surface

    def paths(self, steps: list[Step], bench: Bench) -> list[tuple[list[Array], bool]]:
        rest, above = bench.mover.rest, [self.stop_at(step, bench) for step in steps]
        plunges = [([pose, self._deepest(pose, bench)], False) for pose in above]
        return [
            ([rest, *(find_waypoints(bench.guard, rest, pose) or [pose])], True) for pose in above
        ] + plunges

    def _deepest(self, above: Array, bench: Bench) -> Array:
        """Return the pose that a probing move from `above` reaches without contact. Warn if that is ill chosen."""
        lowest, setting = bench.controller.probing_limit(above, _CLEARANCE + _OVERTRAVEL)
        overtravel = round(above[2] - _CLEARANCE - lowest, 2)
        if overtravel < _LEAST_OVERTRAVEL:
            bench.controller.warn(
                f"The firmware stops probing at z = {lowest:zg} mm, and contact is expected at z = "
                f"{lowest + overtravel:zg} mm, so it may miss the surface. Lower {setting} by about "
                f"{_OVERTRAVEL - overtravel:.0f} mm."
            )
        elif overtravel > _MOST_OVERTRAVEL:
            bench.controller.warn(
                f"If the probe fails to trigger, the firmware goes {overtravel:g} mm past the expected contact. "
                f"Test the probe first, or change {setting}."
            )
        return above + (lowest - above[2]) * _UP

    def substitute_for(self, step: Step, bench: Bench) -> Step | None:
        """Return a point nearer the middle. The points that a probe cannot reach are the outer ones, which say most."""
        assert step.pose is not None
        pose, middle = step.pose.copy(), bench.mover.rest[:2]
        pose[:2] = (middle + _SUBSTITUTE_SHARE * (pose[:2] - middle)).round(2)
        if np.linalg.norm(pose[:2] - step.pose[:2]) < _SHORTEST_SUBSTITUTION:
            return None
        substitute = self.step_at(pose, bench.guard)
        paths = self.paths([substitute], bench)
        return None if any(bench.guard.objection(*path) for path in paths) else substitute

    def is_typed(self, bench: Bench) -> bool:
        return bench.controller.by_hand

    def stop_at(self, step: Step, bench: Bench) -> Array:
        """Return the pose from which the probing move of a step starts."""
        assert step.pose is not None
        return step.pose + round(bench.controller.trigger_height + _CLEARANCE, 2) * _UP

    def go_to(self, step: Step, bench: Bench) -> None:
        bench.mover.move_through(route(bench.guard, bench.mover.start(), self.stop_at(step, bench)))

    def read(self, step: Step, bench: Bench) -> Row:
        above = self.stop_at(step, bench)
        row = bench.joints(bench.mover.probe(above, _CLEARANCE + _OVERTRAVEL)) | bench.conditions()
        if not bench.controller.by_hand:
            bench.mover.move_through([above])
        return row | {"height": self._surface + bench.controller.trigger_height}

    def describe_reading(self, row: Row) -> str:
        return "touched"
