"""Warn of rows that lie near or beyond a singularity, and refuse a log that runs into one."""

import inspect
import warnings
from pathlib import Path

import numpy as np

from calib.arrays import Array
from calib.errors import SingularityWarning, counted, listing
from calib.model.commanded_poses import POSE, CommandedPoses
from calib.model.kinematics import Kinematics
from calib.model.rotations import wrapped
from calib.model.singularities.crossings import Standing, along, move_lengths, standing_of, straight_paths
from calib.model.singularities.hold import NEAR, SINGULAR, can_be_singular, relative_hold, singularity_type
from calib.tables.table import Table

# Successive rows are taken for samples of one motion if no variable changes by more than this share of its scale, and
# a dip of their hold is examined if it goes below the second value. Larger values find the singularity in a coarser
# log, but may take scattered poses for a motion. Both are round values chosen by judgement.
_SAMPLE_SPACING = 0.2
_LOW_HOLD = 0.25
# A hold that falls to zero and rises again at a steady slope has a sample within half a step of zero. This allows for a
# change of speed. A larger value takes a close pass for a crossing, and a smaller one misses crossings.
_STEPS_FROM_ZERO = 0.6
# Next to a singularity, the hold goes with the square root of the joints' errors. So smoothing, or a geometry that is
# off by some tenths of a percent, can lift a dip to zero this high. A larger value objects to more harmless motions.
_BLURRED_ZERO = 0.1
# The steps in which the way to an unreached pose is followed. Fewer lose the branch more often, and more take longer.
_PATH_STEPS = 16

_IF_PASSED = "If the machine passed through it, the poses and forces that are computed after it are wrong."
_WHAT_IS_LOST = {
    "drive": "the drives cannot hold the platform",
    "constraint": "the platform gains a degree of freedom that no drive controls",
}


def warn(messages: list[str]) -> None:
    """Issue each message as a SingularityWarning, at the line of the user's program that called into calib."""
    package = str(Path(__file__).parents[2])
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    for message in messages:
        warnings.warn(message, SingularityWarning, stacklevel=level)


def describe(kinematics: Kinematics, state: Array) -> str:
    """Return the words for the singularity at or near a `state`, such as 'a drive singularity near x 10, y 680'."""
    pose, shown = kinematics.poses(state[None])[0], kinematics.controlled(np.ones(6, dtype=bool))
    place = ", ".join(f"{POSE[axis]} {round(pose[axis], 1):zg}" for axis in np.flatnonzero(shown))
    return f"a {singularity_type(kinematics, state)} singularity near {place}"


def singularity_before(kinematics: Kinematics, start: Array, pose: Array, given: Array) -> str:
    """Return the words for a singularity that alone keeps the machine from a `pose`, coming from the state `start`.

    The inverse kinematics give no solution beyond a constraint singularity, as they give none out of reach. This tells
    the two apart, and returns '' for the latter. `given` (6,) is the mask of the commanded coordinates.
    """
    if not can_be_singular(kinematics) or np.isnan(start).any():
        return ""
    own = kinematics.poses(start[None])[0]
    travel = np.where(given, pose - own, 0)
    travel[3:] = wrapped(travel[3:])
    controlled = kinematics.independent(
        (*np.array(POSE)[kinematics.controlled(given)], *kinematics.coordinate_order)
    )
    path = straight_paths(kinematics, start, CommandedPoses((own + travel)[None], controlled), _PATH_STEPS)
    if np.isnan(path).any() or not (passage := along(kinematics, path, controlled)).crosses.any():
        return ""
    return describe(kinematics, passage.singular[passage.crosses][0])


def home_cautions(kinematics: Kinematics) -> list[str]:
    """Return a sentence if the reference configuration is at or near a singularity."""
    if (hold := relative_hold(kinematics, kinematics.home[None])[0]) >= NEAR:
        return []
    kind = singularity_type(kinematics, kinematics.home)
    return [
        f"[home] is {'at' if hold < SINGULAR else 'near'} a {kind} singularity, where {_WHAT_IS_LOST[kind]}. "
        "The joints do not tell which way the machine leaves it, so move [home] away from it, or change the design."
    ]


def _about_lines(file: str, lines: Array, text: str) -> list[str]:
    """Return `text` as a message on the first of the `lines` that also counts the others, or nothing without lines."""
    if not (lines := np.unique(lines)).size:
        return []
    others = f" The same holds for {counted(len(lines) - 1, 'later line')} ({listing(lines[1:], 5)})."
    return [f"{file}, line {lines[0]}: {text}" + others * (len(lines) > 1)]


def near_cautions(file: str, lines: Array) -> list[str]:
    """Return a message on the `lines` of a file at which the machine is near a singularity, if there are any."""
    text = "the machine is at or near a singularity, where it barely holds the platform and magnifies every error."
    return _about_lines(file, lines, text)


