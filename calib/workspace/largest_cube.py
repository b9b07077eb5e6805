"""The largest cube in the dextrous workspace, and a paving of that workspace with boxes.

The method follows Chablat, Wenger and Merlet (2004). With two coordinates, the cube is a square.
"""

import time
from collections.abc import Callable
from itertools import count, product
from typing import NamedTuple

import numpy as np
from scipy import ndimage
from scipy.spatial import cKDTree

from calib.arrays import Array, subsample
from calib.workspace.dexterity import ProvingJudge, SamplingJudge

# The states of a box in a paving.
INSIDE = 1
UNDECIDED = 0  # proved neither inside nor outside
OUTSIDE = -1

# All the constants below are round values chosen by judgement. None affects whether a proof is valid.

# The search covers this many machine sizes each way from the reference pose, as docs/motion.md states. A larger value
# makes every grid coarser. A smaller one may cut off part of the workspace.
_SEARCH_REACH = 1.5

# A proof tests this many boxes in one call. Larger batches need more memory and check the time limit less often.
# Smaller ones spend more of the time in Python.
_BATCH_BOXES = 6000

# Points per side of the grid that supplies the first outside points. A finer grid takes longer at the start. A
# coarser one leaves more for the search to find.
_INITIAL_GRID_SIDE = 21

# Points per side of the grid that looks for any inside point at all. A finer grid takes longer. A coarser one may
# miss a small workspace.
_EXISTENCE_GRID_SIDE_3D = 41
_EXISTENCE_GRID_SIDE_2D = 301

# Points per side of the grid that samples a candidate cube's surface. A finer grid slows down every candidate. A
# coarser one passes more cubes whose proof then fails.
_SURFACE_GRID_SIDE_3D = 13
_SURFACE_GRID_SIDE_2D = 41

# The first, rough cube is found to within the search's half edge divided by this. A larger value delays the first
# proved cube. A smaller one leaves a poorer answer if the time runs out.
_ROUGH_DIVISOR = 50

# The bisection is taken to this share of the accuracy, and the rest is clearance for the proof. A larger share leaves
# less clearance, so the proof needs smaller boxes. A smaller one takes more bisection steps.
_BISECTION_SHARE = 0.4

# From a cube that fails, at most this many outside points are kept, and this many more are tried near them. More
# points rule out more centres at once, but each costs a search for the boundary.
_OUTSIDE_POINTS = 30
_NEARBY_POINTS = 150

# The search for the boundary cuts its bracket to an eighth this many times. More rounds take longer. Fewer leave the
# points further outside, where they rule out fewer centres.
_BOUNDARY_ROUNDS = 5

# A proof tests the centres of this many unproved boxes in each batch. More slow down a proof that succeeds. Fewer
# take longer to notice that a proof must fail.
_CENTRES_CHECKED = 200

# A box that is still unproved at this fraction of the accuracy counts as outside. A smaller value splits for longer
# at the boundary. A larger one gives up on cubes that could be proved.
_SMALLEST_BOX = 1e-4

# A paving is refined until it has this many undecided boxes, or has been split this many times. Larger values give a
# finer drawing, but take more time and memory.
_PAVING_BOXES = 40_000
_PAVING_LEVELS = 24

# Without a proof, the cube comes from this many grids, with this many points per side. Larger values locate the cube
# more exactly, but each point costs a numerical solution of the inverse kinematics.
_SAMPLED_GRIDS = 3
_SAMPLED_GRID_SIDE_3D = 21
_SAMPLED_GRID_SIDE_2D = 91


class Paving(NamedTuple):
    """Boxes with corners `low` and `high` (boxes, coordinates), each with a `state`: INSIDE, UNDECIDED or OUTSIDE."""

    low: Array
    high: Array
    state: Array


class _OutOfTime(Exception):
    pass


def _halved(low: Array, high: Array, weights: Array) -> tuple[Array, Array]:
    """Return the corners of both halves of each box, cut across the coordinate with the largest weight."""
    cut, middle = np.arange(low.shape[1]) == weights.argmax(axis=1)[:, None], (low + high) / 2
    return np.vstack([low, np.where(cut, middle, low)]), np.vstack([np.where(cut, middle, high), high])


def _lattice(side: int, dimensions: int) -> Array:
    """Return a regular grid (points, dimensions) from −1 to 1, with `side` points along each axis."""
    return np.array(list(product(np.linspace(-1, 1, side), repeat=dimensions)))


