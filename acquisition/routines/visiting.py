"""Procedures that visit poses spread over the workspace."""

from acquisition.bench import Bench
from acquisition.motion import Guard, describe
from acquisition.routines.base import Routine, Step, require_count
from acquisition.routines.poses_to_visit import route, spread_poses


class Visiting(Routine):
    """`count` is the number of poses."""

    count: int

    def plan(self, guard: Guard, simulated: bool) -> list[Step]:
        require_count(self.count, 1)
        return [Step(describe(pose, guard.axes), pose) for pose in spread_poses(guard, self.count, simulated)]

    def go_to(self, step: Step, bench: Bench) -> None:
        if step.pose is not None:
            bench.mover.along(route(bench.guard, bench.mover.start(), step.pose))
