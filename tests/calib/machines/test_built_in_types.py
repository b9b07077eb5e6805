"""The built-in machine types with welds or sliders, against published figures and kinematics in closed form.

Each closed form takes `p`, which maps parameter names to values. It holds for any main dimensions, with perfect axes.
"""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.spatial.transform import Rotation

from calib.model.chains import TRANSFORMS, parse_chain
from calib.model.machine_file import with_values
from calib.model.structure import Placement
from tests import closed_form as cf
from tests.machines import machine, states

LEGS = (1, 2, 3)


def direction(azimuth, from_z=90):
    azimuth, from_z = np.radians([azimuth, from_z])
    return np.array([np.cos(azimuth) * np.sin(from_z), np.sin(azimuth) * np.sin(from_z), np.cos(from_z)])


def unit(vectors):
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)


def point(p, name):
    return np.array([p.get(f"{name}_{axis}", 0) for axis in "xyz"])


def turned(poses):
    return Rotation.from_euler("xyz", poses[:, 3:], degrees=True)


def strut_joints(p, poses):
    tops = [poses[:, :3] + turned(poses).apply(point(p, f"top{n}")) for n in LEGS]
    return [np.linalg.norm(tops[n - 1] - point(p, f"base{n}"), axis=1) - p[f"offset{n}"] for n in LEGS]


def pus(p, poses):
    """Each slider is below its joint on the platform, by the rod's height."""
    joints = []
    for n in range(1, 7):
        x, y, z = (poses[:, :3] + turned(poses).apply(point(p, f"top{n}")) - point(p, f"base{n}")).T
        joints.append(z - np.sqrt(p[f"rod{n}"] ** 2 - x**2 - y**2) - p[f"offset{n}"])
    return poses, joints


def pcr(p, poses):
    """In the upright plane of each rail, the link is a circle that cuts the rail."""
    joints = []
    for n in LEGS:
        inward = p[f"radius{n}"] - p[f"top_radius{n}"] - poses[:, :3] @ direction(p[f"angle{n}"])
        on_rail = (inward - 1j * poses[:, 2]) * np.exp(-1j * np.radians(p[f"slope{n}"]))
        joints.append(on_rail.real - np.sqrt(p[f"link{n}"] ** 2 - on_rail.imag**2) - p[f"offset{n}"])
    return poses, joints


def cpu(p, poses):
    """Callegari's equations 28 to 30."""
    r = turned(poses).as_matrix()
    return poses, [p[f"arm{n}"] - p[f"radius{n}"] * r[:, n - 1, n % 3] - p[f"offset{n}"] for n in LEGS]


def agile_eye(p, poses):
    """The motor, the elbow and the hinge make a spherical triangle, whose angle at the motor follows from its sides."""
    joints = []
    for n in LEGS:
        motor, down = (direction(p[f"angle{n}"], p[f"cone{n}"] + more) for more in (0, 90))
        hinge = turned(poses).apply(direction(p[f"top_angle{n}"], p[f"top_cone{n}"]))
        crank, link, side = *np.radians([p[f"crank{n}"], p[f"link{n}"]]), np.arccos(hinge @ motor)
        corner = np.arccos((np.cos(link) - np.cos(crank) * np.cos(side)) / (np.sin(crank) * np.sin(side)))
        bearing = np.arctan2(hinge @ np.cross(motor, down), hinge @ down) % (2 * np.pi)
        joints.append(np.degrees(bearing - corner) - p[f"offset{n}"])
    return poses, joints


def upu(p, poses):
    spans = [poses[:, :3] + (p[f"top_radius{n}"] - p[f"radius{n}"]) * direction(p[f"angle{n}"]) for n in LEGS]
    return poses, [np.linalg.norm(spans[n - 1], axis=1) - p[f"offset{n}"] for n in LEGS]


def with_axes(poses, y, z):
    angles = Rotation.from_matrix(np.stack([np.cross(y, z), y, z], axis=2)).as_euler("xyz", degrees=True)
    return np.hstack([poses[:, :3], angles])


