"""A whole calibration: run a guided procedure, fit its table, and write the result folder."""

from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import pandas as pd

from acquisition.devices.operator import Operator
from acquisition.devices.urls import with_absolute_paths, without_login
from acquisition.routines.base import Routine
from acquisition.runs.journal import Journal
from acquisition.runs.measuring import measure
from acquisition.runs.wiring import Wiring
from calib.api.fitting import fit
from calib.errors import InputError
from calib.files.folders import add_files
from calib.identify.options import Options
from calib.model.machine import Machine
from calib.results.base import save_result_in_place
from calib.results.folder import RECORD_FILE
from calib.results.geometry_result import Result
from calib.tables.reader import read_table
from calib.tables.writer import table_text


def calibrate(
    routine: Routine,
    machine: Machine,
    folder: Path,
    wiring: Wiring,
    operator: Operator,
    report: bool = True,
    **keywords: Any,
) -> Result:
    """Measure, fit, and save the result in `folder` beside the journal. `keywords` are those of `calib.fit`."""
    require_no_result(folder)
    # Check the fit's options first, so that a misspelt one is not found only after an hour of measuring.
    checked = ("free", "fix", "sigma", "frame", "estimator", "effects")
    options = Options.of(**{key: keywords[key] for key in checked if key in keywords})
    options.free_parameters(machine)
    replace(options, prior=keywords.get("prior", True)).wanted_effects(machine)
    running, table = measure(routine, machine, folder, wiring, operator, options)
    result = fit(running, save_and_reload(table, folder), **routine.fit_options() | keywords)
    save_result_in_place(result, folder, report, _job_measure_table(routine, wiring))
    return result


def require_no_result(folder: Path) -> None:
    """Raise InputError if the folder already holds a result."""
    if (folder / RECORD_FILE).exists():
        raise InputError("already holds an earlier result", "Name a new folder.", str(folder))


def save_and_reload(table: pd.DataFrame, folder: Path) -> pd.DataFrame:
    """Save the table under `folder`/data, and return it as read back from that file.

    If the fit then fails, the file is there for another attempt.
    """
    name = f"data/{table.attrs['name']}.csv"
    add_files(folder, {name: table_text(table, table.attrs["units"]).encode()})
    return read_table(folder / name)


def _job_measure_table(routine: Routine, wiring: Wiring) -> dict[str, Any] | None:
    """Return the [measure] table of a job that repeats this run, without any passwords or keys.

    Return None if the machine was moved by hand, since a job can then repeat only the fit.
    """
    if not wiring.simulate and (wiring.controller or "manual").startswith("manual"):
        return None
    options = {"procedure": routine.name, **routine.stored_options(), **asdict(wiring)}
    if wiring.controller:
        options["controller"] = with_absolute_paths(wiring.controller, Path.cwd(), secrets=False)
    if options.get("source") and Path(options["source"]).exists():
        options["source"] = str(Path(options["source"]).absolute())
    elif options.get("source"):
        options["source"] = without_login(options["source"])
    return {key: value for key, value in options.items() if value not in (None, (), [])}


def missed_target(folder: Path) -> str:
    """Return why the run in `folder` ended short of its required accuracy, or '' if it did not."""
    ending = Journal(folder).ending
    return ending["why"] if ending and not ending["met"] else ""
