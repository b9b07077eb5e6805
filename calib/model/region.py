"""Sample the workspace where accuracy matters, and describe the region in which a plan may move the machine."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import product

import numpy as np

from calib.arrays import Array
from calib.errors import InputError
from calib.model.commanded_poses import AXES, POSE
from calib.model.kinematics import Kinematics
from calib.model.machine import Machine
from calib.model.pointing import only_rotates
from calib.model.rotations import RADIANS_PER_DEGREE, wrapped
from calib.model.singularities.crossings import Standing, move_lengths, standing_of
from calib.model.transmission import transmission_within_bounds

# The constants below are all round values chosen by judgement.

# Quasi-random points in a sample of the workspace. More find the worst error more surely, and slow every fit.
_SAMPLES = 256
# With fewer reachable points than this, the sample is not used. A lower value would judge the accuracy on a handful
# of points. A higher one would refuse workspaces that are mostly out of reach.
_MIN_REACHABLE = 10
# A span of the data is widened to at least this fraction of the widest span, as docs/trust.md states. A smaller
# value would flatter data that lie on a line or a plane. A larger one would judge the fit far from the data.
_MIN_SPAN_RATIO = 0.4
# For that purpose the widest span counts as at least this, in units of the coordinate's scale. The trade-off is the
# same, for data that huddle around one point.
_MIN_WIDEST_SPAN = 0.1
# A sample is dropped if its gain from joints to tool exceeds this multiple of the median, as docs/trust.md states.
# A larger value lets singularities dominate the stated error. A smaller one hides poor regions.
_SAMPLE_GAIN_RATIO = 10
# In the gains from joints to tool, a rotation counts as the arc at this fraction of the machine's size. A larger value
# stresses the orientation, and a smaller one the position.
_ROTATION_LEVER = 0.3
# The number of states around the reference configuration that stand in for data when a region is built. Fewer make
# its bounds depend more on chance, and more take longer.
_ASSUMED_SAMPLES = 100
# The next two set the room that is assumed where the file gives no bounds, in each variable's scale. More room
# gives more informative plans, but is more likely to exceed the real machine's travel.
# The standard deviation of those states.
_ASSUMED_SPREAD = 0.13
# Those of them that end up further than this from the reference configuration are dropped.
_ASSUMED_FARTHEST = 1.0
# The travel of a serial arm's joint to either side of its home value (40° for an angle).
_ASSUMED_JOINT_TRAVEL = 0.7
# A coordinate lies outside [workspace] if it misses the range by this share of its width, and by this share of the
# machine's size or of a radian. Smaller shares blame the file for a bed that is probed just below z = 0. Larger ones
# miss a misplaced range.
_OUTSIDE_BY_WIDTH = 0.25
_OUTSIDE_BY_SCALE = 0.02


@dataclass(frozen=True)
class WorkspaceSample:
    """A sample of the workspace: closed `states` (samples, variables).

    `source` names what bounds the sample, in words for the user.
    """

    states: Array
    source: str


def independent_coordinates(kinematics: Kinematics, first: tuple[str, ...] = ()) -> Array:
    """Return a mask (6,) of independent pose coordinates that together determine the pose.

    The coordinates named in `first` are preferred.
    """
    return kinematics.independent(first, kinematics.coordinate_order)


def region_coordinates(machine: Machine, states: Array) -> tuple[list[str], Array]:
    """Return the names and values (rows, names) of the coordinates that best describe the machine's `states`.

    These are the joints for a serial arm without [workspace], and otherwise independent pose coordinates. Pose
    angles lie within 180° of the middle of the workspace.
    """
    kinematics = machine.kinematics
    if not (machine.structure.closures or machine.workspace):
        return machine.joints, states[:, : kinematics.sensed]
    chosen = independent_coordinates(kinematics, tuple(machine.workspace))
    if not machine.structure.closures:
        chosen[3:] &= [name in machine.workspace for name in POSE[3:]]
    centre = kinematics.home_pose()
    for name, span in machine.workspace.items():
        centre[POSE.index(name)] = np.mean(span)
    poses = kinematics.poses(states)
    poses[:, 3:] = centre[3:] + wrapped(poses[:, 3:] - centre[3:])
    return [name for name, used in zip(POSE, chosen, strict=True) if used], poses[:, chosen]


def sample_workspace(machine: Machine, visited: Array) -> WorkspaceSample:
    """Return configurations spread over [workspace], else over the joint limits, else over the span of the data.

    `visited` (rows, variables) holds the measured states. They also bound any coordinate that the file leaves open.
    Configurations that are out of reach, beyond a limit or nearly singular are dropped. If almost none remain, a
    [workspace] is refused, and without one `visited` itself is returned.
    """
    kinematics, (low, high) = machine.kinematics, machine.limits()
    limited = np.isfinite(low) & np.isfinite(high)
    if machine.workspace:
        states, source = _sample_pose_box(machine, visited), "[workspace]"
    elif limited.all() or not machine.structure.closures:
        readings = visited[:, : kinematics.sensed]
        least, most = _widened_bounds(
            readings, kinematics.joint_scales, np.ones(kinematics.sensed, dtype=bool)
        )
        box = np.where(limited, low, np.maximum(least, low)), np.where(limited, high, np.minimum(most, high))
        states = kinematics.forward(_points_in_box(*box, corners=False))
        source = "the joint limits" if limited.any() else "the span of the data"
    else:
        states, source = _sample_pose_box(machine, visited), "the span of the data"
    states = states[machine.within_limits(states)]
    if len(states) >= _MIN_REACHABLE:
        return WorkspaceSample(_without_singular(kinematics, states), source)
    if machine.workspace:
        mend = "Correct [workspace], which is in the base frame, or the limits in [joints]."
        cause = "the machine can reach almost nothing of its [workspace]"
        if found := misplaced_workspace(machine, visited):
            cause, mend = f"{cause}, and {found[0]}", found[1]
        raise InputError(cause, mend, machine.file)
    return WorkspaceSample(visited, "the measured poses")


def misplaced_workspace(machine: Machine, visited: Array) -> tuple[str, str] | None:
    """Return a message and its fix if the reference configuration and all states `visited` lie outside [workspace].

    The usual cause is a range that was given relative to the reference configuration. The fix moves such a range, and
    replaces any other by that of the states.
    """
    if not machine.workspace:
        return None
    names, values = region_coordinates(machine, np.vstack([machine.kinematics.home, visited]))
    found, ranges = [], []
    for name, column in zip(names, values.T, strict=True):
        low, high = machine.workspace.get(name, (-np.inf, np.inf))
        scale = machine.kinematics.size if name in AXES else 1 / RADIANS_PER_DEGREE
        margin = max(_OUTSIDE_BY_WIDTH * (high - low), _OUTSIDE_BY_SCALE * scale)
        if ((column < low - margin) | (column > high + margin)).all():
            home, rows = column[0], column[1:]
            found.append(f"{name} is {home:.4g} at [home], against a range of {low:g} to {high:g}")
            is_relative = low - margin <= np.median(rows) - home <= high + margin
            span = (home + low, home + high) if is_relative else (rows.min(), rows.max())
            ranges.append(f"{name} = [{round(span[0], 1):g}, {round(span[1], 1):g}]")
    if not found:
        return None
    return (
        f"the reference configuration and all the poses lie outside [workspace]: {'; '.join(found)}",
        f"Write {', '.join(ranges)} there: [workspace] is in the base frame, and not relative to [home].",
    )


def _sample_pose_box(machine: Machine, visited: Array) -> Array:
    """Return states that fill a box of pose coordinates, with NaN where a point is out of reach.

    Each side of the box comes from [workspace], or else from the widened span of the states `visited`.
    """
    names, values = region_coordinates(machine, visited)
    is_position = np.array([name in AXES for name in names])
    covered = zip(
        *_widened_bounds(values, np.full(len(names), machine.kinematics.size), is_position), strict=True
    )
    spans = [machine.workspace.get(name, span) for name, span in zip(names, covered, strict=True)]
    given = np.array([name in names for name in POSE])
    low, high = np.array(spans).T
    points = _points_in_box(low, high, corners=set(names) <= set(machine.workspace))
    poses = np.zeros((len(points), 6))
    poses[:, given] = points
    if machine.work_radius:  # Points outside the disc move to its rim, where errors tend to be largest.
        poses[:, :2] /= np.maximum(1, np.hypot(*poses[:, :2].T) / machine.work_radius)[:, None]
    return machine.kinematics.inverse(poses, given, retry=not machine.structure.closures)


def _widened_bounds(values: Array, scales: Array, chosen: Array) -> tuple[Array, Array]:
    """Return the lower and upper bound of each column of `values`, with narrow spans widened.

    A machine is not used only along the line on which it was measured. So a column in the mask `chosen` is widened
    if its span is small beside the widest, each taken relative to its entry in `scales`.
    """
    widths = np.ptp(values, axis=0) / scales
    thinnest = _MIN_SPAN_RATIO * np.clip(widths[chosen].max(initial=0), _MIN_WIDEST_SPAN, 1)
    padding = chosen * np.maximum(thinnest - widths, 0) * scales / 2
    return values.min(axis=0) - padding, values.max(axis=0) + padding


def _points_in_box(low: Array, high: Array, corners: bool) -> Array:
    """Return a Halton sequence of points in the box from `low` to `high`, and optionally the box's corners."""
    from scipy.stats import qmc

    fractions = qmc.Halton(len(low), seed=0).random(_SAMPLES)
    if corners:
        fractions = np.vstack([fractions, list(product((0, 1), repeat=len(low)))])
    return low + fractions * (high - low)


