"""The candidate poses from which a measurement plan is chosen.

Most lie on the corners and edges of the region, where geometric errors show best.
"""

from dataclasses import dataclass

import numpy as np

from calib.arrays import Array
from calib.errors import InputError
from calib.model.region import Region, extreme_gains

# The probability that a candidate's coordinate is put on a bound of the region. A higher value gives little but
# corners, and a lower one gives fewer of the most informative poses. A round value chosen by judgement.
_BOUND_PROBABILITY = 0.8
# A candidate's gains from joints to tool must stay within this factor of their medians. A larger factor admits poses
# near a singularity, and a smaller one cuts off the region's rim. Chosen by judgement; see docs/planning.md.
_MAX_GAIN_RATIO = 4
# The number of bisections that move a refused candidate inwards. Each solves the kinematics again, and fewer leave
# the candidate further from the boundary. Six come within 1/64 of its distance from the middle.
_BISECTIONS = 6


@dataclass(frozen=True)
class CandidatePoses:
    """The candidate `states` (candidates, variables), and the share of the region's volume that is `unreachable`.

    A pose counts as unreachable if it is out of reach, blocked, past a limit or nearly singular.
    """

    states: Array
    unreachable: float


def sample_candidate_poses(region: Region, size: int) -> CandidatePoses:
    """Return up to `size` distinct candidates in the region.

    The first fifth are uniform in the region, and also give the median gains and the unreachable share. A candidate
    that is not allowed is moved towards the middle of the region by bisection, and is dropped if that fails.
    """
    rng, kinematics = np.random.default_rng(0), region.machine.kinematics
    inner = rng.uniform(-1, 1, (size, len(region.names)))
    on_bound = (rng.uniform(size=inner.shape) < _BOUND_PROBABILITY) & (np.arange(size) >= size // 5)[:, None]
    points = 0.9999 * np.where(on_bound, np.sign(inner), inner) * (region.half_width > 0)
    median_gains = _median_gains(region, points[: size // 5])

    def allowed(points: Array) -> tuple[Array, Array]:
        states = region.states(points)
        good = region.bound_usage(points, states).max(axis=1) <= 1
        good &= ~np.isnan(states[:, 0])
        ratios = extreme_gains(kinematics, states[good]) / median_gains
        good[good] = (ratios[:, 0] < _MAX_GAIN_RATIO) & (ratios[:, 1] > 1 / _MAX_GAIN_RATIO)
        return states, good

    states, good = allowed(points)
    radius_ratios = (
        region.bound_usage(points, np.full((size, kinematics.sensed), np.nan))[:, -1]
        if region.machine.work_radius
        else np.zeros(size)
    )
    unreachable = float(np.mean(~good[: size // 5] & ~(radius_ratios[: size // 5] > 1)))
    rows, low, high = np.flatnonzero(~good), np.zeros((~good).sum()), np.ones((~good).sum())
    for _ in range(_BISECTIONS * bool(rows.size)):
        nearer, within = allowed(points[rows] * (middle := (low + high) / 2)[:, None])
        states[rows[within]], good[rows[within]] = nearer[within], True
        low, high = np.where(within, middle, low), np.where(within, high, middle)
    if not good.any() and region.machine.cables and not region.machine.cables.hold(kinematics.home[None])[0]:
        raise InputError(
            "the cables can hold the platform neither at [home] nor in [workspace]",
            "Check the tension limits in [cables], and the platform's mass and gravity in [dynamics].",
            region.machine.file,
        )
    if not good.any():
        raise InputError(
            "the machine can reach nothing of its [workspace]",
            "Correct it, or the limits" + ", or [obstacles]" * bool(region.machine.obstacles.shapes) + ".",
            region.machine.file,
        )
    return CandidatePoses(
        states[good][np.sort(np.unique(states[good].round(2), axis=0, return_index=True)[1])], unreachable
    )


def _median_gains(region: Region, points: Array) -> Array:
    """Return the medians (2,) of the largest and the smallest gain from joints to tool, over the reachable points."""
    states = region.states(points)
    states = (
        states[~np.isnan(states[:, 0])]
        if (~np.isnan(states[:, 0])).any()
        else region.machine.kinematics.home[None]
    )
    return np.median(extreme_gains(region.machine.kinematics, states), axis=0) + 1e-12
