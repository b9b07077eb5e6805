import numpy as np
import pytest

import calib
from tests.calib.dynamics.simulated_arm import COULOMB, arm, log, misses

pytestmark = pytest.mark.slow


def test_it_is_found_where_it_is_and_predicted_without_forces(tmp_path):
    growth = np.array([0, 0.15, 0.05])
    result = calib.identify_dynamics(arm(), log(load_friction=growth))
    values = result.parameters["value"]
    found = values.filter(like="load_friction").to_dict()
    assert found == pytest.approx({"load_friction_q2": 0.15, "load_friction_q3": 0.05}, abs=0.008)
    mean = result.to_dict()["model"]["load_friction"]["means"]["q2"]
    assert values["coulomb_q2"] - values["load_friction_q2"] * mean == pytest.approx(COULOMB[1], abs=0.1)
    other = log(5, noise=0, load_friction=growth)
    predicted = calib.predict(result.save(tmp_path / "run", report=False), other[["t", "q1", "q2", "q3"]])
    assert misses(predicted, other).max() < 0.03
    assert "CALIB_MEAN_LOAD_Q2" in calib.export(result, "c-header").text


def test_clean_logs_get_no_further_terms():
    for seed in range(12):
        result = calib.identify_dynamics(arm(), log(seed, noise=[0, 0.005, 0.02, 0.1][seed % 4]))
        assert result.parameters.filter(like="load_friction", axis=0).empty
        assert not {"spring", "energy"} & {warning["code"] for warning in result.warnings}


def test_it_predicts_the_real_arm_better_than_the_published_fit(cases):
    logged = calib.read_table(cases / "tx40/run.csv.gz")
    result = calib.identify_dynamics(cases / "tx40/machine.toml", logged.query("0.1 <= t < 5.2"))
    drives = calib.check(result, logged.query("5.2 <= t < 7.3")).to_dict()["drives"]
    assert "load_friction_q3" in result.parameters.index and drives["q3"]["after"] < 0.75 * 1.38
