"""Real measurements, against published results and those of an independent least-squares script."""

import numpy as np
import pytest

import calib

OFFSETS = ["offset_x", "offset_y", "offset_z"]


def changes(result):
    return result.parameters["value"] - result.parameters["nominal"]


@pytest.fixture
def orthoglide(samples):
    folder = samples / "orthoglide"
    return lambda **options: calib.fit(folder / "machine.toml", folder / "before.csv", **options)


def test_orthoglide_by_ordinary_least_squares(orthoglide):
    result = orthoglide(free="offset_*", prior=False, estimator="ols")
    np.testing.assert_allclose(changes(result)[OFFSETS], [-0.49, 0.49, -1.67], atol=0.01)
    assert (round(result.rms["before"], 3), round(result.rms["after"], 3)) == (0.323, 0.138)


def test_orthoglide_lengths_alone(orthoglide):
    result = orthoglide(free="length_*", prior=False, estimator="ols")
    np.testing.assert_allclose(changes(result).iloc[3:], [0.500, -0.524, 1.687], atol=0.01)


def test_orthoglide_by_gauss_markov(orthoglide):
    result = orthoglide(free="offset_*", prior=False)
    np.testing.assert_allclose(changes(result)[OFFSETS], [-0.504, 0.559, -1.727], atol=0.001)
    np.testing.assert_allclose(result.parameters["std"][OFFSETS], 0.25, atol=0.005)


def test_ordinary_least_squares_allows_for_the_shared_zero_reading(orthoglide):
    result = orthoglide(free="offset_*", prior=False, estimator="ols", sigma="reading=0.01")
    np.testing.assert_allclose(result.parameters["std"][OFFSETS], 0.021, atol=0.0005)


@pytest.mark.parametrize("prior", [True, False])
def test_orthoglide_cannot_tell_offsets_from_lengths(orthoglide, prior):
    assert set(orthoglide(prior=prior).parameters["status"]) <= {"weak", "undetermined"}


@pytest.mark.parametrize("table", ["exact.csv", "noisy.csv"])
@pytest.mark.parametrize("prior", [True, False])
def test_angles_alone_see_eleven_of_fifteen(cases, table, prior):
    folder = cases / "planar-redundant"
    result = calib.fit(folder / "machine.toml", folder / table, prior=prior, validate=False)
    assert (result.free, result.rank) == (15, 11)
    for axis in "xy":  # the unseen shift of the whole machine stays nominal
        assert abs(changes(result).filter(like=f"_{axis}").sum()) < 1e-6


def test_two_known_bases_give_the_rest(cases):
    folder = cases / "planar-redundant"
    result = calib.fit(folder / "two-bases-known.toml", folder / "exact.csv", prior=False)
    truth = calib.load_machine(folder / "truth.toml").parameters["value"]
    assert (result.parameters["value"] - truth).abs().max() < 1e-6


def test_maslow_anchors(cases):
    result = calib.fit(cases / "maslow/machine.toml", cases / "maslow/repeat1.csv")
    anchors = result.parameters.loc[["br_x", "tr_x", "tr_y", "tl_x", "tl_y"]]
    np.testing.assert_allclose(anchors["value"], [3043.3, 3035.9, 2132.7, -2.6, 2132.3], atol=0.5)
    np.testing.assert_allclose(anchors["std"], [1.3, 1.4, 1.8, 0.7, 1.8], rtol=0.2)
    assert result.rms["after"] == pytest.approx(1.123, abs=0.002)


@pytest.mark.parametrize(
    ("case", "frame", "limit"),
    [("hexapod-mocap", "base", 1.05), ("fanuc-tracker", "fit", 0.68), ("irb120-wire", "fit", 0.35)],
)
@pytest.mark.slow
def test_error_on_rows_that_were_not_fitted(cases, case, frame, limit):
    result = calib.fit(cases / case / "machine.toml", cases / case / "train.csv", frame=frame)
    assert calib.check(result, cases / case / "test.csv")["rms"]["after"] <= limit
