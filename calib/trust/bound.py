"""The error bound: the size that 95 % of new errors in the measured region stay within.

It is a quantile of the errors of held-out blocks (split conformal prediction), so it includes the instrument's noise
and whatever the model lacks. If no instrument measured the tool's position, that quantile bounds only the readings. A
bound for the tool is then derived from it and from the uncertainty of the geometry. The same goes for the orientation,
if the fit is judged by that.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from calib.arrays import Array
from calib.identify.tool_quantity import ORIENTATION, POSITION, Quantity, has_only_angles
from calib.measurements.base import Measurement
from calib.measurements.configurations import configuration_labels
from calib.trust.blocks import HeldOutBlocks
from calib.trust.direct_measurements import measures_orientation, measures_position
from calib.trust.tool_uncertainty import ToolUncertainty

SHARE = 0.95

# The tuning values below were chosen by judgement, and checked on the real runs and the trials of docs/trust.md.

# The chance that the bound of one run covers at least its share, if that run is typical of new poses. At one half,
# every second user would find it too small. A higher chance makes a short run's bound much wider than its errors.
_CONFIDENCE = 0.8
# The distinct configurations that a bound needs. Fewer would give one that is too wide or too lucky to be of use.
_MIN_CONFIGURATIONS = 5
# The configurations needed to judge the shape of the errors' distribution. With fewer, the longest tails are assumed.
_MIN_FOR_SHAPE = 10
# An outlier counts towards the bound unless it is over this multiple of the bound for the other rows. A mild outlier
# may be the machine's own error. A higher multiple lets a few misreadings set the bound.
_GROSS_OUTLIER = 3.0
# The geometries that are drawn from the posterior. More take longer, and with fewer their quantile is erratic.
_DRAWS = 400


class ReadingsBound(NamedTuple):
    """The bound on new readings like those of the table `file`. The field names are keys of result.json."""

    file: str
    kind: str
    bound: float
    unit: str


class ErrorBound(NamedTuple):
    """The bound in mm and in degrees, each None if it cannot be had. The field names are keys of result.json.

    `measured` is true if the bound on the position comes from measured positions, and false if it is derived from
    other `readings`. `why_not` says why there is none. `orientation_measured` says the same of the orientation.
    """

    position: float | None = None
    orientation: float | None = None
    measured: bool = False
    readings: Sequence[ReadingsBound] = ()
    why_not: str = ""
    orientation_measured: bool = False


class _Errors(NamedTuple):
    """The sizes of the errors of held-out rows and of outliers, and the number of distinct held-out configurations."""

    held_out: Array
    outliers: Array
    configurations: int


def error_bound(
    accuracy: ToolUncertainty, blocks: HeldOutBlocks, outliers: Sequence[Array], error_bar_factor: float
) -> ErrorBound:
    """Return the bound of a fit. `error_bar_factor` says by how much the parameters' error bars are too small."""
    readings, positions, orientations = [], [], []
    for index, measurement in enumerate(accuracy.fitted.problem.measurements):
        if measurement.implied:
            continue
        residuals, rows = blocks.residuals[index], blocks.rows[index]
        errors = _errors(measurement, error_sizes(measurement, residuals), rows, outliers[index])
        if (limit := _quantile([errors])) is not None:
            readings.append(ReadingsBound(measurement.table.name, measurement.kind, limit, measurement.unit))
        positions += [errors] * measures_position(measurement)
        if measures_orientation(measurement):
            orientations.append(_errors(measurement, angle_errors(residuals), rows, outliers[index]))
    position, orientation = _quantile(positions), _quantile(orientations)
    bound = ErrorBound(position, orientation, position is not None, readings, "", orientation is not None)
    if not readings and position is None:
        return bound._replace(why_not="too few distinct poses")
    if orientation is None and accuracy.judged is ORIENTATION:
        # The error of the whole orientation is no smaller than that of the angles that were read.
        read = [entry.bound for entry in readings if entry.kind == "orientation"]
        derived = _derived_bound(accuracy, blocks, error_bar_factor, ORIENTATION)
        bound = bound._replace(orientation=max([derived, *read]))
    if position is not None:
        return bound
    if has_only_angles(accuracy.fitted.problem.measurements):
        return bound._replace(why_not="only angles were measured")
    if not accuracy.has_position:
        return bound._replace(why_not="the model holds it still")
    if accuracy.knowledge.scaling.size:
        return bound._replace(why_not="the measurements do not determine the machine's overall size")
    return bound._replace(position=_derived_bound(accuracy, blocks, error_bar_factor, POSITION))


