"""The words on how a machine can move: part of the summary of `calib show`, and `calib analyze assemblies`."""

from collections.abc import Iterator

from calib.errors import counted, listing
from calib.files.records import Record
from calib.model.commanded_poses import POSE, POSE_UNITS
from calib.reports.text.formatting import aligned_columns, format_number, paragraphs

# The most parameters that are named as straining the loops. More would fill the summary; the JSON has them all.
_MOST_NAMED = 12


def _motion_text(motion: Record) -> str:
    """Return words such as '1 translation and 2 rotations', followed by the pitches unless they are all zero."""
    counts = [counted(motion[f"{noun}s"], noun) for noun in ("translation", "rotation") if motion[f"{noun}s"]]
    text = " and ".join(counts) or "no motion"
    if any(round(pitch, 2) for pitch in motion["pitches"]):
        pitches = listing(format_number(round(pitch, 2) + 0.0, digits=4) for pitch in motion["pitches"])
        text += f". It advances along an axis as it turns about it. Principal pitches: {pitches} mm/rad"
    return text


def mobility_lines(record: Record) -> Iterator[str]:
    """Yield the sentences of `calib show` on the platform's motions and on redundant constraints."""
    mobility = record["mobility"]
    yield f"The platform has {_motion_text(mobility)}."
    if mobility["idle"]:
        yield f"Idle motions, which move only passive joints: {mobility['idle']}."
    sizes = [
        f"{name} by up to {format_number(size, POSE_UNITS[name])}"
        for name, size in mobility["parasitic"].items()
    ]
    if sizes:
        yield f"Parasitic motion: over the workspace, the other coordinates change {listing(sizes)}."
    elif len(record["coordinates"]) < len(POSE):
        yield "Parasitic motion: none."
    if not record["singularities"]:
        return
    count, straining = mobility["redundant_constraints"], mobility["straining"]
    if not straining:
        yield (
            f"Redundant constraints: {count or 'none'}."
            + " No parameter's error strains the loops." * bool(count)
        )
        return
    names = listing(straining, _MOST_NAMED)
    yield f"Redundant constraints: {count}. Errors of these parameters strain the loops: {names}."
    if mobility["most_strained"] is None:
        yield "With the file's values, no strain remains."
    else:
        strain = format_number(mobility["strain"], "mm")
        yield f"With the file's values, a strain of up to {strain} remains, at closure '{mobility['most_strained']}'."


def singularity_lines(record: Record) -> Iterator[str]:
    """Yield the sentences of `calib show` on the nearest singularities, and on the hold within the workspace."""
    if not (singularities := record["singularities"]):
        return
    for move, unit in (("translation", "mm"), ("rotation", "deg")):
        if not (nearest := singularities[move]):
            continue
        if nearest["distance"] is None:
            yield f"By {move}, no singularity was found within {nearest['searched']:.0f} {unit} of the home."
            continue
        place = ", ".join(f"{name} {round(nearest['pose'][name], 1):zg}" for name in record["coordinates"])
        yield (
            f"By {move}, the nearest found is a {nearest['type']} singularity {nearest['distance']:.1f} {unit} "
            f"from the home, at {place}"
            + ", which is past a joint's limit" * (not nearest["within_limits"])
            + "."
        )
    if workspace := singularities["workspace"]:
        if share := workspace["singular_share"]:
            yield f"About {max(share, 0.01):.0%} of the workspace is near a singularity or beyond one."
        else:
            yield (
                f"In the workspace, the platform is held at least {workspace['least_hold']:.0%} as firmly as around "
                "the home."
            )


def assemblies_summary(record: Record) -> str:
    """Return a table of the assemblies, and how the platform can move in the first of them."""
    entries = record["assemblies"]
    shown = [name for name in POSE if any(entry["pose"][name] for entry in entries)]

    def row(number: int, entry: Record) -> tuple[str, ...]:
        remarks = [
            "as 'calib fk'" * entry["forward"],
            f"{entry['singularity']} singularity" * bool(entry["singularity"]),
            "other mode" * (not entry["same_mode"]),
            "past a limit" * (not entry["within_limits"]),
        ]
        pose = (f"{entry['pose'][name]:z.3f}" for name in shown)
        return str(number), *pose, f"{entry['hold']:.0%}", ", ".join(filter(None, remarks))

    joints = ", ".join(f"{name} {value:z.6g}" for name, value in record["joints"].items())
    rows = [("", *shown, "hold", ""), *(row(number, entry) for number, entry in enumerate(entries, 1))]
    closing = ["Poses are in mm and degrees. The hold is 100% around the home, and 0% at a singularity."]
    if not all(entry["same_mode"] for entry in entries):
        closing.append(
            "In another mode of operation, the platform has left a coordinate that it normally keeps."
        )
    if motion := entries[0]["motion"]:
        closing.append(f"In assembly 1 the platform has {_motion_text(motion)}.")
    if not record["settled"]:
        closing.append(
            f"The search had not settled after {record['starts']} starts, so there may be more. "
            "Near a singularity, the platform may move freely through a whole range of poses."
        )
    count = f"{len(entries)} assembl{'y' if len(entries) == 1 else 'ies'}"
    return paragraphs(
        [f"{record['machine']}: {count} at {joints}"],
        aligned_columns(rows, ">" * (len(shown) + 2) + "<"),
        closing,
    )
