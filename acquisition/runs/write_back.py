"""Writing a result's geometry to a controller, and restoring an earlier geometry from a backup."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from os import PathLike
from pathlib import Path

from acquisition.devices.controllers import DRIVERS
from acquisition.devices.controllers.base import Controller, differing_keys
from acquisition.devices.operator import Operator
from acquisition.runs.backups import back_up, backups_in, compensation_in, read_backup
from acquisition.runs.journal import Journal, header_for_result
from acquisition.runs.wiring import Wiring, controller_for
from acquisition.safety.model_check import ModelCheck
from acquisition.safety.mover import stopping_on_fault
from acquisition.simulation.controller import VirtualController
from calib.errors import CalibError, DeviceError, InputError, RejectedError, listing
from calib.formats.controllers.base import LoadedConfig
from calib.formats.controllers.compensation import JointCompensation, differing_joints, joints_changed_since
from calib.formats.importing.importer import machine_from_config
from calib.reports.text.formatting import aligned_columns
from calib.results.for_export import calibration_to_export, cautions_before_use, stale_cautions
from calib.results.geometry_result import Result
from calib.results.loading import as_geometry_result

# This file exists from just before a write until the write is verified or undone. If it is found later, that write
# was cut off.
_UNFINISHED_MARKER = "backups/unfinished"

# Parameters that were converted from settings may differ by this multiple of the controller's resolution, since
# several rounded settings can enter one parameter. Less refuses an unchanged controller, and more overlooks a real
# change. Chosen by judgement.
_ROUNDING_FACTOR = 3
# An allowance on top of that for the numerical error of the conversion, in the parameter's unit. It has the same
# trade-off, and is a round value chosen by judgement.
_CONVERSION_TOLERANCE = 1e-4


def apply(
    folder: str | PathLike[str],
    controller: str | None = None,
    *,
    simulate: bool = False,
    yes: bool = False,
    force: bool = False,
) -> Path | None:
    """Write a calibrated geometry to the machine's controller, verify it, and home the machine.

    The changes are shown and must be confirmed. The old geometry is saved in ``folder/backups`` before anything is
    written. If writing, reading back or homing fails, the old geometry is restored.

    Parameters
    ----------
    folder : str or path-like
        The folder of a geometric calibration, as `calib measure` or a result's ``save`` writes it.
    controller : str, optional
        The controller's URL, such as ``"marlin:COM4"``; see docs/devices.md. Give either this or `simulate`.
    simulate : bool, default False
        Write to the virtual machine, whose state is kept in ``virtual-machine.json`` next to `folder`.
    yes : bool, default False
        Consent to the change and to homing without being asked. It is required where there is no terminal.
        With `yes`, changes that lie within their error bars are not written, unless `force` is given.
    force : bool, default False
        Write even if the result is rejected or rests on stale stored measurements, if the controller's geometry has
        changed since the measurements, or if the changes lie within their error bars. A simulated result never goes
        to a real controller.

    Returns
    -------
    pathlib.Path or None
        The backup of the old geometry, for `rollback`. None if nothing was written: the controller already
        holds these values, the operator declined, or with `yes` the changes are not significant.

    Raises
    ------
    calib.InputError
        If `folder` holds no geometric result, the URL is missing or wrong, the controller cannot be sent a
        geometry, or there is nobody to ask for consent.
    calib.RejectedError
        If the result is rejected or stale, or the controller's geometry has changed, without `force`. Also if the
        result is simulated and the controller is real.
    calib.DeviceError
        If the controller fails, or the write is interrupted. Once writing has begun, the message says whether the
        old geometry was restored.

    Examples
    --------
    >>> machine = "sample_data/orthoglide/machine.toml"
    >>> table = acquisition.measure_leg_parallelism(machine, "readings", repeats=1, simulate=True, yes=True)
    >>> folder = calib.fit(machine, table).save("run", report=False)
    >>> acquisition.apply(folder, simulate=True, yes=True).name
    '001-...-before-apply.json'

    Applying the same result again changes nothing.

    >>> acquisition.apply(folder, simulate=True, yes=True) is None
    True
    """
    return apply_with(Path(folder), controller, simulate, Operator(yes), force)


def apply_with(
    folder: Path, url: str | None, simulate: bool, operator: Operator, force: bool = False
) -> Path | None:
    """Do what `apply` does, with the given operator answering the questions."""
    result = as_geometry_result(folder)
    device = _controller(folder, result, url, simulate, operator)
    if result.simulated and not isinstance(device, VirtualController):
        raise RejectedError(
            "the result is simulated, so it cannot go to a real controller",
            "Rehearse with --simulate.",
            str(folder),
        )
    notes = cautions_before_use(result, force) + stale_cautions(result, True, force)
    operator.require()
    if not result.to_dict()["change_is_significant"]:
        notes.append("The changes are within their error bars: there is nothing to correct.")
        if operator.yes and not force:
            operator.tell(f"{notes[-1]} --force writes them all the same.")
            return None
    with device:
        device.require("write")
        reading = device.read_geometry()
        wanted, export_notes = device.config_for(calibration_to_export(result), reading)
        if _differences(device, reading, wanted) and not force:
            _require_unchanged(folder, result, device, reading)
        return _confirm_and_write(folder, device, reading, wanted, [*notes, *export_notes], "apply")


def _differences(device: Controller, first: LoadedConfig, second: LoadedConfig) -> list[str]:
    """Return the names of the settings and compensation tables in which two configurations differ."""
    tables = _table_names(differing_joints(first.compensation, second.compensation))
    return differing_keys(first.settings, second.settings, device.resolution) + tables


def _table_names(joints: Sequence[int]) -> list[str]:
    return [f"JOINT_{joint}.COMP_FILE" for joint in joints]


def _controller(
    folder: Path, result: Result, url: str | None, simulate: bool, operator: Operator
) -> Controller:
    """Return the unconnected controller. A virtual one takes its seed from the journal in `folder`, if any."""
    if not (url or simulate):
        raise InputError("no controller is named", "Give --controller URL, or --simulate.")
    wiring = Wiring(url, simulate=simulate, seed=int(Journal(folder).header.get("seed", 0)))
    return controller_for(wiring.controller_url(folder), result.nominal, operator)


def _require_unchanged(folder: Path, result: Result, device: Controller, reading: LoadedConfig) -> None:
    """Raise RejectedError unless the controller still runs the geometry that it ran during the measurements.

    That geometry comes from the journal. Without a journal, it is taken to be the result's nominal machine.
    """
    if recorded := header_for_result(folder, result.nominal.text).get("settings"):
        changed = differing_keys(reading.settings, recorded, device.resolution)
    else:
        subject = calibration_to_export(result)
        nominal = device.settings_for(subject.unchanged(), reading)[0]
        # Compare parameters and not settings, because different settings can describe the same geometry.
        expected = device.parameters_from_settings(replace(reading, settings=nominal))
        changed = differing_keys(
            device.parameters_from_settings(reading),
            expected,
            _ROUNDING_FACTOR * device.resolution + _CONVERSION_TOLERANCE,
        )
    if changed := changed + _table_names(joints_changed_since(result.nominal, reading.compensation)):
        cause = f"its geometry has changed since the measurements were made ({listing(changed, 4)})"
        fix = "Measure again, or roll back to the geometry of that time."
        if (folder / _UNFINISHED_MARKER).exists():
            fix = f'An earlier write was cut off. First run: calib rollback "{folder}" --controller URL'
        raise RejectedError(cause, fix, device.address.name)


def _confirm_and_write(
    folder: Path,
    device: Controller,
    reading: LoadedConfig,
    wanted: LoadedConfig,
    notes: Sequence[str],
    reason: str,
) -> Path | None:
    """Show the changes, ask for consent, back up, write, verify and home. Undo the write if any of that fails.

    Return the backup, or None if nothing was written. `reason` goes into the backup's file name.
    """
    operator = device.operator
    changed, marker = _differences(device, reading, wanted), folder / _UNFINISHED_MARKER
    if not changed and not marker.exists():
        operator.tell("The controller holds these values already.")
        return None
    if not changed:
        notes = [
            *notes,
            "It runs these values, but an earlier write was cut off, perhaps before they were stored.",
        ]
    device.require_writable(reading, wanted.settings)
    old, new = reading.settings, wanted.settings
    rows = [
        (key, f"{old[key]:.4f}", f"{new[key]:.4f}", f"{new[key] - old[key]:+.4f}")
        for key in changed
        if key in old
    ]
    if joints := differing_joints(reading.compensation, wanted.compensation):
        rows += [
            (name, _described(reading.compensation[joint]), _described(wanted.compensation[joint]), "")
            for name, joint in zip(_table_names(joints), joints, strict=True)
        ]
        notes = [*notes, "Compensation files take effect only when you restart the controller and home."]
    operator.tell("\n".join([*aligned_columns([("setting", "now", "new", "change"), *rows], "<>>>"), *notes]))
    if not operator.confirm("Take gauges out of the way. Write these values, and home?"):
        operator.tell("Nothing was changed.")
        return None
    backup = back_up(folder, device, reading, reason) if changed else backups_in(folder)[-1]
    marker.touch()
    try:
        _write_and_verify(device, reading, wanted)
        with stopping_on_fault(device):
            still_to_do = device.home_after_write()
        if not still_to_do:
            _verify_model(device, wanted)
    except BaseException as error:
        raise _restore_after_failure(device, reading, wanted, backup, error) from None
    marker.unlink()
    done = f"Written and read back. {still_to_do}" if still_to_do else "Written, read back and homed."
    operator.tell(f"{done} Backup: {backup}")
    return backup


def _described(joint: JointCompensation) -> str:
    """Return a joint's compensation file for the table of changes."""
    if joint.table is None:
        return "unreadable"
    return f"{len(joint.table)} entries" if joint.file else "none"


