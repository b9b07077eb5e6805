"""Importing a machine from a controller's files, and exporting a result to them."""

from contextlib import suppress
from dataclasses import replace
from os import PathLike
from pathlib import Path

from calib.choices import DEFAULT_MESH, ExportFormat, ImportFormat
from calib.errors import InputError, RejectedError
from calib.formats.controllers.registry import CONTROLLERS
from calib.formats.export import exporter
from calib.formats.export.dynamics import export_dynamics
from calib.formats.importing import importer
from calib.model.machine import Machine
from calib.results.dynamics_result import DynamicsResult
from calib.results.for_export import (
    calibration_to_export,
    cautions_before_use,
    machine_to_export,
    stale_cautions,
)
from calib.results.loading import ResultLike
from calib.results.machine_or_result import machine_or_result
from calib.results.provenance import is_marked_simulated, require_accepted


def import_files(
    *paths: str | PathLike[str],
    source: ImportFormat | None = None,
    tip: str | None = None,
    mesh: str | bool | None = None,
) -> importer.Imported:
    """Read a controller's configuration or an arm's description, and return its machine and any measurements.

    Nothing is written until you call `save` on the returned object.

    Parameters
    ----------
    *paths : str or path-like
        The main configuration file, whose includes are followed. For Marlin this is the saved output of ``M503``,
        and for grblHAL that of ``$$``. For RepRapFirmware, a height map may be given as well, or alone.
    source : {"klipper", "marlin", "reprapfirmware", "linuxcnc", "fluidnc", "grblhal", "urdf", "ur"}, optional
        The file's format. By default it is recognised from the content. "ur" is Universal Robots' calibration YAML.
    tip : str, optional
        The link of a URDF file at which the arm ends. By default it is the flange. If the file offers other ends, a
        warning says which one was taken and lists the others.
    mesh : str or bool, optional
        The name of a bed mesh that Klipper has saved, to import as the table "mesh.csv". True means "default".

    Returns
    -------
    Imported
        An object with these members:

        - ``machine``: the `Machine` that the controller runs, or None for a height map without its ``config.g``.
          Its ``[workspace]`` is a guess, so check it.
        - ``tables``: the measurements as DataFrames that `fit` takes, by file name, such as "heights.csv".
        - ``warnings``: sentences on what was assumed or left out.
        - ``save(folder, overwrite=False)``: writes machine.toml and the tables, and returns their paths.

    Raises
    ------
    InputError
        If a file cannot be read, its format is not recognised, its geometry is incomplete or not supported, or
        more than one configuration is given. Also if the file does not have the link `tip` or the mesh `mesh`.

    See Also
    --------
    export : Write a calibrated geometry back in the controller's format.

    Examples
    --------
    >>> from pathlib import Path
    >>> _ = Path("m503.txt").write_text('''
    ... M665 L250 R120 H300 S200 X0 Y0 Z0 A0 B0 C0
    ... M666 X0 Y0 Z0
    ... ''')
    >>> imported = calib.import_files("m503.txt")
    >>> imported.machine.kind, float(imported.machine.parameters.loc["arm1", "value"])
    ('linear-delta', 250.0)
    >>> [path.name for path in imported.save("delta")]
    ['machine.toml']
    """
    if not isinstance(tip, str | None):
        raise InputError(f"tip is {tip!r:.40}, which is not a name", "Give the name of a link.")
    if not isinstance(mesh, str | bool | None):
        raise InputError(
            f"mesh is {mesh!r:.40}, which is not a name", "Give the name of a saved mesh, or True."
        )
    profile = DEFAULT_MESH if mesh is True else None if mesh is False else mesh
    return importer.import_files([Path(path) for path in paths], source, tip, profile)


