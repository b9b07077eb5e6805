"""Choose the mode of operation of a machine whose reference configuration is a constraint singularity.

Several modes meet there. A 3-UPU whose legs point at one spot can go on to translate, or to rotate about its platform.
"""

import numpy as np

from calib.arrays import Array
from calib.model.commanded_poses import CommandedPoses, poses_of
from calib.model.expressions import Values
from calib.model.freedoms import RANK_TOLERANCE, scaled_gap_rates
from calib.model.newton import SolverUnknowns, solve
from calib.model.reference_configuration import CLOSURE_TOLERANCE, size_of
from calib.model.structure import Placement, Structure


def in_intended_mode(
    structure: Structure, parameters: Values, home: Array, scales: Array, held: Array, starts: Array
) -> Array:
    """Return closed states near `starts` in the mode that keeps the pose coordinates of the mask `held` as at `home`.

    Return `starts` unchanged if `home` is not a constraint singularity, or if there is no such mode.
    """
    size = size_of(structure, parameters, home)

    def motions_at(state: Array) -> int:
        rates = scaled_gap_rates(Placement(structure, parameters, state[None]), scales, size)[0]
        return len(home) - int(np.linalg.matrix_rank(rates, RANK_TOLERANCE))

    if not (structure.closures and held.any()) or (at_home := motions_at(home)) <= len(structure.joints):
        return starts
    own, scattered = (poses_of(Placement(structure, parameters, states)) for states in (home[None], starts))
    commanded = CommandedPoses(np.where(held, own, scattered), np.ones(6, dtype=bool))

    def equations(states: Array, rows: Array) -> tuple[Array, Array]:
        placement = Placement(structure, parameters, states)
        gaps, gap_rates = placement.gaps(structure.variables)
        errors, rates = commanded.errors(placement, rows, size)
        return np.hstack([gaps, errors]), np.hstack([gap_rates, rates])

    unknowns = SolverUnknowns(np.arange(len(home)), scales, np.zeros(len(home)))
    states, residual = solve(equations, unknowns, np.tile(home, (len(starts), 1)))
    closed = states[residual < CLOSURE_TOLERANCE]
    return closed if len(closed) and motions_at(closed[0]) < at_home else starts
