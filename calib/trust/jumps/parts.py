"""The parts that can jump during a run, each with the terms by which it would change the residuals."""

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from calib.arrays import Array
from calib.identify.effects import EffectTerms
from calib.identify.fitted_setups import by_setup_values
from calib.measurements.setups import Unknown
from calib.trust.faults import FaultCatalogue

# What users call the parts of a set-up, by the first word of their unknowns' names. A camera is not listed, because
# the diagnosis reports its bumps by picture.
_PART_NAMES = {
    "instrument": "the instrument",
    "target": "the marker",
    "anchor": "the fixed end",
    "end": "the end on the platform",
    "zero": "the instrument's zero",
}
# The stop that is given to the rows of tables that were measured after the run. Those of earlier tables get −1.
_AFTER_THE_RUN = np.iinfo(np.int64).max


@dataclass(frozen=True, eq=False)
class Part:
    """One part that can jump during the run of the measurement `index`.

    It is either the zero of the `joint` with that number, or the unknowns `moved` of the set-up with the `label` of
    that number. `readings` are the entries of the regression that it affects, `rates` (readings, terms) are their
    derivatives, and `stops` says at which stop of the run each was taken.
    """

    index: int
    name: str
    readings: Array
    rates: Array
    stops: Array
    joint: int | None = None
    moved: Sequence[int] = ()
    label: int = 0

    @cached_property
    def visited(self) -> Array:
        """The stops of the run at which the part affects a reading, in order."""
        return np.unique(self.stops[(self.stops >= 0) & (self.stops < _AFTER_THE_RUN)])

    def terms(self, weights: Array, length: int) -> Array:
        """Return terms for a regression with `length` residuals, in which the rates of each reading have a weight."""
        terms = np.zeros((length, self.rates.shape[1]))
        terms[self.readings] = self.rates * weights[:, None]
        return terms


def stops_of_all_rows(catalogue: FaultCatalogue, index: int) -> list[Array]:
    """Return the stop of every row of every measurement, counted in the run of the measurement `index`.

    Tables are taken to have been measured in the order in which they were given.
    """
    stops = {
        number: run.stops_of(number)
        if table == index
        else np.full(len(rows), -1 if table < index else _AFTER_THE_RUN)
        for table, run in catalogue.runs.items()
        for number, rows in run.in_run.items()
    }
    return [stops[number] for number in range(len(stops))]


def movable_parts(catalogue: FaultCatalogue) -> Iterator[Part]:
    """Yield the zero of each joint and each part of a set-up, for the run of each table."""
    measurements, fitted = catalogue.measurements, catalogue.fitted
    everywhere = {n: m.visited_in_row(np.ones(len(m.table))) for n, m in enumerate(measurements)}
    for index in catalogue.runs:
        stops = np.concatenate(
            [
                np.repeat(own[part.rows], part.residuals.shape[1])
                for own, part in zip(stops_of_all_rows(catalogue, index), catalogue.parts, strict=True)
            ]
        )
        for joint, name in enumerate(catalogue.machine.joints):
            terms = catalogue.effect_terms(EffectTerms([joint], everywhere))
            yield Part(index, f"the zero of {name}", *_affected(terms, stops), joint=joint)
        measurement, rows = measurements[index], catalogue.parts[index].rows
        if not (groups := list(_setup_parts(measurement.setups.layout))):
            continue
        rates, setups = by_setup_values(fitted, index, rows), measurement.setups
        for label in range(len(setups.labels)):
            labelled = (setups.label_of_row[rows] == label)[:, None, None]
            for name, moved in groups:
                terms = catalogue.reading_error_terms(index, rates[:, :, moved] * labelled)
                yield Part(index, name, *_affected(terms, stops), moved=moved, label=label)


def _affected(terms: Array, stops: Array) -> tuple[Array, Array, Array]:
    """Return the readings in which `terms` are not zero, with their terms and their stops."""
    readings = np.flatnonzero(terms.any(axis=1))
    return readings, terms[readings], stops[readings]


def _setup_parts(layout: Sequence[Unknown]) -> Iterator[tuple[str, list[int]]]:
    """Yield the name of each part of a set-up, with the indices of its unknowns.

    A part that has an orientation comes twice: once with its translation alone, and once whole.
    """
    groups = defaultdict(list)
    for place, unknown in enumerate(layout):
        match = re.fullmatch(r"([a-z]+)[a-z_]*(?:\[(.*)\])?", unknown.name, re.DOTALL)
        if match and match[1] in _PART_NAMES:
            groups[_PART_NAMES[match[1]] + (f" '{match[2]}'" if match[2] else "")].append(place)
    for name, places in groups.items():
        lengths = [place for place in places if layout[place].unit == "mm"]
        yield from ((name, moved) for moved in [lengths, places][: 1 + (lengths != places)] if moved)
