"""Scenarios for `calib measure dynamics` on the real LinuxCNC. Each runs inside private namespaces, in an empty folder.

HAL itself computes each force from the joint's position, as that of a carriage with a mass and friction.
"""

import re
import signal
import socket
import sys
import time
from contextlib import contextmanager
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
from click.testing import CliRunner

import acquisition
import calib
from acquisition.devices.controllers.linuxcnc import sampler
from acquisition.devices.operator import Operator
from procedures.main import main
from tests.acquisition.runs.linuxcnc_configs import linear_delta
from tests.acquisition.runs.linuxcnc_scenarios import at_the_machine, halcmd, motors
from tests.acquisition.runs.with_linuxcnc import linuxcnc
from tests.calib.formats.helpers import imported

MASSES, VISCOUS, COULOMB = (2.0, 3.0, 4.0), (20.0, 30.0, 25.0), (4.0, 6.0, 5.0)
# The first force is in N on a signal, and the others are currents on pins that nothing else reads.
FORCES = ["q1=force0", "q2=total1.out*8", "q3=total2.out*-8"]
GAINS = (1, 8, -8)


def with_carriages(ini):
    """Add force = mass·(a + g) + viscous·v + coulomb·sign(v), with lengths in mm.

    The joint's feedback is one cycle behind the motor's command, so the rate is moved back by half a cycle to match it.
    """

    def names(*stems):
        return "names=" + ",".join(f"{stem}{n}" for stem in stems for n in range(3))

    hal = f"loadrt ddt {names('v', 'a')}\nloadrt sum2 {names('centred', 'smooth', 'total')}\n"
    hal += f"loadrt scale {names('steep')}\nloadrt limit1 {names('sign')}\n"
    for n, (mass, viscous, coulomb, gain) in enumerate(zip(MASSES, VISCOUS, COULOMB, GAINS, strict=True)):
        hal += "".join(
            f"addf {stem}{n} servo-thread\n"
            for stem in ("v", "a", "centred", "steep", "sign", "smooth", "total")
        )
        hal += f"""net motor{n} v{n}.in
net rate{n} v{n}.out a{n}.in centred{n}.in0
net change{n} a{n}.out smooth{n}.in1 centred{n}.in1
net centred{n} centred{n}.out steep{n}.in smooth{n}.in0
setp centred{n}.gain1 -0.0005
net steep{n} steep{n}.out sign{n}.in
net sign{n} sign{n}.out total{n}.in0
net smooth{n} smooth{n}.out total{n}.in1
setp steep{n}.gain 1e6
setp sign{n}.min -1
setp sign{n}.max 1
setp smooth{n}.gain0 {viscous / 1000}
setp smooth{n}.gain1 {mass / 1000}
setp smooth{n}.offset {mass * 9.81}
setp total{n}.gain0 {coulomb / gain}
setp total{n}.gain1 {1 / gain}
"""
    with Path("machine.hal").open("a") as file:
        file.write(hal + "net force0 total0.out\n")
    return ini


def machine_file(ini, bodies="", **ranges):
    """Write the imported machine, with a workspace around the place where homing leaves it."""
    machine = imported(Path(ini))
    text = re.sub(r"(?ms)^\[workspace\].*?(?=^\[|\Z)", "", machine.text) + "\n[workspace]\n"
    Path("m.toml").write_text(
        text.replace("[workspace]\n", f"{bodies}\n[workspace]\n")
        + "".join(f"{name} = {span}\n" for name, span in ranges.items())
    )
    return "m.toml"


def small_delta():
    ini = with_carriages(linear_delta(*["in place"] * 3))
    return ini, machine_file(
        ini,
        '[dynamics]\nmotor_inertia = false\nbodies.rest = { on = ["platform", "rod_*"], symmetry = "massless" }',
        x=[-40, 40],
        y=[-40, 40],
        z=[70, 130],
    )


def ask(query):
    with socket.create_connection(("127.0.0.1", 5007), 30) as panel, panel.makefile() as replies:
        panel.sendall(f"hello EMC panel 1.0\r\nget {query}\r\n".encode())
        return next(line for line in replies if line.startswith(query.upper())).split()[1]


def hal_layout():
    return halcmd("list", "sig"), halcmd("list", "funct"), halcmd("list", "pin")


def measure(url, machine, folder="run", **more):
    plan = {"rate": 200, "acceleration": 1500, "period": 1.0, "harmonics": 1, "seconds": 3}
    return acquisition.measure_dynamics(
        machine, folder, controller=url, **{"forces": FORCES, "yes": True} | plan | more
    )


@contextmanager
def during_the_motion(actions):
    """Call each of the `actions` with halsampler's process, so many seconds after a program has begun."""
    take, begun = sampler.Sampler.take, []

    def take_and_act(self):
        begun.append(time.monotonic())
        if actions and begun[-1] - begun[0] > min(actions):
            actions.pop(min(actions))(self._reader)
        return take(self)

    with mock.patch.object(sampler.Sampler, "take", take_and_act):
        yield


