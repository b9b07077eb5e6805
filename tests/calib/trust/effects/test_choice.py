"""Fitting effects to simulated runs whose effects come from formulas of the tests' own."""

import json

import numpy as np
import pytest

import calib
from calib.model.machine_file import parse_machine
from tests import closed_form as cf
from tests.calib.trust.effects import planted
from tests.calib.trust.effects.planted import in_joint, table_of, true_run
from tests.machines import machine


def named(result):
    return {(effect["name"], effect["joint"]): effect for effect in result.effects}


def declaring(kind, text):
    return parse_machine(f"{machine(kind).text}\n[[effects]]\n{text}\n", "machine.toml")


def with_backlash(rng, size=0.2, p=None):
    run = true_run("hexapod", rng, 40, p=p)
    return run, table_of(run, rng, planted.planted_effect(run, "backlash", 1, size / 2, rng)[0])


def test_backlash_goes_from_the_command_to_the_folder_and_on_to_fk_and_check(cli, tmp_path):
    rng = np.random.default_rng(0)
    run, table = with_backlash(rng)
    table.to_csv("poses.csv", index=False)
    with_backlash(rng, p=run.p)[1].to_csv("new.csv", index=False)
    (tmp_path / "m.toml").write_text(machine("hexapod").text)
    assert "Try --effects auto" in cli("fit", "m.toml", "poses.csv").output
    summary = cli("fit", "m.toml", "poses.csv", "--effects", "auto", "--out", "run", "--no-report").output
    assert "backlash: q2 0." in summary
    assert "taken from the order of the rows" in summary
    (effect,) = json.loads((tmp_path / "run/result.json").read_text())["effects"]
    assert abs(effect["size"] - 0.2) < 3 * effect["std"] < 0.05
    assert effect["gain"] > 0.05
    assert json.loads(cli("check", "run", "new.csv", "--json").stdout)["rms"]["after"] < 0.05
    assert "order of the rows" in cli("check", "run", "new.csv").output
    assert "middle of the backlash" in cli("fk", "run/machine.toml", "new.csv").stderr
    stored = tmp_path / "run/machine.toml"
    stored.write_text(stored.read_text().replace("\nsize = 0.", "\nsize = 1."))
    assert "not those that were fitted" in cli("check", "run", "new.csv", code=2).output


def test_a_declared_effect_is_used_if_it_has_a_size_and_fitted_if_not():
    table = with_backlash(np.random.default_rng(1))[1]
    declaration = 'name = "backlash"\njoint = "q2"'
    known = calib.fit(declaring("hexapod", declaration + "\nsize = 0.2"), table, validate=False)
    assert not known.effects
    assert known.rms["after"] < 0.04
    found = calib.fit(declaring("hexapod", declaration), table, validate=False)
    assert named(found)["backlash", "q2"]["size"] == pytest.approx(0.2, abs=0.03)
    # A fit adds to what the file states, and the calibrated file holds the sum.
    topped_up = calib.fit(
        declaring("hexapod", declaration + "\nsize = 0.1"), table, effects="backlash:q2", validate=False
    )
    assert "only what this fit added" in " ".join(str(topped_up).split())
    (total,) = topped_up.machine.effects
    assert total.sizes == pytest.approx([0.2], abs=0.03)


@pytest.mark.slow
def test_history_gives_no_error_bar_for_an_effect_that_was_not_fitted(tmp_path):
    table = with_backlash(np.random.default_rng(1))[1]
    declared = declaring("hexapod", 'name = "backlash"\njoint = "q2"\nsize = 0.2')
    folders = [tmp_path / name for name in ("first", "second")]
    for folder in folders:
        calib.fit(declared, table, validate=False).save(folder, report=False)
    lines = str(calib.history(*folders)).splitlines()
    (line,) = (own for own in lines if own.startswith("backlash of q2"))
    assert [float(word) for word in line.split()[3:-1]] == [0.2, 0.2]


def test_an_effect_that_is_asked_for_but_absent_has_honest_error_bars():
    rng = np.random.default_rng(2)
    result = calib.fit(machine("hexapod"), table_of(true_run("hexapod", rng, 40), rng), effects="backlash")
    assert len(result.effects) == 6
    assert all(abs(effect["size"]) / 3.5 < effect["std"] > 0.002 for effect in result.effects)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"effects": "baklash"}, "backlash"),
        ({"effects": "curve:q9"}, "q9"),
        ({"effects": True}, "'auto'"),
        ({"effects": "thermal"}, "temperature"),
        ({"effects": "auto", "prior": False}, "priors"),
    ],
)
def test_effects_that_cannot_be_fitted_are_refused(options, words):
    rng = np.random.default_rng(0)
    with pytest.raises(calib.InputError, match=words):
        calib.fit(machine("hexapod"), table_of(true_run("hexapod", rng, 20), rng), validate=False, **options)


def test_a_plain_fit_ignores_a_column_of_conditions_that_it_cannot_read():
    rng = np.random.default_rng(0)
    table = table_of(true_run("hexapod", rng, 25), rng, temperature="warm", approach="slowly")
    assert calib.fit(machine("hexapod"), table).to_dict()["tables"][0]["unused_columns"] == [
        "temperature",
        "approach",
    ]
    with pytest.raises(calib.InputError, match="line 2: 'slowly'"):
        calib.fit(machine("hexapod"), table, effects="auto", validate=False)


