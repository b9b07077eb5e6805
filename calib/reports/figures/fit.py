"""The figures of a geometry result. `residuals` and `accuracy` are the tables of those names in `Result`."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.ticker import MaxNLocator

from calib.arrays import subsample
from calib.errors import InputError, suggest
from calib.files.records import Record
from calib.identify.tool_quantity import ORIENTATION, judged_in
from calib.model.commanded_poses import ANGLES, POSE, POSE_UNITS
from calib.reports.figures.canvas import (
    BLUE,
    GREEN,
    GREY,
    ORANGE,
    RED,
    Plot,
    panel_grid,
    set_labels,
    shared_legend,
)
from calib.reports.parameters import free_parameters, shown_std

_CHANNEL_COLOURS = (BLUE, ORANGE, GREEN, "#cc79a7", "#56b4e9", "#000000")
_STATUS_STYLES = {"identified": (BLUE, "o"), "weak": (ORANGE, "s"), "undetermined": (GREY, "D")}
# Rows drawn for each table. More are slower to draw and overlap, and fewer can hide a pattern. A round value chosen by
# judgement.
_MAX_POINTS = 3000
# Measured poses marked on the map of the accuracy. More would cover the map, and fewer would not outline the measured
# region. A round value chosen by judgement.
_MAX_MEASURED_POSES = 500
# The errors get a logarithmic axis if the largest one before the fit exceeds the median after it by this factor. With
# a larger factor the errors after the fit would be squashed against zero, and with a smaller one modest gains would
# lose the plainer linear axis. A round value chosen by judgement.
_LOG_AXIS_RATIO = 20


def _rows_to_draw(residuals: pd.DataFrame, number: int) -> pd.DataFrame:
    """Return the rows of table `number` (counted from 1). A long table is thinned, but keeps every outlier."""
    rows = residuals[residuals["table"] == number]
    return rows[np.isin(np.arange(len(rows)), subsample(np.arange(len(rows)), _MAX_POINTS)) | rows["outlier"]]


def errors_figure(record: Record, residuals: pd.DataFrame) -> Plot:
    """Plot each row's error before and after the fit against its line in the file, with a panel for each table."""
    figure, panels = panel_grid(len(record["tables"]), 2, 2.4)
    for number, (table, axes) in enumerate(zip(record["tables"], panels, strict=True), start=1):
        rows = _rows_to_draw(residuals, number)
        kept, outliers = rows[~rows["outlier"]], rows[rows["outlier"]]
        axes.plot(rows["line"], rows["error_before"], "o", ms=4, mfc="none", color=GREY, label="before")
        axes.plot(kept["line"], kept["error_after"], "o", ms=4, color=BLUE, label="after")
        if len(outliers):
            axes.plot(outliers["line"], outliers["error_after"], "x", color=RED, label="outlier, left out")
        if rows["error_before"].max() > _LOG_AXIS_RATIO * kept["error_after"].median() > 0:
            axes.set_yscale("log")
            axes.yaxis.set_major_formatter("{x:g}")
            axes.minorticks_off()
        else:
            axes.set_ylim(bottom=0)
        axes.xaxis.set_major_locator(MaxNLocator(6, integer=True))
        set_labels(axes, "line", f"error [{table['rms_unit']}]", table["file"])
    shared_legend(figure, *panels)
    return figure


def _varying_coordinates(table: pd.DataFrame, prefix: str = "") -> list[str]:
    """Return the pose coordinates that are not constant in `table`, whose columns are named `prefix` + coordinate."""
    return [name for name in POSE if np.ptp(table[prefix + name].to_numpy()) > 1e-6]


def accuracy_figure(record: Record, accuracy: pd.DataFrame, residuals: pd.DataFrame) -> Plot:
    """Map the σ of the tool's position or orientation over the workspace, and mark the measured poses.

    There is a panel for each of x-y, x-z and roll-pitch in which both coordinates vary. If there is no such pair,
    any two coordinates that vary are used. If only one varies, σ is plotted against it.
    """
    judged = judged_in(record["tool"])
    column, varying = f"{judged.name}_std", _varying_coordinates(accuracy)
    # The wander of a wrist's centre is no coordinate of its workspace.
    if judged is ORIENTATION and record["tool"].get("centre_wander"):
        varying = [name for name in varying if name in ANGLES]
    views = [view for view in (("x", "y"), ("x", "z"), ("roll", "pitch")) if set(view) <= set(varying)]
    views = views or [(varying[0], varying[1]) if len(varying) > 1 else ((varying or ["x"])[0], column)]
    figure, panels = panel_grid(len(views), 3, 2.6 if len(views) > 1 else 3.6, right=0.87, wspace=0.33)
    ordered = accuracy.sort_values(column)  # so that the largest σ is drawn on top
    measured = residuals.iloc[subsample(np.arange(len(residuals)), _MAX_MEASURED_POSES)]
    colours: dict[str, Any] = {
        "cmap": "viridis",
        "vmin": 0,
        "vmax": ordered[column].max() or 1,
        "linewidths": 0,
    }
    for (across, up), axes in zip(views, panels, strict=True):
        for beyond, marker, words in ((False, "o", "within the data"), (True, "^", "beyond the data")):
            if len(part := ordered[ordered["beyond_data"] == beyond]):
                dots = axes.scatter(
                    part[across], part[up], 34, part[column], marker=marker, label=words, **colours
                )
        if up in POSE:
            axes.plot(
                measured[f"tool_{across}"], measured[f"tool_{up}"], "+", ms=4, color=RED, label="measured"
            )
        set_labels(axes, f"{across} [{POSE_UNITS[across]}]", f"{up} [{POSE_UNITS.get(up, judged.unit)}]")
    box = panels[-1].get_position()
    bar = figure.colorbar(dots, cax=figure.add_axes((0.89, box.y0, 0.015, box.height)))
    bar.set_label(f"σ of {judged.name} [{judged.unit}]", fontsize=9)
    bar.ax.tick_params(labelsize=8)
    shared_legend(figure, *panels)
    return figure


