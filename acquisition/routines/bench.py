"""The bench, which bundles everything that a routine works with during a run."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from acquisition.devices.controllers.base import Controller
from acquisition.devices.gauges.base import Gauge
from acquisition.devices.operator import Operator
from acquisition.safety.guard import Guard
from acquisition.safety.mover import Mover
from acquisition.simulation.controller import VirtualController
from acquisition.simulation.gauges import VirtualGauge
from calib.arrays import Array
from calib.errors import InputError
from calib.model.machine import Machine
from calib.motion.joint_travel import approach_cells, approach_columns

# What was read at one step, by column name.
Row = dict[str, Any]


@dataclass
class Bench:
    """The connected controller, gauges and operator of a run, and the folder of its journal.

    `machine` has the geometry that the controller is running, which may differ from the machine file's. `notes` holds
    what the journal knows about each instrument.
    """

    machine: Machine
    controller: Controller
    gauges: Sequence[Gauge]
    operator: Operator
    mover: Mover
    folder: Path
    notes: Mapping[str, Row] = field(default_factory=dict)

    @property
    def guard(self) -> Guard:
        """The guard that checks every path."""
        return self.mover.guard

    @property
    def virtual(self) -> VirtualGauge | None:
        """The simulated instrument in a dry run, or None on a real machine."""
        return next((gauge for gauge in self.gauges if isinstance(gauge, VirtualGauge)), None)

    def joints(self, pose: Array | None = None) -> Row:
        """Return the raw joint readings by name, at the present pose or at a `pose` that the controller reported.

        If the controller does not report its joints, or `pose` is given for a real controller, they come from the
        inverse kinematics of the geometry that it runs.
        """
        controller, kinematics = self.controller, self.machine.kinematics
        if "joints" not in controller.cannot and (pose is None or isinstance(controller, VirtualController)):
            values = controller.as_joint_readings(controller.joints(), self.machine)
        else:
            shown = controller.pose() if pose is None else pose
            values = kinematics.inverse(shown[None], controller.axes)[0]
        if np.isnan(values).any():
            raise InputError(
                "the machine file cannot reach the pose that is shown",
                "Check it, and the file.",
                self.machine.file,
            )
        return {
            name: round(float(value), 9) for name, value in zip(self.machine.joints, values, strict=False)
        }

    def conditions(self) -> Row:
        """Return the way in which each joint last moved, if the machine is driven, and what a dry run's URL states."""
        travel = self.mover.travel
        directions = approach_cells(travel.kinematics, travel.directions) if travel else {}
        return directions | (self.virtual.machine.stated_conditions if self.virtual else {})

    def put_back(self, pose: Array, row: Row) -> None:
        """Put a virtual machine at `pose`, with its joints' play as it was when `row` was read. A real one stays."""
        if self.virtual:
            cells = [row.get(name) for name in approach_columns(self.machine.kinematics)]
            directions = np.array([(cell == "+") - (cell == "-") for cell in cells], dtype=float)
            self.virtual.machine.put_at(pose, directions)
            self.mover.put_at(pose, directions)

    def set_up_by_hand(self, instruction: str, only_once: bool) -> None:
        """Tell the operator to place an instrument, and wait until that is done.

        `only_once` says that the instrument can be placed before the run starts. With --yes there is then no wait.
        """
        self.operator.tell(instruction)
        # With --yes, typed readings need no wait either: typing the next reading shows that the gauge is in place.
        if not (self.operator.yes and (only_once or self.gauges[0].typed or self.virtual)):
            self.operator.choose("  Enter when it is ready:", {"": "ready"})
