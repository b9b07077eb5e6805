"""Planning a periodic motion that determines the dynamic parameters best.

The motion is a D-optimal Fourier series (Swevers et al. 1997; Abdellatif et al. 2008).
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy.optimize import minimize

from calib.arrays import Array
from calib.dynamics.base_parameters import structural_base_parameters
from calib.dynamics.frame_motion import joint_si_factors
from calib.dynamics.regressor import Motion, Regressor
from calib.errors import InputError
from calib.model.region import Region
from calib.motion.pose_arguments import timed_table
from calib.motion.rate_limits import RateLimits
from calib.planning.effort_limits import EffortLimits

# The number of samples in a period for each harmonic. More cost time. Fewer miss peaks between the samples, so that
# the finished motion has to be shrunk further. Chosen by judgement.
_SAMPLES_PER_HARMONIC = 14
# The finite-difference step for gradients, in half ranges of a coordinate. A larger step adds truncation error, and a
# smaller one magnifies the error of the inverse kinematics. A round value chosen by judgement.
_GRADIENT_STEP = 1e-4
# The finite-difference step for the joints' rates and accelerations, as a share of the period. It has the same
# trade-off as the step for gradients, and is also a round value chosen by judgement.
_TIME_STEP_SHARE = 1e-3
# Coulomb friction is smoothed to tanh(this × rate / top rate). A larger value is closer to the true sign, and a
# smaller one gives the optimiser smoother gradients. A round value chosen by judgement.
_SIGN_SHARPNESS = 20
# The most iterations of the optimiser. More cost time, and fewer leave the motion less informative. A round value
# chosen by judgement.
_MAX_ITERATIONS = 25


@dataclass(frozen=True, eq=False)
class Excitation:
    """The planner of a Fourier series in the coordinates of `region`, with a `period` in seconds.

    Coefficients have the shape (1 + 2·harmonics, coordinates): the constant, then the cosines, then the sines. They
    are in units of half the region's range, measured from its middle. With `efforts`, the motion keeps within the
    drives' force limits too.
    """

    region: Region
    limits: RateLimits
    period: float
    harmonics: int
    efforts: EffortLimits | None = None

    @cached_property
    def _regressor(self) -> tuple[Regressor, Array]:
        """The regressor, and the leading terms of its base parameters other than Coulomb friction."""
        regressor = Regressor(self.region.machine)
        smooth = [n for n, term in enumerate(regressor.terms) if term.role not in ("coulomb", "passive")]
        return regressor, structural_base_parameters(regressor, smooth).leaders

    def _fourier_basis(self, times: Array, order: int = 0) -> Array:
        """Return the basis functions (times, coefficients), differentiated `order` times by time in periods."""
        i_omega = 2j * np.pi * np.arange(self.harmonics + 1)
        waves = np.exp(i_omega * times[:, None] / self.period) * i_omega**order
        return np.hstack([waves.real, waves.imag[:, 1:]])

    @cached_property
    def _basis(self) -> Array:
        """The basis functions and their first two derivatives over one period, (3, samples, coefficients)."""
        times = np.arange(count := _SAMPLES_PER_HARMONIC * self.harmonics + 10) * self.period / count
        return np.stack([self._fourier_basis(times, order) for order in range(3)])

    def _regressor_and_loads(self, derivatives: Array) -> tuple[Array, Array]:
        """Return the regressor (rows, joints, parameters) and the loads on the limits (rows, limits).

        `derivatives` (3, rows, coordinates) holds the coordinates and their first two derivatives by time in periods.
        A load above 1 means that a limit is broken. A row that is out of reach gets a load of 3 on every limit.
        """
        machine, (point, rate, acceleration) = self.region.machine, derivatives
        around = np.concatenate(
            [
                point + side * _TIME_STEP_SHARE * rate + (side * _TIME_STEP_SHARE) ** 2 / 2 * acceleration
                for side in (-1, 0, 1)
            ]
        )
        states = self.region.states(around).reshape(3, len(point), -1)
        unreachable = np.isnan(states.sum(axis=(0, 2)))
        states[:, unreachable] = machine.kinematics.home
        before, now, after = states[:, :, : len(machine.joints)]
        time_step, to_si = _TIME_STEP_SHARE * self.period, joint_si_factors(machine.kinematics)
        rates, accelerations = (after - before) / (2 * time_step), (after - 2 * now + before) / time_step**2
        motion = Motion(states[1], rates * to_si, accelerations * to_si)
        columns = self._regressor[0].columns(motion, self._regressor[1]).T
        smooth_coulomb = np.tanh(_SIGN_SHARPNESS * rates / self.limits.rate)[:, :, None] * np.eye(len(to_si))
        speeds = np.hstack([rates / self.limits.rate, accelerations / self.limits.acceleration])
        loads = np.hstack([speeds, -speeds, self.region.bound_usage(point, now)])
        if self.efforts:
            loads = np.hstack([loads, self.efforts.usage(motion)])
        return np.concatenate([columns, smooth_coulomb], axis=2), np.where(unreachable[:, None], 3.0, loads)

    def information(self, coefficients: Array) -> float:
        """Return the mean logarithm of the information matrix's eigenvalues.

        An increase of one makes the error bars √e times smaller, in the geometric mean.
        """
        design = self._regressor_and_loads(self._basis @ coefficients)[0]
        design = design.reshape(-1, design.shape[2])
        return float(np.linalg.slogdet(design.T @ design)[1] / design.shape[1])

    def _linearised(self, coefficients: Array) -> tuple[float, Array, Array, Array]:
        """Return the cost, its gradient, the margins to the limits, and their Jacobian.

        The cost is minus `information`. Each sample depends only on its own coordinates and their two derivatives.
        Finite differences are therefore taken in those, for all samples at once, and chained to the coefficients.
        """
        derivatives, width = self._basis @ coefficients, coefficients.shape[1]
        perturbations = np.vstack([np.zeros(3 * width), _GRADIENT_STEP * np.eye(3 * width)]).reshape(
            -1, 3, 1, width
        )
        design, loads = self._regressor_and_loads(np.concatenate(derivatives + perturbations, axis=1))
        design, loads = (part.reshape(len(perturbations), -1, *part.shape[1:]) for part in (design, loads))
        flat = design[0].reshape(-1, design.shape[-1])
        normal = flat.T @ flat
        normal += 1e-12 * np.diag(np.diag(normal)) + 1e-20 * np.eye(len(normal))
        log_det_slopes = (
            2
            * ((design[1:] - design[0]) * (design[0] @ np.linalg.inv(normal))).sum(axis=(2, 3))
            / _GRADIENT_STEP
        )
        load_slopes = ((loads[1:] - loads[0]) / _GRADIENT_STEP).reshape(3, width, *loads.shape[1:])
        return (
            -np.linalg.slogdet(normal)[1] / len(normal),
            -np.einsum("ocn,onk->kc", log_det_slopes.reshape(3, width, -1), self._basis).ravel()
            / len(normal),
            1 - loads[0].ravel(),
            -np.einsum("ocnl,onk->nlkc", load_slopes, self._basis).reshape(loads[0].size, -1),
        )

    def random(self, rng: np.random.Generator) -> Array:
        """Return random coefficients, scaled by bisection to be as large as the limits allow."""
        if self.efforts:
            self.efforts.require_held(self.region.states(np.zeros((1, len(self.region.names)))))
        shape = rng.normal(size=(1 + 2 * self.harmonics, len(self.region.names)))
        shape[0], low, high = 0, 0.0, 1.0
        for _ in range(20):
            middle = (low + high) / 2
            low, high = (
                (middle, high)
                if self._regressor_and_loads(self._basis @ shape * middle)[1].max() <= 1
                else (low, middle)
            )
        if not low:
            raise InputError(
                "the middle of the workspace is out of reach, past a limit, or touches an obstacle",
                "Choose a [workspace] whose middle is free.",
                self.region.machine.file,
            )
        return shape * low

    def optimal(self, seed: int) -> Array:
        """Return locally optimal coefficients, found by sequential quadratic programming from a random start."""
        start, evaluated = self.random(np.random.default_rng(seed)), {}

        def evaluate(flat: Array) -> tuple:
            if (key := flat.tobytes()) not in evaluated:
                evaluated[key] = self._linearised(flat.reshape(start.shape))
            return evaluated[key]

        # Optimise in units of a third of the start's size, so that the first steps stay within reach.
        unit = np.abs(start).max() / 3
        constraints = {
            "type": "ineq",
            "fun": lambda x: evaluate(unit * x)[2],
            "jac": lambda x: evaluate(unit * x)[3] * unit,
        }
        minimize(
            lambda x: (30 * evaluate(unit * x)[0], 30 * unit * evaluate(unit * x)[1]),
            start.ravel() / unit,
            jac=True,
            method="SLSQP",
            constraints=constraints,
            options={"maxiter": _MAX_ITERATIONS, "ftol": 0.01},
        )
        # The last iterate may break a limit, so take the best point evaluated, with a penalty for any excess.
        best = min(evaluated, key=lambda key: evaluated[key][0] + 10 * max(0, -evaluated[key][2].min()))
        return np.frombuffer(best).reshape(start.shape)

    def table(self, coefficients: Array, periods: int, step: float) -> pd.DataFrame:
        """Return the motion as a table with a row every `step` seconds.

        The motion starts and ends at rest in the middle of the region. One period is added to fade in, and one to fade
        out. The amplitude is reduced until every row keeps every limit, and `attrs['shrunk']` holds that factor.
        """
        machine, times = self.region.machine, np.arange(round((periods + 2) * self.period / step) + 1) * step
        fade = np.clip(np.minimum(times, times[-1] - times) / self.period, 0, 1)[:, None]
        points, factor = (
            fade**3 * (10 - 15 * fade + 6 * fade**2) * (self._fourier_basis(times) @ coefficients),
            1.0,
        )
        while True:
            states = self.region.states(factor * points)
            joints = states[:, : len(machine.joints)]
            speeds = [
                np.abs(np.diff(joints, n + 1, axis=0)) / step ** (n + 1) / top
                for n, top in enumerate(self.limits)
            ]
            load = np.max(
                [part.max(initial=0) for part in (*speeds, self.region.bound_usage(factor * points, joints))]
            )
            if self.efforts and load <= 1:
                load = max(load, self.efforts.peak_usage(states, step))
            if load <= 0.999 or (factor < 1e-3 and load <= 1):  # the middle itself may lie at a limit
                break
            factor *= 0.9 if np.isnan(load) else min(0.997, 1 / load)
        table = timed_table(machine, times, states)
        table.attrs["shrunk"] = factor
        return table
