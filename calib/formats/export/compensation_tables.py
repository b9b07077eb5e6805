"""LinuxCNC's compensation tables for a calibration, which hold the effects that depend on one joint alone.

A new table is the one that was in force during the measurements, plus what undoes the effects that were found. It is
worked out from the machine file's record and not from the present files, so a second export adds nothing twice.
"""

from bisect import bisect
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from calib.arrays import Array, rms
from calib.errors import InputError, listing
from calib.formats.controllers.base import FormatContext, LoadedConfig
from calib.formats.controllers.compensation import (
    NO_SHIFT,
    JointCompensation,
    joints_changed_since,
    recorded_tables,
    same_tables,
    shift_at,
    shifts,
    table_text,
)
from calib.formats.controllers.linuxcnc.comp_files import MOST_ENTRIES, file_name, ini_entries
from calib.formats.controllers.linuxcnc.format import joint_unit
from calib.formats.export.nearest_geometry import NearestGeometry
from calib.formats.export.refit import export_cost
from calib.model.effects import Conditions, Effects
from calib.model.kinematics import Kinematics
from calib.model.machine import Machine

# Entries are added until the table is this near (mm or degrees) to the exact shifts. A smaller value makes longer
# files, and a larger one would begin to show on a precise machine. A round value chosen by judgement.
_TABLE_TOLERANCE = 1e-4
# The exact shifts are sampled at this many places in the workspace, and again over the whole travel. More take longer,
# and fewer could miss a short wave. It is about sixteen for each entry, chosen by judgement.
_SAMPLES = 4001
# An error just outside the workspace counts this much when the entries are placed, and less further out. With more,
# travel that is hardly used takes entries from the workspace, and with less it is hardly compensated. A round value
# chosen by judgement.
_OUTSIDE_WEIGHT = 0.02
# The workspace is known from samples, which stop short of its rim. So each joint's range in it is widened by this share
# at both ends. More spreads the entries thinner. A round value chosen by judgement.
_RIM = 0.1
# The least distance between entries (mm or degrees), so that they still rise once they are rounded in inches.
_LEAST_STEP = 1e-4
# Fixed-point steps for the joint's value at its switch. Each shrinks the miss by the table's slope, which is under 1/2.
_HOME_STEPS = 40


@dataclass(frozen=True, eq=False)
class _Leg:
    """One leg on the controller. Its places are distances from the switch, in mm or degrees of the controller's joint.

    effects: those that its table is to undo.
    number: its index among our joints.
    scale: the controller's joint travel for one unit of our reading.
    used: values of our joint that span the workspace.
    """

    machine: Machine
    effects: Effects
    number: int
    scale: float
    used: Array

    @property
    def switch(self) -> float:
        return self.machine.sensors[self.machine.joints[self.number]].switch or 0.0

    def places(self, values: Array) -> Array:
        """Return the places of our joint's `values`."""
        return self.scale * (values - self.switch)

    def exact_shifts(self, earlier: Array, places: Array) -> Array:
        """Return the shifts (places, 2) that take the joint to `places`. It was measured with the table `earlier`."""
        wanted = np.tile((self.switch + places / self.scale)[:, None], len(self.machine.joints))
        unknown, columns = Conditions.unknown(*wanted.shape), []
        for column, direction in enumerate((1, -1)):
            moving = unknown._replace(directions=np.full(wanted.shape, direction))
            commanded = self.places(self.effects.readings_at(wanted, moving)[:, self.number])
            columns.append(commanded + shifts(earlier, commanded)[:, column] - places)
        return np.column_stack(columns)

    def table(self, earlier: Array) -> Array:
        """Return the table of `exact_shifts` over the joint's travel. It is finest in the workspace."""
        used, limits = self.places(self.used), self.places(np.array(self.machine.limits())[:, self.number])
        length = max(float(np.ptp(used)), 1.0)
        inner = (used.min() - _RIM * length, used.max() + _RIM * length)
        # Without a limit, the table goes on for the length of the workspace again.
        ends = np.where(np.isfinite(limits), limits, np.sort([inner[0] - length, inner[1] + length]))
        outer = np.concatenate([ends, inner, [0.0]])
        places = np.concatenate(
            [np.linspace(*inner, _SAMPLES), np.linspace(outer.min(), outer.max(), _SAMPLES), earlier[:, 0]]
        )
        places = np.unique(np.round(places / _LEAST_STEP)) * _LEAST_STEP
        outside = np.abs(places - np.clip(places, *inner)) / length
        weights = np.where(outside > 0, _OUTSIDE_WEIGHT / (1 + outside**2), 1.0)
        return _fewest_entries(places, self.exact_shifts(earlier, places), weights)


