"""The summaries of a plan of poses and of an error budget."""

from calib.errors import counted, listing
from calib.files.records import Record
from calib.identify.tool_quantity import POSITION, judged_in
from calib.reports.text.formatting import aligned_columns, format_number, paragraphs

# Parameters listed in an error budget. More would overrun the screen with tiny shares, and fewer could hide one that
# matters; --json has them all. A round value chosen by judgement.
_MAX_PARAMETERS = 20


def plan_summary(record: Record) -> str:
    """Return the tool error that a plan predicts, and how that error falls with the number of poses."""
    unit = judged_in(record).unit
    head = (
        f"Predicted error of the tool (rms): {format_number(record['error'], unit, 2)} after "
        f"{counted(record['count'], 'pose')}, {format_number(record['before'], unit, 2)} before"
    )
    rows = [
        ("poses", *(str(point["count"]) for point in record["curve"])),
        (unit, *(format_number(p["error"], digits=2) for p in record["curve"])),
    ]
    return paragraphs([head], aligned_columns(rows, "<" + ">" * len(record["curve"])), record["notes"])


def _budget_error_lines(record: Record) -> list[str]:
    def sizes(entry: Record, unit: str) -> str:
        return f"{format_number(entry['rms'], unit)} rms, {format_number(entry['worst'], unit)} where it is worst"

    if judged_in(record) is POSITION:
        orientation = f"; {format_number(record['orientation'], 'deg')} rms" * (record["orientation"] > 1e-9)
        return [f"Error of the tool: {sizes(record['position'], 'mm')}{orientation}"]
    angles = {"rms": record["orientation"], "worst": record["worst_orientation"]}
    position = f"; {format_number(record['position']['rms'], 'mm')} rms" if record["position"] else ""
    wander = record["centre_wander"] and sizes(record["centre_wander"], "mm")
    return [
        f"Error of the tool: {sizes(angles, 'deg')}{position}",
        f"Wander of the centre: {wander or 'not known, since these parameters cannot cause any'}",
    ]


def budget_summary(record: Record) -> str:
    """Return the tool's error, the parameters by their share of it, and those that a calibration can hold fixed."""
    entries, has_required_accuracy, unit = (
        record["parameters"],
        record["target"] is not None,
        judged_in(record).unit,
    )
    head = [f"{record['machine']}, over {record['workspace']}", *_budget_error_lines(record)]
    rows = [
        (
            "parameter",
            f"{unit} per unit",
            "at worst",
            "tolerance (σ)",
            "share",
            *[f"for {record['target']} {unit}"] * has_required_accuracy,
            "",
        )
    ]
    for name in sorted(entries, key=lambda name: -entries[name]["share"])[:_MAX_PARAMETERS]:
        p = entries[name]
        numbers = (format_number(p[key]) for key in ("sensitivity", "worst_sensitivity", "tolerance"))
        rows.append(
            (
                name,
                *numbers,
                f"{p['share']:.1%}",
                *[format_number(p["wanted"], digits=2)] * has_required_accuracy,
                p["unit"],
            )
        )
    more = [f"(and {len(entries) - _MAX_PARAMETERS} with smaller shares; --json has all)"] * (
        len(entries) > _MAX_PARAMETERS
    )
    dependent = [name for name, p in entries.items() if p["acts_like"] is not None]
    tail = f"{len(record['independent'])} of {counted(len(entries), 'parameter')} are independent."
    tail += f" The others can be fixed in a calibration: {listing(dependent, 30)}." * bool(dependent)
    return paragraphs(head, aligned_columns(rows, "<" + ">" * (len(rows[0]) - 2) + "<") + more, [tail])
