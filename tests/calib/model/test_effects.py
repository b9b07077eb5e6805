"""Effects that a machine file declares, against formulas of the tests' own."""

import numpy as np
import pandas as pd
import pytest

import calib
from calib.model.effects.conditions import MIN_MOVE, directions_of_travel
from calib.model.effects.loads import gravity_loads
from calib.model.machine_file import parse_machine, with_effects
from calib.results.effect_sizes import effect_sizes
from tests import closed_form as cf
from tests.calib.trust.effects import planted
from tests.machines import machine

EVERY_EFFECT = """
[[effects]]
name = "backlash"  # measured with a dial gauge
joint = "q1"
size = 0.1
[[effects]]
name = "compliance"
joint = "q2"
own_weight = { platform = 0.02 }
payload = { platform = 0.004 }
[[effects]]
name = "curve"
joint = "q3"
start = 300
step = 50
errors = [0.1, 0.2, 0.3, 0.4, 0.5, 0.6]
[[effects]]
name = "cyclic"
joint = "q4"
period = 5
sine = 0.02
[[effects]]
name = "scale"
joint = "q5"
size = 0.001
about = 400
[[effects]]
name = "thermal"
joint = "q6"
reference = 20
growth = 12e-6
"""


def hexapod_with(text):
    return parse_machine(machine("hexapod").text + text, "machine.toml")


def test_ik_gives_readings_whose_true_values_reach_the_poses_and_fk_undoes_it():
    rng = np.random.default_rng(0)
    run = planted.true_run("hexapod", rng, 20, p=cf.values(machine("hexapod")))
    conditions = {"payload": rng.uniform(0, 9, 20), "temperature": rng.uniform(15, 30, 20)}
    declared = hexapod_with(EVERY_EFFECT)
    readings = declared.inverse(pd.DataFrame(run.poses, columns=cf.POSE).assign(**conditions))
    q = readings.to_numpy()
    errors = [
        -0.05 * np.sign(np.diff(q[:, 0], prepend=q[0, 0])),
        planted.strut_forces(run)[:, 1] * (0.02 + 0.004 * conditions["payload"]),
        0.1 + (q[:, 2] - 300) / 500,
        0.02 * np.sin(2 * np.pi * q[:, 3] / 5),
        0.001 * (q[:, 4] - 400),
        12e-6 * q[:, 5] * (conditions["temperature"] - 20),
    ]
    # The loads are those of the rigid machine at the readings, which differ a little from those at the true pose.
    assert q + np.column_stack(errors) == pytest.approx(run.q, abs=2e-3)
    assert declared.forward(readings.assign(**conditions)).to_numpy() == pytest.approx(run.poses, abs=1e-8)


@pytest.mark.parametrize(
    ("kind", "statics"), [("hexapod", planted.strut_forces), ("arm", planted.arm_torques)]
)
def test_loads_are_those_of_statics(kind, statics):
    run = planted.true_run(kind, np.random.default_rng(0), 5, p=cf.values(machine(kind)))
    kinematics = machine(kind).kinematics
    loads = gravity_loads(kinematics, kinematics.forward(run.q), np.array([0, 0, -9.81]), ["platform"])
    assert loads["platform"] == pytest.approx(statics(run), abs=1e-5)


def test_a_first_moment_is_the_difference_of_two_masses():
    arm, gravity = machine("arm"), np.array([1.0, 2.0, -9.0])
    longer = parse_machine(arm.text.replace("tx(40)", "tx(1040)"), "arm.toml")
    q = planted.true_run("arm", np.random.default_rng(0), 5).q
    near, far = (
        gravity_loads(own.kinematics, q, gravity, ["platform", "platform_x"]) for own in (arm, longer)
    )
    assert near["platform_x"] == pytest.approx(far["platform"] - near["platform"])


def test_directions_are_those_of_a_follower_with_play():
    kinematics = machine("hexapod").kinematics
    play = MIN_MOVE * kinematics.joint_scales
    sequence = np.cumsum(np.random.default_rng(0).normal(size=(300, 6)), axis=0) * play / 3
    follower, direction, expected = sequence[0], np.zeros(6), []
    for row in sequence:
        moved = np.clip(follower, row - play / 2, row + play / 2)
        follower, direction = moved, np.where(moved == follower, direction, np.sign(moved - follower))
        expected.append(direction)
    assert (directions_of_travel(kinematics, sequence) == expected).all()


