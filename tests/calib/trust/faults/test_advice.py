"""Each test follows a warning's advice to the letter, and expects the warning and its error to go."""

import re

import numpy as np
import pandas as pd
import pytest

import calib
from calib.model.machine_file import parse_machine
from tests import closed_form as cf
from tests.calib.trust.runs import codes
from tests.closed_form import delta_joints
from tests.machines import machine

NOISE = 0.01
SLIDE = """
[structure]
joints = ["q"]
platform = "tx({})"
[parameters]
{}
"""
BOWED = "q + zero + bow*q*q/1000"


def slide(chain="q + zero", parameters="zero = 0"):
    return parse_machine(SLIDE.format(chain, parameters), "slide.toml")


def slide_run(error=lambda q: 0, travel=None):
    rng = np.random.default_rng(0)
    q = rng.uniform(0, 500, 60) if travel is None else travel
    return pd.DataFrame({"q": q, "x": q + error(q) + NOISE * rng.normal(size=len(q))})


def advice(result, code):
    assert codes(result)[0] == code
    return result.warnings[0]["mend"]


def assert_mended(result, noise=NOISE):
    assert result.warnings == []
    assert result.rms["after"] < 1.3 * noise


def bow(q):
    return 0.8 * q * q / 1000


def advised_sigma(text):
    return re.search(r"sigma = ([\d.]+) in the machine file", text)[1]


@pytest.mark.parametrize("fix", [(), "bow"])
def test_freeing_a_parameter_whose_prior_would_hold_it(fix):
    def bowed(sigma):
        return slide(BOWED, f"zero = 0\nbow = {{ value = 0, sigma = {sigma}, fixed = true }}")

    table = slide_run(lambda q: bow(q) / 100)
    text = advice(calib.fit(bowed(1e-6), table, frame="base", fix=fix), "fixed-parameter")
    assert ("take it out of --fix" in text) == bool(fix)
    free = re.search(r"add --free (\+\w+)", text)[1]
    result = calib.fit(bowed(advised_sigma(text)), table, frame="base", free=free)
    assert_mended(result)
    assert result.parameters["value"]["bow"] == pytest.approx(0.008, rel=0.02)


def test_a_prior_that_holds_a_free_parameter_is_warned_of():
    def bowed(sigma):
        return slide(BOWED, f"zero = 0\nbow = {{ value = 0, sigma = {sigma} }}")

    table = slide_run(lambda q: bow(q) / 100)
    held = calib.fit(bowed(1e-4), table, frame="base")
    text = advice(held, "tight-prior")
    assert float(re.search(r"ask for ([\d.]+)", held.warnings[0]["message"])[1]) == pytest.approx(
        0.008, rel=0.02
    )
    assert "not seen" not in str(held)
    assert_mended(calib.fit(bowed(advised_sigma(text)), table, frame="base"))


def test_priors_that_are_all_too_tight():
    def delta(sigma):
        lines = (f"{name} = {{ sigma = {sigma} }}" for name in free)
        return parse_machine('kind = "linear-delta"\n[parameters]\n' + "\n".join(lines), "delta.toml")

    rng, nominal = np.random.default_rng(0), machine("linear-delta")
    free = [
        name for name, parameter in nominal.settings.items() if not parameter.fixed and "offset" not in name
    ]
    truth = {name: value + 0.1 * rng.normal() * (name in free) for name, value in cf.values(nominal).items()}
    points = rng.uniform([-65, -65, 0], [65, 65, 150], (60, 3))
    readings = np.hstack([delta_joints(truth, points), points + NOISE * rng.normal(size=points.shape)])
    table = pd.DataFrame(readings, columns=["q1", "q2", "q3", *"xyz"])
    text = advice(calib.fit(delta(0.001), table, frame="base"), "tight-prior")
    factor = float(re.search(r"by ([\d.]+),", text)[1])
    assert_mended(calib.fit(delta(0.001 * factor), table, frame="base"), NOISE * 3**0.5)


def test_correcting_a_joints_scale():
    # With redundant belts and no instrument, the scale cannot be the instrument's.
    rng = np.random.default_rng(0)
    points = rng.uniform(200, 1800, 80) + 1j * rng.uniform(200, 1200, 80)
    lengths = np.abs(points[:, None] - [0, 2000, 2000 + 1400j, 1400j]) + NOISE * rng.normal(size=(80, 4))
    table = pd.DataFrame(lengths, columns=list("abcd"))
    table["c"] = 1300 + (table["c"] - 1300) * 1.002
    text = advice(calib.fit(machine("belts"), table), "scale")
    formula = re.search(r"replace c with (.*)\.$", text)[1]
    assert calib.fit(machine("belts"), table.assign(c=table.eval(formula))).rms["after"] < 2 * NOISE


def test_adding_a_missing_constant():
    table, bare = slide_run(lambda q: 0.3), slide("k*q", "k = 1")
    formula = re.search(r"correct them to (.*)\.$", advice(calib.fit(bare, table, frame="base"), "offset"))[1]
    assert_mended(calib.fit(bare, table.assign(q=table.eval(formula)), frame="base"))


def test_ending_each_move_in_one_direction():
    table = slide_run(lambda q: -0.05 * np.sign(np.diff(q, prepend=q[0])))
    assert "same direction" in advice(calib.fit(slide(), table, frame="base"), "backlash")
    assert_mended(calib.fit(slide(), slide_run(lambda q: -0.05), frame="base"))


@pytest.mark.slow
def test_freeing_the_instruments_scale():
    rng = np.random.default_rng(0)
    table = cf.hexapod_table(cf.values(machine("hexapod")), cf.hexapod_poses(50, rng), rng)
    table[list("xyz")] *= 1.003
    free = re.search(r"--free (\+\w+)", advice(calib.fit(machine("hexapod"), table), "scale"))[1]
    assert_mended(calib.fit(machine("hexapod"), table, free=free), 0.02 * 3**0.5)


@pytest.mark.slow
def test_the_spools_of_a_real_cable_robot(cases):
    folder = cases.parent / "faults/verdict/free-hides-fault"
    if not folder.is_dir():
        pytest.skip("the outside faults are not here")
    text, tables = (folder / "hp.toml").read_text(), [folder / "known.csv", folder / "free.csv"]
    first = calib.fit(folder / "hp.toml", tables, frame="base")
    held = calib.refit(first, free="*")
    assert codes(held) == ["tight-prior"]
    assert "not seen" not in str(held)
    sigma = advised_sigma(first.to_dict()["next_step"])
    widened = parse_machine(text.replace("fixed = true", f"fixed = true, sigma = {sigma}"), "hp.toml")
    mended = calib.fit(widened, tables, frame="base", free="+Q")
    assert mended.warnings == []
    assert mended.parameters["value"]["Q"] == pytest.approx(0.089, abs=0.003)
