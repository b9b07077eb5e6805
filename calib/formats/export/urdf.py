"""Exporting a serial arm as URDF: a new file, or new joint origins in the file that it was imported from."""

import math
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple
from xml.etree import ElementTree

import numpy as np
from scipy.spatial.transform import Rotation

from calib.arrays import Array
from calib.errors import InputError, listing
from calib.files.editing import FileChange
from calib.formats.controllers.base import NamedValues, sanitized_name
from calib.formats.controllers.inventory import review
from calib.formats.export.refit import Target, refitted_parameters
from calib.formats.urdf.arm import UrdfArm
from calib.formats.urdf.document import Element
from calib.formats.urdf.inventory import INVENTORY
from calib.formats.urdf.machine import machine_from_urdf
from calib.model.chains import BASE, Step
from calib.model.machine import Machine
from calib.model.rotations import RADIANS_PER_DEGREE, from_angles, to_angles

# URDF requires limits for a prismatic joint, so one without limits gets this travel each way (mm). It must exceed any
# real travel, yet stay usable by software that samples the range. The value is a round one, chosen by judgement.
_DEFAULT_TRAVEL = 10_000.0
# Two rotations count as the same within this angle (rad). It must exceed the precision that roll, pitch and yaw lose
# near a pitch of 90°, or unchanged origins would be rewritten. A much larger value would drop real corrections. The
# exact figure was chosen by judgement.
_SAME_ROTATION = 1e-8
# Two positions count as the same within this distance (m). The value lies above the rounding to 13 decimals and far
# below any real correction; the exact figure was chosen by judgement.
_SAME_POSITION = 1e-11
# A joint moves alike in the file and in the machine if the two motions agree within this (mm, or a unit vector's
# components). The value lies above the rounding to 12 digits in a machine file, and far below any real difference.
_SAME_MOTION = 1e-6
# The readings (mm or degrees) at which the motions are compared. Any two will do that are no multiple of 90° apart.
_TRIAL_READINGS = (17.0, -41.0)
# An opening tag up to its closing bracket. A quoted value may hold such a bracket too.
_OPENING_TAG = re.compile(rb"""(?:[^"'>]|"[^"]*"|'[^']*')*""")
_NEW_FILE_ADVICE = "Export a new file, without --update."


def urdf_parameters(target: Target, nominal: Machine) -> tuple[NamedValues, list[str]]:
    """Return the parameters nearest to the calibrated ones that URDF can represent, and notes for the user.

    URDF has no place for a joint's scale, or for effects. Calibrated scales are reset to their nominal values, and
    the other parameters are refitted to compensate. A machine with closed loops raises InputError.
    """
    machine = target.machine
    if machine.structure.closures:
        raise InputError(
            "URDF has no model for a machine with closed loops", "Export to json, or use 'calib correct'."
        )
    values = dict(machine.kinematics.parameters)
    scale_names = {
        name
        for joint in machine.joints
        for factor, _ in machine.structure.factors_of(joint)
        for name in factor.derivatives
    }
    nominal_scales = {
        name: nominal.settings[name].value
        for name in values
        if name in scale_names and values[name] != nominal.settings[name].value
    }
    if not (nominal_scales or target.lost):
        return values, []
    scales = {name: value for name, value in values.items() if name in scale_names} | nominal_scales
    note = f"It cannot hold {listing(nominal_scales)} as calibrated: the other values are refitted to make up for that."
    return refitted_parameters(target, scales), [note] * bool(nominal_scales)


def _origin_attributes(steps: Sequence[Step], values: NamedValues) -> dict[str, str]:
    """Return the attributes xyz (m) and rpy (rad) of the <origin> that equals a sequence of transforms.

    `values` holds the parameters, and zero for any joint that occurs in `steps`.
    """
    frame = BASE.moved(tuple(steps), values)
    numbers = {"xyz": frame.origin[:, 0] / 1000, "rpy": to_angles(np.hstack(frame.axes)) * RADIANS_PER_DEGREE}
    return {key: _numbers_text(vector) for key, vector in numbers.items()}


