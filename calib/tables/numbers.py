"""Cells to numbers, with the decimal mark that the table itself shows."""

import re
from collections.abc import Iterable, Sequence

import numpy as np

from calib.arrays import Array

_EMPTY = frozenset({"", "-", "na", "n/a", "#n/a", "nan", "null", "none"})
_NUMERIC = re.compile(r"[+-]?(?:\d[\d.,' ]*|[.,]\d+)(?:[eE][+-]?\d+)?")
_WRITTEN_WITH = {
    point: re.compile(
        rf"[+-]?(?:[1-9]\d{{0,2}}(?:[{group}' ]\d{{3}})+|\d*)(?:[{point}]\d*)?(?:[eE][+-]?\d+)?"
    )
    for point, group in (".,", ",.")
}


def looks_numeric(cell: str) -> bool:
    """Whether `cell` could be a number with either decimal mark."""
    return bool(_NUMERIC.fullmatch(cell))


def value_of(cell: str, decimal: str) -> float | str:
    """The number in `cell`, NaN if it is empty, or the cell itself if it is text."""
    if cell.lower() in _EMPTY:
        return np.nan
    if not (looks_numeric(cell) and _WRITTEN_WITH[decimal].fullmatch(cell)):
        return cell
    return float(re.sub(rf"[^\d{decimal}eE+-]", "", cell).replace(",", "."))


def proven_marks(cells: Iterable[str]) -> set[str]:
    """The decimal marks that some cell can only be read with. '1,234' proves neither."""
    proven = set()
    for cell in filter(looks_numeric, cells):
        possible = [mark for mark, pattern in _WRITTEN_WITH.items() if pattern.fullmatch(cell)]
        if len(possible) == 1:
            proven.add(possible[0])
    return proven


def column_of(cells: Sequence[str], decimal: str) -> Array:
    """Floats if every cell is a number or empty; else objects, with the text left as it is."""
    if decimal == "." and "_" not in "".join(cells):  # Python would read 1_0 as ten
        try:
            return np.array(cells, dtype=float)
        except ValueError:
            pass
    values = [value_of(cell, decimal) for cell in cells]
    return np.array(values, dtype=object if any(isinstance(value, str) for value in values) else float)
