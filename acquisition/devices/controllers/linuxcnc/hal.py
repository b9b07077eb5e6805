"""Reading and setting the HAL pins of the LinuxCNC that runs on this computer, through halcmd."""

import re
import subprocess
from collections.abc import Collection, Iterable, Mapping
from typing import NamedTuple

from calib.errors import DeviceError
from calib.formats.controllers.base import NamedValues

# Seconds that halcmd may take. A shorter limit fails a busy computer, and a longer one delays the report of a hang.
# A round value chosen by judgement.
_HALCMD_TIMEOUT = 20
_VALUE = re.compile(r"(?m)^%?\s*(-?\d[\d.]*(?:e[+-]?\d+)?|TRUE|FALSE)\s*$")
# HAL shows seven digits, so two values that it shows may differ by this fraction although they are the same.
_SHOWN_PRECISION = 1e-6


def shows_as_equal(first: float, second: float) -> bool:
    """Return whether two values agree within the digits that HAL shows."""
    return abs(first - second) <= _SHOWN_PRECISION * max(abs(first), 1)


def _pin(key: str) -> str:
    """Return the name of a setting's HAL pin. Only a home offset has a pin name that differs from its key."""
    return re.sub(r"JOINT_(\d+)\.HOME_OFFSET", r"ini.\1.home_offset", key)


def run(commands: Iterable[str], may_fail: bool = False) -> str:
    """Run the commands, and return what they print. With `may_fail`, a failed command is passed over."""
    try:
        done = subprocess.run(
            ["halcmd", "-s", *["-k"] * may_fail, "-f"],
            input="\n".join([*commands, ""]),
            capture_output=True,
            text=True,
            timeout=_HALCMD_TIMEOUT,
        )
    except (OSError, subprocess.TimeoutExpired) as error:
        raise DeviceError(f"halcmd cannot be run ({error})", "Run this on LinuxCNC's own computer.") from None
    if done.returncode and not may_fail:
        raise DeviceError(
            f"halcmd failed: {done.stderr.strip()[:200]}", "Is LinuxCNC running this configuration?"
        )
    return done.stdout


def _halcmd(commands: Iterable[str], may_fail: bool = False) -> list[float]:
    """Do as `run` does, and return the values that are printed."""
    return [
        float({"TRUE": 1, "FALSE": 0}.get(word, word)) for word in _VALUE.findall(run(commands, may_fail))
    ]


class Pin(NamedTuple):
    """A pin's type, such as 'float', its direction ('IN', 'OUT' or 'I/O'), and the signal that it is on, or ''."""

    kind: str
    direction: str
    signal: str


def _listed(subject: str) -> list[list[str]]:
    """Return the words of each line that 'show' prints about a subject, without halcmd's prompts."""
    return [words for line in run([f"show {subject}"]).splitlines() if (words := line.lstrip("% ").split())]


def pins() -> dict[str, Pin]:
    """Return every pin, by name."""
    # A line holds the owner, type, direction, value and name, and then perhaps an arrow and a signal.
    return {w[4]: Pin(w[1], w[2], "".join(w[6:7])) for w in _listed("pin") if len(w) >= 5}


def signal_types() -> dict[str, str]:
    """Return the type of every signal, by name."""
    return {words[2]: words[0] for words in _listed("sig") if len(words) >= 3}


def servo_thread() -> tuple[str, float]:
    """Return the name of the thread that runs the motion controller, and its period in seconds."""
    for words in _listed("thread"):
        if "motion-controller" in words[3:]:
            return words[2], int(words[0]) * 1e-9
    raise DeviceError("no thread of HAL runs the motion controller", "Is LinuxCNC running on this computer?")


def read_pins(keys: Collection[str]) -> NamedValues:
    """Return the live value of each setting or pin in `keys`."""
    values = _halcmd(f"getp {_pin(key)}" for key in keys)
    if len(values) != len(keys):
        raise DeviceError("halcmd did not give every pin", "Is LinuxCNC running this configuration?")
    return dict(zip(keys, values, strict=True))


def read_pin_if_present(pin: str) -> float | None:
    """Return the value of a pin, or None if this version or configuration has no such pin."""
    return next(iter(_halcmd([f"getp {pin}"], may_fail=True)), None)


def write_pins(settings: NamedValues, signals: Mapping[str, str] | None = None) -> None:
    """Set the HAL pin of each setting, through its signal if `signals` names one, and otherwise directly.

    To set a geometry, the machine must be switched off, or its joints would jump.
    """
    signals = signals or {}
    _halcmd((f"unlinkp {_pin(key)}" for key in settings if key not in signals), may_fail=True)
    _halcmd(
        f"sets {signals[key]} {value:.7f}" if key in signals else f"setp {_pin(key)} {value:.7f}"
        for key, value in settings.items()
    )


def write_notes(notes: NamedValues) -> None:
    """Keep numbers in HAL signals of our own. They outlast this program, and end with LinuxCNC."""
    _halcmd((f"newsig {name} float" for name in notes), may_fail=True)
    _halcmd(f"sets {name} {value:.7f}" for name, value in notes.items())


def read_notes(names: Collection[str]) -> list[float] | None:
    """Return the numbers that `write_notes` kept under these names, or None unless all are there."""
    values = _halcmd((f"gets {name}" for name in names), may_fail=True)
    return values if len(values) == len(names) else None


def remove_notes(names: Iterable[str]) -> None:
    """Remove those of the named notes that exist."""
    _halcmd((f"delsig {name}" for name in names), may_fail=True)
