"""Beside other software: the rows of the table of goals."""

import json
import subprocess
import time
from pathlib import Path

import numpy as np
from scipy.optimize import least_squares
from scipy.spatial.transform import Rotation

import calib
from calib.dynamics.regressor import Motion, Regressor
from tests import closed_form as cf
from tests.benchmarks.fitting import OUTSIDE, hexapod
from tests.machines import machine


def seconds(work):
    """The median of at least three runs, after one that is not counted; of one run if it is slow."""
    times = []
    while len(times) < 2 or (len(times) < 4 and times[0] < 5) or (sum(times) < 2 and len(times) < 16):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return float(np.median(times[1:]))


def by_scipy(table):
    """What a user would write: strut lengths, finite differences, and the covariance."""
    nominal, poses, struts = (
        cf.values(machine("hexapod")),
        table[cf.POSE].to_numpy(),
        table[cf.STRUTS].to_numpy(),
    )
    turns = Rotation.from_euler("xyz", poses[:, 3:].copy(), degrees=True).as_matrix()
    start = [
        [nominal[f"{end}{n}_{axis}"] for end in ("base", "top") for axis in "xyz"] + [nominal[f"offset{n}"]]
        for n in range(1, 7)
    ]

    def residuals(values):
        legs = values.reshape(6, 7)
        spans = poses[:, :3, None] + turns @ legs[:, 3:6].T - legs[:, :3].T
        return (np.linalg.norm(spans, axis=1) - legs[:, 6] - struts).ravel()

    found = least_squares(residuals, np.ravel(start))
    return found.x, np.linalg.inv(found.jac.T @ found.jac) * found.fun.var()


def beside_scipy():
    ours = hexapod(10_000, frame="base")
    yield (
        "hexapod, 10,000 poses, with covariance, `validate=False`",
        seconds(ours),
        "scipy, finite differences",
        seconds(lambda: by_scipy(ours.args[1])),
    )


def beside_pinocchio():
    import pinocchio

    arm, (angles, rates, changes) = machine("arm"), np.random.default_rng(0).normal(size=(3, 10_000, 6))
    model, regressor = pinocchio.buildModelFromXML(calib.export(arm, "urdf").text), Regressor(arm)
    data = model.createData()

    def theirs():
        return np.array(
            [
                pinocchio.computeJointTorqueRegressor(model, data, *row).copy()
                for row in zip(angles, rates, changes, strict=True)
            ]
        )

    ours = seconds(lambda: regressor.columns(Motion(np.degrees(angles), rates, changes)))
    yield "an arm's regressor, 10,000 samples", ours, "Pinocchio", seconds(theirs)


def beside_arm_peers():
    folder = OUTSIDE / "fanuc-tracker"
    arm, table = calib.load_machine(folder / "machine.toml"), calib.read_table(folder / "train.csv")
    script = Path(__file__).with_name("arm_peers.py")
    peers = json.loads(subprocess.check_output([".venv-peers/bin/python", script, folder]).splitlines()[-1])

    def fit():
        return calib.fit(arm, table, validate=False, keep_outliers=True)

    ours, error = seconds(fit), calib.check(fit(), folder / "test.csv")["rms"]["after"]
    for name, (theirs, their_error) in peers.items():
        yield (
            f"tracker on an arm, every row kept; test rms {error:.3f} mm",
            ours,
            f"{name}; {their_error:.3f} mm",
            theirs,
        )


def table():
    yield "| work | our seconds | beside | its seconds | its time over ours |\n|---|---|---|---|---|"
    for rows in (beside_scipy, beside_arm_peers, beside_pinocchio):
        for work, ours, peer, theirs in rows():
            yield f"| {work} | {ours:.3g} | {peer} | {theirs:.3g} | {theirs / ours:.2g} |"
