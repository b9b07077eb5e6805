"""Exporting identified dynamics, either as a listing of the parameters or as a URDF file with inertias and friction."""

from collections.abc import Mapping
from typing import Any
from xml.etree import ElementTree

import numpy as np

from calib.arrays import Array
from calib.dynamics.regressor import body_basis, force_unit
from calib.errors import InputError, listing, suggest
from calib.formats.export.exporter import Export
from calib.formats.export.listings import LISTINGS, Listing
from calib.formats.export.mjcf.exporting import dynamics_as_mjcf
from calib.formats.export.refit import Target
from calib.formats.export.urdf import urdf_parameters, urdf_text, xml_text
from calib.model.dynamics_settings import SYMMETRIES, parallel_axes
from calib.model.machine import Machine
from calib.model.machine_file import with_effects


def export_dynamics(machine: Machine, record: Mapping[str, Any], target: str) -> Export:
    """Return the dynamics in the format `target`, a listing, 'urdf' or 'mjcf'. `record` is from result.json."""
    if target in LISTINGS:
        kept = ("value", "std", "unit", "stands_for")
        entries = {
            name: {k: entry[k] for k in kept if k in entry} for name, entry in record["parameters"].items()
        }
        # JSON can say that a value is unknown. A constant cannot, so it is left out.
        entries = {name: e for name, e in entries.items() if e["value"] is not None or target == "json"}
        constants, notes = _formula_constants(machine, record["model"])
        return Export(
            LISTINGS[target](Listing(machine, "Dynamics", "SI units", entries | constants)), notes=notes
        )
    if target in ("urdf", "mjcf") and (unknown := record.get("unknown_drives")):
        cause = (
            f"the result knows nothing of the drive of {unknown[0]}, which a simulator would take for zero"
        )
        raise InputError(cause, "Identify every joint, or export to json.")
    if target in ("urdf", "mjcf") and (currents := record.get("unscaled_currents")):
        cause = (
            f"{currents[0]} was logged as a current and its gain is not known, so the masses are not in kg"
        )
        raise InputError(cause, "Identify the gains with a second log and --payload, or log forces.")
    if target == "mjcf":
        text, notes = dynamics_as_mjcf(machine, record)
        return Export(text, notes=notes)
    if target != "urdf":
        formats = [*LISTINGS, "urdf", "mjcf"]
        raise InputError(f"dynamics cannot be exported to '{target}'", suggest(target, formats))
    geometry = Target.of(with_effects(machine, []), machine.kinematics.home[None])
    text, notes = urdf_text(machine, urdf_parameters(geometry, machine)[0])
    robot, model = ElementTree.fromstring(text), record["model"]
    links = robot.findall("link")[1:]
    for body in machine.dynamics.bodies:
        body_parameters = [
            model["bodies"].get(f"{name}_{body.name}", 0.0) for name in SYMMETRIES[body.symmetry]
        ]
        for carrier in body.body_frames if body_parameters else ():
            steps = machine.structure.platform.steps[: carrier.steps]
            joints_before = sum(
                name in step.argument.derivatives for step in steps for name in machine.joints
            )
            _add_inertial(
                links[-1 if carrier.name == "platform" else joints_before - 1],
                np.array(body_parameters) @ body_basis(body),
            )
    for joint in robot.findall("joint"):
        friction = {
            key: model["values"].get(f"{role}_{joint.get('name')}")
            for key, role in (("damping", "viscous"), ("friction", "coulomb"))
        }
        if None not in friction.values():
            ElementTree.SubElement(
                joint, "dynamics", {key: f"{max(value, 0):.9g}" for key, value in friction.items()}
            )
    notes.append(
        "The bodies are possible ones that give the identified forces, not the only ones: "
        "do not read a link's mass from them."
    )
    finer = ("motor_", "bias_", "stribeck_", "coulomb_pos", "viscous_pos", "load_friction_")
    if any(name.startswith(finer) for name in model["values"]) or model["couplings"]:
        notes.append("URDF has no place for motors, biases or finer friction; export to json for those.")
    if springs := machine.dynamics.springs:
        notes.append(
            f"URDF has no place for the spring of {listing(springs)}; export to mjcf or json for that."
        )
    return Export(xml_text(robot), notes=notes + _gain_notes(model))


def _formula_constants(machine: Machine, model: Mapping[str, Any]) -> tuple[dict[str, Any], list[str]]:
    """Return the entries that the formulas of curved springs and load friction need, and notes with those formulas."""
    entries: dict[str, Any] = {}
    notes = []
    for joint, curve in model.get("springs", {}).items():
        if curve["degree"] > 1:
            unit = "m" if force_unit(machine, joint) == "N" else "rad"
            entries |= {
                f"spring_{end}_{joint}": {"value": curve[end], "unit": unit} for end in ("low", "high")
            }
    if entries:
        notes.append(
            "A spring's force is stiffness*q plus springN times the Legendre polynomial of degree N. Its argument runs "
            "from -1 at spring_low to 1 at spring_high, and stays there beyond them."
        )
    if friction := model.get("load_friction"):
        for joint, mean in friction["means"].items():
            entries[f"mean_load_{joint}"] = {"value": mean, "unit": force_unit(machine, joint)}
        notes.append(
            "Friction grows by load_friction*(abs(load) - mean_load)*sign(v). The load is the force that the bodies "
            "and springs ask of the drive."
        )
    return entries, notes + _gain_notes(model)


def _gain_notes(model: Mapping[str, Any]) -> list[str]:
    if not model.get("gains"):
        return []
    return [
        "The values give true forces. Divide a force by its drive's gain to get it in the units of the logs."
    ]


def _add_inertial(link: ElementTree.Element, standard: Array) -> None:
    """Add an <inertial> element to a link.

    `standard` holds the body's ten standard inertial parameters in SI units: the mass, three first moments, and six
    moments of inertia about the link's origin. URDF takes the inertia about the centre of mass instead.
    """
    mass, centre = standard[0], standard[1:4] / standard[0]
    inertia = standard[4:] - mass * parallel_axes(centre)[np.triu_indices(3)]
    inertial = ElementTree.SubElement(link, "inertial")
    ElementTree.SubElement(inertial, "origin", xyz=" ".join(f"{value:.12g}" for value in centre), rpy="0 0 0")
    ElementTree.SubElement(inertial, "mass", value=f"{mass:.12g}")
    names = ("ixx", "ixy", "ixz", "iyy", "iyz", "izz")
    ElementTree.SubElement(
        inertial, "inertia", {name: f"{value:.12g}" for name, value in zip(names, inertia, strict=True)}
    )
