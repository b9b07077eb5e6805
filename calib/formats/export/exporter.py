"""Exporting a calibrated geometry in a chosen format, either as new text or as an update of the user's own files."""

import math
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from calib.arguments import require_choice
from calib.errors import InputError, RejectedError, listing
from calib.files.editing import ConfigFiles, FileChange, replace_files
from calib.formats.controllers.base import (
    SAME_GEOMETRY_TOLERANCE,
    ConfigFormat,
    FormatContext,
    LoadedConfig,
    NamedValues,
    sanitized_name,
)
from calib.formats.controllers.detection import require_format
from calib.formats.controllers.registry import CONTROLLERS
from calib.formats.controllers.reprapfirmware.format import WORK_MODES
from calib.formats.export.compensation_tables import compensation_as_text, compensation_for_config
from calib.formats.export.controller_settings import (
    CalibrationToExport,
    edit_and_verify,
    has_unknown_switch,
    nearest_for_context,
    nearest_geometry_for_config,
    notices_from_import,
    relative_home_offsets,
)
from calib.formats.export.listings import LISTINGS, RIGID_NAMES, geometry_listing
from calib.formats.export.lost_effects import geometry_alone, lost_effects_notes
from calib.formats.export.mjcf.exporting import geometry_as_mjcf
from calib.formats.export.nearest_geometry import NearestGeometry
from calib.formats.export.refit import export_cost
from calib.formats.export.universal_robots import export_kinematics
from calib.formats.export.urdf import urdf_change, urdf_notes, urdf_parameters, urdf_text
from calib.model.machine import Machine
from calib.model.machine_file import DEFAULT_PRIOR

_EXPORT_FORMATS = (*CONTROLLERS, "urdf", "ur", "mjcf", *LISTINGS)
_COMMENT_MARKS = {"klipper": "#", "linuxcnc": "#", "fluidnc": "#", "marlin": ";", "reprapfirmware": ";"}
# A file seems to be another machine's if a parameter would change by more than the sum of two allowances. Larger
# allowances let a wrong file be overwritten, and smaller ones refuse a machine's own file after some tuning by hand.
# Both are round values, chosen by judgement.
_OTHER_MACHINE_CHANGES = 2  # times the largest change that the calibration made
_OTHER_MACHINE_PRIORS = 3  # times the default prior, which makes 15 mm or 3°
# The note on the cost also gives the error after realigning the frames, but only if that is worth knowing. Looser
# limits add the figure to more notes. Both are round values, chosen by judgement.
_NOTABLE_COST = 0.005  # the rms cost (mm) must exceed this
_NOTABLE_REMAINDER = 0.7  # realigning must leave less than this fraction of the cost
# A joint's zero is reported as moved from this amount on (mm or degrees). Less would print as 0.0000.
_NOTABLE_ZERO_CHANGE = 5e-5


@dataclass(frozen=True, eq=False)
class Export:
    """The outcome of `calib.export`. Printing it, or passing it to ``str``, gives `text`.

    Attributes
    ----------
    text : str
        The exported values in the syntax of the chosen format. After an update, it is a unified diff of the changed
        files, which is empty if nothing changed.
    cost : dict of str to float
        The position error of the tool, in mm, that comes from rounding and from parameters that the format cannot
        represent. It is measured against the calibrated machine at sample poses. "rms" is the root mean square and
        "worst" is the maximum. "rms_without_frames" is the root mean square that remains once the base and tool
        frames are realigned. Effects that the format leaves out count too, with backlash from both sides. All three
        are zero for a listing that holds the whole machine, and for dynamics.
    notes : list of str
        What the user should know or do before the values are used.
    backups : list of pathlib.Path
        A backup copy of each file that an update changed. It is empty without an update.
    """

    text: str
    cost: dict[str, float] = field(
        default_factory=lambda: dict.fromkeys(("rms", "worst", "rms_without_frames"), 0.0)
    )
    notes: list[str] = field(default_factory=list)
    backups: list[Path] = field(default_factory=list)

    def __str__(self) -> str:
        return self.text


def export(calibration: CalibrationToExport, target: str, update: Path | None, force: bool = False) -> Export:
    """Return the calibrated geometry in the format `target`, or write it into the existing file `update`.

    A file that seems to belong to another machine is updated only with `force`.
    """
    require_choice("format", target, _EXPORT_FORMATS)
    exported = _export(calibration, target, update, force)
    return replace(exported, notes=[*exported.notes, *calibration.machine.effects.unsized_notes()])


