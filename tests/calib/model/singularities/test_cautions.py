"""Every command that takes a goal, a path or a log tells of a singularity, and so does Python."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest

import acquisition
import calib
from acquisition.safety.guard import Guard
from calib.formats.correction.gcode import ProgramOptions, correct_program
from calib.model.commanded_poses import POSE
from tests import machines
from tests.book_machines import RADIAL_UPU, TWO_RPR, machine_of

START, DIRECTION = np.array([800.0, 916.0]), np.array([np.cos(np.radians(200)), np.sin(np.radians(200))])
RPR = TWO_RPR + "[workspace]\nx = [650, 950]\ny = [800, 1000]\nyaw = [-48, -32]\n"
# The hexapod is regular at both poses, and on the side of [home]. The straight move between them crosses twice.
THERE, BACK = np.array([0, 0, 400, 0, 0, 80.0]), np.array([0, 0, 400, 0, 0, 280.0])


@pytest.fixture(autouse=True)
def no_unexpected_warning():
    with warnings.catch_warnings(action="error", category=calib.SingularityWarning):
        yield


def book_poses(distances):
    x, y = (START + np.reshape(distances, (-1, 1)) * DIRECTION).T
    return pd.DataFrame({"x": x, "y": y, "yaw": -40.0})


def book_log(length, rows, noise=0.0):
    """The joints of the 2-RPR on the book's line, from its geometry."""
    t = np.linspace(0, 1, rows)
    middle = book_poses(length * (1 - np.cos(np.pi * t)) / 2)[["x", "y"]].to_numpy() @ [1, 1j]
    half = 200 * np.exp(np.radians(-40) * 1j)
    joints = [np.angle(middle - half, deg=True), abs(middle - half), abs(middle + half - 1000)]
    joints = joints + noise * np.random.default_rng(0).normal(size=(3, rows))
    return pd.DataFrame({"t": t} | dict(zip(("q1", "q2", "q3"), joints, strict=True)))


def test_ik_warns_of_a_goal_beyond_a_singularity_and_names_its_line(cli, tmp_path):
    (tmp_path / "m.toml").write_text(machines.TEXTS["hexapod"])
    (tmp_path / "goals.csv").write_text("x,y,z,roll,pitch,yaw\n0,0,388,0,0,80\n0,0,388,0,0,100\n")
    run = cli("ik", "m.toml", "goals.csv")
    assert len(run.stdout.splitlines()) == 3
    (message,) = run.stderr.splitlines()
    assert message.startswith("Warning: goals.csv, line 3: ") and "drive singularity" in message


def test_python_is_warned_at_the_callers_line():
    machine = machine_of(TWO_RPR)
    machine.forward(machine.inverse(book_poses([0, 300, 600])))
    with pytest.warns(calib.SingularityWarning, match="line 3: .* crosses a drive singularity") as caught:
        machine.inverse(book_poses([0, 1500]))
    assert caught[0].filename == __file__
    with pytest.warns(calib.SingularityWarning, match="at or near a singularity"):
        machine.inverse(book_poses([661]))


def test_a_constraint_singular_home_is_told_with_every_goal():
    with pytest.warns(calib.SingularityWarning, match=r"\[home\] is at a constraint singularity"):
        joints = machine_of(RADIAL_UPU).inverse(pd.DataFrame({"x": [30], "y": [10], "z": [400]}))
    assert joints["q1"][0] == pytest.approx(np.linalg.norm([30 - 200, 10, 400]))


@pytest.mark.parametrize("rows", [24, 51, 400])
def test_fk_tells_that_the_joints_of_a_motion_run_into_a_singularity(rows):
    machine = machine_of(TWO_RPR)
    machine.forward(book_log(550, rows))
    with pytest.warns(calib.SingularityWarning, match="singularity"):
        machine.forward(book_log(1500, rows))


def test_the_guard_refuses_a_move_that_crosses_twice():
    machine = machines.machine("hexapod")
    guard, ends = Guard(machine, np.ones(6, dtype=bool)), np.array([THERE, BACK])
    assert machine.kinematics.in_home_mode(machine.kinematics.inverse(ends, guard.axes)).all()
    assert "singularity" in guard.objection([THERE, BACK], in_workspace=False)
    assert not guard.objection([THERE, -THERE * [1, 1, -1, 1, 1, 1]], in_workspace=False)


@pytest.mark.slow
def test_the_guard_refuses_a_crossing_that_has_no_sign():
    machine = machine_of(RADIAL_UPU.replace("x = 0\n", "x = 40\n"))
    guard = Guard(machine, np.isin(POSE, ["x", "y", "z"]))
    start, beside, across = (np.array([x, y, 400, 0, 0, 0.0]) for x, y in ((40, 0), (0, 40), (-37, 0)))
    assert not guard.objection([start, beside])
    assert "singularity" in guard.objection([start, across], in_workspace=False)


