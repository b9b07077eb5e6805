"""Checking a result on new measurements, and comparing results with each other."""

from collections.abc import Sequence
from os import PathLike
from pathlib import Path

from calib.arguments import is_number
from calib.choices import DecimalMark, JoinMethod, MeasurementType
from calib.conversion.intake import taking_tables
from calib.errors import InputError
from calib.files.records import Record, jsonable
from calib.measurements.leg_image import is_picture_table
from calib.model.machine import Machine
from calib.reports.text.check import check_summary, dynamics_check_summary
from calib.reports.text.compare import comparison_summary, payload_summary
from calib.reports.text.formatting import paragraphs
from calib.reports.text.history import history_summary
from calib.results.check import check_record, dynamics_check_record
from calib.results.compare import comparison_record
from calib.results.dynamics_result import DynamicsResult
from calib.results.folder import RECORD_FILE
from calib.results.geometry_result import Result
from calib.results.history import history_record
from calib.results.loading import ResultLike, as_geometry_result, as_result, load_result
from calib.results.machine_or_result import machine_or_result
from calib.results.outcome import Outcome
from calib.results.payload import payload_record
from calib.tables.table import Table, TableLike


def check(
    result: ResultLike,
    table: TableLike | Sequence[TableLike],
    *,
    new_setup: bool = False,
    tolerance: float | None = None,
    kind: MeasurementType | None = None,
    join: JoinMethod | None = None,
    decimal: DecimalMark | None = None,
) -> Outcome:
    """Compute a result's errors on new measurements, without fitting the machine again.

    Parameters
    ----------
    result : Result, DynamicsResult, str or path-like
        The result to check, or its folder.
    table : DataFrame, str, path-like, or a list of them
        The new measurements. For a geometry, this is any table that `fit` takes, or a list of the joints' table and
        the instruments' tables, which are joined. For dynamics, it is one or more logs of joints and forces.
    new_setup : bool, default False
        Whether the instrument or its markers were moved since the fit. By default their placement (the set-up) is
        taken from the result. If True, the set-up is fitted to `table`, which then needs at least three more
        readings than the set-up has unknowns. It is ignored for dynamics.
    tolerance : float, optional
        The largest error that passes. For a geometry it applies to every row, in the unit ``rms_unit`` of the
        outcome: mm for lengths, degrees for angle encoders. For dynamics it applies to each drive's rms error,
        in N or N·m.
    kind : str, optional
        The measurement type of `table`, as in `fit`. By default the columns decide. It is ignored for dynamics.
    join : {"row", "time"}, optional
        How to pair the joints with the measurements, as in `fit`.
    decimal : {".", ","}, optional
        The decimal mark of tables that are given as paths. By default the numbers decide.

    Returns
    -------
    Outcome
        It prints as a summary, is indexed like a dict, and has `to_dict()`. For a geometry the keys are:

        - ``passed``: whether every row is within `tolerance`, or None without a tolerance.
        - ``rms``, ``rms_unit``: the rms error ``before`` (nominal) and ``after`` (calibrated), and its unit.
        - ``bound``: the result's error bound for such rows (``limit``), the share of the rows ``within`` it, the same
          two for the ``orientation`` of poses, and the share of the rows ``outside_region``. It is None if the result
          has no bound for them.
        - ``worst``: the largest ``error`` of a row, and its ``line`` in the file.
        - ``tolerance``, ``over_tolerance``: the tolerance, and the lines of the rows that exceed it.
        - ``file``, ``kind``, ``rows``, ``used``: the table's name and measurement type, and how many rows it has and
          how many were used.
        - ``setup``: in words, which set-up was used.
        - ``warnings``: a list of ``code``, ``message`` and ``mend``. The code is ``new-setup`` if a new set-up would
          remove most of the error, and ``moved`` for a jump within the table.
        - ``skipped``, ``empty_cells``, ``unused_columns``: the parts of the table that were not used.

        For dynamics the keys are:

        - ``passed``, ``tolerance``: as above, for the drives' rms errors.
        - ``drives``: for each joint, the rms of the measured force (``before``), the rms error of the predicted
          force (``after``), and their ``unit``, N or N·m.
        - ``rms``, ``worst``: ``before`` and ``after`` over all drives, and the ``error`` of the worst drive.
        - ``signals``, ``tables``: the filter's ``cutoff`` in Hz, and the parts of the log that were not used.

        Both also have ``notes``, the sentences on what was recognised, assumed or paired in the table,
        ``advice``, a ``calib convert`` command for an orientation that was not used, and ``format``, the
        version of this layout.

    Raises
    ------
    InputError
        If the result or the table cannot be read, a row is out of reach, or `tolerance` is negative. Also if the
        result holds no set-up for this table, or the table is too short to find a new one. An error above
        `tolerance` raises nothing.

    See Also
    --------
    compare : Compare two results with each other.

    Examples
    --------
    >>> folder = "sample_data/hexapod-simulated"
    >>> result = calib.fit(f"{folder}/machine.toml", f"{folder}/poses.csv", validate=False)
    >>> outcome = calib.check(result, f"{folder}/check.csv", tolerance=0.15)
    >>> outcome["passed"]
    True
    >>> round(outcome["rms"]["before"], 2), round(outcome["rms"]["after"], 2), outcome["rms_unit"]
    (0.43, 0.04, 'mm')
    """
    result = as_result(result)
    if tolerance is not None and not (is_number(tolerance) and tolerance >= 0):
        raise InputError(f"{tolerance} is not a tolerance", "Give a number that is not negative.")
    if isinstance(result, DynamicsResult):
        with taking_tables(result.machine, [table], "log", join, decimal) as intake:
            record = dynamics_check_record(result, intake.tables, tolerance)
    else:
        with taking_tables(result.nominal, [table], "measurements", join, decimal) as intake:
            if is_picture_table(rows := intake.only_table()):
                from calib.api.camera import find_edges  # OpenCV is slow to load

                rows = Table(find_edges(result.machine, intake.frames[0]))
            record = check_record(result, rows, new_setup, tolerance, kind)
    return Outcome(
        jsonable(record | {"notes": [*intake.notes, *record.get("notes", ())], "advice": intake.advice}),
        _summary_with_notes,
    )


