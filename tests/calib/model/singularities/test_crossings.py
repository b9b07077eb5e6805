"""The search for singularities, against determinants that are worked out here from the geometry alone."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from calib.model.commanded_poses import POSE
from calib.model.machine_file import with_values
from calib.model.region import Region
from calib.model.singularities.crossings import along, standing_of
from calib.model.singularities.hold import NEAR, relative_hold
from calib.model.singularities.nearest import nearest_singularity
from tests import machines
from tests.book_machines import TWO_RPR, machine_of

# Three cables from anchors on the x axis. With the point on that axis, none of them holds it along y.
COLLINEAR = """
format = 1
[structure]
joints = ["a", "b", "c"]
passive = ["x", "y"]
platform = "tx(x) ty(y)"
rods = [
  { from = "", to = "platform", length = "a" },
  { from = "tx(span)", to = "platform", length = "b" },
  { from = "tx(2*span)", to = "platform", length = "c" },
]
[parameters]
span = 500
[home]
x = 300
y = 400
"""


def states_at(machine, **columns):
    values = np.broadcast_arrays(*(np.atleast_1d(columns.get(name, 0.0)) for name in POSE))
    states = machine.kinematics.inverse(np.column_stack(values).astype(float), np.isin(POSE, list(columns)))
    assert not np.isnan(states).any()
    return states


def hexapod_determinants(machine, poses):
    """The determinant of the struts' Plücker lines."""
    value = machine.parameters["value"]
    base, top = (
        np.array([[value[f"{end}{n}_{a}"] for a in "xyz"] for n in range(1, 7)]) for end in ("base", "top")
    )
    arms = np.einsum("nij,kj->nki", Rotation.from_euler("xyz", poses[:, 3:], degrees=True).as_matrix(), top)
    struts = poses[:, None, :3] + arms - base
    return np.linalg.det(np.concatenate([struts, np.cross(arms, struts)], axis=2))


def test_the_2rpr_is_singular_at_the_distance_that_the_book_gives():
    machine, start = machine_of(TWO_RPR), np.array([800.0, 916.0])
    direction = np.array([np.cos(np.radians(200)), np.sin(np.radians(200))])
    distances = np.arange(655, 668, 0.05)
    x, y = (start + distances[:, None] * direction).T
    holds = relative_hold(machine.kinematics, states_at(machine, x=x, y=y, yaw=-40))
    assert distances[holds.argmin()] == pytest.approx(661.8, abs=0.06)
    x, y = (start + np.array([[0], [600], [1500]]) * direction).T
    passage = along(machine.kinematics, states_at(machine, x=x, y=y, yaw=-40)[None])
    assert passage.crosses.tolist() == [False, True]
    met = np.linalg.norm(machine.kinematics.poses(passage.singular[1:])[0, :2] - start)
    assert 645 < met < 661.8


@pytest.mark.slow
def test_crossings_agree_with_the_determinant_sampled_densely_along_the_way():
    machine, rng = machines.machine("hexapod"), np.random.default_rng(1)
    home = machine.kinematics.home_pose()
    poses = home + rng.uniform(-1, 1, (600, 6)) * [250, 250, 200, 70, 60, 170]
    ways = home + np.linspace(0, 1, 100)[:, None, None] * (poses - home)
    sampled = hexapod_determinants(machine, ways.reshape(-1, 6)).reshape(100, -1)
    changes = (np.diff(np.sign(sampled), axis=0) != 0).sum(axis=0)
    states = machine.kinematics.inverse(poses, np.ones(6, dtype=bool))
    paths = np.stack([np.tile(machine.kinematics.home, (len(states), 1)), states], axis=1)
    passage = along(machine.kinematics, paths)
    assert (changes == 2).sum() >= 3  # The sign at the end misses these.
    assert passage.crosses[changes > 0].all()
    # Where the sign never changes, a crossing is reported only if the determinant all but vanishes.
    assert (np.abs(sampled / sampled[0]).min(axis=0)[passage.crosses & (changes == 0)] < 0.02).all()
    hold, _, beyond = standing_of(machine.kinematics, states)
    assert (beyond | (hold < NEAR))[changes % 2 == 1].all()
    assert beyond[changes == 0].mean() < 0.03


def test_a_redundantly_sensed_machine_is_singular_where_all_its_sensors_are():
    machine = machine_of(COLLINEAR)
    assert machine.kinematics.redundancy == 1
    standing = standing_of(machine.kinematics, states_at(machine, x=[700, 700, 700], y=[200, 2, -200]))
    assert standing.beyond.tolist() == [False, False, True]
    assert (standing.hold < NEAR).tolist() == [False, True, False]


