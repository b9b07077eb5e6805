"""Calibrating a machine's geometry from measurements, and repeating a fit with other options."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from os import PathLike
from typing import Literal, TypedDict, Unpack, overload

from calib.api.dynamics import identify_dynamics
from calib.choices import (
    DecimalMark,
    EstimatorName,
    FrameChoice,
    FrictionModel,
    GlobalSearch,
    JoinMethod,
    MeasurementType,
)
from calib.conversion.intake import Intake, taking_tables
from calib.files.records import jsonable
from calib.identify.estimator import Progress, ignore_progress
from calib.identify.options import Names, Noise, Options, split_names
from calib.measurements.leg_image import is_picture_table
from calib.model.machine import Machine
from calib.model.machine_file import as_machine
from calib.results.common_record import checksums_of, input_files_of
from calib.results.dynamics_result import DynamicsResult
from calib.results.geometry_record import covariance_table, fit_record
from calib.results.geometry_result import Result
from calib.results.loading import ResultLike, as_result
from calib.results.provenance import with_provenance_marks
from calib.results.reading_notes import stored_tables, with_reading_notes
from calib.results.trust_record import accuracy_table, residual_table, trust_record
from calib.tables.table import Table, TableLike
from calib.trust.assessment import Assessment
from calib.trust.calibration import calibrate

# The measurement type of one table. With "auto", the table's columns decide.
TableKind = MeasurementType | Literal["auto"]


def fit(
    machine: Machine | str | PathLike[str],
    *tables: TableLike | Sequence[TableLike],
    free: Names | None = None,
    fix: Names = (),
    prior: bool = True,
    frame: FrameChoice = "fit",
    estimator: EstimatorName = "gauss-markov",
    sigma: Noise | None = None,
    kind: TableKind | Iterable[TableKind] | None = None,
    validate: bool = True,
    keep_outliers: bool = False,
    effects: Names = "none",
    decimal: DecimalMark | None = None,
    join: JoinMethod | None = None,
    search: GlobalSearch | None = None,
    seed: int = 0,
    progress: Progress | None = None,
) -> Result:
    """Calibrate a machine's geometry from one or more tables of measurements.

    The fit is weighted least squares with Gaussian priors. A parameter's prior is the tolerance on its value in the
    machine file, as one standard deviation. Each table's noise, and the placement of its instrument and markers (the
    set-up), are estimated along with the geometry. Combinations of parameters that the measurements do not
    determine keep their nominal values.

    Parameters
    ----------
    machine : Machine, str or path-like
        The nominal machine, or the path of its file. It is not changed.
    *tables : DataFrame, str, path-like, or a list of them
        The measurements, of any mix of types. A table has a row for each observation, with the joint readings and
        what the instrument read. Values are in mm and degrees, unless a column's header names another unit.
        docs/tables.md lists the columns of each measurement type, and the other names that are recognised. A table
        of joints and an instrument's table are joined. The summary says what was recognised or paired.
    free : str or list of str, optional
        The parameters to fit, by name or pattern, such as ``"offset_*,rod1"``. Exactly these are fitted, even if the
        machine file fixes them. The default is every parameter that the machine file does not fix. If every name
        begins with ``+``, the names are added to that default. ``"+instrument_scale"`` also fits the scale of each
        table's instrument.
    fix : str or list of str, default ()
        Parameters to hold at their nominal values, by name or pattern. It takes precedence over `free`.
    prior : bool, default True
        Whether the priors pull the parameters towards their nominal values.
    frame : {"fit", "base"}, default "fit"
        With "fit", the frames of the instrument and of its marker are estimated. With "base", measured positions and
        poses are already those of the platform frame in the base frame.
    estimator : {"gauss-markov", "ols"}, default "gauss-markov"
        "gauss-markov" weights each reading by its noise. "ols" is ordinary least squares, in which 1 mm counts
        like 1°.
    sigma : dict, str or list of str, optional
        Known noise by column name or pattern, as one standard deviation in mm or degrees. Write ``{"x,y,z": 0.02}``
        or ``"x,y,z=0.02"``. For quaternions, name ``roll,pitch,yaw``. Noise that is not given is estimated from the
        residuals.
    kind : str or list of str, optional
        The measurement type, once for all tables or once for each: "pose", "position", "orientation", "distance",
        "probe", "span",
        "encoders", "leg-gauge" or "leg-image". By default, and for "auto", the columns decide.
    validate : bool, default True
        Whether to cross-validate, to compare fits of the two halves of the workspace, and to test the residuals for
        jumps and for faults such as backlash and drift. False is faster, but gives no held-out error and no error
        bound, and the verdict is then "weak" at best.
    keep_outliers : bool, default False
        Fit every row. By default, outliers are left out and listed in the result.
    effects : str or list of str, default "none"
        What to fit beyond the rigid geometry. "auto" picks the effects that the evidence supports. A list names effects
        to fit in any case: "scale", "backlash", "cyclic", "curve", "compliance" or "thermal", each for every joint or,
        as in ``"backlash:q2"``, for one. The calibrated machine includes them. docs/effects.md describes each.
    decimal : {".", ","}, optional
        The decimal mark of tables that are given as paths. By default the numbers decide.
    join : {"row", "time"}, optional
        How to pair a table of joints with the instruments' tables: row by row, or as continuous logs by the times at
        which the machine rests. By default the rows are paired if that is unambiguous.
    search : {"de", "pso", "ga"}, optional
        Search globally within three prior standard deviations before the local fit, by differential evolution, a
        particle swarm or a genetic algorithm. It helps if the machine file may be far off. By default the fit is local.
    seed : int, default 0
        The seed of the global search's random numbers.
    progress : callable, optional
        It is called with one string, a few words on the stage, as each stage begins.

    Returns
    -------
    Result
        The calibration, which prints as a summary. Look at its ``verdict`` ("good", "weak" or "rejected") and its
        ``warnings`` first: a rejected result is returned, and raises nothing. ``machine`` is the calibrated machine,
        and ``parameters`` lists the values with their standard deviations. ``rms`` has the error ``before``,
        ``after`` and on ``held_out`` rows, and ``bound`` the error that 95 % of new poses will be within.
        ``save(folder)`` writes the result with a report.

    Raises
    ------
    InputError
        If the machine file, a table or an argument is wrong, a row is out of reach, or a table is given twice. If
        a table lacks needed columns, the message ends with the ``calib convert`` command most likely to supply them.
    FitError
        If the fit does not converge, or the only geometry that fits is a mirrored or folded machine.

    See Also
    --------
    plan_poses : Choose where to measure.
    check : Check the result on new measurements.
    refit : Fit the same inputs with other options.
    export : Convert the result to a controller's settings.

    Examples
    --------
    Calibrate a hexapod from 60 poses that a tracker measured:

    >>> folder = "sample_data/hexapod-simulated"
    >>> result = calib.fit(f"{folder}/machine.toml", f"{folder}/poses.csv")
    >>> result.verdict
    'good'
    >>> {name: round(error, 2) for name, error in result.rms.items()}
    {'before': 0.42, 'after': 0.03, 'held_out': 0.04, 'held_out_blocks': 0.04}
    >>> round(result.bound["position"], 2)
    0.08

    Fit only the joint offsets of an Orthoglide, from dial gauges on its legs:

    >>> folder = "sample_data/orthoglide"
    >>> result = calib.fit(f"{folder}/machine.toml", f"{folder}/before.csv", free="offset_*")
    >>> result.parameters.loc["offset_x":"offset_z", ["value", "std", "status"]].round(1)
              value  std      status
    name
    offset_x  309.8  0.2  identified
    offset_y  310.7  0.2  identified
    offset_z  308.6  0.2  identified
    """
    machine = as_machine(machine)
    with taking_tables(machine, tables, "measurements", join, decimal) as intake:
        options = Options.of(
            free,
            fix,
            sigma,
            effects,
            prior=bool(prior),
            frame=frame,
            estimator=estimator,
            kind=split_names(kind),
            validate=bool(validate),
            keep_outliers=bool(keep_outliers),
            decimal=next((table.decimal for table in intake.tables if table.decimal), None),
            search=search,
            seed=seed,
        )
        return _fit_tables(machine, intake, options, progress or ignore_progress)


def _fit_tables(machine: Machine, intake: Intake, options: Options, progress: Progress) -> Result:
    """Fit the tables, after finding the edges in the pictures that any of them names."""
    given = intake.tables
    if not any(has_pictures := [is_picture_table(table) for table in given]):
        return _build_result(
            calibrate(machine, given, intake.origins, options, progress), machine, intake, given
        )
    from calib.vision.picture_tables import PictureTables  # OpenCV is slow to load

    picture_tables = PictureTables(machine, given, has_pictures, progress)
    assessment = calibrate(machine, picture_tables.tables, intake.origins, options, progress).with_findings(
        picture_tables.findings
    )
    return replace(
        _build_result(assessment, machine, intake, picture_tables.tables, picture_tables.inputs),
        _pictures=picture_tables.overlays(assessment.accuracy.fitted),
    )


def _build_result(
    assessment: Assessment,
    nominal: Machine,
    intake: Intake,
    tables: Sequence[Table],
    extra_inputs: dict[str, bytes] | None = None,
) -> Result:
    """Collect a finished fit of `tables` into a `Result`. `extra_inputs` are further files to keep, by name."""
    accuracy = assessment.accuracy
    inputs = intake.originals | (extra_inputs or {}) | input_files_of(nominal, tables)
    record = fit_record(accuracy.fitted, accuracy.machine, accuracy.knowledge, checksums_of(inputs))
    # The fit may have started from a corrected machine file. The record keeps the user's values, as the folder does.
    for name, entry in record["parameters"].items():
        entry["nominal"] = nominal.settings[name].value
    record["rms"] |= {
        "held_out": assessment.held_out,
        "held_out_blocks": assessment.blocks and assessment.blocks.rms,
    }
    record["notes"] += assessment.notes
    record = jsonable({"format": record["format"]} | trust_record(assessment) | record)
    record = with_reading_notes(record, intake)
    result_tables = (
        covariance_table(accuracy.fitted, accuracy.knowledge),
        residual_table(accuracy.fitted),
        accuracy_table(accuracy),
    )
    return Result(with_provenance_marks(accuracy.machine, record), nominal, *result_tables, record, inputs)


class RefitKeywords(TypedDict, total=False):
    """The keywords of `fit` and of `identify_dynamics`, any of which `refit` can change."""

    free: Names | None
    fix: Names
    prior: bool
    frame: FrameChoice
    estimator: EstimatorName
    sigma: Noise | None
    kind: TableKind | Iterable[TableKind] | None
    validate: bool
    keep_outliers: bool
    effects: Names
    decimal: DecimalMark | None
    search: GlobalSearch | None
    seed: int
    progress: Progress | None
    joints: Names | None
    payload: float | str | Iterable[float | str] | None
    period: float | None
    cutoff: float | None
    friction: FrictionModel | Iterable[FrictionModel]
    physical: bool


@overload
def refit(result: Result, **changes: Unpack[RefitKeywords]) -> Result: ...
@overload
def refit(result: DynamicsResult, **changes: Unpack[RefitKeywords]) -> DynamicsResult: ...
@overload
def refit(result: str | PathLike[str], **changes: Unpack[RefitKeywords]) -> Result | DynamicsResult: ...
def refit(result: ResultLike, **changes: Unpack[RefitKeywords]) -> Result | DynamicsResult:
    """Fit a result's own inputs again, with some options changed.

    A result keeps its nominal machine and its tables, so the original files are not needed. The new fit starts from
    the nominal machine again, and not from the calibrated one.

    Parameters
    ----------
    result : Result, DynamicsResult, str or path-like
        The earlier result, or its folder. It is not changed.
    **changes
        Keywords of `fit` for a geometry, or of `identify_dynamics` for dynamics. Every other option keeps the value
        that it had in the earlier fit.

    Returns
    -------
    Result or DynamicsResult
        A new result of the same type.

    Raises
    ------
    InputError
        If the folder cannot be read, or an option's value is wrong.
    FitError
        If no geometry fits with the new options.
    TypeError
        If a keyword does not belong to the function that made the result.

    See Also
    --------
    fit, identify_dynamics : The options and their meanings.

    Examples
    --------
    Fit the rods' lengths as well as the joint offsets:

    >>> folder = "sample_data/orthoglide"
    >>> offsets_only = calib.fit(f"{folder}/machine.toml", f"{folder}/before.csv", free="offset_*")
    >>> with_rods = calib.refit(offsets_only, free="offset_*,length_*")
    >>> offsets_only.free, with_rods.free
    (3, 6)
    """
    result = as_result(result)
    record = result.to_dict()
    options = record["options"] | changes
    tables = stored_tables(record, result._inputs, options["decimal"])
    if isinstance(result, DynamicsResult):
        return identify_dynamics(result.machine, tables, **options)
    return fit(result.nominal, tables, **options)
