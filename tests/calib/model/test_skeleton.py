"""The straight segments that stand for a machine in drawings and collision checks."""

import numpy as np

from calib.model.skeleton import skeleton
from tests.machines import machine


def lengths(name, kind):
    pieces = [piece for piece in skeleton(machine(name).kinematics.at_home()) if piece.kind == kind]
    return [(piece.name, round(np.linalg.norm(np.diff(piece.ends[0], axis=0)))) for piece in pieces]


def test_a_welded_leg_keeps_the_corner_after_its_passive_slide():
    assert lengths("3-cpu", "link") == [link for n in (1, 2, 3) for link in ((f"q{n}", 210), ("", 490))]
    assert lengths("3-cpu", "platform") == [("", 210)] * 3


def test_a_strut_that_is_written_from_the_platform_is_a_link():
    assert sorted(lengths("exechon", "link")) == [("q1", 934), ("q2", 985), ("q3", 934)]
    assert sorted(lengths("exechon", "platform")) == [("", 150), ("", 150), ("", 200)]
