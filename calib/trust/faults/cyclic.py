"""Errors that repeat along a joint's travel, as those of an eccentric encoder, a screw or a gear do."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
from scipy.optimize import minimize_scalar

from calib.arrays import Array, subsample
from calib.model.effects.conditions import MIN_MOVE
from calib.model.effects.kinds import Cyclic
from calib.trust.faults.catalogue import LARGEST_ERROR, Fault, FaultCatalogue
from calib.trust.findings import two_digit_text

# The tuning values below are round values chosen by judgement.

# The numbers of cycles over a joint's travel that are scanned for a cyclic error. A peak of the periodogram is about
# one cycle wide, so quarter steps cannot miss it. Slower errors resemble errors of the geometry. A higher upper end
# finds finer errors, but takes longer and makes the test stricter.
_CYCLES = np.arange(2, 150, 0.25)
SCANNED_PERIODS = len(_CYCLES)
# The most rows that enter the periodogram. More find weaker cycles, but take more time and memory.
_SCAN_ROWS = 1000
# Peaks within this share of the highest count as aliases, and the slowest is taken. With a higher share noise picks
# the alias. With a lower one a slower, weaker peak wins.
_ALIAS_POWER = 0.97
# A joint needs this many distinct positions to be tested for cycles. A wave fits almost any error at fewer
# positions, and a higher limit leaves coarse grids untested.
_MIN_DISTINCT_POSITIONS = 8


def cyclic_faults(catalogue: FaultCatalogue) -> Iterator[Fault]:
    """Yield the cyclic errors of every joint."""
    for joint in range(len(catalogue.machine.joints)):
        yield from _cyclic(catalogue, joint)


def _cyclic(catalogue: FaultCatalogue, joint: int) -> Iterator[Fault]:
    """Yield cyclic errors of a joint: once and twice a turn if it is rotary, and at its strongest period."""
    name = catalogue.machine.joints[joint]
    positions = np.concatenate(
        [
            readings[part.rows, 0, joint]
            for readings, part in zip(catalogue.readings, catalogue.parts, strict=True)
        ]
    )
    if not can_show_cycles(positions, catalogue.scales[joint]):
        return
    fix = catalogue.with_effects_advised(
        f"Look at the encoder, screw or pulley of {name} for an error that repeats at that period."
    )
    periods = [(360.0, 1), (180.0, 1)] if catalogue.machine.structure.is_periodic(name) else []
    for period, tries in [*periods, (_strongest_period_of(catalogue, joint, positions), SCANNED_PERIODS)]:
        describe = partial(
            _describe_cycle, name, catalogue.error_unit(joint), f"{period:.3g} {catalogue.reading_unit(name)}"
        )
        yield Fault(
            "cyclic",
            name,
            catalogue.terms_of(Cyclic(name, np.zeros(2), period)),
            describe,
            lambda _: fix,
            LARGEST_ERROR * catalogue.error_scale(joint),
            tries,
            _stops(positions),
        )


def _stops(positions: Array) -> Array:
    """Label the positions. Those within a quarter of the shortest period form one stop, or one independent sample."""
    return np.round(positions / (np.ptp(positions) or 1) * 4 * _CYCLES[-1])


def can_show_cycles(positions: Array, scale: float) -> bool:
    """Return whether a joint of this `scale` was measured at enough `positions` to look for a cyclic error."""
    return bool(
        np.ptp(positions) >= 10 * MIN_MOVE * scale
        and len(np.unique(_stops(positions))) >= _MIN_DISTINCT_POSITIONS
    )


def _strongest_period_of(catalogue: FaultCatalogue, joint: int, positions: Array) -> float:
    """Return the period along a joint at which the residuals of the catalogue's regression are strongest."""
    regression, name = catalogue.regression, catalogue.machine.joints[joint]
    rates = regression.stack_terms([part.by_extra[0, :, :, joint, None] for part in catalogue.parts])
    correlations = [part.sum(axis=1) for part in regression.split(rates[:, 0] * regression.residuals)]

    def explained(period: float) -> float:
        test = regression.test(catalogue.terms_of(Cyclic(name, np.zeros(2), period)))
        return test.explained if test else 0.0

    noise = regression.squares / max(regression.dof, 1)
    return strongest_period(positions, np.concatenate(correlations), explained, noise)


def strongest_period(
    positions: Array, correlations: Array, explained: Callable[[float], float], noise: float
) -> float:
    """Return the period at which the periodogram of the residuals along a joint peaks.

    For each row, `positions` holds the joint's value, and `correlations` the product of the residuals with their
    derivative by that joint. `explained` gives the sum of squares that a wave of some period removes, and `noise` is
    the variance of one residual.
    """
    travel, rows = np.ptp(positions), subsample(np.arange(len(positions)), _SCAN_ROWS)
    # The cycles are evenly spaced, so each wave is the one before times a fixed one. That is quicker than the formula.
    phases = 2j * np.pi * positions[rows] / travel
    waves = np.tile(np.exp((_CYCLES[1] - _CYCLES[0]) * phases), (len(_CYCLES), 1))
    waves[0] = np.exp(_CYCLES[0] * phases)
    power = np.abs(np.cumprod(waves, axis=0, out=waves) @ correlations[rows])
    peak = _CYCLES[np.argmax(power > _ALIAS_POWER * power.max())]
    # Refining a peak that is far from significant would waste time.
    if explained(travel / peak) >= 10 * noise:
        peak = minimize_scalar(
            lambda cycles: -explained(travel / cycles),
            bounds=(peak - 0.5, peak + 0.5),
            options={"xatol": 1e-3},
        ).x
    return float(travel / peak)


def _describe_cycle(joint: str, unit: str, period: str, sizes: Array) -> str:
    amplitude = two_digit_text(float(np.hypot(*sizes)), unit)
    return f"cyclic error of ±{amplitude} in {joint}, repeating every {period}"
