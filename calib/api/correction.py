"""Correcting poses and G-code for a controller that keeps its nominal geometry."""

import warnings
from collections.abc import Sequence
from os import PathLike
from pathlib import Path

import numpy as np
import pandas as pd

from calib.arguments import as_point, is_number, require_within
from calib.errors import InputError
from calib.files.text import decode, normalise_typography, read_bytes
from calib.formats.correction import gcode
from calib.formats.correction.notes import configuration_notes, table_notes
from calib.formats.correction.poses import PoseCorrector
from calib.model.commanded_poses import POSE_UNITS
from calib.model.effects.conditions import TEMPERATURES
from calib.model.singularities import cautions as singularities
from calib.model.table_configurations import (
    commanded_pose_prefix,
    pose_columns,
    require_poses_reached,
    require_reach,
    stacked_poses,
)
from calib.results.for_export import cautions_before_use
from calib.results.geometry_result import Result
from calib.results.loading import ResultLike, as_geometry_result
from calib.tables.table import Table
from calib.tables.writer import table_with_units

# The tightest tolerance for a corrected program, in mm. Coordinates are written with four decimals, so rounding would
# use up a much tighter one. A larger limit would refuse tolerances that can be kept. A round value chosen by judgement.
_MIN_TOLERANCE = 0.001
# The largest payload in kg. It is a round value far above any machine's, and only keeps absurd numbers out.
_MAX_PAYLOAD = 1e6


def correct(result: ResultLike, poses: pd.DataFrame, *, force: bool = False) -> pd.DataFrame:
    """Return the poses to command, so that a controller with the nominal geometry puts the tool at the wanted poses.

    The calibrated inverse kinematics give the joint values for each wanted pose. The nominal forward kinematics
    then give the pose that makes the controller move to those joint values. The machine's effects, such as backlash
    and sag, are allowed for. The controller is taken to compensate no more than it did during the measurements.

    Parameters
    ----------
    result : Result, str or path-like
        A result of `fit`, or its folder. The controller must run the machine file that this fit started from.
    poses : DataFrame
        The wanted poses in the base frame, in mm and degrees. The columns are ``goal_x`` .. ``goal_yaw``, or else
        ``x`` .. ``yaw``, where ``qx``, ``qy``, ``qz``, ``qw`` may replace the angles. They must determine the
        tool's position. An angle that is left out is free on a serial arm, and keeps its value in the reference
        configuration on a parallel machine. The effects use the optional columns ``approach`` or ``q1_approach``,
        ``payload`` and ``temperature``. Without the first, each joint's direction comes from the order of the rows.
    force : bool, default False
        Use the result even if its verdict is "rejected".

    Returns
    -------
    DataFrame
        The poses to command, with the index of `poses`. The columns are ``x``, ``y``, ``z`` (mm) and ``roll``,
        ``pitch``, ``yaw`` (degrees). ``attrs["units"]`` gives each column's unit. ``attrs["notes"]`` lists all that
        the command would say: cautions about the result, and what was assumed.

    Raises
    ------
    InputError
        If the result is not of a geometry, a column or a cell is missing, or a pose is out of reach or beyond a
        joint limit.
    RejectedError
        If the result is rejected and `force` is False.

    Warns
    -----
    UserWarning
        If the result is simulated, or its verdict is not "good".
    SingularityWarning
        If a pose is near or beyond a singularity.

    See Also
    --------
    correct_program : Correct a G-code program.
    export : Give the controller the calibrated geometry instead.

    Examples
    --------
    >>> import pandas as pd
    >>> folder = "sample_data/orthoglide"
    >>> result = calib.fit(f"{folder}/machine.toml", f"{folder}/before.csv", free="offset_*")
    >>> wanted = pd.DataFrame({"x": [0, 50], "y": [0, 0], "z": [0, 0]})
    >>> calib.correct(result, wanted)[["x", "y", "z"]].round(1)
          x    y    z
    0   0.5 -0.5  1.6
    1  50.5 -0.4  1.7
    """
    cautions = cautions_before_use(result := as_geometry_result(result), force)
    corrected = corrected_table(result, poses)
    corrected.attrs["notes"] = [*cautions, *corrected.attrs["notes"]]
    _warn(cautions)
    return corrected


def corrected_table(result: Result, poses: pd.DataFrame) -> pd.DataFrame:
    """Do the work of `correct`, without the cautions about the result."""
    table, kinematics = Table(poses), result.machine.kinematics
    columns = pose_columns(kinematics, table, commanded_pose_prefix(table))
    wanted, given = stacked_poses(columns, len(table))
    corrector = PoseCorrector(result.machine, result.nominal, given)
    conditions = corrector.conditions_in(table, wanted)
    states, readings = corrector.solve(wanted, conditions)
    require_poses_reached(kinematics, states, table, columns)
    commanded = corrector.poses_to_command(wanted, states, readings)
    require_reach(commanded[:, 0], table, columns)
    singularities.warn(singularities.table_cautions(kinematics, states, table))
    corrected = table_with_units(commanded, POSE_UNITS, poses.index)
    corrected.attrs["notes"] = [
        *table_notes(corrector, conditions),
        *corrector.parasitic_notes(wanted, states, conditions),
        *configuration_notes(corrector, commanded, readings, table.lines),
    ]
    return corrected


