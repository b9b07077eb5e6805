"""Exporting an arm as the calibration file of Universal Robots' ROS description.

The file holds the six joints from the controller's frame 'base' to 'tool0'. A machine may start and end elsewhere, and
may place its frames by any convention, so the file is worked out from the machine's axes.
"""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from calib.arrays import Array
from calib.errors import InputError, RejectedError
from calib.files.editing import ConfigFiles, FileChange
from calib.formats.controllers.base import NamedValues, sanitized_name
from calib.formats.export.lost_effects import lost_effects_notes
from calib.formats.export.refit import Target, export_cost
from calib.formats.export.urdf import urdf_parameters
from calib.formats.universal_robots.document import KinematicsFile, kinematics_lines
from calib.formats.universal_robots.frames import (
    HALF_TURN,
    between,
    frame_of,
    frames_of,
    model_of,
    on_axis,
    origins_of,
    same_lengths,
    separation,
    tidy_frames,
    to_origin,
    usual_frames,
)
from calib.model.chains import BASE
from calib.model.machine import Machine

_NO_HASH = "calib_unknown"  # ur_description needs the key, and no robot has this value
# The 24 ways to name a frame's axes. They lead from base_link to base, and from flange or ee_link to tool0.
_AXIS_NAMINGS = [frame_of(matrix.round(), np.zeros(3)) for matrix in Rotation.create_group("O").as_matrix()]
# A frame of the machine within this `separation` of the base or flange, which makes 3 mm, is taken for it even if
# another is nearer. More would mistake a thin plate for an error of the arm, and less would mistake an earlier
# calibration for a plate. Chosen by judgement.
_CALIBRATION_SIZE = 0.15
# Frames are called equal if their matrices agree within this (mm, or rad). It lies above the rounding of π in public
# files, and below the accuracy of any arm.
_EQUAL = 1e-6
_OTHER_FORMAT = "Export to urdf, which holds any serial arm, or to json."


class _Arm(NamedTuple):
    """A machine with every joint at zero, as 4×4 frames in its base frame.

    axes: a frame on each joint's axis, with z in the joint's direction.
    usual: the frames that Universal Robots would put on those axes, or `axes` if the arm is of another shape.
    before, after: the links' frames before the first joint and after the last, from the chain's ends inwards.
    """

    axes: Array
    usual: Array
    before: list[Array]
    after: list[Array]


def export_kinematics(
    target: Target, nominal_machine: Machine, update: Path | None, force: bool
) -> tuple[str, dict[str, float], list[str], list[FileChange]]:
    """Return the text of a new file, the cost in mm, notes for the user, and any change to write to `update`."""
    machine = target.machine
    nominal = _arm(nominal_machine, dict(nominal_machine.kinematics.parameters))
    parameters, notes = urdf_parameters(target, nominal_machine)
    arm = _arm(machine, parameters)
    # The mount and the tool are taken from the nominal machine, so that corrections to them go into the file.
    imported = _is_imported(machine)
    base, nominal_tool = (
        (nominal.before[-1], between(nominal.axes[5], nominal.after[0]))
        if imported
        else _base_and_tool(nominal)
    )
    flange = on_axis(arm.axes[5], arm.after[0] @ np.linalg.inv(nominal_tool))
    origins = origins_of(between(base, tidy_frames(np.array([*arm.axes[:5], flange]), arm.usual)))
    cost = export_cost(target, parameters)
    cost |= _position_errors(target, base, origins, nominal_tool)
    notes += lost_effects_notes(target, cost)
    notes += _frame_notes(base, nominal_tool, between(flange, arm.after[0]))
    if not imported and model_of(nominal.usual) is None:
        notes.append(
            "Mind that the lengths are not those of a model that is known here, so the machine's own base and tool "
            "are taken to be at the robot's foot and flange."
        )
    checksum = machine.controller.get("firmware", "") if imported else ""
    checksum = checksum if re.fullmatch(r"[\w.-]+", checksum, re.ASCII) else ""
    if update:
        checksum, changes = _updated(update, origins, checksum, force)
        return "", cost, notes + _advice(checksum), changes
    title = f"# Geometry of {sanitized_name(machine.name)} for ur_description, from pkm-calib"
    text = "\n".join([title, *kinematics_lines(origins, checksum or _NO_HASH), ""])
    return text, cost, notes + _advice(checksum), []


