"""Writing the machine file for a controller's geometry, with a guessed reference configuration and workspace."""

import math
from collections.abc import Collection, Mapping
from typing import Any

import tomlkit

from calib.errors import InputError
from calib.files.text import printable
from calib.files.toml_document import FORMAT
from calib.formats.controllers.base import ConfigFormat, LoadedConfig, NamedValues, rod_height
from calib.formats.controllers.compensation import record_as_toml, record_of
from calib.formats.controllers.reprapfirmware.format import WORK_MODES
from calib.model.machine_types import machine_template

_WORKSPACE_COMMENT = (
    "# The workspace is a guess: set it to where accuracy matters, and where the tool may safely go."
)

# The constants below shape the guessed reference configuration and workspace, which the user is told to correct. Each
# is a round value, chosen by judgement. A larger workspace comes nearer to singularities and joint limits, and a
# smaller one leaves out more of the region that the machine uses.
_LINEAR_RADIUS = 0.7  # a linear delta's workspace radius over its delta radius, if the file gives none
_LINEAR_MAX_SPAN = (
    0.97  # the longest horizontal span of a rod over its length; beyond it the rod is nearly flat
)
_LINEAR_MIN_RADIUS = 0.1  # that span never cuts the radius below this fraction of the rod's length
_LINEAR_MIN_HEIGHT = 0.2  # the least height of the workspace over the delta radius
_ROTARY_RADIUS = 0.5  # a rotary delta's workspace radius over its crank length, if the file gives none
_ROTARY_HOME_ANGLE = 20  # the crank angle in the reference configuration, in degrees below the horizontal
_ROTARY_TOP_ANGLE = 10  # the crank angle at the top of the workspace, for a machine without a bed
_ROTARY_BOTTOM_ANGLE = 45  # the crank angle at the bottom of that workspace
_ROTARY_BED_ANGLE = 60  # z = 0 counts as a bed if the tool passes it between level cranks and this angle
_HEXAPOD_MIN_STRUT = 1.2  # the least length of a strut at home over its horizontal span
_HEXAPOD_TRAVEL = 0.1  # the travel each way over the platform's height above the base
_HEXAPOD_ROTATION = 10.0  # the rotation each way, in degrees
_FIVE_BAR_DISTANCE = 0.7  # the distance of the workspace's centre from the base over a leg's full reach
_FIVE_BAR_TRAVEL = 0.15  # the travel each way over a leg's full reach


def machine_text(
    controller: ConfigFormat, loaded: LoadedConfig, name: str, identifiable: Collection[str] | None
) -> str:
    """Return the TOML text of a machine file called `name` for a controller's configuration.

    A parameter is left free for fitting if the controller can adjust it and it is in `identifiable`. If
    `identifiable` is None, only the first condition applies.
    """
    model = controller.model_for(loaded.kind, loaded.context)
    values = model.built_in | model.to_parameters(loaded.settings)
    offsets = [name for name in values if name.startswith("offset")]
    joints = loaded.machine_tables.get("joints") or {
        f"q{n}": _homed_joint_entry(loaded.kind) for n in range(1, len(offsets) + 1)
    }
    home, workspace = _WORKSPACE_GUESSES[loaded.kind](values, loaded)
    for n, joint in enumerate(joints.values(), start=1):
        values[f"offset{n}"] -= joint.get("switch", 0.0)
    # A value that all legs share is fitted as one parameter, such as arm_all.
    free = {
        group[0] if len(group) == 1 else group[0].rstrip("1") + "_all" for group in model.parameter_groups
    }
    free = {
        name
        for name in free - {"tilt_x", "tilt_y", "height1"}
        if identifiable is None or name in identifiable
    }
    # The legs' offsets are fitted one by one even if the controller has only one. The export makes them equal again.
    free |= set(offsets) if "offset_all" in free else set()
    head = {"format": FORMAT, "name": name, "kind": loaded.kind}
    # The azimuths are left out, because [parameters] has them as the legs' angles.
    context = {key: value for key, value in loaded.context.items() if key != "azimuths"}
    if loaded.notices:  # kept for an export that does not have the files at hand
        context["notices"] = {notice.setting: printable(notice.message) for notice in loaded.notices}
    if record := record_of(loaded.compensation):
        context["compensation"] = record_as_toml(record)
    tables = {
        "controller": {"format": controller.name, **context},
        "home": _rounded_table(loaded.machine_tables.get("home", home)),
        "workspace": _rounded_table(workspace),
        "joints": {joint: _inline_table(entry) for joint, entry in joints.items()},
    }
    text = tomlkit.dumps(head | tables).replace("\n[workspace]\n", f"\n{_WORKSPACE_COMMENT}\n[workspace]\n")
    return (
        f"# Imported from {controller.title}. Lengths are in mm, "
        f"angles in degrees.\n{text}\n{_parameters_text(loaded.kind, values, free)}"
    )


def _parameters_text(kind: str, values: NamedValues, free: Collection[str]) -> str:
    """Return the [parameters] table of the machine type's template with new values. Comments and priors are kept."""
    document = tomlkit.parse("[parameters]" + machine_template(kind).partition("[parameters]")[2])
    table: Any = document["parameters"]
    for name, entry in table.unwrap().items():
        entry = entry if isinstance(entry, dict) else {"value": entry}
        fixed_by_kind = entry.pop("fixed", False)
        entry["value"] = round(({name: entry["value"]} | values)[name], 10) + 0.0
        if name not in free or fixed_by_kind:
            entry["fixed"] = name not in free
        table[name] = _inline_table(entry) if len(entry) > 1 else entry["value"]
    return tomlkit.dumps(document)


