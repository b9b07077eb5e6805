"""The evidence that some terms explain residuals, when their sizes are random with a common variance (MacKay 1992).

A *cost* is minus twice the log marginal likelihood, with the level of the noise fitted too. Terms that could have
matched many other residuals pay for that. Everything is worked out from a matrix of *products*: those of the residuals,
which come first, and of all the terms, without what is already explained.
"""

from typing import NamedTuple

import numpy as np

from calib.arrays import Array

# The variances that are tried, relative to that at which the clearest term equals the noise. They reach from terms that
# are lost in the noise to those of exact data. Finer steps take longer and gain little. Chosen by judgement.
_VARIANCES = np.logspace(-1, 12, 53)


class Addition(NamedTuple):
    """The `change` of cost if some terms are added, with their `variance` as a multiple of that of the noise.

    The terms then explain the products P R Rᵀ Pᵀ, where R is the `root` and P holds the products with their columns.
    """

    change: float
    variance: float
    root: Array


def likeliest_addition(
    products: Array, columns: Array, weights: Array, dof: float, floor: float, variance: float | None = None
) -> Addition:
    """Return the addition of the `columns`, whose sizes have σ in the ratio of the `weights`, at their best variance.

    `dof` is the residuals' degrees of freedom, and a sum of squares below `floor` counts as no better than that. If
    `variance` is given, no other is tried.
    """
    values, vectors = np.linalg.eigh(products[np.ix_(columns, columns)] * np.outer(weights, weights))
    if values[-1] <= 0:
        return Addition(np.inf, 0.0, np.zeros((len(weights), 0)))
    # Smaller eigenvalues are rounding errors.
    kept = values > 1e-10 * values[-1]
    values, vectors = values[kept], vectors[:, kept] * weights[:, None]
    variances = (_VARIANCES / values[-1] if variance is None else np.array([variance]))[:, None]
    shrunk = variances / (1 + variances * values)
    squares = max(products[0, 0], 0)
    left = np.maximum(squares - shrunk @ (products[0, columns] @ vectors) ** 2, 0)
    changes = dof * np.log((left + floor) / (squares + floor)) + np.log1p(variances * values).sum(axis=1)
    best = changes.argmin()
    return Addition(float(changes[best]), float(variances[best, 0]), vectors * np.sqrt(shrunk[best]))
