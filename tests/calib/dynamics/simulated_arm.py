"""An arm whose torques come from Pinocchio, with friction, springs, payloads and wrong gains added by hand."""

import numpy as np
import pandas as pd
import pinocchio

from calib.model.machine_file import parse_machine

# The offset in mm that leads to each joint, and the joint's axis.
LINKS = [
    ("tz", 300, "z"),
    ("tx", 50, "y"),
    ("tx", 400, "y"),
    ("tx", 350, "x"),
    ("tz", 60, "y"),
    ("tx", 90, "x"),
]
COULOMB, VISCOUS = np.array([3, 4, 2.5, 0.8, 0.6, 0.4]), np.array([2, 3, 1.5, 0.5, 0.4, 0.3])
MASSES = [6, 5, 3, 1.5, 1, 0.5]


def arm(joints=3, dynamics=""):
    names = [f"q{n + 1}" for n in range(joints)]
    chain = " ".join(
        f"{move}({size}) R{axis}({name})" for (move, size, axis), name in zip(LINKS, names, strict=False)
    )
    return parse_machine(
        f'[structure]\njoints = {names}\nplatform = "{chain}"\n[dynamics]\n{dynamics}', "arm.toml"
    )


def rigid_torques(angles, rates, changes, payload):
    model, rng = pinocchio.Model(), np.random.default_rng(7)
    for number, (move, size, axis) in enumerate(LINKS[: angles.shape[1]]):
        place = pinocchio.SE3(np.eye(3), np.eye(3)["xyz".index(move[1])] * size / 1000)
        joint = model.addJoint(
            number, getattr(pinocchio, f"JointModelR{axis.upper()}")(), place, f"q{number}"
        )
        centre, inertia = rng.normal([0.1, 0, 0], 0.03), np.diag(rng.uniform(0.006, 0.01, 3))
        model.inertias[joint] = pinocchio.Inertia(MASSES[number], centre, MASSES[number] * inertia)
    if payload:
        model.inertias[joint] += pinocchio.Inertia(
            payload, np.array([0.08, 0.03, -0.05]), 0.004 * payload * np.eye(3)
        )
    data = model.createData()
    return np.array(
        [pinocchio.rnea(model, data, *row).copy() for row in zip(angles, rates, changes, strict=True)]
    )


def log(seed=0, joints=3, noise=0.02, spring=None, load_friction=0.0, payload=0.0, gains=1.0, reach=1.0):
    """Return 16 s of a motion that does not repeat. `spring` gives the torque on q2, and `noise` is relative."""
    rng, times = np.random.default_rng(seed), np.arange(1600) * 0.01
    spins = 2 * np.pi * np.array([0.11, 0.29, 0.61]) * rng.uniform(0.8, 1.2, (joints, 3))
    phases, sizes = (
        times[:, None, None] * spins + rng.uniform(0, 7, (joints, 3)),
        reach * np.array([0.7, 0.4, 0.2]),
    )
    angles, rates, changes = (
        (wave * sizes).sum(axis=2)
        for wave in (np.sin(phases), spins * np.cos(phases), -(spins**2) * np.sin(phases))
    )
    loads = rigid_torques(angles, rates, changes, payload)
    if spring:
        loads[:, 1] += spring(angles[:, 1])
    torques = (
        loads + (COULOMB[:joints] + load_friction * np.abs(loads)) * np.sign(rates) + VISCOUS[:joints] * rates
    )
    torques = (torques + noise * torques.std(axis=0) * rng.normal(size=torques.shape)) / gains
    columns = {f"q{n + 1}": np.degrees(angles[:, n]).round(4) for n in range(joints)}
    return pd.DataFrame({"t": times, **columns, **{f"tau{n + 1}": torques[:, n] for n in range(joints)}})


def misses(predicted, logged):
    """Return each drive's median error, which the single rows at which friction reverses do not sway."""
    return (predicted - logged).filter(like="tau").abs().median().to_numpy()
