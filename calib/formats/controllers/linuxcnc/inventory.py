"""The settings of LinuxCNC 2.8 to 2.10 that change where the tool goes, or what a probe reports."""

import re
from collections.abc import Callable, Iterator

from calib.files.editing import ValueSpan
from calib.formats.controllers.inventory import InventoryEntry, Occurrence
from calib.formats.controllers.linuxcnc.config import LinuxcncConfig
from calib.formats.controllers.linuxcnc.homing import has_custom_homing
from calib.formats.controllers.linuxcnc.modules import KINEMATICS_MODULES, PINS, leg_count, machine_type

_Finder = Callable[[LinuxcncConfig], Iterator[Occurrence]]

# The components that add to a position or bend it. One that only scales it is part of the drive's own scale.
_SHIFTING_COMPONENTS = ("offset", "sum2", "lincurve", "moveoff", "weighted_sum")
# The pins of genhexkins besides its geometry, and the outputs for displays that switchable kinematics have.
_OTHER_HEXAPOD_PINS = re.compile(
    r"genhexkins\.((base-n|platform-n|correction|gui)\..*|[xyzabc]|(last|max|limit)-iterations|max-error"
    r"|convergence-criterion|fwd-kins-fail|(tool|spindle)-offset|screw-lead)"
)


def _leg_sections(config: LinuxcncConfig) -> list[str]:
    return [f"JOINT_{joint}" for joint in range(leg_count(machine_type(config)))]


def _is_zero(cell: ValueSpan) -> bool:
    return bool(re.fullmatch(r"(?i)[+-]?0*\.?0*|no|false|off", cell.text))


def _in_legs(key: str) -> _Finder:
    """Return a finder of the legs whose INI entry `key` is neither empty nor zero."""

    def find(config: LinuxcncConfig) -> Iterator[Occurrence]:
        for section in _leg_sections(config):
            if (cell := config.entry(section, key)) and not _is_zero(cell):
                yield Occurrence(f"[{section}] {key} = {cell.text}", cell)

    return find


def _pins_in_force(config: LinuxcncConfig, pattern: str) -> Iterator[Occurrence]:
    """Yield the pins that match `pattern` and are either driven by a component or set to something other than zero."""
    for pin in dict.fromkeys([*config.pins, *config.wired]):
        if not re.fullmatch(pattern, pin):
            continue
        if (cell := config.pin(pin)) is None:
            yield Occurrence(pin, config.wired[pin].place)
        elif not _is_zero(cell):
            yield Occurrence(f"{pin} = {cell.text}", cell)


def _backlash_in_force(config: LinuxcncConfig) -> Iterator[Occurrence]:
    """Yield the backlash of the legs without a COMP_FILE, which would take its place."""
    for joint, section in enumerate(_leg_sections(config)):
        if (file := config.entry(section, "COMP_FILE")) and file.text:
            continue
        yield from _pins_in_force(config, rf"ini\.{joint}\.backlash")
        if (cell := config.entry(section, "BACKLASH")) and not _is_zero(cell):
            yield Occurrence(f"[{section}] BACKLASH = {cell.text}", cell)


def _following_tool(config: LinuxcncConfig) -> Iterator[Occurrence]:
    for pin, wire in config.wired.items():
        if re.fullmatch(r"genhexkins\.(tool|spindle)-offset", pin) and not config.pin(pin):
            yield Occurrence(pin, wire.place)


def _external_offsets(config: LinuxcncConfig) -> Iterator[Occurrence]:
    for axis in "xyzabc" if machine_type(config) == "hexapod" else "xyz":
        if (ratio := config.entry(f"AXIS_{axis.upper()}", "OFFSET_AV_RATIO")) and not _is_zero(ratio):
            yield from _pins_in_force(config, rf"axis\.{axis}\.eoffset-counts")


def _shifting_components(config: LinuxcncConfig) -> Iterator[Occurrence]:
    for cell in config.entries.get(("HAL", "HALFILE"), []):
        if "hookup_moveoff.tcl" in cell.text:
            yield Occurrence("hookup_moveoff.tcl", cell)
    motor_pin = rf"joint\.[0-{leg_count(machine_type(config)) - 1}]\.motor-pos-(cmd|fb)"
    signals = {wire.signal for pin, wire in config.wired.items() if re.fullmatch(motor_pin, pin)}
    for pin, wire in config.wired.items():
        if wire.signal in signals and config.component_of(pin) in _SHIFTING_COMPONENTS:
            yield Occurrence(pin, wire.place)


def _wrapped_axes(config: LinuxcncConfig) -> Iterator[Occurrence]:
    for axis in "ABC" if machine_type(config) == "hexapod" else "":
        if (cell := config.entry(f"AXIS_{axis}", "WRAPPED_ROTARY")) and not _is_zero(cell):
            yield Occurrence(f"[AXIS_{axis}] WRAPPED_ROTARY", cell)


def _custom_homing(config: LinuxcncConfig) -> Iterator[Occurrence]:
    if has_custom_homing(config) and (cell := config.entry("EMCMOT", "HOMEMOD")):
        yield Occurrence(f"HOMEMOD = {cell.text}", cell)


def _fixed_other_kinematics(config: LinuxcncConfig) -> Iterator[Occurrence]:
    if machine_type(config) == "hexapod" and config.pin("motion.switchkins-type"):
        yield from _pins_in_force(config, r"motion\.switchkins-type")