def _numbers_text(vector: Array) -> str:
    return " ".join(f"{round(float(value), 13) + 0.0:.13g}" for value in vector)


def urdf_text(machine: Machine, parameters: NamedValues) -> tuple[str, list[str]]:
    """Return the text of a new URDF file for the arm, and notes for the user.

    A joint that acts at several places in the chain becomes one URDF joint and a mimic joint for each further place.
    """
    robot, values = (
        ElementTree.Element("robot", name=sanitized_name(machine.name)),
        parameters | dict.fromkeys(machine.joints, 0.0),
    )
    ElementTree.SubElement(robot, "link", name="base_link")
    pending: list[Step] = []
    leaders: dict[str, tuple[float, bool]] = {}  # joint -> (rate at its first place, whether that rotates)
    notes = []
    for step in machine.structure.platform.steps:
        pending.append(step)
        for joint in (name for name in machine.joints if name in step.argument.derivatives):
            factor = step.argument.derivatives[joint]
            if set(factor.derivatives) & set(machine.joints):
                raise InputError(
                    f"URDF has no model for a product of joints, as with {joint}", "Export to json."
                )
            rate = float(factor.value(values))
            element = _append_joint(
                robot,
                joint if joint not in leaders else f"{joint}_mimic{len(robot) // 2}",
                _origin_attributes(pending, values),
            )
            _describe_motion(element, machine, joint, step, rate, leaders.get(joint))
            if joint in leaders:
                notes.append(
                    f"{element.get('name')} mimics {joint}: software that ignores <mimic> must be given both."
                )
            elif abs(rate) != 1:
                notes.append(f"URDF's {joint} is {abs(rate):g} times ours.")
            leaders.setdefault(joint, (rate, step.turns))
            pending = []
    _append_joint(robot, "tool_mount", _origin_attributes(pending, values), "tool").set("type", "fixed")
    return xml_text(robot), notes


def xml_text(robot: ElementTree.Element) -> str:
    """Indent the <robot> element in place and return it as the text of an XML file."""
    ElementTree.indent(robot)
    return '<?xml version="1.0"?>\n' + ElementTree.tostring(robot, encoding="unicode") + "\n"


def _append_joint(
    robot: ElementTree.Element, name: str, origin: dict[str, str], child: str = ""
) -> ElementTree.Element:
    """Append a joint and its child link after the robot's last link, and return the joint's element."""
    parent, child = robot[-1].get("name", ""), child or f"link{len(robot) // 2 + 1}"
    element = ElementTree.SubElement(robot, "joint", name=name)
    for tag, attributes in (("parent", {"link": parent}), ("child", {"link": child}), ("origin", origin)):
        ElementTree.SubElement(element, tag, attributes)
    ElementTree.SubElement(robot, "link", name=child)
    return element


def _describe_motion(
    element: ElementTree.Element,
    machine: Machine,
    joint: str,
    step: Step,
    rate: float,
    leader: tuple[float, bool] | None,
) -> None:
    """Give a joint's element its type, axis and limits, and a <mimic> element if it has a `leader`.

    `rate` is the motion of `step` for one unit of our joint. For a mimic, `leader` holds the rate at the joint's
    first place in the chain and whether that place is a rotation.
    """
    to_urdf_unit = {True: RADIANS_PER_DEGREE, False: 1e-3}
    sensor, default_limit = machine.sensors[joint], 360.0 if step.turns else _DEFAULT_TRAVEL
    span = (
        -default_limit if sensor.min is None else abs(rate) * sensor.min,
        default_limit if sensor.max is None else abs(rate) * sensor.max,
    )
    element.set("type", "revolute" if step.turns else "prismatic")
    ElementTree.SubElement(
        element,
        "axis",
        xyz=" ".join(f"{math.copysign(1, rate):g}" if n == step.axis else "0" for n in range(3)),
    )
    lower, upper = (f"{value * to_urdf_unit[step.turns]:.13g}" for value in span)
    effort = f"{sensor.effort or 0:.13g}"
    ElementTree.SubElement(element, "limit", lower=lower, upper=upper, effort=effort, velocity="0")
    if leader:
        multiplier = abs(rate / leader[0]) * to_urdf_unit[step.turns] / to_urdf_unit[leader[1]]
        ElementTree.SubElement(element, "mimic", joint=joint, multiplier=f"{multiplier:.13g}")


