"""The journal of a run: one JSON object on each line, synced to disk before the machine moves again."""

import json
import os
import time
from pathlib import Path
from typing import Any

from acquisition.routines.bench import Row
from calib.errors import InputError
from calib.files.text import read_bytes
from calib.files.toml_document import FORMAT, format_problem
from calib.results.folder import RECORD_FILE

JOURNAL_FILE = "journal.jsonl"


class Journal:
    """An append-only log from which an interrupted run is resumed.

    The first line is the `header`, which describes the run. Each later line records a reading, adds a step, forgets
    steps or ends the run. If a step has several readings, the last one counts.

    `rows` maps the index of each finished step to its reading, or to None if the step was skipped. `instruments`
    holds what each instrument must remember across an interruption, such as a gauge's unit. The line of a reading
    has those entries that have changed, and for a picture the `origin` that it came from.
    """

    def __init__(self, folder: Path) -> None:
        self.path = folder / JOURNAL_FILE
        self.header: Row = {}
        self.ending: Row | None = None  # why a run to a required accuracy stopped, once it has
        self.rows: dict[int, Row | None] = {}
        self.instruments: dict[str, Row] = {}
        content = read_bytes(self.path) if self.path.exists() else b""
        # A last line without a line end was cut off while being written. It is ignored, and later overwritten.
        self._length = content.rfind(b"\n") + 1
        for number, line in enumerate(content[: self._length].splitlines(), start=1):
            try:
                if line.strip():
                    self._replay(json.loads(line))
            except (ValueError, KeyError, TypeError, AttributeError):
                raise InputError(
                    "the line is damaged", "Remove it to measure that step again.", str(self.path), number
                ) from None

    def _replay(self, entry: Row) -> None:
        """Update the state in memory with one line of the journal."""
        if not self.header:
            if problem := format_problem(entry.get("format")):
                raise InputError(*problem, str(self.path), 1)
            self.header = entry
        elif "add" in entry:
            self.header["steps"].append(dict(entry["add"]))
        elif "end" in entry:
            self.ending = dict(entry["end"])
        elif "forget" in entry:
            self.rows = {step: row for step, row in self.rows.items() if step not in entry["forget"]}
        else:
            self.rows[int(entry["step"])] = None if entry["row"] is None else dict(entry["row"])
            self.instruments |= {
                name: _checked(notes) for name, notes in entry.get("instruments", {}).items()
            }

    def begin(self, header: Row) -> None:
        """Write the header, unless the journal already has one."""
        if not self.header:
            self._append({"format": FORMAT, **header})

    def require_same(self, run: Row) -> None:
        """Raise InputError if the journal has a header that differs from `run` in any of the keys of `run`."""
        key = next((key for key in run if self.header and self.header.get(key) != run[key]), None)
        if key is None:
            return
        held, given = self.header.get(key), run[key]
        if key == "machine":
            raise self.difference(
                key, "the machine file has changed since the run began", "the file as it was then"
            )
        if key == "hidden":
            detail = "its effects, payload or temperature have changed since the run began"
            raise self.difference(
                "virtual machine", detail, "the URL and the file of effects as they were then"
            )
        if key in ("procedure", "controller"):
            raise self.difference(key, f"the journal holds {held}, not {given}", f"that {key}")
        option = key
        if key == "options" and isinstance(held, dict):
            option = next(name for name in given | held if held.get(name, ...) != given.get(name, ...))
            held, given = held.get(option), given.get(option)
        raise self.difference(
            key,
            f"the journal holds {option} {_as_typed(held)}, not {_as_typed(given)}",
            _how_to_give(option, held),
        )

    def difference(self, subject: str, detail: str, remedy: str) -> InputError:
        """Return the error for a run that cannot be resumed, because its `subject` differs as `detail` says."""
        return InputError(
            f"holds a run that differs in its {subject}: {detail}",
            f"Resume with {remedy}, or name a new folder.",
            str(self.path.parent),
        )

    def record(self, step: int, row: Row | None, instruments: Row | None = None, origin: str = "") -> None:
        """Record a step's reading, or None for a step that is skipped.

        `instruments` holds each instrument's notes by name. `origin` is the file or frame that a picture came from.
        """
        changed = {
            name: notes for name, notes in (instruments or {}).items() if notes != self.instruments.get(name)
        }
        extras = {key: value for key, value in (("origin", origin), ("instruments", changed)) if value}
        self._append({"step": step, "row": row, **extras})

    def add(self, step: Row) -> None:
        """Append one more step to the plan."""
        self._append({"add": step})

    def end(self, why: str, met: bool) -> None:
        """Record why no more steps will be planned, and whether the required accuracy was met."""
        self._append({"end": {"why": why, "met": met}})

    def forget(self, steps: list[int]) -> None:
        """Discard the readings of these steps, so that they are measured again."""
        self._append({"forget": steps})

    def _append(self, entry: Row) -> None:
        """Write one line with a time stamp, sync it to disk, and then apply it to the state in memory."""
        stamped = {**entry, "time": round(time.time(), 3)}
        line = json.dumps(stamped, allow_nan=False, default=lambda number: number.item()).encode() + b"\n"
        try:
            self.path.parent.mkdir(parents=True, exist_ok=True)
            with self.path.open("ab") as stream:
                stream.truncate(self._length)
                stream.write(line)
                stream.flush()
                os.fsync(stream.fileno())
            # Sync the folder too, so that a new file's directory entry survives a power cut.
            if not self._length and hasattr(os, "O_DIRECTORY"):
                folder = os.open(self.path.parent, os.O_DIRECTORY)
                os.fsync(folder)
                os.close(folder)
        except OSError as error:
            raise InputError(
                f"cannot be written ({error.strerror})",
                "Make room, then run the same command.",
                str(self.path),
            ) from None
        self._length += len(line)
        self._replay(json.loads(line))


