"""Searching for a timed path among obstacles, after Guo, Liu and Cui (2012).

A path is a spline through via points. A global optimiser, by default the cultural particle swarm, places them.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from calib.arrays import Array
from calib.errors import InputError
from calib.identify.global_optimisers import Search, SearchArchive
from calib.model.commanded_poses import POSE
from calib.model.machine import Machine
from calib.model.region import independent_coordinates
from calib.model.rotations import wrapped
from calib.motion.collision_check import CollisionScene, with_penalty
from calib.motion.pose_arguments import PoseArgument, states_for_argument
from calib.motion.rate_limits import RateLimits
from calib.motion.splines import Segments, spline_through

# The via points, particles and generations of each attempt. Larger searches solve harder scenes but take longer, so
# the cheapest comes first. Round values chosen by judgement.
_ATTEMPTS = ((1, 50, 30), (2, 60, 40), (2, 80, 50), (3, 100, 60), (3, 100, 60))
# The number of samples on a path during the search. More cost time, and fewer make the penalty refuse narrow
# passages. Chosen by judgement.
_SEARCH_SAMPLES = 48
# The number of samples from which the final path's duration is set. More cost time, and fewer miss peaks of rate,
# acceleration and force. A round value chosen by judgement.
_TIMING_SAMPLES = 2000
# To keep the force limits, the search may make a path this many times slower than the rate limits require. A larger
# value widens the search, and a smaller one leaves weak drives with excess force. Chosen by judgement.
_MAX_SLOWDOWN = 4

# Maps states, joint rates and joint accelerations to each drive's force as a share of its limit, (rows, joints).
DriveLoadFunction = Callable[[Array, Array, Array], Array]


class TimedPath(NamedTuple):
    """One path, with its duration in `seconds` and its cost."""

    segments: Segments
    seconds: float
    cost: float


@dataclass(frozen=True)
class PathSearch:
    """The search for a path from `start` to any of the end points `goals` (n, coordinates).

    Via points lie within `via_range` (coordinates,) of the straight line. `weights` apply to the duration, the joint
    travel, the length of the tool's path and the excess force. `load` is None if forces are not limited.
    """

    scene: CollisionScene
    start: Array
    goals: Array
    via_range: Array
    limits: RateLimits
    weights: Sequence[float]
    load: DriveLoadFunction | None

    def segments(self, points: Array) -> Segments:
        """Return the splines that the particles `points` (paths, dimensions) encode.

        A particle's entries run from −1 to 1. In order, they are the choice of end point, the slowdown, the offsets of
        the via points, the offsets of the rates there, and the binary logarithms of the segments' relative durations.
        """
        count, width = len(points), len(self.start)
        vias = (points.shape[1] - 3) // (2 * width + 1)
        choice, _, offsets, rate_offsets, times = np.split(
            points, np.cumsum([1, 1, vias * width, vias * width]), axis=1
        )
        goals = self.goals[np.rint((choice[:, 0] + 1) / 2 * (len(self.goals) - 1)).astype(int)]
        times = 2**times / (2**times).sum(axis=1, keepdims=True)
        corners = np.linspace(np.tile(self.start, (count, 1)), goals, vias + 2, axis=1)
        corners[:, 1:-1] += offsets.reshape(count, vias, width) * self.via_range
        default_rates = 1.5 * (corners[:, 2:] - corners[:, :-2]) / (times[:, 1:] + times[:, :-1])[:, :, None]
        return spline_through(
            corners, default_rates + 2 * rate_offsets.reshape(count, vias, width) * self.via_range, times
        )

    def motion(self, segments: Segments, samples: int) -> tuple[Array, Array, Array]:
        """Return states (paths, samples, variables), and joint rates and accelerations for a duration of 1 s."""
        states = self.scene.states(segments.at(np.linspace(0, 1, samples)))
        rates = np.gradient(states[:, :, : len(self.limits.rate)], 1 / (samples - 1), axis=1, edge_order=2)
        return states, rates, np.gradient(rates, 1 / (samples - 1), axis=1, edge_order=2)

    def _shortest_duration(self, rates: Array, accelerations: Array) -> Array:
        """Return the shortest duration in seconds at which each path keeps the rate and acceleration limits."""
        needs = np.maximum(
            np.abs(rates) / self.limits.rate, np.sqrt(np.abs(accelerations) / self.limits.acceleration)
        )
        return np.maximum(np.nan_to_num(needs).max(axis=(1, 2)), 1e-3)

    def loads(self, motion: tuple[Array, Array, Array], seconds: Array) -> Array:
        """Return the largest force of any drive as a share of its limit (paths, samples), for durations `seconds`."""
        assert self.load
        parts = [part / seconds[:, None, None] ** order for order, part in enumerate(motion)]
        shares, known = np.zeros(parts[0].shape[:2]), ~np.isnan(parts[2]).any(axis=2)
        if known.any():
            shares[known] = self.load(*(part[known] for part in parts)).max(axis=1)
        return shares

    def _slowdown(self, points: Array) -> Array:
        """Return the factor by which each particle lengthens its shortest duration. It is 1 without force limits."""
        return _MAX_SLOWDOWN ** np.maximum(points[:, 1], 0) if self.load else np.ones(len(points))

    def cost(self, points: Array) -> Array:
        """Return each particle's cost. The terms are scaled to be about 1 for a move across the machine."""
        kinematics = self.scene.machine.kinematics
        scales = kinematics.joint_scales
        states, rates, accelerations = motion = self.motion(self.segments(points), _SEARCH_SAMPLES)
        (penalty, length), seconds = (
            self.scene.penalty_and_length(states),
            self._shortest_duration(rates, accelerations) * self._slowdown(points),
        )
        terms = (
            seconds / (scales / self.limits.rate + np.sqrt(scales / self.limits.acceleration)).max(),
            (np.abs(rates) / scales).mean(axis=(1, 2)),
            length / kinematics.size,
            100 * np.maximum(self.loads(motion, seconds) - 1, 0).mean(axis=1) if self.load else 0 * length,
        )
        return with_penalty(np.dot(self.weights, terms), penalty)

    def best(self, search: Search, seed: int, progress: Callable[[str], None]) -> TimedPath | None:
        """Return the cheapest path that passes the full check, or None if the search finds none.

        A larger attempt is made only if the previous one gave no such path.
        """
        rng = np.random.default_rng(seed)
        for vias, particles, generations in _ATTEMPTS:
            progress(f"searching with {vias} via points")
            archive, width = SearchArchive(self.cost), 3 + vias * (2 * len(self.start) + 1)
            first = rng.uniform(-1, 1, (particles, width)) * np.linspace(0, 1, particles)[:, None] ** 0.5
            search(archive, first, generations, rng)
            for point in archive.best(6, 0.01):
                if timed := self._verified_path(point[None]):
                    return timed
        return None

    def direct_objection(self) -> str:
        """Return why the straight path to the nearest goal may not be taken, as the end of a sentence, or ''."""
        travel = min(self.goals - self.start, key=lambda own: float(np.linalg.norm(own)))
        return self.scene.objection(lambda shares: self.start + np.outer(shares, travel))

    def _verified_path(self, point: Array) -> TimedPath | None:
        """Return one particle's path, slowed until it keeps the force limits, or None if it fails the full check."""
        segments = self.segments(point)
        if self.scene.objection(lambda shares: segments.at(shares)[0]):
            return None
        motion = self.motion(segments, _TIMING_SAMPLES)
        seconds = 1.005 * self._shortest_duration(*motion[1:]) * self._slowdown(point)
        for _ in range(25):
            if not self.load or self.loads(motion, seconds).max() <= 1:
                return TimedPath(segments, float(seconds[0]), float(self.cost(point)[0]))
            seconds = 1.1 * seconds
        return None


