"""The functions that users call: each joins the layers below and adds nothing of its own."""

from collections.abc import Iterable, Sequence
from os import PathLike
from pathlib import Path
from typing import Any, TypeAlias

import pandas as pd

from calib.errors import InputError
from calib.identify.estimator import Progress, quietly
from calib.identify.options import Names, Noise, Options, split_names, split_noise
from calib.model.machine import Machine
from calib.model.machine_file import load_machine
from calib.reports.checking import check_record, check_summary
from calib.reports.comparing import comparison_record, comparison_summary
from calib.reports.folder import MACHINE_FILE, RECORD_FILE
from calib.reports.history import history_record, history_summary
from calib.reports.outcome import Outcome
from calib.reports.record import checksum, covariance_table, fit_record, jsonable
from calib.reports.result import Result, load_result
from calib.reports.trust_record import accuracy_table, residual_table, trust_record
from calib.tables.reader import parse_table, read_table
from calib.tables.table import Table
from calib.trust.assessment import Assessment, calibrate

TableLike: TypeAlias = pd.DataFrame | str | PathLike[str]


def fit(
    machine: Machine | str | PathLike[str],
    *tables: TableLike | Sequence[TableLike],
    free: Names | None = None,
    fix: Names = (),
    prior: bool = True,
    frame: str = "fit",
    estimator: str = "gauss-markov",
    sigma: Noise | None = None,
    kind: Names | None = None,
    validate: bool = True,
    keep_outliers: bool = False,
    decimal: str | None = None,
    progress: Progress | None = None,
) -> Result:
    """Calibrate `machine` from one or more tables (DataFrames or paths) of any kinds.

    free, fix: parameter names or patterns, as 'offset_*,rod1'. `free` frees exactly what it names.
    prior: whether the priors pull on the parameters.
    frame: 'base' if positions and poses are of the platform frame in the base frame; 'fit' finds the frames.
    estimator: 'gauss-markov', or 'ols' for ordinary least squares.
    sigma: known noise by column, in mm or degrees, as {'x,y,z': 0.02}; other noise is estimated.
    kind: the kind of measurement, for all tables or for each; by default the columns tell.
    validate: whether to cross-validate and to test the residuals for faults.
    keep_outliers: fit every row, however far off.
    decimal: as in `read_table`, for tables given as paths.
    progress: called with a few words as each stage begins.
    """
    machine = machine if isinstance(machine, Machine) else load_machine(machine)
    given = _tables(
        (part for entry in tables for part in (entry if isinstance(entry, list | tuple) else [entry])),
        decimal,
    )
    options = Options(
        free=None if free is None else split_names(free),
        fix=split_names(fix),
        prior=bool(prior),
        frame=frame,
        estimator=estimator,
        sigma=split_noise(sigma),
        kind=split_names(kind),
        validate=bool(validate),
        keep_outliers=bool(keep_outliers),
        decimal=next((table.decimal for table in given if table.decimal), None),
    )
    return _result(calibrate(machine, given, options, progress or quietly), machine, given)


def _result(assessment: Assessment, nominal: Machine, tables: Sequence[Table]) -> Result:
    accuracy = assessment.accuracy
    inputs = {MACHINE_FILE: nominal.text.encode(), **{table.name: table.content() for table in tables}}
    checksums = {name: checksum(content) for name, content in inputs.items()}
    record = fit_record(accuracy.fitted, accuracy.machine, accuracy.knowledge, checksums)
    record["rms"]["held_out"] = assessment.held_out
    record = jsonable({"format": record["format"]} | trust_record(assessment) | record)
    stored = (
        covariance_table(accuracy.fitted, accuracy.knowledge),
        residual_table(accuracy.fitted),
        accuracy_table(accuracy),
    )
    return Result(accuracy.machine, nominal, *stored, record, inputs)


def refit(result: Result, **changes: Any) -> Result:
    """Fit a result's own inputs again, with some keywords of `fit` changed."""
    record = result.to_dict()
    options = record["options"] | changes
    tables = [parse_table(result._inputs[t["file"]], t["file"], options["decimal"]) for t in record["tables"]]
    return fit(result.nominal, tables, **options)


def _tables(entries: Iterable[TableLike], decimal: str | None = None) -> list[Table]:
    """The tables, each under a name of its own."""
    tables: list[Table] = []
    for entry in entries:
        table = Table(read_table(entry, decimal=decimal) if isinstance(entry, str | PathLike) else entry)
        if twin := next((other for other in tables if other.content() == table.content()), None):
            raise InputError(
                f"is the same table as {twin.file}",
                "Give it once: twice would halve its variance.",
                table.file,
            )
        taken, name, number = {MACHINE_FILE, *(other.name.lower() for other in tables)}, Path(table.name), 1
        while table.name.lower() in taken:
            number += 1
            table.name = f"{name.stem}-{number}{name.suffix}"
        tables.append(table)
    if not tables:
        raise InputError("there is no table to fit", "Give at least one.")
    return tables


def check(
    result: Result,
    table: TableLike,
    *,
    new_setup: bool = False,
    tolerance: float | None = None,
    kind: str | None = None,
) -> Outcome:
    """The errors of `result` on new measurements.

    The instrument is taken to stand as it did in the fit, unless `new_setup`. With a `tolerance` (mm; degrees
    for angle encoders), `outcome['passed']` says whether every row is within it.
    """
    return Outcome(
        jsonable(check_record(result, _tables([table])[0], new_setup, tolerance, kind)), check_summary
    )


def compare(first: Result, second: Result) -> Outcome:
    """How far the tool moves from one result to the other for the same joints, with the change of frames removed."""
    return Outcome(jsonable(comparison_record(first, second)), comparison_summary)


def history(*folders: str | PathLike[str]) -> Outcome:
    """Each parameter over one machine's results, by date. Each of `folders` is a result, or holds results."""
    found: list[Path] = []
    for folder in map(Path, folders):
        inside = (
            []
            if (folder / RECORD_FILE).exists()
            else sorted(path.parent for path in folder.glob(f"*/{RECORD_FILE}"))
        )
        found += inside or [folder]
    return Outcome(
        jsonable(history_record([(str(path), load_result(path)) for path in dict.fromkeys(found)])),
        history_summary,
    )
