"""Warn when the errors of a check come from its set-up, and not from the calibration."""

from collections.abc import Iterator

from scipy.special import fdtrc

from calib.arrays import rms
from calib.errors import FitError
from calib.files.records import Record
from calib.identify.estimator import estimate
from calib.identify.options import Options
from calib.identify.prediction_errors import residuals_in_setup
from calib.identify.problem import Problem
from calib.measurements.base import Measurement
from calib.model.machine import Machine
from calib.trust.faults import FaultCatalogue
from calib.trust.findings import two_digit_text
from calib.trust.jumps.refit import Jump, with_jumps
from calib.trust.jumps.report import jump_entry

# The tuning values below are round values chosen by judgement, unless a comment gives another origin.

# Readings that a check with a new set-up needs beyond the set-up's unknowns. With fewer, the fitted set-up would absorb
# the errors and any geometry would pass. With more, short checks would be refused. docs/fitting.md states it.
MIN_SPARE_READINGS = 3
# A new set-up, or a jump, is suggested if it leaves less than this share of the rms error. Either also absorbs some
# errors of the calibration, which a higher share would excuse. A lower one misses small moves.
_SHARE_LEFT = 0.5
# The chance that noise alone leads to the suggestion of a new set-up. It matters for short tables, whose errors a new
# set-up largely absorbs in any case. A lower chance needs more rows.
_FALSE_ALARM = 0.001
# Jumps are not searched for in a table whose error is within this multiple of the fit's own, since the search takes
# longer than the rest of the check. A higher multiple misses more small jumps.
_ORDINARY_ERROR = 1.5


def setup_warnings(
    machine: Machine, movable: Measurement, error: float, fitted_error: float, is_new_setup: bool
) -> list[Record]:
    """Return warnings, each with `code`, `message` and `mend`, if a moved set-up explains most of the rms `error`.

    `movable` is the check's table, read as if its set-up were unknown, and `machine` is the calibrated machine.
    `fitted_error` is the rms error of the fit itself. `is_new_setup` says whether the check fitted its set-up.
    """
    spare = int(movable.present.sum()) - len(movable.unknowns)
    if spare < MIN_SPARE_READINGS:
        return []
    left = error
    if movable.needs_setup() and not is_new_setup:
        left = rms(movable.errors(residuals_in_setup(movable, machine, None)))
    jumps = list(_jump_warnings(machine, movable, left)) if left > _ORDINARY_ERROR * fitted_error else []
    # With a jump in the table, no single set-up is right, so the advice on the jump covers both.
    return jumps or list(_moved_warnings(movable, error, left, spare))


def _moved_warnings(movable: Measurement, error: float, left: float, spare: int) -> Iterator[Record]:
    """Yield 'new-setup' if a new set-up cuts the rms `error` to a much smaller one, `left`, by an F test."""
    if left >= _SHARE_LEFT * error:
        return
    unknowns = len(movable.unknowns)
    if fdtrc(unknowns, spare, ((error / max(left, 1e-12)) ** 2 - 1) * spare / unknowns) < _FALSE_ALARM:
        yield {
            "code": "new-setup",
            "message": "the instrument or a marker seems to have moved since the fit: "
            f"in a new set-up the error is {two_digit_text(left, movable.unit)} (rms)",
            "mend": "If it has, check again with --new-setup (new_setup=True). "
            "If not, the machine has shifted, and needs new work and tool offsets.",
        }


def _jump_warnings(machine: Machine, movable: Measurement, error: float) -> Iterator[Record]:
    """Yield 'moved' for each jump in the table, if the jumps explain most of the rms `error` in one set-up."""
    problem = Problem.of(machine, [movable.with_effects(machine.effects)], Options(free=[]))
    try:
        problem, jumps = with_jumps(FaultCatalogue.of(estimate(problem), problem.used), problem)
        if not jumps:
            return
        fitted = estimate(problem)
    except FitError:
        return
    if (left := rms(movable.errors(fitted.residuals[0]))) >= _SHARE_LEFT * error:
        return
    for jump in jumps:
        yield {
            "code": "moved",
            "message": jump_entry(fitted, jump).sentence(with_file=False),
            "mend": _jump_advice(jumps, two_digit_text(left, movable.unit)),
        }


def _jump_advice(jumps: list[Jump], left: str) -> str:
    if all(jump.change for jump in jumps):
        return (
            "Add a 'setup' column whose label changes at each jump, and check again with --new-setup "
            f"(new_setup=True). The error is then about {left} (rms)."
        )
    return "Find what slipped, home the machine, and measure again."
