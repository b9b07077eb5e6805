"""Chains of elementary transforms, evaluated with their derivatives for many rows at once.

A vector in this module has the shape (3, rows), or (3, 1) while it is the same for every row. With the rows last,
numpy works on long contiguous runs, and the constant part of a chain is computed only once.
"""

import re
from collections.abc import Container, Iterator, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from calib.arrays import Array
from calib.model.expressions import Expression, ParseError, Values, parse_expression
from calib.model.rotations import RADIANS_PER_DEGREE

TRANSFORMS = ("tx", "ty", "tz", "Rx", "Ry", "Rz")
# The most transforms in one chain, as docs/conventions.md states. It bounds the work that a file can cause, and a
# lower limit could refuse a real machine. A round value chosen by judgement.
_MAX_STEPS = 500
# For each axis, the two that follow it in cyclic order, as the cross product needs them.
_NEXT, _LAST = np.array([1, 2, 0]), np.array([2, 0, 1])


class Step(NamedTuple):
    """One elementary transform along or about `axis` (0, 1 or 2 for x, y or z) of the current frame.

    The step is a rotation by `argument` degrees if `turns` is true, and otherwise a translation by `argument` mm.
    """

    axis: int
    turns: bool
    argument: Expression


class Chain(NamedTuple):
    """A sequence of transforms that starts at the base frame, or at the platform frame if `on_platform` is true."""

    steps: tuple[Step, ...]
    on_platform: bool = False


def parse_chain(text: str, frames: Mapping[str, Chain] | None = None) -> Chain:
    """Return the chain that a text such as 'platform Rz(angle + q1) tx(crank)' describes, or raise ParseError.

    The text may begin with `platform`, or with the name of one of the `frames`.
    """
    starts, rest = {"platform": Chain((), True), **(frames or {})}, text.strip()
    word = re.split(r"\W", rest, maxsplit=1)[0]
    start = starts.get(word, Chain(()))
    rest, steps = rest.removeprefix(word * (word in starts)).lstrip(), list(start.steps)
    while rest:
        head = re.match(r"(\w+)\s*\(", rest)
        if not head or head[1] not in TRANSFORMS:
            word = head[1] if head else rest.split()[0][:40]
            raise ParseError(f"'{word}' is not a transform with its argument", word)
        end = _closing_bracket(rest, head.end())
        index = TRANSFORMS.index(head[1])
        steps.append(Step(index % 3, index >= 3, parse_expression(rest[head.end() : end])))
        if len(steps) > _MAX_STEPS:
            raise ParseError(f"a chain has more than {_MAX_STEPS} transforms", head[1])
        rest = rest[end + 1 :].lstrip()
    return Chain(tuple(steps), start.on_platform)


def _closing_bracket(text: str, start: int) -> int:
    """Return the index of the bracket that closes the one opened just before `start`."""
    depth = 1
    for index in range(start, len(text)):
        depth += {"(": 1, ")": -1}.get(text[index], 0)
        if depth == 0:
            return index
    piece = text.splitlines()[0].strip()[:40]
    raise ParseError(f"a bracket is not closed in '{piece}'", piece)


class _PlacedStep(NamedTuple):
    """A step expressed in the base frame. `pivot` is a point on the axis of a rotation, or None for a translation."""

    argument: Expression
    direction: Array
    pivot: Array | None


@dataclass(frozen=True)
class Frame:
    """The end of a chain: its three unit `axes` and its `origin` (mm), in the base frame.

    `motions` records the steps that led there, from which the derivatives are computed.
    """

    axes: tuple[Array, ...]
    origin: Array
    motions: tuple[_PlacedStep, ...] = ()

    def moved(self, steps: tuple[Step, ...], values: Values) -> "Frame":
        """Return the frame that `steps` lead to from this one, with the joints and parameters at `values`."""
        axes, origin, motions = list(self.axes), self.origin, list(self.motions)
        for axis, turns, argument in steps:
            amount = argument.value(values)
            motions.append(_PlacedStep(argument, axes[axis], origin if turns else None))
            if turns:
                cos, sin = np.cos(amount * RADIANS_PER_DEGREE), np.sin(amount * RADIANS_PER_DEGREE)
                first, second = axes[axis - 2], axes[axis - 1]
                axes[axis - 2], axes[axis - 1] = cos * first + sin * second, cos * second - sin * first
            else:
                origin = origin + amount * axes[axis]
        return Frame(tuple(axes), origin, tuple(motions))

    def rates(self, values: Values, wanted: Container[str]) -> Iterator[tuple[str, Array, Array | None]]:
        """Yield (name, velocity, angular velocity) for each step that depends on a name in `wanted`.

        The velocity is that of the origin, in mm. The angular velocity is in degrees, and is None for a
        translation. Both are per unit of the name and in the base frame. A name is yielded once for every step that
        uses it, so the derivative is the sum of its entries.
        """
        for argument, direction, pivot in self.motions:
            names = [name for name in argument.derivatives if name in wanted]
            if not names:
                continue
            velocity = (
                direction if pivot is None else cross(direction, self.origin - pivot) * RADIANS_PER_DEGREE
            )
            for name in names:
                rate = argument.derivatives[name].value(values)
                yield name, velocity * rate, None if pivot is None else direction * rate


def cross(a: Array, b: Array) -> Array:
    """Return the cross product of vectors that lie along the first axis. This avoids the overhead of `np.cross`."""
    return a[_NEXT] * b[_LAST] - a[_LAST] * b[_NEXT]


BASE = Frame(tuple(np.eye(3)[:, :, None]), np.zeros((3, 1)))
