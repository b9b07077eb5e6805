"""Running a routine: connect the devices, plan the steps, begin or resume the journal, and build the table."""

from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from acquisition.devices.controllers.base import Controller, differing_keys
from acquisition.devices.gauges.base import Gauge
from acquisition.devices.operator import NAVIGATION_HELP, Operator
from acquisition.routines.base import Routine, Step
from acquisition.routines.bench import Bench, Row
from acquisition.routines.camera import Camera
from acquisition.routines.distance import Distance
from acquisition.routines.encoders import Encoders
from acquisition.routines.leg_parallelism import LegParallelism
from acquisition.routines.poses import Poses
from acquisition.routines.probe import Probe
from acquisition.runs.instruments import assumed_units, check_units, open_gauges, require_same_gauges
from acquisition.runs.journal import Journal, open_journal
from acquisition.runs.session import Session
from acquisition.runs.wiring import Wiring, controller_for
from acquisition.safety.guard import Guard
from acquisition.safety.mover import Mover, stopping_on_fault
from acquisition.safety.routes import rest_pose
from acquisition.simulation.controller import VirtualController
from acquisition.simulation.gauges import VirtualGauge
from acquisition.simulation.true_effects import journal_entry
from calib.errors import InputError, counted
from calib.formats.controllers.base import NamedValues
from calib.formats.controllers.compensation import recorded_tables, same_tables
from calib.identify.options import Options
from calib.model.machine import Machine
from calib.model.machine_file import parse_machine, with_values
from calib.results.common_record import checksum

ROUTINES: dict[str, Any] = {
    routine.name: routine for routine in (LegParallelism, Encoders, Probe, Distance, Poses, Camera)
}

# A controller's parameter replaces the machine file's only if the two differ by more than this, in the parameter's
# unit. Less would report rounding as a difference, and more would ignore real ones. A round value chosen by
# judgement.
_SMALLEST_DIFFERENCE = 1e-4


def measure(
    routine: Routine,
    machine: Machine,
    folder: Path,
    wiring: Wiring,
    operator: Operator,
    options: Options | None = None,
) -> tuple[Machine, pd.DataFrame]:
    """Run a routine, and return the machine with the controller's geometry and the table of measurements.

    A journal in `folder` is resumed. If that journal is complete, no device is connected. `options` are those of
    the later fit, which the poses are planned for.
    """
    journal = open_journal(folder)
    url = wiring.controller_url(folder)
    machine = routine.for_dry_run(machine) if url.startswith("virtual") else machine
    controller = controller_for(url, machine, operator)
    if getattr(routine, "both_sides", False) and controller.by_hand:
        mend = "Name a --controller, or make the moves of 'calib plan poses --both-sides' yourself."
        raise InputError("the joints' directions are not known if the machine is moved by hand", mend)
    run: Row = {
        "procedure": routine.name,
        # Store only whether there is a source, so that a run can resume after a wrong file name is corrected.
        "options": {
            key: bool(value) if key == "source" else value for key, value in routine.stored_options().items()
        },
        "machine": checksum(machine.text.encode()),
        "controller": controller.address.scheme,
    }
    if isinstance(controller, VirtualController):
        run["seed"] = controller.address.options.get("seed", "0")
        run["hidden"] = journal_entry(controller.address, machine)
    journal.require_same(run)
    open_ended = run["options"].get("target") is not None and not journal.ending
    unfinished = not journal.header or len(journal.rows) < len(journal.header["steps"]) or open_ended
    if unfinished or wiring.gauge:
        require_same_gauges(journal, _gauge_urls(wiring))
    if unfinished:
        operator.require()
        with controller:
            _take_readings(
                routine,
                controller,
                wiring,
                journal,
                run,
                replace(options or Options(), **routine.fit_options()),
            )
    running, steps = parse_machine(journal.header["running"], machine.file), _steps(journal.header)
    if not (done := [(steps[index], row) for index, row in sorted(journal.rows.items()) if row]):
        raise InputError("every step was skipped", "Name a new folder and measure again.", str(folder))
    table = routine.table(done, running)
    table.attrs |= {"name": routine.name, "folder": str(folder / "data")}
    if isinstance(controller, VirtualController):
        table["simulated"] = 1  # this column marks every result that is fitted to the table as simulated
    return running, table


def _gauge_urls(wiring: Wiring) -> list[str]:
    """Return the URL of each gauge. If none is named, the readings are typed."""
    return [wiring.gauge] if isinstance(wiring.gauge, str) else list(wiring.gauge) or ["keyboard"]


