"""Describing the serial arm of a URDF file as a machine file."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import tomlkit

from calib.errors import InputError
from calib.files.text import printable
from calib.files.toml_document import FORMAT
from calib.formats.controllers.inventory import review
from calib.formats.urdf.arm import UrdfArm
from calib.formats.urdf.bodies import known_bodies
from calib.formats.urdf.document import MAX_MAGNITUDE, Element, is_driven, mimicked_joint
from calib.formats.urdf.inventory import INVENTORY
from calib.model.machine import Machine
from calib.model.machine_file import parse_machine


def machine_from_urdf(urdf: UrdfArm) -> tuple[Machine, list[str]]:
    """Return the arm as a machine, and a list of warnings. Any InputError names the URDF file."""
    notices = review(INVENTORY, urdf, urdf.file)
    document = _machine_document(urdf)
    if notices:  # kept for an export that does not have the file at hand
        document["controller"]["notices"] = {notice.setting: printable(notice.message) for notice in notices}
    machine = _parsed(urdf, document)
    bodies, on_bodies = known_bodies(urdf, machine)
    if bodies:
        machine = _parsed(urdf, document | {"dynamics": {"bodies": bodies}})
    return machine, [*urdf.tip_notes, *(notice.message for notice in notices), *on_bodies]


def _parsed(urdf: UrdfArm, document: dict[str, Any]) -> Machine:
    try:
        return parse_machine(tomlkit.dumps(document), "machine.toml")
    except InputError as error:
        raise urdf.error(error.cause, "Check the geometry in this file.") from None


def origin_transforms(
    n: int, xyz: Sequence[float], rpy: Sequence[float]
) -> tuple[list[str], dict[str, float]]:
    """Return the transforms and the parameters that stand for the origin (m, rad) of joint number `n`.

    There are six parameters: the position (mm), and three small rotations (degrees) that follow the origin's own
    rotation. Fitting roll, pitch and yaw directly would lose a degree of freedom at a pitch of 90° (gimbal lock).
    """
    position = {f"link{n}_{axis}": 1000 * value for axis, value in zip("xyz", xyz, strict=True)}
    rotations = zip("zyx", reversed(rpy), strict=True)
    steps = [
        *(f"t{axis}(link{n}_{axis})" for axis in "xyz"),
        *(f"R{axis}({math.degrees(angle):.12g})" for axis, angle in rotations if angle),
        *(f"R{axis}(link{n}_r{axis})" for axis in "xyz"),
    ]
    return steps, position | {f"link{n}_r{axis}": 0.0 for axis in "xyz"}


def _machine_document(urdf: UrdfArm) -> dict[str, Any]:
    """Return the content of a machine file for the arm."""
    driven = list(filter(is_driven, urdf.joints))
    names = {joint.attributes.get("name", ""): f"q{n}" for n, joint in enumerate(driven, start=1)}
    links: list[str] = []
    parameters: dict[str, float] = {}
    for n, joint in enumerate(urdf.joints, start=1):
        origin = joint.child("origin")
        steps, values = origin_transforms(n, urdf.numbers(origin, "xyz", "0 0 0"), urdf.rotation(origin))
        parameters |= values
        links.append(" ".join(steps + _joint_transforms(urdf, joint, names)))
    limits = {
        names[joint.attributes.get("name", "")]: _limits(urdf, joint) | _effort(joint) for joint in driven
    }
    platform = tomlkit.string("\n" + "\n".join(links) + "\n", multiline=True)
    return {
        "format": FORMAT,
        "name": printable(urdf.robot.attributes.get("name", "arm")),
        "kind": "custom",
        "structure": {"joints": list(names.values()), "platform": platform},
        "joints": {name: span for name, span in limits.items() if span},
        "parameters": parameters,
        "controller": {
            "format": "urdf",
            "names": [joint.attributes.get("name", "") for joint in urdf.joints],
        },
    }


def _unit_factor(joint: Element) -> float:
    """Return the factor from the joint's URDF unit (m or rad) to mm or degrees."""
    return 1000.0 if joint.attributes.get("type") == "prismatic" else math.degrees(1)


def _limits(urdf: UrdfArm, joint: Element) -> dict[str, float]:
    """Return the joint's `min` and `max` in mm or degrees. One that the joint does not have is left out."""
    low, high = (urdf.numbers(joint.child("limit"), key, "0", math.inf)[0] for key in ("lower", "upper"))
    if low >= high or joint.attributes.get("type") == "continuous":
        return {}
    limits = {"min": low, "max": high}
    return {
        key: round(_unit_factor(joint) * value, 9)
        for key, value in limits.items()
        if abs(value) < MAX_MAGNITUDE
    }


def _effort(joint: Element) -> dict[str, float]:
    """Return the joint's `effort` in N or N·m, if it has one. Exporters write 0 or -1 for a limit that is unknown."""
    try:
        effort = float(joint.child("limit").attributes.get("effort", ""))
    except ValueError:
        return {}
    return {"effort": effort} if 0 < effort < MAX_MAGNITUDE else {}


def _joint_amount(urdf: UrdfArm, joint: Element, names: dict[str, str]) -> str:
    """Return the joint's motion (mm or degrees) as an expression in a driven joint, following any mimics to it."""
    leader, multiplier, offset = joint, 1.0, 0.0
    for _ in urdf.joints_by_name:  # A circle of mimics ends here too.
        if (followed := urdf.joints_by_name.get(mimicked_joint(leader) or "")) is None:
            break
        offset += multiplier * urdf.numbers(leader.child("mimic"), "offset", "0")[0]
        multiplier *= urdf.numbers(leader.child("mimic"), "multiplier", "1")[0]
        leader = followed
    if (name := names.get(leader.attributes.get("name", ""))) is None:
        raise urdf.error(
            f"this {joint.attributes.get('type')} joint has no reading of its own in the chain",
            "Let it mimic a driven joint of the arm, or remove its <mimic> and give its readings in the tables.",
            joint,
        )
    if leader is joint:
        return name
    factor = multiplier * _unit_factor(joint) / _unit_factor(leader)
    return f"({factor:.12g}*{name} + {_unit_factor(joint) * offset:.12g})"


def _joint_transforms(urdf: UrdfArm, joint: Element, names: dict[str, str]) -> list[str]:
    """Return the transforms for a joint's own motion, in the chain notation of a machine file.

    `names` maps the URDF name of each driven joint to its name in the machine file (q1, q2, ...). An oblique axis is
    written as a motion along z, between two rotations that tilt z onto the axis and two that tilt it back.
    """
    if (kind := joint.attributes.get("type")) == "fixed":
        return []
    amount = _joint_amount(urdf, joint, names)
    axis = np.array(urdf.numbers(joint.child("axis"), "xyz", "1 0 0"))
    if not axis.any():
        raise urdf.error("the joint's axis is zero", "Give it a direction.", joint.child("axis"))
    move, main = "t" if kind == "prismatic" else "R", int(np.abs(axis).argmax())
    if np.count_nonzero(axis) == 1:
        return [f"{move}{'xyz'[main]}({'-' * bool(axis[main] < 0)}{amount})"]
    azimuth, polar = (
        math.degrees(math.atan2(axis[1], axis[0])),
        math.degrees(math.atan2(math.hypot(*axis[:2]), axis[2])),
    )
    return [f"Rz({azimuth:.12g}) Ry({polar:.12g}) {move}z({amount}) Ry({-polar:.12g}) Rz({-azimuth:.12g})"]
