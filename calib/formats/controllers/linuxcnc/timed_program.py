"""A timed motion as a G-code program for LinuxCNC.

Each line is a short straight move in inverse-time mode (G93), which says how long it takes. LinuxCNC keeps that timing
as long as the motion stays within its own limits, and it can blend one move into the next without slowing down.
"""

from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.interpolate import CubicSpline

from calib.arrays import Array
from calib.errors import InputError
from calib.files.editing import ConfigFiles
from calib.formats.controllers.linuxcnc.config import LinuxcncConfig
from calib.model.commanded_poses import POSE
from calib.model.machine import Machine
from calib.model.region import independent_coordinates

AXIS_LETTERS = "XYZABC"
# The time of one move in seconds, if only X, Y and Z move. LinuxCNC changes its speed evenly along a move of less than
# 0.01 s, and at its full acceleration on a longer one. Much shorter moves come faster than its interpreter sends them.
_MOVE_TIME = 0.008
# LinuxCNC gives only this share of an axis' acceleration to a change of speed while it blends two moves.
_BLENDING_SHARE = 0.5
# The fewest moves in one cycle of the motion's highest frequency. With fewer, the machine runs a polygon and no longer
# the planned curve. More would refuse machines with a modest acceleration. Chosen by judgement.
_MOVES_PER_CYCLE = 8
# Moves shorter than this (mm or degrees) are joined to the next, since rounding would decide their direction. A larger
# value makes the start and the stop less gentle. A round value chosen by judgement.
_SHORTEST_MOVE = 1e-3
# The feed to the start of the motion, in mm/min. It is that of the first move of every measurement.
_APPROACH_FEED = 300
# The joints that follow from the poses must be the planned ones within this, in mm or degrees. It only has to lie
# above the solver's error, and far below the distance to another branch of the inverse kinematics.
_SAME_JOINTS = 0.01
_MM_PER_UNIT = {"mm": 1.0, "metric": 1.0, "cm": 10.0, "inch": 25.4, "in": 25.4, "imperial": 25.4}


class MotionLimits(NamedTuple):
    """LinuxCNC's own limits, in its units, of which a length is `mm_per_unit` mm.

    `values` is keyed as the INI file is, such as ('AXIS_X', 'MAX_VELOCITY'). A limit that is not known has no entry.
    """

    values: Mapping[tuple[str, str], float]
    mm_per_unit: float = 1.0

    def of(self, section: str, key: str, is_length: bool) -> float:
        """Return a limit in mm or degrees and seconds, or infinity if it is not known."""
        return (self.values.get((section, key)) or np.inf) * (self.mm_per_unit if is_length else 1)


def limit_keys(joints: int) -> list[tuple[str, str]]:
    """Return the section and key of each of the limits that bear on a program, for a machine with so many joints."""
    sections = [*(f"AXIS_{letter}" for letter in AXIS_LETTERS), *(f"JOINT_{n}" for n in range(joints))]
    pairs = [(section, key) for section in sections for key in ("MAX_VELOCITY", "MAX_ACCELERATION")]
    return [*pairs, ("TRAJ", "MAX_LINEAR_VELOCITY"), ("TRAJ", "MAX_LINEAR_ACCELERATION")]


def limits_in_ini(path: Path, machine: Machine) -> MotionLimits:
    """Return the limits that an INI file sets."""
    config = LinuxcncConfig(ConfigFiles(), path)
    unit = config.entry("TRAJ", "LINEAR_UNITS")
    if unit is None or unit.text.lower() not in _MM_PER_UNIT:
        cause = "it does not give LINEAR_UNITS under [TRAJ] as mm, cm or inch"
        raise InputError(cause, "Name the INI file that LinuxCNC runs.", str(path))
    values = {key: config.number(*key, np.inf) for key in limit_keys(len(machine.joints))}
    return MotionLimits(values, _MM_PER_UNIT[unit.text.lower()])


class TimedProgram(NamedTuple):
    """Straight moves through `poses` (points, 6), which are reached at `times`. `axes` (6,) masks those commanded."""

    times: Array
    poses: Array
    axes: Array

    def cautions(self) -> list[str]:
        """Return sentences on how the machine's motion will differ from the planned one."""
        if np.ptp(self.poses[:, 3:], axis=0).max() < _SHORTEST_MOVE:
            return []
        return [
            f"Since the tool rotates, LinuxCNC runs straight moves of {np.median(np.diff(self.times)):.2g} s, and "
            "takes their corners at its own MAX_ACCELERATION. There the joints exceed the planned rates and "
            "accelerations, and so may the forces. Leave a margin, and try it at a low feed override first."
        ]

    def text(self) -> str:
        """Return the G-code. It ends without M2, which would change the work offset, and puts back the modes."""
        letters = np.array(list(AXIS_LETTERS))[self.axes]
        first, *others = (
            " ".join(f"{letter}{value:z.6f}" for letter, value in zip(letters, pose, strict=True))
            for pose in self.poses[:, self.axes]
        )
        lines = [
            "%",
            f"(An excitation of {self.times[-1]:.1f} s from calib, in machine coordinates.)",
            "(It keeps its timing at a feed override of 100 percent. Try it at less first, and never at more.)",
            "M70",
            "G21 G90 G94 G40 G8 G64",
            f"G53 G1 {first} F{_APPROACH_FEED}",
            "G4 P0.2",
            "G93",
            *(
                f"G53 G1 {words} F{60 / time:.4f}"
                for words, time in zip(others, np.diff(self.times), strict=True)
            ),
            "G94",
            "M72",
            "%",
        ]
        return "\n".join(lines) + "\n"


