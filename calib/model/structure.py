"""A machine's structure: the platform chain, and the rods, spherical joints and welds that close its loops."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from calib.arrays import Array
from calib.errors import InputError
from calib.model.cable_paths import CablePath, length_rates, spans
from calib.model.chains import BASE, Chain, Frame
from calib.model.expressions import Expression, Values
from calib.model.rotations import RADIANS_PER_DEGREE, to_vector


class Closure(NamedTuple):
    """A constraint that closes a loop between the ends of the chains `start` and `end`.

    A rod holds the two ends `length` apart. A spherical joint has no `length`, and makes the two ends coincide. A weld
    has a `span` in mm, and makes their orientations coincide too. An angle between them counts as the arc at that
    radius. Where constraints are redundant, a closure's squared gaps are weighted by its relative `stiffness`.

    A crank can reach the same point with its elbow on either side, and `sense` picks the side. It is 1 if
    increasing the rod's own joint, with the platform held, would move the two ends apart, and −1 if it would bring
    them together. With 0, the reference configuration decides.

    A rod may start in a universal joint (`cardan` in the machine file). The first axis of that joint is the x axis
    at the end of `start`. A rod that is a cable may have a `path`, and its `length` is then measured along that.
    """

    name: str
    start: Chain
    end: Chain
    length: Expression | None = None
    sense: int = 0
    has_universal_joint: bool = False
    span: float | None = None
    stiffness: float = 1.0
    path: CablePath = CablePath()

    @property
    def kind(self) -> str:
        """Return 'rod', 'ball' or 'weld', as a machine file calls it."""
        return "rod" if self.length else "weld" if self.span else "ball"

    @property
    def equations(self) -> int:
        """Return the number of its equations."""
        return 1 if self.length else 6 if self.span else 3

    @property
    def is_straight(self) -> bool:
        """Return whether nothing lies between its two ends."""
        return not (self.path.via or self.path.swivels)

    @property
    def is_plain(self) -> bool:
        """Return whether it is straight, and its `length` is the whole distance between its ends."""
        return self.is_straight and self.path.zero_at is None

    @property
    def points(self) -> tuple[Chain, ...]:
        """Return the chains to its start, to each eyelet, and to its end."""
        return (self.start, *self.path.via, self.end)

    def names(self) -> set[str]:
        """Return the joints and parameters that this closure uses, apart from those of the platform chain."""
        arguments = [step.argument for step in self.start.steps + self.end.steps]
        arguments += [argument for argument, _ in self.path.arguments()]
        return {name for part in [*arguments, self.length] if part for name in part.derivatives}


@dataclass(frozen=True)
class Structure:
    """The topology of a machine, without any values.

    `joints` have a sensor, and `passive` joints do not. Every other name in a chain or a rod length is a parameter.
    `platform` is the chain from the base to the tool. A serial arm has no `closures`. `freedoms` is the number of
    degrees of freedom of the perfect geometry, if it is stated. An elastic mechanism always has it (see freedoms.py).
    """

    joints: tuple[str, ...]
    passive: tuple[str, ...]
    platform: Chain
    closures: tuple[Closure, ...] = ()
    freedoms: int | None = None

    @cached_property
    def variables(self) -> tuple[str, ...]:
        """Return the names of the columns of a state: the sensed joints, then the passive ones."""
        return self.joints + self.passive

    @cached_property
    def equations(self) -> int:
        """Return the number of closure equations."""
        return sum(closure.equations for closure in self.closures)

    @cached_property
    def gap_weights(self) -> Array:
        """Return the factor (equations,) on each gap, which is 1 for the stiffest closures."""
        stiffness = np.array([own.stiffness for own in self.closures for _ in range(own.equations)])
        return np.sqrt(stiffness / stiffness.max(initial=0))

    @cached_property
    def rods(self) -> tuple[Closure, ...]:
        """Return the closures that have a length."""
        return tuple(closure for closure in self.closures if closure.length)

    @cached_property
    def chains(self) -> tuple[Chain, ...]:
        """Return the platform chain, followed by the start and end chain of each closure."""
        return (self.platform, *(end for closure in self.closures for end in (closure.start, closure.end)))

    def arguments(self) -> Iterator[tuple[Expression, str]]:
        """Yield the argument of every transform and the length of every rod, each with its unit."""
        yield from (
            (step.argument, "deg" if step.turns else "mm") for chain in self.chains for step in chain.steps
        )
        yield from ((closure.length, "mm") for closure in self.closures if closure.length)
        for rod in self.rods:
            yield from rod.path.arguments()

    def require_straight_rods(self, purpose: str, file: str | None = None) -> None:
        """Raise InputError if a rod passes a pulley, an arm or an eyelet. `purpose` names what forbids that."""
        for rod in (rod for rod in self.rods if not rod.is_straight):
            cause = f"{purpose} needs straight rods, but '{rod.name}' passes a pulley, an arm or an eyelet"
            raise InputError(cause, "Use a machine file without them for this.", file)

    @cached_property
    def units(self) -> dict[str, str]:
        """Return the unit of each joint and parameter, which follows from where the name is used.

        It is 'mm' in a translation or a rod length, and 'deg' in a rotation. A parameter that only ever multiplies
        other names has the unit ''.
        """
        alone: dict[str, str] = {}
        in_products: dict[str, str] = {}
        for argument, unit in self.arguments():
            for term in argument.terms:
                for name in term.names:
                    if len(term.names) == 1:
                        alone.setdefault(name, unit)
                    in_products.setdefault(name, unit if name in self.variables else "")
        return in_products | alone

    @cached_property
    def parameters(self) -> tuple[str, ...]:
        """Return the names that are not joints."""
        return tuple(name for name in self.units if name not in self.variables)

    def factors_of(self, joint: str) -> list[tuple[Expression, str]]:
        """Return the factor that multiplies `joint` in each argument that uses it, with that argument's unit."""
        return [
            (part.derivatives[joint], unit) for part, unit in self.arguments() if joint in part.derivatives
        ]

    def is_scaled(self, joint: str) -> bool:
        """Return whether the joint always has a factor other than ±1, so its readings may be in counts or turns."""
        return all(
            t.names or abs(t.factor) != 1 for factor, _ in self.factors_of(joint) for t in factor.terms
        )

    def is_periodic(self, joint: str) -> bool:
        """Return whether adding 360 to the joint leaves the machine unchanged."""
        factors = self.factors_of(joint)
        return all(u == "deg" and not t.names and t.factor % 1 == 0 for f, u in factors for t in f.terms)

    @cached_property
    def periodic(self) -> Array:
        """Return the mask (variables,) of `is_periodic`."""
        return np.array([self.is_periodic(name) for name in self.variables], dtype=bool)


