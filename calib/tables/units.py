"""Units in column headers, and their conversion to mm, degrees, s, N, N·m and kg."""

import math
import re

_SPELLINGS = {
    "mm": {
        1.0: "mm millimetre millimetres millimeter millimeters",
        10.0: "cm",
        1000.0: "m metre metres meter meters",
        1e-3: "µm μm um micron microns",
        1e-6: "nm",
        25.4: 'in inch inches "',
        0.0254: "thou mil",
        304.8: "ft",
    },
    "deg": {
        1.0: "deg degree degrees ° º",
        180 / math.pi: "rad radian radians",
        0.18 / math.pi: "mrad",
        0.18e-3 / math.pi: "µrad μrad urad",
        1 / 60: "arcmin",
        1 / 3600: "arcsec",
    },
    "s": {1.0: "s sec second seconds", 1e-3: "ms", 1e-6: "µs μs us", 60.0: "min", 3600.0: "h"},
    "N": {1.0: "N", 1000.0: "kN"},
    "N·m": {1.0: "N·m Nm N.m N*m", 1e-3: "mN·m mNm Nmm"},
    "px": {1.0: "px pixel pixels"},
    "kg": {1.0: "kg", 1e-3: "g"},
}
_EXACT = {
    word: (unit, factor)
    for unit, factors in _SPELLINGS.items()
    for factor, words in factors.items()
    for word in words.split()
}
# Letter case matters only between nm and Nm, which the exact table settles first.
_ANY_CASE = {word.upper(): meaning for word, meaning in _EXACT.items()}

# What an encoder may count in, where the machine file's scale turns it into mm or degrees.
RAW_UNITS = frozenset({"count", "counts", "step", "steps", "tick", "ticks", "turn", "turns", "rev"})
NO_UNIT = frozenset({"", "-", "1"})

_BRACKETED = re.compile(r"(.+?)[\s_]*[\[({]\s*([^\[\](){}]*?)\s*[\])}]", re.DOTALL)
_SUFFIXED = re.compile(r"(.+?)(?:\s+in\s+|\s*/\s*|[\s_]+)([^\s_/]{2,}|°)")


def meaning(unit: str) -> tuple[str, float] | None:
    """Our unit for the same quantity and the factor that converts to it; None for an unknown unit."""
    unit = re.sub(r"(?i)(?<=N)[\s⋅-]+(?=m$)", "·", unit)
    return _EXACT.get(unit) or _ANY_CASE.get(unit.upper())


def split_header(header: str) -> tuple[str, str]:
    """Name and unit of 'x [m]', 'q1 (rad)', 'x / mm' or 'x_mm'; the unit is '' where there is none."""
    header = header.strip()
    if len(header) > 200:
        return header, ""
    if found := _BRACKETED.fullmatch(header):
        return found[1], found[2]
    found = _SUFFIXED.fullmatch(header)
    if found and (known := meaning(found[2])) and known[0] in ("mm", "deg"):
        return found[1], found[2]
    return header, ""


def unit_cell(cell: str) -> str | None:
    """The unit that a cell in a row of units gives ('' for none), or None if it is something else."""
    word = cell.strip().strip("[]()").strip()
    return word if word in NO_UNIT or word.lower() in RAW_UNITS or meaning(word) else None
