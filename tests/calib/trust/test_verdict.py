import numpy as np
import pandas as pd
import pytest

import calib
from calib.model.machine_file import with_values
from tests import closed_form as cf
from tests.calib.trust import runs
from tests.calib.trust.runs import codes
from tests.machines import changed


def spoilt(run, rows, size):
    table = run.table.copy()
    table.loc[rows, "x"] += size * np.random.default_rng(0).uniform(0.5, 1.5, len(rows))
    return table


@pytest.mark.parametrize(("rows", "size"), [([7], 0.4), ([3, 4, 5, 30, 41], 1), ([10, 20], 500)])
@pytest.mark.slow
def test_outliers_are_listed_and_do_no_harm(rows, size):
    run = runs.hexapod(0)
    result = calib.fit(run.nominal, spoilt(run, rows, size))
    assert [row["line"] - 2 for row in result.outliers] == rows
    assert (result.verdict, codes(result)) == ("good", ["outliers"])
    assert result.rms["after"] < 0.04


def test_an_outlier_cannot_hide_behind_its_leverage():
    rng, run = np.random.default_rng(1), runs.hexapod(1)
    poses = np.vstack([cf.hexapod_poses(50, rng, tilt=4), [0, 0, 400, 14, -14, 14]])
    table = cf.hexapod_table(cf.values(run.truth), poses, rng)
    table.loc[50, "q1"] += 1
    dragged = calib.fit(run.nominal, table, frame="base", keep_outliers=True, validate=False)
    assert dragged.residuals["error_after"][50] < 0.3
    assert calib.fit(run.nominal, table, frame="base").outliers == [{"file": "table.csv", "line": 52}]


def test_many_outliers_are_a_failed_run():
    run = runs.hexapod(0)
    result = calib.fit(run.nominal, spoilt(run, list(range(0, 60, 4)), 3))
    assert (result.verdict, codes(result)[0]) == ("rejected", "outliers")


def test_rows_paired_at_random_are_rejected():
    run = runs.hexapod(0)
    table = run.table[cf.STRUTS].join(run.table[cf.POSE].sample(frac=1, random_state=0, ignore_index=True))
    result = calib.fit(run.nominal, table, frame="base")
    assert (result.verdict, codes(result)[0]) == ("rejected", "no-fit")


def test_a_move_beyond_belief_is_rejected():
    rng, nominal = np.random.default_rng(0), runs.hexapod(0).nominal
    table = cf.hexapod_table(cf.values(changed(nominal, offset2=45)), cf.hexapod_poses(60, rng), rng)
    result = calib.fit(nominal, table, frame="base")
    assert (result.verdict, codes(result)) == ("rejected", ["implausible"])
    assert "offset2" in result.warnings[0]["message"]


@pytest.mark.slow
def test_a_fit_without_gain_is_good_only_at_the_noise():
    run = runs.hexapod(0)
    assert calib.fit(run.truth, run.table).verdict == "good"
    result = calib.fit(run.nominal, run.table, free="base1_x", sigma=["x,y,z=0.1", "roll,pitch,yaw=0.05"])
    assert result.verdict == "weak" and "no-gain" in codes(result)
    undeclared = calib.fit(run.nominal, run.table, free="base1_x", frame="base")
    assert undeclared.verdict == "weak"


def test_the_held_out_error_is_that_of_new_rows():
    run = runs.hexapod(0, rows=1030)
    result = calib.fit(run.nominal, run.table[:30])
    assert result.rms["held_out"] == pytest.approx(
        calib.check(result, run.table[30:])["rms"]["after"], rel=0.2
    )
    assert result.rms["held_out"] > 1.15 * result.rms["after"]


def test_too_few_rows_to_hold_any_out():
    run = runs.hexapod(0, rows=8)
    result = calib.fit(run.nominal, run.table)
    assert result.rms["held_out"] is None
    assert "too few rows to hold any out" in " ".join(str(result).split())


def test_outliers_in_one_corner_are_put_down_to_the_model():
    run = runs.hexapod(0, rows=200)
    sag = 0.4 * ((run.table["x"] > 40) & (run.table["y"] > 30))
    result = calib.fit(run.nominal, run.table.assign(z=run.table["z"] - sag))
    assert (result.verdict, codes(result)[0]) == ("weak", "model-limited")


def test_halves_that_disagree_are_said_to_limit_the_result():
    run = runs.hexapod(0, rows=300)
    table = run.table.assign(
        z=run.table["z"] + 0.1 * np.sin(run.table["x"] / 20) * np.cos(run.table["z"] / 15)
    )
    result = calib.fit(run.nominal, table)
    assert "model-limited" in codes(result)
    assert result.to_dict()["validation"]["halves"]["ratio"] > 1.5


