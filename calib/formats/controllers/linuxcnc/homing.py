"""How each joint of a LinuxCNC machine finds its zero, which decides when it is safe to home it."""

from typing import Literal, NamedTuple

from calib.formats.controllers.linuxcnc.config import LinuxcncConfig

# switch: it searches for its switch, from anywhere.
# in place: it takes its present place for HOME_OFFSET.
# index: it takes the next index pulse for HOME_OFFSET, so it must start within one turn of the right one.
# absolute: HOME_OFFSET is added to its encoder's reading. Before 2.10, it is added again at each homing.
# custom: a homing module of the user's own decides.
HomingMethod = Literal["switch", "in place", "index", "absolute", "custom"]

_MOST_JOINTS = 16  # LinuxCNC's own limit
_LAST_SEQUENCE = 100  # 'Home All' leaves out a joint whose HOME_SEQUENCE is above this, or missing


class JointHoming(NamedTuple):
    """A joint's method of homing, and whether 'Home All' includes the joint."""

    method: HomingMethod
    in_sequence: bool


def joint_homing(config: LinuxcncConfig, legs: int) -> list[JointHoming]:
    """Return how each joint homes. The `legs` come first, and any others, such as an extruder, follow."""
    count = min(max(int(config.number("KINS", "JOINTS", legs)), legs), _MOST_JOINTS)
    sections = [f"JOINT_{joint}" for joint in range(count)]
    return [
        JointHoming(
            _method(config, section),
            config.number(section, "HOME_SEQUENCE", _LAST_SEQUENCE + 1) <= _LAST_SEQUENCE,
        )
        for section in sections
    ]


def has_custom_homing(config: LinuxcncConfig) -> bool:
    """Return whether another module replaces LinuxCNC's own homing."""
    module = config.entry("EMCMOT", "HOMEMOD")
    return bool(module and module.text.split()[:1] not in ([], ["homemod"]))


def latch_direction(config: LinuxcncConfig, section: str) -> int:
    """Return the direction, +1 or −1, in which a joint moves as homing sets its value from its compensated position.

    It is 0 if compensation has no part in that: the encoder gives the position, or the joint has not yet moved.
    """

    def is_set(key: str) -> bool:
        cell = config.entry(section, key)
        return bool(cell and cell.text.lower() in ("1", "yes", "true", "on"))

    resets_encoder = is_set("HOME_USE_INDEX") and not is_set("HOME_INDEX_NO_ENCODER_RESET")
    if resets_encoder or _method(config, section) not in ("switch", "index"):
        return 0
    speed = config.number(section, "HOME_LATCH_VEL", 0)
    return (speed > 0) - (speed < 0)


def _method(config: LinuxcncConfig, section: str) -> HomingMethod:
    if has_custom_homing(config):
        return "custom"
    # LinuxCNC ignores any other value, as it does a word.
    if (encoder := config.entry(section, "HOME_ABSOLUTE_ENCODER")) and encoder.text in ("1", "2"):
        return "absolute"
    if config.number(section, "HOME_SEARCH_VEL", 0):
        return "switch"
    return "index" if config.number(section, "HOME_LATCH_VEL", 0) else "in place"
