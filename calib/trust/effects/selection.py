"""Choose among possible effects by forward selection on the evidence.

An effect is added if it raises the log marginal likelihood by enough, and also predicts held-out blocks better. The
prior σ of its sizes is the one with the highest evidence. After the additions, each effect is judged again in the
presence of the others, and is dropped or replaced if they have made it needless.
"""

from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from calib.arrays import Array
from calib.trust.effects.families import Family
from calib.trust.effects.linear_model import Stratum
from calib.trust.marginal_likelihood import likeliest_addition

# The gains below are in log evidence. The first comes from simulations of purely geometric machines, where it gave a
# false effect in no run with independent noise, and half of it in one run in eight. The others were chosen by
# judgement.

# The gain that the first effect of its name must bring.
_NEEDED_FOR_A_NEW_NAME = 8.0
# The gain that a further joint must bring, once the machine is known to have effects of that name.
_NEEDED_FOR_ANOTHER_JOINT = 5.0
# An effect stays while it brings this gain. Effects that were added for all joints at once are thinned out by it. A
# lower gain keeps more joints that have none, and a higher one loses slight effects that add up.
_NEEDED_TO_STAY = 1.0
# A rival cannot be told from an effect if its gain is within this much (odds of about 30 to 1).
_RIVAL_GAP = 3.5
# An effect is tried in all joints at once only up to this many terms, since the time grows with their cube. An effect
# with more terms can only be learned from many rows, and then shows in each joint alone.
_MAX_TERMS_TOGETHER = 200
# The offers that are tried on held-out blocks before the selection ends. With more, one would pass by luck.
_MAX_TRIED = 3
# The waves that a curve keeps in any case. Fewer would save no time, and would make its error bars too small.
_MIN_WAVES = 12
# A curve's shortest waves are left out if they explain less than this share of the squared error, however certain they
# are. A lower share makes the fit of a long run much slower, for a gain that nobody would notice.
_SPARED_SHARE = 0.02
# The degrees of freedom below which nothing is chosen, since the noise could not be told from an effect.
_MIN_DOF = 8


class Prior(NamedTuple):
    """The prior of a chosen family: the `label` of its relative σ, and the factor `sigma` on those."""

    label: str
    sigma: float


Chosen = dict[Family, Prior]


class _Offer(NamedTuple):
    """Some families with one prior, and their `gain` in log evidence."""

    gain: float
    families: Sequence[Family]
    prior: Prior


