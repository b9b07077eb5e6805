"""Options that several commands share."""

from pathlib import Path

import click

PATH = click.Path(path_type=Path)

as_json = click.option("--json", "as_json", is_flag=True, help="Print JSON in place of the summary.")
no_report = click.option("--no-report", is_flag=True, help="Do not write report.html.")
force = click.option("--force", is_flag=True, help="Use the result even though it was rejected.")
overwrite = click.option("--overwrite", is_flag=True, help="Replace what an earlier run left in the folder.")
decimal = click.option(
    "--decimal", type=click.Choice([".", ","]), help="The decimal mark, if the table's numbers leave it open."
)
