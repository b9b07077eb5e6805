"""The result of a fit, in memory and as a folder."""

import io
import json
from copy import deepcopy
from dataclasses import dataclass
from os import PathLike
from pathlib import Path

import pandas as pd

from calib.errors import InputError
from calib.files.document import FORMAT, format_problem
from calib.files.folders import require_room, write_folder
from calib.files.text import decode, read_bytes
from calib.model.machine import Machine
from calib.model.machine_file import load_machine, parse_machine
from calib.reports.record import Record
from calib.reports.summary import fit_summary

RECORD_FILE = "result.json"
MACHINE_FILE = "machine.toml"
_OWN_FILES = (RECORD_FILE, MACHINE_FILE, "job.toml", "covariance.csv")


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """Made by `fit` or `load_result`. It prints as its summary.

    `machine` is calibrated, `nominal` is the machine that the fit started from, and `covariance` is that
    of the free parameters.
    """

    machine: Machine
    nominal: Machine
    covariance: pd.DataFrame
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
    def rms(self) -> dict[str, float | None]:
        """The error `before` and `after`, and on `held_out` rows (None without validation)."""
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

    def save(self, folder: str | PathLike[str], *, overwrite: bool = False) -> Path:
        """Write the result folder, whole or not at all. An earlier result is replaced only with `overwrite`."""
        folder = Path(folder)
        require_room(folder, overwrite, RECORD_FILE)
        texts = {
            RECORD_FILE: json.dumps(self._record, indent=1, ensure_ascii=False, allow_nan=False) + "\n",
            MACHINE_FILE: self.machine.text,
            "job.toml": _job_text(self._record),
            "covariance.csv": self.covariance.to_csv(lineterminator="\n"),
        }
        files = {name: text.encode(errors="replace") for name, text in texts.items()}
        files |= {f"data/{name}": content for name, content in self._inputs.items()}
        write_folder(
            folder, files, keep={n: path for n, path in _users_files(folder).items() if n not in files}
        )
        return folder


def _job_text(record: Record) -> str:
    import tomlkit

    job = {
        "format": FORMAT,
        "machine": f"data/{MACHINE_FILE}",
        "tables": [f"data/{table['file']}" for table in record["tables"]],
        "fit": {key: value for key, value in record["options"].items() if value is not None},
    }
    return "# The inputs and options of this fit. [fit] holds the keywords of calib.fit.\n" + tomlkit.dumps(
        job
    )


def _users_files(folder: Path) -> dict[str, Path]:
    """What someone added to an earlier result folder, by relative path; replacing the result keeps it."""
    try:
        ours = {*_OWN_FILES, *(f"data/{name}" for name in _read_record(folder)["inputs"])}
    except InputError:
        ours = set(_OWN_FILES)
    found = {
        path.relative_to(folder).as_posix(): path
        for path in folder.rglob("*")
        if path.is_symlink() or path.is_file()
    }
    return {name: path for name, path in found.items() if name not in ours}


def load_result(folder: str | PathLike[str]) -> Result:
    """Read a result folder."""
    folder = Path(folder)
    record = _read_record(folder)
    inputs = {name: read_bytes(folder / "data" / name) for name in record["inputs"]}
    nominal_file = str(folder / "data" / MACHINE_FILE)
    nominal = parse_machine(decode(inputs[MACHINE_FILE], nominal_file), nominal_file)
    covariance = _read_csv(folder / "covariance.csv", index_col=0)
    result = Result(load_machine(folder / MACHINE_FILE), nominal, covariance, record, inputs)
    try:
        repr(result)  # reads every part of the record that is relied on later
    except (KeyError, TypeError, ValueError, AttributeError) as error:
        raise _damaged(folder / RECORD_FILE, f"{error} is missing or wrong") from None
    return result


def _read_record(folder: Path) -> Record:
    path = folder / RECORD_FILE
    if not path.is_file():
        raise InputError(
            f"is not a result folder: it has no {RECORD_FILE}",
            "Name a folder that 'calib fit' wrote.",
            str(folder),
        )
    try:
        record = json.loads(decode(read_bytes(path), str(path)))
    except json.JSONDecodeError as error:
        raise _damaged(path, error.msg, error.lineno) from None
    if not isinstance(record, dict):
        raise _damaged(path, "it holds no record")
    if problem := format_problem(record.get("format")):
        raise InputError(*problem, str(path))
    inputs = record.get("inputs")
    if not (isinstance(inputs, dict) and MACHINE_FILE in inputs and all(Path(n).name == n for n in inputs)):
        raise _damaged(path, "its list of inputs is wrong")
    return record


def _read_csv(path: Path, **options: object) -> pd.DataFrame:
    try:
        text = io.StringIO(decode(read_bytes(path), str(path)))
        return pd.read_csv(text, keep_default_na=False, na_values=[""], **options)
    except ValueError:
        raise _damaged(path, "it is not the table that was written") from None


def _damaged(path: Path, why: str, line: int | None = None) -> InputError:
    return InputError(
        f"is damaged: {why}", "Restore it, or fit again from the folder's data.", str(path), line
    )
