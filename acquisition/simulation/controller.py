"""The virtual machine's controller, which drives a machine with hidden geometric errors and effects."""

import json
import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any
from urllib.parse import quote, unquote

import numpy as np

from acquisition.devices.controllers.base import Controller
from acquisition.simulation.true_effects import OPTIONS, stated_conditions, true_effects
from calib.arrays import Array
from calib.errors import DeviceError, InputError
from calib.files.editing import replace_content
from calib.files.text import decode, read_bytes
from calib.formats.controllers.base import LoadedConfig, NamedValues
from calib.formats.export.controller_settings import CalibrationToExport
from calib.formats.export.lost_effects import geometry_alone, lost_effects_notes
from calib.model.effects.conditions import APPROACH, PAYLOAD, TEMPERATURE, Conditions
from calib.model.kinematics import Kinematics
from calib.model.machine_file import with_values
from calib.model.structure import Closure
from calib.motion.joint_travel import JointTravel

STATE_FILE = "virtual-machine.json"

# The σ of the simulated instruments' noise, by unit. Less flatters a dry run, and more hides the errors that it
# should find. Round values chosen by judgement, which docs/measuring.md states.
NOISE = {"mm": 0.01, "deg": 0.002}
# The σ of the hidden geometric errors, by unit, unless a parameter's prior is smaller. For a parameter without a
# unit it is relative. Smaller errors drown in the noise, and larger ones put poses out of reach. Round values
# chosen by judgement.
_HIDDEN_ERRORS = {"mm": 1.0, "deg": 0.2, "": 0.001}
# A stored true geometry belongs to the machine file if every parameter is within this many prior σ of the file's
# value. Less could reject a genuine draw, and more could adopt another machine's state. Chosen by judgement, far
# beyond any likely draw.
_SAME_MACHINE_SIGMAS = 8
# Fixed-point iterations that bring the true tool to the surface. Each shrinks the miss by the relative error of the
# geometry, so a few reach far below the noise and more only cost time. Chosen by judgement.
_PROBE_ITERATIONS = 4


def virtual_url_beside(folder: Path, seed: int, hidden: Mapping[str, Any] | None = None) -> str:
    """Return the URL of the virtual machine whose state file lies next to a result folder.

    `hidden` is a journal's entry on the true effects, the payload and the temperature.
    """
    options = "".join(
        f"&{key}={quote(str(value))}" for key, value in (hidden or {}).items() if key in OPTIONS
    )
    path = str(Path(os.path.normpath(folder.absolute())).parent / STATE_FILE)
    return f"virtual:{path.replace('%', '%25').replace('?', '%3F')}?seed={seed}{options}"


