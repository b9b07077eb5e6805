"""Tests of whether points and boxes lie in the dextrous workspace.

Boxes are proved inside or outside if the machine's legs can be solved in closed form. For other machines, only
points can be tested. Boxes are given by their `low` and `high` corners, (boxes, coordinates), in mm.
"""

from collections.abc import Mapping
from functools import cached_property

import numpy as np

from calib.arrays import Array
from calib.errors import InputError
from calib.model.commanded_poses import ANGLES, POSE
from calib.model.machine import Machine
from calib.model.pointing import only_rotates
from calib.model.region import independent_coordinates
from calib.model.transmission import transmission_within_bounds
from calib.workspace.intervals import Interval, determinant, interval_sum, is_positive_definite
from calib.workspace.leg_kinematics import Leg, legs_of

Matrix = list[list[Interval]]

# The distance in mm over which `_split_weights` looks for a change in G. Any value serves that is far above rounding
# and small beside the machine. This one is arbitrary.
_PROBE_DISTANCE = 7.3


class SamplingJudge:
    """A test of single points, which works for any machine.

    `bounds` are the lowest and highest transmission factors allowed. The pose coordinates in `at` are held at the
    given values, and other angles keep those of the reference configuration. `axes` lists the translations that
    remain, which are the coordinates of the points. If the tool only rotates, it lists the angles that remain.
    """

    def __init__(self, machine: Machine, bounds: tuple[float, float], at: Mapping[str, float]) -> None:
        self.machine, self.bounds, kinematics = machine, bounds, machine.kinematics
        self.in_angles = only_rotates(kinematics)
        self.held = independent_coordinates(kinematics, ANGLES if self.in_angles else ())
        if others := set(at) - set(np.array(POSE)[self.held]):
            mend = f"Choose from {', '.join(np.array(POSE)[self.held])}."
            raise InputError(f"{min(others)} cannot be set on this machine", mend, machine.file)
        home = kinematics.home_pose()
        self.pose = np.array([at.get(name, value) for name, value in zip(POSE, home, strict=True)])
        self.axes = [
            n for n in (range(3, 6) if self.in_angles else range(3)) if self.held[n] and POSE[n] not in at
        ]
        if not self.axes:
            raise InputError("no coordinate is left for the tool to move in", "Hold fewer.", machine.file)

    def is_dextrous(self, points: Array) -> Array:
        """Return a mask of the `points` that keep the limits, the assembly mode and the transmission bounds."""
        kinematics = self.machine.kinematics
        poses = np.tile(self.pose, (len(points), 1))
        poses[:, self.axes] = points
        states = kinematics.inverse(poses, self.held, retry=False)
        good = self.machine.within_limits(states)
        if self.in_angles:  # A pitch beyond 90° only repeats an orientation under other angles.
            good &= np.abs(poses[:, 4]) <= 90
        if good.any() and self.machine.structure.closures and not kinematics.redundancy:
            good[good] = kinematics.in_home_mode(states[good])
        if good.any():
            good[good] = transmission_within_bounds(kinematics, states[good], self.held, self.bounds)
            good[good] = self.machine.cables.hold(states[good])
        return good


