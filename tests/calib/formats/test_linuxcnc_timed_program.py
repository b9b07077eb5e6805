"""The excitation as G-code. The real LinuxCNC runs it in tests/acquisition/runs/linuxcnc_dynamics.py."""

import re
from pathlib import Path

import numpy as np
import pytest

import calib
from calib.formats.controllers.linuxcnc.timed_program import MotionLimits, limit_keys, timed_program
from calib.motion.pose_arguments import timed_table
from tests.acquisition.runs.linuxcnc_configs import linear_delta
from tests.machines import TEXTS, machine

T = np.arange(0, 2.001, 0.004)


def swing(subject, coordinate, size):
    """One cycle of 2 s in a coordinate of the pose, from rest to rest."""
    poses = np.tile(subject.kinematics.home_pose(), (len(T), 1))
    poses[:, coordinate] += size * (1 - np.cos(np.pi * T))
    return timed_table(subject, T, subject.kinematics.inverse(poses, np.ones(6, dtype=bool)))


def limits(acceleration):
    return MotionLimits({key: acceleration if "ACC" in key[1] else 500 for key in limit_keys(6)})


def moves_in(text):
    """Return the time at the end of each move in inverse-time mode, and its X."""
    x, feed = np.array(re.findall(r"G1 X(\S+).* F(\S+)", text.partition("G93")[2]), float).T
    return np.cumsum(60 / feed), x


def test_the_feeds_give_the_planned_times():
    subject = machine("hexapod")
    program = timed_program(subject, swing(subject, 0, 20), limits(1000), 2)
    times, x = moves_in(program.text())
    assert times[-1] == pytest.approx(2) and program.cautions() == []
    np.testing.assert_allclose(x, 20 * (1 - np.cos(np.pi * times)), atol=1e-4)


def test_what_linuxcnc_would_slow_down_is_refused():
    subject = machine("hexapod")
    with pytest.raises(calib.InputError, match=r"1\.32 times LinuxCNC's MAX_ACCELERATION in \[AXIS_X\]"):
        timed_program(subject, swing(subject, 0, 20), limits(300), 2)
    turning = swing(subject, 5, 3)
    with pytest.raises(calib.InputError, match="--ini"):
        timed_program(subject, turning, MotionLimits({}), 2)
    with pytest.raises(calib.InputError, match="too long for this motion"):
        timed_program(
            subject, turning, MotionLimits(limits(1000).values | {("AXIS_C", "MAX_ACCELERATION"): 65}), 2
        )
    # At 3π deg/s and half of 200 deg/s², the machine can stop within a move of 0.094 s.
    program = timed_program(subject, turning, limits(200), 2)
    assert np.median(np.diff(program.times)) == pytest.approx(0.094, abs=0.003) and program.cautions()


@pytest.mark.slow
def test_the_command_prints_a_program(cli):
    Path("m.toml").write_text(TEXTS["linear-delta"])
    plan = (
        "plan",
        "excitation",
        "m.toml",
        "--period=2",
        "--periods=1",
        "--harmonics=1",
        "--acceleration=900",
    )
    run = cli(*plan, "--rate=100", "--to=linuxcnc", "--ini", linear_delta(*["switch"] * 3))
    assert moves_in(run.stdout)[0][-1] == pytest.approx(6, abs=1e-3)
    Path("machine.ini").write_text(Path("machine.ini").read_text().replace("VELOCITY = 500", "VELOCITY = 50"))
    assert "VELOCITY in [" in cli(*plan, "--rate=100", "--to=linuxcnc", "--ini=machine.ini", code=2).stderr
