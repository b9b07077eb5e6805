"""The functions that users call to look at a machine as its file describes it."""

from os import PathLike

import numpy as np

from calib.errors import InputError, require_within
from calib.identify.options import Names, Noise, Options, split_names, split_noise
from calib.model.machine import Machine
from calib.model.machine_file import as_machine
from calib.model.workspace import Workspace, region_or_guess, sample_workspace
from calib.planning.budget import budget_record
from calib.planning.pool import pool_of
from calib.reports.outcome import Outcome, drawn_by
from calib.reports.plan_summaries import budget_summary, machine_summary
from calib.reports.record import jsonable


def show(machine: Machine | str | PathLike[str]) -> Outcome:
    """Freedoms, sensors, redundancy, home and workspace; `plot()` draws them."""
    from calib.reports.machine_view import machine_figure, machine_record

    region, notes = region_or_guess(as_machine(machine))
    pool = pool_of(region, 1000)
    return Outcome(
        jsonable(machine_record(region, pool, notes)),
        machine_summary,
        lambda _: machine_figure(region.machine, pool),
    )


def error_budget(
    machine: Machine | str | PathLike[str],
    *,
    tolerance: Noise | None = None,
    target: float | None = None,
    free: Names | None = None,
    fix: Names = (),
    frame: str = "base",
) -> Outcome:
    """The tool's sensitivity to each free parameter, and each one's share of its error.

    tolerance: σ by name or pattern, as {'rod*': 0.05}; else the priors. target: an rms error to find tolerances for.
    frame: 'fit' leaves out what setting work and tool offsets would remove.
    """
    machine = as_machine(machine)
    options = Options(
        None if free is None else split_names(free),
        split_names(fix),
        frame=frame,
        sigma=split_noise(tolerance, "tolerance"),
    )
    if not (names := options.free_parameters(machine)):
        raise InputError("no parameter is free", "Name some with --free.", machine.file)
    if target is not None:
        require_within("target", target, 1e-9, 1e4)
    workspace = sample_workspace(machine, machine.kinematics.around_home(100, 0.08))
    if not (machine.workspace or "limits" in workspace.source):
        workspace = Workspace(workspace.states, "some room around the home")
    frames = np.eye(12)[:, : 12 * (frame == "fit")]
    record = budget_record(
        machine, workspace, names, options.declared_noise(machine.settings, "tolerance"), frames, target
    )
    return Outcome(jsonable(record), budget_summary, drawn_by("plan_figures", "budget_figure"))
