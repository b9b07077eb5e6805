"""Simulated tables. Poses come from the model under test; the instruments are written apart from it."""

import numpy as np
import pandas as pd
from scipy.spatial.transform import Rotation

from tests import machines
from tests.machines import states

AXES, ANGLES = list("xyz"), ["roll", "pitch", "yaw"]


def joints(machine, count, rng):
    return pd.DataFrame(states(machine, count, rng)[:, : len(machine.joints)], columns=machine.joints)


def _tool(machine, table):
    poses = machine.forward(table)
    return poses[AXES].to_numpy(), Rotation.from_euler("xyz", poses[ANGLES].to_numpy().copy(), degrees=True)


def encoders(machine, count, rng):
    return joints(machine, count, rng)


def position(machine, count, rng):
    table = joints(machine, count, rng)
    origin, rotation = _tool(machine, table)
    targets = np.arange(count) % 3
    points = origin + rotation.apply(rng.uniform(-150, 150, (3, 3))[targets])
    table[AXES] = Rotation.random(random_state=rng).apply(points) + rng.uniform(-3000, 3000, 3)
    return table.assign(target=np.array(["left", "right", "top"])[targets])


def pose(machine, count, rng):
    table = joints(machine, count, rng)
    origin, rotation = _tool(machine, table)
    instrument, mount = Rotation.random(2, random_state=rng)
    table[AXES] = instrument.apply(origin + rotation.apply(rng.uniform(-150, 150, 3))) + rng.uniform(
        -3000, 3000, 3
    )
    table[["qx", "qy", "qz", "qw"]] = (instrument * rotation * mount).as_quat()
    return table


def orientation(machine, count, rng):
    table = joints(machine, count, rng)
    instrument, mount = Rotation.random(2, random_state=rng)
    table[["qx", "qy", "qz", "qw"]] = (instrument * _tool(machine, table)[1] * mount).as_quat()
    return table


def distance(machine, count, rng):
    table = joints(machine, count, rng)
    origin, rotation = _tool(machine, table)
    setups = np.arange(count) % 2
    anchors = origin.mean(axis=0) + Rotation.random(2, random_state=rng).apply(
        [machine.kinematics.size, 0, 0]
    )
    ends = origin + rotation.apply(rng.uniform(-50, 50, (2, 3))[setups])
    return table.assign(distance=np.linalg.norm(ends - anchors[setups], axis=1) - 40, setup=setups + 1)


def probe(machine, count, rng):
    table = joints(machine, count, rng)
    return table.assign(height=_tool(machine, table)[0][:, 2])


def span(machine, count, rng):
    first, second = joints(machine, count, rng), joints(machine, count, rng)
    lengths = np.linalg.norm(_tool(machine, first)[0] - _tool(machine, second)[0], axis=1)
    return first.add_suffix("_a").join(second.add_suffix("_b")).assign(distance=lengths)


def leg_gauge(machine, count, rng):
    """Gauges at each rod's middle, along the two base axes that lie most across it."""
    rods = [closure for closure in machine.structure.closures if closure.length]
    tables, nominal = [], machines.machine(machine.file.removesuffix(".toml")).kinematics
    for rod in rods:
        visited = states(machine, max(4, count // len(rods) // 2), rng, reach=0.12)
        placement = machine.kinematics.place(visited)
        start, end = (placement.position(placement.frame(chain)) for chain in (rod.start, rod.end))
        # The stands are squared up to the leg as drawn.
        drawn = nominal.place(nominal.forward(visited[:1, : nominal.sensed]))
        direction = (drawn.position(drawn.frame(rod.end)) - drawn.position(drawn.frame(rod.start)))[0]
        middle = (start[0] + end[0]) / 2
        for axis in np.argsort(np.abs(direction))[:2]:
            along = np.eye(3)[axis]
            across = np.cross(along, direction)
            # middle + reading·along + s·across = start + t·(end − start)
            systems = np.stack(np.broadcast_arrays(along, across, start - end), axis=2)
            readings = np.linalg.solve(systems, (start - middle)[:, :, None])[:, 0, 0] + rng.normal()
            table = pd.DataFrame(visited[:, : len(machine.joints)], columns=machine.joints)
            postures = ["zero"] + [""] * (len(table) - 1)
            tables.append(table.assign(leg=rod.name, axis=AXES[axis], posture=postures, reading=readings))
    return pd.concat(tables, ignore_index=True)


def leg_image(machine, count, rng):
    """Each edge from the two points at which rays from the camera graze the leg's ends."""
    rods, pose = [closure for closure in machine.structure.closures if closure.length], machine.camera.pose
    visited, tables = states(machine, max(count // 6, 4), rng, reach=0.1), []
    placement, turn = (
        machine.kinematics.place(visited),
        Rotation.from_euler("xyz", pose[3:] + 0.5, degrees=True),
    )
    for rod in rods:
        ends = [
            turn.inv().apply(placement.position(placement.frame(c)) - pose[:3] - 4)
            for c in (rod.start, rod.end)
        ]
        along = (ends[1] - ends[0]) / np.linalg.norm(ends[1] - ends[0], axis=1, keepdims=True)
        back = along * (ends[0] * along).sum(axis=1, keepdims=True) - ends[0]
        distance, radius = np.linalg.norm(back, axis=1, keepdims=True), machine.camera.leg_radius
        for side, sign in (("left", 1), ("right", -1)):
            grazing = Rotation.from_rotvec(-sign * along * np.arccos(radius / distance)).apply(
                back / distance * radius
            )
            table = pd.DataFrame(visited[:, : len(machine.joints)], columns=machine.joints)
            table[["u1", "v1", "u2", "v2"]] = np.hstack(
                [p[:, :2] / p[:, 2:] * 1100 for p in np.array(ends) + grazing]
            )
            tables.append(
                table.assign(leg=rod.name, side=side, focal=1100, sigma=rng.uniform(0.05, 0.1, len(table)))
            )
    return pd.concat(tables, ignore_index=True)


SIMULATORS = {
    "leg-image": leg_image,
    "encoders": encoders,
    "position": position,
    "pose": pose,
    "orientation": orientation,
    "distance": distance,
    "probe": probe,
    "span": span,
    "leg-gauge": leg_gauge,
}
