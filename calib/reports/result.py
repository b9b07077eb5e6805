"""The result of a fit, in memory and as a folder."""

from copy import deepcopy
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING

import pandas as pd

from calib.files.folders import require_room
from calib.files.text import decode, read_bytes
from calib.model.goals import POSE
from calib.model.machine import Machine
from calib.model.machine_file import load_machine, parse_machine
from calib.reports.folder import (
    JOB_FILE,
    MACHINE_FILE,
    RECORD_FILE,
    REPORT_FILE,
    damaged,
    job_text,
    read_record,
    read_stored_table,
    write_result,
)
from calib.reports.notebook import notebook_text
from calib.reports.record import Record
from calib.reports.summary import fit_summary, free_parameters

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """Made by `fit` or `load_result`. It prints as its summary.

    machine: the calibrated machine; nominal: the one that the fit started from.
    covariance: of the free parameters.
    residuals: for each row of each table, its posture, its errors and whether it is an outlier.
    accuracy: for samples of the workspace, the tool's σ and whether they lie beyond the data.
    """

    machine: Machine
    nominal: Machine
    covariance: pd.DataFrame
    residuals: pd.DataFrame
    accuracy: pd.DataFrame
    _record: Record
    _inputs: dict[str, bytes]

    @property
    def parameters(self) -> pd.DataFrame:
        """By name: nominal, value, std, unit, status."""
        entries = self._record["parameters"]
        columns = ["nominal", "value", "std", "unit", "status"]
        return pd.DataFrame(
            list(entries.values()), index=pd.Index(list(entries), name="name"), columns=columns
        )

    @property
    def verdict(self) -> str:
        """'good', 'weak' or 'rejected'."""
        return self._record["verdict"]

    @property
    def simulated(self) -> bool:
        """Whether it rests on readings of the virtual machine."""
        return self._record["simulated"]

    @property
    def warnings(self) -> list[dict[str, str]]:
        """The gravest first, each with its `code`, `message`, `mend`, and the best `verdict` that it allows."""
        return deepcopy(self._record["warnings"])

    @property
    def outliers(self) -> list[dict]:
        """The `file` and `line` of each row that was left out as an outlier."""
        return deepcopy(self._record["outliers"])

    @property
    def rms(self) -> dict[str, float | None]:
        """The error `before` and `after`, and on `held_out` rows (None if there was no cross-validation)."""
        return dict(self._record["rms"])

    @property
    def free(self) -> int:
        """How many machine parameters were free."""
        return self._record["free"]

    @property
    def rank(self) -> int:
        """How many combinations of them the data see."""
        return self._record["rank"]

    def to_dict(self) -> Record:
        """The content of result.json."""
        return deepcopy(self._record)

    def __repr__(self) -> str:
        return fit_summary(self._record)

    def _repr_html_(self) -> str:
        from calib.reports.html import notebook_view

        return notebook_view(self._record)

    def plot_errors(self) -> "Figure":
        """Each row's error before and after."""
        from calib.reports.figures import errors_figure

        return errors_figure(self._record, self.residuals)

    def plot_accuracy(self) -> "Figure":
        """The tool's σ over the workspace."""
        from calib.reports.figures import accuracy_figure

        return accuracy_figure(self.accuracy, self.residuals)

    def plot_parameters(self) -> "Figure":
        """The changes of the parameters, with 95 % intervals."""
        from calib.reports.figures import parameters_figure

        return parameters_figure(self._record)

    def plot_residuals(self, by: str = "joint", table: int = 1) -> "Figure":
        """The residuals of a table, counted from 1, by 'joint', 'pose' or 'time'."""
        from calib.reports.figures import residuals_figure

        return residuals_figure(self._record, self.residuals, by, table)

    def save(self, folder: str | PathLike[str], *, overwrite: bool = False, report: bool = True) -> Path:
        """Write the result folder, whole or not at all. An earlier result is replaced only with `overwrite`."""
        folder = Path(folder)
        require_room(folder, overwrite, RECORD_FILE)
        write_result(folder, self._record, self._texts(report), self._inputs)
        return folder

    def _texts(self, report: bool) -> dict[str, str]:
        texts = {
            MACHINE_FILE: "# From a simulated run.\n" * self.simulated + self.machine.text,
            JOB_FILE: job_text(self._record),
            "review.ipynb": notebook_text(),
            "covariance.csv": self.covariance.to_csv(lineterminator="\n"),
            "residuals.csv": self.residuals.to_csv(index=False, lineterminator="\n"),
            "accuracy.csv": self.accuracy.to_csv(index=False, lineterminator="\n"),
        }
        if report:
            from calib.reports.html import report_page

            texts[REPORT_FILE] = report_page(self._record, self.residuals, self.accuracy)
        return texts


def add_result(result: Result, folder: Path, report: bool, measure: Record | None) -> None:
    """Write a result into a folder that holds its journal, which must stay where it is at every moment.

    With `measure`, its job takes new measurements by that table.
    """
    texts = result._texts(report) | {JOB_FILE: job_text(result._record, measure)}
    write_result(folder, result._record, texts, result._inputs, in_place=True)


def load_result(folder: str | PathLike[str]) -> Result:
    """Read a result folder."""
    folder = Path(folder)
    record = read_record(folder)
    try:
        fit_summary(record)  # reads every part of the record that is relied on later
    except (KeyError, TypeError, ValueError, AttributeError) as error:
        raise damaged(folder / RECORD_FILE, f"{error} is missing or wrong") from None
    inputs = {name: read_bytes(folder / "data" / name) for name in record["inputs"]}
    nominal_file, free = str(folder / "data" / MACHINE_FILE), list(free_parameters(record))
    covariance = read_stored_table(folder / "covariance.csv", ["name"]).iloc[:, 1:].to_numpy()
    if covariance.shape != (len(free), len(free)):
        raise damaged(folder / "covariance.csv", "it does not match the free parameters")
    return Result(
        machine=load_machine(folder / MACHINE_FILE),
        nominal=parse_machine(decode(inputs[MACHINE_FILE], nominal_file), nominal_file),
        covariance=pd.DataFrame(covariance, index=pd.Index(free, name="name"), columns=free),
        residuals=read_stored_table(folder / "residuals.csv", ["table", "line", "outlier", "error_after"]),
        accuracy=read_stored_table(folder / "accuracy.csv", [*POSE, "position_std", "beyond_data"]),
        _record=record,
        _inputs=inputs,
    )
