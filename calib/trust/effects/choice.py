"""Find the effects that a fit's residuals show: build the terms of all possible ones, and select among them."""

from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from calib.arrays import Array, subsample
from calib.identify.estimator import Estimate
from calib.identify.fitted_effects import situations_of, terms_of
from calib.model.derivatives import GROWTH
from calib.model.effects.conditions import APPROACH
from calib.model.effects.kinds import KINDS, nearest_repeat
from calib.model.effects.machine_effects import Wanted
from calib.trust.effects.curves import TURN, Travel
from calib.trust.effects.families import MAX_WAVES, Family, possible_families, wave_family
from calib.trust.effects.linear_model import Readings, Repeats, Stratum
from calib.trust.effects.selection import Chosen, Selection
from calib.trust.faults.cyclic import SCANNED_PERIODS, can_show_cycles, strongest_period
from calib.trust.linearised_fit import linearise_fit

# The values below are round values chosen by judgement.

# The most numbers in the Jacobian of the full fit by the curves, which bounds its memory at a few hundred MB. Very long
# tables therefore get curves of fewer waves.
_MAX_CURVE_ENTRIES = 2e7
# A curve has at most one wave for this many rows. With fewer rows, its short waves would follow noise on the joint.
_ROWS_PER_WAVE = 2
# An effect that shows between repeats is kept if it stands out of the remaining noise by two σ, which is this squared.
_CLEAR_SQUARES = 4.0
# A rotary joint's cyclic error is taken to be a harmonic of its turn if that explains this share of what the best
# period does. A lower share would force a harmonic on a gear whose ratio is not a whole number.
_NEARLY_AS_WELL = 0.97
# The best period must also be within three σ of that harmonic, which is this squared. Precise measurements can tell the
# two apart, and a curve would then be added to make up for the wrong period.
_HARMONIC_SQUARES = 9.0


class Effort(NamedTuple):
    """How thoroughly effects are sought: in how many `readings`, with how many `waves`, `rounds` and `additions`.

    A round adds effects, judges them all again, and estimates the noise that they leave. `is_final` says whether the
    periods of cyclic errors and the look-alikes of each effect are sought too.
    """

    readings: int
    waves: int
    rounds: int
    additions: int
    is_final: bool


# More readings would choose slighter effects, and take longer in proportion. All rows are fitted afterwards.
THOROUGH = Effort(12_000, MAX_WAVES, 4, 30, True)
# This is enough to see a gain that is worth having, and adds little to the time of a plain fit.
QUICK = Effort(1500, 32, 1, 4, False)


class ChosenEffect(NamedTuple):
    """A family with the prior σ and the estimated `sizes` of its terms, and the families that are `alike`."""

    family: Family
    sigmas: Array
    sizes: Array
    alike: Sequence[Family]


class Choice(NamedTuple):
    """The chosen `effects`, and the wanted ones that the measurements cannot show.

    `step` is the change of the fit's offsets that goes with the effects. `share_left` is the rms error of held-out rows
    with the effects, as a share of that without them.
    """

    effects: list[ChosenEffect]
    impossible: list[Wanted]
    step: Array
    share_left: float


def choose_effects(
    fitted: Estimate, names: Collection[str], wanted: Sequence[Wanted], effort: Effort
) -> Choice:
    """Return the `wanted` effects, and those with these `names` that the evidence supports."""
    return _Search(fitted, names, wanted, effort).run()


def _matches(wanted: Wanted, family: Family) -> bool:
    return wanted.name == family.effect.name and wanted.joint in ("", family.effect.joint)


