"""Whether the running LinuxCNC has the compensation that its files give. It reads those only when it starts."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np

from acquisition.devices.controllers.linuxcnc import hal
from acquisition.devices.controllers.linuxcnc.shell import RemoteShell
from calib.formats.controllers.compensation import JointCompensation, shifts
from calib.formats.controllers.linuxcnc.comp_files import checksum

RESTART = "Restart LinuxCNC, which reads compensation files only when it starts."

_NOTE = "calib.compensation"
# A motor's shift may differ from its table by this much (mm or degrees). HAL shows seven digits of the joint's value,
# so less could stop a sound machine. More would overlook a small change. A round value chosen by judgement.
_SHIFT_TOLERANCE = 1e-3
# LinuxCNC looks a shift up only while the joint moves. A joint counts as moved from this distance on (mm or degrees),
# which is above what HAL's seven digits hide. A larger value checks fewer moves. A round value chosen by judgement.
_LEAST_MOVE = 0.01


def _mark(joints: Sequence[JointCompensation]) -> int:
    """Return a number that identifies the joints' tables, and is short enough for HAL to show it whole."""
    sums = (n * checksum(joint.table) for n, joint in enumerate(joints, 1) if joint.table is not None)
    return sum(sums) % 999_983


def note_loaded(joints: Sequence[JointCompensation]) -> None:
    """Record the tables in the files as those that LinuxCNC has loaded, unless the files were changed before."""
    if hal.read_notes([_NOTE]) is None:
        hal.write_notes({_NOTE: _mark(joints)})


def needs_restart(joints: Sequence[JointCompensation]) -> bool:
    """Return whether we have changed the files, since LinuxCNC started, to give these tables."""
    return hal.read_notes([_NOTE]) not in (None, [_mark(joints)])


@contextmanager
def checking_shifts(shell: RemoteShell, joints: Sequence[JointCompensation]) -> Iterator[None]:
    """Raise DeviceError unless each joint that moves within the block ends with the shift that its files give.

    This finds files that anyone has changed since LinuxCNC started.
    """
    known = {
        f"joint.{n}": (joint.table, joint.unit) for n, joint in enumerate(joints) if joint.table is not None
    }
    if not known:
        yield
        return
    before = hal.read_pins([f"{name}.pos-cmd" for name in known])
    yield
    after = hal.read_pins([*before, *(f"{name}.backlash-corr" for name in known)])
    for name, (table, unit) in known.items():
        value, shift = after[f"{name}.pos-cmd"], after[f"{name}.backlash-corr"]
        expected = shifts(table, value)
        has_moved = abs(value - before[f"{name}.pos-cmd"]) * unit > _LEAST_MOVE
        if has_moved and np.abs(expected - shift).min() * unit > _SHIFT_TOLERANCE:
            raise shell.link.fault(
                f"it shifts the motor of {name.replace('.', ' ')} by {shift:z.4f}, but its files give "
                f"{expected[0]:z.4f} moving up and {expected[1]:z.4f} moving down",
                RESTART,
            )
