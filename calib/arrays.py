"""The array type and the few batch operations that every layer shares."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]

# Rows handled at once: enough to hide Python's overhead, few enough to stay in the cache.
BLOCK_ROWS = 2000


def blocks(rows: Array) -> Iterator[Array]:
    """Row indices in pieces of at most BLOCK_ROWS."""
    for first in range(0, len(rows), BLOCK_ROWS):
        yield rows[first : first + BLOCK_ROWS]


def spread(rows: Array, most: int) -> Array:
    """At most `most` of `rows`, in order; drawn at random so as not to beat with a periodic plan."""
    if len(rows) <= most:
        return rows
    return rows[np.sort(np.random.default_rng(0).choice(len(rows), most, replace=False))]


def apply(matrices: Array, vectors: Array) -> Array:
    """Matrix times vector for each row: (..., a, b) and (..., b) give (..., a)."""
    return np.einsum("...ab,...b->...a", matrices, vectors)


def rms(values: Array) -> float:
    """Root mean square, leaving out NaN; NaN if nothing is left."""
    known = values[~np.isnan(values)]
    return float(np.sqrt(np.mean(known**2))) if known.size else float("nan")


def null_space(matrix: Array, tolerance: float) -> Array:
    """Orthonormal columns that `matrix` shrinks to at most `tolerance`."""
    width = matrix.shape[1]
    padded = np.vstack([matrix, np.zeros((width, width))])
    _, gains, directions = np.linalg.svd(padded, full_matrices=False)
    return directions[gains <= tolerance].T


def column_space(matrix: Array, tolerance: float) -> Array:
    """Orthonormal columns that span what `matrix` reaches with a gain above `tolerance`."""
    directions, gains, _ = np.linalg.svd(matrix, full_matrices=False)
    return directions[:, gains > tolerance]
