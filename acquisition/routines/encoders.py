"""The procedure for a machine with more encoders than degrees of freedom, which needs no other instrument."""

from dataclasses import dataclass

from acquisition.routines.base import Step, require_count
from acquisition.routines.bench import Bench, Row
from acquisition.routines.planned_poses import PlannedPoseRoutine
from acquisition.safety.guard import Guard
from calib.errors import InputError
from calib.identify.options import Options

# A counter has lost its zero if it differs by more than this (mm or degrees) at a pose that it has read before. Less
# takes the backlash of a slack drive for a lost zero, and more lets a shift into the fit. Chosen by judgement.
_LOST_ZERO = 0.3


@dataclass
class Encoders(PlannedPoseRoutine):
    """Reads every joint at each pose. With `by_hand`, the operator chooses the poses and nothing is driven.

    The readings come from one counter for each joint if those are named. Otherwise the controller reports them or,
    failing that, the operator types them.
    """

    count: int = 60
    by_hand: bool = False

    name, kind = "encoders", "encoders"

    def plan(self, guard: Guard, simulated: bool, options: Options) -> list[Step]:
        if not guard.machine.kinematics.redundancy:
            raise InputError(
                "the machine has no more sensors than freedoms",
                "Choose another procedure.",
                guard.machine.file,
            )
        if self.by_hand and not simulated:
            require_count(self.count, 1)
            if self.both_sides:
                raise InputError("poses chosen by hand have no planned approach", "Leave out --both-sides.")
            if self.target is not None:
                raise InputError("poses chosen by hand cannot be measured to a target", "Leave out --target.")
            return [
                Step("move the tool to a new place, far from the earlier ones", None)
                for _ in range(self.count)
            ]
        return super().plan(guard, simulated, options)

    def _from_counters(self, bench: Bench) -> bool:
        return len(bench.gauges) == len(bench.machine.joints)

    def require(self, bench: Bench) -> None:
        if not self._from_counters(bench) and (
            len(bench.gauges) > 1 or not (bench.gauges[0].typed or bench.virtual)
        ):
            raise InputError(
                f"{len(bench.gauges)} counters are named",
                f"Name one for each of {', '.join(bench.machine.joints)}.",
            )

    def gauge_quantities(self, bench: Bench) -> list[str]:
        units = bench.machine.structure.units
        return [units[joint] for joint in bench.machine.joints] if self._from_counters(bench) else []

    def zeroed_columns(self, bench: Bench) -> dict[str, float]:
        # Opening its port may reset a counter. Only a driven machine can return to a pose to find that out.
        can_return = not (self.by_hand or bench.controller.by_hand or self.is_typed(bench))
        return (
            dict.fromkeys(bench.machine.joints, _LOST_ZERO)
            if self._from_counters(bench) and can_return
            else {}
        )

    def is_typed(self, bench: Bench) -> bool:
        in_controller = "joints" not in bench.controller.cannot and not bench.controller.by_hand
        return bench.gauges[0].typed if self._from_counters(bench) else not in_controller

    def set_up(self, step: Step, bench: Bench, again: bool) -> None:
        if self._from_counters(bench):
            bench.set_up_by_hand(
                "Reference every counter: a zero lost in a break must be set again.", only_once=True
            )
        self.go_to(step, bench)

    def read(self, step: Step, bench: Bench) -> Row:
        joints = bench.machine.joints
        if step.pose is None and not self.is_typed(bench):
            bench.operator.choose("  Enter when it stands still:", {"": "ready"})
        if self._from_counters(bench):
            return {joint: gauge.read() for joint, gauge in zip(joints, bench.gauges, strict=True)}
        if "joints" in bench.controller.cannot:  # joints computed from a pose would only repeat the model
            return dict(
                zip(
                    joints, bench.operator.numbers(f"  Type {' '.join(joints)}:", (len(joints),)), strict=True
                )
            )
        return bench.joints()
