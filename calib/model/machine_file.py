"""Read machine files, and rewrite their text with new parameter values."""

from collections.abc import Mapping, Sequence
from os import PathLike
from pathlib import Path

import numpy as np

from calib.arguments import is_number
from calib.errors import suggest
from calib.files.text import read_settings
from calib.files.toml_document import Section, read_ignoring_key_case
from calib.model import dh_table
from calib.model.camera_settings import read_camera
from calib.model.commanded_poses import POSE
from calib.model.dynamics_settings import read_dynamics
from calib.model.effects import Effects
from calib.model.effects.effects_file import read_effects, text_with_effects
from calib.model.effects.kinds import Effect
from calib.model.joint_circles import text_without_circles, with_circles_resolved
from calib.model.kinematics import Kinematics
from calib.model.kinematics_file import KinematicsFile
from calib.model.machine import Joint, Machine, Parameter
from calib.model.machine_types import machine_type_document, machine_type_names
from calib.model.obstacles import read_obstacles
from calib.model.optional_parameters import with_listed_options
from calib.model.structure import Structure
from calib.model.structure_file import read_structure
from calib.model.tensions import read_cables

# The prior of a parameter that has no `sigma`, by unit. A prior is the tolerance on the drawing's value, as one
# standard deviation. For a factor (unit ''), it is relative to the value. Tighter priors pull the fit towards the
# drawing. Looser ones let poorly determined parameters follow the noise. These are round values chosen by
# judgement, and docs/machine-file.md states them.
DEFAULT_PRIOR = {"px": 1.0, "mm": 5.0, "deg": 1.0, "": 0.01}
# The standard deviation of a reading, by unit, where neither the user nor the residuals give one. Larger values
# overstate the uncertainty of a fit to few rows, and smaller ones understate it. These are round values chosen by
# judgement, and docs/methods.md states those for mm and degrees.
TYPICAL_NOISE = {"px": 0.2, "mm": 0.05, "deg": 0.01}

_KEYS = (
    "format",
    "name",
    "kind",
    "structure",
    "home",
    "workspace",
    "joints",
    "circles",
    "parameters",
    "controller",
    "camera",
    "dynamics",
    "obstacles",
    "cables",
    "effects",
)


def default_prior(unit: str, value: float) -> float:
    """Return the prior σ of a parameter that declares none. For a parameter with no unit, it is relative."""
    return DEFAULT_PRIOR[unit] * (1 if unit else abs(value) or 1)


def load_machine(path: str | PathLike[str]) -> Machine:
    """Read a machine file.

    Parameters
    ----------
    path : str or path-like
        A TOML file in the form that docs/machine-file.md describes, with lengths in mm and angles in degrees.
        ``calib new KIND`` prints one to start from, and a result folder holds a calibrated one.

    Returns
    -------
    Machine
        The machine, assembled at the file's reference configuration, ``[home]``.

    Raises
    ------
    InputError
        If the file cannot be read, if a key or a value is wrong, if the machine cannot be assembled at
        ``[home]``, or if its sensed joints do not determine the platform's pose. The error names the file, and
        the line where there is one.

    Examples
    --------
    >>> machine = calib.load_machine("sample_data/orthoglide/machine.toml")
    >>> machine
    Machine(name='Orthoglide prototype', kind='orthoglide')
    >>> machine.joints
    ['q1', 'q2', 'q3']
    """
    return parse_machine(read_settings(Path(path)), str(path))


def as_machine(machine: Machine | str | PathLike[str]) -> Machine:
    """Return `machine` itself if it is a Machine, or else load it from that path."""
    return machine if isinstance(machine, Machine) else load_machine(machine)


def parse_machine(text: str, file: str) -> Machine:
    """Return the machine that the TOML `text` describes. `file` is the name to use in errors."""
    return read_ignoring_key_case(_read_machine, text, file)


def _read_machine(document: Section) -> Machine:
    """Build a Machine from the top table of its file, with defaults from its machine type."""
    document.require_known_keys(_KEYS)
    kind, defaults = _read_machine_type(document)
    structure_section, dh_values = dh_table.expand(
        (document if kind == "custom" else defaults).section("structure")
    )
    structure = read_structure(structure_section)
    defaults = with_circles_resolved(defaults, structure.parameters, {})
    document = with_circles_resolved(document, structure.parameters, defaults.section("parameters").values)
    own = document.section("parameters")
    structure, examples = with_listed_options(structure, own, defaults)
    settings = _read_parameters(structure, document, Section(dh_values, "", "") if dh_values else examples)
    joints = _read_joints(structure, document.section("joints"))
    sensors = {name: joints[name] for name in structure.joints}
    kinematics = _build_kinematics(structure, settings, sensors, document, defaults)
    dynamics = read_dynamics(structure, document.section("dynamics"), defaults.section("dynamics"))
    return Machine(
        name=document.get("name", str, Path(document.file).stem),
        kind=kind,
        settings=settings,
        sensors=sensors,
        passive_joints={name: joints[name] for name in structure.passive},
        workspace=_read_workspace(document.section("workspace")),
        work_radius=document.section("workspace").number("radius", positive=True),
        transmission=_read_transmission(document.section("workspace")),
        obstacles=read_obstacles(document.section("obstacles")),
        controller=_read_controller(document.section("controller")),
        kinematics=kinematics,
        effects=Effects(kinematics, dynamics.gravity, *read_effects(structure, document)),
        camera=read_camera(document.section("camera")),
        dynamics=dynamics,
        cables=read_cables(document.section("cables"), kinematics, dynamics),
        borrowed=[
            name
            for name, p in settings.items()
            if name not in own.values | dh_values and p.value and not p.fixed
        ],
        text=document.text,
        file=document.file,
    )


