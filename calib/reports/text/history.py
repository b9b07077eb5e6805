"""The summary of `calib history`."""

from calib.errors import counted
from calib.files.records import Record
from calib.reports.text.compare import NOT_MODELLED
from calib.reports.text.formatting import aligned_columns, decimals_for_std, format_number, paragraphs

# Results that get a column of parameter values. More would wrap the rows at the summary's width, and fewer would show
# less of a trend. Chosen by judgement.
_MAX_COLUMNS = 6


def _movement(step: Record) -> str:
    if step["tool_turns"] is not None:
        return f"turns by {format_number(step['tool_turns'], 'deg')}"
    return f"moves by {format_number(step['tool_moves'], 'mm')}"


def history_summary(record: Record) -> str:
    """Return the list of results, the parameters and effects in the latest results, and the flagged changes.

    Results are numbered by date. A rejected result is listed without a number, and has no column.
    """
    numbers = {name: number for number, name in enumerate(record["shown"], start=1)}
    listed = [
        (
            str(numbers.get(r["name"], "-")),
            r["created"][:16].replace("T", " "),
            r["verdict"] + ", simulated" * r["simulated"],
            r["name"],
        )
        for r in record["results"]
    ]
    columns = range(max(0, len(numbers) - _MAX_COLUMNS), len(numbers))

    def table(title: str, series_by_name: Record) -> list[str]:
        rows = [(title, *(f"{n + 1} " for n in columns), "± σ", "")]
        for name, series in series_by_name.items():
            values, stds = series["values"], [std for std in series["stds"] if std is not None]
            places = decimals_for_std(max(stds) or max(abs(value or 0) for value in values) / 10)
            marks = [" ", *("*" if name in step["changed"] else " " for step in record["steps"])]
            cells = ("- " if values[n] is None else f"{values[n]:z.{places}f}{marks[n]}" for n in columns)
            # An effect that a fit took over from its machine file has no error bar, and is not known exactly.
            std = f"{stds[-1]:.{places}f}" if stds[-1] or title == "parameter" else ""
            rows.append((name, *cells, std, series["unit"]))
        return aligned_columns(rows, "<" + ">" * (len(columns) + 1) + "<")

    effects = record["effects"]
    flags = [
        (f"* From {n} to {n + 1} the machine changed beyond its error bars: the tool {_movement(step)} rms.")
        for n, step in enumerate(record["steps"], start=1)
        if step["flagged"]
    ]
    unchanged = [f"No change beyond the error bars over {counted(len(numbers), 'result')}."]
    return paragraphs(
        aligned_columns(listed, "><<<"),
        table("parameter", record["parameters"]),
        table("effect", effects) if effects else [],
        flags or unchanged,
        [NOT_MODELLED] * any(None in series["values"] for series in effects.values()),
    )
