"""The driver for LinuxCNC, through its remote shell and, on its own computer, its files and HAL pins."""

import re
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from acquisition.devices.controllers.base import HOMING_TIME, Controller, move_length, padded_pose
from acquisition.devices.controllers.linuxcnc import compensation, hal, homing, programs
from acquisition.devices.controllers.linuxcnc.mdi import MdiWriter
from acquisition.devices.controllers.linuxcnc.shell import RemoteShell
from acquisition.devices.operator import Operator, Paused
from acquisition.devices.urls import Address
from calib.arrays import Array
from calib.errors import DeviceError, listing
from calib.files.editing import ConfigFiles, replace_files
from calib.formats.controllers.base import LoadedConfig, NamedValues
from calib.formats.controllers.compensation import (
    JointCompensation,
    differing_joints,
    recorded_tables,
    same_tables,
    with_record,
)
from calib.formats.controllers.linuxcnc.config import LinuxcncConfig
from calib.formats.controllers.linuxcnc.homing import joint_homing
from calib.formats.controllers.linuxcnc.modules import Z_OFFSET_PINS
from calib.formats.controllers.linuxcnc.timed_program import MotionLimits
from calib.formats.controllers.registry import CONTROLLERS
from calib.formats.export.compensation_tables import compensation_for_config
from calib.formats.export.controller_settings import (
    CalibrationToExport,
    edit_and_verify,
    nearest_geometry_for_config,
)
from calib.model.machine import Machine
from calib.model.machine_file import with_effects

_FORMAT = CONTROLLERS["linuxcnc"]
_MM_PER_UNIT = {"MM": 1.0, "INCH": 25.4, "CM": 10.0}

# The probing speed in mm/min. The position is read after the machine has braked, so faster probing adds overtravel
# to the reading. Slower probing takes longer. A round value chosen by judgement.
_PROBE_FEED = 30.0
# The distance (mm or degrees) within which the tool counts as being at a pose. With less, a servo's following error
# could keep a move from ever ending. With more, a short move could seem done before it starts. A round value chosen
# by judgement.
_ARRIVAL_TOLERANCE = 0.02
# Seconds between the two positions that are compared to detect standstill. A shorter time misses slow motion, and a
# longer one delays every move. A round value chosen by judgement.
_STANDSTILL_TIME = 0.03
# The change (mm or degrees) between those positions that still counts as standstill. Less would be defeated by
# servo jitter, and more would accept a creeping axis. A round value chosen by judgement.
_STANDSTILL_TOLERANCE = 1e-3


