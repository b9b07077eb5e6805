"""Running a G-code program of ours on LinuxCNC, and the limits that decide whether it keeps its timing."""

import re
import shutil
import tempfile
from collections.abc import Callable
from contextlib import ExitStack, suppress
from pathlib import Path

from acquisition.devices.controllers.linuxcnc import hal
from acquisition.devices.controllers.linuxcnc.shell import RemoteShell
from calib.errors import DeviceError
from calib.formats.controllers.linuxcnc.timed_program import limit_keys

# The multiple of its planned time that a program may take. Less stops a machine that its operator has slowed down, and
# more delays the report of a stall. A round value chosen by judgement.
_TIMEOUT_FACTOR = 3
# The paths that fit into a command of linuxcncrsh, which splits it at spaces and has room for 255 characters.
_PLAIN_PATH = re.compile(r"/[!-~]{1,200}")


def live_limits(joints: int) -> dict[tuple[str, str], float]:
    """Return the limits that are in force, by their section and key in the INI file. HAL has a pin for each."""
    pins = {}
    for section, key in limit_keys(joints):
        owner = "traj_" if section == "TRAJ" else section.partition("_")[2] + "."
        pins[section, key] = f"ini.{owner}{key.replace('LINEAR_', '')}".lower()
    present = hal.pins()
    values = hal.read_pins([pin for pin in pins.values() if pin in present])
    return {key: values[pin] for key, pin in pins.items() if pin in values}


class Program:
    """The program in the file `path`, which takes the place of the user's own from `load` until `unload`."""

    def __init__(self, shell: RemoteShell, path: Path) -> None:
        self._shell, self._path, self._copies = shell, path.absolute(), ExitStack()
        self._earlier = self._loaded()

    def _loaded(self) -> str:
        return " ".join(self._shell.get("program"))

    def _open(self, path: str) -> bool:
        """Open a program, and return whether LinuxCNC then has it."""
        self._shell.carry_out(f"open {path}")
        return self._loaded() == path

    def load(self) -> None:
        """Open the program. Raise DeviceError unless that has worked, since another one would be run in its place."""
        if not _PLAIN_PATH.fullmatch(str(self._path)):
            folder = self._copies.enter_context(tempfile.TemporaryDirectory())
            self._path = Path(shutil.copy(self._path, folder))
        self._shell.carry_out("mode auto")
        is_open = self._open(str(self._path))
        if (errors := self._shell.take_errors()) or not is_open:
            cause = f"it cannot open {self._path}: {errors or 'no reason given'}"
            raise self._shell.link.fault(cause, "Name a folder that LinuxCNC can read.")

    def run(self, seconds: float, meanwhile: Callable[[], None]) -> None:
        """Run the program, which should take `seconds`, and call `meanwhile` again and again until it has ended."""

        def has_ended() -> bool:
            meanwhile()
            return self._shell.is_idle()

        timeout = self._shell.link.timeout
        self._shell.set("run")
        self._shell.wait_until(lambda: not self._shell.is_idle(), "starting the program", timeout)
        self._shell.wait_until(has_ended, "the program", timeout + _TIMEOUT_FACTOR * seconds)

    def unload(self) -> bool:
        """Open the user's earlier program again, and return whether ours is then gone. This raises nothing."""
        with self._copies, suppress(DeviceError):
            if _PLAIN_PATH.fullmatch(self._earlier):
                self._open(self._earlier)
            return self._loaded() != str(self._path)
        return False
