"""Recording HAL pins in every servo cycle, with LinuxCNC's component `sampler` and its reader `halsampler`."""

import os
import subprocess
import time
from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from acquisition.devices.controllers.linuxcnc import hal
from calib.arrays import Array
from calib.errors import DeviceError, InputError, suggest

# The seconds of samples that LinuxCNC holds until they are read. Less loses samples when the computer is busy, and
# more takes more of its shared memory. A round value chosen by judgement.
BUFFER_SECONDS = 5.0
# Seconds for halsampler to end once it is asked to. Less may cut off its last samples, and more delays the report of
# a hang. A round value chosen by judgement.
_EXIT_TIME = 5.0
# Seconds for the servo thread to end a cycle that still runs the sampler. Less may not suffice on a computer without
# real time, and more only delays the end of a run. A round value chosen by judgement.
_LAST_CYCLE_TIME = 0.1
_MOST_CHANNELS = 20  # The limit of `sampler` in LinuxCNC 2.8.
_OWN_SIGNAL = "calib.sample."
_TYPE_LETTERS = {"float": "f", "s32": "s", "u32": "u", "bit": "b"}
# Two channels of our own come first. The sampler's count of lost samples gives each sample its true time, since the
# numbers that halsampler prints go on without a gap. The other tells whether the drives were on.
_OVERRUNS, _ENABLED = "sampler.0.overruns", "motion.motion-enabled"


class _Channel(NamedTuple):
    """A `pin` to record, the `letter` of its type, and the `signal` that it is on already, or ''."""

    pin: str
    letter: str
    signal: str


class Sampler:
    """Records the HAL pins or signals `names`, between `open` and `close`.

    Making one refuses names that cannot be recorded. `period` is the time between samples in
    seconds, and `lost` counts those that were lost because they were not read in time.
    """

    def __init__(self, names: Sequence[str]) -> None:
        if len(names) > _MOST_CHANNELS - 2:
            raise InputError(f"LinuxCNC's sampler cannot record {len(names)} pins", "Record with --stream.")
        # Only a run that was killed leaves our signals behind, and then the sampler is ours too.
        if any(name.startswith(_OWN_SIGNAL) for name in hal.signal_types()):
            _remove_from_hal()
        pins, signals = hal.pins(), hal.signal_types()
        if _OVERRUNS in pins:
            raise DeviceError(
                "this configuration loads 'sampler' itself, and LinuxCNC can load it only once",
                "Remove it with 'halcmd unloadrt sampler', or from the HAL file.",
            )
        self._channels = [
            _Channel(_OVERRUNS, "s", ""),
            *(_channel(n, pins, signals) for n in (_ENABLED, *names)),
        ]
        self._thread, self.period = hal.servo_thread()
        self._reader: subprocess.Popen[bytes] | None = None
        self._is_in_hal, self._unfinished_line, self.lost = False, b"", 0

    def open(self) -> None:
        """Add the sampler to HAL, and begin to take samples. Call `close` afterwards, even if this fails."""
        letters = "".join(channel.letter for channel in self._channels)
        commands = [f"loadrt sampler depth={max(round(BUFFER_SECONDS / self.period), 2)} cfg={letters}"]
        made: dict[str, str] = {}
        for n, (pin, _, signal) in enumerate(self._channels):
            if not (signal or pin in made):
                made[pin] = f"{_OWN_SIGNAL}{n}"
                commands.append(f"net {made[pin]} {pin}")
            commands.append(f"net {signal or made[pin]} sampler.0.pin.{n}")
        self._is_in_hal = True
        hal.run([*commands, f"addf sampler.0 {self._thread}"])
        try:
            # In a session of its own it is spared by Ctrl-C, so that its last samples can still be read.
            self._reader = subprocess.Popen(
                ["halsampler", "-t"],
                stdin=subprocess.DEVNULL,
                stdout=subprocess.PIPE,
                stderr=subprocess.DEVNULL,
                start_new_session=True,
            )
        except OSError as error:
            raise DeviceError(f"halsampler cannot be run ({error})", "It comes with LinuxCNC.") from None
        assert self._reader.stdout
        os.set_blocking(self._reader.stdout.fileno(), False)

    def take(self) -> Array:
        """Return the samples that have come since the last call, as rows of the time (s) and the values."""
        assert self._reader and self._reader.stdout
        if self._reader.poll() is not None:
            raise DeviceError("halsampler has ended, so nothing more is recorded", "See what stopped it.")
        return self._samples(self._reader.stdout.read() or b"")

    def close(self) -> Array:
        """End the recording, leave HAL as it was, and return the samples that were not yet taken."""
        reader, self._reader, rest = self._reader, None, b""
        if reader:
            reader.terminate()
            try:
                rest = reader.communicate(timeout=_EXIT_TIME)[0]
            except subprocess.TimeoutExpired:
                reader.kill()
                rest = reader.communicate()[0]
        if self._is_in_hal:
            self._is_in_hal = False
            with suppress(DeviceError):  # LinuxCNC may have ended, and taken the sampler with it.
                _remove_from_hal()
        return self._samples(rest)

    def _samples(self, output: bytes) -> Array:
        """Return the samples in a piece of halsampler's output. Those with the drives off say nothing of forces."""
        *lines, self._unfinished_line = (self._unfinished_line + output).split(b"\n")
        width = 1 + len(self._channels)
        rows = np.array([words for line in lines if len(words := line.split()) == width], float).reshape(
            -1, width
        )
        number, lost, enabled, values = rows[:, 0], rows[:, 1], rows[:, 2], rows[:, 3:]
        self.lost = int(lost.max(initial=self.lost))
        samples = np.column_stack([(number + lost) * self.period, values])
        return samples[(enabled > 0) & np.isfinite(values).all(axis=1)]


def _channel(name: str, pins: dict[str, hal.Pin], signals: dict[str, str]) -> _Channel:
    """Return the channel for the pin or signal `name`."""
    if name not in pins and name not in signals:
        raise InputError(f"HAL has no pin or signal '{name}'", suggest(name, [*pins, *signals]))
    kind, direction, signal = pins.get(name) or (signals[name], "", name)
    if kind not in _TYPE_LETTERS or (kind == "bit" and name != _ENABLED):
        raise InputError(f"'{name}' is of the type {kind}", "Name a pin of the type float, s32 or u32.")
    if direction == "IN" and not signal:
        raise InputError(f"'{name}' is an input that nothing drives", "Name the pin that gives the value.")
    return _Channel(name, _TYPE_LETTERS[kind], signal)


def _remove_from_hal() -> None:
    """Unload the sampler, and delete the signals that were made for it."""
    # The sampler frees its buffer before it leaves the thread. Unloaded while in use, it crashes the servo thread.
    thread, period = hal.servo_thread()
    hal.run([f"delf sampler.0 {thread}"], may_fail=True)
    time.sleep(max(_LAST_CYCLE_TIME, 2 * period))
    own = [name for name in hal.signal_types() if name.startswith(_OWN_SIGNAL)]
    hal.run(["unloadrt sampler", *(f"delsig {name}" for name in own)], may_fail=True)
