"""The summaries of `calib compare`, for two geometries and for two dynamics results."""

from calib.errors import listing
from calib.files.records import Record
from calib.identify.tool_quantity import POSITION, judged_first, judged_in
from calib.reports.text.formatting import aligned_columns, decimals_for_std, format_number, paragraphs
from calib.reports.text.machine import effect_label

# Rows in the table of changed parameters. More would bury the significant changes, and fewer could hide one; --json has
# them all. Chosen by judgement.
_MAX_PARAMETERS = 8

NOT_MODELLED = (
    "An effect marked - is not modelled there, which does not show that the machine was free of it. "
    "It counts in the tool's movement, and the parameters may have taken up part of it."
)


def comparison_summary(record: Record) -> str:
    """Return how far the tool moves between two geometries, and whether their error bars explain that.

    A table follows, with the parameters whose change is largest relative to its σ, and one with the effects.
    """

    judged = judged_in(record)
    expected = record["expected" if judged is POSITION else "expected_orientation"]
    place = "x = {x:z.0f}, y = {y:z.0f}, z = {z:z.0f} mm"
    if judged is not POSITION:
        place = "roll = {roll:z.0f}, pitch = {pitch:z.0f}, yaw = {yaw:z.0f} deg"

    def movement(part: Record) -> str:
        return "; ".join(
            f"{format_number(part[key]['rms'], unit)} rms, {format_number(part[key]['worst'], unit)} worst"
            for key, unit, _ in judged_first(record)
            if key == judged.name or (part[key] and part[key]["worst"] > 1e-6)
        )

    judgement = (
        "They agree within their error bars"
        if record["within_error_bars"]
        else "They differ beyond their error bars"
    )
    lines = [
        f"The tool moves by {movement(record)}",
        f"  worst at {place.format(**record['worst_at'])}",
        f"  with the change of frames left in: {movement(record['with_frames'])}",
        f"{judgement}: two independent fits would differ by {format_number(expected, judged.unit)} rms."
        if expected
        else "There are no error bars to set that against.",
    ]
    changed = {name: p for name, p in record["parameters"].items() if p["first"] != p["second"]}
    by_significance = sorted(
        changed, key=lambda n: -abs(changed[n]["second"] - changed[n]["first"]) / (changed[n]["std"] or 1e-9)
    )
    rows = [("parameter", "first", "second", "change", "± σ", "")]
    for name in by_significance[:_MAX_PARAMETERS]:
        p = changed[name]
        places = decimals_for_std(p["std"] or 0.001)
        numbers = (
            f"{p['first']:z.{places}f}",
            f"{p['second']:z.{places}f}",
            f"{p['second'] - p['first']:+z.{places}f}",
        )
        rows.append((name, *numbers, f"± {p['std']:.{places}f}", p["unit"]))
    return paragraphs(
        lines, aligned_columns(rows, "<>>>><") if changed else [], *_effect_paragraphs(record["effects"])
    )


def _effect_paragraphs(effects: list[Record]) -> list[list[str]]:
    """Return the table of the effects' sizes, and a caution if the two do not model the same ones."""
    if not effects:
        return []
    rows, one_sided = [("effect", "first", "second", "change", "± σ", "")], False
    for effect in effects:
        first, second, std = effect["first"], effect["second"], effect["std"]
        places = decimals_for_std(std or max(abs(first or 0), abs(second or 0)) / 10)
        before, after = ("-" if size is None else f"{size:z.{places}f}" for size in (first, second))
        change = "-" if None in (first, second) else f"{second - first:+z.{places}f}"
        one_sided |= None in (first, second)
        label = effect_label(effect["name"], effect["joint"])
        rows.append((label, before, after, change, f"± {std:.{places}f}" * bool(std), effect["unit"]))
    return [aligned_columns(rows, "<>>>><"), [NOT_MODELLED] * one_sided]


def payload_summary(record: Record) -> str:
    """Return the payload that the second result carries beyond the first, and any change in friction."""
    payload, centre = record["payload"], record["centre"]
    mass = payload.get("mass")
    lines = [
        f"Payload: {format_number(mass['value'], '', 4)} ± {format_number(mass['std'], 'kg', 2)}"
        if mass
        else "The logs do not show a payload's mass."
    ]
    if centre:
        lines.append(f"  centre on the platform: {', '.join(f'{k} {v:z.1f}' for k, v in centre.items())} mm")
    conclusion = (
        "A payload explains the whole change"
        if record["explained"]
        else "The bodies have changed beyond a payload"
    )
    lines.append(f"{conclusion} (χ² {record['chi2']:.1f}, bound {record['bound']:.1f}).")
    return paragraphs(
        lines, [f"Friction that has changed: {listing(record['friction_changed'], 12) or 'none'}."]
    )
