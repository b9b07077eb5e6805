"""Tell measurements of the tool's position or orientation from those that only bear on it, such as a wire's length."""

import numpy as np

from calib.arrays import subsample
from calib.identify.estimator import Estimate
from calib.identify.tool_quantity import ORIENTATION, judged_quantity
from calib.measurements.base import Measurement

# The rows from which the directions of the tool's motion are judged. A few would do, unless they lie in a line.
_ROWS = 200
# The tool does not move in a direction in which its travel is under this share of the longest. The share allows for a
# planar machine that is slightly warped. A larger one would take a shallow workspace for a plane. Chosen by judgement.
_NO_TRAVEL = 0.01


def measures_position(measurement: Measurement) -> bool:
    """Return whether a table holds a coordinate for every direction in which the tool can move."""
    if measurement.kind not in ("pose", "position"):
        return False
    coordinates = int(measurement.present[:, :3].any(axis=0).sum())
    if coordinates == 3:
        return True
    if not measurement.setting.in_base_frame:
        # An instrument that is tilted against the motion sees it foreshortened, so its tilt can hide real errors.
        return False
    kinematics = measurement.kinematics
    states = measurement.states[subsample(measurement.rows, _ROWS), 0]
    assembly = kinematics.assembly(states, measurement.machine.joints)
    travels = np.linalg.svd(np.hstack(list(assembly.total_twist(assembly.platform)[:, :3])), compute_uv=False)
    return bool(coordinates >= (travels > _NO_TRAVEL * travels[0]).sum())


def measures_orientation(measurement: Measurement) -> bool:
    """Return whether a table holds all three angles of the tool, in some rows at least."""
    if measurement.kind not in ("pose", "orientation") or len(measurement.channels) < 3:
        return False
    return bool(measurement.present[:, -3:].all(axis=1).any())


def measures_the_tool(fitted: Estimate) -> bool:
    """Return whether any table measures what the fit is judged by, so that its residuals are errors of the tool."""
    measurements = fitted.problem.measurements
    return any(map(measures_position, measurements)) or (
        any(map(measures_orientation, measurements))
        and judged_quantity(fitted.problem.machine.kinematics, measurements) is ORIENTATION
    )
