"""The linearised problem solved: what the data see, the next step, the noise and the covariance."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from calib.arrays import Array, null_space
from calib.identify.noise import estimate_noise
from calib.identify.problem import Linearisation, Problem
from calib.model.machine_file import TYPICAL_NOISE

_RANK_TOLERANCE = 1e-8
# A direction that the nominal geometry hides is fitted only once the data know it within three prior σ.
_WORTH_FITTING = 1 / 3
# Without priors, a direction that the data know no better than 20 natural units (100 mm, 20°) is unseen:
# noise would carry it off to some other machine.
_HOPELESS = 1 / 20


def numerical_rank(problem: Problem, linear: Linearisation, columns: slice = slice(None)) -> int:
    """The rank of the Jacobian's `columns`, on a scale that neither the priors nor the noise distort."""
    typical = np.array([TYPICAL_NOISE[group.unit] for group in problem.groups])
    scaled = linear.triangles[:, :, 1:] * (linear.weighting.sigmas / typical)[:, None, None] * problem.natural
    whole = np.concatenate(scaled)
    if not whole[:, columns].size:
        return 0
    # The second bound is for a Jacobian that is nothing but rounding.
    return int(
        np.linalg.matrix_rank(whole[:, columns], tol=max(_RANK_TOLERANCE * np.linalg.norm(whole), 1e-8))
    )


@dataclass(frozen=True, eq=False)
class Posterior:
    """The problem near `offsets`, for the group noise `noise`.

    The unknowns split into seen directions, at least `least_rank` and at most `most_rank` of them, which
    are fitted, and held ones, which stay nominal and keep the prior's uncertainty. `frozen` prescribes the
    held directions.
    """

    problem: Problem
    linear: Linearisation
    offsets: Array
    noise: Array
    least_rank: int
    most_rank: int
    frozen: Array | None = None

    @cached_property
    def weights(self) -> Array:
        """The σ that each group is weighted with: its noise, or one common value for ordinary least squares."""
        if self.problem.options.estimator != "ols":
            return self.noise
        counts = self.linear.counts + 1e-9
        return np.full(len(self.noise), np.sqrt(counts @ self.noise**2 / counts.sum()))

    @cached_property
    def factors(self) -> Array:
        """What each group's whitened residuals are multiplied by to have the present weights."""
        return self.linear.weighting.sigmas / self.weights

    @cached_property
    def triangles(self) -> Array:
        """[residuals, Jacobian] of each group with the present weights."""
        return self.linear.triangles * self.factors[:, None, None]

    @cached_property
    def _split(self) -> tuple[Array, Array, Array]:
        jacobian = np.concatenate(self.triangles[:, :, 1:])
        if self.frozen is not None:
            rest = null_space(self.frozen.T, 0.5)
            _, gains, directions = np.linalg.svd(jacobian @ rest, full_matrices=False)
            return rest @ directions.T, np.maximum(gains, 1e-6), self.frozen
        _, gains, directions = np.linalg.svd(jacobian, full_matrices=False)
        rank = min(max(self.least_rank, int((gains > _WORTH_FITTING).sum())), self.most_rank)
        return directions[:rank].T, gains[:rank], directions[rank:].T

    @property
    def seen(self) -> Array:
        """Orthonormal columns (unknowns, rank)."""
        return self._split[0]

    @property
    def held(self) -> Array:
        """Orthonormal columns (unknowns, unknowns − rank)."""
        return self._split[2]

    @cached_property
    def root(self) -> Array:
        """(unknowns, rank), with root @ rootᵀ the covariance of the offsets in the seen directions."""
        return self.seen / np.sqrt(self._split[1] ** 2 + self.problem.options.prior)

    @cached_property
    def unseen(self) -> Array:
        """The held directions, each with the error in the seen ones that the fit makes to hide it."""
        if self.frozen is None:
            return self.held
        jacobian = np.concatenate(self.triangles[:, :, 1:])
        return self.held - self.root @ ((jacobian @ self.root).T @ (jacobian @ self.held))

    @cached_property
    def drift(self) -> Array:
        """The part of the offsets that lies in held directions, and should be zero."""
        return self.held @ (self.held.T @ self.offsets)

    @cached_property
    def _gradient(self) -> Array:
        whole = np.concatenate(self.triangles)
        residuals = whole[:, 0] - whole[:, 1:] @ self.drift
        return (
            whole[:, 1:] @ self.root
        ).T @ residuals + self.problem.options.prior * self.root.T @ self.offsets

    @property
    def step(self) -> Array:
        """The Gauss-Newton step."""
        return -self.root @ self._gradient - self.drift

    @property
    def promised(self) -> float:
        """By how much the step would lower χ², relative to the residuals' own variance where that is larger."""
        variance = (self.squares / self.weights**2).sum() / max(self.freedoms.sum(), 1)
        return float(self._gradient @ self._gradient / max(variance, 1))

    @cached_property
    def squares(self) -> Array:
        """Each group's sum of squared residuals after the step, in its own unit."""
        return ((self.triangles @ np.append(1, self.step)) ** 2).sum(axis=1) * self.weights**2

    @cached_property
    def freedoms(self) -> Array:
        """Each group's degrees of freedom: its readings less its share of what was fitted to them."""
        return self.linear.counts - ((self.triangles[:, :, 1:] @ self.root) ** 2).sum(axis=(1, 2))

    def next_noise(self) -> Array:
        """Each group's σ as the residuals after the step show it."""
        groups = zip(self.problem.groups, self.squares, self.freedoms, strict=True)
        return np.array([estimate_noise(*group) for group in groups])


def settle_noise(
    problem: Problem,
    linear: Linearisation,
    offsets: Array,
    noise: Array,
    least_rank: int,
    frozen: Array | None = None,
) -> Posterior:
    """The posterior whose noise agrees with its own residuals (variance components, after Förstner 1979)."""
    most_rank = numerical_rank(problem, linear)
    for iteration in range(40):
        posterior = Posterior(problem, linear, offsets, noise, least_rank, most_rank, frozen)
        noise = posterior.next_noise()
        if np.allclose(noise, posterior.noise, rtol=1e-4, atol=0):
            break
        if iteration > 2:  # with few rows, two groups can pass the spare readings back and forth for ever
            noise = np.sqrt(noise * posterior.noise)
    return posterior


def first_rank(problem: Problem, linear: Linearisation, offsets: Array, noise: Array) -> int:
    """How many directions to fit, judged at the nominal geometry."""
    rank = numerical_rank(problem, linear)
    if problem.options.prior or not rank:
        return rank
    jacobian = np.concatenate(settle_noise(problem, linear, offsets, noise, rank).triangles[:, :, 1:])
    jacobian[:, : len(problem.free)] *= problem.natural[: len(problem.free)]
    return min(rank, int(np.linalg.matrix_rank(jacobian, tol=_HOPELESS)))
