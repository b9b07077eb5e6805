"""Driving an exported model in the real MuJoCo, and comparing what it does with our kinematics and dynamics."""

from typing import NamedTuple

import mujoco
import numpy as np
from scipy.spatial.transform import Rotation

from calib.dynamics.regressor import Motion, working_part
from calib.model.machine_file import parse_machine
from tests.machines import TEXTS, perturbed


def with_bodies(text, dynamics="", massless=(), error=0.2):
    """The machine of that name or text, with errors in its geometry, and with random bodies in its file."""
    text, rng = TEXTS.get(text, text), np.random.default_rng(3)
    bare, lines = parse_machine(text, "machine.toml"), ["[dynamics]", dynamics, "[dynamics.bodies]"]
    size = bare.kinematics.size
    for body in bare.dynamics.bodies:
        mass, centre = rng.uniform(0.5, 2), rng.normal(0, 0.1 * size, 3)
        xx, yy, zz = mass * (size / 1e4) ** 2 * rng.uniform(1, 1.4, 3)
        inertia = [xx, yy, zz, 0.1 * xx, -0.05 * yy, 0.08 * zz]
        if body.symmetry == "slender":
            centre[:2], inertia = 0, [xx, xx, 0]
        given = f"mass = {mass}, centre = {centre.tolist()}, inertia = {np.array(inertia).tolist()}"
        entry = 'symmetry = "massless"' if body.name.startswith(massless) else given
        lines.append(f"{body.name} = {{ {entry} }}")
    return perturbed(parse_machine("\n".join([text, *lines]), "machine.toml"), rng, error)


def load(exported):
    model = mujoco.MjModel.from_xml_string(exported.text)
    data = mujoco.MjData(model)
    mujoco.mj_forward(model, data)
    return model, data


class Errors(NamedTuple):
    position: float  # the largest, in mm
    angle: float  # the largest, in degrees
    force: float  # the rms of the worst drive, as a share of its rms force


def drive(exported, regressor, values, reach=0.05, seconds=1.0):
    """Simulate a swing away from the home and back. The comparison is at the motion that MuJoCo really made."""
    machine, (model, data) = regressor.machine, load(exported)
    kinematics, factors = machine.kinematics, model.numeric("qpos_per_reading").data
    positions = [model.joint(name).qposadr[0] for name in machine.joints]
    rates = [model.joint(name).dofadr[0] for name in machine.joints]
    drives = [model.actuator(name).id for name in machine.joints]
    count, step, joints = round(seconds / model.opt.timestep), model.opt.timestep, len(rates)

    # A path between closed states, so that redundant drives do not fight each other.
    away = kinematics.around_home(1, reach)[0] - kinematics.home
    path = kinematics.home + np.sin(np.linspace(0, np.pi, count))[:, None] ** 4 * away
    states = kinematics.track(path[:, :joints], path, kinematics.parameters)
    goal = states[:, :joints] * factors
    speed = np.gradient(goal, step, axis=0)
    forward = regressor.forces(Motion(states, speed, np.gradient(speed, step, axis=0)), values)
    pushes = np.vstack([np.zeros(joints), np.eye(joints)])
    pushed = regressor.forces(Motion(np.tile(kinematics.home, (joints + 1, 1)), 0 * pushes, pushes), values)
    inertia, rows = pushed[1:] - pushed[0], []
    for n in range(count):
        q, v = data.qpos[positions], data.qvel[rates]
        data.ctrl[drives] = forward[n] + inertia @ (900 * (goal[n] - q) + 60 * (speed[n] - v))
        mujoco.mj_step(model, data)
        tool = data.site("tool")  # This is still from before the step.
        rows.append([q, v, data.qacc[rates], data.ctrl[drives], tool.xpos * 1000, tool.xmat.copy()])
    assert not data.warning.number.any()

    # The rows near the three stops are left out, since dry friction may hold a joint there.
    moving = np.r_[int(0.2 * count) : int(0.45 * count) : 5, int(0.58 * count) : int(0.8 * count) : 5]
    q, v, a, forces, places, turns = (np.array(column)[moving] for column in zip(*rows, strict=True))
    made = kinematics.track(q / factors, states[moving], kinematics.parameters)
    placement, motion = kinematics.place(made), Motion(made, v, a)
    assert np.ptp(q, axis=0).max() > 1e-3
    turn = Rotation.from_matrix(
        placement.rotation(placement.platform).swapaxes(1, 2) @ turns.reshape(-1, 3, 3)
    )
    forces = working_part(regressor.work_projection(motion), forces.T).T
    misses = np.linalg.norm(forces - regressor.forces(motion, values), axis=0) / np.linalg.norm(
        forces, axis=0
    )
    distances = np.linalg.norm(places - placement.position(placement.platform), axis=1)
    return Errors(distances.max(), np.degrees(turn.magnitude().max()), misses.max())
