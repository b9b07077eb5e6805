"""Smooth errors of the model, such as sag, a bent screw or a coupling between joints.

Every real machine has some, and they can pass for a fault. They are described as errors of the joints' readings, each
a sum of shapes with random sizes, which makes it a Gaussian process. Only the relative sizes are fixed here.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from calib.arrays import Array, row_blocks, subsample
from calib.model.effects.loads import PLATFORM, work_of_forces
from calib.trust.faults.catalogue import FaultCatalogue

# The tuning values below were chosen by judgement, and checked on the simulations of test_rivals.py.

# The highest degree of the curve along a joint's travel. It follows about three waves. A higher degree would explain
# away real cyclic errors, and a lower one would leave a screw with a local bend to be called cyclic.
_DEGREE = 10
# Each degree of a curve is this much smaller than the one before, for a gentle and for a wavy curve. A curve that
# decays much faster is nearly a wrong scale, which could then never be named.
_DECAYS = (0.5, 0.9)
# The most coordinates of the configuration that a coupling depends on. Six describe any pose of the platform.
_COORDINATES = 6
# The sizes of the quadratic part of a coupling, relative to its linear part.
_CURVATURES = (0.0, 0.3, 1.0)
# The rows from which the spread of the configurations is taken. More would change little.
_SPREAD_ROWS = 1000


class SmoothError(NamedTuple):
    """One way in which the model may err in the `joint` with this number, or in all joints if that is None.

    It is made of the `columns` of `SmoothErrors.terms`, whose coefficients have σ in the ratio of the `weights`.
    """

    joint: int | None
    columns: Array
    weights: Array


class SmoothErrors:
    """The shapes of the smooth errors of every joint, for the rows of a catalogue's regression.

    A joint has three sets of shapes: a curve along its own travel, a quadratic function of the whole configuration,
    and the loads that a constant force on the platform puts on it.
    """

    def __init__(self, catalogue: FaultCatalogue) -> None:
        self._catalogue, self._joints = catalogue, len(catalogue.machine.joints)
        pairs = zip(catalogue.fitted.point.states, catalogue.parts, strict=True)
        states = np.vstack([own[part.rows].reshape(-1, own.shape[2]) for own, part in pairs])
        visited, chosen = states[:, : self._joints], subsample(np.arange(len(states)), _SPREAD_ROWS)
        self._middle = (visited.max(axis=0) + visited.min(axis=0)) / 2
        self._reach = np.maximum(np.ptp(visited, axis=0) / 2, 1e-3 * catalogue.scales[: self._joints])
        # A load that never changes only offsets its joint, so just the changes of the load count as sag.
        self._mean_loads = self._unit_loads(states[chosen]).mean(axis=0)
        sample = (visited[chosen] - self._middle) / self._reach
        self._axes = np.linalg.eigh(sample.T @ sample)[1][:, -_COORDINATES:]
        self._pairs = np.triu_indices(self._axes.shape[1])
        counts = [_DEGREE + 1, self._axes.shape[1], len(self._pairs[0]), 3]
        self._width = sum(counts)
        self._curve, self._linear, self._quadratic, self._loads = np.split(
            np.arange(self._width), np.cumsum(counts)[:-1]
        )

    def kinds(self) -> Iterator[SmoothError]:
        """Yield each kind of smooth error in each joint, and in all joints at once."""
        degrees = np.maximum(np.arange(_DEGREE + 1) - 1, 0)
        families = [(self._curve, decay**degrees) for decay in _DECAYS]
        for curvature in _CURVATURES if self._joints > 1 else ():
            columns = np.r_[self._curve[0], self._linear, self._quadratic]
            weights = np.where(np.isin(columns, self._quadratic), curvature, 1.0)
            families.append((columns[weights > 0], weights[weights > 0]))
        # A bow has no slope of its own, and the weight acts along z on most machines.
        families += [(self._curve[2:5], np.array([1, 0.3, 0.1])), (self._loads, np.array([0.1, 0.1, 1]))]
        starts = self._width * np.arange(self._joints)
        for columns, weights in families:
            yield from (SmoothError(joint, start + columns, weights) for joint, start in enumerate(starts))
            if self._joints > 1:
                yield SmoothError(None, np.add.outer(starts, columns).ravel(), np.tile(weights, self._joints))

    def terms(self) -> Iterator[tuple[slice, Array]]:
        """Yield the terms of all shapes in pieces, each with the entries of the regression that it covers.

        The whole would take too much memory for a long run. Each joint's error is in units of its scale.
        """
        catalogue, first = self._catalogue, 0
        for index, part in enumerate(catalogue.parts):
            factors = catalogue.regression.channel_factors[index][:, None] * catalogue.scales[: self._joints]
            for places in row_blocks(np.arange(len(part.rows))):
                states = catalogue.fitted.point.states[index][part.rows[places]]
                rates = part.by_extra[:, places, :, : self._joints] * factors
                terms = sum(
                    own[..., None] * self._shapes(states[:, number])[:, None]
                    for number, own in enumerate(rates)
                )
                terms = np.reshape(terms, (-1, self._joints * self._width))
                yield slice(first, first + len(terms)), terms
                first += len(terms)

    def _shapes(self, states: Array) -> Array:
        """Return the shapes (rows, joints, shapes) in the configurations `states` (rows, variables)."""
        positions = (states[:, : self._joints] - self._middle) / self._reach
        coordinates = positions @ self._axes
        shared = np.hstack([coordinates, coordinates[:, self._pairs[0]] * coordinates[:, self._pairs[1]]])
        return np.dstack(
            [
                legendre.legvander(positions, _DEGREE),
                np.repeat(shared[:, None], self._joints, axis=1),
                # The rounding leaves exactly nothing of a constant load.
                np.round(self._unit_loads(states) - self._mean_loads, 9),
            ]
        )

    def _unit_loads(self, states: Array) -> Array:
        """Return the load (rows, joints, 3) on each joint from a force on the platform along x, y and z."""
        fitted, machine = self._catalogue.fitted, self._catalogue.machine
        parameters = fitted.problem.parameters(fitted.point.offsets)
        assembly = machine.kinematics.assembly(states, machine.joints, parameters)
        loads = work_of_forces(assembly, PLATFORM) * self._catalogue.scales[: self._joints]
        return np.nan_to_num(loads.swapaxes(1, 2)) / machine.kinematics.size