def test_an_arm_s_thermal_growth_is_that_of_its_links():
    rng = np.random.default_rng(3)
    run, temperature = true_run("arm", rng, 60), np.linspace(18, 30, 60)
    lengths = [name for name in run.p if machine("arm").settings[name].unit == "mm"]
    poses = [
        cf.arm_poses(run.p | {name: run.p[name] * (1 + 23e-6 * (t - 20)) for name in lengths}, q[None])[0, :3]
        for q, t in zip(run.q, temperature, strict=True)
    ]
    table = table_of(run._replace(poses=np.array(poses)), rng, temperature=temperature)
    (growth,) = calib.fit(machine("arm"), table, effects="auto").effects
    assert (growth["name"], growth["joint"]) == ("thermal", None)
    assert growth["size"] == pytest.approx(23e-6, abs=3e-6)


@pytest.mark.slow
def test_a_second_payload_is_no_jump_and_its_sag_carries_over_to_a_third():
    rng = np.random.default_rng(4)

    def loaded(run, payload):
        return table_of(run, rng, 0.004 * planted.strut_forces(run) * (5 + payload)[:, None], payload=payload)

    run = true_run("hexapod", rng, 80)
    result = calib.fit(machine("hexapod"), loaded(run, np.repeat([0.0, 20.0], 40)), effects="auto")
    assert not result.to_dict()["jumps"]
    assert {name for name, _ in named(result)} == {"compliance"}
    assert (
        calib.check(result, loaded(true_run("hexapod", rng, 30, p=run.p), np.full(30, 30.0)))["rms"]["after"]
        < 0.06
    )


@pytest.mark.slow
def test_a_learned_curve_repeats_each_turn_and_fades_outside_its_data():
    rng = np.random.default_rng(5)
    run = true_run("arm", rng, 150)
    errors = planted.planted_effect(run, "curve", 1, 0.02, rng)[0]
    result = calib.fit(machine("arm"), table_of(run, rng, errors), effects="auto")
    assert result.rms["held_out"] < 0.05

    def error_at(q2):
        readings = run.q[:20] + in_joint(run, 1, q2 - run.q[:, 1])[:20]
        return result.machine.effects.joint_errors(readings, readings)[:, 1]

    assert np.abs(error_at(run.q[:, 1])).max() > 0.01
    assert error_at(run.q[:, 1] + 360) == pytest.approx(error_at(run.q[:, 1]))
    assert not error_at(np.full(150, 10.0)).any()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["backlash", "cyclic", "curve", "compliance", "thermal"])
def test_planted_effects_come_back_within_their_error_bars(name):
    for kind in ("hexapod", "arm"):
        found, _, miss = planted.recovery(kind, name, 0)
        assert found
        assert abs(miss) < 3


@pytest.mark.slow
@pytest.mark.parametrize("noise", planted.NOISES)
def test_noise_alone_is_given_no_effect(noise):
    assert not any(any(planted.false_pick(kind, noise, 1)) for kind in planted.MACHINES)


@pytest.mark.parametrize(("kind", "period"), [("linear-delta", 58.0), ("arm", 360 / 17.1)])
def test_a_precisely_measured_wave_gets_its_own_period_and_no_curve_beside_it(kind, period):
    rng = np.random.default_rng(0)
    run, size = true_run(kind, rng, 60), 30 * planted.JOINT_NOISE[kind]
    errors = in_joint(run, 1, size * np.sin(2 * np.pi * run.q[:, 1] / period))
    errors += planted.planted_effect(run, "backlash", 0, size, rng)[0]
    effects = named(calib.fit(machine(kind), table_of(run, rng, errors), effects="auto", validate=False))
    assert effects.keys() == {("backlash", "q1"), ("cyclic", "q2")}
    assert effects["cyclic", "q2"]["fitted"]["period"] == pytest.approx(period, rel=2e-3)


def test_a_screw_that_grows_about_its_middle_has_a_size():
    rng = np.random.default_rng(0)
    run, warming = true_run("linear-delta", rng, 50), rng.uniform(-5, 5, 50)
    per_kelvin = 5e-4 * (run.q[:, 2] - run.q[:, 2].mean())
    table = table_of(run, rng, in_joint(run, 2, per_kelvin * warming), temperature=20 + warming)
    (effect,) = calib.fit(machine("linear-delta"), table, effects="thermal:q3", validate=False).effects
    assert effect["size"] == pytest.approx(per_kelvin.std(), abs=3 * effect["std"])
    assert effect["size"] > 5 * effect["std"]


@pytest.mark.slow
def test_a_fit_that_sought_effects_does_not_advise_seeking_them():
    rng = np.random.default_rng(1)
    run = true_run("linear-delta", rng, 150)
    # A joint gets one short wave, so the second is left for the diagnosis.
    waves = np.sin(2 * np.pi * run.q[:, [1]] / [1.6, 2.1]) @ [0.05, 0.05]
    table = table_of(run, rng, in_joint(run, 1, waves))
    plain, sought = (calib.fit(machine("linear-delta"), table, effects=own) for own in ("none", "auto"))
    assert "fit with --effects auto" in str(plain.warnings)
    assert "cyclic" in [warning["code"] for warning in sought.warnings]
    assert "--effects auto" not in str(sought.warnings)
