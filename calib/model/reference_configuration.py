"""Assemble a machine at its reference configuration, [home], and derive its typical size and scales."""

from collections.abc import Mapping

import numpy as np

from calib.arrays import Array
from calib.model.expressions import Values
from calib.model.newton import Equations, SolverUnknowns, solve
from calib.model.rotations import RADIANS_PER_DEGREE, wrapped
from calib.model.structure import Placement, Structure

# The constants below are all round values chosen by judgement.

# A loop counts as closed if its gap is below this (mm). A larger value would accept configurations that cannot be
# assembled. A much smaller one would refuse solutions for their rounding errors.
CLOSURE_TOLERANCE = 1e-6
# The loops of an elastic mechanism count as closed up to this share of the machine's size. No real machine yields so
# far, but a fit passes through geometries that are further off than its result. A larger share would accept gross
# mistakes.
LARGEST_STRAIN = 0.02
# Two states are the same solution if no variable differs by this share of its scale. A larger share merges modes that
# lie close together. A smaller one takes rounding errors near a singularity for another mode.
SAME_SOLUTION = 0.02
# Random starts to try if the file's own values lead to no assembly. Fewer could miss the elbow directions that the
# file declares. More would slow the refusal of a machine that cannot be assembled.
_RANDOM_STARTS = 64
# How far the last of those starts may lie from the file's values, in each variable's scale. Three radians cover
# nearly a full turn. Less could miss an elbow direction, and more would leave fewer starts nearby.
_START_SPREAD = 3
# The size (mm) of a machine whose lengths are all zero. It only scales steps and weighs angles against lengths.
_DEFAULT_SIZE = 1000.0


def size_of(structure: Structure, parameters: Values, state: Array) -> float:
    """Return a typical length of the machine in mm: its longest translation or rod at `state`."""
    values = {**parameters, **dict(zip(structure.variables, state, strict=True))}
    lengths = [abs(argument.value(values)) for argument, unit in structure.arguments() if unit == "mm"]
    return float(max(lengths, default=0)) or _DEFAULT_SIZE


def scales_of(structure: Structure, parameters: Values, state: Array) -> Array:
    """Return the change in each variable, (variables,), that makes a move of the machine's size or of one radian."""
    values = {**parameters, **dict(zip(structure.variables, state, strict=True))}
    large = {"mm": size_of(structure, parameters, state), "deg": 1 / RADIANS_PER_DEGREE}
    rates = [
        max(abs(factor.value(values)) / large[unit] for factor, unit in structure.factors_of(name))
        for name in structure.variables
    ]
    return np.array([1 / rate if rate else 1.0 for rate in rates])


def closure_equations(structure: Structure, parameters: Values, moving: Array) -> Equations:
    """Return the loop closures as equations in the variables with the indices `moving`."""
    names = [structure.variables[index] for index in moving]
    return lambda states, _: Placement(structure, parameters, states).gaps(names)


def start_values(structure: Structure, given: Mapping[str, float], defaults: Mapping[str, float]) -> Array:
    """Return each variable's value from the user's file (`given`), or else from the machine type, or else zero."""
    return np.array([given.get(name, defaults.get(name, 0.0)) for name in structure.variables])


def moves_platform(structure: Structure) -> Array:
    """Return a mask of the variables that are in the platform chain."""
    return np.isin(
        structure.variables, [n for step in structure.platform.steps for n in step.argument.derivatives]
    )


def assemble_home(
    structure: Structure,
    parameters: Values,
    given: Mapping[str, float],
    defaults: Mapping[str, float],
    quickly: bool = False,
    attempts: int = 4,
) -> Array | None:
    """Return the closed state (variables,) nearest to the start values, or None if none is found.

    The first attempt holds both the user's values and the joints of the platform chain. Later attempts hold only the
    user's values, then only the platform chain, then nothing. Only the first `attempts` are made, and with `quickly`
    they use no random starts. If the structure states its degrees of freedom, the loops may be left strained.
    """
    start = start_values(structure, given, defaults)
    scales, user_given = scales_of(structure, parameters, start), np.isin(structure.variables, list(given))
    tolerance, rank = CLOSURE_TOLERANCE, None
    if structure.freedoms:
        tolerance, rank = (
            LARGEST_STRAIN * size_of(structure, parameters, start),
            len(start) - structure.freedoms,
        )
    of_platform = moves_platform(structure)
    for held in (user_given | of_platform, user_given, of_platform, np.zeros_like(user_given))[:attempts]:
        moving = np.flatnonzero(~held)
        unknowns = SolverUnknowns(moving, scales[moving], np.zeros(len(moving)), rank)
        for tries in (
            (1,) if quickly else (1, _RANDOM_STARTS)
        ):  # The file's values alone are nearly always enough.
            starts = _random_starts(start, scales * ~held, tries)
            states, residual = solve(closure_equations(structure, parameters, moving), unknowns, starts)
            states = without_whole_turns(structure, states, start)
            usable = (residual < tolerance) & _elbows_as_declared(structure, parameters, states, given)
            if usable.any():
                return min(states[usable], key=lambda state: float(np.linalg.norm((state - start) / scales)))
    return None


def _random_starts(start: Array, scales: Array, count: int) -> Array:
    """Return `count` random starts at growing distances from `start`. The first one is `start` itself."""
    reach = np.linspace(0, _START_SPREAD, count)[:, None]
    return start + reach * scales * np.random.default_rng(0).uniform(-1, 1, (count, len(start)))


def without_whole_turns(structure: Structure, states: Array, centre: Array) -> Array:
    """Return `states` with whole turns removed from the periodic joints, so they lie within 180° of `centre`."""
    turned = structure.periodic & (np.abs(states - centre) > 180)
    return np.where(turned, centre + wrapped(states - centre) if turned.any() else 0.0, states)


def _elbows_as_declared(
    structure: Structure, parameters: Values, states: Array, given: Mapping[str, float]
) -> Array:
    """Return a mask of the `states` in which every elbow is on the side that its rod's `sense` declares.

    A joint whose value the user gave is not checked, since that value overrides `sense`.
    """
    rates = Placement(structure, parameters, states).gaps(structure.joints)[1]
    as_declared, equation = np.ones(len(states), dtype=bool), 0
    for closure in structure.closures:
        for index, joint in enumerate(structure.joints):
            if closure.sense and joint in closure.names() and joint not in given:
                as_declared &= rates[:, equation, index] * closure.sense > 0
        equation += closure.equations
    return as_declared
