"""calib analyze"""

from pathlib import Path
from typing import Any

import click

import calib
from procedures import console, options


@click.group("analyze")
def command() -> None:
    """Work out what a machine can do, from its file alone."""


@command.command("budget")
@click.argument("machine", type=options.PATH)
@click.option(
    "--tolerance", multiple=True, metavar="NAMES=SD", help="As 'rod*=0.05'; else the priors. Repeatable."
)
@options.target
@options.free
@options.fix
@click.option(
    "--frame",
    type=click.Choice(["base", "fit"]),
    default="base",
    help="fit: without what work and tool offsets remove.",
)
@options.plot
@options.as_json
def budget(machine: Path, free: tuple[str, ...], plot: Path | None, as_json: bool, **keywords: Any) -> None:
    """Each parameter's share of the tool's error, and the tolerances that meet a target.

    Example: calib analyze budget machine.toml --tolerance '*=0.1' --target 0.05 --plot budget.png
    """
    console.show_outcome(calib.error_budget(machine, free=free or None, **keywords), as_json, plot)
