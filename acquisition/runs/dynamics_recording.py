"""Recording of joint values and drive forces, from a stream, from LinuxCNC or from the virtual machine."""

import re
import time
from collections.abc import Iterable, Iterator, Mapping
from contextlib import closing, suppress
from os import PathLike
from pathlib import Path

import numpy as np
import pandas as pd

from acquisition.devices.link import LINK_OPTIONS, Link
from acquisition.devices.operator import Operator
from acquisition.devices.urls import parse_address
from acquisition.runs.calibrating import save_and_reload
from acquisition.runs.journal import Journal, open_journal
from acquisition.runs.played_excitation import CHUNK_SECONDS, Playback, force_pins, play_and_record
from acquisition.simulation.drives import simulated_log
from calib.arguments import is_number
from calib.dynamics.log import force_column
from calib.dynamics.regressor import force_unit
from calib.errors import CalibError, InputError, counted
from calib.model.machine import Machine
from calib.model.machine_file import as_machine
from calib.results.common_record import checksum
from calib.tables.reader import frame_in_project_units

# The gap in seconds that is put into the time column where a recording was resumed. It must be far longer than a
# sample interval, so that the two parts are not taken for one motion. A longer gap only stretches the time axis. A
# round value chosen by judgement.
_RESUME_GAP = 10.0
# The longest recording in seconds. A higher limit lets a mistyped duration fill the disk, and a lower one refuses
# real runs. A round value chosen by judgement.
_LONGEST_RECORDING = 3600

_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d{1,2})?")


def measure_dynamics(
    machine: Machine | str | PathLike[str],
    folder: str | PathLike[str],
    *,
    stream: str | None = None,
    columns: str | None = None,
    seconds: float = 30.0,
    simulate: bool = False,
    seed: int = 0,
    controller: str | None = None,
    forces: Mapping[str, str] | Iterable[str] = (),
    period: float = 4.0,
    harmonics: int = 5,
    rate: float | None = None,
    acceleration: float | None = None,
    yes: bool = False,
) -> pd.DataFrame:
    """Record joint values and drive forces for `calib.identify_dynamics`.

    With `stream`, this function moves nothing and asks nothing. Play a motion from the machine's controller while it
    records; `calib.plan_excitation` gives a suitable one. With `controller`, it plans that motion itself, asks for
    consent, and has LinuxCNC play and record it. Any fault or interruption then stops the machine.

    Parameters
    ----------
    machine : Machine, str or path-like
        The machine, or the path of its machine file.
    folder : str or path-like
        The folder for the journal. It must be new or empty, or hold the journal of the same recording. An
        interrupted recording is resumed for the time that is left. With `controller`, the whole motion is played
        again and added, and what was recorded before a fault is also in ``data/dynamics.csv``.
    stream : str, optional
        The device that sends one sample on each line, as ``lines:PORT``. Commas, semicolons or spaces separate
        the numbers. The URL takes the options ``baud`` (115200), ``format`` (8N1) and ``timeout`` (5 s).
        Give one of `stream`, `controller` and `simulate`.
    columns : str, optional
        The names of the numbers on a line, with commas between them and optional units, as in
        ``"t [ms], q1 [m], f1"``. They must include ``t`` and every joint. The default is the time in s, then
        the joints in mm or degrees, then their forces in N or N·m.
    seconds : float, default 30.0
        How long to record, in s, up to 3600. A simulated motion has a period of 4 s, and takes the first to start.
        With `controller` it is rounded up to whole periods, and to at least three.
    simulate : bool, default False
        Make up a log from a virtual machine with hidden masses and friction, in place of recording one.
    seed : int, default 0
        The seed for the virtual machine's parameters, motion and noise, or for the motion that is played.
    controller : str, optional
        The LinuxCNC that runs on this computer, as ``linuxcnc:localhost`` with that driver's options.
    forces : mapping or list of str, default ()
        With `controller`, the HAL pin or signal of each joint's force, as ``{"q1": "pid.0.output*12.5"}`` or
        ``["q1=pid.0.output*12.5"]``. The optional factor turns the value into N or N·m at the joint.
    period : float, default 4
        With `controller`, the period of the motion in s.
    harmonics : int, default 5
        With `controller`, the number of its harmonics.
    rate : float, optional
        With `controller`, the top rate of every joint, as for `calib.plan_excitation`.
    acceleration : float, optional
        With `controller`, the top acceleration of every joint, likewise.
    yes : bool, default False
        Consent to every move without being asked.

    Returns
    -------
    pandas.DataFrame
        One row for each sample. By default the columns are ``t`` (s), the joints (mm or degrees), and a force
        for each joint: ``f1`` (N) if ``q1`` slides, or ``tau1`` (N·m) if it rotates. Garbled lines are left
        out. Where the recording was resumed, ``t`` jumps by 10 s. A simulated log also has the column
        ``simulated``.

    Raises
    ------
    calib.InputError
        If the machine file or an argument is wrong, or `folder` holds other files or a different run.
    calib.DeviceError
        If the stream cannot be opened, falls silent, or mostly sends lines that do not match `columns`. If LinuxCNC
        reports a fault, or its motors disagree with the machine file.
    Paused
        If the operator declines a move.

    Examples
    --------
    >>> log = acquisition.measure_dynamics("sample_data/orthoglide/machine.toml", "run", simulate=True)
    >>> list(log.columns)
    ['t', 'q1', 'q2', 'q3', 'f1', 'f2', 'f3', 'simulated']
    >>> log.attrs["units"]["f1"]
    'N'
    """
    machine, journal = as_machine(machine), open_journal(Path(folder))
    if [bool(stream), bool(controller), bool(simulate)].count(True) != 1:
        raise InputError(
            "one source of samples is needed",
            "Give --stream lines:PORT, --controller linuxcnc:localhost, or --simulate.",
        )
    if controller and columns:
        raise InputError("--columns describes the lines of a stream", "Name LinuxCNC's pins with --force.")
    if not controller and (forces or rate or acceleration):
        raise InputError(
            "--force, --rate and --acceleration need --controller", "Leave them out, or name it."
        )
    if not (is_number(seconds) and 0 < seconds <= _LONGEST_RECORDING):
        raise InputError(f"{seconds} s cannot be recorded", f"Give up to {_LONGEST_RECORDING}.")
    headers = _headers(machine, columns)
    run = {
        "procedure": "dynamics",
        "machine": checksum(machine.text.encode()),
        "columns": headers,
        "seed": seed if simulate else None,
    }
    pins = force_pins(machine, forces) if controller else []
    named = [
        f"{joint}={pin.name}*{pin.factor:.15g}" for joint, pin in zip(machine.joints, pins, strict=False)
    ]
    run["force"] = named or None
    journal.require_same(run)
    if controller and not journal.ending:
        playback = Playback(controller, pins, seconds, period, harmonics, rate, acceleration, seed)
        try:
            play_and_record(machine, playback, Operator(yes, navigates=False), journal, run)
        except BaseException:
            if journal.rows:
                with suppress(
                    CalibError
                ):  # The journal has the samples, and the first fault is the one to report.
                    save_and_reload(_table(journal, headers), Path(folder))
            raise
    elif simulate and (journal.rows.get(0) or {}).get("seconds") != seconds:
        samples = simulated_log(machine, seed, seconds)
        journal.begin(run)
        journal.record(0, {"seconds": seconds, "samples": samples.round(6).tolist()})
    elif (
        stream
        and (left := seconds - sum(row["seconds"] for row in journal.rows.values() if row))
        > CHUNK_SECONDS / 2
    ):
        _record(stream, len(headers), left, journal, run)
    table = _table(journal, headers)
    return table.assign(simulated=1) if simulate else table


