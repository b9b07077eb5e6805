"""The records of `calib check`: the errors of a result on measurements that it was not fitted to."""

from collections.abc import Sequence

import numpy as np

from calib.arrays import Array, rms
from calib.dynamics.energy import energy_balance, energy_entry, energy_findings
from calib.dynamics.log import informative_logs, logged_units, read_log
from calib.dynamics.payloads import payload_notes
from calib.dynamics.signals import Signals, prepare_signals
from calib.dynamics.springs import beyond_range_notes
from calib.dynamics.term_selection import filtered_forces
from calib.errors import listing
from calib.files.records import Record
from calib.files.toml_document import FORMAT
from calib.identify.prediction_errors import residuals_in_setup
from calib.measurements import bind
from calib.measurements.base import Measurement, MeasurementOptions
from calib.measurements.implied_encoders import implied_encoders
from calib.measurements.instrument_scale import INSTRUMENT_SCALE
from calib.model.machine import Machine
from calib.reports.text.dynamics import log_entries
from calib.results.bound_check import bound_entry
from calib.results.common_record import table_entry
from calib.results.dynamics_record import signal_entry
from calib.results.dynamics_result import DynamicsResult
from calib.results.geometry_record import with_encoder_rows
from calib.results.geometry_result import Result
from calib.results.setup_check import MIN_SPARE_READINGS, setup_warnings
from calib.results.stored_setups import StoredSetup, setup_of_each_row, stored_setups, tables_with_scale
from calib.tables.table import Table


def check_record(
    result: Result, table: Table, new_setup: bool, tolerance: float | None, kind: str | None
) -> Record:
    """Return the errors of the nominal and the calibrated geometry on `table`, as `calib check --json` prints them.

    The set-up (the placement of the instrument and its markers) is taken from the fit. If several of the fit's
    tables have a suitable set-up, the one that gives the smallest error is used. With `new_setup`, the set-up is
    fitted to `table` instead, but an instrument's fitted scale is kept.
    `tolerance` applies to each row's error, in the measurement's unit.
    """
    record = result.to_dict()
    setting = MeasurementOptions(in_base_frame=record["options"]["frame"] == "base" and not new_setup)
    measurement = bind(result.nominal, table, setting, kind)
    conditions = measurement.conditions(result.machine.effects.needed_conditions)[0]
    if (
        new_setup
        and measurement.needs_setup()
        and measurement.present.sum() < len(measurement.unknowns) + MIN_SPARE_READINGS
    ):
        cause = (
            f"a new set-up has {len(measurement.unknowns)} unknowns, "
            f"which would absorb these {measurement.present.sum()} readings"
        )
        raise table.error(cause, "Measure more poses.")

    has_setup = measurement.needs_setup() or any(unknown.pinned for unknown in measurement.setups.layout)
    lends_setup = has_setup and not new_setup
    # Each candidate is a fitted table that lends its set-up, its instrument's scale, or both.
    candidates = (
        stored_setups(measurement, record["tables"])
        if lends_setup
        else [
            StoredSetup(measurement, {}, table) for table in tables_with_scale(measurement, record["tables"])
        ]
    ) or [StoredSetup(measurement, {}, {"setup": {}})]

    def residuals(machine: Machine, key: str, candidate: StoredSetup) -> Array:
        scale = _instrument_scale(candidate, key)
        setup = {name: entry[key] for name, entry in candidate.entries.items()} if lends_setup else None
        return residuals_in_setup(candidate.measurement.with_known_scale(scale), machine, setup)

    tried = [residuals(result.machine, "value", candidate) for candidate in candidates]
    used, of_row = np.unique(
        setup_of_each_row(candidates, list(map(measurement.errors, tried))), return_inverse=True
    )
    chosen, rows = [candidates[number] for number in used], np.arange(len(of_row))
    best, remaining = chosen[-1], np.array(tried)[used[of_row], rows]
    nominal = np.array([residuals(result.nominal, "nominal", candidate) for candidate in chosen])[
        of_row, rows
    ]
    before, after = measurement.errors(nominal), measurement.errors(remaining)
    encoders = implied_encoders(measurement, table) if len(measurement.table) < len(table) else None
    entry = table_entry(
        measurement.table,
        kind=measurement.kind,
        rows=len(table),
        used=len(measurement.table),
        setup=_setup_words(
            measurement, chosen, measurement.table.lines[np.unique(of_row, return_index=True)[1]]
        ),
        rms={"before": rms(before), "after": rms(after)},
        rms_unit=measurement.unit,
    )
    movable = (
        bind(result.nominal, table, MeasurementOptions(), kind) if setting.in_base_frame else measurement
    )
    movable = movable.with_known_scale(_instrument_scale(best, "value"))
    fitted_error = record["rms"]["after"] if record["rms_unit"] == measurement.unit else 0.0
    warnings = (
        setup_warnings(result.machine, movable, rms(after), fitted_error, new_setup)
        if len(chosen) == 1
        else []
    )
    if result.verdict == "rejected":
        reason = result.warnings[0]
        message = f"the result itself is rejected: {reason['message']}"
        warnings.insert(0, {"code": "rejected", "message": message, "mend": reason["mend"]})
    largest, lines = np.nan_to_num(np.abs(after)).max(axis=1), measurement.table.lines
    if encoders and len(extra := encoders.extra_rows):
        nominal, calibrated = (
            residuals_in_setup(encoders, machine, None) for machine in (result.nominal, result.machine)
        )
        entry = with_encoder_rows(entry, encoders, nominal, calibrated, encoders.rows)
        # A tolerance in mm cannot judge encoders that read angles.
        if encoders.unit == measurement.unit:
            misses = np.abs(encoders.errors(calibrated))[encoders.own_rows[extra]].max(axis=(1, 2))
            largest, lines = np.append(largest, misses), np.append(lines, encoders.run.lines[extra])
    return (
        {"format": FORMAT}
        | entry
        | {
            "bound": bound_entry(record.get("bound"), result.machine, measurement, remaining),
            "worst": {"error": largest.max(), "line": lines[largest.argmax()]},
            "tolerance": tolerance,
            "over_tolerance": [] if tolerance is None else np.sort(lines[largest > tolerance]).tolist(),
            "passed": _passed(largest, tolerance),
            "warnings": warnings,
            "notes": result.machine.effects.assumptions(conditions),
        }
    )


