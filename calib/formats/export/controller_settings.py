"""The settings that a controller should get for a calibration, and editing them into its files."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from calib.arrays import Array
from calib.errors import InputError
from calib.files.editing import ConfigFiles
from calib.formats.controllers.base import (
    SAME_GEOMETRY_TOLERANCE,
    ConfigFormat,
    FormatContext,
    LoadedConfig,
    NamedValues,
)
from calib.formats.controllers.compensation import JointCompensation, differing_joints
from calib.formats.controllers.inventory import Notice
from calib.formats.controllers.linuxcnc.format import HOME_OFFSET_TOLERANCE
from calib.formats.export.nearest_geometry import NearestGeometry, find_nearest_geometry
from calib.formats.export.refit import Target
from calib.model.effects.kinds import Effect
from calib.model.machine import Machine

# A setting that changes by no more than this keeps its text. The value lies above floating-point error and below the
# last decimal that any format writes (1e-7); the exact figure was chosen by judgement.
_UNCHANGED_TOLERANCE = 1e-9


# A setting that is read back after an edit must match this closely. Klipper's values are written with six decimals,
# but a backup that is being restored may hold more. A larger value could miss an edit that had no effect.
_READ_BACK_TOLERANCE = 1e-6


@dataclass(frozen=True)
class CalibrationToExport:
    """What an export needs to know about a calibration.

    machine: the calibrated machine.
    nominal: the machine before calibration, whose geometry the controller is taken to run.
    states: configurations of the calibrated machine that sample its workspace, (samples, variables).
    measured: some at which it was measured. They count too if effects are lost, since those are known best there.
    fixed: the parameters that the calibration was not free to change.
    """

    machine: Machine
    nominal: Machine
    states: Array
    measured: Array | None = None
    fixed: Collection[str] = ()

    def target(self, held: Sequence[Effect] = ()) -> Target:
        """Return what a format should reproduce, if it compensates the effects `held` by itself."""
        if self.measured is None or all(effect in held for effect in self.machine.effects):
            return Target.of(self.machine, self.states, held)
        return Target.of(self.machine, np.vstack([self.states, self.measured]), held)

    def unchanged(self) -> "CalibrationToExport":
        """Return the calibration that would leave the controller with the nominal geometry."""
        return replace(self, machine=replace(self.nominal, effects=replace(self.nominal.effects, entries=())))


def notices_from_import(
    machine: Machine, controller: ConfigFormat, known: Sequence[Notice] = ()
) -> list[str]:
    """Return what the import from this controller noted about its settings, apart from those in `known`."""
    noted = (
        machine.controller.get("notices", {}) if machine.controller.get("format") == controller.name else {}
    )
    fresh = {notice.setting for notice in known}
    return [f"At the import: {message}" for setting, message in noted.items() if setting not in fresh]


def has_unknown_switch(machine: Machine) -> bool:
    """Return whether the machine file leaves out any joint's reading at its homing switch."""
    return any(sensor.switch is None for sensor in machine.sensors.values())


def nearest_for_context(
    calibration: CalibrationToExport, controller: ConfigFormat, context: FormatContext
) -> NearestGeometry:
    """Return the geometry nearest to the calibrated one that the controller can represent in this context.

    If the controller counts from the homing switches, their places must be plausible. InputError is raised if a
    linear delta would be homed at or below z = 0, or if the machine cannot be assembled with zero assumed for an
    unknown switch.
    """
    machine = calibration.machine
    if controller.counts_from_switch:
        switches = np.array([[sensor.switch or 0.0 for sensor in machine.sensors.values()]])
        unknown = has_unknown_switch(machine)
        homed = machine.kinematics.forward(switches)
        below_bed = machine.kind == "linear-delta" and not machine.kinematics.poses(homed)[0, 2] > 0
        if below_bed or (unknown and np.isnan(homed).any()):
            mend = "Give each joint's reading at its homing switch: q1 = { switch = ... } under [joints]."
            raise InputError(f"{controller.title} must know where the joints are homed", mend, machine.file)
    model = controller.model_for(machine.kind, context)
    held = controller.held_effects(machine, context) if machine.effects else ()
    return find_nearest_geometry(calibration.target(held), calibration.nominal, model)


