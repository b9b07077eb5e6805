"""Jumps of an instrument, a marker or a joint's zero. The simulated runs come from closed-form kinematics."""

import numpy as np
import pandas as pd
import pytest
from scipy.spatial.transform import Rotation

import calib
from tests import simulate
from tests.calib.trust import runs
from tests.calib.trust.runs import codes
from tests.machines import machine, perturbed

XYZ, ANGLES = list("xyz"), ["roll", "pitch", "yaw"]


def jumps(result):
    return [(jump["what"], jump["line"]) for jump in result.to_dict()["jumps"]]


def moved(table, first, translation, rotation=(0, 0, 0)):
    """The table as an instrument reads it that was moved before the row `first`."""
    table, turn = table.copy(), Rotation.from_rotvec(rotation, degrees=True)
    later = table.index[first:]
    table.loc[later, XYZ] = turn.apply(table.loc[later, XYZ].to_numpy().copy()) + translation
    orientations = turn * Rotation.from_euler("xyz", table.loc[later, ANGLES].to_numpy().copy(), degrees=True)
    table.loc[later, ANGLES] = orientations.as_euler("xyz", degrees=True)
    return table


@pytest.mark.parametrize(
    ("first", "translation", "rotation", "frame"),
    [
        (20, [5, 0, 0], [0, 0, 0], "fit"),
        (30, [0, 0.3, 0.1], [0, 0, 0], "base"),
        (56, [2, 1, 0], [0, 0, 0.1], "fit"),
        (25, [600, -200, 30], [5, 0, 70], "fit"),
    ],
    ids=["bumped", "slightly", "near the end", "carried elsewhere"],
)
@pytest.mark.slow
def test_a_moved_instrument_gets_a_new_setup(first, translation, rotation, frame):
    run = runs.hexapod(0)
    result = calib.fit(run.nominal, moved(run.table, first, translation, rotation), frame=frame)
    assert (result.verdict, codes(result)) == ("good", ["moved"])
    assert [line for _, line in jumps(result)] == [first + 2]
    assert (
        "the instrument" in result.warnings[0]["message"]
        and f"line {first + 2}" in result.warnings[0]["message"]
    )
    assert result.rms["held_out_blocks"] < 0.05


@pytest.mark.parametrize("pause", [300, 86400], ids=["a break", "a night"])
def test_a_jump_during_a_pause_is_not_taken_for_drift(pause):
    run = runs.hexapod(0)
    table = moved(run.table, 30, [5, 0, 0]).assign(t=10 * run.table.index + pause * (run.table.index >= 30))
    result = calib.fit(run.nominal, table)
    assert (codes(result), jumps(result)) == (["moved"], [("the instrument", 32)])


@pytest.mark.slow
def test_a_jump_is_found_although_it_spoilt_a_reading():
    run = runs.hexapod(0)
    table = moved(run.table, 30, [5, 0, 0])
    table.loc[30, "z"] += 30
    result = calib.fit(run.nominal, table)
    assert (result.verdict, codes(result)) == ("good", ["moved", "outliers"])
    assert jumps(result) in ([("the instrument", 32)], [("the instrument", 33)])


@pytest.mark.slow
def test_a_marker_that_only_turns_has_its_jump_stated_in_degrees():
    run = runs.hexapod(0)
    table = run.table.copy()
    before = Rotation.from_euler("xyz", table.loc[30:, ANGLES].to_numpy().copy(), degrees=True)
    table.loc[30:, ANGLES] = (before * Rotation.from_euler("z", 1, degrees=True)).as_euler(
        "xyz", degrees=True
    )
    (jump,) = calib.fit(run.nominal, table).to_dict()["jumps"]
    assert (jump["size"], jump["unit"]) == (pytest.approx(1, abs=0.02), "deg")


@pytest.mark.slow
def test_an_instrument_that_is_wrongly_said_to_be_in_the_base_frame_gets_advice_that_works():
    run = runs.hexapod(0)
    table = moved(run.table, 0, [900, -200, 30], [0, 0, 70])
    result = calib.fit(run.nominal, table, frame="base", validate=False)
    assert result.verdict == "rejected" and "without --frame base" in result.to_dict()["next_step"]
    assert calib.refit(result, frame="fit", validate=True).verdict == "good"


def test_a_check_finds_the_latest_setup():
    run = runs.hexapod(0, rows=80)
    table = moved(run.table, 30, [3, 0, 1])
    assert calib.check(calib.fit(run.nominal, table[:60]), table[60:])["rms"]["after"] < 0.05


@pytest.mark.parametrize("size", [0.5, -40])
def test_the_machine_file_keeps_the_latest_zero_of_a_joint(size):
    run = runs.hexapod(1, rows=90)
    table = run.table.assign(q3=run.table["q3"] + size * (run.table.index >= 35))
    result = calib.fit(run.nominal, table[:60], frame="base")
    assert (result.verdict, jumps(result)) == ("good", [("the zero of q3", 37)])
    assert result.to_dict()["jumps"][0]["size"] == pytest.approx(size, abs=0.02)
    assert calib.check(result, table[60:])["rms"]["after"] < 0.05


