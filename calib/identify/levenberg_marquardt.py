"""One Levenberg-Marquardt descent by lmfit, with the weights and the held directions fixed.

At a trial point, the method needs only the norm of the residuals. At an accepted point, it needs only the triangle R
of the factorisation [residuals, Jacobian] = QR. So lmfit is given (norm, 0, ..., 0) as the residuals, and the other
columns of R as the Jacobian. It then takes the same steps as on the full problem, at a size that does not grow with
the number of rows.
"""

from dataclasses import replace

import lmfit
import numpy as np

from calib.arrays import Array
from calib.identify.posterior import Posterior
from calib.identify.problem import Linearisation, Point, qr_update

# A fit has converged when the next step would lower χ² by less than this. A step of k posterior σ lowers χ² by k², so
# 0.01 is a step of a tenth of a σ. A larger value leaves an error that matters beside the error bars. A smaller one
# spends steps on digits that the noise makes meaningless.
CONVERGED_DECREASE = 0.01

# A converged fit has less drift than this, in natural units (0.5 µm for a length). A larger value leaves the held
# directions further from nominal. A smaller one costs more rounds.
CONVERGED_DRIFT = 1e-4

# The remaining constants are round values chosen by judgement.

# One descent evaluates the cost at most this often. More evaluations are wasted when progress is slow or the weights
# are out of date. Fewer end descents that were about to converge.
_MAX_EVALUATIONS = 25

# A descent that has not converged goes on with at most this many Gauss-Newton steps. Fewer may stop before the cost
# has come down again. More waste time when the steps diverge.
_GAUSS_NEWTON_STEPS = 12

# The initial trust-region radius and the longest Gauss-Newton step, in natural units (50 mm or 10°). A longer step
# can jump to a folded form of the machine. A shorter one needs more steps to correct a large error.
_STEP_LIMIT = 10


def descend(posterior: Posterior, point: Point) -> tuple[Point, Linearisation, float]:
    """Minimise χ² from `point`, where `posterior` was linearised.

    Return the best point found, the linearisation at that point, and the decrease in χ².
    """
    descent = _Descent(posterior, point)
    parameters = lmfit.Parameters()
    parameters.add_many(*((f"u{index}", 0.0) for index in range(descent.basis.shape[1])))
    if parameters:
        minimizer = lmfit.Minimizer(
            descent.residuals, parameters, iter_cb=lambda *_: descent.converged, scale_covar=False
        )
        minimizer.leastsq(
            Dfun=descent.jacobian,
            diag=np.ones(len(parameters)),
            factor=_STEP_LIMIT,
            max_nfev=_MAX_EVALUATIONS,
        )
        if not descent.converged:
            descent.take_gauss_newton_steps()
    return descent.best, descent.linearisation(), descent.initial_cost - descent.best_cost


