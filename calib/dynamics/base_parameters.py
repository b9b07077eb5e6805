"""Base parameters: the linear combinations of physical parameters that the drive forces can determine."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import solve_triangular

from calib.arrays import Array
from calib.dynamics.regressor import Motion, Regressor

# When terms cannot be told apart, the term whose role comes first here gives its name to their sum.
_PRECEDENCE = (
    "coulomb",
    "viscous",
    "bias",
    "stribeck",
    "body",
    "motor",
    "spring",
    "passive",
    "load",
    "payload",
)


@dataclass(frozen=True)
class ColumnReduction:
    """The independent columns of a matrix, and how every column depends on them.

    `leaders` holds the indices of the independent columns. Row n of `sums` (leaders, columns) holds the factor with
    which each column's parameter enters the base parameter of leader n.
    """

    leaders: Array
    sums: Array


def independent_columns(columns: Array, tolerance: float) -> ColumnReduction:
    """Return the independent columns among `columns` (columns, samples), giving preference to earlier ones.

    A column is kept if its part orthogonal to the earlier columns is more than `tolerance` of its norm.
    """
    vectors = np.asarray(np.linalg.qr(columns.T, mode="r")).T
    sizes, kept = np.linalg.norm(vectors, axis=1), []
    basis = np.zeros((0, vectors.shape[1]))
    for index, vector in enumerate(vectors):
        # Gram-Schmidt is applied twice, because one pass loses orthogonality to rounding.
        for _ in range(2):
            vector = vector - (basis @ vector) @ basis
        if (size := np.linalg.norm(vector)) > max(tolerance * sizes[index], 1e-9 * sizes.max()):
            basis = np.vstack([basis, vector / size])
            kept.append(index)
    coordinates = basis @ vectors.T
    sums = solve_triangular(coordinates[:, kept], coordinates) if kept else coordinates
    negligible = np.abs(sums) * sizes[kept, None] < np.maximum(10 * tolerance * sizes, 1e-8 * sizes.max())
    return ColumnReduction(np.array(kept, dtype=int), np.where(negligible, 0, sums))


def structural_base_parameters(regressor: Regressor, among: list[int] | None = None) -> ColumnReduction:
    """Return the base parameters that some motion of the machine could determine, whatever the log.

    They are found numerically, on random states, rates and accelerations. `among` restricts the search to some terms.
    All indices, in `among` and in the result, refer to `regressor.terms`.
    """
    # The seed differs from that of `around_home`. With the same one, the rates would be a multiple of the positions.
    kinematics, terms, rng = regressor.machine.kinematics, regressor.terms, np.random.default_rng(1)
    states = kinematics.around_home(30 + len(terms), 0.15 if kinematics.structure.closures else 1.0)
    rates, accelerations = rng.normal(size=(2, len(states), kinematics.sensed))
    order = sorted(
        range(len(terms)) if among is None else among, key=lambda n: _PRECEDENCE.index(terms[n].role)
    )
    payloads = rng.choice(regressor.payloads or [0], len(states))
    motion = Motion(states, rates, 5 * accelerations, payloads=payloads)
    columns = replace(regressor, speeds={}).columns(motion, order)
    # Normalise each sample, so that a configuration near a singularity does not outweigh the others.
    columns /= np.linalg.norm(columns, axis=(0, 1))
    found = independent_columns(columns.reshape(len(order), -1), 1e-7)
    sums = np.zeros((len(found.leaders), len(terms)))
    sums[:, order] = found.sums
    return ColumnReduction(np.array(order)[found.leaders], sums)


def sum_in_words(factors: Array, names: list[str], leader: int) -> str:
    """Return a base parameter as text, with its leading term first: 'Izz_q1 + Iyy_q2 − 0.05 mass_q3'."""
    words = names[leader]
    for index in np.flatnonzero(factors):
        if index != leader:
            size = f"{abs(factors[index]):.5g} ".removeprefix("1 ")
            words += f" {'+' if factors[index] > 0 else '−'} {size}{names[index]}"
    return words