def timed_program(machine: Machine, motion: pd.DataFrame, limits: MotionLimits, cycle: float) -> TimedProgram:
    """Return the program for a planned `motion`, or raise InputError if LinuxCNC could not keep its timing.

    `cycle` is the period in seconds of the highest frequency in the motion.
    """
    axes = independent_coordinates(machine.kinematics, tuple(machine.workspace))
    times, joints = motion["t"].to_numpy(), motion[machine.joints].to_numpy()
    poses = motion[[f"goal_{name}" for name in POSE]].to_numpy(copy=True)
    poses[:, 3:] = np.unwrap(poses[:, 3:], period=360, axis=0)
    if (
        not np.abs(machine.kinematics.inverse(poses, axes)[:, : joints.shape[1]] - joints).max()
        < _SAME_JOINTS
    ):
        raise InputError(
            "G-code gives the tool's poses, and those do not determine the planned joints",
            "Add a [workspace] around the reference configuration, so that the motion is planned in poses.",
            machine.file,
        )
    curve = CubicSpline(times, poses * axes)
    _require_within(machine, limits, times, curve, CubicSpline(times, joints))
    step = _move_time(limits, curve(times, 1), cycle)
    corners = np.linspace(0, times[-1], round(times[-1] / step) + 1)
    points, kept = curve(corners), [0]
    for index, point in enumerate(points):
        if np.abs(point - points[kept[-1]]).max() >= _SHORTEST_MOVE:
            kept.append(index)
    kept[max(len(kept) - 1, 1) :] = [len(points) - 1]
    return TimedProgram(corners[kept], np.where(axes, points[kept], poses[0]), axes)


def _require_within(
    machine: Machine, limits: MotionLimits, times: Array, poses: CubicSpline, joints: CubicSpline
) -> None:
    """Raise InputError if the motion is too fast for one of LinuxCNC's limits, and name the tightest."""
    needs = []  # Each is the limit that the motion needs, the section and key of that limit, and if it is of a length.
    for order, key, share in ((1, "VELOCITY", 1.0), (2, "ACCELERATION", _BLENDING_SHARE)):
        of_axes, of_joints = np.abs(poses(times, order)) / share, np.abs(joints(times, order))
        needs += [
            (top, f"AXIS_{AXIS_LETTERS[n]}", f"MAX_{key}", n < 3) for n, top in enumerate(of_axes.max(axis=0))
        ]
        needs += [
            (top, f"JOINT_{n}", f"MAX_{key}", machine.structure.units[machine.joints[n]] == "mm")
            for n, top in enumerate(of_joints.max(axis=0))
        ]
        needs.append((np.linalg.norm(of_axes[:, :3], axis=1).max(), "TRAJ", f"MAX_LINEAR_{key}", True))
    top, section, key, is_length = max(needs, key=lambda need: need[0] / limits.of(*need[1:]))
    if (excess := top / limits.of(section, key, is_length)) > 1:
        raise InputError(
            f"the motion needs {excess:.2f} times LinuxCNC's {key} in [{section}], so it would not run as planned",
            f"Divide --{'rate' if 'VELOCITY' in key else 'acceleration'} by a little more than that.",
        )


def _move_time(limits: MotionLimits, rates: Array, cycle: float) -> float:
    """Return the time of one move, for a motion whose poses change at `rates` (rows, 6).

    While A, B or C move, LinuxCNC does not look ahead, and goes no faster than lets it stop within one move.
    """
    tops = np.abs(rates).max(axis=0)
    if tops[3:].max() * cycle < _SHORTEST_MOVE:
        return min(_MOVE_TIME, cycle / _MOVES_PER_CYCLE)
    allowed = np.array(
        [limits.of(f"AXIS_{k}", "MAX_ACCELERATION", n < 3) for n, k in enumerate(AXIS_LETTERS)]
    )
    if np.isinf(allowed[tops > 0]).any():
        raise InputError(
            "the timing of a motion that rotates the tool depends on each axis' MAX_ACCELERATION, which is not known",
            "Name LinuxCNC's INI file with --ini.",
        )
    along_path = np.linalg.norm(rates[:, :3], axis=1).max() / limits.of(
        "TRAJ", "MAX_LINEAR_ACCELERATION", True
    )
    step = max(max((tops / allowed).max(), along_path) / _BLENDING_SHARE, _MOVE_TIME)
    if (excess := step * _MOVES_PER_CYCLE / cycle) > 1:
        raise InputError(
            f"while it rotates the tool, LinuxCNC needs {step:.2g} s for each move, too long for this motion",
            f"Divide --rate or --harmonics by {excess:.2f} or more, or lengthen --period by that factor.",
        )
    return float(step)
