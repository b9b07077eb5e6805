"""`DynamicsResult`, the public result of a dynamics identification."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from calib.arrays import Array
from calib.dynamics.regressor import Regressor
from calib.errors import listing
from calib.files.records import Record
from calib.model.machine import Machine
from calib.reports.notebook import DYNAMICS_CELLS
from calib.reports.text.dynamics import dynamics_summary
from calib.results.base import ResultBase
from calib.results.folder import FORCES_FILE

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# A joint has left the position in which it stood during the identification if it is further away than this share of
# a large move. A larger value misses changes of posture, and a smaller one warns of a servo's give. By judgement.
_POSTURE_SHARE = 0.01


@dataclass(frozen=True, eq=False, repr=False)
class DynamicsResult(ResultBase):
    """The result of a dynamics identification: masses, inertias and friction, and how far they can be trusted.

    `identify_dynamics`, `refit` and `load_result` return a `DynamicsResult`; do not construct one yourself. Printing it
    gives a summary, and Jupyter shows it as HTML. The drives' forces reveal only certain sums of the physical
    parameters. Those sums are called base parameters, and each is named after its first term.

    Attributes
    ----------
    machine : Machine
        The machine whose dynamics were identified, unchanged. The identified values are in `parameters`.
    parameters : pandas.DataFrame
        One row for each base parameter or friction parameter, indexed by name. The columns are ``nominal``, ``value``,
        ``std``, ``unit``, ``status`` and ``stands_for``.
    covariance : pandas.DataFrame
        The covariance of the `rank` fitted parameters, with their names as index and as columns. Each element is in the
        product of the two parameters' units.
    forces : pandas.DataFrame
        One row for each sample of the filtered and decimated log; for a periodic log, of its averaged period. A joint's
        cells are NaN where its samples were left out, as at rest or in saturation. Forces are in N for a prismatic
        joint and in N·m for a revolute one. The columns are:

        - ``t``: the time in s.
        - ``rate_NAME``: each joint's rate, in m/s or rad/s.
        - ``measured_NAME``, ``predicted_NAME``: the force in the log, and the force that the model predicts.
        - ``friction_NAME``: the measured force minus all that the model predicts besides this drive's friction.
        - ``log``: only with several logs, the place of the sample's log in ``to_dict()["logs"]``, from 1.
    verdict : {'good', 'weak', 'rejected'}
        How far the result can be trusted.
    warnings : list of dict
        The reasons for the verdict, each with ``code``, ``message``, ``mend`` (how to fix it) and ``verdict``.
    outliers : list of dict
        Always empty, because an identification does not look for outliers.
    rms : dict
        The rms force error ``before`` and ``after`` the fit, and on ``held_out`` blocks of time, in N or N·m.
        ``to_dict()["drives"]`` has the errors of each drive.
    free : int
        The number of fitted parameters, plus those that the log could not determine separately.
    rank : int
        The number of fitted parameters.
    simulated : bool
        Whether the log came from a simulation.

    See Also
    --------
    predict : Compute the forces of another motion.
    check : Test the result on another log.
    compare : Find a payload from two results.

    Examples
    --------
    >>> machine = "sample_data/orthoglide/machine.toml"
    >>> log = acquisition.measure_dynamics(machine, "recording", simulate=True)
    >>> result = calib.identify_dynamics(machine, log)
    >>> result.verdict, result.simulated
    ('good', True)
    >>> result.parameters.loc[["mass_platform", "coulomb_q1"], ["value", "unit", "status"]].round(1)
                   value unit      status
    name
    mass_platform    2.4   kg  identified
    coulomb_q1       3.7    N  identified
    >>> list(result.forces.columns[:5])
    ['t', 'rate_q1', 'measured_q1', 'predicted_q1', 'friction_q1']
    """

    machine: Machine
    covariance: pd.DataFrame
    forces: pd.DataFrame
    _record: Record
    _inputs: dict[str, bytes]

    _NOTEBOOK_CELLS = DYNAMICS_CELLS

    @property
    def parameters(self) -> pd.DataFrame:
        """The base parameters and friction parameters, as a table with one row for each, indexed by name.

        `value` is the estimate and `std` is its standard deviation. `nominal` is the value by the machine file, or
        NaN if the file does not give it. All three are in the row's `unit`, which is an SI unit. Inertial values
        are taken about the origin of the body's frame. `stands_for` gives the sum of physical parameters that a
        base parameter represents.

        `status` is 'identified' if the value lies more than 4 σ from zero, and otherwise 'weak'. It is
        'undetermined' if the log cannot separate the parameter from another, or if noise hides it. A parameter that
        was dropped for either reason has a value of zero. One of which the logs show nothing, such as the friction
        of a joint that stood still, has the value NaN.
        """
        return self._parameter_table("stands_for")

    @property
    def _regressor(self) -> Regressor:
        """The regressor of the identified model, rebuilt from the record so that a loaded result has one too."""
        return Regressor.from_stored(self.machine, self._record["options"]["friction"], self._record["model"])

    @property
    def _logged_units(self) -> dict[str, str]:
        """The unit in which each drive's force was logged, and is predicted. It may be that of a current."""
        return {joint: drive["unit"] for joint, drive in self._record["drives"].items()}

    def _coverage_cautions(self, readings: Array | None = None) -> list[str]:
        """Return sentences on what a fit of only some joints cannot say, of a motion with `readings` (rows, joints)."""
        cautions, joints = [], self.machine.joints
        if unknown := self._record.get("unknown_drives"):
            cautions.append(f"The forces of {listing(unknown)} were not identified, and are unknown.")
        margins = dict(zip(joints, _POSTURE_SHARE * self.machine.kinematics.joint_scales, strict=True))
        moved = [
            joint
            for joint, (low, high) in self._record.get("still_joints", {}).items()
            if readings is not None
            and np.abs(readings[:, joints.index(joint)] - (low + high) / 2).max()
            > (high - low) / 2 + margins[joint]
        ]
        if moved:
            cautions.append(
                f"This motion takes {listing(moved)} out of the posture that was identified. What that does to the "
                "other drives' forces is unknown, and is missing here."
            )
        return cautions

    def __repr__(self) -> str:
        return dynamics_summary(self._record)

    def _repr_html_(self) -> str:
        from calib.reports.html import dynamics_view

        return dynamics_view(self._record)

    def plot_forces(self) -> "Figure":
        """Plot each drive's measured and predicted force against time, with their difference.

        Both forces are filtered alike. Of a long log, only the start is drawn.

        Returns
        -------
        matplotlib.figure.Figure
            One panel for each drive, in N or N·m.
            Jupyter shows the figure as it is; elsewhere, call its ``savefig``.

        Examples
        --------
        >>> machine = "sample_data/orthoglide/machine.toml"
        >>> log = acquisition.measure_dynamics(machine, "recording", simulate=True)
        >>> result = calib.identify_dynamics(machine, log)
        >>> result.plot_forces().savefig("forces.png")
        """
        from calib.reports.figures.dynamics import forces_figure

        return forces_figure(self._record, self.forces)

    def plot_friction(self) -> "Figure":
        """Plot each drive's friction against its rate, as measured and as modelled.

        The dots are the measured force minus everything else that the model predicts, and the line is the friction
        model. The filter rounds off the step that the dots make at zero rate.

        Returns
        -------
        matplotlib.figure.Figure
            One panel for each drive, in N against m/s or in N·m against rad/s.
            Jupyter shows the figure as it is; elsewhere, call its ``savefig``.

        Examples
        --------
        >>> machine = "sample_data/orthoglide/machine.toml"
        >>> log = acquisition.measure_dynamics(machine, "recording", simulate=True)
        >>> result = calib.identify_dynamics(machine, log)
        >>> result.plot_friction().savefig("friction.png")
        """
        from calib.reports.figures.dynamics import friction_figure

        return friction_figure(self._record, self.forces, self._regressor)

    def plot_spectra(self) -> "Figure":
        """Plot the amplitude spectra of each drive's measured force and of its residual.

        A flat residual is noise. A residual that follows the force points to something that the model lacks.

        Returns
        -------
        matplotlib.figure.Figure
            One panel for each drive, in N or N·m against Hz, up to the cutoff frequency.
            Jupyter shows the figure as it is; elsewhere, call its ``savefig``.

        Examples
        --------
        >>> machine = "sample_data/orthoglide/machine.toml"
        >>> log = acquisition.measure_dynamics(machine, "recording", simulate=True)
        >>> result = calib.identify_dynamics(machine, log)
        >>> result.plot_spectra().savefig("spectra.png")
        """
        from calib.reports.figures.dynamics import spectra_figure

        return spectra_figure(self._record, self.forces)

    def _stored_tables(self) -> dict[str, pd.DataFrame]:
        return {FORCES_FILE: self.forces}

    def _report_page(self) -> str:
        from calib.reports.html import dynamics_page

        return dynamics_page(self._record, self.forces, self._regressor)
