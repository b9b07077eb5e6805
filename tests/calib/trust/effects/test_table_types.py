"""The conditions of rows in tables that are not plain lists of joints and positions."""

import numpy as np
import pandas as pd
import pytest

import calib
from calib.model.machine_file import parse_machine
from tests import closed_form as cf
from tests.calib.trust.effects.planted import in_joint, table_of, true_run
from tests.machines import machine

BACKLASH = 'name = "backlash"\njoint = "q1"\nsize = 0.2'


def declaring(kind, text):
    return parse_machine(f"{machine(kind).text}\n[[effects]]\n{text}\n", "machine.toml")


def directions(run):
    return np.sign(np.diff(run.q[:, 0], prepend=run.q[0, 0]))


def test_the_machine_went_through_a_commanded_pose_that_was_not_measured():
    rng = np.random.default_rng(0)
    run = true_run("linear-delta", rng, 30, p=cf.values(machine("linear-delta")))
    readings = table_of(run, rng, in_joint(run, 0, -0.1 * directions(run)))
    goals = machine("linear-delta").forward(readings)[["x", "y", "z"]].add_prefix("goal_")
    table = goals.join(pd.DataFrame(run.poses, columns=["x", "y", "z"]))
    table.loc[2::4, ["x", "y", "z"]] = np.nan
    result = calib.fit(declaring("linear-delta", BACKLASH), table, validate=False, keep_outliers=True)
    assert result.rms["before"] < 1e-4


def test_the_encoders_of_spans_have_the_stated_direction_at_each_end():
    rng, nominal = np.random.default_rng(0), machine("planar-redundant")
    points = cf.planar_points(40, rng)
    signs = rng.choice([-1, 1], 40)
    readings = pd.DataFrame(cf.planar_joints(cf.values(nominal), points), columns=nominal.joints)
    readings["q1"] += 0.1 * signs
    readings["q1_approach"] = np.where(signs > 0, "+", "-")
    table = readings[:20].add_suffix("_a").join(readings[20:].add_suffix("_b").reset_index(drop=True))
    table["distance"] = np.linalg.norm(points[:20] - points[20:], axis=1)
    table = calib.convert(nominal, table)
    result = calib.fit(declaring("planar-redundant", BACKLASH), table, validate=False)
    assert result.rms["before"] < 1e-4
    assert max(abs(own["value"] - own["nominal"]) for own in result.to_dict()["parameters"].values()) < 1e-4


def test_a_leg_gauge_stays_where_it_was_set_while_the_machine_warms():
    """As q2 creeps, it moves the tool along y, and the middle of the leg of q1 by half as much."""
    nominal = machine("orthoglide")
    warming = np.array([0.0, 2.0, 4.0, 6.0])
    readings = nominal.inverse(pd.DataFrame({"x": [0, 1e-3, 2e-3, 3e-3], "y": 0.0, "z": 0.0}))
    true = nominal.forward(readings.assign(q2=readings["q2"] + 0.02 * warming))
    leg = nominal.structure.rods[0].name
    table = readings.assign(leg=leg, axis="y", reading=true["y"] / 2, temperature=20 + warming)
    creeping = declaring("orthoglide", 'name = "thermal"\njoint = "q2"\nreference = 20\nshift = 0.02')
    assert calib.fit(nominal, table, validate=False).rms["before"] > 0.03
    assert calib.fit(creeping, table, validate=False).rms["before"] < 1e-3


def test_convert_gives_a_payload_in_kilograms():
    table = pd.DataFrame({"q1": [1.0], "q2": 2.0, "q3": 3.0, "payload [lb]": 10})
    assert calib.convert(machine("linear-delta"), table)["payload"].tolist() == pytest.approx(
        [4.536], abs=1e-3
    )


@pytest.mark.parametrize(("unit", "value"), [("°F", 86), ("degF", 86), ("K", 303.15), ("°C", 30)])
def test_convert_gives_temperatures_in_celsius(unit, value):
    table = pd.DataFrame({"q1": [1.0], "q2": 2.0, "q3": 3.0, f"Room ({unit})": value})
    converted = calib.convert(machine("linear-delta"), table, columns={"temperature": "Room"})
    assert converted["temperature"].tolist() == pytest.approx([30])