def _verify_model(device: Controller, written: LoadedConfig) -> None:
    """Raise DeviceError unless the homed motors stand where the geometry that was written puts them."""
    if device.format:
        ModelCheck(device, machine_from_config(device.format, written, device.title)).verify(device.pose())


def _write_and_verify(device: Controller, reading: LoadedConfig, wanted: LoadedConfig) -> None:
    """Write a configuration, and raise DeviceError unless it reads back as written."""
    device.write_config(reading, wanted)
    if wrong := _differences(device, device.read_geometry(), wanted):
        raise DeviceError(f"{listing(wrong, 4)} did not read back as written", "", device.address.name)


def _restore_after_failure(
    device: Controller, old: LoadedConfig, new: LoadedConfig, backup: Path, error: BaseException
) -> DeviceError:
    """Try to restore the old settings after `error`. Return an error that says what the controller holds."""
    if isinstance(error, CalibError):
        cause, advice = error.cause, error.mend
    else:
        cause, advice = "it was interrupted" if isinstance(error, KeyboardInterrupt) else repr(error), ""
    advice = " ".join([advice, *getattr(error, "__notes__", [])]).strip()
    state = _restore(device, old, new, backup)
    return DeviceError(cause, " ".join(filter(None, [advice, state])), device.address.name)