def _without_singular(kinematics: Kinematics, states: Array) -> Array:
    """Return `states` without the nearly singular ones, which magnify every error and are of no practical use."""
    assembly = kinematics.assembly(states, kinematics.structure.joints)
    moving = slice(3, 6) if only_rotates(kinematics) else slice(3)
    gains = np.linalg.norm(
        assembly.total_twist(assembly.platform)[:, moving] * kinematics.joint_scales, axis=(1, 2)
    )
    return states[gains <= _SAMPLE_GAIN_RATIO * np.median(gains)]


def states_at(machine: Machine, names: Sequence[str], values: Array) -> Array:
    """Return the states at which the pose coordinates `names` have the `values` (rows, names).

    A row is NaN if it is out of reach or beyond a singularity.
    """
    kinematics, poses = machine.kinematics, np.zeros((len(values), 6))
    poses[:, [POSE.index(name) for name in names]] = values
    states = kinematics.inverse(poses, np.isin(POSE, names), retry=not machine.structure.closures)
    if machine.structure.closures and not kinematics.redundancy:
        reached = np.flatnonzero(~np.isnan(states[:, 0]))
        states[reached[~kinematics.in_home_mode(states[reached])]] = np.nan
    return states


def is_dextrous(machine: Machine, states: Array) -> Array:
    """Return a mask of the `states` whose transmission factors are within the file's bounds, if it has any."""
    if machine.transmission is None:
        return np.ones(len(states), dtype=bool)
    return transmission_within_bounds(
        machine.kinematics, states, independent_coordinates(machine.kinematics), machine.transmission
    )


