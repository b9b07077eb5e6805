"""All the effects of one machine, and its kinematics with them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from calib.arrays import Array
from calib.errors import counted, listing
from calib.model.effects.conditions import Conditions, directions_in_run, read_conditions
from calib.model.effects.kinds import Backlash, Compliance, Effect, Situation, Thermal
from calib.model.kinematics import Kinematics
from calib.tables.table import Table

# The readings for given true values are found by fixed-point iteration. Each step shrinks the miss by the slope of the
# errors, which is a few per cent at most on a real machine. The limit is only met by a table with a cliff in it.
_MAX_ITERATIONS = 100
# The iteration ends when no reading changes by more than this share of its joint's scale, far below any resolution.
_CONVERGED = 1e-12


class Wanted(NamedTuple):
    """An effect whose size the fit is to find. `joint` is '' for every joint that can have it."""

    name: str
    joint: str = ""


@dataclass(frozen=True, eq=False)
class Effects:
    """The effects of a machine with these rigid `kinematics`. It is false if there are none.

    `entries` have sizes. `unsized` are declared in the machine file without sizes, for a fit to find. Wherever
    `conditions` may be None, that means that none of them is known.
    """

    kinematics: Kinematics
    gravity: Array
    entries: Sequence[Effect] = ()
    unsized: Sequence[Wanted] = ()

    def __bool__(self) -> bool:
        return bool(self.entries)

    def __iter__(self) -> Iterator[Effect]:
        return iter(self.entries)

    @property
    def needed_conditions(self) -> set[str]:
        """The names of the conditions that the effects depend on."""
        return {effect.condition for effect in self if effect.condition}

    def conditions_in(self, table: Table, values: Array) -> Conditions:
        """Return the conditions of a table's rows, whose joints have the readings or true `values` (rows, joints)."""
        if not self:
            return Conditions.unknown(*values.shape)
        by_order = directions_in_run(self.kinematics, table, values[:, None])[:, 0]
        return read_conditions(self.kinematics, table, by_order, self.needed_conditions)

    def situation(self, readings: Array, near: Array, conditions: Conditions | None = None) -> Situation:
        """Return the situation of this machine at the `readings`, given states that are `near` to those."""
        conditions = conditions or Conditions.unknown(*readings.shape)
        return Situation(self.kinematics, self.gravity, readings, near, conditions)

    def joint_errors(self, readings: Array, near: Array, conditions: Conditions | None = None) -> Array:
        """Return the true values of the joints minus their `readings` (rows, joints), given states `near` to those."""
        errors, situation = np.zeros(readings.shape), self.situation(readings, near, conditions)
        for effect in self:
            if effect.joint:
                errors[:, situation.number(effect.joint)] += effect.errors(situation, effect.sizes[:, None])[
                    :, 0
                ]
        return errors

    def growth(self, conditions: Conditions) -> Array:
        """Return the fraction (rows,) by which the whole machine has grown."""
        nowhere = np.zeros(conditions.directions.shape)
        situation = self.situation(nowhere, nowhere, conditions)
        parts = [effect.errors(situation, effect.sizes[:, None])[:, 0] for effect in self if not effect.joint]
        return sum(parts, np.zeros(len(nowhere)))

    def true_states(self, readings: Array, near: Array, conditions: Conditions | None = None) -> Array:
        """Return the states that the machine takes at the `readings`, solved from states `near` to them, or NaN."""
        true_values = readings + self.joint_errors(readings, near, conditions)
        states, known = np.full(near.shape, np.nan), ~np.isnan(true_values + near[:, :1]).any(axis=1)
        states[known] = self.kinematics.track(true_values[known], near[known], self.kinematics.parameters)
        return states

    def readings_at(self, states: Array, conditions: Conditions | None = None) -> Array:
        """Return the readings (rows, joints) at which the machine takes the `states`. This undoes `true_states`."""
        readings = true_values = states[:, : self.kinematics.sensed]
        for _ in range(_MAX_ITERATIONS if self else 0):
            before, readings = readings, true_values - self.joint_errors(readings, states, conditions)
            if not (np.abs(readings - before) > _CONVERGED * self.kinematics.joint_scales).any():
                break
        return readings

    def grown(self, poses: Array, conditions: Conditions) -> Array:
        """Return where the platform is, given the `poses` (rows, 6) that the rigid kinematics give."""
        return np.hstack([poses[:, :3] * (1 + self.growth(conditions))[:, None], poses[:, 3:]])

    def ungrown(self, poses: Array, conditions: Conditions) -> Array:
        """Return the poses that the rigid kinematics must reach for the platform to be at `poses`."""
        return np.hstack([poses[:, :3] / (1 + self.growth(conditions))[:, None], poses[:, 3:]])

    def notes(self, conditions: Conditions) -> list[str]:
        """Return the `assumptions`, and a sentence on any effects that have no size yet."""
        return self.assumptions(conditions) + self.unsized_notes()

    def unsized_notes(self) -> list[str]:
        """Return a sentence on the effects that have no size yet, if there are any."""
        unsized = listing(f"{name} of {joint}" if joint else name for name, joint in self.unsized)
        note = f"The machine file gives no size for {unsized}, so that is left out until a fit finds it."
        return [note] * bool(self.unsized)

    def assumptions(self, conditions: Conditions) -> list[str]:
        """Return a sentence for each thing that the effects need and the `conditions` do not state."""
        return [
            *self._direction_notes(conditions),
            *self._payload_notes(conditions.payload),
            *self._temperature_notes(conditions.temperature),
        ]

    def _direction_notes(self, conditions: Conditions) -> Iterator[str]:
        joints = self.kinematics.structure.joints
        loose = [joint for joint in joints if any(isinstance(e, Backlash) and e.joint == joint for e in self)]
        if guessed := [joint for joint in loose if joint in conditions.from_order]:
            yield (
                f"The direction of approach of {listing(guessed)} was taken from the order of the rows. "
                "If they are not in the order of the moves, add a column such as "
                f"{guessed[0]}_approach, with + or -."
            )
        unknown = (conditions.directions[:, [joints.index(joint) for joint in loose]] == 0).any(axis=1)
        if unknown.any():
            yield (
                f"A direction of approach is unknown in {counted(int(unknown.sum()), 'row')}, "
                "where the middle of the backlash was taken."
            )

    def _payload_notes(self, payload: Array) -> Iterator[str]:
        yielding = [effect for effect in self if isinstance(effect, Compliance)]
        if not yielding:
            return
        reference = yielding[0].reference
        if any(effect.payloads for effect in yielding):
            if missing := int(np.isnan(payload).sum()):
                yield f"No payload is given for {counted(missing, 'row')}, so {reference or 0:g} kg was taken."
        elif (~np.isnan(payload) & (payload != reference)).any():
            known = (
                "the payload that was mounted then" if reference is None else f"a payload of {reference:g} kg"
            )
            yield (
                f"The sag is known only for {known}, so the column 'payload' has no effect. "
                "To learn its effect, calibrate with at least two payloads."
            )

    def _temperature_notes(self, temperature: Array) -> Iterator[str]:
        references = [effect.reference for effect in self if isinstance(effect, Thermal)]
        if references and (missing := int(np.isnan(temperature).sum())):
            yield f"No temperature is given for {counted(missing, 'row')}, so {references[0]:g} °C was taken."
