"""Read and write the [[effects]] of a machine file. docs/effects.md lists the keys."""

import re
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from calib.arrays import Array
from calib.errors import suggest
from calib.files.toml_document import Section
from calib.model.effects.conditions import TEMPERATURES
from calib.model.effects.kinds import KINDS, Backlash, Compliance, Curve, Cyclic, Effect, Scale, Thermal
from calib.model.effects.loads import load_names
from calib.model.effects.machine_effects import Wanted
from calib.model.structure import Structure

# The most effects in a file and the most entries in a curve, as docs/conventions.md states. They bound the work that a
# file can cause. Both are round values, chosen by judgement to be far above what a fit writes.
_MAX_EFFECTS = 1000
_MAX_CURVE_ENTRIES = 10_000
# The significant digits of an effect's largest size in a file. More only make a curve harder to read.
_DIGITS = 7
# The largest error of scale. Beyond it, a reading would hardly determine the joint's value, and it is more likely that
# the factor itself was written in place of its error.
_LARGEST_SCALE_ERROR = 0.5
# The entries of a curve on each line of the file.
_PER_LINE = 8

# For each effect, the keys that hold its sizes, and those that give its form.
_KEYS = {
    "scale": (("size",), ("about",)),
    "backlash": (("size",), ()),
    "cyclic": (("cosine", "sine"), ("period", "measured", "repeat")),
    "curve": (("errors",), ("start", "step", "repeat")),
    "compliance": (("own_weight", "payload"), ("reference",)),
    "thermal": (("shift", "growth"), ("reference", "about")),
}
_EXPLANATIONS = {
    "scale": "The error is size * (reading - about).",
    "backlash": "The size is the motion that is lost in a reversal.",
    "cyclic": "The error is a wave along the joint's travel.",
    "curve": "The errors are those at the readings start, start + step, and so on.",
    "compliance": "Each size multiplies the load, in N or N·m, that 1 kg at that point puts on the joint.",
    "thermal": "The sizes are for each kelvin above the reference, which is in °C.",
}


def read_effects(structure: Structure, document: Section) -> tuple[list[Effect], list[Wanted]]:
    """Return the effects that have sizes, and those that are left for a fit to find."""
    sections = document.sections("effects")
    if len(sections) > _MAX_EFFECTS:
        cause = f"there are {len(sections)} effects, and at most {_MAX_EFFECTS} are read"
        raise document.error(cause, "Remove some.", "effects")
    entries = [_read_effect(structure, section) for section in sections]
    return [e for e in entries if isinstance(e, Effect)], [e for e in entries if isinstance(e, Wanted)]


def _read_effect(structure: Structure, section: Section) -> Effect | Wanted:
    section.require_case(("name", "joint"))
    name, joint = section.get("name", str, "").strip().lower(), section.get("joint", str, "")
    if name not in KINDS:
        cause = f"unknown effect '{name:.40}'" if name else "the effect has no 'name'"
        raise section.error(cause, suggest(name, KINDS), *["name"] * bool(name))
    if joint and joint not in structure.joints:
        raise section.error(f"unknown joint '{joint:.40}'", suggest(joint, structure.joints), "joint")
    size_keys, form_keys = _KEYS[name]
    section.require_known_keys(("name", "joint", *size_keys, *form_keys))
    if section.values.keys() <= {"name", "joint"}:
        return Wanted(name, joint)
    if not any(key in section.values for key in size_keys):
        mend = "Add it, or keep only 'name' and 'joint' for a fit to find the effect."
        raise section.error(f"the {name} effect has no '{size_keys[-1]}'", mend)
    if not joint and (name != "thermal" or not section.values.keys().isdisjoint(("shift", "about"))):
        raise section.error(f"the {name} effect has no 'joint'", f'Add joint = "{structure.joints[0]}".')
    return _READERS[name](structure, section, joint)


def _numbers(section: Section, *keys: str) -> Array:
    return np.array([section.number(key) or 0.0 for key in keys])


def _required(section: Section, key: str, positive: bool = False) -> float:
    if (value := section.number(key, positive)) is None:
        raise section.error(f"the effect has no '{key}'", f"Add {key} = ...")
    return value


def _read_scale(_: Structure, section: Section, joint: str) -> Effect:
    if abs(size := _required(section, "size")) > _LARGEST_SCALE_ERROR:
        mend = "Give only the error, such as 0.002 for a joint that moves 0.2 % further than it reads."
        raise section.error(f"the size of a scale effect is {size:g}", mend, "size")
    return Scale(joint, np.array([size]), section.number("about") or 0.0)


def _read_cyclic(_: Structure, section: Section, joint: str) -> Effect:
    measured = None
    if "measured" in section.values:
        low, high = section.numbers("measured", 2)
        measured = (low, high)
        if low >= high:
            raise section.error(
                "'measured' is not a range", "Write measured = [lowest, highest].", "measured"
            )
    sizes, period = _numbers(section, "cosine", "sine"), _required(section, "period", positive=True)
    if 2 * np.pi * np.linalg.norm(sizes) > _LARGEST_SCALE_ERROR * period:
        mend = "Give the wave and its period in the unit of the reading."
        raise section.error("the cyclic error changes nearly as fast as the joint moves", mend, "period")
    if (repeat := section.number("repeat", positive=True)) and not measured:
        mend = "Add measured = [lowest, highest], or remove 'repeat'."
        raise section.error("a cyclic error can have 'repeat' only with 'measured'", mend, "repeat")
    return Cyclic(joint, sizes, period, measured, repeat)


