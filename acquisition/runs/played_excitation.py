"""Playing a planned excitation on LinuxCNC, while its sampler records the joints and the drives' forces."""

import math
import re
import time
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from acquisition.devices.controllers.linuxcnc import Linuxcnc
from acquisition.devices.controllers.linuxcnc.sampler import Sampler
from acquisition.devices.operator import Operator, Paused
from acquisition.routines.bench import Row
from acquisition.runs.journal import Journal
from acquisition.runs.measuring import running_machine
from acquisition.runs.wiring import Wiring, controller_for
from acquisition.safety.guard import Guard
from acquisition.safety.mover import Mover, stopping_on_fault
from calib.api.planning import plan_excitation
from calib.arguments import require_choice, require_within
from calib.arrays import Array
from calib.errors import CalibError, DeviceError, InputError, counted
from calib.files.folders import add_files
from calib.formats.controllers.linuxcnc.timed_program import TimedProgram, timed_program
from calib.model.machine import Machine

PROGRAM_FILE = "excitation.ngc"
# Seconds of samples in one line of the journal. A longer chunk loses more in a crash, and a shorter one syncs the
# disk more often. A round value chosen by judgement.
CHUNK_SECONDS = 0.25
# Before the motion, the machine goes slowly this far along it (mm), so that our model is checked away from the middle,
# where a wrong order of the legs would not show. Less hides such a fault, and more takes longer. Chosen by judgement.
_TRIAL_DISTANCE = 5.0
# A motion whose duration is off by more than this share is reported. Less would remark on the blending of the moves,
# and more would hide a limit that slows the machine down. A round value chosen by judgement.
_TIMING_TOLERANCE = 0.05
# A joint has left its place of rest once it is this share of its travel away. Less is misled by a servo's jitter, and
# more leaves out more of the start and the stop when the duration is measured. A round value chosen by judgement.
_UNDER_WAY = 0.05
_FORCE_SOURCE = re.compile(
    r"\s*([\w.:-]+)\s*(?:\*\s*([+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d{1,2})?)\s*)?", re.ASCII
)


class ForcePin(NamedTuple):
    """The HAL pin or signal `name`, whose value times `factor` is a drive's force in N or N·m."""

    name: str
    factor: float


def force_pins(machine: Machine, forces: Mapping[str, str] | Iterable[str]) -> list[ForcePin]:
    """Return each joint's pin, from entries such as 'q1=pid.0.output*12.5' or a mapping of the joints to the rest."""
    if isinstance(forces, Mapping):
        forces = [f"{joint}={source}" for joint, source in forces.items()]
    example = (
        f"--force '{machine.joints[0]}=PIN*FACTOR', where the factor turns the pin's value into N or N·m."
    )
    pins: dict[str, ForcePin] = {}
    for entry in [forces] if isinstance(forces, str) else forces:
        joint, _, source = (part.strip() for part in str(entry).partition("="))
        if not (found := _FORCE_SOURCE.fullmatch(source)) or not float(found[2] or 1):
            raise InputError(f"'{entry}' does not name a joint's force", f"Write it like {example}")
        require_choice("joint", joint, machine.joints)
        if joint in pins:
            raise InputError(f"the force of {joint} is named twice", "Name one pin for each joint.")
        pins[joint] = ForcePin(found[1], float(found[2] or 1))
    if missing := [joint for joint in machine.joints if joint not in pins]:
        raise InputError(
            f"no pin is named for the force of {missing[0]}", f"Give each joint its own {example}"
        )
    return [pins[joint] for joint in machine.joints]


@dataclass(frozen=True)
class Playback:
    """What to play and record: the controller's `url`, the force `pins`, and the options of `plan_excitation`."""

    url: str
    pins: list[ForcePin]
    seconds: float
    period: float
    harmonics: int
    rate: float | None
    acceleration: float | None
    seed: int


def play_and_record(
    machine: Machine, playback: Playback, operator: Operator, journal: Journal, run: Row
) -> None:
    """Plan the excitation, check it, and play it with the operator's consent. `run` is the header for the journal."""
    controller = controller_for(playback.url, machine, operator)
    if not isinstance(controller, Linuxcnc):
        mend = "Play the motion of 'calib plan excitation' yourself, and record it with --stream."
        raise InputError("only LinuxCNC can play an excitation and record it", mend, controller.address.name)
    controller.require_this_computer()
    require_within("period", playback.period, 0.05, 600)
    operator.require()
    with controller:
        controller.require_ready_for_program()
        running = running_machine(controller)[0]
        joint_pins = [f"joint.{n}.pos-fb" for n in range(len(machine.joints))]
        sampler = Sampler([*joint_pins, *(pin.name for pin in playback.pins)])
        program, planned_time = _planned_program(running, playback, controller)
        guard = Guard(running, controller.axes)
        guard.require(list(program.poses))
        journal.begin(run)
        add_files(journal.path.parent, {PROGRAM_FILE: program.text().encode()})
        path, start = journal.path.with_name(PROGRAM_FILE), program.poses[0]
        mover = Mover(controller, guard, operator, start, Wiring.feed)
        trial = next((pose for pose in program.poses if guard.length(start, pose) >= _TRIAL_DISTANCE), start)
        recording = _Recording(sampler, journal, controller, running, playback.pins)
        try:
            with stopping_on_fault(controller):
                mover.move_through([trial, start])
                question = (
                    f"Run {path} now? The machine moves at the planned speed for {program.times[-1]:.3g} s."
                )
                if not operator.confirm(question):
                    raise Paused
                sampler.open()
                controller.run_program(path, program.times[-1], start, recording.keep_up)
        finally:  # The machine has been stopped first, if there was a fault.
            recording.close()
        recording.report(planned_time)
        journal.end("the motion has been played", met=True)