@pytest.mark.parametrize("rows", [3, 12_000])  # A long table takes the fast reader.
def test_stated_directions_and_other_units_are_read(tmp_path, rows):
    lines = [f"425,425,425,425,425,425,{sign},86,500" for sign in ("+", "-", "")] * (rows // 3)
    (tmp_path / "q.csv").write_text(
        "\n".join(["q1,q2,q3,q4,q5,q6,Q1 Approach,temperature (°F),payload [g]", *lines])
    )
    table, declared = calib.read_table(tmp_path / "q.csv"), hexapod_with(EVERY_EFFECT)
    conditions = declared.effects.conditions_in(calib.tables.table.Table(table), np.zeros((rows, 6)))
    assert conditions.directions[-3:, 0].tolist() == [1, -1, 0]
    assert (conditions.temperature[0], conditions.payload[0]) == pytest.approx((30, 0.5))
    assert declared.effects.notes(conditions) == [
        f"A direction of approach is unknown in {'1 row' if rows == 3 else '4000 rows'}, "
        "where the middle of the backlash was taken."
    ]


def test_what_a_table_leaves_open_is_said():
    notes = " ".join(
        hexapod_with(EVERY_EFFECT).inverse(pd.DataFrame({"x": [0], "y": [0], "z": [400]})).attrs["notes"]
    )
    for words in ("order of the rows", "middle of the backlash", "0 kg was taken", "20 °C was taken"):
        assert words in notes


def test_a_payload_of_zero_is_not_taken_for_the_unknown_one_of_the_calibration():
    sagging = hexapod_with('[[effects]]\nname = "compliance"\njoint = "q1"\nown_weight = { platform = 0.02 }')
    pose = pd.DataFrame({"x": [0], "y": [0], "z": [400]})
    assert "mounted then" in sagging.inverse(pose.assign(payload=0.0)).attrs["notes"][0]
    assert "notes" not in sagging.inverse(pose).attrs


def test_a_wave_with_a_repeat_is_the_same_a_turn_later():
    wave = 'name = "cyclic"\njoint = "q1"\nperiod = 23.7\nsine = 0.1\nmeasured = [130, 230]\nrepeat = 360'
    effects = parse_machine(f"{machine('arm').text}[[effects]]\n{wave}", "arm.toml").effects
    readings = np.outer([200.0, -160.0], np.eye(6)[0])
    assert effects.joint_errors(readings, readings)[:, 0] == pytest.approx(
        0.1 * np.sin(2 * np.pi * 200 / 23.7)
    )


def test_a_sag_that_comes_only_from_the_payload_has_a_size():
    sagging = hexapod_with('[[effects]]\nname = "compliance"\njoint = "q1"\npayload = { platform = 0.004 }')
    run = planted.true_run("hexapod", np.random.default_rng(0), 20, p=cf.values(sagging))
    (entry,) = effect_sizes(sagging, sagging.kinematics.forward(run.q)).values()
    forces = planted.strut_forces(run)[:, 0]
    assert entry["size"] == pytest.approx(0.004 * np.sqrt(np.mean(forces**2)), rel=1e-3)


def test_a_planned_motion_says_that_it_leaves_out_effects_and_ik_adds_them(cli, tmp_path):
    backlash = '[[effects]]\nname = "backlash"\njoint = "q1"\nsize = 0.2'
    (tmp_path / "m.toml").write_text(machine("planar-3r").text + backlash)
    pose = machine("planar-3r").kinematics.poses(machine("planar-3r").kinematics.home[None])[0]
    (tmp_path / "line.csv").write_text(
        "t,x,y,yaw\n" + "".join(f"{t},{pose[0]},{pose[1] + t},{pose[5]}\n" for t in range(4))
    )
    planned = cli("plan", "priority", "m.toml", "line.csv", "--step", "0.05")
    assert "give this table to 'calib ik'" in planned.stderr
    (tmp_path / "plan.csv").write_text(planned.stdout)
    (tmp_path / "readings.csv").write_text(cli("ik", "m.toml", "plan.csv").stdout)
    added = calib.read_table("readings.csv")["q1"] - calib.read_table("plan.csv")["q1"]
    assert abs(added.iloc[-1]) == pytest.approx(0.1, abs=1e-4)


def test_effects_are_written_back_with_the_user_s_comments():
    declared = hexapod_with(EVERY_EFFECT)
    first, *others = declared.effects
    changed = with_effects(declared, [first, *(effect.with_sizes(effect.sizes / 3) for effect in others)])
    assert "# measured with a dial gauge" in changed.text
    for before, after in zip(others, list(changed.effects)[1:], strict=True):
        assert after.has_form_of(before)
        assert after.sizes == pytest.approx(before.sizes / 3, rel=1e-5)
    assert "effects" not in with_effects(declared, []).text


@pytest.mark.parametrize(
    ("entry", "words"),
    [
        ('name = "baklash"', "backlash"),
        ('name = "backlash"\njoint = "q7"', "unknown joint 'q7'"),
        ('name = "backlash"\nsize = 0.1', "no 'joint'"),
        ('name = "scale"\njoint = "q1"\nsize = 1.002', "only the error"),
        ('name = "cyclic"\njoint = "q1"\nperiod = 5', "no 'sine'"),
        ('name = "curve"\njoint = "q1"\nstart = 0\nstep = 10\nerrors = [0, 10, 20]', "as fast as"),
        ('name = "compliance"\njoint = "q1"\npayload = { tool = 1 }', "unknown point 'tool'"),
        ('name = "thermal"\ngrowth = 1e-5', "no 'reference'"),
        ('name = "thermal"\ngrowth = 11.5\nreference = 20', "11.5e-6"),
        ('name = "thermal"\ngrowth = 1e-5\nreference = 293', "Give it in °C"),
        ('name = "cyclic"\njoint = "q1"\nperiod = 5\nsine = 20', "as fast as"),
        ('name = "cyclic"\njoint = "q1"\nperiod = 5\nsine = 0.1\nrepeat = 360', "only with 'measured'"),
        ('name = "compliance"\njoint = "q1"\npayload = {}', "names no point"),
        ('name = "compliance"\njoint = "q1"\npayload = { platform = 1 }\nreference = -2', "-2 kg"),
    ],
)
def test_a_wrong_effect_is_refused_with_its_line(entry, words):
    before = machine("hexapod").text + EVERY_EFFECT
    with pytest.raises(calib.InputError, match=words) as refused:
        parse_machine(f"{before}[[effects]]\n{entry}\n", "machine.toml")
    assert refused.value.line > before.count("\n")