class ProvingJudge(SamplingJudge):
    """A test of whole boxes by interval arithmetic, valid for every geometry within ±`spreads` of the parameters.

    G is the inverse Jacobian: the drives' speeds are G times the tool's velocity. The transmission factors are
    therefore the reciprocals of G's singular values. `translations` names the passive joint for each axis of the
    platform.
    """

    def __init__(
        self,
        sampled: SamplingJudge,
        legs: list[Leg],
        translations: dict[int, str],
        spreads: Mapping[str, float],
    ) -> None:
        vars(self).update(vars(sampled))
        self._legs, self._translations, kinematics = legs, translations, self.machine.kinematics
        self._known = {
            name: Interval(value) + Interval(-spreads.get(name, 0), spreads.get(name, 0))
            for name, value in kinematics.parameters.items()
        }
        self._mountings = [leg.mounting(self._known) for leg in legs]
        home = dict(zip(kinematics.structure.variables, map(Interval, kinematics.home), strict=True))
        self._reference_jacobian = _midpoints_and_radii(self._solve(self._known | home)[0])[0][0]
        for axis, turns, argument in kinematics.structure.platform.steps:
            self._known[next(iter(argument.derivatives))] = Interval(self.pose[axis + 3 * turns])

    def _solve(self, known: Mapping[str, Interval]) -> tuple[Matrix, list[Interval]]:
        """Return G (legs, translations), and the margins that are all positive where the legs reach within limits."""
        solved = [
            leg.solve(mounting, known, list(self._translations.values()))
            for leg, mounting in zip(self._legs, self._mountings, strict=True)
        ]
        return [row for row, _ in solved], [margin for _, margins in solved for margin in margins]

    def _solve_over_boxes(self, low: Array, high: Array) -> tuple[Matrix, list[Interval]]:
        """Return enclosures of G and of the margins over each box."""
        box = {self._translations[axis]: Interval(low[:, n], high[:, n]) for n, axis in enumerate(self.axes)}
        return self._solve(self._known | box)

    def _singularity_side(self, matrix: Matrix) -> Interval:
        """Return det(G₀ᵀ G), where G₀ is G in the reference configuration.

        The determinant is zero at a singularity, and positive on the reference configuration's side of it.
        """
        size = range(len(matrix[0]))
        return determinant(
            [
                [
                    interval_sum(
                        row[j] * h for row, h in zip(matrix, self._reference_jacobian[:, i], strict=True)
                    )
                    for j in size
                ]
                for i in size
            ]
        )

    def is_dextrous(self, points: Array) -> Array:
        return self.inside(points, points)[0]

    def inside(self, low: Array, high: Array) -> tuple[Array, Array]:
        """Return a mask of the boxes that are proved inside, and weights (boxes, coordinates) for splitting the
        rest.

        A box is best split along the coordinate with the largest weight.
        """
        with np.errstate(all="ignore"):
            matrix, margins = self._solve_over_boxes(low, high)
            in_limits = _all([margin.low > 0 for margin in margins])
            inside = in_limits & (self._singularity_side(matrix).low > 0) & self._keeps_bounds(matrix)
        return inside, (high - low) * np.where(in_limits[:, None], self._split_weights, 1)

    def outside(self, low: Array, high: Array) -> Array:
        """Return a mask of the boxes that are proved to lie wholly outside."""
        with np.errstate(all="ignore"):
            matrix, margins = self._solve_over_boxes(low, high)
            return ~_all(
                [~(m.high < 0) for m in (*margins, self._singularity_side(matrix))]
            ) | self._breaks_bounds(matrix)

    @cached_property
    def _split_weights(self) -> Array:
        """A weight for each coordinate: 1, or nearly 0 if G does not depend on it, as along parallel rails.

        Splitting a box along such a coordinate would not tighten the enclosure of G.
        """
        points = self.pose[self.axes] + np.vstack(
            [np.zeros(len(self.axes)), _PROBE_DISTANCE * np.eye(len(self.axes))]
        )
        with np.errstate(all="ignore"):
            midpoints = _midpoints_and_radii(self._solve_over_boxes(points, points)[0])[0]
        return np.where(np.abs(midpoints[1:] - midpoints[0]).max(axis=(1, 2)) < 1e-12, 1e-6, 1)

    def _keeps_bounds(self, matrix: Matrix) -> Array:
        """Return a mask of the boxes in which every G is proved to keep the transmission bounds.

        By Weyl's inequality, a singular value of G differs from that of the midpoint matrix M by at most the norm of
        the radii. The bounds are tightened by that norm. M keeps them if MᵀM − least² I and most² I − MᵀM are both
        positive definite.
        """
        midpoints, radii = _midpoints_and_radii(matrix)
        squares = np.minimum(
            (radii**2).sum(axis=(1, 2)), radii.sum(axis=1).max(axis=1) * radii.sum(axis=2).max(axis=1)
        )
        slack, size = np.sqrt(squares) * (1 + 1e-12), range(midpoints.shape[2])
        least, most = Interval(1) / self.bounds[1] + slack, Interval(1) / self.bounds[0] - slack
        gram = [
            [interval_sum(Interval(row[i]) * row[j] for row in midpoints.transpose(1, 2, 0)) for j in size]
            for i in size
        ]
        above = [[gram[i][j] - least.squared() if i == j else gram[i][j] for j in size] for i in size]
        below = [[most.squared() - gram[i][j] if i == j else -gram[i][j] for j in size] for i in size]
        return (most.low > 0) & is_positive_definite(above) & is_positive_definite(below)

    def _breaks_bounds(self, matrix: Matrix) -> Array:
        """Return a mask of the boxes in which every G is proved to break the transmission bounds.

        It is enough to find one direction that every G stretches too much or too little. The first and last singular
        vectors of the midpoint matrix are tried.
        """
        directions = np.linalg.svd(np.nan_to_num(_midpoints_and_radii(matrix)[0], posinf=0, neginf=0))[2]
        most, least = (
            interval_sum(
                interval_sum(entry * part for entry, part in zip(row, direction, strict=True)).squared()
                for row in matrix
            )
            / interval_sum(Interval(part).squared() for part in direction)
            for direction in (directions[:, 0].T, directions[:, -1].T)
        )
        low, high = (Interval(bound).squared() for bound in self.bounds)
        return ((most * low).low > 1) | ((least * high).high < 1)


