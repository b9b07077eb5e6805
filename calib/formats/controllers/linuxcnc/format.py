"""The settings of LinuxCNC's kinematics modules genhexkins, lineardeltakins and rotarydeltakins.

Our q1 is LinuxCNC's joint 0 and has the same value, so a joint need not read zero at its homing switch.
"""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from calib.errors import InputError, listing
from calib.files.editing import ConfigFiles
from calib.formats.controllers.base import (
    SAME_GEOMETRY_TOLERANCE,
    ConfigFormat,
    ControllerModel,
    FormatContext,
    LoadedConfig,
    NamedValues,
    by_leg,
    per_leg_groups,
    rounded,
)
from calib.formats.controllers.compensation import JointCompensation
from calib.formats.controllers.inventory import review
from calib.formats.controllers.linuxcnc.comp_files import read_joint, write_joints
from calib.formats.controllers.linuxcnc.config import EARLIER_OFFSET_COMMENT, LinuxcncConfig
from calib.formats.controllers.linuxcnc.inventory import INVENTORY
from calib.formats.controllers.linuxcnc.modules import (
    COMPILED_DEFAULTS,
    KINEMATICS_MODULES,
    PINS,
    Z_OFFSET_PINS,
    leg_count,
    machine_type,
)
from calib.model.commanded_poses import POSE
from calib.model.effects.conditions import APPROACH
from calib.model.effects.kinds import Effect
from calib.model.machine import Machine

# Where the kinematics modules have their legs, in degrees about z.
_AZIMUTHS = {"linear-delta": (90.0, 210.0, 330.0), "rotary-delta": (270.0, 30.0, 150.0)}
_MM_PER_UNIT = {"mm": 1.0, "metric": 1.0, "inch": 25.4, "in": 25.4, "imperial": 25.4}
# A HOME_OFFSET counts as changed if it moves by more than this, in its own unit. The value lies above the rounding to
# seven decimals and far below any real correction; the exact figure was chosen by judgement.
HOME_OFFSET_TOLERANCE = 1e-6


def _home_offset_keys(kind: str) -> list[str]:
    """Return the name of each joint's HOME_OFFSET setting, which is the joint's value at its homing switch."""
    return [f"JOINT_{joint}.HOME_OFFSET" for joint in range(leg_count(kind))]


def joint_unit(kind: str, length_unit: float) -> float:
    """Return the unit of a leg's joint in mm or degrees, given the configuration's unit of length in mm."""
    return 1.0 if kind == "rotary-delta" else length_unit


