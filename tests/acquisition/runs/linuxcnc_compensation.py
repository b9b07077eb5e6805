"""Scenarios with compensation files on the real LinuxCNC. Each runs inside private namespaces, in an empty folder.

The drives are ideal, so the mechanism's errors are formulas here: they give a leg's true length from its motor's
own position and the direction in which that last moved.
"""

import json
import re
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import acquisition
import calib
from calib.model.machine_file import parse_machine, with_values
from tests.acquisition.runs.linuxcnc_configs import inch_hexapod, linear_delta
from tests.acquisition.runs.linuxcnc_scenarios import assert_refused, motors, pins, ready
from tests.acquisition.runs.with_linuxcnc import linuxcnc
from tests.calib.formats.helpers import imported

FEED = 20000
LOST = np.array([0.3, 0.2, 0.1])  # the backlash of the delta's legs
POSES = np.array([[0, 0, 80, 0, 0, 0], [30, 0, 50, 0, 0, 0], [-10, 25, 20, 0, 0, 0.0]])
WANTED = '[[effects]]\nname = "scale"\n[[effects]]\nname = "backlash"\n'


def with_acceleration(ini, limit):
    """LinuxCNC's ramp can stop short of a shift by half the acceleration times the square of the servo period."""
    path = Path(ini)
    path.write_text(path.read_text().replace("MAX_ACCELERATION = 10000", f"MAX_ACCELERATION = {limit}"))
    return path


def visits(controller, poses, count, step):
    """Go to each pose, and on up and down by `step`. Yield each direction, the joints' values and the motors."""
    for pose in poses:
        controller.move(pose, FEED, 20)
        for direction in (1, -1):
            controller.move(pose + np.array([0, 0, step * direction, 0, 0, 0]), FEED, 20)
            yield direction, controller.joints(), motors(count)


def carriage_errors(url, machine, wear):
    """Measure a delta whose switches are near the motors' position 10, and whose backlash is `wear` times `LOST`.

    Return the machine as a run would use it, a table for a fit, and the largest error of a carriage's height.
    """
    with ready(url, machine) as controller:
        reading = controller.read_geometry()
        running = with_values(controller.machine_under(reading), controller.parameters_from_settings(reading))
        directions, shown, positions = map(np.array, zip(*visits(controller, POSES, 3, 2), strict=True))
        readings = [controller.as_joint_readings(row, running) for row in shown]
    heights = (positions - 10) * [1.003, 0.998, 1.001] + [317.3, 316, 316.8]
    heights -= directions[:, None] * wear * LOST / 2
    true_poses = imported(Path("machine.ini")).forward(pd.DataFrame(heights, columns=machine.joints))
    table = pd.DataFrame(readings, columns=machine.joints).assign(approach=directions).join(true_poses)
    return running, table, np.abs(heights - shown).max()


def fit_and_apply(url, machine, table, folder):
    wanting = parse_machine(machine.text + WANTED, "machine.toml")
    result = calib.fit(wanting, table, free="offset?", frame="base", validate=False)
    acquisition.apply(result.save(folder, report=False), url, yes=True, force=True)
    assert_refused(url, "Restart LinuxCNC")
    return result.machine


def two_calibrations_over_the_users_compensation():
    """A type 0 table and BACKLASH each correct a part. The second calibration starts from the first one's result."""
    ini = with_acceleration(linear_delta(*["switch"] * 3), 2500)
    Path("screw.txt").write_text("200 200.05 200.15\n400 400.25 400.35\n")
    text = ini.read_text()
    for joint, entry in enumerate(("COMP_FILE = screw.txt", "BACKLASH = 0.05", "HOME_LATCH_VEL = -2")):
        text = text.replace(f"[JOINT_{joint}]\n", f"[JOINT_{joint}]\n{entry}\n")
    ini.write_text(text)
    with linuxcnc(str(ini)) as url:
        machine, table, before = carriage_errors(url, imported(ini), 1)
        machine = fit_and_apply(url, machine, table, "first")
    once = ini.read_text()
    with linuxcnc(str(ini)) as url:
        assert acquisition.apply("first", url, yes=True, force=True) is None
        machine, table, worn = carriage_errors(url, machine, 1.5)
        assert not machine.effects
        machine = fit_and_apply(url, machine, table, "second")
    with linuxcnc(str(ini)) as url:
        after = carriage_errors(url, machine, 1.5)[2]
        print(
            f"The largest errors are {before:.4f} mm at first, {worn:.4f} mm after wear and {after:.4f} mm at last."
        )
        # A switch is latched to within one servo period, which is 0.002 mm.
        assert before > 0.5 and worn == pytest.approx(LOST.max() / 4, abs=0.01) and after < 0.01
        with pytest.raises(calib.RejectedError, match="has changed since the measurements"):
            acquisition.apply("first", url, yes=True)
        for table_file in Path().glob("calib-*.comp"):
            table_file.unlink()
        acquisition.rollback("second", url, yes=True)
        assert sorted(ini.read_text().splitlines()) == sorted(once.splitlines())
        # The release's backups hold the settings alone.
        backup = next(Path("first/backups").glob("*.json"))
        stored = json.loads(backup.read_text())
        del stored["compensation"]
        backup.write_text(json.dumps(stored))
        acquisition.rollback("first", url, yes=True)
        assert_refused(url, "Restart LinuxCNC")
    assert re.sub(r"0{6}\n# HOME_OFFSET before.*", "", ini.read_text()) == text


def a_wave_in_inches():
    """An update behind LinuxCNC's back stops the driver. After a restart, the motors follow the wave."""
    ini = with_acceleration(inch_hexapod(), 100)
    effects = (
        '[[effects]]\nname = "cyclic"\njoint = "q1"\nperiod = 40\ncosine = 0.2\n'
        '[[effects]]\nname = "backlash"\njoint = "q1"\nsize = 0.1\n'
    )
    machine = parse_machine(imported(ini).text + effects, "machine.toml")
    poses = np.array([[0, 0, z, 0, 0, 0.0] for z in (500, 513)])
    with linuxcnc(str(ini)) as url:
        with ready(url):
            calib.export(machine, "linuxcnc", update=ini)
        with pytest.raises(calib.DeviceError, match="shifts the motor of joint 0"), ready(url) as controller:
            controller.move(poses[0], FEED, 20)
    with linuxcnc(str(ini)) as url, ready(url) as controller:
        for direction, joints, motor_positions in visits(controller, poses, 6, 2):
            lengths = (29.7466 + motor_positions) * 25.4
            lengths[0] += 0.2 * np.cos(2 * np.pi * lengths[0] / 40) - direction * 0.05
            np.testing.assert_allclose(lengths, joints, rtol=0, atol=0.002)
            assert not pins("joint.{}.backlash-corr", 6)[1:].any()


SCENARIOS = {
    scenario.__name__: scenario
    for scenario in (two_calibrations_over_the_users_compensation, a_wave_in_inches)
}

if __name__ == "__main__":
    SCENARIOS[sys.argv[1]]()
