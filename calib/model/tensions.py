"""Read the [cables] table, and find the tensions that hold the platform still.

The tensions f balance the platform's weight w if Aᵀf = w, where A holds the derivatives of the cables' lengths. With
more cables than degrees of freedom there are many solutions, f = f₀ + N·t. A pose can be held if one lies within the
limits.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache, cached_property
from itertools import combinations

import numpy as np

from calib.arrays import Array, batch_matvec
from calib.errors import counted
from calib.files.toml_document import Section
from calib.model.dynamics_settings import DynamicsSettings
from calib.model.kinematics import Kinematics
from calib.model.rotations import RADIANS_PER_DEGREE

# The most cables with limits, and the most of them beyond those that the balance of forces determines, as
# docs/cables.md states. The work grows exponentially with both, and lower limits could refuse a real machine. Chosen by
# judgement.
_MAX_CABLES = 12
_MAX_SPARE_CABLES = 6
# The number of states that are tested at once. More need more memory, and fewer more time. Chosen by judgement.
_BLOCK_ROWS = 250
# A singular value or a determinant of the scaled equations counts as zero up to this. A larger value would overlook
# cables that pull at a poor angle, and a smaller one would take rounding errors for them. Chosen by judgement.
_RANK_TOLERANCE = 1e-8
# A commanded pose may pass a limit by this share of it. Planned poses lie on the edge of what can be held, so without
# slack their rounding could get them refused. More slack weakens the limits. A round value chosen by judgement.
ROUNDING_SLACK = 0.01
_MM_PER_METRE = 1000.0


@dataclass(frozen=True, eq=False)
class Cables:
    """The tension limits of a machine's cables, and the weight that they carry. It is false if there are no limits.

    `limits` maps a rod's name to its lowest and highest tension in N. Other rods and closures may carry any force.
    `mass` (4,) holds the platform's mass in kg and its first moments in kg·m, and is None if the file gives none.
    `gravity` (3,) is in m/s².
    """

    kinematics: Kinematics
    limits: Mapping[str, tuple[float, float]]
    mass: Array | None
    gravity: Array

    def __bool__(self) -> bool:
        return bool(self.limits)

    def hold(self, states: Array, slack: float = 0.0) -> Array:
        """Return a mask of the `states` that tensions within the limits can hold. Without limits, that is all of them.

        `slack` widens each limit by that share of itself.
        """
        if not self:
            return np.ones(len(states), dtype=bool)
        low, high = self._bounds * [[1 - slack], [1 + slack]]
        held, known = np.zeros(len(states), dtype=bool), np.flatnonzero(~np.isnan(states).any(axis=1))
        for first in range(0, len(known), _BLOCK_ROWS):
            rows = known[first : first + _BLOCK_ROWS]
            held[rows] = _meets_box(*self._solutions(states[rows]), low, high)
        return held

    def central_tensions(self, states: Array) -> Array:
        """Return the centroid of all allowed tensions in N, (rows, cables), or NaN where a state cannot be held.

        Unlike the least tensions, the centroid is continuous along a path.
        """
        tensions = np.full((len(states), len(self.limits)), np.nan)
        for row in np.flatnonzero(self.hold(states)):
            (particular,), (free,) = self._solutions(states[row, None])
            tensions[row] = particular + free @ _centroid(free, *(self._bounds - particular))
        return tensions

    def notes(self, states: Array) -> list[str]:
        """Return a sentence on the `states` that cannot be held, if there are any."""
        if not (rows := np.flatnonzero(~self.hold(states, ROUNDING_SLACK))).size:
            return []
        return [
            f"The cables cannot hold {len(rows)} of {counted(len(states), 'pose')} within their tension limits, "
            f"first in row {rows[0] + 1}. A cable goes slack there, or is overloaded."
        ]

    @cached_property
    def spare(self) -> int:
        """The number of tensions that can be chosen freely."""
        free = np.linalg.svd(self._generic_rates)[0][self._equations, self._rank :]
        return int((np.linalg.svd(free, compute_uv=False) > _RANK_TOLERANCE).sum()) if free.size else 0

    @cached_property
    def _bounds(self) -> Array:
        """The lowest and the highest tensions, (2, cables)."""
        return np.array(list(self.limits.values())).T

    @cached_property
    def _equations(self) -> list[int]:
        """The index of each cable's closure equation."""
        owners = [c.name for c in self.kinematics.structure.closures for _ in range(c.equations)]
        return [owners.index(name) for name in self.limits]

    @cached_property
    def _generic_rates(self) -> Array:
        """The closures' derivatives (equations, passive) at a state that has no symmetry."""
        return self._balance(self.kinematics.generic_states[:1])[0][0]

    @cached_property
    def _rank(self) -> int:
        """The number of independent equations in the balance of forces."""
        return int((np.linalg.svd(self._generic_rates, compute_uv=False) > _RANK_TOLERANCE).sum())

    def _balance(self, states: Array) -> tuple[Array, Array]:
        """Return A (rows, equations, passive) and w (rows, passive), by virtual work with the sensed joints held."""
        kinematics = self.kinematics
        placement, passive = kinematics.place(states), kinematics.structure.passive
        scales = kinematics.scales[kinematics.sensed :] / kinematics.size
        mass = np.zeros(4) if self.mass is None else self.mass
        moment = np.cross(placement.rotation(placement.platform) @ mass[1:], self.gravity)
        wrench = np.hstack(
            [np.tile(mass[0] * self.gravity, (len(states), 1)), moment * _MM_PER_METRE * RADIANS_PER_DEGREE]
        )
        work = batch_matvec(placement.twist(placement.platform, passive).swapaxes(1, 2), wrench)
        return placement.gaps(passive)[1] * scales, work * scales

    def _solutions(self, states: Array) -> tuple[Array, Array]:
        """Return f₀ (rows, cables) in N, and N (rows, cables, spare) with orthonormal columns."""
        rates, work = self._balance(states)
        left, values, right = np.linalg.svd(rates)
        rank = self._rank
        weights = batch_matvec(right[:, :rank], work) / np.maximum(values[:, :rank], _RANK_TOLERANCE)
        left = left[:, self._equations]
        free = left[:, :, rank:]
        if self.spare and len(self.limits) < rates.shape[1]:  # The rows of the other closures were dropped.
            free = np.linalg.svd(free)[0]
        return batch_matvec(left[:, :, :rank], weights), free[:, :, : self.spare]


