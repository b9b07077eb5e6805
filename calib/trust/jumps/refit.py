"""Give a fitting problem a new set-up, or a new zero of a joint, after each jump."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from calib.arrays import Array, subsample
from calib.identify.effects import other_zero
from calib.identify.estimator import Estimate
from calib.identify.problem import Problem
from calib.measurements.base import Measurement
from calib.measurements.implied_encoders import with_replacement
from calib.measurements.setups import SetupChange
from calib.trust.faults import FaultCatalogue
from calib.trust.jumps.parts import stops_of_all_rows
from calib.trust.jumps.search import MIN_STOPS, Step, find_steps
from calib.trust.linearised_fit import reachable_rows
from calib.trust.run_order import run_orders

# A parameter is a joint's zero if the cosine between their derivatives is above this. It allows for rounding only.
_SAME_EFFECT = 1 - 1e-6
# The rows of each table on which those derivatives are compared. It takes only a few to tell two parameters apart.
_ROWS_COMPARED = 50


class Jump(NamedTuple):
    """A fitted jump in the run of the `measurement` with this index, before the row on `line`.

    `what` names the part that jumped, and `rivals` the parts that would fit as well. `later` marks the rows of each
    measurement that came after it. A jump of the set-up has a `change`. A jump of a joint's zero has the number of
    its `effect` in the problem, its `unit`, and the name of the `parameter` that is that zero, if there is one.
    """

    measurement: int
    line: int
    what: str
    rivals: Sequence[str]
    later: Sequence[Array]
    change: SetupChange | None = None
    effect: int | None = None
    unit: str = "mm"
    parameter: str | None = None


def rows_to_search(fitted: Estimate) -> list[Array]:
    """Return the rows that were fitted, together with any outliers that follow each other.

    The rows after a late jump look like outliers, and the search needs to see them.
    """
    problem, rows = fitted.problem, list(fitted.problem.used)
    for run in run_orders(problem.measurements).values():
        for index in run.in_run:
            left_out = np.setdiff1d(problem.measurements[index].rows, rows[index])
            if len(left_out) >= MIN_STOPS:
                neighbours = _in_sequence(problem.measurements[index], run.stops_of(index), left_out)
                rows[index] = np.union1d(rows[index], reachable_rows(fitted.point.states[index], neighbours))
    return rows


def _in_sequence(measurement: Measurement, stops: Array, rows: Array) -> Array:
    """Return those of `rows` that are next in time to another of them, among the readings of one marker or gauge."""
    features, found = measurement.feature_indices(), []
    for feature in np.unique(features[rows]):
        own = rows[features[rows] == feature]
        places = np.searchsorted(np.unique(stops[features == feature]), stops[own])
        found.append(own[np.isin(places + 1, places) | np.isin(places - 1, places)])
    return np.concatenate(found)


def with_jumps(catalogue: FaultCatalogue, problem: Problem) -> tuple[Problem, list[Jump]]:
    """Return `problem` with the jumps that the catalogue's fit shows, and those jumps. All rows are used again."""
    jumps, start_values = [], problem.values(problem.start().offsets)[: len(problem.free)]
    for step in find_steps(catalogue):
        index = step.part.index
        later = [stops >= step.stop for stops in stops_of_all_rows(catalogue, index)]
        jump = Jump(index, catalogue.runs[index].first_line(step.stop), step.part.name, step.rivals, later)
        add = _with_new_setup if step.part.joint is None else _with_new_zero
        problem, jump = add(problem, catalogue, step, jump)
        jumps.append(jump)
    if not jumps:
        return problem, []
    fresh = Problem.of(problem.machine, problem.measurements, problem.options)
    fresh = replace(
        fresh, effects=problem.effects, modelled=problem.modelled, known_changes=problem.known_changes
    )
    if start := problem.initial_point:  # A global search has found a better start than the nominal geometry.
        fresh = fresh.starting_from(start_values, fresh.setups, start.states)
    return fresh, jumps


def are_supported(fitted: Estimate, jumps: Sequence[Jump]) -> bool:
    """Return whether the fit keeps enough stops between every two jumps. If not, those rows are only outliers."""
    problem = fitted.problem
    for index, run in run_orders(problem.measurements).items():
        rows = problem.used[index]
        if passed := [jump.later[index] for jump in jumps if jump.measurement == index]:
            spans, stops = np.sum(passed, axis=0), run.stops_of(index)[rows]
            if any(len(np.unique(stops[spans[rows] == span])) < MIN_STOPS for span in np.unique(spans)):
                return False
    return True


def _with_new_setup(
    problem: Problem, catalogue: FaultCatalogue, step: Step, jump: Jump
) -> tuple[Problem, Jump]:
    measurement, later = problem.measurements[jump.measurement], jump.later[jump.measurement]
    rows = np.flatnonzero(later & (measurement.setups.label_of_row == step.part.label))
    first = rows[catalogue.runs[jump.measurement].stops_of(jump.measurement)[rows].argmin()]
    change = SetupChange(step.part.moved, int(first), later, jump.line)
    divided = measurement.with_setups(measurement.setups.with_changes([change]))
    measurements = with_replacement(problem.measurements, jump.measurement, divided)
    return replace(problem, measurements=measurements), jump._replace(change=change)


def _with_new_zero(
    problem: Problem, catalogue: FaultCatalogue, step: Step, jump: Jump
) -> tuple[Problem, Jump]:
    """Add an effect for one of the joint's two zeros. The geometry describes the later one if a free parameter can."""
    joint = int(step.part.joint or 0)
    name, per_reading = _zero_parameter(catalogue.fitted, problem.free, joint)
    changes, marked = dict(problem.known_changes), jump.later
    if name in problem.free:
        marked = [~later for later in jump.later]
        changes[name] = changes.get(name, 0.0) + abs(step.size / problem.gains[joint] * per_reading)
    effect = other_zero(problem.measurements, joint, dict(enumerate(marked)))
    jump = jump._replace(effect=len(problem.effects), unit=catalogue.error_unit(joint), parameter=name)
    return replace(problem, effects=[*problem.effects, effect], known_changes=changes), jump


def _zero_parameter(fitted: Estimate, free: Sequence[str], joint: int) -> tuple[str | None, float]:
    """Return a parameter that acts as the joint's zero does, a `free` one if possible, or else None.

    The second value is the change of that parameter which matches one unit of the joint's reading.
    """
    problem, joints = fitted.problem, fitted.problem.machine.joints
    names = sorted(problem.machine.settings, key=lambda name: name not in free)
    sample = problem.with_rows([subsample(rows, _ROWS_COMPARED) for rows in problem.used])
    blocks = sample.blocks(fitted.point, fitted.weighting, [*joints, *names], with_free=False)
    rates = np.vstack([block.by_extra.sum(axis=0).reshape(block.residuals.size, -1) for block in blocks])
    by_joint = rates[:, joint]
    for name, by_parameter in zip(names, rates[:, len(joints) :].T, strict=True):
        product = by_joint @ by_parameter
        if abs(product) > _SAME_EFFECT * np.linalg.norm(by_joint) * np.linalg.norm(by_parameter):
            return name, float(by_joint @ by_joint / product)
    return None, 0.0
