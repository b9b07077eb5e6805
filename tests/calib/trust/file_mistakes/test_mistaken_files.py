"""Mistakes in the machine file are named, and the advice works when it is followed. The data are simulated."""

import re

import numpy as np
import pandas as pd
import pytest
import tomlkit

import calib
from calib.model.joint_zeros import zero_parameter
from calib.model.machine_file import parse_machine, with_values
from tests import closed_form as cf
from tests.calib.trust import runs
from tests.calib.trust.runs import codes
from tests.machines import changed, edited, machine, perturbed

NUMBER = r"[-+]?[\d.]+"


def followed(nominal, result):
    """The machine file after the edits that the result's next step spells out."""
    document, advice = tomlkit.parse(nominal.text), result.to_dict()["next_step"]
    for name, value in re.findall(rf"(\w+) = ({NUMBER}\d|\d)", advice):
        document["parameters" if name in nominal.settings else "home"][name] = float(value)
    for name, low, high in re.findall(rf"(\w+) = \[({NUMBER}), ({NUMBER})\]", advice):
        document["workspace"][name] = [float(low), float(high)]
    return parse_machine(tomlkit.dumps(document), nominal.file)


def assert_cured(nominal, table, code, **options):
    result = calib.fit(nominal, table, **options)
    assert codes(result)[0] == code
    assert result.verdict != "good"
    again = calib.fit(followed(nominal, result), table, **options)
    assert again.verdict == "good"
    assert code not in codes(again)
    return result


def named_offset(result):
    return float(re.search(rf"offset of about ({NUMBER})", result.warnings[0]["message"])[1])


def five_bar_table(left_elbow=1, above=1):
    """The built-in five-bar at nominal size. Each elbow's side follows from the sign of an arccosine."""
    rng = np.random.default_rng(0)
    tool = rng.uniform(-80, 80, 30) + 1j * above * rng.uniform(200, 320, 30)
    table = pd.DataFrame({"x": tool.real, "y": tool.imag}) + rng.normal(0, 0.02, (30, 2))
    for joint, base, side in (("q1", -60, left_elbow), ("q2", 60, -1)):
        reach = np.abs(tool - base)
        bend = np.arccos((150**2 + reach**2 - 230**2) / (2 * 150 * reach))
        table[joint] = np.degrees(np.angle(tool - base) + above * side * bend)
    return table


def scara_table(elbows):
    rng = np.random.default_rng(0)
    tool = rng.uniform(300, 500, len(elbows)) + 1j * rng.uniform(-200, 200, len(elbows))
    q2 = np.array(elbows) * np.arccos((np.abs(tool) ** 2 - 325**2 - 275**2) / (2 * 325 * 275))
    q1 = np.angle(tool) - np.angle(325 + 275 * np.exp(1j * q2))
    q3, yaw = rng.uniform(25, 125, len(elbows)), rng.uniform(-60, 60, len(elbows))
    table = pd.DataFrame({"x": tool.real, "y": tool.imag, "z": 325 - q3, "roll": 0, "pitch": 0, "yaw": yaw})
    table += rng.normal(0, 0.01, table.shape)
    return table.assign(q1=np.degrees(q1), q2=np.degrees(q2), q3=q3, q4=yaw - np.degrees(q1 + q2))


@pytest.mark.parametrize(
    "shift", [91.6, *(pytest.param(shift, marks=pytest.mark.slow) for shift in (-60, 424))]
)
@pytest.mark.slow
def test_an_offset_that_all_struts_lack_is_named(shift):
    run = runs.hexapod(0, rows=40)
    table = run.table.assign(**{strut: run.table[strut] - shift for strut in cf.STRUTS})
    result = assert_cured(run.nominal, table, "offset")
    assert result.verdict == "rejected"
    assert named_offset(result) == pytest.approx(shift, abs=1.5)


@pytest.mark.slow
def test_encoders_that_count_from_where_they_were_switched_on():
    run = runs.planar(0)
    assert assert_cured(run.nominal, run.table - run.table.iloc[0], "offset").verdict == "rejected"


@pytest.mark.slow
def test_a_wrong_sign_is_blamed_before_the_rows(tmp_path):
    name, run, steps = "top1_y", runs.hexapod(1, rows=40), []
    nominal = with_values(run.nominal, {name: -run.nominal.settings[name].value})
    result = calib.fit(nominal, run.table, progress=steps.append)
    assert (result.verdict, codes(result)[0]) == ("rejected", "sign")
    assert f"{name} (leg {name[-3]}) has the wrong sign in the machine file;" in result.warnings[0]["message"]
    assert cf.values(followed(nominal, result)) == cf.values(run.nominal)
    assert any("machine file" in step for step in steps)
    result.save(tmp_path / "run")
    assert calib.load_result(tmp_path / "run").parameters["nominal"][name] == nominal.settings[name].value


@pytest.mark.slow
@pytest.mark.parametrize(("column", "error"), [("q3", 900), ("x", 30)])
def test_one_bad_row_does_not_hide_a_missing_offset(column, error):
    run = runs.hexapod(2, rows=40)
    table = run.table.assign(**{strut: run.table[strut] - 400 for strut in cf.STRUTS})
    table.loc[7, column] += error
    result = calib.fit(run.nominal, table)
    assert codes(result) == ["offset", "outliers"]
    assert named_offset(result) == pytest.approx(400, abs=1.5)


@pytest.mark.slow
def test_a_mistyped_dimension_is_named():
    run = runs.hexapod(3, rows=40)
    result = assert_cured(changed(run.nominal, base1_x=-81), run.table, "implausible")
    assert result.warnings[0]["message"].startswith("base1_x (leg 1) is 160.481")


