"""Cells to numbers, with the decimal mark that the table itself shows."""

import re
from collections.abc import Iterable, Sequence
from decimal import Decimal
from numbers import Real

import numpy as np
import pandas as pd

from calib.arrays import Array
from calib.files.text import plain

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


def with_numbers_read(cells: Array) -> Array:
    """A DataFrame's column of text or of mixed objects, as `column_of` would give it from a file."""
    if cells.dtype.kind != "O":
        return cells
    values = [_cell_value(cell) for cell in cells]
    return np.array(values, dtype=float if all(type(value) is float for value in values) else object)


def _cell_value(cell: object) -> object:
    if isinstance(cell, str):
        value = value_of(plain(cell).strip(), ".")
        return cell if isinstance(value, str) else value
    if isinstance(cell, Real | Decimal) and not isinstance(cell, bool):
        return float(cell)
    return np.nan if cell is None or cell is pd.NA else cell
