"""The base class of the procedures that visit planned poses, and that can stop at a required accuracy."""

from dataclasses import dataclass, field, replace
from functools import cache

import numpy as np

from acquisition.routines.base import Ending, MeasuredSteps, Routine, Step, require_count
from acquisition.routines.bench import Bench
from acquisition.safety.guard import Guard, describe_pose
from acquisition.safety.routes import find_waypoints, rest_pose, route
from calib.arguments import require_within
from calib.arrays import Array
from calib.errors import FitError, InputError
from calib.identify.estimator import estimate
from calib.identify.options import Options
from calib.identify.problem import Problem
from calib.measurements import bind_all
from calib.model.region import Region, require_bounds
from calib.planning.poses import PosePlanner
from calib.planning.two_sided import two_sided_visits
from calib.tables.table import Table

# Poses beyond the bare minimum that are measured before the first fit. With fewer, the residuals say too little
# about the noise. With more, a loose accuracy takes needless poses. Chosen by judgement.
_EXTRA_POSES = 4
# The residual degrees of freedom that are needed before an instrument is judged too noisy. At ten, the estimated σ
# has a standard error of 1/√20, or 22 %. With fewer, bad luck can end a run; more prolong a hopeless one. A round
# value chosen by judgement.
_FEWEST_DOF_TO_GIVE_UP = 10
# A run stops early if even `count` poses are predicted to leave this multiple of the required error. A lower ratio
# gives up on runs that could succeed, and a higher one prolongs hopeless runs. Chosen by judgement.
_GIVE_UP_RATIO = 2
# A candidate within this (mm or degrees) of a visited pose in every coordinate counts as visited. The value must
# exceed the rounding of poses to 0.01, and stay below the candidates' spacing. A round value between the two.
_SAME_POSE = 0.1


