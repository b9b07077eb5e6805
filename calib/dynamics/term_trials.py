"""Trying further terms of the dynamic model, and judging them on forces that the fit has not seen."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.special import chdtrc

from calib.arrays import Array
from calib.dynamics.estimation import FOLDS, LinearFit

# Terms must lower the held-out χ² by this much, and be as significant by their error bars. A smaller value lets noise
# pass, and a larger one misses weak terms. It is 4 σ for one term, the bound at which a parameter is identified.
_MIN_CHI2 = 16
# Terms must also remove an error of this share of a force's standard deviation. With less, a log without noise gets
# terms that only fit the filter's errors. With more, real but small terms are missed. Chosen by judgement.
_MIN_FORCE_SHARE = 0.005
# Terms may make this many folds worse. With none, one disturbed stretch vetoes a real term. With more, a term can win
# by fitting one such stretch. Chosen by judgement.
_MAX_LOSING_FOLDS = 1


class TermTrial:
    """Cross-validated fits of a model with any subset of some candidate `columns` (candidates, joints, samples).

    The normal equations of each fold are formed once, so only a winning trial costs a pass over the log.
    """

    def __init__(self, fit: LinearFit, columns: Array) -> None:
        self._fit, self._columns, self._base = fit, columns, len(fit.design)
        self._full_fits: dict[tuple[int, ...], LinearFit] = {}
        # The residuals stand in for the forces, so that a close fit loses no digits.
        rows = np.concatenate([fit.design, columns, -fit.residuals()[None]])
        # The symmetric root of the inverse covariance decorrelates the drives, and leaves each nearest to itself.
        stds = np.sqrt(np.diag(fit.noise))
        variances, axes = np.linalg.eigh(fit.noise / np.outer(stds, stds))
        whitening = axes / np.sqrt(variances) @ axes.T / stds
        rows = whitening @ rows * fit.sample_weights
        self._sizes = np.append(np.linalg.norm(rows[:-1], axis=(1, 2)) + 1e-150, 1)
        rows /= self._sizes[:, None, None]
        by_fold = (rows[:, :, fit.folds == fold].swapaxes(0, 1) for fold in range(FOLDS))
        self._products = np.array([part @ part.swapaxes(1, 2) for part in by_fold])  # (folds, joints, n, n)
        self._force_squares = fit.force_stds**2 * fit.unmasked.sum(axis=1) * (whitening**2).sum(axis=0)

    def _solve(self, chosen: Sequence[int]) -> tuple[Array, Array]:
        """Return the held-out χ² (folds, joints) with the `chosen` candidates, and their values from all folds."""
        used = [*range(self._base), *(self._base + n for n in chosen), -1]
        products = self._products[:, :, used][..., used]
        total = products.sum(axis=(0, 1))
        normal = np.concatenate([total - products.sum(axis=1), total[None]])
        values = np.linalg.solve(normal[:, :-1, :-1] + 1e-12 * np.eye(len(used) - 1), normal[:, :-1, -1:])[
            ..., 0
        ]
        weights = np.column_stack([values[:-1], -np.ones(FOLDS)])[:, None, None]
        errors = (weights @ products @ weights.swapaxes(2, 3))[..., 0, 0]
        return errors, (values[-1] / self._sizes[used[:-1]])[self._base :]

    def _is_significant(self, kept: Sequence[int], added: Sequence[int]) -> bool:
        """Return whether the `added` candidates stand out of noise that is correlated in time.

        Slow drift makes neighbouring folds alike, so that a term can win on held-out forces by chance.
        """
        chosen = tuple(sorted([*kept, *added]))
        if chosen not in self._full_fits:
            design = np.concatenate([self._fit.design, self._columns[list(chosen)]])
            self._full_fits = {chosen: replace(self._fit, design=design)}
        fit, places = self._full_fits[chosen], [self._base + chosen.index(n) for n in added]
        try:
            squares = fit.values[places] @ np.linalg.solve(
                fit.covariance[np.ix_(places, places)], fit.values[places]
            )
        except np.linalg.LinAlgError:
            return False
        return bool(chdtrc(len(added), squares) < chdtrc(1, _MIN_CHI2))

    def values(self, chosen: Sequence[int]) -> Array:
        """Return the fitted values of the `chosen` candidates."""
        return self._solve(chosen)[1]

    def share_explained(self, kept: Sequence[int], added: Sequence[int], joints: Sequence[int]) -> float:
        """Return the share of the held-out χ² of some `joints` that the candidates `added` remove, beside `kept`.

        What the other joints gain or lose is counted too. The share is zero unless the gain is beyond doubt.
        """
        before, after = self._solve(kept)[0], self._solve([*kept, *added])[0]
        gains = (before - after).sum(axis=1)
        least = max(_MIN_CHI2, _MIN_FORCE_SHARE**2 * np.nan_to_num(self._force_squares[joints]).mean())
        # A fold in which the joints stood still changes by next to nothing, and does not count as lost.
        if gains.sum() < least or (gains < -0.01 * gains.sum()).sum() > _MAX_LOSING_FOLDS:
            return 0.0
        if not self._is_significant(kept, added):
            return 0.0
        return float(gains.sum() / max(before[:, joints].sum(), gains.sum()))
