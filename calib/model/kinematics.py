"""Forward and inverse kinematics on arrays, in the assembly mode of the reference configuration.

The reference configuration is the machine file's [home], and is called `home` in the code. A state is one row with
every variable: the sensed joints, then the passive ones. A row without a solution is filled with NaN.
"""

import copy
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import product

import numpy as np

from calib.arrays import Array, null_space
from calib.model.assembly_modes import AssemblyMode, assembly_mode_of
from calib.model.commanded_poses import POSE, pose_rates, poses_of
from calib.model.derivatives import Assembly
from calib.model.expressions import Values
from calib.model.freedoms import RANK_TOLERANCE, Mobility, mobility_at, scaled_gap_rates
from calib.model.inverse_kinematics import WAYPOINT_STEPS, WAYPOINTS, InverseSolver
from calib.model.newton import Equations, SolverUnknowns, solve, strongest_combinations
from calib.model.operation_modes import in_intended_mode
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

# Newton steps at the last waypoint of the forward problem. Fewer give up on distant rows. More are mostly spent on
# rows that have no solution.
_FINAL_STEPS = 25
# A direct solve is trusted to keep an overconstrained mechanism's assembly mode if no variable ends further than this
# from its home value, in its own scale (46° for an angle). Less sends more rows by the slower way of waypoints. More
# lets a parallelogram fold over unnoticed.
_SAFE_TRAVEL = 0.8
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
        self._inverse_solvers: dict[bytes, InverseSolver] = {}
        self._passive_unknowns = self._plain_unknowns(self._all_indices[self.sensed :])

    def with_parameters(self, parameters: Values) -> "Kinematics":
        """Return these kinematics with slightly different `parameters`, for solving from states that are nearby."""
        changed = copy.copy(self)
        changed.parameters, changed._inverse_solvers = parameters, {}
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
            self.structure, parameters or self.parameters, states, self.forward_unknowns(noise), names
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
        # The machine is meant to keep the coordinates that are not preferred, or else its orientation.
        held = ~np.isin(POSE, self.preferred or POSE[:3])
        starts = in_intended_mode(self.structure, self.parameters, self.home, self.scales, held, starts)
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
        return self.independent(
            [name for name in (*self.preferred, *self.coordinate_order) if given[POSE.index(name)]]
        )

    @cached_property
    def movable_coordinates(self) -> Array:
        """Return a mask (6,) of the pose coordinates that the machine can change at all."""
        return self.undetermined_coordinates(np.zeros(6, dtype=bool))

    def _plain_unknowns(self, moving: Array) -> SolverUnknowns:
        """Return the variables with the indices `moving` as plain unknowns, with no reading to stay near."""
        return SolverUnknowns(moving, self.scales[moving], np.zeros(len(moving)))

    def forward_unknowns(self, noise: Array | None) -> SolverUnknowns:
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
        unknowns = self.forward_unknowns(noise)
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
        if (doubtful := (retry & np.isnan(states[:, 0])) | self.may_have_jumped(states)).any():
            states[doubtful] = self._forward_from_home(readings[doubtful], WAYPOINTS)
        return states

    def may_have_jumped(self, states: Array) -> Array:
        """Return a mask of the `states` that a direct solve may have found in another assembly mode, unnoticed.

        The Jacobian of an overconstrained mechanism is not square, so it has no sign that would tell its modes apart.
        """
        if self.redundancy or self.structure.equations == self.mobility.rank:
            return np.zeros(len(states), dtype=bool)
        unsigned = len(self.structure.passive) - sum(len(block[1]) for block in self._forward_mode.blocks)
        travel = np.abs((states - self.home) / self.scales).max(axis=1)
        return np.asarray((unsigned > self.mobility.idle) & (travel > _SAFE_TRAVEL))

    def way_from_home(self, readings: Array, waypoints: int = WAYPOINTS) -> Iterator[tuple[Array, Array]]:
        """Yield the states and their residuals while the joints move to `readings` in `waypoints` equal stages."""
        equations = closure_equations(self.structure, self.parameters, self._passive_unknowns.moving)
        states = np.tile(self.home, (len(readings), 1))
        travel = (
            without_whole_turns(self.structure, np.hstack([readings, states[:, self.sensed :]]), self.home)
            - self.home
        )
        for remaining in np.linspace(1, 0, waypoints + 1)[1:]:
            start = np.hstack([readings - remaining * travel[:, : self.sensed], states[:, self.sensed :]])
            steps = WAYPOINT_STEPS if remaining else _FINAL_STEPS
            states, residual = solve(equations, self._passive_unknowns, start, steps=steps)
            yield states, residual

    def _forward_from_home(self, readings: Array, waypoints: int) -> Array:
        """Solve the forward problem at the end of `way_from_home`."""
        states, residual = deque(self.way_from_home(readings, waypoints), maxlen=1)[0]
        if self.redundancy:
            return self.track(readings, states, self.parameters)
        usable = (residual < self.closure_tolerance) & self.in_home_mode(states)
        return np.where(usable[:, None], states, np.nan)

    @cached_property
    def _forward_mode(self) -> AssemblyMode:
        """Return the assembly mode of the forward problem at the reference configuration."""
        equations = closure_equations(self.structure, self.parameters, self._passive_unknowns.moving)
        return self.home_mode(lambda _: equations, self._passive_unknowns)

    def home_mode(self, equations_at: Callable[[Array], Equations], unknowns: SolverUnknowns) -> AssemblyMode:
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
        if (key := given.tobytes()) not in self._inverse_solvers:
            self._inverse_solvers[key] = InverseSolver(self, given)
        return self._inverse_solvers[key].solve(np.where(given, poses, self.home_pose()), retry)

    def in_home_mode(self, states: Array) -> Array:
        """Return a mask of the closed `states` that share the reference configuration's forward assembly mode."""
        equations = closure_equations(self.structure, self.parameters, self._passive_unknowns.moving)
        return self._forward_mode.matches_at(equations, states)
