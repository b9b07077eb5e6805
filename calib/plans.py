"""The functions that users call before measuring."""

from os import PathLike

import pandas as pd

from calib.errors import InputError
from calib.files.document import is_number
from calib.model.machine import Machine
from calib.model.machine_file import as_machine
from calib.model.workspace import Region


def _require_within(name: str, value: float, low: float, high: float) -> None:
    if not (is_number(value) and low <= value <= high):
        raise InputError(f"{name} is {value}", f"Give {low:g} to {high:g}.")


def plan_excitation(
    machine: Machine | str | PathLike[str],
    *,
    period: float = 4.0,
    periods: int = 6,
    harmonics: int = 5,
    rate: float | None = None,
    acceleration: float | None = None,
    step: float = 0.004,
    seed: int = 0,
) -> pd.DataFrame:
    """A motion for `identify_dynamics`: t, the joints and goal_x .. goal_yaw, every `step` seconds.

    `rate` and `acceleration` bound every joint, in mm or degrees and s, beside the machine file's own limits.
    """
    from calib.planning.excitation import Excitation, rate_limits

    machine = as_machine(machine)
    for name, value, low, high in (
        ("period", period, 0.05, 600),
        ("periods", periods, 1, 200),
        ("harmonics", harmonics, 1, 12),
    ):
        _require_within(name, value, low, high)
    _require_within("step", step, (periods + 2) * period / 2e6, period / 20 / harmonics)
    region = Region.of(machine, in_joints=True)
    excitation = Excitation(region, rate_limits(machine, rate, acceleration), period, harmonics)
    return excitation.table(excitation.optimal(seed), periods, step)
