"""The sentences on the error bound, for the summaries of a fit and of a check."""

from calib.files.records import Record
from calib.identify.tool_quantity import POSITION, judged_first, judged_in
from calib.reports.text.formatting import format_number

# The share of the workspace, or of a check's rows, outside the measured region from which a summary mentions it. With
# less, nearly every fit would mention a few corners. With more, real extrapolation would go unmentioned. Chosen by
# judgement.
NOTABLE_EXTRAPOLATION = 0.05


def bound_lines(record: Record) -> list[str]:
    """Return the bound of a fit, where it holds, and what is known elsewhere. An older result has no such lines."""
    if not (bound := record.get("bound")):
        return []
    judged = judged_in(record["tool"])
    sizes = [
        format_number(bound[key], unit, 2)
        for key, unit, _ in judged_first(record["tool"])
        if bound[key] is not None
    ]
    readings = ", ".join(
        format_number(entry["bound"], entry["unit"], 2)
        + f" in {entry['file']}" * (len(bound["readings"]) > 1)
        for entry in bound["readings"]
    )
    has_bound = bound[judged.name] is not None
    if has_bound:
        lines = [f"Error bound: 95% of new poses in the measured region will be within {' and '.join(sizes)}"]
    else:
        lines = [f"Error bound: none for the tool's {judged.name} ({bound['why_not']})"]
    if readings and not bound["measured" if judged is POSITION else "orientation_measured"]:
        missing = "position" if judged is POSITION else "whole orientation"
        derived = f"this is derived, since the tool's {missing} was not measured; " * has_bound
        lines.append(f"  {derived}95% of new readings will be within {readings}")
    if has_bound and bound["position"] is None:
        lines.append(f"  there is none for the tool's position ({bound['why_not']})")
    if sizes or readings:
        spans = (
            f"{name} {_rounded(low)} to {_rounded(high)}" for name, (low, high) in bound["region"].items()
        )
        lines.append(f"  measured region: {', '.join(spans)}")
        if (outside := bound["outside"])["share"] >= NOTABLE_EXTRAPOLATION:
            sigma = outside[f"worst_{judged.name}_std"]
            lines.append(
                f"  no bound holds in the {outside['share']:.0%} of the workspace outside it"
                + f", where the geometry alone is uncertain by up to {format_number(sigma, judged.unit, 2)} (σ)"
                * (sigma is not None)
            )
    return lines


def _rounded(value: float) -> str:
    return f"{value:z.0f}" if abs(value) >= 10 else f"{value:z.1f}"


def bound_check_lines(record: Record) -> list[str]:
    """Return how many rows of a check are within the result's bound."""
    if not (bound := record["bound"]) or bound["within"] is None:
        return []
    limit = format_number(bound["limit"], record["rms_unit"], 2)
    line = f"Error bound: {bound['within']:.0%} of the rows are within {limit}"
    if (angles := bound["orientation"]) and angles["within"] is not None:
        line += f", and {angles['within']:.0%} within {format_number(angles['limit'], 'deg', 2)}"
    lines = [f"{line} (about 95% expected)"]
    if bound["outside_region"] >= NOTABLE_EXTRAPOLATION:
        lines.append(
            f"  {bound['outside_region']:.0%} of the rows lie outside the measured region, where no bound holds"
        )
    return lines
