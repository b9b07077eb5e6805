"""The XML text of an MJCF file."""

import re
import textwrap
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np
from scipy.spatial.transform import Rotation

from calib.arrays import Array
from calib.formats.export.mjcf.joint_forces import JointForces
from calib.formats.export.mjcf.masses import Masses
from calib.formats.export.mjcf.tree import Joint, Link, Tree
from calib.formats.export.urdf import xml_text

# The time step in s. MuJoCo's constraints act like springs whose time constant is two steps at least, so a loop opens
# with the square of the step. A shorter one simulates more slowly. Chosen so that the tests' loops stay within 0.01 mm.
TIME_STEP = 0.0005
_STIFFEST = 0.9999  # the highest impedance that MuJoCo allows a constraint
# The impedance of the loops of an overconstrained mechanism that is strained. A higher one makes it jam, and a lower
# one makes it sag. Of 0.9, 0.99 and 0.999, this did best in pose and force together on the built-in types.
_YIELDING = 0.99
_TORQUE_SCALE = (
    2  # A weld's error is half its angle times this, so it is as hard against turning as against shifting.
)
_MOST_JOINTS = 6  # MuJoCo's limit for one body
_NO_LIMIT = 1e6  # stands for the missing end of a range, in m or rad
# The radius of the shapes as a share of the machine's size, and their colours. They affect only the looks.
_RADIUS = 0.015
_DRIVEN, _PASSIVE, _PLATFORM, _BASE = "0.9 0.5 0.1 1", "0.7 0.7 0.75 1", "0.2 0.45 0.8 1", "0.3 0.3 0.3 1"
_NOT_IN_XML = re.compile("[\x00-\x1f\x7f-\x9f\ud800-\udfff\ufffe\uffff]")


class Behaviour(NamedTuple):
    """What the file's settings must allow for.

    `holding` (joints,) are the drive forces that hold the machine still. If it `yields`, its loops are made softer. If
    it `is_overdamped`, its viscous friction would stop it within one time step.
    """

    holding: Array
    yields: bool
    is_overdamped: bool


def mjcf_text(
    tree: Tree, masses: Masses, forces: JointForces, behaviour: Behaviour, notes: Sequence[str]
) -> str:
    """Return the file, with the `notes` as a comment at its top."""
    machine, size = tree.machine, tree.machine.kinematics.size / 1000
    model = Element("mujoco", model=_NOT_IN_XML.sub(" ", machine.name))
    lines = textwrap.wrap(" ".join(["Written by pkm-calib, in SI units.", *notes]), 110)
    model.append(ElementTree.Comment(re.sub("-(?=-)", "- ", "\n    ".join(["", *lines]) + "\n  ")))
    _add(model, "compiler", angle="radian", inertiafromgeom="false")
    option = _add(model, "option", timestep=TIME_STEP, gravity=machine.dynamics.gravity)
    if (tree.loops or tree.followers) and not behaviour.is_overdamped:
        # MuJoCo applies implicit damping after it has solved the constraints, which pulls the loops open a
        # little. So it is used only where there are none, or where explicit damping would be unstable.
        _add(option, "flag", eulerdamp="disable")
    else:
        option.set("integrator", "implicitfast")
    _add_defaults(_add(model, "default"), size, behaviour.yields)
    world = _add(model, "worldbody")
    _add(world, "light", directional="true", dir=(-0.3, 0.5, -1))
    for point in _distinct(tree.root.points):
        _add(world, "geom", type="sphere", pos=point, size=1.5 * _RADIUS * size, rgba=_BASE)
    bodies = _Bodies(tree, masses, forces)
    for link in tree.root.children:
        bodies.add(world, tree.root, link)
    _add_constraints(model, tree, forces)
    actuators, custom = _add(model, "actuator"), _add(model, "custom")
    for name in machine.joints:
        _add(actuators, "motor", name=name, joint=name)
    _add(custom, "numeric", name="qpos_per_reading", data=[tree.factors[name] for name in machine.joints])
    _add(_add(model, "keyframe"), "key", name="home", ctrl=behaviour.holding)
    # With only ASCII in it, the file is right in whatever encoding a terminal saves it.
    return xml_text(model).encode("ascii", "xmlcharrefreplace").decode()


