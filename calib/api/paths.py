"""Planning a timed path around obstacles, within the drives' limits."""

from collections.abc import Sequence
from dataclasses import replace
from os import PathLike
from pathlib import Path

import numpy as np
import pandas as pd

from calib.api.limits import MAX_TIME_STEPS
from calib.arguments import require_choice, require_seed, require_within
from calib.arrays import Array
from calib.choices import PathSearchName
from calib.dynamics.frame_motion import joint_si_factors
from calib.dynamics.regressor import Motion
from calib.errors import InputError, RejectedError
from calib.files.records import jsonable
from calib.files.text import read_settings
from calib.files.toml_document import Section, read_ignoring_key_case
from calib.identify.estimator import Progress, ignore_progress
from calib.identify.global_optimisers import SEARCHES, cultural_swarm
from calib.model.machine import Machine
from calib.model.obstacles import read_obstacles
from calib.motion.paths import DriveLoadFunction, make_path_search
from calib.motion.pose_arguments import PoseArgument, timed_table
from calib.motion.rate_limits import rate_limits
from calib.reports.text.motion import path_summary
from calib.results.dynamics_result import DynamicsResult
from calib.results.loading import ResultLike, load_result, machine_and_sigmas
from calib.results.outcome import Outcome, lazy_figure


def plan_path(
    machine: Machine | ResultLike,
    goal: PoseArgument,
    *,
    start: PoseArgument | None = None,
    obstacles: str | PathLike[str] | None = None,
    rate: float | None = None,
    acceleration: float | None = None,
    dynamics: ResultLike | None = None,
    effort: float | Sequence[float] = (),
    weights: Sequence[float] = (1, 1, 1, 1),
    search: PathSearchName = "cbpso",
    step: float = 0.01,
    seed: int = 0,
    progress: Progress | None = None,
) -> pd.DataFrame:
    """Plan a smooth, timed path between two configurations that touches no obstacle.

    The path starts and ends at rest, and its acceleration is continuous. It keeps the joints' limits and stays
    clear of parallel singularities, but it may leave ``[workspace]``. Links count as straight lines with the radius
    ``link_radius`` of ``[obstacles]``. The machine is not checked for collisions with itself.

    Parameters
    ----------
    machine : Machine, Result, str or path-like
        A machine or the path of its file. A result of `fit`, or its folder, stands for the calibrated machine.
    goal : str or dict
        Where the path ends, by joints or by pose coordinates in mm and degrees, such as ``"x=400,y=300"`` or
        ``{"q1": 30}``. What is left out stays as at the start, except that a serial arm's angles are free unless they
        are named.
    start : str or dict, optional
        Where the path starts, in the same form. The default is the reference configuration (``[home]``).
    obstacles : str or path-like, optional
        A TOML file with an ``[obstacles]`` table, in the base frame. Its shapes are added to those of the machine
        file, and its ``link_radius`` and ``tool`` replace the machine file's.
    rate : float, optional
        The top rate of every joint, in mm/s or deg/s. If the machine file gives a joint's ``rate`` too, the lower one
        holds. Every joint needs one of the two.
    acceleration : float, optional
        The top acceleration of every joint, in mm/s² or deg/s². It combines with the machine file's as `rate` does.
    dynamics : DynamicsResult, str or path-like, optional
        A result of `identify_dynamics` for this machine, or its folder. The path is then slow enough for the
        predicted forces to stay within `effort`.
    effort : float or sequence of float, default ()
        The highest force in N or N·m, once for all drives or once for each. Give it if and only if you give `dynamics`.
    weights : sequence of four floats, default (1, 1, 1, 1)
        The weights in the search's cost, each from 0 to 20, of the duration, the joints' travel, the length of the
        tool's path, and the force above `effort`.
    search : {"cbpso", "pso", "ga", "de"}, default "cbpso"
        The optimiser: the cultural particle swarm of Guo, Liu and Cui (2012), a plain particle swarm, a genetic
        algorithm, or differential evolution.
    step : float, default 0.01
        The time between the returned rows, in s. The path may have 200,000 steps at most.
    seed : int, default 0
        The seed of the search's random numbers. Another seed may find a path where this one finds none.
    progress : callable, optional
        It is called with one string as each attempt of the search begins.

    Returns
    -------
    DataFrame
        One row for each time step. The columns are ``t`` (s), the joints (mm or degrees), and the tool's pose at
        those joints, ``goal_x`` .. ``goal_yaw`` (mm and degrees). ``attrs["units"]`` gives each column's unit.

        ``attrs["prediction"]`` is an Outcome that prints as a summary, and whose `plot()` draws the path. Its keys are:

        - ``seconds``: the duration in s.
        - ``length``: the length of the tool's path in mm.
        - ``clearance``: the smallest gap between the machine and an obstacle in mm, or None without obstacles.
        - ``cost``: the weighted cost that the search reached, without a unit.

    Raises
    ------
    InputError
        If a file or an argument is wrong, or a joint's top rate or acceleration is not known. Also if `start` or
        `goal` is out of reach, past a limit, near a singularity or in touch with an obstacle.
    RejectedError
        If the search finds no free path that the drives can follow, or `machine` or `dynamics` is a rejected result.

    See Also
    --------
    plan_priority : Follow a given path.

    Examples
    --------
    Swing an arm past a sphere:

    >>> from pathlib import Path
    >>> _ = Path("arm.toml").write_text('''
    ... format = 1
    ... kind = "planar-3r"
    ... ''')
    >>> _ = Path("bench.toml").write_text('''
    ... [obstacles]
    ... spheres = [{ centre = [720, 280, 0], radius = 70 }]
    ... ''')
    >>> path = calib.plan_path(
    ...     "arm.toml", "x=-100,y=850", start="q1=-45,q2=10,q3=10", obstacles="bench.toml", rate=90, acceleration=300
    ... )
    >>> round(path["goal_x"].iloc[-1]), round(path["goal_y"].iloc[-1])
    (-100, 850)
    >>> path.attrs["prediction"]["clearance"] > 0
    True
    """
    machine = _with_obstacle_file(machine_and_sigmas(machine)[0], obstacles)
    searches = SEARCHES | {"cbpso": cultural_swarm}
    require_choice("search", search, searches)
    require_within("the number of weights", len(weights), 4, 4)
    for weight in weights:
        require_within("a weight", weight, 0, 20)
    load = _drive_load(machine, dynamics, np.atleast_1d(np.array(effort, dtype=float)))
    planner = make_path_search(machine, start, goal, rate_limits(machine, rate, acceleration), weights, load)
    require_seed(seed)
    if not (timed := planner.best(searches[search], seed, progress or ignore_progress)):
        cause = "the search finds no free path" + " that the drives can follow" * bool(load)
        if direct := planner.direct_objection():
            cause += f", and a part of the straight one {direct}"
        raise RejectedError(
            cause,
            "Check --effort against friction and weight. " * bool(load)
            + "Try another --seed, plan it in two moves, or make room.",
            machine.file,
        )
    require_within("step", step, timed.seconds / MAX_TIME_STEPS, 1e3)
    # The duration is rounded up to whole steps, which can only slow the motion.
    times = step * np.arange(np.ceil(timed.seconds / step) + 1)
    states = planner.scene.states(timed.segments.at(times / times[-1])[0])
    table = timed_table(machine, times, states)
    clearance = machine.obstacles.clearances(
        machine.obstacles.machine_segments(machine.kinematics.place(states))
    ).min()
    length = np.linalg.norm(np.diff(machine.kinematics.poses(states)[:, :3], axis=0), axis=1).sum()
    record = {
        "seconds": times[-1],
        "length": length,
        "clearance": clearance if np.isfinite(clearance) else None,
        "cost": timed.cost,
    }
    table.attrs["prediction"] = Outcome(
        jsonable(record), path_summary, lazy_figure("motion", "path_figure", machine, times, states)
    )
    return table


