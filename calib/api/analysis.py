"""Analyses that need no measurements: a machine's description, its error budget and its dextrous workspace."""

from collections.abc import Sequence
from functools import partial
from os import PathLike

import numpy as np

from calib.arguments import require_within
from calib.choices import FrameChoice
from calib.errors import InputError
from calib.files.records import jsonable
from calib.identify.estimator import Progress, ignore_progress
from calib.identify.options import Names, Noise, Options, split_noise
from calib.model.commanded_poses import POSE
from calib.model.machine import Machine
from calib.model.machine_file import as_machine
from calib.model.region import WorkspaceSample, region_or_guess, sample_workspace
from calib.motion.pose_arguments import PoseArgument, parse_pose_argument
from calib.planning.candidate_poses import sample_candidate_poses
from calib.planning.error_budget import budget_record
from calib.reports.text.machine import machine_summary
from calib.reports.text.planning import budget_summary
from calib.reports.text.workspace import workspace_summary
from calib.results.loading import ResultLike, machine_and_sigmas
from calib.results.outcome import Outcome, lazy_figure

# How many configurations `show` samples to draw the workspace and to estimate its unreachable share. More give a
# denser drawing and a steadier share, but take longer. A round value chosen by judgement.
_WORKSPACE_SAMPLES = 1000
# Where the machine file does not bound the workspace, the error budget covers the span of this many configurations
# scattered around the reference configuration. Fewer make that span depend more on chance, and more take longer.
# A round value chosen by judgement.
_SCATTER_COUNT = 100
# The standard deviation of that scatter, as a share of each variable's scale. A larger one takes in poses that the
# machine may never use, and a smaller one hides how the sensitivities vary. Chosen by judgement.
_SCATTER_WIDTH = 0.08
# The bounds on the transmission factors if neither the caller nor the machine file gives any: the tool moves between
# half and twice as fast as the drives. Wider bounds give a larger cube that comes nearer to singularities. These
# are the customary bounds for the Orthoglide.
_DEFAULT_TRANSMISSION = (0.5, 2.0)
# The default accuracy of the cube's edge, as a share of the longest rod. A smaller one makes the proof slower, and a
# larger one gives away workspace. A round value chosen by judgement.
_DEFAULT_EDGE_ACCURACY = 1e-3


def show(machine: Machine | str | PathLike[str]) -> Outcome:
    """Describe a machine as its file defines it: its motions, sensors, workspace and singularities.

    Use it to check a new machine file before you measure.

    Parameters
    ----------
    machine : Machine, str or path-like
        The machine, or the path of its file.

    Returns
    -------
    Outcome
        It prints as a summary, is indexed like a dict, and has `to_dict()`. `plot()` draws the machine and its
        workspace. The keys are:

        - ``name``, ``kind``: the machine's name and its machine type.
        - ``freedoms``: the number of degrees of freedom.
        - ``coordinates``: the pose coordinates that together determine the tool's pose.
        - ``sensors``, ``passive``: the numbers of joints with and without a sensor.
        - ``redundancy``: the number of sensors minus the degrees of freedom.
        - ``rods``, ``balls``, ``welds``: the numbers of rods, spherical joints and welds that close a kinematic loop.
        - ``parameters``, ``free``: the numbers of all parameters and of those that a fit would adjust.
        - ``home_pose``, ``home_joints``: the reference configuration (``[home]``) by pose coordinate and by joint,
          in mm and degrees.
        - ``workspace``: ``[lowest, highest]`` of each pose coordinate, in mm or degrees. For a serial arm without
          ``[workspace]`` the ranges are those of the joints.
        - ``mobility``: the platform's ``translations``, ``rotations``, ``pitches`` and ``parasitic`` motion, and the
          ``redundant_constraints`` with their ``strain``. docs/mobility.md lists its keys.
        - ``singularities``: how near ``home`` and the ``workspace`` are to one, and the nearest by ``translation`` and
          by ``rotation``. It is None for a serial arm.
        - ``effects``: a list with the ``name``, ``joint``, ``size`` and ``unit`` of each effect, such as backlash.
        - ``cables``: None without ``[cables]``. Otherwise the tension ``limits`` and the central ``home_tensions`` in
          N, the platform's ``mass``, and ``not_held``, the share of the workspace that the cables cannot hold. Of its
          ``corners``, ``corners_not_held`` cannot be held.
        - ``notes``: sentences on what was assumed, and on parts of the workspace that are out of reach.

    Raises
    ------
    InputError
        If the machine file is wrong, or the machine cannot reach its ``[workspace]``.

    See Also
    --------
    load_machine : Read a machine file, for its parameters and kinematics.

    Examples
    --------
    >>> description = calib.show("sample_data/hexapod-simulated/machine.toml")
    >>> description["freedoms"], description["rods"], description["free"]
    (6, 6, 42)
    >>> description["workspace"]["z"]
    [360.0, 440.0]
    """
    from calib.reports.figures.machine import machine_figure
    from calib.results.machine_record import machine_record

    region, notes = region_or_guess(as_machine(machine))
    candidates = sample_candidate_poses(region, _WORKSPACE_SAMPLES)
    return Outcome(
        jsonable(machine_record(region, candidates, notes)),
        machine_summary,
        lambda _: machine_figure(region.machine, candidates),
    )


