"""What `calib show` says about a machine whose cables have tension limits."""

from itertools import product

import numpy as np

from calib.arrays import Array
from calib.files.records import Record
from calib.model.region import Region, states_at

# The random points from which the share that cannot be held is estimated. Its standard error is then at most 1.1
# percentage points, and more points take longer. A round value chosen by judgement.
_SAMPLES = 2000


def cables_record(region: Region) -> Record | None:
    """Return the limits, the tensions at the reference configuration, and the share of `region` that cannot be held.

    Return None if the machine file gives no limits.
    """
    machine, cables = region.machine, region.machine.cables
    if not cables:
        return None
    places = np.random.default_rng(0).uniform(-1, 1, (_SAMPLES, len(region.names)))
    inside, corners = (
        _fails_at(region, places, keep_outside=False),
        _fails_at(
            region, np.array(list(product(*({-s, s} for s in np.sign(region.half_width))))), keep_outside=True
        ),
    )
    at_home = cables.central_tensions(machine.kinematics.home[None])[0]
    return {
        "limits": dict(cables.limits),
        "mass": None if cables.mass is None else cables.mass[0],
        "home_tensions": None if np.isnan(at_home[0]) else dict(zip(cables.limits, at_home, strict=True)),
        "not_held": inside.sum() / max(len(inside), 1),
        "corners": len(corners),
        "corners_not_held": corners.sum(),
    }


def _fails_at(region: Region, places: Array, keep_outside: bool) -> Array:
    """Return a mask of the `places` that cannot be held.

    A place outside the workspace's radius is moved to the rim with `keep_outside`, and is otherwise left out.
    """
    machine, values = region.machine, region.middle + places * region.half_width
    if machine.work_radius and region.names[:2] == ["x", "y"]:
        excess = np.maximum(np.hypot(*values[:, :2].T) / machine.work_radius, 1)
        values[:, :2] /= excess[:, None]
        values = values if keep_outside else values[excess == 1]
    return ~machine.cables.hold(states_at(machine, region.names, values))
