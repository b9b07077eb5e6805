"""Cables over pulleys, arms and eyelets, and lengths that count from a starting point."""

import numpy as np
import pandas as pd
import pytest

import calib
from calib.dynamics.frame_motion import MachineMotion
from calib.model.cable_paths import spans
from calib.model.commanded_poses import POSE
from calib.model.machine_file import parse_machine
from calib.model.machine_types import machine_template
from calib.model.skeleton import skeleton
from calib.model.structure import Placement
from tests.cable_geometry import anchors, over_pulley, rotation
from tests.calib.motion import structured_text
from tests.machines import machine

ONE_CABLE = """
[structure]
joints = ["q"]
passive = ["x"]
platform = "tx(x) tz(-1000)"
rods = [{ name = "c", from = "", to = "platform", length = "q", %s }]
[home]
x = 1250
"""


def one_cable(keys, end=""):
    return parse_machine(ONE_CABLE % keys + end, "m.toml")


def with_parameters(kind, **values):
    lines = "".join(f"{name} = {value}\n" for name, value in values.items())
    return parse_machine(f'kind = "{kind}"\n[parameters]\n{lines}', "m.toml")


def test_the_length_and_wrap_of_a_cable_on_a_pulley():
    """Bruckmann and others give this wrap in equation 5. Their equations 7 and 8 misuse it, and give 1632.95."""
    subject = one_cable("pulley = 30")
    home, (rod,) = subject.kinematics.at_home(), subject.structure.rods
    (span,) = spans(rod.path, [home.frame(chain) for chain in rod.points], home.values)
    found = subject.kinematics.home[0], np.degrees(span.wrap[0])
    assert found == pytest.approx((1645.47, 130.43), abs=0.005)
    assert found == pytest.approx(over_pulley(1250, -1000, 30), abs=1e-7)


def test_a_cable_runs_through_its_eyelets():
    subject = one_cable('via = ["tx(300) tz(400)", "platform tz(250)"]')
    assert subject.kinematics.home[0] == pytest.approx(500 + np.hypot(950, 1150) + 250)
    corners = [p.ends[0] for p in skeleton(subject.kinematics.at_home()) if p.kind == "rod"]
    points = np.array([[0, 0, 0], [300, 0, 400], [1250, 0, -750], [1250, 0, -1000]])
    np.testing.assert_allclose(corners, np.stack([points[:-1], points[1:]], axis=1))


def test_an_obstacle_meets_the_cable_where_it_really_runs():
    ball = "[obstacles]\nlink_radius = 1\nspheres = [{ centre = [%s], radius = 10 }]"
    for centre, is_touched in (("150, 0, 200", True), ("625, 0, -500", False)):
        subject = one_cable('via = "tx(300) tz(400)"', ball % centre)
        assert bool(subject.obstacles.touched(subject.kinematics.at_home())[0]) == is_touched


def test_a_cable_is_drawn_from_where_it_leaves_its_pulley():
    (swivel, cable), wrap = skeleton(one_cable("pulley = 30").kinematics.at_home()), np.radians(130.43)
    leaves = 30 * np.array([1 - np.cos(wrap), 0, np.sin(wrap)])
    np.testing.assert_allclose([swivel.ends[0, 1], cable.ends[0, 0]], [leaves, leaves], atol=0.01)


def test_derivatives_of_a_path_with_everything_on_it():
    subject = parse_machine(
        """
        [structure]
        joints = ["q1", "q2"]
        passive = ["x", "turn"]
        platform = "tx(x) Ry(turn)"
        [[structure.rods]]
        from = "tz(h) Rx(a) Ry(b)"
        pulley = "r"
        arm = "2*e"
        via = ["platform tx(p)", "ty(h)"]
        to = "platform tz(p)"
        zero_at = "tx(s) Ry(a)"
        length = "q1 - k*q1*q1"
        [[structure.rods]]
        from = "platform ty(p) Rx(b)"
        pulley = "r + e"
        to = "tx(h) Rz(q2) tx(p)"
        length = "l"
        [home]
        x = 200
        q2 = 80
        [parameters]
        h = 900
        a = 20
        b = -35
        r = 30
        e = 8
        p = 120
        s = 150
        k = 1e-5
        l = 760
        """,
        "m.toml",
    )
    structure, values = subject.structure, subject.kinematics.parameters
    states = subject.kinematics.home + 20 * np.random.default_rng(0).normal(size=(5, 4))
    names = [*structure.variables, *values]

    def gaps(step):
        moved = {name: values[name] + step[names.index(name)] for name in values}
        return Placement(structure, moved, states + step[:4]).gaps(())[0]

    numeric = np.stack([(gaps(step) - gaps(-step)) / 2e-5 for step in 1e-5 * np.eye(len(names))], axis=2)
    exact = Placement(structure, values, states).gaps(names)[1]
    assert (np.abs(exact).max(axis=(0, 1)) > 0.01).all()
    np.testing.assert_allclose(exact, numeric, rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ('zero_at = "platform"', "starts at the platform"),
        ('zero_at = "tx(x)"', "where the joint 'x' is"),
        ('zero_at = "", via = "tz(q)"', "where the joint 'q' is"),
        ('via = ["tx(1"]', "'via' does not parse"),
        ("via = [true]", "'via' is True"),
        (f"via = {['tx(1)'] * 21}", "more than 20 points"),
        ("pulley = 30, cardan = true", "universal joint"),
    ],
)
def test_a_wrong_path_is_refused_with_its_line(keys, message):
    with pytest.raises(calib.InputError, match=f"m.toml, line 6: .*{message}"):
        one_cable(keys)


