"""Predicting the drives' forces for a motion, from an identified model or from a machine file's known values."""

import warnings
from collections.abc import Callable
from os import PathLike
from pathlib import Path

import numpy as np
import pandas as pd

from calib.arrays import Array
from calib.conversion.intake import taking_tables
from calib.dynamics.known_values import KnownModel
from calib.dynamics.log import Log, force_column, logged_units, read_log
from calib.dynamics.payloads import payload_notes
from calib.dynamics.regressor import Motion
from calib.dynamics.signals import derivatives_at_rows, solved_motion
from calib.dynamics.singular_passage import forces_through_singularities
from calib.dynamics.smoothing import choose_bands, gentler_cutoff
from calib.dynamics.springs import beyond_range_notes
from calib.errors import InputError
from calib.model.machine import Machine
from calib.model.machine_file import load_machine
from calib.model.singularities.cautions import describe, warn
from calib.reports.text.dynamics import log_entries
from calib.results.dynamics_result import DynamicsResult
from calib.results.for_export import cautions_before_use
from calib.results.loading import ResultLike, as_result
from calib.tables.table import TableLike
from calib.tables.writer import table_with_units


def predict(result: ResultLike | Machine, log: TableLike, *, period: float | None = None) -> pd.DataFrame:
    """Compute the drives' forces for a motion, from an identified model or from a machine file's known bodies.

    The forces are not filtered. A joint at rest gets no Coulomb friction. With more drives than degrees of freedom,
    only the part of the forces that does work is predicted. A motion through a drive singularity is followed, with a
    `SingularityWarning`, if its forces stay finite there.

    Parameters
    ----------
    result : DynamicsResult, Machine, str or path-like
        A result of `identify_dynamics`, or its folder. A rejected one is used too, with a `UserWarning`.
        Or a machine or its file, whose ``[dynamics.bodies]`` must give every body that loads the drives. Friction
        and the motors' inertia are then left out, unless ``[dynamics.known]`` gives them.
    log : DataFrame, str or path-like
        The motion: a table with the time ``t`` (s) and a column for each joint (mm or degrees). It needs no forces.
        A column ``payload`` (kg) applies a payload, if the result was identified with one. With identified gains, the
        forces are in the units of the identified logs.
    period : float, optional
        The period in s of a motion that repeats exactly throughout the log. The motion is then differentiated as a
        Fourier series. By default a smoothing filter differentiates it, which follows a lowered or given cutoff of
        the identification as far as the motion allows.

    Returns
    -------
    DataFrame
        One row for each row of `log`, with the index of `log` if that is a DataFrame. The columns are ``t`` (s) and
        each drive's force (N or N·m, or the current if that was logged). A force has the name that it has in `log`.
        Otherwise the force of ``q1`` is
        ``f1`` for a prismatic joint and ``tau1`` for a revolute one, and that of a joint with another name is
        ``force_NAME``. A row with an empty time or joint is NaN, and so is a drive that was not identified.
        ``attrs["units"]`` gives each column's unit,
        and ``attrs["notes"]`` says what was recognised in `log`, and whether the result is simulated, weak or rejected.
        For a machine file, it says what the forces leave out.

    Raises
    ------
    InputError
        If the result is not of dynamics, a body of the machine file is not known, the log is wrong or too short to
        differentiate, the motion does not repeat with `period`, or its forces grow without bound at a singularity.

    See Also
    --------
    identify_dynamics : Identify the model.
    check : Compare predicted with measured forces.

    Examples
    --------
    >>> from pathlib import Path
    >>> _ = Path("five-bar.toml").write_text('''
    ... format = 1
    ... kind = "five-bar"
    ... workspace = { x = [-80, 80], y = [200, 320] }
    ... ''')
    >>> log = acquisition.measure_dynamics("five-bar.toml", "recording", simulate=True)
    >>> model = calib.identify_dynamics("five-bar.toml", log)
    >>> forces = calib.predict(model, log[["t", "q1", "q2"]])
    >>> forces.attrs["units"]
    {'t': 's', 'tau1': 'N·m', 'tau2': 'N·m'}
    >>> print(f"{(forces['tau1'] - log['tau1']).std():.2f} N·m")
    0.02 N·m
    """
    model = _model_of(result)
    if isinstance(model, KnownModel):
        model.require_bodies()
        regressor, parameters = model.regressor, model.values
        notes = [
            "The forces come from the machine file's values, and not from measurements.",
            *model.omissions(),
        ]
    else:
        regressor, parameters = model._regressor, model.to_dict()["model"]["values"]
        notes = cautions_before_use(model, force=True)
    machine = regressor.machine
    with taking_tables(machine, [log], "motion") as intake:
        table = intake.only_table()
        joint_log = read_log(machine, table, with_forces=False)
    term_notes = list(payload_notes(regressor, joint_log))
    if regressor.gains:
        term_notes.append(
            "The forces are in the units of the identified logs. Times the gains, they are true forces."
        )

    def forces_of(motion: Motion) -> Array:
        term_notes.extend(beyond_range_notes(regressor, motion.states))
        return regressor.forces(motion, parameters)

    if cutoff := None if period else _smoothing_cutoff(model, joint_log):
        term_notes.append(
            f"The identification used a low cutoff, so the motion is smoothed for forces up to {cutoff:.3g} Hz."
        )
    derivatives = derivatives_at_rows(machine, joint_log, joint_log.all_times, period, cutoff)
    forces = _forces_at_rows(machine, joint_log, derivatives, forces_of)
    if isinstance(model, DynamicsResult):
        forces[:, np.isin(machine.joints, model.to_dict().get("unknown_drives", []))] = np.nan
        notes = [*model._coverage_cautions(joint_log.readings), *notes]
    drives = logged_units(machine, [], model._logged_units if isinstance(model, DynamicsResult) else None)
    units = {"t": "s"} | {force_column(table, machine, joint): unit for joint, unit in drives.items()}
    values = np.full((len(table), len(units)), np.nan)
    values[np.isin(table.lines, joint_log.table.lines)] = np.column_stack([joint_log.all_times, forces])
    predicted = table_with_units(values, units, log.index if isinstance(log, pd.DataFrame) else None)
    if isinstance(model, DynamicsResult) and model.verdict == "rejected":
        warnings.warn(notes[-1], stacklevel=2)
    predicted.attrs["notes"] = [*intake.notes, *dict.fromkeys(term_notes), *notes]
    return predicted


