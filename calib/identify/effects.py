"""The terms of effects in measured rows, with sizes that are unknown.

Every effect of `calib.model.effects` can be written so, and so can a jump of a joint's zero. The estimator fits the
terms of a `Problem` along with the geometry. The diagnosis tests further terms on the linearised fit.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from calib.arrays import Array
from calib.measurements.base import Measurement
from calib.model.effects.kinds import Effect
from calib.model.winches import cable_per_reading

# The prior σ of a change of a joint's zero, as a share of the joint's scale. It is wide so that the readings decide the
# size. A much wider one would allow steps of the fit that fold the machine. It is a round value chosen by judgement.
_ZERO_PRIOR = 0.05


class EffectTerms(NamedTuple):
    """Terms that are added to the readings of each of the `joints`, which are indices.

    `shapes` holds the terms (rows, configurations, terms) for each measurement that is affected, by its index. The
    error of a joint is their sum, each multiplied by its size. A winch's error is in mm of cable. `prior` is the σ of
    each size, if the estimator is to fit it. With no `joints`, the terms are added to the machine's growth.
    """

    joints: Sequence[int]
    shapes: Mapping[int, Array]
    prior: float = np.inf

    @property
    def terms(self) -> int:
        """The number of terms, and so of unknown sizes."""
        return next(iter(self.shapes.values())).shape[2]

    def derivatives(self, index: int, rows: Array, by_joints: Array, gains: Array) -> Array | None:
        """Return the derivatives (rows, channels, terms) of measurement `index` by the sizes, or None if all are zero.

        The other arguments are those of `in_rows`.
        """
        return self.in_rows(index, rows, by_joints, gains) if index in self.shapes else None

    def in_rows(self, index: int, rows: Array | slice, by_joints: Array, gains: Array) -> Array:
        """Return the `derivatives` of a measurement that the terms affect.

        `by_joints` (configurations, rows, channels, names) begins with the derivatives by all the joints' readings. If
        the one by the growth is needed, it comes last. `gains` is the machine's `cable_per_reading`.
        """
        joints = list(self.joints)
        rates = (by_joints[..., joints] / gains[joints]).sum(axis=-1) if joints else by_joints[..., -1]
        return np.einsum("pnk,npm->nkm", rates, self.shapes[index][rows])


class ModelledEffect(NamedTuple):
    """An `effect` of the machine whose sizes are fitted. They are `root` times the sizes of its `terms`."""

    effect: Effect
    root: Array
    terms: EffectTerms


def with_terms_added(
    measurement: Measurement, index: int, effects: Sequence[EffectTerms], sizes: Array, gains: Array
) -> Measurement:
    """Return the measurement `index` with the `effects` added. `sizes` holds those of all their terms, in turn."""
    errors, growth = np.zeros(measurement.readings.shape), np.zeros(measurement.growth.shape)
    for effect, own in zip(effects, np.split(sizes, np.cumsum([e.terms for e in effects])), strict=False):
        if index in effect.shapes and effect.joints:
            errors[:, :, list(effect.joints)] += (effect.shapes[index] @ own)[:, :, None]
        elif index in effect.shapes:
            growth += effect.shapes[index] @ own
    return measurement.with_joint_errors(errors / gains, growth)


def other_zero(measurements: Sequence[Measurement], joint: int, marked: Mapping[int, Array]) -> EffectTerms:
    """Return the effect of a joint that had another zero in the rows that are `marked`, by measurement."""
    kinematics = measurements[0].kinematics
    shapes = {index: measurements[index].visited_in_row(mask) for index, mask in marked.items()}
    return EffectTerms(
        [joint], shapes, _ZERO_PRIOR * kinematics.joint_scales[joint] * cable_per_reading(kinematics)[joint]
    )


def labelled_zeros(measurements: Sequence[Measurement]) -> Iterator[EffectTerms]:
    """Yield the effects that a `setup` column declares in a table of encoders alone.

    Such a table has no instrument but the encoders, so each set-up has its own zeros, as after homing again. The
    machine file describes the set-up of the last row.
    """
    for index, measurement in enumerate(measurements):
        if measurement.noise_in_joints and not measurement.implied:
            labels = measurement.setups.label_of_row
            for label in np.setdiff1d(labels, labels[-1]):
                for joint in range(len(measurement.machine.joints)):
                    yield other_zero(measurements, joint, {index: labels == label})