def _with_obstacle_file(machine: Machine, file: str | PathLike[str] | None) -> Machine:
    """Return the machine with the obstacles of a TOML file added, or unchanged if there is no file."""
    if file is None:
        return machine
    return read_ignoring_key_case(
        lambda document: _with_added_obstacles(machine, document), read_settings(Path(file)), str(file)
    )


def _with_added_obstacles(machine: Machine, document: Section) -> Machine:
    """Return the machine with the document's shapes added, and its `link_radius` and `tool` if it gives them."""
    own = machine.obstacles
    document.require_known_keys(("format", "obstacles"))
    section = document.section("obstacles")
    if not (added := read_obstacles(section)).shapes:
        raise document.error("it declares no obstacle", "Add spheres, capsules or boxes under [obstacles].")
    overrides = {key: getattr(added, key) for key in ("link_radius", "tool") if key in section.values}
    return replace(machine, obstacles=replace(own, shapes=own.shapes + added.shapes, **overrides))


def _drive_load(machine: Machine, dynamics: ResultLike | None, efforts: Array) -> DriveLoadFunction | None:
    """Return a function that gives each drive's predicted force as a fraction of its limit in `efforts` (N or N·m).

    The function takes states, joint rates and joint accelerations. Without dynamics and without limits, return None.
    """
    if dynamics is None and not efforts.size:
        return None
    model = load_result(dynamics) if isinstance(dynamics, str | PathLike) else dynamics
    if not isinstance(model, DynamicsResult) or model.machine.structure != machine.structure:
        raise InputError(
            "forces need this machine's dynamics", "Name a result of 'calib identify' in --dynamics."
        )
    if model.verdict == "rejected":
        raise RejectedError("the dynamics are rejected", "Identify them again.")
    if unknown := model.to_dict().get("unknown_drives"):
        raise InputError(f"the dynamics leave the force of {unknown[0]} unknown", "Identify every joint.")
    if efforts.size not in (1, len(machine.joints)) or not (efforts > 0).all():
        raise InputError("the drives' limits are not known", "Give --effort once, or once for each drive.")
    values, travel = model.to_dict()["model"]["values"], joint_si_factors(machine.kinematics)
    return lambda states, rates, accelerations: (
        np.abs(model._regressor.forces(Motion(states, rates * travel, accelerations * travel), values))
        / efforts
    )
