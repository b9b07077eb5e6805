"""The public Machine class: the contents of a machine file, with forward and inverse kinematics on tables."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from calib.arrays import Array
from calib.errors import InputError
from calib.model.camera_settings import CameraSettings
from calib.model.column_names import with_known_names
from calib.model.commanded_poses import POSE_UNITS
from calib.model.dynamics_settings import DynamicsSettings
from calib.model.effects import Conditions, Effects
from calib.model.kinematics import Kinematics
from calib.model.obstacles import Obstacles
from calib.model.parasitic_motion import parasitic_notes
from calib.model.reference_configuration import without_whole_turns
from calib.model.singularities.cautions import table_cautions, warn
from calib.model.structure import Structure
from calib.model.table_configurations import (
    commanded_pose_prefix,
    joint_readings,
    pose_columns,
    require_poses_reached,
    require_reach,
    solve_forward_rows,
    stacked_poses,
)
from calib.model.tensions import Cables
from calib.tables.table import Table
from calib.tables.writer import table_with_units

# A joint may pass its limit by this much (mm or degrees), so that numerical error does not refuse a pose exactly at the
# limit. A much larger value would allow real overtravel. A round value chosen by judgement.
_LIMIT_SLACK = 1e-6


class Parameter(NamedTuple):
    """A geometric parameter. `sigma` is its prior: the tolerance on `value`, as one standard deviation.

    A `fixed` parameter is left out of a fit by default. `unit` is 'mm', 'deg', or '' for a factor.
    """

    value: float
    sigma: float
    fixed: bool
    unit: str


class Joint(NamedTuple):
    """A sensed joint's entry in [joints], in the unit of its readings. None marks what the file leaves out.

    `min` and `max` are the limits, `sigma` is the encoder's noise, and `switch` is the reading at the homing
    switch. `rate` and `acceleration` are the highest allowed values, per s and per s². `effort` is the
    highest force of the drive at the joint, in N or N·m.
    """

    min: float | None = None
    max: float | None = None
    sigma: float | None = None
    switch: float | None = None
    rate: float | None = None
    acceleration: float | None = None
    effort: float | None = None


@dataclass(frozen=True, eq=False)
class Machine:
    """A parallel kinematic machine or a serial arm, with its geometry and its kinematics.

    Get one from `load_machine`, or as the calibrated ``machine`` of a `Result`. Do not call the constructor.
    A machine cannot be changed. The attributes below and the methods `forward`, `inverse` and `tensions` are
    public, and the other members may change between releases.

    Attributes
    ----------
    name : str
        The ``name`` in the machine file, or else the name of the file without its extension.
    kind : str
        The machine type, such as ``'hexapod'``. It is ``'custom'`` if the file describes the structure itself.
    joints : list of str
        The names of the joints that have a sensor.
    parameters : pandas.DataFrame
        The geometric parameters, with their values (mm, degrees or a plain factor) and priors.

    Examples
    --------
    >>> machine = calib.load_machine("sample_data/hexapod-simulated/machine.toml")
    >>> machine.name, machine.kind
    ('Simulated hexapod', 'hexapod')
    >>> len(machine.joints), len(machine.parameters)
    (6, 48)
    """

    name: str
    kind: str
    settings: Mapping[str, Parameter] = field(repr=False)  # Each parameter, by name.
    sensors: Mapping[str, Joint] = field(repr=False)  # Each sensed joint's entry in [joints].
    passive_joints: Mapping[str, Joint] = field(
        repr=False
    )  # The same for the others, which have only limits.
    workspace: Mapping[str, tuple[float, float]] = field(repr=False)  # The range of each coordinate.
    work_radius: float | None = field(repr=False)  # The workspace's radius about the base z axis, in mm.
    transmission: tuple[float, float] | None = field(repr=False)  # The allowed transmission factors.
    obstacles: Obstacles = field(repr=False)
    controller: Mapping[str, Any] = field(repr=False)  # What an import recorded for a later export.
    kinematics: Kinematics = field(repr=False)  # Those of the rigid geometry.
    effects: Effects = field(repr=False)
    camera: CameraSettings = field(repr=False)
    dynamics: DynamicsSettings = field(repr=False)
    cables: Cables = field(repr=False)
    borrowed: Sequence[str] = field(repr=False)  # Dimensions left at the machine type's example values.
    text: str = field(repr=False)  # The machine file's TOML text.
    file: str = field(repr=False)

    @property
    def structure(self) -> Structure:
        """Return the machine's chains and loop closures."""
        return self.kinematics.structure

    @property
    def joints(self) -> list[str]:
        """The names of the joints that have a sensor.

        Returns
        -------
        list of str
            The names in the machine's own order. They are also the names of the joint columns in a table.
            Passive joints are not included.

        Examples
        --------
        >>> calib.load_machine("sample_data/hexapod-simulated/machine.toml").joints
        ['q1', 'q2', 'q3', 'q4', 'q5', 'q6']
        """
        return list(self.structure.joints)

    @property
    def parameters(self) -> pd.DataFrame:
        """The geometric parameters, one in each row.

        Returns
        -------
        pandas.DataFrame
            A new table indexed by the parameter's name. Changing it does not change the machine. Its columns are:

            - ``value``: the value, in the row's unit.
            - ``sigma``: the prior, which is the tolerance on the drawing's value as one standard deviation, in the
              same unit. For the uncertainty after a fit, see ``Result.parameters``.
            - ``fixed``: whether a fit leaves the parameter unchanged by default.
            - ``unit``: ``'mm'``, ``'deg'``, or ``''`` for a factor.

        Examples
        --------
        >>> machine = calib.load_machine("sample_data/hexapod-simulated/machine.toml")
        >>> machine.parameters.loc[["base1_x", "offset1", "scale1"]]
                   value  sigma  fixed unit
        name
        base1_x  241.481   5.00  False   mm
        offset1    0.000   5.00  False   mm
        scale1     1.000   0.01   True
        """
        index = pd.Index(list(self.settings), name="name")
        return pd.DataFrame(list(self.settings.values()), index=index, columns=Parameter._fields)

    def forward(self, table: pd.DataFrame) -> pd.DataFrame:
        """Compute the platform's pose from joint readings (forward kinematics).

        The solution is the one in the assembly mode of the reference configuration, ``[home]``. If the machine has
        more sensors than degrees of freedom, the readings first get the smallest correction that closes every
        loop, weighted by each joint's ``sigma``. Joint limits are not enforced. The machine's effects, such as backlash
        and sag, are included. They use the optional columns ``approach`` or ``q1_approach``, ``payload`` and
        ``temperature``, and ``attrs['notes']`` says what was assumed in their place. See docs/effects.md.

        Parameters
        ----------
        table : pandas.DataFrame
            One column for each name in `joints`, in mm or degrees unless its header states a unit, as in
            ``'q1 [rad]'``. A joint that the machine file scales may be in counts, steps or turns, and a winch
            in degrees too. An arm from a URDF also takes the URDF's joint names, as docs/tables.md describes. Other
            columns are ignored.

        Returns
        -------
        pandas.DataFrame
            The columns ``x``, ``y``, ``z`` (mm) and ``roll``, ``pitch``, ``yaw`` (degrees) in the base frame, with
            the index of `table`. The orientation is ``Rz(yaw) Ry(pitch) Rx(roll)``. ``attrs['units']`` maps each
            column to its unit. If any column was recognised, ``attrs['notes']`` lists sentences that say so.

        Raises
        ------
        InputError
            If the table has no rows, if a joint's column is missing or has the wrong unit, if one of its cells is
            empty or not a number, or if the machine cannot be assembled at a row.

        Warns
        -----
        SingularityWarning
            If a pose is near or beyond a singularity, or successive rows run into one.

        Examples
        --------
        >>> machine = calib.load_machine("sample_data/hexapod-simulated/machine.toml")
        >>> readings = calib.read_table("sample_data/hexapod-simulated/poses.csv")
        >>> machine.forward(readings.head(2)).round(2)
               x     y       z  roll  pitch   yaw
        0 -32.38  5.85  406.80 -7.48   5.47  0.08
        1  14.33 -8.80  394.51 -0.31  -0.67  3.07
        """
        rows = Table(with_known_names(self, table))
        readings = joint_readings(self.kinematics, rows)
        states = solve_forward_rows(self.kinematics, rows, readings)
        conditions = self.effects.conditions_in(rows, readings)
        if self.effects:
            states = self.effects.true_states(readings, states, conditions)
            require_reach(states[:, 0], rows, dict(zip(self.joints, readings.T, strict=True)))
        warn(table_cautions(self.kinematics, states, rows, from_joints=True))
        poses = self.effects.grown(self.kinematics.poses(states), conditions)
        return self._with_notes(table_with_units(poses, POSE_UNITS, table.index), rows, conditions)

    def inverse(self, poses: pd.DataFrame) -> pd.DataFrame:
        """Compute the joint readings that reach commanded poses (inverse kinematics).

        The solution keeps each elbow on the side that it has in the reference configuration, ``[home]``. An arm
        that is singular there gets whichever solution is found first. Joint limits are not enforced. The readings allow
        for the machine's effects, with the same optional columns as in `forward`.

        Parameters
        ----------
        poses : pandas.DataFrame
            Poses of the platform in the base frame, in mm and degrees unless a header states a unit. If any of
            the columns ``goal_x`` .. ``goal_yaw`` is present, those are read. Otherwise ``x``, ``y``, ``z`` are
            read, with ``roll``, ``pitch``, ``yaw`` or the quaternion ``qx``, ``qy``, ``qz``, ``qw``. The columns
            must determine the platform's position. An angle that they leave open keeps its ``[home]`` value on a
            parallel machine, and is free on a serial arm. If they give more coordinates than the machine has degrees of
            freedom, it meets those that it controls, and ``attrs['notes']`` reports its parasitic motion in the others.

        Returns
        -------
        pandas.DataFrame
            One column for each name in `joints`, with the index of `poses`. Values are in mm or degrees, or in
            the sensor's own unit for a joint that the machine file scales. An angle lies within 180° of the middle
            of its limits, or of its ``[home]`` value if it lacks a limit. ``attrs['units']`` maps each column to
            ``'mm'`` or ``'deg'``. If any column was recognised, such as a quaternion named ``Q0`` to ``Q3``,
            ``attrs['notes']`` lists sentences that say so.

        Raises
        ------
        InputError
            If the table has no rows, if a needed column is missing or has the wrong unit, if a cell is empty or
            not a number, if a quaternion does not have length 1, or if a pose is out of reach.

        Warns
        -----
        SingularityWarning
            If a pose is near or beyond a singularity, so that its joints can mean another pose. In a table with the
            time ``t``, also if the move between two rows crosses one.

        Examples
        --------
        >>> import pandas as pd
        >>> machine = calib.load_machine("sample_data/hexapod-simulated/machine.toml")
        >>> poses = pd.DataFrame({"x": [0, 20], "y": [0, 0], "z": [400, 420]})
        >>> machine.inverse(poses).round(2)
               q1      q2      q3      q4      q5      q6
        0  424.32  424.32  424.32  424.32  424.32  424.32
        1  437.53  437.53  448.32  445.11  445.11  448.32
        """
        rows = Table(with_known_names(self, poses, urdf_names=False))
        columns = pose_columns(self.kinematics, rows, commanded_pose_prefix(rows))
        wanted, given = stacked_poses(columns, len(rows))
        # The temperature is needed to solve for the joints, whose directions of travel are known only after that.
        conditions = self.effects.conditions_in(rows, np.zeros((len(rows), len(self.joints))))
        states = self.kinematics.inverse(self.effects.ungrown(wanted, conditions), given)
        require_poses_reached(self.kinematics, states, rows, columns)
        conditions = self.effects.conditions_in(rows, states[:, : len(self.joints)])
        readings = self.effects.readings_at(states, conditions)
        require_reach(readings.sum(axis=1), rows, columns)
        warn(table_cautions(self.kinematics, states, rows))
        units = {name: self.structure.units[name] for name in self.joints}
        reached = self.effects.grown(self.kinematics.poses(states), conditions)
        rows.notes += parasitic_notes(reached, wanted, given) + self.cables.notes(states)
        return self._with_notes(table_with_units(readings, units, poses.index), rows, conditions)

    def tensions(self, poses: pd.DataFrame) -> pd.DataFrame:
        """Compute the cable tensions that hold the platform still at commanded poses.

        Of all the tensions within the limits in ``[cables]`` that carry the platform's weight, these are the centroid.
        They change continuously along a path. See docs/cables.md.

        Parameters
        ----------
        poses : pandas.DataFrame
            Poses of the platform, as for `inverse`.

        Returns
        -------
        pandas.DataFrame
            One column for each cable that has limits, under its rod's name, in N and with the index of `poses`. A row
            is NaN if no tensions within the limits can hold its pose.

        Raises
        ------
        InputError
            If the machine file gives no tension limits, if the table is wrong, or if a pose is out of reach.

        Examples
        --------
        >>> import pandas as pd
        >>> from pathlib import Path
        >>> _ = Path("cables.toml").write_text('kind = "cable-planar"\\ncables.tension = [10, 90]')
        >>> calib.load_machine("cables.toml").tensions(pd.DataFrame({"x": [300], "y": [200], "yaw": [5]})).round(2)
               1      2     3      4
        0  53.82  41.23  30.5  44.44
        """
        if not self.cables:
            mend = "Add [cables] with the lowest and the highest in N, like tension = [10, 90]."
            raise InputError("the machine file gives no tension limits", mend, self.file)
        rows = Table(with_known_names(self, poses, urdf_names=False))
        columns = pose_columns(self.kinematics, rows, commanded_pose_prefix(rows))
        states = self.kinematics.inverse(*stacked_poses(columns, len(rows)))
        require_poses_reached(self.kinematics, states, rows, columns)
        units = dict.fromkeys(self.cables.limits, "N")
        return table_with_units(self.cables.central_tensions(states), units, poses.index)

    def _with_notes(self, solved: pd.DataFrame, given: Table, conditions: Conditions) -> pd.DataFrame:
        """Return `solved` with the notes on how the `given` table was read and what it left open, if there are any."""
        if notes := given.notes + self.effects.notes(conditions):
            solved.attrs["notes"] = notes
        return solved

    def limits(self) -> tuple[Array, Array]:
        """Return the lowest and the highest reading of each joint, each (joints,). A missing limit is infinite."""
        low, high = self.state_limits()
        return low[: len(self.sensors)], high[: len(self.sensors)]

    def state_limits(self) -> tuple[Array, Array]:
        """Return `limits` for all variables of a state: the sensed joints, then the passive ones."""
        joints = [*self.sensors.values(), *self.passive_joints.values()]
        low = [-np.inf if joint.min is None else joint.min for joint in joints]
        return np.array(low), np.array([np.inf if joint.max is None else joint.max for joint in joints])

    def beyond_limits(self, states: Array) -> Array:
        """Return by how much each joint of the `states` (..., variables) is past its limits. It is negative within.

        A passive hinge counts at whichever of its whole turns is nearest to its limits.
        """
        (low, high), sensed = self.state_limits(), len(self.sensors)
        with np.errstate(invalid="ignore"):
            centre = np.where(np.isfinite(low + high), (low + high) / 2, self.kinematics.home)
        if np.isfinite([low[sensed:], high[sensed:]]).any():
            passive = without_whole_turns(self.structure, states, centre)[..., sensed:]
            states = np.concatenate([states[..., :sensed], passive], axis=-1)
        return np.maximum(low - states, states - high)

    def within_limits(self, states: Array) -> Array:
        """Return a mask of the `states` in which no joint, sensed or passive, is past a limit. NaN is not within."""
        return np.asarray((self.beyond_limits(states) <= _LIMIT_SLACK).all(axis=1))

    def _repr_html_(self) -> str:
        """Return the HTML that a notebook shows for the machine."""
        from html import escape

        title = (
            f"<p class=mathjax_ignore><b>{escape(self.name)}</b>: {escape(self.kind)}, "
            f"joints {escape(', '.join(self.joints))}</p>"
        )
        return title + self.parameters.to_html()
