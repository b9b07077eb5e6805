"""The figure of the dextrous workspace."""

from collections.abc import Callable
from itertools import combinations

import numpy as np
from matplotlib.collections import PolyCollection
from matplotlib.patches import Patch, Rectangle

from calib.files.records import Record
from calib.model.commanded_poses import POSE_UNITS
from calib.reports.figures.canvas import RED, Plot, panel_grid, set_labels
from calib.workspace.largest_cube import INSIDE, OUTSIDE, UNDECIDED, Paving

_BOX_STYLES = {
    INSIDE: ("inside", "#8fc7e8"),
    UNDECIDED: ("undecided", "#f6dfa8"),
    OUTSIDE: ("outside", "#eeeeee"),
}


def paving_figure(record: Record, pave: Callable[[], Paving]) -> Plot:
    """Draw the largest cube, and the paving in sections through the cube's centre.

    The paving divides space into boxes that are inside the workspace, outside it, or undecided. `pave` computes the
    paving, and is passed as a function so that this work is done only for a figure.
    """
    names, centre, edge = record["coordinates"], np.array(record["centre"]), record["edge"]
    paving = pave()
    planes = list(combinations(range(len(names)), 2)) or [(0, 0)]
    figure, panels = panel_grid(len(planes), 3, 2.7 if len(planes) > 1 else 5.5, wspace=0.4)
    for axes, plane in zip(panels, map(list, planes), strict=True):
        in_section = np.delete((paving.low <= centre) & (centre < paving.high), plane, axis=1).all(axis=1)
        low, high, state = (
            paving.low[in_section][:, plane],
            paving.high[in_section][:, plane],
            paving.state[in_section],
        )
        corners = np.where(np.array([[0, 0], [1, 0], [1, 1], [0, 1]]), high[:, None], low[:, None])
        axes.add_collection(
            PolyCollection(
                list(corners), facecolors=[_BOX_STYLES[s][1] for s in state], edgecolors="w", linewidths=0.2
            )
        )
        axes.add_patch(
            Rectangle(tuple(centre[plane] - edge / 2), edge, edge, fill=False, edgecolor=RED, linewidth=1.5)
        )
        shown = corners[state != OUTSIDE] if (state != OUTSIDE).any() else corners
        axes.set(
            xlim=(shown[..., 0].min(), shown[..., 0].max()),
            ylim=(shown[..., 1].min(), shown[..., 1].max()),
            aspect="equal",
        )
        set_labels(axes, *(f"{names[n]} [{POSE_UNITS[names[n]]}]" for n in plane))
    patches = [Patch(color=colour, label=words) for words, colour in _BOX_STYLES.values()]
    figure.legend(
        handles=[*patches, Patch(fill=False, edgecolor=RED, label=f"largest, {record['method']}")],
        ncols=4,
        frameon=False,
    )
    return figure
