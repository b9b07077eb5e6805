"""What `calib export` and `calib compare` work on: a result, or else a machine that has none."""

from os import PathLike
from pathlib import Path

import numpy as np

from calib.arrays import Array
from calib.model.machine import Machine
from calib.model.machine_file import load_machine
from calib.model.region import sample_workspace
from calib.results.common_record import MACHINE_FILE
from calib.results.dynamics_result import DynamicsResult
from calib.results.folder import RECORD_FILE
from calib.results.geometry_result import Result
from calib.results.loading import ResultLike, as_result

# A machine without a result has no measured region. Where its file does not bound the workspace, the tool is judged
# over the span of this many configurations scattered around the reference configuration. Fewer make that
# span depend more on chance, and more take longer. A round value chosen by judgement.
_SCATTER_COUNT = 100
# The standard deviation of that scatter, as a share of each variable's scale. A larger one gives up accuracy in the
# middle for poses that may never be used, and a smaller one neglects the rim. A round value chosen by judgement.
_SCATTER_WIDTH = 0.1


def machine_or_result(source: Machine | ResultLike) -> Machine | Result | DynamicsResult:
    """Return the machine or the result that `source` names. The machine file in a result's folder stands for it."""
    if isinstance(source, str | PathLike):
        path = Path(source)
        if path.name == MACHINE_FILE and path.with_name(RECORD_FILE).exists():
            return as_result(path.parent)
        if path.is_file():
            return load_machine(path)
    return source if isinstance(source, Machine) else as_result(source)


def workspace_states(source: Machine | Result) -> Array:
    """Return configurations (samples, variables) that sample the workspace."""
    if isinstance(source, Machine):
        return sample_workspace(source, source.kinematics.around_home(_SCATTER_COUNT, _SCATTER_WIDTH)).states
    states = source.machine.kinematics.forward(source._workspace_readings)
    return states[~np.isnan(states[:, 0])]
