import json

import numpy as np
import pinocchio
import pytest

import calib
from calib.dynamics.base_parameters import structural_base_parameters
from calib.dynamics.frame_motion import joint_si_factors
from calib.dynamics.regressor import Motion, Regressor
from calib.model.dynamics_settings import INERTIAL_PARAMETERS
from calib.model.machine_file import parse_machine
from tests.machines import TEXTS, edited, machine, states


def test_an_arm_against_pinocchio():
    arm, rng, values = machine("arm"), np.random.default_rng(0), {}
    model = pinocchio.buildModelFromXML(calib.export(arm, "urdf").text)
    for number, body in enumerate(arm.dynamics.bodies, start=1):
        inertia = pinocchio.Inertia(
            rng.uniform(1, 5), rng.normal(0, 0.1, 3), np.cov(rng.normal(0, 0.2, (3, 9)))
        )
        numbers = inertia.toDynamicParameters()[[0, 1, 2, 3, 4, 5, 7, 6, 8, 9]]
        values |= {
            f"{name}_{body.name}": value for name, value in zip(INERTIAL_PARAMETERS, numbers, strict=True)
        }
        on_tool = model.frames[model.getFrameId("tool")].placement
        model.inertias[number] = on_tool.act(inertia) if body.name == "platform" else inertia
    angles, rates, changes = rng.normal(size=(3, 50, 6))
    theirs = [
        pinocchio.rnea(model, model.createData(), *row).copy()
        for row in zip(angles, rates, changes, strict=True)
    ]
    ours = Regressor(arm).forces(Motion(np.degrees(angles), rates, changes), values)
    np.testing.assert_allclose(ours, theirs, rtol=0, atol=1e-8)


def test_the_hexapods_exact_forces(cases):
    folder = cases / "hexapod-dynamics"
    truth, exact = (
        json.loads((folder / "truth.json").read_text()),
        calib.read_table(folder / "test-exact-motion.csv"),
    )
    hexapod, friction = calib.load_machine(folder / "machine.toml"), truth["friction"]
    values = {
        "coulomb_ring": friction["cardan_alpha_coulomb"],
        "coulomb_stator": friction["cardan_beta_coulomb"],
    }
    for name, body in truth["bodies"].items():
        mass, height, inertia = body["mass"], body["centre"][2], np.diag(body["inertia_about_centre"])
        about_origin = inertia + mass * height**2 * np.array([1, 1, 0])
        values |= {f"mass_{name}": mass, f"mz_{name}": mass * height}
        values |= {f"I{axis * 2}_{name}": value for axis, value in zip("xyz", about_origin, strict=True)}
    for kind in ("coulomb", "viscous"):
        values |= {f"{kind}_q{n}": value for n, value in enumerate(friction[f"actuator_{kind}"], start=1)}
    joints = exact[hexapod.joints].to_numpy()
    spin = 2j * np.pi * np.fft.rfftfreq(400, 0.01)[:, None] * (np.arange(201) < 60)[:, None]
    rates, changes = (np.fft.irfft(np.fft.rfft(joints / 1000, axis=0) * spin**n, axis=0) for n in (1, 2))
    ours = Regressor(hexapod).forces(Motion(hexapod.kinematics.forward(joints), rates, changes), values)
    # The geometry is given to 1e-8 of a degree and the struts to 1e-9 mm, which differentiating magnifies.
    np.testing.assert_allclose(ours, exact.filter(regex=r"^f\d"), rtol=0, atol=2e-6)