def export(
    result: Machine | ResultLike,
    to: ExportFormat,
    *,
    update: str | PathLike[str] | None = None,
    force: bool = False,
) -> exporter.Export:
    """Convert a result to a controller's settings, a URDF or MuJoCo file, or a listing of its parameters.

    A controller often holds fewer parameters than the model. It then gets the values that put the tool nearest to
    the calibrated machine's over the workspace, rounded as the controller stores them. If it cannot hold the
    machine's effects, such as backlash and sag, the geometry is refitted to do best without them.

    Parameters
    ----------
    result : Result, DynamicsResult, Machine, str or path-like
        A result or its folder, or a machine or its file. The machine.toml in a result's folder stands for that result.
    to : str
        The format. The controllers are "klipper", "marlin", "reprapfirmware", "linuxcnc", "fluidnc" and "grblhal".
        "urdf" is for serial arms, and "ur" is the calibration YAML of a Universal Robots arm. The listings "json",
        "c-header" and "structured-text" hold any machine's parameters, and the first two hold its effects as well.
        "mjcf" is a model for the simulator MuJoCo, closed loops included. Dynamics can be exported as a listing, as
        "urdf" or as "mjcf" only.
    update : str or path-like, optional
        The controller's own configuration or calibration file, or the URDF file that was imported. It is edited in
        place, and a backup is left beside each file that changes. By default nothing is written.
    force : bool, default False
        Export a rejected result too, and update a file even if it seems to be another machine's, or if the result
        rests on stored measurements that disagree with the stored geometry.

    Returns
    -------
    Export
        An object that prints as its ``text``, with these members:

        - ``text``: the exported text. After an update, it is the difference that was made to the files.
        - ``cost``: how far the exported geometry puts the tool from the calibrated one, in mm. The keys are
          ``rms``, ``worst``, and ``rms_without_frames`` for what is left after setting work and tool offsets.
          Effects that are left out count too, with backlash from both sides.
        - ``notes``: sentences to read before you use the export, such as how to load it.
        - ``backups``: the paths of the backups that an update made.

    Raises
    ------
    InputError
        If the format is unknown or cannot hold this machine, or the file `update` cannot be read or edited. Also
        if `update` is given for a listing, for "mjcf" or for dynamics.
    RejectedError
        If the result is rejected, or `update` seems to be another machine's file or would be given a fit to stale
        measurements, unless `force` is True. A simulated result is never written to `update`, even with `force`.

    See Also
    --------
    import_files : Read the controller's configuration.
    correct, correct_program : Correct the commands instead, for a controller that takes no geometry.

    Examples
    --------
    >>> import json
    >>> folder = "sample_data/orthoglide"
    >>> result = calib.fit(f"{folder}/machine.toml", f"{folder}/before.csv", free="offset_*")
    >>> listing = json.loads(calib.export(result, "json").text)
    >>> round(listing["parameters"]["offset_z"]["value"], 1)
    308.6

    A machine in a controller's format:

    >>> from pathlib import Path
    >>> _ = Path("m503.txt").write_text('''
    ... M665 L250 R120 H300 S200 X0 Y0 Z0 A0 B0 C0
    ... M666 X0 Y0 Z0
    ... ''')
    >>> print(calib.export(calib.import_files("m503.txt").machine, "marlin"))
    ; Geometry of ...
    M665 L250.000 R120.000 H300.000 X0.000 Y0.000 Z0.000 A0.000 B0.000 C0.000
    M666 X0.000 Y0.000 Z0.000
    """
    result = machine_or_result(result)
    if isinstance(result, Machine):
        if not force:
            require_accepted(result)
        _refuse_simulated_update(is_marked_simulated(result), update)
        notes = stale_cautions(result, update is not None, force)
        exported = exporter.export(
            machine_to_export(result), to, None if update is None else Path(update), force
        )
        return replace(exported, notes=notes + exported.notes)
    if isinstance(result, DynamicsResult):
        if update:
            raise InputError("dynamics are written whole, not updated", "Send the output to a file.")
        notes, exported = (
            [*result._coverage_cautions(), *cautions_before_use(result, force)],
            export_dynamics(result.machine, result.to_dict(), to),
        )
        return replace(exported, notes=notes + exported.notes)
    _refuse_simulated_update(result.simulated, update)
    notes = cautions_before_use(result, force)
    notes += stale_cautions(result, update is not None, force, _machine_in(update, to))
    exported = exporter.export(
        calibration_to_export(result), to, None if update is None else Path(update), force
    )
    return replace(exported, notes=notes + exported.notes)


def _machine_in(update: str | PathLike[str] | None, to: str) -> Machine | None:
    """Return the machine that the controller's file `update` describes now, if it can be imported."""
    if update is not None and to in CONTROLLERS:
        with suppress(InputError):  # the update reports whatever stands in its own way
            return importer.import_files([Path(update)], to).machine
    return None


def _refuse_simulated_update(simulated: bool, update: object) -> None:
    """Raise RejectedError if a simulated geometry is about to be written into a controller's own file."""
    if simulated and update:
        raise RejectedError(
            "the result is simulated, so it cannot go into a real controller's file", "Leave out --update."
        )