def _steps(header: Row) -> list[Step]:
    """Return the steps that a journal's header stores."""
    return [Step.from_row(row) for row in header["steps"]]


def _take_readings(
    routine: Routine, controller: Controller, wiring: Wiring, journal: Journal, run: Row, options: Options
) -> None:
    """Open the instruments, check everything that can be checked before moving, and take the missing steps.

    `run` describes the run for the header of a new journal. A resumed run keeps the steps in its journal.
    """
    operator, simulated = controller.operator, isinstance(controller, VirtualController)
    running, settings = running_machine(controller)
    if journal.header:
        _require_same_geometry(controller, journal.header, running, settings)
    guard = Guard(running, controller.axes)
    planned = routine.plan(guard, simulated, options)
    steps = _steps(journal.header) if journal.header else planned
    with ExitStack() as ports:
        gauges: Sequence[Gauge] = (
            [VirtualGauge(controller)]
            if isinstance(controller, VirtualController)
            else open_gauges(_gauge_urls(wiring), operator, journal, ports)
        )
        bench = Bench(
            running,
            controller,
            gauges,
            operator,
            Mover(controller, guard, operator, rest_pose(running), wiring.feed),
            journal.path.parent,
            journal.instruments,
        )
        routine.connect(bench, ports)
        routine.require(bench)
        if routine.needs_operator(bench) and not (
            simulated or operator.present or controller.by_hand or gauges[0].typed
        ):
            fix = "Run it in a terminal: --yes gives consent, but cannot move a gauge."
            raise InputError("someone must place the instrument between moves", fix)
        for path, in_workspace in routine.paths(steps, bench):
            guard.require(path, in_workspace)
        check_units(gauges, routine.gauge_quantities(bench))
        if journal.header:
            operator.tell(f"Resuming: {len(journal.rows)} of {counted(len(steps), 'step')} are done.")
        else:
            journal.begin(
                run
                | {"settings": settings, "running": running.text, "steps": [step.as_row() for step in steps]}
            )
        operator.tell(
            f"{'Simulated run. ' * simulated}Steps: {routine.step_count_text(steps)}."
            + f" At any prompt, {NAVIGATION_HELP}." * (not operator.yes)
        )
        with stopping_on_fault(controller):
            Session(routine, steps, bench, journal).run()
        for warning in assumed_units(gauges):  # said again, since the steps have scrolled it out of sight
            operator.tell(f"\n{warning}")


def _require_same_geometry(
    controller: Controller, header: Row, running: Machine, settings: NamedValues
) -> None:
    """Raise InputError unless the controller runs the geometry that the readings in a journal were worked out with."""
    began_with = parse_machine(header["running"], running.file)
    if recorded := header.get("settings"):
        changed = differing_keys(settings, recorded, controller.resolution)
        tables = zip(recorded_tables(began_with), recorded_tables(running), strict=True)
        changed += ["COMP_FILE" for then, now in tables if then is not None and not same_tables(then, now)]
        if changed:
            raise controller.address.error(
                f"its geometry has changed since this run began ({changed[0]})",
                "Restore it, or name a new folder.",
            )
        return
    # A journal holds no settings if the controller's geometry could not be read when the run began.
    assumed = began_with.kinematics.parameters
    if changed := differing_keys(dict(running.kinematics.parameters), dict(assumed), _SMALLEST_DIFFERENCE):
        raise controller.address.error(
            f"this run began with the machine file's geometry, but the controller has another ({changed[0]})",
            "Name a new folder, and measure again.",
        )


def running_machine(controller: Controller) -> tuple[Machine, NamedValues]:
    """Return the machine with the geometry that the controller runs, and the controller's settings.

    If the controller cannot report its geometry, return the machine file's geometry and no settings.
    """
    machine = controller.machine
    if "read" in controller.cannot:
        if not controller.by_hand:
            controller.operator.tell(
                f"Its geometry is taken to be the machine file's. {controller.cannot['read']}"
            )
        return machine, {}
    reading = controller.read_geometry()
    for message in reading.messages(geometry_changes=False):
        controller.warn(message)
    machine, values = controller.machine_under(reading), controller.parameters_from_settings(reading)
    if changed := differing_keys(
        values, dict(machine.kinematics.parameters), max(controller.resolution, _SMALLEST_DIFFERENCE)
    ):
        controller.operator.tell(
            f"The controller's geometry differs from the machine file's in {counted(len(changed), 'value')}; "
            "the run uses the controller's."
        )
    return with_values(machine, {name: values[name] for name in changed}), reading.settings
