import numpy as np
import pytest

import calib
from tests.calib.dynamics import axis


def test_the_work_of_an_axis_is_its_friction():
    result, times = calib.identify_dynamics(axis.AXIS, axis.log()), np.arange(4000) * 0.002
    rate = 0.3 * (np.cos(np.pi * times + 0.3) + np.cos(3 * np.pi * times + 0.8))
    lost, energy = (8 * np.abs(rate) + 30 * rate**2).sum() * 0.002, result.to_dict()["energy"]
    assert [energy[key] for key in ("work", "friction", "accounted")] == pytest.approx([lost] * 3, rel=0.005)
    assert "the drives did 36." in repr(result)


@pytest.mark.slow
def test_a_check_notices_work_that_the_model_does_not_account_for():
    result = calib.identify_dynamics(axis.AXIS, axis.log())
    same, cold, late = (
        " ".join(calib.check(result, logged).to_dict()["notes"])
        for logged in (axis.log(seed=1), axis.log(extra=lambda v: 30 * v), axis.log(extra=lambda v: -100 * v))
    )
    assert "energy" not in same and "the model accounts for" in cold and "more than its drives put in" in late


@pytest.mark.slow
def test_the_ball_screws_work(cases):
    energy = calib.identify_dynamics(cases / "emps/machine.toml", cases / "emps/train.csv").to_dict()[
        "energy"
    ]
    assert energy["work"] == pytest.approx(79.53, abs=0.005)
    assert energy["accounted"] == pytest.approx(79.53, rel=0.002)
