"""Exporting identified dynamics, either as a listing of the parameters or as a URDF file with inertias and friction."""

from collections.abc import Mapping
from typing import Any
from xml.etree import ElementTree

import numpy as np

from calib.arrays import Array
from calib.dynamics.regressor import body_basis
from calib.errors import InputError, suggest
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
        return Export(LISTINGS[target](Listing(machine, "Dynamics", "SI units", entries)))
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
    if (
        any(name.startswith(("motor_", "bias_", "stribeck_", "coulomb_pos")) for name in model["values"])
        or model["couplings"]
    ):
        notes.append("URDF has no place for motors, biases or finer friction; export to json for those.")
    return Export(xml_text(robot), notes=notes)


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