class _Search:
    """The linearised fit of a sample of the rows, and the terms of each possible effect in it."""

    def __init__(
        self, fitted: Estimate, names: Collection[str], wanted: Sequence[Wanted], effort: Effort
    ) -> None:
        self._fitted, self._names, self._wanted, self._effort = fitted, names, wanted, effort
        problem = fitted.problem
        readings = sum(
            m.present[rows].size for m, rows in zip(problem.measurements, problem.used, strict=True)
        )
        rows = [subsample(own, max(len(own) * effort.readings // readings, 100)) for own in problem.used]
        self._linearised = linearise_fit(fitted, rows, [*problem.machine.joints, GROWTH])
        self._repeats = Repeats(self._linearised)
        considered = {*names, *(name for name, _ in wanted)}
        needed = {KINDS[name].condition for name in considered} if effort.is_final else set()
        self._situations = situations_of(fitted, rows, needed)
        affordable = int(_MAX_CURVE_ENTRIES / readings / len(problem.machine.joints))
        waves = max(min(effort.waves, sum(map(len, rows)) // _ROWS_PER_WAVE, affordable), 4)
        measured = [situation for own in self._situations for situation in own]
        self._terms = {
            family: self._terms_of(family)
            for family in possible_families(measured, considered, waves)
            if self._is_considered(family)
        }
        self._scanned: dict[str, Family] = {}  # For each joint, the cyclic error at its strongest period.

    def _is_wanted(self, family: Family) -> bool:
        return any(_matches(wanted, family) for wanted in self._wanted)

    def _is_considered(self, family: Family) -> bool:
        return family.effect.name in self._names or self._is_wanted(family)

    def _terms_of(self, family: Family) -> Array:
        """Return the change (readings, terms) that each term of a family makes to the whitened residuals."""
        terms, gains = terms_of(family.effect, self._situations, family.root), self._fitted.problem.gains
        return Repeats.stacked(
            [
                terms.in_rows(index, slice(None), part.by_extra, gains)
                for index, part in enumerate(self._linearised.parts)
            ]
        )

    def _side_by_side(self, families: Sequence[Family]) -> tuple[Array, dict[Family, int]]:
        """Return the terms of the `families`, and the column of a stratum at which each family begins."""
        terms = [self._terms[family] for family in families]
        starts = np.cumsum([1] + [own.shape[1] for own in terms])
        matrix = np.hstack([self._repeats.design[:, :0], *terms])
        return matrix, dict(zip(families, starts.tolist(), strict=False))

    def _selected(
        self, readings: Readings, columns: dict[Family, int], before: Selection | None, chosen: Chosen
    ) -> Selection:
        """Return the selection after a round that starts from `chosen`, with the noise that the one `before` left."""
        floors, correlation = self._linearised.floors, 0.0
        if before:
            scales = before.stratum.scales_given(before.sigmas(), before.noise)
            correlation = before.stratum.correlation_given(before.sigmas(), before.noise)
        else:
            scales = Stratum(
                readings._replace(terms=readings.terms[:, :0]), np.ones(len(floors)), floors
            ).scales_given({}, 1)
        forced = {family.key for family in columns if self._is_wanted(family)}
        selection = Selection(Stratum(readings, scales, floors, correlation), columns, chosen, forced)
        selection.add_forced()
        selection.extend(self._effort.additions)
        if self._effort.is_final:
            selection.revise()
        return selection

    def _among_repeats(self) -> Selection | None:
        """Return the effects that show between the repeats of a configuration, or None if there are no repeats."""
        # A wanted effect is fitted to the means, except for backlash: visits from both sides cancel it there.
        terms, columns = self._side_by_side(
            [
                f
                for f in self._terms
                if f.effect.condition == APPROACH or (f.effect.condition and not self._is_wanted(f))
            ]
        )
        readings = self._repeats.differences(terms)
        if not readings.terms.any():
            return None
        # A term that is the same in all repeats is left with rounding errors, which must not count as its shape.
        is_shown = np.linalg.norm(readings.terms, axis=0) > 0.01 * np.linalg.norm(terms, axis=0)
        readings = readings._replace(terms=readings.terms * is_shown)
        shown = {
            family: first
            for family, first in columns.items()
            if is_shown[first - 1 : first - 1 + family.root.shape[1]].any()
        }
        selection = self._selected(readings, shown, None, {})
        return self._selected(readings, shown, selection, selection.chosen) if selection.chosen else None

    def run(self) -> Choice:
        """Select among the repeats and then among their means, and return the outcome."""
        residuals, found, share = self._repeats.residuals, [], 1.0
        if repeats := self._among_repeats():
            found, share = self._chosen_effects(repeats), _share_left(repeats)
            residuals = residuals + sum(map(self._change_by, found))
        taken, selection = [own.family for own in found], None
        for _ in range(self._effort.rounds):
            before = selection
            chosen = self._scan_periods(residuals, before) if self._effort.is_final else {}
            terms, columns = self._side_by_side([family for family in self._terms if family not in taken])
            selection = self._selected(self._repeats.means(residuals, terms), columns, before, chosen)
            if selection.chosen.keys() == chosen.keys():
                break
        assert selection
        step = (
            self._fitted.posterior.covariance_root
            @ selection.stratum.solution(selection.sigmas(), selection.noise)[1]
        )
        # What shows only because repeats agree closely may be lost in the error that remains, and is then left out.
        noise = selection.noise * selection.stratum.scales.min() ** 2
        found = [
            own
            for own in found
            if self._is_wanted(own.family) or (self._change_by(own) ** 2).sum() > _CLEAR_SQUARES * noise
        ]
        possible = [*taken, *selection.chosen]
        impossible = [own for own in self._wanted if not any(_matches(own, family) for family in possible)]
        within = self._repeats.share_within_repeats
        share_left = np.hypot(np.sqrt(within) * share, np.sqrt(1 - within) * _share_left(selection))
        return Choice(found + self._chosen_effects(selection), impossible, step, float(share_left))

    def _change_by(self, chosen: ChosenEffect) -> Array:
        """Return the change that an effect makes to the whitened residuals."""
        return self._terms[chosen.family][:, : len(chosen.sizes)] @ chosen.sizes

    def _chosen_effects(self, selection: Selection) -> list[ChosenEffect]:
        sizes, effects = selection.stratum.solution(selection.sigmas(), selection.noise)[0], []
        for family, (label, sigma) in selection.chosen.items():
            sigmas, first = sigma * family.priors[label], selection.first_columns[family] - 1
            alike = []
            if self._effort.is_final:
                products = selection.products_without([family])
                sigmas, alike = (
                    sigmas[: selection.useful_terms(family, products)],
                    selection.look_alikes(family, products),
                )
            effects.append(ChosenEffect(family, sigmas, sizes[first : first + len(sigmas)], alike))
        return effects

    def _scan_periods(self, residuals: Array, selection: Selection | None) -> Chosen:
        """Offer for each joint a cyclic error at the period that best explains what the `selection` leaves.

        Return the chosen families, with each earlier such offer replaced by the new one.
        """
        chosen, errors = dict(selection.chosen) if selection else {}, {}
        if selection:
            sizes = selection.stratum.solution(selection.sigmas(), selection.noise)[0]
            for family in chosen:
                first = selection.first_columns[family] - 1
                errors[family] = self._terms[family] @ sizes[first : first + family.root.shape[1]]
            residuals = residuals + sum(errors.values())
        for joint in self._fitted.problem.machine.joints:
            old = self._scanned.get(joint)
            # A curve may have taken the place of the wave, so the scan sees the residuals without either.
            own = [errors[f] for f in errors if f is old or (f.travel and f.effect.joint == joint)]
            new = self._strongest_wave(joint, self._with_geometry_refitted(residuals - sum(own)))
            if new and self._is_considered(new):
                self._scanned[joint], self._terms[new] = new, self._terms_of(new)
                if old:
                    del self._terms[old]
                    chosen |= {new: chosen.pop(old)} if old in chosen else {}
        return chosen

    def _with_geometry_refitted(self, residuals: Array) -> Array:
        """Return `residuals` that some effects have changed, without the part of that change that geometry takes up."""
        design = self._repeats.design
        return residuals - design @ (design.T @ (residuals - self._repeats.residuals))

    def _strongest_wave(self, joint: str, residuals: Array) -> Family | None:
        """Return the cyclic error of a joint that best explains the `residuals`, or None if it cannot show any."""
        kinematics, number = self._situations[0][0].kinematics, self._situations[0][0].number(joint)
        positions = np.concatenate([own[0].position(joint) for own in self._situations])
        travel, parts = Travel.of(positions, kinematics.structure.is_periodic(joint)), self._linearised.parts
        if not travel.is_full_turn:
            positions = nearest_repeat(positions, (travel.low + travel.high) / 2, travel.repeat)
        if not can_show_cycles(positions, scale := kinematics.joint_scales[number]):
            return None

        def explained(period: float) -> float:
            terms = self._terms_of(wave_family(joint, scale, travel, period))
            absorbed, products = self._repeats.design.T @ terms, terms.T @ residuals
            return float(products @ np.linalg.pinv(terms.T @ terms - absorbed.T @ absorbed) @ products)

        rates = Repeats.stacked([part.by_extra[0, :, :, number, None] for part in parts])[:, 0]
        channels = np.concatenate([np.full(len(part.rows), part.residuals.shape[1]) for part in parts])
        correlations = np.add.reduceat(rates * residuals, np.cumsum(channels) - channels)
        period = strongest_period(positions, correlations, explained, float(np.mean(residuals**2)))
        harmonic = TURN / max(round(TURN / period), 1)
        if travel.repeat:
            best = explained(period)
            noise = max(residuals @ residuals - best, 0) / len(residuals)
            if best - explained(harmonic) < min((1 - _NEARLY_AS_WELL) * best, _HARMONIC_SQUARES * noise):
                period = harmonic
        return replace(wave_family(joint, scale, travel, float(f"{period:.9g}")), tries=SCANNED_PERIODS)


def _share_left(selection: Selection) -> float:
    stratum = selection.stratum
    if not selection.chosen:
        return 1.0
    return float(
        np.sqrt(
            stratum.held_out_squares(selection.sigmas(), selection.noise) / stratum.held_out_squares({}, 1)
        )
    )
