"""Finding the poses to send to an uncalibrated controller so that the real machine reaches the wanted poses."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from calib.arrays import Array, row_blocks
from calib.model.effects import Conditions
from calib.model.effects.kinds import Backlash
from calib.model.machine import Machine
from calib.model.parasitic_motion import parasitic_notes
from calib.model.reference_configuration import without_whole_turns
from calib.model.rotations import RADIANS_PER_DEGREE, wrapped
from calib.tables.table import Table

# An error in orientation counts as the arc that it sweeps at this fraction of the machine's size. A longer lever
# holds the orientation more tightly and gives more pieces. The value is a round one, chosen by judgement.
_LEVER_FRACTION = 0.1
# Targets have no encoder noise, so a move this many times shorter than in a measured table sets a joint's direction.
# With less, short reversals would be lost in the backlash. With much more, rounding would count as a reversal. A round
# value chosen by judgement.
_TARGET_MAGNIFICATION = 1000


@dataclass(frozen=True)
class PoseCorrector:
    """Converts wanted poses to commanded poses for a controller that runs the nominal geometry.

    The calibrated `machine`, with its effects, gives the readings that reach a wanted pose. The rigid forward
    kinematics of the `nominal` machine give the pose for which the controller produces those readings. `given` is a
    boolean mask (6,) of the pose coordinates that the user prescribes.

    Poses are x, y, z in mm and roll, pitch, yaw in degrees, in the base frame.
    """

    machine: Machine
    nominal: Machine
    given: Array

    @cached_property
    def weights(self) -> Array:
        """The factors (6,) that turn an error of each pose coordinate into mm."""
        return np.repeat([1, _LEVER_FRACTION * self.machine.kinematics.size * RADIANS_PER_DEGREE], 3)

    @cached_property
    def backlash(self) -> Array:
        """The backlash (joints,) of each joint, in the unit of its readings."""
        entries = [effect for effect in self.machine.effects if isinstance(effect, Backlash)]
        return np.array([sum(e.sizes[0] for e in entries if e.joint == name) for name in self.machine.joints])

    @property
    def sets_every_joint(self) -> bool:
        """Whether a commanded pose can give each joint any reading, whatever the others have."""
        kinematics = self.nominal.kinematics
        return not kinematics.redundancy and kinematics.sensed <= kinematics.movable_coordinates.sum()

    def solve(self, poses: Array, conditions: Conditions) -> tuple[Array, Array]:
        """Return the true states at the wanted `poses` and the readings that give them, with NaN if out of reach."""
        effects = self.machine.effects
        states = self.machine.kinematics.inverse(effects.ungrown(poses, conditions), self.given)
        readings, reached = np.full(conditions.directions.shape, np.nan), ~np.isnan(states[:, 0])
        if reached.any():
            readings[reached] = effects.readings_at(states[reached], conditions.take(reached))
        return states, readings

    def poses_to_command(self, poses: Array, states: Array, readings: Array) -> Array:
        """Return the poses to command (rows, 6) for what `solve` gave, with NaN if out of reach or past a limit."""
        nominal = self.nominal.kinematics
        usable = self.machine.within_limits(np.hstack([readings, states[:, nominal.sensed :]]))
        targets = np.full(poses.shape, np.nan)
        targets[usable] = nominal.poses(nominal.track(readings[usable], states[usable], nominal.parameters))
        # Keep each angle in the revolution that the user wrote, so that 350° does not become −10°.
        targets[:, 3:] = poses[:, 3:] + wrapped(targets[:, 3:] - poses[:, 3:])
        return targets

    def parasitic_notes(self, poses: Array, states: Array, conditions: Conditions) -> list[str]:
        """Return a sentence on the given coordinates of the `poses` that the machine misses at the `states`, if any."""
        reached = self.machine.effects.grown(self.machine.kinematics.poses(states), conditions)
        return parasitic_notes(reached, poses, self.given)

    def conditions_in(self, table: Table, poses: Array) -> Conditions:
        """Return the conditions of a table of wanted `poses`: from its columns, or else from the order of its rows."""
        effects, still = self.machine.effects, np.zeros((len(poses), len(self.machine.joints)))
        stated = effects.conditions_in(table, still)
        if not self.backlash.any():
            return stated
        # The readings decide, and not the true values: a motor also moves to make up for a change of payload.
        middle = self.solve(poses, stated._replace(directions=still))[1]
        return effects.conditions_in(table, np.nan_to_num(middle) * _TARGET_MAGNIFICATION)

    def gains(self, states: Array) -> Array:
        """Return how far the tool moves (rows, joints), in mm, for each unit that one joint moves at the `states`."""
        gains = np.empty((len(states), len(self.machine.joints)))
        for rows in row_blocks(np.arange(len(states))):
            assembly = self.machine.kinematics.assembly(states[rows], self.machine.joints)
            weights = np.tile(np.diag(self.weights), (len(rows), 1, 1))
            gains[rows] = np.linalg.norm(assembly.total_twist(assembly.platform, weights), axis=1)
        return gains

    def steps(self, readings: Array) -> Array:
        """Return the changes between neighbouring `readings` (..., points, joints). An angle goes the shorter way."""
        kinematics, changes = self.machine.kinematics, np.diff(readings, axis=-2)
        padded = np.zeros((changes.size // kinematics.sensed, len(kinematics.home)))
        padded[:, : kinematics.sensed] = changes.reshape(-1, kinematics.sensed)
        shortest = without_whole_turns(kinematics.structure, padded, np.zeros(len(kinematics.home)))
        return shortest[:, : kinematics.sensed].reshape(changes.shape)
