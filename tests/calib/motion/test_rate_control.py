from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import calib
from calib.model.machine_file import parse_machine
from calib.model.rotations import RADIANS_PER_DEGREE
from calib.motion.damping import coordinate_weights, damped_step
from calib.motion.jacobian import ToolJacobian
from tests.calib.motion import structured_text
from tests.machines import edited, machine, perturbed, states

TWO_LINKS = """[structure]
joints = ["q1", "q2"]
platform = "Rz(q1) tx(link1) Rz(q2) tx(link2)"
[parameters]
link1 = 210
link2 = 210"""
ARM = parse_machine(TWO_LINKS, "arm.toml")
TABLES = {  # Winston and Manivannan, Tables 2 to 4: manipulability, condition, and the undamped eigenvalues
    2: (
        [1539.1, 9524.0, 18911.4, 28441.8, 48029.5, 102079.5],
        [20513.9, 537.6, 137.8, 62.0, 23.0, 6.5],
        [220435.5, 10.7],
    ),
    179: (
        [769.7, 4289.3, 8586.8, 13128.6, 23275.0, 58009.7],
        [3283.1, 107.6, 28.3, 13.2, 5.4, 2.1],
        [44100.0, 13.4],
    ),
    0.5: (
        [384.8, 9407.8, 18854.8, 28405.9, 48011.6, 102078.5],
        [328277.2, 551.3, 138.8, 62.2, 23.0, 6.5],
        [220496.0, 0.7],
    ),
}


@pytest.mark.parametrize("elbow", TABLES)
def test_the_published_tables_of_damping(elbow):
    found = calib.tune_damping(
        ARM, "x=0,y=100", start={"q2": elbow}, dampings=[0, 20, 40, 60, 100, 200], step=1
    )
    runs, (manipulability, condition, eigenvalues) = pd.DataFrame(found["runs"]), TABLES[elbow]
    assert runs["manipulability"].round(1).tolist() == manipulability
    # The one figure with seven digits is printed as 328277.2; the closed form gives 328276.97.
    assert runs["condition"].round(1).tolist() == pytest.approx(condition, rel=1e-6)
    for run in runs.itertuples():
        assert run.eigenvalues == pytest.approx(np.add(eigenvalues, run.damping**2), abs=0.05)


@pytest.mark.slow
def test_rates_and_deviations_and_the_choice():
    found = calib.tune_damping(
        ARM, "x=-420,y=0", start="q1=-1,q2=2", dampings=[0, 20, 40, 100], rate=15, deviation=20
    )
    runs = pd.DataFrame(found["runs"])
    assert (runs["peak_rate"] * RADIANS_PER_DEGREE).tolist() == pytest.approx(
        [5.46, 0.447, 0.224, 0.090], rel=0.05
    )
    assert runs["peak_deviation"].tolist() == pytest.approx([0, 4.6, 13.9, 47.4], rel=0.05, abs=0.1)
    assert found["chosen"] == 40


def test_limits_that_none_meets_and_the_export(cli):
    Path("m.toml").write_text(TWO_LINKS)
    arguments = (
        "analyze",
        "damping",
        "m.toml",
        "--from",
        "q1=-1,q2=2",
        "--to",
        "x=-400,y=0",
        "--step",
        0.1,
        "--out",
        "s.st",
    )
    assert "No damping meets" in cli(*arguments, "--rate", 5, "--deviation", 1, code=1).stdout
    assert not Path("s.st").exists()
    assert (
        "Chosen" in cli(*arguments, "--rate", 20, "--deviation", 20, "--adaptive", "--plot", "d.png").stdout
    )
    assert "FUNCTION_BLOCK" in Path("s.st").read_text()


def test_adaptive_damping_is_exact_away_from_singularities():
    always, near = (
        calib.tune_damping(
            ARM, "x=100,y=280", start="q1=-45,q2=90", dampings=[40], adaptive=adaptive, step=0.02
        )["runs"][0]
        for adaptive in (False, True)
    )
    assert near["peak_deviation"] < 0.2 < 1 < always["peak_deviation"]


