"""The summary of `calib show`."""

from calib.errors import counted
from calib.files.records import Record
from calib.reports.text.formatting import aligned_columns, format_number, paragraphs


def effect_label(name: str, joint: str | None) -> str:
    """Return the words for an effect of a joint, or of the whole machine."""
    return f"{name} of {joint or 'the machine'}"


def machine_summary(record: Record) -> str:
    """Return a machine's degrees of freedom, parts, reference configuration, workspace and effects.

    These are the facts that a mistake in the machine file is most likely to change.
    """

    def values(named: Record) -> str:
        return ", ".join(f"{name} {value:z.6g}" for name, value in named.items())

    spans = ", ".join(
        f"{name} {low:z.4g} to {high:z.4g}" for name, (low, high) in record["workspace"].items()
    )
    effects = [
        (effect_label(e["name"], e["joint"]), format_number(e["size"]), e["unit"]) for e in record["effects"]
    ]
    return paragraphs(
        [
            f"{record['name']} ({record['kind']})",
            f"Freedoms: {record['freedoms']} ({', '.join(record['coordinates'])}). Sensors: "
            f"{record['sensors']}. Redundancy: {record['redundancy']}.",
            f"{counted(record['rods'], 'rod')}, {counted(record['balls'], 'ball')}, "
            f"{counted(record['passive'], 'passive joint')}; {record['free']} of "
            f"{counted(record['parameters'], 'parameter')} free.",
            f"Home: {values(record['home_pose'])}",
            f"  at {values(record['home_joints'])}",
            f"Workspace: {spans}",
        ],
        aligned_columns([("effect", "size", ""), *effects], "<><") if effects else [],
        record["notes"],
    )
