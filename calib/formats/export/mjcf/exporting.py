"""The export to MJCF: the values that go into the file, and what the user is told about it."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from calib.arrays import Array
from calib.dynamics.known_values import known_values
from calib.dynamics.regressor import Motion, Regressor
from calib.errors import InputError, listing
from calib.formats.export.controller_settings import CalibrationToExport
from calib.formats.export.lost_effects import geometry_alone, lost_effects_notes
from calib.formats.export.mjcf.document import TIME_STEP, Behaviour, mjcf_text
from calib.formats.export.mjcf.joint_forces import JointForces, rods_with_far_friction
from calib.formats.export.mjcf.masses import Masses
from calib.formats.export.mjcf.tree import Tree
from calib.model.dynamics_settings import INERTIAL_PARAMETERS
from calib.model.kinematics import Kinematics
from calib.model.machine import Machine

# An overconstrained mechanism gets loops that yield if its strain exceeds this, in mm. With more, hard loops would
# fight each other with large forces. With less, a perfect geometry could be softened for nothing. By judgement.
_NOTABLE_STRAIN = 1e-4
_ROUNDING = (
    1e-6  # A force below this many times the largest motor inertia is only a rounding error of the sums.
)
_MOST_NAMES = 20  # in one note


def geometry_as_mjcf(calibration: CalibrationToExport) -> tuple[str, dict[str, float], list[str]]:
    """Return the text, the cost and the notes for a geometry, with the dynamics that its machine file gives."""
    machine = calibration.machine
    machine.structure.require_straight_rods("MJCF", machine.file)
    cost, notes = dict.fromkeys(("rms", "worst", "rms_without_frames"), 0.0), []
    if machine.effects:
        target = calibration.target()
        parameters, cost = geometry_alone(target, calibration.fixed)
        # The last of those notes is advice for a controller.
        machine, notes = _with_geometry(machine, parameters), lost_effects_notes(target, cost)[:-1]
    values = known_values(Regressor(machine))
    if not any(name.startswith(("coulomb_", "viscous_", "motor_")) for name in values):
        notes.append("Friction and the motors' inertia are not known, so the model has none.")
    else:
        notes.append("The model has only the friction and motor inertia that [dynamics.known] gives.")
    couplings = {name: shares.tolist() for name, shares in (machine.dynamics.couplings or {}).items()}
    text, notes = _mjcf(machine, values, couplings, notes)
    return text, cost, notes


def dynamics_as_mjcf(machine: Machine, record: Mapping[str, Any]) -> tuple[str, list[str]]:
    """Return the text and the notes for identified dynamics. `record` is the content of result.json."""
    model = record["model"]
    notes = [
        "The bodies are possible ones that give the identified forces, not the only ones: do not read a link's mass "
        "from them."
        if record["physical"]["possible"]
        else "No possible bodies give the identified forces. The model has the nearest ones, so its forces differ."
    ]
    if gains := model.get("gains"):
        factors = listing((f"{gain:.6g} for {joint}" for joint, gain in gains.items()), _MOST_NAMES)
        notes.append(
            f"The drive gains are left out: ctrl is the true force, which is the logged one times {factors}."
        )
    if model.get("load_friction"):
        notes.append("Friction that grows with load is held at its value for the mean load in the logs.")
    if (payloads := model.get("payloads")) and payloads[0]:
        notes.append(f"The bodies include the lightest payload of the logs, {payloads[0]:g} kg.")
    if machine.effects:
        kinds = listing(dict.fromkeys(effect.name for effect in machine.effects))
        notes.append(f"MJCF cannot hold the machine's effects ({kinds}), so they are left out.")
    # The Coulomb values already hold the friction at the mean load.
    values = {
        n: v for n, v in _physical_values(machine, record).items() if not n.startswith("load_friction_")
    }
    return _mjcf(machine, values, model["couplings"], notes)


def _with_geometry(machine: Machine, parameters: Mapping[str, float]) -> Machine:
    """Return the machine with other parameters, assembled at the same readings."""
    old = machine.kinematics
    home = old.track(old.home[None, : old.sensed], old.home[None], parameters)[0]
    if np.isnan(home).any():
        cause = "without its effects, the machine cannot be assembled at [home]"
        raise InputError(cause, "Choose a [home] in the middle of the workspace.", machine.file)
    kinematics = Kinematics(old.structure, parameters, home, old.noise, old.middle, old.preferred)
    return replace(machine, kinematics=kinematics)


def _is_of_a_body(term: str) -> bool:
    return term.partition("_")[0] in INERTIAL_PARAMETERS


def _physical_values(machine: Machine, record: Mapping[str, Any]) -> dict[str, float]:
    """Return a value for each physical term, such that together they give the identified forces."""
    model = record["model"]
    sums = {name: entry.get("sum", {}) for name, entry in record["parameters"].items()}
    bodies = {name: value for name, value in model["bodies"].items() if _is_of_a_body(name)}
    # A motor that the fit dropped is in no sum, but it still has its starting value in the record.
    fitted = {term for own in sums.values() for term in own if term.startswith("motor_")}
    motors = {name: value for name, value in model["bodies"].items() if name in fitted}
    values = {name: v for name, v in model["values"].items() if not (_is_of_a_body(name) or name in fitted)}
    # On a vertical slide, a motor's inertia is identified as part of a mass, whose weight a bias makes up for. Once
    # the inertia is the motor's again, that weight is missing, and goes back into the bias.
    as_bodies = {
        name: sum(factor * motors.get(term, 0.0) for term, factor in own.items())
        for name, own in sums.items()
        if _is_of_a_body(name)
    }
    for joint, weight in zip(machine.joints, _forces_at_rest(machine, as_bodies), strict=True):
        if abs(weight) > _ROUNDING * max(motors.values(), default=0.0):
            values[f"bias_{joint}"] = values.get(f"bias_{joint}", 0.0) + float(weight)
    return bodies | motors | values


def _forces_at_rest(machine: Machine, values: Mapping[str, float]) -> Array:
    """Return the drive forces (joints,) that hold the machine still in its reference configuration."""
    still = np.zeros((1, len(machine.joints)))
    return Regressor(machine).forces(Motion(machine.kinematics.home[None], still, still), values)[0]


def _mjcf(
    machine: Machine, values: Mapping[str, float], couplings: Mapping[str, Sequence[float]], notes: list[str]
) -> tuple[str, list[str]]:
    """Return the file for the terms' `values`, and all its notes, of which `notes` are a part."""
    kinematics = machine.kinematics
    tree = Tree(machine, rods_with_far_friction(machine, values))
    masses = Masses(tree, values)
    forces = JointForces(tree, {name: v for name, v in values.items() if not _is_of_a_body(name)}, couplings)
    # A body without a mass gets a placeholder, whatever else is known of it.
    bodies = {
        name: v
        for name, v in values.items()
        if _is_of_a_body(name) and f"mass_{name.partition('_')[2]}" in values
    }
    holding = _forces_at_rest(machine, bodies | forces.at_rest)
    states = np.vstack([kinematics.home, kinematics.generic_states])
    strain = float(kinematics.strain(states).max(initial=0))
    notes = [_readings_note(tree), *_mass_notes(masses), *notes, *_force_notes(forces)]
    if yields := strain > _NOTABLE_STRAIN:
        notes.append(
            f"The mechanism is overconstrained, and strained by about {strain:.2g} mm. So that it does not jam, the "
            "model's loops are softer than usual, which makes its poses and forces less exact."
        )
    if machine.cables:
        notes.append("The cables are struts in the model: they can push, and have no limits of tension.")
    behaviour = Behaviour(holding, yields, _is_overdamped(machine, bodies, forces))
    return mjcf_text(tree, masses, forces, behaviour, notes), notes