@pytest.mark.slow
def test_signs_that_the_data_cannot_tell_apart_are_all_named():
    result = calib.fit(
        with_values(machine("scara"), {"link1": -325}),
        scara_table([1] * 30)[["q1", "q2", "q3", "q4", "x", "y", "z"]],
    )
    assert result.verdict == "rejected"
    said = " ".join(warning["message"] for warning in result.warnings if warning["verdict"] == "rejected")
    assert all(part in said for part in ("link1", "link2", "cannot tell"))


@pytest.mark.slow
def test_a_mirror_image_is_named_as_a_rival_of_reversed_columns():
    rng = np.random.default_rng(0)
    table = cf.hexapod_table(
        cf.values(machine("hexapod")), cf.hexapod_poses(40, rng) * [1, 1, -1, 1, 1, 1], rng
    )
    assert {"reversed", "mode"} <= set(codes(calib.fit(machine("hexapod"), table, frame="base")))


def test_a_wrong_elbow_is_weak_until_home_is_changed():
    result = assert_cured(machine("five-bar"), table := five_bar_table(left_elbow=-1), "mode", frame="base")
    assert result.verdict == "weak"
    returned = followed(machine("five-bar"), result).inverse(table[["x", "y"]])
    np.testing.assert_allclose(returned, table[["q1", "q2"]], atol=0.1)


def test_a_few_rows_with_the_other_elbow_are_only_remarked_on():
    table = pd.concat([five_bar_table()[:24], five_bar_table(left_elbow=-1)[24:]]).sample(
        frac=1, random_state=0
    )
    result = calib.fit(machine("five-bar"), table, frame="base")
    assert (result.verdict, codes(result)) == ("good", ["mode"])


@pytest.mark.slow
def test_an_arm_may_mix_its_branches_but_must_be_measured_on_its_own():
    assert "mode" not in codes(calib.fit(machine("scara"), scara_table([1, -1, -1] * 10)))
    assert_cured(machine("scara"), scara_table([-1] * 30), "mode")


@pytest.mark.slow
def test_a_platform_that_hangs_below_its_base_is_another_assembly_mode():
    rng = np.random.default_rng(0)
    nominal = edited("hexapod", "z = [360, 440]", "z = [-440, -360]")
    poses = cf.hexapod_poses(40, rng) * [1, 1, -1, 1, 1, 1]
    table = cf.hexapod_table(cf.values(perturbed(nominal, rng)), poses, rng)
    assert assert_cured(nominal, table, "mode", frame="base").verdict == "rejected"


def test_a_workspace_that_is_relative_to_home_is_named():
    nominal = edited("hexapod", "z = [360, 440]", "z = [-40, 40]")
    result = calib.fit(nominal, runs.hexapod(0, rows=30).table)
    assert (result.verdict, codes(result)[0]) == ("weak", "workspace")
    assert followed(nominal, result).workspace == machine("hexapod").workspace


def test_a_misplaced_workspace_that_is_out_of_reach_says_so_too():
    with pytest.raises(calib.InputError, match=r"outside \[workspace\].*Write y = \["):
        calib.fit(edited("five-bar", "y = [200, 320]", "y = [900, 1000]"), five_bar_table(), frame="base")


@pytest.mark.slow
def test_changes_that_are_too_large_only_together_are_weak():
    rng, nominal = np.random.default_rng(0), machine("hexapod")
    free = [name for name, parameter in nominal.settings.items() if not parameter.fixed]
    truth = changed(nominal, **{name: 15 * rng.choice([-1, 1]) for name in free})
    table = cf.hexapod_table(cf.values(truth), cf.hexapod_poses(40, rng), rng)
    result = calib.fit(nominal, table, frame="base")
    assert (result.verdict, codes(result)[0]) == ("weak", "implausible")
    factor = float(re.search(r"sigma (\d+) times", result.warnings[0]["mend"])[1])
    document = tomlkit.parse(nominal.text)
    for name in free:
        document["parameters"][name] = {"value": nominal.settings[name].value, "sigma": 5 * factor}
    assert (
        calib.fit(parse_machine(tomlkit.dumps(document), "wide.toml"), table, frame="base").verdict == "good"
    )


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_errors_somewhat_beyond_the_priors_are_no_mistake(seed):
    run = (runs.planar if seed % 2 else runs.hexapod)(seed, rows=40, size=1.5)
    assert not {"implausible", "offset", "sign", "mode"} & set(codes(calib.fit(run.nominal, run.table)))


@pytest.mark.slow
def test_the_real_belts_that_lack_their_offset(cases):
    nominal, table = calib.load_machine(cases / "maslow/machine.toml"), cases / "maslow/missing-offset.csv"
    result = calib.fit(nominal, table)
    assert (result.verdict, codes(result)[0]) == ("rejected", "offset")
    assert named_offset(result) == pytest.approx(153.4, abs=3)
    added = re.search(rf"bl becomes '\(bl \+ ({NUMBER})\)'", result.warnings[0]["mend"])[1]
    text = re.sub(r'(length = "[^"]*?)(\w\w)"', rf'\1(\2 + {added})"', nominal.text)
    again = calib.fit(parse_machine(text, "mended.toml"), table)
    assert again.verdict != "rejected"
    assert again.rms["after"] < 1.0


def test_the_parameter_that_is_a_joints_zero():
    assert zero_parameter(changed(machine("hexapod"), scale2=1).kinematics, "q2") == ("offset2", 2.0)
    assert zero_parameter(machine("orthoglide").kinematics, "q3") == ("offset_z", 1.0)
    assert zero_parameter(machine("belts").kinematics, "a") is None
