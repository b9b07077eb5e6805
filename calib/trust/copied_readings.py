"""Detect positions or angles that were copied from the controller's display, and so were never measured.

They agree with the nominal machine to their last digit, which would pass for a perfect machine.
"""

from collections.abc import Iterator

import numpy as np

from calib.arrays import rms
from calib.identify.estimator import Estimate
from calib.trust.findings import Finding

# The most decimals of a millimetre or a degree that a display shows. Readings with more are taken to come from a
# simulation.
_MAX_DECIMALS = 4
# Rounding alone leaves an rms error of 0.29 of the last digit. The margin above that is for the rounding of the joints'
# readings. A wider one would also mark down accurate machines that a coarse instrument measured. Chosen by judgement.
_ONLY_ROUNDING = 0.35
# The readings that it takes. Fewer may agree by luck, once the set-up is fitted to them.
_MIN_READINGS = 30


def copied_findings(fitted: Estimate) -> Iterator[Finding]:
    """Yield 'copied' for each table of positions or angles that the nominal machine misses only by their rounding."""
    problem = fitted.problem
    for measurement, residuals, rows in zip(
        problem.measurements, fitted.nominal_residuals, problem.used, strict=True
    ):
        if measurement.kind not in ("pose", "position", "orientation"):
            continue
        what = "angles" if measurement.kind == "orientation" else "positions"
        values, present = measurement.measured[rows, :3], measurement.present[rows, :3]
        # A coordinate that never changes, as z on a planar machine, shows no rounding.
        present = present & (np.fmax.reduce(values) > np.fmin.reduce(values))
        values = values[present]
        digits = [
            d for d in range(_MAX_DECIMALS + 1) if np.allclose(values, values.round(d), rtol=0, atol=1e-8)
        ]
        if (
            len(values) >= _MIN_READINGS
            and digits
            and rms(residuals[rows, :3][present]) < _ONLY_ROUNDING / 10 ** digits[0]
        ):
            yield Finding(
                "copied",
                f"the {what} in {measurement.table.name} agree with the nominal machine to their last digit, "
                "as if they were the controller's and not an instrument's",
                "Enter what an independent instrument read. If you did, it is too coarse to show any error.",
                "weak",
            )