def _summary_with_notes(record: Record) -> str:
    """Return the summary of a check, followed by the notes on how its table was read."""
    summary = (dynamics_check_summary if "drives" in record else check_summary)(record)
    return "\n\n".join(filter(None, [summary, paragraphs(record["notes"])]))


def compare(
    first: Machine | ResultLike,
    second: Machine | ResultLike,
) -> Outcome:
    """Compare two results of the same machine.

    For two geometries, find how far the tool moves from one to the other at the same joint readings, over the first
    result's workspace. The base and tool frames are aligned first, since work and tool offsets would remove that
    difference. For two results of `identify_dynamics`, find the payload that the second carries beyond the first.
    Effects count in the movement, with backlash from both sides. A machine or its file can stand for a geometry.

    Parameters
    ----------
    first : Result, DynamicsResult, Machine, str or path-like
        The earlier result, or its folder. For dynamics, this is the machine without the payload.
    second : Result, DynamicsResult, Machine, str or path-like
        The later result, or its folder. It must be of the same type as `first`.

    Returns
    -------
    Outcome
        It prints as a summary, is indexed like a dict, and has `to_dict()`. For geometries the keys are:

        - ``position``, ``orientation``: ``rms`` and ``worst`` of the tool's movement, in mm and in degrees.
        - ``with_frames``: the same two entries without aligning the frames.
        - ``worst_at``: the pose, in mm and degrees, at which the position differs most.
        - ``expected``: the rms movement in mm that the two results' error bars alone would give.
        - ``within_error_bars``: whether the rms movement is at most 2.5 times ``expected``.
        - ``judged_by``: "orientation" if the tool only rotates or a result comes from angles alone, else "position".
          The rotation must then agree with ``expected_orientation``, in degrees. ``position`` and ``expected`` are
          None if neither model can displace the tool.
        - ``parameters``: by name, the ``first`` and ``second`` value, the ``std`` of their difference, and the
          ``unit``.
        - ``effects``: a list with the same for the size of each effect, and its ``name`` and ``joint``. A size is None
          where the effect is not modelled.

        For dynamics the keys are:

        - ``payload``: ``value`` and ``std`` of each inertial parameter that the logs determine, about the origin of
          the platform frame: ``mass`` (kg), ``mx`` .. ``mz`` (kg·m) and ``Ixx`` .. ``Izz`` (kg·m²).
        - ``centre``: the coordinates of the payload's centre of mass that the logs determine, in mm.
        - ``chi2``, ``bound``, ``explained``: the χ² of the change that a payload does not explain, its 99 % bound,
          and whether it is within the bound.
        - ``friction_changed``: the names of the friction parameters that changed beyond their error bars.

        Both also have ``format``, the version of this layout.

    Raises
    ------
    InputError
        If a folder cannot be read, the results are of different machines, or only one of them is of dynamics.

    See Also
    --------
    history : Follow a machine over more than two results.
    check : Compare a result with new measurements.

    Examples
    --------
    An Orthoglide was measured before and after its joint offsets were corrected:

    >>> folder = "sample_data/orthoglide"
    >>> before = calib.fit(f"{folder}/machine.toml", f"{folder}/before.csv", free="offset_*")
    >>> after = calib.fit(f"{folder}/machine.toml", f"{folder}/after.csv", free="offset_*")
    >>> change = calib.compare(before, after)
    >>> round(change["position"]["rms"], 1), change["within_error_bars"]
    (0.2, False)
    """
    first, second = machine_or_result(first), machine_or_result(second)
    if isinstance(first, DynamicsResult) and isinstance(second, DynamicsResult):
        return Outcome(jsonable(payload_record(first, second)), payload_summary)
    geometries = (one if isinstance(one, Machine) else as_geometry_result(one) for one in (first, second))
    return Outcome(jsonable(comparison_record(*geometries)), comparison_summary)


