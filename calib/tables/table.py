"""Checked access to a table's columns, with a record of which rows and columns were used."""

import copy
from collections.abc import Iterable, Sequence
from difflib import get_close_matches
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import Any, Self, TypeAlias

import numpy as np
import pandas as pd

from calib.arrays import Array
from calib.choices import DecimalMark
from calib.errors import InputError, listing, suggest
from calib.tables.numbers import parse_object_column
from calib.tables.reader import Source, column_key, frame_in_project_units, read_table
from calib.tables.units import RAW_UNITS
from calib.tables.writer import table_text

TableLike: TypeAlias = pd.DataFrame | str | PathLike[str]

# A larger number is refused as an instrument's error code, such as 9.9e37. A lower limit could refuse encoder
# counts or Unix times in seconds. A higher one would let more codes pass. A round value chosen by judgement.
LARGEST_READING = 1e12
# How similar (difflib's ratio, 0 to 1) an unused column must be to be suggested for a missing one. A lower value
# suggests unrelated columns, and a higher one misses typing errors. Chosen by judgement.
_SUGGESTION_CUTOFF = 0.65


class Table:
    """A DataFrame in the project's units that knows its file and the line of each row, for use in errors.

    A DataFrame that was built or changed in Python has no file of its own. Its lines are numbered as in the CSV
    file that a result folder will keep, with the header on line 1.
    """

    def __init__(self, frame: pd.DataFrame) -> None:
        if not isinstance(frame, pd.DataFrame):
            raise InputError(f"a {type(frame).__name__} is not a table", "Pass a pandas DataFrame.")
        source = frame.attrs.get("source")
        self._source = source if isinstance(source, Source) and frame.equals(source.frame) else None
        columns = [(str(header), column.to_numpy()) for header, column in frame.items()]
        if not self._source:
            columns = [(header, parse_object_column(cells, header)) for header, cells in columns]
        self.frame = self._whole = frame_in_project_units(columns, frame.attrs.get("units", {}))
        self.units: dict[str, str] = self.frame.attrs["units"]
        if self._source:
            self.file, self.header_line = self._source.file, self._source.header_line
            self.lines = np.array(self._source.lines, dtype=int)
        else:
            name = Path(str(frame.attrs.get("name", "table"))).name
            self.file = (
                f"{Path(source.file).name.split('.')[0]}-edited.csv"
                if isinstance(source, Source)
                else f"{name}.csv"
            )
            self.header_line, self.lines = 1, np.arange(len(frame)) + 2
        self.name = Path(self.file).name
        # File names in the table, such as those of pictures, are relative to this folder.
        self.folder = (
            Path(source.file).parent if isinstance(source, Source) else Path(frame.attrs.get("folder", ""))
        )
        self.decimal = self._source.decimal if self._source else None
        self.notes: list[str] = list(dict.fromkeys(frame.attrs.get("notes", ())))  # How the table was read.
        # The content of the files that the table was joined from, by the name under which a result keeps them.
        self.originals: dict[str, bytes] = frame.attrs.get("originals", {})
        self.skipped: dict[int, str] = {}  # For each line that is not used, the reason.
        self.gaps: dict[str, list[int]] = {}  # For each column, the used lines on which it is empty.
        self._used: set[str] = set()

    def __len__(self) -> int:
        return len(self.lines)

    def content(self) -> bytes:
        """Return the bytes that a result folder keeps: the user's own file if there is one, or else a CSV."""
        return self._source.content if self._source else self._as_csv

    @cached_property
    def _as_csv(self) -> bytes:
        return table_text(self._whole, self.units, exact=True).encode(errors="replace")

    def has(self, name: str) -> bool:
        """Return whether the table has the column `name`, in any letter case."""
        return bool(self._matches(name))

    def is_simulated(self) -> bool:
        """Return whether a column 'simulated' marks the table as coming from the virtual machine."""
        self._used.update(self._matches("simulated"))
        return self.has("simulated")

    def unused_columns(self) -> list[str]:
        """Return the names of the columns that have not been read so far."""
        return [name for name in self.frame.columns if name not in self._used]

    def error(self, cause: str, mend: str, row: int | None = None) -> InputError:
        """Return an InputError at the line of `row` (counted from zero), or at the header if no row is given."""
        return InputError(cause, mend, self.file, self.header_line if row is None else int(self.lines[row]))

    def numbers(self, name: str, unit: str, raw: bool = False) -> Array:
        """Return a column as floats in `unit`, with NaN for empty cells.

        Raise InputError if the column is missing, is in a unit of another quantity, or holds text. With `raw`, a
        column in counts, steps or turns is accepted too, and is not converted.
        """
        column = self._column(name)
        stated = self.units.get(column.name, unit)
        if stated != unit and not (raw and stated.lower() in RAW_UNITS):
            wanted = {"mm": "a length (mm, m, µm, in)", "deg": "an angle (deg, rad)"}.get(
                unit, unit or "no unit"
            )
            raise self.error(f"column '{name}' is in '{stated}', but needs {wanted}", "Correct the header.")
        values = column.to_numpy()
        if values.dtype.kind not in "fiu":
            values = np.array([self._number(cell, name, row) for row, cell in enumerate(values)])
        values = values.astype(float)
        if (huge := np.flatnonzero(np.abs(values) > LARGEST_READING)).size:
            raise self._not_a_number(values[huge[0]], name, huge[0])
        return values

    def matrix(self, names: Sequence[str], unit: str) -> Array:
        """Return several columns that share a `unit` as floats, (rows, names)."""
        return np.column_stack([self.numbers(name, unit) for name in names])

    def raw(self, name: str) -> pd.Series:
        """Return a column without checking its cells, and without recording it as used."""
        column = self.frame[self._matches(name)[0]]
        return (
            self._column(name) if isinstance(column, pd.DataFrame) else column
        )  # A repeated name is refused.

    def labels(self, name: str) -> Array:
        """Return a column as lower-case text, with '' for empty cells."""
        return np.array([_label(cell) for cell in self._column(name)], dtype=object)

    def choices(self, name: str, choices: Sequence[str]) -> Array:
        """Return the index in `choices` of each row's label, or raise InputError for any other label."""
        places, labels = {choice.lower(): index for index, choice in enumerate(choices)}, self.labels(name)
        for row, label in enumerate(labels):
            if label not in places:
                raise self.error(f"unknown {name} '{label}'", suggest(label, choices), row)
        return np.array([places[label] for label in labels], dtype=int)

    def times(self) -> Array | None:
        """Return the column `t` in seconds, or None unless every row has a time.

        Numbers are taken as they are. Clock times are counted from the first row.
        """
        if len(self._matches("t")) != 1:
            return None
        column = self.frame[self._matches("t")[0]]
        seconds = pd.to_numeric(column, errors="coerce").to_numpy(float)
        if not np.isfinite(seconds).all() or column.dtype.kind in "mM":
            clock = pd.to_datetime(column.astype(str), errors="coerce", format="mixed", utc=True)
            seconds = (clock - clock.iloc[0]).dt.total_seconds().to_numpy(float)
        if not np.isfinite(seconds).all():
            return None
        self._used.add(column.name)
        return seconds

    def complete_rows(self, needed: Sequence[str], any_of: Sequence[str] = ()) -> Self:
        """Return the rows that have a value in every `needed` column, and in at least one column of `any_of`.

        The other rows are recorded in `skipped`. Raise InputError if no row is left.
        """
        empty = {name: self._empty(name) for name in (*needed, *any_of)}
        keep = np.ones(len(self), dtype=bool)
        lacking = {name: empty[name] for name in needed}
        if any_of:
            lacking[", ".join(any_of)] = np.all([empty[name] for name in any_of], axis=0)
        for name, rows in lacking.items():
            self.skipped.update(dict.fromkeys(self.lines[rows & keep].tolist(), f"empty {name}"))
            keep &= ~rows
        if not keep.any():
            why = f" ({listing(dict.fromkeys(self.skipped.values()))})" if self.skipped else ""
            raise self.error(
                f"there are no usable rows{why}", "Add rows with a value in every needed column."
            )
        self.gaps.update(
            {name: lines for name in any_of if (lines := self.lines[empty[name] & keep].tolist())}
        )
        return self if keep.all() else self.take(np.flatnonzero(keep))

    def take(self, rows: Array) -> Self:
        """Return a table of the `rows` with these indices. Both tables share one record of what was used."""
        part = copy.copy(self)
        part.frame, part.lines = self.frame.iloc[rows], self.lines[rows]
        return part

    def unrecorded(self) -> Self:
        """Return a copy whose columns can be read without counting as used."""
        view = copy.copy(self)
        view._used = set(self._used)
        return view

    def with_columns(self, columns: dict[str, Array]) -> Self:
        """Return a copy of the table with new values in the named `columns`."""
        changed = copy.copy(self)
        changed.frame = self.frame.assign(**{self._matches(n)[0]: values for n, values in columns.items()})
        return changed

    def _matches(self, name: str) -> list[str]:
        """Return the columns named exactly `name`, or else those that differ only in letter case or separators."""
        exact = [column for column in self.frame.columns if column == name]
        return exact or [column for column in self.frame.columns if column_key(column) == column_key(name)]

    def _column(self, name: str) -> pd.Series:
        """Return the column `name` and record it as used. Raise InputError unless there is exactly one."""
        matches = self._matches(name)
        if len(matches) > 1:
            raise self.error(f"there are {len(matches)} columns named '{name}'", "Keep one of them.")
        if not matches:
            near = get_close_matches(name, self.unused_columns(), n=1, cutoff=_SUGGESTION_CUTOFF)
            mend = (
                f"Is '{near[0]}' meant? Rename it."
                if near
                else "Add it, or give that name to the column that holds it."
            )
            raise self.error(f"column '{name}' is missing from {listing(self.frame.columns, 14)}", mend)
        self._used.add(matches[0])
        return self.frame[matches[0]]

    def _empty(self, name: str) -> Array:
        """Return a mask of the rows in which the column `name` is empty."""
        column = self._column(name)
        empty = column.isna().to_numpy()
        return (
            empty if column.dtype.kind in "fiu" else empty | (column.astype(str).str.strip() == "").to_numpy()
        )

    def _number(self, cell: Any, name: str, row: int) -> float:
        if isinstance(cell, int | float | np.number) and not isinstance(cell, bool):
            return float(cell)
        raise self._not_a_number(cell, name, row)

    def _not_a_number(self, cell: Any, name: str, row: int) -> InputError:
        mend = "Correct it, or empty the cell to leave the reading out."
        return self.error(f"'{cell!s:.40}' in column '{name}' is not a usable number", mend, row)


def _label(cell: Any) -> str:
    """Return a cell as lower-case text. The number 1.0 becomes '1', and an empty cell ''."""
    if pd.isna(cell):
        return ""
    return f"{cell:.15g}" if isinstance(cell, float) else str(cell).strip().lower()


def distinct_tables(entries: Iterable[TableLike], decimal: DecimalMark | None = None) -> list[Table]:
    """Return a Table for each DataFrame or path, each with a unique `name` under which it can be saved.

    Raise InputError if there is no table, or if the same table is given twice.
    """
    tables: list[Table] = []
    for entry in entries:
        table = Table(read_table(entry, decimal=decimal) if isinstance(entry, str | PathLike) else entry)
        if duplicate := next((other for other in tables if other.content() == table.content()), None):
            raise InputError(
                f"is the same table as {duplicate.file}",
                "Give it once: twice would halve its variance.",
                table.file,
            )
        taken, name, number = {"machine.toml", *(other.name.lower() for other in tables)}, Path(table.name), 1
        while table.name.lower() in taken:
            number += 1
            table.name = f"{name.stem}-{number}{name.suffix}"
        tables.append(table)
    if not tables:
        raise InputError("there is no table to fit", "Give at least one.")
    return tables
