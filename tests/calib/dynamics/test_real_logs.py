import io

import numpy as np
import pandas as pd
import pinocchio
import pytest
from scipy.signal import decimate

import calib
from calib.model.machine_file import parse_machine

SYMMETRY = """
[dynamics.bodies]
platform = { symmetry = "z" }
ring = { symmetry = "centred" }
stator = { symmetry = "z" }
slider = { symmetry = "z" }
"""


def misses(result, log, **options):
    log = calib.read_table(log)
    predicted = calib.predict(result, log, **options).drop(columns="t")
    return (predicted - log[predicted.columns]).to_numpy()


def rms(values):
    return np.sqrt((values**2).mean(axis=0))


def test_the_hexapod_with_the_papers_symmetry(cases):
    folder = cases / "hexapod-dynamics"
    hexapod = parse_machine((folder / "machine.toml").read_text() + SYMMETRY, "m.toml")
    result, ordinary = (
        calib.identify_dynamics(hexapod, folder / "train.csv", period=4, estimator=e)
        for e in ("gauss-markov", "ols")
    )
    assert result.to_dict()["counts"] == {"rigid": 10, "friction": 14} and result.verdict == "good"
    mass = result.parameters.loc["mass_platform"]
    assert abs(mass["value"] - 16.308) < 0.1 and mass["stands_for"] == "mass_platform + 6 mass_slider"
    errors = rms(misses(result, folder / "test.csv", period=4))
    assert (errors < 0.10).all() and (errors < rms(misses(ordinary, folder / "test.csv"))).all()


def test_the_hexapod_from_its_file_as_it_is(cases):
    folder = cases / "hexapod-dynamics"
    result = calib.identify_dynamics(folder / "machine.toml", folder / "train.csv")
    assert result.to_dict()["signals"]["period"] == pytest.approx(4, abs=1e-4)
    assert (rms(misses(result, folder / "test.csv")) < 0.15).all()


def test_the_ball_screw(cases):
    folder = cases / "emps"
    result = calib.identify_dynamics(folder / "machine.toml", folder / "train.csv")
    values = result.parameters["value"][["mass_platform", "viscous_q1", "coulomb_q1"]]
    np.testing.assert_allclose(values, [95.109, 203.50, 20.394], rtol=0.01)
    assert result.verdict == "good"
    error = rms(decimate(misses(result, folder / "test.csv"), 10, axis=0))
    assert error < 3.5
    assert (
        rms(decimate(misses(calib.refit(result, friction="direction"), folder / "test.csv"), 10, axis=0))
        < 0.95 * error
    )


def test_the_arms_friction(cases):
    result = calib.identify_dynamics(cases / "tx40/machine.toml", cases / "tx40/run.csv.gz")
    values = result.parameters["value"][
        [f"{kind}_q{n}" for kind in ("coulomb", "viscous") for n in range(1, 5)]
    ]
    np.testing.assert_allclose(values, [7.01, 8.13, 6.28, 2.49, 8.09, 5.59, 1.98, 1.11], rtol=0.05)
    assert list(result.to_dict()["model"]["couplings"]) == ["q5_plus_q6"] and result.verdict == "good"


@pytest.mark.slow
def test_the_arm_held_out_and_in_urdf(cases):
    log = calib.read_table(cases / "tx40/run.csv.gz")
    result = calib.identify_dynamics(cases / "tx40/machine.toml", log.query("0.1 <= t < 5.2"), physical=True)
    for fitted in (result, calib.refit(result, physical=False)):
        errors = decimate(
            decimate((calib.predict(fitted, log) - log).filter(like="tau").to_numpy(), 10, axis=0), 10, axis=0
        )
        assert (rms(errors[260:365]) < 1.1 * np.array([2.17, 2.02, 1.38, 0.61, 1.01, 0.69])).all(), rms(
            errors[260:365]
        )
    model = pinocchio.buildModelFromXML(calib.export(result, "urdf").text)
    at_rest = pd.DataFrame(
        dict(zip(result.machine.joints, [10, -40, 70, 20, 50, 0], strict=True)), index=range(20)
    )
    ours = calib.predict(result, at_rest.assign(t=at_rest.index * 0.01)).iloc[0, 1:].to_numpy()
    biases = result.parameters["value"].filter(like="bias").to_numpy()
    theirs = pinocchio.computeGeneralizedGravity(
        model, model.createData(), np.radians(at_rest.iloc[0].to_numpy(float))
    )
    np.testing.assert_allclose(theirs + biases, ours, atol=1e-5)
    assert all(np.linalg.eigvalsh(inertia.inertia).min() > 0 for inertia in model.inertias.tolist()[1:])


def test_the_commands(cases, cli):
    folder = cases / "emps"
    assert (
        "repeats 3 times"
        in cli("identify", folder / "machine.toml", folder / "train.csv", "--out", "run").stdout
    )
    predicted = pd.read_csv(io.StringIO(cli("predict", "run", folder / "test.csv").stdout))
    assert list(predicted) == ["t [s]", "f1 [N]"] and len(predicted) == 24841
    assert "FAIL" in cli("check", "run", folder / "test.csv", "--tolerance", 1, code=1).stdout
    assert "#define CALIB_COULOMB_Q1 (20." in cli("export", "run", "--to", "c-header").stdout
    assert "(* mass_platform + motor_q1 *)" in cli("export", "run", "--to", "structured-text").stdout
    assert "done, good" in cli("run", "run/job.toml").stdout
    assert "not of a geometry" in cli("apply", "run", "--simulate", code=2).stderr


@pytest.mark.parametrize(("column", "factor"), [("q1", 1e-3), ("t", 1e3)])
def test_a_log_in_other_units_that_does_not_say_so(cases, column, factor):
    log = calib.read_table(cases / "emps/train.csv")
    log[column] *= factor
    log.attrs = {}
    result = calib.identify_dynamics(cases / "emps/machine.toml", log)
    assert (result.verdict, result.warnings[0]["code"]) == ("weak", "units")