def _export(calibration: CalibrationToExport, target: str, update: Path | None, force: bool) -> Export:
    if update and target in (*LISTINGS, "mjcf"):
        raise InputError(f"{target} is written whole, not updated", "Send the output to the file.")
    if target in LISTINGS:
        return _export_listing(calibration, target)
    if target == "mjcf":
        return Export(*geometry_as_mjcf(calibration))
    if update:
        require_format(update, target)
    if target == "urdf":
        result, changes = _export_urdf(calibration, update)
    elif target == "ur":
        text, cost, notes, changes = export_kinematics(
            calibration.target(), calibration.nominal, update, force
        )
        result = Export(text, cost, notes)
    else:
        result, changes = _export_controller(calibration, CONTROLLERS[target], update, force)
    notes = [_cost_note(result.cost), *result.notes]
    if not update:
        return replace(result, notes=notes)
    difference = "".join(f"{line}\n" for change in changes for line in change.difference())
    return Export(
        difference,
        result.cost,
        # The notes are kept even if nothing changed, since they may name a value that the file cannot store.
        notes if changes else [f"{update} holds these values already.", *result.notes],
        replace_files(changes),
    )


def _cost_note(cost: dict[str, float]) -> str:
    """Return the sentence that tells the user how much accuracy the export loses."""
    note = f"Rounding and what the format cannot hold cost {cost['rms']:.4f} mm rms and {cost['worst']:.4f} mm at worst"
    mention_frames = (
        cost["rms"] > _NOTABLE_COST and cost["rms_without_frames"] < _NOTABLE_REMAINDER * cost["rms"]
    )
    return (
        note
        + f" ({cost['rms_without_frames']:.4f} mm rms apart from a shift and turn of the frames)"
        * mention_frames
        + "."
    )


def _export_listing(calibration: CalibrationToExport, name: str) -> Export:
    """Return the listing in the format `name`, with the effects if it holds them, and otherwise refitted."""
    machine, write = calibration.machine, LISTINGS[name]
    if not machine.effects:
        return Export(write(geometry_listing(machine)))
    target = calibration.target()
    values, cost = geometry_alone(target, calibration.fixed)
    alone = geometry_listing(machine, values)
    if name not in RIGID_NAMES:
        others = "The formats json and c-header hold the effects."
        return Export(write(alone), cost, [*lost_effects_notes(target, cost), others])
    note = (
        f"The parameters go with the effects. A program that does not apply those should take {RIGID_NAMES[name]} "
        f"instead, which costs {cost['rms']:.4f} mm rms and {cost['worst']:.4f} mm at worst."
    )
    return Export(
        write(geometry_listing(machine)._replace(rigid=alone.entries, rigid_cost=cost)), notes=[note]
    )


def _export_urdf(calibration: CalibrationToExport, update: Path | None) -> tuple[Export, list[FileChange]]:
    """Return the export to URDF, and the change that is still to be written to the file `update`, if any."""
    target = calibration.target()
    parameters, notes = urdf_parameters(target, calibration.nominal)
    notes += urdf_notes(calibration.machine, update)
    cost = export_cost(target, parameters)
    notes += lost_effects_notes(target, cost)
    if update:
        change = urdf_change(calibration.machine, parameters, update)
        return Export("", cost, notes), [change] * (change.new != change.old)
    text, text_notes = urdf_text(calibration.machine, parameters)
    return Export(text, cost, notes + text_notes), []


def _export_controller(
    calibration: CalibrationToExport, controller: ConfigFormat, update: Path | None, force: bool
) -> tuple[Export, list[FileChange]]:
    """Return the export to a controller, and the changes that are still to be written to its files, if any."""
    machine, files = calibration.machine, ConfigFiles()
    context = _imported_context(machine, controller)
    controller.model_for(machine.kind, context)  # raises if the machine type is not supported
    if not update:
        relative = not controller.counts_from_switch and has_unknown_switch(machine)
        context = {**context, "relative": relative}
        nearest = nearest_for_context(calibration, controller, context)
        tables: list[str] = []
        if controller.name == "linuxcnc":
            nearest, tables = compensation_as_text(nearest, calibration.nominal, context)
        settings = (
            relative_home_offsets(calibration, controller, context, nearest.settings)
            if relative
            else nearest.settings
        )
        title = (
            [
                (
                    f"{_COMMENT_MARKS[controller.name]} Geometry of {sanitized_name(machine.name)} "
                    f"for {controller.title}, from pkm-calib"
                )
            ]
            if controller.name in _COMMENT_MARKS
            else []
        )
        text = "\n".join([*title, *controller.lines(machine.kind, settings, context), *tables, ""])
        notes = notices_from_import(machine, controller) + _export_notes(
            nearest, machine, controller, context
        )
        return Export(text, nearest.cost, notes), []
    loaded = controller.read(files, update)
    nearest = nearest_geometry_for_config(calibration, controller, loaded, str(update))
    if mismatch := _other_machine_message(calibration, controller, loaded, nearest.settings):
        # A machine that was not imported gets only a warning, since the file may be a template yet to be filled.
        if _imported_context(machine, controller).get("format") and not force:
            mend = "Name this machine's own file, or insist with --force (force=True)."
            raise RejectedError(mismatch, mend, str(update))
        loaded.warnings.append(f"Mind that {mismatch}.")
    elif _imported_context(machine, controller).get("format"):
        loaded.warnings += _edits_since_import(calibration, controller, loaded, nearest.settings, str(update))
    nearest, wanted = compensation_for_config(nearest, calibration.nominal, loaded, str(update))
    edit_and_verify(controller, files, update, loaded, wanted.settings, wanted.compensation)
    return Export(
        "",
        nearest.cost,
        loaded.messages(geometry_changes=True) + _export_notes(nearest, machine, controller, loaded.context),
    ), files.changes()