def _fewest_entries(places: Array, exact: Array, weights: Array) -> Array:
    """Return a table that follows the `exact` shifts (places, 2), with no more entries than LinuxCNC takes.

    Each entry goes where the weighted error is largest so far. If they run out, their shifts are fitted by least
    squares, which also keeps a wave that is too short for them from turning into a false longer one.
    """
    from scipy.interpolate import make_lsq_spline

    samples, chosen = np.column_stack([places, exact]), [0, len(places) - 1]

    def errors_in(span: slice) -> Array:
        """Return the weighted errors of some samples, with 0 for those that are within the tolerance."""
        misses = np.abs(shifts(samples[chosen], places[span]) - exact[span]).max(axis=1)
        return misses * weights[span] * (misses > _TABLE_TOLERANCE)

    errors = errors_in(slice(None))
    while errors[worst := int(errors.argmax())]:
        if len(chosen) == MOST_ENTRIES:
            knots = places[[0, *chosen, -1]]
            return np.column_stack([places[chosen], make_lsq_spline(places, exact, knots, 1, weights).c])
        chosen.insert(position := bisect(chosen, worst), worst)
        between = slice(chosen[position - 1], chosen[position + 1])
        errors[between] = errors_in(between)
    return samples[chosen]


def _installed(table: Array, on: JointCompensation, joint: int) -> JointCompensation:
    """Return the compensation `on` with a table that counts from its switch, rounded as it is written."""
    entries = np.round(table / on.unit + [on.home, 0, 0], 7)
    entries = entries[np.append(True, np.diff(entries[:, 0]) > 0)]
    return replace(on, table=entries, file=file_name(joint, entries), file_type="1")


def _zero_at_switch(table: Array, on: JointCompensation, joint: int) -> JointCompensation:
    """Return the compensation `on` with the table, whose shift at the switch is moved into the joint's value there.

    Most ways of homing cancel the shift that is in force at that moment, and the others do not. Once it is zero, they
    all agree.
    """
    place = 0.0
    for _ in range(_HOME_STEPS):
        place = -float(shift_at(table, place, on.latch))
    moved = replace(on, home=round(on.home + place / on.unit, 7))
    return _installed(table + np.array([-place, place, place]), moved, joint)


def _reusing(new: JointCompensation, present: JointCompensation) -> JointCompensation:
    """Return the `present` compensation or the user's own if either does what `new` does, and otherwise `new`."""
    for candidate in filter(None, (present, present.replaced)):
        if same_tables(replace(candidate, home=new.home).from_switch(), new.from_switch()):
            return replace(candidate, home=new.home)
    return new


def _table_measured_with(
    recorded: Array | None,
    present: JointCompensation,
    gives_present: Callable[[Array], bool],
    section: str,
    source: str,
) -> Array:
    """Return the table that was in force during the measurements. Raise InputError if that is in doubt.

    `gives_present` tells whether exporting on top of a table would give the `present` compensation.
    """
    now = present.from_switch()
    if present.replaced:
        if recorded is not None:
            return recorded
        if (own := present.replaced.from_switch()) is not None and gives_present(own):
            return own
        cause = f"[{section}] has a table from an earlier export, so its errors might be corrected twice"
        mend = (
            "The machine file does not say whether that table was in force during the measurements. Import the "
            "INI file as it was then, and fit with that machine file."
        )
    elif now is None:
        cause = f"the present compensation of [{section}] cannot be read, so it would be lost"
        mend = "Put its COMP_FILE where the INI file names it, and set any backlash in the INI file."
    elif recorded is None or same_tables(recorded, now):
        return now
    else:
        cause = f"the compensation of [{section}] has changed since the import, so that change would be lost"
        mend = (
            "If it was in force during the measurements, import again and fit with the new machine file. "
            "Otherwise undo it."
        )
    raise InputError(cause, mend, source)


