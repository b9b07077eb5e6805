"""A result as HTML: a report page that needs no other file, and a shorter view that Jupyter shows inline."""

import base64
from functools import cache
from typing import TYPE_CHECKING

import pandas as pd
from jinja2 import Environment, PackageLoader, StrictUndefined

from calib.files.records import Record
from calib.reports.parameters import free_parameters, parameter_cells
from calib.reports.text import dynamics, fit
from calib.reports.text.bound import bound_lines
from calib.reports.text.common import GEOMETRY_VERDICT_MEANINGS
from calib.reports.text.effects import effect_lines

# The figures are imported where they are drawn, so that the inline views do not wait for matplotlib to load.
if TYPE_CHECKING:
    from calib.dynamics.regressor import Regressor
    from calib.reports.figures.canvas import Plot

# Unidentifiable combinations of parameters that are written out for each piece of advice. Fewer would hide some, and
# more would lengthen the page. A round value chosen by judgement, high enough to be rarely reached.
_MAX_UNIDENTIFIABLE = 100


def geometry_view(record: Record) -> str:
    """Return the HTML fragment that Jupyter shows for a geometry result. It has no figures."""
    return _render("geometry_view.html", record, **_geometry_texts(record))


def dynamics_view(record: Record) -> str:
    """Return the HTML fragment that Jupyter shows for a dynamics result. It has no figures."""
    return _render("dynamics_view.html", record, **_dynamics_texts(record))


def geometry_page(
    record: Record, residuals: pd.DataFrame, accuracy: pd.DataFrame, photographs: dict[str, bytes]
) -> str:
    """Return report.html for a geometry result, with its figures embedded.

    `photographs` holds JPEG files by name: camera pictures with the legs' edges drawn on them.
    """
    from calib.reports.figures import fit as figures

    pictures = {
        "errors": _figure_url(figures.errors_figure(record, residuals)),
        "accuracy": _figure_url(figures.accuracy_figure(record, accuracy, residuals)),
        "parameters": _figure_url(figures.parameters_figure(record)),
        "search": record["search"] and _figure_url(figures.search_figure(record["search"])),
        "legs": {name: _data_url("jpeg", content) for name, content in photographs.items()},
        "residuals": [
            (by, _figure_url(figures.residuals_figure(record, residuals, by, number)))
            for number in range(1, len(record["tables"]) + 1)
            for by in ("joint", "pose", "time")
        ],
    }
    return _render("geometry_page.html", record, pictures=pictures, **_geometry_texts(record))


def dynamics_page(record: Record, forces: pd.DataFrame, regressor: "Regressor") -> str:
    """Return report.html for a dynamics result, with its figures embedded."""
    from calib.reports.figures import dynamics as figures

    pictures = {
        "forces": _figure_url(figures.forces_figure(record, forces)),
        "friction": _figure_url(figures.friction_figure(record, forces, regressor)),
        "spectra": _figure_url(figures.spectra_figure(record, forces)),
    }
    return _render("dynamics_page.html", record, pictures=pictures, **_dynamics_texts(record))


def _geometry_texts(record: Record) -> dict[str, object]:
    """Return the variables of the geometry templates. Their wording is that of the text summary."""
    return {
        "title": "Calibration",
        "meaning": GEOMETRY_VERDICT_MEANINGS[record["verdict"]],
        "bound": bound_lines(record),
        "errors": fit.error_lines(record),
        "effects": effect_lines(record),
        "rank": fit.rank_line(record),
        "unidentifiable": fit.unidentifiable_sentences(record, _MAX_UNIDENTIFIABLE),
        "parameters": [parameter_cells(record, name) for name in free_parameters(record)],
        "tables": [fit.table_lines(record, table) for table in record["tables"]],
    }


def _dynamics_texts(record: Record) -> dict[str, object]:
    """Return the variables of the dynamics templates. Their wording is that of the text summary."""
    return {
        "title": "Dynamics",
        "meaning": dynamics.DYNAMICS_VERDICT_MEANINGS[record["verdict"]],
        "errors": dynamics.error_lines(record),
        "model": dynamics.model_lines(record),
        "signals": dynamics.signal_lines(record),
        "parameters": dynamics.parameter_rows(record),
    }


def _render(template: str, record: Record, **variables: object) -> str:
    return _environment().get_template(template).render(record=record, **variables)


@cache
def _environment() -> Environment:
    """Return the Jinja environment. It escapes every value, because names come from the user's files."""
    loader = PackageLoader("calib.reports", "templates")
    return Environment(
        loader=loader, autoescape=True, undefined=StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )


def _figure_url(figure: "Plot") -> str:
    return _data_url("png", figure.content("png"))


def _data_url(image_format: str, content: bytes) -> str:
    """Return a data: URL, which puts an image inside the page itself."""
    return f"data:image/{image_format};base64,{base64.b64encode(content).decode()}"
