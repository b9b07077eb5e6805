"""Forward and inverse kinematics on arrays, in the assembly mode of the reference configuration.

The reference configuration is the machine file's [home], and is called `home` in the code. A state is one row with
every variable: the sensed joints, then the passive ones. A row without a solution is filled with NaN.
"""

import copy
from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from calib.arrays import Array, null_space, row_blocks
from calib.model.assembly_modes import AssemblyMode, assembly_mode_of
from calib.model.commanded_poses import CommandedPoses, pose_rates, poses_of
from calib.model.derivatives import Assembly
from calib.model.expressions import Values
from calib.model.newton import Equations, SolverUnknowns, solve
from calib.model.reference_configuration import (
    CLOSURE_TOLERANCE,
    closure_equations,
    scales_of,
    size_of,
    without_whole_turns,
)
from calib.model.rotations import RADIANS_PER_DEGREE
from calib.model.structure import Placement, Structure

# The constants below are all round values chosen by judgement.

# When a direct solve fails, the way from the reference configuration is followed in this many stages
# (continuation). More stages follow the branch more safely, and take longer.
_WAYPOINTS = 16
# Newton steps at each intermediate waypoint. Fewer steps fall behind the path. More are wasted, since only the last
# waypoint needs an exact solution.
_WAYPOINT_STEPS = 3
# Newton steps at the last waypoint of the forward problem. Fewer give up on distant rows. More are mostly spent on
# rows that have no solution.
_FINAL_STEPS = 25
# Random starts that the inverse tries after continuation has failed. Fewer would call more reachable poses out of
# reach. More would slow the refusal of a pose that is out of reach.
_RESTARTS = 12
# How far those starts lie from the reference configuration, in each variable's scale (±86° for an angle). Nearer
# starts repeat the failure, and further ones land in other assembly modes more often.
_RESTART_SPREAD = 1.5
# The error (mm) within which a commanded pose counts as reached. A table may give more coordinates than the machine
# has degrees of freedom, and a smaller value would refuse such poses for their rounding. A larger one would accept
# poses that the machine misses.
_POSE_TOLERANCE = 1e-3
# The number of generic states near the reference configuration. More make it less likely that a Jacobian entry is
# zero in all of them by chance, and each costs a solve.
_NEARBY_COUNT = 4
# Their scatter, in each variable's scale. Less would stay too near a symmetric or singular reference configuration.
# More could leave the workspace.
_NEARBY_SPREAD = 0.05
# A singular value of a scaled Jacobian counts as zero up to this. A larger value would take weak constraints for
# missing ones. A smaller one would take rounding errors for constraints.
_RANK_TOLERANCE = 1e-8
# A scaled pose coordinate counts as fixed if a unit motion changes it by less than this. A larger value would
# overlook small parasitic motions. A smaller one would take the null space's own error for motion.
_MOTION_TOLERANCE = 1e-6


