"""Identifying from several logs, and for only some joints."""

import json

import numpy as np
import pandas as pd
import pytest

import calib
from calib.model.machine_file import parse_machine
from tests.calib.dynamics.axis import codes, log

TABLE = parse_machine('[structure]\njoints = ["q1", "q2"]\nplatform = "tx(q1) ty(q2)"\n', "table.toml")
TRUTH = pd.Series(
    {"mass_platform": 12.0, "mass_q1": 8.0}
    | {
        f"{kind}_{joint}": value
        for kind, value in (("coulomb", 8), ("viscous", 30))
        for joint in ("q1", "q2")
    }
)


def sweep(joint, step=0.004, seconds=8, **options):
    """One axis moves. The other is held, with an encoder that flickers and a force that static friction sets."""
    moving = log(np.arange(0, seconds, step), mass={1: 20, 2: 12}[joint], **options)
    flicker = np.random.default_rng(0).random(len(moving)) < 0.002
    held = {f"q{3 - joint}": 40 + 0.01 * flicker, f"f{3 - joint}": 5.0}
    return moving.rename(columns={"q1": f"q{joint}", "f1": f"f{joint}"}).assign(**held)


@pytest.mark.slow
def test_logs_of_different_rates_lengths_periods_and_joints():
    logs = [sweep(1), sweep(2, 0.005, 6, tones=(1, 2)).drop(columns="f1"), sweep(1, tones=(0.43, 1.37))]
    result = calib.identify_dynamics(TABLE, logs, period=2)
    np.testing.assert_allclose(result.parameters["value"][TRUTH.index], TRUTH, rtol=0.02)
    entries = result.to_dict()["logs"]
    assert result.verdict == "good" and [list(entry["held_out"]) for entry in entries] == [
        ["q1"],
        ["q2"],
        ["q1"],
    ]
    assert entries[0]["period"] and entries[1]["period"] and not entries[2]["period"]


@pytest.mark.slow
def test_intervals_hold_when_one_log_is_far_noisier():
    hits, stds = [], []
    for seed in range(30):
        logs = [sweep(n, tones=(0.43, 1.37), noise=s, seed=9 * seed + s) for n, s in ((1, 1), (1, 8), (2, 3))]
        found = calib.identify_dynamics(TABLE, logs).parameters.loc[TRUTH.index]
        hits.append(np.abs(found["value"] - TRUTH) < 1.96 * found["std"])
        stds.append(found["std"]["viscous_q1"])
    assert 0.9 <= np.mean(hits) <= 0.99
    alone = calib.identify_dynamics(TABLE, logs[0]).parameters["std"]["viscous_q1"]
    assert np.mean(stds) < 1.3 * alone


def test_the_friction_of_a_joint_that_stood_still_is_never_zero():
    result = calib.identify_dynamics(TABLE, sweep(1))
    assert result.verdict == "good" and "cover only q1" in codes(result)["poorly-determined"]
    assert calib.identify_dynamics(TABLE, sweep(1), joints="q1,q2").verdict == "weak"
    assert result.parameters["value"][["coulomb_q2", "viscous_q2"]].isna().all()
    predicted = calib.predict(result, sweep(2))
    assert predicted["f2"].isna().all() and "takes q2 out of the posture" in " ".join(
        predicted.attrs["notes"]
    )
    assert "COULOMB_Q2" not in calib.export(result, "c-header").text
    assert json.loads(calib.export(result, "json").text)["parameters"]["coulomb_q2"]["value"] is None
    with pytest.raises(calib.InputError, match="knows nothing of the drive of q2"):
        calib.export(result, "urdf")


def test_a_joint_that_is_not_asked_for_cannot_spoil_the_result():
    both = sweep(1).assign(q2=sweep(2, tones=(1, 1.5))["q2"], f2="broken")
    result = calib.identify_dynamics(TABLE, both, joints="q1")
    assert result.verdict == "good" and "The forces of q2 were not fitted" in str(result)
    assert result.parameters["value"]["coulomb_q1"] == pytest.approx(8, rel=0.02)
    assert calib.check(result, both, tolerance=1)["passed"]


@pytest.mark.parametrize(
    ("table", "joints", "cause"),
    [
        (sweep(1), "q3", "no driven joint 'q3'"),
        (sweep(1), "q2", "q2 stood still throughout"),
        (sweep(1).drop(columns="f1"), None, "column 'f1' is missing"),
        ([sweep(1), sweep(1)], None, "is the same table"),
    ],
)
def test_what_cannot_be_fitted_is_named(table, joints, cause):
    with pytest.raises(calib.InputError, match=cause):
        calib.identify_dynamics(TABLE, table, joints=joints)


@pytest.mark.slow
def test_the_commands_and_the_folder(cli, tmp_path):
    (tmp_path / "table.toml").write_text(TABLE.text)
    names = [tmp_path / name for name in ("x.csv", "y.csv", "x-again.csv")]
    for name, table in zip(names, (sweep(1), sweep(2), sweep(1, tones=(0.43, 1.37))), strict=True):
        table.to_csv(name, index=False)
    said = cli("identify", tmp_path / "table.toml", *names, "--out", "run").stdout
    assert all(f"{name.name}: " in said for name in names)
    stored = calib.load_result("run")
    pd.testing.assert_frame_equal(calib.refit(stored).parameters, stored.parameters)
    assert len(stored.plot_forces().axes) == 2 and set(stored.forces["log"]) == {1, 2, 3}
    assert "PASS" in cli("check", "run", *names[:2], "--tolerance", 1).stdout
    assert "q2 stood still, so the force there was not checked" in cli("check", "run", names[0]).stdout
    cli("identify", tmp_path / "table.toml", *names, "--joints", "q1", "--out", "part")
    assert (
        "y.csv: not used" in str(calib.load_result("part"))
        and "y.csv: not used" in cli("check", "part", *names).stdout
    )
    assert "done, good" in cli("run", "part/job.toml").stdout


@pytest.mark.slow
@pytest.mark.parametrize("joints", [None, "q1"])
def test_a_real_arms_sweep_of_one_joint(cases, joints):
    if not (folder := cases.parent / "faults/dynamics/one-joint-sweep").is_dir():
        pytest.skip("the sweep is not there")
    result = calib.identify_dynamics(folder / "machine.toml", folder / "j1.csv", joints=joints)
    assert result.verdict == "good" and "q2, q3, q4, q5, q6 stood still" in str(result)
    np.testing.assert_allclose(
        result.parameters["value"][["coulomb_q1", "viscous_q1"]], [19.96, 33.1], rtol=0.03
    )
