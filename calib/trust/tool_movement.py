"""How far the tool moves when one machine replaces another, for the same joint readings."""

from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares

from calib.arrays import Array, batch_matvec
from calib.identify.frame_ambiguity import twist_weights
from calib.identify.tool_quantity import ORIENTATION, POSITION, Quantity
from calib.model.effects import Conditions, Effects
from calib.model.effects.kinds import Compliance, Thermal
from calib.model.kinematics import Kinematics
from calib.model.rotations import from_vector, to_vector
from calib.model.structure import Placement

# Every combination of the joints' directions is tried for up to this many joints with backlash. The work doubles with
# each. Further joints, those that matter least, are counted as if all pushed the same way. Chosen by judgement.
_MAX_COMBINED_JOINTS = 8


class ToolMovement(NamedTuple):
    """The twists (rows, 6) that take the first geometry's tool to the second's, in mm and degrees.

    `raw` is the plain difference. `aligned` is what remains after the best-fitting change of the base and tool
    frames.
    """

    raw: Array
    aligned: Array


def twists_between(first: Placement, second: Placement) -> Array:
    """Return the translation (mm) and rotation vector (degrees) from the first tool to the second, (rows, 6)."""
    rotations = second.rotation(second.platform) @ first.rotation(first.platform).swapaxes(1, 2)
    return np.hstack(
        [second.position(second.platform) - first.position(first.platform), to_vector(rotations)]
    )


def tool_movement(
    first: Kinematics,
    second: Kinematics,
    states: Array,
    other_states: Array,
    growth: float = 0.0,
    judged: Quantity = POSITION,
) -> ToolMovement:
    """Return the tool's movement from the `first` geometry to the `second`.

    `states` and `other_states` are the two geometries' solutions for the same joint readings. The second machine has
    grown by the fraction `growth`. If the orientation is `judged`, it is aligned without regard to the position.
    """
    a, b = first.place(states), second.place(other_states)
    position, rotation = b.position(b.platform) * (1 + growth), b.rotation(b.platform)
    wanted_position, wanted_rotation = a.position(a.platform), a.rotation(a.platform)

    def twists(frames: Array) -> Array:
        base_translation, base_rotation, tool_translation, tool_rotation = frames.reshape(4, 3)
        base = from_vector(base_rotation)
        translations = (
            (position + batch_matvec(rotation, tool_translation)) @ base.T
            + base_translation
            - wanted_position
        )
        return np.hstack(
            [
                translations,
                to_vector(base @ rotation @ from_vector(tool_rotation) @ wanted_rotation.swapaxes(1, 2)),
            ]
        )

    def aligned_twists(weights: Array) -> Array:
        # The tiny penalty on the frames keeps at zero those changes that the poses do not determine.
        best = least_squares(
            lambda frames: np.append(twists(frames) * weights, 1e-6 * frames),
            np.zeros(12),
            xtol=1e-12,
            gtol=None,
        )
        return twists(best.x)

    weights = twist_weights(first)[:, 0]
    raw, aligned = twists_between(a, b), aligned_twists(weights)
    raw[:, :3] += growth * b.position(b.platform)
    if judged is ORIENTATION:
        aligned[:, 3:] = aligned_twists(weights * np.repeat([0, 1], 3))[:, 3:]
    return ToolMovement(raw, aligned)


def reference_conditions(effects: Effects, rows: int) -> Conditions:
    """Return the temperature and the payload at which a machine's geometry holds, as far as its effects state them."""
    temperatures = (effect.reference for effect in effects if isinstance(effect, Thermal))
    payloads = (e.reference or 0.0 for e in effects if isinstance(e, Compliance) and e.payloads)
    return Conditions.unknown(rows, effects.kinematics.sensed)._replace(
        temperature=np.full(rows, next(temperatures, np.nan)), payload=np.full(rows, next(payloads, np.nan))
    )


def backlash_twists(effects: Effects, readings: Array, states: Array) -> Array:
    """Return the tool's twist (rows, 6, joints) from the middle of each joint's backlash to the positive approach.

    The negative approach gives the opposite twist. `states` are the machine's at the `readings`.
    """
    rising = Conditions.unknown(*readings.shape)._replace(directions=np.ones(readings.shape))
    lag = effects.joint_errors(readings, states, rising) - effects.joint_errors(readings, states)
    if not lag.any():
        return np.zeros((len(readings), 6, readings.shape[1]))
    assembly = effects.kinematics.assembly(states, effects.kinematics.structure.joints)
    return assembly.total_twist(assembly.platform) * lag[:, None]


def lengths_from_both_sides(middle: Array, swings: Array) -> tuple[Array, Array]:
    """Return the rms and the greatest length, each (rows,), of a vector over all the joints' directions of approach.

    The vector is `middle` (rows, 3) plus or minus each joint's part of `swings` (rows, 3, joints).
    """
    swings = swings[:, :, swings.any(axis=(0, 1))]
    swings = swings[:, :, np.argsort(-np.linalg.norm(swings, axis=(0, 1)))]
    combined, others = np.split(swings, [_MAX_COMBINED_JOINTS], axis=2)
    signs = np.array(list(product((-1.0, 1.0), repeat=combined.shape[2])))
    greatest = np.linalg.norm(middle[:, :, None] + combined @ signs.T, axis=1).max(axis=1)
    typical = np.sqrt((middle**2).sum(axis=1) + (swings**2).sum(axis=(1, 2)))
    return typical, greatest + np.linalg.norm(others, axis=1).sum(axis=1)
