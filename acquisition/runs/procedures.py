"""The guided procedures as public functions. Each one measures at the machine and returns a table for `calib.fit`."""

from collections.abc import Sequence
from os import PathLike
from pathlib import Path
from typing import Any, TypedDict, Unpack

import pandas as pd
import tomlkit

from acquisition.devices.operator import Operator
from acquisition.routines.base import Routine
from acquisition.routines.camera import Camera
from acquisition.routines.distance import Distance
from acquisition.routines.encoders import Encoders
from acquisition.routines.leg_parallelism import LegParallelism
from acquisition.routines.planned_poses import PlannedPoseRoutine
from acquisition.routines.poses import Poses
from acquisition.routines.probe import Probe
from acquisition.runs.measuring import measure
from acquisition.runs.wiring import Wiring
from calib.choices import (
    FrameChoice,
)
from calib.errors import InputError
from calib.files.folders import write_file
from calib.model.effects.kinds import Backlash
from calib.model.machine import Machine
from calib.model.machine_file import as_machine
from calib.motion.joint_travel import approach_columns

MachineLike = Machine | str | PathLike[str]


class RunKeywords(TypedDict, total=False):
    """The keywords that every guided procedure takes."""

    controller: str | None
    gauge: str | Sequence[str]
    simulate: bool
    seed: int
    feed: float
    yes: bool


class PlannedRunKeywords(RunKeywords, total=False):
    """The keywords of the procedures that visit planned poses, and so can stop at a required accuracy."""

    target: float | None


def _run_routine(
    routine: Routine,
    machine: MachineLike,
    folder: str | PathLike[str],
    yes: bool = False,
    target: float | None = None,
    **wiring: Any,
) -> pd.DataFrame:
    """Split the public keywords among the routine, the operator and the wiring, then run the routine."""
    if isinstance(routine, PlannedPoseRoutine):
        routine.target = target
    elif target is not None:
        raise InputError(
            f"{routine.name} has a fixed sequence of steps, so it cannot be measured to a target",
            "Leave out target. More repeats lower the noise.",
        )
    nominal, operator = as_machine(machine), Operator(yes)
    running, table = measure(routine, nominal, Path(folder), Wiring(**wiring), operator)
    # Programs may rely on a table's columns, so the directions are added only where backlash is of concern.
    has_backlash = any(
        effect.name == Backlash.name for effect in (*nominal.effects, *nominal.effects.unsized)
    )
    if not (has_backlash or getattr(routine, "both_sides", False)):
        table = table.drop(columns=approach_columns(nominal.kinematics), errors="ignore")
    if dict(running.kinematics.parameters) != dict(nominal.kinematics.parameters):
        table.attrs["machine"] = path = str(_save_running_machine(running, Path(folder)))
        operator.tell(
            f"The controller ran another geometry than the machine file's. It is saved as {path}. "
            'Fit with that file: calib.fit(table.attrs["machine"], table).'
        )
    return table


def _save_running_machine(running: Machine, folder: Path) -> Path:
    """Write the machine file with the controller's geometry into the run's folder, and return its path."""
    document, path = tomlkit.parse(running.text), folder.absolute() / "running-machine.toml"
    if isinstance(running.camera.intrinsics, str):  # the path is relative to the user's machine file
        from calib.vision.lens import lens_file

        document["camera"]["intrinsics"] = str(Path(lens_file(running) or "").absolute())
    write_file(path, tomlkit.dumps(document).encode())
    return path


def _as_stored(point: Sequence[float] | None) -> list[float] | None:
    """Return the point as a journal gives it back, so that a repeated call is recognised as the same run."""
    return None if point is None else list(map(float, point))


