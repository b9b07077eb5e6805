"""Tables with which a controller shifts each motor, by its joint's value and direction of travel.

A *table* is an array (entries, 3): a joint value, and the amounts that are added to the motor's position there while
the joint moves up and down. It is interpolated linearly, and its first and last entries hold beyond its ends.

Joint readings do not show these shifts, so a calibration finds only the errors that the tables leave. A machine file
therefore has a *record* of the tables that were in force, under [controller.compensation]. The recorded tables count
from the homing switch, in mm or degrees, so they stay true when a joint's zero moves.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from calib.arrays import Array
from calib.errors import InputError
from calib.model.machine import Machine
from calib.model.machine_file import parse_machine

NO_SHIFT = np.zeros((1, 3))
# Two tables count as the same if they never differ by more than this (mm or degrees). It lies above the rounding of
# inches to seven decimals and far below any real correction; the exact figure was chosen by judgement.
_SAME_TABLE_TOLERANCE = 2e-5
# A table with a number of this size is damaged. It is the limit that holds for a controller's other settings.
_LARGEST_NUMBER = 1e12
_NUMBER = r"(?>\s*([+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?))"
_ENTRY = re.compile(_NUMBER * 3, re.ASCII)
_UNKNOWN = "unknown"
_RECORD_COMMENT = (
    "What the controller added to each motor's travel: distance from the switch, moving up, moving down."
)


@dataclass(frozen=True, eq=False)
class JointCompensation:
    """One joint's compensation in a controller's configuration.

    table: the table in the configuration's unit, or None if it cannot be read.
    unit: the size of that unit in mm or degrees.
    home: the joint's value at its homing switch, in that unit.
    latch: +1 or −1 if homing counts from the motor's shifted position, while the joint moves that way. Otherwise 0.
    file, file_type: the INI entries that name the table, as they are written. They are '' if there are none.
    backlash: the table that holds if there is no file.
    replaced: if an export wrote the table, the user's own compensation that it stands in for. Otherwise None.
    """

    table: Array | None
    unit: float = 1.0
    home: float = 0.0
    latch: int = 0
    file: str = ""
    file_type: str = ""
    backlash: Array | None = None
    replaced: "JointCompensation | None" = None

    def without_file(self) -> "JointCompensation":
        """Return the compensation that remains if no file is named."""
        return replace(self, table=self.backlash, file="", file_type="" if self.file else self.file_type)

    def from_switch(self) -> Array | None:
        """Return the table as it is recorded: what it adds to the motor's travel since homing."""
        if self.table is None:
            return None
        at_homing = float(shift_at(self.table, self.home, self.latch)) if self.latch else 0.0
        return (self.table - [self.home, at_homing, at_homing]) * self.unit


def shifts(table: Array, values: Array | float) -> Array:
    """Return the shifts (..., 2) at the joint `values`, moving up and moving down."""
    return np.stack([np.interp(values, table[:, 0], table[:, column]) for column in (1, 2)], axis=-1)


def shift_at(table: Array, value: float, direction: int) -> Array:
    """Return the shift at one joint value, in the `direction` +1 or −1. For 0 it is the middle of the two."""
    return shifts(table, value) @ [(1 + direction) / 2, (1 - direction) / 2]


def same_tables(first: Array | None, second: Array | None, unit: float = 1.0) -> bool:
    """Return whether two tables shift a motor alike. One that is unknown equals only another such."""
    if first is None or second is None:
        return first is second
    values = np.append(first[:, 0], second[:, 0])
    return bool(np.abs(shifts(first, values) - shifts(second, values)).max() * unit <= _SAME_TABLE_TOLERANCE)


def differing_joints(first: Sequence[JointCompensation], second: Sequence[JointCompensation]) -> list[int]:
    """Return the numbers of the joints whose tables differ."""
    pairs = enumerate(zip(first, second, strict=True))
    return [joint for joint, (a, b) in pairs if not same_tables(a.table, b.table, a.unit)]


def parse_entry(line: str) -> list[float] | None:
    """Return the three numbers that a line begins with, or None."""
    found = _ENTRY.match(line)
    return [float(number) for number in found.groups()] if found else None


def as_table(entries: Any) -> Array | None:
    """Return `entries` as a table, or None unless they are triples of usable numbers with rising joint values."""
    try:
        table = np.array(entries, dtype=float)
    except (TypeError, ValueError, OverflowError):
        return None
    is_usable = table.shape[1:] == (3,) and (np.abs(table) < _LARGEST_NUMBER).all()
    return table if is_usable and (np.diff(table[:, 0]) > 0).all() else None


def table_text(table: Array) -> str:
    """Return a table with one entry on each line."""
    return "".join(f"{value:z.7f} {up:z.7f} {down:z.7f}\n" for value, up, down in table)


def record_of(joints: Sequence[JointCompensation]) -> dict[str, str]:
    """Return the record of a configuration's compensation. A joint that has none is left out."""
    tables = {f"JOINT_{n}": joint.from_switch() for n, joint in enumerate(joints)}
    return {
        key: _UNKNOWN if table is None else table_text(table)
        for key, table in tables.items()
        if not same_tables(table, NO_SHIFT)
    }


def record_as_toml(record: dict[str, str]) -> Any:
    """Return a record as a table for tomlkit, with one entry on each line."""
    import tomlkit

    section = tomlkit.table()
    section.add(tomlkit.comment(_RECORD_COMMENT))
    for key, text in record.items():
        section[key] = text if text == _UNKNOWN else tomlkit.string(f"\n{text}", literal=True, multiline=True)
    return section


def recorded_tables(machine: Machine) -> list[Array | None]:
    """Return the table that was in force on each of the controller's joints, or None where the file does not say."""
    keys = [f"JOINT_{n}" for n in range(len(machine.joints))]
    if (record := machine.controller.get("compensation")) is None:
        # An import of the whole configuration would have recorded a table, or in earlier versions noted it.
        had_none = (
            machine.controller.get("format") == "linuxcnc"
            and all(sensor.switch is not None for sensor in machine.sensors.values())
            and machine.controller.get("notices", {}).keys().isdisjoint(("COMP_FILE", "BACKLASH"))
        )
        return [NO_SHIFT if had_none else None for _ in keys]
    tables: dict[str, Array | None] = dict.fromkeys(keys, NO_SHIFT)
    for key, text in record.items():
        tables[key] = as_table([parse_entry(line) for line in text.strip().splitlines()])
        if key not in keys or (tables[key] is None and text != _UNKNOWN):
            cause = f"'{key:.40}' under [controller.compensation] is not a joint's table"
            raise InputError(cause, "Import the configuration again.", machine.file)
    return list(tables.values())


def joints_changed_since(machine: Machine, joints: Sequence[JointCompensation]) -> list[int]:
    """Return the numbers of the `joints` whose compensation is known to differ from the machine file's record."""
    return [
        n
        for n, (table, joint) in enumerate(zip(recorded_tables(machine), joints, strict=False))
        if table is not None and not same_tables(table, joint.from_switch())
    ]


def with_record(machine: Machine, joints: Sequence[JointCompensation]) -> Machine:
    """Return the machine with a record of the compensation of these `joints`, in its text too."""
    import tomlkit

    pairs = zip(recorded_tables(machine), joints, strict=True)
    if all(same_tables(table, joint.from_switch()) for table, joint in pairs):
        return machine
    document = tomlkit.parse(machine.text)
    document["controller"] = {
        **document.pop("controller", tomlkit.table()).unwrap(),
        "compensation": record_as_toml(record_of(joints)),
    }
    return parse_machine(tomlkit.dumps(document), machine.file)
