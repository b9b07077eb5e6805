"""The measurement types, one in each file, and the functions that choose the type of a table.

`base.Measurement` describes what a type must provide.
"""

from collections.abc import Sequence

from calib.arguments import require_choice
from calib.errors import InputError, listing
from calib.measurements.base import Measurement, MeasurementOptions
from calib.measurements.distance import Distance
from calib.measurements.encoders import Encoders
from calib.measurements.implied_encoders import implied_encoders
from calib.measurements.leg_gauge import LegGauge
from calib.measurements.leg_image import LegImage
from calib.measurements.orientation import Orientation
from calib.measurements.pose import Pose
from calib.measurements.position import Position
from calib.measurements.probe import Probe
from calib.measurements.span import Span
from calib.model.machine import Machine
from calib.tables.table import Table

# The first type that recognises a table's columns is chosen, so specific types come before general ones.
_ORDER: tuple[type[Measurement], ...] = (
    LegImage,
    LegGauge,
    Span,
    Orientation,
    Pose,
    Position,
    Distance,
    Probe,
    Encoders,
)
KINDS = {kind.kind: kind for kind in _ORDER}


def bind(machine: Machine, table: Table, setting: MeasurementOptions, kind: str | None = None) -> Measurement:
    """Return the table as a measurement of type `kind`. If `kind` is None, the table's columns decide."""
    if kind is not None:
        require_choice("kind of measurement", kind, KINDS)
    chosen = KINDS[kind] if kind else next((k for k in _ORDER if k.recognises(table, machine)), None)
    if chosen is None:
        mend = "Add or rename one: x, y, z, roll, pitch, yaw, distance, height or reading."
        raise table.error(f"no column holds a measurement, among {listing(table.frame.columns, 14)}", mend)
    try:
        return chosen(machine, table, setting)
    except InputError:
        if kind is None and (encoders := _encoders_if_nothing_else(machine, table, setting)):
            return encoders
        raise


def _encoders_if_nothing_else(machine: Machine, table: Table, setting: MeasurementOptions) -> Encoders | None:
    """Return the table as redundant encoders if every row was skipped for lack of an instrument's reading."""
    if not (machine.kinematics.redundancy and all(map(table.has, machine.joints))):
        return None
    if not table.skipped.keys() >= set(table.lines.tolist()):
        return None
    encoders = Encoders(machine, table, setting)
    if encoders.are_commands():
        return None
    for line in encoders.table.lines.tolist():
        table.skipped.pop(line, None)
    return encoders


def bind_all(
    machine: Machine, tables: Sequence[Table], setting: MeasurementOptions, kinds: Sequence[str | None]
) -> list[Measurement]:
    """Return a measurement for each table, followed by any encoder measurements that the tables imply."""
    given = [bind(machine, table, setting, kind) for table, kind in zip(tables, kinds, strict=True)]
    implied = map(implied_encoders, given, tables)
    return given + [encoders for encoders in implied if encoders is not None]
