"""Weigh a significant fault against the other explanations of the same residuals.

An *account* explains the residuals by some faults and smooth errors, whose sizes are random. Its cost is minus twice
its log marginal likelihood, so an explanation that could have fitted many other residuals pays for that. The best
account with the fault is compared with the best without it. Either may hold other faults and smooth errors, so a fault
can be proved on a machine that has those too. Accounts are built greedily, from the products of the terms alone.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from calib.arrays import Array
from calib.trust.faults.catalogue import Fault, FaultCatalogue
from calib.trust.faults.missing_geometry import LARGEST_SIGMA, MissingGeometry, missing_geometry
from calib.trust.faults.smooth import SmoothErrors
from calib.trust.marginal_likelihood import likeliest_addition
from calib.trust.significance import Regression

# The tuning values below were chosen by judgement, and checked on the simulations of test_rivals.py.

# The cost of each fault or smooth error in an account, for its having been picked from many. A lower cost lets accounts
# fit noise, and a higher one leaves out slight errors that would add up to a rival.
_PRICE = 4.0
# A smooth error costs this much more, since several kinds of it are tried in each joint. With less, a small wrong scale
# is seldom named. With more, smooth errors are more often taken for one.
_SMOOTH_SURCHARGE = 2.0
# Missing geometry costs less, since every machine has it. At no cost it would join each account by chance alone.
_MISSING_PRICE = 2.0
# A fault that is a parameter of the machine file costs this much less (odds of about 7 to 1). It must decide ties, but
# should not outweigh a clearly better explanation.
PARAMETER_BONUS = 4.0
# The most parts of an account. More take longer, and fewer leave more of a real machine's errors to count as noise.
_MAX_PARTS = 8


class Part(NamedTuple):
    """A `fault`, or else a smooth error in the `joint` with this number, or in all joints if that is None too.

    `columns` index the matrix of products, `weights` are the relative σ of their sizes, and `price` is added to the
    cost of an account that holds the part. A part may instead be geometry that is `missing` from the machine file.
    """

    columns: Array
    weights: Array
    price: float
    fault: Fault | None = None
    joint: int | None = None
    missing: MissingGeometry | None = None


class Account(NamedTuple):
    """Some `parts` and their `cost`. `products` are those of the residuals and of all terms, given these parts."""

    parts: list[Part]
    cost: float
    products: Array


class Comparison(NamedTuple):
    """The outcome of comparing a fault with its rivals.

    `lead` is twice the log of the odds for the fault. `rival` is the part that takes the fault's place in the best
    account without it, or None if the noise does. `smooth_lead` is the same measure for that account, against the best
    one that holds the fault and no smooth error.
    """

    lead: float
    rival: Part | None
    smooth_lead: float


class Rivals:
    """The explanations of a regression's residuals: the `faults`, smooth errors, and missing geometry."""

    def __init__(self, catalogue: FaultCatalogue, regression: Regression, faults: Sequence[Fault]) -> None:
        smooth, missing = SmoothErrors(catalogue), list(missing_geometry(catalogue))
        terms = [fault.terms for fault in faults] + [own.terms for own in missing]
        known = np.column_stack([regression.residuals, *terms])
        first, self.missing = known.shape[1] - sum(own.terms.shape[1] for own in missing), []
        for own in missing:
            count = own.terms.shape[1]
            self.missing.append(Part(first + np.arange(count), np.ones(count), _MISSING_PRICE, missing=own))
            first += count
        ends = 1 + np.cumsum([fault.terms.shape[1] for fault in faults])
        self.faults = [
            Part(
                np.arange(end - fault.terms.shape[1], end),
                np.ones(fault.terms.shape[1]),
                _PRICE + 2 * np.log(fault.tries) - PARAMETER_BONUS * fault.is_parameter,
                fault,
            )
            for fault, end in zip(faults, ends, strict=True)
        ]
        self.smooth = [
            Part(known.shape[1] + kind.columns, kind.weights, _PRICE + _SMOOTH_SURCHARGE, joint=kind.joint)
            for kind in smooth.kinds()
        ]
        self._empty = Account([], 0.0, _products(regression, known, smooth))
        self._dof, self._floor = regression.dof, regression.variance_floor * regression.dof

    def compare(self, fault: Fault, others: Sequence[Fault]) -> Comparison:
        """Compare the best accounts with and without `fault`. They may use the `others` and any smooth error."""
        own = next(part for part in self.faults if part.fault is fault)
        faults = [part for part in self.faults if any(part.fault is other for other in others)]
        pool = faults + self.smooth + self.missing
        # A greedy search can miss the best account, so each side also starts from what the other has found.
        with_fault = self._completed([own], pool)
        without = min(self._completed([], pool), self._completed(with_fault.parts[1:], pool), key=_cost)
        with_fault = min(with_fault, self._extended(without, own), key=_cost)
        smooth_lead = self._completed([own], faults).cost - without.cost
        return Comparison(without.cost - with_fault.cost, self._substitute(own, without), smooth_lead)

    def likeliest_joints(self, gap: float) -> list[int]:
        """Return the joints whose smooth errors cost within `gap` of the best, or none if all joints have them."""
        costs: dict[int | None, float] = {}
        for part in self.smooth:
            costs[part.joint] = min(costs.get(part.joint, np.inf), self._best_size(self._empty, part)[0])
        best, *others = sorted(costs, key=costs.__getitem__)
        if best is None:
            return []
        return [best, *(joint for joint in others if joint is not None and costs[joint] < costs[best] + gap)]

    def likeliest_missing(self, gap: float) -> MissingGeometry | None:
        """Return the missing geometry that fits better than noise by `gap`, and no worse than other explanations."""
        costs = [self._best_size(self._empty, part)[0] for part in self.missing]
        others = min(self._best_size(self._empty, part)[0] for part in self.faults + self.smooth)
        if not costs or min(costs) > min(others, -gap):
            return None
        return self.missing[int(np.argmin(costs))].missing

    def _completed(self, first: Sequence[Part], pool: Sequence[Part]) -> Account:
        """Return the account of the parts `first`, with parts of the `pool` added while they lower its cost."""
        account = self._empty
        for part in first:
            account = self._extended(account, part)
        while len(account.parts) < _MAX_PARTS:
            unused = [part for part in pool if not any(part is used for used in account.parts)]
            changes = [self._best_size(account, part)[0] for part in unused]
            if min(changes, default=0) >= 0:
                break
            account = self._extended(account, unused[int(np.argmin(changes))])
        return account

    def _best_size(self, account: Account, part: Part) -> tuple[float, Array]:
        """Return the change of cost if `part` joins the account, and the `root` of that `Addition`."""
        addition = likeliest_addition(account.products, part.columns, part.weights, self._dof, self._floor)
        if part.missing and addition.variance > LARGEST_SIGMA**2:
            addition = likeliest_addition(
                account.products, part.columns, part.weights, self._dof, self._floor, LARGEST_SIGMA**2
            )
        return addition.change + part.price, addition.root

    def _extended(self, account: Account, part: Part) -> Account:
        change, root = self._best_size(account, part)
        explained = account.products[:, part.columns] @ root
        return Account(
            [*account.parts, part], account.cost + change, account.products - explained @ explained.T
        )

    def _substitute(self, own: Part, account: Account) -> Part | None:
        """Return the part of `account` that by itself takes most from the gain of the fault `own`."""
        return max(
            account.parts,
            key=lambda part: self._best_size(self._extended(self._empty, part), own)[0],
            default=None,
        )


def _cost(account: Account) -> float:
    return account.cost


def _products(regression: Regression, known: Array, smooth: SmoothErrors) -> Array:
    """Return the products of the columns `known` and of the smooth terms, without what the fit absorbs of them."""
    known = regression.unfitted(known)
    pieces = (
        (known[at].T @ terms, regression.basis[at].T @ terms, terms.T @ terms) for at, terms in smooth.terms()
    )
    sums = next(pieces)
    for piece in pieces:
        for total, addition in zip(sums, piece, strict=True):
            total += addition
    mixed, fitted, own = sums
    return np.block([[known.T @ known, mixed], [mixed.T, own - fitted.T @ fitted]])