def _joint_compensation(
    leg: _Leg,
    commands: Array,
    recorded: Array | None,
    present: JointCompensation,
    home: float,
    joint: int,
    source: str,
) -> tuple[JointCompensation, Array]:
    """Return a joint's new compensation, and how far (samples,) that leaves it from where the `commands` should.

    `home` is the joint's value at its switch in the exported geometry.
    """
    moved = replace(present, home=home)
    if not leg.effects:
        # The table only follows the joint's zero, so that it stays in its place on the screw.
        kept = recorded if present.replaced and recorded is not None else present.from_switch()
        new = moved if kept is None else _reusing(_installed(kept, moved, joint), present)
        return new, np.zeros(len(commands))

    def on_top_of(earlier: Array) -> JointCompensation:
        return _reusing(_zero_at_switch(leg.table(earlier), moved, joint), present)

    earlier = _table_measured_with(
        recorded, present, lambda table: on_top_of(table).file == present.file, f"JOINT_{joint}", source
    )
    new, places = on_top_of(earlier), leg.places(commands)
    table, zero_moved = new.from_switch(), (new.home - home) * new.unit
    assert table is not None
    misses = shifts(table, places - zero_moved) - zero_moved - leg.exact_shifts(earlier, places)
    return new, misses.mean(axis=1) / leg.scale


def with_compensation(
    nearest: NearestGeometry, nominal: Machine, present: Sequence[JointCompensation], source: str
) -> tuple[NearestGeometry, list[JointCompensation]]:
    """Return each joint's new compensation, and the geometry with the homing offsets, cost and notes that go with it.

    `present` is what the controller has now, and `source` names it in messages.
    """
    if not present:
        return nearest, []
    target, settings = nearest.target, dict(nearest.settings)
    machine, misses, joints = target.machine, np.zeros(target.commands.shape), []
    held = [effect for effect in machine.effects if effect not in target.lost]
    used = target.commands
    for joint, (number, recorded) in enumerate(zip(nearest.leg_order, recorded_tables(nominal), strict=True)):
        own = replace(machine.effects, entries=[e for e in held if e.joint == machine.joints[number]])
        scale = nominal.kinematics.parameters.get(f"scale{number + 1}", 1.0)
        leg = _Leg(machine, own, number, scale, used[:, number])
        key = f"JOINT_{joint}.HOME_OFFSET"
        new, misses[:, number] = _joint_compensation(
            leg, target.commands[:, number], recorded, present[joint], settings[key], joint, source
        )
        joints.append(new)
        settings[key] = new.home
    notes, cost = [*nearest.notes, *_notes(nominal, present, joints)], nearest.cost
    if held:
        cost = export_cost(replace(target, commands=target.commands - misses), nearest.parameters)
        moved = _tool_movement(machine.kinematics, target.states, misses)
        notes.append(
            f"The compensation files hold {listing(dict.fromkeys(f'{e.name} of {e.joint}' for e in held), 6)}. "
            f"They have at most {MOST_ENTRIES} entries each, and that resolution costs {rms(moved):.4f} mm rms "
            f"and {moved.max():.4f} mm at worst."
        )
    return replace(nearest, settings=settings, cost=cost, notes=notes), joints


def _tool_movement(kinematics: Kinematics, states: Array, misses: Array) -> Array:
    """Return how far (mm) the tool moves from each of the `states` if the joints are off by `misses`."""
    moved = kinematics.track(states[:, : kinematics.sensed] + misses, states, kinematics.parameters)
    distances = np.linalg.norm((kinematics.poses(moved) - kinematics.poses(states))[:, :3], axis=1)
    return distances[~np.isnan(distances)]