def history(*folders: str | PathLike[str]) -> Outcome:
    """List one machine's calibrations by date, and flag the steps at which its geometry changed.

    A step is flagged if a parameter changes beyond the two error bars, with 1 % false alarms over all parameters.
    It is also flagged if the tool moves by over 2.5 times what the error bars predict. Rejected results are listed
    but not compared. Results of `identify_dynamics` are ignored.

    Parameters
    ----------
    *folders : str or path-like
        Result folders, or folders that hold result folders directly.

    Returns
    -------
    Outcome
        It prints as a summary, is indexed like a dict, and has `to_dict()`. The keys are:

        - ``results``: every result from the oldest on, with its folder (``name``), the time at which it was
          ``created``, its ``verdict``, and whether it is ``simulated``.
        - ``shown``: the names of the results that are not rejected.
        - ``parameters``: for each parameter that any of those results fitted, its ``values`` and ``stds`` in the
          order of ``shown``, and its ``unit``.
        - ``effects``: the same for the size of each effect, under a label such as "backlash of q1", with its ``name``
          and ``joint``. A value is None where a result does not model the effect.
        - ``steps``: an entry for each two successive results of ``shown``. It has the later one's name (``to``),
          the parameters and effects that ``changed``, the rms distance in mm by which the ``tool_moves``, and
          whether the step is ``flagged``.
        - ``format``: the version of this layout.

    Raises
    ------
    InputError
        If a folder holds no readable result, there is no result of a geometry, or the results are of different
        machines.

    See Also
    --------
    compare : Compare two results in more detail.

    Examples
    --------
    >>> folder = "sample_data/orthoglide"
    >>> for name in ("before", "after"):
    ...     result = calib.fit(f"{folder}/machine.toml", f"{folder}/{name}.csv", free="offset_*")
    ...     _ = result.save(f"runs/{name}", report=False)
    >>> (step,) = calib.history("runs")["steps"]
    >>> step["flagged"], step["changed"]
    (True, ['offset_z'])
    """
    result_folders: list[Path] = []
    for folder in map(Path, folders):
        subfolders = (
            []
            if (folder / RECORD_FILE).exists()
            else sorted(path.parent for path in folder.glob(f"*/{RECORD_FILE}"))
        )
        result_folders += subfolders or [folder]
    results = {str(path): load_result(path) for path in result_folders}
    return Outcome(
        jsonable(history_record([(name, r) for name, r in results.items() if isinstance(r, Result)])),
        history_summary,
    )
