"""Finding the geometry nearest to a calibrated one that a controller can represent, and the accuracy that is lost.

Most controllers have fewer parameters than our model. Their parameters are refitted so that the tool's poses over the
workspace stay as close as possible to those of the calibrated machine.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import permutations

import numpy as np

from calib.arrays import Array
from calib.errors import InputError, listing
from calib.formats.controllers.base import LEGS, ControllerModel, NamedValues
from calib.formats.export.lost_effects import lost_effects_notes
from calib.formats.export.refit import Target, export_cost, refit_to_tool_poses
from calib.model.machine import Machine
from calib.model.rotations import wrapped

# These parameters keep their calibrated value. The kinematics depend only on the difference between tool_radius and
# the base radius, so adjusting the base radius is enough.
_KEPT_PARAMETERS = ("tool_radius",)
# If the legs miss the controller's azimuths by more than this on average (degrees), its frame counts as rotated
# against ours. A smaller value could take a build error for a rotated frame, and one of 30 or more would miss the
# smallest rotation between the usual layouts. Within that range the value was chosen by judgement.
_ROTATED_FRAME_THRESHOLD = 20
# The rotation between the frames is rounded to this step (degrees), so that it takes up no real error of the legs.
# The default azimuths of every supported controller are multiples of it.
_FRAME_ROTATION_STEP = 30.0
# Differences up to this size (mm or degrees) are floating-point error. The value lies below the last decimal that any
# controller's format writes; the exact figure was chosen by judgement.
_NEGLIGIBLE = 1e-9


@dataclass(frozen=True)
class NearestGeometry:
    """The geometry nearest to a calibrated one that a controller can represent.

    settings: the controller's settings, rounded as it stores them.
    parameters: the same geometry, with our machine's order of legs, joint zeros and frame.
    cost: the position error (mm) against the calibrated machine; see `export_cost`.
    notes: what the user should know about the conversion.
    zero_changes: for each joint, the controller's new joint value minus its old one, in mm or degrees.
    leg_order: the index of our leg for each of the controller's legs.
    target: what the geometry was to reproduce.
    """

    settings: NamedValues
    parameters: NamedValues
    cost: dict[str, float]
    notes: list[str]
    zero_changes: NamedValues
    leg_order: list[int]
    target: Target


class _ConventionMap:
    """Converts parameters between our machine's conventions and a controller's.

    The two can differ in the order of the legs, the zeros and scales of the joints, and the base frame.

    leg_order: the index of our leg for each of the controller's legs.
    frame_rotation: the azimuth of a point in the controller's frame minus its azimuth in ours, in degrees.
    z_offset: our z minus the controller's z, in mm.
    """

    def __init__(self, machine: Machine, nominal: Machine, model: ControllerModel) -> None:
        values = machine.kinematics.parameters
        self.switches = [sensor.switch or 0.0 for sensor in machine.sensors.values()]
        # The controller's steps per mm are taken to be those of the nominal file.
        self.scales = [
            nominal.kinematics.parameters.get(f"scale{n}", 1.0) for n in range(1, len(self.switches) + 1)
        ]
        self.leg_order = list(range(len(self.switches)))
        self.frame_rotation = 0.0
        self.z_offset = values["height"] if model.z_zero_at_cranks else 0.0
        self.azimuths = model.azimuths
        if model.azimuths:
            self._match_legs(np.array([values[f"angle{leg}"] for leg in LEGS]))
        # The multiple of 360° between each of our angles and the controller's, as between 330° and −30°.
        self.revolutions = [
            round((azimuth - values[f"angle{leg + 1}"] - self.frame_rotation) / 360) * 360
            for azimuth, leg in zip(self.azimuths, self.leg_order, strict=False)
        ]

    def _match_legs(self, angles: Array) -> None:
        """Choose the leg order and frame rotation that bring our legs' `angles` nearest to the controller's."""

        def azimuth_errors(order: Sequence[int]) -> Array:
            return wrapped(np.array(self.azimuths) - angles[list(order)])

        # The sums of squares are rounded to 1000 deg², so that small build errors do not decide between orders that
        # are equally good. The first order then wins, and the unchanged order comes first.
        self.leg_order = list(
            min(
                permutations(range(3)), key=lambda order: round(float((azimuth_errors(order) ** 2).sum()), -3)
            )
        )
        if abs(mean_error := azimuth_errors(self.leg_order).mean()) > _ROTATED_FRAME_THRESHOLD:
            self.frame_rotation = round(mean_error / _FRAME_ROTATION_STEP) * _FRAME_ROTATION_STEP

    def _with_leg_order(self, values: NamedValues, order: Sequence[int]) -> NamedValues:
        """Return the values with the legs reordered, so that leg n has the values of leg order[n] (from 0)."""
        return {
            name: values[re.sub(r"\d", lambda leg: str(order[int(leg[0]) - 1] + 1), name)] for name in values
        }

    def to_controller(self, ours: NamedValues) -> NamedValues:
        """Return our parameters in the controller's conventions. Terms such as arm_all are added to each leg."""
        values = dict(ours)
        for n, (switch, scale) in enumerate(zip(self.switches, self.scales, strict=True), start=1):
            values[f"offset{n}"] += values.get(f"scale{n}", 1) * switch
            if f"scale{n}" in values:
                values[f"scale{n}"] /= scale
            for stem in (name.removesuffix("_all") for name in ours if name.endswith("_all")):
                values[f"{stem}{n}"] += ours[f"{stem}_all"]
        values |= {name: 0.0 for name in values if name.endswith("_all")}
        return self._change_frame(self._with_leg_order(values, self.leg_order), 1)

    def to_machine(self, theirs: NamedValues) -> NamedValues:
        """Return the controller's parameters in our machine's conventions."""
        values = self._with_leg_order(self._change_frame(theirs, -1), np.argsort(self.leg_order).tolist())
        for n, (switch, scale) in enumerate(zip(self.switches, self.scales, strict=True), start=1):
            if f"scale{n}" in values:
                values[f"scale{n}"] *= scale
            values[f"offset{n}"] -= values.get(f"scale{n}", 1) * switch
        return values

    def _change_frame(self, values: NamedValues, sign: int) -> NamedValues:
        """Return the values in the controller's frame (`sign` 1), or back in our frame (`sign` -1)."""
        moved = {
            f"angle{n}": values[f"angle{n}"] + sign * (self.frame_rotation + revolutions)
            for n, revolutions in enumerate(self.revolutions, 1)
        }
        return values | moved | ({"height": values["height"] - sign * self.z_offset} if self.z_offset else {})

    def notes(self, joints: Sequence[str]) -> list[str]:
        """Return a sentence for each way in which the controller's leg order or frame differs from ours."""
        notes = []
        if self.leg_order != sorted(self.leg_order):
            notes.append(
                f"The controller's joints, in its order, are our {listing(joints[leg] for leg in self.leg_order)}."
            )
        if self.frame_rotation:
            notes.append(
                f"The controller's frame differs: a point's azimuth there is ours plus {self.frame_rotation:g}°."
            )
        if abs(self.z_offset) > _NEGLIGIBLE:
            notes.append(
                f"The controller's z is zero at the cranks' axes: it is ours less {self.z_offset:.3f} mm."
            )
        return notes