def _add(parent: Element, tag: str, /, **attributes: str | float | Iterable[float]) -> Element:
    """Append an element whose attributes are texts, numbers or rows of numbers."""
    element = ElementTree.SubElement(parent, tag)
    for key, value in attributes.items():
        if not isinstance(value, str):
            numbers = np.ravel(np.array(value, dtype=float))
            # What lies this far below the largest number of a row is only a rounding error.
            numbers = np.where(abs(numbers) > 1e-14 * abs(numbers).max(), numbers, 0.0)
            value = " ".join(f"{number:.12g}" for number in numbers)
        element.set(key, value)
    return element


def _add_defaults(default: Element, size: float, yields: bool) -> None:
    """Make loops, limits and dry friction as hard as MuJoCo can, and keep the shapes from colliding."""
    response, hard = (2 * TIME_STEP, 1), (_STIFFEST, _STIFFEST, 0.001)
    _add(default, "equality", solref=response, solimp=(_YIELDING, _YIELDING, 0.001) if yields else hard)
    _add(
        default, "joint", solreffriction=response, solimpfriction=hard, solreflimit=response, solimplimit=hard
    )
    _add(default, "tendon", solreffriction=response, solimpfriction=hard)
    _add(default, "geom", type="capsule", size=_RADIUS * size, contype=0, conaffinity=0)
    _add(default, "site", size=2 * _RADIUS * size, rgba="0.85 0.1 0.1 1")


def _distinct(points: Sequence[Array]) -> Array:
    """Return the points (n, 3) rounded to a micrometre, without repeats."""
    return np.unique(np.reshape(points, (-1, 3)).round(6), axis=0)


def _local(link: Link, point: Array) -> Array:
    """Return a point of the base frame in the frame of a link."""
    return ((point - link.origin) @ link.pose[:3, :3]).round(14)


def _placement(link: Link, pose: Array) -> Mapping[str, Array]:
    """Return the attributes that put an element of a link at a `pose` (4, 4) in the base frame."""
    quaternion = Rotation.from_matrix(link.pose[:3, :3].T @ pose[:3, :3]).as_quat()
    return {"pos": _local(link, pose[:3, 3]), "quat": np.roll(quaternion, 1)}


