"""The velocity and acceleration of every frame of a machine, given those of its sensed joints.

Everything is in SI units. As in `calib.model.chains`, rows are the last axis, so a vector is (3, rows). A velocity is
(3, joints + 1, rows). Its first entries are the velocities for a unit rate of each joint, which form the Jacobian. Its
last entry is the actual velocity.
"""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from calib.arrays import Array, batch_matvec
from calib.model.chains import BASE, Step, cross
from calib.model.dynamics_settings import BodyFrame
from calib.model.expressions import Expression
from calib.model.kinematics import Kinematics
from calib.model.rotations import RADIANS_PER_DEGREE

TO_SI = {"mm": 1e-3, "deg": RADIANS_PER_DEGREE}


class MovingFrame(NamedTuple):
    """A frame and its motion, expressed in the base frame.

    `velocity` and `acceleration` are those of the origin. `spin` is the angular velocity, and `spin_rate` is the
    angular acceleration.
    """

    axes: tuple[Array, ...]
    origin: Array
    velocity: Array
    spin: Array
    acceleration: Array
    spin_rate: Array


_STILL = MovingFrame(
    BASE.axes, BASE.origin, np.zeros((3, 1, 1)), np.zeros((3, 1, 1)), BASE.origin, BASE.origin
)


def dot(a: Array, b: Array) -> Array:
    """Return the dot product of vectors whose components lie along the first axis."""
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


def joint_si_factors(kinematics: Kinematics) -> Array:
    """Return the metres or radians that each sensed joint moves for one unit of its reading, (joints,)."""
    structure = kinematics.structure
    values = {**kinematics.parameters, **dict(zip(structure.variables, kinematics.home, strict=True))}
    scales = [
        abs(structure.factors_of(j)[0][0].value(values)) if structure.is_scaled(j) else 1
        for j in structure.joints
    ]
    return np.array([TO_SI[structure.units[joint]] for joint in structure.joints]) * scales


