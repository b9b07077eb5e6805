"""The summary of a geometry fit, sized for one screen, and the parts of it that the HTML report reuses."""

from collections import Counter, defaultdict

from calib.errors import counted
from calib.files.records import Record
from calib.identify.tool_quantity import judged_first
from calib.measurements.instrument_scale import INSTRUMENT_SCALE
from calib.reports.parameters import free_parameters, parameter_cells, shown_std
from calib.reports.text.bound import NOTABLE_EXTRAPOLATION, bound_lines
from calib.reports.text.common import GEOMETRY_VERDICT_MEANINGS, unused_lines, verdict_lines
from calib.reports.text.effects import effect_lines
from calib.reports.text.formatting import aligned_columns, format_number, paragraphs

# All of these values were chosen by judgement, and affect only what is printed.

# Lines that the summary aims for; the table of parameters shrinks to fit. More would scroll the verdict off the screen,
# and fewer would list fewer parameters. tests/procedures/test_commands.py holds a summary to 40 lines.
_SCREEN_LINES = 36
# Parameters listed however long the rest of the summary is. Fewer would say little, and more would overrun the screen.
_MIN_PARAMETERS = 6
# Parameters listed however short the rest is. More would bury the significant changes, and fewer could hide one.
_MAX_PARAMETERS = 15
# Unidentifiable combinations named for each piece of advice. More make a long sentence, and fewer hide the pattern.
_MAX_UNIDENTIFIABLE = 3
# The fits of two halves of the data can disagree too little for a warning, and still enough for a remark. The remark
# needs a distance of more than this many times the predicted scatter. Less would remark on harmless differences, and
# more would hide error bars that are too small.
_NOTABLE_HALVES_RATIO = 2
# The remark also needs a p-value under this, the customary 5 %. A larger value would more often remark on noise, and a
# smaller one would leave few cases that the warning does not already cover.
_NOTABLE_HALVES_CHANCE = 0.05
# A coordinate of the tool offset counts as not determined above this σ in mm, the default tolerance of a drawing. A
# larger value prints offsets that a ruler would better, and a smaller one hides usable offsets of large machines.
_MAX_TOOL_OFFSET_STD = 5.0


def fit_summary(record: Record) -> str:
    """Return the text that a `Result` prints: verdict, errors, parameters, identifiability and tables."""
    tables = [line for table in record["tables"] for line in table_lines(record, table)] + record["notes"]
    if search := record["search"]:
        (_, first), *_, (_, searched), (spent, last) = search["history"]
        tables.append(
            f"Search ({search['method']}): misfit {format_number(first)} → {format_number(searched)} → "
            f"{format_number(last, 'mm')} after descents; {spent} evaluations"
        )
    others = (
        verdict_lines(record, GEOMETRY_VERDICT_MEANINGS),
        [*bound_lines(record), *error_lines(record)],
        effect_lines(record),
        _identifiability_lines(record),
        tables,
    )
    # The text has one line more than it has line breaks, and the table adds a header, a footnote and an empty line.
    spare_lines = _SCREEN_LINES - paragraphs(*others).count("\n") - 4
    max_rows = min(max(spare_lines, _MIN_PARAMETERS), _MAX_PARAMETERS)
    return paragraphs(*others[:3], _parameter_lines(record, max_rows), *others[3:])


def error_lines(record: Record) -> list[str]:
    """Return one line on the rms error of the measured rows, then lines on the uncertainty at the tool."""
    unit, errors, tool = record["rms_unit"], record["rms"], record["tool"]
    why_not, halves = record["validation"]["not_held_out"], record["validation"]["halves"]
    held_out = (
        f"no held-out figure ({why_not})"
        if why_not
        else f"{format_number(errors['held_out'], unit)} on held-out rows"
    )
    if errors.get("held_out_blocks") is not None:
        held_out += f", {format_number(errors['held_out_blocks'], unit)} on blocks"
    lines = [
        f"Error (rms): {format_number(errors['before'], unit)} before, "
        f"{format_number(errors['after'], unit)} after, {held_out}",
    ]
    sizes = [
        f"{format_number(tool[key]['typical'], unit, 2)} typical, {format_number(tool[key]['worst'], unit, 2)} worst"
        for key, unit, _ in judged_first(tool)
        if tool[key]
    ]
    lines.append(
        f"Tool uncertainty (σ): {'; '.join(sizes) or 'not known, since no free parameter moves the tool'}"
    )
    where = f"  over {tool['workspace']}" + ", after setting work and tool offsets" * tool["frames_removed"]
    lines.append(
        where
        + f"; {tool['beyond_data']:.0%} of it lies beyond the data"
        * (tool["beyond_data"] >= NOTABLE_EXTRAPOLATION and not (record.get("bound") or {}).get("readings"))
    )
    if tool["position_without_scale"] is not None:
        lines.append(
            f"  {format_number(tool['position_without_scale'], 'mm', 2)} typical once the overall size is known"
        )
    if wander := tool.get("centre_wander"):
        lines.append(_wander_line(wander))
    if (
        halves
        and halves["ratio"] > _NOTABLE_HALVES_RATIO
        and halves["chance"] < _NOTABLE_HALVES_CHANCE
        and "model-limited" not in (w["code"] for w in record["warnings"])
    ):
        lines.append(
            f"  Halves of the data disagree by {halves['ratio']:.2g} σ: the model, not the noise, limits this."
        )
    return lines


