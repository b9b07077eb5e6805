"""Search for the singularity that is nearest to the reference configuration, by translation or by rotation.

Straight rays from [home] find singularities, and the nearest few are then slid along the singular surface towards
[home]. This is a search and not a proof: a small singular region between the rays can be missed.
"""

from dataclasses import dataclass

import numpy as np

from calib.arrays import Array
from calib.model.commanded_poses import CommandedPoses
from calib.model.kinematics import Kinematics
from calib.model.rotations import RADIANS_PER_DEGREE, from_angles, to_vector, wrapped
from calib.model.singularities.crossings import along, reach_poses, straight_paths
from calib.model.singularities.hold import SINGULAR, relative_hold

# The constants below are all round values chosen by judgement. Lengths are in the machine's size or in radians.

# How far the search goes. Further singularities hardly matter, and more steps take longer. With fewer steps the rays
# lose their branch more often.
REACH_OF_TRANSLATION = 1.0
REACH_OF_ROTATION = 2.1
_STEPS = 8
# Rays in random directions, besides those along the axes. More miss less, and take longer.
_RANDOM_RAYS = 30
# The nearest crossings that are slid, and the steps for that. More find the very nearest point more surely.
_SLID = 10
_SLIDING_STEPS = 16
# Further steps only lower the hold. Around a singular curve, the sideways steps alone keep circling it.
_CLOSING_STEPS = 8
# Each step aims at this share of the present hold. Less converges sooner, but overshoots a curved surface.
_HOLD_KEPT = 0.3
# The longest sideways step. Longer ones leave the surface, and shorter ones need more steps.
_LONGEST_SLIDE = 0.1
# The step of the finite differences, which must stay short of the singularity but well above rounding errors.
_DIFFERENCE_STEP = 1e-4
# The search also slides from points whose relative hold is below this. Higher ones are too far from any singularity.
_WEAK_HOLD = 0.6
# The hold counts as vanished a little before a singularity. Its minimum is sought over this further length, in rounds
# of so many points. These values find it to about 1e-5; more rounds or points take longer.
_LOCATING_WIDTH = 0.2
_LOCATING_POINTS = 21
_LOCATING_ROUNDS = 4


