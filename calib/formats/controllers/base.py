"""The interface that every controller's format implements, and helpers that the formats share.

Two words keep the two descriptions of a geometry apart. *Settings* are the controller's own numbers, under its own
names and in its own units. *Parameters* are those of one of our machine types, in mm and degrees. In this folder,
parameters have the legs in the controller's order, and every joint reads zero at its homing switch.
"""

import re
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, ClassVar

import pandas as pd

from calib.errors import InputError, listing
from calib.files.editing import ConfigFiles
from calib.formats.controllers.compensation import JointCompensation
from calib.formats.controllers.inventory import InventoryEntry, Notice
from calib.model.effects.kinds import Effect
from calib.model.machine import Machine

NamedValues = dict[str, float]  # settings or parameters, by name
# Facts that decide what the settings mean, such as a dialect or a unit. A machine file keeps them in [controller].
FormatContext = Mapping[str, Any]

LEGS = (1, 2, 3)
# A controller counts as running a machine file's geometry if no parameter, apart from the joint offsets, differs by
# more than this (mm or degrees). A smaller value would mistake rounding for a change, and a larger one would overlook
# an earlier update. The value is a round one, chosen by judgement.
SAME_GEOMETRY_TOLERANCE = 0.01
# Names are cut to this many characters, which keeps a comment line short but most names whole. Chosen by judgement.
_MAX_NAME_LENGTH = 60


@dataclass(frozen=True)
class ControllerModel:
    """The geometry that a controller can represent for one machine type, and how its settings describe it.

    parameter_groups: the parameters that the controller can adjust. Those in one group share a single value.
    to_settings: converts parameters to settings, rounded as the controller stores them.
    to_parameters: converts settings to parameters.
    built_in: values fixed in the firmware. They apply to parameters that are in no group. Any other parameter outside
        the groups is neutral (0, or 1 for a scale).
    azimuths: where the controller expects its legs, in degrees about z. It is empty if the legs need no matching.
    z_zero_at_cranks: whether the controller measures z from the axes of a rotary delta's cranks.
    """

    parameter_groups: Sequence[Sequence[str]]
    to_settings: Callable[[NamedValues], NamedValues]
    to_parameters: Callable[[NamedValues], NamedValues]
    built_in: NamedValues = field(default_factory=dict)
    azimuths: Sequence[float] = ()
    z_zero_at_cranks: bool = False


@dataclass
class LoadedConfig:
    """A configuration as the controller would load it.

    kind: the machine type.
    settings: the values that take effect.
    context: what else is needed to interpret the settings.
    machine_tables: further tables for the machine file, such as [joints], [home] and [workspace].
    warnings: what was assumed in reading the files.
    notices: the settings in force that our model leaves out, from the review of the format's inventory.
    earlier_settings: the values that settings had before an update, where a comment in the files records them.
    compensation: how each leg's motor is shifted from its joint's value. It is empty if the format has no such tables.
    """

    kind: str
    settings: NamedValues
    context: dict[str, Any] = field(default_factory=dict)
    machine_tables: dict[str, Any] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    earlier_settings: NamedValues = field(default_factory=dict)
    notices: list[Notice] = field(default_factory=list)
    compensation: Sequence[JointCompensation] = ()

    def messages(self, geometry_changes: bool) -> list[str]:
        """Return what the user must be told. What goes stale is left out unless the geometry is being replaced."""
        notices = [notice.message for notice in self.notices if geometry_changes or not notice.is_stale]
        return [*self.warnings, *notices]


@dataclass
class StoredMeasurements:
    """Measurements that a controller keeps among its configuration files, such as probed bed heights.

    tables: the tables by file name, each with its units in `attrs["units"]`.
    identifiable: the parameters that these measurements can determine, or None for no restriction.
    warnings: what the user should know about the measurements.
    """

    tables: dict[str, pd.DataFrame] = field(default_factory=dict)
    identifiable: list[str] | None = None
    warnings: list[str] = field(default_factory=list)