@dataclass(frozen=True, eq=False)
class Region:
    """The region in which a plan may move the machine: a box in the pose coordinates or joints `names`.

    A *place* is a point in normalised coordinates, which run from −1 to 1 across the box. Its real coordinates are
    the middle of the box plus the place times the half width.
    """

    machine: Machine
    names: list[str]
    middle: Array
    half_width: Array

    @classmethod
    def of(cls, machine: Machine, in_joints: bool = False, assume: bool = False) -> "Region":
        """Return the region that the machine's [workspace] and joint limits give.

        A serial arm's region is in joint coordinates if it has no [workspace], or if `in_joints` is true. With
        `assume`, a coordinate that nothing bounds gets some room around the reference configuration. Without
        `assume`, such a pose coordinate stays at its home value, and a file that leaves the whole region or an
        arm's joint unbounded raises InputError.
        """
        kinematics, (low, high) = machine.kinematics, machine.limits()
        limited, around = (
            np.isfinite(low + np.where(np.isinf(low), 0, high)),
            kinematics.around_home(_ASSUMED_SAMPLES, _ASSUMED_SPREAD),
        )
        if not machine.structure.closures and (in_joints or not machine.workspace):
            home, room = kinematics.home, kinematics.scales * _ASSUMED_JOINT_TRAVEL
            if not (limited.all() or assume):
                raise InputError(
                    f"nothing says how far {machine.joints[limited.argmin()]} may move",
                    "Give its min and max under [joints].",
                    machine.file,
                )
            low, high = (
                np.where(limited, low, np.maximum(low, home - room)),
                np.where(limited, high, np.minimum(high, home + room)),
            )
            return cls(machine, machine.joints, (low + high) / 2, (high - low) / 2)
        require_bounds(machine, assume)
        # Near a singularity, some of the scattered states close far away or in another assembly mode.
        strays = standing_of(kinematics, around).beyond
        strays |= move_lengths(kinematics, kinematics.home[None], around) > _ASSUMED_FARTHEST
        around = around if strays.all() else around[~strays]
        names, values = region_coordinates(machine, sample_workspace(machine, around).states)
        home = region_coordinates(machine, kinematics.home[None])[1][0]
        spans = (
            zip(values.min(axis=0), values.max(axis=0), strict=True)
            if limited.all() or assume
            else zip(home, home, strict=True)
        )
        low, high = np.array(
            [machine.workspace.get(name, span) for name, span in zip(names, spans, strict=True)]
        ).T
        return cls(machine, names, (low + high) / 2, (high - low) / 2)

    @cached_property
    def standing(self) -> Standing:
        """Where a sample of the region lies relative to the singularities. It holds only what can be reached."""
        machine, given = self.machine, np.isin(POSE, self.names)
        if not machine.structure.closures:
            return standing_of(machine.kinematics, machine.kinematics.home[None])
        count = len(self.names)
        inner = np.random.default_rng(0).uniform(-1, 1, (_SAMPLES, count))
        places = np.vstack([inner, list(product((-1, 1), repeat=count))])
        poses = np.zeros((len(places), 6))
        poses[:, given] = self.middle + places * self.half_width
        states = machine.kinematics.inverse(poses, given, retry=False)
        is_inside = np.hypot(*poses[:, :2].T) <= (machine.work_radius or np.inf)
        return standing_of(machine.kinematics, states[is_inside & machine.within_limits(states)])

    def states(self, places: Array) -> Array:
        """Return the states at `places` (rows, names).

        A row is NaN if it is out of reach, beyond a singularity, touching an obstacle, or outside the bounds on the
        transmission factors or on the cables' tensions.
        """
        kinematics, values = self.machine.kinematics, self.middle + places * self.half_width
        states = values if self.names == self.machine.joints else states_at(self.machine, self.names, values)
        if (
            self.standing.beyond.any()
        ):  # Only then is this worth its time. It finds what a determinant's sign misses.
            states[standing_of(kinematics, states).beyond] = np.nan
        unsafe = (self.machine.obstacles.touched(kinematics.place(states)) != "") | ~is_dextrous(
            self.machine, states
        )
        return np.where((unsafe | ~self.machine.cables.hold(states))[:, None], np.nan, states)

    def bound_usage(self, places: Array, states: Array) -> Array:
        """Return a figure for each row and each bound, (rows, bounds), that exceeds 1 where the bound is violated.

        The bounds are the sides of the box, the limits on the joints, and last any workspace radius. `states` may hold
        the sensed joints alone.
        """
        kinematics, (low, high) = self.machine.kinematics, self.machine.limits()
        readings, scales = states[:, : kinematics.sensed], kinematics.joint_scales / 4
        loads = [
            places,
            -places,
            (1 + (low - readings) / scales)[:, np.isfinite(low)],
            (1 + (readings - high) / scales)[:, np.isfinite(high)],
        ]
        if states.shape[1] > kinematics.sensed:
            is_passive = np.arange(states.shape[1]) >= kinematics.sensed
            is_limited = is_passive & np.isfinite(self.machine.state_limits()).any(axis=0)
            loads.append((1 + 4 * self.machine.beyond_limits(states) / kinematics.scales)[:, is_limited])
        if self.machine.work_radius and self.names[:2] == ["x", "y"]:
            loads.append(
                np.hypot(*(self.middle + places * self.half_width)[:, :2].T)[:, None]
                / self.machine.work_radius
            )
        return np.hstack(loads)


