"""The base class of the guided procedures, and the small types that they exchange with a session."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import asdict, dataclass, field
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pandas as pd

from acquisition.routines.bench import Bench, Row
from acquisition.safety.guard import Guard
from calib.arguments import is_number
from calib.arrays import Array
from calib.errors import CalibError, InputError
from calib.identify.options import Options
from calib.measurements import bind
from calib.measurements.base import MeasurementOptions
from calib.model.commanded_poses import POSE_UNITS
from calib.model.effects.conditions import APPROACH, PAYLOAD, TEMPERATURE
from calib.model.machine import Machine
from calib.motion.joint_travel import approach_columns
from calib.tables.table import Table
from calib.trust.reading_check import suspect_miss_of_last_row

# A gauge has slipped if two readings at the same pose differ by more than this, in mm. A smaller value blames the
# gauge for noise and backlash, and a larger one lets a slip into the fit. Chosen by judgement: it is about four σ
# of the difference between two readings with 0.01 mm of noise each.
SLIP_TOLERANCE = 0.06
# How many earlier rows a new reading is checked against. Fewer rows predict the reading less sharply, and more make
# the operator wait at every step. Chosen by judgement; it covers a whole run of any default length.
_RECENT_ROWS = 60
# The most poses or repeats in one run, as docs/conventions.md states. A higher limit lets a mistyped count start
# very long planning and measuring, and a lower one refuses real runs. A round value chosen by judgement.
_MOST_POSES = 300


@dataclass(frozen=True, eq=False)
class Step:
    """One stop of a procedure, at which one row is read.

    `title` is shown to the operator. `pose` (6,) is the commanded pose, or None if the operator chooses it. Steps
    with the same `block` share one placement of the instrument, and so one zero. `labels` are extra columns for the
    step's row in the table. `via` is the pose from which the last move to `pose` must start, if that matters.
    """

    title: str
    pose: Array | None
    block: str = ""
    labels: dict[str, str] = field(default_factory=dict)
    via: Array | None = None

    @classmethod
    def from_row(cls, row: Row) -> "Step":
        """Return the step that `as_row` gave."""
        pose, via = (None if row.get(key) is None else np.array(row[key]) for key in ("pose", "via"))
        return cls(row["title"], pose, row["block"], row["labels"], via)

    def as_row(self) -> Row:
        """Return the step as plain data for the journal."""
        row = {"title": self.title, "pose": None, "block": self.block, "labels": dict(self.labels)}
        return row | {
            key: pose.tolist() for key, pose in (("pose", self.pose), ("via", self.via)) if pose is not None
        }


class Ending(NamedTuple):
    """The end of a run that measures to a required accuracy: why it stopped, and whether that accuracy was met."""

    why: str
    met: bool


class Doubt(NamedTuple):
    """The reason why a reading is suspect.

    `slipped` means that the gauge may have moved, which makes the block's earlier readings suspect too.
    """

    why: str
    slipped: bool = False


# The steps that have been measured, each with its reading.
MeasuredSteps = Sequence[tuple[Step, Row]]


@dataclass
class Routine(ABC):
    """A guided procedure: the steps to take, what to read at each, and the table that results.

    The dataclass fields are the procedure's own options. They are stored by name in journals and job files.

    A run calls `plan`, `connect`, `require` and `paths` before anything moves. For each step, the session then
    calls `set_up` or `go_to`, followed by `read` and `doubt`. At the end, `table` collects the rows.

    The key 'gauge' in a row is special. It holds a reading from a zero that can be lost, and the session restores
    that zero after a break.
    """

    name: ClassVar[str]  # as in 'calib measure NAME'
    kind: ClassVar[str | None] = None  # the measurement type; None if it follows from the table's columns
    gauge_column: ClassVar[str] = ""  # the table's column for a row's 'gauge' value
    zeroed_at_first_step: ClassVar[bool] = False  # whether the gauge must be placed at its block's first step

    @abstractmethod
    def plan(self, guard: Guard, simulated: bool, options: Options) -> list[Step]:
        """Return the steps. Each move between them must be checked with `guard` here, or be listed by `paths`."""

    @abstractmethod
    def read(self, step: Step, bench: Bench) -> Row:
        """Return the joint values and the instruments' readings, with the machine standing at `step`."""

    def stored_options(self) -> Row:
        """Return the options for a journal or a job. `both_sides` is left out unless it is set, as in older files."""
        return {name: value for name, value in asdict(self).items() if value or name != "both_sides"}

    def for_dry_run(self, machine: Machine) -> Machine:
        """Return the machine, with made-up values for anything that a dry run needs and its file lacks."""
        return machine

    def connect(self, bench: Bench, resources: ExitStack) -> None:  # noqa: B027 (most need only the gauges)
        """Open any instrument other than the gauges, and register it with `resources` to be closed."""

    def require(self, bench: Bench) -> None:
        """Raise InputError, before anything moves, if the gauges or the controller do not suit the procedure."""
        if len(bench.gauges) != 1:
            raise InputError(f"{self.name} takes one gauge, not {len(bench.gauges)}", "Name one.")

    def gauge_quantities(self, bench: Bench) -> list[str]:
        """Return what each gauge reads: 'mm' for a length or 'deg' for an angle. It is empty if none is read."""
        return ["mm"] * len(bench.gauges) if self.gauge_column else []

    def zeroed_columns(self, bench: Bench) -> dict[str, float]:
        """Return the keys of a row whose zero can be lost in a break, each with the least shift that is corrected.

        A smaller shift is only noise. Correcting for it would add that noise to every later reading.
        """
        return {"gauge": SLIP_TOLERANCE / 2} if self.gauge_column else {}

    def can_read_again(self, step: Step, bench: Bench) -> bool:
        """Return whether a suspect reading can be repeated without asking the operator.

        A typed one cannot: with piped input, reading again would use up the next step's line.
        """
        return not self.is_typed(bench)

    def origin(self) -> str:
        """Return the name of the file or frame that the last reading came from, if it has one."""
        return ""

    def instrument_notes(self) -> dict[str, Row]:
        """Return what the journal must hold about any instrument other than the gauges, by its name."""
        return {}

    def needs_operator(self, bench: Bench) -> bool:
        """Return whether someone must place an instrument between moves."""
        return False

    def step_count_text(self, steps: list[Step]) -> str:
        """Return the number of steps as text for the operator, such as '40' or 'at most 40'."""
        return str(len(steps))

    def substitute_for(self, step: Step, bench: Bench) -> Step | None:
        """Return a step to take in place of one that the controller has declined, if there is one."""
        return None

    def next_step(self, steps: list[Step], done: MeasuredSteps, bench: Bench) -> Step | Ending | None:
        """Decide how to go on once every planned step is taken.

        A procedure that plans as it goes returns another step, or an Ending. Any other procedure returns None.
        """
        return None

    def paths(self, steps: list[Step], bench: Bench) -> list[tuple[list[Array], bool]]:
        """Return the paths that `plan` could not check, each with a flag for whether it must stay in the workspace."""
        return []

    def fit_options(self) -> dict[str, Any]:
        """Return the keywords that `calib.fit` needs for this procedure's table."""
        return {}

    def is_typed(self, bench: Bench) -> bool:
        """Return whether the operator types at every step, and so needs no extra prompt at which to go back."""
        return bench.gauges[0].typed

    def stop_at(self, step: Step, bench: Bench) -> Array | None:
        """Return the pose at which the machine stands before and after the reading of a step."""
        return step.pose

    def go_to(self, step: Step, bench: Bench) -> None:
        """Move to a step, with the instruments attached."""
        if step.pose is not None:
            bench.mover.move_through([step.pose])

    def set_up(self, step: Step, bench: Bench, again: bool) -> None:
        """Move to `step` and have the instrument of its block placed.

        `again` is true if the block already has readings, as after a pause.
        """
        self.go_to(step, bench)

    def describe_reading(self, row: Row) -> str:
        """Return a short description of a reading for the operator."""
        return (
            f"{row['gauge']:z.3f} mm"
            if "gauge" in row
            else ", ".join(
                f"{k} {v:z.3f}"
                for k, v in row.items()
                if not k.endswith(APPROACH) and k not in ("t", PAYLOAD, TEMPERATURE)
            )
        )

    def table(self, done: MeasuredSteps, machine: Machine) -> pd.DataFrame:
        """Return the measurements as a table, with the units in `attrs`. Time `t` counts from the first reading."""
        table = pd.DataFrame([step.labels | row for step, row in done]).rename(
            columns={"gauge": self.gauge_column}
        )
        if "t" in table:
            table["t"] = (table["t"] - table["t"].min()).round(3)
        # Rows from an older journal have no directions. If none is known, a fit does better by the rows' order.
        directions = table.reindex(columns=approach_columns(machine.kinematics)).astype(object).fillna("")
        table = table.drop(columns=directions.columns, errors="ignore")
        if (directions != "").any(axis=None):
            table = table.join(directions)
        units = POSE_UNITS | dict.fromkeys(("distance", "height", "reading"), "mm")
        units |= {"t": "s", PAYLOAD: "kg", TEMPERATURE: "degC"}
        units |= {joint: machine.structure.units[joint] for joint in machine.joints}
        table.attrs["units"] = {name: units[name] for name in table.columns if name in units}
        return table

    def doubt(self, step: Step, row: Row, done: MeasuredSteps, bench: Bench) -> Doubt | None:
        """Return a Doubt if no geometry within the priors explains both this reading and the recent ones."""
        table = Routine.table(self, [*done[-_RECENT_ROWS:], (step, row)], bench.machine)
        setting = MeasurementOptions(
            in_base_frame=self.fit_options().get("frame") == "base", first_attempt_only=True
        )
        try:
            measurement = bind(
                bench.machine, Table(table.drop(columns="t", errors="ignore")), setting, self.kind
            )
        except CalibError as error:
            return Doubt(error.cause) if error.line == len(table) + 1 else None
        if miss := suspect_miss_of_last_row(measurement):
            return Doubt(
                f"it is {miss:.2f} {measurement.unit} from what the other readings lead one to expect"
            )
        return None


def require_count(count: int, least: int, what: str = "count") -> None:
    """Raise InputError unless a number of poses or repeats is a whole number from `least` to the limit."""
    if not (is_number(count) and hasattr(count, "__index__") and least <= count <= _MOST_POSES):
        raise InputError(f"a {what} of {count} cannot be measured", f"Give {least} to {_MOST_POSES}.")
