"""The parameters as they are, for programs: JSON, a C header, and IEC 61131-3 Structured Text."""

import json
import re

from calib.files.document import FORMAT
from calib.formats.base import harmless
from calib.model.machine import Machine

_UNITS = "lengths in mm, angles in degrees"


def json_text(machine: Machine) -> str:
    """Each parameter's value and unit."""
    parameters = {name: {"value": p.value, "unit": p.unit} for name, p in machine.settings.items()}
    content = {
        "format": FORMAT,
        "name": machine.name,
        "kind": machine.kind,
        "joints": machine.joints,
        "parameters": parameters,
    }
    return json.dumps(content, indent=1) + "\n"


def _constants(machine: Machine) -> dict[str, float]:
    """Names that differ even where letter case does not count, without the double underscore that IEC forbids."""
    constants: dict[str, float] = {}
    for name, parameter in machine.settings.items():
        stem = constant = re.sub(r"_+", "_", f"CALIB_{name.upper()}").rstrip("_")
        while constant in constants:
            constant = f"{stem}_{len(constants) + len(constant)}"
        constants[constant] = parameter.value
    return constants


def c_header_text(machine: Machine) -> str:
    """A macro for each parameter."""
    macros = [f"#define {name} ({float(value)!r})" for name, value in _constants(machine).items()]
    head = [
        f"/* Geometry of {harmless(machine.name)}, from pkm-calib; {_UNITS}. */",
        "#ifndef PKM_CALIB_H",
        "#define PKM_CALIB_H",
    ]
    return "\n".join([*head, "", *macros, "", "#endif", ""])


def structured_text(machine: Machine) -> str:
    """A global constant for each parameter."""
    constants = [f"    {name} : LREAL := {value:.12f};" for name, value in _constants(machine).items()]
    return "\n".join(
        [
            f"(* Geometry of {harmless(machine.name)}, from pkm-calib; {_UNITS}. *)",
            "VAR_GLOBAL CONSTANT",
            *constants,
            "END_VAR",
            "",
        ]
    )


LISTINGS = {"json": json_text, "c-header": c_header_text, "structured-text": structured_text}
