"""Each case prepares its inputs and returns the work to be timed."""

import subprocess
import sys
from functools import partial
from pathlib import Path

import numpy as np

import calib
from tests import closed_form as cf
from tests.machines import machine, perturbed


def command(*arguments):
    return partial(
        subprocess.run, [Path(sys.executable).with_name("calib"), *arguments], check=True, capture_output=True
    )


def hexapod(rows, **options):
    rng = np.random.default_rng(0)
    table = cf.hexapod_table(cf.values(perturbed(machine("hexapod"), rng)), cf.hexapod_poses(rows, rng), rng)
    return partial(calib.fit, machine("hexapod"), table, **{"validate": False, **options})


CASES = {
    "`calib --help`, whole process": partial(command, "--help"),
    **{
        f"hexapod, {rows:,} poses, base frame": partial(hexapod, rows, frame="base")
        for rows in (100, 1000, 10_000, 100_000)
    },
    **{f"hexapod, {rows:,} poses, frames fitted": partial(hexapod, rows) for rows in (100, 10_000)},
}
