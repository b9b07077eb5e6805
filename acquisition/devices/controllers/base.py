"""The interface that every controller driver implements."""

from abc import ABC, abstractmethod
from dataclasses import replace
from typing import ClassVar, NamedTuple, Self

import numpy as np

from acquisition.devices.operator import Operator
from acquisition.devices.urls import Address
from calib.arrays import Array
from calib.errors import DeviceError, InputError
from calib.formats.controllers.base import ConfigFormat, LoadedConfig, NamedValues
from calib.formats.export.controller_settings import (
    CalibrationToExport,
    nearest_geometry_for_config,
    notices_from_import,
)
from calib.formats.export.nearest_geometry import NearestGeometry, settings_as_parameters
from calib.model.machine import Machine
from calib.model.region import independent_coordinates
from calib.model.rotations import RADIANS_PER_DEGREE

# Seconds that homing may take. A shorter limit fails a large or slow machine, and a longer one delays the report of
# a stuck axis. A round value chosen by judgement.
HOMING_TIME = 120.0
# The radius that converts a rotation to an arc length, as a fraction of the machine's size. A smaller radius lets
# rotations run faster and checks them at fewer points; a larger one slows them, and planning too. Chosen by judgement.
_LEVER_ARM = 0.3


class PointOutOfReach(DeviceError):
    """The firmware declined to probe a point. Nothing is wrong with the machine, so the step is skipped."""


class MotorPositions(NamedTuple):
    """Where the controller has its motors, in its own order of legs.

    `values` are in the terms of its kinematics, in mm or degrees: a carriage's height above the bed, a strut's whole
    length, or a crank's angle with our model's sign. `step` is their resolution.
    """

    values: Array
    step: float = 0.0


def move_length(machine: Machine, axes: Array, start: Array, end: Array) -> float:
    """Return the length in mm of a move in the coordinates of the mask `axes`, with rotations counted as arcs."""
    weights = np.repeat([1, _LEVER_ARM * machine.kinematics.size * RADIANS_PER_DEGREE], 3) * axes
    return float(np.linalg.norm((end - start) * weights))


