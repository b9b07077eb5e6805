"""The summaries of `calib check`, for a geometry and for dynamics."""

from calib.errors import counted
from calib.files.records import Record
from calib.reports.text.bound import bound_check_lines
from calib.reports.text.common import unused_lines
from calib.reports.text.dynamics import drive_lines, energy_lines, signal_lines
from calib.reports.text.formatting import format_number, line_ranges, paragraphs


def check_summary(record: Record) -> str:
    """Return the errors of a geometry on new measurements, with PASS or FAIL if a tolerance was given."""
    unit, errors, worst = record["rms_unit"], record["rms"], record["worst"]
    used = f"{record['file']}: {record['kind']}, {record['used']} of {counted(record['rows'], 'row')} used"
    lines = [
        ", ".join(filter(None, [used, record["setup"]])),
        *unused_lines(record),
        f"Error (rms): {format_number(errors['before'], unit)} nominal, "
        f"{format_number(errors['after'], unit)} calibrated",
        f"Largest error: {format_number(worst['error'], unit)}, on line {worst['line']}",
        *bound_check_lines(record),
        *(f"  ! {warning['message']}" for warning in record["warnings"]),
        *(f"Next: {warning['mend']}" for warning in record["warnings"][:1]),
    ]
    if record["passed"] is not None:
        over = record["over_tolerance"]
        outcome = _pass_or_fail(record, "row", f"{counted(len(over), 'row')} ({line_ranges(over)})")
        lines.append(f"{outcome} the tolerance of {record['tolerance']:g} {unit}")
        if (encoders := record.get("encoders_only")) and encoders["rms_unit"] != unit:
            lines.append(
                f"The tolerance does not apply to the encoders, whose errors are in {encoders['rms_unit']}."
            )
    return paragraphs(lines)


def dynamics_check_summary(record: Record) -> str:
    """Return each drive's force error on another log, with PASS or FAIL if a tolerance was given."""
    lines = drive_lines(record, {"before": "without a model", "after": "identified"})
    lines += energy_lines(record)
    if record["rms"]["after"] > record["rms"]["before"]:
        lines.append("The model does worse than none: check the units and signs of both logs.")
    if record["passed"] is not None:
        lines.append(f"{_pass_or_fail(record, 'drive', 'a drive is')} {record['tolerance']:g}")
    return paragraphs(signal_lines(record), lines)


def _pass_or_fail(record: Record, checked: str, failed: str) -> str:
    """Return the last line of a check up to its tolerance. `checked` is a noun, and `failed` says what is too large."""
    return f"PASS: every {checked} is within" if record["passed"] else f"FAIL: {failed} beyond"