def _read_curve(_: Structure, section: Section, joint: str) -> Effect:
    count = len(section.get("errors", list))
    if not 2 <= count <= _MAX_CURVE_ENTRIES:
        raise section.error(f"the curve has {count} errors", f"Give 2 to {_MAX_CURVE_ENTRIES}.", "errors")
    curve = Curve(
        joint,
        np.array(section.numbers("errors", count)),
        _required(section, "start"),
        _required(section, "step", positive=True),
        section.number("repeat", positive=True),
    )
    if curve.repeat and not curve.is_closed and count * curve.step > curve.repeat:
        mend = "End the table one step before it repeats, or remove 'repeat'."
        raise section.error(f"the curve is longer than its repeat of {curve.repeat:g}", mend, "repeat")
    if np.abs(np.diff(curve.sizes)).max() > _LARGEST_SCALE_ERROR * curve.step:
        mend = "Give the true value minus the reading, in the unit of the reading."
        raise section.error("the curve's errors change nearly as fast as the joint moves", mend, "errors")
    return curve


def _read_compliance(structure: Structure, section: Section, joint: str) -> Effect:
    own, carried = section.section("own_weight"), section.section("payload")
    for table in (own, carried):
        table.require_known_keys(load_names(structure), "point")
    sizes = np.concatenate([_numbers(table, *table.values) for table in (own, carried)])
    if not sizes.size:
        mend = "Add one, as in own_weight = { platform = 0.01 }."
        raise section.error("the compliance effect names no point", mend)
    if (reference := section.number("reference")) and reference < 0:
        mend = "Give the mass that the tool carried, or 0 for none."
        raise section.error(f"the reference payload is {reference:g} kg", mend, "reference")
    return Compliance(joint, sizes, tuple(own.values), tuple(carried.values), reference)


def _read_thermal(_: Structure, section: Section, joint: str) -> Effect:
    sizes = _numbers(section, *["shift"] * bool(joint), "growth")
    if abs(sizes[-1]) > _LARGEST_SCALE_ERROR:
        mend = "Give a fraction for each kelvin, such as 11.5e-6 for steel."
        raise section.error(f"the thermal growth is {sizes[-1]:g}", mend, "growth")
    if not TEMPERATURES[0] <= (reference := _required(section, "reference")) <= TEMPERATURES[1]:
        raise section.error(f"the reference temperature is {reference:g} °C", "Give it in °C.", "reference")
    return Thermal(joint, sizes, reference, section.number("about") or 0.0)


_READERS: dict[str, Callable[[Structure, Section, str], Effect]] = {
    "scale": _read_scale,
    "backlash": lambda _, section, joint: Backlash(joint, _numbers(section, "size")),
    "cyclic": _read_cyclic,
    "curve": _read_curve,
    "compliance": _read_compliance,
    "thermal": _read_thermal,
}


def effect_entry(effect: Effect) -> dict[str, Any]:
    """Return an effect as plain data, with the keys that it has in a machine file."""
    size_keys, form_keys = _KEYS[effect.name]
    values = [float(f"{size:.{_DIGITS}g}") + 0.0 for size in effect.sizes]
    sizes: dict[str, Any] = dict(zip(size_keys[-len(values) :], values, strict=False))
    if isinstance(effect, Curve):
        decimals = _DIGITS - 1 - int(np.log10(np.abs(effect.sizes).max() or 1))
        sizes = {"errors": [round(size, decimals) + 0.0 for size in effect.sizes.tolist()]}
    elif isinstance(effect, Compliance):
        sizes = {
            "own_weight": dict(zip(effect.weights, values, strict=False)),
            "payload": dict(zip(effect.payloads, values[len(effect.weights) :], strict=True)),
        }
    form = {key: getattr(effect, key) for key in form_keys if effect.joint or key != "about"}
    entry = {"name": effect.name, "joint": effect.joint} | form | sizes
    return {
        key: list(value) if isinstance(value, tuple) else value
        for key, value in entry.items()
        if value not in (None, "", {})
    }


def text_with_effects(text: str, structure: Structure, effects: Sequence[Effect]) -> str:
    """Return a machine file's `text` with exactly these `effects`. An entry that stays keeps its comments."""
    import tomlkit
    from tomlkit.items import AoT

    document, new = tomlkit.parse(text), [effect_entry(effect) for effect in effects]
    if isinstance(tables := document.get("effects"), AoT):
        for index in reversed(range(len(tables))):
            stored = _read_effect(structure, Section(tables[index].unwrap(), "", ""))
            if isinstance(stored, Effect) and (entry := effect_entry(stored)) in new:
                new.remove(entry)
            else:
                del tables[index]
    if not isinstance(tables, AoT) or not tables:
        document.pop("effects", None)
    return tomlkit.dumps(document).rstrip("\n") + "\n" + "".join(map(_entry_text, new))


def _entry_text(entry: dict[str, Any]) -> str:
    lines = [f"{key} = {_value_text(value)}" for key, value in entry.items()]
    return "\n".join(["", "[[effects]]", f"# {_EXPLANATIONS[entry['name']]}", *lines, ""])


def _value_text(value: Any) -> str:
    """Return a name, a number, a list of numbers or a table of numbers as TOML."""
    if isinstance(value, str):
        return f'"{value}"'
    if isinstance(value, dict):
        keys = [key if re.fullmatch(r"\w+", key, re.ASCII) else f'"{key}"' for key in value]
        pairs = zip(keys, value.values(), strict=True)
        return "{ " + ", ".join(f"{key} = {_value_text(size)}" for key, size in pairs) + " }"
    if not isinstance(value, list):
        return repr(float(value))
    rows = [", ".join(map(_value_text, value[n : n + _PER_LINE])) for n in range(0, len(value), _PER_LINE)]
    return f"[{rows[0]}]" if len(rows) == 1 else "[\n" + "".join(f"  {row},\n" for row in rows) + "]"
