"""The masses and inertias of a URDF's links, merged into the known bodies of a machine file."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from calib.arrays import Array
from calib.errors import InputError, listing
from calib.files.text import printable
from calib.formats.urdf.arm import UrdfArm
from calib.formats.urdf.document import Element, child_link, parent_link
from calib.model.chains import BASE
from calib.model.dynamics_settings import body_frames_of, parallel_axes
from calib.model.machine import Machine
from calib.model.rotations import from_angles

# The entries of an inertia tensor, in the order in which a machine file lists them.
_ENTRIES = {"ixx": (0, 0), "iyy": (1, 1), "izz": (2, 2), "ixy": (0, 1), "ixz": (0, 2), "iyz": (1, 2)}
# A principal moment may exceed the sum of the other two by this share before the inertia is called impossible. Less
# would object to a thin plate with rounded numbers, and more lets typing errors pass. Chosen by judgement.
_ROUNDING = 0.01


class _Part(NamedTuple):
    """A link's `mass` (kg), its `centre` (m) and its `inertia` (kg·m²) about that centre, in the frame of a body."""

    mass: float
    centre: Array
    inertia: Array


def known_bodies(urdf: UrdfArm, machine: Machine) -> tuple[dict[str, dict[str, Any]], list[str]]:
    """Return the entries of [dynamics.bodies] for the `machine` that was made from `urdf`, and warnings.

    A body consists of the link that a joint of the arm moves, and of all that is mounted on that link. It gets an
    entry only if all of it is known. A file without any inertia is one of geometry alone, and gets no warning.
    """
    links = {link.attributes.get("name", ""): link for link in urdf.robot.children if link.tag == "link"}
    if not any(link.child("inertial").children for link in links.values()):
        return {}, []
    branches: dict[str, list[Element]] = {}
    on_chain = {joint.offset for joint in urdf.joints if joint.attributes.get("type") != "fixed"}
    for joint in urdf.joint_to.values():
        if joint.offset not in on_chain:
            branches.setdefault(parent_link(joint), []).append(joint)
    bodies, unknown, locked, impossible = {}, [], [], []
    for name, link, placement in _moved_links(urdf, machine):
        try:
            mounted = _mounted_links(urdf, branches, link, placement)
            parts = _parts(urdf, links, mounted)
        except InputError as error:
            unknown.append(f"{name} ({error.cause})")
            continue
        bodies[name] = _merged(list(parts.values()))
        impossible += [link for link, part in parts.items() if not _is_possible(part.inertia)]
        joints = (urdf.joint_to[other] for other in list(mounted)[1:])
        locked += [j.attributes.get("name", "") for j in joints if j.attributes.get("type") != "fixed"]
    findings = (
        (unknown, "Masses stay unknown for {}. 'calib predict' needs them under [dynamics.bodies]."),
        (locked, "The masses beyond {} are counted with those joints at zero, since they are not the arm's."),
        (impossible, "No real body has the inertia of {}. It is imported as it stands, so check it."),
    )
    return bodies, [printable(text.format(listing(names, 6))) for names, text in findings if names]


def _moved_links(urdf: UrdfArm, machine: Machine) -> Iterator[tuple[str, str, Array]]:
    """Yield the name of each body, the link that its joint moves, and that link's placement (4, 4) in its frame."""
    steps = machine.structure.platform.steps
    values = dict(machine.kinematics.parameters) | dict.fromkeys(machine.joints, 0.0)
    step_of = {name: index for index, step in enumerate(steps) for name in step.argument.derivatives}
    ends = [*(step_of[f"link{n}_x"] for n in range(2, len(urdf.joints) + 1)), len(steps)]

    def placement(count: int) -> Array:
        frame = BASE.moved(tuple(steps[:count]), values)
        return np.vstack([np.hstack([*frame.axes, frame.origin / 1000]), [0, 0, 0, 1]])

    moving = [
        pair for pair in zip(urdf.joints, ends, strict=True) if pair[0].attributes.get("type") != "fixed"
    ]
    frames = body_frames_of(machine.structure)
    if len(frames) == len(
        moving
    ):  # A mimic with a multiplier of zero has no frame, and leaves all bodies unknown.
        for frame, (joint, end) in zip(frames, moving, strict=True):
            yield frame.name, child_link(joint), np.linalg.solve(placement(frame.steps), placement(end))


