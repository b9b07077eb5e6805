"""Reading a log of joint readings and drive forces: checking it, dropping repeated rows and finding its gaps."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import pairwise

import numpy as np

from calib.arrays import Array
from calib.dynamics.regressor import force_unit
from calib.model.effects.conditions import stated_payloads
from calib.model.machine import Machine
from calib.model.table_configurations import joint_readings
from calib.tables.reader import column_key
from calib.tables.table import Table

# The fewest rows that a stretch without gaps needs. Fewer would not fill the shortest smoothing window, which has 11
# rows, and more would refuse usable stretches.
FEWEST_ROWS = 12
# Up to this many equal rows count as a logger repeating itself, and a longer run counts as rest. A larger value cuts
# short rests out of the log, and a smaller one keeps stale samples. A round value chosen by judgement.
_LONGEST_REPEAT = 20
# A pause of more than this many time steps is a gap. A larger value interpolates over missing motion, and a smaller
# one splits the log at every few dropped rows. Chosen by judgement.
_GAP_STEPS = 6
# A joint counts as held in place if it travels less than this share of what the busiest joint does. A larger value
# ignores small but real motions, and a smaller one takes the give of a servo for motion. Chosen by judgement, at about
# ten times what the held joints of a real UR10e gave while another was swept.
_HELD_SHARE = 0.003
# A force column may hold a drive's current in one of these units. It is not converted: the drive's gain does that.
_CURRENT_UNITS = ("A", "mA")


@dataclass(frozen=True, eq=False)
class Log:
    """The usable rows of a log.

    `rows` holds their indices in `table`, and `times` (rows,) their rising times in seconds. `readings` (rows, joints)
    are in mm or degrees, and `forces` (rows, joints) in N or N·m. `has_force` (joints,) marks the joints whose force
    was read. The other columns of `forces` are only placeholders, and never enter a fit. `payloads` holds the
    mass at the tool in kg for every row of `table`, if it states one. `stated_units` holds the unit of each joint's
    force column whose header has one. If that is a current's, `forces` holds the current.
    """

    table: Table
    rows: Array
    all_times: Array  # the time of every row of `table`, including the repeated ones
    times: Array
    readings: Array
    forces: Array
    has_force: Array
    bridged: float = field(default=0.0, kw_only=True)  # pauses up to this many seconds never count as gaps
    payloads: Array | None = None
    stated_units: Mapping[str, str] = field(default_factory=dict)

    @cached_property
    def step(self) -> float:
        """The typical time between rows in seconds, not counting gaps."""
        steps = np.diff(self.times)
        # Take the mean rather than the median, because rounded time stamps make single steps alternate.
        return float(steps[steps <= 3 * np.percentile(steps, 90)].mean())

    @cached_property
    def stretches(self) -> list[slice]:
        """The runs of rows between gaps."""
        pause = max(_GAP_STEPS * self.step, self.bridged)
        edges = [0, *(np.flatnonzero(np.diff(self.times) > pause) + 1), len(self.times)]
        return [slice(a, b) for a, b in pairwise(edges)]


def force_column(table: Table | None, machine: Machine, joint: str) -> str:
    """Return the name of a joint's force column: the one that `table` has, or else the default name."""
    number, is_rotary = re.fullmatch(r"q(\d+)", joint), force_unit(machine, joint) == "N·m"
    short = (
        [f"{letter}{number[1]}" for letter in (("tau", "f") if is_rotary else ("f", "tau"))] if number else []
    )
    names = [*short, f"force_{joint}"]
    return next((name for name in names if table is not None and table.has(name)), names[0])


def logged_units(
    machine: Machine, logs: Sequence[Log], fitted: Mapping[str, str] | None = None
) -> dict[str, str]:
    """Return the unit of each joint's logged force: N, N·m, or that of a current.

    `fitted` holds the units of a result that the logs are to be compared with. A column without a unit is taken to be
    like the others. Raise InputError if one drive is given in two units.
    """
    units = dict(fitted or {})
    for log in logs:
        for joint, unit in log.stated_units.items():
            if units.setdefault(joint, unit) != unit:
                column, other = (
                    force_column(log.table, machine, joint),
                    "the result" if fitted else "another log",
                )
                cause = f"column '{column}' is in {unit}, but {other} has that drive in {units[joint]}"
                raise log.table.error(cause, "Give each drive in the same unit in every log.")
    return {joint: units.get(joint, force_unit(machine, joint)) for joint in machine.joints}


def held_joints(readings: Array, scales: Array) -> Array:
    """Return a mask of the joints that hardly move beside the others. `scales` is a large move of each joint."""
    travel = np.ptp(readings, axis=0) / scales
    return travel < _HELD_SHARE * min(travel.max(), 1)


def informative_logs(machine: Machine, logs: list[Log]) -> list[Log]:
    """Return the logs that move a joint whose force was read. If none does, return all, so that their use fails."""
    scales = machine.kinematics.joint_scales
    return [log for log in logs if (log.has_force & ~held_joints(log.readings, scales)).any()] or logs