def _planned_program(
    machine: Machine, playback: Playback, controller: Linuxcnc
) -> tuple[TimedProgram, float]:
    """Return the program, and the time for which its joints are to be under way."""
    controller.operator.tell("Planning the motion ...")
    require_within("harmonics", playback.harmonics, 1, 12)
    cycle = playback.period / playback.harmonics
    motion = plan_excitation(
        machine,
        period=playback.period,
        periods=max(
            math.ceil(playback.seconds / playback.period) - 2, 1
        ),  # One more starts it, and one stops it.
        harmonics=playback.harmonics,
        rate=playback.rate,
        acceleration=playback.acceleration,
        step=min(0.004, cycle / 40),
        seed=playback.seed,
    )
    for note in motion.attrs["notes"]:
        controller.operator.tell(note)
    program = timed_program(machine, motion, controller.motion_limits(), cycle)
    for caution in program.cautions():
        controller.warn(caution)
    return program, _time_under_way(motion["t"].to_numpy(), motion[machine.joints].to_numpy())


def _time_under_way(times: Array, joints: Array) -> float:
    """Return the time from when the joints leave their place of rest until they are back there for good."""
    away = np.flatnonzero(
        (np.abs(joints - joints[0]) > _UNDER_WAY * np.ptp(joints, axis=0).max()).any(axis=1)
    )
    return float(times[away[-1]] - times[away[0]]) if away.size else 0.0


class _Recording:
    """Takes the sampler's values to the journal, as rows of the time, the joints' readings and the forces."""

    def __init__(
        self, sampler: Sampler, journal: Journal, controller: Linuxcnc, running: Machine, pins: list[ForcePin]
    ) -> None:
        self._sampler, self._journal, self._controller, self._running = sampler, journal, controller, running
        self._factors = np.array([1, *controller.joint_units(), *(pin.factor for pin in pins)])
        self._chunks: list[Array] = []
        self._due = 0.0

    def keep_up(self) -> None:
        """Write the newest samples to the journal, if it is time for that."""
        if time.monotonic() >= self._due:
            self._due = time.monotonic() + CHUNK_SECONDS
            self._keep(self._sampler.take())

    def close(self) -> None:
        """Take the sampler out of HAL, and keep its last samples."""
        rest = self._sampler.close()
        with suppress(CalibError):  # A full disk has been reported already, or costs only the machine's stop.
            self._keep(rest)

    def _keep(self, values: Array) -> None:
        if not len(values):
            return
        samples, count = values * self._factors, len(self._running.joints)
        joints = samples[:, 1 : 1 + count]
        joints[:] = self._controller.as_joint_readings(joints, self._running)
        row = {"seconds": len(samples) * self._sampler.period, "samples": samples.round(7).tolist()}
        self._journal.record(len(self._journal.rows), row | {"resumed": not self._chunks})
        self._chunks.append(samples)

    def report(self, planned_time: float) -> None:
        """Tell the operator what was recorded, and warn of lost samples, another timing, and constant forces."""
        controller, joints = self._controller, self._running.joints
        if not self._chunks:
            raise DeviceError("the sampler gave no usable samples", "Check that the force pins hold numbers.")
        samples = np.concatenate(self._chunks)
        controller.operator.tell(
            f"Recorded {counted(len(samples), 'sample')}, at {1 / self._sampler.period:.0f} Hz."
        )
        if self._sampler.lost:
            controller.warn(
                f"The sampler overran, and {counted(self._sampler.lost, 'sample')} could not be recorded. The log has "
                "gaps there, and its times are still right. Close other programs before the next run."
            )
        taken = _time_under_way(samples[:, 0], samples[:, 1 : 1 + len(joints)])
        if abs(taken - planned_time) > _TIMING_TOLERANCE * planned_time:
            controller.warn(
                f"The motion took {taken:.3g} s in place of {planned_time:.3g} s. The log holds what the machine did, "
                "and can be used. Check the feed override and the slider for the maximum velocity."
            )
        for joint, force in zip(joints, samples[:, 1 + len(joints) :].T, strict=True):
            if not np.ptp(force):
                controller.warn(f"The force of {joint} never changed. Is that the right pin?")
