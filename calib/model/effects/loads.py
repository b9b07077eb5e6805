"""The force or torque that the weight of a unit mass puts on each joint, in open and closed chains alike.

By virtual work, it is the weight times the rate at which the mass sinks as that joint moves. The weight of any rigid
body is a sum of such masses, so no real mass needs to be known.
"""

from collections.abc import Collection

import numpy as np

from calib.arrays import Array, row_blocks
from calib.model.chains import Chain
from calib.model.commanded_poses import AXES
from calib.model.derivatives import Assembly
from calib.model.dynamics_settings import body_frames_of
from calib.model.kinematics import Kinematics
from calib.model.rotations import RADIANS_PER_DEGREE, skew
from calib.model.structure import Structure
from calib.model.winches import cable_per_reading

PLATFORM = "platform"
# A centre of mass away from the platform's origin adds these first moments, each of 1 kg·m along one of its axes.
MOMENTS = tuple(f"{PLATFORM}_{axis}" for axis in AXES)
_MM_PER_METRE = 1000.0


def mass_points(structure: Structure) -> dict[str, Chain]:
    """Return the chain to each point that can carry a mass, by name.

    The points are the origins of the platform and of the frame that each joint moves, and the starts of the rods.
    """
    points = {PLATFORM: structure.platform}
    for frame in body_frames_of(structure):
        if not frame.part:
            chain = structure.chains[frame.chain]
            points.setdefault(frame.name, chain._replace(steps=chain.steps[: frame.steps]))
        elif frame.part in ("start", "ring"):
            points[frame.name] = structure.closures[frame.chain].start
    return points


def load_names(structure: Structure) -> list[str]:
    """Return the names under which `gravity_loads` gives loads."""
    return [*mass_points(structure), *MOMENTS]


def gravity_loads(
    kinematics: Kinematics, states: Array, gravity: Array, names: Collection[str]
) -> dict[str, Array]:
    """Return the load (rows, joints) of 1 kg at each of the points `names`, or of 1 kg·m for each of the `MOMENTS`.

    A load is in N for a joint that moves a length, and in N·m for one that turns. It is positive if it pulls towards
    higher readings. It is NaN where `states` are. `gravity` (3,) is in m/s².
    """
    structure = kinematics.structure
    turns = np.array([structure.units[joint] == "deg" for joint in structure.joints])
    per_reading = np.where(turns, 1 / (_MM_PER_METRE * RADIANS_PER_DEGREE), 1 / cable_per_reading(kinematics))
    loads = {name: np.full((len(states), len(turns)), np.nan) for name in names}
    for rows in row_blocks(np.flatnonzero(~np.isnan(states).any(axis=1))):
        assembly = kinematics.assembly(states[rows], structure.joints)
        for name in names:
            loads[name][rows] = gravity @ work_of_forces(assembly, name) * per_reading
    return loads


def work_of_forces(assembly: Assembly, name: str) -> Array:
    """Return the work (rows, 3, joints) of 1 N along x, y and z at the point `name`, in N·mm for each unit of a joint.

    For one of the `MOMENTS`, it is the work of that force at 1 m along the axis, minus that at the platform's origin.
    """
    if name not in MOMENTS:
        return assembly.total_twist(assembly.frame(mass_points(assembly.structure)[name]))[:, :3]
    arm = _MM_PER_METRE * assembly.rotation(assembly.platform)[:, :, MOMENTS.index(name)]
    return -skew(arm) @ assembly.total_twist(assembly.platform)[:, 3:] * RADIANS_PER_DEGREE