def masses_and_friction(url, machine):
    """The command gives back what HAL was given, and the machine has kept the plan's timing."""
    arguments = ["measure", "dynamics", machine, "--controller", url, "--out", "run", "--yes", "--no-report"]
    plan = ["--rate=200", "--acceleration=1500", "--period=1.2", "--harmonics=2", "--seconds=4.5"]
    run = CliRunner().invoke(main, [*arguments, *plan, *(f"--force={force}" for force in FORCES)])
    assert run.exit_code == 0 and "The motion took" not in run.output and "overran" not in run.output, (
        run.output
    )
    result = calib.load_result("run")
    assert result.verdict == "good"
    for stem, values in {"mass": MASSES, "viscous": VISCOUS, "coulomb": COULOMB}.items():
        found = result.parameters.loc[[f"{stem}_q{n}" for n in (1, 2, 3)], "value"]
        np.testing.assert_allclose(found, values, rtol=0.005)
    planned = calib.plan_excitation(machine, rate=200, acceleration=1500, period=1.2, harmonics=2, periods=2)
    miss = distance_from(planned, calib.read_table("run/data/dynamics.csv"))
    assert miss < 0.05  # Blending cuts the corners, so the motion runs about 0.6 % fast.


def distance_from(planned, log):
    """Return how far the logged joints get from the planned ones, as a share of their travel, at the best delay."""
    joints = [name for name in planned if name.startswith("q")]
    misses = (
        max(np.abs(np.interp(log["t"] - delay, planned["t"], planned[q]) - log[q]).max() for q in joints)
        for delay in np.arange(-0.2, 0.8, 0.002)
    )
    return min(misses) / np.ptp(planned[joints], axis=0).max()


def refusals(url, machine):
    """Nothing moves if a pin or the consent is lacking."""
    before = motors()
    for said, options in {
        "no pin or signal 'forse0'.*force0": {"forces": ["q1=forse0", *FORCES[1:]]},
        "of the type bit": {"forces": ["q1=enable", *FORCES[1:]]},
        "input that nothing drives": {"forces": ["q1=comp.5.in0", *FORCES[1:]]},
    }.items():
        with pytest.raises(calib.InputError, match=said):
            measure(url, machine, "refused", **options)
    with (
        mock.patch(
            "acquisition.runs.dynamics_recording.Operator", lambda *_, **__: Operator(read_line=lambda _: "n")
        ),
        pytest.raises(acquisition.Paused),
    ):
        measure(url, machine, "refused")
    assert list(motors()) == list(before)


def interrupt_and_overrun(url, machine):
    """Ctrl-C stops the machine, and keeps the samples, the modes and the user's program. A stall loses samples."""
    signal.signal(
        signal.SIGINT, signal.default_int_handler
    )  # A shell's background job starts with it ignored.
    Path("part.ngc").write_text("M2\n")
    at_the_machine("mode auto", "open /mnt/part.ngc", "mode mdi", "mdi G20 G61")
    actions = {
        0.7: lambda reader: reader.send_signal(signal.SIGSTOP),
        1.2: lambda reader: reader.send_signal(signal.SIGCONT),
        1.7: lambda _: signal.raise_signal(signal.SIGINT),
    }
    with (
        during_the_motion(actions),
        mock.patch.object(sampler, "BUFFER_SECONDS", 0.1),
        pytest.raises(KeyboardInterrupt) as stopped,
    ):
        measure(url, machine, "my run")
    assert stopped.value.__notes__ == ["The machine was told to stop."]
    assert halcmd("getp", "motion.motion-enabled").strip() == "FALSE"
    assert {"G94", "G20", "G61"} <= at_the_machine()
    assert ask("program") == "/mnt/part.ngc"
    kept = calib.read_table("my run/data/dynamics.csv")
    assert len(kept) > 500 and kept["t"].diff().max() > 0.1
    # On both sides of the gap the samples lie on the planned curve, so the lost ones were counted rightly.
    planned = calib.plan_excitation(machine, rate=200, acceleration=1500, period=1.0, harmonics=1, periods=1)
    gap_end = kept["t"][kept["t"].diff().idxmax()]
    assert distance_from(planned, kept[kept["t"] < gap_end + 0.1]) < 0.05


def dynamics_of_a_delta():
    ini, machine = small_delta()
    # LinuxCNC has a /tmp of its own here, and must see the copy of a program whose path has a space.
    shared_folder = mock.patch("tempfile.tempdir", "/mnt")
    with linuxcnc(ini) as url, shared_folder, mock.patch("acquisition.safety.mover._FIRST_MOVE_FEED", 1500):
        before = hal_layout()
        for part in (refusals, masses_and_friction, interrupt_and_overrun):
            part(url, machine)
            assert hal_layout() == before
            # Careless removal of the sampler kills the servo thread, which then times no more cycles.
            assert len({halcmd("getp", "servo-thread.time") for _ in range(4)}) > 1


SCENARIOS = {"dynamics_of_a_delta": dynamics_of_a_delta}


if __name__ == "__main__":
    SCENARIOS[sys.argv[1]]()
