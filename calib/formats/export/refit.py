"""The one refit behind every export: the geometry that best reproduces a calibrated machine, and what it loses."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from calib.arrays import Array, rms
from calib.errors import InputError
from calib.formats.controllers.base import NamedValues
from calib.identify.frame_ambiguity import twist_weights
from calib.model.effects.kinds import Effect
from calib.model.kinematics import Kinematics
from calib.model.machine import Machine
from calib.trust.tool_movement import (
    backlash_twists,
    lengths_from_both_sides,
    tool_movement,
    twists_between,
)

# The controller's geometry must reach at least this share of the sample configurations. A lower share would judge the
# fit on a small part of the workspace, and a higher one would refuse a machine for a few samples at the edge of its
# reach. The value is a round one, chosen by judgement.
_MIN_REACHED_SHARE = 0.5
# In the refit, changing a value by 1 mm or 1° costs as much as this rms tool error in mm. That keeps values which
# hardly affect the tool near their start. A larger weight would also hold back the values that matter. The value is a
# round one, chosen by judgement.
_REGULARISATION = 1e-3
# The refit is nearly linear, so a few Gauss-Newton steps suffice. More steps cost time only if it does not converge,
# and fewer could stop short of the minimum. Chosen by judgement.
_MAX_REFIT_STEPS = 8
# The refit ends once no value changes by this much (mm or degrees), which is the finest decimal that a controller's
# format writes. A smaller value only adds steps, and a larger one could show in the exported digits.
_REFIT_STEP_TOLERANCE = 1e-7


@dataclass(frozen=True, eq=False)
class Target:
    """What an exported geometry should reproduce: the calibrated `machine` at some samples. Make one with `of`.

    states: the machine's true configurations, (samples, variables).
    commands: the joint values (samples, joints) that the controller's kinematics must give for the machine to get
        there, from the middle of any backlash.
    backlash: the tool's further twist (samples, 6, joints) if a joint arrives in the positive direction.
    lost: the effects that the controller does not compensate.
    """

    machine: Machine
    states: Array
    commands: Array
    backlash: Array
    lost: Sequence[Effect] = ()

    @classmethod
    def of(cls, machine: Machine, states: Array, held: Sequence[Effect] = ()) -> "Target":
        """Return the target for a controller that compensates the machine's effects `held`, and no others."""
        readings = machine.effects.readings_at(states)
        known = ~np.isnan(readings).any(axis=1)
        states, readings = states[known], readings[known]
        lost = replace(machine.effects, entries=[effect for effect in machine.effects if effect not in held])
        commands = readings + replace(machine.effects, entries=held).joint_errors(readings, states)
        return cls(machine, states, commands, backlash_twists(lost, readings, states), lost.entries)

    def reached_by(self, parameters: Mapping[str, float]) -> tuple[Array, Array]:
        """Return a mask of the samples that a geometry with other `parameters` reaches, and its own states there."""
        states = self.machine.kinematics.track(self.commands, self.states, parameters)
        reached = ~np.isnan(states[:, 0])
        if reached.mean() < _MIN_REACHED_SHARE:
            mend = "Correct the targets instead, with 'calib correct'."
            raise InputError("this machine is too far from any geometry that the controller can hold", mend)
        return reached, states[reached]

    def sizes(self, errors: Array, rows: Array | slice = slice(None)) -> dict[str, float]:
        """Return the "rms" and the "worst" of the position `errors` (n, 3) at `rows`, with the backlash added."""
        typical, worst = lengths_from_both_sides(errors, self.backlash[rows, :3])
        return {"rms": rms(typical), "worst": float(worst.max())}


def refit_to_tool_poses(target: Target, parameters_of: Callable[[Array], NamedValues], start: Array) -> Array:
    """Return the values for which the geometry `parameters_of(values)` best reproduces the target's tool poses.

    `parameters_of` must be affine, since its Jacobian is computed only once. The method is Gauss-Newton from `start`,
    with Tikhonov regularisation towards `start`.
    """
    kinematics = target.machine.kinematics
    names, values = list(kinematics.parameters), start
    points = np.array(
        [
            [parameters_of(point)[name] for name in names]
            for point in np.vstack([start, start + np.eye(len(start))])
        ]
    )
    parameter_jacobian = (points[1:] - points[0]).T
    damping = _REGULARISATION * np.eye(len(values))
    for _ in range(_MAX_REFIT_STEPS):
        parameters = parameters_of(values)
        errors, rates = _linearised(target, parameters)
        step = np.linalg.lstsq(
            np.vstack([rates @ parameter_jacobian, damping]),
            np.append(errors, damping @ (values - start)),
            rcond=None,
        )[0]
        values = values - step
        if np.abs(step).max(initial=0) < _REFIT_STEP_TOLERANCE:
            break
    return values


def _linearised(target: Target, parameters: NamedValues) -> tuple[Array, Array]:
    """Return the errors of a geometry's tool, scaled so that their norm is the rms, and their rates by parameter."""
    kinematics = target.machine.kinematics
    reached, states = target.reached_by(parameters)
    assembly = kinematics.assembly(states, list(kinematics.parameters), parameters)
    weights = twist_weights(kinematics) / np.sqrt(len(states))
    errors = twists_between(kinematics.place(target.states[reached]), assembly) * weights[:, 0]
    return errors.ravel(), (assembly.total_twist(assembly.platform) * weights).reshape(errors.size, -1)


def refitted_parameters(target: Target, kept: Mapping[str, float]) -> NamedValues:
    """Return the machine's parameters with the values `kept`, and all others refitted to reproduce the target."""
    values = {**target.machine.kinematics.parameters, **kept}
    free = [name for name in values if name not in kept]

    def parameters_of(point: Array) -> NamedValues:
        return values | dict(zip(free, point.tolist(), strict=True))

    start = np.array([values[name] for name in free])
    return parameters_of(refit_to_tool_poses(target, parameters_of, start)) if free else values


def export_cost(target: Target, parameters: NamedValues) -> dict[str, float]:
    """Return how far (mm) the tool is from where a controller with the geometry `parameters` takes it to be.

    The keys are "rms", "worst" and "rms_without_frames". The last is the rms after the base and tool frames have been
    realigned to fit best.
    """
    kinematics = target.machine.kinematics
    other = Kinematics(kinematics.structure, parameters, kinematics.home, kinematics.noise, kinematics.middle)
    reached, other_states = target.reached_by(parameters)
    raw, aligned = (
        target.sizes(twists[:, :3], reached)
        for twists in tool_movement(kinematics, other, target.states[reached], other_states)
    )
    return raw | {"rms_without_frames": aligned["rms"]}
