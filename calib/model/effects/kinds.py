"""The formula of each effect. The diagnosis, the fit, the kinematics and the simulation all use these.

Every effect is linear in its `sizes`. Its error is the true value of its joint minus the reading, in the unit of the
reading. docs/effects.md describes each for users.
"""

from abc import ABC, abstractmethod
from collections.abc import Collection
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import ClassVar, Self

import numpy as np

from calib.arrays import Array
from calib.model.effects.conditions import APPROACH, PAYLOAD, TEMPERATURE, Conditions
from calib.model.effects.loads import gravity_loads
from calib.model.kinematics import Kinematics

# A learned error fades to zero over this share of the measured travel, beyond each end. A shorter fade makes a steeper
# ramp there, and a longer one extrapolates further. A round value chosen by judgement, which docs/effects.md states.
FADE = 0.25


@dataclass(frozen=True, eq=False)
class Situation:
    """The rows for which errors are wanted: the joints' `readings` (rows, joints), and their `conditions`.

    `near` holds states close to those readings. The loads are those of the rigid machine under `gravity`.
    """

    kinematics: Kinematics
    gravity: Array
    readings: Array
    near: Array
    conditions: Conditions
    _loads: dict[str, Array] = field(default_factory=dict)

    @cached_property
    def _states(self) -> Array:
        return self.kinematics.track(self.readings, self.near, self.kinematics.parameters)

    def number(self, joint: str) -> int:
        """Return the index of a joint."""
        return self.kinematics.structure.joints.index(joint)

    def position(self, joint: str) -> Array:
        """Return one joint's readings, (rows,)."""
        return self.readings[:, self.number(joint)]

    def loads(self, joint: str, names: Collection[str]) -> Array:
        """Return the loads (rows, names) on a joint, as `gravity_loads` gives them."""
        if missing := [name for name in names if name not in self._loads]:
            self._loads.update(gravity_loads(self.kinematics, self._states, self.gravity, missing))
        columns = [self._loads[name][:, self.number(joint)] for name in names]
        return np.reshape(columns, (len(names), len(self.readings))).T


@dataclass(frozen=True, eq=False)
class Effect(ABC):
    """One effect of a `joint`, or of the whole machine if that is ''. Other fields give its form."""

    name: ClassVar[str]
    condition: ClassVar[str] = ""  # the column that it depends on, if any

    joint: str
    sizes: Array

    @abstractmethod
    def errors(self, situation: Situation, sizes: Array) -> Array:
        """Return the errors (rows, n) that each of the n columns of `sizes` would give."""

    def shapes(self, situation: Situation) -> Array:
        """Return the error (rows, sizes) for one unit of each size."""
        return self.errors(situation, np.eye(len(self.sizes)))

    def with_sizes(self, sizes: Array) -> Self:
        """Return the same form with other sizes."""
        return replace(self, sizes=np.asarray(sizes, dtype=float))

    def has_form_of(self, other: "Effect") -> bool:
        """Return whether only the values of the sizes differ, so that the two effects can be added into one."""
        names = [own.name for own in fields(self) if own.name != "sizes"]
        return (
            type(other) is type(self)
            and len(other.sizes) == len(self.sizes)
            and all(getattr(other, name) == getattr(self, name) for name in names)
        )


@dataclass(frozen=True, eq=False)
class Scale(Effect):
    """A joint that moves further than it reads. The size is the excess as a fraction, from the reading `about`."""

    name = "scale"
    about: float = 0.0

    def errors(self, situation: Situation, sizes: Array) -> Array:
        return (situation.position(self.joint) - self.about)[:, None] * sizes


@dataclass(frozen=True, eq=False)
class Backlash(Effect):
    """A joint that stays behind its reading by half the size, which is the motion lost in a reversal."""

    name, condition = "backlash", APPROACH

    def errors(self, situation: Situation, sizes: Array) -> Array:
        return -situation.conditions.directions[:, [situation.number(self.joint)]] / 2 * sizes