def error_budget(
    machine: Machine | str | PathLike[str],
    *,
    tolerance: Noise | None = None,
    target: float | None = None,
    free: Names | None = None,
    fix: Names = (),
    frame: FrameChoice = "base",
) -> Outcome:
    """Compute how much each parameter's tolerance contributes to the tool's error over the workspace.

    The model is of first order, and the parameters' errors are taken to be independent. No measurements are needed.

    Parameters
    ----------
    machine : Machine, str or path-like
        The machine, or the path of its file.
    tolerance : dict, str or list of str, optional
        One standard deviation for each parameter name or pattern, in the parameter's own unit (mm, degrees, or
        none for a factor). Write ``{"rod*": 0.05}`` or ``"rod*=0.05"``. A parameter that is not named has its
        prior, which is its ``sigma`` in the machine file.
    target : float, optional
        A required accuracy, as the tool's rms position error in mm, or in degrees if the tool only rotates. If it is
        given, the outcome also holds the tolerances that reach it with an equal share for every parameter.
    free : str or list of str, optional
        The parameters to include, by name or pattern, such as ``"offset_*,rod1"``. The default is every parameter
        that the machine file does not fix.
    fix : str or list of str, default ()
        Parameters to leave out, by name or pattern.
    frame : {"base", "fit"}, default "base"
        With "base", every error in the base frame counts. With "fit", the part that setting work and tool offsets
        would remove is left out.

    Returns
    -------
    Outcome
        It prints as a summary, is indexed like a dict, and has `to_dict()`. `plot()` draws the budget. The keys are:

        - ``machine``, ``target``: the machine's name, and the argument `target`.
        - ``workspace``: in words, the region over which the errors are taken.
        - ``position``: the tool's expected position error in mm, as ``rms`` and ``worst`` over that region.
        - ``orientation``, ``worst_orientation``: the tool's expected rms and worst orientation error in degrees.
        - ``judged_by``: "position", or "orientation" if the tool only rotates. The sensitivities, shares and `target`
          then refer to the orientation, in degrees, and ``position`` is None if no parameter displaces the tool.
        - ``centre_wander``: the ``rms`` and ``worst`` motion of the centre of such a machine in mm, or None if no
          parameter causes any.
        - ``independent``: parameters whose effects on the tool are linearly independent and span all the others'.
        - ``parameters``: an entry for each parameter, by name.

        The entry of a parameter has:

        - ``unit``, ``tolerance``: its unit, and the standard deviation that was used.
        - ``sensitivity``, ``worst_sensitivity``: the tool's rms and largest displacement, in mm per ``unit``.
        - ``share``: its fraction of the squared position error, from 0 to 1.
        - ``wanted``: the tolerance that reaches `target`. It is None without a `target`, and for a parameter that
          does not change the tool's position.
        - ``acts_like``: None for an independent parameter. Otherwise the independent parameters, each with its
          factor, that together have the same effect.

    Raises
    ------
    InputError
        If the machine file or an argument is wrong, a pattern matches no parameter, or no parameter is left.

    See Also
    --------
    plan_poses : Choose measurements, and predict the accuracy that a calibration will reach.

    Examples
    --------
    With every dimension made to 0.2 mm, the tool is off by half a millimetre. To reach 0.05 mm, each rod
    must be right to 0.02 mm:

    >>> budget = calib.error_budget("sample_data/orthoglide/machine.toml", tolerance={"*": 0.2}, target=0.05)
    >>> round(budget["position"]["rms"], 1)
    0.5
    >>> round(budget["parameters"]["length_x"]["wanted"], 2)
    0.02
    """
    machine = as_machine(machine)
    options = Options.of(free, fix, split_noise(tolerance, "tolerance"), frame=frame)
    if not (names := options.free_parameters(machine)):
        raise InputError("no parameter is free", "Name some with --free.", machine.file)
    if target is not None:
        require_within("target", target, 1e-9, 1e4)
    workspace = sample_workspace(machine, machine.kinematics.around_home(_SCATTER_COUNT, _SCATTER_WIDTH))
    if not (machine.workspace or "limits" in workspace.source):
        workspace = WorkspaceSample(workspace.states, "some room around the home")
    # The changes of the base and tool frames (six each) that count as no error: all twelve for "fit", else none.
    frames = np.eye(12)[:, : 12 * (frame == "fit")]
    record = budget_record(
        machine, workspace, names, options.declared_noise(machine.settings, "tolerance"), frames, target
    )
    return Outcome(jsonable(record), budget_summary, lazy_figure("planning", "budget_figure"))


