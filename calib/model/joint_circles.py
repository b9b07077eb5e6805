"""Read [circles], which places a set of joints by a radius and angles, and turn it into coordinates.

An entry `base = { radius = 250, angles = [-15, 15] }` stands for the parameters `base1_x`, `base1_y`, `base2_x` and
so on. The circle is only a way to enter them. A real machine's joints lie on no circle, so the fit calibrates each
coordinate, and the calibrated file holds the coordinates alone.
"""

import math
import re
from collections.abc import Collection, Mapping
from dataclasses import replace
from itertools import count, takewhile
from typing import Any

from calib.files.toml_document import Section, parse_document

# Coordinates are rounded to this many decimals of a mm. With more, rounding noise would show in files. With fewer,
# the rounding could be measured. A round value chosen by judgement.
_DECIMALS = 9


def with_circles_resolved(
    document: Section, parameters: Collection[str], examples: Mapping[str, Any]
) -> Section:
    """Return the top table of a machine file, with the coordinates from [circles] entered under [parameters].

    `parameters` are the names that the structure uses, and `examples` is [parameters] of the machine type. An example
    that still stands in the user's file gives way to the circle. Any other value for the same coordinate is refused.
    """
    if "circles" not in document.values:
        return document
    own = document.section("parameters")
    own.require_case(parameters)
    entries = dict(own.values)
    for name, value in _coordinates(document.section("circles"), parameters).items():
        entry = entries.get(name, {})
        if _value_of(entry) not in (None, value, _value_of(examples.get(name))):
            mend = "Remove this value, or remove the circle and give each of its coordinates."
            raise own.error(f"'{name}' is given here, and by [circles] as {value:g}", mend, name)
        entries[name] = entry | {"value": value} if isinstance(entry, dict) else value
    return replace(document, values=document.values | {"parameters": entries})


def text_without_circles(text: str, parameters: Collection[str]) -> str:
    """Return the text of a valid machine file with [circles] as a comment, and its coordinates under [parameters]."""
    import tomlkit

    if "circles" not in text or "circles" not in (original := parse_document(text, "")).values:
        return text
    parts = []
    for key, item in tomlkit.parse(text).body:
        part = tomlkit.document()
        part.body.append((key, item))
        is_circle = key is not None and key.key == "circles"
        parts.append(_commented_out(part.as_string()) if is_circle else part.as_string())
    document = tomlkit.parse("".join(parts))
    table = document.setdefault("parameters", tomlkit.table())
    for name, value in _coordinates(original.section("circles"), parameters).items():
        if isinstance(table.get(name), dict):
            table[name]["value"] = value
        else:
            table[name] = value
    return tomlkit.dumps(document)


def _commented_out(text: str) -> str:
    heading = "# As first entered. The coordinates under [parameters] have replaced these circles.\n"
    return heading + re.sub(r"(?m)^(?=[ \t]*[^#\s])", "# ", text)


def _value_of(entry: object) -> object:
    """Return the value of an entry of [parameters], or None if the entry has none."""
    return entry.get("value") if isinstance(entry, dict) else entry


def _coordinates(circles: Section, parameters: Collection[str]) -> dict[str, float]:
    """Return the value of every parameter that [circles] sets."""
    sizes = _point_sets(parameters)
    if circles.values and not sizes:
        cause = "this machine has no points such as base1_x, base1_y for [circles] to place"
        raise circles.error(cause, "Remove [circles], and give the dimensions under [parameters].")
    circles.require_known_keys(sizes, "circle")
    values: dict[str, float] = {}
    for name in circles.values:
        values |= _points_on_circle(circles.section(name), name, sizes[name], parameters)
    return values


def _point_sets(parameters: Collection[str]) -> dict[str, int]:
    """Return the name of each numbered set of points, such as 'base' for base1_x .. base6_y, with its size."""

    def size(name: str) -> int:
        pairs = ((f"{name}{n}_x", f"{name}{n}_y") for n in count(1))
        return len(list(takewhile(lambda pair: all(key in parameters for key in pair), pairs)))

    names = (key.removesuffix("1_x") for key in parameters if key.endswith("1_x"))
    return {name: size(name) for name in names if size(name) > 1}


def _points_on_circle(circle: Section, name: str, size: int, parameters: Collection[str]) -> dict[str, float]:
    """Return the coordinates of the `size` points of one circle. Fewer angles are repeated evenly around it."""
    circle.require_known_keys(("radius", "angles", "z"))
    radius, height = circle.number("radius", positive=True), circle.number("z")
    if radius is None:
        raise circle.error(f"the circle '{name}' has no radius", "Add radius = ..., in mm.")
    if height is not None and any(f"{name}{n}_z" not in parameters for n in range(1, size + 1)):
        raise circle.error(f"the points '{name}' have no z on this machine", "Remove it.", "z")
    counts = [n for n in range(size, 0, -1) if size % n == 0]
    given = circle.numbers("angles", *counts)
    values: dict[str, float] = {}
    for index in range(size):
        repeat, place = divmod(index, len(given))
        angle = math.radians(given[place] + 360 * repeat * len(given) / size)
        point = {"x": radius * math.cos(angle), "y": radius * math.sin(angle), "z": height}
        values |= {
            f"{name}{index + 1}_{axis}": round(value, _DECIMALS) + 0.0
            for axis, value in point.items()
            if value is not None
        }
    return values
