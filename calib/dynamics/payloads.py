"""The payload that each log was made with, from its column `payload` or from the option of that name."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from calib.dynamics.log import Log
from calib.dynamics.regressor import Regressor
from calib.errors import InputError, counted, listing

_MEND = "Give the mass in kg for each log, in their order, as in 0,2.5."


def payload_masses(given: float | str | Iterable[float | str] | None) -> list[float] | None:
    """Return the masses that the option `payload` gives as numbers or as comma-separated text, or None for none."""
    if given is None:
        return None
    items = given if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    masses = []
    for word in (word.strip() for item in items for word in str(item).split(",")):
        try:
            masses.append(float(word.removesuffix("kg")))
        except ValueError:
            masses.append(np.nan)
        if not 0 <= masses[-1] < np.inf:
            raise InputError(f"'{word}' is not the mass of a payload", _MEND)
    return masses or None


def with_payloads(logs: Sequence[Log], masses: Sequence[float] | None) -> tuple[list[Log], list[float]]:
    """Return the logs with one payload each, and the different payloads in rising order.

    `masses` takes the place of the logs' columns. If only some logs state a payload, the others have none.
    """
    if masses is None:
        if all(log.payloads is None for log in logs):
            return list(logs), []
        masses = [_stated_mass(log) for log in logs]
    elif len(masses) != len(logs):
        raise InputError(
            f"--payload has {counted(len(masses), 'value')} for {counted(len(logs), 'log')}", _MEND
        )
    stated = [
        replace(log, payloads=np.full(len(log.table), mass)) for log, mass in zip(logs, masses, strict=True)
    ]
    return stated, sorted(set(masses))


def _stated_mass(log: Log) -> float:
    if log.payloads is None:
        return 0.0
    if (changes := np.flatnonzero(log.payloads != log.payloads[0])).size:
        cause = f"the payload changes from {log.payloads[0]:g} kg to {log.payloads[changes[0]]:g} kg"
        raise log.table.error(cause, "Give one log for each payload.", changes[0])
    return float(log.payloads[0])


def payload_notes(regressor: Regressor, log: Log) -> Iterator[str]:
    """Yield a note if a log, whose forces are to be predicted, does not state one of the identified payloads."""
    known = regressor.payloads
    if log.payloads is None:
        if len(known) > 1:
            yield f"{log.table.file} has no column 'payload [kg]', so the payload is taken to be {known[0]:g} kg."
    elif (others := np.setdiff1d(log.payloads, known or [0])).size:
        stated = f"The payload of {listing((f'{mass:g} kg' for mass in others), 3)}"
        if len(known) > 1:
            yield f"{stated} was not identified. It is taken as the nearest identified one, scaled to that mass."
        else:
            yield f"{stated} is not applied: the forces are those of the machine as its model describes it."
