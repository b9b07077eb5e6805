"""The inverse kinematics of one leg, solved in closed form on intervals.

A leg is a rod that a slider or a crank drives, or a strut whose own length is the drive.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from calib.model.chains import Chain, Step
from calib.model.expressions import Expression
from calib.model.machine import Machine
from calib.model.structure import Closure
from calib.workspace.intervals import Interval, as_interval, interval_sum

Known = Mapping[str, Interval]  # the values of parameters and joints, by name


class _Frame(NamedTuple):
    """An enclosure of the frame at the end of a chain. Each vector is (3, boxes) or (3, 1).

    `translations` holds the expression and the direction of each translation in the chain.
    """

    axes: tuple[Interval, ...] = tuple(map(Interval, np.eye(3)[:, :, None]))
    origin: Interval = Interval(np.zeros((3, 1)))
    translations: tuple[tuple[Expression, Interval], ...] = ()


class Mounting(NamedTuple):
    """The part of a leg that does not depend on the pose.

    `base` is the drive's frame. `arm` is the start of the rod in that frame, with the drive at zero.
    """

    base: _Frame
    arm: Interval


def _end_frame(steps: Sequence[Step], known: Known) -> _Frame:
    """Return the frame reached by applying `steps` from the base frame."""
    start = _Frame()
    axes, origin, translations = list(start.axes), start.origin, []
    for axis, turns, argument in steps:
        amount = as_interval(argument.value(known))
        if turns:
            (cos, sin), first, second = amount.cos_and_sin(), axes[axis - 2], axes[axis - 1]
            axes[axis - 2], axes[axis - 1] = cos * first + sin * second, cos * second - sin * first
        else:
            origin = origin + amount * axes[axis]
            translations.append((argument, axes[axis]))
    return _Frame(tuple(axes), origin, tuple(translations))


def _dot(a: Interval | Sequence[Interval], b: Interval | Sequence[Interval]) -> Interval:
    if isinstance(a, Interval):
        product = a * b
        return product[0] + product[1] + product[2]
    return interval_sum(a[n] * b[n] for n in range(3))


@dataclass(frozen=True)
class Leg:
    """A rod and its drive.

    The chain from the base to the rod's start is `before`, then `drive` (None for a strut), then `after`. The chain
    `far` leads from the base through the platform to the rod's other end. `branch` (±1) picks one of the two
    solutions for the drive. `limits` are the joint's lowest and highest readings, infinite where there is no limit.
    """

    joint: str
    before: tuple[Step, ...]
    drive: Step | None
    after: tuple[Step, ...]
    far: tuple[Step, ...]
    length: Expression
    branch: float
    limits: tuple[float, float]

    def mounting(self, known: Known) -> Mounting:
        """Return the part of the leg that does not depend on the pose, so that it is computed only once."""
        return Mounting(_end_frame(self.before, known), _end_frame(self.after, known).origin)

    def solve(
        self, mounting: Mounting, known: Known, translations: Sequence[str]
    ) -> tuple[list[Interval], list[Interval]]:
        """Return the leg's row of the inverse Jacobian, and its margins.

        The row is the drive's travel per unit of each of the platform's `translations`, in mm per mm. A crank's
        travel is measured at its tip. The margins are all positive if the leg reaches the pose within its limits.
        """
        (base, arm), end = mounting, _end_frame(self.far, known)
        # Permute the axes cyclically, so that each solver can take the drive's axis to be z.
        order = [(self.drive.axis + n) % 3 for n in (1, 2, 0)] if self.drive else [0, 1, 2]
        axes, span = [base.axes[n] for n in order], end.origin - base.origin
        solver = self._strut if self.drive is None else self._crank if self.drive.turns else self._slider
        slopes, margins = solver([_dot(axis, span) for axis in axes], [arm[n] for n in order], known)
        row = []
        for name in translations:
            moves = interval_sum(
                direction * by.derivatives[name].value(known)
                for by, direction in end.translations
                if name in by.derivatives
            )
            row.append(_dot(slopes, [_dot(axis, moves) for axis in axes]))
        return row, margins

    def _value_at(self, argument: Expression, known: Known, reading: float) -> Interval:
        """Return the value of `argument` when the leg's joint reads `reading`."""
        return as_interval(argument.value({**known, self.joint: Interval(reading)}))

    def _limit_margins(self, amount: Interval, argument: Expression, known: Known) -> list[Interval]:
        """Return a margin for each finite joint limit, which is positive if `amount` of `argument` keeps that limit."""
        slope = argument.derivatives[self.joint].value(known)
        return [
            (amount - self._value_at(argument, known, limit)) * (sign * slope)
            for sign, limit in zip((1, -1), self.limits, strict=True)
            if np.isfinite(limit)
        ]

    def _strut(
        self, end: list[Interval], _: list[Interval], known: Known
    ) -> tuple[list[Interval], list[Interval]]:
        """Return the gradient of a strut's length with respect to its far `end`, and the margins."""
        length = interval_sum(part.squared() for part in end).root()
        return [part / length for part in end], [length, *self._limit_margins(length, self.length, known)]

    def _slider(
        self, end: list[Interval], arm: list[Interval], known: Known
    ) -> tuple[list[Interval], list[Interval]]:
        """Return the gradient of a slider's travel along z with respect to the rod's far `end`, and the margins."""
        assert self.drive
        x, y, z = (far - near for far, near in zip(end, arm, strict=True))
        discriminant = as_interval(self.length.value(known)).squared() - x.squared() - y.squared()
        along = discriminant.root() * self.branch
        return [x / along, y / along, Interval(1)], [
            discriminant,
            *self._limit_margins(z - along, self.drive.argument, known),
        ]

    def _crank(
        self, end: list[Interval], arm: list[Interval], known: Known
    ) -> tuple[list[Interval], list[Interval]]:
        """Return the gradient of a crank tip's travel with respect to the rod's far `end`, and the margins.

        The crank rotates about z by an angle θ. The rod's length requires p·cos θ + q·sin θ = k, which has a
        solution if the discriminant p² + q² − k² is not negative.
        """
        assert self.drive
        (x, y, z), (a, b, c) = end, arm
        reach_squared, crank_squared = x.squared() + y.squared(), a.squared() + b.squared()
        k = (
            reach_squared
            + crank_squared
            + (z - c).squared()
            - as_interval(self.length.value(known)).squared()
        ) * 0.5
        p, q, norm_squared = x * a + y * b, y * a - x * b, reach_squared * crank_squared
        discriminant = norm_squared - k.squared()
        lever = discriminant.root() * self.branch
        cos, sin, margins = (
            (p * k + q * lever) / norm_squared,
            (q * k - p * lever) / norm_squared,
            [discriminant],
        )
        if np.isfinite(self.limits).all():
            low, high = (self._value_at(self.drive.argument, known, limit) for limit in self.limits)
            if ((half := (high - low) * 0.5).squared().low < 180**2).all():
                # θ is within the limits if cos(θ − middle) exceeds the cosine of half their range.
                middle = ((low + high) * 0.5).cos_and_sin()
                margins.append(cos * middle[0] + sin * middle[1] - half.cos_and_sin()[0])
        rod = [x - (a * cos - b * sin), y - (a * sin + b * cos), z - c]
        return [part * (crank_squared.root() / lever) for part in rod], margins