def tricept(p, poses):
    """The platform's z lies along the tube, and its y along the gimbal's inner axis, which is square to x."""
    z = unit(poses[:, :3] - point(p, "gimbal"))
    poses = with_axes(poses, unit(np.cross(z, [1, 0, 0])), z)
    return poses, strut_joints(p, poses)


def exechon(p, poses):
    """The platform's x is square to the plane of struts 1 and 3, and its y is square to strut 2."""
    x = unit(np.cross([0, 1, 0], poses[:, :3]))
    y = unit(np.cross(poses[:, :3] - point(p, "base2"), x))
    poses = with_axes(poses, y, np.cross(x, y))
    return poses, strut_joints(p, poses)


CLOSED_FORMS = {
    "6-pus": (pus, {"rod2": 310, "base3_x": -70, "top4_z": 6, "offset5": -8}),
    "3-pcr": (pcr, {"radius1": 620, "slope2": 35, "link3": 480, "top_radius2": 280, "offset1": 7}),
    "3-cpu": (cpu, {"radius1": 200, "arm2": 480, "offset3": 7}),
    "agile-eye": (agile_eye, {"crank1": 80, "link2": 85, "cone3": 130, "top_cone1": 60, "offset2": 40}),
    "3-upu": (upu, {"radius1": 330, "top_radius2": 120, "offset3": 7}),
    "tricept": (tricept, {"base1_y": 420, "top2_z": -30, "gimbal_z": 40, "offset3": 7}),
    "exechon": (exechon, {"base1_y": -380, "base2_x": 570, "top2_x": 180, "top3_y": 160, "offset2": 7}),
}


@pytest.mark.parametrize("kind", CLOSED_FORMS)
def test_kinematics_agree_with_the_closed_form_in_other_dimensions(kind):
    closed_form, dimensions = CLOSED_FORMS[kind]
    subject = with_values(machine(kind), dimensions)
    low, high = np.array([subject.workspace.get(name, (0, 0)) for name in cf.POSE]).T
    poses, joints = closed_form(cf.values(subject), np.random.default_rng(0).uniform(low, high, (8, 6)))
    joints = pd.DataFrame(np.column_stack(joints), columns=subject.joints)
    np.testing.assert_allclose(subject.forward(joints), poses, atol=1e-6)
    goals = pd.DataFrame(poses, columns=cf.POSE)[list(subject.workspace)]
    np.testing.assert_allclose(subject.inverse(goals), joints, atol=1e-6)


@pytest.mark.parametrize(
    ("kind", "freedoms", "redundant"),
    [
        ("6-pus", 6, 0),
        ("3-pcr", 3, 3),
        ("3-cpu", 3, 0),
        ("agile-eye", 3, 6),
        ("3-upu", 3, 0),
        ("tricept", 3, 0),
        ("exechon", 3, 2),
    ],
)
def test_the_mobility_is_the_known_one_and_the_whole_workspace_is_within_the_limits(
    kind, freedoms, redundant
):
    subject = machine(kind)
    mobility = subject.kinematics.mobility
    assert (mobility.freedoms, mobility.idle, mobility.redundant_constraints) == (freedoms, 0, redundant)
    spans = [sorted(set(subject.workspace.get(name, [0]))) for name in cf.POSE]
    corners = np.stack(np.meshgrid(*spans), axis=-1).reshape(-1, 6).astype(float)
    reached = subject.kinematics.inverse(corners, np.isin(cf.POSE, list(subject.workspace)))
    assert not np.isnan(reached).any()
    assert subject.within_limits(reached).all()


def test_the_3_pcr_has_the_joint_values_of_li_and_xus_design():
    subject = machine("3-pcr")
    goals = pd.DataFrame([[0, 0, -400], [50, -30, -450]], columns=list("xyz"))
    np.testing.assert_allclose(subject.inverse(goals), [[0, 0, 0], [15.392, 71.306, 41.167]], atol=5e-4)


