"""Tables that we write: CSV with headers `name [unit]`."""

from collections.abc import Mapping
from typing import Any

import pandas as pd


def table_text(frame: pd.DataFrame, units: Mapping[str, str], exact: bool = False) -> str:
    """CSV with nine decimals, or with `exact` every digit needed to read the same floats back."""
    columns = [_cells(column, exact) for _, column in frame.items()]
    headers = [_as_text(f"{name} [{units[name]}]" if units.get(name) else name) for name in frame.columns]
    table = pd.DataFrame(dict(enumerate(columns)))
    if (
        exact and len(table) and (table.dtypes == "float64").all() and table.notna().all(axis=None)
    ):  # twice as quick
        head = table[:0].to_csv(index=False, header=headers, lineterminator="\n")
        return head + "".join(
            ",".join(row) + "\n"
            for row in zip(*(map(repr, column.tolist()) for column in columns), strict=True)
        )
    return table.to_csv(
        index=False, header=headers, float_format=None if exact else "%.9f", lineterminator="\n"
    )


def _cells(column: pd.Series, exact: bool) -> Any:
    if column.dtype.kind == "f":
        return column.to_numpy() if exact else column.to_numpy().round(9) + 0.0  # no '-0.000000000'
    return column.to_numpy() if column.dtype.kind in "iub" else [_as_text(cell) for cell in column]


def _as_text(cell: Any) -> Any:
    """Keep a spreadsheet from taking users' text for a formula, and our reader from taking it for a comment."""
    if not isinstance(cell, str):
        return cell
    text = " ".join(cell.split())
    return f"'{text}" if text.startswith(("=", "+", "-", "@", "#", "%", "//")) else text