def test_a_zero_that_no_free_parameter_sets_is_weak_until_it_is_freed():
    run = runs.hexapod(1)
    table = run.table.assign(q3=run.table["q3"] + 1.0 * (run.table.index >= 35))
    result = calib.fit(run.truth, table, frame="base", fix="offset*")
    assert (result.verdict, jumps(result)) == ("weak", [("the zero of q3", 37)])
    assert "Free offset3" in result.to_dict()["next_step"]
    assert calib.refit(result, fix=()).verdict == "good"


def test_redundant_encoders_show_a_jump_of_one_of_them():
    run = runs.planar(0)
    joint = run.nominal.joints[1]
    result = calib.fit(
        run.nominal, run.table.assign(**{joint: run.table[joint] + 0.1 * (run.table.index >= 60)})
    )
    assert [line for _, line in jumps(result)] == [62]
    assert joint in next(w["message"] for w in result.warnings if w["code"] == "moved")


def test_the_column_t_orders_the_run():
    run = runs.hexapod(0)
    table = (
        moved(run.table, 20, [1, 0, 0])
        .assign(t=np.arange(60.0))
        .sample(frac=1, random_state=0, ignore_index=True)
    )
    assert jumps(calib.fit(run.nominal, table)) == [
        ("the instrument", int(np.flatnonzero(table["t"] == 20)[0]) + 2)
    ]


@pytest.mark.slow
def test_one_of_several_markers_is_named():
    rng = np.random.default_rng(0)
    table = simulate.position(perturbed(machine("hexapod"), rng, 0.2), 120, rng)
    table[XYZ] += rng.normal(0, 0.01, (120, 3))
    table.loc[(table["target"] == "top") & (table.index > 70), "x"] += 0.5
    assert jumps(calib.fit(machine("hexapod"), table)) == [("the marker 'top'", 73)]


@pytest.mark.parametrize(
    "shape", [np.linspace(0, 1, 60), 1 - np.exp(-np.arange(60) / 12)], ids=["steady", "warming up"]
)
def test_drift_is_not_taken_for_jumps(shape):
    run = runs.hexapod(2)
    result = calib.fit(run.nominal, run.table.assign(z=run.table["z"] + 0.8 * shape))
    assert (result.verdict, jumps(result)) == ("weak", [])


@pytest.mark.parametrize("kind", ["pose", "position", "probe", "span"])
def test_a_setup_column_gives_each_label_its_own_setup(kind):
    rng, nominal = np.random.default_rng(0), machine("hexapod")
    table = simulate.SIMULATORS[kind](perturbed(nominal, rng, 0.1), 160, rng)
    column = {"probe": "height", "span": "distance"}.get(kind, "x")
    table["setup"] = np.where(table.index % 4 < 2, "monday", "friday")
    table[column] += 3.0 * (table["setup"] == "friday") + rng.normal(0, 0.001, 160)
    result = calib.fit(nominal, table[:140], validate=False)
    assert result.rms["after"] < 0.002 and not result.outliers
    # The check's table begins with the other label.
    assert calib.check(result, table[142:])["rms"]["after"] < 0.01


def test_a_setup_column_gives_encoders_new_zeros():
    run = runs.planar(0)
    table = run.table.assign(setup=np.where(run.table.index < 50, "a", "b"))
    table.loc[:49, run.nominal.joints] += [0.2, -0.1, 0.3]
    plain, labelled = (calib.fit(run.nominal, own, validate=False) for own in (run.table, table))
    assert labelled.rms["after"] == pytest.approx(plain.rms["after"], rel=0.1)


def test_the_real_wire_jumps_three_times(cases):
    """The reference has −1.2, −3.5 and +4.8 mm near rows 28, 140 and 506 of a run with a third more rows."""
    result = calib.fit(cases / "irb120-wire/machine.toml", cases / "irb120-wire/train.csv")
    found = pd.DataFrame(result.to_dict()["jumps"])
    assert set(found["what"]) == {"the instrument's zero"}
    np.testing.assert_allclose(found["size"], [-1.2, -3.5, 4.8], atol=0.2)
    np.testing.assert_allclose(found["line"] - 2, np.array([28, 140, 506]) * 0.75, atol=2)
    assert result.rms["held_out"] < 0.6 and "backlash" not in codes(result)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("case", "table"),
    [
        ("hexapod-mocap", "train"),
        ("hexapod-mocap", "level-grid"),
        ("fanuc-tracker", "train"),
        *(("maslow", f"repeat{number}") for number in range(1, 6)),
    ],
)
def test_the_errors_of_real_machines_are_not_taken_for_jumps(cases, case, table):
    assert not jumps(calib.fit(cases / case / "machine.toml", cases / case / f"{table}.csv"))
