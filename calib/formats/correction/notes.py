"""What the user of corrected targets must be told: what was assumed, and what could be compensated twice."""

from collections.abc import Iterator, Sequence

import numpy as np

from calib.arrays import Array
from calib.errors import counted, listing
from calib.formats.correction.poses import PoseCorrector
from calib.formats.correction.toolpath import Toolpath
from calib.model.effects import Conditions
from calib.model.effects.kinds import Compliance, Thermal

# The entries of a controller's inventory by which it compensates its joints itself.
_OWN_COMPENSATION = ("COMP_FILE", "BACKLASH", "M425", "$160")
# Two solutions are different configurations if a joint differs by more than this share of its scale (6° for an angle).
# Solutions of one pose otherwise agree to rounding, so the value hardly matters. A round value chosen by judgement.
_OTHER_CONFIGURATION = 0.1


def table_notes(corrector: PoseCorrector, conditions: Conditions) -> list[str]:
    """Return the notes for a table of targets with these `conditions`."""
    notes = [*_controller_notes(corrector), *corrector.machine.effects.notes(conditions)]
    if corrector.backlash[np.isin(corrector.machine.joints, conditions.from_order)].any():
        notes.append(
            "Each joint was taken to move only one way between two rows. On a straight line of the tool it can "
            "reverse: for such moves, correct a G-code program."
        )
    return notes


def configuration_notes(corrector: PoseCorrector, targets: Array, readings: Array, lines: Array) -> list[str]:
    """Return a note if an arm may reach the `targets` in another configuration than that of their `readings`."""
    nominal = corrector.nominal.kinematics
    if nominal.structure.closures or not corrector.sets_every_joint:
        return []
    chosen = nominal.inverse(targets, np.ones(targets.shape[1], dtype=bool))
    apart = np.abs(corrector.steps(np.stack([readings, chosen], axis=1))[:, 0]) / nominal.joint_scales
    unsettled = lines[(apart > _OTHER_CONFIGURATION).any(axis=1)]
    note = (
        f"The arm's configuration is not settled at line {listing(unsettled)}, and the correction holds for only one. "
        "Set [home] in the machine file to the configuration that you use, away from any singularity, and fit again."
    )
    return [note] if unsettled.size else []


def program_notes(corrector: PoseCorrector, path: Toolpath, lines: Sequence[int], take_ups: int) -> list[str]:
    """Return the notes for a program. `lines` has the line number of each move, and `take_ups` counts those added."""
    return [
        *_controller_notes(corrector),
        *_backlash_notes(corrector, np.array(lines)[~path.known_directions].tolist(), take_ups),
        *_payload_notes(corrector, path.payload),
        *_temperature_notes(corrector, path.temperature),
    ]


def _controller_notes(corrector: PoseCorrector) -> Iterator[str]:
    machine, nominal = corrector.machine, corrector.nominal
    if not machine.effects:
        return
    names = listing(dict.fromkeys(effect.name for effect in machine.effects))
    yield (
        f"The correction covers the geometry and these effects: {names}. "
        "The controller must be as it was during the measurements. If it has since been given the calibrated geometry "
        "or compensation files, as by 'calib export' or 'calib apply', the errors are compensated twice."
    )
    if own := [name for name in _OWN_COMPENSATION if name in nominal.controller.get("notices", {})]:
        yield (
            f"The controller had {listing(own)} in force at the import. Leave that as it was during the "
            "measurements, since only the error that remained is corrected here."
        )
    if nominal.effects:
        yield (
            "The nominal machine file declares effects too. The controller is taken to know only its geometry, so "
            "those are corrected here as well. If the controller compensates them itself, they are compensated twice: "
            "remove them from the machine file, and fit again."
        )
    if not corrector.sets_every_joint:
        yield (
            "The machine has more joints than its pose has coordinates, so a commanded pose cannot set each joint by "
            "itself. The effects are corrected only approximately, and no tolerance is assured."
        )


def _backlash_notes(corrector: PoseCorrector, unknown_at: Sequence[int], take_ups: int) -> Iterator[str]:
    if not corrector.backlash.any():
        return
    if take_ups:
        yield (
            f"Added {counted(take_ups, 'short move')} to take up backlash. Path blending would round such moves off, "
            "so limit it, as with G61 or G64 P."
        )
    yield (
        f"The joints' directions are unknown at the start, and after homing or a code that may move the machine (line "
        f"{listing(unknown_at)}). The middle of the backlash was taken there, so the tool may be off until each joint "
        "has moved by its backlash. Begin with a move clear of the work."
    )
    if negative := np.array(corrector.machine.joints)[corrector.backlash < 0].tolist():
        yield (
            f"The backlash of {listing(negative)} is negative, as when a controller compensates too much. That cannot "
            "be taken up at rest, so the tool briefly leaves its path at each reversal."
        )


def _payload_notes(corrector: PoseCorrector, payload: float) -> Iterator[str]:
    yielding = [e for e in corrector.machine.effects if isinstance(e, Compliance) and e.payloads]
    if yielding and np.isnan(payload):
        yield f"No payload is given, so {yielding[0].reference or 0:g} kg was taken. State it with --payload."
    elif not yielding and not np.isnan(payload):
        yield "The payload changes nothing, since the calibration does not say how the machine yields to one."


def _temperature_notes(corrector: PoseCorrector, temperature: float) -> Iterator[str]:
    growing = [effect for effect in corrector.machine.effects if isinstance(effect, Thermal)]
    if growing and np.isnan(temperature):
        yield f"No temperature is given, so {growing[0].reference:g} °C was taken. State it with --temperature."
    elif not growing and not np.isnan(temperature):
        yield "The temperature changes nothing, since the calibration has no thermal effect."