def legs_of(machine: Machine) -> list[Leg] | None:
    """Return the machine's legs, or None unless each sensed joint drives one rod of its own from the base."""
    structure = machine.structure
    legs = [leg for closure in structure.closures if (leg := _leg(machine, closure))]
    one_each = len(legs) == len(structure.closures) and sorted(leg.joint for leg in legs) == sorted(
        machine.joints
    )
    return legs if one_each else None


def _names(steps: Sequence[Step]) -> set[str]:
    """Return the names of the parameters and joints on which `steps` depend."""
    return {name for step in steps for name in step.argument.derivatives}


def _leg(machine: Machine, rod: Closure) -> Leg | None:
    """Return `rod` as a leg, or None if it has no closed-form solution here.

    The rod must be plain, run from the base to the platform, and one sensed joint must enter it once and linearly.
    Apart from the platform's pose, no passive joint may move its start, rotate its end or change its length.
    """
    structure, kinematics = machine.structure, machine.kinematics
    near, far = (rod.end, rod.start) if rod.start.on_platform else (rod.start, rod.end)
    joints = rod.names() & set(structure.joints)
    if not (rod.length and rod.is_plain and len(joints) == 1 and far.on_platform and not near.on_platform):
        return None
    (joint,), passive = joints, set(structure.passive)
    drives = [n for n, step in enumerate(near.steps) if joint in step.argument.derivatives]
    argument = near.steps[drives[0]].argument if drives else rod.length
    if (
        len(drives) + (joint in rod.length.derivatives) != 1
        or joint in _names(far.steps) | set(argument.derivatives[joint].derivatives)
        or passive
        & (_names(near.steps) | _names([s for s in far.steps if s.turns]) | set(rod.length.derivatives))
    ):
        return None
    index, at = machine.joints.index(joint), drives[0] if drives else len(near.steps)
    low, high = (float(limit[index]) for limit in machine.limits())
    # A crank with only one limit gets the other one half a revolution from the reference configuration.
    if drives and near.steps[at].turns and np.isfinite([low, high]).sum() == 1:
        half_revolution = 180 / abs(argument.derivatives[joint].value(kinematics.parameters))
        low, high = np.nan_to_num(
            [low, high],
            neginf=kinematics.home[index] - half_revolution,
            posinf=kinematics.home[index] + half_revolution,
        )
    return Leg(
        joint,
        near.steps[:at],
        near.steps[at] if drives else None,
        near.steps[at + 1 :],
        structure.platform.steps + far.steps,
        rod.length,
        _branch(machine, near, far, joint, argument),
        (low, high),
    )


def _branch(machine: Machine, near: Chain, far: Chain, joint: str, argument: Expression) -> float:
    """Return the sign that picks the solution which the leg has in the reference configuration.

    The sign is 1 if increasing the drive's `argument` moves the rod's start towards its far end, and −1 if away.
    """
    home = machine.kinematics.at_home()
    start = home.frame(near)
    towards = (home.position(home.frame(far)) - home.position(start))[0] @ home.twist(start, [joint])[
        0, :3, 0
    ]
    return float(np.sign(towards * np.ravel(argument.derivatives[joint].value(home.values))[0]))