def test_the_3_pcr_is_isotropic_at_the_published_height():
    subject, step = machine("3-pcr"), 0.01
    goals = pd.DataFrame([0, 0, -180.4] + step * np.eye(4, 3, -1), columns=list("xyz"))
    joints = subject.inverse(goals).to_numpy()
    np.testing.assert_allclose(joints[0], -153.1, atol=0.06)
    gains = np.linalg.svd((joints[1:] - joints[0]) / step, compute_uv=False)
    np.testing.assert_allclose(gains, 1.0146, atol=5e-4)


@pytest.mark.slow
def test_the_limits_of_the_3_pcrs_cylindrical_joints_give_the_published_volume():
    from scipy.stats import qmc

    subject, low, high = machine("3-pcr"), [-120, -120, -650], [120, 120, -50]
    poses = np.zeros((2048, 6))
    poses[:, :3] = qmc.scale(qmc.Sobol(3, seed=0).random(len(poses)), low, high)
    reached = subject.kinematics.inverse(poses, np.arange(6) < 3, retry=False)
    inside = subject.within_limits(reached) & ~np.isnan(reached[:, 0])
    assert inside.mean() * np.prod(np.subtract(high, low)) / 1e9 == pytest.approx(0.0143, rel=0.02)


def test_the_3_cpu_has_the_joint_values_of_callegaris_design():
    angles = Rotation.from_euler("XYZ", [20, 20, -5], degrees=True).as_euler("xyz", degrees=True)
    joints = machine("3-cpu").inverse(pd.DataFrame([angles], columns=cf.POSE[3:]))
    np.testing.assert_allclose(joints, [[472.801, 557.493, 563.496]], atol=5e-4)


def with_every_error(structure):
    """Return the structure with three shifts and three turns of error on both sides of each joint, and their names."""
    names = []

    def errors():
        names.extend([f"error{len(names)}_{step}" for step in TRANSFORMS])
        return parse_chain(" ".join(f"{t}({n})" for t, n in zip(TRANSFORMS, names[-6:], strict=True))).steps

    def loosened(chain):
        steps = errors()
        for step in chain.steps:
            is_joint = step.argument.derivatives.keys() & structure.variables
            steps += (*errors(), step, *errors()) if is_joint else (step,)
        return chain._replace(steps=steps)

    closures = tuple(
        own._replace(start=loosened(own.start), end=loosened(own.end)) for own in structure.closures
    )
    return replace(structure, closures=closures), names


@pytest.mark.slow
@pytest.mark.parametrize("kind", CLOSED_FORMS)
def test_the_parameters_can_express_any_small_error_of_any_link(kind):
    subject = machine(kind)
    structure, errors = with_every_error(subject.structure)
    free = [name for name, p in subject.settings.items() if not p.fixed]
    visited = states(subject, 30, np.random.default_rng(0))
    placement = Placement(structure, dict.fromkeys(errors, 0.0) | cf.values(subject), visited)
    by_passive = placement.twist(placement.platform, structure.passive)
    closing = by_passive @ np.linalg.pinv(placement.gaps(structure.passive)[1])
    own, any_error = (np.vstack(closing @ placement.gaps(names)[1]) for names in (free, errors))
    left = any_error - own @ np.linalg.lstsq(own, any_error, rcond=1e-10)[0]
    assert np.abs(any_error).max() > 1
    assert np.abs(left).max() < 1e-6


@pytest.mark.slow
@pytest.mark.parametrize("kind", CLOSED_FORMS)
@pytest.mark.parametrize("scale", [0.1, 4])
def test_a_machine_of_another_size_is_assembled_in_the_same_way(kind, scale):
    example = machine(kind)
    lengths = {name: scale * p.value for name, p in example.settings.items() if p.unit == "mm"}
    resized = with_values(example, lengths, {"z": scale * example.kinematics.home_pose()[2]})
    factors = [scale if example.structure.units[name] == "mm" else 1 for name in example.structure.variables]
    np.testing.assert_allclose(resized.kinematics.home, example.kinematics.home * factors, atol=1e-5)