@pytest.mark.slow
@pytest.mark.parametrize("errors", [0, 0.05])
def test_an_overconstrained_machine_is_singular_where_its_links_lie_in_one_plane(errors):
    nominal, rng = machines.machine("3-pcr"), np.random.default_rng(0)
    tilts = {name: p.value + errors * rng.normal() for name, p in nominal.settings.items() if p.unit == "deg"}
    machine = with_values(nominal, tilts)
    # A link's direction follows from its slider. Each holds the platform only along itself.
    x = np.linspace(0, 210, 22)
    states = states_at(machine, x=x, y=0, z=-400 - 1.63 * x)
    radial = np.array([[np.cos(a), np.sin(a), 0] for a in np.radians([0, 120, 240])])
    travel, poses = states[:, :3] / np.sqrt(2), machine.kinematics.poses(states)
    inward = poses[:, :3] @ radial.T + 300 - (600 - travel)
    links = inward[:, :, None] * radial + (poses[:, 2:3] + travel)[:, :, None] * [0, 0, 1]
    flipped = np.linalg.det(links) * np.linalg.det(links[0]) < 0
    assert 0 < flipped.sum() < len(x)
    hold, _, beyond = standing_of(machine.kinematics, states)
    assert (beyond == flipped)[hold > NEAR].all()


def test_idle_motions_and_gimbal_lock_are_no_singularities():
    # The second strut spins freely about itself, and its three angles are in gimbal lock when it points along y.
    machine = machine_of(
        """
        format = 1
        [structure]
        joints = ["a", "b"]
        passive = ["x", "y", "u", "v", "w"]
        platform = "tx(x) ty(y)"
        rods = [{ from = "", to = "platform", length = "a" }]
        balls = [{ from = "tx(span) Ry(u) Rz(v) Ry(w) ty(b)", to = "platform" }]
        [parameters]
        span = 500
        [home]
        x = 300
        y = 400
        v = 26
        b = 450
        """
    )
    assert machine.kinematics.mobility.idle == 1
    x, y = np.array([[400, 500, 600, 300], [400, 400, 400, -400.0]])
    lean, still = np.degrees(np.arctan2(500 - x, y)), np.zeros(4)
    states = np.column_stack([np.hypot(x, y), np.hypot(500 - x, y), x, y, still, lean, still])
    hold, least, beyond = standing_of(machine.kinematics, states)
    assert min(hold.min(), least[:3].min()) > 0.5
    assert beyond.tolist() == [False, False, False, True]


@pytest.mark.slow
@pytest.mark.parametrize("name", machines.TEXTS)
def test_no_ordinary_workspace_raises_an_alarm(name):
    hold, least, beyond = Region.of(machines.machine(name), assume=True).standing
    assert not beyond.any()
    assert min(hold.min(), least.min()) > 3 * NEAR


@pytest.mark.slow
def test_the_3cpu_wrist_is_singular_after_a_turn_of_60_degrees():
    kinematics = machines.machine("3-cpu").kinematics
    distance, state = nearest_singularity(kinematics, by_rotation=True)
    assert distance == pytest.approx(60, abs=0.05)
    # The sliders are at c − d·r12, c − d·r23 and c − d·r31, and their Jacobian has this determinant.
    r = Rotation.from_euler("xyz", kinematics.poses(state[None])[0, 3:], degrees=True).as_matrix()
    rows = [np.cross(r[:, column], np.eye(3)[row]) for row, column in ((0, 1), (1, 2), (2, 0))]
    assert abs(np.linalg.det(rows)) < 1e-3


@pytest.mark.slow
def test_a_singular_curve_that_no_ray_meets_is_found():
    # A quarter turn about one motor's axis lays an axis of the agile eye's platform on that of another motor.
    distance, _ = nearest_singularity(machines.machine("agile-eye").kinematics, by_rotation=True)
    assert distance == pytest.approx(90, abs=1)


@pytest.mark.slow
def test_no_rotation_reaches_a_singularity_of_the_hexapod_sooner_than_the_nearest():
    machine = machines.machine("hexapod")
    distance, _ = nearest_singularity(machine.kinematics, by_rotation=True)
    axes = np.random.default_rng(0).normal(size=(5000, 3))
    axes /= np.linalg.norm(axes, axis=1, keepdims=True)

    def signs(angle):
        angles = Rotation.from_rotvec(angle * axes, degrees=True).as_euler("xyz", degrees=True)
        return np.sign(
            hexapod_determinants(machine, np.hstack([np.tile([0, 0, 400], (len(axes), 1)), angles]))
        )

    assert (signs(distance - 0.1) == signs(0)).all()
    assert (signs(distance + 0.3) != signs(0)).any()
