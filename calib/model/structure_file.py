"""Read and check the [structure] table of a machine file."""

import re
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import TypeVar

from calib.arguments import is_number
from calib.files.text import normalise_typography
from calib.files.toml_document import Section
from calib.model.cable_paths import CablePath
from calib.model.chains import TRANSFORMS, Chain, parse_chain
from calib.model.expressions import NAME, ParseError, parse_expression
from calib.model.structure import Closure, Structure

Parsed = TypeVar("Parsed")

# The largest structure, as docs/conventions.md states. The matrices are dense, so higher limits would let a file
# exhaust time and memory. Lower ones could refuse a real machine. Round values chosen by judgement.
_MAX_JOINTS = 100  # Sensed and passive joints together.
_MAX_CLOSURES = 100  # Rods, spherical joints and welds together.
_MAX_FRAMES = 200
_MAX_EYELETS = 20  # On one cable.
_MAX_PARAMETERS = 1000  # Names that are not joints.

# The span in mm of a weld that states none. It is a usual distance between the two bearings of a hinge.
_DEFAULT_SPAN = 100.0
# A stiffness may differ from 1 by this factor. A softer closure would hardly count as one when the rank is judged. A
# round value chosen by judgement.
_STIFFNESS_RANGE = 1000.0
_CLOSURE_KEYS = ("name", "from", "to", "stiffness")

_CHAIN_HELP = (
    "A chain is a row of tx ty tz Rx Ry Rz, each with a sum of products, as in 'Rz(q1 + offset) tx(2*a)'. "
    "It may begin with 'platform', or with a frame that is named before it."
)


def read_structure(section: Section) -> Structure:
    """Return the structure that a [structure] table describes. A DH table must already have been expanded."""
    section.require_known_keys(
        ("joints", "passive", "frames", "platform", "rods", "balls", "welds", "freedoms", "dh", "modified_dh")
    )
    joints, passive = section.strings("joints"), section.strings("passive")
    if not joints:
        raise section.error("[structure] has no joints", 'List those with a sensor: joints = ["q1", "q2"].')
    frames = _read_frames(section.section("frames"))
    platform = _parse_entry(section, "platform", partial(parse_chain, frames=frames))
    if platform.on_platform:
        raise section.error("the platform chain starts with itself", "Remove that word.", "platform")
    closures = [
        read(entry, f"{word}{number}", frames)
        for word, read in (("rod", _read_rod), ("ball", _read_spherical_joint), ("weld", _read_weld))
        for number, entry in enumerate(section.sections(f"{word}s"), start=1)
    ]
    freedoms = section.number("freedoms")
    if freedoms is not None and freedoms not in range(1, len(joints) + 1):
        mend = f"Give a whole number from 1 to {len(joints)}, the number of sensed joints."
        raise section.error(f"'freedoms' is {freedoms:g}", mend, "freedoms")
    structure = Structure(
        tuple(joints), tuple(passive), platform, tuple(closures), int(freedoms) if freedoms else None
    )
    _check_size(structure, section)
    _check_names(structure, section)
    _check_starting_points(structure, section)
    return structure


def _read_frames(section: Section) -> dict[str, Chain]:
    """Return the chain to each named frame. A frame may start from any that stands before it."""
    if len(section.values) > _MAX_FRAMES:
        raise section.error(f"there are more than {_MAX_FRAMES} frames", "Describe the machine in parts.")
    frames: dict[str, Chain] = {}
    for name in section.values:
        if not re.fullmatch(NAME, name) or name in ("platform", *TRANSFORMS):
            mend = "Use letters, digits and '_', and neither 'platform' nor the name of a transform."
            raise section.error(f"'{name:.40}' cannot name a frame", mend, name)
        frames[name] = _parse_entry(section, name, partial(parse_chain, frames=frames))
    return frames


def _read_rod(section: Section, name: str, frames: Mapping[str, Chain]) -> Closure:
    section.require_known_keys((*_CLOSURE_KEYS, "length", "sense", "cardan", *CablePath._fields))
    sense = section.number("sense") or 0
    if sense not in (-1, 0, 1):
        raise section.error(f"'sense' is {sense:g}", "Write 1 or -1.", "sense")
    rod = _read_ends(section, name, frames)._replace(
        length=_parse_entry(section, "length", parse_expression),
        sense=int(sense),
        has_universal_joint=section.get("cardan", bool, False),
        path=_read_cable_path(section, frames),
    )
    if rod.has_universal_joint and not rod.is_straight:
        cause = "a cable over a pulley, an arm or an eyelet cannot start in a universal joint"
        raise section.error(cause, "Remove 'cardan'.", "cardan")
    return rod


