"""Hold new measurements against the error bound of a result."""

import numpy as np

from calib.arrays import Array
from calib.files.records import Record
from calib.measurements.base import Measurement
from calib.model.machine import Machine
from calib.model.region import region_coordinates
from calib.trust.bound import angle_errors, error_sizes
from calib.trust.direct_measurements import measures_orientation, measures_position

# A row is outside the measured region if it is past it by this share of the region's width. New rows from the same
# plan as the fitted ones often lie just past them, which a smaller margin would flag. Chosen by judgement.
_MARGIN = 0.1


def bound_entry(
    bound: Record | None, machine: Machine, measurement: Measurement, residuals: Array
) -> Record | None:
    """Return how many rows are within the result's `bound`, or None if it has none for this type of measurement.

    `limit` is the bound that applies, in the measurement's unit. `within` and `outside_region` are shares of the rows.
    `orientation` has the `limit` in degrees and the share `within` it, if the rows are poses.
    """
    if not bound:
        return None
    alike = [entry["bound"] for entry in bound["readings"] if entry["kind"] == measurement.kind]
    limit = bound["position"] if measures_position(measurement) else max(alike, default=None)
    if measurement.kind == "orientation":
        limit = _limit_on_angles(bound, measurement, limit)
    if limit is None:
        return None
    has_angles = measurement.kind == "pose" and bound["orientation"] is not None
    return _share_within(error_sizes(measurement, residuals), limit) | {
        "orientation": _share_within(angle_errors(residuals), bound["orientation"]) if has_angles else None,
        "outside_region": _share_outside(bound["region"], machine, measurement),
    }


def _limit_on_angles(bound: Record, measurement: Measurement, on_readings: float | None) -> float | None:
    """Return the bound for a table of angles. A bound on the readings of fewer than three does not hold for more."""
    if bound.get("orientation_measured") or measures_orientation(measurement):
        return bound["orientation"]
    return on_readings or bound["orientation"]


def _share_within(errors: Array, limit: float) -> Record:
    errors = errors[~np.isnan(errors)]
    return {"limit": limit, "within": (errors <= limit).mean() if len(errors) else None}


def _share_outside(region: Record, machine: Machine, measurement: Measurement) -> float:
    """Return the share of the rows whose configuration, by the calibrated `machine`, is outside the `region`."""
    rows = measurement.rows
    states = measurement.track(machine.kinematics.parameters, measurement.states, rows)[rows, 0]
    outside = np.zeros(len(rows), dtype=bool)
    names, coordinates = region_coordinates(machine, states)
    for name, values in zip(names, coordinates.T, strict=True):
        low, high = region.get(name, (-np.inf, np.inf))
        margin = _MARGIN * (high - low) + 1e-6
        outside |= (values < low - margin) | (values > high + margin)
    return float(outside.mean())
