"""Identification from logs."""

import tempfile
from functools import partial
from pathlib import Path

import numpy as np

import calib
from tests.benchmarks.fitting import OUTSIDE


def outside(case, log):
    return partial(calib.identify_dynamics, OUTSIDE / case / "machine.toml", OUTSIDE / case / log)


def million_rows():
    """A six-axis arm at 1 kHz, never repeating. The forces are only friction; their values do not change the work."""
    path, rng = Path(tempfile.gettempdir()) / "pkm-calib-million.csv", np.random.default_rng(0)
    spins = 2 * np.pi * rng.uniform(0.1, 1, (2, 6))
    with path.open("w") as stream:
        print("t", *(f"{name}{n}" for name in ("q", "tau") for n in range(1, 7)), sep=",", file=stream)
        for times in np.split(np.arange(1_000_000)[:, None] / 1000, 50):
            joints, rates = (
                sum(np.sin(w * times + phase) * w**n for w in spins) for n, phase in enumerate((0, np.pi / 2))
            )
            forces = rates + np.sign(rates) + rng.normal(0, 0.2, rates.shape)
            np.savetxt(stream, np.hstack([times, 40 * joints, forces]), "%.4f", ",")
    return partial(calib.identify_dynamics, OUTSIDE / "tx40/machine.toml", path)


CASES = {
    "identify: real arm, 45,000 rows, from its file": partial(outside, "tx40", "run.csv.gz"),
    "identify: hexapod, 16,000 rows, from its file": partial(outside, "hexapod-dynamics", "train.csv"),
    "identify: arm, 1,000,000 rows, from its file": million_rows,
}