def _headers(machine: Machine, columns: str | None) -> list[str]:
    """Return a column header for each number on a line, from the user's `columns` or by default."""
    forces = [
        f"{force_column(None, machine, joint)} [{force_unit(machine, joint)}]" for joint in machine.joints
    ]
    headers = (
        [name.strip() for name in columns.split(",")] if columns else ["t [s]", *machine.joints, *forces]
    )
    if missing := {"t", *machine.joints} - set(
        frame_in_project_units([(name, np.zeros(0)) for name in headers], {}).columns
    ):
        raise InputError(
            f"--columns lacks {min(missing)}", "Name every number on a line, with commas between."
        )
    return headers


def _record(url: str, width: int, seconds: float, journal: Journal, run: dict) -> None:
    """Record `seconds` of the stream into the journal. A valid line holds `width` numbers."""
    address, operator, garbled = parse_address(url, ["lines"], "stream"), Operator(yes=True), 0
    address.allow(LINK_OPTIONS)
    with closing(Link(address, 115200, timeout=5.0)) as link:
        next(link.lines())  # the first line may be incomplete
        journal.begin(run)
        operator.tell(f"Recording for {seconds:.3g} s. Play the motion now.")
        for number, lines in enumerate(_chunks(link, seconds)):
            words = [re.split(r"[,;\s]+", line.strip(" \t,;")) for line in lines]
            valid = [list(map(float, w)) for w in words if len(w) == width and all(map(_NUMBER.fullmatch, w))]
            # The first chunk may hold a start-up banner. In any later chunk, at least half the lines must be valid.
            if number and len(valid) < len(lines) / 2:
                raise link.fault(
                    f"lines such as {lines[-1][:60]!a} do not hold {width} numbers",
                    "Check the baud rate and --columns.",
                )
            journal.record(
                len(journal.rows), {"seconds": CHUNK_SECONDS, "samples": valid, "resumed": not number}
            )
            garbled += len(lines) - len(valid)
    if garbled:
        operator.tell(f"{counted(garbled, 'garbled line')} left out.")


def _chunks(link: Link, seconds: float) -> Iterator[list[str]]:
    """Yield the lines of the stream in chunks, until about `seconds` have been recorded."""
    for _ in range(max(round(seconds / CHUNK_SECONDS), 1)):
        lines, end = [next(link.lines())], time.monotonic() + CHUNK_SECONDS
        while time.monotonic() < end and (line := link.line_by(end)) is not None:
            lines.append(line)
        yield lines


def _table(journal: Journal, headers: list[str]) -> pd.DataFrame:
    """Join the journal's chunks into one table, in which time keeps increasing where the recording was resumed."""
    chunks = [row for _, row in sorted(journal.rows.items()) if row]
    values = np.concatenate([np.reshape(chunk["samples"], (-1, len(headers))) for chunk in chunks])
    table = frame_in_project_units(list(zip(headers, values.T, strict=True)), {})
    times, firsts = table["t"].to_numpy().copy(), np.cumsum([0, *(len(chunk["samples"]) for chunk in chunks)])
    for first, chunk in zip(firsts, chunks, strict=False):
        if chunk.get("resumed") and 0 < first < len(times):  # the device's clock may have started again
            times[first:] += times[first - 1] + _RESUME_GAP - times[first]
    table["t"], table.attrs["name"] = times, "dynamics"
    return table
