"""Solve a machine's kinematics outside the mode of its reference configuration, or for many geometries at once.

The forward problem has several solutions, the *assembly modes*: a platform can stand above its base or hang below it.
The inverse problem has several too, the *working modes*: an elbow can point to either side.
"""

from collections.abc import Mapping, Sequence
from functools import partial

import numpy as np

from calib.arrays import Array, subsample
from calib.errors import listing
from calib.model.kinematics import Kinematics
from calib.model.newton import SolverUnknowns, solve
from calib.model.reference_configuration import SAME_SOLUTION, closure_equations, without_whole_turns
from calib.model.structure import Placement

# The constants below are all round values chosen by judgement.

# The random starts from which other assembly modes are sought, and their distance from the reference configuration in
# each variable's scale. More starts miss fewer modes and take longer. Nearer ones mostly find the known mode again.
_RANDOM_STARTS = 32
_START_SPREAD = 2.0
# Newton steps for a variant of the machine. Fewer give up on distant solutions. More are mostly spent on variants that
# cannot be assembled.
_VARIANT_STEPS = 16
# Variants are first solved on this many rows, and dropped if two of those fail. More rows drop more variants early,
# but cost more for those that stay.
_PILOT_ROWS = 4
# The steps in which redundant readings are corrected. More cost time, and fewer leave the loops further open.
_CORRECTION_STEPS = 3


def is_same_solution(kinematics: Kinematics, states: Array, others: Array) -> Array:
    """Return a mask (rows, variables) of the variables in which `states` and `others` agree, up to whole turns."""
    differences = without_whole_turns(kinematics.structure, states, others) - others
    return np.abs(differences) < SAME_SOLUTION * kinematics.scales


def other_assemblies(kinematics: Kinematics, readings: Array) -> list[Array]:
    """Return states at the `readings` (joints,) in other assembly modes than the one that `forward` gives.

    With redundant sensors the readings rarely fit more than one mode, so none is returned.
    """
    structure, sensed = kinematics.structure, kinematics.sensed
    if not structure.closures or kinematics.redundancy:
        return []
    passive = np.arange(sensed, len(kinematics.home))
    steps = np.random.default_rng(0).uniform(-1, 1, (_RANDOM_STARTS, len(kinematics.home)))
    starts = kinematics.home + _START_SPREAD * kinematics.scales * steps
    # The mirror image in each passive joint is the commonest other mode, and random starts may miss it.
    mirrored = kinematics.home * (1 - 2 * np.eye(len(kinematics.home))[passive])
    starts = np.vstack([mirrored, starts])
    starts[:, :sensed] = readings
    unknowns = SolverUnknowns(passive, kinematics.scales[passive], np.zeros(len(passive)))
    equations = closure_equations(structure, kinematics.parameters, passive)
    states, residual = solve(equations, unknowns, starts, steps=2 * _VARIANT_STEPS)
    found = [kinematics.forward(readings[None], retry=False)[0]]
    for state in without_whole_turns(
        structure, states[residual < kinematics.closure_tolerance], kinematics.middle
    ):
        if not same_poses(kinematics, np.array(found), state[None]).any():
            found.append(state)
    return found[1:]


def platform_frames(kinematics: Kinematics, states: Array) -> Array:
    """Return the platform's axes and its origin in units of the machine's size, (rows, 3, 4)."""
    placement = kinematics.place(states)
    return np.dstack(
        [placement.rotation(placement.platform), placement.position(placement.platform) / kinematics.size]
    )


def same_poses(kinematics: Kinematics, states: Array, others: Array) -> Array:
    """Return a mask of the `states` that put the platform where `others` do. Passive angles need not be unique."""
    apart = platform_frames(kinematics, states) - platform_frames(kinematics, others)
    return np.asarray(np.abs(apart).max(axis=(1, 2)) < SAME_SOLUTION)


def states_of_variants(
    kinematics: Kinematics, parameters: Sequence[Mapping[str, float]], readings: Array, starts: Array
) -> Array:
    """Return the forward kinematics (variants, rows, variables) of many geometries, solved in one batch.

    Each variant has its own `parameters`, `readings` (variants, rows, joints) and start state (variants, variables).
    Rows that cannot be assembled are NaN, and so may be the other rows of that variant. The mode is not checked.
    """
    if not kinematics.structure.closures:
        return readings
    values = {name: np.array([own[name] for own in parameters]) for name in kinematics.parameters}
    pilot = _solve_variants(
        kinematics, values, readings[:, subsample(np.arange(readings.shape[1]), _PILOT_ROWS)], starts
    )
    states = np.full((*readings.shape[:2], starts.shape[1]), np.nan)
    if (kept := np.isnan(pilot[:, :, 0]).sum(axis=1) <= 1).any():
        values = {name: column[kept] for name, column in values.items()}
        states[kept] = _solve_variants(kinematics, values, readings[kept], starts[kept])
    return states


def _solve_variants(
    kinematics: Kinematics, values: Mapping[str, Array], readings: Array, starts: Array
) -> Array:
    structure, sensed, count = kinematics.structure, kinematics.sensed, readings.shape[1]
    passive = np.arange(sensed, starts.shape[1])
    varied = {name: column for name, column in values.items() if np.ptp(column)}
    shared = {name: float(column[0]) for name, column in values.items()}

    def gaps(states: Array, rows: Array, names: Sequence[str] = structure.passive) -> tuple[Array, Array]:
        own = shared | {name: column[rows // count] for name, column in varied.items()}
        return Placement(structure, own, states).gaps(names)

    states = np.hstack([readings.reshape(-1, sensed), np.repeat(starts[:, sensed:], count, axis=0)])
    unknowns = SolverUnknowns(passive, kinematics.scales[passive], np.zeros(len(passive)))
    states, residual = solve(gaps, unknowns, states, steps=_VARIANT_STEPS)
    if kinematics.redundancy:  # The readings are corrected so that the loops close.
        sigmas = np.pad(kinematics.noise, (0, len(passive)))
        unknowns = SolverUnknowns(
            np.arange(starts.shape[1]), kinematics.scales, sigmas, kinematics.mobility.rank
        )
        states, _ = solve(partial(gaps, names=structure.variables), unknowns, states, steps=_CORRECTION_STEPS)
        residual = np.zeros(len(states))
    return np.where(residual[:, None] < kinematics.closure_tolerance, states, np.nan).reshape(
        len(readings), count, -1
    )


def home_values(kinematics: Kinematics, state: Array) -> dict[str, float]:
    """Return the entries of a [home] at about `state`. They need not be exact, since the file's reader assembles it."""
    decimals = np.maximum(0, np.ceil(np.log10(50 / kinematics.scales))).astype(int)
    entries = zip(kinematics.structure.variables, state, decimals, strict=True)
    return {name: round(float(value), int(digits)) + 0.0 for name, value, digits in entries}


def home_text(kinematics: Kinematics, state: Array) -> str:
    """Return `home_values` as text for a message, such as 'q1 = 140, q2 = 40, x = 0, y = 220'."""
    values = home_values(kinematics, state)
    return listing((f"{name} = {value:g}" for name, value in values.items()), len(values))
