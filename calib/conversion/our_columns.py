"""The columns that our tables can have, and the unit of each."""

from calib.model.commanded_poses import POSE_UNITS
from calib.model.machine import Machine
from calib.model.table_configurations import QUATERNION
from calib.model.winches import gearing, is_winch

# Columns that hold names, so that any text is valid in them.
LABELS = ("target", "setup", "leg", "axis", "posture", "side", "image", "approach", "simulated")
MATRIX = tuple(f"r{row}{column}" for row in "123" for column in "123")
# Names by which --column says which axis an angle belongs to, whatever its place in the convention.
AXIS_ANGLES = ("rx", "ry", "rz")
_FORCE_UNITS = {"mm": "N", "deg": "N·m"}


def our_columns(machine: Machine) -> dict[str, str | None]:
    """Return each column's unit by name, in the order of writing. It is '' for a plain number and None for text."""
    joints = {joint: machine.structure.units[joint] for joint in machine.joints}
    goals = {f"goal_{name}": unit for name, unit in POSE_UNITS.items()}
    columns: dict[str, str | None] = {"t": "s"}
    for configuration in (joints, goals):
        for suffix in ("", "_a", "_b"):
            columns |= {name + suffix: unit for name, unit in configuration.items()}
    columns |= dict.fromkeys((*LABELS, *(f"{joint}_approach" for joint in joints)))
    for prefix in ("", *(f"{joint}_" for joint in joints)):
        columns |= dict.fromkeys((f"{prefix}approach_a", f"{prefix}approach_b"))
    columns |= POSE_UNITS | dict.fromkeys(QUATERNION, "")
    columns |= dict.fromkeys(("distance", "height", "reading"), "mm")
    columns |= dict.fromkeys(("u1", "v1", "u2", "v2", "focal", "sigma"), "px")
    for joint, unit in joints.items():
        numbered = [f"f{joint[1:]}", f"tau{joint[1:]}"] if joint[0] == "q" and joint[1:].isdecimal() else []
        columns |= dict.fromkeys((*numbered, f"force_{joint}"), _FORCE_UNITS.get(unit, ""))
    return columns | {"payload": "kg", "temperature": "degC"} | joints


def scaled_joint_columns(machine: Machine) -> set[str]:
    """Return the columns of the joints that the machine file scales, which may be read in a sensor's own unit."""
    kinematics = machine.kinematics
    scaled = [
        joint
        for joint in filter(machine.structure.is_scaled, machine.joints)
        # A factor whose nominal value is 1, like that of a hexapod's strut, only corrects a reading in our unit.
        if gearing(kinematics, joint) != 1 or is_winch(kinematics, joint)
    ]
    return {joint + suffix for joint in scaled for suffix in ("", "_a", "_b")}