class Controller(ABC):
    """A motion controller. A `with` block connects it and closes it.

    A pose is an array (6,) of x, y, z in mm and roll, pitch, yaw in degrees, in the controller's machine
    coordinates. Feeds are in mm/min. A method returns only once the controller has done what was asked, and raises
    DeviceError otherwise.

    Four abilities are optional: 'probe', 'joints' (reporting them), 'read' and 'write' (of the geometry). `cannot`
    maps each missing ability to a sentence for the user. `title` names the controller in messages, `options` lists
    the URL options that it takes, and `format` is the format of its geometry settings.
    """

    title: ClassVar[str]
    options: ClassVar[tuple[str, ...]] = ()
    format: ConfigFormat | None = None
    # Two values of a setting count as equal within this tolerance, in the setting's unit. Each driver sets it just
    # above the rounding error of its controller's replies. If it is smaller, a correct write fails the read-back.
    # If it is larger, real changes are overlooked. The default is a round value for drivers that read no geometry.
    resolution = 1e-6
    by_hand = False  # whether the operator makes the moves
    is_simulated = False
    stores_probe_offset = True  # False for a CNC controller, whose probe is mounted as the tool

    def __init__(self, address: Address, machine: Machine, operator: Operator) -> None:
        address.allow(self.options)
        self.address, self.machine, self.operator = address, machine, operator
        self.cannot: dict[str, str] = {}
        self._warned: set[str] = set()
        # The tool's height above a surface at the moment when the probe triggers, in mm.
        self.trigger_height = address.number("probe_z", 0.0, positive=False)
        # A mask (6,) of the pose coordinates that the controller commands.
        self.axes = independent_coordinates(machine.kinematics, tuple(machine.workspace))

    def __enter__(self) -> Self:
        try:
            self.connect()
        except BaseException:
            self.close()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def require(self, ability: str) -> None:
        """Raise InputError, with the reason, if this controller lacks the ability. Warn of what it assumes."""
        if ability in self.cannot:
            what = {"joints": "report joints", "read": "report its geometry", "write": "be sent a geometry"}
            raise InputError(
                f"{self.title} cannot {what.get(ability, ability)}", self.cannot[ability], self.address.name
            )
        if ability == "probe" and not self.stores_probe_offset and "probe_z" not in self.address.options:
            self.warn(
                "This firmware stores no probe offset, so the probe is taken to be the tool's own tip: on its axis, "
                "and triggering at height 0. If the tool is above the surface then, add ?probe_z=HEIGHT to the URL."
            )

    def warn(self, message: str) -> None:
        """Tell the operator of something that we assume or cannot allow for. Each message is told once."""
        if message not in self._warned:
            self._warned.add(message)
            self.operator.tell(f"Warning: {message}")

    def connect(self) -> None:  # noqa: B027 (some have nothing to connect to)
        """Open the link and check that the controller answers. Nothing moves."""

    def close(self) -> None:  # noqa: B027
        """Release the link."""

    @abstractmethod
    def home(self) -> None:
        """Home the joints for which that is safe. Leave bed levelling off, and the motors powered while idle."""

    def home_after_write(self) -> str:
        """Bring a new geometry into effect. Return '' if the machine is now homed, or else what the user must do."""
        self.home()
        return ""

    @abstractmethod
    def move(self, pose: Array, feed: float, seconds: float) -> None:
        """Move to `pose` in a straight line, and wait for up to `seconds` until the machine stands still.

        The feed limits rotations too: the move must take at least its `move_length` divided by `feed`.
        """

    @abstractmethod
    def pose(self) -> Array:
        """Return the tool pose that the controller reports. Coordinates outside `axes` are meaningless."""

    @abstractmethod
    def stop(self) -> bool:
        """Send the emergency stop, and return whether it could be sent.

        This must not raise, since it is called while another fault is handled.
        """

    def joints(self) -> Array:
        """Return the joint values that the controller reports, in mm or degrees."""
        raise NotImplementedError

    def motor_positions(self) -> MotorPositions | None:
        """Return where the motors stand now, or None if the controller does not say."""
        return None if "joints" in self.cannot else MotorPositions(self.joints())

    def as_joint_readings(self, values: Array, machine: Machine) -> Array:
        """Convert the controller's joint values or motor positions to the raw readings of `machine`.

        Its values include the offsets and scales of the geometry that it runs. The exception is a controller that
        reports joints but no geometry: the machine file must then be written for the values that it shows.
        """
        if "joints" not in self.cannot and (self.format is None or "read" in self.cannot):
            return values
        parameters, legs = machine.kinematics.parameters, range(1, values.shape[-1] + 1)
        offsets = [parameters.get(f"offset{n}", 0.0) + parameters.get("offset_all", 0.0) for n in legs]
        return (values - offsets) / [parameters.get(f"scale{n}", 1.0) for n in legs]

    def probe(self, start: Array, depth: float) -> Array:
        """Move down from the present pose `start`, by `depth` mm if the firmware lets us choose, until contact.

        Return the tool's pose at contact. Raise PointOutOfReach if the firmware declines to probe there.
        """
        raise NotImplementedError

    def probing_limit(self, start: Array, depth: float) -> tuple[float, str]:
        """Return the lowest z that `probe` would reach without contact, and the firmware's setting that decides it.

        The setting is '' if the firmware goes down by the `depth` that it is asked for.
        """
        return float(start[2] - depth), ""

    def read_geometry(self) -> LoadedConfig:
        """Return the geometry settings that the controller is running."""
        raise NotImplementedError

    def require_writable(self, reading: LoadedConfig, settings: NamedValues) -> None:  # noqa: B027
        """Raise before anything is changed if `settings` could not be stored, or could not take effect safely."""

    def write_geometry(self, reading: LoadedConfig, settings: NamedValues) -> None:
        """Replace the present geometry `reading` by `settings`, and store them so that they survive a restart."""
        raise NotImplementedError

    def write_config(self, reading: LoadedConfig, wanted: LoadedConfig) -> None:
        """Do as `write_geometry` does. A controller that has compensation tables writes those too."""
        self.write_geometry(reading, wanted.settings)

    def parameters_from_settings(self, reading: LoadedConfig) -> NamedValues:
        """Convert the controller's settings in `reading` to the parameters of the machine file."""
        assert self.format
        if reading.kind != self.machine.kind:
            raise self.address.error(
                f"it runs a {reading.kind}, not a {self.machine.kind}", "Name this machine's own file."
            )
        return settings_as_parameters(
            self.machine, self.format.model_for(reading.kind, reading.context), reading.settings
        )

    def machine_under(self, reading: LoadedConfig) -> Machine:
        """Return the machine of the machine file, as it behaves under the compensation tables in `reading`."""
        return self.machine

    def settings_for(
        self, subject: CalibrationToExport, reading: LoadedConfig
    ) -> tuple[NamedValues, list[str]]:
        """Return the settings that come closest to a calibrated machine, and notes on them for the user."""
        assert self.format
        held = nearest_geometry_for_config(subject, self.format, reading, self.address.name)
        return held.settings, self._notes_on(held, subject, reading)

    def config_for(
        self, subject: CalibrationToExport, reading: LoadedConfig
    ) -> tuple[LoadedConfig, list[str]]:
        """Return what `reading` is to become: the settings of `settings_for`, and any compensation tables."""
        settings, notes = self.settings_for(subject, reading)
        return replace(reading, settings=settings), notes

    def _notes_on(
        self, held: NearestGeometry, subject: CalibrationToExport, reading: LoadedConfig
    ) -> list[str]:
        assert self.format
        return [
            *reading.messages(geometry_changes=True),
            *notices_from_import(subject.machine, self.format, reading.notices),
            *held.notes,
            f"What it cannot hold, and rounding, cost {held.cost['rms']:.4f} mm rms.",
        ]

    def words(self, pose: Array, letters: str = "XYZABC", between: str = "") -> str:
        """Format the commanded coordinates of a pose as G-code words, such as 'X1.000 Y2.000 Z3.000'."""
        return " ".join(
            f"{k}{between}{v:z.3f}" for k, v, used in zip(letters, pose, self.axes, strict=True) if used
        )


def padded_pose(values: list[float]) -> Array:
    """Return a pose (6,) from its leading coordinates, with zeros for the rest."""
    return np.array([*values, 0, 0, 0, 0, 0, 0][:6], dtype=float)


def differing_keys(first: NamedValues, second: NamedValues, resolution: float) -> list[str]:
    """Return the keys whose values differ by more than `resolution`, or that only one of the two has."""
    return [
        key
        for key in first | second
        if not abs(first.get(key, np.inf) - second.get(key, -np.inf)) <= resolution
    ]
