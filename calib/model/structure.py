"""A machine's structure: the platform chain and the rods and balls that close its loops."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from calib.arrays import Array
from calib.model.chains import BASE, Chain, Frame
from calib.model.expressions import Expression, Values


class Closure(NamedTuple):
    """A rod, which holds two chain ends `length` apart, or a ball (no length), where they coincide.

    `sense` is the sign with which a rod's ends part as its own joint grows; 0 leaves that to the home.
    With `cardan`, it starts in a universal joint whose first axis is the x of its start.
    """

    name: str
    start: Chain
    end: Chain
    length: Expression | None = None
    sense: int = 0
    cardan: bool = False

    def names(self) -> set[str]:
        """The joints and parameters in it, apart from those of the platform chain."""
        arguments = [step.argument for step in self.start.steps + self.end.steps]
        return {name for part in [*arguments, self.length] if part for name in part.derivatives}


@dataclass(frozen=True)
class Structure:
    """`joints` have a sensor and `passive` ones do not. Every other name is a parameter."""

    joints: tuple[str, ...]
    passive: tuple[str, ...]
    platform: Chain
    closures: tuple[Closure, ...] = ()

    @cached_property
    def variables(self) -> tuple[str, ...]:
        """The columns of a state: sensed joints, then passive ones."""
        return self.joints + self.passive

    @cached_property
    def equations(self) -> int:
        """One for each rod and three for each ball."""
        return sum(1 if closure.length else 3 for closure in self.closures)

    @cached_property
    def rods(self) -> tuple[Closure, ...]:
        """The closures that have a length."""
        return tuple(closure for closure in self.closures if closure.length)

    @cached_property
    def chains(self) -> tuple[Chain, ...]:
        """The platform's, then each closure's start and end."""
        return (self.platform, *(end for closure in self.closures for end in (closure.start, closure.end)))

    def arguments(self) -> Iterator[tuple[Expression, str]]:
        """Every argument and rod length, with its unit."""
        yield from (
            (step.argument, "deg" if step.turns else "mm") for chain in self.chains for step in chain.steps
        )
        yield from ((closure.length, "mm") for closure in self.closures if closure.length)

    @cached_property
    def units(self) -> dict[str, str]:
        """'mm' or 'deg' for each name, by where it stands; '' for a parameter that only multiplies."""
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
        """The names that are not joints."""
        return tuple(name for name in self.units if name not in self.variables)

    def factors_of(self, joint: str) -> list[tuple[Expression, str]]:
        """What multiplies `joint` in each argument that holds it, with that argument's unit."""
        return [
            (part.derivatives[joint], unit) for part, unit in self.arguments() if joint in part.derivatives
        ]

    def is_scaled(self, joint: str) -> bool:
        """Whether a factor turns the joint's reading into mm or degrees."""
        return all(
            t.names or abs(t.factor) != 1 for factor, _ in self.factors_of(joint) for t in factor.terms
        )

    def is_periodic(self, joint: str) -> bool:
        """Whether adding 360 to the joint changes nothing."""
        factors = self.factors_of(joint)
        return all(u == "deg" and not t.names and t.factor % 1 == 0 for f, u in factors for t in f.terms)


class Placement:
    """A structure with given parameters at given states (rows, variables), closed or not.

    Derivatives here are partial: every name but the one concerned is held.
    """

    def __init__(self, structure: Structure, parameters: Values, states: Array) -> None:
        self.structure, self.states, self.rows = structure, states, len(states)
        self.values = {**parameters, **dict(zip(structure.variables, states.T.copy(), strict=True))}
        self.platform = BASE.moved(structure.platform.steps, self.values)

    def frame(self, chain: Chain) -> Frame:
        """The end of `chain`."""
        return (self.platform if chain.on_platform else BASE).moved(chain.steps, self.values)

    def position(self, frame: Frame) -> Array:
        """The frame's origin in the base frame, (rows, 3) in mm."""
        return np.broadcast_to(frame.origin, (3, self.rows)).T.copy()

    def ends(self, rods: Sequence[Closure]) -> Array:
        """Where each rod starts and ends in the base frame, (rows, rods, 2, 3) in mm."""
        ends = [[self.position(self.frame(chain)) for chain in (rod.start, rod.end)] for rod in rods]
        return np.array(ends).transpose(2, 0, 1, 3)

    def rotation(self, frame: Frame) -> Array:
        """base_from_frame, (rows, 3, 3)."""
        return np.stack([np.broadcast_to(axis, (3, self.rows)).T for axis in frame.axes], axis=2)

    def twist(self, frame: Frame, names: Sequence[str]) -> Array:
        """The origin's velocity (mm) above the spin (degrees) per unit of each name, (rows, 6, names)."""
        columns = {name: index for index, name in enumerate(names)}
        twist = np.zeros((6, len(names), self.rows))
        for name, velocity, spin in frame.rates(self.values, columns):
            twist[:3, columns[name]] += velocity
            if spin is not None:
                twist[3:, columns[name]] += spin
        return twist.transpose(2, 0, 1)

    def gaps(self, names: Sequence[str]) -> tuple[Array, Array]:
        """How far each closure is open in mm, (rows, equations), and that by `names`, (rows, equations, names)."""
        columns = {name: index for index, name in enumerate(names)}
        gaps = np.zeros((self.structure.equations, self.rows))
        rates = np.zeros((self.structure.equations, len(names), self.rows))
        first = 0
        for closure in self.structure.closures:
            own = slice(first, first + (1 if closure.length else 3))
            self._fill(closure, columns, gaps[own], rates[own])
            first = own.stop
        return gaps.T, rates.transpose(2, 0, 1)

    def _fill(self, closure: Closure, columns: dict[str, int], gaps: Array, rates: Array) -> None:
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
            gaps[:] = span
        for frame, combine in ((end, np.add), (start, np.subtract)):
            for name, velocity, _ in frame.rates(self.values, columns):
                column = rates[:, columns[name]]
                combine(column, velocity if along is None else (along * velocity).sum(axis=0), out=column)