class CubeSearch:
    """The search for the largest axis-aligned cube that can be proved inside the workspace.

    At any time, the cube of `edge` at `centre` is proved inside, unless `edge` is still zero. No cube larger than
    `bound` can be proved. Lengths are in mm.

    The search collects points that lie outside the workspace. Each one rules out every centre whose cube would
    contain it. Bisection on the edge finds the largest cube in which sampling finds no outside point. The proof of
    that cube then either succeeds or yields more outside points.
    """

    def __init__(
        self, judge: ProvingJudge, accuracy: float, seconds: float, progress: Callable[[str], None]
    ) -> None:
        self._judge, self._accuracy, self._progress = judge, accuracy, progress
        self._deadline, self._rng = time.monotonic() + seconds, np.random.default_rng(0)
        self._middle, self._reach = _search_region(judge)
        dimensions = len(self._middle)
        points = self._middle + self._reach * _lattice(_INITIAL_GRID_SIDE, dimensions)
        # A dummy point far away keeps the tree from being empty.
        self._outside = cKDTree(np.vstack([np.full(dimensions, 1e12), points[~judge.is_dextrous(points)]]))
        lattice = _lattice(_SURFACE_GRID_SIDE_3D if dimensions == 3 else _SURFACE_GRID_SIDE_2D, dimensions)
        self._probes = np.vstack([lattice[np.abs(lattice).max(axis=1) == 1], 0.7 * _lattice(5, dimensions)])
        self.centre, self.edge, self.bound = self._middle, 0.0, 2 * self._reach

    def run(self) -> bool:
        """Search until `edge` is within the accuracy of `bound`. Return False if the time runs out first.

        A rough cube is proved first, so that there is an answer even then. If sampling finds no point inside the
        workspace, the search ends at once with an `edge` of zero.
        """
        fine = self._reach * _lattice(
            _EXISTENCE_GRID_SIDE_3D if len(self._middle) == 3 else _EXISTENCE_GRID_SIDE_2D, len(self._middle)
        )
        if not any(self._judge.is_dextrous(self._middle + share * fine).any() for share in (0.3, 1)):
            return True
        try:
            for accuracy in (max(self._reach / _ROUGH_DIVISOR, self._accuracy), self._accuracy):
                while self.bound - self.edge > accuracy:
                    centre = self._likely_centre(_BISECTION_SHARE * accuracy)
                    if (edge := self.bound - 0.999 * accuracy) > self.edge and self._prove(centre, edge):
                        self.centre, self.edge = centre, edge
        except _OutOfTime:
            return False
        return True

    def _report_and_check_time(self, activity: str) -> None:
        """Report the progress, and raise _OutOfTime if the deadline has passed."""
        self._progress(f"{activity}: the edge lies between {self.edge:.6g} and {self.bound:.6g} mm")
        if time.monotonic() > self._deadline:
            raise _OutOfTime

    def _record_outside(self, points: Array) -> None:
        self._outside = cKDTree(np.vstack([self._outside.data, points]), balanced_tree=False)

    def _likely_centre(self, accuracy: float) -> Array:
        """Return the centre of the largest cube that sampling finds inside, by bisection on the edge.

        This lowers `bound` to within `accuracy` of that cube's edge.
        """
        centre, likely = self.centre, self.edge
        while self.bound - likely > accuracy:
            if (found := self._unrefuted_centre(edge := (likely + self.bound) / 2)) is None:
                self.bound = edge
            else:
                centre, likely = found, edge
        return centre

    def _unrefuted_centre(self, edge: float) -> Array | None:
        """Return the centre of a cube of `edge` in which sampling finds no outside point, or None if there is none.

        The boxes from `low` to `high` hold the centres that are not yet ruled out.
        """
        room = max(self._reach - edge / 2, 1e-9)
        low, high = self._middle[None] - room, self._middle[None] + room
        while len(low):
            self._report_and_check_time("searching")
            distances, nearest = self._outside.query(centres := (low + high) / 2, p=np.inf)
            if distances.max() < edge / 2:
                low, high = _subtract_cubes(low, high, self._outside.data[nearest], edge / 2 * (1 + 1e-9))
            elif not self._judge.is_dextrous(centres[[distances.argmax()]])[0]:
                # Even the most promising centre is outside, so discard the boxes that are proved outside.
                free = centres[distances >= edge / 2]
                self._record_outside(free[~self._judge.is_dextrous(free)])
                remaining = ~self._judge.outside(low, high)
                low, high = low[remaining], high[remaining]
            elif len(found := self._sampled_outside(centres[distances.argmax()], edge / 2)):
                self._record_outside(found)
            else:
                return centres[distances.argmax()]
        return None

    def _sampled_outside(self, centre: Array, half: float) -> Array:
        """Sample the cube with half edge `half`, and return points that lie outside the workspace, if there are any.

        More outside points are sought near those found. Each point is then moved towards `centre` until it is just
        beyond the workspace's boundary, where it rules out the most centres.
        """
        rays = half * (1 - 1e-9) * self._probes
        rays = rays[subsample(np.flatnonzero(~self._judge.is_dextrous(centre + rays)), _OUTSIDE_POINTS)]
        if not len(rays):
            return rays
        scatter = (
            self._rng.normal(size=(_NEARBY_POINTS, len(centre)))
            * np.geomspace(1e-3, 0.1, _NEARBY_POINTS)[:, None]
        )
        beside = 1.1 * rays[self._rng.integers(len(rays), size=_NEARBY_POINTS)] + half * scatter
        rays = np.vstack([rays, beside[~self._judge.is_dextrous(centre + beside)]])
        near, far, each = np.zeros(len(rays)), np.ones(len(rays)), np.arange(len(rays))
        for _ in range(_BOUNDARY_ROUNDS):
            shares = np.linspace(near, far, 9, axis=1)
            good = self._judge.is_dextrous(
                (centre + rays[:, None] * shares[:, 1:-1, None]).reshape(-1, len(centre))
            )
            last = good.reshape(len(rays), -1).cumprod(axis=1).sum(axis=1)
            near, far = shares[each, last], shares[each, last + 1]
        return centre + rays * far[:, None]

    def _prove(self, centre: Array, edge: float) -> bool:
        """Return whether the cube is proved inside, by splitting it until every box is.

        If the proof fails, the points at which it fails are recorded as outside.
        """
        stack = [
            (np.nextafter(centre[None] - edge / 2, -np.inf), np.nextafter(centre[None] + edge / 2, np.inf))
        ]
        while stack:
            self._report_and_check_time("proving")
            low, high = stack.pop()
            inside, weights = self._judge.inside(low, high)
            if inside.all():
                continue
            low, high, weights = low[~inside], high[~inside], weights[~inside]
            some = subsample(np.arange(len(low)), _CENTRES_CHECKED)
            points = (low + high)[some] / 2
            if (
                bad := ~self._judge.is_dextrous(points)
                | (weights[some].max(axis=1) < _SMALLEST_BOX * self._accuracy)
            ).any():
                self._record_outside(points[bad])
                return False
            low, high = _halved(low, high, weights)
            stack += [
                (low[n : n + _BATCH_BOXES], high[n : n + _BATCH_BOXES])
                for n in range(0, len(low), _BATCH_BOXES)
            ]
        return True