def _inline_table(entry: Mapping[str, Any]) -> Any:
    table = tomlkit.inline_table()
    table.update(entry)
    return table


def _rounded_table(table: Mapping[str, Any]) -> dict[str, Any]:
    """Return the table with its ranges rounded to one decimal and its single values to three."""
    return {
        key: [round(v, 1) + 0.0 for v in value] if isinstance(value, list) else round(value, 3)
        for key, value in table.items()
    }


def _homed_joint_entry(kind: str) -> dict[str, float]:
    """Return the [joints] entry of a joint that reads zero at its homing switch, where a delta's travel ends."""
    return {"linear-delta": {"max": 0.0}, "rotary-delta": {"min": 0.0}}.get(kind, {}) | {"switch": 0.0}


_HomeAndWorkspace = tuple[dict[str, Any], dict[str, Any]]  # the tables [home] and [workspace]


def _guess_linear_delta(p: NamedValues, loaded: LoadedConfig) -> _HomeAndWorkspace:
    """Guess a cylinder from the bed up to the height at which a carriage would reach its switch."""
    arm = min(p[f"arm{leg}"] for leg in (1, 2, 3))
    radius = min(
        loaded.machine_tables.get("workspace", {}).get("radius", _LINEAR_RADIUS * p["radius"]),
        max(_LINEAR_MAX_SPAN * arm - p["radius"], _LINEAR_MIN_RADIUS * arm),
    )
    top = min(p[f"offset{leg}"] for leg in (1, 2, 3)) - rod_height(arm, max(p["radius"] - radius, 1e-3))
    return {"z": 0.0}, {"radius": radius, "z": [0.0, max(top, _LINEAR_MIN_HEIGHT * p["radius"])]}


def _guess_rotary_delta(p: NamedValues, loaded: LoadedConfig) -> _HomeAndWorkspace:
    """Guess a cylinder from a range of crank angles. It stands on z = 0 if that plane seems to be a bed."""

    def z_at(degrees: float) -> float:
        """Return the z (mm) of the centred tool with every crank at this angle below the horizontal."""
        angle, crank = math.radians(degrees), p["crank1"]
        return (
            p.get("height", 0)
            - crank * math.sin(angle)
            - rod_height(p["rod1"], p["radius"] - p["tool_radius"] + crank * math.cos(angle))
        )

    on_a_bed = z_at(_ROTARY_BED_ANGLE) < 0 < z_at(0)
    radius = loaded.machine_tables.get("workspace", {}).get("radius", _ROTARY_RADIUS * p["crank1"])
    return {"z": z_at(_ROTARY_HOME_ANGLE)}, {
        "radius": radius,
        "z": [0.0 if on_a_bed else z_at(_ROTARY_BOTTOM_ANGLE), z_at(0 if on_a_bed else _ROTARY_TOP_ANGLE)],
    }


def _guess_hexapod(p: NamedValues, loaded: LoadedConfig) -> _HomeAndWorkspace:
    """Guess a box around the configured home pose, or else around a level pose found from the first strut."""
    platform_to_base = [p[f"base1_{axis}"] - p[f"top1_{axis}"] for axis in "xyz"]
    strut = max(p["offset1"], _HEXAPOD_MIN_STRUT * math.hypot(*platform_to_base[:2]))
    home = loaded.machine_tables.get("home") or {
        "z": platform_to_base[2] + math.sqrt(strut**2 - platform_to_base[0] ** 2 - platform_to_base[1] ** 2)
    }
    reach = _HEXAPOD_TRAVEL * abs(home.get("z", 0) - platform_to_base[2])
    spans = dict.fromkeys(("x", "y", "z"), reach) | dict.fromkeys(("roll", "pitch", "yaw"), _HEXAPOD_ROTATION)
    return home, {name: [home.get(name, 0) - span, home.get(name, 0) + span] for name, span in spans.items()}


def _guess_five_bar(p: NamedValues, loaded: LoadedConfig) -> _HomeAndWorkspace:
    """Guess a square in front of the two cranks. The crank angles in [home] select the work mode's elbow sides."""
    if (senses := WORK_MODES.get(loaded.context["dialect"])) is None:
        raise InputError(f"work mode {loaded.context['dialect']} is not known", "Use L1, L2 or L4.")
    reach = min(p[f"crank{leg}"] + p[f"rod{leg}"] for leg in (1, 2))
    home = {
        "x": (p["base1_x"] + p["base2_x"]) / 2,
        "y": (p["base1_y"] + p["base2_y"]) / 2 + _FIVE_BAR_DISTANCE * reach,
    }
    workspace = {
        axis: [home[axis] - _FIVE_BAR_TRAVEL * reach, home[axis] + _FIVE_BAR_TRAVEL * reach] for axis in "xy"
    }
    for leg, sense in zip((1, 2), senses, strict=True):
        dx, dy, crank = home["x"] - p[f"base{leg}_x"], home["y"] - p[f"base{leg}_y"], p[f"crank{leg}"]
        cosine = (dx**2 + dy**2 + crank**2 - p[f"rod{leg}"] ** 2) / (2 * crank * math.hypot(dx, dy) or 1)
        home[f"q{leg}"] = (
            math.degrees(math.atan2(dy, dx) + sense * math.acos(max(-1, min(1, cosine)))) - p[f"offset{leg}"]
        )
    return home, workspace


_WORKSPACE_GUESSES = {
    "linear-delta": _guess_linear_delta,
    "rotary-delta": _guess_rotary_delta,
    "hexapod": _guess_hexapod,
    "five-bar": _guess_five_bar,
}
