"""Effects on measured data, judged by rows that were not fitted."""

import pytest

import calib
from tests.calib.trust.effects.real_runs import ur10_table


def fit_and_check(cases, case, **options):
    result = calib.fit(cases / case / "machine.toml", cases / case / "train.csv", effects="auto", **options)
    return result, calib.check(result, cases / case / "test.csv")


@pytest.mark.slow
def test_the_hexapod_s_error_is_nearly_halved_and_the_bound_follows(cases):
    result, check = fit_and_check(cases, "hexapod-mocap", frame="base")
    plain = calib.refit(result, effects="none")
    assert check["rms"]["after"] < 0.65
    assert result.verdict == "good"
    assert result.bound["position"] < 0.7 * plain.bound["position"]
    assert check["bound"]["within"] > 0.9
    assert "Try --effects auto" in str(plain)
    assert not plain.effects


def test_the_fanuc_s_sag_cannot_be_told_from_a_cyclic_error(cases):
    result, check = fit_and_check(cases, "fanuc-tracker", keep_outliers=True)
    assert check["rms"]["after"] < 0.42
    largest = max(result.effects, key=lambda effect: effect["gain"])
    assert {"compliance", "cyclic"} <= {effect["name"] for effect in (largest, *largest["alike"])}
    assert "cannot tell" in str(result)


@pytest.mark.slow
def test_the_ur10_s_error_falls_to_a_fifth(cases):
    table = ur10_table(cases)
    result = calib.fit(cases / "ur10-tracker/machine.toml", table[:2000], effects="auto")
    assert calib.check(result, table[2000:])["rms"]["after"] < 0.12
    assert calib.check(result, ur10_table(cases, "other-configurations.csv"))["rms"]["after"] < 0.65


@pytest.mark.slow
def test_the_jumps_of_a_draw_wire_are_not_taken_for_effects(cases):
    result, check = fit_and_check(cases, "irb120-wire")
    assert not result.effects
    assert check["rms"]["after"] < 0.34
