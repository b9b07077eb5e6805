"""Scenarios for the real LinuxCNC. Each runs inside private namespaces, in an empty folder.

A motor's own position is the physical truth: homing changes what a joint reads there, and nothing else.
"""

import socket
import subprocess
import sys
import time
from contextlib import contextmanager
from pathlib import Path
from unittest import mock

import numpy as np
import pytest

import acquisition
import calib
from acquisition.devices.controllers.base import move_length
from acquisition.devices.operator import Operator
from acquisition.runs.wiring import controller_for
from tests.acquisition.runs.linuxcnc_configs import inch_hexapod, linear_delta
from tests.acquisition.runs.with_linuxcnc import linuxcnc
from tests.calib.formats.helpers import calibrated, imported

LOW = np.array([0, 0, 20.0, 0, 0, 0])
CHANGES = np.array([2.0, -1.0, 0.5])


def halcmd(*words):
    return subprocess.run(["halcmd", *words], capture_output=True, text=True, check=True).stdout


def pins(form, count=3):
    return np.array([float(halcmd("getp", form.format(joint))) for joint in range(count)])


def motors(count=3):
    return pins("joint.{}.motor-pos-fb", count)


def at_the_machine(*commands):
    """Do as the operator would, through a connection of its own. Return the G-code modes afterwards."""
    lines = ["hello EMC panel 1.0", "set enable EMCTOO", "set set_wait done", *(f"set {c}" for c in commands)]
    with socket.create_connection(("127.0.0.1", 5007), 30) as panel, panel.makefile() as replies:
        panel.sendall("\r\n".join([*lines, "set set_wait received", "get program_codes", ""]).encode())
        words = next(line for line in replies if line.startswith("PROGRAM_CODES")).split()
    return {word for word in words if word.startswith("G")}


@contextmanager
def ready(url, machine=None):
    with controller_for(url, machine or imported(Path("machine.ini")), Operator(yes=True)) as controller:
        controller.home()
        yield controller


def motors_when_low(url):
    """Begin as a measurement does, and return where the motors stand at one and the same commanded pose."""
    with ready(url) as controller:
        controller.move(LOW, 20000, 20)
    return motors()


def assert_shifted(url, before, changes):
    np.testing.assert_allclose(motors_when_low(url), before - changes, rtol=0, atol=0.01)


def assert_refused(url, advice):
    before = motors()
    with pytest.raises(calib.DeviceError, match=advice):
        motors_when_low(url)
    assert list(motors()) == list(before)


def without_ini(url):
    return url.partition("?")[0]


def delta_with_result(*methods):
    ini = linear_delta(*methods)
    offsets = {f"offset{n}": change for n, change in enumerate(CHANGES, start=1)}
    calibrated(imported(Path(ini)), **offsets).save("run", report=False)
    return ini


def apply_that_fails_late(url):
    """Apply, with a fault after the machine has been homed to the new offsets."""
    fault = mock.patch("acquisition.runs.write_back._verify_model", side_effect=KeyboardInterrupt)
    with fault, pytest.raises(calib.DeviceError, match="old geometry is restored"):
        acquisition.apply("run", url, yes=True)


def switches():
    """The legs are homed again each time. A fourth joint without a switch keeps its place and its value."""
    with linuxcnc(delta_with_result("switch", "switch", "switch", "in place")) as url:
        before = motors_when_low(without_ini(url))
        at_the_machine("mdi G53 G0 A300")
        fourth = motors(4)[3]
        apply_that_fails_late(url)
        assert_shifted(url, before, 0)
        acquisition.apply("run", url, yes=True)
        assert_shifted(url, before, CHANGES)
        assert (motors(4)[3], pins("joint.{}.pos-fb", 4)[3]) == pytest.approx((fourth, 300), abs=1e-3)


def no_switches():
    """The new offsets take effect where the machine stands."""
    with linuxcnc(delta_with_result(*["in place"] * 3)) as url:
        before = motors_when_low(url)
        assert_shifted(url, before, 0)
        assert_shifted(without_ini(url), before, 0)
        apply_that_fails_late(url)
        assert_shifted(url, before, 0)
        acquisition.apply("run", url, yes=True)
        np.testing.assert_allclose(motors(), before, atol=1e-3)
        assert_shifted(url, before, CHANGES)
        np.testing.assert_allclose(pins("ini.{}.home"), 316.5)
        acquisition.rollback("run", url, yes=True)
        assert_shifted(url, before, 0)


def volatile_home():
    """Switching off unhomes these joints, and then only the operator can find their place again."""
    with linuxcnc(delta_with_result(*["volatile"] * 3)) as url:
        before = motors_when_low(url)
        acquisition.apply("run", url, yes=True)
        assert list(motors()) == list(before)
        assert_refused(url, "bring joints 0, 1, 2 to the very place")
        assert_refused(without_ini(url), "Home it at the machine")


