"""Fit the likeliest other readings of the tables, and keep those that no other fits clearly better than."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from calib.arrays import Array
from calib.conversion.table_readings.neighbours import Neighbours
from calib.conversion.table_readings.ranking import ALIKE, priced, rank_readings, with_exact_shift
from calib.conversion.table_readings.reading import AS_GIVEN, TableReading
from calib.conversion.table_readings.screen import KinematicScreen, Screen, shortness
from calib.conversion.table_readings.table_values import TableValues
from calib.errors import CalibError
from calib.identify.estimator import Estimate, Progress
from calib.identify.options import Options
from calib.model.machine import Machine
from calib.model.machine_file import with_values
from calib.tables.table import Table
from calib.trust.table_mistakes.general_screen import GeneralScreen
from calib.trust.table_mistakes.trials import advantage, trial_fit

# The constants below are round values chosen by judgement, and checked by tests/benchmarks/causes.py.

# A reading gets a trial if it cuts the nominal misfit below this share of that of the table as given. A higher share
# spends fits on changes that hardly help, and a lower one misses mistakes of small effect.
_MAX_MISFIT_RATIO = 0.75
# Points that still misfit by more than this get no trial. A higher limit spends fits on chance gains, and a lower one
# misses machines that move little beside their errors. Single readings have no limit: a ballbar's are all error.
_MAX_POINT_MISFIT = 0.45
# The most trials of the ranked readings. More take longer, and fewer may miss the true one.
_MOST_TRIALS = 3
# The readings of each table that are kept from its ranking. More only lengthen the list of rivals that is checked.
_MOST_KEPT = 16
# A reading fits clearly worse than the best if its misfit is this many times larger. A higher ratio spends fits on
# unlikely rivals, and a lower one lets the errors of the nominal geometry decide.
_RIVAL_RATIO = 1.6
# After trials of both, a reading fits clearly worse if the other has this advantage: odds of 150 to 1. A smaller gap
# names wrong causes more often, and a larger one lists unlikely rivals.
_RIVAL_GAP = 10
# A fit that passed every test is overturned only by this advantage, which a third less noise in one group gives. A
# smaller one risks rejecting sound runs, and a larger one passes mistakes that cost accuracy.
_OVERTURNING_GAP = 16
# Another convention gets a trial if it cuts the fitted geometry's misfit below this share. That geometry has absorbed
# part of any mistake, so a lower share misses some. A higher one spends trials on sound runs.
_CONVENTION_RATIO = 0.95
# Conventions within this factor of the best one's misfit on its own fitted geometry are its rivals. The misfit is a
# geometric mean with that of the positions, so this is a fifth more noise in the angles.
_CONVENTION_RIVAL_RATIO = 1.1

Readings = tuple[TableReading, ...]  # one for each table


class Misreading(NamedTuple):
    """The `readings` under which the tables with these `values` fit best, and the `rivals` that fit about as well."""

    values: Sequence[TableValues]
    readings: Readings
    rivals: Sequence[Readings]

    def tables(self) -> list[Table]:
        """Return the tables as they should have been read."""
        return [
            values.table_under(reading) for values, reading in zip(self.values, self.readings, strict=True)
        ]


class _Trial(NamedTuple):
    readings: Readings
    fitted: Estimate


def find_misreading(
    machine: Machine, tables: Sequence[Table], options: Options, progress: Progress
) -> Misreading | None:
    """Return the reading under which tables that did not fit do fit, or None if none is found."""
    search = _Search(machine, tables, options, progress)
    return found[0] if (found := _best_reading(search)) else None


def _best_reading(search: "_Search") -> tuple[Misreading, Estimate] | None:
    """Return the best of the ranked readings with its rivals, and its trial fit, or None if none of them fits."""
    misfits = search.ranked()
    fits: dict[Readings, Estimate | None] = {}
    leader = np.inf  # the misfit of the first reading that fitted
    for readings, misfit in misfits.items():
        if len(fits) == _MOST_TRIALS or misfit > _RIVAL_RATIO * leader:
            break
        if not any(_is_covered(readings, other, misfits, bool(fit)) for other, fit in fits.items()):
            fits[readings] = search.fit(readings)
            leader = min(leader, misfit) if fits[readings] else leader
    if not (trials := [_Trial(readings, fitted) for readings, fitted in fits.items() if fitted]):
        return None
    best = trials[0]
    for trial in trials[1:]:
        best = trial if advantage(trial.fitted, best.fitted) > _RIVAL_GAP else best

    def is_rival(readings: Readings) -> bool:
        if _differ_in_convention_only(readings, best.readings) or _includes(readings, best.readings):
            return False
        # A reading that was not fitted goes the way of a fitted one that is alike.
        for other, fitted in fits.items():
            if other == readings or (readings not in fits and _are_alike(misfits[other], misfits[readings])):
                return fitted is not None and advantage(best.fitted, fitted) < _RIVAL_GAP
        return misfits[readings] < _RIVAL_RATIO * leader

    simplest = (
        _complexity(best.readings) + 0.5
    )  # A rival may differ in detail, but not need a further mistake.
    rivals = [readings for readings in misfits if _complexity(readings) < simplest and is_rival(readings)]
    rivals = [
        rival for rival in rivals if not any(other != rival and _includes(rival, other) for other in rivals)
    ]
    sharpened, conventions = search.with_best_convention(best, _RIVAL_GAP)
    if not any(reading.departures() for reading in sharpened.readings):
        return None
    return Misreading(search.values, sharpened.readings, [*rivals, *conventions]), sharpened.fitted


def find_hidden_misreading(
    fitted: Estimate, tables: Sequence[Table], progress: Progress
) -> Misreading | None:
    """Return a reading that fits clearly better than the one that passed its tests in `fitted`, if there is one.

    Two mistakes can pass. If the tilts are small, a wrong angle convention looks like noise. If joints and instrument
    are both in metres and radians, the machine seems to hardly move, and so little motion fits in any unit.
    """
    problem = fitted.problem
    given, kinematics = problem.measurements[: len(tables)], problem.machine.kinematics
    is_short = any(shortness(kinematics, m.readings.reshape(-1, kinematics.sensed)) > 1 for m in given)
    if not (is_short or any(measurement.kind in ("pose", "orientation") for measurement in given)):
        return None
    outliers = [
        m.table.lines[np.setdiff1d(m.rows, used)] for m, used in zip(given, problem.used, strict=False)
    ]
    search = _Search(problem.machine, tables, problem.options, progress, outliers)
    found = _best_reading(search) if is_short and search.suggests_other_units() else None
    if found and advantage(found[1], fitted) > _OVERTURNING_GAP:
        return found[0]
    as_given = _Trial((AS_GIVEN,) * len(tables), fitted)
    best, rivals = search.with_best_convention(as_given, _OVERTURNING_GAP)
    return None if best is as_given else Misreading(search.values, best.readings, rivals)


class _Search:
    """The steps of both searches. `outliers` holds the lines of each table that no trial is to use."""

    def __init__(
        self,
        machine: Machine,
        tables: Sequence[Table],
        options: Options,
        progress: Progress,
        outliers: Sequence[Array] | None = None,
    ) -> None:
        self.machine, self.options, self.progress = machine, replace(options, search=None), progress
        self.values = [TableValues(machine, table) for table in tables]
        self._kept = [
            np.flatnonzero(~np.isin(table.lines, outliers[index] if outliers else ()))
            for index, table in enumerate(tables)
        ]

    def _quick_screen(self, index: int, machine: Machine) -> KinematicScreen | None:
        in_base = self.options.frame == "base"
        return KinematicScreen.of(self.values[index], machine.kinematics, in_base, self._kept[index])

    def _screen(self, index: int) -> Screen:
        kind = self.options.kinds_for(len(self.values))[index] or "auto"
        return self._quick_screen(index, self.machine) or GeneralScreen(
            self.values[index], replace(self.options, kind=[kind])
        )

    def fit(self, readings: Readings) -> Estimate | None:
        """Return the trial fit of the tables under `readings`, or None unless it is plausible."""
        self.progress("fitting another reading of the table")
        parts = zip(self.values, readings, self._kept, strict=True)
        tables = [values.table_under(reading).take(rows) for values, reading, rows in parts]
        fitted = trial_fit(self.machine, tables, self.options)
        # With no reading to spare, anything would fit.
        return fitted if fitted and fitted.degrees_of_freedom.sum() >= 1 else None

    def ranked(self) -> dict[Readings, float]:
        """Return the misfit of each reading of all the tables that is worth a trial, the best first."""
        screens, finalists = [self._screen(index) for index in range(len(self.values))], []
        for screen in screens:
            ranking = rank_readings(screen, self.progress)
            limit = min(
                _MAX_MISFIT_RATIO * ranking[AS_GIVEN], 2 * _RIVAL_RATIO * next(iter(ranking.values()))
            )
            if isinstance(screen, KinematicScreen) and len(screen.values.lengths) > 1:
                limit = min(limit, _MAX_POINT_MISFIT)
            kept = [reading for reading, misfit in ranking.items() if misfit < limit][:_MOST_KEPT]
            finalists.append([with_exact_shift(screen, reading) for reading in kept])
        # A mistake may be in one table, or in the joints of all. The other tables may have mistakes of their own.
        firsts = [kept[0] if kept else AS_GIVEN for kept in finalists]
        combined: list[Readings] = []
        for index, kept in enumerate(finalists):
            for reading in kept:
                shared = [
                    first._replace(machine=reading.machine)
                    if values.settings == self.values[index].settings
                    else first
                    for first, values in zip(firsts, self.values, strict=True)
                ]
                for others in (shared, firsts, [AS_GIVEN] * len(firsts)):
                    combined.append((*others[:index], reading, *others[index + 1 :]))
        if not (combined := list(dict.fromkeys(combined))):
            return {}
        each = [
            screen.misfits(part) for screen, part in zip(screens, zip(*combined, strict=True), strict=True)
        ]
        misfits = dict(
            zip(combined, np.exp(np.log(np.maximum(each, 1e-12)).mean(axis=0)).tolist(), strict=True)
        )
        order = sorted(combined, key=lambda readings: priced(_complexity(readings), misfits[readings]))
        # Of readings that are alike, the simplest comes first, and rounding does not decide.
        alike = [readings for readings in order if _are_alike(misfits[readings], misfits[order[0]])]
        return {readings: misfits[readings] for readings in (min(alike, key=_complexity), *order)}

    def suggests_other_units(self) -> bool:
        """Return whether the nominal geometry explains any table clearly better with its joints in other units."""
        for screen in filter(None, (self._quick_screen(n, self.machine) for n in range(len(self.values)))):
            others = [
                r for r in Neighbours(screen.values, screen.rows).units(AS_GIVEN) if r.machine.rescalings
            ]
            as_given, *misfits = screen.misfits([AS_GIVEN, *others])
            if min(misfits, default=np.inf) < _MAX_MISFIT_RATIO * as_given:
                return True
        return False

    def with_best_convention(self, trial: _Trial, gap: float) -> tuple[_Trial, list[Readings]]:
        """Return the trial with the angle conventions that fit best, and the readings that fit about as well.

        Conventions can differ by less than the nominal geometry's errors, so they are compared on a fitted geometry.
        Another convention must have an advantage of `gap`.
        """
        for _ in range(_MOST_TRIALS):
            better, rivals = self._compare_conventions(trial)
            if better == trial.readings or not (fitted := self.fit(better)):
                break
            if advantage(fitted, trial.fitted) <= gap:
                return trial, [better, *rivals]
            trial, gap = _Trial(better, fitted), _RIVAL_GAP
        return trial, [readings for readings in rivals if readings != trial.readings]

    def _compare_conventions(self, trial: _Trial) -> tuple[Readings, list[Readings]]:
        """Return the conventions that the trial's geometry explains best, and those it explains about as well."""
        best, rivals = list(trial.readings), []
        if not any(values.has_rotations for values in self.values):
            return trial.readings, []
        try:
            machine = with_values(self.machine, trial.fitted.problem.parameters(trial.fitted.point.offsets))
        except CalibError:
            return trial.readings, []
        for index, own in enumerate(trial.readings):
            if not (self.values[index].has_rotations and (screen := self._quick_screen(index, machine))):
                continue
            self.progress("comparing angle conventions")
            others = list(dict.fromkeys([own, *Neighbours(screen.values, screen.rows).conventions(own)]))
            misfits = screen.misfits(others)
            close = [
                r
                for r, misfit in zip(others, misfits, strict=True)
                if misfit < _CONVENTION_RIVAL_RATIO * misfits.min()
            ]
            if misfits.min() < _CONVENTION_RATIO * misfits[0]:
                best[index] = min(close, key=lambda r: priced(r.complexity(), misfits[others.index(r)]))
            rivals += [
                (*trial.readings[:index], reading, *trial.readings[index + 1 :])
                for reading in close
                if reading != own and 0 < reading.complexity() < own.complexity() + 0.5
            ]
        return tuple(best), [readings for readings in rivals if readings != tuple(best)]


def _complexity(readings: Readings) -> float:
    """Return the number of mistakes that the readings assume. One that several tables share counts once."""
    sides = {AS_GIVEN._replace(machine=r.machine) for r in readings}
    sides |= {AS_GIVEN._replace(instrument=r.instrument) for r in readings}
    return math.fsum(side.complexity() for side in sides)


def _are_alike(misfit: float, other: float) -> bool:
    return max(misfit, other) <= ALIKE * min(misfit, other)


def _includes(readings: Readings, other: Readings) -> bool:
    """Return whether `readings` make every departure that `other` does."""
    return all(a.departures() >= b.departures() for a, b in zip(readings, other, strict=True))


def _differ_in_convention_only(readings: Readings, other: Readings) -> bool:
    return all(a.without_convention() == b.without_convention() for a, b in zip(readings, other, strict=True))


def _is_covered(readings: Readings, tried: Readings, misfits: dict[Readings, float], did_fit: bool) -> bool:
    """Return whether the trial of the readings `tried` makes one of `readings` needless."""
    if _are_alike(misfits[readings], misfits[tried]) and (did_fit or len(readings) == 1):
        return True
    return did_fit and (_includes(readings, tried) or _differ_in_convention_only(readings, tried))
