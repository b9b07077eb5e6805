"""The estimate of a geometry fit as a record, and its covariance as a table. `trust_record` adds the verdict."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import asdict

import numpy as np
import pandas as pd

from calib.arrays import Array, rms
from calib.errors import listing
from calib.files.records import Record
from calib.identify.estimator import Estimate
from calib.identify.identifiability import Identifiability
from calib.identify.rms_error import pooled_rms, row_errors, scored_unit
from calib.measurements.implied_encoders import ImpliedEncoders, encoders_of
from calib.model.effects.effects_file import effect_entry
from calib.model.machine import Machine
from calib.results.common_record import checksum, record_head, table_entry
from calib.tables.table import Table


def fit_record(
    estimate: Estimate, machine: Machine, knowledge: Identifiability, checksums: Mapping[str, str]
) -> Record:
    """Return the entries of result.json that describe the estimate: parameters, rank, errors, tables and options.

    `machine` is the calibrated machine, and `checksums` are those of the input files, by name. The held-out error
    is left as None for the caller to fill in.
    """
    problem = estimate.problem
    before = estimate.nominal_residuals
    given = [index for index, measurement in enumerate(problem.measurements) if not measurement.implied]
    simulated = any(measurement.table.is_simulated() for measurement in problem.measurements)
    # These σ leave out the arbitrary choice of the base and platform frames.
    shape_stds = np.sqrt(np.abs(np.diag(knowledge.shape))) * problem.priors[: len(problem.free)]
    return record_head(machine, simulated) | {
        "subject": "geometry",
        "parameters": _parameter_entries(estimate, machine, knowledge),
        "free": len(problem.free),
        "rank": estimate.rank,
        "frames": {
            "directions": knowledge.arbitrary.shape[1],
            "std_without": {
                n: std
                for n, std, only in zip(problem.free, shape_stds, knowledge.only_frame, strict=True)
                if not only
            },
        },
        "rms": {
            "before": pooled_rms(problem.measurements, before, problem.used),
            "after": pooled_rms(problem.measurements, estimate.residuals, problem.used),
            "held_out": None,
        },
        "rms_unit": scored_unit(problem.measurements),
        "tables": [_fitted_table_entry(estimate, knowledge, index, before) for index in given],
        "notes": _notes(problem.machine) + _winch_notes(estimate),
        "options": asdict(problem.options),
        "inputs": dict(checksums),
        "effects_checksum": effects_checksum(machine),
    }


def effects_checksum(machine: Machine) -> str | None:
    """Return a checksum of a machine's effects, by which a later edit of them is noticed, or None if it has none."""
    entries = [effect_entry(effect) for effect in machine.effects]
    return checksum(json.dumps(entries, sort_keys=True).encode()) if entries else None


def _parameter_entries(estimate: Estimate, machine: Machine, knowledge: Identifiability) -> Record:
    """Return the entry of every machine parameter by name. A fixed parameter has a σ of zero."""
    problem = estimate.problem
    stds = np.sqrt(np.diag(knowledge.covariance)) * problem.priors[: len(problem.free)]
    std_and_status = dict(zip(problem.free, zip(stds, knowledge.statuses(), strict=True), strict=True))
    entries = {}
    for name, nominal in problem.machine.settings.items():
        std, status = std_and_status.get(name, (0.0, "fixed"))
        value = machine.settings[name].value
        entries[name] = {
            "nominal": nominal.value,
            "value": value,
            "std": std,
            "unit": nominal.unit,
            "status": status,
        }
    return entries


def _fitted_table_entry(
    estimate: Estimate, knowledge: Identifiability, index: int, before: Sequence[np.ndarray]
) -> Record:
    """Return the entry of measurement `index`: rows used, rms errors, noise and fitted set-up.

    `before` holds the residuals of the nominal geometry, one array for each measurement.
    """
    problem = estimate.problem
    measurement, used, in_setup = problem.measurements[index], problem.used[index], problem.setup_slice(index)
    table = measurement.table
    values = problem.values(estimate.point.offsets)[in_setup]
    stds, stds_in_frames = (
        (np.sqrt(variances) * problem.priors)[in_setup]
        for variances in (np.diag(estimate.covariance), _variances_in_fitted_frames(estimate, knowledge))
    )
    setup = zip(
        measurement.unknowns, estimate.nominal_setups[index], values, stds, stds_in_frames, strict=True
    )
    entry = table_entry(
        table,
        kind=measurement.kind,
        rows=len(table) + len(table.skipped),
        used=len(table) - len(measurement.rows) + len(used),
        joints_from_goals=measurement.commanded,
        rms={
            "before": rms(row_errors(measurement, before[index], used)),
            "after": rms(row_errors(measurement, estimate.residuals[index], used)),
        },
        rms_unit=measurement.unit,
        noise=_noise_entries(estimate, table),
        setup={
            u.name: {
                "nominal": u.origin + start,
                "value": u.origin + value,
                "std": std,
                "std_without_frames": in_frames,
                "unit": u.unit,
            }
            for u, start, value, std, in_frames in setup
        },
    )
    if (found := encoders_of(problem.measurements, index)) and len(found[1].extra_rows):
        number, encoders = found
        entry = with_encoder_rows(
            entry, encoders, before[number], estimate.residuals[number], problem.used[number]
        )
    return entry


