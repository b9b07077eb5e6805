"""The assemblies and the principal screws, against published figures."""

import json

import numpy as np
import pytest
from scipy.linalg import eigvalsh
from scipy.spatial.transform import Rotation

import calib
from calib.model.commanded_poses import POSE
from calib.model.machine_file import with_values
from calib.model.screws import screw_system
from tests import machines
from tests.book_machines import CUBE_UPU, machine_of, three_rps


def rotation_of(assembly):
    return Rotation.from_euler("xyz", [assembly["pose"][name] for name in POSE[3:]], degrees=True)


@pytest.mark.slow
def test_the_3rps_has_the_twelve_assemblies_of_gallardo():
    # Table 2 of chapter 16 gives the three spherical joints in m, with y up. Each row stands for two mirror images.
    printed = (
        1000
        * np.array(
            [
                [[-0.086, 0.307, -0.335], [0.432, 0.994, -0.424], [-0.364, 1.093, -0.101]],
                [[0.121, 0.899, 0.471], [0.361, 0.999, -0.354], [-0.468, 1.099, -0.130]],
                [[0.161, 0.888, 0.625], [0.236, 0.985, -0.231], [0.544, 0.273, 0.151]],
                [[-0.099, 0.054, -0.385], [-0.091, 0.778, 0.089], [0.558, 0.209, 0.155]],
                [[0.193, 0.857, 0.749], [-0.321, 0.312, 0.314], [0.528, 0.333, 0.147]],
                [[0.182, 0.869, 0.709], [-0.326, 0.287, 0.320], [-0.185, 1.056, -0.051]],
            ]
        )[:, :, [2, 0, 1]]
    )
    found = calib.find_assemblies(machine_of(three_rps(500, 1000, 14.4392)), at="q1=900,q2=1000,q3=1100")
    assert found["settled"] and len(found["assemblies"]) == 12
    corners = 500 * Rotation.from_euler("z", 14.4392 + np.array([[0], [120], [240]]), degrees=True).apply(
        [1, 0, 0]
    )
    joints = np.array(
        [
            rotation_of(own).apply(corners) + [own["pose"][name] for name in "xyz"]
            for own in found["assemblies"]
        ]
    )
    for wanted in (*printed, *(printed * [1, 1, -1])):
        assert np.abs(joints - wanted).max(axis=(1, 2)).min() < 1.1
    assert [own["forward"] for own in found["assemblies"]] == [True] + [False] * 11
    assert joints[0].mean(axis=0) == pytest.approx([-4.736, 4.822, 999.931], abs=0.002)


@pytest.mark.slow
def test_the_3cpu_wrist_has_eight_assemblies_about_its_centre():
    sliders = np.array([472.801, 557.493, 563.496])
    found = calib.find_assemblies(
        machines.machine("3-cpu"), at=dict(zip(("q1", "q2", "q3"), sliders, strict=True))
    )
    centred = [own for own in found["assemblies"] if own["same_mode"]]
    assert len(centred) == 8
    for assembly in centred:
        assert 490 - 210 * rotation_of(assembly).as_matrix()[[0, 1, 2], [1, 2, 0]] == pytest.approx(
            sliders, abs=0.01
        )
    assert rotation_of(centred[0]).as_euler("XYZ", degrees=True) == pytest.approx([20, 20, -5], abs=0.002)


@pytest.mark.slow
def test_dietmaiers_platform_has_all_forty_assemblies():
    # Dietmaier (1998) found these dimensions, for which all 40 solutions of a general Gough-Stewart platform are real.
    base = [(0, 0, 0), (1.107915, 0, 0), (0.549094, 0.756063, 0), (0.735077, -0.223935, 0.525991)]
    base += [(0.514188, -0.526063, -0.368418), (0.590473, 0.094733, -0.205018)]
    top = [(0, 0, 0), (0.542805, 0, 0), (0.956919, -0.528915, 0), (0.665885, -0.353482, 1.402538)]
    top += [(0.478359, 1.158742, 0.107672), (-0.137087, -0.235121, 0.353913)]
    lengths = [1, 0.645275, 1.086284, 1.503439, 1.281933, 0.771071]
    values = {
        f"{end}{leg}_{axis}": 400 * value
        for end, points in (("base", base), ("top", top))
        for leg, point in enumerate(points, 1)
        for axis, value in zip("xyz", point, strict=True)
    }
    machine = with_values(machines.machine("hexapod"), values)
    found = calib.find_assemblies(
        machine, at={f"q{leg}": 400 * length for leg, length in enumerate(lengths, 1)}
    )
    assert len(found["assemblies"]) == 40


def test_the_command_lists_both_sides_of_a_five_bar(cli, tmp_path):
    (tmp_path / "m.toml").write_text(machines.TEXTS["five-bar"])
    assert "2 assemblies" in cli("analyze", "assemblies", "m.toml").stdout
    record = json.loads(cli("analyze", "assemblies", "m.toml", "--at", "x=0,y=250", "--json").stdout)
    elbow = machines.machine("five-bar").settings["crank1"].value * np.sin(np.radians(record["joints"]["q1"]))
    assert [own["pose"]["y"] for own in record["assemblies"]] == pytest.approx(
        [250, 2 * elbow - 250], abs=0.002
    )


def test_joints_that_close_no_loop_are_refused():
    with pytest.raises(calib.InputError, match="cannot be assembled"):
        calib.find_assemblies(machines.machine("hexapod"), at="q1=5000")


@pytest.mark.slow
def test_the_3upu_translates_at_home_and_screws_elsewhere():
    at_home, moved = (
        calib.find_assemblies(machine_of(CUBE_UPU), at=at)["assemblies"][0]["motion"] for at in ("", "x=1200")
    )
    assert at_home == {"translations": 3, "rotations": 0, "pitches": []}
    assert moved == {"translations": 1, "rotations": 2, "pitches": pytest.approx([-5600, 5600])}


def test_the_pitches_of_the_3rps_are_those_of_huang():
    kinematics = machine_of(three_rps(50, 200)).kinematics
    assembly = kinematics.assembly(
        kinematics.forward(np.array([[200, 200, 200], [237.712, 200, 200]])), ["q1", "q2", "q3"]
    )
    level, tilted = assembly.total_twist(assembly.platform) * np.repeat([1 / 200, np.pi / 180], 3)[:, None]
    assert screw_system(level, 200) == (1, 2, pytest.approx([0, 0], abs=1e-9))
    assert screw_system(tilted, 200) == (1, 2, pytest.approx([0], abs=1e-6))  # The other two are infinite.
    # The chapter's two finite roots are the principal pitches while the third leg stands still.
    assert screw_system(tilted[:, :2], 200).pitches == pytest.approx([-5.7003, 16.5256], abs=2e-3)


def test_principal_pitches_solve_the_generalised_eigenproblem():
    velocities, spins = np.random.default_rng(0).normal(size=(2, 3, 3))
    wanted = eigvalsh(spins.T @ velocities + velocities.T @ spins, 2 * spins.T @ spins)
    assert screw_system(np.vstack([velocities, spins]), 1).pitches == pytest.approx(wanted)