def test_the_order_of_the_rows_does_not_matter():
    run = runs.hexapod(0)
    first, second = (calib.fit(run.nominal, table) for table in (run.table, run.table[::-1]))
    assert first.rms == pytest.approx(second.rms, rel=1e-4)
    pd.testing.assert_frame_equal(first.parameters, second.parameters, atol=1e-4)


def test_compare_removes_a_change_of_frames_and_nothing_else():
    run = runs.hexapod(0, mm=0, deg=0)
    first = calib.fit(run.nominal, run.table, frame="base", validate=False)
    shifted = {
        name: value + 3
        for name, value in cf.values(run.truth).items()
        if name.startswith("base") and "_x" in name
    }

    def against(truth):
        rng = np.random.default_rng(1)
        table = cf.hexapod_table(cf.values(truth), cf.hexapod_poses(30, rng), rng, mm=0, deg=0)
        return calib.compare(first, calib.fit(run.nominal, table, frame="base", validate=False))

    moved = against(with_values(run.truth, shifted))
    assert moved["with_frames"]["position"]["rms"] == pytest.approx(3, abs=1e-5)
    assert moved["position"]["worst"] < 1e-5
    bent = against(changed(run.truth, offset1=1))
    assert bent["position"]["rms"] > 0.02
    assert not bent["within_error_bars"]


def test_an_outlier_does_not_count_in_the_error_before():
    run = runs.hexapod(0)
    before = calib.fit(run.nominal, run.table, validate=False).rms["before"]
    assert calib.fit(run.nominal, spoilt(run, [5], 300), validate=False).rms["before"] == pytest.approx(
        before, rel=0.05
    )


def test_repeats_are_not_taken_for_new_information():
    run = runs.hexapod(0, rows=20)
    laps = pd.concat([run.table] * 6, ignore_index=True)
    result = calib.fit(
        run.nominal, laps + 1e-3 * np.random.default_rng(0).normal(size=laps.shape), keep_outliers=True
    )
    assert codes(result) == ["model-limited"]
    assert result.bound["position"] == pytest.approx(
        calib.fit(run.nominal, run.table).bound["position"], rel=0.3
    )


def test_one_posture_is_not_good():
    run = runs.hexapod(0, rows=1)
    table = pd.concat([run.table] * 20, ignore_index=True)
    table["x"] += 0.02 * np.random.default_rng(0).normal(size=20)
    assert calib.fit(run.nominal, table).verdict == "weak"


@pytest.mark.parametrize("seed", range(3))
def test_one_ballbar_circle_is_weak(seed):
    rng, run, angle = np.random.default_rng(seed), runs.hexapod(seed, size=0.06), np.linspace(0, 6.2, 60)
    goals = np.column_stack([50 * np.cos(angle), 50 * np.sin(angle), 400 + 0 * angle, np.zeros((60, 3))])
    table = pd.DataFrame(cf.hexapod_joints(cf.values(run.nominal), goals), columns=cf.STRUTS)
    lengths = np.linalg.norm(run.truth.forward(table)[list("xyz")] - [0.2, 0.5, 400], axis=1)
    table["distance"] = lengths + 1e-3 * rng.normal(size=60)
    assert "poorly-determined" in codes(calib.fit(run.nominal, table, validate=False))


def test_a_new_setup_cannot_pass_a_check_by_absorbing_it():
    run = runs.hexapod(0)
    with pytest.raises(calib.InputError, match="would absorb"):
        calib.check(
            calib.fit(run.nominal, run.table, validate=False), run.table[:2], new_setup=True, tolerance=1e-3
        )


def test_positions_from_the_controllers_display_are_not_a_perfect_machine():
    run, rng = runs.hexapod(0), np.random.default_rng(0)
    shown, measured = (
        cf.hexapod_table(cf.values(run.nominal), cf.hexapod_poses(30, rng), rng, mm=noise, deg=0)[
            cf.STRUTS + list("xyz")
        ]
        for noise in (0, 0.01)
    )
    result = calib.fit(run.nominal, shown.round(dict.fromkeys("xyz", 2)), frame="base")
    assert (result.verdict, codes(result)[0]) == ("weak", "copied")
    assert "copied" not in codes(
        calib.fit(run.nominal, measured.round(dict.fromkeys("xyz", 2)), frame="base")
    )
