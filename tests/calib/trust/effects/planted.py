"""Simulated runs with effects and noise of several types, from formulas that were written apart from the model.

`python -m tests.calib.trust.effects.planted SEEDS` prints the tables of docs/effects.md.
"""

import sys
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.signal import lfilter
from scipy.spatial.transform import Rotation

import calib
from tests import closed_form as cf
from tests.machines import machine, perturbed

MACHINES = ("hexapod", "arm", "linear-delta", "planar-redundant")
NOISES = ("white", "on the joints", "heavy tails", "correlated in time", "shared by repeats")
# The noise of one reading, as an error of a joint.
JOINT_NOISE = {"hexapod": 0.025, "arm": 0.002, "linear-delta": 0.02, "planar-redundant": 0.003}


class Run(NamedTuple):
    """The true geometry `p`, the true joints `q` and the true `poses`, in the order of measurement."""

    kind: str
    p: dict
    q: np.ndarray
    poses: np.ndarray


def true_run(kind, rng, rows=80, swept=False, p=None):
    """A `swept` run goes back and forth across the workspace, and not in a random order."""
    p = p or cf.values(perturbed(machine(kind), rng))
    if kind == "hexapod":
        q = cf.hexapod_joints(p, poses := cf.hexapod_poses(rows, rng))
    elif kind == "arm":
        q = rng.uniform(-1, 1, (rows, 6)) * [90, 35, 40, 90, 45, 90] + [0, -70, 0, 0, 60, 0]
        poses = cf.arm_poses(p, q)[:, :3]
    elif kind == "linear-delta":
        q = cf.delta_joints(p, poses := rng.uniform([-65, -65, 0], [65, 65, 150], (rows, 3)))
    else:
        q, poses = cf.planar_joints(p, cf.planar_points(rows, rng)), np.zeros((rows, 0))
    order = np.arange(rows)
    if swept:
        lane = np.floor(5.99 * (q[:, 0] - q[:, 0].min()) / np.ptp(q[:, 0]))
        order = np.lexsort([q[:, 1] * (-1) ** lane, lane])
    return Run(kind, p, q[order], poses[order])


def table_of(run, rng, errors=0.0, noise="white", **columns):
    """Return the table that is read when the true joints are the readings plus `errors`."""
    readings, poses, repeats = run.q - errors, run.poses, 3 if noise == "shared by repeats" else 1
    sigmas = np.repeat([0.02, 0.005], 3)[: poses.shape[1]]

    def draw(shape):
        if noise == "heavy tails":
            return rng.standard_t(3, shape) / np.sqrt(3)
        if noise == "correlated in time":
            return lfilter([0.6], [1, -0.8], rng.normal(size=shape), axis=0)
        return rng.normal(size=shape) / repeats + (repeats > 1) * rng.normal(size=shape)[::repeats].repeat(
            repeats, 0
        )

    readings, poses = readings.repeat(repeats, axis=0), poses.repeat(repeats, axis=0)
    if noise == "on the joints" or not poses.size:
        readings = readings + 2 ** bool(poses.size) * JOINT_NOISE[run.kind] * draw(readings.shape)
    values = np.hstack([readings, poses + sigmas * draw(poses.shape)])
    names = [*machine(run.kind).joints, *cf.POSE[: poses.shape[1]]]
    return pd.DataFrame(values, columns=names).assign(**columns)


def in_joint(run, joint, values):
    return np.outer(values, np.eye(run.q.shape[1])[joint])


def strut_forces(run):
    """The force in N with which 1 kg at the platform's origin pulls each strut longer, from the platform's statics."""
    turn, lines = Rotation.from_euler("xyz", run.poses[:, 3:], degrees=True), []
    for n in range(1, 7):
        base, top = ([run.p[f"{end}{n}_{axis}"] for axis in "xyz"] for end in ("base", "top"))
        along = run.poses[:, :3] + turn.apply(top) - base
        along /= np.linalg.norm(along, axis=1, keepdims=True)
        lines.append(np.hstack([along, np.cross(turn.apply(top), along)]))
    return np.linalg.solve(
        np.stack(lines, axis=2), np.tile([0, 0, -9.81, 0, 0, 0], (len(run.q), 1))[..., None]
    )[..., 0]