class _Descent:
    """The callbacks that lmfit needs, and the best point that they have met.

    lmfit's variables are coordinates along `basis`, which spans the fitted directions, counted from `origin`.
    """

    def __init__(self, posterior: Posterior, point: Point) -> None:
        self.posterior, self.problem, self.reweighting = posterior, posterior.problem, posterior.reweighting
        self.weighting = posterior.linear.weighting
        self._linearised_at, self._linear = point, posterior.linear
        # Steps are measured in natural units, so that the trust region means the same for every unknown.
        natural_units = self.problem.natural_units[:, None]
        self.basis = natural_units * np.linalg.qr(posterior.fitted_directions / natural_units)[0]
        # Steps along the basis cannot remove drift, so the held directions are put back to nominal first.
        # Under a wide prior, even a tiny offset is enough drift to keep the fit from converging.
        if (np.abs(posterior.drift) > np.minimum(1e-6, CONVERGED_DRIFT * self.problem.natural_units)).any():
            without_drift = self.problem.solve_states(
                point.offsets - posterior.drift, point, self.weighting.sigmas
            )
            point = without_drift if self.problem.is_assembled(without_drift) else point
        self.origin, self.best, self.converged = point.offsets, point, False
        self.initial_cost = self.best_cost = self._cost(point)

    def _cost(self, point: Point) -> float:
        """Return χ² at `point`, including the priors' term if they are used."""
        if point is self._linearised_at:
            squares = (self._linear.triangles[:, :, 0] ** 2).sum(axis=1)
        else:
            squares = self.problem.squares(point, self.weighting)
        return float(
            squares @ self.reweighting**2 + self.problem.options.prior * point.offsets @ point.offsets
        )

    def _cost_at(self, offsets: Array) -> float:
        """Return χ² at trial `offsets`, and remember the point if it is the best so far."""
        if self.converged or np.array_equal(offsets, self.best.offsets):
            return self.best_cost
        point = self.problem.solve_states(offsets, self.best, self.weighting.sigmas)
        if not self.problem.is_assembled(point):
            # Any high cost makes lmfit reject the step and try a shorter one. No result depends on the value.
            return 100 * self.initial_cost
        if (cost := self._cost(point)) < self.best_cost:
            self.best, self.best_cost = point, cost
        return cost

    def take_gauss_newton_steps(self) -> None:
        """Take undamped Gauss-Newton steps, even if they raise the cost, and keep the best point met.

        With precise data, χ² is low only close to a curved path. Levenberg-Marquardt must lower the cost at every
        step, so it follows that path in tiny steps. A Gauss-Newton step may leave the path, and the following steps
        can return to it much nearer to the minimum.
        """
        point, linear = self.best, self.linearisation()
        for _ in range(_GAUSS_NEWTON_STEPS):
            local = replace(
                self.posterior, linear=linear, offsets=point.offsets, frozen=self.posterior.held_directions
            )
            if local.predicted_decrease < CONVERGED_DECREASE:
                return
            step = local.step / max(1, np.linalg.norm(local.step / self.problem.natural_units) / _STEP_LIMIT)
            point = self.problem.solve_states(point.offsets + step, point, self.weighting.sigmas)
            if not self.problem.is_assembled(point):
                return
            if (cost := self._cost(point)) < self.best_cost:
                self.best, self.best_cost = point, cost
            linear = self.problem.linearise(point, self.weighting)

    def linearisation(self) -> Linearisation:
        """Return the linearisation at the best point, computing it only if that point has changed."""
        if self._linearised_at is not self.best:
            self._linearised_at, self._linear = self.best, self.problem.linearise(self.best, self.weighting)
        return self._linear

    def residuals(self, parameters: lmfit.Parameters) -> Array:
        """Return the compressed residuals (√χ², 0, ..., 0) at lmfit's trial point."""
        offsets = self.origin + self.basis @ np.array([parameter.value for parameter in parameters.values()])
        return np.append(np.sqrt(self._cost_at(offsets)), np.zeros(len(parameters)))

    def jacobian(self, parameters: lmfit.Parameters) -> Array:
        """Return the compressed Jacobian at the best point, which is the point that lmfit has just accepted."""
        rows = np.concatenate(self.linearisation().triangles * self.reweighting[:, None, None])
        rows = np.column_stack([rows[:, 0], rows[:, 1:] @ self.basis])
        if self.problem.options.prior:
            rows = np.vstack([rows, np.column_stack([self.best.offsets, self.basis])])
        triangle = qr_update(np.zeros((len(parameters) + 1,) * 2), rows)
        # Testing the predicted decrease here saves the evaluation that lmfit would need to detect convergence.
        predicted_decrease = ((np.linalg.qr(triangle[:, 1:])[0][0] * triangle[0, 0]) ** 2).sum()
        self.converged = bool(predicted_decrease < CONVERGED_DECREASE)
        # QR leaves the sign of R open, while `residuals` always gives a positive norm.
        return triangle[:, 1:] * (-1 if triangle[0, 0] < 0 else 1)