@pytest.mark.parametrize(("kind", "count"), [("cable-planar", 20), ("cable-spatial", 56)])
def test_a_file_without_the_options_has_plain_rods_and_no_more_parameters(kind, count):
    subject = machine(kind)
    assert len(subject.settings) == len(subject.structure.parameters) == count
    for rod in subject.structure.rods:
        assert rod.is_plain and not any(step.turns for step in rod.start.steps)
        assert rod.length.terms == ((1.0, (f"q{rod.name}",)), (1.0, (f"offset{rod.name}",)))


def test_an_option_enters_by_itself_and_in_any_letter_case():
    subject = with_parameters("cable-planar", Pulley2=25)
    assert set(subject.settings) - set(machine("cable-planar").settings) == {"pulley2"}
    assert [rod.is_plain for rod in subject.structure.rods] == [True, False, True, True]
    # Cable 2 arrives along +y, and ends 900 mm to its right and 830 mm behind.
    assert subject.kinematics.home[1] == pytest.approx(over_pulley(900, -830, 25)[0])


def test_build_up_is_that_of_a_spiral():
    """A flat belt of 0.2 mm leaves a spool of 50 mm, whose radius falls by that much in each turn."""
    radius, loss = 50, 0.2 / (2 * np.pi)
    subject = with_parameters("cable-planar", scale1=np.radians(radius), buildup1=1e6 * loss / 2 / radius**2)
    angles = np.linspace(0, np.radians(subject.kinematics.home[0]), 1001)
    assert np.mean(radius - loss * angles) * angles[-1] == pytest.approx(np.hypot(900, 830))


def test_relative_readings_stay_zero_at_the_starting_point_wherever_the_anchors_are():
    start = pd.DataFrame({"x": [40.0], "y": [0.0], "yaw": [3.0]})
    for anchor in (1000, 1080):
        subject = with_parameters("cable-planar", start_x=40, start_yaw=3, pulley_all=20, base1_x=anchor)
        assert np.abs(subject.inverse(start).to_numpy()).max() < 1e-8


@pytest.mark.slow
def test_what_needs_a_straight_rod_refuses_a_pulley():
    subject = with_parameters("cable-planar", pulley_all=30)
    gauge = subject.inverse(pd.DataFrame({"x": [0, 50], "y": [0, 0]})).assign(leg="1", axis="z", reading=0.0)
    picture = gauge.drop(columns=["axis", "reading"]).assign(
        side="left", u1=0, v1=0, u2=1, v2=1, focal=9, sigma=1
    )
    for use in (
        lambda: calib.fit(subject, gauge),
        lambda: calib.fit(subject, picture),
        lambda: calib.plan_poses(subject, "leg-gauge", 5),
        lambda: MachineMotion(subject.kinematics, subject.kinematics.home[None], *np.ones((2, 1, 4))),
    ):
        with pytest.raises(calib.InputError, match="needs straight rods, but '1' passes a pulley"):
            use()


def test_structured_text_allows_for_a_starting_point_and_refuses_a_pulley():
    relative = one_cable('zero_at = "tx(300)"')
    text, (reading, x) = calib.damped_step(relative, 0, coordinates=["x"]), relative.kinematics.home
    rate = structured_text.run(text, joint1=reading, joint2=x, speed_x=1)["rate1"]
    assert rate == pytest.approx(1250 / np.hypot(1250, 1000), rel=1e-5)
    with pytest.raises(calib.InputError, match="needs straight rods"):
        calib.damped_step(one_cable("pulley = 30"), 0, coordinates=["x"])


@pytest.mark.slow
def test_the_pulleys_radius_is_recovered():
    """The poses are simulated, with noise of 0.01 mm and 0.002°, and the lengths come from `over_pulley`."""
    rng, nominal = np.random.default_rng(0), machine("cable-spatial")
    bases, tops = (points + rng.normal(0, 2, points.shape) for points in anchors(nominal))
    poses = rng.uniform(-1, 1, (160, 6)) * [900, 700, 600, 10, 10, 10] + [0, 0, 1000, 0, 0, 0]
    spans_to = np.array([pose[:3] + rotation(pose).apply(tops) - bases for pose in poses])
    lengths = [[over_pulley(np.hypot(x, y), z, 30)[0] for x, y, z in row] for row in spans_to]
    table = pd.DataFrame(lengths + rng.normal(0, 0.005, (160, 8)), columns=nominal.joints)
    table[list(POSE)] = poses + rng.normal(size=poses.shape) * np.repeat([0.01, 0.002], 3)
    pulleys = parse_machine(machine_template("cable-spatial") + "pulley_all = 25\n", "m.toml")
    with_them, without = (
        calib.fit(own, table[:120], frame="base", validate=False) for own in (pulleys, nominal)
    )
    radius = with_them.parameters.loc["pulley_all"]
    assert radius["std"] < 0.02 and abs(radius["value"] - 30) < 3 * radius["std"]
    assert calib.check(with_them, table[120:])["rms"]["after"] < 0.025
    assert calib.check(without, table[120:])["rms"]["after"] > 0.3