class _Bodies:
    """Writes the links as nested bodies."""

    def __init__(self, tree: Tree, masses: Masses, forces: JointForces) -> None:
        self.tree, self.masses, self.forces = tree, masses, forces
        self._needed = {tree.platform, *masses.given}
        self._needed |= {link for loop in tree.loops for link in (loop.first, loop.second)}
        limits = zip(*tree.machine.state_limits(), strict=True)
        # A limit that excludes the reference configuration would throw the machine at the first step.
        self._ranges = {
            name: np.clip(np.array([low, high]) * tree.factors[name], -_NO_LIMIT, _NO_LIMIT)
            for (name, home), (low, high) in zip(tree.home.items(), limits, strict=True)
            if low <= home <= high and low < high and np.isfinite([low, high]).any()
        }

    def add(self, element: Element, parent: Link, link: Link) -> None:
        """Append a link and all below it. A link that carries nothing hands its joint on to its only child."""
        links = [link]
        while len(link.children) == 1 and len(links) < _MOST_JOINTS and self._is_empty(link):
            link = link.children[0]
            links.append(link)
        body, mass = (
            _add(element, "body", name=link.name, **_placement(parent, link.pose)),
            self.masses.of(link),
        )
        if mass.is_placeholder:
            body.set("gravcomp", "1")
        # The principal axes are written out, because MuJoCo finds those of a full matrix only roughly.
        variances, axes = np.linalg.eigh(mass.spread)
        principal = np.column_stack([axes * np.linalg.det(axes), mass.centre])
        inertias = mass.mass * (variances.sum() - variances)
        _add(body, "inertial", mass=mass.mass, diaginertia=inertias, **_placement(link, principal))
        joints = [own.joint for own in links if own.joint]
        has_ball = self._is_ball(joints[-3:])
        for joint in joints[:-3] if has_ball else joints:
            self._add_joint(body, link, joint)
        if has_ball:
            _add(body, "joint", name="roll pitch yaw", type="ball", pos=_local(link, joints[-1].anchor))
        if link.physical:
            self._add_shapes(body, link)
        if link is self.tree.platform:
            _add(body, "site", name="tool", **_placement(link, self.tree.tool))
        for child in link.children:
            self.add(body, link, child)

    def _is_empty(self, link: Link) -> bool:
        return link not in self._needed and not (
            link.physical and len(_distinct([link.origin, *link.points])) > 1
        )

    def _is_ball(self, joints: Sequence[Joint]) -> bool:
        """Return whether the joints are the platform's three free angles. Unlike those, a ball joint never locks."""
        bound = {*self.tree.machine.joints, *self._ranges}
        bound |= {leader for follower in self.tree.followers for leader in follower.leaders}
        names = {joint.name for joint in joints if joint.turns} - bound
        return names == {"roll", "pitch", "yaw"} and len(_distinct([joint.anchor for joint in joints])) == 1

    def _add_joint(self, body: Element, link: Link, joint: Joint) -> None:
        _add(
            body,
            "joint",
            name=joint.name,
            type="hinge" if joint.turns else "slide",
            pos=_local(link, joint.anchor),
            axis=joint.axis @ link.pose[:3, :3],
            ref=joint.home,
            **({"range": self._ranges[joint.name]} if joint.name in self._ranges else {}),
            **self.forces.joints.get(joint.name, {}),
        )

    def _add_shapes(self, body: Element, link: Link) -> None:
        is_driven = link.joint and link.joint.name in self.tree.machine.joints
        colour = _PLATFORM if link is self.tree.platform else _DRIVEN if is_driven else _PASSIVE
        radius = _RADIUS * self.tree.machine.kinematics.size / 1000
        _add(body, "geom", type="sphere", size=1.4 * radius, rgba=colour)
        for point in _distinct([_local(link, point) for point in link.points]):
            if np.linalg.norm(point) > radius:
                _add(
                    body,
                    "geom",
                    fromto=(0, 0, 0, *point),
                    size=radius * (1.2 if is_driven else 1),
                    rgba=colour,
                )


def _add_constraints(model: Element, tree: Tree, forces: JointForces) -> None:
    """Append the loops, the joints that follow others, and the motors that turn with several joints."""
    tendons, equalities = _add(model, "tendon"), _add(model, "equality")

    def add_sum(name: str, factors: Mapping[str, float], **attributes: float) -> None:
        tendon = _add(tendons, "fixed", name=name, **attributes)
        for joint, factor in factors.items():
            _add(tendon, "joint", joint=joint, coef=factor)

    for number, (name, first, second, anchor, is_weld) in enumerate(tree.loops, 1):
        ends = {
            "name": f"loop{number} {_NOT_IN_XML.sub(' ', name)}",
            "body1": first.name,
            "body2": second.name,
        }
        if is_weld:
            _add(equalities, "weld", **ends, anchor=_local(second, anchor), torquescale=_TORQUE_SCALE)
        else:
            _add(equalities, "connect", **ends, anchor=_local(first, anchor))
    for joint, leaders in tree.followers:
        if len(leaders) == 1:
            [(leader, coefficients)] = leaders.items()
            _add(equalities, "joint", joint1=joint, joint2=leader, polycoef=[0, *coefficients, 0, 0, 0][:5])
        else:
            add_sum(f"{joint} gap", {joint: -1} | {name: own[0] for name, own in leaders.items()})
            _add(equalities, "tendon", tendon1=f"{joint} gap")
    for name, (factors, attributes) in forces.coupled.items():
        add_sum(name, factors, **attributes)
    for section in (tendons, equalities):
        if not len(section):
            model.remove(section)