class VirtualController(Controller):
    """A simulated controller and its machine, named as virtual:FILE?seed=N.

    There are two geometries. The controller turns commanded poses into joint values with the geometry that it runs.
    The tool then goes where `truth` puts it, which is the nominal geometry plus errors drawn from the seed. `state`
    holds the true joint values.

    The controller knows nothing of effects. The true joints lag, sag and wander by those of the machine file, or by
    those in the file that the option `effects` names. The options `payload` and `temperature` hold for the whole run.

    FILE keeps both geometries once one has been written, separately for each machine and seed.
    """

    title, options = "The virtual machine", ("seed", *OPTIONS)
    is_simulated = True
    resolution = 1e-8  # nothing is rounded, so this only has to exceed floating-point error
    surface = 0.0  # the z of the probed surface, in mm

    def connect(self) -> None:
        self.seed = int(abs(self.address.number("seed", 0, positive=False)))
        self._file, self._key = (
            Path(unquote(self.address.place) or STATE_FILE),
            f"{self.machine.name}, {self.machine.kind}, seed {self.seed}",
        )
        nominal, rng = self.machine.kinematics.parameters, np.random.default_rng(self.seed)
        errors = {
            name: min(p.sigma, _HIDDEN_ERRORS[p.unit] * (1 if p.unit else abs(p.value) or 1))
            * rng.normal()
            * (not p.fixed)
            for name, p in self.machine.settings.items()
        }
        self._state: dict[str, Any] = {
            "truth": {name: nominal[name] + errors[name] for name in nominal},
            "running": dict(nominal),
            "writes": 0,
        }
        if self._is_this_machine(stored := self._stored().get(self._key, {})):
            self._state = stored
        self.truth, self._running = self._kinematics("truth"), self._kinematics("running")
        self._effects = replace(true_effects(self.address, self.machine), kinematics=self.truth)
        self.stated_conditions = stated_conditions(self.address, self.machine)
        self.seed_step(0)
        self.home()

    def _stored(self) -> dict:
        """Return the content of the state file, or an empty dict if there is no file yet."""
        try:
            return (
                dict(json.loads(decode(read_bytes(self._file), str(self._file))))
                if self._file.exists()
                else {}
            )
        except (ValueError, TypeError):
            raise InputError(
                "is not a virtual machine's file", "Remove it, or name another.", str(self._file)
            ) from None

    def _is_this_machine(self, stored: dict) -> bool:
        """Return whether a stored state suits the machine file, which may have been edited since."""
        truth, settings = stored.get("truth", {}), self.machine.settings
        return truth.keys() == settings.keys() and all(
            abs(truth[name] - p.value) < _SAME_MACHINE_SIGMAS * p.sigma for name, p in settings.items()
        )

    def _kinematics(self, which: str) -> Kinematics:
        return with_values(self.machine, self._state[which]).kinematics

    def seed_step(self, step: int) -> None:
        """Seed the noise for a step, so that a resumed run gives the same readings as an unbroken one."""
        self._rng = np.random.default_rng([self.seed, self._state["writes"], step])

    def noise(self, unit: str) -> float:
        """Return one draw of an instrument's noise in `unit`, which is 'mm' or 'deg'."""
        return NOISE[unit] * self._rng.normal()

    def home(self) -> None:
        self.put_at(self._running.home_pose())

    def put_at(self, pose: Array, directions: Array | None = None) -> None:
        """Put the machine at `pose`, as if its joints had come in these `directions` or stood amid their play."""
        self._travel = JointTravel.at(self._running, self.axes, pose, directions)
        self.move(pose, 0, 0)

    def move(self, pose: Array, feed: float, seconds: float) -> None:
        if APPROACH in self._effects.needed_conditions:
            self._travel = self._travel.moved_to(pose)
        payload, temperature = np.array(
            [[self.stated_conditions.get(n, np.nan)] for n in (PAYLOAD, TEMPERATURE)]
        )
        self._conditions = Conditions(self._travel.directions[None], payload, temperature)
        commanded = self._running.inverse(pose[None], self.axes)
        self.state = self._effects.true_states(commanded[:, : self.truth.sensed], commanded, self._conditions)
        if np.isnan(self.state).any():
            raise DeviceError("the move is out of reach", "Make the workspace smaller.", self.address.name)
        self._pose = pose.copy()

    def pose(self) -> Array:
        return self._pose

    def joints(self) -> Array:
        noise = [
            self.noise(self.machine.structure.units[name]) * bool(self.truth.redundancy)
            for name in self.machine.joints
        ]
        return self._effects.readings_at(self.state, self._conditions)[0] + noise

    def true_pose(self) -> Array:
        """Return the pose (6,) at which the tool really is."""
        return self._effects.grown(self.truth.poses(self.state), self._conditions)[0]

    def true_ends(self, rods: Sequence[Closure]) -> Array:
        """Return where the two ends of the `rods` really are in the base frame, (rods, 2, 3)."""
        return self.truth.place(self.state).ends(rods)[0] * (1 + self._effects.growth(self._conditions)[0])

    def probe(self, start: Array, depth: float) -> Array:
        surface, above = self.surface + self.noise("mm"), self._travel
        # Backlash makes the first step miss, since the joints may reverse as the plunge begins.
        for _ in range(_PROBE_ITERATIONS + (APPROACH in self._effects.needed_conditions)):
            self._travel = above  # Each try stands for the one plunge, so stepping back up is no reversal.
            self.move(self._pose + np.eye(6)[2] * (surface - self.true_pose()[2]), 0, 0)
        return self._pose

    def stop(self) -> bool:
        """Do nothing, since a simulated move is over when its call returns."""
        return False

    def read_geometry(self) -> LoadedConfig:
        return LoadedConfig(self.machine.kind, dict(self._running.parameters))

    def write_geometry(self, reading: LoadedConfig, settings: NamedValues) -> None:
        self._state |= {"running": settings, "writes": self._state["writes"] + 1}
        replace_content(self._file, json.dumps(self._stored() | {self._key: self._state}, indent=1).encode())
        self._running = self._kinematics("running")

    def parameters_from_settings(self, reading: LoadedConfig) -> NamedValues:
        return reading.settings

    def settings_for(
        self, subject: CalibrationToExport, reading: LoadedConfig
    ) -> tuple[NamedValues, list[str]]:
        if not subject.machine.effects:
            return dict(subject.machine.kinematics.parameters), []
        target = subject.target()
        values, cost = geometry_alone(target, subject.fixed)
        return values, lost_effects_notes(target, cost)