def measure_leg_parallelism(
    machine: MachineLike, folder: str | PathLike[str], *, repeats: int = 3, **wiring: Unpack[RunKeywords]
) -> pd.DataFrame:
    """Measure with a dial gauge how far an Orthoglide's legs are from staying parallel as they slide.

    The gauge is placed against the middle of each leg, along each of two axes. At each placement the tool visits
    the zero pose and both ends of that leg's travel. The machine file must give each joint's ``min`` and ``max``.
    Instructions and progress go to standard error.

    Parameters
    ----------
    machine : Machine, str or path-like
        The machine, or the path of its machine file.
    folder : str or path-like
        The folder for the journal, to which each reading is written before the next move. It must be new or
        empty, or hold the journal of the same run. An interrupted run is resumed. A finished run returns its
        table again without moving.
    repeats : int, default 3
        How often the tool goes to max, min and back to zero at each placement, from 1 to 300.
    **wiring
        How the machine and the instruments are reached. Every guided procedure takes these keywords.

        controller : str, optional
            The controller's URL, such as ``"marlin:COM4"`` or ``"linuxcnc:localhost"``; see docs/devices.md.
            Without it, you move the machine yourself and type what its display shows.
        gauge : str or sequence of str, optional
            The URL of each gauge, as for `open_gauge`. Without it, you type the readings. This procedure takes
            one gauge that you move when asked, or one gauge for each placement, in the order of the steps.
        simulate : bool, default False
            Do a dry run on a virtual machine with hidden errors of about 1 mm and 0.2°, and with noise of
            0.01 mm and 0.002°. It cannot be combined with `controller` or `gauge`.
        seed : int, default 0
            The seed for the virtual machine's errors and noise.
        feed : float, default 1500.0
            The speed of moves in mm/min, at least 1. The first move runs at no more than 300 mm/min.
        yes : bool, default False
            Consent to homing and to every move without being asked. It is required where there is no terminal.
            It cannot type a reading or move a gauge.

        The procedures that plan their poses also take `target`, which `measure_encoders` explains. This one
        refuses it.

    Returns
    -------
    pandas.DataFrame
        A ``leg-gauge`` table for `calib.fit`, with the repeats averaged. The columns are ``leg``, ``axis`` (the
        base axis along which the gauge reads), ``posture`` (``zero``, ``max`` or ``min``), the joints (mm) and
        ``reading`` (mm). The units are also in ``attrs["units"]``. A dry run adds the column ``simulated``.
        If the machine file declares backlash and the machine is driven, every procedure adds ``q1_approach`` and so
        on, with the way in which each joint last moved.

        The run uses the geometry that the controller reports. If that differs from `machine`, a message says so,
        and ``attrs["machine"]`` is the path of a machine file with the controller's geometry. Fit with
        ``calib.fit(table.attrs.get("machine", machine), table)``. A fit with `machine` itself would take its
        priors and fixed parameters from a geometry that is not in use, and `apply` would refuse the result.

    Raises
    ------
    Paused
        If the operator pauses. Repeat the call to resume.
    calib.InputError
        If the machine file or an argument is wrong, a move would be unsafe, a needed operator is absent, or
        `folder` holds other files or a different run. Also if a gauge seems to be in inches; see `open_gauge`.
    calib.DeviceError
        If the controller or a gauge fails, or a gauge keeps slipping. The readings so far are kept.

    Examples
    --------
    >>> machine = "sample_data/orthoglide/machine.toml"
    >>> table = acquisition.measure_leg_parallelism(machine, "run", repeats=1, simulate=True, yes=True)
    >>> list(table.columns)
    ['leg', 'axis', 'posture', 'q1', 'q2', 'q3', 'reading', 'simulated']
    >>> len(table)  # three legs, two axes, three poses
    18
    >>> result = calib.fit(table.attrs.get("machine", machine), table)
    >>> result.rms["after"] < result.rms["before"]
    True
    """
    return _run_routine(LegParallelism(repeats), machine, folder, **wiring)


def measure_encoders(
    machine: MachineLike,
    folder: str | PathLike[str],
    *,
    count: int = 60,
    by_hand: bool = False,
    both_sides: bool = False,
    **wiring: Unpack[PlannedRunKeywords],
) -> pd.DataFrame:
    """Read every joint at many poses, on a machine with more encoders than degrees of freedom.

    No other instrument is needed. The readings must be what the encoders measure and not what was commanded, so
    let the surplus drive go slack.

    Parameters
    ----------
    machine : Machine, str or path-like
        The machine, or the path of its machine file. A real machine is driven only if the file gives a
        ``[workspace]`` or limits for every joint.
    folder : str or path-like
        The folder for the journal. It must be new or empty, or hold the journal of the same run, which is resumed.
    count : int, default 60
        The number of poses, from 1 to 300. With `target`, it is the most that are taken.
    by_hand : bool, default False
        You choose the poses and move the tool there yourself; nothing is driven. A dry run ignores this.
    both_sides : bool, default False
        Read each pose twice, with every joint arriving once in each direction, so that a fit can find the backlash.
        The table then has two rows for each pose, and the columns ``q1_approach`` and so on, with ``+`` or ``-``.
        It needs a controller or a dry run, and cannot be used with `target`.
    **wiring
        `controller`, `gauge`, `simulate`, `seed`, `feed` (mm/min) and `yes`, as in `measure_leg_parallelism`.
        Here `gauge` names one counter for each joint, in the joints' order. Without counters, the joints come
        from the controller if it reports them, and are typed otherwise. There is one more keyword:

        target : float, optional
            The required accuracy, as the tool's rms error over the workspace in mm. The run refits after each
            pose, chooses the next, and stops once that accuracy is met. If it cannot be met within `count`
            poses, a message says so and the table is still returned. It cannot be used with poses chosen by hand.

    Returns
    -------
    pandas.DataFrame
        An ``encoders`` table for `calib.fit`, with one row for each pose. The columns are the joints (mm or
        degrees) and ``t`` (s since the first reading). A dry run adds the column ``simulated``.
        If the controller runs another geometry, fit with ``attrs["machine"]``; see `measure_leg_parallelism`.

    Raises
    ------
    Paused
        If the operator pauses. Repeat the call to resume.
    calib.InputError
        If the machine file or an argument is wrong, a move would be unsafe, a needed operator is absent, or
        `folder` holds other files or a different run.
        Also if the machine has no redundant encoder.
    calib.DeviceError
        If the controller or a counter fails. The readings so far are kept.

    Examples
    --------
    >>> machine = "sample_data/planar-simulated/machine.toml"
    >>> table = acquisition.measure_encoders(machine, "run", count=8, simulate=True, yes=True)
    >>> list(table.columns), len(table)
    (['q1', 'q2', 'q3', 't', 'simulated'], 8)
    """
    return _run_routine(Encoders(count, by_hand, both_sides=both_sides), machine, folder, **wiring)


