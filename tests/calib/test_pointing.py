"""Machines that only rotate are judged in degrees, and nothing unknown is given as 0 mm."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import acquisition
import calib
from calib.arrays import rms
from calib.model.pointing import only_rotates
from tests import machines
from tests.simulate_pointing import ANGLES, EYE, PAN_TILT, Eye, machine_of, pan_tilt, read_angles, read_poses

LEVER = 'format = 1\nkind = "custom"\nstructure = { joints = ["q1"], platform = "Rz(q1) tx(300)" }'


def test_a_fixed_centre_is_recognised_wherever_the_tool_is():
    assert only_rotates(machine_of(PAN_TILT).kinematics)
    assert only_rotates(machine_of(PAN_TILT.replace('zero)"', 'zero) tx(150)"')).kinematics)
    assert not only_rotates(machine_of(LEVER).kinematics)
    assert not any(
        only_rotates(machines.machine(name).kinematics) for name in ("3-rps", "planar-3r", "hexapod")
    )


def test_the_budget_of_a_pan_tilt_head_agrees_with_its_closed_form():
    budget = calib.error_budget(machine_of(PAN_TILT), target=0.01)
    # Skew and zero each turn the tool by their own size, and the gain by its share of a tilt within ±50°.
    assert budget["orientation"] == pytest.approx(np.sqrt(0.1**2 + 0.1**2 + (0.002 * 50) ** 2 / 3), rel=0.01)
    assert budget["parameters"]["skew"]["wanted"] == pytest.approx(0.01 / np.sqrt(3))
    assert budget["parameters"]["gap"]["wanted"] is None
    assert 0 < budget["centre_wander"]["rms"] < budget["position"]["rms"] == pytest.approx(0.5)
    assert "deg per unit" in str(budget)


@pytest.mark.slow
def test_the_budget_of_the_eye_agrees_with_monte_carlo():
    rng, machine = np.random.default_rng(0), machine_of(EYE)
    errors = []
    for _ in range(60):
        joints, platform = Eye(rng).sample(rng, 10)
        nominal = Rotation.from_euler("xyz", machine.forward(joints)[ANGLES].to_numpy().copy(), degrees=True)
        errors.append(np.degrees((nominal * platform.inv()).magnitude()))
    budget = calib.error_budget(machine)
    assert budget["orientation"] == pytest.approx(rms(np.array(errors)), rel=0.12)
    assert budget["position"] is budget["centre_wander"] is None


@pytest.mark.slow
def test_a_plan_predicts_the_error_that_its_poses_leave():
    rng, machine = np.random.default_rng(1), machine_of(EYE)
    plan = calib.plan_poses(machine, "orientation", 8, frame="base")
    planned = Rotation.from_euler("xyz", plan.filter(regex="roll|pitch|yaw").to_numpy().copy(), degrees=True)
    errors = []
    for _ in range(20):
        eye = Eye(rng)
        table = read_angles(eye.joints(planned), planned, rng, noise=0.005)
        fitted = calib.fit(machine, table, frame="base", sigma="roll,pitch,yaw=0.005", validate=False).machine
        joints, platform = eye.sample(rng, 20)
        found = Rotation.from_euler("xyz", fitted.forward(joints)[ANGLES].to_numpy().copy(), degrees=True)
        errors.append(np.degrees((found * platform.inv()).magnitude()))
    assert plan.attrs["prediction"]["error"] == pytest.approx(rms(np.array(errors)), rel=0.2)
    assert "deg after 8 poses" in str(plan.attrs["prediction"])


@pytest.mark.slow
def test_angles_are_not_planned_for_a_model_that_cannot_turn():
    with pytest.raises(calib.InputError, match="no free parameter changes the tool's orientation"):
        calib.plan_poses(machines.machine("orthoglide"), "orientation", 3)


@pytest.mark.slow
def test_the_workspace_of_a_pan_tilt_head_is_a_square_of_angles():
    square = calib.dextrous_workspace(machine_of(PAN_TILT))
    assert square["coordinates"] == ["pitch", "yaw"]
    assert 100 - 2 * square["spacing"] < square["edge"] <= 100


@pytest.mark.slow
def test_results_of_the_eye_are_stored_and_compared_in_degrees(tmp_path):
    rng, machine = np.random.default_rng(2), machine_of(EYE)
    same, other = Eye(rng), Eye(rng)
    first, second, third = (
        calib.fit(machine, read_angles(*eye.sample(rng, 30), rng)) for eye in (same, same, other)
    )
    first.save(tmp_path / "run")
    first = calib.load_result(tmp_path / "run")
    assert first.to_dict()["tool"]["position"] is first.bound["position"] is None
    assert first.accuracy["position_std"].isna().all()
    assert first.plot_accuracy().axes[-1].get_ylabel() == "σ of orientation [deg]"
    assert calib.compare(first, second)["within_error_bars"]
    change = calib.compare(first, third)
    assert not change["within_error_bars"]
    assert change["position"] is None
    assert " deg rms" in str(change)
    third.save(tmp_path / "later")
    assert "the tool turns by" in str(calib.history(tmp_path / "run", tmp_path / "later"))


@pytest.mark.slow
def test_the_wander_of_the_centre_is_found_from_poses_and_not_from_angles():
    rng, machine = np.random.default_rng(3), machine_of(PAN_TILT)
    joints, platform = pan_tilt(rng, 60)
    pans = Rotation.from_euler("z", joints[["pan"]].to_numpy().copy(), degrees=True)
    centres = pans.apply([0.4, 0, 0])
    # The stillest point of the platform, by least squares.
    design = np.dstack([np.tile(np.eye(3), (60, 1, 1)), platform.as_matrix()]).reshape(-1, 6)
    true_wander = np.sqrt(np.linalg.lstsq(design, centres.ravel(), rcond=None)[1][0] / 60)
    found = calib.fit(machine, read_poses(joints, centres, platform, rng)).to_dict()["tool"]["centre_wander"]
    assert found["rms"] == pytest.approx(true_wander, rel=0.2)
    assert "Wander of the centre: not determined" in str(
        calib.fit(machine, read_angles(joints, platform, rng))
    )


@pytest.mark.slow
def test_positions_of_a_marker_give_a_derived_bound_on_the_orientation():
    rng = np.random.default_rng(4)
    eye = Eye(rng)
    joints, platform = eye.sample(rng, 50)
    result = calib.fit(machine_of(EYE), read_poses(joints, 0, platform, rng, with_angles=False))
    joints, platform = eye.sample(rng, 200)
    check = calib.check(result, read_angles(joints, platform, rng), new_setup=True)["bound"]
    assert not result.bound["orientation_measured"]
    assert check["within"] > 0.95


@pytest.mark.slow
def test_a_guided_run_reads_an_inclinometer_until_its_target_is_met(tmp_path):
    machine = machine_of(EYE)
    table = acquisition.measure_poses(
        machine, tmp_path / "run", reads="roll,pitch", frame="base", target=0.01, simulate=True, yes=True
    )
    assert {"roll", "pitch"} == set(table) & {"x", *ANGLES}
    assert len(table) < 40
    assert calib.fit(machine, table, frame="base").to_dict()["tables"][0]["kind"] == "orientation"
