"""Finding the header and the data cells in delimited text or a workbook."""

import csv
import io
import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice, takewhile, zip_longest
from typing import NamedTuple

from calib.errors import InputError
from calib.files.text import decode, plain
from calib.tables.limits import require_few_cells, require_small_workbook
from calib.tables.numbers import looks_numeric
from calib.tables.units import NO_UNIT, split_header, unit_cell

_DELIMITERS = ("\t", ";", ",", "|", " ")
_WORKBOOK_MARKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_SPACED_CELL = re.compile(r'"([^"]*)"|(\S+(?: +[\[(][^\s\])]*[\])])?)')
# Not a column named '#', and not a spreadsheet's error such as #DIV/0!.
_COMMENT = re.compile(r'[ \t"]*(//|%|#(?!"?[,;\t]|[A-Z/0]+[!?]|N/A))')
_LOOK_AHEAD = 200  # rows in which the header must stand


class Row(NamedTuple):
    """Trimmed cells, without empty ones at the end; for a comment, what follows its mark."""

    line: int
    cells: list[str]
    comment: bool


@dataclass(frozen=True)
class Grid:
    """A table's cells as text. `delimiter` is '' for a workbook."""

    header: Row
    rows: list[Row]
    delimiter: str


def read_grid(content: bytes, file: str) -> Grid:
    """The header, with any row of units merged into it, and the data rows below it."""
    if content.startswith(_WORKBOOK_MARKS):
        require_small_workbook(content, file)
        return _grid(_workbook_rows(content, file), "", file)
    text = re.sub(r"(?i)\A\"?sep=.\"?(?=\n)", "", plain(decode(content, file)))
    start = "".join(islice(io.StringIO(text), 2 * _LOOK_AHEAD))
    delimiter = max(_DELIMITERS, key=lambda candidate: _evidence_for(candidate, start))
    require_few_cells(text.count(delimiter) * (delimiter != " ") + text.count("\n"), file)
    return _grid(list(_text_rows(text, delimiter, file)), delimiter, file)


def _evidence_for(delimiter: str, text: str) -> tuple[bool, float, bool]:
    """Sort key: the right delimiter gives a header of several cells, and numbers that fit under it."""
    try:
        rows = list(_text_rows(text, delimiter, "", strict=False))
    except InputError:
        return False, -1.0, False
    index = _header_index(rows)
    if index is None:
        return False, -1.0, False
    width = len(rows[index].cells)
    body = [row.cells for row in rows[index + 1 :] if not row.comment]
    fitting = sum(min(width, 2) <= len(cells) <= width and _has_number(cells) for cells in body)
    # Under spaces, 'q1, q2' looks like a header too.
    clean = not any(mark in cell for cell in rows[index].cells for mark in ",;|\t")
    return width > 1, round(fitting / max(len(body), 1), 1), clean


def _text_rows(text: str, delimiter: str, file: str, strict: bool = True) -> Iterator[Row]:
    comments: set[int] = set()

    def lines() -> Iterator[str]:
        for number, line in enumerate(io.StringIO(text), start=1):
            if _COMMENT.match(line):
                comments.add(number)
                line = line.replace('"', "").lstrip(" \t#/%")
            yield line

    if delimiter == " ":
        split = (["".join(cell) for cell in _SPACED_CELL.findall(line)] for line in lines())
        numbered: Iterator[tuple[int, list[str]]] = enumerate(split, start=1)
    else:
        numbered = _csv_records(lines(), delimiter, file, strict)
    for number, cells in numbered:
        if cells := _trimmed(cells):
            yield Row(number, cells, number in comments)


def _csv_records(
    lines: Iterator[str], delimiter: str, file: str, strict: bool
) -> Iterator[tuple[int, list[str]]]:
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    first, mend = 1, "Close or remove the quotation mark."
    try:
        for cells in reader:
            # An open quote would silently swallow the rows after it.
            if strict and reader.line_num > first and any(_holds_rows(cell, delimiter) for cell in cells):
                raise InputError("a quotation mark opens here and takes in later rows", mend, file, first)
            yield first, cells
            first = reader.line_num + 1
    except csv.Error:
        raise InputError("a cell starts here and does not end", mend, file, first) from None


def _holds_rows(cell: str, delimiter: str) -> bool:
    later = (line.split(delimiter) for line in cell.split("\n")[1:])
    return any(len(cells) > 1 and _has_number(cells) for cells in later)


