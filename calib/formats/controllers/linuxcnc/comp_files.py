"""Reading and writing each joint's compensation: COMP_FILE with COMP_FILE_TYPE, or else BACKLASH.

A user's file is never changed. An export writes a file of its own, and keeps the user's INI entries as comments. The
name of our file ends with a checksum of its entries, so one that was edited afterwards counts as the user's.
"""

import re
import zlib
from collections.abc import Sequence
from dataclasses import replace
from itertools import count, takewhile

import numpy as np

from calib.arrays import Array
from calib.errors import InputError
from calib.files.editing import ValueSpan
from calib.formats.controllers.compensation import (
    JointCompensation,
    as_table,
    parse_entry,
    same_tables,
    table_text,
)
from calib.formats.controllers.linuxcnc.config import REPLACED_COMMENT, LinuxcncConfig
from calib.formats.controllers.linuxcnc.homing import latch_direction

MOST_ENTRIES = 256  # LinuxCNC's own limit
_KEYS = ("COMP_FILE", "COMP_FILE_TYPE")
_OUR_NAME = re.compile(r"calib-joint\d+-([0-9a-f]{8})(-\d+)?\.comp")
_LINE = re.compile(r"[^\n]{0,253}\n|[^\n]{1,254}")  # LinuxCNC takes a longer line for several
# This follows the entries, because LinuxCNC stops reading at the first comment.
_EXPLANATION = (
    "# From pkm-calib, for COMP_FILE_TYPE = 1. Each line has a joint value, and what is added to the motor's\n"
    "# position there while the joint moves up and down. It includes any earlier COMP_FILE or BACKLASH.\n"
)


def checksum(table: Array) -> int:
    """Return a number that identifies a table."""
    return zlib.crc32(table_text(table).encode())


def file_name(joint: int, table: Array, copy: int = 0) -> str:
    """Return the name of our file for a joint's table."""
    return f"calib-joint{joint}-{checksum(table):08x}{f'-{copy}' * bool(copy)}.comp"


def read_joint(config: LinuxcncConfig, joint: int, unit: float, warnings: list[str]) -> JointCompensation:
    """Return the compensation that LinuxCNC would load for a joint, and add to the `warnings`."""
    section, backlash = f"JOINT_{joint}", _backlash(config, joint)
    bare = JointCompensation(
        backlash,
        unit,
        config.number(section, "HOME_OFFSET", 0.0),
        latch_direction(config, section),
        backlash=backlash,
    )
    name, file_type = (_text(config, section, key) for key in _KEYS)
    found = _with_file(config, bare, name, file_type, warnings)
    named = _OUR_NAME.fullmatch(found.file)
    if not named or (found.table is not None and int(named[1], 16) != checksum(found.table)):
        return found
    name, file_type = (_text(config, section, f"{REPLACED_COMMENT} {key}") for key in _KEYS)
    return replace(found, replaced=_with_file(config, bare, name, file_type, []))


def _text(config: LinuxcncConfig, section: str, key: str) -> str:
    return cell.text if (cell := config.entry(section, key)) else ""


def _backlash(config: LinuxcncConfig, joint: int) -> Array | None:
    """Return the table that does what the joint's BACKLASH does, or None if a component sets its size."""
    if cell := config.pin(pin := f"ini.{joint}.backlash"):
        size = cell.number(pin)
    elif pin in config.wired:
        return None
    else:
        size = config.number(f"JOINT_{joint}", "BACKLASH", 0.0)
    return np.array([[0.0, size / 2, -size / 2]])


def _with_file(
    config: LinuxcncConfig, bare: JointCompensation, name: str, file_type: str, warnings: list[str]
) -> JointCompensation:
    """Return the compensation of a joint with these INI entries. `bare` is what it has without them."""
    bare = replace(bare, file=name, file_type=file_type)
    if not name:
        return bare
    try:
        entries = _entries_read(config, name, warnings)
    except InputError:
        return replace(bare, table=None)
    if not entries:
        return bare
    table = as_table(entries)
    # Type 0 gives the positions that the joint reaches, and any other type gives the shifts themselves.
    if table is not None and not re.match(r"[+-]?0*[1-9]", file_type):
        table[:, 1:] = table[:, :1] - table[:, 1:]
    return replace(bare, table=table)


