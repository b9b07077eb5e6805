"""The size of an effect as one number, as every summary gives it."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from calib.arrays import Array
from calib.model.effects.kinds import Backlash, Cyclic, Effect, Scale, Situation, Thermal
from calib.model.winches import cable_per_reading


class Size(NamedTuple):
    """The `size` of an effect and its `std`. The `unit` of a fraction is '', and a winch's is mm of cable."""

    size: float
    std: float
    unit: str


def size_of(effects: Sequence[Effect], situations: Sequence[Situation], spread: Array | None = None) -> Size:
    """Return the size of `effects` of one name and one joint, which count as one.

    Backlash, scale and the growth of the whole machine have their size in the machine file, and cyclic errors have
    their amplitude. The others have their rms in the `situations`. `spread` is a root of the covariance of the sizes,
    if there is a single effect and it was fitted.
    """
    first = effects[0]
    columns = [effect.sizes[:, None] for effect in effects]
    if spread is not None:
        columns = [np.column_stack([first.sizes, spread])]
    if isinstance(first, Scale | Backlash) or not first.joint:
        total = np.sum(columns, axis=0)[0]
        size, std = total[0], np.linalg.norm(total[1:])
    elif isinstance(first, Cyclic):
        waves = np.vstack(columns)
        size = np.linalg.norm(waves[:, 0])
        std = np.linalg.norm(waves[:, 0] / (size or 1) @ waves[:, 1:])
    else:
        errors = [_errors(effect, situations, own) for effect, own in zip(effects, columns, strict=True)]
        squares = np.nanmean(np.sum(errors, axis=0) ** 2, axis=0)
        size, std = np.sqrt(squares[0]), np.sqrt(squares[1:].sum())
    factor, unit = _factor_and_unit(first, situations[0])
    return Size(float(size * factor), float(std * factor), unit)


def _errors(effect: Effect, situations: Sequence[Situation], sizes: Array) -> Array:
    """Return the errors (rows, n) whose rms is the effect's size, for each of the n columns of `sizes`."""
    if isinstance(effect, Thermal):
        return np.vstack([effect.per_kelvin(own, sizes) for own in situations])
    errors = np.vstack([effect.errors(own, sizes) for own in situations])
    return errors - np.nanmean(errors, axis=0)  # A constant part cannot be told from the joint's zero.


def _factor_and_unit(effect: Effect, situation: Situation) -> tuple[float, str]:
    if not effect.joint or isinstance(effect, Scale):
        return 1.0, "" if effect.joint else "1/K"
    kinematics = situation.kinematics
    unit = kinematics.structure.units[effect.joint] + "/K" * isinstance(effect, Thermal)
    return cable_per_reading(kinematics)[situation.number(effect.joint)], unit
