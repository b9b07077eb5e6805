"""The one way by which a user's tables reach a command: read, recognise, join, and turn probe lists into ours."""

import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import cast

import pandas as pd

from calib.choices import DecimalMark, JoinMethod
from calib.conversion.joining import are_parts, join_frames
from calib.conversion.needs import Need, is_complete, reaches_poses
from calib.conversion.our_columns import our_columns
from calib.conversion.probe_lists import as_probe_table
from calib.conversion.recipe import Recipe
from calib.conversion.recognition import recognise
from calib.conversion.ros_joints import require_configurations
from calib.conversion.suggestion import Suggestion, suggest_conversion, unused_orientation
from calib.conversion.table_readings.command import Origin
from calib.errors import InputError, listing
from calib.model.column_names import header_keys, with_source_of
from calib.model.commanded_poses import POSE
from calib.model.machine import Machine
from calib.model.singularities.cautions import warn
from calib.model.singularities.commanded import commanded_pose_cautions
from calib.model.table_configurations import OutOfReach
from calib.tables.reader import column_key, read_sources
from calib.tables.table import Table, TableLike, distinct_tables

_GENERAL_ADVICE = "'calib convert' takes columns under other names, or by their numbers."


@dataclass(frozen=True)
class Intake:
    """The tables that a command is to use, as `frames` and as checked `tables`.

    Each table's `notes` say how it was read. `advice` has a `calib convert` command, after some sentences on it, for
    each table with an orientation that is not used. `origins` says what each table was made from.
    """

    frames: list[pd.DataFrame]
    tables: list[Table]
    advice: list[str]
    origins: list[Origin]

    @property
    def originals(self) -> dict[str, bytes]:
        """The content of the files that were joined, by the name under which a result keeps them."""
        return {name: content for table in self.tables for name, content in table.originals.items()}

    @property
    def notes(self) -> list[str]:
        """Everything that the user must be told about how the tables were read."""
        return [f"{table.name}: {note}" for table in self.tables for note in table.notes]

    def only_table(self) -> Table:
        """Return the table for a command that takes one, or raise InputError if there are several."""
        if len(self.tables) > 1:
            raise InputError(
                f"{listing(table.file for table in self.tables)} are separate tables, and only one is taken",
                "Give one at a time, or make one table of them with 'calib convert'.",
            )
        return self.tables[0]


@contextmanager
def taking_tables(
    machine: Machine,
    entries: Iterable[TableLike | Sequence[TableLike]],
    need: Need = "measurements",
    join: JoinMethod | None = None,
    decimal: DecimalMark | None = None,
) -> Iterator[Intake]:
    """Yield the tables in `entries`, which are paths, DataFrames or lists of those.

    If an InputError is raised, here or in the `with` block, and a table lacks columns that the command has `need`
    of, the error's advice gains the `calib convert` command that is most likely to supply them. The
    same goes for a table whose rows are mostly out of reach, if other units bring them within reach.
    """
    files, sources = _read(entries, decimal)
    frames = [_recognised(machine, frame) for frame in sources]

    def indices_of(chosen: Iterable[int]) -> list[int]:
        """Return the indices of the sources of some frames. Once the frames were joined, that is all sources."""
        return list(chosen if len(frames) == len(sources) else range(len(sources)))

    def advice_for(chosen: Iterable[int], is_wanted: Callable[[Suggestion], bool] = bool) -> str:
        """Return the advice for the frames with these indices, or ''."""
        indices = indices_of(chosen)
        mark = decimal or cast(DecimalMark | None, Table(sources[indices[0]]).decimal)
        found = suggest_conversion(machine, [sources[n] for n in indices], need, join, mark)
        return found.advice(machine.file, [files[n] for n in indices]) if found and is_wanted(found) else ""

    try:
        if need == "measurements":
            require_configurations(machine, frames)
        frames = _joined(machine, _without_idle_streams(machine, frames), join)
        if need == "measurements":
            frames = [with_source_of(frame, as_probe_table(machine, frame)) for frame in frames]
        tables, advice = distinct_tables(frames), []
        for index, table in enumerate(tables if need in ("measurements", "poses") else ()):
            if unused := unused_orientation(machine, frames[index]):
                note = f"{listing(unused)} look like an orientation, but were not used."
                if note not in table.notes:
                    table.notes.append(note)
                if conversion := advice_for([index], lambda found: found.has_orientation):
                    advice.append(f"{table.name}: {note} {conversion}")
        for table in tables if need == "measurements" else ():
            warn(commanded_pose_cautions(machine.kinematics, table))
        origins = [
            Origin(
                [files[n] for n in indices_of([index])],
                [sources[n] for n in indices_of([index])],
                Recipe(join=join, decimal=decimal or cast(DecimalMark | None, table.decimal)),
            )
            for index, table in enumerate(tables)
        ]
        yield Intake(frames, tables, advice, origins)
    except InputError as error:
        if "prints: calib convert" in error.mend:  # It has its own command, and says when that applies.
            raise
        lacking = [index for index, frame in enumerate(frames) if not is_complete(machine, frame, need)]
        # Tables that lack columns may be parts of one table, or else the first one is converted by itself.
        conversion = advice_for(lacking) if lacking else ""
        if not conversion and lacking[1:]:
            conversion = advice_for(lacking[:1])
        if not lacking and (unreachable := _mostly_out_of_reach(error, frames)):
            conversion = advice_for(unreachable, lambda found: found.rescales)
        mentions_convert = "calib convert" in error.mend
        if conversion:
            error.mend = f"{'' if mentions_convert else error.mend} {conversion}".strip()
        elif not mentions_convert and any(Table(frames[index]).file == error.file for index in lacking):
            error.mend = f"{error.mend} {_GENERAL_ADVICE}".strip()
        error.args = (error.cause, error.mend, error.file, error.line)
        raise