def _wander_line(wander: Record) -> str:
    """Return the line on the centre of a machine that only rotates. A wander within its own σ is not stated."""
    typical, worst, std = (format_number(wander[key], "mm", 2) for key in ("rms", "worst", "std"))
    if wander["rms"] <= wander["std"]:
        return f"Wander of the centre: not determined; it is uncertain by {std} rms (σ)"
    return f"Wander of the centre: {typical} rms, {worst} worst; it is uncertain by {std} rms (σ)"


def _parameter_lines(record: Record, max_rows: int) -> list[str]:
    """Return the table of the `max_rows` free parameters that changed most relative to σ, in the file's order."""
    if not (free := free_parameters(record)):
        return ["No parameter is free."]

    def significance(name: str) -> float:
        return abs(free[name]["value"] - free[name]["nominal"]) / (shown_std(record, name) or 1)

    chosen = set(sorted(free, key=significance, reverse=True)[:max_rows])
    rows = [("parameter", "nominal", "value", "change", "± σ", "", "status")]
    more = (
        [f"(the {max_rows} clearest changes; result.json has all {len(free)})"]
        if len(free) > max_rows
        else []
    )
    return (
        aligned_columns(
            [*rows, *(parameter_cells(record, name) for name in free if name in chosen)], "<>>>><<"
        )
        + more
    )


def rank_line(record: Record) -> str:
    """Return a line with the rank of the fit, and with how many parameters have each status."""
    statuses = Counter(entry["status"] for entry in free_parameters(record).values())
    counts = ", ".join(f"{count} {status}" for status, count in statuses.most_common()) or "none is free"
    return (
        f"The data see {record['rank']} of {counted(record['free'], 'free direction')}. Parameters: {counts}."
    )


def unidentifiable_sentences(record: Record, max_listed: int) -> list[str]:
    """Return sentences on the combinations of parameters that the measurements do not determine.

    Combinations that share their advice form one sentence, which names `max_listed` of them and counts the rest.
    The advice is left out if the summary already gives it as the next step.
    """
    by_advice = defaultdict(list)
    for combination in record["unseen"]:
        by_advice[combination["mend"]].append(combination["message"])
    sentences = []
    for advice, messages in by_advice.items():
        rest = [f"{len(messages) - max_listed} more alike"] if len(messages) > max_listed else []
        sentences.append(
            "; ".join(messages[:max_listed] + rest) + "." + f" {advice}" * (advice != record["next_step"])
        )
    return sentences


def _identifiability_lines(record: Record) -> list[str]:
    return [
        rank_line(record),
        *(f"  - {sentence}" for sentence in unidentifiable_sentences(record, _MAX_UNIDENTIFIABLE)),
    ]


def table_lines(record: Record, table: Record) -> list[str]:
    """Return lines on one table: rows used, noise, the marker's position, and the parts that went unused."""
    noise = ", ".join(
        f"{format_number(group['sigma'], group['unit'], 2)}{' (declared)' * group['declared']}"
        for group in table["noise"]
    )
    line = f"{table['file']}: {table['kind']}, {table['used']} of {counted(table['rows'], 'row')} used, noise {noise}"
    if len(record["tables"]) > 1:
        errors = table["rms"]
        line += (
            f", rms {format_number(errors['before'])} → {format_number(errors['after'], table['rms_unit'])}"
        )
    return [line, *_marker_lines(record, table["setup"]), *_scale_lines(table["setup"]), *unused_lines(table)]


def _marker_lines(record: Record, setup: Record) -> list[str]:
    """Return a line with the fitted position of the reflector or marker on the platform, if the table has just one.

    If the marker is at the tool's point, this position is the tool offset to set in the controller. A coordinate that
    the measurements leave open is not printed. The σ are widened by any disagreement between halves of the data.
    """
    if "target_x" not in setup:
        return []
    halves = record["validation"]["halves"]
    factor = max(halves["ratio"], 1) if halves and halves["chance"] < _NOTABLE_HALVES_CHANCE else 1
    known, unknown = [], []
    for axis in "xyz":
        entry = setup[f"target_{axis}"]
        # Results that were stored by the first release have only the plain σ.
        if (std := factor * entry.get("std_without_frames", entry["std"])) > _MAX_TOOL_OFFSET_STD:
            unknown.append(axis)
        else:
            digits = 1 if std >= 1 else 2 if std >= 0.1 else 3
            known.append(f"{axis} {entry['value']:z.{digits}f} ± {max(std, 0.001):.{digits}f}")
    if not known:
        return ["  the target's place on the platform is not determined: measure the tool offset separately"]
    rest = f"; {' and '.join(unknown)} not determined" * bool(unknown)
    return [f"  target on the platform, the tool offset if it is the tool: {', '.join(known)} mm{rest}"]


def _scale_lines(setup: Record) -> list[str]:
    """Return a line with the instrument's scale, if it was fitted."""
    if not (scale := setup.get(INSTRUMENT_SCALE)):
        return []
    return [f"  instrument's scale (length read over true length): {scale['value']:.6f} ± {scale['std']:.6f}"]
