"""The small answers: a check or a comparison."""

from collections.abc import Callable
from copy import deepcopy
from dataclasses import dataclass
from typing import Any

from calib.reports.record import Record


@dataclass(frozen=True, repr=False)
class Outcome:
    """Prints as its summary; `outcome['rms']` and `to_dict()` give what `--json` prints."""

    _record: Record
    _summarise: Callable[[Record], str]

    def __getitem__(self, key: str) -> Any:
        return deepcopy(self._record[key])

    def to_dict(self) -> Record:
        """Every figure, as plain data."""
        return deepcopy(self._record)

    def __repr__(self) -> str:
        return self._summarise(self._record)