def _is_imported(machine: Machine) -> bool:
    """Return whether the machine came from such a file, so that it is known where 'base' and 'tool0' are in it."""
    return machine.controller.get("format") == "ur"


def _arm(machine: Machine, parameters: NamedValues) -> _Arm:
    """Return the machine's frames, or raise InputError if it is not of the shape of a Universal Robots arm.

    An imported machine may have any shape, so that whatever was read can be written back.
    """
    steps, values = machine.structure.platform.steps, parameters | dict.fromkeys(machine.joints, 0.0)
    places = [
        (n, joint)
        for n, step in enumerate(steps)
        for joint in machine.joints
        if joint in step.argument.derivatives
    ]
    if (
        machine.structure.closures
        or len(machine.joints) != 6
        or [joint for _, joint in places] != machine.joints
    ):
        raise InputError(
            "a Universal Robots calibration holds only a serial arm of six independent joints", _OTHER_FORMAT
        )

    def frame_after(count: int) -> Array:
        frame = BASE.moved(steps[:count], values)
        return frame_of(np.hstack(frame.axes), frame.origin[:, 0])

    axes = []
    for n, joint in places:
        factor = steps[n].argument.derivatives[joint]
        rate = float(factor.value(values))
        if not steps[n].turns or joint in factor.derivatives or abs(abs(rate) - 1) > _EQUAL:
            raise InputError(
                f"{joint} is not a rotation by its own reading, as a Universal Robots joint is", _OTHER_FORMAT
            )
        z_on_axis = np.roll(np.eye(3), 2 - steps[n].axis, axis=1) * [1, np.sign(rate), np.sign(rate)]
        axes.append(frame_after(n + 1) @ frame_of(z_on_axis, np.zeros(3)))
    if (usual := usual_frames(np.array(axes))) is None and _is_imported(machine):
        usual = np.array(axes)
    elif usual is None:
        raise InputError(
            "the machine does not have the shape, joint zeros and directions of a Universal Robots arm",
            f"{_OTHER_FORMAT} docs/controllers/ur.md gives the shape.",
        )
    # An import starts each link with a parameter such as link2_x.
    starts = [
        n
        for n, step in enumerate(steps)
        if any(re.fullmatch(r"link\d+_x", name) for name in step.argument.derivatives)
    ]
    before = [0, *(n for n in starts if n < places[0][0])]
    after = [len(steps), *(n for n in reversed(starts) if n > places[-1][0]), places[-1][0] + 1]
    return _Arm(np.array(axes), usual, list(map(frame_after, before)), list(map(frame_after, after)))


def _base_and_tool(arm: _Arm) -> tuple[Array, Array]:
    """Return the robot's frame 'base' in the machine's base frame, and the machine's tool frame as seen from tool0."""
    shoulder, wrist = arm.usual[0], arm.usual[5]
    if model := model_of(arm.usual):
        base = shoulder @ frame_of(np.eye(3), np.array([0, 0, -model.d1]))
        flange = wrist @ frame_of(np.eye(3), np.array([0, 0, model.d6]))
    else:
        base = on_axis(shoulder, frame_of(shoulder[:3, :3], arm.before[-1][:3, 3]))
        flange = on_axis(wrist, frame_of(wrist[:3, :3], arm.after[0][:3, 3]))
    return _own_frame_at(base, arm.before), between(_own_frame_at(flange, arm.after), arm.after[0])


def _own_frame_at(expected: Array, frames: Sequence[Array]) -> Array:
    """Return the one of `frames` that stands for `expected`, with its axes renamed, or else `expected`."""
    candidates = [frame @ naming for frame in frames for naming in _AXIS_NAMINGS]
    nearest = min(candidates, key=lambda frame: max(separation(frame, expected), _CALIBRATION_SIZE))
    return nearest if separation(nearest, expected) < 1 else expected