def _restore(device: Controller, old: LoadedConfig, new: LoadedConfig, backup: Path) -> str:
    """Write the old settings again, and return sentences on what the controller is then known to hold."""
    rollback_command = f'calib rollback "{backup}" --controller URL'
    with suppress(BaseException):
        _write_and_verify(device, old, old)
        (backup.parent.parent / _UNFINISHED_MARKER).unlink()
        return "The old geometry is restored and read back. Before moving, home the machine in its usual safe way."
    try:
        now = device.read_geometry()
    except CalibError:
        return (
            "Restoring could not be confirmed: it does not answer, and may hold the old values, the new ones or "
            f"some of each. Do not move it. Reset it, then: {rollback_command}"
        )
    if not (changed := _differences(device, now, old)):
        return (
            "It reports the old values again, but storing them could not be confirmed. "
            f"Once the cause is cleared, make sure with: {rollback_command}"
        )
    values = ", ".join(
        f"{key} = {now.settings[key]:g}" if key in now.settings else f"another {key}" for key in changed
    )
    rest = "and otherwise the old values" if _differences(device, now, new) else "the new values"
    return f"Restoring failed too: it is running {values}, {rest}. Do not move it. Reset it, then: {rollback_command}"


def rollback(
    backup: str | PathLike[str], controller: str | None = None, *, simulate: bool = False, yes: bool = False
) -> Path | None:
    """Restore a controller's geometry from a backup, verify it, and home the machine.

    The changes are shown and must be confirmed. The geometry that is replaced is backed up too, so a rollback can
    itself be undone. A backup has only the digits that the controller reports, which on Marlin are two decimals.

    Parameters
    ----------
    backup : str or path-like
        A file in a result's ``backups`` folder. It may also be the result folder itself, which stands for the
        geometry from before that result was last applied.
    controller : str, optional
        The controller's URL, such as ``"marlin:COM4"``; see docs/devices.md. Give either this or `simulate`.
    simulate : bool, default False
        Restore the virtual machine, whose state is kept in ``virtual-machine.json`` next to the result folder.
    yes : bool, default False
        Consent to the change and to homing without being asked. It is required where there is no terminal.

    Returns
    -------
    pathlib.Path or None
        The backup of the geometry that was replaced. None if the controller already holds these values, or the
        operator declined.

    Raises
    ------
    calib.InputError
        If the backup is missing, damaged, or from another type of controller or machine. Also if the URL is
        missing or wrong, the controller cannot be sent a geometry, or there is nobody to ask for consent.
    calib.DeviceError
        If the controller fails, or the write is interrupted. Once writing has begun, the message says which
        geometry the controller holds.

    Examples
    --------
    >>> machine = "sample_data/orthoglide/machine.toml"
    >>> table = acquisition.measure_leg_parallelism(machine, "readings", repeats=1, simulate=True, yes=True)
    >>> folder = calib.fit(machine, table).save("run", report=False)
    >>> backup = acquisition.apply(folder, simulate=True, yes=True)
    >>> acquisition.rollback(backup, simulate=True, yes=True).name
    '002-...-before-rollback.json'
    """
    path, operator = Path(backup), Operator(yes)
    if path.is_dir():
        if not (applied := [file for file in backups_in(path) if file.stem.endswith("apply")]):
            raise InputError(
                "holds no backup", "Name a result that was applied, or a backup file.", str(path)
            )
        path = applied[-1]
    stored, folder = read_backup(path), path.absolute().parent.parent
    device = _controller(folder, as_geometry_result(folder), controller, simulate, operator)
    # One controller may be reached in more than one way, as Klipper is directly and through Moonraker.
    same_format = [
        name for name, driver in DRIVERS.items() if device.format and driver.format is device.format
    ]
    if stored.get("controller") not in (device.address.scheme, *same_format):
        raise InputError(
            f"it is of a {stored.get('controller')} controller", "Name that controller.", str(path)
        )
    operator.require()
    with device:
        device.require("write")
        reading = device.read_geometry()
        legs = len(stored.get("compensation", reading.compensation))
        if reading.settings.keys() != stored["settings"].keys() or legs != len(reading.compensation):
            raise InputError(
                "it is of another kind of machine or firmware", "Name this machine's backup.", str(path)
            )
        tables = compensation_in(stored, reading.compensation)
        wanted = replace(reading, settings=stored["settings"], compensation=tables)
        return _confirm_and_write(folder, device, reading, wanted, [], "rollback")
