"""The session, which takes the operator through a routine's steps and journals each reading before the next move."""

import time

from acquisition.devices.controllers.base import PointOutOfReach
from acquisition.devices.operator import NAVIGATION_HELP, NavigationRequest, Paused
from acquisition.routines.base import Doubt, Routine, Step
from acquisition.routines.bench import Bench, Row
from acquisition.runs.instruments import gauge_notes
from acquisition.runs.journal import Journal
from calib.errors import DeviceError


class Session:
    """Runs the steps of any routine, and handles repeating, going back, skipping, pausing and suspect readings.

    The steps of one block share the gauge's zero. Whenever the gauge may have been disturbed, the session measures
    an earlier step again to restore that zero.
    """

    def __init__(self, routine: Routine, steps: list[Step], bench: Bench, journal: Journal) -> None:
        self.routine, self.steps, self.bench, self.journal = routine, steps, bench, journal
        self.operator = bench.operator
        self._block: str | None = None  # the block that the gauge is placed for
        self._zero_corrections: dict[str, float] = {}  # added to each reading, to keep the block's first zero
        self._asking = not self.operator.yes  # whether to wait for Enter after each reading
        self._resumed = bool(journal.rows)  # true until the first step after a break is reached
        self._restarted: set[str] = set()  # the blocks that were restarted automatically after a slip

    def run(self) -> None:
        """Take every step that the journal lacks."""
        index = self._next_index()
        while index is not None:
            try:
                self._take(index)
            except NavigationRequest as request:
                index = self._navigate(index, request.action)
            except PointOutOfReach as refusal:
                self.operator.tell(f"  Skipped: {refusal.cause}. {refusal.mend}")
                if substitute := self.routine.substitute_for(self.steps[index], self.bench):
                    self._add(substitute)
                index = self._navigate(index, "skip")
            else:
                index = self._next_index()

    def _next_index(self) -> int | None:
        """Return the index of the first unfinished step, or None at the end. The routine may add a step here."""
        index = next((index for index in range(len(self.steps)) if index not in self.journal.rows), None)
        continuation = (
            self.routine.next_step(self.steps, self._readings_except(-1), self.bench)
            if index is None
            else None
        )
        if isinstance(continuation, Step):
            self._add(continuation)
            return len(self.steps) - 1
        if continuation:
            self.journal.end(*continuation)
            self.operator.tell(continuation.why)
        return index

    def _add(self, step: Step) -> None:
        self.journal.add(step.as_row())
        self.steps.append(step)

    def _navigate(self, index: int, action: str) -> int | None:
        """Carry out the operator's request at step `index`, and return the index of the step to take next."""
        if action == "pause":
            raise Paused
        if action == "skip":
            self.journal.record(index, None)
            return self._next_index()
        return max(index - 1, 0) if action == "back" else index

    def _readings_except(self, index: int) -> list[tuple[Step, Row]]:
        """Return the measured steps with their readings, except step `index`. With -1, none is left out."""
        return [(self.steps[n], row) for n, row in sorted(self.journal.rows.items()) if row and n != index]

    def _forget_block(self, block: str) -> None:
        self.journal.forget([n for n, step in enumerate(self.steps) if step.block == block])

    def _take(self, index: int) -> None:
        """Move to a step, read it and journal the reading. If the gauge has slipped, discard its block instead."""
        step = self.steps[index]
        if step.pose is not None:
            self.bench.mover.start()
        self.operator.tell(f"\nStep {index + 1} of {self.routine.step_count_text(self.steps)}: {step.title}")
        if step.block != self._block:
            self._set_up(step, index)
        else:
            self.routine.go_to(step, self.bench)
        if virtual := self.bench.virtual:
            virtual.machine.seed_step(index)
        row = self._accepted_reading(step, index)
        if row is None:
            self._forget_block(step.block)
            self._block = None
            return
        notes = gauge_notes(self.bench.gauges) | self.routine.instrument_notes()
        self.journal.record(index, row | {"t": round(time.time(), 3)}, notes, self.routine.origin())
        if self._asking and not self.routine.is_typed(self.bench):
            reading = self.routine.describe_reading(row)
            prompt = f"  {reading}. Enter goes on, a goes on without asking; {NAVIGATION_HELP}:"
            self._asking = self.operator.choose(prompt, {"": "next", "a": "auto"}) == "next"
        elif not self.routine.is_typed(self.bench):
            self.operator.tell(f"  {self.routine.describe_reading(row)}")

    def _set_up(self, step: Step, index: int) -> None:
        """Have the gauge placed for the block of `step`, and leave the machine at `step`.

        If the block already has readings, its first one is measured again. The difference corrects later readings.
        """
        zeroed = self.routine.zeroed_columns(self.bench)
        earlier = [
            (other, row)
            for other, row in self._readings_except(index)
            if other.block == step.block and zeroed
        ]
        first = next(other for other in self.steps if other.block == step.block)
        reference = earlier[0][0] if earlier else first if self.routine.zeroed_at_first_step else step
        self._block, self._zero_corrections, self._asking = None, {}, not self.operator.yes
        self._put_back(self.steps.index(reference) if earlier else index - 1)
        self.routine.set_up(reference, self.bench, again=bool(earlier))
        if earlier:
            self.operator.tell(f"  First, to find the zero again, an earlier step: {reference.title}")
            then, now = earlier[0][1], self.routine.read(reference, self.bench)
            self._zero_corrections = {
                key: then[key] - now[key]
                for key, least in zeroed.items()
                if abs(then[key] - now[key]) > least
            }
            self.operator.tell(f"  {self._describe_zeros(list(zeroed))}. Now: {step.title}")
        self._block = step.block
        if reference is not step:
            self._put_back(index - 1)
            self.routine.go_to(step, self.bench)
        self._resumed = False

    def _put_back(self, index: int) -> None:
        """After a break, put a virtual machine back as it was at step `index`.

        Its joints then come to the next step as they would have in an unbroken run, and so give the same readings.
        """
        if self._resumed and (row := self.journal.rows.get(index)):
            pose = self.routine.stop_at(self.steps[index], self.bench)
            if pose is not None:
                self.bench.put_back(pose, row)

    def _describe_zeros(self, keys: list[str]) -> str:
        shifts = {key: f"{-self._zero_corrections.get(key, 0):+z.3f}" for key in keys}
        if keys == ["gauge"]:
            return f"Its zero has moved by {shifts['gauge']} mm"
        return "The zeros have moved by " + ", ".join(f"{key} {shift}" for key, shift in shifts.items())

    def _read(self, step: Step) -> Row:
        row = self.routine.read(step, self.bench)
        row |= self.bench.conditions() | row  # A probe has taken them at its contact.
        zeroed = self.routine.zeroed_columns(self.bench)
        return row | {key: round(row[key] + self._zero_corrections.get(key, 0), 9) for key in zeroed}

    def _accepted_reading(self, step: Step, index: int) -> Row | None:
        """Read until a reading passes the routine's check or is kept anyway. Return None to restart the block."""
        row, attempts = self._read(step), 1
        while doubt := self.routine.doubt(step, row, self._readings_except(index), self.bench):
            self.operator.tell(f"  Doubtful: {doubt.why}.")
            action = self._decide(doubt, step, attempts)
            if action != "again":
                return row if action == "keep" else None
            row, attempts = self._read(step), attempts + 1
        return row

    def _decide(self, doubt: Doubt, step: Step, attempts: int) -> str:
        """Return what to do about a suspect reading: 'again', 'keep' or 'restart'.

        The operator decides, unless --yes is given. With --yes, the reading is taken once more if that is
        possible. If it is still suspect, it is kept unless the gauge has slipped. A slip restarts the block once,
        and a second slip in that block is a fault.
        """
        if not self.operator.yes:
            choices = {"": "again", "k": "keep"} | ({"g": "restart"} if doubt.slipped else {})
            return self.operator.choose(
                f"  Enter reads it again, k keeps it{', g starts this gauge again' * doubt.slipped}:", choices
            )
        if not self.routine.can_read_again(step, self.bench):
            return "keep"
        if attempts == 1 or not doubt.slipped:
            return "again" if attempts == 1 else "keep"
        if step.block in self._restarted:
            self._forget_block(step.block)
            raise DeviceError(
                f"the gauge on {step.block} keeps slipping", "Fix its stand, then run the same command."
            )
        self._restarted.add(step.block)
        return "restart"
