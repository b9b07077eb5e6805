"""The energy balance of a log: the work that the drives did, against the work that a model accounts for."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from calib.arrays import Array, row_blocks
from calib.dynamics.frame_motion import joint_si_factors
from calib.dynamics.log import FEWEST_ROWS, Log
from calib.dynamics.regressor import FRICTION_ROLES, Regressor
from calib.dynamics.signals import derivatives_at_rows, solved_motion
from calib.files.records import Record
from calib.trust.findings import Finding, two_digit_text

# The model's power is sampled this often in a period of the cutoff frequency. More samples cost time, and fewer miss
# short bursts of acceleration. Chosen by judgement.
_SAMPLES_PER_PERIOD = 4
# The balance fails if it is off by this share of all the energy that the drives exchange with the machine. A smaller
# value flags friction that drifts as the machine warms up, and a larger one misses wrong signs. By judgement.
_MAX_IMBALANCE = 0.1


class EnergyBalance(NamedTuple):
    """Energies over a log, in J.

    `work` is the drives' net work, from the logged positions and forces alone. `exchanged` counts what flows back into
    a drive as positive too. By the model, `friction` is lost, and `stored` is the gain in kinetic and potential energy.
    """

    work: float
    exchanged: float
    friction: float
    stored: float


def energy_balance(
    regressor: Regressor, values: Mapping[str, float], log: Log, cutoff: float, drives: Array
) -> EnergyBalance:
    """Return the balance of a log for the terms' `values`. The mask `drives` (joints,) selects the drives that count.

    Gaps in the log are left out, and so are the stretches between them that are too short to differentiate.
    """
    stretches = [rows for rows in log.stretches if rows.stop - rows.start >= 2 * FEWEST_ROWS] or [
        max(log.stretches, key=lambda rows: rows.stop - rows.start)
    ]
    kept = np.concatenate([np.arange(rows.start, rows.stop) for rows in stretches])
    gains, to_si = regressor.gain_factors[drives, 0], joint_si_factors(regressor.machine.kinematics)
    work, times, spans = 0.0, [], []
    for rows in stretches:
        forces, moves = log.forces[rows][:, drives] * gains, np.diff(log.readings[rows], axis=0) * to_si
        work += ((forces[1:] + forces[:-1]) / 2 * moves[:, drives]).sum()
        start, end = log.times[rows][[0, -1]]
        count = min(len(moves), max(100, round(_SAMPLES_PER_PERIOD * cutoff * (end - start))))
        times.append(start + (np.arange(count) + 0.5) * (end - start) / count)
        spans.append(np.full(count, (end - start) / count))
    log = replace(
        log, rows=log.rows[kept], times=log.times[kept], readings=log.readings[kept], forces=log.forces[kept]
    )
    # The motion is smoothed to suit the cutoff. Noise far above it would alias, and pass for stored energy.
    machine, samples = regressor.machine, np.concatenate(times)
    motion = solved_motion(machine, log, samples, derivatives_at_rows(machine, log, samples, None, cutoff))
    travels = (motion.rates[:, drives] * gains).T * np.concatenate(spans)
    chosen = [index for index, name in enumerate(regressor.names) if values.get(name)]
    sizes = np.array([values[regressor.names[index]] for index in chosen])
    is_friction = np.array([regressor.terms[index].role in FRICTION_ROLES for index in chosen], dtype=bool)
    by_term, exchanged = np.zeros(len(chosen)), 0.0
    for block in row_blocks(np.arange(len(motion.states))):
        works = (
            regressor.columns(motion.take(block), chosen)[:, drives]
            * travels[:, block]
            * sizes[:, None, None]
        )
        by_term, exchanged = by_term + works.sum(axis=(1, 2)), exchanged + np.abs(works.sum(axis=0)).sum()
    return EnergyBalance(
        *map(float, (work, exchanged, by_term[is_friction].sum(), by_term[~is_friction].sum()))
    )


def energy_entry(balances: Sequence[EnergyBalance]) -> Record:
    """Return the sum of the logs' balances as a record. `accounted` is all the work that the model accounts for."""
    total = EnergyBalance(*np.sum(balances, axis=0).tolist())
    return total._asdict() | {"accounted": total.friction + total.stored, "unit": "J"}


def energy_findings(balances: Sequence[EnergyBalance], logs: Sequence[Log]) -> Iterator[Finding]:
    """Yield a finding for each log in which energy comes from nowhere, or whose work the model does not account for."""
    for balance, log in zip(balances, logs, strict=True):
        bound, where = _MAX_IMBALANCE * balance.exchanged, f" in {log.table.file}" * (len(logs) > 1)
        if (surplus := balance.stored - balance.work) > bound:
            message = f"the machine gives {two_digit_text(surplus, 'J')} more than its drives put in{where}"
            mend = "Check the forces' signs, and that the forces are not logged later or earlier than the positions."
            yield Finding("energy", message, mend, "weak")
        elif abs(balance.work - (accounted := balance.friction + balance.stored)) > bound:
            message = f"the drives do {balance.work:.3g} J of work{where}, and the model accounts for {accounted:.3g} J"
            yield Finding("energy", message, "Check that the machine was warm, and touched nothing.", "weak")
