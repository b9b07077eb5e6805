"""Errors of the geometry that a machine file cannot hold, although every real machine has them.

A file may lack the errors of its joints' axes, or may freeze coordinates, as one does that lets a platform only
translate. What the fit then leaves can look like a wrong scale of a sound encoder. So these errors are rivals of every
fault. Their terms come from a copy of the structure that has a small, free displacement in every link.
"""

import copy
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from calib.arrays import BLOCK_ROWS, Array, subsample
from calib.identify.problem import Problem
from calib.model.chains import Chain, Step
from calib.model.expressions import Expression, Term
from calib.model.rotations import RADIANS_PER_DEGREE
from calib.model.structure import Structure
from calib.trust.faults.catalogue import FaultCatalogue

# The tuning values below are round values chosen by judgement, and checked by test_missing_geometry.py.

# The largest believable σ of such an error, in radians or as a share of the machine's size (0.6°). A larger one lets
# errors that the fit nearly absorbs explain real faults away. A smaller one overlooks roughly built machines.
LARGEST_SIGMA = 0.01
# A combination of the errors is kept if the fit leaves more than this share of the strongest one. A lower share adds
# terms that are only rounding, and a higher one drops errors that a precise instrument shows.
_LEAST_REMAINDER = 1e-4
# The most combinations that are kept. More take longer, and those further down are weak.
_MAX_TERMS = 30
# The rows of each table from which the combinations are chosen. More would change little.
_SAMPLE_ROWS = 150
# With no fault to weigh it against, missing geometry is named if it is significant at this level and explains this
# share of the squared error. Laxer limits would give its name to other smooth errors, and stricter ones name it seldom.
_SIGNIFICANCE_LEVEL = 0.002
_MOST = 0.5
# The displacement at the end of the platform's chain, which is the one that frozen coordinates would make.
_AT_PLATFORM = "(platform)"


class MissingGeometry(NamedTuple):
    """One sort of missing error. `terms` are columns of the regression, whose sizes all have the same σ.

    `what` names it for the user, and `advice` is what to do about it.
    """

    what: str
    advice: str
    terms: Array


def missing_geometry(catalogue: FaultCatalogue) -> Iterator[MissingGeometry]:
    """Yield each sort of error that would show in the measurements, and that no parameter can imitate."""
    errors, parts = _LinkErrors(catalogue), catalogue.parts
    sample = [subsample(np.arange(len(part.rows)), _SAMPLE_ROWS) for part in parts]
    known, *sorts = (_flat(columns) for columns in errors.columns(sample))
    known_sizes = np.linalg.norm(known, axis=0) + 1e-300
    combinations = []
    for columns in sorts:
        imitation = np.linalg.lstsq(known / known_sizes, columns, rcond=1e-7)[0] / known_sizes[:, None]
        _, remainders, directions = np.linalg.svd(columns - known @ imitation, full_matrices=False)
        kept = directions[remainders > _LEAST_REMAINDER * np.linalg.norm(sorts[0], 2)][:_MAX_TERMS].T
        combinations.append((kept, imitation @ kept))
    if not any(kept.size for kept, _ in combinations):
        return
    terms = errors.combined(combinations)
    subjects = (
        (
            "errors of the joints' axes and centres",
            "give the machine file parameters for them (docs/machine-file.md)",
        ),
        (
            "motion in coordinates that the machine file holds fixed",
            "let the platform move in all six coordinates, and describe each leg joint by joint",
        ),
    )
    for (what, advice), own in zip(subjects, terms, strict=True):
        if own.size:
            yield MissingGeometry(
                what, f"No repair is indicated, and more rows will not help. To do better, {advice}.", own
            )


def clearest_missing(catalogue: FaultCatalogue) -> MissingGeometry | None:
    """Return the missing geometry that explains the residuals best, if any explains most of them."""
    regression = catalogue.regression
    tests = [(test, own) for own in missing_geometry(catalogue) if (test := regression.test(own.terms))]
    shown = [
        (test.ratio, own)
        for test, own in tests
        if test.chance < _SIGNIFICANCE_LEVEL and test.explained > _MOST * regression.squares
    ]
    return max(shown, key=lambda pair: pair[0])[1] if shown else None


def _flat(columns: Sequence[Array]) -> Array:
    return np.vstack([own.reshape(own.shape[0] * own.shape[1], own.shape[2]) for own in columns])


