import json

import numpy as np
import pandas as pd
import pytest

import calib
from calib.dynamics.regressor import Motion, Regressor
from calib.errors import InputError
from calib.model.machine_file import parse_machine
from tests.calib.dynamics import axis
from tests.calib.dynamics.simulated_arm import arm, log, misses

SPRUNG = 'springs = ["q2"]'
# A slider and crank: the driven slider q1 turns the passive crank through a rod.
SLIDER_CRANK = """
[structure]
joints = ["q1"]
passive = ["crank"]
platform = "Rz(crank) tx(100)"
[[structure.rods]]
from = "tx(q1)"
to = "Rz(crank) tx(100)"
length = "300"
[home]
q1 = 283
crank = 90
[dynamics]
springs = ["crank"]
"""


def sprung_axis_log():
    logged = axis.log()
    return logged.assign(f1=logged.f1 + 400 * logged.q1 / 1000)


@pytest.mark.slow
def test_following_the_advice_on_an_undeclared_spring():
    warning = calib.identify_dynamics(axis.AXIS, sprung_axis_log()).warnings[0]
    assert warning["code"] == "spring" and warning["verdict"] != "good"
    line = warning["mend"].split("write ")[1].split(" under")[0]
    result = calib.identify_dynamics(
        parse_machine(f"{axis.TEXT}[dynamics]\n{line}", "m.toml"), sprung_axis_log()
    )
    assert (result.verdict, result.warnings) == ("good", [])
    assert result.parameters["value"].to_dict() == pytest.approx(axis.TRUTH | {"stiffness_q1": 400}, rel=0.02)
    assert result.parameters["unit"]["stiffness_q1"] == "N/m"


@pytest.mark.slow
def test_a_stiff_spring_is_not_taken_for_a_wrong_sign():
    logged = axis.log(tones=(0.5, 0.75), extra=lambda rate: -8 * np.sign(rate) - 30 * rate)
    codes = axis.codes(calib.identify_dynamics(axis.AXIS, logged.assign(f1=logged.f1 + 2 * logged.q1)))
    assert "spring" in codes and "reversed" not in codes


def test_a_spring_keeps_its_force_at_rest_with_friction_by_direction():
    sprung = parse_machine(f'{axis.TEXT}[dynamics]\nsprings = ["q1"]', "m.toml")
    result = calib.identify_dynamics(sprung, sprung_axis_log(), friction="direction")
    at_rest = pd.DataFrame({"t": np.arange(20) * 0.01, "q1": 50.0})
    assert calib.predict(result, at_rest)["f1"][0] == pytest.approx(400 * 0.05 + 4, abs=0.2)


def test_a_spring_on_no_joint_is_refused():
    with pytest.raises(InputError, match="'q9', which is no joint"):
        arm(dynamics='springs = ["q9"]')


def test_a_passive_joints_spring_gives_the_slope_of_its_energy():
    machine, angles = parse_machine(SLIDER_CRANK, "m.toml"), np.radians(np.linspace(60, 120, 401))
    sliders = 0.1 * np.cos(angles) + np.sqrt(0.3**2 - (0.1 * np.sin(angles)) ** 2)
    still = np.zeros((len(angles), 1))
    motion = Motion(np.column_stack([1000 * sliders, np.degrees(angles)]), still, still)
    forces = Regressor(machine).forces(motion, {"stiffness_crank": 3, "preload_crank": -2})
    slope = np.gradient(3 * angles**2 / 2 - 2 * angles, sliders)
    np.testing.assert_allclose(forces[1:-1, 0], slope[1:-1], rtol=1e-4)


@pytest.mark.slow
def test_a_straight_spring_beside_gravity_stays_straight():
    result = calib.identify_dynamics(arm(dynamics=SPRUNG), log(spring=lambda q: 20 * q - 5))
    assert result.parameters["value"][["stiffness_q2", "bias_q2"]].tolist() == pytest.approx(
        [20, -5], rel=0.03
    )
    assert result.parameters.filter(like="spring", axis=0).empty and result.verdict == "good"
    assert "no place for the spring of q2" in " ".join(calib.export(result, "urdf").notes)


@pytest.mark.slow
def test_a_curved_spring_is_stored_predicted_checked_and_exported(tmp_path):
    def spring(angle):
        return 20 * angle + 6 * angle**3

    assert 'springs = ["q2"]' in calib.identify_dynamics(arm(), log(spring=spring)).warnings[0]["mend"]
    folder = calib.identify_dynamics(arm(dynamics=SPRUNG), log(spring=spring)).save(
        tmp_path / "run", report=False
    )
    other = log(5, noise=0, spring=spring, reach=0.8)
    assert misses(calib.predict(folder, other), other).max() < 0.05
    assert calib.check(folder, other).to_dict()["rms"]["after"] < 0.2
    listed = json.loads(calib.export(folder, "json").text)["parameters"]
    assert {"stiffness_q2", "spring3_q2", "spring_low_q2", "spring_high_q2"} <= listed.keys()
    assert "CALIB_SPRING_HIGH_Q2" in calib.export(folder, "c-header").text


@pytest.mark.slow
def test_a_curve_goes_on_straight_beyond_the_log():
    logged = axis.log()
    logged["f1"] += 0.4 * logged.q1 + 2e-5 * logged.q1**3
    result = calib.identify_dynamics(
        parse_machine(f'{axis.TEXT}[dynamics]\nsprings = ["q1"]', "m.toml"), logged
    )
    near, far = (
        calib.predict(result, pd.DataFrame({"t": np.arange(20) * 0.01, "q1": q})) for q in (500.0, 1500.0)
    )
    assert "spring3_q1" in result.parameters.index and "straight line" in " ".join(far.attrs["notes"])
    assert far["f1"][0] - near["f1"][0] == pytest.approx(result.parameters["value"]["stiffness_q1"])
