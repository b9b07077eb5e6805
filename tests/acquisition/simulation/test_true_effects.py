"""The virtual machine has effects that its controller knows nothing of."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import acquisition
import calib
from acquisition.devices.operator import Operator
from acquisition.runs.wiring import controller_for
from calib.model.machine_file import with_values
from tests.machines import TEXTS, edited, machine

UP = np.eye(6)[2]


def backlash(size, *joints):
    return "".join(
        f'\n[[effects]]\nname = "backlash"\njoint = "{joint}"\nsize = {size}\n' for joint in joints
    )


PLAY = backlash(0.2, "q1", "q2", "q3")


def virtual(subject, folder, options=""):
    return controller_for(f"virtual:{folder}/state.json?{options}", subject, Operator(True))


def test_a_delta_loses_its_backlash_in_a_reversal_and_its_controller_does_not_see_that(tmp_path):
    with virtual(edited("linear-delta", end=PLAY), tmp_path) as device:
        pose, seen = device.pose() + 20 * UP, []
        for side in (-1, 1):
            device.move(pose + 5 * side * UP, 0, 0)
            device.move(pose, 0, 0)
            seen.append([device.true_pose()[2], *device.joints()])
    assert np.diff(seen, axis=0)[0] == pytest.approx([0.2, 0, 0, 0], abs=1e-4)


def test_a_probe_touches_with_the_play_of_its_plunge(tmp_path):
    heights = []
    for end in ("", PLAY):
        with virtual(edited("linear-delta", end=end), tmp_path) as device:
            for height in (2, 8):
                device.move(height * UP, 0, 0)
            heights.append(device.probe(8 * UP, 12)[2])
    assert heights[1] - heights[0] == pytest.approx(-0.1, abs=1e-4)


def test_the_tool_is_where_the_model_of_the_true_machine_puts_it(tmp_path):
    effects = """
[[effects]]
name = "compliance"
joint = "q2"
payload = { platform = 0.02 }
[[effects]]
name = "thermal"
reference = 20
growth = 2e-5
"""
    (tmp_path / "hidden.toml").write_text(effects)
    options = f"effects={tmp_path}/hidden.toml&payload=3&temperature=35"
    with virtual(machine("linear-delta"), tmp_path, options) as device:
        device.move(np.array([40.0, -30, 50, 0, 0, 0]), 0, 0)
    truth = with_values(edited("linear-delta", end=effects), device.truth.parameters)
    joints = pd.DataFrame([device.joints()], columns=truth.joints)
    loaded, plain = (
        truth.forward(t).to_numpy()[0] for t in (joints.assign(payload=3, temperature=35), joints)
    )
    assert device.true_pose() == pytest.approx(loaded, abs=1e-6) and np.abs(loaded - plain).max() > 0.05


@pytest.mark.parametrize(
    ("procedure", "kind", "options", "kept"),
    [
        (acquisition.measure_distance, "linear-delta", {"count": 5}, 3),
        *(
            pytest.param(*case, marks=pytest.mark.slow)
            for case in [
                (acquisition.measure_poses, "linear-delta", {"count": 3, "both_sides": True}, 3),
                (
                    acquisition.measure_distance,
                    "linear-delta",
                    {"count": 4, "bar": 30, "both_sides": True},
                    5,
                ),
                (acquisition.measure_probe, "linear-delta", {"count": 5}, 3),
                (acquisition.measure_encoders, "planar-redundant", {"count": 6}, 3),
                (acquisition.measure_leg_parallelism, "orthoglide", {"repeats": 1}, 8),
                (acquisition.measure_leg_parallelism, "orthoglide", {"repeats": 1}, 10),
            ]
        ),
    ],
)
def test_a_resumed_run_gives_the_same_readings(tmp_path, procedure, kind, options, kept):
    def run():
        subject = edited(kind, end=backlash(0.04 if kind == "orthoglide" else 0.2, "q1", "q2", "q3"))
        return procedure(subject, tmp_path / "run", simulate=True, yes=True, **options)

    unbroken, journal = run(), tmp_path / "run/journal.jsonl"
    journal.write_text("".join(journal.read_text().splitlines(keepends=True)[: 1 + kept]))
    assert set(unbroken["q1_approach"]) <= {"+", "-", ""}
    pd.testing.assert_frame_equal(*(t.drop(columns="t", errors="ignore") for t in (unbroken, run())))


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("", "effects=hidden.toml", "has no [[effects]]"),
        ("", "effects=missing.toml", "missing.toml"),
        ('[[effects]]\nname = "backlash"', "effects=hidden.toml", "has no size"),
        (backlash(0.1, "q7"), "effects=hidden.toml", "unknown joint 'q7'"),
        ("", "payload=-1", "the payload is -1 kg"),
        ("", "temperature=300", "the temperature is 300"),
    ],
)
def test_wrong_options_are_refused_before_a_run_begins(cli, text, options, message):
    Path("m.toml").write_text(TEXTS["linear-delta"])
    Path("hidden.toml").write_text(text)
    run = cli(
        "measure", "poses", "m.toml", "--controller", f"virtual:?{options}", "--yes", "--out", "run", code=2
    )
    assert message in run.stderr and not Path("run").exists()


def test_a_run_is_not_resumed_with_other_hidden_effects(tmp_path):
    def run(size):
        (tmp_path / "hidden.toml").write_text(backlash(size, "q1"))
        url = f"virtual:{tmp_path}/state.json?effects={tmp_path}/hidden.toml"
        acquisition.measure_poses(machine("five-bar"), tmp_path / "run", count=1, controller=url, yes=True)

    run(0.1)
    with pytest.raises(calib.InputError, match="its effects, payload or temperature have changed"):
        run(0.2)