class Linuxcnc(Controller):
    """A LinuxCNC machine, named as linuxcnc:HOST[:PORT].

    The URL option `ini` is the path of the INI file. It gives access to the geometry and to the way of homing, but
    only on the computer that runs LinuxCNC. The options `password` and `enable` are the two passwords of linuxcncrsh.
    """

    title, format = "LinuxCNC", _FORMAT
    resolution = 2e-4  # HAL shows seven digits, which is 1e-4 for a length of some hundred mm
    options = ("ini", "password", "enable", "probe_z", "timeout")
    stores_probe_offset = False

    def __init__(self, address: Address, machine: Machine, operator: Operator) -> None:
        super().__init__(address, machine, operator)
        if not re.fullmatch(r"[\w.-]+(:\d+)?", address.place):
            raise address.error("no host is named", "Write linuxcnc:localhost or linuxcnc:localhost:5007.")
        self._ini = Path(address.options.get("ini", "")).expanduser()
        self._has_ini = "ini" in address.options
        if not self._has_ini:
            self.cannot |= dict.fromkeys(("read", "write"), "On its own computer, add ?ini=PATH/machine.ini.")
        self._legs = len(machine.joints)
        self._writer: MdiWriter | None = None  # it exists from our first G-code until the modes are put back
        self._program: programs.Program | None = None  # it exists while a program of ours is loaded
        self._compensation: Sequence[JointCompensation] = ()  # as the INI file gives it, if we have that

    def connect(self) -> None:
        self._shell = RemoteShell(self.address)
        self.link = self._shell.link
        self._shell.log_in()
        unit = _MM_PER_UNIT.get(" ".join(self._shell.get("user_linear_units")))
        if self._has_ini:
            self._require_own_ini()
            in_files = _FORMAT.read(ConfigFiles(), self._ini)
            unit, self._compensation = unit or in_files.context.get("unit", 1.0), in_files.compensation
        else:
            self.warn(
                "Without ?ini=, the driver cannot see compensation tables, external offsets or other settings "
                "that our model leaves out. 'calib import' of the INI file lists them."
            )
        if unit is None:
            raise self.link.fault("its unit of length is not mm, cm or inch", self.cannot["read"])
        self._mm_per_unit: float = unit

    def _require_own_ini(self) -> None:
        """Refuse an INI file that is not the running one. linuxcncrsh knows that only if it was given the path."""
        running = Path(" ".join(self._shell.get_if_known("inifile") or []).removesuffix(".expanded"))
        with suppress(OSError):
            if running.is_absolute() and not running.samefile(str(self._ini).removesuffix(".expanded")):
                raise self.address.error(f"it runs {running}, not {self._ini}", "Give that file as ?ini=.")

    def close(self) -> None:
        if hasattr(self, "link"):
            self._restore_modes()
            self._restore_program()
            self.link.close()

    def _restore_program(self) -> None:
        """Open the user's own program in place of ours, or else warn that ours is still there."""
        program, self._program = self._program, None
        if program and not program.unload():
            self.warn("The excitation is still LinuxCNC's program. Open your own before you press Run.")

    def _restore_modes(self) -> None:
        """Put back the G-code modes that our moves replaced, or else tell the operator which they were."""
        writer, self._writer = self._writer, None
        if writer is None:
            return
        with suppress(DeviceError):
            if self._shell.is_on():
                self._shell.wait_until(self._stands_still, "stopping", self.link.timeout)
                self._shell.carry_out(*["mode mdi"] * bool(self._program), f"mdi {writer.restoring()}")
                return
        if writer.displaced:
            self.warn(f"The G-code modes could not be put back. Enter {' '.join(writer.displaced)} in MDI.")

    def _mdi_writer(self) -> MdiWriter:
        if self._writer is None:
            if not (codes := self._shell.get_if_known("program_codes") or []):
                self.warn("LinuxCNC does not report its G-code modes, so it will be left in G21 G90 G94.")
            self._writer = MdiWriter(codes)
        return self._writer

    def home(self) -> None:
        if self._shell.get("estop") != ["OFF"]:
            raise self.link.fault("its emergency stop is on", "Release it at the machine.")
        self._require_idle()
        if not self._has_ini:
            self._home_unseen()
            return
        self._require_plain_kinematics()
        if compensation.needs_restart(self._compensation):
            raise self.link.fault("its compensation files are not yet in effect", self._how_to_restart())
        if still_to_do := self._home_known(may_ask=True):
            raise self.link.fault(
                "it cannot be homed safely from here", f"{still_to_do} Then run this again."
            )

    def _how_to_restart(self) -> str:
        return f"{compensation.RESTART} {homing.how_to_home_after_restart(self._joint_states())}"

    def home_after_write(self) -> str:
        if compensation.needs_restart(self._compensation):
            return f"It is left switched off. {self._how_to_restart()}"
        if self._shell.get("estop") != ["OFF"]:
            return (
                f"Its emergency stop is on, so it was not homed. {homing.how_to_home(self._joint_states())}"
            )
        still_to_do = self._home_known(may_ask=False)
        return still_to_do and f"It cannot be homed safely from here, and is left switched off. {still_to_do}"

    def _require_idle(self) -> None:
        if not self._shell.is_idle():
            raise self.link.fault("it is running a program", "Let that end, or stop it at the machine.")

    def _require_plain_kinematics(self) -> None:
        """Refuse the states in which LinuxCNC's pose is not the one that its files describe."""
        if hal.read_pin_if_present("motion.eoffset-active"):
            raise self.link.fault("an external offset is in force", "Bring it to zero, or clear it.")
        if self.machine.kind != "hexapod":
            return
        if hal.read_pin_if_present("kinstype.is-0") == 0:
            raise self.link.fault("it is switched to other kinematics", "Set motion.switchkins-type to 0.")
        in_files = _FORMAT.read(ConfigFiles(), self._ini).context.get("z_offset", 0.0) / self._mm_per_unit
        if not hal.shows_as_equal(live := sum(hal.read_pins(Z_OFFSET_PINS).values()), in_files):
            raise self.link.fault(
                f"the tool and spindle offsets of genhexkins add up to {live:g}, but to {in_files:g} in its files",
                "Cancel the tool's length with G49.",
            )

    def _joint_states(self) -> list[homing.Joint]:
        return homing.read_joints(
            self._shell, joint_homing(LinuxcncConfig(ConfigFiles(), self._ini), self._legs)
        )

    def _home_known(self, may_ask: bool) -> str:
        """Home the machine if that is needed and safe. Return '' if it is then ready, or else what the user must do.

        With `may_ask`, the operator may vouch that joints without a switch stand at their marks.
        """
        joints = self._joint_states()
        marked = [joint for joint in joints if joint.needs_its_mark and joint.in_sequence]
        is_safe = homing.can_home_all(joints, self._legs) and (may_ask or not marked)
        has_switches = all(leg.method == "switch" for leg in joints[: self._legs])
        if all(joint.is_ready for joint in joints) and not (is_safe and has_switches):
            self._switch_on("mode mdi")
            return ""
        if not is_safe:
            return homing.how_to_home(joints)
        if marked:
            self._consent(
                f"There is no home switch on {homing.named(marked)}. Is each where you always home it from?"
            )
        self._switch_on("teleop_enable off")
        self._shell.wait_until(self._stands_still, "switching on", self.link.timeout)
        joints = self._joint_states()  # a servo may have shifted as it took hold
        with homing.keeping_in_place(joints):
            self._home_all(len(joints))
        homing.forget_offsets_in_effect(joints)
        self._require_kept(joints)
        self._shell.carry_out("mode mdi")
        return ""

    def _require_kept(self, before: list[homing.Joint]) -> None:
        """Raise DeviceError unless the zero of each joint that was kept in place has moved by just the amount due."""
        scale = 1.0 if self.machine.kind == "rotary-delta" else self._mm_per_unit
        for old, new in zip(before, self._joint_states(), strict=True):
            miss = abs(old.motor_offset - old.pending - new.motor_offset)
            if old.can_be_kept and miss * scale > _ARRIVAL_TOLERANCE:
                raise self.link.fault(
                    f"homing moved the zero of joint {old.number}", homing.how_to_home(before)
                )

    def _home_unseen(self) -> None:
        """Make ready a machine whose way of homing is unknown. It is homed only if LinuxCNC has just started."""
        homed = self._shell.each("joint_homed", self._legs)
        if set(homed) != {"YES"}:
            positions = np.abs(self._shell.numbers("joint_pos", self._legs))
            if "YES" in homed or positions.max() >= homing.UNMOVED_TOLERANCE:
                raise self.link.fault(
                    "it is not homed, and only its INI file shows whether homing it from here is safe",
                    f"Home it at the machine, and run this again. {self.cannot['read']}",
                )
            self._consent("Has every joint a home switch, or else stands where you always home it from?")
            self._switch_on("teleop_enable off")
            self._home_all(self._legs)
        self._switch_on("mode mdi")

    def _consent(self, question: str) -> None:
        if not self.operator.confirm(question):
            raise Paused

    def _switch_on(self, then: str) -> None:
        self._shell.take_errors()
        self._shell.carry_out("machine on", "mode manual", then)

    def _home_all(self, count: int) -> None:
        def is_homed() -> bool:
            return set(self._shell.each("joint_homed", count)) == {"YES"}

        # Waiting for this command lets LinuxCNC take in any homing pins that have just been set.
        self._shell.carry_out("teleop_enable off")
        self._shell.set("home -1")
        self._shell.wait_until(
            lambda: is_homed() and self._stands_still() and is_homed(), "homing", HOMING_TIME
        )

    def _stands_still(self) -> bool:
        before = self.pose()
        time.sleep(_STANDSTILL_TIME)
        return self._shell.is_idle() and bool(np.abs(self.pose() - before).max() < _STANDSTILL_TOLERANCE)

    def move(self, pose: Array, feed: float, seconds: float) -> None:
        start = self.pose()
        length = move_length(self.machine, self.axes, start, pose)
        with compensation.checking_shifts(self._shell, self._compensation):
            for line, axes in self._mdi_writer().moves(start, pose, self.axes, feed, length):
                self._shell.set(f"mdi {line}")
                self._await_arrival(pose, axes, seconds)

    def _await_arrival(self, pose: Array, axes: Array, seconds: float) -> None:
        self._shell.wait_until(
            lambda: np.abs(self.pose() - pose)[axes].max() < _ARRIVAL_TOLERANCE and self._stands_still(),
            "the move",
            seconds,
        )

    def pose(self) -> Array:
        return padded_pose(self._shell.numbers("abs_act_pos", 6)) * np.repeat([self._mm_per_unit, 1], 3)

    def joint_units(self) -> list[float]:
        """Return the mm or degrees in one unit of each of LinuxCNC's joints."""
        units = self.machine.structure.units
        return [self._mm_per_unit if units[name] == "mm" else 1.0 for name in self.machine.joints]

    def joints(self) -> Array:
        return np.array(self._shell.numbers("joint_pos", self._legs)) * self.joint_units()

    def require_this_computer(self) -> None:
        """Refuse a LinuxCNC on another computer, whose HAL and files are not the ones that we can reach."""
        if not re.fullmatch(r"(?i)(localhost|127(\.\d+){3})(:\d+)?", self.address.place):
            raise self.address.error(
                "its sampler can be read only on its own computer", "Run this there, with linuxcnc:localhost."
            )

    def motion_limits(self) -> MotionLimits:
        """Return the limits on speed and acceleration that are in force."""
        return MotionLimits(programs.live_limits(self._legs), self._mm_per_unit)

    def require_ready_for_program(self) -> float:
        """Return the feed override as a factor. Refuse one of zero or over 100 %, and a machine that is busy."""
        self._require_idle()
        words = self._shell.get("feed_override")
        if not (words and re.fullmatch(r"\d+(\.\d*)?", words[0])):
            raise self.link.garbled(" ".join(words))
        if not 0 < (percent := float(words[0])) <= 100:
            raise self.link.fault(
                f"its feed override is at {percent:g} %", "Set it to 100 %, or less for a trial."
            )
        return percent / 100

    def run_program(self, path: Path, seconds: float, end: Array, meanwhile: Callable[[], None]) -> None:
        """Run a timed program that takes `seconds` and stops at the pose `end`. Call `meanwhile` again and again."""
        seconds /= self.require_ready_for_program()
        writer = self._mdi_writer()
        self._program = programs.Program(self._shell, path)
        self._program.load()
        writer.is_in_program = True
        self._program.run(seconds, meanwhile)
        self._shell.wait_until(self._stands_still, "stopping", self.link.timeout)
        if np.abs(self.pose() - end)[self.axes].max() >= _ARRIVAL_TOLERANCE:
            raise self.link.fault("the program was stopped before its end", "See what stopped it.")
        writer.is_in_program = False

    def probe(self, start: Array, depth: float) -> Array:
        self._shell.set(f"mdi {self._mdi_writer().probe(depth, _PROBE_FEED)}")
        self._shell.wait_until(
            lambda: self.pose()[2] < start[2] - _ARRIVAL_TOLERANCE and self._stands_still(),
            "probing",
            60 * depth / _PROBE_FEED + self.link.timeout,
        )
        if self._shell.get("probe_tripped") not in (["1"], ["YES"]):
            raise self.link.fault("the probe touched nothing", "Check the probe and the surface's height.")
        return self.pose()

    def stop(self) -> bool:
        with suppress(DeviceError):
            self.link.write("set abort\r\n")
            # G-code is refused once the machine is off. After an ordinary move, nothing delays that.
            if self._writer and self._writer.must_restore:
                with suppress(DeviceError):
                    self._shell.take_errors()
                self._restore_modes()
                self._restore_program()
            self._writer = None
            return self._shell.switch_off()
        return False

    def read_geometry(self) -> LoadedConfig:
        reading = _FORMAT.read(ConfigFiles(), self._ini)
        # Where a pin agrees with the files, keep the files' more precise value.
        for key, live in hal.read_pins(reading.settings).items():
            if not hal.shows_as_equal(live, reading.settings[key]):
                reading.settings[key] = live
        return reading

    def machine_under(self, reading: LoadedConfig) -> Machine:
        machine = self.machine
        # An effect describes what one table leaves, so under another table it would be counted twice.
        changed = [
            name
            for name, table, joint in zip(
                machine.joints, recorded_tables(machine), reading.compensation, strict=True
            )
            if (joint.replaced if table is None else not same_tables(table, joint.from_switch()))
        ]
        if outdated := [effect for effect in _FORMAT.held_effects(machine, {}) if effect.joint in changed]:
            self.warn(
                "The compensation files have changed since the machine file was made, so the run leaves out its "
                f"{listing((f'{effect.name} of {effect.joint}' for effect in outdated), 6)}."
            )
            machine = with_effects(machine, [effect for effect in machine.effects if effect not in outdated])
        return with_record(machine, reading.compensation)

    def config_for(
        self, subject: CalibrationToExport, reading: LoadedConfig
    ) -> tuple[LoadedConfig, list[str]]:
        held = nearest_geometry_for_config(subject, _FORMAT, reading, self.address.name)
        held, wanted = compensation_for_config(held, subject.nominal, reading, self.address.name)
        return wanted, self._notes_on(held, subject, reading)

    def require_writable(self, reading: LoadedConfig, settings: NamedValues) -> None:
        self._require_idle()
        self._edited_files(replace(reading, settings=settings))
        joints = self._joint_states()
        if others := [leg for leg in joints[: self._legs] if leg.method != "switch"]:
            self.warn(
                f"There is no home switch on {homing.named(others)}, and the drives go off for the write. If you are "
                f"told to home afterwards, and only then, do it as follows. {homing.how_to_home(joints)}"
            )

    def _edited_files(self, wanted: LoadedConfig) -> ConfigFiles:
        files = ConfigFiles()
        loaded = _FORMAT.read(files, self._ini)
        edit_and_verify(_FORMAT, files, self._ini, loaded, wanted.settings, wanted.compensation)
        return files

    def write_geometry(self, reading: LoadedConfig, settings: NamedValues) -> None:
        self.write_config(reading, replace(reading, settings=settings))

    def write_config(self, reading: LoadedConfig, wanted: LoadedConfig) -> None:
        self._restore_modes()
        self._shell.carry_out("machine off")
        if self._shell.is_on():  # with the drives on, a new geometry would make the joints jump
            raise self.link.fault("the machine does not switch off", "Switch it off at the machine.")
        homing.note_offsets_in_effect(self._joint_states()[: self._legs])
        if differing_joints(self._compensation, wanted.compensation):
            compensation.note_loaded(self._compensation)
        replace_files(self._edited_files(wanted).changes())
        self._compensation = _FORMAT.read(ConfigFiles(), self._ini).compensation
        wired = LinuxcncConfig(ConfigFiles(), self._ini).wired
        hal.write_pins(wanted.settings, {pin: wire.signal for pin, wire in wired.items()})
