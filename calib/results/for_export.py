"""Prepare a result for use on a machine: the warnings to give first, and the form that the exporters take."""

import numpy as np

from calib.arrays import Array
from calib.errors import RejectedError
from calib.formats.export.controller_settings import CalibrationToExport
from calib.model.machine import Machine
from calib.reports.parameters import free_parameters
from calib.results.base import ResultBase
from calib.results.geometry_result import Result
from calib.results.machine_or_result import workspace_states
from calib.results.provenance import REFIT_OR_FORCE, is_marked_stale
from calib.trust.probe_sign import PROBE_SIGN_CODE
from calib.trust.stale_rows import stale_message


def calibration_to_export(result: Result) -> CalibrationToExport:
    """Return the calibrated and the nominal machine for an exporter, with the reachable samples of the workspace."""
    machine = result.machine
    fixed = machine.settings.keys() - free_parameters(result.to_dict()).keys()
    states = workspace_states(result)
    measured = _measured_states(result, len(states)) if machine.effects else None
    return CalibrationToExport(machine, result.nominal, states, measured, fixed)


def machine_to_export(machine: Machine) -> CalibrationToExport:
    """Return a machine that has no result in the form that the exporters take."""
    fixed = [name for name, parameter in machine.settings.items() if parameter.fixed]
    return CalibrationToExport(machine, machine, workspace_states(machine), fixed=fixed)


def _measured_states(result: Result, count: int) -> Array | None:
    """Return up to `count` of the configurations that the fit used, drawn at random, or None if there are none."""
    rows = result.residuals[~result.residuals["outlier"].astype(bool)]
    readings = rows[[f"joint_{name}" for name in result.machine.joints]].dropna().drop_duplicates()
    if readings.empty:
        return None
    drawn = readings.sample(min(len(readings), count), random_state=0).to_numpy(float)
    states = result.machine.kinematics.forward(drawn)
    return states[~np.isnan(states[:, 0])]


def cautions_before_use(result: ResultBase, force: bool) -> list[str]:
    """Return the sentences to show before a simulated, weak or rejected result is used.

    A rejected result raises `RejectedError` instead, unless `force` is set.
    """
    cautions = ["Mind that the result is simulated."] * result.simulated
    # A doubt about the sign is repeated whatever the verdict, unless it is the verdict's own reason below.
    others = result.warnings[result.verdict != "good" :]
    cautions += [f"Mind that {w['message']}." for w in others if w["code"] == PROBE_SIGN_CODE]
    if result.verdict == "good":
        return cautions
    reason = f"the result is {result.verdict}: {result.warnings[0]['message']}"
    if result.verdict == "rejected" and not force:
        raise RejectedError(reason, REFIT_OR_FORCE)
    return [*cautions, f"Mind that {reason}."]


def stale_cautions(
    source: Machine | Result, writing: bool, force: bool, present: Machine | None = None
) -> list[str]:
    """Return the warning for a calibration that rests on stale measurements. `writing` it is refused without `force`.

    `present` is the machine as the controller's files describe it now. It shows measurements that went stale only
    after the import, because the geometry was edited since.
    """
    machine = source if isinstance(source, Machine) else source.machine
    message = machine.controller.get("stale", {}).get("message", "") if is_marked_stale(machine) else ""
    if not message and present and isinstance(source, Result):
        readings = source.residuals.groupby("table")[f"joint_{machine.joints[0]}"]
        message = next(filter(None, (stale_message(present, own.to_numpy()) for _, own in readings)), "")
    if not message:
        return []
    cause = f"{message}, so this calibration would undo a later change to the machine and may crash the tool"
    if writing and not force:
        raise RejectedError(cause, "Probe again and import again, or insist with --force (force=True).")
    return [f"Mind that {cause}."]