def correct_program(
    result: ResultLike,
    path: str | PathLike[str],
    *,
    tolerance: float = 0.005,
    origin: Sequence[float] = (0, 0, 0),
    payload: float | None = None,
    temperature: float | None = None,
    force: bool = False,
) -> str:
    """Return a G-code program whose straight moves are corrected for a controller with the nominal geometry.

    The end of each ``G0`` and ``G1`` move is corrected as in `correct`, with A, B and C as roll, pitch and yaw. A
    corrected line is slightly curved, so long moves are split. Comments, feeds, dwells and most M codes are kept.
    Where a joint with backlash reverses, a short move is added that takes up the backlash while the tool stands.

    Parameters
    ----------
    result : Result, str or path-like
        A result of `fit`, or its folder. The controller must run the machine file that this fit started from.
    path : str or path-like
        The program's file, which is not changed. It must be in mm and in absolute coordinates. Its first move, and
        the first after ``G28``, must give every linear axis.
    tolerance : float, default 0.005
        How far the tool may leave the programmed line, in mm. It must be at least 0.001.
    origin : (float, float, float), default (0, 0, 0)
        Where the program's zero lies in the base frame, in mm. Give the work offset here, if one is active.
    payload : float, optional
        The mass that the tool carries throughout the program, in kg. The default is the calibration's reference.
    temperature : float, optional
        The machine's temperature throughout the program, in °C. The default is the calibration's reference.
    force : bool, default False
        Use the result even if its verdict is "rejected".

    Returns
    -------
    str
        The text of the corrected program.

    Raises
    ------
    InputError
        If the result is not of a geometry, an argument is wrong, or a move is out of reach or beyond a joint limit.
        Also if a move crosses a singularity, or a line cannot be corrected: arcs, inches, relative moves, changes of
        coordinates, tool compensation, cycles, subprograms, expressions, and codes that change the geometry. The error
        names the line.
    RejectedError
        If the result is rejected and `force` is False.

    Warns
    -----
    UserWarning
        For each caution about the result, and each assumption, that the command would print.
    SingularityWarning
        If the program starts beyond a singularity, or a move comes near one.

    See Also
    --------
    correct : Correct a table of poses.

    Examples
    --------
    >>> from pathlib import Path
    >>> folder = "sample_data/orthoglide"
    >>> result = calib.fit(f"{folder}/machine.toml", f"{folder}/before.csv", free="offset_*")
    >>> _ = Path("part.gcode").write_text('''G1 X0 Y0 Z0 F600
    ... G1 X20
    ... ''')
    >>> print(calib.correct_program(result, "part.gcode"))
    G1 X0.49... Y-0.49... Z1.62... F600
    G1 X20.49... Y-0.45... Z1.65...
    """
    cautions = cautions_before_use(result := as_geometry_result(result), force)
    text, notes = corrected_program(result, path, tolerance, origin, payload, temperature)
    _warn([*cautions, *notes])
    return text


def corrected_program(
    result: Result,
    path: str | PathLike[str],
    tolerance: float,
    origin: Sequence[float],
    payload: float | None,
    temperature: float | None,
) -> tuple[str, list[str]]:
    """Do the work of `correct_program`, without the cautions about the result. Return the text and the notes."""
    origin = as_point("the origin", origin)
    if not (is_number(tolerance) and tolerance >= _MIN_TOLERANCE):
        raise InputError(f"a tolerance of {tolerance} cannot be kept", f"Give {_MIN_TOLERANCE} mm or more.")
    options = gcode.ProgramOptions(
        tolerance,
        np.array(origin),
        _stated("the payload in kg", payload, 0, _MAX_PAYLOAD),
        _stated("the temperature in °C", temperature, *TEMPERATURES),
    )
    text = normalise_typography(decode(read_bytes(Path(path)), str(path)))
    return gcode.correct_program(result.machine, result.nominal, text, str(path), options)


def _stated(name: str, value: float | None, low: float, high: float) -> float:
    """Return an optional number after checking its range, or NaN if it is not stated."""
    if value is None:
        return np.nan
    require_within(name, value, low, high)
    return float(value)


def _warn(messages: Sequence[str]) -> None:
    """Issue each message as a warning at the line that called the public function."""
    for message in messages:
        warnings.warn(message, stacklevel=3)
