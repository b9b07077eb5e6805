"""Find, among the set-ups that a result holds, those in which a new table may have been measured."""

import re
from collections.abc import Sequence
from dataclasses import replace
from itertools import product
from typing import NamedTuple

import numpy as np

from calib.arrays import Array, rms
from calib.errors import listing
from calib.files.records import Record
from calib.measurements.base import Measurement
from calib.measurements.instrument_scale import INSTRUMENT_SCALE, INSTRUMENTS
from calib.measurements.setups import labelled

# The entry of an unknown that the fit held at zero.
_PINNED = {"nominal": 0.0, "value": 0.0}
# The end of the name of an unknown that held before or after a jump. See `Setups`.
_AROUND_A_JUMP = re.compile(r"\[(?:before|from) line (\d+)\]$")
# A table is taken to span a fitted table's jumps only if that cuts its error below this share. A higher share would let
# a check improve itself by choosing among set-ups. Chosen by judgement.
_CLEARLY_BETTER = 0.5
# For each measurement type, the other types whose set-up may serve it, since one instrument can give both.
_SHARED_SETUPS = {"pose": ["position"], "position": ["pose"], "orientation": ["pose"]}


class StoredSetup(NamedTuple):
    """One way to give a new table its set-up.

    `entries` has the stored entry for each unknown of `measurement`, by name. They come from the fitted `table`, and
    from its set-up with this `label` if the new table names none. If something jumped in the fitted table, they are
    those that held from its line `since` on, which is 0 before the first jump.
    """

    measurement: Measurement
    entries: Record
    table: Record
    label: str = ""
    since: int = 0


def stored_setups(measurement: Measurement, tables: Sequence[Record]) -> list[StoredSetup]:
    """Return every set-up of the result's `tables` that has all that `measurement` needs.

    A row with a `setup` label gets the set-up of that name, or else the fitted table's only one. Raise InputError if
    there is none.
    """
    setups = measurement.setups
    # Which set-up is held at zero depends on the order of a table's rows, so none is held here.
    unpinned = measurement.with_setups(
        replace(setups, layout=[u._replace(pinned=False) for u in setups.layout])
    )
    kinds = {measurement.kind, *_SHARED_SETUPS.get(measurement.kind, ())}
    found: list[StoredSetup] = []
    lacking: list[str] = []
    alike = [table for table in tables if table["kind"] in kinds]
    # A table of another type has no set-up to lend, but it may hold the scale of the same instrument.
    others = [
        table | {"setup": {INSTRUMENT_SCALE: table["setup"][INSTRUMENT_SCALE]}}
        for table in tables_with_scale(measurement, tables)
    ]
    for table in alike or others or [{"setup": {}}]:
        lines = {int(match[1]) for name in table["setup"] if (match := _AROUND_A_JUMP.search(name))}
        for label, since in product(["", *_labels(measurement, table["setup"])], sorted({0, *lines})):
            entries = _entries(measurement, unpinned, _as_of_line(table["setup"], since), label)
            if missing := [name for name, entry in entries.items() if entry is None]:
                lacking = lacking or missing
            else:
                found.append(StoredSetup(unpinned, entries, table, label, since))
    if not found:
        cause = f"the result holds no set-up for this {measurement.kind} table ({listing(lacking, 3)})"
        raise measurement.table.error(cause, "Have it found with --new-setup (new_setup=True).")
    return found


def _as_of_line(stored: Record, since: int) -> Record:
    """Return the entries that held at a line of the fitted table, under the names that they have without jumps."""
    jumped = sorted((int(match[1]), name) for name in stored if (match := _AROUND_A_JUMP.search(name)))
    earlier = [
        name for line, name in reversed(jumped) if line > since and name.endswith(f"[before line {line}]")
    ]
    later = [name for line, name in jumped if line <= since and name.endswith(f"[from line {line}]")]
    return stored | {_AROUND_A_JUMP.sub("", name): stored[name] for name in earlier + later}


def setup_of_each_row(candidates: Sequence[StoredSetup], errors: Sequence[Array]) -> Array:
    """Return the index of the candidate in which each row was measured, given the rows' errors (rows, n) in each.

    That is normally the one best candidate. But rows that were kept back from a run with jumps went through its
    set-ups in turn, so each such sequence is tried too.
    """
    best = int(np.argmin([rms(own) for own in errors]))
    squares = np.nan_to_num(np.square(errors)).sum(axis=2)
    same_run = [
        n
        for n, c in enumerate(candidates)
        if c.table is candidates[best].table and c.label == candidates[best].label
    ]
    rows = np.arange(squares.shape[1])
    in_turn = np.array(same_run)[_cheapest_progression(squares[same_run])]
    is_better = squares[in_turn, rows].sum() < _CLEARLY_BETTER**2 * squares[best].sum()
    return in_turn if is_better else np.full(len(rows), best)


def _cheapest_progression(costs: Array) -> Array:
    """Return a stage for each row that never decreases, with the least sum of `costs` (stages, rows)."""
    totals = np.pad(np.cumsum(costs, axis=1), ((0, 0), (1, 0)))
    # `least[n]` is the least cost of the first n rows, using the stages so far.
    least, entries = totals[0], []
    for total in totals[1:]:
        entries.append(least - total)
        least = total + np.minimum.accumulate(entries[-1])
    stages, end = np.zeros(costs.shape[1], dtype=int), costs.shape[1]
    for stage, entry in reversed(list(enumerate(entries, 1))):
        start = int(entry[: end + 1].argmin())
        stages[start:end], end = stage, start
    return stages


def _labels(measurement: Measurement, stored: Record) -> list[str]:
    """Return the labels with which the measurement's unknowns are stored, if its own rows have none."""
    if any(measurement.setups.labels):
        return []
    starts = [f"{unknown.name}[" for unknown in measurement.setups.layout]
    names = [_AROUND_A_JUMP.sub("", name) for name in stored]
    return list(dict.fromkeys(name[len(s) : -1] for name in names for s in starts if name.startswith(s)))


def _entries(measurement: Measurement, unpinned: Measurement, stored: Record, default_label: str) -> Record:
    """Return the stored entry for each unknown of `unpinned`, or None where there is none."""
    setups, entries = unpinned.setups, {}
    for label, sources in zip(setups.labels, setups.sources, strict=True):
        for unknown, source in zip(measurement.setups.layout, sources, strict=True):
            entry = stored.get(labelled(unknown.name, label or default_label)) or stored.get(unknown.name)
            entries[setups.unknowns[source].name] = entry or (_PINNED if unknown.pinned else None)
    return entries


def tables_with_scale(measurement: Measurement, tables: Sequence[Record]) -> list[Record]:
    """Return those of a result's tables that hold a fitted scale for the sort of instrument of `measurement`."""
    return [
        table
        for table in tables
        if INSTRUMENT_SCALE in table["setup"]
        and INSTRUMENTS.get(table["kind"]) == INSTRUMENTS.get(measurement.kind)
    ]
