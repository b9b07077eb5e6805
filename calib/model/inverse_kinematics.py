"""Find the states at which a machine reaches commanded poses, in the working mode of its reference configuration."""

from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from calib.arrays import Array, batch_matvec
from calib.model.commanded_poses import POSE, CommandedPoses
from calib.model.followed_modes import follow_joints
from calib.model.newton import Equations, SolverUnknowns, solve, strongest_combinations
from calib.model.parasitic_motion import pose_misses
from calib.model.reference_configuration import CLOSURE_TOLERANCE, without_whole_turns
from calib.model.rotations import RADIANS_PER_DEGREE

if TYPE_CHECKING:  # The kinematics use this solver.
    from calib.model.kinematics import Kinematics

# The constants below are all round values chosen by judgement.

# When a direct solve fails, the way from the reference configuration is followed in this many stages
# (continuation). More stages follow the branch more safely, and take longer.
WAYPOINTS = 16
# Newton steps at each intermediate waypoint. Fewer steps fall behind the path. More are wasted, since only the last
# waypoint needs an exact solution.
WAYPOINT_STEPS = 3
# Random starts that the inverse tries after continuation has failed. Fewer would call more reachable poses out of
# reach. More would slow the refusal of a pose that is out of reach.
_RESTARTS = 12
# How far those starts lie from the reference configuration, in each variable's scale (±86° for an angle). Nearer
# starts repeat the failure, and further ones land in other assembly modes more often.
_RESTART_SPREAD = 1.5
# Those starts are solved in batches of up to this many rows. Larger batches waste more work on rows that the first
# start would have solved, and smaller ones slow the refusal of a pose.
_BATCH_ROWS = 100
# How often a solution in another mode is solved anew. Fewer leave more poses unreached, and each is slow.
_MODE_CORRECTIONS = 3
# The error (mm) within which a commanded pose counts as reached. A table may give more coordinates than the machine
# has degrees of freedom, and a smaller value would refuse such poses for their rounding. A larger one would accept
# poses that the machine misses.
_POSE_TOLERANCE = 1e-3
# A commanded coordinate that the machine does not control may be missed by this share of the machine's size, or of a
# radian. A smaller share would refuse poses for the parasitic motion of a calibrated machine. A larger one would pass
# over a request that the machine cannot follow.
_PARASITIC_ALLOWANCE = 0.02


