"""The `calib compare` command."""

from pathlib import Path

import click

import calib
from procedures import console, options


@click.command("compare")
@click.argument("first", metavar="DIR", type=options.PATH)
@click.argument("second", metavar="DIR", type=options.PATH)
@options.as_json
def command(first: Path, second: Path, as_json: bool) -> None:
    """Show how far the tool moves from one result, or machine file, to another.

    Example: calib compare last-year today
    """
    console.show_summary(calib.compare(first, second), as_json)