def _model_of(source: ResultLike | Machine) -> DynamicsResult | KnownModel:
    """Return the identified model in a result or its folder, or the known model of a machine or its file."""
    if isinstance(source, str | PathLike) and (Path(source).is_file() or Path(source).suffix == ".toml"):
        source = load_machine(source)
    if isinstance(source, Machine):
        return KnownModel.of(source)
    if not isinstance(result := as_result(source), DynamicsResult):
        raise InputError(
            "the result is of a geometry, and predicts no forces",
            "Name one of 'calib identify', or a machine file that gives its bodies.",
        )
    return result


def _smoothing_cutoff(model: DynamicsResult | KnownModel, log: Log) -> float | None:
    """Return the cutoff to smooth a motion for, if the identification needed a lower one than the motion suggests.

    Such a machine's logs have noise that passes for motion, and whose accelerations would swamp the forces.
    """
    if isinstance(model, KnownModel):
        return None
    record = model.to_dict()
    entries = log_entries(record)
    if not (record["options"]["cutoff"] or any(entry.get("lowered_from") for entry in entries)):
        return None
    bands = choose_bands(log, model.machine.kinematics.joint_scales, None)
    return gentler_cutoff(bands, max(entry["cutoff"] for entry in entries))


def _forces_at_rows(
    machine: Machine, log: Log, derivatives: list[Array], forces_of: Callable[[Motion], Array]
) -> Array:
    """Return the forces (rows, joints) at every row of the log, also through a singularity if they stay finite."""
    times, kinematics = log.all_times, machine.kinematics
    try:
        return forces_of(solved_motion(machine, log, times, derivatives))
    except InputError:
        if (
            passed := forces_through_singularities(kinematics, times, derivatives, forces_of, log.payloads)
        ) is None:
            raise
    warn(
        [
            f"{log.table.file}, line {log.table.lines[row]}: the motion passes through {describe(kinematics, state)}. "
            "The forces are finite only for this very motion, and are interpolated there. The drives cannot correct "
            "an error at that pose."
            for row, state in zip(passed.rows, passed.states, strict=True)
        ]
    )
    return passed.forces
