"""Count a mechanism's degrees of freedom and its redundant constraints, from the rank of its closure equations.

A constraint is *redundant* if the others already imply it, as the second hinge of a door is. That holds only while the
axes are perfect. With the smallest error the rank rises, and the rigid mechanism would jam, while a real one yields a
little and moves on. Such a mechanism is *elastic*: its passive joints minimise the squared gaps of the closures, and
its degrees of freedom are those of the perfect geometry.
"""

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from calib.arrays import Array, null_space
from calib.model.chains import Chain
from calib.model.rotations import to_vector
from calib.model.structure import Closure, Placement, Structure

# A singular value of a scaled Jacobian counts as zero up to this. A larger value would take weak constraints for
# missing ones. A smaller one would take rounding errors for constraints. A round value chosen by judgement.
RANK_TOLERANCE = 1e-8


class Mobility(NamedTuple):
    """The counts of a mechanism at a generic configuration.

    `freedoms` are the motions that move a sensed joint. `idle` motions move only passive joints, as a rod does that
    spins about itself. `rank` is the number of independent closure equations, and the others are
    `redundant_constraints`. The mechanism `is_elastic` if errors of its parameters would strain its loops, which a
    planar one's do not.
    """

    freedoms: int
    idle: int
    rank: int
    redundant_constraints: int
    is_elastic: bool


def scaled_gap_rates(placement: Placement, scales: Array, size: float) -> Array:
    """Return the Jacobian (rows, equations, variables) of the closures, scaled to entries of about one."""
    return placement.gaps(placement.structure.variables)[1] * scales / size


def mobility_at(placement: Placement, scales: Array, size: float) -> Mobility:
    """Return the counts at the one generic state of `placement`. Stated degrees of freedom are kept."""
    structure, rates = placement.structure, scaled_gap_rates(placement, scales, size)[0]
    idle = null_space(rates[:, len(structure.joints) :], RANK_TOLERANCE).shape[1]
    freedoms = structure.freedoms or null_space(rates, RANK_TOLERANCE).shape[1] - idle
    rank = min(len(structure.variables) - freedoms - idle, structure.equations)
    is_elastic = False
    if rank < structure.equations:
        gaps, by_parameters = placement.gaps(structure.parameters)
        # These combinations of the gaps are the ones that no motion can close.
        unclosable = np.linalg.svd(rates)[0][:, rank:].T
        strains = unclosable @ np.column_stack([gaps[0], size * rates, by_parameters[0]])
        is_elastic = bool(np.abs(strains).max() > RANK_TOLERANCE * size)
    return Mobility(
        freedoms, idle, rank, max(structure.equations - rank - _repeated_equations(structure), 0), is_elastic
    )


def _balls_by_bodies(structure: Structure) -> list[list[Closure]]:
    """Return the spherical joints in groups that join the same two bodies. Two make a hinge, and more make a weld."""

    def body(chain: Chain) -> tuple[bool, str]:
        moving = [
            n for n, step in enumerate(chain.steps) if step.argument.derivatives.keys() & structure.variables
        ]
        return chain.on_platform, repr(chain.steps[: max(moving, default=-1) + 1])

    groups = defaultdict(list)
    for closure in structure.closures:
        if closure.kind == "ball":
            groups[body(closure.start), body(closure.end)].append(closure)
    return list(groups.values())


def _repeated_equations(structure: Structure) -> int:
    """Return the number of equations that only repeat others, as the sixth of a hinge of two balls does."""
    return sum(3 * len(balls) - min(2 * len(balls) + 1, 6) for balls in _balls_by_bodies(structure))


def bend_angles(placement: Placement) -> dict[str, float]:
    """Return the angle in degrees that is left across each weld, and each hinge of two balls, at the first state."""
    structure, angles = placement.structure, {}
    for weld in (closure for closure in structure.closures if closure.span):
        start, end = (placement.rotation(placement.frame(chain))[:1] for chain in (weld.start, weld.end))
        angles[f"weld '{weld.name}'"] = float(np.linalg.norm(to_vector(end @ start.swapaxes(1, 2))))
    for first, second, *_ in (balls for balls in _balls_by_bodies(structure) if len(balls) > 1):
        start, end = np.diff(placement.ends([first, second])[0], axis=0)[0]
        angle = np.degrees(np.arctan2(np.linalg.norm(np.cross(start, end)), start @ end))
        angles[f"the hinge of '{first.name}' and '{second.name}'"] = float(angle)
    return angles


def coupling_of_joints(placement: Placement, scales: Array, size: float) -> float:
    """Return how far a move of the sensed joints opens the loops, as a share of that move, in the worst row.

    It is zero if those joints are independent, about one if some are redundant, and as large as the errors of the axes
    if the mechanism is overconstrained.
    """
    rates, sensed = scaled_gap_rates(placement, scales, size), len(placement.structure.joints)
    by_sensed, by_passive = rates[:, :, :sensed], rates[:, :, sensed:]
    unclosable = by_sensed - by_passive @ np.linalg.pinv(by_passive, RANK_TOLERANCE) @ by_sensed
    return float(np.linalg.norm(unclosable, 2, axis=(1, 2)).max())
