"""The `calib show` command."""

from pathlib import Path

import click

import calib
from procedures import console, options


@click.command("show")
@click.argument("machine", type=options.PATH)
@click.option(
    "--plot", type=options.PATH, metavar="FILE", help="Where the drawing goes; else MACHINE.png, here."
)
@options.as_json
def command(machine: Path, plot: Path | None, as_json: bool) -> None:
    """Draw a machine and its workspace, and describe its motions and singularities.

    Example: calib show machine.toml
    """
    console.show_outcome(calib.show(machine), as_json, plot or Path(f"{machine.name}.png"))