def absolute_encoders():
    """These are homed once for each start of LinuxCNC."""
    ini = delta_with_result(*["absolute"] * 3)
    with linuxcnc(ini) as url:
        before = motors_when_low(url)
        assert_shifted(url, before, 0)
        assert_shifted(without_ini(url), before, 0)
        acquisition.apply("run", url, yes=True)
        assert_refused(url, "restart LinuxCNC")
        acquisition.rollback("run", url, yes=True)
        assert_shifted(url, before, 0)
        acquisition.apply("run", url, yes=True)
    with linuxcnc(ini) as url:
        assert_shifted(url, before, CHANGES)


def mixed_with_an_index():
    """After a write, the operator is told to home, and no run starts until that is done."""

    def home_all():
        at_the_machine("machine on", "mode manual", "teleop_enable off", "set_wait received", "home -1")
        while halcmd("getp", "joint.1.index-enable").strip() != "TRUE":
            time.sleep(0.01)
        halcmd("setp", "joint.1.index-enable", "0")  # the index pulse
        while halcmd("getp", "motion.is-all-homed").strip() != "TRUE":
            time.sleep(0.01)

    with linuxcnc(delta_with_result("switch", "index", "in place")) as url:
        home_all()
        before = motors_when_low(url)
        assert_shifted(url, before, 0)
        acquisition.apply("run", url, yes=True)
        assert list(motors()) == list(before)
        assert_refused(url, "bring joints 1, 2 to the very place")
        home_all()
        assert motors_when_low(url)[0] == pytest.approx(before[0] - CHANGES[0], abs=0.01)


def rotations_in_inches():
    """A rotation takes its time, however small the shift that goes with it. Then new pins are written and loaded."""
    ini = inch_hexapod()
    machine = imported(Path(ini))
    with linuxcnc(ini) as url:
        with ready(url) as controller:
            for shift, turn in ((0.05, 3), (0, -3), (1e-4, 3), (1, -3)):
                start, began = controller.pose(), time.monotonic()
                end = start + np.array([shift, 0, 0, turn, 0, 0])
                controller.move(end, 900, 20)
                assert time.monotonic() - began > 60 * move_length(machine, controller.axes, start, end) / 900
                np.testing.assert_allclose(controller.pose(), end, atol=1e-3)
        at_the_machine("mdi G43.1 Z1")
        assert_refused(url, "G49")
        at_the_machine("mdi G49")
        result = calibrated(machine, base1_x=0.8, top3_z=-0.5, offset1=0.7)
        before = pins("joint.{}.motor-offset", 6)
        acquisition.apply(result.save("run", report=False), url, yes=True)
        assert pins("joint.{}.motor-offset", 6) - before == pytest.approx(
            [-0.7 / 25.4, 0, 0, 0, 0, 0], abs=1e-4
        )
    with linuxcnc(ini):
        assert float(halcmd("getp", "genhexkins.base.0.x")) == pytest.approx(-22.95 + 0.8 / 25.4, abs=1e-4)


def modes_and_probing():
    """Offsets and modes change neither a move nor a probing, and are as before afterwards, even after a fault."""
    with linuxcnc(linear_delta(*["in place"] * 3)) as url:
        halcmd("setp", "comp.6.in1", f"{motors_when_low(url)[0] - 0.2}")
        at_the_machine("mdi G10 L2 P1 X5 Z-7 R30", "mdi G92 Z3", "mdi G43.1 Z2")
        for codes, fault in (("G20 G91 G93", None), ("G20 G91 G93", "miss"), ("G20 G90 G94", "estop")):
            found = at_the_machine("machine on", "mode mdi", f"mdi G80 {codes}")
            with ready(url) as controller:
                controller.move(LOW, 20000, 20)
                if fault == "miss":
                    with pytest.raises(calib.DeviceError, match=r"without making contact|touched nothing"):
                        controller.probe(LOW, 0.1)
                    assert controller.stop()
                    assert controller.pose()[2] == pytest.approx(19.9, abs=1e-3)
                else:
                    assert controller.probe(LOW, 1)[:3] == pytest.approx([0, 0, 19.8], abs=0.005)
                    controller.move(LOW, 20000, 20)
                if fault == "estop":
                    at_the_machine("estop on")
            # After an emergency stop nothing can be sent, so the last move's codes stay.
            changed = at_the_machine() ^ found
            assert changed == ({"G53", "G1", "G80"} if fault == "estop" else set()), (fault, changed)


SCENARIOS = {
    scenario.__name__: scenario
    for scenario in (
        switches,
        no_switches,
        volatile_home,
        absolute_encoders,
        mixed_with_an_index,
        rotations_in_inches,
        modes_and_probing,
    )
}

if __name__ == "__main__":
    SCENARIOS[sys.argv[1]]()
