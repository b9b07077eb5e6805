"""Forward and inverse kinematics on arrays, in the assembly mode of the reference configuration.

The reference configuration is the machine file's [home], and is called `home` in the code. A state is one row with
every variable: the sensed joints, then the passive ones. A row without a solution is filled with NaN.
"""

import copy
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import product

import numpy as np

from calib.arrays import Array, batch_matvec, null_space, row_blocks
from calib.model.assembly_modes import AssemblyMode, assembly_mode_of
from calib.model.commanded_poses import POSE, CommandedPoses, pose_rates, poses_of
from calib.model.derivatives import Assembly
from calib.model.expressions import Values
from calib.model.freedoms import RANK_TOLERANCE, Mobility, mobility_at, scaled_gap_rates
from calib.model.newton import Equations, SolverUnknowns, solve, strongest_combinations
from calib.model.parasitic_motion import pose_misses
from calib.model.reference_configuration import (
    CLOSURE_TOLERANCE,
    LARGEST_STRAIN,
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
# The same for a serial arm, which has no workspace to leave, and whose reference configuration is often stretched out.
_ARM_SPREAD = 0.7
# A scaled pose coordinate counts as fixed if a unit motion changes it by less than this. A larger value would
# overlook small parasitic motions. A smaller one would take the null space's own error for motion.
_MOTION_TOLERANCE = 1e-6
# The machine controls a coordinate well if a unit motion changes it by this much. Errors of the axes give far less. A
# larger value would pass over coordinates that move through a short lever.
_WELL_CONTROLLED = 0.03
# A commanded coordinate that the machine does not control may be missed by this share of the machine's size, or of a
# radian. A smaller share would refuse poses for the parasitic motion of a calibrated machine. A larger one would pass
# over a request that the machine cannot follow.
_PARASITIC_ALLOWANCE = 0.02


class Kinematics:
    """The kinematics of a structure with given parameter values.

    `home` (variables,) is the closed state of the reference configuration. `noise` (joints,) is each sensor's
    standard deviation, of which only the ratios matter. `middle` (variables,) is the middle of each joint's range,
    or its home value if it lacks a limit. `inverse` returns angles within 180° of `middle`.

    `size` is a typical length of the machine in mm. `scales` (variables,) is the change in each variable that makes
    a move of that size or of one radian. `sensed` is the number of sensed joints. `preferred` names the pose
    coordinates that the machine is meant to control, if that is known.
    """

    def __init__(
        self,
        structure: Structure,
        parameters: Values,
        home: Array,
        noise: Array,
        middle: Array,
        preferred: Sequence[str] = (),
    ) -> None:
        self.structure, self.parameters, self.home, self.noise = structure, parameters, home, noise
        self.middle, self.preferred = middle, preferred
        self.size = size_of(structure, parameters, home)
        self.scales = scales_of(structure, parameters, home)
        self.sensed = len(structure.joints)
        self.joint_scales = self.scales[: self.sensed]
        self._all_indices = np.arange(len(home))
        # The key is the mask of the given pose coordinates.
        self._inverse_modes: dict[bytes, AssemblyMode] = {}
        self._controlled: dict[bytes, list[Array]] = {}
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
        unknowns, tolerance = self._plain_unknowns(self._all_indices), CLOSURE_TOLERANCE
        if freedoms := self.structure.freedoms:
            unknowns, tolerance = (
                replace(unknowns, rank=len(self.home) - freedoms),
                LARGEST_STRAIN * self.size,
            )
        states, residual = solve(equations, unknowns, starts)
        return states[residual < tolerance] if (residual < tolerance).any() else self.home[None]

    @cached_property
    def generic_states(self) -> Array:
        """Return generic states, at which no derivative vanishes merely because the home is symmetric."""
        return self.around_home(_NEARBY_COUNT, _NEARBY_SPREAD if self.structure.closures else _ARM_SPREAD)

    @cached_property
    def _generic_jacobians(self) -> tuple[Array, Array]:
        """Return the Jacobians of the closures (equations, variables) and the pose (6, variables).

        Both are taken at a generic state and scaled to entries of about one, so that their rank can be judged.
        """
        placement = self.place(self.generic_states[:1])
        gaps = self.generic_gap_rates
        if self.mobility.is_elastic:
            gaps = strongest_combinations(gaps[None], self.mobility.rank)[0] @ gaps
        pose = (
            pose_rates(placement, self.structure.variables)[0]
            * np.repeat([1 / self.size, RADIANS_PER_DEGREE], 3)[:, None]
        )
        return gaps, pose * self.scales

    @cached_property
    def generic_gap_rates(self) -> Array:
        """Return the scaled Jacobian (equations, variables) of all closures at a generic state."""
        return scaled_gap_rates(self.place(self.generic_states[:1]), self.scales, self.size)[0]

    @cached_property
    def mobility(self) -> Mobility:
        """Return the counts of the degrees of freedom and of the constraints."""
        return mobility_at(self.place(self.generic_states[:1]), self.scales, self.size)

    @property
    def redundancy(self) -> int:
        """Return the number of sensors minus the number of degrees of freedom that they measure."""
        return self.sensed - self.mobility.freedoms

    @property
    def closure_tolerance(self) -> float:
        """Return the gap in mm up to which a loop counts as closed."""
        return LARGEST_STRAIN * self.size if self.mobility.is_elastic else CLOSURE_TOLERANCE

    def strain(self, states: Array) -> Array:
        """Return the gap in mm that each closure is left with, (rows, closures). It is zero unless they are elastic."""
        return self.place(states).gap_sizes()

    def holds_platform(self) -> bool:
        """Return whether the platform is unable to move while all sensed joints stand still."""
        gaps, pose = (rates[:, self.sensed :] for rates in self._generic_jacobians)
        return bool(np.abs(pose @ null_space(gaps, RANK_TOLERANCE)).max(initial=0) < _MOTION_TOLERANCE)

    def undetermined_coordinates(self, given: Array, tolerance: float = _MOTION_TOLERANCE) -> Array:
        """Return a mask (6,) of the pose coordinates that can still change while those in `given` (6,) are held."""
        gaps, pose = self._generic_jacobians
        motions = pose @ null_space(np.vstack([gaps, pose[given]]), RANK_TOLERANCE)
        return np.linalg.norm(motions, axis=1) > tolerance

    def independent(self, *groups: Sequence[str]) -> Array:
        """Return a mask (6,) of the independent coordinates in the `groups` of names, the first ones preferred.

        A coordinate that moves only slightly, as through the errors of the axes, is taken only if no other of its group
        will do.
        """
        chosen = np.zeros(6, dtype=bool)
        for names, tolerance in product(groups, (_WELL_CONTROLLED, _MOTION_TOLERANCE)):
            for index in map(POSE.index, names):
                chosen[index] |= self.undetermined_coordinates(chosen, tolerance)[index]
        return chosen

    @cached_property
    def coordinate_order(self) -> tuple[str, ...]:
        """Return the pose coordinates, with those first that the machine is most likely meant to control."""
        if self.undetermined_coordinates(np.isin(POSE, ["z", "roll", "pitch"])).any():
            return POSE
        gaps, pose = self._generic_jacobians
        motions = pose @ null_space(np.vstack([gaps, pose[2]]), RANK_TOLERANCE)
        # On a 3-RPS, x and y are parasitic motions that follow from the tilt. On a Tricept it is the other way round.
        tilts = self.undetermined_coordinates(np.isin(POSE, ["z"]), _WELL_CONTROLLED)[3:5].all()
        is_tilting = tilts and np.linalg.norm(motions[:2]) < np.linalg.norm(motions[3:5]) / 2
        return ("z", "roll", "pitch", "x", "y", "yaw") if is_tilting else POSE

    def controlled(self, given: Array) -> Array:
        """Return a mask (6,) of those `given` coordinates that `inverse` first tries to meet."""
        return self._controlled_sets(given)[0]

    def _controlled_sets(self, given: Array) -> list[Array]:
        """Return the choices of independent coordinates among the `given` ones, in the order of trying."""
        if (key := given.tobytes()) not in self._controlled:
            orders = [(*self.preferred, *self.coordinate_order), POSE, POSE[3:] + POSE[:3]]
            sets = [self.independent([name for name in order if given[POSE.index(name)]]) for order in orders]
            self._controlled[key] = list({own.tobytes(): own for own in sets}.values())
        return self._controlled[key]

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
        return SolverUnknowns(
            self._all_indices, self.scales, sigmas, self.mobility.rank if self.mobility.is_elastic else None
        )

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
        return np.where(residual[:, None] < self.closure_tolerance, states, np.nan)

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
        usable = (residual < self.closure_tolerance) & self.in_home_mode(states)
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
        states = np.vstack([self.home, self.generic_states])
        rates = equations_at(states)(states, np.arange(len(states)))[1] * unknowns.scale
        return assembly_mode_of(rates[0], rates)

    def inverse(self, poses: Array, given: Array, retry: bool = True) -> Array:
        """Return the states that reach `poses` (rows, 6) in the coordinates of the mask `given` (6,).

        On a parallel machine, an angle that is neither given nor determined by the other coordinates keeps its home
        value. On a serial arm it is free. Without `retry`, rows that fail at the first attempt stay NaN, which is
        good enough for sampling. Where more coordinates are given than the machine controls, it meets those that it
        controls, and the others are left to its parasitic motion.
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
        # An elastic machine's least-squares solution has shared the gaps with the pose errors, however small they are.
        is_met = residual < (CLOSURE_TOLERANCE if self.mobility.is_elastic else _POSE_TOLERANCE)
        for controlled in self._controlled_sets(commanded.given) if not is_met.all() else ():
            if (self.mobility.is_elastic or (controlled != commanded.given).any()) and not is_met.all():
                rows = np.flatnonzero(~is_met & np.isfinite(states).all(axis=1))
                wanted = CommandedPoses(commanded.poses[rows], commanded.given)
                settled, is_met[rows] = self._settled(wanted, controlled, unknowns, states[rows])
                states[rows[is_met[rows]]] = settled[is_met[rows]]
        return np.where((is_met & _in_mode(mode, equations, states))[:, None], states, np.nan)

    def _settled(
        self, commanded: CommandedPoses, controlled: Array, unknowns: SolverUnknowns, start: Array
    ) -> tuple[Array, Array]:
        """Return the states that meet the `controlled` coordinates, and a mask of those that reach the pose.

        Any other given coordinate must be nearly met, unless it was given at its home value. That asks for no motion,
        so whatever the machine does there is parasitic.
        """
        equations = self._inverse_equations(
            CommandedPoses(commanded.poses, controlled), self.mobility.is_elastic
        )
        states, residual = solve(equations, unknowns, start)
        allowed = _PARASITIC_ALLOWANCE * np.repeat([self.size, 1 / RADIANS_PER_DEGREE], 3)
        is_met, wanted, given = residual < _POSE_TOLERANCE, commanded.poses, commanded.given
        states = np.where(is_met[:, None], states, self.home)
        misses, requests = (
            pose_misses(own, wanted, given) for own in (self.poses(states), self.home_pose()[None])
        )
        # A coordinate that never moves can still be a little off its zero, as the tilt of a calibrated platform is.
        is_parasitic = np.where(
            self.movable_coordinates,
            (misses < allowed) | (requests < allowed),
            (misses < allowed) & (wanted == 0),
        )
        is_met &= (is_parasitic | (misses < _POSE_TOLERANCE)).all(axis=1)
        return states, is_met & (self.strain(states).max(axis=1, initial=0) < LARGEST_STRAIN * self.size)

    def _inverse_equations(self, commanded: CommandedPoses, is_elastic: bool = False) -> Equations:
        """Return the equations of the inverse problem: the closure gaps, followed by the pose errors.

        With `is_elastic`, the gaps are replaced by those of their combinations that the forward problem closes.
        """
        closing = self._forward_unknowns(None)

        def equations(states: Array, rows: Array) -> tuple[Array, Array]:
            placement = self.place(states)
            gaps, gap_rates = placement.gaps(self.structure.variables)
            if is_elastic:
                closed = strongest_combinations(
                    gap_rates[:, :, closing.moving] * closing.scale, self.mobility.rank
                )
                gaps, gap_rates = batch_matvec(closed, gaps), closed @ gap_rates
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