def urdf_notes(machine: Machine, update: Path | None) -> list[str]:
    """Return notes on what our model leaves out of the file `update`, or else of the file that was imported."""
    if update:
        return [notice.message for notice in review(INVENTORY, _imported_arm(machine, update), str(update))]
    noted = machine.controller.get("notices", {}) if machine.controller.get("format") == "urdf" else {}
    return [f"At the import: {message}" for message in noted.values()]


def _imported_arm(machine: Machine, path: Path) -> UrdfArm:
    """Return the chain of the file at `path` that has the joints which the machine file names."""
    names = machine.controller.get("names") if machine.controller.get("format") == "urdf" else None
    urdf = UrdfArm(path, last_joint=names[-1] if names else None)
    if [joint.attributes.get("name") for joint in urdf.joints] != names:
        raise urdf.error("the machine was not imported from a URDF with these joints", _NEW_FILE_ADVICE)
    return urdf


def urdf_change(machine: Machine, parameters: NamedValues, path: Path) -> FileChange:
    """Return the change that writes the calibrated joint origins into the user's URDF file at `path`.

    The joints are edited from the end of the file backwards, so that the byte offsets of the others stay valid.
    """
    urdf = _imported_arm(machine, path)
    links, text = _split_links(machine, urdf), urdf.text
    _require_same_motions(urdf, links, machine, parameters)
    for joint, link in sorted(zip(urdf.joints, links, strict=True), key=lambda pair: -pair[0].offset):
        origin = _origin_attributes(link.origin, parameters)
        text = _with_origin(text, joint, origin, urdf.reads_quaternions)
    return FileChange(path, urdf.content, urdf.encoded(text) if text != urdf.text else urdf.content)


class _Link(NamedTuple):
    """The steps of an imported chain that stand for one URDF joint: its <origin>, and its motion after that."""

    origin: Sequence[Step]
    motion: Sequence[Step]


def _split_links(machine: Machine, urdf: UrdfArm) -> list[_Link]:
    """Return the machine's chain divided among the file's joints, by the names that the import gave the parameters."""
    steps, numbers = machine.structure.platform.steps, range(1, len(urdf.joints) + 1)
    step_of = {name: index for index, step in enumerate(steps) for name in step.argument.derivatives}
    if not all(f"link{n}_{part}" in step_of for n in numbers for part in ("x", "rz")):
        raise urdf.error("the machine's chain has been changed since the import", _NEW_FILE_ADVICE)
    bounds = [(step_of[f"link{n}_x"], step_of[f"link{n}_rz"] + 1) for n in numbers]
    ends = [*(start for start, _ in bounds[1:]), len(steps)]
    return [
        _Link(steps[start:stop], steps[stop:end]) for (start, stop), end in zip(bounds, ends, strict=True)
    ]


