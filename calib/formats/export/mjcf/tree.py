"""A machine as MuJoCo needs it: a tree of links with one joint each, and the constraints that close its loops.

Everything is in SI units, in the base frame, and at the reference configuration. Each step of a chain that moves
becomes a link, and chains that begin alike share their links. A rod becomes a universal joint, with a slide if its
length changes.
"""

import math
from collections import defaultdict
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from numpy.polynomial import Polynomial

from calib.arrays import Array
from calib.dynamics.frame_motion import TO_SI, MachineMotion, joint_si_factors
from calib.errors import InputError, listing
from calib.model.dynamics_settings import BodyFrame, body_frames_of
from calib.model.expressions import Expression
from calib.model.machine import Machine
from calib.model.skeleton import physical_joints

_HIGHEST_POWER = 4  # MuJoCo ties one joint to another by a polynomial of at most this degree.
# Each half of a strut is drawn over this share of its length, so that the halves overlap. It affects only the looks.
_DRAWN_SHARE = 0.7


class Joint(NamedTuple):
    """A hinge or a slide along the unit vector `axis` through `anchor`. `home` is its qpos in the reference state."""

    name: str
    turns: bool
    axis: Array
    anchor: Array
    home: float = 0.0


@dataclass(eq=False)
class Link:
    """A rigid part of the tree. The root is the base, and has no joint.

    `pose` (4, 4) is its frame. `points` are those to which it is drawn from its origin. A link that is not `physical`
    only stands for a coordinate, and is not drawn.
    """

    name: str
    pose: Array
    joint: Joint | None = None
    physical: bool = True
    children: list["Link"] = field(default_factory=list)
    points: list[Array] = field(default_factory=list)

    @property
    def origin(self) -> Array:
        """The origin of its frame."""
        return self.pose[:3, 3]

    def descendants(self) -> list["Link"]:
        """Return all links below this one, each before its children."""
        return [link for child in self.children for link in (child, *child.descendants())]


class Loop(NamedTuple):
    """Two links that are joined at `anchor`: by a ball joint or a weld."""

    name: str
    first: Link
    second: Link
    anchor: Array
    is_weld: bool


class Follower(NamedTuple):
    """A joint whose travel from its home follows from the travel of others.

    `leaders` maps each of those to the coefficients of its travel, of the square of that, and so on. Only a single
    leader can have more than one coefficient.
    """

    joint: str
    leaders: dict[str, list[float]]


