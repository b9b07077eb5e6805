"""Welds, named frames and overconstrained mechanisms, against closed forms and against MuJoCo's soft constraints."""

import numpy as np
import pandas as pd
import pytest
from scipy.spatial.transform import Rotation

import calib
from calib.dynamics.frame_motion import MachineMotion
from calib.model.machine_file import parse_machine
from calib.model.region import Region
from tests import closed_form as cf
from tests.machines import FIVE_BAR_WITH_BALL, changed, machine

ERRORS = ("lean", "skew", "twist")


def translator(stiffness=(1, 1, 1), more=""):
    """The 3-PCR of Li and Xu. Each leg is a slider, a cylindrical joint and a hinge."""
    frames = "\n".join(
        f'side{n} = "Rz({120 * (n - 1)})"\nslider{n} = "side{n} tx(600) Ry(-45) tx(-q{n} - zero{n}) Ry(45)"'
        for n in (1, 2, 3)
    )
    welds = "\n".join(
        f'{{ from = "slider{n} Rx(lean{n}) Rz(skew{n}) ty(s{n}) Ry(h{n}) tz(-link{n}) Rz(twist{n}) Ry(k{n})", '
        f'to = "platform Rz({120 * (n - 1)}) tx(300)", span = 80, stiffness = {k} }},'
        for n, k in enumerate(stiffness, start=1)
    )
    values = "\n".join(
        f"{name}{n} = {500 * (name == 'link')}" for n in (1, 2, 3) for name in ("zero", "link", *ERRORS)
    )
    text = f"""
[structure]
joints = ["q1", "q2", "q3"]
passive = ["x", "y", "z", "roll", "pitch", "yaw", "s1", "h1", "k1", "s2", "h2", "k2", "s3", "h3", "k3"]
platform = "tx(x) ty(y) tz(z) Rz(yaw) Ry(pitch) Rx(roll)"
welds = [
{welds}
]
[structure.frames]
{frames}
[home]
z = -400
h1 = 37
h2 = 37
h3 = 37
[workspace]
x = [-60, 60]
y = [-60, 60]
z = [-480, -320]
[parameters]
{values}
{more}
"""
    return parse_machine(text, "pcr.toml")


def with_errors(nominal, rng, degrees=0.1):
    sizes = {name: degrees if p.unit == "deg" else 0.5 for name, p in nominal.settings.items()}
    return changed(nominal, **{name: size * rng.normal() for name, size in sizes.items()})


def readings(rng, count):
    return pd.DataFrame(rng.uniform(-50, 50, (count, 3)), columns=["q1", "q2", "q3"])


def test_the_published_joint_values_and_counts():
    pcr = translator()
    joints = pcr.inverse(pd.DataFrame({"x": [0, 50], "y": [0, -30], "z": [-400, -450]}))
    assert joints.to_numpy() == pytest.approx(np.array([[0, 0, 0], [15.392, 71.306, 41.167]]), abs=1e-3)
    mobility = pcr.kinematics.mobility
    assert (mobility.freedoms, mobility.redundant_constraints, mobility.is_elastic) == (3, 3, True)


@pytest.mark.parametrize("tilt", [0.0001, 0.01, 1.0])
def test_a_tilted_axis_does_not_change_the_degrees_of_freedom(tilt):
    tilted = parse_machine(translator().text.replace("lean1 = 0", f"lean1 = {tilt}"), "pcr.toml").kinematics
    assert (tilted.mobility.freedoms, tilted.redundancy, tilted.mobility.redundant_constraints) == (3, 0, 3)
    assert 0.1 < tilted.strain(tilted.home[None]).max() / tilt < 3


def test_a_large_strain_and_a_row_out_of_reach_are_refused_with_the_open_loop():
    with pytest.raises(calib.InputError, match=r"weld 'weld\d' stays open by 5°"):
        changed(translator(), lean1=15)
    with pytest.raises(calib.InputError, match=r"line 2: .*weld 'weld\d' stays open by \d"):
        translator().forward(pd.DataFrame({"q1": [-400], "q2": [-400], "q3": [-400]}))


def test_a_rod_that_is_too_short_is_named():
    five_bar = changed(machine("five-bar"), rod1=-60, rod2=-60)
    with pytest.raises(calib.InputError, match="at best, rod"):
        five_bar.forward(pd.DataFrame({"q1": [180], "q2": [0]}))
    with pytest.raises(calib.InputError, match=r"rod '2' stays open by \d"):
        changed(five_bar, rod2=2000)


def test_a_planar_loop_closed_by_a_ball_stays_exact():
    assert not parse_machine(FIVE_BAR_WITH_BALL, "m.toml").kinematics.mobility.is_elastic


@pytest.mark.parametrize(("freedoms", "words"), [(2, "mechanism has more"), (4, "whole number from 1 to 3")])
def test_wrongly_stated_freedoms_are_refused(freedoms, words):
    with pytest.raises(calib.InputError, match=words):
        parse_machine(
            translator().text.replace("[structure]", f"[structure]\nfreedoms = {freedoms}"), "m.toml"
        )


