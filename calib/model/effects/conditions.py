"""What effects depend on besides the configuration: the direction of approach, the payload and the temperature."""

from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from calib.arrays import Array
from calib.errors import InputError
from calib.model.kinematics import Kinematics
from calib.tables.table import Table
from calib.tables.units import temperature_scale

APPROACH, PAYLOAD, TEMPERATURE = "approach", "payload", "temperature"

# The smallest move that sets a joint's direction of travel, as a share of the joint's scale. With less, encoder noise
# counts as a reversal. With more, short real moves are missed. A round value chosen by judgement.
MIN_MOVE = 1e-4

_SIGNS = {"+": 1, "1": 1, "-": -1, "−": -1, "–": -1, "-1": -1, "": 0, "0": 0, "?": 0}
# The range of temperatures in °C. It is wide for a workshop, and refuses kelvins that lack their unit.
TEMPERATURES = (-100.0, 200.0)


class Conditions(NamedTuple):
    """The conditions of each row.

    `directions` (rows, joints) is +1 or −1 for the way in which each joint last moved, and 0 where that is not known.
    `payload` (kg) and `temperature` (°C) are (rows,), with NaN where they are not known. `from_order` names the joints
    whose directions were taken from the order of the rows.
    """

    directions: Array
    payload: Array
    temperature: Array
    from_order: Sequence[str] = ()

    @classmethod
    def unknown(cls, rows: int, joints: int) -> "Conditions":
        """Return the conditions of rows about which nothing is known."""
        return cls(np.zeros((rows, joints)), np.full(rows, np.nan), np.full(rows, np.nan))

    def take(self, rows: Array | slice) -> "Conditions":
        """Return the conditions of some rows."""
        return Conditions(self.directions[rows], self.payload[rows], self.temperature[rows], self.from_order)


def directions_of_travel(kinematics: Kinematics, sequence: Array) -> Array:
    """Return the way in which each joint last moved, as the machine goes through `sequence` (rows, joints).

    A direction is +1 or −1, or 0 before the joint's first move. A joint reverses once it has gone back by `MIN_MOVE`,
    in however many steps.
    """
    # A follower is dragged along with that much play. Each row confines it to a range, and confining to one range after
    # another is again confining to a range. So the rows can be combined in pairs, then in fours, and so on.
    half_play = MIN_MOVE / 2 * kinematics.joint_scales
    low, high, span = sequence - half_play, sequence + half_play, 1
    while span < len(sequence) and (low[span:] < high[span:]).any():
        low[span:], high[span:] = (np.clip(ends[:-span], low[span:], high[span:]) for ends in (low, high))
        span *= 2
    follower = np.clip(sequence[:1], low, high)
    signs = np.sign(np.diff(follower, axis=0, prepend=follower[:1]))
    last_move = np.maximum.accumulate(np.arange(len(signs))[:, None] * (signs != 0), axis=0)
    return np.take_along_axis(signs, last_move, axis=0)


def directions_in_run(kinematics: Kinematics, table: Table, values: Array) -> Array:
    """Return `directions_of_travel` for the joints' `values` (rows, configurations, joints) in a table.

    The rows are ordered by the column `t`, or else as they stand.
    """
    times = table.unrecorded().times()
    order = np.arange(len(values)) if times is None else np.argsort(times, kind="stable")
    directions = np.empty(values.shape)
    directions[order] = directions_of_travel(kinematics, values[order].reshape(-1, values.shape[2])).reshape(
        values.shape
    )
    return directions


def read_conditions(
    kinematics: Kinematics, table: Table, by_order: Array, needed: Collection[str], suffix: str = ""
) -> Conditions:
    """Return the conditions that a table's columns give. `by_order` holds the directions of joints that lack a column.

    A bad cell is refused if its condition is `needed`. Otherwise its column is ignored, and in any case does not count
    as used. `suffix` ends the names of the approach columns, if a row has several configurations.
    """
    conditions = Conditions.unknown(*by_order.shape)._replace(
        directions=by_order, from_order=kinematics.structure.joints
    )
    readers = {APPROACH: _with_approach, PAYLOAD: _with_payload, TEMPERATURE: _with_temperature}
    for name, read in readers.items():
        try:
            conditions = read(conditions, table if name in needed else table.unrecorded(), suffix)
        except InputError:
            if name in needed:
                raise
    return conditions


def _with_approach(conditions: Conditions, table: Table, suffix: str) -> Conditions:
    directions, from_order = conditions.directions.copy(), []
    for number, joint in enumerate(conditions.from_order):
        names = [f"{joint}_{APPROACH}{suffix}", APPROACH + suffix, f"{joint}_{APPROACH}", APPROACH]
        if not (name := next(filter(table.has, names), "")):
            from_order.append(joint)
            continue
        for row, label in enumerate(labels := table.labels(name)):
            if label not in _SIGNS:
                cause = f"'{label:.40}' in column '{name}' is not a direction"
                raise table.error(cause, "Write + or -, or leave the cell empty if it is not known.", row)
        directions[:, number] = [_SIGNS[label] for label in labels]
    return conditions._replace(directions=directions, from_order=from_order)


def stated_payloads(table: Table) -> Array | None:
    """Return each row's payload in kg, with NaN for an empty cell, or None if the table has no such column."""
    if not table.has(PAYLOAD):
        return None
    payload = table.numbers(PAYLOAD, "kg")
    if (negative := np.flatnonzero(payload < 0)).size:
        cause = f"the payload is {payload[negative[0]]:g} kg"
        raise table.error(cause, "Give the mass that the tool carries, or 0 for none.", negative[0])
    return payload


def _with_payload(conditions: Conditions, table: Table, _: str) -> Conditions:
    payload = stated_payloads(table)
    return conditions if payload is None else conditions._replace(payload=payload)


def _with_temperature(conditions: Conditions, table: Table, _: str) -> Conditions:
    if not table.has(TEMPERATURE):
        return conditions
    stated = table.units.get(str(table.raw(TEMPERATURE).name), "degC")
    if not (scale := temperature_scale(stated)):
        cause = f"column '{TEMPERATURE}' is in '{stated}', but needs degC, degF or K"
        raise table.error(cause, "Correct the header.")
    factor, zero = scale
    celsius = (table.numbers(TEMPERATURE, stated) - zero) * factor
    if (wrong := np.flatnonzero((celsius < TEMPERATURES[0]) | (celsius > TEMPERATURES[1]))).size:
        cause = f"the temperature is {celsius[wrong[0]]:g} °C"
        raise table.error(cause, "Correct it, or state its unit, as in 'temperature [K]'.", wrong[0])
    return conditions._replace(temperature=celsius)