def _origin(urdf: UrdfArm, element: Element) -> Array:
    """Return the transform (4, 4) of an element's <origin>, in metres."""
    origin, transform = element.child("origin"), np.eye(4)
    transform[:3, :3] = from_angles(np.degrees(urdf.rotation(origin)))
    transform[:3, 3] = urdf.numbers(origin, "xyz", "0 0 0")
    return transform


def _mounted_links(
    urdf: UrdfArm, branches: dict[str, list[Element]], link: str, placement: Array
) -> dict[str, Array]:
    """Return the placement of `link` and of each link that the `branches` mount on it, by name."""
    mounted = [(link, placement)]
    for parent, where in mounted:  # The list grows as it is read.
        mounted += [(child_link(joint), where @ _origin(urdf, joint)) for joint in branches.get(parent, [])]
    return dict(mounted)


def _parts(urdf: UrdfArm, links: dict[str, Element], mounted: dict[str, Array]) -> dict[str, _Part]:
    """Return the part of each `mounted` link that has a mass. Raise InputError if that leaves something unknown.

    A link without <inertial> is a mere frame, such as a flange, unless it has a <visual> shape.
    """
    parts = {}
    for name, placement in mounted.items():
        link = links.get(name) or Element("link", {}, 0, -1)
        if link.child("inertial").children:
            if (part := _read_part(urdf, name, link.child("inertial"), placement)).mass:
                parts[name] = part
        elif link.child("visual").children:
            raise urdf.error(f"'{name:.40}' has a shape but no <inertial>", "", link)
    if not parts:
        raise urdf.error(f"'{next(iter(mounted)):.40}' has no mass", "")
    return parts


def _read_part(urdf: UrdfArm, name: str, inertial: Element, placement: Array) -> _Part:
    """Return the part that a link's <inertial> describes, for a link at `placement`."""
    mass_element, tensor = inertial.child("mass"), inertial.child("inertia")
    try:
        (mass,) = urdf.numbers(mass_element, "value", "0")
        transform, inertia = placement @ _origin(urdf, inertial), np.zeros((3, 3))
        for key, (row, column) in _ENTRIES.items():
            inertia[row, column] = inertia[column, row] = urdf.numbers(tensor, key, "0")[0]
    except InputError as error:
        raise urdf.error(f"on line {error.line}, {error.cause}", "") from None
    is_complete = "value" in mass_element.attributes and (
        not mass or {"ixx", "iyy", "izz"} <= tensor.attributes.keys()
    )
    if mass < 0 or not is_complete:
        fault = "a negative mass" if mass < 0 else "an incomplete <inertial>"
        raise urdf.error(f"'{name:.40}' has {fault} on line {inertial.line}", "")
    return _Part(mass, transform[:3, 3], transform[:3, :3] @ inertia @ transform[:3, :3].T)


def _is_possible(inertia: Array) -> bool:
    """Return whether the principal moments obey the triangle inequality, which also keeps them from being negative."""
    least, middle, most = np.linalg.eigvalsh(inertia)
    return bool(most - least - middle <= _ROUNDING * most)


def _merged(parts: list[_Part]) -> dict[str, Any]:
    """Return a machine file's entry for the body that the `parts` form together."""
    mass = sum(part.mass for part in parts)
    centre = np.sum([part.mass * part.centre for part in parts], axis=0) / mass
    inertia = np.sum(
        [part.inertia + part.mass * parallel_axes(part.centre - centre) for part in parts], axis=0
    )
    return {
        "mass": _rounded(mass),
        "centre": [_rounded(round(1000 * value, 9)) for value in centre],
        "inertia": [_rounded(round(inertia[entry], 15)) for entry in _ENTRIES.values()],
    }


def _rounded(value: float) -> float:
    return float(f"{value:.10g}") + 0.0