def _read_machine_type(document: Section) -> tuple[str, Section]:
    """Return the name of the machine type and that type's own file, which is empty for a custom machine."""
    has_structure = "structure" in document.values
    kind = document.get("kind", str, "custom" if has_structure else None)
    if kind is None:
        raise document.error("'kind' is missing", "Add it; 'calib new --list' shows the kinds.")
    if (kind := kind.strip().lower()) not in machine_type_names():
        raise document.error(f"unknown kind '{kind}'", suggest(kind, machine_type_names()), "kind")
    if has_structure != (kind == "custom"):
        mend = "Either give a built-in kind, or kind = \"custom\" with a [structure]; see 'calib new custom'."
        raise document.error(
            f"kind '{kind}' {'takes no' if has_structure else 'needs a'} [structure]", mend, "kind"
        )
    return kind, Section({}, "", "") if kind == "custom" else machine_type_document(kind)


def _read_parameters(structure: Structure, document: Section, defaults: Section) -> dict[str, Parameter]:
    """Return the value, prior, fixed flag and unit of each parameter. The user's entries override `defaults`."""
    own = document.section("parameters")
    missing = [name for name in structure.parameters if name not in own.values | defaults.values]
    unused = [name for name in own.values if name not in structure.parameters]
    if missing and not unused:
        mend = f"Give it a value in [parameters], or list it as a joint. {suggest(missing[0], own.values)}"
        raise document.error(
            f"'{missing[0]}' is not defined", mend.removesuffix(" Remove it."), "structure", missing[0]
        )
    if unused:
        own.require_case(structure.parameters)
        cause = f"unknown parameter '{unused[0]}': no chain of the machine holds it"
        raise own.error(cause, suggest(unused[0], missing or structure.parameters), unused[0])
    settings = {}
    for name in defaults.values | own.values:
        entry = _parameter_entry(defaults, name) | _parameter_entry(own, name)
        if "value" not in entry:
            raise own.error(f"'{name}' has no value", "Add value = ...", name)
        unit = structure.units[name]
        prior = default_prior(unit, entry["value"])
        settings[name] = Parameter(entry["value"], entry.get("sigma", prior), entry.get("fixed", False), unit)
    return settings


def _parameter_entry(parameters: Section, name: str) -> dict:
    """Return what [parameters] gives for one parameter, under those of the keys value, sigma and fixed that it has."""
    if not isinstance(parameters.values.get(name, {}), dict):
        return {"value": parameters.number(name)}
    table = parameters.section(name)
    table.require_known_keys(("value", "sigma", "fixed"))
    entry = {
        "value": table.number("value"),
        "sigma": table.number("sigma", True),
        "fixed": table.get("fixed", bool),
    }
    return {key: value for key, value in entry.items() if value is not None}


def _read_joints(structure: Structure, section: Section) -> dict[str, Joint]:
    """Return the entry of [joints] for each joint, sensed or passive. A joint that is not listed gets an empty one."""
    section.require_known_keys(structure.variables, "joint")
    sensors = {}
    for name in structure.variables:
        table = section.section(name)
        table.require_known_keys(Joint._fields if name in structure.joints else ("min", "max"))
        joint = sensors[name] = Joint(
            *(
                table.number(key, positive=key in ("sigma", "rate", "acceleration", "effort"))
                for key in Joint._fields
            )
        )
        if joint.min is not None and joint.max is not None and joint.min >= joint.max:
            raise table.error(f"'{name}' has a min that is not below its max", "Swap or correct them.")
    return sensors


def _read_workspace(section: Section) -> dict[str, tuple[float, float]]:
    """Return the range of each pose coordinate in [workspace]. `radius` gives the default range of x and y."""
    section.require_known_keys((*POSE, "radius", "transmission"), "coordinate")
    radius = section.number("radius", positive=True)
    spans = {axis: [-radius, radius] for axis in "xy" if radius} | {
        k: v for k, v in section.values.items() if k in POSE
    }
    for name, span in spans.items():
        if not (
            isinstance(span, list) and len(span) == 2 and all(map(is_number, span)) and span[0] <= span[1]
        ):
            raise section.error(f"'{name}' is not a range", f"Write {name} = [lowest, highest].", name)
    return {name: (float(low), float(high)) for name, (low, high) in spans.items()}