def _other_machine_message(
    calibration: CalibrationToExport, controller: ConfigFormat, loaded: LoadedConfig, settings: NamedValues
) -> str:
    """Return a message if the configuration seems to be another machine's, or else ''.

    The sign of that is a parameter which the new `settings` would change far more than the calibration changed any
    parameter of the same unit.
    """
    model, calibrated, nominal = (
        controller.model_for(loaded.kind, loaded.context),
        calibration.machine.settings,
        calibration.nominal.settings,
    )
    present, new = model.to_parameters(loaded.settings), model.to_parameters(settings)
    for name in (name for name in present if calibrated[name].unit):
        unit = calibrated[name].unit
        largest = max(
            abs(p.value - nominal[other].value) for other, p in calibrated.items() if p.unit == unit
        )
        change = abs(
            math.remainder(new[name] - present[name], 360) if unit == "deg" else new[name] - present[name]
        )
        if change > _OTHER_MACHINE_CHANGES * largest + _OTHER_MACHINE_PRIORS * DEFAULT_PRIOR[unit]:
            return f"the file seems to be another machine's: {name} would change by {change:.3g} {unit}"
    return ""


def _edits_since_import(
    calibration: CalibrationToExport,
    controller: ConfigFormat,
    loaded: LoadedConfig,
    settings: NamedValues,
    source: str,
) -> list[str]:
    """Return a warning if the update replaces values that are no longer the ones that were imported."""
    unchanged = calibration.unchanged()
    model = controller.model_for(loaded.kind, loaded.context)
    imported = nearest_geometry_for_config(unchanged, controller, loaded, source).settings
    then, now, new = map(model.to_parameters, (imported, loaded.settings, settings))
    edited = [
        f"{name} by {now[name] - then[name]:+.3f}"
        for name in now
        if min(abs(now[name] - then[name]), abs(now[name] - new[name])) > SAME_GEOMETRY_TOLERANCE
    ]
    if not edited:
        return []
    return [
        f"Mind that the file's geometry has changed since the import ({listing(edited, 3)}), and the update replaces "
        "it. If the machine was changed too, restore the backup and measure again."
    ]


def _imported_context(machine: Machine, controller: ConfigFormat) -> FormatContext:
    """Return the context that was recorded at the import, if the machine was imported from this controller.

    For a five-bar, `dialect` is always set. It is the work mode of the reference configuration, or '' if none fits.
    """
    context = dict(machine.controller) if machine.controller.get("format") == controller.name else {}
    if machine.kind == "five-bar":
        rates = machine.kinematics.at_home().gaps(machine.joints)[1][0]
        context["dialect"] = next(
            (mode for mode, senses in WORK_MODES.items() if senses == tuple(np.sign(np.diag(rates)))), ""
        )
    return context


def _export_notes(
    nearest: NearestGeometry, machine: Machine, controller: ConfigFormat, context: FormatContext
) -> list[str]:
    """Return the notes for the user on the exported settings, ending with the controller's own advice."""
    notes = list(nearest.notes)
    moved = {
        joint: change for joint, change in nearest.zero_changes.items() if abs(change) >= _NOTABLE_ZERO_CHANGE
    }
    if moved:
        changes = ", ".join(
            f"{joint} by {change:+.4f} {machine.structure.units[joint]}" for joint, change in moved.items()
        )
        notes.append(
            f"The controller's joint zeros move ({changes}). "
            + (
                (
                    "Our joints count from the switches, so earlier tables of joints stay valid; "
                    "tables of goals belong to the earlier machine file."
                )
                if controller.counts_from_switch
                else "Earlier readings belong to the earlier machine file: import again before measuring again."
            )
        )
    if controller.counts_from_switch and has_unknown_switch(machine):
        notes.append("A joint with no 'switch' under [joints] is taken to read zero at its homing switch.")
    imported = _imported_context(machine, controller)
    return notes + controller.advice(machine.kind, nearest.settings, {**context, "imported": imported})
