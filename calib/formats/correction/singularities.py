"""Checking a program's moves for singularities, before they are corrected."""

import numpy as np

from calib.arrays import Array
from calib.formats.correction.poses import PoseCorrector
from calib.formats.correction.toolpath import Toolpath
from calib.model.singularities.cautions import (
    describe,
    near_cautions,
    pose_cautions,
    singularity_before,
    warn,
)
from calib.model.singularities.crossings import along
from calib.model.singularities.hold import NEAR, can_be_singular

# A move is examined in parts that turn by at most this many degrees, because the examination takes the shorter way
# round between two orientations, and a program may not. Any value well below 180 will do; less takes longer.
_LONGEST_TURN = 90
# The most parts of a move. It only bounds the time that an absurd angle can cost.
_MOST_PARTS = 16


def check_singularities(corrector: PoseCorrector, path: Toolpath, file: str, lines: Array) -> None:
    """Refuse a move that crosses a singularity. Warn of one that comes near, and of a start beyond one.

    `lines` has the line number of each move. A move from an unknown position is taken to start at [home].
    """
    kinematics, count = corrector.machine.kinematics, len(lines)
    if not can_be_singular(kinematics):
        return
    parts = min(1 + int(np.abs(path.ends - path.starts)[:, 3:].max() / _LONGEST_TURN), _MOST_PARTS)
    poses = path.poses(np.arange(count), np.tile(np.linspace(0, 1, parts + 1), (count, 1)))
    distinct, index = np.unique(
        poses, axis=0, return_inverse=True
    )  # A move mostly starts where another ends.
    states = kinematics.inverse(distinct, corrector.given)[index].reshape(count, parts + 1, -1)
    passage = along(kinematics, states, kinematics.controlled(corrector.given))
    if (stopped := passage.crosses | np.isnan(states[:, 1:, 0]).ravel()).any():
        first = int(stopped.argmax())
        move, part = divmod(first, parts)
        if passage.crosses[first]:
            singularity = describe(kinematics, passage.singular[first])
        else:
            start = states[move, part] if path.known_start[move] else kinematics.home
            singularity = singularity_before(kinematics, start, poses[first + move + 1], corrector.given)
        if not singularity:
            return  # The move is out of reach, which its correction will tell.
        mend = "The machine would lose its hold on the platform there. Correct the move, or check --origin."
        raise path.error(move, f"this move meets {singularity}", mend)
    entries = ~path.known_start
    warn(pose_cautions(kinematics, states[entries, 0], file, lines[entries]))
    warn(near_cautions(file, np.repeat(lines, parts)[(passage.least < NEAR) & np.repeat(~entries, parts)]))
