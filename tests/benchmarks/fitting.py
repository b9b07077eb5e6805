"""Each case prepares its inputs and returns the work to be timed."""

import os
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np

import calib
from tests import closed_form as cf
from tests.calib.trust.effects.real_runs import ur10_table
from tests.machines import changed, machine, perturbed

OUTSIDE = Path(os.environ.get("CALIB_CASES", "../shared/cases"))


def command(*arguments):
    return partial(
        subprocess.run, [Path(sys.executable).with_name("calib"), *arguments], check=True, capture_output=True
    )


def hexapod(rows, **options):
    rng = np.random.default_rng(0)
    table = cf.hexapod_table(cf.values(perturbed(machine("hexapod"), rng)), cf.hexapod_poses(rows, rng), rng)
    return partial(calib.fit, machine("hexapod"), table, **{"validate": False, **options})


def delta(**options):
    found = calib.import_files(OUTSIDE / "klipper/m04a.cfg")
    disturbed = changed(found.machine, radius=2, arm1=1, offset2=-2, angle1=0.5)
    return partial(calib.fit, disturbed, list(found.tables.values()), **options)


def mocap():
    folder = OUTSIDE / "hexapod-mocap"
    out = Path(tempfile.gettempdir()) / "pkm-calib-benchmark"
    return command(
        "fit", folder / "machine.toml", folder / "train.csv", "--frame=base", "--overwrite", "--out", out
    )


def ur10(**options):
    return partial(calib.fit, OUTSIDE / "ur10-tracker/machine.toml", ur10_table(OUTSIDE)[:2000], **options)


CASES = {
    "real Klipper delta with distances": partial(delta, validate=False),
    "real Klipper delta with distances, validated": delta,
    "`calib fit` on 81 real hexapod poses, validated, with report, whole process": mocap,
    "real UR10, 2,000 positions, validated": ur10,
    'real UR10, 2,000 positions, validated, with `effects="auto"`': partial(ur10, effects="auto"),
    "hexapod, 10,000 poses, frames fitted, validated": partial(hexapod, 10_000, validate=True),
    "`calib --help`, whole process": partial(command, "--help"),
    **{
        f"hexapod, {rows:,} poses, base frame": partial(hexapod, rows, frame="base")
        for rows in (100, 1000, 10_000, 100_000)
    },
    **{f"hexapod, {rows:,} poses, frames fitted": partial(hexapod, rows) for rows in (100, 10_000)},
}
