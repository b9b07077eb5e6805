"""Say which loop of a mechanism stays open, and by how much, when it cannot be assembled."""

import numpy as np

from calib.arrays import Array
from calib.errors import listing
from calib.model.expressions import Values
from calib.model.structure import Placement, Structure

# The values below are round values chosen by judgement.

# The steps of the search for the smallest gaps. Two digits of them are wanted, which more steps would seldom change.
_STEPS = 40
# A loop is named if its gap is at least this share of the largest. A lower share names loops that only follow along.
_NOTABLE_SHARE = 0.3


def open_loops_text(
    structure: Structure, parameters: Values, start: Array, scales: Array, moving: Array
) -> str:
    """Return words such as "rod '2' stays open by 35 mm", once the variables `moving` have closed what they can.

    Return '' if they close every loop, as they may in another assembly mode.
    """
    names = [structure.variables[index] for index in moving]

    def gaps_at(state: Array) -> tuple[Array, Array]:
        gaps, rates = Placement(structure, parameters, state[None]).gaps(names)
        return gaps[0], rates[0] * scales[moving]

    # Newton's method does not settle where the loops cannot close, so this is Levenberg-Marquardt.
    state, (gaps, rates), damping = start, gaps_at(start), 0.01
    for _ in range(_STEPS if names else 0):
        normal, trial = rates.T @ rates, state.copy()
        normal += (damping * np.trace(normal) / len(names) + 1e-12) * np.eye(len(names))
        trial[moving] -= scales[moving] * np.linalg.solve(normal, rates.T @ gaps)
        trial_gaps, trial_rates = gaps_at(trial)
        if trial_gaps @ trial_gaps < gaps @ gaps:
            state, gaps, rates, damping = trial, trial_gaps, trial_rates, damping / 5
        else:
            damping *= 10
    sizes = Placement(structure, parameters, state[None]).gap_sizes()[0]
    named = [
        index for index in np.argsort(-sizes, kind="stable") if sizes[index] >= _NOTABLE_SHARE * sizes.max()
    ]
    if not sizes.max() > 1e-4:
        return ""
    first, *others = (structure.closures[index] for index in named)
    rest = listing(
        (f"'{own.name}' by {sizes[index]:.3g}" for own, index in zip(others, named[1:], strict=True)), 3
    )
    return f"{first.kind} '{first.name}' stays open by {sizes[named[0]]:.3g} mm" + f", and {rest} mm" * bool(
        others
    )