class Tree:
    """The links and constraints of a machine.

    Each of the machine's joints has a joint of the same name here, whose qpos is its value times `factors[name]`.
    `carriers` gives the link of each frame that can carry a body. `rod_hinges` gives the hinges of each passive joint
    of a rod, by the name of the frame and the suffix of its friction term. The rods in `hinged_far_ends` get hinges at
    their far end too, so that it can have friction.
    """

    def __init__(self, machine: Machine, hinged_far_ends: set[str]) -> None:
        kinematics, structure = machine.kinematics, machine.structure
        structure.require_straight_rods("MJCF", machine.file)
        self.machine = machine
        self.home = dict(zip(structure.variables, kinematics.home.tolist(), strict=True))
        self.factors = {name: TO_SI[structure.units[name]] for name in structure.passive}
        self.factors |= zip(structure.joints, joint_si_factors(kinematics).tolist(), strict=True)
        self.root = Link("world", np.eye(4), physical=False)
        self.loops: list[Loop] = []
        self.followers: list[Follower] = []
        self.rotors: dict[Link, list[Link]] = {}  # Each link that stands apart, and those that follow it.
        self.carriers: dict[BodyFrame, Link] = {}
        self.rod_hinges: dict[tuple[str, str], list[str]] = {}

        still = np.zeros((1, kinematics.sensed))
        self._at_home = MachineMotion(kinematics, kinematics.home[None], still, still)
        self._names = {"world", "platform", *structure.variables}
        self._unplaced = dict.fromkeys(structure.variables)  # The machine's joints that have no link yet.
        self._shared: dict[tuple[object, ...], Link] = {}
        self._along_chains: list[
            list[Link]
        ] = []  # For each chain, the link at its start and after each step.
        for number in range(len(structure.chains)):
            self._add_chain(number)
        self.platform, self.tool = self._along_chains[0][-1], self.pose_of(BodyFrame("", 0, -1))
        self.platform.name, self.platform.physical = "platform", True
        frames = body_frames_of(structure)
        self.carriers |= {own: self._along_chains[own.chain][own.steps] for own in frames if not own.part}
        for number in range(len(structure.closures)):
            parts = {own.part: own for own in frames if own.part and own.chain == number}
            self._add_closure(number, parts, hinged_far_ends)
        # A joint that only ever occurs within a formula, as both motors of a CoreXY do, stands apart on the base.
        for name in self._unplaced:
            turns, home = structure.units[name] == "deg", self.home[name] * self.factors[name]
            joint = Joint(name, turns, self._level_axis(turns), np.zeros(3), home)
            driven = {follower.joint for follower in self.followers if name in follower.leaders}
            followers = [link for link in self.root.descendants() if link.joint and link.joint.name in driven]
            self.rotors[self._add(self.root, joint, np.eye(4), physical=False)] = followers
        self.platform.points.append(self.tool[:3, 3])

    def pose_of(self, frame: BodyFrame) -> Array:
        """Return the pose (4, 4) of a frame."""
        moving = self._at_home.frame(frame)
        return np.vstack([np.hstack([*moving.axes, moving.origin]), [0, 0, 0, 1]])

    def _level_axis(self, turns: bool) -> Array:
        """Return an axis for a joint that stands apart, on which gravity does no work."""
        return np.linalg.svd(self.machine.dynamics.gravity[None])[2][0 if turns else 1]

    def _new_name(self, name: str) -> str:
        while name in self._names:
            name += "_"
        self._names.add(name)
        return name

    def _add(self, parent: Link, joint: Joint, pose: Array, physical: bool = True) -> Link:
        name = self._new_name(joint.name) if joint.name in ("world", "platform") else joint.name
        parent.children.append(Link(name, pose, joint, physical))
        return parent.children[-1]

    def _add_chain(self, number: int) -> None:
        structure = self.machine.structure
        chain, physical = structure.chains[number], set(physical_joints(structure))
        links = [self._along_chains[0][-1] if chain.on_platform else self.root]
        for count, step in enumerate(chain.steps, 1):
            key = (chain.on_platform, *chain.steps[:count])
            if key not in self._shared and (leaders := self._leaders(step.argument, step.turns)):
                pose = self.pose_of(BodyFrame("", number, count))
                joint = self._joint(leaders, step.turns, pose[:3, step.axis], pose[:3, 3])
                link = self._shared[key] = self._add(links[-1], joint, pose, bool(physical & leaders.keys()))
                links[-1].points += [link.origin] * link.physical
            links.append(self._shared.get(key, links[-1]))
        self._along_chains.append(links)

    def _leaders(self, argument: Expression, turns: bool) -> dict[str, list[float]]:
        """Return how an argument's change depends on the travel of each joint, in the form of `Follower.leaders`."""
        parameters, sums = self.machine.kinematics.parameters, defaultdict[tuple[str, ...], float](float)
        for factor, names in argument.terms:
            joints = tuple(sorted(name for name in names if name in self.home))
            sums[joints] += factor * math.prod(parameters[name] for name in names if name not in self.home)
        terms = {joints: factor for joints, factor in sums.items() if joints and factor}
        used, degree = sorted({name for joints in terms for name in joints}), max(map(len, terms), default=0)
        if degree > (_HIGHEST_POWER if len(used) == 1 else 1):
            raise InputError(
                f"MJCF cannot hold the formula in {listing(used)}, which multiplies joints with each other",
                "It can hold a sum of joints with fixed factors, or a polynomial in one joint up to the fourth power.",
                self.machine.file,
            )
        leaders = {}
        for name in used:
            value = Polynomial([self.home[name], 1 / self.factors[name]])
            own = (factor * value ** len(joints) for joints, factor in terms.items() if name in joints)
            change = sum(own, Polynomial([0]))
            leaders[name] = (change * TO_SI["deg" if turns else "mm"]).coef[1:].tolist()
        return leaders

    def _joint(self, leaders: dict[str, list[float]], turns: bool, axis: Array, anchor: Array) -> Joint:
        """Return the machine's own joint if it alone makes this move and is still free, and otherwise a follower."""
        name, (slope, *higher) = next(iter(leaders.items()))
        is_own = len(leaders) == 1 and not higher and math.isclose(abs(slope), 1, rel_tol=1e-12)
        if is_own and name in self._unplaced and turns == (self.machine.structure.units[name] == "deg"):
            del self._unplaced[name]
            return Joint(name, turns, axis * np.sign(slope), anchor, self.home[name] * self.factors[name])
        self.followers.append(Follower(self._new_name("_".join(["by", *leaders])), leaders))
        return Joint(self.followers[-1].joint, turns, axis, anchor)

    def _add_closure(self, number: int, parts: dict[str, BodyFrame], hinged_far_ends: set[str]) -> None:
        closure = self.machine.structure.closures[number]
        first, second = (self._along_chains[2 * number + side][-1] for side in (1, 2))
        start, end = (self.pose_of(BodyFrame("", 2 * number + side, -1))[:3, 3] for side in (1, 2))
        is_weld = closure.kind == "weld"
        first.points.append(start)
        second.points.append(end)
        if closure.length:
            if np.allclose(start, end):
                cause = f"MJCF cannot hold the rod '{closure.name}', which has no length in [home]"
                raise InputError(cause, "Declare it as a ball, or choose another [home].", self.machine.file)
            first = self._add_rod(number, first, parts)
            middle = start + (end - start) * _DRAWN_SHARE
            if leaders := self._leaders(closure.length, turns=False):
                far = self.pose_of(parts.get("slider") or parts["end"])
                first.points.append(middle)
                first = self._add(first, self._joint(leaders, False, far[:3, 2], end), far)
                first.points.append(start + end - middle)
            else:
                first.points.append(end)
            self.carriers |= {parts[part]: first for part in ("slider", "end") if part in parts}
            if "start" in parts and parts["start"].name in hinged_far_ends:
                first, is_weld = self._add_far_hinges(number, first, parts["start"]), True
        if first is not second:
            self.loops.append(Loop(closure.name, first, second, end, is_weld))

    def _add_rod(self, number: int, parent: Link, parts: dict[str, BodyFrame]) -> Link:
        """Add the universal joint at the start of a rod, and return the link that points along the rod."""
        if "ring" in parts:
            for axis, frame in enumerate((parts["ring"], parts["stator"])):
                pose = self.pose_of(frame)
                joint = Joint(self._new_name(frame.name), True, pose[:3, axis], pose[:3, 3])
                parent = self.carriers[frame] = self._add(parent, joint, pose)
                self.rod_hinges[frame.name, ""] = [joint.name]
            return parent
        frame, pose = parts["start"], self.pose_of(parts["start"])
        link = self._add_hinges(parent, (frame.name, ""), self._hinge_axes(number, 0, pose[:3, 2]), pose)
        link.name, self.carriers[frame] = self._new_name(frame.name), link
        return link

    def _add_far_hinges(self, number: int, rod: Link, frame: BodyFrame) -> Link:
        """Add three hinges at the far end of a rod, and return the last link, which is to be welded in place."""
        pose = self.pose_of(frame._replace(part="end"))
        # Seen from the rod, the hinge that is fixed to the other side comes last.
        outer, inner = self._hinge_axes(number, 1, pose[:3, 2])
        spin = Joint(self._new_name(f"{frame.name}_far_spin"), True, pose[:3, 2], pose[:3, 3])
        return self._add_hinges(self._add(rod, spin, pose, False), (frame.name, "_far"), [inner, outer], pose)

    def _add_hinges(self, link: Link, key: tuple[str, str], axes: list[Array], pose: Array) -> Link:
        self.rod_hinges[key] = [self._new_name(f"{key[0]}{key[1]}_{letter}") for letter in "ab"]
        for name, axis in zip(self.rod_hinges[key], axes, strict=True):
            link = self._add(link, Joint(name, True, axis, pose[:3, 3]), pose)
        return link

    def _hinge_axes(self, number: int, side: int, along: Array) -> list[Array]:
        """Return the two axes of a universal joint at the start (`side` 0) or the end (1) of a slender rod.

        Such a joint locks if the rod points along its first axis. That axis is therefore the one across the rod
        towards which the rod leans least as the machine moves. In a planar linkage it is the normal of the plane.
        """
        kinematics, closure = self.machine.kinematics, self.machine.structure.closures[number]
        placement = kinematics.place(np.vstack([kinematics.home, kinematics.generic_states]))
        rotations = placement.rotation(placement.frame((closure.start, closure.end)[side]))
        spans = np.diff(placement.ends([closure])[:, 0], axis=1)[:, 0]
        carried = np.einsum("ij,nkj,nk->ni", rotations[0], rotations, spans)
        across = np.linalg.svd(along[None])[2][1:]
        first = np.linalg.svd(carried @ across.T)[2][-1] @ across
        return [first, np.cross(along, first)]