def make_path_search(
    machine: Machine,
    start: PoseArgument | None,
    goal: PoseArgument,
    limits: RateLimits,
    weights: Sequence[float],
    load: DriveLoadFunction | None,
) -> PathSearch:
    """Return the search for a path from `start`, or else the reference configuration, to `goal`.

    An arm's path runs in its joints. A closed chain's path runs in pose coordinates, which are quicker to solve.
    """
    kinematics, closed = machine.kinematics, bool(machine.structure.closures)
    independent = independent_coordinates(kinematics)
    scene = CollisionScene(machine, np.array(POSE)[independent].tolist() if closed else machine.joints)

    def allowed_states(place: PoseArgument | None, base: Array, what: str) -> tuple[Array, Array]:
        """Return the states and path coordinates at which the machine may stand at `place`, or raise an error."""
        states = states_for_argument(machine, place, base, what)
        values = kinematics.poses(states)[:, independent] if closed else states
        if closed and np.abs(scene.states(values) - states)[:, : kinematics.sensed].max() > 0.1:
            raise InputError(
                f"the {what} has a joint in another turn or branch than the home", "Correct it.", machine.file
            )
        # If every configuration is refused, the message prefers an objection that starts with 'touches'.
        objections = [scene.objection(partial(_stationary_path, row), 1) for row in values]
        if all(objections):
            raise InputError(
                f"the {what} {min(objections, key=lambda words: words[0] != 't')}",
                "Correct it.",
                machine.file,
            )
        kept = np.array(objections) == ""
        return states[kept], values[kept]

    (state, *_), (first, *_) = allowed_states(start, kinematics.home, "start")
    goals = allowed_states(goal, state, "goal")[1]
    if closed:
        is_angle = np.arange(6)[independent] >= 3
        goals = np.where(is_angle, first + wrapped(goals - first), goals)
    # A wider range allows larger detours but slows the search. The values were chosen by judgement.
    via_range = np.repeat([0.4 * kinematics.size, 15], 3)[independent] if closed else kinematics.scales * 2
    return PathSearch(scene, first, goals[np.argsort(goals[:, 0])], via_range, limits, weights, load)


def _stationary_path(values: Array, shares: Array) -> Array:
    return np.tile(values, (len(shares), 1))