def read_log(machine: Machine, table: Table, with_forces: bool = True, joints: Sequence[str] = ()) -> Log:
    """Return the log in `table`, without rows that have an empty cell or that only repeat the row before.

    If `joints` names any, only their forces are read. A joint that was held in place needs no force column.
    """
    columns = {
        joint: force_column(table, machine, joint) for joint in (joints or machine.joints) if with_forces
    }
    present = {joint: column for joint, column in columns.items() if table.has(column)}
    # The drives of a redundant machine strain each other, so all of their forces are needed.
    if (present or joints) and present != columns and not machine.kinematics.redundancy:
        readings = joint_readings(machine.kinematics, table.complete_rows(["t", *machine.joints]))
        held = np.array(machine.joints)[held_joints(readings, machine.kinematics.joint_scales)]
        columns = {
            joint: column for joint, column in columns.items() if joint in present or joint not in held
        }
    table = table.complete_rows(["t", *machine.joints, *columns.values()])
    times = table.times() if table.raw("t").dtype.kind not in "fiu" else None
    times = table.numbers("t", "s") if times is None else times
    if (back := np.flatnonzero(np.diff(times) < 0)).size:
        cause = f"time runs backwards, from {times[back[0]]:g} s to {times[back[0] + 1]:g} s"
        raise table.error(cause, "Give one run, in the order in which it was recorded.", back[0] + 1)
    readings = joint_readings(machine.kinematics, table)
    for reading, joint in zip(readings.T, machine.joints, strict=True):
        if machine.structure.is_periodic(joint):
            reading[:] = np.unwrap(reading, period=360)
    forces = np.zeros((len(table), len(machine.joints) * with_forces))
    headed = {column_key(name): unit for name, unit in table.units.items()}
    stated = {joint: unit for joint, column in columns.items() if (unit := headed.get(column_key(column)))}
    for joint, column in columns.items():
        unit = stated[joint] if stated.get(joint) in _CURRENT_UNITS else force_unit(machine, joint)
        forces[:, machine.joints.index(joint)] = table.numbers(column, unit)
    rows = np.flatnonzero(~_repeats(times, readings, forces))
    kept = rows if len(rows) < len(times) else slice(None)
    log = Log(
        table,
        rows,
        times,
        times[kept],
        readings[kept],
        forces[kept],
        np.isin(machine.joints, list(columns)),
        _payloads(table),
        stated,
    )
    if len(rows) < FEWEST_ROWS or max(part.stop - part.start for part in log.stretches) < FEWEST_ROWS:
        raise table.error(
            f"there are not {FEWEST_ROWS} rows in a row without a gap", "Log faster, or for longer."
        )
    return log


def _payloads(table: Table) -> Array | None:
    """Return each row's payload in kg, or None if no row states one. An empty cell repeats the one above."""
    if (masses := stated_payloads(table)) is None or not (stated := np.flatnonzero(~np.isnan(masses))).size:
        return None
    return masses[stated[np.maximum(np.searchsorted(stated, np.arange(len(masses)), "right") - 1, 0)]]


def _repeats(times: Array, readings: Array, forces: Array) -> Array:
    """Return a mask of the rows that a logger wrote a second time, with the same time stamp or a later one."""
    same = np.append(
        False, (readings[1:] == readings[:-1]).all(axis=1) & (forces[1:] == forces[:-1]).all(axis=1)
    )
    # Joint readings also repeat during creep or rest. Without forces, equal rows therefore count as repeats only
    # if their share suits a logger that writes each sample about 1.4 to 17 times.
    if not forces.size and not 0.3 < same.mean() < 0.94:
        same[:] = False
    return (same & (run_lengths(same) <= _LONGEST_REPEAT)) | np.append(False, np.diff(times) == 0)


def run_lengths(marks: Array) -> Array:
    """Return, for each element of `marks` (rows,), the length of the run of equal elements that it lies in."""
    labels = np.append(0, np.cumsum(marks[1:] != marks[:-1]))
    return np.bincount(labels)[labels]


def mean_forces(log: Log, centres: Array, width: float, values: Array | None = None) -> Array:
    """Return the forces averaged over `width` seconds around each time in `centres`, with joints as the last axis.

    If `values` (rows, joints) is given, it is averaged in place of the forces.
    """
    values, half = log.forces if values is None else values, log.step / 2
    edges = np.concatenate(
        [[log.times[0] - half], (log.times[1:] + log.times[:-1]) / 2, [log.times[-1] + half]]
    )
    low, high = (np.clip(centres + side * width / 2, edges[0], edges[-1]) for side in (-1, 1))
    impulses = (np.append(0, np.cumsum(column * np.diff(edges))) for column in values.T)
    return np.stack(
        [(np.interp(high, edges, i) - np.interp(low, edges, i)) / (high - low) for i in impulses], -1
    )
