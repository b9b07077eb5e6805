"""Faults of a joint's reading: backlash, a wrong scale and a missing constant."""

from collections.abc import Iterator

import numpy as np

from calib.model.effects.kinds import Backlash, Scale
from calib.trust.faults.catalogue import (
    LARGEST_ERROR,
    LARGEST_OFFSET,
    LARGEST_SCALE,
    Fault,
    FaultCatalogue,
    more_or_less,
)
from calib.trust.findings import two_digit_text
from calib.trust.significance import TermTest


def joint_faults(catalogue: FaultCatalogue) -> Iterator[Fault]:
    """Yield the backlash, the scale and the offset of each joint, and an offset that all joints share."""
    for joint in range(len(catalogue.machine.joints)):
        yield _backlash(catalogue, joint)
        yield _scale(catalogue, joint)
    yield from (_offset(catalogue, *group) for group in catalogue.joint_groups())


def _backlash(catalogue: FaultCatalogue, joint: int) -> Fault:
    """Return the fault of backlash. The joint is off by half of it either way, so the size is the full width."""
    name = catalogue.machine.joints[joint]
    return Fault(
        "backlash",
        name,
        catalogue.terms_of(Backlash(name, np.zeros(1))),
        lambda sizes: f"backlash of {two_digit_text(abs(sizes[0]), catalogue.error_unit(joint))} in {name}",
        lambda _: catalogue.with_effects_advised(
            f"Take up the backlash in {name}, or end each of its moves in the same direction; then measure again."
        ),
        LARGEST_ERROR * catalogue.error_scale(joint),
    )


def _scale(catalogue: FaultCatalogue, joint: int) -> Fault:
    """Return the fault of a joint that moves further, or less far, than it reads."""
    name, readings = catalogue.machine.joints[joint], catalogue.readings
    middle = readings[0][catalogue.parts[0].rows, :, joint].mean()

    def advise(test: TermTest) -> str:
        # The fit has put the joint's zero where it suits the middle of the travel, so that reading must not change.
        error = test.sizes[0]
        return (
            f"Check the counts or the pitch of {name}. To fit these readings, replace {name} with "
            f"{name} {_signed(error, 3)} * ({name} {_signed(-middle, 4)})."
        )

    return Fault(
        "scale",
        name,
        catalogue.terms_of(Scale(name, np.zeros(1), middle)),
        lambda sizes: f"wrong scale in {name}: it moves {more_or_less(sizes[0])} than it reads",
        advise,
        LARGEST_SCALE,
    )


def _offset(catalogue: FaultCatalogue, name: str, unit: str, joints: list[int]) -> Fault:
    """Return the fault of a constant that is missing from the readings of `joints`."""

    def advise(test: TermTest) -> str:
        # The same length of cable is another number of readings on each size of winch.
        changes = {catalogue.machine.joints[j]: test.sizes[0] / catalogue.gains[j] for j in joints}
        corrected = ", ".join(f"{joint} {_signed(change, 4)}" for joint, change in changes.items())
        return f"Check where the readings start from. To fit them, correct them to {corrected}."

    return Fault(
        "offset",
        name,
        catalogue.joint_error_terms(joints, lambda index: np.ones((*catalogue.readings[index].shape[:2], 1))),
        lambda sizes: f"a constant of about {two_digit_text(sizes[0], unit)} is missing from {name}",
        advise,
        LARGEST_OFFSET * catalogue.error_scale(joints[0]),
    )


def _signed(value: float, digits: int) -> str:
    """Return a value as it is added in a formula, such as '- 0.25'."""
    return f"{'-' if value < 0 else '+'} {abs(value):.{digits}g}"
