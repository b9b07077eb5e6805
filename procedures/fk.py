"""The `calib fk` command."""

from pathlib import Path
from typing import Literal

import click

import calib
from calib.choices import (
    DecimalMark,
)
from procedures import console, options


@click.command("fk")
@click.argument("machine", type=options.PATH)
@click.argument("table", type=options.PATH)
@options.decimal
def command(machine: Path, table: Path, decimal: DecimalMark | None) -> None:
    """Print the pose for each row of joints, as CSV.

    Example: calib fk run/machine.toml joints.csv > poses.csv
    """
    solve_table(machine, table, decimal, "joints")


def solve_table(
    machine_file: Path, table: Path, decimal: DecimalMark | None, given: Literal["joints", "poses"]
) -> None:
    """Print the poses for a table of joints, or the joints for a table of poses, and how the table was read."""
    from calib.conversion.intake import taking_tables
    from calib.tables.table import Table

    machine = calib.load_machine(machine_file)
    with taking_tables(machine, [table], given, decimal=decimal) as intake:
        intake.only_table()
        solved = (machine.forward if given == "joints" else machine.inverse)(intake.frames[0])
    console.show_table(solved)
    of_effects = [note for note in solved.attrs.get("notes", ()) if note not in Table(intake.frames[0]).notes]
    for note in (*intake.notes, *of_effects, *intake.advice):
        console.tell(note)
