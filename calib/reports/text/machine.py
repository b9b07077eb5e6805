"""The summary of `calib show`."""

from calib.errors import counted
from calib.files.records import Record
from calib.reports.text.formatting import aligned_columns, format_number, paragraphs
from calib.reports.text.mobility import mobility_lines, singularity_lines


def effect_label(name: str, joint: str | None) -> str:
    """Return the words for an effect of a joint, or of the whole machine."""
    return f"{name} of {joint or 'the machine'}"


def _cable_lines(cables: Record) -> list[str]:
    """Return the lines on the tensions at the reference configuration, and on what the cables cannot hold."""
    load = "a weightless platform" if cables["mass"] is None else f"a platform of {cables['mass']:g} kg"
    tensions = ", ".join(f"{force:.4g}" for force in (cables["home_tensions"] or {}).values())
    return [
        f"Within their tension limits, the cables cannot hold {load} in {cables['not_held']:.1%} of the workspace, "
        f"and at {cables['corners_not_held']} of its {cables['corners']} corners.",
        f"At home, the central tensions in {', '.join(cables['limits'])} are {tensions} N."
        if tensions
        else "They cannot hold it at home.",
        *["To allow for its weight, give bodies.platform.mass under [dynamics]."] * (cables["mass"] is None),
    ]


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
            + f"{counted(record['welds'], 'weld')}, " * bool(record["welds"])
            + f"{counted(record['passive'], 'passive joint')}; {record['free']} of "
            f"{counted(record['parameters'], 'parameter')} free.",
            f"Home: {values(record['home_pose'])}",
            f"  at {values(record['home_joints'])}",
            f"Workspace: {spans}",
        ],
        mobility_lines(record),
        singularity_lines(record),
        aligned_columns([("effect", "size", ""), *effects], "<><") if effects else [],
        _cable_lines(record["cables"]) if record["cables"] else [],
        record["notes"],
    )