@cache
def _subsets(cables: int, spare: int) -> tuple[Array, Array, Array]:
    """Return all sets of `spare` cables, all sets of one more, and which of the former each of the latter contains.

    Entry (s, n) of the last array is the index of the smaller set that set s leaves without its nth member.
    """
    smaller, larger = (list(combinations(range(cables), size)) for size in (spare, spare + 1))
    index = {members: n for n, members in enumerate(smaller)}
    without = [[index[members[:n] + members[n + 1 :]] for n in range(spare + 1)] for members in larger]
    return (
        np.array(smaller, dtype=int),
        np.array(larger, dtype=int).reshape(-1, spare + 1),
        np.array(without, dtype=int).reshape(-1, spare + 1),
    )


def _meets_box(particular: Array, free: Array, low: Array, high: Array) -> Array:
    """Return a mask of the rows for which some f₀ + N·t lies between `low` and `high`.

    By Farkas' lemma there is none exactly if, for some y with yᵀN = 0, no point of the box has the same y·f as f₀. It
    is enough to try each y that has one more nonzero entry than N has columns, and those entries are minors of N. This
    gives the answer of a linear programme, for thousands of states at once.
    """
    spare = free.shape[2]
    smaller, larger, without = _subsets(*free.shape[1:])
    normals = np.linalg.det(free[:, smaller])[:, without] * (-1.0) ** np.arange(spare + 1)
    at_low, at_high = (normals * (bound - particular)[:, larger] for bound in (low, high))
    apart = (np.minimum(at_low, at_high).sum(axis=2) > 0) | (np.maximum(at_low, at_high).sum(axis=2) < 0)
    return ~(apart & (np.abs(normals).max(axis=2) > _RANK_TOLERANCE)).any(axis=1)


def _centroid(free: Array, low: Array, high: Array) -> Array:
    """Return the centroid (spare,) of the points t for which `free` @ t lies between `low` and `high`."""
    from scipy.optimize import linprog
    from scipy.spatial import ConvexHull, HalfspaceIntersection, QhullError

    spare, matters = free.shape[1], np.linalg.norm(free, axis=1) > _RANK_TOLERANCE
    if not spare:
        return np.zeros(0)
    normals, offsets = np.vstack([free[matters], -free[matters]]), np.append(high[matters], -low[matters])
    # The centre of the largest sphere that fits is a point inside. With one dimension, it is the centroid too.
    sides = np.column_stack([normals, np.linalg.norm(normals, axis=1)])
    inside = linprog(-np.eye(spare + 1)[-1], sides, offsets, bounds=(None, None)).x[:-1]
    if spare == 1:
        return inside
    try:
        corners = HalfspaceIntersection(np.column_stack([normals, -offsets]), inside).intersections - inside
        simplices = corners[ConvexHull(corners, qhull_options="QJ").simplices]
    except QhullError:  # The set has no volume, because the pose is on the edge of those that can be held.
        return inside
    return inside + np.average(simplices.sum(axis=1), axis=0, weights=np.abs(np.linalg.det(simplices))) / (
        spare + 1
    )


def read_cables(section: Section, kinematics: Kinematics, dynamics: DynamicsSettings) -> Cables:
    """Return the limits in a file's [cables], with the platform's mass and gravity from its [dynamics]."""
    section.require_known_keys(("tension",))
    platform = [
        body.known[:4]
        for body in dynamics.bodies
        if body.known is not None and any(frame.name == "platform" for frame in body.body_frames)
    ]
    limits = _read_limits(section, [rod.name for rod in kinematics.structure.rods]) if section.values else {}
    cables = Cables(kinematics, limits, platform[0] if platform else None, dynamics.gravity)
    if cables and not kinematics.structure.passive:
        raise section.error("the cables have no passive joint to hold", "Remove [cables].", "tension")
    if len(limits) > _MAX_CABLES or (cables and cables.spare > _MAX_SPARE_CABLES):
        raise section.error(
            f"more than {_MAX_CABLES} cables have limits, or more than {_MAX_SPARE_CABLES} of them are redundant",
            "Describe cables that run side by side as one, or remove [cables].",
            "tension",
        )
    return cables


def _read_limits(section: Section, rods: list[str]) -> dict[str, tuple[float, float]]:
    """Return the limits by the rod's name. `tension` is one range for all `rods`, or a table of ranges by name."""
    if not rods:
        raise section.error("the machine has no rods that could be cables", "Remove [cables].", "tension")
    if not isinstance(section.values["tension"], dict):
        return dict.fromkeys(rods, _read_range(section, "tension"))
    by_name = section.section("tension")
    by_name.require_known_keys(rods, "rod")
    return {name: _read_range(by_name, name) for name in rods if name in by_name.values}


def _read_range(section: Section, key: str) -> tuple[float, float]:
    low, high = section.numbers(key, 2)
    if not 0 <= low < high:
        mend = f"Write the lowest and the highest tension in N, like {key} = [10, 90]. A cable cannot push."
        raise section.error(f"'{key}' is not a range of tensions", mend, key)
    return low, high