def test_the_inverse_undoes_the_forward_map_and_reports_the_tilt():
    rng = np.random.default_rng(0)
    real, q = with_errors(translator(), rng), readings(rng, 10)
    poses = real.forward(q)
    assert real.inverse(poses).to_numpy() == pytest.approx(q.to_numpy(), abs=1e-7)
    level = real.inverse(poses.assign(roll=0, pitch=0, yaw=0))
    assert level.to_numpy() == pytest.approx(q.to_numpy(), abs=1e-7)
    assert f"roll by up to {poses['roll'].abs().max():.3g} deg" in level.attrs["notes"][0]
    with pytest.raises(calib.InputError, match="out of the machine's reach"):
        real.inverse(poses.assign(roll=10))


def test_a_3_rps_meets_its_tilt_and_reports_its_sideways_motion():
    rps = machine("3-rps")
    wanted = pd.DataFrame([[0, 0, rps.kinematics.home_pose()[2], 15, 0, 0]], columns=cf.POSE)
    joints = rps.inverse(wanted)
    reached = rps.forward(joints)
    assert reached[["z", "roll", "pitch"]].to_numpy() == pytest.approx(
        wanted[["z", "roll", "pitch"]].to_numpy()
    )
    assert np.hypot(reached["x"], reached["y"])[0] > 1
    assert "parasitic" in joints.attrs["notes"][0]


def test_derivatives_hold_under_strain():
    rng = np.random.default_rng(1)
    kinematics, q = with_errors(translator((1, 5, 0.5)), rng).kinematics, readings(rng, 3).to_numpy()
    states, names = kinematics.forward(q), list(kinematics.parameters)
    assembly = kinematics.assembly(states, names)
    for name, rates in zip(names, assembly.total_twist(assembly.platform)[:, :3].T, strict=True):
        ends = [
            kinematics.poses(
                kinematics.track(
                    q, states, kinematics.parameters | {name: kinematics.parameters[name] + step}
                )
            )
            for step in (-1e-3, 1e-3)
        ]
        assert pytest.approx(rates, rel=0.02, abs=0.03) == (ends[1] - ends[0])[:, :3].T / 2e-3


@pytest.mark.slow
def test_limits_of_passive_joints_shape_the_workspace():
    limited = translator(more="[joints]\ns1 = { min = -20, max = 20 }")
    assert calib.plan_poses(limited, "pose", count=8)["goal_y"].abs().max() <= 20.01
    assert not limited.within_limits(Region.of(limited).states(np.array([[0, 0.9, 0.0]])))[0]


def mujoco_pose(p, q, stiffness, start):
    """Return the pose at which the platform comes to rest when MuJoCo's welds pull on it, with the sliders locked."""
    mujoco = pytest.importorskip("mujoco")
    inertia, legs, welds = '<inertial pos="0 0 0" mass="1" diaginertia=".01 .01 .01"/>', "", ""
    for n in (1, 2, 3):
        side, travel = Rotation.from_euler("z", 120 * (n - 1), degrees=True), q[n - 1] + p[f"zero{n}"]
        x, y, z = side.apply([600 - travel / np.sqrt(2), 0, -travel / np.sqrt(2)]) / 1000
        turn = side * Rotation.from_euler("XZ", [p[f"lean{n}"], p[f"skew{n}"]], degrees=True)
        quaternion = " ".join(map(str, np.roll(turn.as_quat(), 1)))
        legs += f"""<body pos="{x} {y} {z}" quat="{quaternion}">{inertia}
            <joint type="slide" axis="0 1 0"/><joint axis="0 1 0"/>
            <body pos="0 0 {-p[f"link{n}"] / 1000}" euler="0 0 {p[f"twist{n}"]}">{inertia}
            <joint axis="0 1 0"/><site name="leg{n}"/></body></body>"""
        # MuJoCo's angular gap is half the angle times `torquescale`.
        welds += f'<weld site1="leg{n}" site2="top{n}" torquescale="0.16" solimp="0.5 0.5 1"/>'
    sites = "".join(
        f'<site name="top{n + 1}" pos="{0.3 * np.cos(a)} {0.3 * np.sin(a)} 0" euler="0 0 {120 * n}"/>'
        for n, a in enumerate(np.radians([0, 120, 240]))
    )
    model = mujoco.MjModel.from_xml_string(
        f"""<mujoco><option gravity="0 0 0" tolerance="1e-14" integrator="implicitfast"/>
        <default><joint damping="2"/></default>
        <worldbody><body>{inertia}<joint type="free"/>{sites}</body>{legs}</worldbody>
        <equality>{welds}</equality></mujoco>"""
    )
    # MuJoCo scales each constraint by its bodies' inverse inertia, so those are set to give the wanted stiffness.
    model.body_invweight0[:] = 0
    model.body_invweight0[[3, 5, 7]] = 1 / np.array(stiffness)[:, None]
    data = mujoco.MjData(model)
    data.qpos[:3] = start[3:6] / 1000
    data.qpos[7:] = start[9:] * np.tile([1e-3, np.pi / 180, np.pi / 180], 3)
    mujoco.mj_step(model, data, 5000)
    angles = Rotation.from_quat(np.roll(data.qpos[3:7], -1)).as_euler("xyz", degrees=True)
    return np.append(1000 * data.qpos[:3], angles)


