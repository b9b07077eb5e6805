"""The figures of a dynamics result. In each function, `forces` is the table `DynamicsResult.forces`."""

import numpy as np
import pandas as pd
from scipy import signal

from calib.arrays import Array, subsample
from calib.dynamics.regressor import Motion, Regressor, force_unit
from calib.files.records import Record
from calib.reports.figures.canvas import BLUE, GREY, ORANGE, Plot, panel_grid, set_labels, shared_legend
from calib.reports.text.dynamics import fitted_drives, log_entries

# Samples drawn for each drive. More are slower to draw and merge into a band, and fewer show less of the log. A round
# value chosen by judgement.
_MAX_POINTS = 2500
# Samples in a segment of Welch's method. Longer segments resolve frequencies more finely, and shorter ones average the
# noise better. A power of two chosen by judgement.
_SEGMENT_LENGTH = 512


def _logs_with(record: Record, forces: pd.DataFrame, joint: str) -> list[tuple[Record, pd.DataFrame]]:
    """Return the entry and the samples of each log in which a joint's force was fitted."""
    parts = [part for _, part in forces.groupby("log")] if "log" in forces else [forces]
    return [
        (entry, part)
        for entry, part in zip(log_entries(record), parts, strict=True)
        if part[f"measured_{joint}"].notna().any()
    ]


def forces_figure(record: Record, forces: pd.DataFrame) -> Plot:
    """Plot each drive's measured and predicted force, and their difference, over the first filtered samples.

    If there are several logs, those that move the drive are laid end to end, with a line between them.
    """
    drives = fitted_drives(record)
    figure, panels = panel_grid(len(drives), 2, 1.7)
    for (joint, drive), axes in zip(drives.items(), panels, strict=True):
        logs, end = _logs_with(record, forces, joint), 0.0
        for number, (_, samples) in enumerate(logs):
            shown = samples.head(_MAX_POINTS // len(logs))
            times = shown["t"] - shown["t"].iloc[0] + end if "log" in forces else shown["t"]
            measured, predicted = shown[f"measured_{joint}"], shown[f"predicted_{joint}"]
            for name, values, colour, width in (
                ("measured", measured, GREY, 2),
                ("predicted", predicted, BLUE, 0.8),
                ("difference", predicted - measured, ORANGE, 0.7),
            ):
                axes.plot(times, values, color=colour, linewidth=width, label=None if number else name)
            if number:
                axes.axvline(end, color=GREY, linewidth=0.6, linestyle=":")
            end = times.iloc[-1]
        set_labels(axes, "t [s]" + ", log after log" * (len(logs) > 1), f"force [{drive['unit']}]", joint)
    shared_legend(figure, *panels)
    return figure


def _friction_curve(record: Record, regressor: Regressor, joint: int, rates: Array) -> Array:
    """Return the model's friction force in drive number `joint` at `rates` (m/s or rad/s), with the others at rest."""
    moving = np.outer(rates, np.eye(len(record["drives"]))[joint])
    values, name = record["model"]["values"], regressor.machine.joints[joint]
    columns = regressor.drive_columns(Motion(moving, moving, 0 * moving))
    return sum((values.get(t.name, 0) * column[joint] for t, column in columns if t.owner == name), 0 * rates)


def friction_figure(record: Record, forces: pd.DataFrame, regressor: Regressor) -> Plot:
    """Plot each drive's friction against its rate, as measured and as modelled.

    The measured friction is the measured force minus everything else that the model predicts.
    """
    drives = fitted_drives(record)
    figure, panels = panel_grid(len(drives), 3, 1.9, wspace=0.33)
    for (joint, drive), axes in zip(drives.items(), panels, strict=True):
        index = regressor.machine.joints.index(joint)
        shown = forces.iloc[subsample(np.flatnonzero(forces[f"rate_{joint}"].notna()), _MAX_POINTS)]
        logged_rates = forces[f"rate_{joint}"].fillna(0)
        rates = np.linspace(logged_rates.min(), logged_rates.max(), 400)
        axes.plot(
            shown[f"rate_{joint}"], shown[f"friction_{joint}"], "o", ms=1.5, color=GREY, label="measured"
        )
        axes.plot(rates, _friction_curve(record, regressor, index, rates), color=BLUE, label="model")
        travel = "m" if force_unit(regressor.machine, joint) == "N" else "rad"
        set_labels(axes, f"rate [{travel}/s]", f"friction [{drive['unit']}]", joint)
    shared_legend(figure, *panels)
    return figure


def spectra_figure(record: Record, forces: pd.DataFrame) -> Plot:
    """Plot the amplitude spectra of each drive's force and of its residual.

    A periodic log is transformed whole and without a window, because it holds an exact period. Other logs use
    Welch's method with a Hann window. Of several logs, each drive shows the one that has most of its samples.
    """
    drives = fitted_drives(record)
    figure, panels = panel_grid(len(drives), 3, 1.9, wspace=0.33)
    for (joint, drive), axes in zip(drives.items(), panels, strict=True):
        logs = _logs_with(record, forces, joint)
        entry, samples = logs[np.argmax([part[f"measured_{joint}"].count() for _, part in logs])]
        # The filtered forces are decimated to twice the cutoff frequency.
        sample_rate, window = 2 * entry["cutoff"], "boxcar" if entry["period"] else "hann"
        measured = samples[f"measured_{joint}"]
        for name, values, colour in (
            ("measured", measured, GREY),
            ("difference", samples[f"predicted_{joint}"] - measured, ORANGE),
        ):
            length = len(values) if window == "boxcar" else min(len(values), _SEGMENT_LENGTH)
            frequencies, power = signal.welch(
                values.fillna(0).to_numpy(), sample_rate, window, length, scaling="spectrum"
            )
            axes.semilogy(
                frequencies[1:-1], np.sqrt(power[1:-1]) + 1e-9, color=colour, linewidth=0.8, label=name
            )
        axes.minorticks_off()
        title = joint + f", log {samples['log'].iloc[0]}" if "log" in samples else joint
        set_labels(axes, "frequency [Hz]", f"amplitude [{drive['unit']}]", title)
    shared_legend(figure, *panels)
    return figure
