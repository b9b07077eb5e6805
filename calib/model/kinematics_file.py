"""Assemble the mechanism of a machine file at its [home], and decide whether it is overconstrained."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from calib.arrays import Array
from calib.errors import InputError, counted
from calib.files.toml_document import Section
from calib.model.expressions import Values
from calib.model.freedoms import RANK_TOLERANCE, bend_angles, coupling_of_joints
from calib.model.kinematics import Kinematics
from calib.model.open_loops import open_loops_text
from calib.model.reference_configuration import (
    assemble_home,
    moves_platform,
    scales_of,
    start_values,
    without_whole_turns,
)
from calib.model.structure import Structure

# Both limits are on `coupling_of_joints`, and are round values chosen by judgement.

# Below this coupling, the sensed joints are taken to be independent and the axes slightly off, by about 0.2°. A sensor
# that is redundant but so weakly coupled would be of no use. A higher limit could take a short lever for an error.
_SLIGHT_COUPLING = 0.003
# The same holds up to this coupling, about 3°, if the rigid mechanism cannot be assembled or cannot move. A higher
# limit would accept a file with a gross mistake.
_LARGEST_COUPLING = 0.05

# The largest angle in degrees by which a weld or a hinge may be strained. No real bearing yields so far, but a rough
# fit may ask it to. A higher limit would accept an axis that is simply wrong. A round value chosen by judgement.
_LARGEST_BEND = 2.0


@dataclass(frozen=True)
class KinematicsFile:
    """What a machine file says about its kinematics.

    `given` holds the user's [home], and `defaults` that of the machine type. `noise` and `middle` (joints,) are each
    sensor's σ and the middle of its limits, or NaN. `preferred` names the coordinates of [workspace].
    """

    document: Section
    parameters: Values
    given: Mapping[str, float]
    defaults: Mapping[str, float]
    noise: Array
    middle: Array
    preferred: Sequence[str]

    def kinematics(self, structure: Structure) -> Kinematics:
        """Return the kinematics, or raise InputError if the mechanism cannot be assembled or its platform is loose.

        The structure of an elastic mechanism comes back with its degrees of freedom stated.
        """
        if structure.freedoms:
            return self._checked(self._assembled(structure), structure)
        may_be_overconstrained = structure.equations > len(structure.passive)
        if may_be_overconstrained and (rigid := self._plainly_redundant(structure)):
            return self._as_counted(self._checked(rigid, structure))
        if may_be_overconstrained and (
            elastic := self._with_errors(structure, _SLIGHT_COUPLING, quickly=True)
        ):
            return self._not_overstrained(elastic)
        rigid = self._assembled(structure)
        is_sound = rigid and rigid.holds_platform() and rigid.mobility.freedoms > 0
        if (
            may_be_overconstrained
            and not is_sound
            and (elastic := self._with_errors(structure, _LARGEST_COUPLING))
        ):
            return self._not_overstrained(elastic)
        return self._as_counted(self._checked(rigid, structure))

    def _plainly_redundant(self, structure: Structure) -> Kinematics | None:
        """Return the kinematics if the file's own values assemble a mechanism with redundant sensors, or else None.

        Its spare equations are then explained, which saves the trial of an overconstrained one.
        """
        home = assemble_home(structure, self.parameters, self.given, self.defaults, quickly=True, attempts=1)
        if home is None:
            return None
        rigid = self._at(structure, home)
        return (
            rigid
            if coupling_of_joints(rigid.at_home(), rigid.scales, rigid.size) > _LARGEST_COUPLING
            else None
        )

    def _as_counted(self, rigid: Kinematics) -> Kinematics:
        """Return the kinematics of a perfect geometry, with its degrees of freedom stated if it is elastic."""
        if not rigid.mobility.is_elastic:
            return rigid
        return self._at(replace(rigid.structure, freedoms=rigid.mobility.freedoms), rigid.home)

    def _at(self, structure: Structure, home: Array) -> Kinematics:
        middle = home.copy()
        middle[: len(self.middle)] = np.where(np.isnan(self.middle), home[: len(self.middle)], self.middle)
        home = without_whole_turns(structure, home, middle)
        return Kinematics(structure, self.parameters, home, self.noise, middle, self.preferred)

    def _assembled(self, structure: Structure, quickly: bool = False) -> Kinematics | None:
        home = assemble_home(structure, self.parameters, self.given, self.defaults, quickly)
        if home is not None and structure.freedoms:
            # The search held some joints where the file puts them. Now the passive ones settle.
            home = self._at(structure, home).track(
                home[None, : len(self.noise)], home[None], self.parameters
            )[0]
        return None if home is None or np.isnan(home).any() else self._at(structure, home)

    def _with_errors(self, structure: Structure, coupling: float, quickly: bool = False) -> Kinematics | None:
        """Return the kinematics of an overconstrained mechanism with imperfect axes, or None if it is not one."""
        structure = replace(structure, freedoms=len(structure.joints))
        if (home := assemble_home(structure, self.parameters, self.given, self.defaults, quickly)) is None:
            return None
        rough = self._at(structure, home)
        if coupling_of_joints(rough.at_home(), rough.scales, rough.size) > coupling:
            return None
        found = coupling_of_joints(rough.place(rough.generic_states), rough.scales, rough.size)
        is_strained = (
            found > RANK_TOLERANCE or rough.strain(rough.generic_states).max() > RANK_TOLERANCE * rough.size
        )
        elastic = self._assembled(structure, quickly) if is_strained and found < coupling else None
        return elastic if elastic and elastic.holds_platform() else None

    def _checked(self, kinematics: Kinematics | None, structure: Structure) -> Kinematics:
        if not kinematics:
            raise self._not_assembled(structure)
        if not kinematics.holds_platform():
            if "structure" not in self.document.values:  # A built-in type lacks no closure.
                raise self.document.error(
                    "with these dimensions the platform can move while every sensed joint stands still",
                    "Check them against the drawing. Parallel legs do this, and so do a hexapod's joints if "
                    "they have the same angles on the base and on the platform.",
                )
            counts = (
                f"{len(structure.passive)} passive joints are held by {structure.equations} "
                "equations, one for a rod, three for a ball and six for a weld"
            )
            mend = "Add the missing rods or balls, or check that [home] is not a singular pose."
            if structure.equations > len(structure.passive):
                mend += " If the mechanism is overconstrained, check the directions of its axes."
            raise self.document.error(
                f"the platform can move while every sensed joint stands still: {counts}", mend, "structure"
            )
        if not kinematics.mobility.freedoms:
            loops = self._open_loops(structure, np.arange(len(structure.joints), len(structure.variables)))
            raise self.document.error(
                "the mechanism is jammed: its constraints leave it no degree of freedom"
                + f". With the joints as in [home], {loops}" * bool(loops),
                "Check the directions of the axes and the lengths, and that no passive joint is missing.",
                "structure",
            )
        if structure.freedoms and (cause := _why_not_so_free(kinematics)):
            cause = f"'freedoms' is {structure.freedoms}, but {cause}"
            raise self.document.error(
                cause, "Correct it, or remove it to have them counted.", "structure", "freedoms"
            )
        return self._not_overstrained(kinematics)

    def _not_overstrained(self, kinematics: Kinematics) -> Kinematics:
        """Return the `kinematics`, or raise InputError if a joint would have to bend more than a real one can."""
        angles = bend_angles(kinematics.at_home()) if kinematics.structure.freedoms else {}
        if max(angles.values(), default=0) > _LARGEST_BEND:
            worst = max(angles, key=angles.__getitem__)
            gap = kinematics.strain(kinematics.home[None]).max()
            cause = (
                f"the machine cannot be assembled at its home: its constraints contradict each other, so that {worst} "
                f"stays open by {angles[worst]:.2g}° and its loops by {gap:.2g} mm"
            )
            raise self.document.section("home").error(cause, "Check the directions of the axes.")
        return kinematics

    def _open_loops(self, structure: Structure, moving: Array) -> str:
        """Return the words on the loops that the variables `moving` cannot close, from the file's start values."""
        start = start_values(structure, self.given, self.defaults)
        scales = scales_of(structure, self.parameters, start)
        return open_loops_text(structure, self.parameters, start, scales, moving)

    def _not_assembled(self, structure: Structure) -> InputError:
        loops = self._open_loops(structure, np.flatnonzero(~moves_platform(structure)))
        mend = "Check the lengths in [parameters], and put a pose that the machine can reach in [home]."
        return self.document.section("home").error(
            "the machine cannot be assembled at its home"
            + f": with the platform there, {loops}" * bool(loops),
            mend,
        )


def _why_not_so_free(kinematics: Kinematics) -> str:
    """Return why the mechanism does not have the degrees of freedom that its structure states, or '' if it has them."""
    structure, mobility = kinematics.structure, kinematics.mobility
    least = len(structure.variables) - mobility.idle - structure.equations
    if least > mobility.freedoms:
        return f"the closures leave at least {least}"
    singular_values = np.linalg.svd(kinematics.generic_gap_rates, compute_uv=False)
    if (singular_values[mobility.rank :] > 4 * _LARGEST_COUPLING).any():
        return f"the loops open when the mechanism moves in {counted(mobility.freedoms, 'way')}"
    return "the mechanism has more" if (singular_values[: mobility.rank] < RANK_TOLERANCE).any() else ""