class MachineMotion:
    """The motion of all of a machine's frames, for many rows at once.

    `states` (rows, variables) must close the loops. `rates` and `accelerations` (rows, joints) are those of the sensed
    joints, in SI units. The passive joints' motion follows from the loop closures.
    """

    def __init__(self, kinematics: Kinematics, states: Array, rates: Array, accelerations: Array) -> None:
        structure, to_si = kinematics.structure, joint_si_factors(kinematics)
        structure.require_straight_rods("the dynamic model")
        self.structure, self.rows = structure, len(states)
        self._values = {
            **kinematics.parameters,
            **dict(zip(structure.variables, states.T.copy(), strict=True)),
        }
        # The rate of each variable for a unit rate of each sensed joint, (rows, variables, joints).
        ratios = np.eye(len(structure.variables), kinematics.sensed)[None] / to_si
        if structure.closures:
            closing, opening = kinematics.assembly(
                states, structure.joints, noise=1 / to_si
            ).closure_derivatives()
            ratios = ratios - closing @ opening / to_si
        # On a redundant machine, this projects the drive forces onto the part that does work.
        self.work_projection = (
            ratios[:, : kinematics.sensed] * to_si[:, None] if kinematics.redundancy else None
        )
        ratios = np.broadcast_to(ratios, (self.rows, *ratios.shape[1:]))
        variable_rates = (
            np.concatenate([ratios, batch_matvec(ratios, rates)[:, :, None]], axis=2)
            .transpose(1, 2, 0)
            .copy()
        )
        self._rates = dict(zip(structure.variables, variable_rates, strict=True))
        variable_accelerations = batch_matvec(ratios, accelerations)
        # The first pass leaves out the passive accelerations that the velocities cause, so the loops accelerate
        # apart. The second pass adds the accelerations that keep them closed.
        self._propagate(variable_accelerations)
        if structure.closures:
            self._propagate(variable_accelerations - batch_matvec(closing, self._gap_accelerations()))

    def _propagate(self, accelerations: Array) -> None:
        """Compute every frame along every chain, for the variables' `accelerations` (rows, variables)."""
        self._accelerations = dict(zip(self.structure.variables, accelerations.T.copy(), strict=True))
        self._frames: list[list[MovingFrame]] = []
        for chain in self.structure.chains:
            frames = [self._frames[0][-1] if chain.on_platform else _STILL]
            for step in chain.steps:
                frames.append(self._frame_after(frames[-1], step))
            self._frames.append(frames)

    def _expression_motion(self, argument: Expression, unit: float) -> tuple[Any, Any, Any]:
        """Return an expression's value, rates and acceleration by the chain rule, each multiplied by `unit`.

        The rates and the acceleration are None if the expression is constant.
        """
        slopes = {name: slope for name, slope in argument.derivatives.items() if name in self._rates}
        if not slopes:
            return argument.value(self._values) * unit, None, None
        rates, acceleration = 0.0, 0.0
        for name, slope in slopes.items():
            factor = slope.value(self._values) * unit
            rates, acceleration = (
                rates + factor * self._rates[name],
                acceleration + factor * self._accelerations[name],
            )
            for other in slope.derivatives.keys() & self._rates.keys():
                curvature = slope.derivatives[other].value(self._values) * unit
                acceleration = acceleration + curvature * self._rates[name][-1] * self._rates[other][-1]
        return argument.value(self._values) * unit, rates, acceleration

    def _frame_after(self, frame: MovingFrame, step: Step) -> MovingFrame:
        """Return the frame that follows `frame` after one translation or rotation of a chain."""
        amount, rates, acceleration = self._expression_motion(
            step.argument, RADIANS_PER_DEGREE if step.turns else 1e-3
        )
        if rates is None and amount == 0:
            return frame
        along, spin = frame.axes[step.axis], frame.spin[:, -1]
        if rates is not None:
            added_velocity = along[:, None] * rates
            # The factor 2 gives the Coriolis acceleration of a translation.
            added_acceleration = along * acceleration + cross(spin, added_velocity[:, -1]) * (
                1 if step.turns else 2
            )
        if step.turns:
            axes, cos, sin = list(frame.axes), np.cos(amount), np.sin(amount)
            first, second = axes[step.axis - 2], axes[step.axis - 1]
            axes[step.axis - 2], axes[step.axis - 1] = cos * first + sin * second, cos * second - sin * first
            frame = frame._replace(axes=tuple(axes))
            return (
                frame
                if rates is None
                else frame._replace(
                    spin=frame.spin + added_velocity, spin_rate=frame.spin_rate + added_acceleration
                )
            )
        arm = along * amount
        swept = cross(frame.spin, arm[:, None])
        velocity = frame.velocity + swept
        end_acceleration = frame.acceleration + cross(frame.spin_rate, arm) + cross(spin, swept[:, -1])
        if rates is not None:
            velocity, end_acceleration = velocity + added_velocity, end_acceleration + added_acceleration
        return frame._replace(origin=frame.origin + arm, velocity=velocity, acceleration=end_acceleration)

    def ends(self, closure: int) -> tuple[MovingFrame, MovingFrame]:
        """Return the frames at the start and at the end of the closure with this index."""
        return self._frames[1 + 2 * closure][-1], self._frames[2 + 2 * closure][-1]

    def _gap_accelerations(self) -> Array:
        """Return the second time derivative of each closure equation in mm/s², (rows, equations)."""
        gaps = []
        for number, closure in enumerate(self.structure.closures):
            start, end = self.ends(number)
            relative = np.broadcast_to(end.acceleration - start.acceleration, (3, self.rows))
            if closure.length:
                length, along, _, direction_rate, _ = _rod_motion(start, end)
                length_acceleration = self._expression_motion(closure.length, 1e-3)[2]
                centripetal = length * dot(direction_rate[:, -1], direction_rate[:, -1])
                gaps.append(
                    dot(along, relative)
                    + centripetal
                    - (0 if length_acceleration is None else length_acceleration)
                )
            else:
                gaps += list(relative)
            if closure.span:
                gaps += list(
                    np.broadcast_to(end.spin_rate - start.spin_rate, (3, self.rows)) * closure.span / 1000
                )
        return np.column_stack(gaps) * 1000 * self.structure.gap_weights

    @cached_property
    def _rods(self) -> dict[int, dict[str, MovingFrame]]:
        """The frames of each rod's parts, by the index of the closure and then by the name of the part."""
        closures = enumerate(self.structure.closures)
        return {
            n: (_universal_joint_parts if rod.has_universal_joint else _slender_parts)(*self.ends(n))
            for n, rod in closures
            if rod.length
        }

    def frame(self, carrier: BodyFrame) -> MovingFrame:
        """Return the frame that carries a body."""
        return (
            self._rods[carrier.chain][carrier.part]
            if carrier.part
            else self._frames[carrier.chain][carrier.steps]
        )

    def joint_rates(self, joint: str) -> Array:
        """Return the rates (joints + 1, rows) of a passive joint, in SI units."""
        return self._rates[joint] * TO_SI[self.structure.units[joint]]

    def passive_rates(self, carrier: BodyFrame) -> dict[str, Array]:
        """Return the relative rates (1 or 3, joints + 1, rows) in the passive joints that belong to a carrier.

        Each key is a suffix for the name of that joint's friction term. A slender rod has a spherical joint at each
        end, and the second one has the suffix '_far'.
        """
        if carrier.passive:
            return {"": self.joint_rates(carrier.passive)[None]}
        if carrier.part not in ("start", "ring", "stator"):
            return {}
        own, (start, end) = self.frame(carrier), self.ends(carrier.chain)
        if carrier.part != "start":
            return {"": dot(own.spin - start.spin, own.axes[carrier.part == "stator"][:, None])[None]}
        along = own.axes[2][:, None]
        return {key: cross(own.spin - frame.spin, along) for key, frame in (("", start), ("_far", end))}