@dataclass(frozen=True, eq=False)
class Cyclic(Effect):
    """A wave along the joint's travel. The sizes multiply the cosine and the sine of 2π · reading / `period`.

    If the range in which it was `measured` is given, it fades to zero outside. With `repeat`, readings that differ by
    that much count as the same place.
    """

    name = "cyclic"
    period: float = 360.0
    measured: tuple[float, float] | None = None
    repeat: float | None = None

    def errors(self, situation: Situation, sizes: Array) -> Array:
        positions = situation.position(self.joint)
        low, high = self.measured or (0.0, 0.0)
        positions = nearest_repeat(positions, (low + high) / 2, self.repeat)
        waves = np.cos(2 * np.pi * positions[:, None] / self.period - [0, np.pi / 2]) @ sizes
        if not self.measured:
            return waves
        outside = np.abs(positions - (low + high) / 2)
        faded = np.clip((outside - (high - low) / 2) / (FADE * (high - low)), 0, 1)
        return waves * np.cos(np.pi / 2 * faded)[:, None] ** 2


@dataclass(frozen=True, eq=False)
class Curve(Effect):
    """A table of errors at the readings `start`, `start` + `step`, and so on, joined by a Catmull-Rom spline.

    The table is taken to go on with zeros. With `repeat`, readings that differ by that much count as the same place,
    and a table of that length closes on itself.
    """

    name = "curve"
    start: float = 0.0
    step: float = 1.0
    repeat: float | None = None

    @property
    def positions(self) -> Array:
        """The readings at which the table gives the error."""
        return self.start + self.step * np.arange(len(self.sizes))

    @property
    def is_closed(self) -> bool:
        """Whether the first entry follows the last."""
        return bool(self.repeat and abs(self.repeat / self.step - len(self.sizes)) < 0.01)

    def errors(self, situation: Situation, sizes: Array) -> Array:
        count = len(self.sizes)
        middle = self.start + self.step * (count - 1) / 2
        places = (
            nearest_repeat(situation.position(self.joint), middle, self.repeat) - self.start
        ) / self.step
        before = np.floor(np.clip(np.nan_to_num(places), -3, count + 2))
        t = np.clip(places - before, 0, 1)[:, None]
        weights = (t * (t * (2 - t) - 1), t * t * (3 * t - 5) + 2, t * (t * (4 - 3 * t) + 1), t * t * (t - 1))
        padded, total = np.vstack([sizes, np.zeros(sizes.shape[1])]), np.zeros((len(t), sizes.shape[1]))
        for shift, weight in enumerate(weights, start=-1):
            index = before.astype(int) + shift
            index = (
                index % count if self.is_closed else np.where((index < 0) | (index >= count), count, index)
            )
            total += weight / 2 * padded[index]
        return total


@dataclass(frozen=True, eq=False)
class Compliance(Effect):
    """A joint that yields to the weight of the machine and of its payload.

    The first sizes multiply the loads of 1 kg at the `weights` points, and hold for the `reference` payload. The others
    multiply the loads of any further payload at the `payloads` points.
    """

    name, condition = "compliance", PAYLOAD
    weights: tuple[str, ...] = ()
    payloads: tuple[str, ...] = ()
    reference: float | None = None

    def errors(self, situation: Situation, sizes: Array) -> Array:
        further = np.nan_to_num(situation.conditions.payload - (self.reference or 0.0))[:, None]
        own, carried = (situation.loads(self.joint, names) for names in (self.weights, self.payloads))
        return np.hstack([own, further * carried]) @ sizes


@dataclass(frozen=True, eq=False)
class Thermal(Effect):
    """Growth for each kelvin above the `reference` temperature.

    A joint has two sizes: the shift at the reading `about`, and the change of its scale. The whole machine has one: the
    fraction by which it grows about the origin of the base frame, and that fraction is then its error.
    """

    name, condition = "thermal", TEMPERATURE
    reference: float = 20.0
    about: float = 0.0

    def errors(self, situation: Situation, sizes: Array) -> Array:
        warming = np.nan_to_num(situation.conditions.temperature - self.reference)[:, None]
        return warming * self.per_kelvin(situation, sizes)

    def per_kelvin(self, situation: Situation, sizes: Array) -> Array:
        """Return the `errors` at one kelvin above the reference."""
        if not self.joint:
            return sizes
        return sizes[0] + (situation.position(self.joint) - self.about)[:, None] * sizes[1]


KINDS: dict[str, type[Effect]] = {
    kind.name: kind for kind in (Scale, Backlash, Cyclic, Curve, Compliance, Thermal)
}


def nearest_repeat(positions: Array, middle: float, repeat: float | None) -> Array:
    """Return the `positions`, each moved by a multiple of `repeat` to lie nearest to `middle`."""
    return positions - repeat * np.round((positions - middle) / repeat) if repeat else positions
