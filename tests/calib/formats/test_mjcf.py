"""The export to MJCF, tried in the real MuJoCo."""

import json
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest

import calib
from acquisition.simulation.drives import simulated_log
from calib.dynamics.known_values import known_values
from calib.dynamics.regressor import Regressor
from calib.model.machine_file import parse_machine
from tests.machines import TEXTS, changed, edited, machine, perturbed

mujoco = pytest.importorskip("mujoco")
from tests.calib.formats.in_mujoco import drive, load, with_bodies  # noqa: E402

slow = pytest.mark.slow
# The second motor turns the forearm from the base, so no joint of the tree is that motor's own.
PARALLELOGRAM = """
[structure]
joints = ["q1", "q2"]
platform = "Ry(-q1) tx(300) Ry(q1 - 0.9*q2 + 20) tx(250)"
[home]
q1 = 50
"""


def assert_agrees(subject, source=None, values=None, **motion):
    """The poses agree to 0.01 mm, and the forces to 1 %."""
    regressor = subject if isinstance(subject, Regressor) else Regressor(subject)
    exported = calib.export(source or regressor.machine, "mjcf")
    errors = drive(exported, regressor, values or known_values(regressor), **motion)
    assert errors.position < 0.01
    assert errors.angle < 0.005
    assert errors.force < 0.01
    return exported


@slow
@pytest.mark.parametrize("name", [name for name in TEXTS if name not in ("maslow", "decoupled-crank")])
def test_poses_and_forces_agree_on_every_machine_type(name):
    assert_agrees(with_bodies(name))


@slow
@pytest.mark.parametrize("name", ["hexapod", "rotary-delta"])
def test_massless_rods_keep_the_loops_closed(name):
    assert_agrees(with_bodies(name, massless="rod"))


@slow
def test_a_delta_with_a_tilted_bed_and_a_scaled_tower():
    subject = changed(with_bodies("linear-delta"), tilt_x=0.01, tilt_y=-0.02, scale2=0.01)
    assert "0.00101 m for q2" in assert_agrees(subject).notes[0]


@slow
def test_a_joint_that_occurs_only_in_a_sum():
    assert_agrees(with_bodies(PARALLELOGRAM))


@slow
@pytest.mark.parametrize(
    ("name", "dynamics"),
    [
        (
            "five-bar",
            'gravity = [0, -1, 0]\nsprings = ["q1"]\nknown = { coulomb_q1 = 0.3, viscous_q2 = 0.4, motor_q2 = 0.02, '
            "bias_q2 = -0.5, stiffness_q1 = 2, bias_q1 = -3, coulomb_rod_1 = 0.2, coulomb_rod_2_far = 0.04 }",
        ),
        (
            "hexapod-ups",
            "known = { coulomb_q1 = 9, viscous_q2 = 900, motor_q3 = 40, coulomb_ring = 1, coulomb_stator = 2 }",
        ),
        (
            "ball",
            'springs = ["elbow2"]\nknown = { coulomb_elbow1 = 0.1, stiffness_elbow2 = 1, preload_elbow2 = -0.8 }',
        ),
        (
            "arm",
            'coupled = { wrist = "q5 + q6" }\n'
            "known = { motor_wrist = 0.3, viscous_wrist = 2, coulomb_wrist = 0.5, motor_q6 = 0.1, motor_q5 = 0.1 }",
        ),
    ],
)
def test_friction_motors_and_springs_act_as_in_our_model(name, dynamics):
    subject = with_bodies(name, dynamics)
    exported = assert_agrees(Regressor(subject, couplings=subject.dynamics.couplings or {}))
    assert "left out" not in " ".join(exported.notes)


def test_coulomb_friction_for_each_direction_is_held_exactly():
    subject = with_bodies("five-bar", "known = { coulomb_pos_q1 = 0.3, coulomb_neg_q1 = 0.1 }")
    assert_agrees(Regressor(subject, ["direction"]))


@slow
@pytest.mark.parametrize("name", ["five-bar", "linear-delta", "scara"])
def test_an_identified_model_gives_the_identified_forces(name, tmp_path):
    nominal = machine(name)
    columns = ["t", *nominal.joints, *(f"force_{joint}" for joint in nominal.joints)]
    result = calib.identify_dynamics(
        nominal, pd.DataFrame(simulated_log(nominal, 1, 16)[::2], columns=columns)
    )
    result.save(tmp_path / "run")
    values = json.loads((tmp_path / "run/result.json").read_text())["model"]["values"]
    exported = assert_agrees(result._regressor, tmp_path / "run", values)
    assert "placeholder" not in exported.text


