"""Convert cells to numbers, with a decimal point or a decimal comma and optional thousands separators."""

import re
from collections.abc import Iterable, Sequence
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from calib.arrays import Array
from calib.files.text import normalise_widths
from calib.tables.units import RAW_UNITS, unit_conversion

EMPTY_WORDS = frozenset({"", "-", "na", "n/a", "#n/a", "nan", "null", "none"})
_NUMERIC = re.compile(r"[+-]?(?:\d[\d.,' ]*|[.,]\d+)(?:[eE][+-]?\d+)?")
# For each decimal mark, the pattern of a number. The other mark, an apostrophe or a space may group thousands.
_NUMBER_PATTERNS = {
    point: re.compile(
        rf"[+-]?(?:[1-9]\d{{0,2}}(?:[{group}' ]\d{{3}})+|\d*)(?:[{point}]\d*)?(?:[eE][+-]?\d+)?"
    )
    for point, group in (".,", ",.")
}
# A number and the word after it. Only a short word can be a unit, which keeps the search quick on long text.
_QUANTITY = re.compile(r"(.{0,40}[\d.]) ?([^\d\s.,][^\d]{0,11})")


def looks_numeric(cell: str) -> bool:
    """Return whether `cell` could be a number with either decimal mark."""
    return bool(_NUMERIC.fullmatch(cell))


def split_quantity(cell: str) -> tuple[str, str] | None:
    """Return the number and the unit in a cell such as '0.02 mm' or '12°', or None if it is not such a cell."""
    found = _QUANTITY.fullmatch(cell)
    if found and looks_numeric(found[1]) and (unit_conversion(found[2]) or found[2].lower() in RAW_UNITS):
        return found[1], found[2]
    return None


def number_text(cell: str) -> str:
    """Return `cell` without its unit, if it has one."""
    return cell if cell[-1:].isdigit() else (split_quantity(cell) or (cell,))[0]


def holds_number(cell: str) -> bool:
    """Return whether `cell` could be a number, with or without a unit."""
    return looks_numeric(number_text(cell))


def is_single_number(cell: str) -> bool:
    """Return whether `cell` is a valid number that cannot be two numbers with a space between them."""
    cell = number_text(cell)
    return (
        looks_numeric(cell) and " " not in cell and any(p.fullmatch(cell) for p in _NUMBER_PATTERNS.values())
    )


def parse_cell(cell: str, decimal: str) -> float | str:
    """Return the number in `cell`, NaN if the cell is empty or says 'n/a' or the like, or else its text."""
    if cell.lower() in EMPTY_WORDS:
        return np.nan
    if not (looks_numeric(cell) and _NUMBER_PATTERNS[decimal].fullmatch(cell)):
        return cell
    return float(re.sub(rf"[^\d{decimal}eE+-]", "", cell).replace(",", "."))


def proven_decimal_marks(cells: Iterable[str]) -> set[str]:
    """Return each decimal mark that is the only way to read some cell. '1,5' proves a comma, '1,234' nothing."""
    proven = set()
    for cell in filter(looks_numeric, cells):
        possible = [mark for mark, pattern in _NUMBER_PATTERNS.items() if pattern.fullmatch(cell)]
        if len(possible) == 1:
            proven.add(possible[0])
    return proven


def _holds_signs(cells: Sequence[object] | Array, header: str) -> bool:
    """Return whether a column holds directions, so that a lone minus sign does not mean an empty cell."""
    return "approach" in header.lower() or any(isinstance(cell, str) and cell == "+" for cell in cells)


def _is_minus(cell: object) -> bool:
    return isinstance(cell, str) and cell.strip() in ("-", "−")


def _keeping_signs(values: list[Any], cells: Sequence[object] | Array, header: str) -> list[Any]:
    """Return the `values` of a column's `cells`, with its minus signs put back if it holds directions."""
    if not _holds_signs(cells, header):
        return values
    return ["-" if _is_minus(cell) else value for cell, value in zip(cells, values, strict=True)]


def parse_column(cells: Sequence[str], decimal: str, header: str = "") -> Array:
    """Return a column as floats if every cell is a number or empty, or else as objects that keep the text."""
    if decimal == "." and "_" not in "".join(cells):  # Python would read 1_0 as ten.
        try:
            return np.array(cells, dtype=float)
        except ValueError:
            pass
    values = _keeping_signs([parse_cell(cell, decimal) for cell in cells], cells, header)
    return np.array(values, dtype=object if any(isinstance(value, str) for value in values) else float)


def parse_object_column(cells: Array, header: str = "") -> Array:
    """Return a DataFrame's column with its numeric text converted, as if it had been read from a file.

    The decimal mark is a point. A column whose dtype is not object is returned unchanged.
    """
    if cells.dtype.kind != "O":
        return cells
    values = _keeping_signs([_cell_value(cell) for cell in cells], cells, header)
    return np.array(values, dtype=float if all(type(value) is float for value in values) else object)


def _cell_value(cell: object) -> object:
    """Return a DataFrame's cell as a float if it is a number or is missing, or else unchanged."""
    if isinstance(cell, str):
        value = parse_cell(normalise_widths(cell).strip(), ".")
        return cell if isinstance(value, str) else value
    if isinstance(cell, Real | Decimal) and not isinstance(cell, bool):
        return float(cell)
    return np.nan if cell is None or cell is pd.NA else cell
