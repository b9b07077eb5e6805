"""The error budget: the tool error that each parameter's tolerance causes (after Cui, Zhu, Gan and Brogårdh 2008)."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from calib.arrays import Array, rms
from calib.dynamics.base_parameters import independent_columns
from calib.identify.frame_ambiguity import tool_twists, twist_weights
from calib.identify.tool_quantity import NOT_MODELLED, ORIENTATION, POSITION, judged_quantity
from calib.model.machine import Machine
from calib.model.pointing import wander_rates
from calib.model.region import WorkspaceSample


def _sizes(errors: Array) -> dict[str, float]:
    return {"rms": rms(errors), "worst": float(errors.max())}


def _wander(machine: Machine, workspace: WorkspaceSample, twists: Array) -> dict[str, float] | None:
    """Return the wander of the centre that independent errors with these `twists` cause, or None if they cause none."""
    errors = np.linalg.norm(wander_rates(machine.kinematics.place(workspace.states), twists), axis=(1, 2))
    return _sizes(errors) if errors.max() > NOT_MODELLED else None


def budget_record(
    machine: Machine,
    workspace: WorkspaceSample,
    names: Sequence[str],
    tolerances: Mapping[str, float],
    frames: Array,
    target: float | None,
) -> dict[str, Any]:
    """Return the first-order error budget of the parameters `names` over the workspace, as plain data.

    The parameters' errors are independent. Each has its entry in `tolerances` as its σ, or else its prior. `frames`
    (12, n) spans the changes of the base and tool frames that do not count as error. `target` is the required rms
    accuracy. It is in mm, as the sensitivities are, unless the tool only rotates: then they are in degrees.
    """
    kinematics, judged = machine.kinematics, judged_quantity(machine.kinematics)
    twists = tool_twists(kinematics, workspace.states, names, frames, judged=judged)
    sigmas = np.array([tolerances.get(name, machine.settings[name].sigma) for name in names])
    position, orientation = (
        np.linalg.norm(twists[:, q.part] * sigmas, axis=(1, 2)) for q in (POSITION, ORIENTATION)
    )
    errors, moves = (
        position if judged is POSITION else orientation,
        np.linalg.norm(twists[:, judged.part], axis=1),
    )
    sensitivities = np.sqrt((moves**2).mean(axis=0))
    moves_tool = sensitivities > NOT_MODELLED * max(sensitivities.max(), 1)
    # Give every parameter that moves the tool an equal share of the squared error that is allowed.
    wanted = [
        target / np.sqrt(moves_tool.sum()) / s if target and matters else None
        for s, matters in zip(sensitivities, moves_tool, strict=True)
    ]
    reduction = independent_columns(
        (twists * twist_weights(machine.kinematics)).reshape(-1, len(names)).T, 1e-6
    )
    return {
        "machine": machine.name,
        "workspace": workspace.source,
        "judged_by": judged.name,
        "position": _sizes(position) if judged is POSITION or position.max() > NOT_MODELLED else None,
        "orientation": rms(orientation),
        "worst_orientation": orientation.max(),
        "centre_wander": _wander(machine, workspace, twists * sigmas) if judged is ORIENTATION else None,
        "target": target,
        "independent": [names[n] for n in reduction.leaders],
        "parameters": {
            name: {
                "unit": machine.settings[name].unit,
                "sensitivity": sensitivities[n],
                "worst_sensitivity": moves[:, n].max(),
                "tolerance": sigmas[n],
                "share": (sensitivities[n] * sigmas[n]) ** 2 / max(rms(errors) ** 2, 1e-300),
                "wanted": wanted[n],
                "acts_like": None
                if n in reduction.leaders
                else {
                    names[k]: reduction.sums[row, n]
                    for row, k in enumerate(reduction.leaders)
                    if reduction.sums[row, n]
                },
            }
            for n, name in enumerate(names)
        },
    }