def _neutral_parameters(values: NamedValues, model: ControllerModel) -> NamedValues:
    """Return the value that each parameter has in the controller's model when no setting gives it one."""
    kept = {name: values[name] for name in _KEPT_PARAMETERS if name in values}
    return {name: float(name.startswith("scale")) for name in values} | model.built_in | kept


def settings_as_parameters(machine: Machine, model: ControllerModel, settings: NamedValues) -> NamedValues:
    """Return a controller's settings as parameters of `machine`.

    InputError is raised unless the machine has the controller's order of legs and the controller's frame.
    """
    conventions = _ConventionMap(machine, machine, model)
    if conventions.notes(machine.joints):
        mend = "Make the machine file with 'calib import'."
        raise InputError("its legs or its frame are not the controller's", mend, machine.file)
    return conventions.to_machine(
        _neutral_parameters(dict(machine.kinematics.parameters), model) | model.to_parameters(settings)
    )


def find_nearest_geometry(target: Target, nominal: Machine, model: ControllerModel) -> NearestGeometry:
    """Return the geometry within the controller's `model` that puts the tool nearest to the calibrated machine's.

    Each group of parameters starts at the mean of its calibrated values. If that loses anything, or if effects are
    lost, all groups are refitted to compensate.
    """
    machine = target.machine
    kinematics, conventions = machine.kinematics, _ConventionMap(machine, nominal, model)
    wanted = conventions.to_controller(dict(kinematics.parameters))
    neutral = _neutral_parameters(wanted, model)

    def expand_groups(group_values: Array) -> NamedValues:
        """Return all parameters, given one value for each group."""
        return neutral | {
            name: float(value)
            for group, value in zip(model.parameter_groups, group_values, strict=True)
            for name in group
        }

    group_values = np.array([np.mean([wanted[name] for name in group]) for group in model.parameter_groups])
    unrepresentable = [
        name for name, value in expand_groups(group_values).items() if abs(value - wanted[name]) > _NEGLIGIBLE
    ]
    if unrepresentable or target.lost:
        group_values = refit_to_tool_poses(
            target,
            lambda group_values: conventions.to_machine(expand_groups(group_values)),
            group_values,
        )
    settings = model.to_settings(expand_groups(group_values))
    parameters = conventions.to_machine(neutral | model.to_parameters(settings))
    notes = conventions.notes(machine.joints)
    if unrepresentable:
        notes.append(
            f"It cannot hold {listing(unrepresentable, 6)} as calibrated: "
            "the other values are refitted to make up for that."
        )
    cost = export_cost(target, parameters)
    zero_changes = {
        joint: parameters[f"offset{n}"] - nominal.kinematics.parameters[f"offset{n}"]
        for n, joint in enumerate(machine.joints, 1)
    }
    return NearestGeometry(
        settings,
        parameters,
        cost,
        notes + lost_effects_notes(target, cost),
        zero_changes,
        conventions.leg_order,
        target,
    )