def _rod_motion(start: MovingFrame, end: MovingFrame) -> tuple[Array, Array, Array, Array, Array]:
    """Return a rod's length, direction, rate of length, rate of direction, and acceleration of direction."""
    span, velocity = end.origin - start.origin, end.velocity - start.velocity
    length = np.sqrt(dot(span, span))
    along, acceleration = span / length, end.acceleration - start.acceleration
    length_rate = dot(along[:, None], velocity)
    direction_rate = (velocity - along[:, None] * length_rate) / length
    actual = direction_rate[:, -1]
    direction_acceleration = (
        acceleration - along * dot(along, acceleration) - 2 * length_rate[-1] * actual
    ) / length - along * dot(actual, actual)
    return length, along, length_rate, direction_rate, direction_acceleration


def _slender_parts(start: MovingFrame, end: MovingFrame) -> dict[str, MovingFrame]:
    """Return the frames at both ends of a slender rod. They have z along the rod and do not spin about it."""
    _, along, _, direction_rate, direction_acceleration = _rod_motion(start, end)
    across = cross(along, np.eye(3)[:, np.abs(along).argmin(axis=0)])
    across /= np.sqrt(dot(across, across))
    axes, spin = (across, cross(along, across), along), cross(along[:, None], direction_rate)
    near, far = (
        frame._replace(axes=axes, spin=spin, spin_rate=cross(along, direction_acceleration))
        for frame in (start, end)
    )
    return {"start": near, "end": far}


def _universal_joint_parts(start: MovingFrame, end: MovingFrame) -> dict[str, MovingFrame]:
    """Return the frames of the ring, stator and slider of a rod that starts in a universal joint.

    The ring rotates about the start frame's x axis. The stator rotates about the ring's y axis, and has its z axis
    along the rod. The slider has the stator's orientation and sits at the rod's far end.
    """
    _, along, _, direction_rate, direction_acceleration = _rod_motion(start, end)
    first = np.broadcast_to(start.axes[0], along.shape)
    second = cross(along, first)
    sine = np.sqrt(dot(second, second))
    second = second / sine
    third = cross(second, along)

    relative_rate = direction_rate - cross(start.spin, along[:, None])
    ring_spin = start.spin - first[:, None] * dot(relative_rate, second[:, None]) / sine
    spin = ring_spin + second[:, None] * dot(relative_rate, third[:, None])
    outer, middle, inner = start.spin[:, -1], ring_spin[:, -1], spin[:, -1]
    ring_known = start.spin_rate + cross(outer, middle)
    rest = (
        direction_acceleration
        - cross(ring_known + cross(middle, inner), along)
        - cross(inner, direction_rate[:, -1])
    )
    ring_rate = ring_known - first * dot(rest, second) / sine
    rate = ring_rate + cross(middle, inner) + second * dot(rest, third)
    ring = start._replace(axes=(first, second, cross(first, second)), spin=ring_spin, spin_rate=ring_rate)
    stator, slider = (
        f._replace(axes=(third, second, along), spin=spin, spin_rate=rate) for f in (start, end)
    )
    return {"ring": ring, "stator": stator, "slider": slider}
