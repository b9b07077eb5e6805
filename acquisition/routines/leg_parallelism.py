"""The leg-parallelism procedure of Pashkevich, Chablat, Wenger and Gomolitsky (2008).

On an ideal Orthoglide, a leg stays parallel to its slider while the tool moves along that slider's axis. A dial
gauge against the middle of the leg measures the deviation.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from acquisition.devices.gauges.base import Gauge
from acquisition.routines.base import SLIP_TOLERANCE, Doubt, MeasuredSteps, Routine, Step, require_count
from acquisition.routines.bench import Bench, Row
from acquisition.safety.guard import Guard
from calib.errors import InputError
from calib.identify.options import Options
from calib.measurements.leg_gauge import slider_travel
from calib.model.commanded_poses import AXES
from calib.model.machine import Machine
from calib.motion.joint_travel import approach_columns

# A reading further than this (mm) from the reading at the zero pose is questioned, since it would take geometric
# errors of centimetres. A smaller value questions a badly built machine, and a larger one lets typing errors
# through. A round value chosen by judgement.
_LARGEST_CHANGE = 3.0
_SKETCH = """
                       +{axis}
                        ^
                      [ | ]   gauge, on a stand that is fixed to the base
                        |
   slider {leg} [#]========o========( ) tool
                     middle of leg {leg}

  {verb} the gauge on the middle of leg {leg}, along {axis}, at about half its travel, and zero it.
  It must read more when the leg is pushed towards +{axis}."""


@dataclass
class LegParallelism(Routine):
    """Reads each leg along the two base axes across its travel.

    Each leg and axis is one block of steps. A block starts at the zero pose, and then visits the slider's max, its
    min and zero again, `repeats` times. The table's column `posture` names these three poses.
    """

    repeats: int = 3

    name, kind, gauge_column, zeroed_at_first_step = "leg-parallelism", "leg-gauge", "reading", True

    def plan(self, guard: Guard, simulated: bool, options: Options) -> list[Step]:
        require_count(self.repeats, 1, "number of repeats")
        machine, steps = guard.machine, []
        zero = machine.kinematics.home_pose()
        for rod in machine.structure.rods:
            travels = {limit: slider_travel(machine, rod, limit) for limit in ("max", "min")} | {
                "zero": np.zeros(3)
            }
            poses = {
                pose_name: (zero + np.append(travel, np.zeros(3))).round(2) + 0.0
                for pose_name, travel in travels.items()
            }
            guard.require([zero, poses["max"], poses["min"]])
            for axis in (
                AXES[index] for index in sorted(np.argsort(np.abs(travels["max"] - travels["min"]))[:2])
            ):
                block = f"leg {rod.name} along {axis}"
                for pose_name in ("zero", *("max", "min", "zero") * self.repeats):
                    steps.append(
                        Step(
                            f"{block}, posture {pose_name}",
                            poses[pose_name],
                            block,
                            {"leg": rod.name, "axis": axis, "posture": pose_name},
                        )
                    )
        if not steps:
            raise InputError(
                "the machine has no rods to put a gauge on", "Choose another procedure.", machine.file
            )
        self._blocks = list(dict.fromkeys(step.block for step in steps))
        return steps

    def require(self, bench: Bench) -> None:
        if len(bench.gauges) not in (1, len(self._blocks)):
            raise InputError(
                f"{len(bench.gauges)} gauges are named",
                f"Name one, or one for each of: {', '.join(self._blocks)}.",
            )

    def needs_operator(self, bench: Bench) -> bool:
        return len(bench.gauges) == 1

    def _gauge(self, step: Step, bench: Bench) -> Gauge:
        """Return the gauge for a step: its block's own gauge, or the single gauge that is moved between blocks."""
        return bench.gauges[self._blocks.index(step.block) % len(bench.gauges)]

    def set_up(self, step: Step, bench: Bench, again: bool) -> None:
        self.go_to(step, bench)
        if bench.virtual:
            rod = next(
                closure for closure in bench.machine.structure.closures if closure.name == step.labels["leg"]
            )
            bench.virtual.place_on_leg(rod, AXES.index(step.labels["axis"]))
        verb = "The zero may have been lost. Check" if again else "Put"
        bench.set_up_by_hand(_SKETCH.format(verb=verb, **step.labels), only_once=len(bench.gauges) > 1)

    def read(self, step: Step, bench: Bench) -> Row:
        return bench.joints() | {"gauge": self._gauge(step, bench).read()}

    def doubt(self, step: Step, row: Row, done: MeasuredSteps, bench: Bench) -> Doubt | None:
        """Question a reading that does not repeat, that never changes, or that is implausibly far from zero."""

        def earlier(pose_name: str) -> list[float]:
            return [r["gauge"] for s, r in done if s.block == step.block and s.labels["posture"] == pose_name]

        zeros, same = earlier("zero"), earlier(step.labels["posture"])
        if same and abs(change := row["gauge"] - float(np.median(same))) > SLIP_TOLERANCE:
            if step.labels["posture"] == "zero":
                return Doubt(
                    f"back at zero the gauge is off by {change:+.3f} mm, so it may have slipped", slipped=True
                )
            return Doubt(
                f"it differs by {change:+.3f} mm from the earlier reading at this posture", slipped=True
            )
        if step.labels["posture"] == "min" and not same and {*zeros, *earlier("max")} == {row["gauge"]}:
            return Doubt("it has not moved at all, so it may not be touching the leg", slipped=False)
        if zeros and abs(row["gauge"] - zeros[0]) > _LARGEST_CHANGE:
            return Doubt(f"it is {row['gauge'] - zeros[0]:+.2f} mm from the zero posture, which is very much")
        return None

    def table(self, done: MeasuredSteps, machine: Machine) -> pd.DataFrame:
        # Repeats share the model's error. As separate rows they would count as independent, so they are averaged.
        all_rows = super().table(done, machine)
        keys, directions = ["leg", "axis", "posture"], approach_columns(machine.kinematics)
        table = all_rows.groupby(keys, sort=False, as_index=False).agg(
            {
                name: _usual_direction if name in directions else "mean"
                for name in all_rows
                if name not in (*keys, "t")
            }
        )
        table.attrs["units"] = {name: unit for name, unit in all_rows.attrs["units"].items() if name != "t"}
        return table


def _usual_direction(cells: pd.Series) -> str:
    """Return the direction that is nearest to the mean of the repeats', or '' if that is the middle of the play."""
    mean = (cells == "+").mean() - (cells == "-").mean()
    return "+" if mean >= 0.5 else "-" if mean <= -0.5 else ""
