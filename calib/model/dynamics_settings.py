"""List the frames that can carry a rigid body, and read the [dynamics] table that describes those bodies."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from fnmatch import fnmatchcase
from typing import NamedTuple

import numpy as np

from calib.arrays import Array
from calib.errors import suggest
from calib.files.toml_document import Section
from calib.model.expressions import NAME, ParseError, parse_expression
from calib.model.skeleton import physical_joints
from calib.model.structure import Structure

GRAVITY = 9.81  # m/s²
# The ten standard inertial parameters of a rigid body: mass (kg), first moments (kg·m) and inertia (kg·m²). They
# are taken about the origin of the body's frame and along its axes.
INERTIAL_PARAMETERS = ("mass", "mx", "my", "mz", "Ixx", "Ixy", "Ixz", "Iyy", "Iyz", "Izz")
# The inertial parameters that remain under each symmetry. The last three entries are those that a rod may have.
SYMMETRIES = {
    "general": INERTIAL_PARAMETERS,
    **{axis: ("mass", f"m{axis}", "Ixx", "Iyy", "Izz") for axis in "xyz"},
    "centred": ("mass", "Ixx", "Iyy", "Izz"),
    "slender": ("mass", "mz", "Ixx"),  # All the mass lies on the z axis, so Iyy equals Ixx.
    "point": ("mass",),
    "massless": (),
}


class BodyFrame(NamedTuple):
    """A moving frame that can carry a body.

    If `part` is empty, this is the frame after the first `steps` steps of `Structure.chains[chain]`. Otherwise it
    is that part of the rod `Structure.closures[chain]`.
    """

    name: str
    chain: int
    steps: int = 0
    part: str = ""  # 'start' or 'end' of a rod; with a universal joint, 'ring', 'stator' or 'slider'.
    passive: str = ""  # The passive joint that moves this frame, if there is one.


class Body(NamedTuple):
    """One set of inertial parameters, shared by identical bodies on one or more frames.

    `symmetry` is a key of SYMMETRIES. `known` (10,) holds the inertial parameters that the file gives, or None.
    """

    name: str
    body_frames: tuple[BodyFrame, ...]
    symmetry: str
    known: Array | None


@dataclass(frozen=True)
class DynamicsSettings:
    """The contents of [dynamics].

    `gravity` (3,) is in m/s², in the base frame. `couplings` maps each motor that turns with several joints to its
    factor for every joint, (joints,), and is None if the file has no `coupled` key. `known` maps the names of
    parameters to values that the user knows, against which the fit is tested. `springs` names the joints that have a
    force which depends on their position.
    """

    gravity: Array
    bodies: tuple[Body, ...]
    couplings: Mapping[str, Array] | None
    motor_inertia: bool | None  # Whether to fit it. None leaves that to the data.
    known: Mapping[str, float]
    springs: tuple[str, ...] = ()


def body_frames_of(structure: Structure) -> list[BodyFrame]:
    """Return every moving frame under a unique name, with a parallel machine's platform first.

    The order matters: a base parameter is named after its term from the earliest frame.
    """
    found: dict[str, BodyFrame] = {}
    for carrier in (*_frames_on_chains(structure), *_frames_on_rods(structure)):
        name = carrier.name if carrier.name not in found else f"{carrier.name}_{len(found) + 1}"
        found[name] = carrier._replace(name=name)
    return sorted(found.values(), key=lambda c: c.name != "platform" or not structure.closures)


def _frames_on_chains(structure: Structure) -> Iterator[BodyFrame]:
    """Yield the platform frame, and the frame after each other step that a physical joint moves."""
    physical = physical_joints(structure)
    for number, chain in enumerate(structure.chains):
        moving = [
            n
            for n, step in enumerate(chain.steps)
            if set(step.argument.derivatives) & set(structure.variables)
        ]
        for index in moving:
            joint = next((name for name in physical if name in chain.steps[index].argument.derivatives), "")
            passive = joint * (joint in structure.passive)
            if number == 0 and index == moving[-1]:
                yield BodyFrame("platform", 0, len(chain.steps), passive=passive)
            elif joint:
                yield BodyFrame(joint, number, index + 1, passive=passive)


def _frames_on_rods(structure: Structure) -> Iterator[BodyFrame]:
    """Yield the frames of each rod: three with a universal joint, two if its length changes, and otherwise one."""
    for number, rod in enumerate(structure.closures):
        label = re.sub(r"\W", "_", rod.name.removeprefix("rod") or rod.name, flags=re.ASCII)
        if rod.has_universal_joint:
            yield from (
                BodyFrame(f"{part}_{label}", number, part=part) for part in ("ring", "stator", "slider")
            )
        elif rod.length:
            yield BodyFrame(f"rod_{label}", number, part="start")
            if set(rod.length.derivatives) & set(structure.variables):
                yield BodyFrame(f"rod_{label}_end", number, part="end")


def read_dynamics(structure: Structure, section: Section, defaults: Section) -> DynamicsSettings:
    """Return the settings in a file's [dynamics]. `defaults` holds the bodies that the machine type declares."""
    section.require_known_keys(("gravity", "bodies", "motor_inertia", "coupled", "known", "springs"))
    down = np.array(section.numbers("gravity", 3)) if "gravity" in section.values else np.array([0, 0, -1.0])
    coupled, known = section.section("coupled"), section.section("known")
    return DynamicsSettings(
        gravity=GRAVITY * down / (np.linalg.norm(down) or 1),
        bodies=tuple(
            _read_bodies(body_frames_of(structure), section.section("bodies"), defaults.section("bodies"))
        ),
        couplings={n: _read_coupling(structure, coupled, n) for n in coupled.values}
        if "coupled" in section.values
        else None,
        motor_inertia=section.get("motor_inertia", bool),
        known={name: known.number(name) or 0.0 for name in known.values},
        springs=_read_springs(structure, section),
    )


