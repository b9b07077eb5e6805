"""Tables of angles alone, from machines whose kinematics are written apart from the model."""

import numpy as np
import pandas as pd
import pytest
from scipy.spatial.transform import Rotation

import calib
from calib.measurements import bind
from calib.measurements.base import MeasurementOptions
from calib.tables.table import Table
from tests.simulate_pointing import ANGLES, EYE, JOINTS, PAN_TILT, Eye, machine_of, pan_tilt, read_angles

FRAMES = Rotation.from_euler("xyz", [[3, -10, 70], [120, 5, -40]], degrees=True)


def bound(text, table, in_base_frame=False):
    return bind(machine_of(text), Table(table), MeasurementOptions(in_base_frame=in_base_frame))


def test_columns_without_a_position_make_an_orientation():
    rng = np.random.default_rng(0)
    table = read_angles(*pan_tilt(rng, 5), rng)
    assert bound(PAN_TILT, table.assign(x=np.nan, y=np.nan, z=np.nan)).kind == "orientation"
    assert bound(PAN_TILT, table.assign(x=0.0, y=0.0, z=200.0)).kind == "pose"
    assert [channel.name for channel in bound(PAN_TILT, table.drop(columns="roll")).channels] == ANGLES[1:]
    with pytest.raises(calib.InputError, match="column 'qz' is missing"):
        bound(PAN_TILT, table[["pan", "tilt"]].assign(qx=0.0, qy=0.0, qw=1.0))


def test_rows_that_lack_angles_have_the_right_derivatives():
    rng = np.random.default_rng(1)
    table = read_angles(*pan_tilt(rng, 6), rng)
    table.loc[[1, 3], "yaw"], table.loc[[2, 3], "roll"] = np.nan, np.nan
    measurement, setup = bound(PAN_TILT, table), rng.normal(0, 5, 6)
    parameters, states, rows = measurement.kinematics.parameters, measurement.states, measurement.rows
    exact = measurement.compare(measurement.assemblies(parameters, states, ["skew"]), setup, rows)
    steps = np.append(rng.normal(size=6), 1) * 1e-5
    low, high = (
        measurement.residuals(parameters | {"skew": sign * steps[6]}, setup + sign * steps[:6], states)
        for sign in (-1, 1)
    )
    predicted = np.dstack([exact.by_setup, exact.by_names[0]]) @ steps
    np.testing.assert_allclose(predicted, np.nan_to_num(high - low) / 2, atol=1e-11)


def test_an_inclinometer_may_read_a_pitch_beyond_a_right_angle():
    table = pd.DataFrame({"pan": [0, 30, -60], "tilt": [40, 100, -170], "pitch": [40, 100, 190]})
    measurement = bound(PAN_TILT, table, in_base_frame=True)
    residuals = measurement.residuals(measurement.kinematics.parameters, np.zeros(0), measurement.states)
    assert np.abs(residuals).max() < 1e-9


@pytest.mark.slow
@pytest.mark.parametrize(
    ("names", "frame"), [(ANGLES, "base"), (ANGLES, "fit"), (ANGLES[:2], "fit"), (ANGLES[1:], "base")]
)
def test_error_bars_and_bounds_hold_in_monte_carlo_runs(names, frame):
    machine, frames = machine_of(EYE), FRAMES if frame == "fit" else None
    scores, within, verdicts = [], [], []
    for seed in range(6):
        rng = np.random.default_rng(seed)
        eye = Eye(rng)
        result = calib.fit(machine, read_angles(*eye.sample(rng, 40), rng, names, frames), frame=frame)
        scores += list((result.parameters["value"] - eye.values) / result.parameters["std"])
        verdicts.append(result.verdict)
        # New readings have noise in all three angles, and the work and tool offsets are set from them.
        new = read_angles(*eye.sample(rng, 200), rng)
        check = calib.check(result, new, new_setup=True)["bound"]
        assert check["limit"] == result.bound["orientation"] < 0.02
        within.append(check["within"])
    assert 0.7 < np.sqrt(np.mean(np.square(scores))) < 1.3
    assert np.mean(within) > 0.95
    assert set(verdicts) == {"good"}


@pytest.mark.slow
def test_mistakes_in_a_table_of_angles_are_named_and_converted():
    rng, machine = np.random.default_rng(2), machine_of(PAN_TILT)
    table = read_angles(*pan_tilt(rng, 30), rng)
    in_radians = table.assign(**{name: np.radians(table[name]) for name in ANGLES})
    assert calib.fit(machine, in_radians).warnings[0]["code"] == "units"

    eye, machine = Eye(rng), machine_of(EYE)
    joints, platform = eye.sample(rng, 30)
    foreign = joints.join(pd.DataFrame(platform.as_euler("ZYZ", degrees=True), columns=list("ABC")))
    with pytest.raises(calib.InputError, match="ZYZ"):
        calib.fit(machine, foreign)
    inverse = joints.join(pd.DataFrame(platform.inv().as_quat(), columns=["qx", "qy", "qz", "qw"]))
    converted = calib.convert(machine, inverse, invert=True)
    assert list(converted) == JOINTS + ANGLES
    np.testing.assert_allclose(converted[ANGLES], platform.as_euler("xyz", degrees=True), atol=1e-6)