@slow
@pytest.mark.parametrize("name", ["hexa", "five-bar", "arm"])
def test_the_keyframe_holds_the_machine_and_without_it_the_fall_is_stable(name):
    model, data = load(calib.export(with_bodies(name, "gravity = [0, -1, -2]"), "mjcf"))
    start = data.site("tool").xpos.copy()
    mujoco.mj_resetDataKeyframe(model, data, model.key("home").id)
    mujoco.mj_step(model, data, 200)
    assert np.abs(data.site("tool").xpos - start).max() < 1e-5
    data.ctrl[:] = 0
    mujoco.mj_step(model, data, 6000)
    assert not data.warning.number.any()


@pytest.mark.parametrize("name", ["hexapod", "decoupled-crank"])
def test_a_geometry_alone_stands_assembled_and_says_that_its_masses_are_placeholders(name):
    subject = perturbed(machine(name), np.random.default_rng(0))
    exported = calib.export(subject, "mjcf")
    model, data = load(exported)
    mujoco.mj_step(model, data, 500)
    kinematics = subject.kinematics
    assert data.site("tool").xpos * 1000 == pytest.approx(kinematics.home_pose()[:3], abs=1e-6)
    readings = [data.joint(joint).qpos[0] for joint in subject.joints] / model.numeric(
        "qpos_per_reading"
    ).data
    assert readings == pytest.approx(kinematics.home[: kinematics.sensed])
    assert "placeholders" in exported.notes[1]
    assert "placeholders" in exported.text


def test_heavy_damping_on_light_bodies_is_stable():
    subject = edited("five-bar", end="[dynamics]\nknown = { viscous_q1 = 500, viscous_q2 = 500 }")
    model, data = load(calib.export(subject, "mjcf"))
    data.actuator("q1").ctrl = 5
    mujoco.mj_step(model, data, 1000)
    assert not data.warning.number.any()
    assert data.joint("q1").qvel[0] == pytest.approx(5 / 500, rel=0.01)


def test_a_joint_stops_at_its_limit():
    subject = edited("five-bar", "q1 = { switch = 150 }", "q1 = { max = 140 }")
    model, data = load(calib.export(subject, "mjcf"))
    data.actuator("q1").ctrl = 0.05
    mujoco.mj_step(model, data, 1000)
    assert np.degrees(data.joint("q1").qpos[0]) == pytest.approx(140, abs=0.01)


def test_what_has_no_place_is_named():
    known = "known = { stribeck_q1 = 0.1, viscous_pos_q2 = 1, viscous_neg_q2 = 2, viscous_q1 = -1 }"
    exported = calib.export(with_bodies("five-bar", known), "mjcf")
    assert "viscous_pos_q2 and viscous_neg_q2, stribeck_q1." in exported.notes[-2]
    assert exported.notes[-1].endswith("left out: viscous_q1.")
    assert load(exported)[0].joint("q2").damping == 1.5


def test_effects_are_named_with_their_cost():
    subject = edited("five-bar", end='[[effects]]\nname = "backlash"\njoint = "q1"\nsize = 0.1\n')
    exported = calib.export(subject, "mjcf")
    assert "effects (backlash" in " ".join(exported.notes)
    assert exported.cost["rms"] > 0.05
    assert np.abs(load(exported)[1].efc_pos).max() < 1e-9


def test_names_stay_text():
    name = '"/><include file="x.xml"/> --> & Größe'
    text = TEXTS["custom"].replace('"left"', json.dumps(name + "\x01")).replace("q1", "world")
    exported = calib.export(
        parse_machine(text.replace("name = ", f"name = {json.dumps(name)} #", 1), "m.toml"), "mjcf"
    )
    model = load(exported)[0]
    assert exported.text.isascii()
    assert ElementTree.fromstring(exported.text).get("model") == name
    assert name in model.eq(0).name
    assert model.actuator("world").trnid[0] == model.joint("world").id


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (TEXTS["maslow"], "MJCF needs straight rods, but 'tl' passes a pulley"),
        (PARALLELOGRAM.replace("0.9*q2", "q2 + 0.001*q1*q2"), "cannot hold the formula in q1, q2"),
        (
            TEXTS["five-bar"] + "[dynamics.bodies]\nq1 = { mass = 1, inertia = [1, 1, 3] }",
            "the body 'q1' is not physically possible",
        ),
    ],
    ids=["pulley", "product", "impossible"],
)
def test_what_the_format_cannot_hold_is_refused(text, message):
    with pytest.raises(calib.InputError, match=message):
        calib.export(parse_machine(text, "machine.toml"), "mjcf")


def test_a_file_is_not_updated(tmp_path):
    with pytest.raises(calib.InputError, match="written whole"):
        calib.export(machine("five-bar"), "mjcf", update=tmp_path / "model.xml")
