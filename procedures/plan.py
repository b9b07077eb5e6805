"""calib plan"""

from pathlib import Path
from typing import Any

import click

import calib
from procedures import console, options


@click.group("plan")
def command() -> None:
    """Plan where to measure and how to move. Each plan is CSV on standard output."""


@command.command("excitation")
@click.argument("machine", type=options.PATH)
@click.option("--period", default=4.0, show_default=True, metavar="S")
@click.option(
    "--periods", default=6, show_default=True, help="Between the start and the stop, which take one each."
)
@click.option("--harmonics", default=5, show_default=True)
@options.rate
@options.acceleration
@click.option("--step", default=0.004, show_default=True, metavar="S", help="Between rows.")
@options.seed
def excitation(machine: Path, **keywords: Any) -> None:
    """A periodic motion that shows the dynamics best, within the limits.

    Example: calib plan excitation machine.toml --rate 300 --acceleration 3000 > motion.csv
    """
    with console.progress() as progress:
        progress("optimising the motion")
        table = calib.plan_excitation(machine, **keywords)
    console.show_table(table)
    console.tell(
        "It starts and ends at rest. Move to its first row before playing it, and try it slowly first."
    )
