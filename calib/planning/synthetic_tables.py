"""Synthetic measurement tables, from which a plan gets the Jacobian of readings that are not yet taken."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from calib.arguments import require_choice
from calib.arrays import Array
from calib.errors import InputError
from calib.measurements import KINDS
from calib.measurements.leg_image import POINTS, SIDES, nominal_camera_setup, require_camera
from calib.model.commanded_poses import ANGLES, AXES, POSE
from calib.model.machine import Machine


class SyntheticTable(NamedTuple):
    """A table that an instrument could give at the candidate poses.

    `pose_indices` gives each row's candidate, or −1 for a row that every plan includes. `setup` holds likely values
    for the first unknowns of the instrument and marker placement, and may be empty.
    """

    table: pd.DataFrame
    pose_indices: Array
    setup: Array


def default_anchor(machine: Machine, middle: Array) -> Array:
    """Return a likely anchor for a draw wire: to one side of `middle`, and in the machine's plane if it is planar."""
    return middle + machine.kinematics.size * np.array(
        [0.9, 0.5, -0.4 * machine.kinematics.movable_coordinates[2]]
    )


def span_partners(count: int) -> Array:
    """Return, for each of `count` candidates, the index of the candidate at the other end of its span."""
    return np.random.default_rng(0).permutation(count)


def synthetic_table(
    machine: Machine, kind: str, states: Array, anchor: Array | None, angles: Sequence[str] = ANGLES
) -> SyntheticTable:
    """Return a table of measurement type `kind` at the given `states`.

    The readings are placeholders, except where the derivatives depend on them. An orientation has only the `angles`.
    """
    require_choice("kind of measurement", kind, KINDS)
    joints = pd.DataFrame(states[:, : len(machine.joints)], columns=machine.joints)
    poses, each, nothing = machine.kinematics.poses(states), np.arange(len(states)), np.zeros(0)
    if kind == "leg-gauge":
        return _leg_gauge_table(machine, joints)
    if kind == "leg-image":
        return _leg_image_table(machine, joints, states)
    if kind == "span":
        others = joints.iloc[span_partners(len(joints))].reset_index(drop=True)
        return SyntheticTable(
            joints.add_suffix("_a").join(others.add_suffix("_b")).assign(distance=0.0), each, nothing
        )
    if kind == "distance":
        return SyntheticTable(
            joints.assign(distance=0.0),
            each,
            default_anchor(machine, poses[:, :3].mean(axis=0)) if anchor is None else anchor,
        )
    if kind == "orientation":
        return SyntheticTable(
            joints.assign(**{name: poses[:, POSE.index(name)] for name in angles}), each, nothing
        )
    columns = {"pose": POSE, "position": AXES, "probe": ["height"], "encoders": []}[kind]
    return SyntheticTable(joints.assign(**dict(zip(columns, poses.T, strict=False))), each, nothing)


def _leg_gauge_table(machine: Machine, joints: pd.DataFrame) -> SyntheticTable:
    """Return a table with two gauges across every rod, each zeroed at the reference configuration."""
    kinematics, tables = machine.kinematics, []
    home = kinematics.at_home()
    machine.structure.require_straight_rods("a leg gauge", machine.file)
    visits = pd.DataFrame(np.vstack([kinematics.home[: kinematics.sensed], joints]), columns=joints.columns)
    for rod in machine.structure.rods:
        span = np.diff(home.ends([rod])[0, 0], axis=0)[0]
        tables += [
            visits.assign(leg=rod.name, axis=AXES[axis], reading=0.0) for axis in np.argsort(np.abs(span))[:2]
        ]
    if not tables:
        raise InputError("the machine has no rods to put a gauge on", "Plan for another kind.", machine.file)
    return SyntheticTable(
        pd.concat(tables, ignore_index=True), np.tile(np.arange(-1, len(joints)), len(tables)), np.zeros(0)
    )


def _leg_image_table(machine: Machine, joints: pd.DataFrame, states: Array) -> SyntheticTable:
    """Return a table with both edges of every leg in every picture, as if no leg hid another."""
    from calib.vision.lens import lens_of
    from calib.vision.silhouettes import in_camera, leg_ends

    require_camera(machine)
    focal, setup = lens_of(machine).focal, nominal_camera_setup(machine)
    ends = np.array([[0.8, 0.2], [0.2, 0.8]]) @ in_camera(
        leg_ends(machine, machine.kinematics.parameters, states), setup
    )
    points = (focal * ends[..., :2] / ends[..., 2:]).reshape(len(states), -1, 4)
    tables = [
        joints.assign(
            leg=rod.name,
            side=side,
            focal=focal,
            sigma=1.0,
            **dict(zip(POINTS, points[:, leg].T, strict=True)),
        )
        for leg, rod in enumerate(machine.structure.rods)
        for side in SIDES
    ]
    return SyntheticTable(
        pd.concat(tables, ignore_index=True), np.tile(np.arange(len(states)), len(tables)), setup
    )
