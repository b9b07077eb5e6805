"""Planning what to measure: poses for a calibration, and a motion for identifying the dynamics."""

from collections.abc import Sequence
from os import PathLike

import pandas as pd

from calib.arguments import optional_point, require_choice, require_seed, require_within
from calib.choices import FrameChoice, MeasurementType, PlanCriterion
from calib.errors import InputError
from calib.files.records import jsonable
from calib.identify.options import Names, Noise, Options
from calib.model.commanded_poses import ANGLES
from calib.model.machine import Machine
from calib.model.machine_file import as_machine
from calib.model.region import Region, region_or_guess
from calib.planning.optimal_design import OBSERVABILITY_INDICES
from calib.planning.poses import PosePlanner, angles_named, predict_plan_accuracy
from calib.planning.two_sided import two_sided_table
from calib.reports.text.planning import plan_summary
from calib.results.outcome import Outcome, lazy_figure
from calib.tables.table import TableLike, distinct_tables

# The most poses in a plan. A larger limit allows plans that take very long to choose, and a smaller one refuses
# plans that an automatic instrument could measure. A round value chosen by judgement; docs/conventions.md states it.
_MAX_POSES = 1000
# The most time steps in an excitation. A larger limit lets a mistyped step use up the memory, and a smaller one
# refuses long motions at a fast controller's cycle. A round value chosen by judgement.
_MAX_EXCITATION_STEPS = 2e6
# The fewest time steps in one period of the highest harmonic. With fewer, the limits on rate and acceleration are
# checked too coarsely, and more would refuse slow controllers. docs/dynamics.md asks the same rate of a log.
# A round value chosen by judgement.
_MIN_STEPS_PER_CYCLE = 20


