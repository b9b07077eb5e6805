"""A cable's path: off a swivelling pulley or arm, through eyelets, and counted from a starting point.

Vectors have the shape (3, rows) or (3, 1), as in `calib.model.chains`.
"""

from collections.abc import Container, Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from calib.arrays import Array
from calib.model.chains import Chain, Frame, cross
from calib.model.expressions import Expression, Values
from calib.model.rotations import RADIANS_PER_DEGREE

# A distance (mm) is taken to be at least this before it divides. It only has to lie below any real distance.
_SHORTEST = 1e-30


class CablePath(NamedTuple):
    """What lies between a cable's two ends, and from where its length is counted.

    The cable arrives along the z axis of its start frame. There it may pass a swivel that turns freely about that axis,
    and so always points towards the next point of the path. The swivel carries the cable out by `arm` mm, and then
    round a pulley of the radius `pulley`. After that, the cable runs straight through the end of each chain in `via`.

    `zero_at` leads to the platform's pose at the starting point. The path's length at that pose is subtracted.
    """

    via: tuple[Chain, ...] = ()
    pulley: Expression | None = None
    arm: Expression | None = None
    zero_at: Chain | None = None

    @property
    def swivels(self) -> bool:
        """Whether the cable starts on a swivel."""
        return bool(self.pulley or self.arm)

    def arguments(self) -> Iterator[tuple[Expression, str]]:
        """Yield every argument and length of the path, each with its unit."""
        chains = (*self.via, *([] if self.zero_at is None else [self.zero_at]))
        yield from (
            (step.argument, "deg" if step.turns else "mm") for chain in chains for step in chain.steps
        )
        yield from ((length, "mm") for length in (self.pulley, self.arm) if length)


class Span(NamedTuple):
    """The cable from one point of its path to the next.

    `length` (rows,) includes the part that lies on a pulley, which the cable wraps by `wrap` radians. The cable is
    straight from the point `leaves` onwards, in the unit direction `along`.
    """

    length: Array
    leaves: Array
    along: Array
    wrap: Array | float = 0.0


def spans(path: CablePath, frames: Sequence[Frame], values: Values) -> list[Span]:
    """Return the spans between consecutive `frames`, which are those of the start, the eyelets and the end."""
    return [
        _off_swivel(path, start, end.origin, values)
        if index == 0 and path.swivels
        else _straight(start.origin, end.origin)
        for index, (start, end) in enumerate(pairwise(frames))
    ]


def _dot(a: Array, b: Array) -> Array:
    return (a * b).sum(axis=0)


def _straight(start: Array, end: Array) -> Span:
    length = np.sqrt(_dot(end - start, end - start))
    return Span(length, start, (end - start) / np.maximum(length, _SHORTEST))


def _off_swivel(path: CablePath, swivel: Frame, end: Array, values: Values) -> Span:
    """Return the span from a swivel to the point `end`, in the plane through the swivel's axis and that point."""
    radius, arm = (length.value(values) if length else 0.0 for length in (path.pulley, path.arm))
    axis = swivel.axes[2]
    height = _dot(end - swivel.origin, axis)
    distance, _, outward, _ = _straight(swivel.origin + height * axis, end)
    beyond_centre = distance - arm - radius
    # A point inside the pulley has no tangent. It is taken to lie on the rim, so that a solver can pass through it.
    tangent = np.sqrt(np.maximum(beyond_centre**2 + height**2 - radius**2, 0))
    wrap = np.pi / 2 - np.arctan2(height, beyond_centre) + np.arctan2(radius, tangent)
    along = np.sin(wrap) * outward + np.cos(wrap) * axis
    return Span(tangent + radius * wrap, end - tangent * along, along, wrap)


def length_rates(
    path: CablePath, frames: Sequence[Frame], parts: Sequence[Span], values: Values, wanted: Container[str]
) -> Iterator[tuple[str, Array]]:
    """Yield (name, rate) for the names in `wanted`. The derivative of the path's length is the sum of a name's rates.

    `parts` are the spans between the `frames`. A taut cable takes the shortest way, so the turning of the swivel and
    the shift of the tangent point do not change its length to first order.
    """
    pulls: list[Array] = [np.zeros((3, 1)), *(span.along for span in parts), np.zeros((3, 1))]
    for index, frame in enumerate(frames):
        pull = pulls[index] - pulls[index + 1]
        # A swivel's frame also carries the pulley round with it when it rotates.
        moment = (
            cross(parts[0].leaves - frame.origin, pull) * RADIANS_PER_DEGREE
            if index == 0 and path.swivels
            else None
        )
        for name, velocity, spin in frame.rates(values, wanted):
            yield name, _dot(pull, velocity) + (0.0 if spin is None or moment is None else _dot(moment, spin))
    wrap = parts[0].wrap
    for length, rate in ((path.pulley, wrap - np.sin(wrap)), (path.arm, -np.sin(wrap))):
        for name, derivative in length.derivatives.items() if length else ():
            if name in wanted:
                yield name, rate * derivative.value(values)