class Placement:
    """A structure evaluated with given parameters at given states (rows, variables). Its loops may be open.

    Its derivatives are partial derivatives: all other joints and parameters are held. `Assembly` gives total
    derivatives.
    """

    def __init__(self, structure: Structure, parameters: Values, states: Array) -> None:
        self.structure, self.states, self.rows = structure, states, len(states)
        self.values = {**parameters, **dict(zip(structure.variables, states.T.copy(), strict=True))}
        self.platform = BASE.moved(structure.platform.steps, self.values)

    def frame(self, chain: Chain) -> Frame:
        """Return the frame at the end of `chain`."""
        return (self.platform if chain.on_platform else BASE).moved(chain.steps, self.values)

    def position(self, frame: Frame) -> Array:
        """Return the origin of `frame` in the base frame, (rows, 3) in mm."""
        return np.broadcast_to(frame.origin, (3, self.rows)).T.copy()

    def ends(self, rods: Sequence[Closure]) -> Array:
        """Return the start and end point of each rod in the base frame, (rows, rods, 2, 3) in mm."""
        ends = [[self.position(self.frame(chain)) for chain in (rod.start, rod.end)] for rod in rods]
        return np.array(ends).transpose(2, 0, 1, 3)

    def rotation(self, frame: Frame) -> Array:
        """Return the rotation matrices base_from_frame, (rows, 3, 3)."""
        return np.stack([np.broadcast_to(axis, (3, self.rows)).T for axis in frame.axes], axis=2)

    def twist(self, frame: Frame, names: Sequence[str]) -> Array:
        """Return the twist of `frame` per unit of each name, (rows, 6, names), in the base frame.

        The first three components are the origin's velocity (mm), and the last three the angular velocity
        (degrees).
        """
        columns = {name: index for index, name in enumerate(names)}
        twist = np.zeros((6, len(names), self.rows))
        for name, velocity, spin in frame.rates(self.values, columns):
            twist[:3, columns[name]] += velocity
            if spin is not None:
                twist[3:, columns[name]] += spin
        return twist.transpose(2, 0, 1)

    def gaps(self, names: Sequence[str]) -> tuple[Array, Array]:
        """Return the closure gaps (rows, equations) in mm, and their derivatives (rows, equations, names).

        A rod's gap is the distance between its ends minus its length. A spherical joint has three gaps: the vector
        from its start to its end. A weld has three more: the rotation vector between them, times its span. All are
        multiplied by the structure's `gap_weights`.
        """
        columns = {name: index for index, name in enumerate(names)}
        gaps = np.zeros((self.structure.equations, self.rows))
        rates = np.zeros((self.structure.equations, len(names), self.rows))
        first = 0
        for closure in self.structure.closures:
            own = slice(first, first + closure.equations)
            write = self._write_gaps if closure.is_plain else self._write_cable_gap
            write(closure, columns, gaps[own], rates[own])
            first = own.stop
        if (weights := self.structure.gap_weights).min(initial=1) < 1:
            gaps, rates = gaps * weights[:, None], rates * weights[:, None, None]
        return gaps.T, rates.transpose(2, 0, 1)

    def gap_sizes(self) -> Array:
        """Return the length of each closure's gap in mm, whatever its stiffness, (rows, closures)."""
        squares = (self.gaps(())[0] / self.structure.gap_weights) ** 2
        firsts = np.cumsum([0, *(closure.equations for closure in self.structure.closures)])[:-1]
        return np.sqrt(np.add.reduceat(squares, firsts, axis=1)) if len(firsts) else squares

    def _write_cable_gap(self, cable: Closure, columns: dict[str, int], gaps: Array, rates: Array) -> None:
        """Do what `_write_gaps` does, for a rod with a path: its gap is the length of that path minus its own."""
        assert cable.length
        values, platforms = self.values, [(self.platform, 1)]
        if cable.path.zero_at is not None:
            platforms.append((self.frame(cable.path.zero_at), -1))
        gaps[:] = -cable.length.value(values)
        for name, derivative in cable.length.derivatives.items():
            if name in columns:
                rates[:, columns[name]] -= derivative.value(values)
        for platform, sign in platforms:
            frames = [
                (platform if own.on_platform else BASE).moved(own.steps, values) for own in cable.points
            ]
            parts = spans(cable.path, frames, values)
            gaps += sign * sum(part.length for part in parts)
            for name, rate in length_rates(cable.path, frames, parts, values, columns):
                rates[:, columns[name]] += sign * rate

    def _write_gaps(self, closure: Closure, columns: dict[str, int], gaps: Array, rates: Array) -> None:
        """Write one closure's gaps into `gaps` (equations, rows), and add their derivatives to `rates`.

        `rates` has the shape (equations, names, rows), and `columns` maps each name to its index there.
        """
        start, end = self.frame(closure.start), self.frame(closure.end)
        span, along = end.origin - start.origin, None
        if closure.length:
            distance = np.sqrt((span * span).sum(axis=0))
            along = span / np.maximum(distance, 1e-30)
            gaps[:] = distance - closure.length.value(self.values)
            for name, derivative in closure.length.derivatives.items():
                if name in columns:
                    rates[:, columns[name]] -= derivative.value(self.values)
        else:
            gaps[:3] = span
        arc = (closure.span or 0.0) * RADIANS_PER_DEGREE
        if arc:
            gaps[3:] = arc * to_vector(self.rotation(end) @ self.rotation(start).swapaxes(1, 2)).T
        for frame, combine in ((end, np.add), (start, np.subtract)):
            for name, velocity, spin in frame.rates(self.values, columns):
                column = rates[:3, columns[name]]
                combine(column, velocity if along is None else (along * velocity).sum(axis=0), out=column)
                # The spin is the rate of the rotation vector only where the weld is closed. Along that vector it is
                # exact everywhere, so the squared gaps have the right gradient.
                if arc and spin is not None:
                    combine(rates[3:, columns[name]], arc * spin, out=rates[3:, columns[name]])
