"""`Result`, the public result of a geometry fit."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import pandas as pd

from calib.arrays import Array
from calib.choices import ResidualAxis
from calib.files.records import Record
from calib.model.machine import Machine
from calib.reports.notebook import GEOMETRY_CELLS
from calib.reports.text.fit import fit_summary
from calib.results.base import ResultBase
from calib.results.folder import ACCURACY_FILE, RESIDUALS_FILE

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class Result(ResultBase):
    """The result of a geometric calibration: the calibrated machine, and how far it can be trusted.

    `fit`, `refit` and `load_result` return a `Result`; do not construct one yourself. Printing it gives a summary, and
    Jupyter shows it as HTML. Look at `verdict` before you use the calibrated machine.

    Attributes
    ----------
    machine : Machine
        The calibrated machine.
    nominal : Machine
        The machine that the fit started from.
    parameters : pandas.DataFrame
        One row for each machine parameter, indexed by name. The columns are ``nominal``, ``value``, ``std``, ``unit``
        and ``status``.
    covariance : pandas.DataFrame
        The posterior covariance of the free parameters, with their names as index and as columns. Each element is in
        the product of the two parameters' units, such as mm² or mm·deg.
    residuals : pandas.DataFrame
        One row for each measured row, outliers included. Rows that were skipped for empty cells are absent. A cell that
        does not apply to its row is NaN. The columns are:

        - ``table``, ``line``: the table's number and the row's line in its file, both counted from 1.
        - ``outlier``: whether the fit left the row out.
        - ``t``: the time in s, if the table has times.
        - ``joint_NAME``: each joint's reading, in mm or degrees.
        - ``tool_x``, ``tool_y``, ``tool_z`` (mm), ``tool_roll``, ``tool_pitch``, ``tool_yaw`` (degrees): the tool's
          pose in the base frame, by the calibrated machine.
        - ``error_before``, ``error_after``: the size of the row's error with the nominal and with the calibrated
          geometry, in the unit of its table's rms (mm, degrees or pixels).
        - ``residual_NAME``: predicted minus measured for each measured quantity, in that quantity's unit.
    accuracy : pandas.DataFrame
        One row for each sample of the workspace. The columns are:

        - ``x``, ``y``, ``z`` (mm), ``roll``, ``pitch``, ``yaw`` (degrees): the tool's pose in the base frame.
        - ``joint_NAME``: each joint's reading, in mm or degrees.
        - ``position_std`` (mm), ``orientation_std`` (degrees): the tool's standard deviation in its worst direction.
          It comes from the uncertainty of the fitted values alone, so whatever the model lacks comes on top.
          ``position_std`` is NaN if the fit is judged by the orientation and the model cannot displace the tool.
        - ``beyond_data``: whether the sample lies outside the measured region.
    verdict : {'good', 'weak', 'rejected'}
        How far the result can be trusted.
    warnings : list of dict
        The reasons for the verdict, each with ``code``, ``message``, ``mend`` (how to fix it) and ``verdict``.
    outliers : list of dict
        The ``file`` and ``line`` of each row that was left out as an outlier.
    rms : dict
        The rms error ``before`` and ``after`` the fit, on ``held_out`` rows, and on contiguous
        ``held_out_blocks`` of rows, in mm, pixels or degrees.
    bound : dict
        The error of ``position`` (mm) and ``orientation`` (degrees) that 95 % of new poses will be within.
    effects : list of dict
        The fitted effects, such as backlash and sag, each with its ``name``, ``joint`` and ``size``.
    free : int
        The number of machine parameters that were fitted.
    rank : int
        The number of independent combinations of those parameters that the measurements determine.
    simulated : bool
        Whether any of the measurements came from a simulation.

    See Also
    --------
    check : Test the result on new measurements.
    compare : Compare it with another result.
    export : Write the calibrated geometry in a controller's format.

    Examples
    --------
    >>> result = calib.fit("sample_data/orthoglide/machine.toml", "sample_data/orthoglide/before.csv")
    >>> result.verdict
    'good'
    >>> {key: round(error, 2) for key, error in result.rms.items()}
    {'before': 0.32, 'after': 0.14, 'held_out': 0.22, 'held_out_blocks': 0.23}
    >>> result.parameters.loc[["offset_x", "offset_z"]].round(1)
              nominal  value  std unit status
    name
    offset_x    310.2  310.0  0.7   mm   weak
    offset_z    310.2  309.4  0.7   mm   weak
    """

    machine: Machine
    nominal: Machine
    covariance: pd.DataFrame
    residuals: pd.DataFrame
    accuracy: pd.DataFrame
    _record: Record
    _inputs: dict[str, bytes]
    # JPEG pictures of the legs with their edges drawn in. Only report.html keeps them, so a loaded result has none.
    _pictures: dict[str, bytes] = field(default_factory=dict)

    _NOTEBOOK_CELLS = GEOMETRY_CELLS

    @property
    def parameters(self) -> pd.DataFrame:
        """The machine's parameters, as a table with one row for each, indexed by name.

        `nominal` is the value that the fit started from, `value` is the calibrated value, and `std` is the
        posterior standard deviation. All three are in the row's `unit`. The `std` includes any doubt about where
        the base and platform frames are, so it can be larger than the σ in the printed summary.

        `status` compares that σ with the prior, which is the tolerance on the drawing's value. A parameter is
        'identified' if under half of the prior σ is left, 'undetermined' if over nine tenths is left, and 'weak' in
        between. A parameter that was not fitted is 'fixed', and has a `std` of zero.
        """
        return self._parameter_table()

    @property
    def bound(self) -> Record:
        """The error that 95 % of new poses in the measured region will be within, as a dictionary.

        `position` is in mm and `orientation` in degrees. Each is None if it cannot be had: the orientation has a bound
        only if it was measured or the fit is judged by it, angles alone give none for the position, and a result that
        is rejected or not validated has none. The bound includes the instrument's noise and what the model lacks.
        `region` has the lowest and highest measured value of each coordinate. docs/trust.md explains the other keys.
        """
        older = {"position": None, "orientation": None, "why_not": "the result was made by an older release"}
        return self.to_dict().get("bound", older)

    @property
    def effects(self) -> list[Record]:
        """The effects that were fitted beyond the rigid geometry, as a list of dictionaries. It is empty by default.

        Each has its `name`, its `joint` (None for the whole machine), and its `size` with `std` and `unit`. `gain` is
        by how much it lowers the rms error of held-out blocks. `alike` lists effects that the measurements cannot tell
        from it. docs/effects.md explains the other keys.
        """
        return list(self.to_dict().get("effects", []))

    @property
    def _workspace_readings(self) -> Array:
        """The joint readings (samples, joints) at the samples of the workspace, in mm or degrees."""
        return self.accuracy.filter(regex="^joint_").to_numpy(float)

    def __repr__(self) -> str:
        return fit_summary(self._record)

    def _repr_html_(self) -> str:
        from calib.reports.html import geometry_view

        return geometry_view(self._record)

    def plot_errors(self) -> "Figure":
        """Plot each measured row's error before and after the calibration.

        Returns
        -------
        matplotlib.figure.Figure
            One panel for each table, with the error against the line in the file. Outliers are marked with a cross.
            Jupyter shows the figure as it is; elsewhere, call its ``savefig``.

        Examples
        --------
        >>> result = calib.fit("sample_data/orthoglide/machine.toml", "sample_data/orthoglide/before.csv")
        >>> figure = result.plot_errors()
        >>> figure.axes[0].get_ylabel()
        'error [mm]'
        >>> figure.savefig("errors.png")
        """
        from calib.reports.figures.fit import errors_figure

        return errors_figure(self._record, self.residuals)

    def plot_accuracy(self) -> "Figure":
        """Map the uncertainty of the tool over the workspace.

        The colour of each sample is the ``position_std`` of `accuracy`, in mm. If the tool only rotates, or only its
        angles were measured, it is the ``orientation_std`` in degrees. Triangles are samples outside the
        measured region, and crosses are the measured poses.

        Returns
        -------
        matplotlib.figure.Figure
            Up to three views of the workspace: x-y, x-z and roll-pitch, as far as the machine moves in them.
            Jupyter shows the figure as it is; elsewhere, call its ``savefig``.

        Examples
        --------
        >>> result = calib.fit("sample_data/orthoglide/machine.toml", "sample_data/orthoglide/before.csv")
        >>> result.plot_accuracy().savefig("accuracy.png")
        """
        from calib.reports.figures.fit import accuracy_figure

        return accuracy_figure(self._record, self.accuracy, self.residuals)

    def plot_parameters(self) -> "Figure":
        """Plot each free parameter's change from its nominal value, with its 95 % interval.

        The intervals use the σ of the printed summary, which leaves out any doubt about where the frames are.

        Returns
        -------
        matplotlib.figure.Figure
            One panel for each unit. A marker's colour and shape show the parameter's status.
            Jupyter shows the figure as it is; elsewhere, call its ``savefig``.

        Examples
        --------
        >>> result = calib.fit("sample_data/orthoglide/machine.toml", "sample_data/orthoglide/before.csv")
        >>> result.plot_parameters().savefig("parameters.png")
        """
        from calib.reports.figures.fit import parameters_figure

        return parameters_figure(self._record)

    def plot_residuals(self, by: ResidualAxis = "joint", table: int = 1) -> "Figure":
        """Plot one table's residuals, which are predicted minus measured values.

        Noise alone shows no pattern. A pattern points to something that the model lacks, such as backlash or drift.
        Outliers are not drawn.

        Parameters
        ----------
        by : {'joint', 'pose', 'time'}, default 'joint'
            What to plot the residuals against: each joint's reading, each coordinate of the tool's pose that varies, or
            the time. For a table without times, 'time' uses the line in the file.
        table : int, default 1
            The number of the table, counted from 1 in the order in which the tables were given to `fit`.

        Returns
        -------
        matplotlib.figure.Figure
            One panel for each joint or coordinate; against time, one panel for each unit of the residuals.
            Jupyter shows the figure as it is; elsewhere, call its ``savefig``.

        Raises
        ------
        InputError
            If there is no such table, or `by` is not one of the three choices.

        Examples
        --------
        >>> result = calib.fit("sample_data/orthoglide/machine.toml", "sample_data/orthoglide/before.csv")
        >>> figure = result.plot_residuals(by="joint")
        >>> [axes.get_xlabel() for axes in figure.axes]
        ['q1', 'q2', 'q3']
        """
        from calib.reports.figures.fit import residuals_figure

        return residuals_figure(self._record, self.residuals, by, table)

    def _stored_tables(self) -> dict[str, pd.DataFrame]:
        return {RESIDUALS_FILE: self.residuals, ACCURACY_FILE: self.accuracy}

    def _report_page(self) -> str:
        from calib.reports.html import geometry_page

        return geometry_page(self._record, self.residuals, self.accuracy, self._pictures)
