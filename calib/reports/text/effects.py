"""The lines of a summary on the fitted effects."""

from itertools import groupby

from calib.errors import listing
from calib.files.records import Record
from calib.reports.text.formatting import decimals_for_std, format_number

# The look-alikes that are named for one effect. More would be no help in telling them apart. Chosen by judgement.
_MAX_ALIKE = 2

_TITLES = {
    "scale": "scale",
    "backlash": "backlash",
    "cyclic": "cyclic error (amplitude)",
    "curve": "error curve (rms)",
    "compliance": "compliance (rms of the sag)",
    "thermal": "thermal growth",
}
# For sizes that are fractions, the factor and the unit in which they are shown.
_FRACTIONS = {"": (100.0, "%"), "1/K": (1e6, "ppm/K")}


def effect_lines(record: Record) -> list[str]:
    """Return a line for each type of effect, with its sizes and its gain, and then what the data cannot tell apart."""
    if not (effects := record.get("effects")):
        return []
    is_validated = effects[0]["gain"] is not None
    lines = ["Effects" + ", each with what it gains on held-out blocks" * is_validated + ":"]
    for name, group in groupby(effects, key=lambda effect: effect["name"]):
        own = list(group)
        gain = f"; gains {format_number(own[0]['gain_of_all_joints'], record['rms_unit'], 2)}" * is_validated
        lines.append(f"  {_TITLES[name]}: {', '.join(map(_size_text, own))}{gain}")
    doubts = [
        f"{_subject(effect)} from {' or '.join(map(_subject, effect['alike'][:_MAX_ALIKE]))}"
        for effect in effects
        if effect["alike"]
    ]
    if doubts:
        lines.append(
            f"  The measurements cannot tell {listing(doubts, 3).replace(', ', '; ')}. "
            "Either corrects the measured region, but only the right one holds elsewhere."
        )
    return lines


def _subject(effect: Record) -> str:
    return f"{effect['name']} in {effect['joint'] or 'the whole machine'}"


def _size_text(effect: Record) -> str:
    factor, unit = _FRACTIONS.get(effect["unit"], (1.0, effect["unit"]))
    size, std = factor * effect["size"], factor * effect["std"]
    decimals, period = decimals_for_std(std), effect["fitted"].get("period")
    every = f" every {period:.4g}" if period else ""
    return f"{effect['joint'] or 'whole machine'} {size:z.{decimals}f} ± {std:.{decimals}f} {unit}{every}"
