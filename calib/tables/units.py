"""Recognise units in column headers, and convert them to mm, degrees, s, N, N·m and kg."""

import math
import re

# For each of the project's units: a factor that converts to it, and the spellings that have this factor.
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
    "kg": {1.0: "kg", 1e-3: "g", 0.45359237: "lb lbs"},
}
_EXACT = {
    word: (unit, factor)
    for unit, factors in _SPELLINGS.items()
    for factor, words in factors.items()
    for word in words.split()
}
# Letter case matters only between nm and Nm. Those two are found in _EXACT, which is searched first.
_ANY_CASE = {word.upper(): conversion for word, conversion in _EXACT.items()}

# For each unit of temperature, in lower case and without 'deg' or '°': the factor and the zero that give °C.
_TEMPERATURE_UNITS = {
    word: scale
    for words, scale in (
        ("c celsius", (1.0, 0.0)),
        ("k kelvin", (1.0, 273.15)),
        ("f fahrenheit", (5 / 9, 32.0)),
    )
    for word in words.split()
}

# Units of raw encoder readings. They are accepted for a joint that the machine file scales to mm or degrees.
RAW_UNITS = frozenset({"count", "counts", "step", "steps", "tick", "ticks", "turn", "turns", "rev"})
NO_UNIT = frozenset({"", "-", "1"})

# A longer header is not searched for a unit, because the patterns below are slow on long text. A lower limit could
# miss the unit of a long name. A round value chosen by judgement.
_LONGEST_HEADER = 200
# Headers such as 'x [mm]', 'x (mm)' and 'x {mm}'.
_BRACKETED = re.compile(r"(.+?)[\s_]*[\[({]\s*([^\[\](){}]*?)\s*[\])}]", re.DOTALL)
# Headers such as 'x in mm', 'x / mm' and 'x_mm'. A single letter is not a unit here: 'x_m' may be a name.
_SUFFIXED = re.compile(r"(.+?)(?:\s+in\s+|\s*/\s*|[\s_]+)([^\s_/]{2,}|°)")
# Units that we do not convert: a word in brackets, a degree of temperature, a rate, or the pattern of a time.
_OTHER_UNIT = re.compile(
    r"[\[(][^\s\[\]()]{1,12}[\])]|(?:°|deg ?)[CF]|%|\w{1,4}/(?:s|min)\S{0,2}|hh?:mm\S{0,8}"
)


def unit_conversion(unit: str) -> tuple[str, float] | None:
    """Return the project's unit for the same quantity and the factor that converts to it, or None if unknown."""
    unit = re.sub(r"(?i)(?<=N)[\s⋅-]+(?=m$)", "·", unit)
    return _EXACT.get(unit) or _ANY_CASE.get(unit.upper())


def temperature_scale(unit: str) -> tuple[float, float] | None:
    """Return the factor and the zero for which (value - zero) * factor is in °C, or None for any other quantity."""
    word = unit.lower().replace("℃", "c").replace("℉", "f").removeprefix("deg").strip("°º _")
    return _TEMPERATURE_UNITS.get(word)


def split_header(header: str) -> tuple[str, str]:
    """Return the name and the unit in a header such as 'x [m]', 'q1 (rad)', 'x / mm' or 'x_mm'.

    The unit is '' if there is none. Without brackets, only lengths and angles are recognised.
    """
    header = header.strip()
    if len(header) > _LONGEST_HEADER:
        return header, ""
    if found := _BRACKETED.fullmatch(header):
        repeated = _SUFFIXED.fullmatch(found[1])  # As in 'x_mm [mm]'.
        return repeated[1] if repeated and repeated[2] == found[2] else found[1], found[2]
    found = _SUFFIXED.fullmatch(header)
    if found and (known := unit_conversion(found[2])) and known[0] in ("mm", "deg"):
        return found[1], found[2]
    return header, ""


def unit_cell(cell: str) -> str | None:
    """Return the unit that a cell in a row of units states, without brackets, or None if it is not a unit.

    A cell that means 'no unit', such as '' or '-', is returned too.
    """
    word = without_brackets(cell)
    return word if word in NO_UNIT or word.lower() in RAW_UNITS or unit_conversion(word) else None


def without_brackets(cell: str) -> str:
    """Return a cell of a row of units without the brackets and spaces around it."""
    return cell.strip().strip("[]()").strip()


def looks_like_unit(cell: str) -> bool:
    """Return whether a cell in a row of units is a unit, though perhaps one that we do not convert."""
    return unit_cell(cell) is not None or bool(_OTHER_UNIT.fullmatch(cell.strip()))
