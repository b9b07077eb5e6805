"""Tell assembly modes apart by the signs of Jacobian determinants.

An assembly mode is one of the solutions that the same equations allow, such as elbow up or elbow down. Two modes
with opposite signs are separated by a singularity, where the determinant passes through zero. The equations are
split into the smallest blocks that can be solved one after another, and each block has its own sign. Otherwise two
flipped elbows would cancel in the determinant of the whole Jacobian.
"""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components, maximum_bipartite_matching

from calib.arrays import Array, row_blocks
from calib.model.newton import Equations

# Both tolerances are relative to the largest entry of the Jacobian, and are round values chosen by judgement.
# An entry below this in every sample is a structural zero. A larger value would drop real couplings between blocks.
# A smaller one would let rounding errors merge blocks.
_STRUCTURAL_ZERO = 1e-9
# A block whose smallest singular value is below this is singular, and its sign is ignored. A larger value would
# leave more blocks unchecked. A smaller one would enforce signs that rounding errors decide.
_SINGULAR_BLOCK = 1e-6


@dataclass(frozen=True)
class AssemblyMode:
    """An assembly mode, stored as (equation indices, variable indices, sign of the determinant) for each block."""

    blocks: tuple[tuple[Array, Array, float], ...] = ()

    def matches(self, jacobians: Array) -> Array:
        """Return a mask of the rows whose Jacobian (rows, equations, variables) has this mode's signs."""
        same = np.ones(len(jacobians), dtype=bool)
        for equations, variables, sign in self.blocks:
            same &= np.linalg.det(jacobians[:, equations[:, None], variables]) * sign >= 0
        return same

    def matches_at(self, equations: Equations, states: Array) -> Array:
        """Return a mask of the `states` at which the Jacobian of `equations` has this mode's signs."""
        matching = np.ones(len(states), dtype=bool)
        for rows in row_blocks(np.arange(len(states))):
            matching[rows] = self.matches(equations(states[rows], rows)[1])
        return matching


def assembly_mode_of(at_home: Array, nearby: Array) -> AssemblyMode:
    """Return the assembly mode of the Jacobian `at_home` (equations, variables).

    The columns must be scaled to similar sizes. `nearby` (samples, equations, variables) holds Jacobians at
    neighbouring configurations, which show the entries that are always zero. A block that is not square, or is
    singular at the reference configuration, has no sign to keep and is left out.
    """
    largest = np.abs(nearby).max(initial=0)
    pattern = (np.abs(nearby) > _STRUCTURAL_ZERO * largest).any(axis=0)
    blocks = []
    for equations, variables in _square_blocks(pattern):
        block = at_home[equations[:, None], variables]
        if np.linalg.svd(block, compute_uv=False)[-1] > _SINGULAR_BLOCK * largest:
            blocks.append((equations, variables, float(np.sign(np.linalg.det(block)))))
    return AssemblyMode(tuple(blocks))


def _square_blocks(pattern: Array) -> list[tuple[Array, Array]]:
    """Return the equation and variable indices of each square block of a sparsity pattern (equations, variables).

    This is the well-determined part of the Dulmage-Mendelsohn decomposition. Each variable is matched to an
    equation, and the strongly connected components of their dependencies are the blocks.
    """
    if not pattern.any():
        return []
    equation_of = maximum_bipartite_matching(csr_array(pattern), perm_type="row")
    variables = np.flatnonzero(equation_of >= 0)
    equations = equation_of[variables]
    depends_on = pattern[equations[:, None], variables]
    spare_equations = np.setdiff1d(np.arange(len(pattern)), equations)
    overdetermined = _reachable(np.asarray(pattern[spare_equations][:, variables].any(axis=0)), depends_on)
    underdetermined = _reachable(pattern[equations][:, equation_of < 0].any(axis=1), depends_on.T)
    count, labels = connected_components(csr_array(depends_on), connection="strong")
    members = [(labels == label) & ~overdetermined & ~underdetermined for label in range(count)]
    return [(equations[block], variables[block]) for block in members if block.any()]


def _reachable(start: Array, edges: Array) -> Array:
    """Return a mask of the nodes that the adjacency matrix `edges` leads to from the mask `start`, included."""
    while (grown := start | edges[start].any(axis=0)).sum() > start.sum():
        start = grown
    return start
