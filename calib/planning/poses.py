"""Planning the poses to measure at, and predicting the accuracy that they will give."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from calib.arguments import require_choice
from calib.arrays import Array
from calib.errors import InputError, counted
from calib.identify.options import Options
from calib.model.commanded_poses import ANGLES, POSE, POSE_UNITS
from calib.model.machine import Machine
from calib.model.region import Region, region_coordinates, sample_workspace
from calib.motion.jacobian import ToolJacobian
from calib.motion.task_priority import turn_towards_instrument
from calib.planning.candidate_poses import CandidatePoses, sample_candidate_poses
from calib.planning.optimal_design import PoseDesign, design_for
from calib.planning.synthetic_tables import span_partners
from calib.planning.visiting_order import short_tour
from calib.tables.table import Table

# The number of candidate poses. The time to plan grows with it, and fewer candidates cover the region's corners less
# well. A round value chosen by judgement, and stated in docs/methods.md.
_CANDIDATE_COUNT = 900
# The user is told if more than this share of [workspace] is unreachable. A smaller value reports clipped corners, and
# a larger one hides a wrong [workspace]. A round value chosen by judgement.
_NOTABLE_UNREACHABLE_SHARE = 0.02


@dataclass(frozen=True, eq=False)
class PosePlanner:
    """The planner of poses for measurements of type `kind` within `region`.

    `anchor` is where a draw wire is fixed. A probe touches at z = `height`, or else at the bottom of the region.
    """

    region: Region
    kind: str
    options: Options
    anchor: Sequence[float] | None = None
    height: float | None = None
    facing: Sequence[float] | None = None  # the position of an instrument that the tool should face
    angles: Sequence[str] = ANGLES  # what the instrument reads, for the type "orientation"

    @property
    def machine(self) -> Machine:
        """The machine that the plan is for."""
        return self.region.machine

    @cached_property
    def pool(self) -> CandidatePoses:
        """The candidate poses."""
        region = self.region
        if self.kind == "probe" and "z" in region.names:
            index, flat = region.names.index("z"), np.array(region.names) == "z"
            height = region.middle[index] - region.half_width[index] if self.height is None else self.height
            region = replace(
                region,
                middle=np.where(flat, height, region.middle),
                half_width=np.where(flat, 0, region.half_width),
            )
        pool = sample_candidate_poses(region, _CANDIDATE_COUNT)
        return (
            pool
            if self.facing is None
            else replace(pool, states=_facing_instrument(region, pool.states, np.array(self.facing)))
        )

    @cached_property
    def _workspace(self) -> Array:
        """The states over which the tool's error is averaged."""
        return sample_workspace(self.machine, self.pool.states).states

    def design(
        self, taken: Sequence[Table] = (), options: Options | None = None, kind: str = ""
    ) -> PoseDesign:
        """Return the design problem, given the tables already `taken`.

        `options` and `kind` replace the planner's own if they are given.
        """
        if not self.options.free_parameters(self.machine):
            raise InputError("no parameter is free", "Free some with --free.", self.machine.file)
        return design_for(
            self.machine,
            kind or self.kind,
            self.pool.states,
            self._workspace,
            options or self.options,
            taken,
            None if self.anchor is None else np.array(self.anchor),
            self.angles,
        )

    def ordered(self, chosen: Sequence[int]) -> list[int]:
        """Return the `chosen` candidates in an order that keeps the travel from the reference configuration short."""
        kinematics = self.machine.kinematics
        sensed, scales = slice(kinematics.sensed), kinematics.joint_scales
        return [
            chosen[n]
            for n in short_tour(
                kinematics.home[sensed] / scales, self.pool.states[list(chosen), sensed] / scales
            )
        ]

    def table(self, chosen: Sequence[int]) -> pd.DataFrame:
        """Return the joints and commanded poses of the `chosen` candidates. A span has columns for both its ends."""
        ends = (
            {"": np.array(chosen)}
            if self.kind != "span"
            else {"_a": np.array(chosen), "_b": span_partners(len(self.pool.states))[list(chosen)]}
        )
        machine = self.machine
        columns: dict[str, Array] = {}
        units: dict[str, str] = {}
        column_units = {joint: machine.structure.units[joint] for joint in machine.joints} | {
            f"goal_{n}": POSE_UNITS[n] for n in POSE
        }
        for suffix, rows in ends.items():
            states = self.pool.states[rows]
            values = np.hstack([states[:, : len(machine.joints)], machine.kinematics.poses(states)])
            columns |= {name + suffix: column for name, column in zip(column_units, values.T, strict=True)}
            units |= {name + suffix: unit for name, unit in column_units.items()}
        table = pd.DataFrame(columns)
        table.attrs["units"] = units
        return table


