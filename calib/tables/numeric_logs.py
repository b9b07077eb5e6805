"""A fast reader for long, regular tables, as data loggers and tracking systems write them."""

import io
from collections.abc import Sequence

import numpy as np
import pandas as pd

from calib.arrays import Array
from calib.tables.grid import Grid
from calib.tables.numbers import EMPTY_WORDS, holds_number, parse_column
from calib.tables.rows import first_lines

_EMPTY_SPELLINGS = {"NaN", *(spell(word) for word in EMPTY_WORDS for spell in (str, str.upper, str.title))}
# Quoted cells and comments among the data are left to the general reader.
_IRREGULAR = (b'"', b"#", b"\n%", b"//")


def read_numeric_log(
    text: str, head: Grid, head_columns: Sequence[Array], decimal: str
) -> tuple[list[Array], Array] | None:
    """Return all columns of `text` and the line of each row, using the CSV parser of pandas.

    `head` and `head_columns` are the first rows, as the general reader found them. Return None if the rest needs the
    general reader too, because it holds comments, quotes, rows of another length, or text among the numbers.
    """
    first, width = head.rows[0].line, len(head_columns)
    body = text[len(first_lines(text, first - 1)) :].rstrip("\n ").encode(errors="replace")
    numeric = [column.dtype.kind == "f" for column in head_columns]
    if not any(numeric) or any(mark in body for mark in _IRREGULAR):
        return None
    spaced = head.delimiter == " "
    top = io.BytesIO(body).readline()
    filled = len(top.split()) if spaced else top.count(head.delimiter.encode()) + 1
    if spaced and filled != width:
        return None
    numeric += [True] * (filled - width)  # Delimiters at the end of each line make further, empty columns.
    try:
        frame = pd.read_csv(
            io.BytesIO(body),
            sep=r"\s+" if spaced else head.delimiter,
            header=None,
            names=range(len(numeric)),
            dtype={place: float if is_numeric else object for place, is_numeric in enumerate(numeric)},
            decimal=decimal,
            # In a column of text, a lone minus sign may be a direction.
            na_values={
                place: list(_EMPTY_SPELLINGS - (set() if is_numeric else {"-"}))
                for place, is_numeric in enumerate(numeric)
            },
            keep_default_na=False,
            skip_blank_lines=False,
            skipinitialspace=True,
            quoting=3,
        )
    except (ValueError, TypeError):
        return None
    if len(frame) != body.count(b"\n") + 1 or frame.iloc[:, width:].notna().any(axis=None):
        return None
    kept = _filled_lines(body, frame.isna().all(axis=1).to_numpy(), head.delimiter)
    columns = [frame[place].to_numpy() for place in range(width)]
    columns = columns if kept.all() else [column[kept] for column in columns]
    if spaced and pd.isna(columns[-1]).any():  # A row may lack a cell, and nothing shows which.
        return None
    for place, column in enumerate(columns):
        if numeric[place]:
            if np.isinf(column).any():
                return None
        elif (parsed := _text_column(column, decimal, head.header.cells[place])) is None:
            return None
        else:
            columns[place] = parsed
    return columns, first + np.flatnonzero(kept)


def _filled_lines(body: bytes, without_values: Array, delimiter: str) -> Array:
    """Return a mask of the lines that are rows. A line of delimiters is not, but one that says 'nan' is."""
    kept = ~without_values
    if without_values.any():
        ends = np.r_[-1, np.flatnonzero(np.frombuffer(body, np.uint8) == ord("\n")), len(body)]
        for row in np.flatnonzero(without_values):
            kept[row] = bool(body[ends[row] + 1 : ends[row + 1]].strip(f" \t{delimiter}".encode()))
    return kept


def _text_column(cells: Array, decimal: str, header: str) -> Array | None:
    """Return a column of text as the general reader would, or None if a cell puts the decimal mark in doubt."""
    codes, distinct = pd.factorize(cells)
    words = [word.strip() for word in distinct]
    if decimal == "." and any("," in word and holds_number(word) for word in words):
        return None
    return parse_column([*words, ""], decimal, header)[codes]  # The code of an empty cell is -1.