def _entries_read(config: LinuxcncConfig, name: str, warnings: list[str]) -> list[list[float]]:
    """Return the entries that LinuxCNC takes from a file, and warn if it leaves out any others."""
    if (path := config.path.parent / name).exists() and not path.is_file():
        raise InputError("is not a file", "Name a file.", str(path))
    text = config.files.open(path).content.decode("latin-1")
    entries: list[list[float]] = []
    for entry in filter(None, takewhile(bool, map(parse_entry, _LINE.findall(text)))):
        if len(entries) < MOST_ENTRIES and (not entries or entry[0] > entries[-1][0]):
            entries.append(entry)
    if not entries or len(entries) < sum(bool(parse_entry(line)) for line in text.splitlines()):
        warnings.append(
            f"LinuxCNC uses only {len(entries)} of the lines in {name}, and so do we. It needs line feeds, stops "
            f"at the first line without three numbers, even a comment, and takes at most {MOST_ENTRIES} with rising "
            "positions."
        )
    return entries


def ini_entries(joint: int, table: Array) -> dict[str, str]:
    """Return the INI entries that load our file for a joint's table."""
    return dict(zip(_KEYS, (file_name(joint, table), "1"), strict=True))


def write_joints(
    config: LinuxcncConfig, present: Sequence[JointCompensation], wanted: Sequence[JointCompensation]
) -> None:
    """Edit the files in memory, so that each joint has the `wanted` compensation in place of the `present` one."""
    for joint, (old, new) in enumerate(zip(present, wanted, strict=True)):
        if old.file == new.file and same_tables(old.table, new.table, old.unit):
            continue
        section, (name, file_type) = f"JOINT_{joint}", _source_of(config, joint, new)
        for cell in (cell for key in _KEYS for cell in config.entries.get((section, key), [])):
            if old.replaced:
                cell.file.remove_line(cell.line)
            else:
                cell.file.replace(cell.line, 0, 0, f"{REPLACED_COMMENT} ")
        comments = [
            cell for key in _KEYS for cell in config.entries.get((section, f"{REPLACED_COMMENT} {key}"), [])
        ]
        if old.replaced and (name, file_type) == (old.replaced.file, old.replaced.file_type):
            for cell in comments:
                _uncomment(cell)
        elif name:
            if not old.replaced:  # the entries that have just become comments are the ones to restore later
                for cell in comments:
                    cell.file.replace(cell.line, 0, 0, "# ")
            if (header := config.headers.get(section)) is None:
                raise InputError(f"there is no [{section}]", "Add that section.", str(config.path))
            for key, value in zip(_KEYS, (name, file_type or "0"), strict=True):
                header.file.add_after(header.line, f"{key} = {value}")


def _uncomment(cell: ValueSpan) -> None:
    cell.file.replace(cell.line, 0, len(REPLACED_COMMENT) + 1, "")


def _source_of(config: LinuxcncConfig, joint: int, wanted: JointCompensation) -> tuple[str, str]:
    """Return the INI entries that give the `wanted` table. Create our file unless the one that it names has it."""
    if not wanted.file or wanted.table is None:
        return wanted.file, wanted.file_type
    bare = wanted.without_file()
    if same_tables(
        _with_file(config, bare, wanted.file, wanted.file_type, []).table, wanted.table, wanted.unit
    ):
        return wanted.file, wanted.file_type
    content = (table_text(wanted.table) + _EXPLANATION).encode()
    paths = (config.path.with_name(file_name(joint, wanted.table, copy)) for copy in count())
    path = next(path for path in paths if config.files.create(path, content))
    return path.name, "1"