def test_a_five_bars_power_is_its_change_of_energy_and_its_friction():
    """Point masses at the elbows and the tool, uniform rods, gravity in the plane, and friction in the elbows."""
    five_bar, step = edited("five-bar", end="[dynamics]\ngravity = [0, -1, 0]\n"), 1e-4
    times = np.arange(0, 0.4, step)
    angles = np.radians([120, 60] + 15 * np.sin(np.outer(times, [5, 8])))
    tool = five_bar.kinematics.forward(np.degrees(angles))
    elbows = [x + 0.15 * np.exp(1j * angles[:, n]) for n, x in enumerate((-0.06, 0.06))]
    tip = (tool[:, 2] + 1j * tool[:, 3]) / 1000

    def rate(values):
        return np.gradient(values, step, axis=0)

    def energy(mass, place):
        return mass * (np.abs(rate(place)) ** 2 / 2 + 9.81 * place.imag)

    turns = [rate(np.unwrap(np.angle(tip - elbow))) for elbow in elbows]
    stored = energy(2, tip) + sum(
        energy(0.7, elbow) + energy(0.4, (elbow + tip) / 2) + 0.4 * 0.23**2 / 24 * turn**2
        for elbow, turn in zip(elbows, turns, strict=True)
    )
    lost = 0.3 * np.abs(turns[0] - rate(angles)[:, 0]) + 0.5 * rate(angles)[:, 1] ** 2
    values = {"mass_platform": 2, "coulomb_rod_1": 0.3, "viscous_q2": 0.5}
    for n in "12":
        values |= {f"mx_q{n}": 0.7 * 0.15, f"Izz_q{n}": 0.7 * 0.15**2}
        values |= {f"mass_rod_{n}": 0.4, f"mz_rod_{n}": 0.4 * 0.115, f"Ixx_rod_{n}": 0.4 * 0.23**2 / 3}
    forces = Regressor(five_bar).forces(Motion(tool, rate(angles), rate(rate(angles))), values)
    np.testing.assert_allclose(
        (forces * rate(angles)).sum(axis=1)[3:-3], (rate(stored) + lost)[3:-3], atol=1e-4
    )


@pytest.mark.parametrize("name", [name for name in TEXTS if name != "maslow"])  # Dynamics refuse its arms.
def test_every_kind_carries_its_platform_as_newton_says(name):
    subject, rng, step = machine(name), np.random.default_rng(1), 1e-4
    kinematics, travel = subject.kinematics, joint_si_factors(subject.kinematics)
    start, end = states(subject, 2, rng, reach=0.1)[:, : kinematics.sensed]
    path = kinematics.forward(start + np.outer(0.5 + 5 * step * np.arange(-1, 2), end - start))
    joints, tool = path[:, : kinematics.sensed] * travel, kinematics.poses(path)[:, :3] / 1000
    (rates, velocity), (changes, acceleration) = (
        [weights @ course for course in (joints, tool)]
        for weights in (np.array([-1, 0, 1]) / (2 * step), np.array([1, -2, 1]) / step**2)
    )
    forces = Regressor(subject).forces(Motion(path[1:2], rates[None], changes[None]), {"mass_platform": 3})
    assert forces[0] @ rates == pytest.approx(
        3 * (acceleration + np.array([0, 0, 9.81])) @ velocity, rel=1e-4, abs=1e-5
    )


def test_an_arms_base_parameters_are_the_known_36():
    regressor = Regressor(machine("arm"))
    bodies = [n for n, term in enumerate(regressor.terms) if term.role == "body"]
    assert (
        len(structural_base_parameters(regressor, bodies).leaders) == 36
    )  # Khalil and Dombre, for such a six-axis arm


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ('[dynamics.bodies]\nplatfrom = { symmetry = "z" }', "Did you mean 'platform'"),
        ('[dynamics.bodies]\nrod_1 = { symmetry = "general" }', "cannot have the symmetry"),
        ("[dynamics]\ngravity = [0, 1]", "needs 3 numbers"),
        ('[dynamics.coupled]\nbelt = "q1 * q2"', "not understood"),
    ],
)
def test_a_wrong_declaration_is_named(text, cause):
    with pytest.raises(calib.InputError, match=cause) as caught:
        parse_machine(TEXTS["five-bar"] + text, "m.toml")
    assert caught.value.line > TEXTS["five-bar"].count("\n")
