"""The steps that follow the first fit: further terms are tried, and the nonlinear parameters are fitted."""

from typing import NamedTuple

from calib.dynamics.gains import fit_gains
from calib.dynamics.load_friction import fit_load_friction
from calib.dynamics.signals import Signals
from calib.dynamics.springs import SuspectedSpring, fit_spring_curves, suspect_springs
from calib.dynamics.stribeck import fit_stribeck_speeds
from calib.dynamics.term_selection import TermSelection, drop_insignificant_terms


class Refinement(NamedTuple):
    """The final selection, the σ of each Stribeck speed, the relative σ of each gain, and any undeclared springs."""

    selection: TermSelection
    speed_stds: dict[str, float]
    gain_stds: dict[str, float]
    suspected_springs: list[SuspectedSpring]


def refine(selection: TermSelection, signals: Signals) -> Refinement:
    """Return the final model for a first fit.

    The gains are fitted first, because wrong ones would hide or mimic other terms. They are fitted again at the end,
    because friction that grows with the payload would otherwise pass for a gain.
    """
    selection = fit_spring_curves(fit_gains(selection)[0], signals)
    loaded = fit_load_friction(selection, signals)
    if loaded is not selection and loaded.regressor.gains:
        loaded = fit_gains(loaded)[0]
    suspects = suspect_springs(loaded, signals)
    selection, speed_stds = fit_stribeck_speeds(drop_insignificant_terms(loaded), signals)
    selection, gain_stds = fit_gains(selection)
    return Refinement(selection, speed_stds, gain_stds, suspects)