def _read_transmission(section: Section) -> tuple[float, float] | None:
    """Return the lowest and highest velocity transmission factor that [workspace] allows, or None."""
    if "transmission" not in section.values:
        return None
    low, high = section.numbers("transmission", 2)
    if not 0 < low < high:
        raise section.error(
            "'transmission' is not a range above zero", "Write it like [0.5, 2].", "transmission"
        )
    return low, high


def _read_controller(section: Section) -> dict[str, object]:
    """Return the checked entries of [controller], which an import writes for a later export."""
    texts = {key: section.get(key, str) for key in ("format", "dialect", "firmware")}
    numbers = {
        key: section.number(key, positive=key == "unit")
        for key in ("probe_x", "probe_y", "probe_z", "trigger_height", "z_offset", "unit")
    }
    noted = section.section("notices")
    notices = {setting: noted.get(setting, str) for setting in noted.values}
    known: dict[str, object] = {**texts, **numbers, "names": section.strings("names"), "notices": notices}
    if "stale" in section.values:
        stale = section.section("stale")
        stale.require_known_keys(("message", "readings"))
        readings = stale.numbers("readings", len(stale.get("readings", list, [])))
        known["stale"] = {"message": stale.get("message", str, "they are stale"), "readings": readings}
    tables = section.section("compensation")
    known["compensation"] = {joint: tables.get(joint, str) for joint in tables.values}
    known["latch_directions"] = section.strings("latch_directions")
    section.require_known_keys((*known, "stale"))
    return {key: known[key] for key in section.values}


def _build_kinematics(
    structure: Structure,
    settings: Mapping[str, Parameter],
    sensors: Mapping[str, Joint],
    document: Section,
    defaults: Section,
) -> Kinematics:
    """Return the kinematics of the machine, assembled at [home]."""
    section = document.section("home")
    section.require_known_keys(structure.variables, "joint")
    joints = sensors.values()
    return KinematicsFile(
        document,
        parameters={name: parameter.value for name, parameter in settings.items()},
        given={name: section.number(name) or 0.0 for name in section.values},
        defaults=defaults.section("home").values | defaults.section("start").values,
        noise=np.array(
            [joint.sigma or TYPICAL_NOISE[structure.units[name]] for name, joint in sensors.items()]
        ),
        middle=np.array([(joint.min, joint.max) for joint in joints], dtype=float).mean(axis=1),
        preferred=[
            name for name, (low, high) in _read_workspace(document.section("workspace")).items() if low < high
        ],
    ).kinematics(structure)


def with_values(
    machine: Machine, values: Mapping[str, float], home: Mapping[str, float] | None = None
) -> Machine:
    """Return a copy of the machine with new parameter `values`. Its text keeps the user's comments and priors.

    A value goes where the file already has it: in the DH table, or under [parameters]. It is written with 13
    significant digits, and rounding noise around zero is written as 0. The entries of `home` go under [home]. An
    elastic mechanism gets its degrees of freedom written down, since its errors would hide them. Coordinates take
    the place of [circles].
    """
    import tomlkit

    document = tomlkit.parse(text_without_circles(machine.text, machine.structure.parameters))
    for name, value in values.items():
        if value == machine.settings[name].value:
            continue
        number, entry = (
            float(f"{value:.13g}") if abs(value) > 1e-12 else 0.0,
            document.get("parameters", {}).get(name),
        )
        cell = dh_table.cell_of(document, name)
        if cell and (entry is None or (isinstance(entry, dict) and "value" not in entry)):
            cell[0][cell[1]] = number
        elif isinstance(entry, dict):
            entry["value"] = number
        else:
            document.setdefault("parameters", tomlkit.table())[name] = number
    if machine.structure.freedoms and "structure" in document:
        document["structure"].setdefault("freedoms", machine.structure.freedoms)
    if home:
        document.setdefault("home", tomlkit.table()).update(home)
    return parse_machine(tomlkit.dumps(document), machine.file)


def with_effects(machine: Machine, effects: Sequence[Effect]) -> Machine:
    """Return a copy of the machine that has exactly these `effects`, in its text too. With none, it is rigid."""
    if not (effects or machine.effects or machine.effects.unsized):
        return machine
    return parse_machine(text_with_effects(machine.text, machine.structure, effects), machine.file)


def without_workspace(machine: Machine) -> Machine:
    """Return a copy of the machine whose file has no [workspace]."""
    import tomlkit

    document = tomlkit.parse(machine.text)
    document.pop("workspace", None)
    return parse_machine(tomlkit.dumps(document), machine.file)