def angles_named(reads: str | Sequence[str]) -> tuple[str, ...]:
    """Return the angles in an argument such as 'roll,pitch', in its order. Raise InputError for any other word."""
    names = [
        word.strip().lower() for word in (reads.split(",") if isinstance(reads, str) else map(str, reads))
    ]
    for name in names or [""]:
        require_choice("angle", name, ANGLES)
    return tuple(dict.fromkeys(names))


def _facing_instrument(region: Region, states: Array, instrument: Array) -> Array:
    """Return the `states` with the tool rotated towards the instrument, as far as the region allows."""
    machine, sensed = region.machine, len(region.machine.joints)

    def allowed(states: Array) -> Array:
        joints = states[:, :sensed]
        values = joints if region.names == machine.joints else region_coordinates(machine, states)[1]
        points = (values - region.middle) / np.maximum(region.half_width, 1e-3)
        # The region must give the same joints for this pose. That keeps the branch, and excludes unsafe poses.
        same = np.abs(region.states(points)[:, :sensed] - joints).max(axis=1) < 1e-2
        return same & (np.abs(points) <= 1).all(axis=1) & machine.within_limits(states)

    turned = turn_towards_instrument(ToolJacobian(machine, POSE), states, instrument, allowed)
    # Many candidates end up nearly equal, so keep one in each cell of a grid.
    cells = (turned / machine.kinematics.scales * 20).round()
    return turned[np.sort(np.unique(cells, axis=0, return_index=True)[1])]


def predict_plan_accuracy(
    planner: PosePlanner, design: PoseDesign, chosen: list[int], criterion: str
) -> dict[str, Any]:
    """Return the tool's expected rms error for this plan and for other numbers of poses, with notes.

    Smaller plans are chosen greedily. Larger ones extend this plan up to a limit, and then count as repeats of it.
    """
    count = len(chosen)
    shorter: list[int] = []
    counts = sorted({max(1, round(count * share)) for share in (0.25, 0.5, 0.75)} - {count})
    for _ in range(max(counts, default=0)):
        shorter.append(design.best_next(shorter, criterion, lambda _: True))
    curve, longer = (
        {n: design.error(shorter[:n]) for n in counts} | {count: design.error(chosen)},
        list(chosen),
    )
    for total in (round(1.5 * count + 0.4), 2 * count, 4 * count):
        while len(longer) < min(total, 2 * count, count + 60):
            longer.append(design.best_next(longer, criterion, lambda _: True))
        curve[total] = design.error(longer, total / len(longer))
    notes = []
    if planner.pool.unreachable > _NOTABLE_UNREACHABLE_SHARE and planner.machine.workspace:
        notes.append(
            f"{planner.pool.unreachable:.0%} of [workspace] is out of reach, blocked, past a limit or "
            "nearly singular; the plan keeps out of it."
        )
    if undetermined_count := design.undetermined_count(chosen):
        notes.append(
            f"Too few poses: they leave {counted(undetermined_count, 'combination')} of the parameters unseen. "
            f"Plan at least {max(design.minimum_pose_count, count + 1)}."
        )
    return {
        "kind": planner.kind,
        "count": count,
        "judged_by": design.judged.name,
        "before": design.error([]),
        "error": curve[count],
        "curve": [{"count": n, "error": e} for n, e in curve.items()],
        "notes": notes,
    }
