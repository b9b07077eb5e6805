"""Turn a table's rows of text into columns of numbers, by the fast reader where it applies."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from calib.arrays import Array
from calib.errors import InputError
from calib.tables.grid import Grid
from calib.tables.numbers import holds_number, number_text, parse_column, proven_decimal_marks
from calib.tables.numeric_logs import read_numeric_log

# The layout of a long text is found from this many characters at the top. Fewer could end inside a long preamble,
# and more take longer. A text under four times this size gains little from the fast reader, and is left to the
# general one. A round value chosen by judgement.
_HEAD_CHARACTERS = 100_000


@dataclass
class Cells:
    """A table's columns in the file's own units. A header may state a unit, and is '' for an unnamed column."""

    headers: list[str]
    columns: list[Array]
    header_line: int
    lines: Array  # The line number of each row, counted from 1.
    decimal: str
    notes: list[str] = field(default_factory=list)


def text_cells(text: str, find_grid: Callable[[str, str], Grid], file: str, decimal: str | None) -> Cells:
    """Return the columns of delimited text. `find_grid` gives the layout of the text, or of its first lines."""
    if len(text) >= 4 * _HEAD_CHARACTERS:
        try:
            head = find_grid(text[: text.rfind("\n", 0, _HEAD_CHARACTERS) + 1], file)
            cells = grid_cells(head, file, decimal)
        except InputError:
            pass  # The whole text may settle what its top leaves open.
        else:
            if head.rows and (log := read_numeric_log(text, head, cells.columns, cells.decimal)):
                cells.columns, cells.lines = log
                return cells
    return grid_cells(find_grid(text, file), file, decimal)


def grid_cells(grid: Grid, file: str, decimal: str | None) -> Cells:
    """Return the columns of a grid. Short rows are padded with empty cells."""
    mark, width = decimal or _decimal_mark(grid, file), len(grid.header.cells)
    padded = (row.cells + [""] * (width - len(row.cells)) for row in grid.rows)
    by_column = zip(list(zip(*padded, strict=True)) or [()] * width, grid.header.cells, strict=True)
    columns = [parse_column(cells, mark, header) for cells, header in by_column]
    lines = np.array([row.line for row in grid.rows], int)
    return Cells(list(grid.header.cells), columns, grid.header.line, lines, mark)


def _decimal_mark(grid: Grid, file: str) -> str:
    """Return the decimal mark that the table's numbers show, or raise InputError if it is ambiguous."""
    with_comma = [
        (row.line, cell) for row in grid.rows for cell in row.cells if "," in cell and holds_number(cell)
    ]
    if not with_comma:
        return "."
    proven = proven_decimal_marks(number_text(cell) for row in grid.rows for cell in row.cells)
    if len(proven) == 1:
        return proven.pop()
    if proven:
        # Both marks occur, so the majority wins. Cells that do not fit it stay text, and raise an error if used.
        with_point = sum("." in cell and holds_number(cell) for row in grid.rows for cell in row.cells)
        return "," if len(with_comma) > with_point else "."
    if grid.delimiter == ";" and not any("." in cell for row in grid.rows for cell in row.cells):
        return ","
    line, cell = with_comma[0]
    cause = f"the comma in '{cell}' may mark decimals or thousands"
    raise InputError(cause, "Say which with --decimal , or --decimal . (decimal= in Python).", file, line)
