"""The belt router and the Hangprinter, against their firmwares' formulas and real measurements."""

import numpy as np
import pandas as pd
import pytest

import calib
from calib.model.machine_file import with_values
from tests.machines import edited, machine, perturbed

ANCHORS = ["br_x", "tr_x", "tr_y", "tl_x", "tl_y"]


def test_the_router_has_the_belt_lengths_of_its_firmware():
    """The firmware takes the arm off the distance in the plane, and then adds the height at a right angle."""
    subject = with_values(perturbed(machine("maslow"), np.random.default_rng(0)), {"lift": 25.0})
    p, goals = subject.kinematics.parameters, pd.DataFrame({"x": [400, 2600], "y": [1800, 350]})
    for belt, lengths in subject.inverse(goals).items():
        in_plane = np.hypot(p.get(f"{belt}_x", 0) - goals.x, p.get(f"{belt}_y", 0) - goals.y)
        np.testing.assert_allclose(lengths, np.hypot(in_plane - 123.4 - 30, p[f"{belt}_z"] + 25))


def test_the_hangprinter_has_the_motor_angles_of_its_firmware():
    """RepRapFirmware finds the spool's radius from the line that has left it, and the angle from that radius."""
    subject = perturbed(edited("hangprinter", end="b_lines = 2"), np.random.default_rng(0))
    subject = with_values(subject, {"buildup": 0.07})
    p, goals = subject.kinematics.parameters, np.array([[0, 0, 0], [500, -300, 20], [-200, 400, 900.0]])
    for motor, angles in subject.inverse(pd.DataFrame(goals, columns=list("xyz"))).items():
        anchor, advantage = np.array([p[f"{motor}_{axis}"] for axis in "xyz"]), 4 if motor == "d" else 2
        paid_out = advantage * (np.linalg.norm(goals - anchor, axis=1) - np.linalg.norm(anchor))
        radius, thinning = p[f"{motor}_radius"], 0.07 * (2 if motor == "b" else 1)
        spool = 2 * (radius - np.sqrt(radius**2 - thinning * paid_out)) / thinning
        np.testing.assert_allclose(angles, np.degrees(spool) * 255 / 20, atol=1e-4)


def level_router(**values):
    return with_values(machine("maslow"), {f"{belt}_z": 0.0 for belt in ("tl", "tr", "bl", "br")} | values)


@pytest.mark.slow
def test_the_router_finds_the_anchors_of_a_real_frame(cases):
    """These lengths are already projected into the plane, and include the arm."""
    result = calib.fit(level_router(arm=0.0), cases / "maslow/repeat1.csv")
    assert result.parameters["value"][ANCHORS].tolist() == pytest.approx(
        [3043.3, 3035.9, 2132.7, -2.6, 2132.3], abs=0.2
    )


@pytest.mark.slow
def test_the_routers_arm_explains_real_lengths_that_lack_it(cases):
    with_arm, without = (
        calib.fit(level_router(arm=arm), cases / "maslow/missing-offset.csv", validate=False).rms["after"]
        for arm in (153.4, 0.0)
    )
    assert with_arm < without / 2
