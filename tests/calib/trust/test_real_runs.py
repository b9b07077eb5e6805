"""Verdicts on measured data."""

import numpy as np
import pytest

import acquisition
import calib

ANCHORS = ["br_x", "tr_x", "tr_y", "tl_x", "tl_y"]


@pytest.fixture(scope="module")
def fit(cases):
    return lambda case, table, **options: calib.fit(
        cases / case / "machine.toml", cases / case / table, **options
    )


@pytest.mark.slow
def test_maslow_repeats_scatter_as_claimed_and_ask_for_the_scale(fit):
    results = [fit("maslow", f"repeat{n}.csv") for n in range(1, 6)]
    scatter = np.std([result.parameters["value"][ANCHORS] for result in results], axis=0, ddof=1)
    claimed = np.mean([result.parameters["std"][ANCHORS] for result in results], axis=0)
    assert (scatter < 2 * claimed).all()
    assert (scatter > claimed / 2).all()
    for result in results:
        assert result.verdict == "weak"
        assert result.warnings[0]["mend"] == "Free top_scale and fit again: add --free +top_scale."
    assert calib.compare(*results[:2])["within_error_bars"]
    freed = calib.refit(results[0], free="*")
    assert freed.parameters["value"]["top_scale"] == pytest.approx(0.9959, abs=1e-4)
    assert not calib.compare(results[0], freed)["within_error_bars"]


def test_the_slack_belt_is_named(fit):
    result = fit("maslow", "slack-belt.csv")
    assert {"file": "slack-belt.csv", "line": 12} in result.outliers
    assert len(result.outliers) <= 4
    assert result.verdict != "rejected"
    np.testing.assert_allclose(
        result.parameters["value"][ANCHORS], [2958.8, 2941.8, 2075.6, -7.3, 2070.0], atol=2
    )
    kept = fit("maslow", "slack-belt.csv", keep_outliers=True)
    assert (kept.outliers, round(kept.rms["after"])) == ([], 8)


def test_a_missing_offset_is_not_good(fit):
    result = fit("maslow", "missing-offset.csv", sigma="bl,br,tr,tl=1.5")
    assert result.verdict != "good"
    assert {"excess-noise", "offset"} <= {warning["code"] for warning in result.warnings}


@pytest.mark.parametrize("frame", ["base", "fit"])
@pytest.mark.slow
def test_the_mocap_hexapod_needs_its_tilts(fit, frame):
    assert fit("hexapod-mocap", "train.csv", frame=frame).verdict == "good"
    level = fit("hexapod-mocap", "level-grid.csv", frame=frame)
    assert level.verdict == "weak"
    assert "tilt" in level.to_dict()["next_step"]
    assert level.accuracy["beyond_data"].mean() > 0.9


def test_poses_on_a_line_are_not_good(fit):
    assert fit("planar-redundant", "line.csv").verdict == "weak"
    spread = fit("planar-redundant", "noisy.csv")
    assert spread.verdict == "good"
    assert "overall size" in str(spread)


@pytest.mark.parametrize(
    ("case", "table"),
    [
        ("orthoglide", "before.csv"),
        ("orthoglide", "after.csv"),
        ("planar-redundant", "exact.csv"),
        ("fanuc-tracker", "train.csv"),
        ("irb120-wire", "train.csv"),
    ],
)
@pytest.mark.slow
def test_usable_runs_are_not_rejected(fit, case, table):
    result = fit(case, table)
    assert result.verdict != "rejected"
    assert result.rms["held_out"] >= result.rms["after"]


def test_what_the_orthoglides_gauges_see(samples):
    result = calib.fit(samples / "orthoglide/machine.toml", samples / "orthoglide/before.csv")
    assert [unseen["message"] for unseen in result.to_dict()["unseen"]] == [
        f"only offset_{axis} − length_{axis} is seen" for axis in "xyz"
    ]


@pytest.mark.slow
def test_one_gauge_that_faces_the_wrong_way_does_not_pass_unremarked(samples, tmp_path):
    machine = samples / "orthoglide/machine.toml"
    table = acquisition.measure_leg_parallelism(
        machine, tmp_path / "run", repeats=np.int64(1), simulate=True, seed=3, yes=True
    )
    assert not calib.fit(machine, table).warnings
    for (leg, axis), rows in table.groupby(["leg", "axis"]):
        flipped = table.assign(reading=table["reading"].mask(table.index.isin(rows.index), -table["reading"]))
        result = calib.fit(machine, flipped, keep_outliers=True)
        assert result.verdict == "rejected" and f"leg {leg} along {axis}" in result.warnings[0]["message"]
