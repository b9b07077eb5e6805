"""A short repeat of the procedure behind a result, after it has been applied."""

from collections.abc import Sequence
from itertools import count
from pathlib import Path

import pandas as pd

from acquisition.controllers.virtual import STATE_FILE
from acquisition.journal import Journal
from acquisition.measuring import ROUTINES, Wiring, measure
from acquisition.operator import Operator
from calib.reports.result import load_result

_SHORT = {"repeats": 1, "count": 12}


def can_recheck(folder: Path) -> bool:
    """Whether a procedure made this result, and needs no file from an instrument."""
    header = Journal(folder).header
    return header.get("procedure") in ROUTINES and not header["options"].get("source")


def recheck(
    folder: Path, controller: str | None, gauges: Sequence[str], simulate: bool, operator: Operator
) -> pd.DataFrame:
    """New measurements. Their journal goes into a new folder inside the result's."""
    header = Journal(folder).header
    options = {
        name: min(value, _SHORT[name]) if name in _SHORT else value
        for name, value in header["options"].items()
    }
    if simulate:
        controller = f"virtual:{folder.absolute().parent / STATE_FILE}?seed={header.get('seed', 0)}"
    place = next(path for path in (folder / f"check-{n}" for n in count(1)) if not path.exists())
    return measure(
        ROUTINES[header["procedure"]](**options),
        load_result(folder).nominal,
        place,
        Wiring(controller, gauges),
        operator,
    )[1]