def _read_cable_path(section: Section, frames: Mapping[str, Chain]) -> CablePath:
    """Return the path in a rod's entry. `via` is one chain, or a list of them."""
    chain, via = partial(parse_chain, frames=frames), section.values.get("via", [])
    texts = via if isinstance(via, list) else [via]
    if len(texts) > _MAX_EYELETS:
        raise section.error(
            f"'via' has more than {_MAX_EYELETS} points",
            "Leave out those between which the cable's length is constant.",
            "via",
        )
    pulley, arm = (
        _parse_entry(section, key, parse_expression) if key in section.values else None
        for key in ("pulley", "arm")
    )
    return CablePath(
        tuple(_parse_entry(replace(section, values={"via": text}), "via", chain) for text in texts),
        pulley,
        arm,
        _parse_entry(section, "zero_at", chain) if "zero_at" in section.values else None,
    )


def _check_starting_points(structure: Structure, section: Section) -> None:
    """Refuse a `zero_at` that does not settle the cable's length at the starting point."""
    for rod, entry in zip(structure.rods, section.sections("rods"), strict=True):
        if rod.path.zero_at is None:
            continue
        if rod.path.zero_at.on_platform:
            mend = "Write the platform's pose at the starting point as a chain from the base, like 'tz(500)'."
            raise entry.error("'zero_at' starts at the platform", mend, "zero_at")
        if joints := sorted(rod._replace(length=None).names() & set(structure.variables)):
            cause = f"'zero_at' does not say where the joint '{joints[0]}' is, which moves the path of '{rod.name}'"
            raise entry.error(cause, "Remove 'zero_at', and add an offset to 'length' instead.", "zero_at")


def _read_spherical_joint(section: Section, name: str, frames: Mapping[str, Chain]) -> Closure:
    section.require_known_keys(_CLOSURE_KEYS)
    return _read_ends(section, name, frames)


def _read_weld(section: Section, name: str, frames: Mapping[str, Chain]) -> Closure:
    section.require_known_keys((*_CLOSURE_KEYS, "span"))
    return _read_ends(section, name, frames)._replace(span=section.number("span", True) or _DEFAULT_SPAN)


def _read_ends(section: Section, name: str, frames: Mapping[str, Chain]) -> Closure:
    """Return a closure with the entry's `from` and `to` chains and no length. `name` is its default name."""
    start, end = (_parse_entry(section, key, partial(parse_chain, frames=frames)) for key in ("from", "to"))
    stiffness = section.number("stiffness", positive=True) or 1.0
    if not 1 / _STIFFNESS_RANGE <= stiffness <= _STIFFNESS_RANGE:
        mend = (
            f"Give it relative to the other closures, from {1 / _STIFFNESS_RANGE:g} to {_STIFFNESS_RANGE:g}."
        )
        raise section.error(f"'stiffness' is {stiffness:g}", mend, "stiffness")
    return Closure(section.get("name", str, name), start, end, stiffness=stiffness)


def _parse_entry(section: Section, key: str, parse: Callable[[str], Parsed]) -> Parsed:
    """Return `parse` applied to the required entry `key`. A ParseError becomes an InputError with the line."""
    if key not in section.values:
        raise section.error(f"'{key}' is missing", f'Add {key} = "...".')
    text = repr(section.values[key]) if is_number(section.values[key]) else section.get(key, str)
    try:
        return parse(normalise_typography(text))
    except ParseError as error:
        raise section.error(f"'{key}' does not parse: {error}", _CHAIN_HELP, key, error.near) from None


def _check_size(structure: Structure, section: Section) -> None:
    for what, items, most in (
        ("joints", structure.variables, _MAX_JOINTS),
        ("rods, balls and welds", structure.closures, _MAX_CLOSURES),
        ("parameters", structure.units, _MAX_PARAMETERS + len(structure.variables)),
    ):
        if len(items) > most:
            cause = f"[structure] has more than {min(most, _MAX_PARAMETERS)} {what}"
            raise section.error(cause, "Describe the machine in parts, or write constants as numbers.")


def _check_names(structure: Structure, section: Section) -> None:
    """Refuse joints that are badly named, listed twice or unused, and closures that share a name."""
    for index, name in enumerate(structure.variables):
        key = "joints" if index < len(structure.joints) else "passive"
        if not re.fullmatch(NAME, name):
            raise section.error(f"'{name}' cannot name a joint", "Use letters, digits and '_'.", key)
        if name in structure.variables[:index]:
            raise section.error(f"joint '{name}' is listed twice", "Keep one.", key)
        if name not in structure.units:
            raise section.error(
                f"joint '{name}' is in no chain", "Use it or remove it; check the spelling.", key
            )
    names = [closure.name.lower() for closure in structure.closures]
    for name in {name for name in names if names.count(name) > 1}:
        raise section.error(f"two closures are named '{name}'", "Rename one.", name)