def nearest_geometry_for_config(
    calibration: CalibrationToExport, controller: ConfigFormat, loaded: LoadedConfig, source: str
) -> NearestGeometry:
    """Return the geometry nearest to the calibrated one for a controller whose present configuration is `loaded`.

    `source` names the controller or its file in messages.
    """
    machine = calibration.machine
    if loaded.kind != machine.kind:
        raise InputError(
            f"it is of a {loaded.kind}, but the result is of a {machine.kind}",
            "Name this machine's own.",
            source,
        )
    if not controller.counts_from_switch and has_unknown_switch(machine):
        calibration = replace(calibration, machine=_with_switches(calibration, controller, loaded, source))
    return nearest_for_context(calibration, controller, loaded.context)


def _with_switches(
    calibration: CalibrationToExport, controller: ConfigFormat, loaded: LoadedConfig, source: str
) -> Machine:
    """Return the calibrated machine with each joint's reading at its homing switch taken from the controller.

    This serves a machine file that does not give those readings. They can be deduced only while the controller still
    runs the nominal geometry, so InputError is raised if it does not.
    """
    _require_original_offsets(loaded, source)
    model, nominal = controller.model_for(loaded.kind, loaded.context), calibration.nominal
    present = model.to_parameters(loaded.settings)
    expected = find_nearest_geometry(calibration.unchanged().target(), nominal, model)
    if expected.leg_order != sorted(expected.leg_order) or any(
        abs(present[name] - value) > SAME_GEOMETRY_TOLERANCE
        for name, value in model.to_parameters(expected.settings).items()
        if not name.startswith("offset")
    ):
        mend = (
            "Was it updated already? If not, give each joint's reading "
            "at its homing switch as 'switch' under [joints]."
        )
        raise InputError(
            "its geometry is not the nominal one of this result, so its homing offsets cannot be corrected",
            mend,
            source,
        )
    values, sensors = nominal.kinematics.parameters, calibration.machine.sensors
    switches = [
        (present[f"offset{n}"] - values[f"offset{n}"]) / values.get(f"scale{n}", 1)
        for n in range(1, len(sensors) + 1)
    ]
    return replace(
        calibration.machine,
        sensors={j: s._replace(switch=q) for (j, s), q in zip(sensors.items(), switches, strict=True)},
    )


def _require_original_offsets(loaded: LoadedConfig, source: str) -> None:
    """Raise InputError if an earlier update has changed the homing offsets.

    The measurements could be from before or after that update, so the offsets might be corrected twice.
    """
    if any(
        abs(loaded.settings[key] - value) > HOME_OFFSET_TOLERANCE
        for key, value in loaded.earlier_settings.items()
    ):
        mend = (
            "Give each joint's reading at its homing switch, as it was during the measurements, "
            "as 'switch' under [joints]. The comments beside HOME_OFFSET have the earlier values."
        )
        raise InputError(
            "its homing offsets were updated already, and might be corrected twice", mend, source
        )


def relative_home_offsets(
    calibration: CalibrationToExport, controller: ConfigFormat, context: FormatContext, settings: NamedValues
) -> NamedValues:
    """Return the settings with each HOME_OFFSET as a change from the nominal one, for use with unknown switches."""
    before = find_nearest_geometry(
        calibration.unchanged().target(),
        calibration.nominal,
        controller.model_for(calibration.machine.kind, context),
    ).settings
    return {key: value - before[key] * key.endswith("HOME_OFFSET") for key, value in settings.items()}


def edit_and_verify(
    controller: ConfigFormat,
    files: ConfigFiles,
    path: Path,
    loaded: LoadedConfig,
    settings: NamedValues,
    compensation: Sequence[JointCompensation] = (),
) -> None:
    """Edit the files in memory, then read them back as the controller would to check that every value took effect."""
    changed = {
        key for key, value in settings.items() if abs(value - loaded.settings[key]) > _UNCHANGED_TOLERANCE
    }
    controller.edit(files, path, settings, changed)
    if compensation:
        controller.edit_compensation(files, path, compensation)
    read_back = controller.read(files.as_edited(), path)
    unwritable = controller.unwritable_settings(loaded.context)
    wrong = [
        key
        for key, value in settings.items()
        if abs(value - read_back.settings[key]) > _READ_BACK_TOLERANCE and key not in unwritable
    ]
    if compensation:
        wrong += [
            f"the compensation of joint {n}" for n in differing_joints(compensation, read_back.compensation)
        ]
    if wrong:
        raise InputError(
            f"{wrong[0]} would not take effect",
            "Nothing was changed. Export without --update and edit by hand.",
            str(path),
        )
