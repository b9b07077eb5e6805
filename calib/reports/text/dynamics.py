"""The summary of a dynamics identification, and the parts of it that the HTML report and `calib check` reuse."""

import numpy as np

from calib.errors import counted, listing
from calib.files.records import Record
from calib.reports.text.common import GEOMETRY_VERDICT_MEANINGS, unused_lines, verdict_lines
from calib.reports.text.formatting import aligned_columns, decimals_for_std, format_number, paragraphs

DYNAMICS_VERDICT_MEANINGS = GEOMETRY_VERDICT_MEANINGS | {
    "good": "it predicts the forces of motions like these",
    "weak": "it fits, but leaves some forces poorly determined or the model in doubt",
}
# If there are more parameters than this, the summary leaves out the weak ones. A larger value scrolls the verdict off
# the screen, and a smaller one hides parameters of small machines for no gain. Chosen by judgement.
_MAX_PARAMETERS = 26
# Decimals of a value. Inertias in kg·m² are small numbers, so they get one more than lengths do; still more would only
# widen the table. Chosen by judgement.
_MAX_DECIMALS = 7


def log_entries(record: Record) -> list[Record]:
    """Return how each log was filtered. A record that an older release wrote has only the entry `signals`."""
    return list(record.get("logs") or [record["signals"]])


def fitted_drives(record: Record) -> Record:
    """Return the entries of the drives whose forces were used, by joint."""
    return {joint: drive for joint, drive in record["drives"].items() if drive["after"] is not None}


def signal_lines(record: Record) -> list[str]:
    """Return lines that say how each log was filtered and why, and which parts of it went unused."""
    lines, entries = [], log_entries(record)
    for table in record["tables"]:
        # The one entry of an older release's record does not name its file.
        if not (signals := next((e for e in entries if e.get("file", table["file"]) == table["file"]), None)):
            lines.append(f"{table['file']}: not used, because it moves none of the chosen joints")
            continue
        lines += _log_lines(signals, table)
        if len(entries) > 1 and "held_out" in signals:
            errors = (
                f"{joint} {format_number(error, record['drives'][joint]['unit'])}"
                for joint, error in signals["held_out"].items()
            )
            lines.append(f"  held-out error below {signals['cutoff']:.3g} Hz: {', '.join(errors)}")
    return lines


def _log_lines(signals: Record, table: Record) -> list[str]:
    method = (
        "averaged, and filtered by frequency"
        if signals["period"]
        else "filtered without a shift of phase, and decimated"
    )
    gaps = f", {counted(signals['gaps'], 'gap')}" * bool(signals["gaps"])
    first = signals.get("lowered_from")
    lowered = [f"  the cutoff was lowered from {first:.3g} Hz, judging by held-out forces"] if first else []
    return [
        f"{table['file']}: {counted(table['rows'], 'row')}{gaps}; {method}, because {signals['why']}",
        *lowered,
        *(f"  {counted(count, 'row')} not used ({reason})" for reason, count in signals["unused"].items()),
        *unused_lines(table),
    ]


def drive_lines(record: Record, keys: dict[str, str]) -> list[str]:
    """Return a table of force errors with one column for each drive.

    `keys` has one item for each row of the table: a key of the drives' entries, and the row's label.
    """
    drives, cutoffs = fitted_drives(record), sorted(entry["cutoff"] for entry in log_entries(record))
    band = " to ".join(dict.fromkeys(f"{cutoff:.3g}" for cutoff in (cutoffs[0], cutoffs[-1])))
    rows = [
        (
            f"Error (rms) below {band} Hz",
            *(f"{joint} [{d['unit']}]" for joint, d in drives.items()),
        )
    ]
    rows += [
        (f"  {words}", *(format_number(drive[key]) for drive in drives.values()))
        for key, words in keys.items()
    ]
    return aligned_columns(rows, "<" + ">" * len(drives))


def error_lines(record: Record) -> list[str]:
    """Return the table of each drive's rms error before and after the fit, held out, and expected on new motions."""
    return drive_lines(
        record, {"before": "before", "after": "after", "held_out": "held out", "std": "σ for new motions"}
    )


def energy_lines(record: Record) -> list[str]:
    """Return a line on the energy balance, or none if the record has none, as with currents of unknown gain."""
    if not (energy := record.get("energy")):
        return []
    places = int(np.clip(3 - np.floor(np.log10(max(energy["exchanged"], 1e-9))), 0, _MAX_DECIMALS))
    work, accounted, friction, stored = (
        f"{energy[key]:z.{places}f} J" for key in ("work", "accounted", "friction", "stored")
    )
    return [
        f"Energy: the drives did {work} of work, and the model accounts for {accounted} "
        f"({friction} lost in friction, {stored} stored)."
    ]


def model_lines(record: Record) -> list[str]:
    """Return lines on which parameters were fitted or dropped, and on two tests of the estimate.

    One test asks whether physically possible bodies explain the estimate. The other compares the estimate with the
    values in the machine file, if the file gives any.
    """
    counts, physical, test = record["counts"], record["physical"], record["prior_test"]
    lines = [
        f"{counted(counts['rigid'], 'base parameter')} of bodies and motors, and {counts['friction']} of friction.",
        *record["notes"],
    ]
    if record["hidden"]:
        lines.append(f"Dropped, because the noise hides them: {listing(record['hidden'], 14)}.")
    constrained = " The values are held to the nearest such bodies." * record["options"]["physical"]
    lines.append(
        f"Physically possible bodies {'can' if physical['possible'] else 'cannot'} explain the data.{constrained}"
    )
    lines += energy_lines(record)
    if test:
        lines.append(
            f"Against the file's {counted(test['count'], 'value')}: χ² {test['chi2']:.1f}, bound {test['bound']:.2f}."
        )
    return lines


def parameter_rows(record: Record) -> list[tuple[str, ...]]:
    """Return the cells of each fitted parameter: name, value, σ, unit, status, and what else it includes.

    A base parameter is a sum of physical parameters and is named after the first. The last cell has the other
    terms.
    """
    rows: list[tuple[str, ...]] = []
    for name, entry in record["parameters"].items():
        if name not in record["hidden"] and entry["std"] is not None:
            places, words = decimals_for_std(entry["std"], _MAX_DECIMALS), entry.get("stands_for", name)
            numbers = f"{entry['value']:z.{places}f}", f"± {entry['std']:.{places}f}"
            rows.append((name, *numbers, entry["unit"], entry["status"], words.removeprefix(name).strip()))
    return rows


def dynamics_summary(record: Record) -> str:
    """Return the text that a `DynamicsResult` prints: verdict, errors, parameters, and how the log was used."""
    rows = parameter_rows(record)
    shown = rows if len(rows) <= _MAX_PARAMETERS else [row for row in rows if row[4] != "weak"]
    lines = aligned_columns([("parameter", "value", "± σ", "", "status", "includes"), *shown], "<>><<<")
    lines += [f"(and {len(rows) - len(shown)} within 4 σ of zero; result.json has all)"] * (
        len(shown) < len(rows)
    )
    return paragraphs(
        verdict_lines(record, DYNAMICS_VERDICT_MEANINGS),
        error_lines(record),
        lines,
        model_lines(record),
        signal_lines(record),
    )
