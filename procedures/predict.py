"""The `calib predict` command."""

import warnings
from pathlib import Path

import click

import calib
from calib.choices import (
    DecimalMark,
)
from procedures import console, options


@click.command("predict")
@click.argument("folder", metavar="DIR|MACHINE", type=options.PATH)
@click.argument("log", type=options.PATH)
@options.period
@options.decimal
def command(folder: Path, log: Path, period: float | None, decimal: DecimalMark | None) -> None:
    """Print the drives' forces for each row of a log of t and the joints.

    The model is a result of 'calib identify', or a machine file that gives its bodies.

    Example: calib predict run motion.csv > forces.csv
    """
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # the notes say the same
        warnings.simplefilter("default", calib.SingularityWarning)
        forces = calib.predict(folder, calib.read_table(log, decimal=decimal), period=period)
    console.show_table(forces)
    for note in forces.attrs["notes"]:
        console.tell(note)
