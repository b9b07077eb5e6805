"""Which parameters' errors strain the loops of an overconstrained mechanism.

Some combinations of the closures' gaps cannot be closed by any motion. A parameter strains the loops if it changes one
of those. The others, such as most lengths, only move the platform.
"""

import numpy as np

from calib.arrays import Array
from calib.model.kinematics import Kinematics
from calib.model.singularities.hold import scaled_jacobians

# A parameter counts if at least this share of the gap that it opens cannot be closed again. On a calibrated machine
# every parameter has a small share, about as large as the errors of the axes in radians, which a smaller value would
# name too. A larger one would overlook the tilt of a long link on short bearings. A round value chosen by judgement.
_NOTABLE_SHARE = 0.01


def straining_parameters(kinematics: Kinematics, states: Array) -> dict[str, float]:
    """Return the parameters that strain the loops, each with the most strain at the `states` in mm for each unit."""
    if not kinematics.mobility.is_elastic:
        return {}
    structure = kinematics.structure
    unclosable = np.linalg.svd(scaled_jacobians(kinematics, states)[0])[0][:, :, kinematics.mobility.rank :]
    opened = kinematics.place(states).gaps(structure.parameters)[1]
    remaining = unclosable @ (unclosable.swapaxes(1, 2) @ opened)
    whole, left = (np.linalg.norm(gaps, axis=1).max(axis=0) for gaps in (opened, remaining))
    firsts = np.cumsum([0, *(closure.equations for closure in structure.closures[:-1])])
    squares = np.add.reduceat((remaining / structure.gap_weights[:, None]) ** 2, firsts, axis=1)
    strains = zip(
        structure.parameters, np.sqrt(squares.max(axis=(0, 1))), left > _NOTABLE_SHARE * whole, strict=True
    )
    return {name: float(strain) for name, strain, is_notable in strains if is_notable}
