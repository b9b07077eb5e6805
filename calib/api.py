"""The functions that users call: each joins the layers below and adds nothing of its own."""

from collections.abc import Iterable, Sequence
from os import PathLike
from pathlib import Path
from typing import TypeAlias

import numpy as np
import pandas as pd

from calib.arrays import rms
from calib.errors import InputError
from calib.files.document import FORMAT, is_number
from calib.identify.checking import errors_of, fitting_tables
from calib.identify.estimator import Progress, estimate, quietly
from calib.identify.folding import calibrated_machine
from calib.identify.options import Names, Noise, Options, split_names, split_noise
from calib.identify.problem import Problem
from calib.identify.status import knowledge_of
from calib.measurements import bind, bind_all
from calib.measurements.base import Setting
from calib.model.machine import Machine
from calib.model.machine_file import load_machine
from calib.reports.outcome import Outcome
from calib.reports.record import checksum, covariance_table, fit_record, jsonable, unused_parts
from calib.reports.result import MACHINE_FILE, Result
from calib.reports.summary import check_summary
from calib.tables.reader import read_table
from calib.tables.table import Table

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
    progress: called with a few words as each stage begins.
    """
    machine = machine if isinstance(machine, Machine) else load_machine(machine)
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
    )
    given = _tables(
        part for entry in tables for part in (entry if isinstance(entry, list | tuple) else [entry])
    )
    inputs = {MACHINE_FILE: machine.text.encode(), **{table.name: table.content() for table in given}}
    measurements = bind_all(machine, given, options.setting, options.kinds_for(len(given)))
    fitted = estimate(Problem.of(machine, measurements, options), progress=progress or quietly)
    calibrated = calibrated_machine(fitted)
    knowledge = knowledge_of(fitted, calibrated)
    record = fit_record(
        fitted, calibrated, knowledge, {name: checksum(content) for name, content in inputs.items()}
    )
    return Result(calibrated, machine, covariance_table(fitted, knowledge), jsonable(record), inputs)


def _tables(entries: Iterable[TableLike]) -> list[Table]:
    """The tables, each under a name of its own."""
    tables: list[Table] = []
    for entry in entries:
        table = Table(read_table(entry) if isinstance(entry, str | PathLike) else entry)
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
    if tolerance is not None and not (is_number(tolerance) and tolerance >= 0):
        raise InputError(f"{tolerance} is not a tolerance", "Give a length in mm.")
    record = result.to_dict()
    setting = Setting(in_base_frame=record["options"]["frame"] == "base" and not new_setup)
    measurement = bind(result.nominal, _tables([table])[0], setting, kind)
    known = (
        fitting_tables(measurement, record["tables"]) if measurement.needs_setup() and not new_setup else None
    )

    def errors(machine: Machine, key: str) -> list[np.ndarray]:
        setups = [{name: entry[key] for name, entry in t["setup"].items()} for t in known] if known else None
        return errors_of(measurement, machine.kinematics.parameters, setups)

    before, after = errors(result.nominal, "nominal"), errors(result.machine, "value")
    best = int(np.argmin([rms(part) for part in after]))
    largest, lines = np.nan_to_num(np.abs(after[best])).max(axis=1), measurement.table.lines
    over = [] if tolerance is None else lines[largest > tolerance].tolist()
    setup = (
        f"in the set-up of {known[best]['file']}" if known else "in a new set-up" * measurement.needs_setup()
    )
    outcome = {
        "format": FORMAT,
        "file": measurement.table.name,
        "kind": measurement.kind,
        "rows": len(lines) + len(measurement.table.skipped),
        "used": len(lines),
        "setup": setup,
        "rms": {"before": rms(before[best]), "after": rms(after[best])},
        "rms_unit": measurement.unit,
        "worst": {"error": largest.max(), "line": lines[largest.argmax()]},
        "tolerance": tolerance,
        "over_tolerance": over,
        "passed": None if tolerance is None else not over,
        **unused_parts(measurement.table),
    }
    return Outcome(jsonable(outcome), check_summary)