def plan_poses(
    machine: Machine | str | PathLike[str],
    kind: MeasurementType,
    count: int,
    *,
    frame: FrameChoice = "fit",
    sigma: Noise | None = None,
    free: Names | None = None,
    fix: Names = (),
    criterion: PlanCriterion = "tool",
    after: TableLike | Sequence[TableLike] = (),
    anchor: Sequence[float] | None = None,
    facing: Sequence[float] | None = None,
    both_sides: bool = False,
    reads: str | Sequence[str] | None = None,
) -> pd.DataFrame:
    """Choose the poses at which to measure, and predict the accuracy that a calibration from them will reach.

    The poses keep ``[workspace]`` and the joint limits, stay clear of obstacles and singularities, and are ordered
    for short travel. The prediction assumes that the model is right: sag, backlash and drift add to it.

    Parameters
    ----------
    machine : Machine, str or path-like
        The machine, or the path of its file.
    kind : {"pose", "position", "orientation", "distance", "probe", "span", "encoders", "leg-gauge", "leg-image"}
        The measurement type that will be used. docs/tables.md describes each.
    count : int
        The number of poses, from 1 to 1000.
    frame : {"fit", "base"}, default "fit"
        As in the `fit` that will follow. "base" says that the instrument measures the platform frame in the base frame.
    sigma : dict, str or list of str, optional
        The instrument's noise by column, as one standard deviation in mm or degrees, such as ``{"x,y,z": 0.05}``.
        The default is 0.02 mm for lengths and 0.005° for angles.
    free : str or list of str, optional
        The parameters that will be fitted, by name or pattern. The default is every parameter that the machine file
        does not fix.
    fix : str or list of str, default ()
        The parameters that will be held, by name or pattern.
    criterion : {"tool", "o1", "o2", "o3", "o4", "o5"}, default "tool"
        What to optimise. "tool" minimises the tool's expected rms error over the workspace. The others maximise an
        observability index, as Sun and Hollerbach (2008) number them.
    after : DataFrame, str or path-like, or a sequence of them, default ()
        Tables that are already measured. The new poses add what those tables lack.
    anchor : (float, float, float), optional
        For the type "distance": where the fixed end of the draw wire or ballbar is, in mm in the base frame. By
        default a point to one side of the workspace is assumed.
    facing : (float, float, float), optional
        Where the instrument stands, in mm in the base frame. Each pose keeps its position, and turns the tool's z
        axis (x on a planar machine) to within 25° of the instrument, or as far as it can.
    both_sides : bool, default False
        Visit each pose twice, with every joint arriving once in each direction, so that a fit can find the backlash.
        A pose moves inwards if it lacks the room. This is not for the types "probe" and "span".
    reads : str or list of str, optional
        For the type "orientation": the angles that the instrument reads, such as ``"roll,pitch"`` for an
        inclinometer. The default is all three.

    Returns
    -------
    DataFrame
        One row for each pose. The columns are the joints (mm or degrees) and the pose to command, ``goal_x`` ..
        ``goal_yaw`` (mm and degrees). For the type "span", each column comes twice, with ``_a`` and ``_b`` added for
        the two ends. ``attrs["units"]`` gives each column's unit.

        With `both_sides` there are two rows for each pose. The machine must first go to the joints ``via_q1`` .. or
        the pose ``via_x`` .. ``via_yaw``, and straight on from there. ``q1_approach`` .. give the joints' directions
        in that last move, and belong in the table of measurements.

        ``attrs["prediction"]`` is an Outcome that prints as a summary, and whose `plot()` draws the error against
        the count. Its keys are:

        - ``kind``, ``count``: the measurement type and the number of poses.
        - ``before``, ``error``: the tool's expected rms error in mm, without and with these poses.
        - ``judged_by``: "position", or else "orientation" if the tool only rotates or only its angles are measured.
          The errors are then in degrees.
        - ``curve``: the ``error`` for each of several values of ``count``, from a quarter to four times this plan's.
        - ``notes``: sentences on what was assumed, on parts of the workspace that are out of reach, and on a
          count that is too low.

    Raises
    ------
    InputError
        If the machine file, a table or an argument is wrong, no parameter is free, the measurement type does not
        suit the machine, or the machine cannot reach its ``[workspace]``.

    See Also
    --------
    fit : Calibrate from the measurements.
    error_budget : See which parameters matter most.

    Examples
    --------
    >>> plan = calib.plan_poses("sample_data/orthoglide/machine.toml", "position", 12)
    >>> len(plan), list(plan.columns)
    (12, ['q1', 'q2', 'q3', 'goal_x', 'goal_y', 'goal_z', 'goal_roll', 'goal_pitch', 'goal_yaw'])
    >>> prediction = plan.attrs["prediction"]
    >>> round(prediction["before"], 1), round(prediction["error"], 2)
    (0.4, 0.01)
    """
    machine = as_machine(machine)
    require_within("count", count, 1, _MAX_POSES)
    require_choice("criterion", criterion, ("tool", *OBSERVABILITY_INDICES))
    if both_sides and kind in ("probe", "span"):
        raise InputError(f"a {kind} cannot be planned from both sides", "Leave out --both-sides.")
    if reads is not None and kind != "orientation":
        raise InputError(
            "--reads names the angles of an orientation", "Plan --for orientation, or leave it out."
        )
    options = Options.of(free, fix, sigma, frame=frame)
    region, notes = region_or_guess(machine)
    planner = PosePlanner(
        region,
        kind,
        options,
        optional_point("anchor", anchor),
        facing=optional_point("facing", facing),
        angles=angles_named(ANGLES if reads is None else reads),
    )
    after = [after] if isinstance(after, str | PathLike | pd.DataFrame) else after
    design = planner.design(distinct_tables(after) if len(after) else ())
    chosen = design.choose(int(count), criterion)
    order, record = planner.ordered(chosen), predict_plan_accuracy(planner, design, chosen, criterion)
    table = two_sided_table(region, planner.pool.states[order], order) if both_sides else planner.table(order)
    notes += [
        "Each pose has two rows. Go to a row's via_ columns first, and straight on to its goal. Keep the _approach "
        "columns in your table. The prediction is for one reading at each pose, before any was moved in from the rim."
    ] * both_sides
    record["notes"] = notes + record["notes"]
    table.attrs["prediction"] = Outcome(
        jsonable(record), plan_summary, lazy_figure("planning", "plan_figure")
    )
    return table


