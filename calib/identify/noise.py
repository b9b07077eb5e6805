"""Groups of readings that share one noise, and the estimate of that noise from residuals."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from calib.arrays import Array
from calib.measurements.base import Measurement
from calib.model.machine_file import TYPICAL_NOISE

# No instrument is better, and rounding in exact data must not look significant.
NOISE_FLOOR = {"mm": 1e-5, "deg": 1e-6, "px": 1e-4}
# With fewer degrees of freedom a small residual is luck; the missing ones are filled with typical noise.
FEW_FREEDOMS = 5


class Group(NamedTuple):
    """Channels of one measurement that have the same σ, either declared or (None) estimated."""

    measurement: int
    channels: list[int]
    unit: str
    declared: float | None


def noise_groups(measurements: Sequence[Measurement], declared: Mapping[str, float]) -> list[Group]:
    """Each table's lengths and its angles, split further where different noise is declared."""
    groups = []
    for index, measurement in enumerate(measurements):
        members: dict[tuple[str, float | None], list[int]] = {}
        for position, (name, unit) in enumerate(measurement.channels):
            members.setdefault((unit, declared.get(name)), []).append(position)
        groups += [Group(index, channels, unit, sigma) for (unit, sigma), channels in members.items()]
    return groups


def estimate_noise(group: Group, squares: float, freedoms: float) -> float:
    """The group's σ from its sum of squared residuals and its degrees of freedom."""
    if group.declared is not None:
        return max(group.declared, NOISE_FLOOR[group.unit] / 100)
    variance = squares / max(freedoms, 1)
    if freedoms < FEW_FREEDOMS:
        filled = squares + (FEW_FREEDOMS - max(freedoms, 0)) * TYPICAL_NOISE[group.unit] ** 2
        variance = max(variance, filled / FEW_FREEDOMS)
    return max(float(np.sqrt(variance)), NOISE_FLOOR[group.unit])


def first_noise(groups: Sequence[Group]) -> Array:
    """σ of each group before any residual is known."""
    return np.array([estimate_noise(group, 0, 0) for group in groups])