class Selection:
    """The families that are `chosen` so far to explain a stratum. `first_columns` says where each family's terms begin.

    For each name and joint in `forced`, one family is always among them.
    """

    def __init__(
        self,
        stratum: Stratum,
        first_columns: Mapping[Family, int],
        chosen: Chosen,
        forced: Collection[tuple[str, str]],
    ) -> None:
        self.stratum, self.first_columns, self._forced = stratum, first_columns, forced
        self.chosen: Chosen = {}
        self.noise = 1.0
        self._adopt({family: prior for family, prior in chosen.items() if family in first_columns})

    def sigmas(self, chosen: Chosen | None = None) -> dict[int, float]:
        """Return the prior σ of each column of the `chosen` families, or of the present ones."""
        return {
            self.first_columns[family] + number: prior.sigma * weight
            for family, prior in (self.chosen if chosen is None else chosen).items()
            for number, weight in enumerate(family.priors[prior.label].tolist())
            if weight
        }

    def _adopt(self, chosen: Chosen) -> None:
        """Make these the chosen families, and estimate the variance of the noise that they leave."""
        self.chosen = chosen
        for _ in range(3):
            before, self.noise = self.noise, self._noise_left(chosen)
            if abs(np.log(self.noise / before)) < 0.2:
                break
        self.noise = before
        self._products = self.stratum.products_given(self.sigmas(), self.noise)

    def _noise_left(self, chosen: Chosen) -> float:
        return self._noise_in(self.stratum.products_given(self.sigmas(chosen), self.noise, count=1))

    def _noise_in(self, products: Array) -> float:
        return (max(products[0, 0], 0) + self.stratum.floor) / max(self.stratum.dof, 1)

    def _without(self, families: Collection[Family]) -> Chosen:
        return {family: prior for family, prior in self.chosen.items() if family not in families}

    def products_without(self, families: Collection[Family]) -> Array:
        return self.stratum.products_given(self.sigmas(self._without(families)), self.noise)

    def _offer(
        self, products: Array, families: Sequence[Family], label: str, sigma: float | None = None
    ) -> _Offer:
        """Return the offer of some families with the priors of one `label`, at the factor `sigma` or else the best."""
        weights = [family.priors[label] for family in families]
        columns = [
            self.first_columns[f] + np.arange(len(own)) for f, own in zip(families, weights, strict=True)
        ]
        arguments = (
            products,
            np.concatenate(columns),
            np.concatenate(weights),
            self.stratum.dof,
            self.stratum.floor,
        )
        change, variance, root = likeliest_addition(*arguments, sigma and sigma**2 / self.noise)
        if not sigma:
            left = products[:1, :1] - ((products[0, arguments[1]] @ root) ** 2).sum()
            largest = min(family.largest_sigmas[label] for family in families)
            if (sigma := float(np.sqrt(variance * self._noise_in(left)))) > largest:
                sigma = largest
                change = likeliest_addition(*arguments, sigma**2 / self._noise_in(left)).change
        return _Offer(-change / 2 - np.log(families[0].tries), families, Prior(label, sigma))

    def _best_offer(self, products: Array, family: Family) -> _Offer:
        return max((self._offer(products, [family], label) for label in family.priors), key=_gain)

    def _offers(self, products: Array, families: Sequence[Family]) -> Iterator[_Offer]:
        """Yield the best offer of each family, and those of each kind of effect in all joints at once."""
        yield from (self._best_offer(products, family) for family in families)
        kinds = defaultdict(list)
        for family in families:
            for label in family.priors if family.effect.joint and family.tries == 1 else ():
                kinds[family.effect.name, label].append(family)
        for (_, label), members in kinds.items():
            if len(members) > 1 and sum(len(own.priors[label]) for own in members) <= _MAX_TERMS_TOGETHER:
                yield self._offer(products, members, label)

    def _needed(self, family: Family, others: Collection[Family]) -> float:
        is_known = any(other.effect.name == family.effect.name for other in others)
        return _NEEDED_FOR_ANOTHER_JOINT if is_known else _NEEDED_FOR_A_NEW_NAME

    def add_forced(self) -> None:
        """Add the forced families that are not chosen yet."""
        for key in sorted(set(self._forced) - {family.key for family in self.chosen}):
            offers = [self._best_offer(self._products, own) for own in self.first_columns if own.key == key]
            if (best := max(offers, key=_gain)).prior.sigma:
                self._adopt(self.chosen | {best.families[0]: best.prior})

    def extend(self, most: int) -> None:
        """Add the best offer again and again while it is good enough, at `most` that many times."""
        for _ in range(most if self.stratum.dof >= _MIN_DOF else 0):
            offers = self._offers(
                self._products, [family for family in self.first_columns if family not in self.chosen]
            )
            good = [offer for offer in offers if offer.gain > self._needed(offer.families[0], self.chosen)]
            missed = self.stratum.held_out_squares(self.sigmas(), self.noise) if good else 0.0
            for offer in sorted(good, key=_gain, reverse=True)[:_MAX_TRIED]:
                chosen = self.chosen | dict.fromkeys(offer.families, offer.prior)
                noise = self._noise_left(chosen)
                if self.stratum.held_out_squares(self.sigmas(chosen), noise) < missed:
                    self._adopt(chosen)
                    break
            else:
                return

    def revise(self) -> None:
        """Judge each chosen family given the others. Tune its prior, drop it, or replace it."""
        for family in list(self.chosen):
            products, others = self.products_without([family]), self._without([family])
            present, best = (
                self._offer(products, [family], *self.chosen[family]),
                self._best_offer(products, family),
            )
            # A σ that was found for all joints at once is better founded than one joint's own, unless that is clear.
            best = present if present.gain > best.gain - _NEEDED_TO_STAY else best
            is_forced = family.key in self._forced and all(other.key != family.key for other in others)
            for rival in self.first_columns:
                may_replace = (
                    rival.key == family.key if is_forced else rival.effect.joint == family.effect.joint
                )
                if may_replace and rival not in self.chosen:
                    offer = self._best_offer(products, rival)
                    best = offer if offer.gain > max(best.gain, self._needed(rival, others)) else best
            is_kept = best.prior.sigma and (best.gain > _NEEDED_TO_STAY or is_forced)
            if not is_kept or best is not present:
                self._adopt(others | ({best.families[0]: best.prior} if is_kept else {}))
        for name in dict.fromkeys(family.effect.name for family in self.chosen):
            members = [family for family in self.chosen if family.effect.name == name]
            if (
                not any(own.key in self._forced for own in members)
                and self._gain_of(members) < _NEEDED_FOR_A_NEW_NAME
            ):
                self._adopt(self._without(members))

    def _gain_of(self, families: Sequence[Family]) -> float:
        """Return the gain that some of the chosen families bring together, given the others."""
        sigmas = self.sigmas({family: self.chosen[family] for family in families})
        columns, weights = np.array(list(sigmas)), np.array(list(sigmas.values()))
        stratum, products = self.stratum, self.products_without(families)
        return (
            -likeliest_addition(products, columns, weights, stratum.dof, stratum.floor, 1 / self.noise).change
            / 2
        )

    def useful_terms(self, family: Family, products: Array) -> int:
        """Return how many of a chosen family's terms are worth fitting, given the `products` without that family.

        The shortest waves of a curve are left out while that costs next to nothing.
        """
        label, sigma = self.chosen[family]
        weights, first, stratum = family.priors[label], self.first_columns[family], self.stratum

        def cost(count: int) -> float:
            columns, variance = first + np.arange(count), sigma**2 / self.noise
            return likeliest_addition(
                products, columns, weights[:count], stratum.dof, stratum.floor, variance
            ).change

        count, allowed = (
            len(weights),
            cost(len(weights)) + max(2 * _NEEDED_TO_STAY, _SPARED_SHARE * stratum.dof),
        )
        while family.travel and count > _MIN_WAVES and cost(count * 7 // 8) < allowed:
            count = count * 7 // 8
        return count

    def look_alikes(self, family: Family, products: Array) -> list[Family]:
        """Return the families that would do nearly as well as a chosen `family`, given the `products` without it."""
        own = self._offer(products, [family], *self.chosen[family]).gain
        offers = [
            self._best_offer(products, rival)
            for rival in self.first_columns
            if rival not in self.chosen and (rival.effect.joint == family.effect.joint or not rival.travel)
        ]
        least = max(own - _RIVAL_GAP, own / 2, _NEEDED_TO_STAY)
        return [
            offer.families[0]
            for offer in sorted(offers, key=_gain, reverse=True)
            # A rival that gains as much beside the family explains something else.
            if offer.gain > least
            and offer.gain - self._best_offer(self._products, offer.families[0]).gain > own / 2
        ]


def _gain(offer: _Offer) -> float:
    return offer.gain