def error_sizes(measurement: Measurement, residuals: Array) -> Array:
    """Return the size of each row's error in the measurement's unit: its largest if it has several, or NaN if none."""
    return np.fmax.reduce(np.abs(measurement.errors(residuals)), axis=1)


def angle_errors(residuals: Array) -> Array:
    """Return the angle in degrees of each row's error of orientation, given the residuals of poses or orientations."""
    return np.linalg.norm(residuals[:, -3:], axis=1)


def _errors(measurement: Measurement, sizes: Array, held_out: Array, outliers: Array) -> _Errors:
    held_out, outliers = (rows[~np.isnan(sizes[rows])] for rows in (held_out, outliers))
    configurations = 0
    if len(held_out):
        keys = [configuration_labels(measurement, held_out)]
        # The markers of one configuration share its error, while separate gauges or legs each have their own.
        keys += [measurement.feature_indices()[held_out]] * (not measurement.features_on_tool)
        configurations = np.unique(keys, axis=1).shape[1]
    return _Errors(sizes[held_out], sizes[outliers], configurations)


def _quantile(tables: Sequence[_Errors]) -> float | None:
    """Return the size that 95 % of new errors stay within, or None if the errors are too few."""
    count = sum(table.configurations for table in tables)
    if count < _MIN_CONFIGURATIONS:
        return None
    errors, outliers = (np.concatenate(own) for own in zip(*(table[:2] for table in tables), strict=True))
    mild = outliers[outliers < _GROSS_OUTLIER * _quantile_of(errors, count)]
    return _quantile_of(np.append(errors, mild), count + len(mild))


def _quantile_of(errors: Array, count: int) -> float:
    """Return the larger of two 95 % quantiles of `errors`, among which `count` are independent.

    The conformal quantile assumes no distribution, but is erratic in a short run. The other is that of normal errors
    whose squares have the same mean and variance (Satterthwaite's approximation).
    """
    # The smallest rank at which an error exceeds the true quantile with that confidence (Wilks's tolerance limit).
    rank = np.argmax(special.bdtr(np.arange(count + 1), count, SHARE) >= _CONFIDENCE) + 1
    conformal = np.quantile(errors, min(rank / count, 1), method="inverted_cdf")
    squares = errors**2
    dof = np.clip(2 * squares.mean() ** 2 / (squares.var() + 1e-300), 1, 3) if count >= _MIN_FOR_SHAPE else 1
    variance = squares.mean() * count / special.chdtri(dof * count, _CONFIDENCE)
    return float(max(conformal, np.sqrt(variance * special.chdtri(dof, 1 - SHARE))))


def _derived_bound(
    accuracy: ToolUncertainty, blocks: HeldOutBlocks, error_bar_factor: float, quantity: Quantity
) -> float:
    """Return a bound on the tool's position or orientation, where other quantities were measured.

    One part comes from the geometry, whose error is the same in every pose. It is the size that 95 % of the measured
    poses stay within, for 95 % of the geometries that the data allow. The other part is what the model lacks, which is
    taken to be as large in every direction as the held-out readings show it to be in theirs.
    """
    by_geometry = np.quantile(accuracy.errors_where_measured(_DRAWS, quantity), SHARE, axis=1)
    factor = max(error_bar_factor, blocks.over_expected) * blocks.own_scatter.max()
    lacking = np.sqrt(special.chdtri(3, 1 - SHARE)) * accuracy.noise_in(quantity) * max(blocks.over_noise, 1)
    return float(np.hypot(factor * np.quantile(by_geometry, SHARE), lacking))