def _other_angular_units(config: LinuxcncConfig) -> Iterator[Occurrence]:
    cell = config.entry("TRAJ", "ANGULAR_UNITS")
    if cell and not re.fullmatch(r"(?i)deg|degrees?|1(\.0*)?", cell.text):
        yield Occurrence(f"ANGULAR_UNITS = {cell.text}", cell)


def _foreign_pins(config: LinuxcncConfig) -> Iterator[Occurrence]:
    kind = machine_type(config)
    for found in _pins_in_force(config, rf"{KINEMATICS_MODULES[kind]}\..*"):
        pin = found.text.split()[0]
        if pin not in PINS[kind] and not _OTHER_HEXAPOD_PINS.fullmatch(pin):
            yield found


def _home_offset_pins(config: LinuxcncConfig) -> Iterator[Occurrence]:
    for joint in range(leg_count(machine_type(config))):
        pin = f"ini.{joint}.home_offset"
        if place := config.wired[pin].place if pin in config.wired else config.pins.get(pin):
            yield Occurrence(pin, place)


def _joints_as_axes(config: LinuxcncConfig) -> Iterator[Occurrence]:
    if "AXIS_0" in config.headers and "JOINT_0" not in config.headers:
        yield Occurrence("[AXIS_0]", config.headers["AXIS_0"])


INVENTORY: list[InventoryEntry[LinuxcncConfig]] = [
    InventoryEntry("geometry pins", "modelled", "give the lengths and the places of the joints"),
    InventoryEntry("HOME_OFFSET", "modelled", "is a joint's value where it is homed"),
    InventoryEntry("LINEAR_UNITS", "modelled", "is the unit of every length"),
    InventoryEntry("spindle-offset", "modelled", "moves the point that a hexapod's pose describes"),
    InventoryEntry("HOME_SEARCH_VEL", "modelled", "decides, with HOME_LATCH_VEL, how a joint is homed"),
    InventoryEntry("HOME_ABSOLUTE_ENCODER", "modelled", "adds HOME_OFFSET to the encoder's reading"),
    InventoryEntry("COMP_FILE_TYPE", "modelled", "says whether a COMP_FILE holds positions or shifts"),
    InventoryEntry("G54", "modelled", "shifts programs, as G43 and G92 do, but not our moves with G53"),
    InventoryEntry(
        "[AXIS_0]",
        "refused",
        "describes a joint as LinuxCNC 2.7 and Machinekit do, and those are not supported",
        "Convert the configuration by starting it in LinuxCNC 2.8 or later. Just to import it, rename [AXIS_0] to "
        "[JOINT_0] in a copy, and so on.",
        _joints_as_axes,
    ),
    InventoryEntry(
        "unknown pins",
        "refused",
        "is not a pin of LinuxCNC's own module, so its effect is unknown",
        "Correct its name. If the module is a changed one, remove the line for the time of the calibration.",
        _foreign_pins,
    ),
    InventoryEntry(
        "ANGULAR_UNITS",
        "refused",
        "is not supported",
        "Only degrees are read.",
        _other_angular_units,
    ),
    InventoryEntry(
        "screw-lead",
        "refused",
        "adds a correction that the kind 'hexapod' does not have",
        "Describe the machine with 'calib new custom'.",
        lambda config: _pins_in_force(config, r"genhexkins\.screw-lead"),
    ),
    InventoryEntry(
        "switchkins-type",
        "refused",
        "replaces the hexapod's kinematics by another",
        "Set it to 0.",
        _fixed_other_kinematics,
    ),
    InventoryEntry(
        "ini.N.home_offset",
        "refused",
        "overrides the HOME_OFFSET of the INI file",
        "Give its value as that joint's HOME_OFFSET, and remove the pin from the HAL commands.",
        _home_offset_pins,
    ),
    InventoryEntry(
        "COMP_FILE",
        "warned",
        "shifts the motor by a table, and a calibration finds only the errors that remain",
        "Keep it as it was during the measurements. An export carries it over, if the file can be read.",
        _in_legs("COMP_FILE"),
    ),
    InventoryEntry(
        "BACKLASH",
        "warned",
        "shifts the motor by half that amount in its direction of travel",
        "Keep it as it was during the measurements. An export includes it in any compensation file that it writes.",
        _backlash_in_force,
    ),
    InventoryEntry(
        "tool-offset",
        "warned",
        "follows a signal, such as the tool's length, and is taken to be zero",
        "Cancel the tool's length with G49 before you measure.",
        _following_tool,
    ),
    InventoryEntry(
        "eoffset-counts",
        "warned",
        "adds an external offset to the commanded pose",
        "Keep it at zero while you measure. If it corrects the old geometry, make its table again afterwards.",
        _external_offsets,
    ),
    InventoryEntry(
        "motor-pos-cmd",
        "warned",
        "can shift a motor away from its joint's value",
        "Keep it as it was during the measurements, or remove it first if it corrects the old geometry.",
        _shifting_components,
    ),
    InventoryEntry(
        "WRAPPED_ROTARY",
        "warned",
        "makes the sign of an angle choose the direction of the turn",
        "Switch it off, or the platform may turn the long way round.",
        _wrapped_axes,
    ),
    InventoryEntry(
        "HOMEMOD",
        "warned",
        "replaces LinuxCNC's homing",
        "Check that it gives each joint its HOME_OFFSET at the same place every time.",
        _custom_homing,
    ),
]
