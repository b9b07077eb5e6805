"""Results as text that fits on one screen."""

import textwrap
from collections import Counter, defaultdict
from collections.abc import Iterable

from calib.errors import counted, listing
from calib.files.text import printable
from calib.reports.record import Record
from calib.reports.words import aligned, decimals_for, figure, line_ranges

_WIDTH = 100
_MOST_PARAMETERS = 12


def fit_summary(record: Record) -> str:
    """Error before and after, what changed, what was not seen, and what was not used."""
    unit, errors = record["rms_unit"], record["rms"]
    head = [
        f"{record['machine']['name']} ({record['machine']['kind']})",
        f"Error (rms): {figure(errors['before'], unit)} before, {figure(errors['after'], unit)} after",
    ]
    tables = [line for table in record["tables"] for line in _table_lines(table, len(record["tables"]) > 1)]
    return paragraphs(head, _parameter_lines(record), _seen_lines(record), tables + record["notes"])


def paragraphs(*parts: Iterable[str]) -> str:
    """Groups of lines, wrapped and made safe for a terminal, with an empty line between groups."""
    wrap = textwrap.TextWrapper(
        _WIDTH, subsequent_indent="    ", break_on_hyphens=False, break_long_words=False
    )
    texts = ("\n".join(wrap.fill(printable(line)) for line in part) for part in parts)
    return "\n\n".join(text for text in texts if text)


def shown_std(record: Record, name: str) -> float:
    """A parameter's σ without the arbitrary choice of frames, unless it only names a frame."""
    return record["frames"]["std_without"].get(name, record["parameters"][name]["std"])


def _parameter_lines(record: Record) -> list[str]:
    free = {name: entry for name, entry in record["parameters"].items() if entry["status"] != "fixed"}
    if not free:
        return ["No parameter is free."]

    def significance(name: str) -> float:
        return abs(free[name]["value"] - free[name]["nominal"]) / (shown_std(record, name) or 1)

    chosen = set(sorted(free, key=significance, reverse=True)[:_MOST_PARAMETERS])
    rows = [("parameter", "nominal", "value", "change", "± σ", "", "status")]
    for name, entry in free.items():
        if name in chosen:
            std = shown_std(record, name)
            places, change = min(decimals_for(std), 6), entry["value"] - entry["nominal"]
            numbers = (
                f"{entry['nominal']:z.{places}f}",
                f"{entry['value']:z.{places}f}",
                f"{change:+z.{places}f}",
            )
            rows.append((name, *numbers, f"± {std:.{decimals_for(std)}f}", entry["unit"], entry["status"]))
    more = (
        [f"(the {len(chosen)} clearest changes; result.json has all {len(free)})"]
        if len(free) > len(chosen)
        else []
    )
    return aligned(rows, "<>>>><<") + more


def _seen_lines(record: Record) -> list[str]:
    statuses = {
        name: entry["status"] for name, entry in record["parameters"].items() if entry["status"] != "fixed"
    }
    if not statuses:
        return []
    counts = ", ".join(f"{count} {status}" for status, count in Counter(statuses.values()).most_common())
    lines = [
        f"The data see {record['rank']} of {counted(record['free'], 'free direction')}. Parameters: {counts}."
    ]
    if unseen := [name for name, status in statuses.items() if status == "undetermined"]:
        lines.append(f"Not seen: {listing(unseen)}.")
    if frames := record["frames"]["directions"]:
        lines.append(
            f"{counted(frames, 'direction')} only place the frames; they stay nominal, and σ above leaves them out."
        )
    return lines


def _table_lines(table: Record, with_rms: bool) -> list[str]:
    noise = ", ".join(
        f"{figure(group['sigma'], group['unit'], 2)}{' (declared)' * group['declared']}"
        for group in table["noise"]
    )
    line = f"{table['file']}: {table['kind']}, {table['used']} of {counted(table['rows'], 'row')} used, noise {noise}"
    if with_rms:
        line += f", rms {figure(table['rms']['before'])} → {figure(table['rms']['after'], table['rms_unit'])}"
    return [line, *unused_lines(table)]


def unused_lines(table: Record) -> list[str]:
    """One line for each way in which part of a table went unused."""
    by_reason = defaultdict(list)
    for row in table["skipped"]:
        by_reason[row["reason"]].append(row["line"])
    lines = [
        f"  {counted(len(rows), 'row')} not used ({reason}): {line_ranges(rows)}"
        for reason, rows in by_reason.items()
    ]
    lines += [
        f"  empty {column}, rest of the row used: {line_ranges(rows)}"
        for column, rows in table["empty_cells"].items()
    ]
    if table["unused_columns"]:
        lines.append(f"  columns not used: {listing(table['unused_columns'], 20)}")
    return lines


def check_summary(record: Record) -> str:
    """A result's errors on new measurements."""
    unit, errors, worst = record["rms_unit"], record["rms"], record["worst"]
    lines = [
        f"{record['file']}: {record['kind']}, {record['used']} of {counted(record['rows'], 'row')} used"
        + (f", {record['setup']}" if record["setup"] else ""),
        *unused_lines(record),
        f"Error (rms): {figure(errors['before'], unit)} nominal, {figure(errors['after'], unit)} calibrated",
        f"Largest error: {figure(worst['error'], unit)}, on line {worst['line']}",
    ]
    if record["tolerance"] is not None:
        over = record["over_tolerance"]
        outcome = (
            f"FAIL: {counted(len(over), 'row')} ({line_ranges(over)}) beyond"
            if over
            else "PASS: every row is within"
        )
        lines.append(f"{outcome} the tolerance of {record['tolerance']:g} {unit}")
    return paragraphs(lines)
