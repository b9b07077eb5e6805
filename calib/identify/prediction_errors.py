"""The errors of a calibrated geometry on measurements that it was not fitted to."""

from collections.abc import Mapping

import numpy as np

from calib.arrays import Array
from calib.measurements.base import Measurement
from calib.measurements.registration import find_setup
from calib.model.machine import Machine
from calib.model.table_configurations import require_reach


def residuals_in_setup(
    measurement: Measurement, machine: Machine, setup: Mapping[str, float] | None
) -> Array:
    """Return the measurement's residuals (rows, channels) as `machine` predicts them, in a stored `setup`.

    If `setup` is None, a new one is fitted. A row that the machine cannot reach is refused as bad input.
    """
    measurement, parameters = measurement.with_effects(machine.effects), machine.kinematics.parameters
    all_rows = np.arange(len(measurement.table))
    states = measurement.track(parameters, measurement.states, all_rows)
    require_reach(states.reshape(len(states), -1).sum(axis=1), measurement.table, {})
    if setup is None:
        values = find_setup(measurement, parameters, states, measurement.rows)
    else:
        values = np.array([setup[unknown.name] - unknown.origin for unknown in measurement.unknowns])
    return measurement.residuals(parameters, values, states)
