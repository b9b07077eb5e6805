"""Identifying a machine's masses, inertias and friction, and predicting its drives' forces."""

from collections.abc import Iterable, Sequence
from os import PathLike

import pandas as pd

from calib.choices import DecimalMark, EstimatorName, FrictionModel
from calib.conversion.intake import taking_tables
from calib.dynamics import identification
from calib.dynamics.log import read_log
from calib.dynamics.payloads import payload_masses
from calib.files.records import jsonable
from calib.identify.estimator import Progress, ignore_progress
from calib.identify.options import split_names
from calib.model.machine import Machine
from calib.model.machine_file import as_machine
from calib.results.common_record import checksums_of, input_files_of
from calib.results.dynamics_record import dynamics_record, force_table
from calib.results.dynamics_result import DynamicsResult
from calib.results.reading_notes import with_reading_notes
from calib.tables.table import TableLike


def identify_dynamics(
    machine: Machine | str | PathLike[str],
    log: TableLike | Sequence[TableLike],
    *,
    joints: str | Iterable[str] | None = None,
    payload: float | str | Iterable[float | str] | None = None,
    period: float | None = None,
    cutoff: float | None = None,
    estimator: EstimatorName = "gauss-markov",
    friction: FrictionModel | Iterable[FrictionModel] = (),
    physical: bool = False,
    decimal: DecimalMark | None = None,
    progress: Progress | None = None,
) -> DynamicsResult:
    """Identify masses, inertias and friction from logs of the joints' positions and forces.

    Forces determine only sums of the physical parameters, which are called base parameters. Every driven joint gets
    Coulomb friction, viscous friction and a bias, and every passive joint gets Coulomb friction. Minor terms that
    the noise hides are dropped.

    Parameters
    ----------
    machine : Machine, str or path-like
        The machine, or the path of its file. Its optional ``[dynamics]`` table declares gravity, bodies and motors.
    log : DataFrame, str, path-like, or a list of them
        A table with the time ``t`` (s), a column for each joint (mm or degrees), and each joint's force (N or N·m).
        The force of ``q1`` is named ``f1``, ``tau1`` or ``force_q1``. A positive force makes its joint's reading
        grow. A header such as ``tau1 [A]`` marks a current, which needs a gain (see `payload`).
        The time steps may be uneven. A URDF's joint names are recognised, as docs/tables.md describes.
        Several logs are fitted together, and may differ in rate, length, period and in which joints move. A joint
        that stands still in a log needs no force there.
    joints : str or list of str, optional
        The joints whose forces are fitted and judged, as in ``"q1,q2"``. The other joints need only their positions.
        By default, all joints. What the logs show nothing of has the value NaN.
    payload : list of float, optional
        The mass in kg that the tool carried in each log, as in ``[0, 2.5]``. By default a log's column ``payload``
        gives it. Logs with different payloads give the drives' gains, which are the true forces per logged force.
        The parameters are then in true units, while errors and predicted forces stay in the logs' units.
    period : float, optional
        The approximate period of a motion that repeats, in s. By default it is searched for. A log that repeats at
        least twice, to a per cent or two, is averaged over its periods. Without `period`, that is only done if it
        predicts held-out forces as well as the whole log does.
    cutoff : float, optional
        The frequency in Hz of the low-pass filter that is applied to both the forces and the model's regressor. By
        default it is chosen from the motion, and lowered if that predicts held-out forces better.
    estimator : {"gauss-markov", "ols"}, default "gauss-markov"
        "gauss-markov" weights each drive by its noise. "ols" is ordinary least squares, with equal weights.
    friction : {"direction", "stribeck"} or a list of them, default ()
        Further friction terms. "direction" gives each direction of travel its own values. "stribeck" adds the rise
        of friction at low speed.
    physical : bool, default False
        Constrain the estimate to physically possible bodies.
    decimal : {".", ","}, optional
        The decimal mark of a log that is given as a path. By default the numbers decide.
    progress : callable, optional
        It is called with one string, a few words on the stage, as each stage begins.

    Returns
    -------
    DynamicsResult
        The identified model, which prints as a summary. Look at its ``verdict`` and ``warnings`` first: a poor fit
        is returned with the verdict "rejected", and raises nothing. ``parameters`` holds the base parameters in SI
        units, and ``save(folder)`` writes the result with a report.

    Raises
    ------
    InputError
        If the machine file, the log or an argument is wrong, or the log is too short or moves too little for the model.

    See Also
    --------
    plan_excitation : Plan a motion that determines the parameters well.
    predict : Compute the forces for another motion.
    check : Check the model on another log.

    Examples
    --------
    The log comes from the virtual machine here:

    >>> from pathlib import Path
    >>> _ = Path("five-bar.toml").write_text('''
    ... format = 1
    ... kind = "five-bar"
    ... workspace = { x = [-80, 80], y = [200, 320] }
    ... ''')
    >>> log = acquisition.measure_dynamics("five-bar.toml", "recording", simulate=True)
    >>> model = calib.identify_dynamics("five-bar.toml", log)
    >>> model.verdict
    'good'
    >>> friction = model.parameters.loc["coulomb_q1"]
    >>> print(f"{friction['value']:.1f} {friction['unit']}")
    0.1 N·m
    """
    machine, chosen = as_machine(machine), list(dict.fromkeys(split_names(joints)))
    identification.require_joints(machine, chosen)
    with taking_tables(machine, [log], "log", decimal=decimal) as intake:
        marks = {table.decimal for table in intake.tables}
        options = identification.DynamicOptions(
            period,
            cutoff,
            estimator,
            split_names(friction),
            bool(physical),
            marks.pop() if len(marks) == 1 else None,
            chosen or None,
            payload_masses(payload),
        )
        logs = [read_log(machine, table, joints=chosen) for table in intake.tables]
    identified = identification.identify(machine, logs, options, progress or ignore_progress)
    inputs = intake.originals | input_files_of(machine, intake.tables)
    names = identified.selection.names(range(len(identified.values)))
    covariance = pd.DataFrame(
        identified.selection.fit.covariance, index=pd.Index(names, name="name"), columns=names
    )
    record = with_reading_notes(jsonable(dynamics_record(identified, logs, checksums_of(inputs))), intake)
    return DynamicsResult(machine, covariance, force_table(identified), record, inputs)