def _workbook_rows(content: bytes, file: str) -> list[Row]:
    from python_calamine import CalamineError, CalamineWorkbook

    try:
        workbook = CalamineWorkbook.from_filelike(io.BytesIO(content))
        sheets = {
            n: workbook.get_sheet_by_name(n).to_python(skip_empty_area=False) for n in workbook.sheet_names
        }
    except CalamineError:
        raise InputError("this workbook cannot be opened", "Save it again as xlsx or CSV.", file) from None
    tables = {name: _sheet_rows(sheet) for name, sheet in sheets.items()}
    tables = {
        name: rows for name, rows in tables.items() if sum(_has_number(r.cells) for r in rows) > 1
    } or tables
    filled = [name for name, rows in tables.items() if rows]
    if len(filled) > 1:
        cause = f"several sheets hold tables ({', '.join(filled)})"
        raise InputError(cause, "Save each table as a file of its own.", file)
    return tables[filled[0]] if filled else []


def _sheet_rows(sheet: list[list]) -> list[Row]:
    texts = (_trimmed([plain(str(cell)) for cell in cells]) for cells in sheet)
    return [Row(n, cells, cells[0].startswith("# ")) for n, cells in enumerate(texts, start=1) if cells]


def _trimmed(cells: list[str]) -> list[str]:
    cells = [cell.strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _has_number(cells: list[str]) -> bool:
    return any(map(looks_numeric, cells))


def _is_units(cells: list[str]) -> bool:
    units = [unit_cell(cell) for cell in cells]
    return None not in units and any(unit not in NO_UNIT for unit in units)


def _header_index(rows: list[Row]) -> int | None:
    """The row of words that best heads the numbers below it; titles and notes have fewer cells."""
    rows = rows[:_LOOK_AHEAD]
    # A row of labels whose one number is damaged is still data: its labels recur in the same columns.
    labels = {cell for row in rows if _has_number(row.cells) for cell in enumerate(row.cells) if cell[1]}
    candidates = []
    for index, row in enumerate(rows):
        recurring = 2 * len(labels.intersection(enumerate(row.cells))) >= len(row.cells)
        if _has_number(row.cells) or recurring or (index > 0 and _is_units(row.cells)):
            continue
        below = [other for other in rows[index + 1 : index + 30] if not other.comment]
        below = below[1:] if below and _is_units(below[0].cells) else below
        heads_numbers = len(list(takewhile(_has_number, (other.cells for other in below[:10]))))
        filled = min(sum(map(bool, row.cells)), max((len(other.cells) for other in below), default=99))
        # A commented header, as numpy writes it, counts only where there is no other.
        if not row.comment or (heads_numbers and len(row.cells) == len(below[0].cells)):
            candidates.append((filled, not row.comment, heads_numbers, -index))
    return -max(candidates)[-1] if candidates else None


def _grid(rows: list[Row], delimiter: str, file: str) -> Grid:
    index = _header_index(rows)
    if index is None:
        cause = "no row names the columns" if rows else "the file is empty"
        raise InputError(cause, "Start with a header such as q1,q2,q3,x,y,z.", file, 1)
    header = rows[index]
    body = [row for row in rows[index + 1 :] if not row.comment and row.cells != header.cells]
    if body and _is_units(body[0].cells):
        header = _with_units(header, body.pop(0), delimiter, file)
    width = len(header.cells)
    require_few_cells(width * len(body), file, width)
    for row in body:
        # With spaces between cells, nothing shows which cell of a short row is missing.
        if len(row.cells) > width or (delimiter == " " and len(row.cells) < width):
            mend = "Give every column one name and one cell; with decimal commas, separate cells by ';'."
            raise InputError(f"{len(row.cells)} cells under a header of {width}", mend, file, row.line)
    return Grid(header, body, delimiter)


def _with_units(header: Row, units: Row, delimiter: str, file: str) -> Row:
    width = len(header.cells)
    if len(units.cells) > width or (delimiter == " " and len(units.cells) < width):
        raise InputError(
            "the units do not line up with the header", "Give one for each column.", file, units.line
        )
    cells = [
        f"{name} [{unit_cell(unit)}]" if unit_cell(unit) and not split_header(name)[1] else name
        for name, unit in zip_longest(header.cells, units.cells, fillvalue="")
    ]
    return header._replace(cells=cells)
