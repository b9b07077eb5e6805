"""Choose whether a machine's accuracy is judged by the position of its tool or by the orientation."""

from collections.abc import Sequence
from typing import NamedTuple

from calib.files.records import Record
from calib.measurements.base import Measurement
from calib.model.kinematics import Kinematics
from calib.model.pointing import only_rotates

# An error or a σ of the tool below this, in mm or degrees, is rounding. The model then has no way to move the tool in
# that quantity, which does not show that the real tool stands still. A larger value would hide real small figures.
NOT_MODELLED = 1e-9


class Quantity(NamedTuple):
    """One half of the tool's pose. `name` is its key in records, and `part` picks it from a twist."""

    name: str
    unit: str
    part: slice


POSITION = Quantity("position", "mm", slice(3))
ORIENTATION = Quantity("orientation", "deg", slice(3, 6))


def has_only_angles(measurements: Sequence[Measurement]) -> bool:
    """Return whether the user's tables hold nothing but angles of the tool."""
    return {m.kind for m in measurements if not m.implied} == {"orientation"}


def judged_in(record: Record) -> Quantity:
    """Return the quantity that a record's 'judged_by' names. Records of the first release were all of positions."""
    return ORIENTATION if record.get("judged_by") == ORIENTATION.name else POSITION


def judged_first(record: Record) -> tuple[Quantity, Quantity]:
    """Return both quantities in the order in which a summary of the record gives them."""
    return (ORIENTATION, POSITION) if judged_in(record) is ORIENTATION else (POSITION, ORIENTATION)


def judged_quantity(kinematics: Kinematics, measurements: Sequence[Measurement] = ()) -> Quantity:
    """Return the orientation if the tool only rotates or only its angles are measured, and otherwise the position."""
    return ORIENTATION if has_only_angles(measurements) or only_rotates(kinematics) else POSITION
