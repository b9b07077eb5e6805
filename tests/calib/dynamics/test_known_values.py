"""Forces from a machine file alone, against the 2-RPR of Ider (2008) and against formulas by hand."""

import io
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.polynomial import Polynomial

import calib
from calib.model.machine_file import parse_machine
from tests.book_machines import TWO_RPR

BODIES = """
[dynamics]
gravity = [0, -1, 0]
[dynamics.bodies]
q1 = { mass = 2, centre = [150, 0, 0], inertia = [0, 0.05, 0.05] }
q2 = { mass = 1.5, centre = [-150, 0, 0], inertia = [0, 0.03, 0.03] }
rod_1 = { mass = 2, centre = [0, 0, 150], inertia = [0.05, 0.05, 0] }
rod_1_end = { mass = 1.5, centre = [0, 0, -150], inertia = [0.03, 0.03, 0] }
platform = { mass = 1, inertia = [0, 0.02, 0.02] }
"""
LIFT = '[structure]\njoints = ["q1"]\nplatform = "tz(q1)"\n[dynamics]\n'
T = np.arange(0, 2, 0.004)
WAVE = pd.DataFrame({"t": T, "q1": 100 * np.sin(3 * T)})


def book_motion(acceleration=10596.0, rows=1001):
    """The joints on the book's line: from rest to rest, and through the singularity at 0.62 s and 1.7 m/s."""
    conditions = [(1, 0, 1500), (1, 1, 0), (0.62, 0, 661.8), (0.62, 1, 1700), (0.62, 2, acceleration)]
    matrix = [[Polynomial.basis(n).deriv(order)(t) for n in range(2, 7)] for t, order, _ in conditions]
    distance = Polynomial([0, 0, *np.linalg.solve(matrix, [value for *_, value in conditions])])
    t = np.linspace(0, 1, rows)
    middle, half = 800 + 916j + distance(t) * np.exp(np.radians(200) * 1j), 200 * np.exp(np.radians(320) * 1j)
    first, second = middle - half, middle + half - 1000
    return pd.DataFrame({"t": t, "q1": np.angle(first, deg=True), "q2": abs(first), "q3": abs(second)})


@pytest.mark.slow
@pytest.mark.parametrize(("rows", "decimals"), [(1001, 9), (201, 6)])
def test_the_books_forces_at_the_drive_singularity(rows, decimals):
    machine = parse_machine(TWO_RPR + BODIES, "m.toml")
    with pytest.warns(calib.SingularityWarning, match=r"passes through a drive singularity near x 17[78]"):
        forces = calib.predict(machine, book_motion(rows=rows).round(decimals))
    there = forces.iloc[round(0.62 * (rows - 1))]
    assert there[["tau1", "f2", "f3"]].tolist() == pytest.approx([28.3, 26.4, 1.6], abs=0.1)


@pytest.mark.slow
def test_another_acceleration_at_the_singularity_is_refused():
    with pytest.raises(calib.InputError, match=r"singularity.*without bound"):
        calib.predict(parse_machine(TWO_RPR + BODIES, "m.toml"), book_motion(acceleration=9000))


def test_unknown_bodies_are_named():
    text = TWO_RPR + "".join(
        line for line in BODIES.splitlines(True) if not line.startswith(("q2", "rod_1_"))
    )
    with pytest.raises(calib.InputError, match="bodies q2, rod_1_end are not known"):
        calib.predict(parse_machine(text, "m.toml"), book_motion())


def test_friction_is_left_out_and_named_unless_it_is_given(cli):
    WAVE.to_csv("motion.csv", index=False)
    weight = 20 * (9.81 - 0.9 * np.sin(3 * T))
    # Only the mass of a body that slides matters, so its other values need not be known.
    Path("m.toml").write_text(LIFT + "known = { mass_platform = 20 }")
    run = cli("predict", "m.toml", "motion.csv")
    assert "Friction is left out" in run.stderr and "motors' inertia is left out" in run.stderr
    np.testing.assert_allclose(pd.read_csv(io.StringIO(run.stdout))["f1 [N]"], weight, atol=0.02)

    known = "known = { mass_platform = 20, coulomb_q1 = 5, viscous_q1 = 30 }\nmotor_inertia = false"
    forces = calib.predict(parse_machine(LIFT + known, "m.toml"), WAVE)
    assert not any("left out" in note for note in forces.attrs["notes"])
    np.testing.assert_allclose(
        forces["f1"], weight + 5 * np.sign(np.cos(3 * T)) + 9 * np.cos(3 * T), atol=0.02
    )


def test_a_misspelt_term_is_refused_and_a_missing_inertia_is_named():
    with pytest.raises(calib.InputError, match="colomb_q1"):
        calib.predict(parse_machine(LIFT + "known = { mass_platform = 2, colomb_q1 = 5 }", "m.toml"), WAVE)
    forces = calib.predict(parse_machine(LIFT + "bodies.platform = { mass = 2 }", "m.toml"), WAVE)
    assert "point mass" in forces.attrs["notes"][-1]
