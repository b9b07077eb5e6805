"""What a machine with fewer than six degrees of freedom does in the coordinates that it does not control."""

import numpy as np

from calib.arrays import Array
from calib.errors import listing
from calib.model.commanded_poses import POSE, POSE_UNITS
from calib.model.rotations import from_angles, to_vector, wrapped

# A coordinate counts as met within this many mm or degrees. A smaller value would report the rounding of a table as
# parasitic motion. A round value chosen by judgement.
_MET = 1e-3


def pose_misses(reached: Array, wanted: Array, given: Array) -> Array:
    """Return by how much the poses `reached` (rows, 6) miss the `wanted` ones, with zero where they are not `given`."""
    misses = np.abs(np.hstack([reached[:, :3] - wanted[:, :3], wrapped(reached[:, 3:] - wanted[:, 3:])]))
    if given[3:].all():  # At a pitch of ±90°, quite different angles can mean the same orientation.
        turns = to_vector(from_angles(reached[:, 3:]) @ from_angles(wanted[:, 3:]).swapaxes(1, 2))
        misses[:, 3:] = np.minimum(misses[:, 3:], np.linalg.norm(turns, axis=1, keepdims=True))
    return misses * given


def parasitic_notes(reached: Array, wanted: Array, given: Array) -> list[str]:
    """Return a sentence on the `given` coordinates in which the poses `reached` miss the `wanted` ones, if any do."""
    largest = np.nan_to_num(pose_misses(reached, wanted, given)).max(axis=0, initial=0)
    if not (missed := largest > _MET).any():
        return []
    sizes = [
        f"{name} by up to {size:.3g} {POSE_UNITS[name]}"
        for name, size in zip(POSE, largest, strict=True)
        if size > _MET
    ]
    met = listing(np.array(POSE)[given & ~missed])
    return [
        "The machine has too few degrees of freedom for all the given coordinates. "
        + f"It meets {met}. " * bool(met)
        + f"Its parasitic motion misses {listing(sizes)}."
    ]
