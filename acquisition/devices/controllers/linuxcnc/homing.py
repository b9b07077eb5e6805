"""When it is safe to home a LinuxCNC machine, and what the operator must do when it is not.

Only a joint with a switch can be homed from anywhere and at any time. The others are homed once after LinuxCNC starts.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

from acquisition.devices.controllers.linuxcnc import hal
from acquisition.devices.controllers.linuxcnc.shell import RemoteShell
from calib.errors import listing
from calib.formats.controllers.linuxcnc.homing import HomingMethod, JointHoming

# A joint that is not homed counts as unmoved since LinuxCNC started if it reads less than this, in its own unit. With
# less, an encoder's jitter would count as a move. With more, a jog could pass. A round value chosen by judgement.
UNMOVED_TOLERANCE = 0.002

# The methods whose result depends on where the joint stands when homing begins.
_FROM_A_MARK = ("in place", "index", "custom")


@dataclass(frozen=True)
class Joint:
    """A joint's homing, and its state now. Lengths are in the configuration's unit.

    motor_offset: the motor's position less the joint's value. It is zero until the joint is first homed.
    pending: the part of the present HOME_OFFSET that came after the last homing, and so is not yet in effect.
    """

    number: int
    method: HomingMethod
    in_sequence: bool
    is_homed: bool
    position: float
    motor_offset: float
    home_offset: float
    pending: float

    @property
    def is_ready(self) -> bool:
        """Whether it is homed, with the present HOME_OFFSET."""
        return self.is_homed and not self.pending

    @property
    def can_be_kept(self) -> bool:
        """Whether it can be homed where it stands, to the value that it is known to have."""
        return self.method == "in place" and self.is_homed

    @property
    def needs_its_mark(self) -> bool:
        """Whether homing it is right only if it stands at the place from which it is always homed."""
        return self.method in _FROM_A_MARK and not self.can_be_kept

    @property
    def survives_home_all(self) -> bool:
        """Whether 'Home All' leaves it rightly homed, given that it stood at its mark when LinuxCNC started."""
        if not self.in_sequence or (self.method == "absolute" and self.is_homed):
            # These are passed over, but joint 0 is always unhomed first.
            return self.is_ready and self.number > 0
        if self.method == "switch" or self.can_be_kept:
            return True
        is_unmoved = self.method == "absolute" or abs(self.position) < UNMOVED_TOLERANCE
        return not self.is_homed and not self.motor_offset and is_unmoved


def _note_names(joint: int) -> tuple[str, str]:
    return f"calib.{joint}.homed-with", f"calib.{joint}.motor-offset"


def read_joints(shell: RemoteShell, homing: Sequence[JointHoming]) -> list[Joint]:
    """Return the state of every joint."""
    homed, positions = shell.each("joint_homed", len(homing)), shell.numbers("joint_pos", len(homing))
    names = [(f"joint.{n}.motor-offset", f"ini.{n}.home_offset") for n in range(len(homing))]
    pins = hal.read_pins([name for pair in names for name in pair])
    joints = []
    for n, (method, in_sequence) in enumerate(homing):
        motor_offset, home_offset = (pins[name] for name in names[n])
        homed_with = home_offset
        if method == "absolute":
            homed_with = -motor_offset
        # If the motor's offset has changed since the note was made, the joint has been homed again.
        elif (note := hal.read_notes(_note_names(n))) and hal.shows_as_equal(note[1], motor_offset):
            homed_with = note[0]
        pending = 0.0 if hal.shows_as_equal(home_offset, homed_with) else home_offset - homed_with
        joints.append(
            Joint(n, method, in_sequence, homed[n] == "YES", positions[n], motor_offset, home_offset, pending)
        )
    return joints


def note_offsets_in_effect(legs: Sequence[Joint]) -> None:
    """Record the HOME_OFFSET that each leg was homed with, before it is replaced.

    LinuxCNC goes on calling the leg homed. The note lets any later run see that the new value is not in effect.
    """
    notes: dict[str, float] = {}
    for leg in legs:
        if leg.is_homed and leg.method != "absolute":
            notes |= zip(
                _note_names(leg.number), (leg.home_offset - leg.pending, leg.motor_offset), strict=True
            )
    hal.write_notes(notes)


def forget_offsets_in_effect(joints: Sequence[Joint]) -> None:
    """Remove the notes of joints that have just been homed."""
    hal.remove_notes(name for joint in joints for name in _note_names(joint.number))


def can_home_all(joints: Sequence[Joint], legs: int) -> bool:
    """Return whether 'Home All' is safe now. The first `legs` joints are those of the kinematics."""
    # Legs that run to their switches while others stay in mid-travel could force the mechanism out of its range.
    searching = [leg.method == "switch" for leg in joints[:legs]]
    some_stay = any(leg.is_homed and leg.method != "switch" for leg in joints[:legs])
    return all(joint.survives_home_all for joint in joints) and not (any(searching) and some_stay)


@contextmanager
def keeping_in_place(joints: Sequence[Joint]) -> Iterator[None]:
    """Within the block, homing gives each joint that `can_be_kept` its right value, and does not move it."""
    values = {
        f"ini.{joint.number}.{name}": joint.position + joint.pending
        for joint in joints
        if joint.can_be_kept
        for name in ("home", "home_offset")
    }
    before = hal.read_pins(values)
    try:
        hal.write_pins(values)
        yield
    finally:
        hal.write_pins(before)


def named(joints: Sequence[Joint]) -> str:
    """Return the joints for a message, such as 'joints 0, 2'."""
    return f"joint{'s' * (len(joints) > 1)} {listing(joint.number for joint in joints)}"


def how_to_home(joints: Sequence[Joint]) -> str:
    """Return sentences that tell the operator how to home this machine safely."""
    steps = []
    if marked := [joint for joint in joints if joint.method in _FROM_A_MARK]:
        steps.append(f"bring {named(marked)} to the very place from which you always home")
    if any(joint.method == "absolute" and joint.motor_offset for joint in joints):
        steps.append("restart LinuxCNC, since homing an absolute encoder twice can add its HOME_OFFSET twice")
    return f"At the machine, {'; then '.join([*steps, 'home every joint, once'])}."


def how_to_home_after_restart(joints: Sequence[Joint]) -> str:
    """Return the sentences that follow the advice to restart LinuxCNC with new compensation files."""
    if not (marked := [joint for joint in joints if joint.method in _FROM_A_MARK]):
        return "Then home every joint, once."
    # A jog before homing would leave a shift in force, which homing in place takes for part of the position.
    return (
        f"Before it starts, bring {named(marked)} to the very place from which you always home. "
        "Then home every joint, once."
    )