def parameters_figure(record: Record) -> Plot:
    """Plot each free parameter's change from nominal with its 95 % interval, with a panel for each unit."""
    free = free_parameters(record)
    units = list(dict.fromkeys(entry["unit"] for entry in free.values())) or ["mm"]
    figure, panels = panel_grid(len(units), 1, 1.9)
    # Make room below the panels for the names, which may be written vertically.
    total = figure.get_figheight() + 0.35
    figure.set_figheight(total)
    panels[0].get_gridspec().update(bottom=0.8 / total, hspace=0.5)  # type: ignore[union-attr]
    for unit, axes in zip(units, panels, strict=True):
        names = [name for name, entry in free.items() if entry["unit"] == unit]
        for status, (colour, marker) in _STATUS_STYLES.items():
            if with_status := [name for name in names if free[name]["status"] == status]:
                changes = [free[name]["value"] - free[name]["nominal"] for name in with_status]
                intervals = [1.96 * shown_std(record, name) for name in with_status]
                axes.errorbar(
                    [names.index(n) for n in with_status],
                    changes,
                    intervals,
                    fmt=marker,
                    ms=4,
                    color=colour,
                    capsize=2,
                    label=status,
                )
        axes.axhline(0, color="black", linewidth=0.6)
        axes.set_xticks(
            range(len(names)),
            names,
            rotation=90 if len(names) > 10 else 0,
            fontsize=7 if len(names) > 10 else 9,
        )
        axes.set_xlim(-0.7, len(names) - 0.3)
        set_labels(axes, y=f"change [{unit}]" if unit else "change")
    shared_legend(figure, *panels)
    return figure


def residuals_figure(record: Record, residuals: pd.DataFrame, by: str, number: int) -> Plot:
    """Plot the residuals (predicted minus measured) of table `number`, counted from 1, without its outliers.

    `by` is 'joint', 'pose' or 'time', and chooses the horizontal axes.
    """
    if not 1 <= number <= len(record["tables"]):
        raise InputError(f"there is no table {number}", f"Count from 1 to {len(record['tables'])}.")
    table, rows = record["tables"][number - 1], _rows_to_draw(residuals, number)
    rows = rows[~rows["outlier"]]
    choices = {
        "joint": {column: column.removeprefix("joint_") for column in rows if column.startswith("joint_")},
        "pose": {
            f"tool_{name}": f"{name} [{POSE_UNITS[name]}]"
            for name in _varying_coordinates(rows, "tool_") or ["x"]
        },
        "time": {"t": "t [s]"} if rows["t"].notna().all() else {"line": "line"},
    }
    if by not in choices:
        raise InputError(f"residuals cannot be drawn by '{by}'", suggest(by, choices))
    channels = {
        name: group["unit"]
        for group in table["noise"]
        for name in group["columns"]
        if rows.get(f"residual_{name}", pd.Series()).notna().any()
    }
    # Against time, every channel is shown. Otherwise only those in the unit of the rms are, to keep the report short.
    units = list(dict.fromkeys(channels.values())) if by == "time" else [table["rms_unit"]]
    views = [(column, words, unit) for column, words in choices[by].items() for unit in units]
    figure, panels = panel_grid(len(views), 2 if len(views) == 4 else 3, 1.6)
    for (column, words, unit), axes in zip(views, panels, strict=True):
        for index, name in enumerate(name for name in channels if channels[name] == unit):
            style: dict[str, Any] = {
                "color": _CHANNEL_COLOURS[(index + 3 * units.index(unit)) % len(_CHANNEL_COLOURS)],
                "label": name,
                "ms": 2.5,
            }
            axes.plot(rows[column], rows[f"residual_{name}"], "o", **style)
        axes.axhline(0, color="black", linewidth=0.6)
        leftmost = axes.get_subplotspec().is_first_col()  # type: ignore[union-attr]
        set_labels(
            axes,
            words,
            f"residual [{unit}]" if leftmost or len(units) > 1 else "",
            table["file"] * (axes is panels[0]),
        )
    shared_legend(figure, *panels)
    return figure


def search_figure(search: Record) -> Plot:
    """Plot the convergence of a global search: the lowest misfit so far against the number of evaluations."""
    figure, (axes,) = panel_grid(1, 1, 2.4)
    evaluations, misfits = np.array(search["history"]).T
    axes.semilogy(evaluations[:-1], misfits[:-1] + 1e-12, color=BLUE, label=search["method"])
    axes.semilogy(evaluations[-2:], misfits[-2:] + 1e-12, "o:", color=ORANGE, markevery=[1], label="descents")
    set_labels(axes, "evaluations", "misfit, rms [mm]")
    shared_legend(figure, axes)
    return figure