def measure_probe(
    machine: MachineLike,
    folder: str | PathLike[str],
    *,
    count: int = 25,
    height: float | None = None,
    **wiring: Unpack[PlannedRunKeywords],
) -> pd.DataFrame:
    """Touch a flat, horizontal surface at planned points, and record the joints at each contact.

    Each probing move starts 8 mm above the expected contact, and may go 4 mm below it. Without a controller, you
    lower the tool yourself and type the z that the machine shows.

    Parameters
    ----------
    machine : Machine, str or path-like
        The machine, or the path of its machine file. A real machine is driven only if the file gives a
        ``[workspace]`` or limits for every joint.
    folder : str or path-like
        The folder for the journal. It must be new or empty, or hold the journal of the same run, which is resumed.
    count : int, default 25
        The number of points, from 1 to 300. With `target`, it is the most that are taken.
    height : float, optional
        The z of the surface in the base frame, in mm. The default is the bottom of the machine's workspace.
    **wiring
        `controller`, `gauge`, `simulate`, `seed`, `feed` (mm/min) and `yes`, as in `measure_leg_parallelism`.
        Also `target`, the required accuracy in mm rms, as in `measure_encoders`.
        No gauge is read.

    Returns
    -------
    pandas.DataFrame
        A ``probe`` table for `calib.fit`, with one row for each point. The columns are the joints at contact
        (mm or degrees), ``height`` (mm; the surface's z plus the probe's trigger height) and ``t`` (s since the
        first reading). A dry run adds the column ``simulated``.
        If the controller runs another geometry, fit with ``attrs["machine"]``; see `measure_leg_parallelism`.

    Raises
    ------
    Paused
        If the operator pauses. Repeat the call to resume.
    calib.InputError
        If the machine file or an argument is wrong, a move would be unsafe, a needed operator is absent, or
        `folder` holds other files or a different run.
        Also if the controller cannot probe, or the machine does not move along z.
    calib.DeviceError
        If the controller fails, or the probe touches nothing. The readings so far are kept.

    Examples
    --------
    >>> machine = "sample_data/hexapod-simulated/machine.toml"
    >>> table = acquisition.measure_probe(machine, "run", count=5, height=370, simulate=True, yes=True)
    >>> table["height"].tolist()
    [370.0, 370.0, 370.0, 370.0, 370.0]
    """
    return _run_routine(Probe(count, height), machine, folder, **wiring)