def _notes(
    nominal: Machine, present: Sequence[JointCompensation], new: Sequence[JointCompensation]
) -> list[str]:
    """Return sentences on what becomes of the present compensation."""
    pairs = [(old, joint) for old, joint in zip(present, new, strict=True) if old.file != joint.file]
    notes = []
    if own := [old.file for old, _ in pairs if old.file and not old.replaced]:
        notes.append(
            f"The new compensation files include {listing(dict.fromkeys(own))}, which LinuxCNC then no longer reads."
        )
    if any(not old.file and not same_tables(old.backlash, NO_SHIFT) for old, _ in pairs):
        notes.append("The new compensation files include BACKLASH, which LinuxCNC ignores beside a file.")
    if dropped := [
        n
        for n in joints_changed_since(nominal, present)
        if present[n].replaced and present[n].file != new[n].file
    ]:
        notes.append(
            f"Mind that this replaces the table of an earlier export on joint {listing(dropped, 6)}. The machine file "
            "says that the measurements were made without it. If not, undo this, import again, and fit again."
        )
    if pairs:
        notes.append(
            "Later measurements show only what the new compensation leaves, so import again before them."
        )
    return notes


def compensation_for_config(
    nearest: NearestGeometry, nominal: Machine, loaded: LoadedConfig, source: str
) -> tuple[NearestGeometry, LoadedConfig]:
    """Return the geometry as `with_compensation` does, and the configuration that `loaded` is to become."""
    nearest, joints = with_compensation(nearest, nominal, loaded.compensation, source)
    return nearest, replace(loaded, settings=nearest.settings, compensation=joints)


def compensation_as_text(
    nearest: NearestGeometry, nominal: Machine, context: FormatContext
) -> tuple[NearestGeometry, list[str]]:
    """Return the geometry and the lines of comment that give its tables, for an export without LinuxCNC's files."""
    machine, recorded = nearest.target.machine, recorded_tables(nominal)
    if context.get("relative"):
        advice = "Export with --update to have compensation files written: they depend on each HOME_OFFSET."
        return replace(nearest, notes=nearest.notes + [advice] * bool(machine.effects)), []
    unit, latches = joint_unit(machine.kind, context.get("unit", 1.0)), context.get("latch_directions", [])
    present = []
    for joint, (table, latch) in enumerate(zip(recorded, [*latches, *[""] * len(recorded)], strict=False)):
        on = JointCompensation(None, unit, backlash=NO_SHIFT, latch={"+": 1, "-": -1}.get(latch, 0))
        # The table is given no name, so that it is printed unless it is the same everywhere, as BACKLASH is.
        present.append(replace(on, table=NO_SHIFT if table is None else _installed(table, on, joint).table))
    nearest, joints = with_compensation(nearest, nominal, present, machine.file)
    lines = []
    for joint, new in enumerate(joints):
        if new.table is not None and (new.file or len(new.table) > 1):
            lines += [
                f"# [JOINT_{joint}] {key} = {text}" for key, text in ini_entries(joint, new.table).items()
            ]
            lines += [f"#{joint}: {entry}" for entry in table_text(new.table).splitlines()]
    if not lines:
        return nearest, []
    notes = [
        "Save each joint's table beside the INI file, under its COMP_FILE name and without the marks such as '#0:'. "
        "For joint 0, sed -n 's/^#0: //p' extracts it. It includes any present COMP_FILE and BACKLASH, so replace "
        "those entries. An export with --update does all this for you."
    ]
    if any(table is None for table in recorded):
        notes.append(
            "The tables assume that no COMP_FILE or BACKLASH was in force during the measurements, since the "
            "machine file does not say. An export with --update allows for those."
        )
    if not latches and "approach" in machine.effects.needed_conditions:
        notes.append(
            "The tables assume homing without a switch. With one, only an export with --update allows for the "
            "direction of homing, which is worth half the backlash."
        )
    return replace(nearest, notes=nearest.notes + notes), ["", "# The compensation files:", *lines]