def _mostly_out_of_reach(error: InputError, frames: Sequence[pd.DataFrame]) -> list[int]:
    """Return the index of the frame, if any, of which the error finds most rows out of reach. Wrong units do that."""
    lines = error.lines if isinstance(error, OutOfReach) else ()
    return [
        n for n, frame in enumerate(frames) if 2 * len(lines) > len(frame) and Table(frame).file == error.file
    ]


def _read(
    entries: Iterable[TableLike | Sequence[TableLike]], decimal: DecimalMark | None
) -> tuple[list[str | None], list[pd.DataFrame]]:
    """Return the file of each table in `entries`, or None if it has none, and the tables. A bag holds several."""
    files: list[str | None] = []
    frames = []
    for entry in (part for each in entries for part in (each if isinstance(each, list | tuple) else [each])):
        if isinstance(entry, str | PathLike):
            found = read_sources(entry, decimal)
            files += [os.fspath(entry)] * len(found)
            frames += found
        else:
            files.append(_file_of(Table(entry)))
            frames.append(entry)
    return files, frames


def _file_of(table: Table) -> str | None:
    """Return the file that a DataFrame was read from, unless either of them has changed since."""
    with suppress(OSError, ValueError):
        if Path(table.file).is_file() and Path(table.file).read_bytes() == table.content():
            return table.file
    return None


def _recognised(machine: Machine, frame: pd.DataFrame) -> pd.DataFrame:
    """Recognise a table's columns. A URDF's names do not displace commanded poses that the machine can reach."""
    plain = recognise(machine, frame, urdf_names=False)
    named = recognise(machine, plain)
    if named is not plain and _has_reachable_goals(machine, plain):
        named = plain.copy(deep=False)
        note = (
            "The joints were computed from the commanded poses. To use the columns that have the URDF's joint names "
            "instead, pass the table through 'calib convert'."
        )
        named.attrs = plain.attrs | {"notes": [*plain.attrs.get("notes", ()), note]}
    return with_source_of(frame, named)


def _has_reachable_goals(machine: Machine, frame: pd.DataFrame) -> bool:
    goals = [key.removeprefix("goal_") in POSE and key not in POSE for key in header_keys(frame)]
    return any(goals) and reaches_poses(machine, frame.loc[:, goals].dropna())


def _without_idle_streams(machine: Machine, frames: list[pd.DataFrame]) -> list[pd.DataFrame]:
    """Leave out the topics of a bag that have none of our columns, unless no topic has any."""
    ours = set(map(column_key, our_columns(machine))) - {"t"}
    idle = [bool(frame.attrs.get("stream")) and ours.isdisjoint(header_keys(frame)) for frame in frames]
    if all(idle) or not any(idle):
        return frames
    used = [frame for frame, is_idle in zip(frames, idle, strict=True) if not is_idle]
    names = [frame.attrs["stream"] for frame, is_idle in zip(frames, idle, strict=True) if is_idle]
    first = used[0].copy(deep=False)
    first.attrs["notes"] = [*first.attrs.get("notes", ()), f"These topics were not used: {listing(names)}."]
    return [first, *used[1:]]


def _joined(machine: Machine, frames: list[pd.DataFrame], join: JoinMethod | None) -> list[pd.DataFrame]:
    """Return the frames as one table if they are parts of one, or if `join` says how. It keeps their files."""
    if join is None and not are_parts(machine, frames, unknown_too=True):
        return frames
    joined = join_frames(machine, frames, join)
    parts = [Table(frame) for frame in frames if not frame.attrs.get("stream")]
    joined.attrs["originals"] = {
        f"original-{number}-{Path(part.file).name}": part.content() for number, part in enumerate(parts, 1)
    }
    return [joined]
