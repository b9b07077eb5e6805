"""The conditions of a measurement's rows: the joints' directions of approach, the payload and the temperature."""

from collections.abc import Collection, Sequence

import numpy as np
import pandas as pd

from calib.arrays import Array
from calib.model.effects.conditions import Conditions, directions_in_run, read_conditions
from calib.model.kinematics import Kinematics
from calib.tables.table import Table


def conditions_of(
    kinematics: Kinematics,
    table: Table,
    whole: Table,
    readings: Array,
    suffixes: Sequence[str],
    needed: Collection[str],
) -> list[Conditions]:
    """Return the conditions of each configuration of the `readings` (rows, configurations, joints) of `table`.

    `whole` is the same table with the rows that were skipped. A row visits one configuration for each of the
    `suffixes`. Any further configuration belongs to another row, as a leg gauge's zero does, and its directions are not
    known.
    """
    by_order = _directions_by_order(kinematics, table, whole, readings[:, : len(suffixes)], suffixes)
    conditions = [
        read_conditions(kinematics, table, by_order[:, number], needed, suffix)
        for number, suffix in enumerate(suffixes)
    ]
    elsewhere = conditions[0]._replace(directions=np.zeros_like(conditions[0].directions))
    return conditions + [elsewhere] * (readings.shape[1] - len(suffixes))


def _directions_by_order(
    kinematics: Kinematics, table: Table, whole: Table, visited: Array, suffixes: Sequence[str]
) -> Array:
    """Return the directions in which the joints came to `visited`. The machine went through the skipped rows too."""
    if len(whole) == len(table):
        return directions_in_run(kinematics, table, visited)
    columns = [joint + suffix for suffix in suffixes for joint in kinematics.structure.joints]
    values = np.column_stack([pd.to_numeric(whole.raw(name), errors="coerce") for name in columns])
    run = np.flatnonzero(np.isfinite(values).all(axis=1))
    directions = directions_in_run(kinematics, whole.take(run), values[run].reshape(-1, *visited.shape[1:]))
    return directions[np.isin(whole.frame.index[run], table.frame.index)]