def _position_errors(target: Target, base: Array, origins: Array, tool: Array) -> dict[str, float]:
    """Return the rms and the worst distance (mm) between the calibrated tool and the one that the file gives."""
    frames = base
    for origin, readings in zip(origins, target.commands.T, strict=True):
        turns = np.tile(np.eye(4), (len(readings), 1, 1))
        turns[:, :3, :3] = Rotation.from_rotvec(np.outer(readings, [0, 0, 1]), degrees=True).as_matrix()
        frames = frames @ origin @ turns
    calibrated = target.machine.kinematics.poses(target.states)[:, :3]
    return target.sizes((frames @ tool)[:, :3, 3] - calibrated)


def _frame_notes(base: Array, nominal_tool: Array, tool: Array) -> list[str]:
    """Return sentences on where the machine's base and tool frames are, which the file cannot say."""

    def equal(first: Array, second: Array) -> bool:
        return bool(np.abs(first - second).max() < _EQUAL)

    def origin(frame: Array) -> str:
        words = [np.format_float_positional(value, trim="-") for value in to_origin(frame).round(9) + 0.0]
        return f'xyz="{" ".join(words[:3])}" rpy="{" ".join(words[3:])}" (m, rad)'

    if equal(base, np.eye(4)):
        notes = [
            "The machine's base frame is the robot's 'base'. ROS's 'base_link' is rotated by 180° about z from it."
        ]
    elif equal(base, HALF_TURN):
        notes = [
            "The machine's base frame is 'base_link'. The file starts at 'base', and ur_description rotates it."
        ]
    else:
        notes = [
            f"The file does not hold the mount: base_link is in the machine's base frame at {origin(base @ HALF_TURN)}."
        ]
    if not equal(tool, nominal_tool):
        notes.append(
            "The file cannot hold a sideways offset or a tilt after the last joint. To keep that part of the "
            f"calibration, attach the machine's tool frame to tool0 at {origin(tool)}."
        )
    elif not equal(tool, np.eye(4)):
        notes.append(
            f"The file ends at tool0. Seen from there, the machine's tool frame is at {origin(tool)}."
        )
    return notes


def _updated(path: Path, origins: Array, checksum: str, force: bool) -> tuple[str, list[FileChange]]:
    """Return the hash of the user's file, and the change that writes the `origins` into it."""
    files = ConfigFiles()
    file = KinematicsFile(files, path)
    if not force and (sign := _sign_of_another_robot(file, origins, checksum)):
        mend = "Name this robot's own file, or insist with --force (force=True)."
        raise RejectedError(f"the file seems to be another robot's: {sign}", mend, str(path))
    file.edit(origins)
    if np.abs(KinematicsFile(files.as_edited(), path).origins - origins).max() > _EQUAL:
        cause = "its values cannot be set one by one, as happens if they share an alias"
        raise InputError(cause, "Write each number out, or export a new file, without --update.", str(path))
    return file.hash, files.changes()


def _sign_of_another_robot(file: KinematicsFile, origins: Array, checksum: str) -> str:
    """Return the reason to think that the file is not that of the robot with these `origins` and hash, or ''."""
    if checksum and file.hash and checksum != file.hash:
        return f"its hash is {file.hash}, and the machine was imported with {checksum}"
    ours, theirs = (usual_frames(frames_of(values)) for values in (origins, file.origins))
    if ours is not None and theirs is not None:
        return "" if same_lengths(ours, theirs) else "its links have other lengths"
    return "" if max(map(separation, origins, file.origins)) < 1 else "its arm has another shape"


def _advice(checksum: str) -> list[str]:
    """Return how to use the file, and what its hash does and does not show."""
    use = (
        "Give the file to the ROS driver as kinematics_params_file (kinematics_config in ROS 1), and restart it. "
        "Only ROS uses it: the teach pendant and URScript's Cartesian moves keep the factory calibration."
    )
    if checksum in ("", _NO_HASH):
        return [
            use,
            "The robot's hash is not known, so the driver will log that the calibration does not match. To avoid "
            "that, copy the hash from the file that ur_calibration writes for this robot.",
        ]
    return [
        use,
        "The hash is kept. It names a factory calibration and does not cover these numbers, so the driver's check "
        "no longer shows that ROS and the controller agree.",
    ]
