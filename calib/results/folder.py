"""Write and read the files of a result folder. docs/fitting.md lists them."""

import io
import json
from collections.abc import Mapping, Sequence
from pathlib import Path

import pandas as pd

from calib.errors import InputError
from calib.files.folders import add_files, write_folder
from calib.files.records import Record
from calib.files.text import decode, read_bytes
from calib.files.toml_document import FORMAT, format_problem
from calib.results.common_record import MACHINE_FILE

RECORD_FILE = "result.json"
REPORT_FILE = "report.html"
NOTEBOOK_FILE = "review.ipynb"
JOB_FILE = "job.toml"
COVARIANCE_FILE = "covariance.csv"
RESIDUALS_FILE = "residuals.csv"
ACCURACY_FILE = "accuracy.csv"
FORCES_FILE = "forces.csv"


def write_result(
    folder: Path,
    record: Record,
    texts: Mapping[str, str],
    inputs: Mapping[str, bytes],
    in_place: bool = False,
) -> None:
    """Write a result folder: `record` as result.json, `texts` by file name, and `inputs` under data/.

    By default the folder is replaced as a whole, and files that the user added to it are carried over. With
    `in_place`, the files are added to the folder one by one. result.json then comes last, because that file marks
    the folder as a result.
    """
    record_file = {RECORD_FILE: json.dumps(record, indent=1, allow_nan=False) + "\n"}
    files = {f"data/{name}": content for name, content in inputs.items()}
    files |= {name: text.encode(errors="replace") for name, text in {**texts, **record_file}.items()}
    if in_place:
        add_files(folder, files)
    else:
        write_folder(
            folder,
            files,
            keep={name: path for name, path in _files_to_keep(folder).items() if name not in files},
        )


def job_text(record: Record, measure: Record | None = None) -> str:
    """Return the text of job.toml, with which `calib run` repeats a fit.

    The job fits the stored tables again. If `measure` is given, it becomes the job's [measure] table, and the job
    takes new measurements instead.
    """
    import tomlkit

    job = {
        "format": FORMAT,
        "machine": f"data/{MACHINE_FILE}",
        **(
            {"measure": measure}
            if measure
            else {"tables": [f"data/{table['file']}" for table in record["tables"]]}
        ),
        "identify" if record["subject"] == "dynamics" else "fit": {
            key: value for key, value in record["options"].items() if value is not None
        },
    }
    caution = " It homes and moves the machine without asking." * bool(measure and not measure["simulate"])
    return f"# 'calib run' repeats this run.{caution}\n{tomlkit.dumps(job)}"


def _files_to_keep(folder: Path) -> dict[str, Path]:
    """Return the files of an earlier result folder that may outlive it, by relative path.

    These are all files but the earlier report and inputs, which would be stale if the new result did not overwrite
    them.
    """
    try:
        stale = {REPORT_FILE, *(f"data/{name}" for name in read_record(folder)["inputs"])}
    except InputError:
        stale = {REPORT_FILE}
    found = {
        path.relative_to(folder).as_posix(): path
        for path in folder.rglob("*")
        if path.is_symlink() or path.is_file()
    }
    return {name: path for name, path in found.items() if name not in stale}


def read_record(folder: Path) -> Record:
    """Return the content of a folder's result.json, after checking its format number and its list of inputs.

    The inputs must be bare file names, so that a record cannot make the loader read outside the folder's data/.
    """
    path = folder / RECORD_FILE
    if not path.is_file():
        advice = "Name a folder that 'calib fit' wrote."
        raise InputError(f"is not a result folder: it has no {RECORD_FILE}", advice, str(folder))
    try:
        record = json.loads(decode(read_bytes(path), str(path)))
    except json.JSONDecodeError as error:
        raise damaged_file_error(path, error.msg, error.lineno) from None
    if not isinstance(record, dict):
        raise damaged_file_error(path, "it holds no record")
    if problem := format_problem(record.get("format")):
        raise InputError(*problem, str(path))
    inputs = record.get("inputs")
    if not (
        isinstance(inputs, dict)
        and MACHINE_FILE in inputs
        and all(Path(name).name == name for name in inputs)
    ):
        raise damaged_file_error(path, "its list of inputs is wrong")
    return record


def read_stored_table(
    path: Path, needed: list[str], filled: bool = False, unknown: Sequence[str] = ()
) -> pd.DataFrame:
    """Read one of the CSV files that `write_result` wrote, and refuse it unless it has the `needed` columns.

    With `filled`, the table must also have rows, and a number or a Boolean in every cell outside the columns `unknown`.
    """
    try:
        table = pd.read_csv(
            io.StringIO(decode(read_bytes(path), str(path))), keep_default_na=False, na_values=[""]
        )
    except ValueError:
        table = pd.DataFrame()
    gaps = filled and (
        table.empty
        or table.isna().drop(columns=list(unknown), errors="ignore").any(axis=None)
        or any(t.kind == "O" for t in table.dtypes)
    )
    if gaps or not set(needed) <= set(table.columns):
        raise damaged_file_error(path, "it is not the table that was written")
    return table


def read_covariance(folder: Path, count: int) -> pd.DataFrame:
    """Read a folder's covariance matrix, and refuse it unless it is complete and of `count` parameters."""
    table = read_stored_table(folder / COVARIANCE_FILE, ["name"])
    if table.shape != (count, count + 1) or table.iloc[:, 1:].isna().any(axis=None):
        raise damaged_file_error(folder / COVARIANCE_FILE, "it does not match the free parameters")
    names = list(table.iloc[:, 0])
    return pd.DataFrame(table.iloc[:, 1:].to_numpy(), index=pd.Index(names, name="name"), columns=names)


def damaged_file_error(path: Path, why: str, line: int | None = None) -> InputError:
    """Return the error to raise for a file of a result folder that cannot be used."""
    return InputError(
        f"is damaged: {why}", "Restore it, or fit again from the folder's data.", str(path), line
    )
