import numpy as np
import pytest

import calib
from calib.errors import InputError
from calib.model.machine_file import parse_machine
from tests.calib.dynamics import axis
from tests.calib.dynamics.simulated_arm import COULOMB, arm, log, misses

GAINS = np.array([1.1, 0.9, 1.05, 1.2, 0.85, 1.15])


def gains_of(result):
    return result.parameters.filter(like="gain_", axis=0)


def test_an_axis_with_the_payload_in_one_cell():
    empty, loaded = (logged.assign(f1=logged.f1 / 1.25) for logged in (axis.log(), axis.log(seed=1, mass=25)))
    loaded.loc[0, "payload"] = 5
    result = calib.identify_dynamics(axis.AXIS, [empty, loaded])
    expected = axis.TRUTH | {"gain_q1": 1.25, "mass_payload": 5}
    assert result.parameters["value"].to_dict() == pytest.approx(expected, rel=0.01)
    assert "only as good as the drives' gains" not in repr(result)
    assert "only as good as the drives' gains" in repr(calib.identify_dynamics(axis.AXIS, empty))


@pytest.mark.slow
def test_currents_give_masses_only_with_a_gain():
    empty, loaded = (
        logged.assign(f1=logged.f1 / 40).rename(columns={"f1": "f1 [A]"})
        for logged in (axis.log(), axis.log(seed=1, mass=25))
    )
    bare = calib.identify_dynamics(axis.AXIS, empty)
    assert (bare.verdict, list(axis.codes(bare))) == ("weak", ["currents"])
    assert calib.predict(bare, empty).attrs["units"]["f1"] == "A" and " J" not in str(
        calib.check(bare, empty)
    )
    result = calib.identify_dynamics(axis.AXIS, [empty, loaded.assign(payload=5)])
    assert result.verdict == "good" and result.parameters["value"]["gain_q1"] == pytest.approx(40, rel=0.01)
    assert "the logged one times" in " ".join(calib.export(result, "mjcf").notes)
    newtons = axis.log().rename(columns={"f1": "f1 [N]"})
    for cause, refused in {
        "not in kg": lambda: calib.export(bare, "mjcf"),
        "the result has that drive in A": lambda: calib.check(result, newtons),
        "another log has that drive in A": lambda: calib.identify_dynamics(axis.AXIS, [empty, newtons]),
        "differ in scale": lambda: calib.compare(result, calib.identify_dynamics(axis.AXIS, newtons)),
    }.items():
        with pytest.raises(InputError, match=cause):
            refused()


@pytest.mark.parametrize(
    ("payload", "cause"),
    [("0", "1 value for 2 logs"), ("0,-1", "'-1' is not the mass"), ("0,x", "'x' is not")],
)
def test_wrong_payloads_are_refused(payload, cause):
    with pytest.raises(InputError, match=cause):
        calib.identify_dynamics(axis.AXIS, [axis.log(), axis.log(seed=1)], payload=payload)


def test_a_payload_that_changes_within_a_log_is_refused():
    with pytest.raises(InputError, match="changes from 0 kg to 2 kg"):
        calib.identify_dynamics(axis.AXIS, axis.log().assign(payload=np.repeat([0, 2], 2000)))


@pytest.mark.slow
def test_six_torque_constants_from_currents_beside_friction_that_grows_with_load(tmp_path):
    options = {"joints": 6, "gains": 12 * GAINS, "load_friction": 0.1}
    result = calib.identify_dynamics(
        arm(6), [log(0, **options), log(1, payload=3, **options)], payload=[0, 3]
    )
    assert gains_of(result)["value"].tolist() == pytest.approx(12 * GAINS, rel=0.01)
    centre = result.parameters["value"][["mx_payload", "my_payload", "mz_payload"]] / 3
    assert centre.tolist() == pytest.approx([0.08, 0.03, -0.05], abs=0.001)
    folder = result.save(tmp_path / "run", report=False)
    for mass in (0, 1.5, 3):
        other = log(2, noise=0, payload=mass, **options)
        predicted = calib.predict(folder, other.assign(payload=mass))
        assert (misses(predicted, other) < 0.01 * other.filter(like="tau").std()).all()
        assert "units of the identified logs" in " ".join(predicted.attrs["notes"])


@pytest.mark.slow
def test_the_error_bars_hold():
    scores = []
    for seed in range(6):
        logs = [log(2 * seed, gains=GAINS[:3]), log(2 * seed + 1, gains=GAINS[:3], payload=2)]
        found = calib.identify_dynamics(arm(), logs, payload=[0, 2]).parameters
        found = found.loc[["gain_q1", "gain_q2", "gain_q3", "coulomb_q1"]]
        scores.append((found["value"] - [*GAINS[:3], COULOMB[0]]) / found["std"])
    assert 0.6 < np.sqrt(np.mean(np.square(scores))) < 1.4


@pytest.mark.slow
def test_a_noisy_drives_gain_is_named_as_unknown_and_spoils_no_other():
    noise = np.array([4, 0.02, 0.02])
    logs = [log(0, noise=noise, gains=GAINS[:3]), log(1, noise=noise, gains=GAINS[:3], payload=1)]
    result = calib.identify_dynamics(arm(), logs, payload=[0, 1])
    gains = gains_of(result)
    assert gains["status"].tolist() == ["undetermined", "identified", "identified"]
    assert ((gains["value"] - GAINS[:3]).abs() < 3 * gains["std"])[1:].all()
    assert "do not show the gain of q1" in " ".join(result.to_dict()["notes"])


@pytest.mark.slow
def test_a_turntable_cannot_weigh_a_payload_of_unknown_centre():
    table = parse_machine('[structure]\njoints = ["q1"]\nplatform = "Rz(q1)"\n', "m.toml")
    result = calib.identify_dynamics(table, [log(0, 1), log(1, 1, payload=2)], payload=[0, 2])
    assert gains_of(result)["value"].isna().all()
    assert "cannot tell the payload's mass" in " ".join(result.to_dict()["notes"])


@pytest.mark.slow
@pytest.mark.parametrize(("masses", "verdict"), [((25, 20), "rejected"), ((20, 20), "weak")])
def test_a_payload_stated_for_the_wrong_log(masses, verdict):
    logs = [axis.log(seed=seed, mass=mass) for seed, mass in enumerate(masses)]
    result = calib.identify_dynamics(axis.AXIS, logs, payload=[0, 5])
    assert (result.verdict, result.warnings[0]["code"]) == (verdict, "payload")


@pytest.mark.slow
def test_the_command_and_its_job(cli, tmp_path):
    (tmp_path / "m.toml").write_text(axis.TEXT)
    axis.log().to_csv(tmp_path / "empty.csv", index=False)
    axis.log(seed=1, mass=25).to_csv(tmp_path / "loaded.csv", index=False)
    assert (
        "gain_q1"
        in cli("identify", "m.toml", "empty.csv", "loaded.csv", "--payload", "0,4", "--out", "run").stdout
    )
    assert "done, good" in cli("run", "run/job.toml").stdout
    assert gains_of(calib.refit(tmp_path / "run"))["value"].tolist() == pytest.approx([0.8], rel=0.01)
    assert "taken to be 0 kg" in cli("check", "run", "loaded.csv").stdout