class Kinematics:
    """The kinematics of a structure with given parameter values.

    `home` (variables,) is the closed state of the reference configuration. `noise` (joints,) is each sensor's
    standard deviation, of which only the ratios matter. `middle` (variables,) is the middle of each joint's range,
    or its home value if it lacks a limit. `inverse` returns angles within 180° of `middle`.

    `size` is a typical length of the machine in mm. `scales` (variables,) is the change in each variable that makes
    a move of that size or of one radian. `sensed` is the number of sensed joints.
    """

    def __init__(
        self, structure: Structure, parameters: Values, home: Array, noise: Array, middle: Array
    ) -> None:
        self.structure, self.parameters, self.home, self.noise = structure, parameters, home, noise
        self.middle = middle
        self.size = size_of(structure, parameters, home)
        self.scales = scales_of(structure, parameters, home)
        self.sensed = len(structure.joints)
        self.joint_scales = self.scales[: self.sensed]
        self._all_indices = np.arange(len(home))
        # The key is the mask of the given pose coordinates.
        self._inverse_modes: dict[bytes, AssemblyMode] = {}
        self._passive_unknowns = self._plain_unknowns(self._all_indices[self.sensed :])

    def with_parameters(self, parameters: Values) -> "Kinematics":
        """Return these kinematics with slightly different `parameters`, for solving from states that are nearby."""
        changed = copy.copy(self)
        changed.parameters = parameters
        return changed

    def place(self, states: Array) -> Placement:
        """Return the structure placed at `states` (rows, variables)."""
        return Placement(self.structure, self.parameters, states)

    def poses(self, states: Array) -> Array:
        """Return the platform's x, y, z (mm) and roll, pitch, yaw (degrees) at `states`, (rows, 6)."""
        return poses_of(self.place(states))

    def at_home(self) -> Placement:
        """Return the structure placed at the reference configuration, as one row."""
        return self.place(self.home[None])

    def home_pose(self) -> Array:
        """Return the platform's pose (6,) at the reference configuration."""
        return poses_of(self.at_home())[0]

    def assembly(
        self,
        states: Array,
        names: Sequence[str] = (),
        parameters: Values | None = None,
        noise: Array | None = None,
    ) -> Assembly:
        """Return the closed `states` as an Assembly, which gives total derivatives with respect to `names`.

        `parameters` and `noise` replace the machine's own, if they are given.
        """
        return Assembly(
            self.structure, parameters or self.parameters, states, self._forward_unknowns(noise), names
        )

    def around_home(self, count: int, reach: float) -> Array:
        """Return up to `count` closed states near the reference configuration, the same ones at every call.

        The starts are scattered with a standard deviation of `reach` times each variable's scale. If none of them
        closes, the reference configuration alone is returned.
        """
        starts = self.home + reach * self.scales * np.random.default_rng(0).normal(
            size=(count, len(self.home))
        )
        equations = closure_equations(self.structure, self.parameters, self._all_indices)
        states, residual = solve(equations, self._plain_unknowns(self._all_indices), starts)
        return (
            states[residual < CLOSURE_TOLERANCE] if (residual < CLOSURE_TOLERANCE).any() else self.home[None]
        )

    @cached_property
    def _generic_states(self) -> Array:
        """Return generic states, at which no derivative vanishes merely because the home is symmetric."""
        return self.around_home(_NEARBY_COUNT, _NEARBY_SPREAD)

    @cached_property
    def _generic_jacobians(self) -> tuple[Array, Array]:
        """Return the Jacobians of the closures (equations, variables) and the pose (6, variables).

        Both are taken at a generic state and scaled to entries of about one, so that their rank can be judged.
        """
        placement = self.place(self._generic_states[:1])
        gaps = placement.gaps(self.structure.variables)[1][0] / self.size
        pose = (
            pose_rates(placement, self.structure.variables)[0]
            * np.repeat([1 / self.size, RADIANS_PER_DEGREE], 3)[:, None]
        )
        return gaps * self.scales, pose * self.scales

    @cached_property
    def redundancy(self) -> int:
        """Return the number of sensors minus the number of degrees of freedom that they measure.

        Idle motions, which move passive joints only, do not count as degrees of freedom.
        """
        gaps = self._generic_jacobians[0]
        return (
            self.sensed
            - null_space(gaps, _RANK_TOLERANCE).shape[1]
            + null_space(gaps[:, self.sensed :], _RANK_TOLERANCE).shape[1]
        )

    def holds_platform(self) -> bool:
        """Return whether the platform is unable to move while all sensed joints stand still."""
        gaps, pose = (rates[:, self.sensed :] for rates in self._generic_jacobians)
        return bool(np.abs(pose @ null_space(gaps, _RANK_TOLERANCE)).max(initial=0) < _MOTION_TOLERANCE)

    def undetermined_coordinates(self, given: Array) -> Array:
        """Return a mask (6,) of the pose coordinates that can still change while those in `given` (6,) are held."""
        gaps, pose = self._generic_jacobians
        return (
            np.abs(pose @ null_space(np.vstack([gaps, pose[given]]), _RANK_TOLERANCE)).max(axis=1, initial=0)
            > _MOTION_TOLERANCE
        )

    @cached_property
    def movable_coordinates(self) -> Array:
        """Return a mask (6,) of the pose coordinates that the machine can change at all."""
        return self.undetermined_coordinates(np.zeros(6, dtype=bool))

    def _plain_unknowns(self, moving: Array) -> SolverUnknowns:
        """Return the variables with the indices `moving` as plain unknowns, with no reading to stay near."""
        return SolverUnknowns(moving, self.scales[moving], np.zeros(len(moving)))

    def _forward_unknowns(self, noise: Array | None) -> SolverUnknowns:
        """Return the unknowns of the forward problem: the passive joints, and redundant readings too."""
        if not self.redundancy:
            return self._passive_unknowns
        sigmas = np.zeros(len(self.home))
        sigmas[: self.sensed] = self.noise if noise is None else noise
        return SolverUnknowns(self._all_indices, self.scales, sigmas)

    def track(self, readings: Array, start: Array, parameters: Values, noise: Array | None = None) -> Array:
        """Return the states for `readings` (rows, joints) under `parameters`, solved from the states `start`.

        This is forward kinematics from a close guess. The assembly mode is not checked.
        """
        if not self.structure.closures:
            return readings
        anchor = np.hstack([readings, start[:, self.sensed :]])
        unknowns = self._forward_unknowns(noise)
        equations = closure_equations(self.structure, parameters, unknowns.moving)
        states, residual = solve(equations, unknowns, start if self.redundancy else anchor, anchor)
        return np.where(residual[:, None] < CLOSURE_TOLERANCE, states, np.nan)

    def forward(self, readings: Array, retry: bool = True) -> Array:
        """Return the states (rows, variables) for `readings` (rows, joints).

        Redundant readings get the smallest weighted correction that closes the loops. With `retry`, rows that fail
        in a direct solve are tried again by way of waypoints.
        """
        if not self.structure.closures:
            return readings
        states = self._forward_from_home(readings, 1)
        if retry and (failed := np.isnan(states[:, 0])).any():
            states[failed] = self._forward_from_home(readings[failed], _WAYPOINTS)
        return states

    def _forward_from_home(self, readings: Array, waypoints: int) -> Array:
        """Solve the forward problem while the readings move from their home values in `waypoints` equal stages."""
        equations = closure_equations(self.structure, self.parameters, self._passive_unknowns.moving)
        states = np.tile(self.home, (len(readings), 1))
        travel = (
            without_whole_turns(self.structure, np.hstack([readings, states[:, self.sensed :]]), self.home)
            - self.home
        )
        for remaining in np.linspace(1, 0, waypoints + 1)[1:]:
            states[:, : self.sensed] = readings - remaining * travel[:, : self.sensed]
            states, residual = solve(
                equations,
                self._passive_unknowns,
                states,
                steps=_WAYPOINT_STEPS if remaining else _FINAL_STEPS,
            )
        if self.redundancy:
            return self.track(readings, states, self.parameters)
        usable = (residual < CLOSURE_TOLERANCE) & self.in_home_mode(states)
        return np.where(usable[:, None], states, np.nan)

    @cached_property
    def _forward_mode(self) -> AssemblyMode:
        """Return the assembly mode of the forward problem at the reference configuration."""
        equations = closure_equations(self.structure, self.parameters, self._passive_unknowns.moving)
        return self._home_mode(lambda _: equations, self._passive_unknowns)

    def _home_mode(
        self, equations_at: Callable[[Array], Equations], unknowns: SolverUnknowns
    ) -> AssemblyMode:
        """Return the assembly mode that a system of equations has at the reference configuration.

        `equations_at` takes states, and returns the equations that those states solve.
        """
        states = np.vstack([self.home, self._generic_states])
        rates = equations_at(states)(states, np.arange(len(states)))[1] * unknowns.scale
        return assembly_mode_of(rates[0], rates)

    def inverse(self, poses: Array, given: Array, retry: bool = True) -> Array:
        """Return the states that reach `poses` (rows, 6) in the coordinates of the mask `given` (6,).

        On a parallel machine, an angle that is neither given nor determined by the other coordinates keeps its home
        value. On a serial arm it is free. Without `retry`, rows that fail at the first attempt stay NaN, which is
        good enough for sampling.
        """
        poses, given = np.where(given, poses, self.home_pose()), given.copy()
        if not self.structure.closures:
            # An open chain is linear in its prismatic joints, so they may take steps as long as the poses need.
            reach = max(1.0, np.abs(poses[:, :3]).max(initial=0) / self.size)
            unknowns = SolverUnknowns(
                self._all_indices, self.scales * self._length_factors(reach), np.zeros(len(self.home))
            )
        else:
            unknowns = self._plain_unknowns(self._all_indices)
            for angle in range(3, 6):
                given[angle] |= self.undetermined_coordinates(given)[angle]
        if (key := given.tobytes()) not in self._inverse_modes:
            self._inverse_modes[key] = self._home_mode(
                lambda states: self._inverse_equations(CommandedPoses(self.poses(states), given)),
                self._plain_unknowns(self._all_indices),
            )
        mode = self._inverse_modes[key]
        states = np.full((len(poses), len(self.home)), np.nan)
        for attempt in range(2 + _RESTARTS if retry else 1):
            if (failed := np.isnan(states[:, 0])).any():
                states[failed] = self._inverse_attempt(
                    CommandedPoses(poses[failed], given), unknowns, mode, attempt
                )
        return without_whole_turns(self.structure, states, self.middle)

    def _length_factors(self, reach: float) -> Array:
        """Return a factor for each variable's scale: `reach` for a length, and 1 for an angle."""
        return np.array(
            [reach if self.structure.units[name] == "mm" else 1 for name in self.structure.variables]
        )

    def _inverse_attempt(
        self, commanded: CommandedPoses, unknowns: SolverUnknowns, mode: AssemblyMode, attempt: int
    ) -> Array:
        """Try once to reach the commanded poses in `mode`, and return the states, with NaN where that fails.

        Attempt 0 solves directly from the reference configuration. Attempt 1 goes by way of waypoints. Later
        attempts start from random states.
        """
        states = np.tile(self.home, (len(commanded.poses), 1))
        if attempt == 1:
            home_pose = self.home_pose()
            for fraction in np.linspace(0, 1, _WAYPOINTS + 1)[1:-1]:
                states, _ = solve(
                    self._inverse_equations(commanded.part_way(home_pose, fraction)),
                    unknowns,
                    states,
                    steps=_WAYPOINT_STEPS,
                )
        elif attempt > 1:
            states += self.scales * np.random.default_rng(attempt).uniform(
                -_RESTART_SPREAD, _RESTART_SPREAD, len(self.home)
            )
        equations = self._inverse_equations(commanded)
        states, residual = solve(equations, unknowns, states)
        usable = (residual < _POSE_TOLERANCE) & _in_mode(mode, equations, states)
        return np.where(usable[:, None], states, np.nan)

    def _inverse_equations(self, commanded: CommandedPoses) -> Equations:
        """Return the equations of the inverse problem: the closure gaps, followed by the pose errors."""

        def equations(states: Array, rows: Array) -> tuple[Array, Array]:
            placement = self.place(states)
            gaps, gap_rates = placement.gaps(self.structure.variables)
            errors, rates = commanded.errors(placement, rows, self.size)
            return np.hstack([gaps, errors]), np.hstack([gap_rates, rates])

        return equations

    def in_home_mode(self, states: Array) -> Array:
        """Return a mask of the closed `states` that share the reference configuration's forward assembly mode."""
        equations = closure_equations(self.structure, self.parameters, self._passive_unknowns.moving)
        return _in_mode(self._forward_mode, equations, states)


def _in_mode(mode: AssemblyMode, equations: Equations, states: Array) -> Array:
    """Return a mask of the `states` at which the Jacobian of `equations` has the signs of `mode`."""
    matching = np.ones(len(states), dtype=bool)
    for rows in row_blocks(np.arange(len(states))):
        matching[rows] = mode.matches(equations(states[rows], rows)[1])
    return matching
