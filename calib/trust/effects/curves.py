"""The shapes from which a joint's error curve is learned.

The curve is a Gaussian process of the Matérn type (5/2), written as a sum of waves whose sizes fall with their
frequency (Solin and Särkkä 2020). If a rotary joint was measured all the way round, the waves are the harmonics of a
turn. Otherwise they are sine waves that all vanish a little beyond the measured travel, so that the curve fades there.
"""

from typing import NamedTuple

import numpy as np

from calib.arrays import Array
from calib.model.effects.kinds import FADE, Curve

TURN = 360.0

# The values below are round values chosen by judgement.

# The entries of a curve's table in each half of its shortest wave. With fewer, the spline through them no longer
# follows that wave. More only lengthen the machine file.
_ENTRIES_PER_HALF_WAVE = 3
# A wave is left out if its σ is below this share of the longest wave's. A lower share costs time for no visible gain.
_SMALLEST_WAVE = 0.01
# The numbers of half waves over the table at which the sizes begin to fall. The evidence picks one. Finer steps take
# longer, and the fit depends little on the exact value.
_CORNERS = (2, 4, 8, 16, 32, 64)


class Travel(NamedTuple):
    """The range of readings that was measured. Readings that differ by `repeat` are the same place, if it is given."""

    low: float
    high: float
    repeat: float | None

    @classmethod
    def of(cls, positions: Array, is_periodic: bool) -> "Travel":
        """Return the range of the `positions`. For a rotary joint, it is the shortest arc that holds them all."""
        if not is_periodic:
            return cls(float(positions.min()), float(positions.max()), None)
        around = np.sort(positions % TURN)
        gaps = np.diff(around, append=around[0] + TURN)
        low, width = around[(gaps.argmax() + 1) % len(around)], TURN - gaps.max()
        low += TURN * np.round((np.median(positions) - low - width / 2) / TURN)
        return cls(float(low), float(low + width), TURN)

    @property
    def width(self) -> float:
        """The length of the range."""
        return self.high - self.low

    @property
    def is_full_turn(self) -> bool:
        """Whether the joint is rotary and too little of its turn is left for a curve to fade in."""
        return bool(self.repeat and self.width * (1 + 2 * FADE) > 0.95 * self.repeat)


def curve_waves(joint: str, travel: Travel, count: int) -> tuple[Curve, Array]:
    """Return an empty curve, and its entries (entries, count) for each of the `count` longest waves."""
    steps, numbers = _ENTRIES_PER_HALF_WAVE * max(count, 8), np.arange(1, count + 1)
    if travel.is_full_turn:
        curve = Curve(joint, np.zeros(steps), -TURN / 2, TURN / steps, TURN)
        angles = np.outer(np.radians(curve.positions), (numbers + 1) // 2)
        return curve, np.cos(angles - np.pi / 2 * (numbers % 2))
    # The ends are rounded so that the file shows short numbers.
    decimals = 3 - int(np.floor(np.log10(travel.width / steps)))
    start, step = travel.low - FADE * travel.width, travel.width * (1 + 2 * FADE) / steps
    curve = Curve(joint, np.zeros(steps + 1), round(start, decimals), round(step, decimals), travel.repeat)
    waves = np.sin(np.pi * np.outer(np.arange(steps + 1) / steps, numbers))
    waves[[0, -1]] = 0
    return curve, waves


def curve_spectra(count: int) -> dict[str, Array]:
    """Return the relative σ of the first waves, of at most `count`, for each smoothness that is tried, by a label."""
    spectra = {}
    for corner in _CORNERS:
        sizes = (1 + (np.arange(1, count + 1) / corner) ** 2) ** -1.5
        if corner <= max(count / 2, _CORNERS[0]):
            spectra[f"corner {corner}"] = sizes[sizes > _SMALLEST_WAVE * sizes[0]] / np.linalg.norm(sizes)
    return spectra