@dataclass(frozen=True)
class _Space:
    """The poses that differ from [home] only in the controlled coordinates `axes`. A *point* is their scaled change."""

    kinematics: Kinematics
    controlled: Array
    axes: Array

    @property
    def scale(self) -> float:
        """The change of a coordinate, in mm or degrees, for each unit of a point."""
        return self.kinematics.size if self.axes[0] < 3 else 1 / RADIANS_PER_DEGREE

    def poses(self, points: Array) -> Array:
        """Return the poses (rows, 6) at `points` (rows, axes)."""
        poses = np.tile(self.kinematics.home_pose(), (len(points), 1))
        poses[:, self.axes] += points * self.scale
        return poses

    def points(self, states: Array) -> Array:
        """Return the points of `states`."""
        changes = self.kinematics.poses(states) - self.kinematics.home_pose()
        changes[:, 3:] = wrapped(changes[:, 3:])
        return changes[:, self.axes] / self.scale

    def states(self, points: Array, starts: Array) -> Array:
        """Return the states at `points`, solved from the nearby states `starts`."""
        return reach_poses(self.kinematics, starts, CommandedPoses(self.poses(points), self.controlled))

    def distances(self, points: Array) -> Array:
        """Return the length of the translation in mm, or the angle of the one rotation in degrees, from [home]."""
        if self.axes[0] < 3:
            return np.linalg.norm(points, axis=1) * self.scale
        start = from_angles(self.kinematics.home_pose()[None, 3:])
        turns = from_angles(self.poses(points)[:, 3:]) @ start.swapaxes(1, 2)
        return np.linalg.norm(to_vector(turns), axis=1)

    def rays(self, ends: Array) -> Array:
        """Return the states (rays, points, variables) on the way from [home] to each of the points `ends`."""
        goals = CommandedPoses(self.poses(ends), self.controlled)
        return straight_paths(self.kinematics, self.kinematics.home, goals, _STEPS)

    def crossings(self, rays: Array) -> Array:
        """Return the first state at which the hold vanishes, for each of the `rays` that has one."""
        passage = along(self.kinematics, rays, self.controlled)
        crosses = passage.crosses.reshape(len(rays), _STEPS)
        first = np.arange(len(rays)) * _STEPS + crosses.argmax(axis=1)
        return passage.singular[first[crosses.any(axis=1)]]

    def nearest_of(self, states: Array) -> Array:
        """Return those few of the `states` that are nearest to [home]."""
        return states[np.argsort(self.distances(self.points(states)))[:_SLID]] if len(states) else states

    def located(self, states: Array) -> Array:
        """Return the states at which the hold is least, a little further along the rays through the `states`."""
        points, width, rays = self.points(states), _LOCATING_WIDTH, np.arange(len(states))
        directions = points / np.linalg.norm(points, axis=1, keepdims=True)
        for _ in range(_LOCATING_ROUNDS):
            tried = points[:, None] + np.linspace(0, width, _LOCATING_POINTS)[:, None] * directions[:, None]
            solved = self.states(
                tried.reshape(-1, len(self.axes)), np.repeat(states, _LOCATING_POINTS, axis=0)
            )
            solved = solved.reshape(len(rays), _LOCATING_POINTS, -1)
            solved[:, 0] = states
            holds = relative_hold(self.kinematics, np.concatenate(solved)).reshape(len(rays), -1)
            # The least hold lies beside the last point up to which it falls.
            last = np.cumprod(np.diff(holds, axis=1) < 0, axis=1).sum(axis=1)
            before = np.maximum(last - 1, 0)
            points, states, width = (
                tried[rays, before],
                solved[rays, before],
                2 * width / (_LOCATING_POINTS - 1),
            )
        return solved[rays, last]

    def slid(self, states: Array) -> Array:
        """Return the singular states that steps from `states` pass, on their way to the least distance.

        Each step lowers the hold by Newton's method, and moves sideways to where the distance falls.
        """
        points, count, singular = self.points(states), len(self.axes), [states[:0]]
        offsets = np.vstack([np.zeros(count), np.eye(count)])
        for step in range(_SLIDING_STEPS + _CLOSING_STEPS):
            around = (points[:, None] + _DIFFERENCE_STEP * offsets).reshape(-1, count)
            solved = self.states(around, np.repeat(states, count + 1, axis=0))
            holds = relative_hold(self.kinematics, solved).reshape(-1, count + 1)
            if not (kept := np.isfinite(holds).all(axis=1) & (np.ptp(holds, axis=1) > 0)).any():
                break
            distances = self.distances(around).reshape(-1, count + 1)
            points, states, holds, distances = (
                part[kept] for part in (points, solved[:: count + 1], holds, distances)
            )
            singular.append(states[holds[:, 0] < SINGULAR])
            normal = (holds[:, 1:] - holds[:, :1]) / _DIFFERENCE_STEP
            slope = np.linalg.norm(normal, axis=1, keepdims=True)
            normal /= slope
            # The gradient of half the squared distance points from [home] to the point.
            outward = (distances[:, 1:] ** 2 - distances[:, :1] ** 2) / (2 * _DIFFERENCE_STEP * self.scale**2)
            sideways = (normal * (normal * outward).sum(axis=1, keepdims=True) - outward) / 2
            sideways /= np.maximum(1, np.linalg.norm(sideways, axis=1, keepdims=True) / _LONGEST_SLIDE)
            inward = np.minimum(
                (1 - _HOLD_KEPT) * np.maximum(holds[:, :1] - SINGULAR / 2, 0) / slope, _LONGEST_SLIDE
            )
            points = points + sideways * (step < _SLIDING_STEPS) - normal * inward
        return np.concatenate(singular)


def nearest_singularity(kinematics: Kinematics, by_rotation: bool) -> tuple[float, Array] | None:
    """Return the distance from [home] to the nearest singularity that is found, and its state, or else None.

    The platform either translates, which gives mm, or rotates, which gives the degrees of a single rotation. Its other
    controlled coordinates keep their values. Joint limits are not heeded. [home] itself must not be singular.
    """
    controlled = kinematics.controlled(np.ones(6, dtype=bool))
    axes = np.flatnonzero(controlled & ((np.arange(6) >= 3) == by_rotation))
    if not axes.size:
        return None
    space, count = _Space(kinematics, controlled, axes), len(axes)
    scattered = np.random.default_rng(0).normal(size=(_RANDOM_RAYS * (count > 1), count))
    ends = np.vstack([np.eye(count), -np.eye(count), scattered])
    ends *= (REACH_OF_ROTATION if by_rotation else REACH_OF_TRANSLATION) / np.linalg.norm(ends, axis=1)[
        :, None
    ]
    rays = space.rays(ends)
    found = space.nearest_of(space.crossings(rays))
    if count > 1:
        # Singularities may also form a curve or a point, which no ray meets. A weak hold betrays them.
        passed = np.concatenate(rays)
        holds = relative_hold(kinematics, passed)
        weak = space.nearest_of(passed[(holds > SINGULAR) & (holds < _WEAK_HOLD)])
        if len(starts := np.vstack([found, weak])):
            slid = space.slid(starts)
            found = np.vstack(
                [found, slid[np.linalg.norm(space.points(slid), axis=1) < np.linalg.norm(ends[0])]]
            )
    if not len(found):
        return None
    found = space.located(space.nearest_of(found))
    distances = space.distances(space.points(found))
    return float(distances.min()), found[distances.argmin()]