def measure_distance(
    machine: MachineLike,
    folder: str | PathLike[str],
    *,
    count: int = 60,
    bar: float | None = None,
    centre: Sequence[float] | None = None,
    both_sides: bool = False,
    **wiring: Unpack[PlannedRunKeywords],
) -> pd.DataFrame:
    """Measure the distance from a fixed point to the tool, with a draw wire or a ballbar.

    A draw wire is read at planned poses all over the workspace. Neither its anchor nor its zero need be known.
    With a ballbar, the tool follows a spiral on the bar's sphere, up to an elevation of 60°.

    Parameters
    ----------
    machine : Machine, str or path-like
        The machine, or the path of its machine file. A real machine is driven only if the file gives a
        ``[workspace]`` or limits for every joint.
    folder : str or path-like
        The folder for the journal. It must be new or empty, or hold the journal of the same run, which is resumed.
    count : int, default 60
        The number of poses, from 1 to 300. With `target`, it is the most that are taken.
    bar : float, optional
        The ballbar's length in mm. The gauge must read more as the bar lengthens. Without `bar`, the instrument
        is a draw wire.
    centre : sequence of 3 floats, optional
        The x, y and z of the ballbar's fixed ball in the base frame, in mm. The default is the centre of the
        workspace. It is not used for a draw wire.
    both_sides : bool, default False
        Read each pose twice and record the joints' directions, as in `measure_encoders`.
        A ballbar follows its path there and back.
    **wiring
        `controller`, `gauge`, `simulate`, `seed`, `feed` (mm/min) and `yes`, as in `measure_leg_parallelism`.
        Also `target`, the required accuracy in mm rms, as in `measure_encoders`.
        It applies only to a draw wire. Name at most one gauge.

    Returns
    -------
    pandas.DataFrame
        A ``distance`` table for `calib.fit`, with one row for each pose. The columns are the joints (mm or
        degrees), ``distance`` (mm; the gauge's reading, plus `bar` for a ballbar) and ``t`` (s since the first
        reading). A dry run adds the column ``simulated``.
        If the controller runs another geometry, fit with ``attrs["machine"]``; see `measure_leg_parallelism`.

    Raises
    ------
    Paused
        If the operator pauses. Repeat the call to resume.
    calib.InputError
        If the machine file or an argument is wrong, a move would be unsafe, a needed operator is absent, or
        `folder` holds other files or a different run.
        Also if the ballbar's path leaves the workspace.
    calib.DeviceError
        If the controller or the gauge fails. The readings so far are kept.

    Examples
    --------
    >>> machine = "sample_data/hexapod-simulated/machine.toml"
    >>> wire = acquisition.measure_distance(machine, "wire", count=5, simulate=True, yes=True)
    >>> list(wire.columns)
    ['q1', 'q2', 'q3', 'q4', 'q5', 'q6', 'distance', 't', 'simulated']
    >>> ballbar = acquisition.measure_distance(
    ...     machine, "ballbar", count=5, bar=30, centre=(0, 0, 400), simulate=True, yes=True
    ... )
    >>> len(ballbar)
    5
    """
    return _run_routine(
        Distance(count, bar, _as_stored(centre), both_sides=both_sides), machine, folder, **wiring
    )


def measure_poses(
    machine: MachineLike,
    folder: str | PathLike[str],
    *,
    count: int = 40,
    source: str | PathLike[str] | None = None,
    frame: FrameChoice = "fit",
    facing: Sequence[float] | None = None,
    both_sides: bool = False,
    reads: str | None = None,
    **wiring: Unpack[PlannedRunKeywords],
) -> pd.DataFrame:
    """Measure the tool's position or pose at planned poses, with a laser tracker or a CMM.

    At each pose you type ``x y z`` or ``x y z roll pitch yaw``, in mm and degrees. With `source`, you take the
    point in the instrument's own software instead. The instrument must stay in place for the whole run.

    Parameters
    ----------
    machine : Machine, str or path-like
        The machine, or the path of its machine file. A real machine is driven only if the file gives a
        ``[workspace]`` or limits for every joint.
    folder : str or path-like
        The folder for the journal. It must be new or empty, or hold the journal of the same run, which is resumed.
    count : int, default 40
        The number of poses, from 1 to 300. With `target`, it is the most that are taken.
    source : str or path-like, optional
        The table that the instrument's software writes, which is read after the last pose. It needs one row
        for each step that was not skipped, in order. If it is wrong, correct it and repeat the call: nothing
        is measured again.
    frame : {"fit", "base"}, default "fit"
        With "fit", the placements of the instrument and the marker are unknown. With "base", the readings give
        the platform frame in the base frame. Pass the same value to `calib.fit`.
    facing : sequence of 3 floats, optional
        The instrument's x, y and z in the base frame, in mm. The planned poses turn the marker towards it.
    both_sides : bool, default False
        Read each pose twice and record the joints' directions, as in `measure_encoders`.
    reads : str, optional
        For an instrument that measures no position: its angles, such as ``"roll,pitch"`` for an inclinometer. You
        then type those alone, in that order, and the table is of the type ``orientation``.
    **wiring
        `controller`, `gauge`, `simulate`, `seed`, `feed` (mm/min) and `yes`, as in `measure_leg_parallelism`.
        Also `target`, the required accuracy in mm rms, as in `measure_encoders`. It is in degrees with `reads`, or
        if the tool only rotates. It cannot be used with `source`. No gauge is read.

    Returns
    -------
    pandas.DataFrame
        A ``position`` or ``pose`` table for `calib.fit`, with one row for each pose. The columns are the joints
        (mm or degrees), ``x``, ``y``, ``z`` (mm) and ``t`` (s since the first reading). A measured orientation
        is in ``roll``, ``pitch``, ``yaw`` (degrees), or in ``qx``, ``qy``, ``qz``, ``qw`` if `source` has those.
        A dry run adds the column ``simulated``.
        If the controller runs another geometry, fit with ``attrs["machine"]``; see `measure_leg_parallelism`.

    Raises
    ------
    Paused
        If the operator pauses. Repeat the call to resume.
    calib.InputError
        If the machine file or an argument is wrong, a move would be unsafe, a needed operator is absent, or
        `folder` holds other files or a different run.
        Also if `source` cannot be read or has the wrong number of rows.
    calib.DeviceError
        If the controller fails. The readings so far are kept.

    Examples
    --------
    >>> machine = "sample_data/hexapod-simulated/machine.toml"
    >>> table = acquisition.measure_poses(machine, "run", count=5, simulate=True, yes=True)
    >>> table[["x", "y", "z", "roll", "pitch", "yaw"]].shape
    (5, 6)
    >>> table.attrs["units"]["yaw"]
    'deg'
    """
    return _run_routine(
        Poses(
            count,
            None if source is None else str(source),
            frame,
            _as_stored(facing),
            both_sides=both_sides,
            reads=reads,
        ),
        machine,
        folder,
        **wiring,
    )