def pose_cautions(kinematics: Kinematics, states: Array, file: str, lines: Array) -> list[str]:
    """Return the messages on the `states` that lie beyond or near a singularity. Each state is on one of `lines`."""
    return _standing_cautions(kinematics, states, standing_of(kinematics, states), file, lines)


def _standing_cautions(
    kinematics: Kinematics, states: Array, standing: Standing, file: str, lines: Array
) -> list[str]:
    hold, least, beyond = standing
    cautions = [f"{file}: {caution}" for caution in home_cautions(kinematics)]
    if beyond.any():
        crossed = along(kinematics, np.stack([kinematics.home, states[beyond][0]])[None])
        what = describe(kinematics, crossed.singular[0]) if crossed.crosses[0] else "a singularity"
        cautions += _about_lines(
            file,
            lines[beyond],
            f"the straight way from [home] to this pose crosses {what}. The same joints can mean another pose, and the "
            "machine may go there instead. Change the pose, or set [home] on the side where the machine works.",
        )
    passing = "the straight way from [home] to this pose passes close to a singularity."
    return [
        *cautions,
        *near_cautions(file, lines[~beyond & (hold < NEAR)]),
        *_about_lines(file, lines[~beyond & (hold >= NEAR) & (least < NEAR)], passing),
    ]


def table_cautions(
    kinematics: Kinematics, states: Array, table: Table, from_joints: bool = False
) -> list[str]:
    """Return the messages on a table whose rows were solved for `states`, from their poses or `from_joints`.

    A table with a time column is a path, so the moves between its rows are examined too.
    """
    standing = standing_of(kinematics, states)
    cautions = _standing_cautions(kinematics, states, standing, table.file, table.lines)
    if cautions or not can_be_singular(kinematics):
        return cautions
    if from_joints:
        rows = _rebounds(kinematics, states, standing.hold, _BLURRED_ZERO)
        text = f"the joints run into a singularity, or come close to one. {_IF_PASSED}"
    else:
        rows = 1 + np.flatnonzero(along(kinematics, states[None]).least < NEAR if table.has("t") else [])
        text = "the straight move from the row before crosses a singularity, or passes close to one."
    return _about_lines(table.file, table.lines[rows], text)


def _rebounds(kinematics: Kinematics, states: Array, holds: Array, level: float) -> Array:
    """Return the indices of the `states` of a motion whose `holds` dip below `level`, or to zero between samples.

    Forward kinematics stay in the assembly mode of [home]. So a motion that passes through a singularity seems to
    rebound from it, and its hold has a sharp dip.
    """
    before, here, after = holds[:-2], holds[1:-1], holds[2:]
    is_deep = here < np.clip(_STEPS_FROM_ZERO * (np.maximum(before, after) - here), level, _LOW_HOLD)
    dips = 1 + np.flatnonzero(is_deep & (here <= np.minimum(before, after)))
    spacing = np.maximum(*(move_lengths(kinematics, states[dips], states[dips + side]) for side in (-1, 1)))
    return dips[spacing < _SAMPLE_SPACING]


def beside_lost_rows(holds: Array) -> Array:
    """Return the indices of the low `holds` of a motion that lie next to a row that is out of reach, and so NaN.

    At a singularity the joints are at the edge of their reach, and a little noise takes them over it.
    """
    beside_lost = np.isnan(holds[:-1]) != np.isnan(holds[1:])
    edges = np.flatnonzero(beside_lost & (np.fmin(holds[:-1], holds[1:]) < _LOW_HOLD))
    return edges + np.isnan(holds[edges])


def check_log(kinematics: Kinematics, states: Array, table: Table, rows: Array) -> None:
    """Refuse a logged motion that runs into a singularity, and warn of one that may have.

    Each of the `states` belongs to one of the `rows` of `table`, and is NaN if its readings are out of reach.
    """
    if not can_be_singular(kinematics):
        return
    holds = relative_hold(kinematics, states)
    met = np.concatenate(
        [
            _rebounds(kinematics, states, holds, SINGULAR),
            np.flatnonzero(holds < SINGULAR),
            beside_lost_rows(holds),
        ]
    )
    if met.size:
        raise table.error(
            f"the motion runs into {describe(kinematics, states[met.min()])}",
            "The joints do not tell on which side the machine left it, and the forces there can grow without bound. "
            "Use a motion that stays clear of it, or the part of the log before it.",
            rows[met.min()],
        )
    if (holds < _BLURRED_ZERO).any():
        text = f"the motion comes close to a singularity. {_IF_PASSED}"
        warn(_about_lines(table.file, table.lines[rows[[np.nanargmin(holds)]]], text))
