"""The drives' force limits, against which a planned motion is checked with the machine file's known bodies."""

from dataclasses import dataclass

import numpy as np

from calib.arrays import Array
from calib.dynamics.frame_motion import joint_si_factors
from calib.dynamics.known_values import HOW_TO_GIVE_BODIES, KnownModel
from calib.dynamics.regressor import Motion, force_unit
from calib.errors import InputError, listing
from calib.model.machine import Machine

# A drive that needs more than this share of its limit just to hold the machine has nothing left to move it with.
# Less refuses machines that could still move a little, and more plans motions too small to use. Chosen by judgement.
_MOST_FOR_HOLDING = 0.98


@dataclass(frozen=True, eq=False)
class EffortLimits:
    """The `model` that gives the forces, and each drive's limit (joints,) in N or N·m, which may be infinite."""

    model: KnownModel
    limits: Array

    def usage(self, motion: Motion) -> Array:
        """Return the share of each limit that is used in each direction, (rows, 2·limited joints).

        Coulomb friction counts against both directions. That is on the safe side, and has no step at a reversal
        that would mislead the optimiser.
        """
        regressor, values = self.model.regressor, self.model.values
        steps = {term.name for term in regressor.terms if term.role in ("coulomb", "passive")} & values.keys()
        smooth = regressor.forces(motion, {name: values[name] for name in values.keys() - steps})
        friction = np.abs(regressor.forces(motion, {name: values[name] for name in steps})) if steps else 0
        shares = np.stack([friction + smooth, friction - smooth], axis=1) / self.limits
        return shares[:, :, np.isfinite(self.limits)].reshape(len(shares), -1)

    def peak_usage(self, states: Array, step: float) -> float:
        """Return the greatest share of a limit that a motion uses, whose `states` are `step` seconds apart."""
        kinematics = self.model.regressor.machine.kinematics
        travel = states[:, : kinematics.sensed] * joint_si_factors(kinematics)
        rates, accelerations = (travel[2:] - travel[:-2]) / (2 * step), np.diff(travel, 2, axis=0) / step**2
        return float(self.usage(Motion(states[1:-1], rates, accelerations)).max())

    def require_held(self, states: Array) -> None:
        """Raise InputError unless the drives can hold the machine at rest in its one state, with force to spare."""
        if np.isnan(states).any():
            return
        machine, still = self.model.regressor.machine, np.zeros((1, len(self.limits)))
        forces = np.abs(self.model.regressor.forces(Motion(states, still, still), self.model.values))[0]
        worst = int((forces / self.limits).argmax())
        if forces[worst] > _MOST_FOR_HOLDING * self.limits[worst]:
            joint = machine.joints[worst]
            raise InputError(
                f"{joint} needs {forces[worst]:.3g} {force_unit(machine, joint)} just to hold the machine in the "
                f"middle of its workspace, and its effort is {self.limits[worst]:g}",
                "Correct that limit, which is taken after any gear, or the masses, or choose another [workspace].",
                machine.file,
            )


def effort_limits(machine: Machine) -> tuple[EffortLimits | None, list[str]]:
    """Return the force limits, or None if there are none or they cannot be checked, and notes that say which."""
    limits = np.array([machine.sensors[joint].effort or np.inf for joint in machine.joints])
    if np.isinf(limits).all():
        return None, ["The drives' force limits are not checked, since [joints] gives no effort."]
    model = KnownModel.of(machine)
    if model.unknown_bodies:
        return None, [
            f"The drives' force limits are NOT checked, since {model.unknown_bodies_text()}. {HOW_TO_GIVE_BODIES}"
        ]
    unlimited = [joint for joint, limit in zip(machine.joints, limits, strict=True) if np.isinf(limit)]
    notes = [
        "The motion keeps within the drives' force limits, by the machine file's values.",
        *model.omissions(),
    ]
    return EffortLimits(model, limits), notes + [f"No effort is given for {listing(unlimited)}."] * bool(
        unlimited
    )
