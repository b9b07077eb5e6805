"""A result as HTML: one page that needs no other file, and a fragment for Jupyter."""

import base64
from functools import cache

import pandas as pd
from jinja2 import Environment, PackageLoader, StrictUndefined

from calib.reports import summary
from calib.reports.record import Record


@cache
def _templates() -> Environment:
    loader = PackageLoader("calib.reports", "templates")
    return Environment(
        loader=loader, autoescape=True, undefined=StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )


def _render(template: str, record: Record, **more: object) -> str:
    return (
        _templates()
        .get_template(template)
        .render(
            record=record,
            meaning=summary.MEANINGS[record["verdict"]],
            errors=summary.error_lines(record),
            rank=summary.rank_line(record),
            unseen=summary.unseen_sentences(record, most=100),
            parameters=[summary.parameter_cells(record, name) for name in summary.free_parameters(record)],
            tables=[summary.table_lines(record, table) for table in record["tables"]],
            **more,
        )
    )


def notebook_view(record: Record) -> str:
    """The verdict, the errors and the parameters."""
    return _render("view.html", record)


def report_page(record: Record, residuals: pd.DataFrame, accuracy: pd.DataFrame) -> str:
    """The whole report, with its figures inside it."""
    from calib.reports import figures

    def embedded(figure: figures.Plot) -> str:
        return "data:image/png;base64," + base64.b64encode(figure._repr_png_()).decode()

    pictures = {
        "errors": embedded(figures.errors_figure(record, residuals)),
        "accuracy": embedded(figures.accuracy_figure(accuracy, residuals)),
        "parameters": embedded(figures.parameters_figure(record)),
        "residuals": [
            (by, embedded(figures.residuals_figure(record, residuals, by, number)))
            for number in range(1, len(record["tables"]) + 1)
            for by in ("joint", "pose", "time")
        ],
    }
    return _render("report.html", record, pictures=pictures)
