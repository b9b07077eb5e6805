import numpy as np
import pandas as pd
import pytest

import calib
from calib.model.machine_file import parse_machine
from tests.calib.identify.rough import recovers, rough_planar
from tests.machines import edited, machine


@pytest.mark.parametrize("search", ["de", "pso", "ga"])
@pytest.mark.slow
def test_a_search_finds_what_the_local_fit_misses(cases, search):
    assert not recovers(cases, 0, None)
    assert recovers(cases, 0, search) and recovers(cases, 4, search)


@pytest.mark.slow
def test_the_report_shows_the_convergence(cases, tmp_path):
    result = calib.fit(
        rough_planar(cases, 1), cases / "planar-redundant/exact.csv", search="pso", validate=False
    )
    result.save(tmp_path / "run")
    assert "evaluations" in str(result) and "Convergence" in (tmp_path / "run/report.html").read_text()


def test_two_geometries_that_fit_alike_are_both_reported():
    """Heights cannot tell a link that leans forward from one that leans back."""
    text = """[structure]
    joints = ["q1"]
    platform = "Ry(lean) tz(q1 + 100)"
    [parameters]
    lean = { value = 2, sigma = 15 }"""
    q = np.linspace(0, 200, 15)
    table = pd.DataFrame({"q1": q, "height": (q + 100) * np.cos(np.radians(25)) + 0.01 * np.sin(q)})
    result = calib.fit(parse_machine(text, "m.toml"), table, search="de", frame="base")
    assert "ambiguous" in [warning["code"] for warning in result.to_dict()["warnings"]]
    assert result.verdict != "good"


def test_a_search_needs_bounds():
    unbounded = edited("decoupled-crank", "sigma = 10", "sigma = 1e6")
    with pytest.raises(calib.InputError, match="offset1"):
        calib.fit(unbounded, pd.DataFrame({"q1": [0, 30, 60], "x": [-86, -50, 0]}), search="de")


def test_the_decoupled_crank_gives_equation_7():
    """Li (2008): two equal turns, and the two travels that they give."""
    turn, crank, cos = 40, 100, np.cos(np.radians(40))
    first, second = np.diff(-crank * np.cos(np.radians(37.3 + turn * np.arange(3))))
    table = pd.DataFrame({"q1_a": [0, turn], "q1_b": [turn, 2 * turn], "distance": [first, second]})
    expected = np.degrees(np.arccos((first + second - 2 * first * cos) / (2 * crank * (1 - cos))))
    result = calib.fit(machine("decoupled-crank"), table, prior=False, validate=False)
    assert result.parameters["value"]["offset1"] == pytest.approx(expected, abs=1e-5)
