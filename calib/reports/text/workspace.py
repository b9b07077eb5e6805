"""The summary of `calib analyze workspace`."""

from calib.files.records import Record
from calib.model.commanded_poses import POSE_UNITS
from calib.reports.text.formatting import format_number, paragraphs


def workspace_summary(record: Record) -> str:
    """Return the largest cube in the dextrous workspace, and whether the cube was proved or only sampled."""
    shape, (low, high) = ("line", "square", "cube")[len(record["coordinates"]) - 1], record["transmission"]
    centre = dict(zip(record["coordinates"], record["centre"], strict=True)) | record["at"]
    unit = POSE_UNITS[record["coordinates"][0]]
    why = (
        "that needs plain rods with one drive each, and no [cables]"
        if unit == "mm"
        else "there is no proof for angles"
    )
    lines = [
        f"{record['machine']}: transmission factors from {low:g} to {high:g}, within the joints' limits",
        f"Largest {shape}: edge {record['edge']:.3f} {unit}, centre "
        + ", ".join(f"{k} {v:z.3f}" for k, v in centre.items()),
    ]
    if record["method"] == "sampled":
        lines.append(f"SAMPLED every {format_number(record['spacing'], unit)}, not proved: {why}.")
    else:
        geometry = f"every geometry within {record['sigmas']:g} σ" if record["sigmas"] else "this geometry"
        lines.append(
            f"Proved by intervals for {geometry}. No edge above {record['bound']:.3f} mm can be proved."
        )
    if not record["edge"]:
        lines[1:] = [f"No {shape} is proved yet."]
    if not record["complete"]:
        lines.append(
            "The time limit was reached: this is what was proved so far. Raise --time-limit for more."
        )
    return paragraphs(lines)