@pytest.mark.slow
def test_a_pose_beyond_a_constraint_singularity_is_not_just_called_out_of_reach(tmp_path):
    # Chapter 9's sample pose, (54°, 53°, 10°) about x, y and z, lies beyond the singularity of the 3-CPU wrist.
    wrist, pose = machines.machine("3-cpu"), {"roll": 68.061, "pitch": 18.772, "yaw": 51.246}
    with pytest.raises(calib.InputError, match="crosses a constraint singularity"):
        wrist.inverse(pd.DataFrame([pose]))
    with pytest.raises(calib.InputError, match="beyond a constraint singularity"):
        calib.plan_path(wrist, pose, rate=100, acceleration=1000)
    guard = Guard(wrist, np.isin(POSE, list(pose)))
    assert "singularity" in guard.objection(
        [np.zeros(6), np.array([0, 0, 0, *pose.values()])], in_workspace=False
    )
    (program := tmp_path / "part.ngc").write_text("G1 A0 B0 C0 F600\nG1 A68.061 B18.772 C51.246\n")
    with pytest.raises(calib.InputError, match="line 2: this move meets a constraint singularity"):
        correct_program(
            wrist, wrist, program.read_text(), "part.ngc", ProgramOptions(0.01, np.zeros(3), np.nan, np.nan)
        )
    with pytest.raises(calib.InputError) as refusal:
        machines.machine("five-bar").inverse(pd.DataFrame({"x": [0], "y": [900]}))
    assert "singularity" not in str(refusal.value)


def test_fk_names_the_singularity_at_which_wrong_joints_stop_closing():
    log = book_log(1500, 100)
    with pytest.raises(calib.InputError, match="run into a singularity"):
        machine_of(TWO_RPR).forward(log.assign(q3=log["q3"] - 2))


@pytest.fixture(scope="module")
def rpr_result():
    machine, rng = machine_of(RPR), np.random.default_rng(0)
    poses = pd.DataFrame({name: rng.uniform(*span, 20) for name, span in machine.workspace.items()})
    table = machine.inverse(poses).join(poses[["x", "y"]] + 0.01 * rng.normal(size=(20, 2))).assign(z=0.0)
    return calib.fit(machine, table, validate=False)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*(verdict|weak)")
def test_correct_warns_of_targets_and_refuses_a_program_that_crosses(rpr_result, tmp_path):
    calib.correct(rpr_result, book_poses([0, 500]))
    with pytest.warns(calib.SingularityWarning, match="line 3: .*singularity"):
        calib.correct(rpr_result, book_poses([0, 1500]))
    (program := tmp_path / "part.ngc").write_text("G1 X800 Y916 C-40 F600\nG1 X700\n")
    calib.correct_program(rpr_result, program)
    program.write_text("G1 X800 Y916 C-40 F600\nG1 X700\nG1 X-609 Y403\n")
    with pytest.raises(calib.InputError, match="line 3: this move meets a drive singularity"):
        calib.correct_program(rpr_result, program)
    program.write_text("G1 X-609 Y403 C-40 F600\nG1 X-600\n")
    with pytest.warns(calib.SingularityWarning, match="line 1: .*singularity"):
        calib.correct_program(rpr_result, program)


@pytest.mark.slow
def test_fit_and_check_warn_of_commanded_poses_beyond_a_singularity(rpr_result):
    poses = book_poses(np.append(np.linspace(0, 400, 11), 1200)) + np.outer(np.arange(12) % 3, [0, 40, 3])
    table = poses.add_prefix("goal_").join(poses[["x", "y"]]).assign(z=0.0)
    with pytest.warns(calib.SingularityWarning, match="line 13: .*singularity"):
        calib.check(rpr_result, table)
    with (
        pytest.warns(calib.SingularityWarning, match="line 13: .*singularity"),
        pytest.raises(calib.FitError),
    ):
        calib.fit(machine_of(RPR), table, validate=False)


@pytest.mark.slow
def test_a_path_to_the_far_side_is_refused():
    with pytest.raises(calib.CalibError, match="singularity"):
        calib.plan_path(machine_of(RPR), "x=-609,y=403,yaw=-40", rate=100, acceleration=1000)


@pytest.mark.slow
def test_a_log_through_a_singularity_is_told_by_identify_predict_and_check(tmp_path):
    (file := tmp_path / "m.toml").write_text(RPR)
    model = calib.identify_dynamics(file, acquisition.measure_dynamics(file, tmp_path / "run", simulate=True))
    assert np.isfinite(calib.predict(model, book_log(550, 1000))).all(axis=None)
    # Noise, smoothing and a wrong geometry all blur the crossing, which is then a warning and not a refusal.
    for rows, noise, offset in (
        (1000, 0, 0),
        (1000, 0.02, 0),
        (100, 0.002, 0),
        (1000, 0, 0.5),
        (1000, 0, -0.5),
    ):
        log = book_log(1500, rows, noise)
        log = log.assign(q3=log["q3"] + offset, tau1=np.sin(log["t"]), f2=np.cos(log["t"]), f3=log["t"])
        for use in (calib.predict, calib.check, lambda _, log: calib.identify_dynamics(file, log)):
            with pytest.raises(
                (calib.InputError, calib.SingularityWarning), match=r"the motion .* singularity"
            ) as told:
                use(model, log)
            line = int(re.search(r"line (\d+)", str(told.value))[1])
            assert line / rows == pytest.approx(np.arccos(1 - 661.8 / 750) / np.pi, abs=0.04)