def dextrous_workspace(
    machine: Machine | ResultLike,
    *,
    transmission: Sequence[float] | None = None,
    at: PoseArgument = "",
    sigmas: float = 0.0,
    accuracy: float | None = None,
    time_limit: float = 120.0,
    progress: Progress | None = None,
) -> Outcome:
    """Find the largest axis-aligned cube in which the machine keeps its joint limits and transmission factors.

    A transmission factor is the tool's speed divided by the speed of the sliders, struts or crank tips. Only
    translation is judged, and obstacles are not considered. If the tool can translate along two axes only, the
    answer is a square. If the tool only rotates, the cube spans its angles and every length below is in degrees. The
    factors are then those of angular speed.

    The cube is proved by interval arithmetic if the platform's chain consists of plain translations and rotations,
    and each rod has one drive of its own. Any other machine is sampled on a grid.

    Parameters
    ----------
    machine : Machine, Result, str or path-like
        A machine or the path of its file. A result of `fit`, or its folder, stands for the calibrated machine.
    transmission : (float, float), optional
        The lowest and the highest factor allowed. The default is ``transmission`` under ``[workspace]`` in the
        machine file, or else (0.5, 2).
    at : str or dict, default ""
        Pose coordinates to hold, in mm and degrees, such as ``"z=0"`` or ``{"yaw": 10}``. Holding x, y or z gives
        a square. Angles that are not named keep their values in the reference configuration.
    sigmas : float, default 0
        Prove the cube for every geometry within this many standard deviations, from 0 to 10. The standard
        deviations are the priors of a machine's free parameters, or the error bars of a result. The proof is
        conservative, so a larger cube may exist.
    accuracy : float, optional
        How closely a proof must find the length of the edge, in mm. The default is 0.001 of the longest rod.
    time_limit : float, default 120
        The time in s after which a proof stops and returns the cube that it has proved so far.
    progress : callable, optional
        It is called with one string, the present bounds on the edge, while a proof runs.

    Returns
    -------
    Outcome
        It prints as a summary, is indexed like a dict, and has `to_dict()`. `plot()` draws the region and the cube.
        The keys are:

        - ``edge``: the length of the cube's edge in mm. It is 0 if the time ran out before any cube was proved.
        - ``coordinates``, ``centre``: the axes that the cube spans, and its centre along them in mm, in the base frame.
        - ``method``: "proved" or "sampled".
        - ``bound``: only if proved. No edge longer than this, in mm, can be proved.
        - ``spacing``: only if sampled. The distance between the samples, in mm.
        - ``complete``: False if the time limit stopped the search.
        - ``machine``, ``transmission``, ``sigmas``, ``at``: the machine's name, and the settings that were used.

    Raises
    ------
    InputError
        If the machine or an argument is wrong, no region keeps the bounds, or `sigmas` is given for a machine
        that can only be sampled.
    RejectedError
        If `machine` is a result with the verdict "rejected".

    Examples
    --------
    The largest square in the plane z = 0:

    >>> square = calib.dextrous_workspace("sample_data/orthoglide/machine.toml", at="z=0")
    >>> square["method"], square["coordinates"], round(square["edge"])
    ('proved', ['x', 'y'], 147)
    """
    from calib.workspace import dexterity, largest_cube

    machine, spreads = machine_and_sigmas(machine)
    low, high = (
        (transmission is not None and tuple(transmission)) or machine.transmission or _DEFAULT_TRANSMISSION
    )
    if accuracy is None:
        accuracy = machine.kinematics.size * _DEFAULT_EDGE_ACCURACY * _longest_rod_over_size(machine)
    require_within("the least factor", low, 1e-3, 1e3)
    require_within("the greatest factor", high, low, 1e3)
    require_within("sigmas", sigmas, 0, 10)
    require_within("accuracy", accuracy, 1e-5 * machine.kinematics.size, machine.kinematics.size)
    require_within("the time limit", time_limit, 0, 86400)
    held = parse_pose_argument(at, POSE)
    judge = dexterity.judge_for(
        machine, (low, high), held, {name: sigmas * spread for name, spread in spreads.items()}
    )
    if isinstance(judge, dexterity.ProvingJudge):
        search = largest_cube.CubeSearch(judge, accuracy, time_limit, progress or ignore_progress)
        complete, make_paving = search.run(), partial(largest_cube.proved_paving, judge)
        centre, edge, method_record = search.centre, search.edge, {"method": "proved", "bound": search.bound}
    else:
        complete, (centre, edge, spacing, paving) = True, largest_cube.sampled_cube(judge)
        method_record, make_paving = (
            {"method": "sampled", "spacing": spacing},
            partial(largest_cube.Paving, *paving),
        )
    if complete and not edge:
        cause = (
            f"no region is found that keeps the transmission factors from {low:g} to "
            f"{high:g} within the joints' limits"
        )
        raise InputError(
            cause,
            "Widen the bounds"
            + ", or lower --sigmas: with tolerances the proof is cautious, and may miss one" * bool(sigmas)
            + ".",
            machine.file,
        )
    record = method_record | {
        "machine": machine.name,
        "transmission": [low, high],
        "sigmas": sigmas,
        "at": held,
        "complete": complete,
        "coordinates": [POSE[axis] for axis in judge.axes],
        "edge": edge,
        "centre": centre,
    }
    return Outcome(
        jsonable(record), workspace_summary, lazy_figure("workspace", "paving_figure", make_paving)
    )


def _longest_rod_over_size(machine: Machine) -> float:
    """Return the length of the longest rod over the machine's size, or 1 if the machine has no rods."""
    home = machine.kinematics.at_home()
    lengths = [np.linalg.norm(np.diff(home.ends([rod])[0, 0], axis=0)) for rod in machine.structure.rods]
    return float(max(lengths, default=machine.kinematics.size)) / machine.kinematics.size
