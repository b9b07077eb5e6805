"""Listing a machine's parameters for other programs, as JSON, a C header or IEC 61131-3 Structured Text."""

import json
import re
from collections.abc import Iterable, Mapping
from itertools import count
from typing import Any, NamedTuple

from calib.files.toml_document import FORMAT
from calib.formats.controllers.base import sanitized_name
from calib.formats.export.c_effects import effects_in_c
from calib.model.effects.effects_file import effect_entry
from calib.model.machine import Machine

_Entries = Mapping[str, Mapping[str, Any]]


class Listing(NamedTuple):
    """The parameters to list, with the words for the heading.

    subject: 'Geometry' or 'Dynamics'.
    units: a phrase that states the units.
    entries: each parameter's "value" and "unit". A dynamic parameter can also have "std" and "stands_for", the sum of
        physical parameters that it represents.
    rigid: for a listing that holds effects, the entries to use without them. `rigid_cost` is what that costs.
    """

    machine: Machine
    subject: str
    units: str
    entries: _Entries
    rigid: _Entries | None = None
    rigid_cost: Mapping[str, float] | None = None

    @property
    def title(self) -> str:
        """The heading of the listing, which is safe to put in a comment."""
        return f"{self.subject} of {sanitized_name(self.machine.name)}, from pkm-calib; {self.units}."

    def constants(self) -> list[tuple[str, float, str]]:
        """Return each constant's name, value and comment. The comment is the sum that it stands for, or ''."""
        entries = [*self.entries.items(), *((f"rigid_{n}", e) for n, e in (self.rigid or {}).items())]
        values = _with_constant_names((name, entry["value"]) for name, entry in entries)
        sums = (entry.get("stands_for", name).replace("−", "-") for name, entry in entries)
        return [
            (name, value, comment * (" " in comment))
            for (name, value), comment in zip(values.items(), sums, strict=True)
        ]


def geometry_listing(machine: Machine, values: Mapping[str, float] | None = None) -> Listing:
    """Return a listing of every geometric parameter of the machine, with its own or other `values`."""
    entries = {
        name: {"value": values[name] if values else p.value, "unit": p.unit}
        for name, p in machine.settings.items()
    }
    return Listing(machine, "Geometry", "lengths in mm, angles in degrees", entries)


def json_text(listing: Listing) -> str:
    """Return the listing as JSON, with the machine's name, type and joints, and any effects."""
    machine = listing.machine
    head = {"format": FORMAT, "name": machine.name, "kind": machine.kind, "joints": machine.joints}
    content = head | {"parameters": listing.entries}
    if listing.rigid:
        content |= {
            "effects": list(map(effect_entry, machine.effects)),
            "gravity": machine.effects.gravity.tolist(),
            "rigid": {"parameters": listing.rigid, "cost": listing.rigid_cost},
        }
    return json.dumps(content, indent=1) + "\n"


def _with_constant_names(values: Iterable[tuple[str, float]]) -> dict[str, float]:
    """Return the values under names such as CALIB_ARM1, which are valid in both C and Structured Text.

    IEC 61131-3 ignores letter case and forbids double underscores. Names that would collide get a numeric suffix.
    """
    constants: dict[str, float] = {}
    for name, value in values:
        stem = constant = re.sub(r"_+", "_", f"CALIB_{name.upper()}").rstrip("_")
        suffixes = count(len(constants) + len(stem))
        while constant in constants:
            constant = f"{stem}_{next(suffixes)}"
        constants[constant] = value
    return constants


def c_header_text(listing: Listing) -> str:
    """Return a C header that defines a macro for each parameter, and functions for any effects."""
    macros = [
        f"#define {name} ({float(value)!r})" + f" /* {comment} */" * bool(comment)
        for name, value, comment in listing.constants()
    ]
    if listing.rigid_cost:
        cost = "/* The best geometry without the effects. It costs {rms:.4f} mm rms and {worst:.4f} mm at worst. */"
        macros.insert(len(listing.entries), "\n" + cost.format(**listing.rigid_cost))
        macros += ["", effects_in_c(listing.machine).rstrip()]
    guard = f"PKM_CALIB_{listing.subject.upper()}_H"
    return "\n".join(
        [f"/* {listing.title} */", f"#ifndef {guard}", f"#define {guard}", "", *macros, "", "#endif", ""]
    )


def structured_text(listing: Listing) -> str:
    """Return a Structured Text block that declares a global constant for each parameter."""
    constants = [
        f"    {name} : LREAL := {value:.12f};" + f" (* {comment} *)" * bool(comment)
        for name, value, comment in listing.constants()
    ]
    return "\n".join([f"(* {listing.title} *)", "VAR_GLOBAL CONSTANT", *constants, "END_VAR", ""])


LISTINGS = {"json": json_text, "c-header": c_header_text, "structured-text": structured_text}
# The listings that hold effects, each with the name of its geometry for use without them.
RIGID_NAMES = {"json": "'rigid'", "c-header": "CALIB_RIGID_..."}