def region_or_guess(machine: Machine) -> tuple[Region, list[str]]:
    """Return the machine's region and a list of notes for the user.

    If the file does not bound the region, some room around the reference configuration is assumed, and a note says
    so.
    """
    bounded = bool(machine.workspace or np.isfinite(machine.limits()).all())
    note = (
        "The file gives no [workspace] and not all limits, so some room around the home is assumed. Check it."
    )
    return Region.of(machine, assume=not bounded), [note] * (not bounded)


def extreme_gains(kinematics: Kinematics, states: Array) -> Array:
    """Return the largest and smallest singular value, (rows, 2), of the Jacobian from joints to tool.

    Joints and twist are both scaled to the machine's size. The smallest value is taken among the machine's degrees
    of freedom.
    """
    assembly = kinematics.assembly(states, kinematics.structure.joints)
    twists = assembly.total_twist(assembly.platform) * kinematics.joint_scales
    values = np.linalg.svd(
        twists * np.repeat([1 / kinematics.size, _ROTATION_LEVER * RADIANS_PER_DEGREE], 3)[:, None],
        compute_uv=False,
    )
    return values[:, [0, min(kinematics.sensed - kinematics.redundancy, 6) - 1]]


def require_bounds(machine: Machine, assume: bool) -> None:
    """Raise InputError if the machine has neither a workspace nor joint limits, unless a region may be assumed."""
    if not (assume or machine.workspace or np.isfinite(machine.limits()).all()):
        raise InputError(
            "nothing says where the machine may move",
            "Add [workspace], or limits under [joints].",
            machine.file,
        )