@pytest.mark.parametrize("stiffness", [(1, 1, 1), (1, 10, 3)])
def test_the_platform_rests_where_mujoco_s_soft_welds_put_it(stiffness):
    rng = np.random.default_rng(2)
    nominal = translator(stiffness)
    real, q = with_errors(nominal, rng, 0.3), readings(rng, 2)
    poses = real.forward(q).to_numpy()
    assert np.abs(poses[:, 3:]).max() > 0.05
    for row, pose, start in zip(q.to_numpy(), poses, nominal.kinematics.forward(q.to_numpy()), strict=True):
        assert pose == pytest.approx(mujoco_pose(cf.values(real), row, stiffness, start), abs=1e-3)


@pytest.mark.slow
def test_a_fit_with_equal_springs_predicts_a_machine_with_unequal_ones(tmp_path):
    rng = np.random.default_rng(3)
    nominal, stiffness = translator(), (1, 10, 3)
    truth = cf.values(with_errors(nominal, rng, 0.05))

    def table(count):
        q = readings(rng, count)
        starts = nominal.kinematics.forward(q.to_numpy())
        poses = np.array(
            [mujoco_pose(truth, *row, stiffness, s) for *row, s in zip(q.to_numpy(), starts, strict=True)]
        )
        noise = rng.normal(size=poses.shape) * np.repeat([0.01, 0.002], 3)
        return q.join(pd.DataFrame(poses + noise, columns=cf.POSE))

    result = calib.fit(nominal, table(40))
    assert result.verdict == "good"
    assert "freedoms = 3" in result.machine.text
    assert calib.check(result.save(tmp_path / "run", report=False), table(15))["rms"]["after"] < 0.024


@pytest.mark.slow
@pytest.mark.parametrize(("file", "run"), [("ch24-pcr-full", "pcr"), ("exechon", "exe"), ("eye-full", "eye")])
def test_overconstrained_machines_with_hinges_of_two_balls_fit_to_the_noise(cases, file, run):
    if not (folder := cases.parent / "faults/mechanisms/overconstrained-fit").is_dir():
        pytest.skip("the simulated overconstrained runs do not lie beside the outside cases")
    result = calib.fit(folder / f"{file}.toml", folder / f"{run}-fit.csv")
    assert result.verdict == "good"
    assert calib.check(result, folder / f"{run}-check.csv")["rms"]["after"] < 0.022


def test_a_frame_must_be_named_before_it_is_used():
    with pytest.raises(calib.InputError, match="'side2' is not a transform"):
        parse_machine(translator().text.replace('"side1 tx', '"side2 tx'), "m.toml")


def test_a_redundant_sensor_on_an_overconstrained_machine_shares_the_correction():
    rng = np.random.default_rng(4)
    text = translator().text.replace('"q3"]', '"q3", "s1"]').replace('"yaw", "s1",', '"yaw",')
    nominal = parse_machine(text, "pcr.toml")
    real = with_errors(nominal, np.random.default_rng(5))
    assert (real.kinematics.redundancy, real.kinematics.mobility.is_elastic) == (1, True)
    plain = with_errors(translator(), np.random.default_rng(5)).kinematics
    states = plain.forward(readings(rng, 5).to_numpy())
    sensed = states[:, [0, 1, 2, 9]]
    assert real.kinematics.poses(real.kinematics.forward(sensed)) == pytest.approx(
        plain.poses(states), abs=0.01
    )
    corrected = real.kinematics.forward(sensed + np.array([0, 0, 0, 1]))[:, 3]
    assert (abs(corrected - sensed[:, 3] - 0.5) < 0.4).all()


def test_accelerations_keep_a_weld_closed():
    kinematics, step = translator((1, 4, 1)).kinematics, 1e-3
    rates, accelerations = np.array([[100.0, -60, 30]]), np.array([[200.0, 500, -300]])
    before, now, after = (
        kinematics.forward(10 + rates * t + accelerations * t**2 / 2) for t in (-step, 0, step)
    )
    moving = MachineMotion(kinematics, now, rates / 1000, accelerations / 1000)
    found = np.array([moving._accelerations[name] for name in kinematics.structure.variables]).T
    assert found == pytest.approx((before - 2 * now + after) / step**2, abs=0.01)


def test_a_jammed_linkage_is_refused():
    sarrus = """
[structure]
joints = ["q"]
passive = ["k1", "w1", "h2", "k2", "w2"]
platform = "tx(100) Ry(q) tz(200) Ry(k1) tz(200) Ry(w1) tx(-100)"
welds = [{ from = "Rz(90) tx(100) Ry(h2) tz(200) Rx(8) Ry(k2) tz(200) Ry(w2) tx(-100) Rz(-90)", to = "platform" }]
[home]
q = 40
k1 = -80
w1 = 40
h2 = 40
k2 = -80
w2 = 40
"""
    with pytest.raises(calib.InputError, match=r"is jammed.*weld 'weld1' stays open by \d"):
        parse_machine(sarrus, "sarrus.toml")
