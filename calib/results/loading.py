"""Load a result folder, and let functions accept either a result or its folder."""

import math
from os import PathLike
from pathlib import Path

from calib.errors import InputError, RejectedError
from calib.files.records import Record
from calib.files.text import decode, read_bytes
from calib.model.commanded_poses import POSE
from calib.model.machine import Machine
from calib.model.machine_file import load_machine, parse_machine
from calib.reports.parameters import free_parameters
from calib.reports.text.dynamics import dynamics_summary
from calib.reports.text.fit import fit_summary
from calib.results.common_record import MACHINE_FILE
from calib.results.dynamics_result import DynamicsResult
from calib.results.folder import (
    ACCURACY_FILE,
    FORCES_FILE,
    RECORD_FILE,
    RESIDUALS_FILE,
    damaged_file_error,
    read_covariance,
    read_record,
    read_stored_table,
)
from calib.results.geometry_record import effects_checksum
from calib.results.geometry_result import Result
from calib.results.provenance import with_provenance_marks

# A result, or the path of its folder. A function that needs one type of result checks the type when it runs.
ResultLike = Result | DynamicsResult | str | PathLike[str]


def load_result(folder: str | PathLike[str]) -> Result | DynamicsResult:
    """Read a result back from its folder.

    Parameters
    ----------
    folder : str or path-like
        A folder that `Result.save` or `DynamicsResult.save` wrote, or a command such as ``calib fit``,
        ``calib identify`` or ``calib measure``.

    Returns
    -------
    Result or DynamicsResult
        A `Result` if the folder holds a geometric calibration, and a `DynamicsResult` if it holds a dynamics
        identification. A rejected result loads like any other, so look at its ``verdict``.

    Raises
    ------
    InputError
        If the folder holds no result, if one of its files is missing or damaged, or if a newer release wrote it in a
        newer format. Also if the values in a calibrated machine.toml were edited, because the verdict would no longer
        apply to them.

    Examples
    --------
    >>> result = calib.fit("sample_data/orthoglide/machine.toml", "sample_data/orthoglide/before.csv")
    >>> folder = result.save("run", report=False)
    >>> loaded = calib.load_result("run")
    >>> loaded.verdict
    'good'

    A type checker cannot know which type of result a folder holds. Narrow the type with ``isinstance`` before you use a
    member that only one type has:

    >>> if isinstance(loaded, calib.Result):
    ...     print(len(loaded.residuals), "rows")
    ... else:
    ...     print(len(loaded.forces), "samples")
    18 rows
    """
    folder = Path(folder)
    record = read_record(folder)
    try:
        dynamic = record["subject"] == "dynamics"
        # Writing the summary reads the entries that later code relies on, so a damaged record fails here.
        (dynamics_summary if dynamic else fit_summary)(record)
    except (KeyError, TypeError, ValueError, AttributeError, ArithmeticError, IndexError) as error:
        raise damaged_file_error(folder / RECORD_FILE, f"{error} is missing or wrong") from None
    inputs = {name: read_bytes(folder / "data" / name) for name in record["inputs"]}
    nominal_file = str(folder / "data" / MACHINE_FILE)
    nominal = parse_machine(decode(inputs[MACHINE_FILE], nominal_file), nominal_file)
    if dynamic:
        needed = ["t", *(f"measured_{joint}" for joint in nominal.joints)]
        forces = read_stored_table(folder / FORCES_FILE, needed)
        return DynamicsResult(nominal, read_covariance(folder, record["rank"]), forces, record, inputs)
    return Result(
        machine=with_provenance_marks(
            _require_recorded_values(load_machine(folder / MACHINE_FILE), record, "value"), record
        ),
        nominal=_require_recorded_values(nominal, record, "nominal"),
        covariance=read_covariance(folder, len(free_parameters(record))),
        residuals=read_stored_table(folder / RESIDUALS_FILE, ["table", "line", "outlier", "error_after"]),
        accuracy=read_stored_table(
            folder / ACCURACY_FILE,
            [*POSE, "position_std", "beyond_data"],
            filled=True,
            unknown=[] if record["tool"]["position"] else ["position_std"],
        ),
        _record=record,
        _inputs=inputs,
    )


def _require_recorded_values(machine: Machine, record: Record, key: str) -> Machine:
    """Return `machine` after checking that its parameters equal those in `record`, under `key` ('nominal' or 'value').

    The verdict holds only for the recorded values, so a machine file that was edited afterwards is refused.
    """
    entries, settings = record["parameters"], machine.settings
    advice = "Restore it, or fit again. To change values by hand, work on a copy outside this folder."
    for name in {**entries, **settings}:
        if (
            name not in entries
            or name not in settings
            or not math.isclose(entries[name][key], settings[name].value, rel_tol=1e-9, abs_tol=1e-9)
        ):
            raise InputError(f"{name} is not as {RECORD_FILE} has it", advice, machine.file)
    if key == "value" and effects_checksum(machine) != record.get("effects_checksum"):
        raise InputError("its effects are not those that were fitted", advice, machine.file)
    return machine


def as_result(result: ResultLike) -> Result | DynamicsResult:
    """Return `result` itself if it is a result, and load it if it is the path of a folder."""
    if not isinstance(result, Result | DynamicsResult | str | PathLike):
        raise InputError(f"a {type(result).__name__} is not a result", "Pass a result, or its folder.")
    return load_result(result) if isinstance(result, str | PathLike) else result


def as_geometry_result(result: ResultLike) -> Result:
    """Return a geometry result as `as_result` does, and refuse a dynamics result."""
    if not isinstance(found := as_result(result), Result):
        raise InputError("the result is not of a geometry", "Name one of 'calib fit' or 'calib measure'.")
    return found


def machine_and_sigmas(source: Machine | ResultLike) -> tuple[Machine, dict[str, float]]:
    """Return a machine and the σ of its parameters by name, in the parameters' units.

    For a machine or a machine file, these are the prior σ of the free parameters. For a geometry result or its
    folder, they are the posterior σ of the calibrated machine. A rejected result is refused.
    """
    if isinstance(source, str | PathLike):
        source = load_result(source) if Path(source).is_dir() else load_machine(source)
    if isinstance(source, Machine):
        return source, {name: p.sigma for name, p in source.settings.items() if not p.fixed}
    result = as_geometry_result(source)
    if result.verdict == "rejected":
        raise RejectedError(
            f"the result is rejected: {result.warnings[0]['message']}", "Mend that and fit again."
        )
    return result.machine, result.parameters["std"].dropna().to_dict()