def _checked(notes: Row) -> Row:
    """Return an instrument's notes. Raise TypeError unless any list holds names, and any mapping step numbers."""
    for value in notes.values():
        wanted, items = (int, value.values()) if isinstance(value, dict) else (str, value)
        if isinstance(value, dict | list) and not all(isinstance(item, wanted) for item in items):
            raise TypeError
    return notes


def _as_typed(value: Any) -> str:
    """Return an option's value as it would be typed on the command line."""
    if isinstance(value, list):
        return ("," if any(isinstance(item, str) for item in value) else " ").join(map(_as_typed, value))
    if value is None or isinstance(value, bool):
        return "given" if value else "unset"
    return f"{value:.15g}" if isinstance(value, float) else str(value)


def _how_to_give(option: str, value: Any) -> str:
    """Return the words that tell the user how to give an option this value."""
    flag = "--from" if option == "source" else f"--{option.replace('_', '-')}"
    if option == "seed" and value is None:
        return "a real device in place of --simulate"
    if value is None or isinstance(value, bool):
        return flag if value else f"no {flag}"
    return f'{flag} "{_as_typed(value)}"' if option == "columns" else f"{flag} {_as_typed(value)}"


def header_for_result(folder: Path, nominal_text: str) -> Row:
    """Return the journal's header for the run that produced the result in `folder`.

    `nominal_text` is the result's nominal machine file. The header is empty if there is no journal, or if the run
    used another machine file, as when a later fit has replaced the result.
    """
    header = Journal(folder).header
    return header if header.get("running") == nominal_text else {}


def open_journal(folder: Path) -> Journal:
    """Return the journal to begin or resume in `folder`. Refuse a folder that has files but no journal."""
    if folder.is_file() or (
        folder.is_dir() and any(folder.iterdir()) and not (folder / JOURNAL_FILE).exists()
    ):
        held = "an earlier result" if (folder / RECORD_FILE).exists() else "other files"
        raise InputError(f"already holds {held}", "Name a new folder.", str(folder))
    return Journal(folder)