def _require_same_motions(
    urdf: UrdfArm, links: list[_Link], machine: Machine, parameters: NamedValues
) -> None:
    """Raise InputError unless each joint of the file moves as it does in the machine.

    An update writes only the origins, so another axis, type or mimic would stay in force under the new geometry.
    """
    in_file = machine_from_urdf(urdf)[0]

    def placement(steps: Sequence[Step], joints: list[str], reading: float) -> Array:
        # Each joint gets another reading, so that a mimic of the wrong joint shows.
        frame = BASE.moved(tuple(steps), parameters | {name: reading + n for n, name in enumerate(joints)})
        return np.hstack([frame.origin, *frame.axes])

    for joint, ours, theirs in zip(urdf.joints, links, _split_links(in_file, urdf), strict=True):
        # The user may have added a tool after the last joint, which is no part of the file.
        motion = ours.motion[: len(theirs.motion)] if joint is urdf.joints[-1] else ours.motion
        for reading in _TRIAL_READINGS:
            difference = placement(motion, machine.joints, reading) - placement(
                theirs.motion, in_file.joints, reading
            )
            if np.abs(difference).max() > _SAME_MOTION:
                raise urdf.error(
                    f"the joint '{joint.attributes.get('name')}' moves otherwise here than in the machine file",
                    "Its type, axis or mimic, or the machine's chain, has changed since the import. "
                    "Name the file that was imported, or export a new file, without --update.",
                    joint,
                )


def _rotation_matrix(numbers: Array) -> Array:
    """Return the matrix of a rotation that is given as roll, pitch and yaw (rad), or as a quaternion."""
    if len(numbers) == 3:
        return from_angles(numbers / RADIANS_PER_DEGREE)
    return Rotation.from_quat(numbers / math.hypot(*numbers)).as_matrix()


def _same_attribute(key: str, first: str, second: str) -> bool:
    """Return whether two values of the attribute `key` are the same position (xyz) or else the same rotation."""
    old, new = (np.array(text.split(), dtype=float) for text in (first, second))
    if key == "xyz":
        return np.allclose(old, new, rtol=0, atol=_SAME_POSITION)
    return np.allclose(_rotation_matrix(old), _rotation_matrix(new), rtol=0, atol=_SAME_ROTATION)


def _changed_attributes(
    present: Mapping[str, str], origin: dict[str, str], quaternions: bool
) -> dict[str, str]:
    """Return the attributes of `origin` that differ from the `present` ones, with the rotation in the same form.

    `quaternions` tells whether the file's version has them. If not, a quaternion is only kept in step with rpy.
    """
    changed = {
        key: value
        for key, value in origin.items()
        if not _same_attribute(key, present.get(key, "0 0 0"), value)
    }
    if "quat_xyzw" not in present:
        return changed
    if "rpy" in present or not quaternions:
        rotates = "rpy" in changed
    else:
        rotates = not _same_attribute("quat_xyzw", present["quat_xyzw"], origin["rpy"])
        changed.pop("rpy", None)
    if rotates:
        quaternion = Rotation.from_euler("xyz", np.array(origin["rpy"].split(), dtype=float)).as_quat()
        changed["quat_xyzw"] = _numbers_text(quaternion)
    return changed


def _with_origin(text: bytes, joint: Element, origin: dict[str, str], quaternions: bool) -> bytes:
    """Return `text` with a joint's <origin> set. An attribute whose meaning does not change keeps its text."""
    element = joint.child("origin")
    if not (changed := _changed_attributes(element.attributes, origin, quaternions)):
        return text
    if element.offset < 0:
        end = _end_of_tag(text, joint.offset) + 1
        return text[:end] + '<origin xyz="{xyz}" rpy="{rpy}"/>'.format(**origin).encode() + text[end:]
    end = _end_of_tag(text, element.offset)
    tag = text[element.offset : end].decode()
    for key, value in changed.items():
        found = re.search(rf"""\s{key}\s*=\s*["']([^"']*)""", tag)
        tag = (
            tag[: found.start(1)] + value + tag[found.end(1) :]
            if found
            else tag.replace("<origin", f'<origin {key}="{value}"')
        )
    return text[: element.offset] + tag.encode() + text[end:]


def _end_of_tag(text: bytes, start: int) -> int:
    """Return the offset of the bracket that closes the tag which opens at the offset `start`."""
    found = _OPENING_TAG.match(text, start)
    return found.end() if found else start