class Linuxcnc(ConfigFormat):
    """LinuxCNC's INI and HAL files.

    The settings are HAL pins and INI entries such as 'JOINT_0.HOME_OFFSET'. Their lengths are in the configuration's
    own unit. The context can have these keys:

    unit: the length of that unit in mm.
    z_offset: the spindle and tool offsets (mm), which genhexkins adds to the z of the base and platform joints.
    relative: whether the HOME_OFFSET settings are amounts to add to the present ones.
    latch_directions: '+' or '-' for each leg whose homing depends on a direction, and '' for the others.
    """

    name, title, kinds = "linuxcnc", "LinuxCNC", tuple(KINEMATICS_MODULES)
    counts_from_switch = False
    inventory = INVENTORY

    def _model_for(self, kind: str, context: FormatContext) -> ControllerModel:
        unit, z_offset = context.get("unit", 1.0), context.get("z_offset", 0.0)
        names = PINS[kind] | {key: [f"offset{n}"] for n, key in enumerate(_home_offset_keys(kind), start=1)}
        units = {key: 1.0 if kind == "rotary-delta" and key.startswith("JOINT") else unit for key in names}
        z_offsets = {key: z_offset * key.endswith(".z") for key in names}
        return ControllerModel(
            [group for group in PINS[kind].values() if group != ["tool_radius"]]
            + ([[f"offset{n}"] for n in range(1, 7)] if kind == "hexapod" else per_leg_groups("offset")),
            lambda p: rounded(
                {key: (p[group[0]] - z_offsets[key]) / units[key] for key, group in names.items()}, 7
            ),
            lambda s: {
                name: s[key] * units[key] + z_offsets[key] for key, group in names.items() for name in group
            },
            by_leg("angle", _AZIMUTHS.get(kind, ())),
            _AZIMUTHS.get(kind, ()),
            z_zero_at_cranks=kind == "rotary-delta",
        )

    def lines(self, kind: str, settings: NamedValues, context: FormatContext) -> list[str]:
        lines = [f"setp {pin} {settings[pin]:.7f}" for pin in PINS[kind]]
        if context.get("relative"):
            title, sign = "# In the INI file, add to each joint's HOME_OFFSET:", "+="
        else:
            title, sign = "# In the INI file:", "="
        noted = [
            f"# [{key.split('.')[0]}] HOME_OFFSET {sign} {settings[key]:.7f}"
            for key in _home_offset_keys(kind)
        ]
        noted += ["# [TRAJ] LINEAR_UNITS = inch"] * (context.get("unit") == 25.4)
        return [*lines, "", title, *noted]

    def read(self, files: ConfigFiles, path: Path) -> LoadedConfig:
        config = LinuxcncConfig(files, path)
        kind = machine_type(config)
        notices = review(self.inventory, config, str(path))
        loaded = LoadedConfig(kind, {pin: _pin_value(config, pin) for pin in PINS[kind]}, notices=notices)
        for key in _home_offset_keys(kind):
            cell = config.entry(*key.split("."))
            loaded.settings[key] = cell.number("HOME_OFFSET") if cell else 0.0
            if noted := config.entry(key.split(".")[0], EARLIER_OFFSET_COMMENT):
                loaded.earlier_settings[key] = noted.number("the earlier HOME_OFFSET")
        unit = _length_unit(config)
        if unit != 1:
            loaded.context["unit"] = unit
        if kind == "hexapod" and (z_offset := _hexapod_z_offset(config)):
            loaded.context["z_offset"] = z_offset * unit
        loaded.machine_tables = _machine_tables(config, kind, unit)
        loaded.warnings = [
            f"{name} could not be read. If it sets any geometry, this is not the machine's."
            for name in (*config.missing, *config.scripts)
        ]
        loaded.compensation = _compensation(config, loaded.warnings)
        if any(latches := [joint.latch for joint in loaded.compensation]):
            loaded.context["latch_directions"] = [{1: "+", -1: "-", 0: ""}[latch] for latch in latches]
        if unset := [pin for pin in PINS[kind] if not config.pin(pin)]:
            values = listing((f"{pin} = {COMPILED_DEFAULTS[pin]:g}" for pin in unset), 4)
            loaded.warnings.append(
                f"Pins that nothing sets keep the defaults of LinuxCNC's own module: {values}. "
                "If you compiled the module with other values, set them with setp."
            )
        if config.has_ini and not config.entry("TRAJ", "LINEAR_UNITS"):
            loaded.warnings.append("[TRAJ] has no LINEAR_UNITS, so the unit is taken to be mm.")
        if any("switch" not in joint for joint in loaded.machine_tables["joints"].values()):
            loaded.warnings.append(
                "Without the INI file, HOME_OFFSET and the limits are unknown and the unit is taken to be mm. "
                "An update takes each HOME_OFFSET from the INI."
            )
        return loaded

    def edit(self, files: ConfigFiles, path: Path, settings: NamedValues, changed: set[str]) -> None:
        config = LinuxcncConfig(files, path)
        if not config.has_ini:
            raise InputError(
                "is not an INI file",
                "Name the INI: the homing offsets are there, and it leads to the HAL files.",
                str(path),
            )
        # The homing offsets must not be corrected twice. A later export normally recognises an updated file by its
        # changed pins. If the pins hardly change, a comment with the earlier offset marks the update.
        pin_changes = [
            abs(settings[pin] - _pin_value(config, pin)) for pin in settings if pin in COMPILED_DEFAULTS
        ]
        pins_hardly_change = max(pin_changes, default=0) * _length_unit(config) <= 2 * SAME_GEOMETRY_TOLERANCE
        for key in (key for key in settings if key in changed):
            if key in COMPILED_DEFAULTS:
                config.set_pin(key, f"{settings[key]:.7f}")
            else:
                _set_home_offset(config, key.split(".")[0], f"{settings[key]:.7f}", pins_hardly_change)

    def edit_compensation(self, files: ConfigFiles, path: Path, wanted: Sequence[JointCompensation]) -> None:
        config = LinuxcncConfig(files, path)
        write_joints(config, _compensation(config, []), wanted)

    def held_effects(self, machine: Machine, context: FormatContext) -> Sequence[Effect]:
        if context.get("relative"):  # a table cannot be placed without the joint's value at its switch
            return ()
        return [effect for effect in machine.effects if effect.joint and effect.condition in ("", APPROACH)]

    def advice(self, kind: str, settings: NamedValues, context: FormatContext) -> list[str]:
        return [
            (
                "Restart LinuxCNC, and only then home, once: a second homing can add an absolute encoder's HOME_OFFSET "
                "again. Never set these pins while the machine is on: the joints would jump."
            ),
            (
                "A joint with neither a home switch nor an absolute encoder must first stand at the very place from "
                "which it was homed for the measurements. That place is not HOME, which homing moves on to."
            ),
        ]


def _compensation(config: LinuxcncConfig, warnings: list[str]) -> list[JointCompensation]:
    kind = machine_type(config)
    unit = joint_unit(kind, _length_unit(config))
    return [read_joint(config, joint, unit, warnings) for joint in range(leg_count(kind))]