def _read_springs(structure: Structure, section: Section) -> tuple[str, ...]:
    """Return the joints, driven or passive, that the key `springs` names."""
    names, joints = section.strings("springs"), physical_joints(structure)
    for name in names:
        if name not in joints:
            raise section.error(
                f"a spring is on '{name}', which is no joint", suggest(name, joints), "springs"
            )
    return tuple(joint for joint in joints if joint in names)


def _require_name(section: Section, name: str) -> None:
    if not re.fullmatch(NAME, name):
        raise section.error(f"'{name}' cannot be a name", "Use letters, digits and '_'.", name)


def _read_bodies(carriers: list[BodyFrame], own: Section, defaults: Section) -> Iterator[Body]:
    """Yield the bodies, each with the frames that its `on` patterns match.

    The user's entries (`own`) override those of the machine type. A frame that no entry matches gets a body of its
    own.
    """
    owners: dict[str, str] = {}
    for name in defaults.values | own.values:
        _require_name(own, name)
        own.section(name).require_known_keys(("on", "symmetry", "mass", "centre", "inertia"))
        on = (defaults.section(name).values | own.section(name).values).get("on", name)
        for pattern in map(str, on if isinstance(on, list) else [on]):
            if not (matches := [c.name for c in carriers if fnmatchcase(c.name, pattern)]):
                raise own.error(
                    f"no frame is named '{pattern}'", suggest(pattern, (c.name for c in carriers)), name
                )
            owners |= dict.fromkeys(matches, name)
    for name in dict.fromkeys(owners.get(c.name, c.name) for c in carriers):
        table, members = own.section(name), tuple(c for c in carriers if owners.get(c.name, c.name) == name)
        # The model does not determine a rod's rotation about its own axis, so the mass must lie on that axis.
        choices = (
            list(SYMMETRIES)[-3:] if any(c.part in ("start", "end") for c in members) else list(SYMMETRIES)
        )
        if (symmetry := table.get("symmetry", str, choices[0])) not in choices:
            raise table.error(f"'{name}' cannot have the symmetry '{symmetry}'", suggest(symmetry, choices))
        yield Body(name, members, symmetry, _read_inertial_parameters(table))


def _read_inertial_parameters(table: Section) -> Array | None:
    """Return the inertial parameters (10,) that a body's entry gives, or None if it gives no mass.

    The entry has the centre of mass in mm, and the inertia about that centre. The result is in SI units and about
    the origin of the frame.
    """
    if (mass := table.number("mass", positive=True)) is None:
        if {"centre", "inertia"} & table.values.keys():
            raise table.error("'mass' is missing", "Give it with the centre and the inertia.")
        return None
    centre = np.array(table.numbers("centre", 3)) / 1000 if "centre" in table.values else np.zeros(3)
    xx, yy, zz, xy, xz, yz = np.append(
        table.numbers("inertia", 3, 6) if "inertia" in table.values else [], np.zeros(6)
    )[:6]
    inertia = np.array([[xx, xy, xz], [xy, yy, yz], [xz, yz, zz]]) + mass * parallel_axes(centre)
    return np.concatenate([[mass], mass * centre, inertia[np.triu_indices(3)]])


def parallel_axes(centre: Array) -> Array:
    """Return the inertia (3, 3) about the origin of a unit mass at `centre`: the term of the parallel axis theorem."""
    return centre @ centre * np.eye(3) - np.outer(centre, centre)


def _read_coupling(structure: Structure, section: Section, name: str) -> Array:
    """Return the factor of each joint, (joints,), in the coupled motor `name`, from a sum such as 'q5 + q6'."""
    _require_name(section, name)
    try:
        terms = parse_expression(section.get(name, str)).terms
    except ParseError:
        terms = ()
    factors = np.array([sum(t.factor for t in terms if t.names == (joint,)) for joint in structure.joints])
    if (
        name in structure.variables
        or not factors.any()
        or any(t.names[:1] != t.names or not set(t.names) & set(structure.joints) for t in terms)
    ):
        mend = 'Give the motor a name of its own and a sum of joints, as wrist = "q5 + q6".'
        raise section.error(f"the coupled motor '{name}' is not understood", mend, name)
    return factors