def _instrument_scale(candidate: StoredSetup, key: str) -> float:
    """Return the 'nominal' scale or the fitted 'value' of a set-up's instrument."""
    return candidate.table["setup"].get(INSTRUMENT_SCALE, {key: 1.0})[key]


def _setup_words(measurement: Measurement, chosen: list[StoredSetup], first_lines: Array) -> str:
    """Return in words which set-ups the check used, each from its first line on, and which instrument's scale."""
    used, fitted_table = chosen[-1], chosen[-1].table
    lends_setup = any("std" in entry for entry in used.entries.values())
    name = f" '{used.label}'" * bool(used.label) + f" of {fitted_table.get('file')}"
    if len(chosen) > 1:
        words = [f"in the set-ups{name} in turn, as if it jumped likewise at line {listing(first_lines[1:])}"]
    elif lends_setup:
        words = [f"in the set-up{name}" + f" from its line {used.since} on" * bool(used.since)]
    else:
        words = ["in a new set-up" * (measurement.needs_setup() and not used.entries)]
    if scale := fitted_table["setup"].get(INSTRUMENT_SCALE):
        words.append(
            f"with the instrument's scale {scale['value']:.6f}"
            + f" of {fitted_table['file']}" * (not lends_setup)
        )
    return ", ".join(filter(None, words))


def dynamics_check_record(result: DynamicsResult, tables: Sequence[Table], tolerance: float | None) -> Record:
    """Return each drive's rms force error on other logs, as `calib check --json` prints it.

    The logs are filtered at the identification's highest cutoff frequency, and their periods are not averaged.
    'before' is the error with no model at all. `tolerance` applies to each drive's rms error, in N or N·m. A drive
    that the result knows nothing of is not checked.
    """
    record, regressor, machine = result.to_dict(), result._regressor, result.machine
    known = [joint for joint in machine.joints if joint not in record.get("unknown_drives", ())]
    given = [read_log(machine, table, joints=known) for table in tables]
    logs, units = informative_logs(machine, given), logged_units(machine, given, result._logged_units)
    cutoff = max(entry["cutoff"] for entry in log_entries(record))
    signals = Signals([prepare_signals(machine, log, None, cutoff, average=False) for log in logs])
    measured, valid_samples = filtered_forces(regressor, signals)
    predicted = np.hstack(
        [p.filtered(regressor.forces(p.motion, record["model"]["values"]).T) for p in signals.pieces]
    )
    drives: Record = {
        joint: {"before": rms(force[valid]), "after": rms(error[valid]), "unit": units[joint]}
        for joint, force, error, valid in zip(
            machine.joints, measured, predicted - measured, valid_samples, strict=True
        )
    }
    filtering = [
        signal_entry(log, own) | {"why": "every row is to be predicted"}
        for log, own in zip(logs, signals.logs, strict=True)
    ]
    notes = result._coverage_cautions(np.concatenate([log.readings for log in logs]))
    energy = None
    if not record.get("unscaled_currents"):
        values = record["model"]["values"]
        balances = [energy_balance(regressor, values, log, cutoff, log.has_force) for log in logs]
        notes += [f"In the energy balance, {f.message}. {f.mend}" for f in energy_findings(balances, logs)]
        energy = energy_entry(balances)
    notes += [note for log in logs for note in payload_notes(regressor, log)]
    notes += beyond_range_notes(regressor, np.concatenate([piece.motion.states for piece in signals.pieces]))
    if still := [joint for joint in known if np.isnan(drives[joint]["after"])]:
        notes.append(f"{listing(still)} stood still, so the force there was not checked.")
    errors = {key: np.array([drive[key] for drive in drives.values()]) for key in ("before", "after")}
    return {
        "format": FORMAT,
        "drives": drives,
        "rms": {key: rms(values) for key, values in errors.items()},
        "energy": energy,
        "signals": filtering[0],
        "logs": filtering,
        "tables": [table_entry(log.table, rows=len(table)) for log, table in zip(given, tables, strict=True)],
        "notes": notes,
        "worst": {"error": np.nanmax(errors["after"])},
        "tolerance": tolerance,
        "passed": _passed(errors["after"], tolerance),
    }


def _passed(errors: Array, tolerance: float | None) -> bool | None:
    """Return whether no error exceeds `tolerance`, or None if there is no tolerance."""
    return None if tolerance is None else not (errors > tolerance).any()