def _search_region(judge: SamplingJudge) -> tuple[Array, float]:
    """Return the centre and the half edge of the region that is searched."""
    return judge.pose[judge.axes], 180.0 if judge.in_angles else _SEARCH_REACH * judge.machine.kinematics.size


def proved_paving(judge: ProvingJudge) -> Paving:
    """Return a paving of the search region, with undecided boxes split until they are fine enough to draw."""
    (middle, reach), parts = _search_region(judge), []
    low, high = middle[None] - reach, middle[None] + reach
    for level in count():
        inside, weights = judge.inside(low, high)
        state = np.where(inside, INSIDE, np.where(judge.outside(low, high), OUTSIDE, UNDECIDED))
        if not 0 < (undecided := state == UNDECIDED).sum() < _PAVING_BOXES or level == _PAVING_LEVELS:
            break
        parts.append((low[~undecided], high[~undecided], state[~undecided]))
        low, high = _halved(low[undecided], high[undecided], weights[undecided])
    return Paving(*map(np.concatenate, zip(*parts, (low, high, state), strict=True)))


def sampled_cube(judge: SamplingJudge) -> tuple[Array, float, float, Paving]:
    """Estimate the largest cube without a proof, from grids that each zoom in on the previous grid's cube.

    Return the cube's centre and edge, the spacing of the last grid, and the first grid as a paving.
    """
    (centre, reach), pavings = _search_region(judge), []
    side = _SAMPLED_GRID_SIDE_3D if len(centre) == 3 else _SAMPLED_GRID_SIDE_2D
    for _ in range(_SAMPLED_GRIDS):
        points, spacing = centre + reach * _lattice(side, len(centre)), 2 * reach / (side - 1)
        good = judge.is_dextrous(points)
        pavings.append(Paving(points - spacing / 2, points + spacing / 2, np.where(good, INSIDE, OUTSIDE)))
        # A point's chessboard distance to the nearest bad point gives the largest cube centred on it.
        padded = ndimage.distance_transform_cdt(np.pad(good.reshape([side] * len(centre)), 1))
        depths = padded[(slice(1, -1),) * len(centre)].ravel()
        best = np.lexsort([np.abs(points - centre).sum(axis=1), -depths])[0]
        centre, reach = points[best], (depths[best] + 0.5) * spacing
    return centre, 2 * spacing * max(depths[best] - 1, 0), spacing, pavings[0]


def _subtract_cubes(low: Array, high: Array, points: Array, half: float) -> tuple[Array, Array]:
    """Return the boxes that remain when a cube of half edge `half` about its own point is cut from each box."""
    lows, highs = [], []
    for cut in np.eye(low.shape[1], dtype=bool):
        lows += [low, np.where(cut, points + half, low)]
        highs += [np.where(cut, points - half, high), high]
        low, high = (
            np.where(cut, np.maximum(low, points - half), low),
            np.where(cut, np.minimum(high, points + half), high),
        )
    low, high = np.vstack(lows), np.vstack(highs)
    non_empty = (high > low).all(axis=1)
    return low[non_empty], high[non_empty]