def arm_torques(run):
    """The torque in N·m of 1 kg at the tool on each joint, from the change of its height."""
    heights = [
        cf.arm_poses(run.p, run.q + 1e-4 * step)[:, 2] - cf.arm_poses(run.p, run.q - 1e-4 * step)[:, 2]
        for step in np.eye(6)
    ]
    return -9.81 * np.column_stack(heights) / 1000 / np.radians(2e-4)


def planted_effect(run, name, joint, size, rng):
    """Return the joints' errors, further columns, and the effect's size as result.json gives it."""
    q = run.q[:, joint]
    u = (q - q.mean()) / q.std()
    if name == "backlash":
        return in_joint(run, joint, -size * np.sign(np.diff(q, prepend=q[0]))), {}, 2 * size
    if name == "scale":
        return in_joint(run, joint, size * u), {}, size / q.std()
    if name == "cyclic":
        wave = np.sin(2 * np.pi * rng.uniform(6, 20) * q / np.ptp(q) + rng.uniform(0, 6))
        return in_joint(run, joint, size * np.sqrt(2) * wave), {}, size * np.sqrt(2)
    if name == "thermal":
        temperature = 22 + 2 * np.sin(np.linspace(0, rng.uniform(2, 9), len(q)))
        return in_joint(run, joint, size * (temperature - 22)), {"temperature": temperature}, size
    if name == "curve":
        values = np.cos(np.outer(u, rng.uniform(1.5, 6, 6)) + rng.uniform(0, 6, 6)).sum(axis=1)
        return in_joint(run, joint, size * (values - values.mean()) / values.std()), {}, size
    payload = rng.choice([0.0, 5.0], len(q))
    load = (strut_forces(run) if run.kind == "hexapod" else arm_torques(run))[:, joint] * (4 + payload)
    return in_joint(run, joint, size * load / load.std()), {"payload": payload}, size


def false_pick(kind, noise, seed):
    """Return whether a purely geometric run is given an effect, and whether its plain fit suggests one."""
    rng = np.random.default_rng([seed, MACHINES.index(kind), NOISES.index(noise)])
    run = true_run(kind, rng, rng.choice([30, 80, 200]), swept=seed % 2)
    table = table_of(run, rng, noise=noise)
    return bool(calib.fit(machine(kind), table, effects="auto").effects), "--effects auto:" in str(
        calib.fit(machine(kind), table)
    )


def recovery(kind, name, seed):
    """Return whether a planted effect is found, whether anything else is, and its error in σ if it is found."""
    rng = np.random.default_rng([seed, MACHINES.index(kind), *name.encode()])
    run = true_run(kind, rng, 100)
    joint = rng.integers(1, 3)
    errors, columns, size = planted_effect(run, name, joint, 5 * JOINT_NOISE[kind], rng)
    effects = calib.fit(machine(kind), table_of(run, rng, errors, **columns), effects="auto").effects
    found = [own for own in effects if (own["name"], own["joint"]) == (name, f"q{joint + 1}")]
    return (
        bool(found),
        len(effects) > len(found[:1]),
        (found[0]["size"] - size) / found[0]["std"] if found else np.nan,
    )


def _print_tables(seeds):
    print("| noise | runs | given an effect | plain fit suggests one |\n|---|---|---|---|")
    for noise in NOISES:
        picks = np.array([false_pick(kind, noise, seed) for kind in MACHINES for seed in seeds])
        print(f"| {noise} | {len(picks)} | {picks[:, 0].sum()} | {picks[:, 1].sum()} |", flush=True)
    print("\n| planted | runs | found | something else too | size within 2 σ |\n|---|---|---|---|---|")
    for name in ("scale", "backlash", "cyclic", "curve", "compliance", "thermal"):
        kinds = MACHINES[: 2 if name == "compliance" else 4]
        found, others, misses = np.array([recovery(kind, name, seed) for kind in kinds for seed in seeds]).T
        print(
            f"| {name} | {len(found)} | {found.sum():.0f} | {others.sum():.0f} | {(abs(misses) < 2).sum()} |",
            flush=True,
        )


if __name__ == "__main__":
    _print_tables(range(*map(int, sys.argv[1:])))
