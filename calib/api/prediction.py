"""Predicting the drives' forces for a motion, from an identified model or from a machine file's known values."""

import warnings
from os import PathLike
from pathlib import Path

import numpy as np
import pandas as pd

from calib.conversion.intake import taking_tables
from calib.dynamics.known_values import KnownModel
from calib.dynamics.log import force_column, read_log
from calib.dynamics.regressor import force_unit
from calib.dynamics.signals import motion_at_rows
from calib.errors import InputError
from calib.model.machine import Machine
from calib.model.machine_file import load_machine
from calib.results.dynamics_result import DynamicsResult
from calib.results.for_export import cautions_before_use
from calib.results.loading import ResultLike, as_result
from calib.tables.table import TableLike
from calib.tables.writer import table_with_units


def predict(result: ResultLike, log: TableLike, *, period: float | None = None) -> pd.DataFrame:
    """Compute the drives' forces for a motion from an identified dynamic model, for example as a feed-forward.

    The forces are not filtered. A joint at rest gets no Coulomb friction. With more drives than degrees of freedom,
    only the part of the forces that does work is predicted.

    Parameters
    ----------
    result : DynamicsResult, str or path-like
        A result of `identify_dynamics`, or its folder. A rejected one is used too, with a `UserWarning`.
    log : DataFrame, str or path-like
        The motion: a table with the time ``t`` (s) and a column for each joint (mm or degrees). It needs no forces.
    period : float, optional
        The period in s of a motion that repeats exactly throughout the log. The motion is then differentiated as a
        Fourier series. By default a smoothing filter differentiates it.

    Returns
    -------
    DataFrame
        One row for each row of `log`, with the index of `log` if that is a DataFrame. The columns are ``t`` (s) and
        each drive's force (N or N·m). A force has the name that it has in `log`. Otherwise the force of ``q1`` is
        ``f1`` for a prismatic joint and ``tau1`` for a revolute one, and that of a joint with another name is
        ``force_NAME``. A row with an empty time or joint is NaN. ``attrs["units"]`` gives each column's unit,
        and ``attrs["notes"]`` says what was recognised in `log`, and whether the result is simulated, weak or rejected.

    Raises
    ------
    InputError
        If the result is not of dynamics, the log is wrong or too short to differentiate, or the motion does not
        repeat with `period`.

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
    if not isinstance(model := as_result(result), DynamicsResult):
        raise InputError(
            "the result is of a geometry, and predicts no forces", "Name one of 'calib identify'."
        )
    machine = model.machine
    with taking_tables(machine, [log], "motion") as intake:
        table = intake.only_table()
        joint_log = read_log(machine, table, with_forces=False)
    motion = motion_at_rows(machine, joint_log, joint_log.all_times, period)
    units = {"t": "s"} | {
        force_column(table, machine, joint): force_unit(machine, joint) for joint in machine.joints
    }
    values = np.full((len(table), len(units)), np.nan)
    forces = model._regressor.forces(motion, model.to_dict()["model"]["values"])
    values[np.isin(table.lines, joint_log.table.lines)] = np.column_stack([joint_log.all_times, forces])
    predicted = table_with_units(values, units, log.index if isinstance(log, pd.DataFrame) else None)
    cautions = cautions_before_use(model, force=True)
    if model.verdict == "rejected":
        warnings.warn(cautions[-1], stacklevel=2)
    predicted.attrs["notes"] = [*intake.notes, *cautions]
    return predicted
