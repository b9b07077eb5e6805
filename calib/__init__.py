"""Calibration of parallel kinematic machines and serial arms.

The names in `__all__` are the public interface. They load on first use, so that the command line
starts without numpy.
"""

from importlib import import_module
from typing import Any

__version__ = "0.1.0"

_HOMES = {
    "CalibError": "calib.errors",
    "FitError": "calib.errors",
    "InputError": "calib.errors",
    "RejectedError": "calib.errors",
    "Machine": "calib.model.machine",
    "load_machine": "calib.model.machine_file",
    "read_table": "calib.tables.reader",
    "fit": "calib.api",
    "refit": "calib.api",
    "check": "calib.api",
    "compare": "calib.api",
    "import_files": "calib.transfer",
    "export": "calib.transfer",
    "correct": "calib.transfer",
    "correct_program": "calib.transfer",
    "Result": "calib.reports.result",
    "load_result": "calib.reports.result",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'calib' has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
