"""Generating an IEC 61131-3 function block that does one step of damped least-squares rate control.

The kinematics are evaluated on TracedVariable objects, which record each operation as a Structured Text assignment.
The machine's geometry ends up in the program as constants.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from calib.arrays import Array
from calib.formats.controllers.base import sanitized_name
from calib.formats.export.expression_tracing import TracedVariable, lreal_literal, operand_text
from calib.model.chains import BASE, Frame
from calib.model.commanded_poses import POSE, POSE_UNITS
from calib.model.machine import Machine
from calib.model.rotations import RADIANS_PER_DEGREE

# Added to the diagonal of the passive joints' normal equations. It keeps them solvable if a passive joint is idle, as
# a rod's spin about its own axis is. A larger value would bias the rates, and a smaller one would be lost in
# rounding. The value is a round one, chosen by judgement.
_IDLE_JOINT_DAMPING = 1e-12


def _twist(frame: Frame, values: Mapping[str, Any], names: Sequence[str]) -> Array:
    """Return the twist of `frame` for a unit rate of each variable in `names`, as an object array (6, names)."""
    twist = np.zeros((6, len(names)), dtype=object)
    for name, velocity, spin in frame.rates(values, names):
        twist[:3, names.index(name)] += velocity[:, 0]
        if spin is not None:
            twist[3:, names.index(name)] += spin[:, 0]
    return twist


def _solve(matrix: Array, right: Array) -> Array:
    """Return the solution x of `matrix` @ x = `right`, by Gauss-Jordan elimination.

    The matrix must be positive definite. It then needs no pivoting, so the generated program has no branches.
    """
    rows = np.hstack([matrix, right]).astype(object)
    for n in range(len(rows)):
        rows[n, n + 1 :] = [entry / rows[n, n] for entry in rows[n, n + 1 :]]
        for other in (k for k in range(len(rows)) if k != n):
            rows[other, n + 1 :] -= rows[n, n + 1 :] * rows[other, n]
    return rows[:, len(rows) :]


def _jacobian(machine: Machine, values: Mapping[str, Any]) -> Array:
    """Return the platform's twist for a unit rate of each sensed joint (6, joints), with the loops kept closed.

    The rates of the passive joints are eliminated by a least-squares solution of the loop closure equations.
    """
    structure, sensed = machine.structure, len(machine.joints)
    structure.require_straight_rods("the function block", machine.file)
    platform, names = BASE.moved(structure.platform.steps, values), structure.variables
    twist, gap_rates = _twist(platform, values, names), []
    for closure in structure.closures:
        start, end = (
            (platform if c.on_platform else BASE).moved(c.steps, values) for c in (closure.start, closure.end)
        )
        gap_rate = (_twist(end, values, names) - _twist(start, values, names))[:3]
        if length := closure.length:
            length_rate = [
                length.derivatives[name].value(values) if name in length.derivatives else 0.0
                for name in names
            ]
            distance = length.value(values)
            if closure.path.zero_at is not None:  # The length leaves out a constant part of the distance.
                home = machine.kinematics.at_home()
                at_home = np.linalg.norm(np.diff(home.ends([closure])[0, 0], axis=0))
                distance = distance + (at_home - length.value(home.values)).item()
            gap_rate = (end.origin - start.origin).T @ gap_rate * (1 / distance) - np.array(length_rate)
        gap_rates += list(gap_rate)
    if not structure.passive:
        return twist
    driven, passive = np.split(np.array(gap_rates), [sensed], axis=1)
    passive_rates = _solve(
        passive.T @ passive + _IDLE_JOINT_DAMPING * np.eye(passive.shape[1]), passive.T @ driven
    )
    return twist[:, :sensed] - twist[:, sensed:] @ passive_rates


def damped_step_text(
    machine: Machine, coordinates: Sequence[str], levers: Array, damping: float, adaptive: bool, floor: float
) -> str:
    """Return the function block as Structured Text. It computes the joint rates Jᵀ(J·Jᵀ + λ²)⁻¹·v.

    The block's inputs are the values of all joints, including passive ones, and the wanted rate of each of the pose
    `coordinates`. Its outputs are the rates of the sensed joints. Joints are numbered in the block, because their own
    names could be reserved words.

    levers: the weight of each coordinate. For an angle it is a length in mm, which turns the rotation into an arc.
    damping: the default value of the block's input λ.
    adaptive: whether the damping fades to zero away from singularities.
    floor: a small number added to the diagonal of J·Jᵀ, which keeps that matrix invertible at a singularity.
    """
    program: dict[str, str] = {}
    units, variables = machine.structure.units, machine.structure.variables
    inputs = {f"joint{n}": f"{name}, {units[name]}" for n, name in enumerate(variables, start=1)}
    values = {
        **machine.kinematics.parameters,
        **{v: TracedVariable(name, program) for v, name in zip(variables, inputs, strict=True)},
    }
    weights = levers * [RADIANS_PER_DEGREE if POSE_UNITS[name] == "deg" else 1 for name in coordinates]
    per_unit = np.array([1 / RADIANS_PER_DEGREE if units[joint] == "deg" else 1 for joint in machine.joints])
    jacobian = (
        _jacobian(machine, values)[[POSE.index(name) for name in coordinates]] * weights[:, None] * per_unit
    )
    identity, damping_squared = (
        np.eye(len(coordinates)),
        TracedVariable("damping", program) * TracedVariable("damping", program),
    )
    gram = jacobian @ jacobian.T + floor * identity
    if adaptive:
        # λ² − σ²/4 while that is positive, where 1/σ² is the trace of (J·Jᵀ)⁻¹. See docs/methods.md.
        damping_squared = (damping_squared - 0.25 / _solve(gram, identity).trace()).call("MAX({0}, 0.0)")
    wanted = np.array([[TracedVariable(f"speed_{name}", program)] for name in coordinates]) * weights[:, None]
    rates = (jacobian.T @ _solve(gram + identity * damping_squared, wanted))[:, 0] * per_unit
    inputs |= {f"speed_{name}": f"{POSE_UNITS[name]}/s, in the base frame" for name in coordinates}
    return "\n".join(
        [
            f"(* Damped rate control of {sanitized_name(machine.name)}, from pkm-calib. It checks no limits. *)",
            "FUNCTION_BLOCK CALIB_DAMPED_STEP",
            "VAR_INPUT",
            *(f"    {name} : LREAL; (* {comment} *)" for name, comment in inputs.items()),
            f"    damping : LREAL := {lreal_literal(damping)};",
            "END_VAR",
            "VAR_OUTPUT",
            *(f"    rate{n} : LREAL; (* {j}, {units[j]}/s *)" for n, j in enumerate(machine.joints, start=1)),
            "END_VAR",
            "VAR",
            *(f"    {name} : LREAL;" for name in program.values()),
            "END_VAR",
            *(f"{name} := {text};" for text, name in program.items()),
            *(f"rate{n} := {operand_text(rate)};" for n, rate in enumerate(rates, start=1)),
            "END_FUNCTION_BLOCK",
            "",
        ]
    )