def _all(conditions: list[Array]) -> Array:
    """Return the element-wise AND of masks, broadcast against each other."""
    return np.all(np.broadcast_arrays(*conditions), axis=0)


def _midpoints_and_radii(matrix: Matrix) -> tuple[Array, Array]:
    """Return the midpoints and the radii of an interval matrix, each (boxes, legs, translations)."""
    parts = np.array(
        np.broadcast_arrays(*(p for row in matrix for entry in row for p in entry.midpoint_and_radius()))
    )
    midpoints, radii = parts.reshape(len(matrix), len(matrix[0]), 2, -1).transpose(2, 3, 0, 1)
    return midpoints, radii


def _passive_translations(machine: Machine) -> dict[int, str] | None:
    """Return the name of the passive joint that translates the platform along each axis, by the axis's index.

    Return None unless the passive joints are exactly the pose coordinates: translations first, then Rz, Ry and Rx.
    """
    steps = machine.structure.platform.steps
    alone = [s.argument.terms[0] for s in steps if len(s.argument.terms) == 1]
    names = [term.names[0] for term in alone if term.factor == 1 and len(term.names) == 1]
    order = [5 - step.axis if step.turns else 0 for step in steps]
    if (
        len(names) != len(steps)
        or sorted(names) != sorted(machine.structure.passive)
        or order != sorted(order)
    ):
        return None
    if len({step[:2] for step in steps}) < len(steps):
        return None
    return {step.axis: name for step, name in zip(steps, names, strict=True) if not step.turns}


def judge_for(
    machine: Machine, bounds: tuple[float, float], at: Mapping[str, float], spreads: Mapping[str, float]
) -> SamplingJudge:
    """Return a `ProvingJudge` if the machine allows a proof, and otherwise a `SamplingJudge`.

    `spreads` are tolerances on the parameters. Only a proof can honour them, so without one they raise InputError.
    """
    sampled, legs, translations = (
        SamplingJudge(machine, bounds, at),
        legs_of(machine),
        _passive_translations(machine),
    )
    if legs and translations and not (machine.cables or sampled.in_angles):
        return ProvingJudge(sampled, legs, translations, spreads)
    if any(spreads.values()):
        cause = (
            "tolerances need a proof, and that needs a platform that translates on rods with one drive each"
        )
        if machine.cables or not all(rod.is_plain for rod in machine.structure.rods):
            cause += ", and no pulleys, eyelets, starting point or tension limits"
        raise InputError(cause, "Leave out --sigmas for a sampled answer.", machine.file)
    return sampled