def _is_overdamped(machine: Machine, bodies: Mapping[str, float], forces: JointForces) -> bool:
    """Return whether the drives' viscous friction would stop the known masses within a time step, in any direction."""
    # The friction over one step is taken off each motor's inertia. The mass matrix then has a negative eigenvalue.
    values = dict(bodies)
    for joint in machine.joints:
        own = forces.joints[joint]
        values[f"motor_{joint}"] = own.get("armature", 0.0) - TIME_STEP * own.get("damping", 0.0)
    pushes = np.eye(len(machine.joints) + 1)[:, 1:]
    motion = Motion(np.tile(machine.kinematics.home, (len(pushes), 1)), 0 * pushes, pushes)
    with_motors = replace(machine, dynamics=replace(machine.dynamics, motor_inertia=True))
    pushed = Regressor(with_motors).forces(motion, values)
    eigenvalues = np.linalg.eigvals(pushed[1:] - pushed[0]).real
    return bool(eigenvalues.min() < -1e-9 * eigenvalues.max())


def _readings_note(tree: Tree) -> str:
    """Return the sentences on how readings and forces map to MuJoCo's qpos and ctrl."""
    groups: dict[str, list[str]] = {}
    for joint in tree.machine.joints:
        unit = "rad" if tree.machine.structure.units[joint] == "deg" else "m"
        groups.setdefault(f"{tree.factors[joint]:.10g} {unit}", []).append(joint)
    factors = "; ".join(f"{factor} for {listing(joints, _MOST_NAMES)}" for factor, joints in groups.items())
    return (
        f"A joint's qpos is its reading times {factors}. The actuator of the same name takes its force in N or N m. "
        "The keyframe 'home' has the forces that hold the machine still."
    )


def _mass_notes(masses: Masses) -> list[str]:
    if not masses.placeholders:
        return []
    return [
        f"The masses of {listing(masses.placeholders)} are not known. They are placeholders, without weight, so the "
        "model's forces mean nothing. Export a result of 'calib identify', or give them under [dynamics.bodies]."
    ]


def _force_notes(forces: JointForces) -> list[str]:
    notes = []
    if forces.left_out:
        notes.append(
            f"MJCF has no place for these, so they are left out: {listing(forces.left_out, _MOST_NAMES)}."
        )
    if forces.negative:
        names = listing(forces.negative, _MOST_NAMES)
        notes.append(
            f"These are negative, which would make a simulation unstable, so they are left out: {names}."
        )
    if forces.has_ball_friction:
        notes.append(
            "The friction at the end of a rod acts in each of two hinges. That is exact in a planar linkage, and up "
            "to 41 % too much where both hinges turn. At a rod's far end, it fades at low speeds."
        )
    return notes