@pytest.mark.parametrize("adaptive", [False, True])
@pytest.mark.parametrize(
    ("kind", "names"),
    [
        ("planar-3r", "x y"),
        ("scara", "x y z yaw"),
        ("rotary-delta", "x y z"),
        ("ball", "x y"),
        ("hexapod", "x y z roll pitch yaw"),
    ],
)
def test_structured_text_gives_the_python_step(kind, names, adaptive):
    rng, names = np.random.default_rng(0), names.split()
    subject = perturbed(machine(kind), rng)
    text, rates = (
        calib.damped_step(subject, 90, coordinates=names, adaptive=adaptive),
        ToolJacobian(subject, names),
    )
    for state in states(subject, 3, rng):
        speeds = rng.normal(size=len(names))
        inputs = {f"joint{n + 1}": value for n, value in enumerate(state)}
        values = structured_text.run(
            text, **inputs, **{f"speed_{n}": v for n, v in zip(names, speeds, strict=True)}
        )
        jacobian = rates.at(state[None], np.zeros((1, 6)))[0] * coordinate_weights(rates)[:, None]
        wanted = speeds * coordinate_weights(rates) * np.where(rates.turning, RADIANS_PER_DEGREE, 1)
        expected = damped_step(jacobian, wanted[None], np.array([90.0]), adaptive)[0] / rates.joint_units
        assert [values[f"rate{n + 1}"] for n in range(len(expected))] == pytest.approx(expected, rel=1e-6)


def circle():
    t = np.linspace(0, 10, 201)
    return pd.DataFrame(
        {"t": t, "x": 150 * np.sin(t * np.pi / 5), "y": 650 - 150 * np.cos(t * np.pi / 5), "yaw": 180}
    )


@pytest.mark.parametrize(("scheme", "error"), [("chiaverini", 21.4), ("weighted", 17.9)])
@pytest.mark.slow
def test_task_priority_on_the_papers_circle(scheme, error):
    table = calib.plan_priority(machine("planar-3r"), circle(), scheme=scheme)
    angles = np.radians(table[["q1", "q2", "q3"]].to_numpy().cumsum(axis=1))
    tool, wanted = np.exp(1j * angles) @ [350, 350, 260], 650j - 150j * np.exp(1j * table["t"] * np.pi / 5)
    assert np.abs(tool - wanted).max() < 0.02
    assert np.sqrt(np.mean((np.degrees(angles[:, 2]) - 180) ** 2)) == pytest.approx(error, abs=1)
    assert table.attrs["prediction"]["orientation"]["rms"] == pytest.approx(error, abs=1)


def test_nakamuras_divergence_is_reported(cli):
    Path("m.toml").write_text(machine("planar-3r").text)
    circle().to_csv("circle.csv", index=False)
    run = cli("plan", "priority", "m.toml", "circle.csv", "--scheme", "nakamura", code=1)
    assert "diverges at t =" in run.stderr and not run.stdout


@pytest.mark.slow
def test_planned_poses_turn_the_target_to_the_instrument():
    arm, instrument = edited("planar-3r", "yaw = [130, 180]", "yaw = [20, 180]"), 2000 + 2500j
    worst = []
    for facing in (None, (instrument.real, instrument.imag, 0)):
        plan = calib.plan_poses(arm, "position", 15, facing=facing)
        sight = instrument - plan["goal_x"] - 1j * plan["goal_y"]
        worst.append(np.abs(np.angle(sight / np.exp(1j * np.radians(plan["goal_yaw"])), deg=True)).max())
        assert plan["goal_y"].between(400, 600).all()
    assert worst[1] <= 25 < 90 < worst[0]


def test_rate_control_heeds_top_rates_and_obstacles():
    slow = edited("planar-3r", "max = 170", "max = 170, rate = 5")
    with pytest.raises(calib.RejectedError, match="q1 passes its top rate"):
        calib.plan_priority(slow, circle()[:40], step=0.01)
    blocked = edited("planar-3r", end="[obstacles]\nspheres = [{ centre = [0, 600, 0], radius = 5 }]")
    assert calib.tune_damping(blocked, "x=0,y=700", dampings=[5], step=0.1)["chosen"] is None