@dataclass
class PlannedPoseRoutine(Routine):
    """A procedure whose poses are chosen by optimal experimental design.

    `count` is the number of poses. `target` is a required accuracy, as the tool's rms error in the unit of the
    plan. With a `target`, the run refits after each pose and stops once the accuracy is met. `count` is then the most
    poses that it takes. With `both_sides`, each pose is read twice, and every joint arrives once in each direction.
    """

    count: int = 40
    target: float | None = field(default=None, kw_only=True)
    both_sides: bool = field(default=False, kw_only=True)

    def planner(self, region: Region, options: Options) -> PosePlanner:
        """Return the pose planner for this procedure's measurement type."""
        return PosePlanner(region, self.kind or "", options)

    def step_at(self, pose: Array, guard: Guard) -> Step:
        """Return the step that measures at `pose`."""
        return Step(describe_pose(pose, guard.axes), pose)

    def is_safe(self, pose: Array, guard: Guard) -> bool:
        """Return whether `pose` can be reached from the rest pose, and therefore from any other safe pose."""
        return find_waypoints(guard, rest_pose(guard.machine), pose) is not None

    def plan(self, guard: Guard, simulated: bool, options: Options) -> list[Step]:
        require_count(self.count, 1)
        if self.both_sides and self.target is not None:
            raise InputError("poses from both sides cannot be measured to a target", "Leave out --target.")
        require_bounds(guard.machine, simulated)
        guard.require([rest_pose(guard.machine)])
        self._planner = planner = self.planner(Region.of(guard.machine, assume=simulated), options)
        # Round the poses to the two decimals that controllers show. Adding 0.0 turns -0.0 into 0.0.
        self._poses = guard.machine.kinematics.poses(planner.pool.states).round(2) + 0.0
        steps_at = cache(lambda index: self._safe_steps(index, guard))
        self._allowed = lambda index: bool(steps_at(index))
        design, count = planner.design(), self.count
        if self.target is not None:
            require_within("target", self.target, 1e-6, 1e3)
            count = min(count, design.minimum_pose_count + _EXTRA_POSES)
        if not (chosen := design.choose(count, allowed=self._allowed)):
            raise InputError(
                "no pose can be reached safely", "Check [workspace] and the limits.", guard.machine.file
            )
        return [replace(step) for index in planner.ordered(chosen) for step in steps_at(index)]

    def _safe_steps(self, index: int, guard: Guard) -> list[Step]:
        """Return the step or the two steps that measure at a candidate pose, or none if that would not be safe."""
        if not self.both_sides:
            return [self.step_at(self._poses[index], guard)] * self.is_safe(self._poses[index], guard)
        for visit in two_sided_visits(self._planner.region, self._planner.pool.states[index], index):
            pose, *starts = guard.machine.kinematics.poses(visit).round(2) + 0.0
            if not guard.objection([starts[0], pose, starts[1]]) and all(
                self.is_safe(place, guard) for place in (pose, *starts)
            ):
                step = self.step_at(pose, guard)
                return [
                    replace(step, title=f"{step.title}, from {side} side", via=start)
                    for side, start in zip(("one", "the other"), starts, strict=True)
                ]
        return []

    def paths(self, steps: list[Step], bench: Bench) -> list[tuple[list[Array], bool]]:
        # The steps of a resumed run come from its journal, and not from `plan`.
        return [
            ([step.via, step.pose], True) for step in steps if step.via is not None and step.pose is not None
        ]

    def go_to(self, step: Step, bench: Bench) -> None:
        if step.pose is not None:
            last = [step.pose] if step.via is None else [step.via, step.pose]
            bench.mover.move_through([*route(bench.guard, bench.mover.start(), last[0]), *last[1:]])

    def step_count_text(self, steps: list[Step]) -> str:
        return super().step_count_text(steps) if self.target is None else f"at most {self.count}"

    def next_step(self, steps: list[Step], done: MeasuredSteps, bench: Bench) -> Step | Ending | None:
        """Refit the readings so far, and return the most informative next pose or the reason to stop.

        The error after `count` poses is predicted by scaling up the information in the present readings.
        """
        if self.target is None or not done:
            return None
        table = Table(self.table(done, bench.machine))
        try:
            options, kind, dof = self._estimate_noise(table)
        except FitError:
            return Ending("The readings so far cannot be fitted.", False)
        design = self._planner.design([table], options, kind)
        error, error_at_count = design.error([]), design.error([], self.count / len(done))
        unit = design.judged.unit
        size_caveat = ", apart from the machine's overall size" * (unit == "mm" and self._reads_only_angles())
        bench.operator.tell(f"  The tool is now known to {error:.2g} {unit} rms{size_caveat}.")
        if error <= self.target:
            return Ending(
                f"The target of {self.target:g} {unit} is met after {len(done)} poses{size_caveat}.", True
            )
        if len(steps) >= self.count or (
            dof >= _FEWEST_DOF_TO_GIVE_UP and error_at_count > _GIVE_UP_RATIO * self.target
        ):
            why = (
                f"This instrument cannot meet {self.target:g} {unit} in {self.count} poses, "
                f"which give about {error_at_count:.2g} {unit}."
            )
            return Ending(
                why + " A higher --count may." * (error_at_count < _GIVE_UP_RATIO * self.target), False
            )
        visited = np.array([step.pose for step in steps])
        unvisited = np.abs(self._poses[:, None] - visited).max(axis=2).min(axis=1) > _SAME_POSE
        best = design.best_next(
            [], "tool", lambda index: (unvisited[index] or not unvisited.any()) and self._allowed(index)
        )
        return (
            self.step_at(self._poses[best], bench.guard)
            if best >= 0
            else Ending("No safe pose is left.", False)
        )

    def _reads_only_angles(self) -> bool:
        """Return whether all readings are encoder angles, which cannot determine the machine's overall size."""
        machine = self._planner.machine
        return self.kind == "encoders" and all(
            machine.structure.units[joint] == "deg" for joint in machine.joints
        )

    def _estimate_noise(self, table: Table) -> tuple[Options, str, float]:
        """Fit the table to estimate the instrument's noise.

        Return the planner's options with that noise, the table's measurement type, and the residual degrees of
        freedom. To be on the safe side, each σ is raised by its own standard error, σ/√(2·dof).
        """
        machine, options = self._planner.machine, self._planner.options
        fitted = estimate(
            Problem.of(machine, bind_all(machine, [table], options.setting, [self.kind]), options)
        )
        noise = {
            fitted.problem.measurements[group.measurement].channels[channel].name: float(
                sigma * (1 + max(2 * dof, 1) ** -0.5)
            )
            for group, sigma, dof in zip(
                fitted.problem.groups, fitted.noise, fitted.degrees_of_freedom, strict=True
            )
            for channel in group.channels
            if group.declared is None and group.measurement == 0
        }
        return (
            replace(options, sigma=options.sigma | noise),
            fitted.problem.measurements[0].kind,
            float(fitted.degrees_of_freedom.sum()),
        )