def _set_home_offset(config: LinuxcncConfig, section: str, text: str, note_earlier: bool) -> None:
    """Set a joint's HOME_OFFSET. With `note_earlier`, record the old value in a comment unless there is one."""
    cell = config.entry(section, "HOME_OFFSET")
    if (place := cell or config.headers.get(section)) is None:
        raise InputError(f"there is no [{section}]", "LinuxCNC 2.8 or later is needed.", str(config.path))
    if cell:
        cell.write(text)
    else:
        place.file.add_after(place.line, f"HOME_OFFSET = {text}")
    moved = abs(float(text) - (cell.number("HOME_OFFSET") if cell else 0)) > HOME_OFFSET_TOLERANCE
    if note_earlier and moved and not config.entry(section, EARLIER_OFFSET_COMMENT):
        place.file.add_after(place.line, f"{EARLIER_OFFSET_COMMENT} {cell.text if cell else 0}")


def _pin_value(config: LinuxcncConfig, name: str) -> float:
    """Return the value of a geometry pin. The module's default counts only if no unread file could replace it."""
    if cell := config.pin(name):
        return cell.number(name)
    if config.missing:
        mend = f"Copy {listing(config.missing)} beside this file."
    elif wire := config.wired.get(name):
        raise wire.place.error(
            f"{name} is on the signal '{wire.signal:.40}', whose value the files do not give",
            f"If no component drives that signal, add 'sets {wire.signal:.40} VALUE' after its net lines. Otherwise "
            "take the pin off them, and set it with setp.",
        )
    elif not config.has_ini:
        mend = "Name the INI file, or add a setp line with the value that 'halcmd show pin' gives."
    elif config.scripts or not _sets_up_hal(config):
        why = (
            f"We do not run the Tcl in {listing(config.scripts)}"
            if config.scripts
            else "Its HAL files do nothing"
        )
        mend = (
            f"{why}. For each geometry pin, add a line like 'HALCMD = setp {name} VALUE' to [HAL], with the value that "
            "'halcmd show pin' gives."
        )
    else:
        return COMPILED_DEFAULTS[name]
    raise InputError(f"nothing sets {name}, so the geometry is incomplete", mend, str(config.path))


def _sets_up_hal(config: LinuxcncConfig) -> bool:
    """Return whether the HAL files do anything at all. If not, they are not the whole of a working configuration."""
    simulated = any("basic_sim.tcl" in cell.text for cell in config.entries.get(("HAL", "HALFILE"), []))
    return bool(simulated or config.modules or config.pins or config.wired)


def _length_unit(config: LinuxcncConfig) -> float:
    """Return the configuration's unit of length in mm."""
    if (cell := config.entry("TRAJ", "LINEAR_UNITS")) is None:
        return 1.0
    if cell.text.lower() in _MM_PER_UNIT:
        return _MM_PER_UNIT[cell.text.lower()]
    if (per_mm := cell.number("LINEAR_UNITS")) <= 0:
        raise cell.error("LINEAR_UNITS is not above zero", "Write mm or inch.")
    return round(1 / per_mm, 6)


def _hexapod_z_offset(config: LinuxcncConfig) -> float:
    """Return the sum of genhexkins' spindle and tool offsets, in the configuration's unit."""
    return sum(cell.number("the offset") for cell in filter(None, map(config.pin, Z_OFFSET_PINS)))


def _machine_tables(config: LinuxcncConfig, kind: str, unit: float) -> dict[str, Any]:
    """Return tables for the machine file: [joints] with limits and switches, and [home] if the INI file gives one."""
    joints = {}
    for number, key in enumerate(_home_offset_keys(kind), start=1):
        cells = {
            ours: config.entry(key.split(".")[0], theirs)
            for ours, theirs in (("min", "MIN_LIMIT"), ("max", "MAX_LIMIT"), ("switch", "HOME_OFFSET"))
        }
        factor = joint_unit(kind, unit)
        # A limit such as 1e99 stands for no limit.
        limits = {
            name: factor * cell.number(name)
            for name, cell in cells.items()
            if cell and not cell.text.lower().endswith("e99")
        }
        # In an INI file, a missing HOME_OFFSET means zero. With a HAL file alone, the switch is unknown.
        joints[f"q{number}"] = limits | ({"switch": limits.get("switch", 0.0)} if config.has_ini else {})
    tables: dict[str, Any] = {"joints": joints}
    if (cell := config.entry("TRAJ", "HOME")) and any(home := cell.numbers("HOME", None)):
        names = POSE if kind == "hexapod" else POSE[:3]
        tables["home"] = {
            name: value * (unit if name in POSE[:3] else 1) for name, value in zip(names, home, strict=False)
        }
    return tables
