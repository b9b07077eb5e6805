"""Chains of elementary transforms, evaluated with their derivatives for many rows at once.

Vectors here are (3, rows), or (3, 1) while they are the same for every row: with the rows last,
numpy works on long contiguous runs, and the fixed part of a chain costs almost nothing.
"""

import re
from collections.abc import Container, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from calib.arrays import Array
from calib.model.expressions import Expression, ParseError, Values, parse_expression
from calib.model.rotations import RADIAN

_TRANSFORMS = ("tx", "ty", "tz", "Rx", "Ry", "Rz")
_MAX_STEPS = 500
_NEXT, _LAST = np.array([1, 2, 0]), np.array([2, 0, 1])


class Step(NamedTuple):
    """A shift along (mm), or a turn about (degrees), axis 0, 1 or 2 of the current frame."""

    axis: int
    turns: bool
    argument: Expression


class Chain(NamedTuple):
    """Steps that start from the base frame, or from the platform frame."""

    steps: tuple[Step, ...]
    on_platform: bool = False


def parse_chain(text: str) -> Chain:
    """Parse text such as 'platform Rz(angle + q1) tx(crank)'."""
    prefix = re.match(r"\s*platform\b", text)
    rest, steps = text[prefix.end() if prefix else 0 :].strip(), []
    while rest:
        head = re.match(r"(\w+)\s*\(", rest)
        if not head or head[1] not in _TRANSFORMS:
            word = head[1] if head else rest.split()[0][:40]
            raise ParseError(f"'{word}' is not a transform with its argument", word)
        end = _closing_bracket(rest, head.end())
        index = _TRANSFORMS.index(head[1])
        steps.append(Step(index % 3, index >= 3, parse_expression(rest[head.end() : end])))
        if len(steps) > _MAX_STEPS:
            raise ParseError(f"a chain has more than {_MAX_STEPS} transforms", head[1])
        rest = rest[end + 1 :].lstrip()
    return Chain(tuple(steps), bool(prefix))


def _closing_bracket(text: str, start: int) -> int:
    depth = 1
    for index in range(start, len(text)):
        depth += {"(": 1, ")": -1}.get(text[index], 0)
        if depth == 0:
            return index
    piece = text.splitlines()[0].strip()[:40]
    raise ParseError(f"a bracket is not closed in '{piece}'", piece)


class _Motion(NamedTuple):
    """A step as it lies in the base frame: its direction and, for a turn, a point on its axis."""

    argument: Expression
    direction: Array
    pivot: Array | None


@dataclass(frozen=True)
class Frame:
    """The end of a chain in the base frame, with the steps that led there."""

    axes: tuple[Array, ...]
    origin: Array
    motions: tuple[_Motion, ...] = ()

    def moved(self, steps: tuple[Step, ...], values: Values) -> "Frame":
        """The frame reached from this one by `steps`."""
        axes, origin, motions = list(self.axes), self.origin, list(self.motions)
        for axis, turns, argument in steps:
            amount = argument.value(values)
            motions.append(_Motion(argument, axes[axis], origin if turns else None))
            if turns:
                cos, sin = np.cos(amount * RADIAN), np.sin(amount * RADIAN)
                first, second = axes[axis - 2], axes[axis - 1]
                axes[axis - 2], axes[axis - 1] = cos * first + sin * second, cos * second - sin * first
            else:
                origin = origin + amount * axes[axis]
        return Frame(tuple(axes), origin, tuple(motions))

    def rates(self, values: Values, wanted: Container[str]) -> Iterator[tuple[str, Array, Array | None]]:
        """Each step's part in the derivative by a wanted name: (name, velocity, spin).

        Velocity is that of the origin in mm, spin is in degrees (None for a shift), both per unit of
        the name and in the base frame. A name comes once for every step that holds it.
        """
        for argument, direction, pivot in self.motions:
            names = [name for name in argument.derivatives if name in wanted]
            if not names:
                continue
            velocity = direction if pivot is None else cross(direction, self.origin - pivot) * RADIAN
            for name in names:
                rate = argument.derivatives[name].value(values)
                yield name, velocity * rate, None if pivot is None else direction * rate


def cross(a: Array, b: Array) -> Array:
    """Over the first axis; far quicker than numpy's."""
    return a[_NEXT] * b[_LAST] - a[_LAST] * b[_NEXT]


BASE = Frame(tuple(np.eye(3)[:, :, None]), np.zeros((3, 1)))