def _variances_in_fitted_frames(estimate: Estimate, knowledge: Identifiability) -> Array:
    """Return the variances of all unknowns, given that the base and platform frames lie where the fit has put them.

    A marker's position makes up for that arbitrary choice. As a tool offset for the calibrated machine, it is
    therefore better known than its plain σ says.
    """
    count, frames = len(estimate.problem.free), knowledge.arbitrary
    with_frames = estimate.covariance[:, :count] @ frames
    explained = with_frames * np.linalg.solve(frames.T @ with_frames[:count], with_frames.T).T
    return np.maximum(np.diag(estimate.covariance) - explained.sum(axis=1), 0)


def with_encoder_rows(
    entry: Record, encoders: ImpliedEncoders, before: Array, after: Array, used: Array
) -> Record:
    """Return a table's `entry` with the rows that check only the encoders counted as used, and no longer as skipped.

    'encoders_only' lists those rows, except for outliers, with the rms error of the encoders over all their `used`
    rows. `before` and `after` are the residuals of the encoders.
    """
    lines = set(encoders.run.lines[encoders.extra_rows].tolist())
    outliers = encoders.extra_rows_of(np.setdiff1d(encoders.rows, used))
    inliers = lines - set(encoders.run.lines[outliers].tolist())
    return entry | {
        "used": entry["used"] + len(inliers),
        "skipped": [row for row in entry["skipped"] if row["line"] not in lines],
        "encoders_only": {
            "rows": [row for row in entry["skipped"] if row["line"] in inliers],
            "rms": {
                "before": rms(row_errors(encoders, before, used)),
                "after": rms(row_errors(encoders, after, used)),
            },
            "rms_unit": encoders.unit,
        },
    }


def _noise_entries(estimate: Estimate, table: Table) -> list[Record]:
    """Return the σ of each group of a table's columns, and the degrees of freedom left to estimate that σ."""
    problem = estimate.problem
    return [
        {
            "columns": [problem.measurements[group.measurement].channels[c].name for c in group.channels],
            "sigma": sigma,
            "unit": group.unit,
            "declared": group.declared is not None,
            "freedoms": max(dof, 0.0),
        }
        for group, sigma, dof in zip(problem.groups, estimate.noise, estimate.degrees_of_freedom, strict=True)
        if problem.measurements[group.measurement].table.name == table.name
    ]


def _notes(machine: Machine) -> list[str]:
    """Return a note if the machine type's example values stood in for dimensions that the file leaves out."""
    if not machine.borrowed:
        return []
    return [f"The machine file gives no {listing(machine.borrowed, 4)}: the kind's example values stood in."]


def _winch_notes(estimate: Estimate) -> list[str]:
    """Return a note on the joints whose errors are not given in the unit of their readings."""
    gains = {
        channel.name: gain
        for measurement in estimate.problem.measurements
        for channel, gain in zip(measurement.channels, measurement.gains, strict=True)
        if gain != 1
    }
    if not gains:
        return []
    factors = listing(dict.fromkeys(f"{gain:.3g}" for gain in gains.values()))
    return [
        f"Errors and noise of {listing(gains)} are in mm of cable or travel: {factors} mm for each unit read."
    ]


def covariance_table(estimate: Estimate, knowledge: Identifiability) -> pd.DataFrame:
    """Return the covariance of the free parameters, converted from units of the prior σ to their own units."""
    free = pd.Index(estimate.problem.free, name="name")
    priors = estimate.problem.priors[: len(free)]
    return pd.DataFrame(knowledge.covariance * np.outer(priors, priors), index=free, columns=list(free))
