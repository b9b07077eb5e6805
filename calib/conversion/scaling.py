"""Apply the units that the user states to columns whose header states none."""

import math
import re
from collections.abc import Mapping

from calib.conversion.columns import Column, Sheet
from calib.conversion.ros_joints import ros_unit
from calib.errors import InputError
from calib.files.text import normalise_typography
from calib.tables.exports.rosbag import SI_JOINT_UNIT
from calib.tables.units import RAW_UNITS, temperature_scale, unit_conversion

_QUANTITIES = {
    "mm": "a length (mm, m, µm, in)",
    "deg": "an angle (deg, rad)",
    "s": "a time (s, ms, µs, ns)",
    "N": "a force (N, kN)",
    "N·m": "a torque (Nm, mNm)",
    "degC": "a temperature (degC, degF, K)",
}
_OTHER_UNITS = {"ns": ("s", 1e-9)}
# The key of a sensor's own unit, such as counts, among the default units.
RAW = "raw"


def _conversion(unit: str) -> tuple[str, float, float] | None:
    """Return our unit for the same quantity, and the factor and the zero that lead to it.

    A sensor's own unit stays as it is.
    """
    if unit.lower() in RAW_UNITS:
        return unit.lower(), 1.0, 0.0
    if known := unit_conversion(unit) or _OTHER_UNITS.get(unit.lower()):
        return (*known, 0.0)
    scale = temperature_scale(unit)
    return ("degC", *scale) if scale else None


def default_units(text: str | None) -> dict[str, str]:
    """Return the units in a text such as 'm,rad', each under our unit for its quantity."""
    defaults: dict[str, str] = {}
    for word in filter(None, re.split(r"[,;\s]+", normalise_typography(text or ""))):
        if not (known := _conversion(word)):
            mend = "Give a length, an angle or a time, or one of each, as in --units m,rad,ms."
            raise InputError(f"unknown unit '{word:.40}' in --units", mend)
        quantity = RAW if known[0] in RAW_UNITS else known[0]
        if _conversion(defaults.setdefault(quantity, word)) != known:
            mend = "Keep one, and give the other with its columns, as in --column 'x=X [m]'."
            raise InputError(f"--units has both '{defaults[quantity]}' and '{word}' for one quantity", mend)
    return defaults


def give_unit(sheet: Sheet, column: Column, unit: str, needed: str | None, scaled: bool = False) -> None:
    """Convert a column that the user says is in `unit`. Raise InputError if its header says otherwise.

    `needed` is our unit for the column. A `scaled` joint may be read in any length, angle or sensor's unit.
    """
    if not (given := _conversion(unit)):
        raise InputError(f"unknown unit '{unit:.40}' for '{column.name}'", f"Give {_wanted(needed)}.")
    if not _suits(given[0], needed, scaled):
        cause = f"'{column.name}' is given in '{unit}', but needs {_wanted(needed)}"
        raise InputError(cause, "Correct the unit in --column, or choose another column.")
    stated = column.header_unit or column.unit
    if stated and (known := _conversion(stated)):
        # An instrument's export was converted as it was read, so only its quantity can still be compared.
        is_same = math.isclose(known[1], given[1]) and known[2] == given[2]
        if known[0] != given[0] or (column.header_unit and not is_same):
            raise sheet.error(
                f"column '{column.header}' is in '{stated}', but --column says '{unit}'",
                "Leave the unit out of --column. If the header is wrong, correct the header.",
            )
        if not column.header_unit and given[1] != 1:
            sheet.notes.append(f"The table states the unit of {column.header}, so '{unit}' was not applied.")
        return
    _convert(sheet, column, *given)


def settle_unit(
    sheet: Sheet, column: Column, needed: str, defaults: Mapping[str, str], scaled: bool = False
) -> None:
    """Bring a column of numbers to our unit `needed`. Its unit stays None if nothing states one."""
    if column.name == "t" and _holds_clock_times(column):
        column.unit = None
        return
    column.values = sheet.numbers(column)
    if column.unit == SI_JOINT_UNIT:
        column.unit = ros_unit(column.header, needed, scaled, sheet.file)
    unit = column.unit or (scaled and defaults.get(RAW)) or defaults.get(needed)
    if not unit and scaled:  # An angle is meant for a winch only if no length is given.
        unit = defaults.get("deg")
    if not unit:
        return
    known = _conversion(unit)
    if not known:
        mend = (
            f"If it means {needed}, give --column '{column.name}={column.number} [{needed}]'. "
            f"To drop the column, give --column '{column.name}='."
        )
        if needed:
            raise sheet.error(f"column '{column.header}' has the unknown unit '{unit}'", mend)
        column.unit = None
    elif _suits(known[0], needed, scaled):
        _convert(sheet, column, *known)
    else:
        raise sheet.error(
            f"column '{column.header}' is in '{column.header_unit or unit}', "
            f"but '{column.name}' needs {_wanted(needed)}",
            f"Correct the header, or choose another column with --column '{column.name}=NAME'.",
        )


def _holds_clock_times(column: Column) -> bool:
    """Return whether a column holds dates or times of day, which are passed on as they are."""
    if column.values.dtype.kind != "O":
        return column.values.dtype.kind in "mM"
    return not any(isinstance(cell, float) and not math.isnan(cell) for cell in column.values)


def _convert(sheet: Sheet, column: Column, unit: str, factor: float, zero: float) -> None:
    if factor != 1 or zero:
        column.values = (sheet.numbers(column) - zero) * factor
    column.unit = unit


def _suits(unit: str, needed: str | None, scaled: bool) -> bool:
    return unit == needed or (scaled and unit in {"mm", "deg", *RAW_UNITS})


def _wanted(needed: str | None) -> str:
    return _QUANTITIES.get(needed, needed) if needed else "no unit"
