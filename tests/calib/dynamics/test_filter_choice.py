"""Choosing the cutoff and the period by held-out forces."""

import numpy as np
import pytest
from scipy import signal

import calib
from calib.model.machine_file import parse_machine
from tests.calib.dynamics.axis import AXIS, TRUTH, log

TABLE = parse_machine('[structure]\njoints = ["q1", "q2"]\nplatform = "tx(q1) ty(q2)"\n', "table.toml")
TIMES, APERIODIC = np.arange(5000) * 0.004, (0.43, 1.37)


def vibration(low, high, seed=0):
    """Return noise with a σ of 1 between two frequencies."""
    band = signal.butter(4, (low, high), "bandpass", fs=250, output="sos")
    noise = signal.sosfiltfilt(band, np.random.default_rng(seed).normal(size=len(TIMES)))
    return noise / noise.std()


def two_axes():
    second = log(TIMES, (0.57, 1.13), mass=12, seed=1)
    return log(TIMES, APERIODIC).assign(q2=second["q1"], f2=second["f1"])


@pytest.mark.parametrize(("column", "size"), [("q2", 0.3), ("f2", 40)])
def test_one_noisy_joint_does_not_spoil_the_result(column, size):
    table = two_axes()
    table[column] += size * vibration(8, 16)
    result = calib.identify_dynamics(TABLE, table)
    assert result.verdict == "good" and "the cutoff was lowered" in str(result)
    np.testing.assert_allclose(result.parameters["value"][["mass_q1", "mass_platform"]], [8, 12], rtol=0.03)
    widest = result.to_dict()["signals"]["lowered_from"]
    assert calib.identify_dynamics(TABLE, table, cutoff=widest).verdict != "good"


def test_smoother_forces_alone_do_not_lower_the_cutoff():
    """White noise in the force falls with the cutoff, but the parameters get no better."""
    signals = calib.identify_dynamics(AXIS, log(TIMES, APERIODIC, noise=10)).to_dict()["signals"]
    assert signals["lowered_from"] is None


def test_no_cutoff_rescues_forces_of_another_motion():
    table = log(TIMES, APERIODIC).assign(f1=log(TIMES, (0.57, 1.13))["f1"])
    assert calib.identify_dynamics(AXIS, table).verdict == "rejected"


@pytest.mark.parametrize("period", [None, 2.03])
def test_a_motion_that_repeats_to_two_per_cent(period):
    table, stray = log(TIMES), log(TIMES, (0.37, 0.83), noise=0)
    rate, stray_rate = (np.gradient(part["q1"] / 1000, TIMES) for part in (table, stray))
    table["q1"] += 0.03 * stray["q1"]
    table["f1"] += 0.03 * (stray["f1"] - 4 - 8 * np.sign(stray_rate))
    table["f1"] += 8 * (np.sign(rate + 0.03 * stray_rate) - np.sign(rate))
    result = calib.identify_dynamics(AXIS, table.drop(index=range(2000, 2008)), period=period)
    signals = result.to_dict()["signals"]
    assert signals["period"] == pytest.approx(2, abs=0.005) and signals["periods"] >= 9
    np.testing.assert_allclose(result.parameters["value"][list(TRUTH)], list(TRUTH.values()), rtol=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"period": 11.67, "cutoff": 1.8}])
def test_a_real_arm_whose_clock_jitters(cases, options):
    if not (folder := cases.parent / "faults/dynamics/auto-cutoff").is_dir():
        pytest.skip("the log is not there")
    result = calib.identify_dynamics(folder / "mtm.toml", folder / "log.csv.gz", **options)
    record = result.to_dict()
    assert result.verdict == "good" and record["drives"]["q1"]["after"] < 0.035
    assert record["signals"]["period"] == pytest.approx(11.665, abs=0.005)
    assert record["energy"]["accounted"] == pytest.approx(record["energy"]["work"], rel=0.1)
    logged = calib.read_table(folder / "log.csv.gz")
    assert (calib.predict(result, logged)["tau1"] - logged["tau1"]).std() < logged["tau1"].std() / 2