def measure_camera(
    machine: MachineLike,
    folder: str | PathLike[str],
    *,
    count: int = 24,
    source: str | int | PathLike[str] | None = None,
    settle: float = 1.0,
    both_sides: bool = False,
    **wiring: Unpack[PlannedRunKeywords],
) -> pd.DataFrame:
    """Photograph the machine's legs at planned poses, with one fixed camera.

    The machine file's ``[camera]`` table must describe the lens, the camera's rough pose and the legs' radius; see
    docs/how-to/camera.md. A dry run makes up whatever that table lacks. The pictures are saved in
    ``folder/pictures``, and each is checked at once for whether the legs can be found in it.

    Parameters
    ----------
    machine : Machine, str or path-like
        The machine, or the path of its machine file. A real machine is driven only if the file gives a
        ``[workspace]`` or limits for every joint.
    folder : str or path-like
        The folder for the journal. It must be new or empty, or hold the journal of the same run, which is resumed.
    count : int, default 24
        The number of poses, from 1 to 300.
    source : str, int or path-like, optional
        A camera's number, device or URL; a video with one frame for each step; or a folder that holds one
        picture for each step, or in which they appear. Give either `source` or `simulate`.
    settle : float, default 1.0
        The wait between the end of a move and the picture, in s.
    both_sides : bool, default False
        Read each pose twice and record the joints' directions, as in `measure_encoders`.
    **wiring
        `controller`, `gauge`, `simulate`, `seed`, `feed` (mm/min) and `yes`, as in `measure_leg_parallelism`.
        No gauge is read, and `target` is refused.

    Returns
    -------
    pandas.DataFrame
        A table of pictures for `calib.fit`, with one row for each pose. The columns are ``image`` (the picture's
        path, relative to ``attrs["folder"]``), the joints (mm or degrees) and ``t`` (s since the first picture).
        A dry run adds the column ``simulated``.
        If the controller runs another geometry, fit with ``attrs["machine"]``; see `measure_leg_parallelism`.

    Raises
    ------
    Paused
        If the operator pauses. Repeat the call to resume.
    calib.InputError
        If the machine file or an argument is wrong, a move would be unsafe, a needed operator is absent, or
        `folder` holds other files or a different run.
        Also if ``[camera]`` is incomplete, or a picture's size does not suit the lens.
    calib.DeviceError
        If the controller or the camera fails, or a picture does not appear within 20 s. The pictures so far are kept.

    Examples
    --------
    >>> machine = "sample_data/hexapod-simulated/machine.toml"
    >>> table = acquisition.measure_camera(machine, "run", count=2, simulate=True, yes=True)
    >>> table["image"].tolist()
    ['../pictures/001.png', '../pictures/002.png']
    """
    return _run_routine(
        Camera(count, None if source is None else str(source), settle, both_sides=both_sides),
        machine,
        folder,
        **wiring,
    )
