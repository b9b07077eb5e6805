"""The record of a dynamics identification, and the table of forces that is stored beside it."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict

import numpy as np
import pandas as pd

from calib.arrays import rms
from calib.dynamics.base_parameters import sum_in_words
from calib.dynamics.energy import energy_entry
from calib.dynamics.gains import gain_entries, gain_notes
from calib.dynamics.identification import Identification
from calib.dynamics.log import Log
from calib.dynamics.regressor import FRICTION_ROLES, force_unit
from calib.dynamics.signals import LogSignals
from calib.dynamics.term_selection import filtered_drive_columns
from calib.errors import listing
from calib.files.records import Record
from calib.results.common_record import record_head, table_entry, verdict_entries

# A parameter is 'identified' if it lies this many σ from zero, and otherwise 'weak'. A smaller value lets noise pass
# for a parameter, and a larger one calls useful estimates weak. Chosen by judgement. docs/dynamics.md and the text of
# `dynamics_summary` state it.
_IDENTIFIED_SIGMAS = 4
# The order in which the parameters are listed.
_ROLE_ORDER = (
    "body",
    "motor",
    "payload",
    "spring",
    "coulomb",
    "viscous",
    "bias",
    "stribeck",
    "load",
    "passive",
)
_NEXT_STEP = "Check it on another log with 'calib check', then 'calib export' it."


def dynamics_record(
    identification: Identification, logs: Sequence[Log], checksums: Mapping[str, str]
) -> Record:
    """Return the content of result.json for an identification. `checksums` are those of the input files, by name.

    `logs` are all that the user gave, including any that move none of the chosen joints.
    Forces and torques cannot be pooled, so the overall rms covers only the drives that have the most common unit.
    """
    selection = identification.selection
    machine, names = selection.regressor.machine, selection.regressor.names
    drives, test = _drive_errors(identification), identification.prior_test
    unit = max(
        units := [drive["unit"] for drive in drives.values() if np.isfinite(drive["after"])], key=units.count
    )
    entries = _log_entries(identification)
    return record_head(machine, any(log.table.is_simulated() for log in logs)) | {
        "subject": "dynamics",
        **verdict_entries(identification.findings, _NEXT_STEP),
        "outliers": [],
        "parameters": _parameter_entries(identification),
        "free": len(selection.leaders) + sum(len(group) - 1 for group in selection.inseparable_groups),
        "rank": len(selection.leaders),
        "counts": {
            "rigid": len(selection.indices_with_role("body", "motor", "payload")),
            "friction": len(selection.indices_with_role("bias", *FRICTION_ROLES)),
        },
        "rms": {
            key: rms(np.array([d[key] for d in drives.values() if d["unit"] == unit]))
            for key in ("before", "after", "held_out")
        },
        "rms_unit": unit,
        "drives": drives,
        "noise_covariance": selection.fit.noise,
        "signals": entries[0],
        "logs": entries,
        "unknown_drives": np.array(machine.joints)[~identification.fitted].tolist(),
        "unscaled_currents": identification.unscaled_currents,
        "still_joints": (still := _still_joints(identification)),
        "physical": {
            "possible": identification.bodies[1] <= identification.bodies[2],
            "chi2": identification.bodies[1],
            "bound": identification.bodies[2],
        },
        "prior_test": test and dict(zip(("chi2", "bound", "count"), test, strict=True)),
        "hidden": [names[index] for index in selection.dropped_stds],
        "model": {
            "values": identification.named_values,
            "bodies": {
                name: value for name, value in zip(names, identification.bodies[0], strict=True) if value
            },
            **selection.regressor.stored(),
        },
        "energy": None if identification.unscaled_currents else energy_entry(identification.energy_balances),
        "tables": [table_entry(log.table, rows=len(log.table) + len(log.table.skipped)) for log in logs],
        "notes": [
            *_coverage_notes(identification, list(still)),
            *selection.notes,
            *gain_notes(selection, identification.gain_stds),
        ],
        "options": asdict(identification.options),
        "inputs": dict(checksums),
    }


def _still_joints(identification: Identification) -> dict[str, list[float]]:
    """Return the lowest and the highest position, in mm or degrees, of each joint that moved in no log."""
    joints = identification.selection.regressor.machine.joints
    positions = np.array([np.median(log.readings, axis=0) for log in identification.logs])
    return {
        joints[n]: [positions[:, n].min(), positions[:, n].max()]
        for n in np.flatnonzero(~identification.signals.moving)
    }


def _coverage_notes(identification: Identification, still: list[str]) -> list[str]:
    """Return sentences on the joints whose forces were not fitted, and on what follows from that."""
    joints = np.array(identification.selection.regressor.machine.joints)
    notes = []
    if still:
        notes.append(
            f"{listing(still)} stood still: the friction there is unknown, and the masses and inertias hold only "
            "for the posture in the log."
        )
    if others := [joint for joint in joints[~identification.fitted] if joint not in still]:
        notes.append(f"The forces of {listing(others)} were not fitted, so the friction there is unknown.")
    return notes


def _parameter_entries(identification: Identification) -> Record:
    """Return the entry of each dynamic parameter by name, grouped by role.

    The fitted base parameters are joined by the terms that share another's value, by the terms that were dropped or
    could not be separated (with a value of zero), by those of which the logs show nothing (with no value), and by the
    Stribeck speeds.
    """
    selection, regressor = identification.selection, identification.selection.regressor
    stds, entries = np.sqrt(np.diag(selection.fit.covariance)), {}
    inseparable = {term for group in selection.inseparable_groups for term in group if term >= 0}
    for n, leader in enumerate(selection.leaders):
        entries[leader] = {
            "nominal": identification.nominal[n],
            "value": identification.values[n],
            "std": stds[n],
            "status": "undetermined"
            if leader in inseparable
            else _status(abs(identification.values[n]), stds[n]),
            "stands_for": sum_in_words(selection.sums[n], regressor.names, leader),
            "sum": {regressor.names[k]: selection.sums[n, k] for k in np.flatnonzero(selection.sums[n])},
        }
    entries |= {twin: entries[other] for twin, other in selection.merged_terms.items() if other in entries}
    for index in (*inseparable, *selection.dropped_stds):
        entries.setdefault(
            index,
            {
                "nominal": None,
                "value": 0.0,
                "std": selection.dropped_stds.get(index),
                "status": "undetermined",
            },
        )
    for index in identification.unseen_terms:
        entries[index] = {"nominal": None, "value": None, "std": None, "status": "undetermined"}
    ordered = sorted(entries, key=lambda index: (_ROLE_ORDER.index(regressor.terms[index].role), index))
    named = {
        regressor.names[index]: entries[index] | {"unit": regressor.terms[index].unit} for index in ordered
    }
    for joint, std in identification.speed_stds.items():
        speed, unit = (
            regressor.speeds[joint],
            "m/s" if force_unit(regressor.machine, joint) == "N" else "rad/s",
        )
        named[f"stribeck_speed_{joint}"] = {
            "nominal": None,
            "value": speed,
            "std": std,
            "status": _status(speed, std),
            "unit": unit,
        }
    return gain_entries(regressor, identification.gain_stds) | named


def _status(size: float, std: float) -> str:
    return "identified" if size > _IDENTIFIED_SIGMAS * std else "weak"


def _drive_errors(identification: Identification) -> Record:
    """Return each drive's rms force errors and its σ for new motions, in the logs' units.

    'before' is the error with the machine file's values. A base parameter that the file does not fully give counts
    as zero.
    """
    fit, machine = identification.selection.fit, identification.selection.regressor.machine
    errors = (
        fit.residuals(np.nan_to_num(identification.nominal)),
        fit.residuals(identification.values),
        fit.held_out,
    )
    per_drive = zip(*map(fit.rms, errors), identification.prediction_stds, strict=True)
    return {
        joint: dict(zip(("before", "after", "held_out", "std"), values, strict=True))
        | {"unit": identification.units[joint]}
        for joint, values in zip(machine.joints, per_drive, strict=True)
    }


def _log_entries(identification: Identification) -> list[Record]:
    """Return how each log was filtered, with the held-out rms error of each drive that was fitted in it."""
    fit, signals, entries = identification.selection.fit, identification.signals, []
    for number, (log, own) in enumerate(zip(identification.logs, signals.logs, strict=True)):
        used = fit.unmasked & (signals.log_of_sample == number)
        errors = zip(identification.selection.regressor.machine.joints, fit.held_out, used, strict=True)
        held_out = {joint: rms(error[kept]) for joint, error, kept in errors if kept.any()}
        entries.append(signal_entry(log, own) | {"held_out": held_out})
    return entries


def signal_entry(log: Log, signals: LogSignals) -> Record:
    """Return how a log was filtered and why, and how many of its rows went unused for each reason."""
    unused = {"repeated": len(log.table) - len(log.rows)} | signals.unused
    return {
        "file": log.table.name,
        "way": "periodic" if signals.periods else "filtered",
        "why": signals.why,
        "period": signals.periods and signals.periods.length,
        "periods": signals.periods and len(signals.periods.starts),
        "cutoff": signals.bands.forces,
        "lowered_from": signals.lowered_from,
        "gaps": len(log.stretches) - 1,
        "unused": {reason: count for reason, count in unused.items() if count > 0},
    }


def force_table(identification: Identification) -> pd.DataFrame:
    """Return the table `DynamicsResult.forces`, which has a row for each filtered sample.

    The measured friction is the measured force minus everything that the model predicts besides the drive's own
    friction.
    """
    selection, pieces = identification.selection, identification.signals.pieces
    fit, regressor = selection.fit, selection.regressor
    predicted = fit.forces + fit.residuals(identification.values)
    friction_indices = selection.indices_with_role("coulomb", "viscous", "bias", "stribeck")
    drive_friction = [
        n for n in friction_indices if regressor.terms[selection.leaders[n]].owner in regressor.machine.joints
    ]
    friction = np.tensordot(
        identification.values[drive_friction],
        filtered_drive_columns(regressor, identification.signals, selection.names(drive_friction)),
        1,
    )
    parts = {
        "rate": np.hstack([piece.motion.rates[piece.nearest_rows].T for piece in pieces]),
        "measured": fit.forces,
        "predicted": predicted,
        "friction": fit.forces - predicted + friction,
    }
    columns = {
        f"{part}_{joint}": np.where(fit.unmasked[n], values[n], np.nan)
        for n, joint in enumerate(regressor.machine.joints)
        for part, values in parts.items()
    }
    if len(identification.logs) > 1:
        columns["log"] = identification.signals.log_of_sample + 1
    return pd.DataFrame(
        {"t": np.concatenate([piece.times[piece.nearest_rows] for piece in pieces]), **columns}
    )