class InverseSolver:
    """The inverse kinematics for poses of which the coordinates in the mask `given` (6,) are prescribed.

    `Kinematics.inverse` says what becomes of the other coordinates.
    """

    def __init__(self, kinematics: "Kinematics", given: Array) -> None:
        self._kinematics, self._given = kinematics, given.copy()
        for angle in range(3, 6) if kinematics.structure.closures else ():
            self._given[angle] |= kinematics.undetermined_coordinates(self._given)[angle]
        count = len(kinematics.home)
        self._unknowns = SolverUnknowns(np.arange(count), kinematics.scales, np.zeros(count))
        self._mode = kinematics.home_mode(
            lambda states: self._equations(CommandedPoses(kinematics.poses(states), self._given)),
            self._unknowns,
        )

    def solve(self, poses: Array, retry: bool) -> Array:
        """Return the states for the `poses` (rows, 6), or NaN. Coordinates that are not given have home values."""
        kinematics, unknowns = self._kinematics, self._unknowns
        structure = kinematics.structure
        if not structure.closures:
            # An open chain is linear in its prismatic joints, so they may take steps as long as the poses need.
            reach = max(1.0, np.abs(poses[:, :3]).max(initial=0) / kinematics.size)
            factors = [reach if structure.units[name] == "mm" else 1 for name in structure.variables]
            unknowns = replace(unknowns, scale=kinematics.scales * factors)
        states = np.full((len(poses), len(kinematics.home)), np.nan)
        attempts = list(range(2 + _RESTARTS if retry else 1))
        while attempts and (failed := np.flatnonzero(np.isnan(states[:, 0]))).size:
            # A few rows take no longer than one, so their random starts are solved together.
            count = max(1, _BATCH_ROWS // len(failed)) if attempts[0] > 1 else 1
            batch, attempts = attempts[:count], attempts[count:]
            commanded = CommandedPoses(poses[failed], self._given)
            starts = np.vstack([self._start(commanded, unknowns, attempt) for attempt in batch])
            repeated = CommandedPoses(np.tile(commanded.poses, (len(batch), 1)), self._given)
            found = self._attempt(repeated, unknowns, starts).reshape(len(batch), len(failed), -1)
            states[failed] = found[np.isnan(found[:, :, 0]).argmin(axis=0), np.arange(len(failed))]
        states = without_whole_turns(structure, states, kinematics.middle)
        if (doubtful := kinematics.may_have_jumped(states)).any():
            states[doubtful] = self._kept_in_mode(poses[doubtful], unknowns, states[doubtful])
        return states

    def _kept_in_mode(self, poses: Array, unknowns: SolverUnknowns, states: Array) -> Array:
        """Return the `states` of the `poses`, solved anew wherever they have another assembly or elbow than [home].

        If that does not help, a row with a flipped elbow is NaN. One in another assembly lies beyond a singularity,
        and is kept for the caller to warn of.
        """
        kinematics = self._kinematics
        rows, trials = np.arange(len(states)), states.copy()
        for correction in range(_MODE_CORRECTIONS + 1):
            way = follow_joints(kinematics, trials, self._given)
            if not correction:
                states[way.arrives & (way.flips % 2 == 1)] = np.nan
            is_kept = way.arrives & (way.flips == 0)
            states[rows[is_kept]] = trials[is_kept]
            if correction == _MODE_CORRECTIONS or is_kept.all():
                break
            rows = rows[~is_kept]
            trials = self._attempt(
                CommandedPoses(poses[rows], self._given), unknowns, way.last_safe[~is_kept]
            )
            if not (solved := ~np.isnan(trials[:, 0])).any():
                break
            rows, trials = rows[solved], trials[solved]
        return without_whole_turns(kinematics.structure, states, kinematics.middle)

    def _start(self, commanded: CommandedPoses, unknowns: SolverUnknowns, attempt: int) -> Array:
        """Return the states from which an attempt starts.

        Attempt 0 starts at the reference configuration. Attempt 1 goes by way of waypoints. Later attempts start from
        random states.
        """
        kinematics = self._kinematics
        states = np.tile(kinematics.home, (len(commanded.poses), 1))
        if attempt == 1:
            home_pose = kinematics.home_pose()
            for fraction in np.linspace(0, 1, WAYPOINTS + 1)[1:-1]:
                equations = self._equations(commanded.part_way(home_pose, fraction))
                states, _ = solve(equations, unknowns, states, steps=WAYPOINT_STEPS)
        elif attempt > 1:
            steps = np.random.default_rng(attempt).uniform(-_RESTART_SPREAD, _RESTART_SPREAD, states.shape[1])
            states += kinematics.scales * steps
        return states

    def _attempt(self, commanded: CommandedPoses, unknowns: SolverUnknowns, start: Array) -> Array:
        """Try once to reach the commanded poses from `start`, and return the states, with NaN where that fails."""
        equations, is_elastic = self._equations(commanded), self._kinematics.mobility.is_elastic
        states, residual = solve(equations, unknowns, start)
        # An elastic machine's least-squares solution has shared the gaps with the pose errors, however small they are.
        is_met = residual < (CLOSURE_TOLERANCE if is_elastic else _POSE_TOLERANCE)
        for controlled in self._controlled_sets if not is_met.all() else ():
            if (rows := np.flatnonzero(~is_met & np.isfinite(states).all(axis=1))).size:
                settled, is_met[rows] = self._settled(
                    commanded.poses[rows], controlled, unknowns, states[rows]
                )
                states[rows[is_met[rows]]] = settled[is_met[rows]]
        return np.where((is_met & self._mode.matches_at(equations, states))[:, None], states, np.nan)

    @cached_property
    def _controlled_sets(self) -> list[Array]:
        """The choices of coordinates to meet exactly, where least squares on all the given ones has not met them."""
        kinematics, given = self._kinematics, self._given
        others = [
            [name for name in order if given[POSE.index(name)]] for order in (POSE, POSE[3:] + POSE[:3])
        ]
        sets = {
            own.tobytes(): own for own in (kinematics.controlled(given), *map(kinematics.independent, others))
        }
        return [own for own in sets.values() if kinematics.mobility.is_elastic or (own != given).any()]

    def _settled(
        self, wanted: Array, controlled: Array, unknowns: SolverUnknowns, start: Array
    ) -> tuple[Array, Array]:
        """Return the states that meet the `controlled` coordinates, and a mask of those that reach the `wanted` pose.

        Any other given coordinate must be nearly met, unless it was given at its home value. That asks for no motion,
        so whatever the machine does there is parasitic.
        """
        kinematics = self._kinematics
        equations = self._equations(CommandedPoses(wanted, controlled), kinematics.mobility.is_elastic)
        states, residual = solve(equations, unknowns, start)
        is_met = residual < _POSE_TOLERANCE
        states = np.where(is_met[:, None], states, kinematics.home)
        misses = pose_misses(kinematics.poses(states), wanted, self._given)
        requests = pose_misses(kinematics.home_pose()[None], wanted, self._given)
        allowed = _PARASITIC_ALLOWANCE * np.repeat([kinematics.size, 1 / RADIANS_PER_DEGREE], 3)
        # A coordinate that never moves can still be a little off its zero, as the tilt of a calibrated platform is.
        is_parasitic = np.where(
            kinematics.movable_coordinates,
            (misses < allowed) | (requests < allowed),
            (misses < allowed) & (wanted == 0),
        )
        is_closed = kinematics.strain(states).max(axis=1, initial=0) < max(
            kinematics.closure_tolerance, _POSE_TOLERANCE
        )
        return states, is_met & is_closed & (is_parasitic | (misses < _POSE_TOLERANCE)).all(axis=1)

    def _equations(self, commanded: CommandedPoses, is_elastic: bool = False) -> Equations:
        """Return the equations of the inverse problem: the closure gaps, followed by the pose errors.

        With `is_elastic`, the gaps are replaced by those of their combinations that the forward problem closes.
        """
        kinematics = self._kinematics

        def equations(states: Array, rows: Array) -> tuple[Array, Array]:
            placement = kinematics.place(states)
            gaps, gap_rates = placement.gaps(kinematics.structure.variables)
            if is_elastic:
                closing = kinematics.forward_unknowns(None)
                closed = strongest_combinations(
                    gap_rates[:, :, closing.moving] * closing.scale, kinematics.mobility.rank
                )
                gaps, gap_rates = batch_matvec(closed, gaps), closed @ gap_rates
            errors, rates = commanded.errors(placement, rows, kinematics.size)
            return np.hstack([gaps, errors]), np.hstack([gap_rates, rates])

        return equations
