"""The figures of a plan of poses and of an error budget."""

import numpy as np

from calib.files.records import Record
from calib.identify.tool_quantity import judged_in
from calib.reports.figures.canvas import BLUE, GREY, ORANGE, Plot, panel_grid, set_labels, shared_legend

# Parameters drawn in an error budget. More make a tall figure of tiny bars, and fewer could hide one that matters. A
# round value chosen by judgement.
_MAX_BARS = 30


def plan_figure(record: Record) -> Plot:
    """Plot the predicted error of the tool against the number of poses, and mark the plan's own number."""
    figure, (axes,) = panel_grid(1, 1, 3, left=0.13)
    axes.semilogy(
        *zip(*((point["count"], point["error"]) for point in record["curve"]), strict=True), "o-", color=BLUE
    )
    axes.plot(record["count"], record["error"], "o", ms=10, color=ORANGE, label="this plan")
    set_labels(axes, "poses", f"error of the tool, rms [{judged_in(record).unit}]", record["kind"])
    shared_legend(figure, axes)
    return figure


def budget_figure(record: Record) -> Plot:
    """Plot a bar for each of the parameters with the largest shares of the tool's squared error."""
    entries = record["parameters"]
    names = sorted(entries, key=lambda name: entries[name]["share"])[-_MAX_BARS:]
    figure, (axes,) = panel_grid(1, 1, 0.8 + 0.17 * len(names), left=0.16)
    for colour, words, dependent in ((BLUE, "independent", False), (GREY, "acts like others", True)):
        if bars := [
            n for n, name in enumerate(names) if (entries[name]["acts_like"] is not None) == dependent
        ]:
            axes.barh(bars, [100 * entries[names[n]]["share"] for n in bars], color=colour, label=words)
    axes.set_yticks(np.arange(len(names)), names)
    set_labels(axes, "share of the squared error [%]", title=record["machine"])
    shared_legend(figure, axes)
    return figure
