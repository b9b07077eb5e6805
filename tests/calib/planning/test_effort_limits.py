"""Excitations within the drives' force limits, on a lift whose force is m·(a + g) plus friction."""

import numpy as np
import pytest

import calib
from calib.model.machine_file import parse_machine

LIFT = '[structure]\njoints = ["q1"]\nplatform = "tz(q1)"\n[joints]\nq1 = {{ min = -200, max = 200, effort = {} }}\n'
KNOWN = "[dynamics]\nknown = { mass_platform = 20, coulomb_q1 = 5, viscous_q1 = 30 }\n"


def plan(text):
    table = calib.plan_excitation(
        parse_machine(text, "m.toml"), rate=900, acceleration=8000, period=2, harmonics=2, periods=1
    )
    rate = np.gradient(table["q1"] / 1000, table["t"])
    force = 20 * (9.81 + np.gradient(rate, table["t"])) + 5 * np.sign(rate) + 30 * rate
    return force.max(), " ".join(table.attrs["notes"])


@pytest.mark.slow
def test_the_plan_uses_the_limit_and_keeps_within_it():
    peak, notes = plan(LIFT.format(230) + KNOWN)
    assert 218 < peak <= 230 and "keeps within the drives' force limits" in notes
    peak, notes = plan(LIFT.format(230))
    assert peak > 240 and "NOT checked" in notes and "body platform" in notes


def test_a_drive_that_cannot_hold_the_weight_is_named():
    with pytest.raises(calib.InputError, match="q1 needs 196 N just to hold"):
        plan(LIFT.format(150) + KNOWN)