class ConfigFormat(ABC):
    """How one controller stores a machine's geometry, with methods to read, write and edit it.

    `name` is the format's name on the command line, and `title` is the controller's name in messages. `kinds` lists
    the machine types that the controller supports. `read` reviews each configuration against the `inventory`.
    """

    name: ClassVar[str]
    title: ClassVar[str]
    kinds: ClassVar[tuple[str, ...]]
    inventory: ClassVar[Sequence[InventoryEntry]] = ()
    # The usual rms misfit (mm) of the measurements that it stores, under the geometry stored with them. The default is
    # for a height map, which shows what an uncalibrated machine leaves; a round value chosen by judgement.
    usual_misfit: ClassVar[float] = 0.2
    # Whether the joints of an imported machine read zero at their homing switches.
    counts_from_switch: ClassVar[bool] = True

    def model_for(self, kind: str, context: FormatContext) -> ControllerModel:
        """Return the controller's model of the machine type `kind`. Raise InputError if it has none."""
        if kind not in self.kinds:
            mend = "Correct the targets instead, with 'calib correct', or export to json."
            raise InputError(
                f"{self.title} has no model for the kind '{kind}', only for {listing(self.kinds)}", mend
            )
        return self._model_for(kind, context)

    @abstractmethod
    def _model_for(self, kind: str, context: FormatContext) -> ControllerModel:
        """Return the controller's model of a machine type that is known to be in `kinds`."""

    @abstractmethod
    def lines(self, kind: str, settings: NamedValues, context: FormatContext) -> list[str]:
        """Return the settings as lines of text in the controller's own syntax."""

    @abstractmethod
    def read(self, files: ConfigFiles, path: Path) -> LoadedConfig:
        """Return the configuration that the controller would load from `path` and the files that it includes."""

    @abstractmethod
    def edit(self, files: ConfigFiles, path: Path, settings: NamedValues, changed: set[str]) -> None:
        """Write each setting named in `changed` at the place where it takes effect. The edits stay in memory."""

    def edit_compensation(self, files: ConfigFiles, path: Path, wanted: Sequence[JointCompensation]) -> None:
        """Give each leg the `wanted` compensation, if `read` gives any. The edits stay in memory."""
        raise NotImplementedError

    def stored_measurements(self, files: ConfigFiles, path: Path) -> StoredMeasurements:
        """Return any measurements that are stored with the configuration."""
        return StoredMeasurements()

    def stored_mesh(self, files: ConfigFiles, path: Path, profile: str) -> StoredMeasurements:
        """Return the saved bed mesh named `profile` as the table "mesh.csv". Raise InputError if there is none."""
        raise InputError(
            f"a saved bed mesh is read only from Klipper's configuration, and this is {self.title}'s",
            "Import it without the mesh.",
            str(path),
        )

    def held_effects(self, machine: Machine, context: FormatContext) -> Sequence[Effect]:
        """Return those entries of `machine.effects` that the controller compensates, once it has the export.

        The geometry is refitted to make up for the other effects, and only those count in the cost.
        """
        return ()

    def unwritable_settings(self, context: FormatContext) -> set[str]:
        """Return the settings that this firmware takes only when it is compiled, so that `edit` cannot change them."""
        return set()

    def advice(self, kind: str, settings: NamedValues, context: FormatContext) -> list[str]:
        """Return sentences on what the user must know or do to bring the settings into effect.

        `context["imported"]` is the context that was recorded when the machine was imported from this controller. It
        has none of the import's entries if the machine came from elsewhere.
        """
        return []


def per_leg_groups(*stems: str) -> list[list[str]]:
    """Return groups that give every leg its own value: 'arm' gives [['arm1'], ['arm2'], ['arm3']]."""
    return [[f"{stem}{leg}"] for stem in stems for leg in LEGS]


def shared_groups(*stems: str) -> list[list[str]]:
    """Return groups in which the three legs share one value: 'arm' gives [['arm1', 'arm2', 'arm3']]."""
    return [[f"{stem}{leg}" for leg in LEGS] for stem in stems]


def by_leg(stem: str, values: Iterable[float]) -> NamedValues:
    """Return the values under names numbered by leg: 'arm' gives {'arm1': ..., 'arm2': ..., 'arm3': ...}."""
    return {f"{stem}{leg}": float(value) for leg, value in enumerate(values, start=1)}


def rounded(values: NamedValues, decimals: int) -> NamedValues:
    """Return the values rounded to `decimals` places, with any -0.0 turned into 0.0."""
    return {name: round(float(value), decimals) + 0.0 for name, value in values.items()}


def rod_height(arm: float, radius: float) -> float:
    """Return the vertical extent (mm) of a rod of length `arm` that spans the horizontal distance `radius`.

    On a linear delta, this is the height of a carriage above the centred tool.
    """
    if not 0 < radius < arm:
        raise InputError(
            f"an arm of {arm:g} mm cannot span a radius of {radius:g} mm", "Correct the geometry."
        )
    return (arm**2 - radius**2) ** 0.5


def sanitized_name(name: str) -> str:
    """Return a machine's name reduced to characters that are safe inside a comment in any exported language."""
    return " ".join(re.sub(r"[^A-Za-z0-9_.,-]", " ", name).split())[:_MAX_NAME_LENGTH] or "the machine"