class _LinkErrors:
    """The derivatives of a fit's readings by a displacement in every link, per radian or per size of the machine."""

    def __init__(self, catalogue: FaultCatalogue) -> None:
        self._catalogue, machine = catalogue, catalogue.machine
        structure, self._names = _with_link_errors(machine.structure)
        self._problem = _with_structure(catalogue.fitted.problem, structure, self._names)
        self._units = np.tile(
            np.repeat([machine.kinematics.size, 1 / RADIANS_PER_DEGREE], 3), len(self._names) // 6
        )
        moving = sum(_moves(step, machine.structure) for step in machine.structure.platform.steps)
        self._is_frozen = bool(machine.structure.closures) and moving < 6
        visited = np.vstack(
            [own[part.rows, 0] for own, part in zip(catalogue.readings, catalogue.parts, strict=True)]
        )
        self._middle = visited.mean(axis=0)
        # A joint's zero and a fixed dimension are faults of their own, so what they imitate is not counted here. A
        # fixed factor does not count as imitating, since it may be the wrong scale in question.
        is_known = [True] * len(machine.joints) + [
            bool(machine.settings[name].unit) for name in catalogue.fixed
        ]
        self._known = np.flatnonzero(is_known)

    def columns(self, places: Sequence[Array]) -> tuple[list[Array], list[Array], list[Array]]:
        """Return the columns of the model's own unknowns, of the links' errors, and of motion in frozen coordinates.

        Each has an array (rows, channels, columns) for each measurement, for the rows at `places` in the regression.
        """
        catalogue, joints = self._catalogue, self._catalogue.machine.joints
        fitted, known, links, frozen = catalogue.fitted, [], [], []
        problem = self._problem.with_rows(
            [part.rows[own] for part, own in zip(catalogue.parts, places, strict=True)]
        )
        blocks = list(problem.blocks(fitted.point, fitted.weighting, self._names, with_free=False))
        for index, (part, own) in enumerate(zip(catalogue.parts, places, strict=True)):
            nothing = np.zeros((*part.by_extra[:, :0].shape[:3], len(self._names)))
            rates = np.concatenate([nothing, *(b.by_extra for b in blocks if b.measurement == index)], axis=1)
            rates = np.nan_to_num(rates) * self._units
            known.append(np.dstack([part.design[own], part.by_extra[:, own][..., self._known].sum(axis=0)]))
            links.append(rates.sum(axis=0))
            # A frozen coordinate is taken to change in proportion to the joints' travel.
            travel = (catalogue.readings[index][part.rows[own]] - self._middle) / catalogue.scales[
                : len(joints)
            ]
            shapes = np.einsum("pnci,npj->ncij", rates[..., :6], travel[..., : len(joints) * self._is_frozen])
            frozen.append(shapes.reshape(*shapes.shape[:2], shapes.shape[2] * shapes.shape[3]))
        return known, links, frozen

    def combined(self, combinations: Sequence[tuple[Array, Array]]) -> list[Array]:
        """Return the terms of each sort for all rows, given the combinations of its own and of the known columns.

        The rows are taken in pieces, since all columns of a long run would take too much memory.
        """
        parts = self._catalogue.parts
        count = -(-max(len(part.rows) for part in parts) // BLOCK_ROWS)
        pieces = []
        for places in zip(*(np.array_split(np.arange(len(part.rows)), count) for part in parts), strict=True):
            known, *sorts = self.columns(places)
            pieces.append(
                [
                    [own @ kept - others @ imitation for own, others in zip(columns, known, strict=True)]
                    for columns, (kept, imitation) in zip(sorts, combinations, strict=True)
                ]
            )
        return [
            self._catalogue.regression.stack_terms([np.concatenate(own) for own in zip(*sort, strict=True)])
            for sort in zip(*pieces, strict=True)
        ]


def _moves(step: Step, structure: Structure) -> bool:
    return not step.argument.derivatives.keys().isdisjoint(structure.variables)


def _with_link_errors(structure: Structure) -> tuple[Structure, list[str]]:
    """Return the structure with six more parameters before each joint and at each chain's end, and their names.

    Those at the end of the platform's chain come first. Chains that start alike share the errors of that part.
    """
    places: dict[object, int] = {_AT_PLATFORM: 0}

    def displacement(place: object) -> list[Step]:
        number = places.setdefault(place, len(places))
        return [Step(n % 3, n >= 3, Expression((Term(1.0, (f"({6 * number + n})",)),))) for n in range(6)]

    def loosened(chain: Chain, end: object) -> Chain:
        steps: list[Step] = []
        for count, step in enumerate(chain.steps):
            before = (
                displacement((chain.on_platform, chain.steps[: count + 1])) if _moves(step, structure) else []
            )
            steps += [*before, step]
        return chain._replace(steps=(*steps, *displacement(end)))

    closures = tuple(
        own._replace(start=loosened(own.start, (own.name, 0)), end=loosened(own.end, (own.name, 1)))
        for own in structure.closures
    )
    loose = replace(structure, platform=loosened(structure.platform, _AT_PLATFORM), closures=closures)
    return loose, [f"({number})" for number in range(6 * len(places))]


def _with_structure(problem: Problem, structure: Structure, names: Sequence[str]) -> Problem:
    """Return the problem for a `structure` that differs only by the parameters `names`, which are zero."""
    kinematics = problem.machine.kinematics
    kinematics = kinematics.with_parameters({**kinematics.parameters, **dict.fromkeys(names, 0.0)})
    kinematics.structure = structure
    measurements = [copy.copy(measurement) for measurement in problem.measurements]
    for measurement in measurements:
        measurement.kinematics = kinematics
    return replace(
        problem, machine=replace(problem.machine, kinematics=kinematics), measurements=measurements
    )