def plan_excitation(
    machine: Machine | str | PathLike[str],
    *,
    period: float = 4.0,
    periods: int = 6,
    harmonics: int = 5,
    rate: float | None = None,
    acceleration: float | None = None,
    step: float = 0.004,
    seed: int = 0,
) -> pd.DataFrame:
    """Plan a periodic motion from whose log `identify_dynamics` can determine the dynamic parameters well.

    The motion is a Fourier series that maximises the determinant of the information matrix. The series is in the
    platform's pose, or in the joints of a serial arm without ``[workspace]``. Every row keeps ``[workspace]``, the
    joint limits and the top rates and accelerations, and stays clear of obstacles. It also keeps within each joint's
    ``effort``, if the machine file gives the bodies' masses.

    Parameters
    ----------
    machine : Machine, str or path-like
        The machine, or the path of its file. It must have ``[workspace]``, or limits for every joint.
    period : float, default 4
        The period in s, from 0.05 to 600.
    periods : int, default 6
        The number of periods at full amplitude, from 1 to 200. One more is added to start from rest, and one to stop.
    harmonics : int, default 5
        The number of harmonics in the series, from 1 to 12.
    rate : float, optional
        The top rate of every joint, in mm/s or deg/s. If the machine file gives a joint's ``rate`` too, the lower one
        holds. Every joint needs one of the two.
    acceleration : float, optional
        The top acceleration of every joint, in mm/s² or deg/s². It combines with the machine file's as `rate` does.
    step : float, default 0.004
        The time between the rows, in s. The highest harmonic needs at least 20 steps in its period, and the whole
        motion may have two million steps at most.
    seed : int, default 0
        The seed of the random motions from which the optimisation starts.

    Returns
    -------
    DataFrame
        One row for each time step. The columns are ``t`` (s), the joints (mm or degrees), and the tool's pose at
        those joints, ``goal_x`` .. ``goal_yaw`` (mm and degrees). ``attrs["units"]`` gives each column's unit.

        The motion lasts ``(periods + 2) * period`` seconds. ``attrs["shrunk"]`` is the factor, 1 at most, by which
        the optimised amplitudes were scaled so that every row keeps every limit. ``attrs["notes"]`` says whether
        the force limits were kept, and what the forces leave out.

    Raises
    ------
    InputError
        If the machine file or an argument is wrong, nothing says where the machine may move, or a joint's top rate or
        acceleration is not known. Also if a drive cannot hold the machine's weight in the middle of the workspace.

    See Also
    --------
    identify_dynamics : Identify the dynamics from a log of this motion.

    Examples
    --------
    >>> from pathlib import Path
    >>> _ = Path("five-bar.toml").write_text('''
    ... format = 1
    ... kind = "five-bar"
    ... workspace = { x = [-80, 80], y = [200, 320] }
    ... ''')
    >>> motion = calib.plan_excitation("five-bar.toml", rate=150, acceleration=900, harmonics=2)
    >>> len(motion), float(motion["t"].iloc[-1])
    (8001, 32.0)
    >>> bool(motion["q1"].diff().abs().max() / 0.004 <= 150)
    True
    """
    from calib.motion.rate_limits import rate_limits
    from calib.planning.effort_limits import effort_limits
    from calib.planning.excitation import Excitation

    machine = as_machine(machine)
    for name, value, low, high in (
        ("period", period, 0.05, 600),
        ("periods", periods, 1, 200),
        ("harmonics", harmonics, 1, 12),
    ):
        require_within(name, value, low, high)
    require_within(
        "step",
        step,
        (periods + 2) * period / _MAX_EXCITATION_STEPS,
        period / _MIN_STEPS_PER_CYCLE / harmonics,
    )
    require_seed(seed)
    region = Region.of(machine)
    efforts, notes = effort_limits(machine)
    excitation = Excitation(region, rate_limits(machine, rate, acceleration), period, harmonics, efforts)
    table = excitation.table(excitation.optimal(seed), periods, step)
    table.attrs["notes"] = [*table.attrs.get("notes", ()), *notes]
    return table
