"""The `calib correct` command."""

from pathlib import Path
from typing import Any

import click

import calib
from calib.choices import (
    DecimalMark,
)
from procedures import console, options


@click.command("correct")
@click.argument("folder", metavar="DIR", type=options.PATH)
@click.argument("file", type=options.PATH)
@click.option(
    "--tolerance", default=0.005, show_default=True, metavar="MM", help="How far a move may leave its line."
)
@click.option(
    "--origin",
    nargs=3,
    type=float,
    default=(0, 0, 0),
    metavar="X Y Z",
    help="The program's zero in the base frame.",
)
@click.option("--payload", type=float, metavar="KG", help="The mass that the tool carries in a program.")
@click.option("--temperature", type=float, metavar="DEGC", help="The machine's temperature in a program.")
@options.decimal
@options.force
def command(
    folder: Path, file: Path, decimal: DecimalMark | None, force: bool, **program_options: Any
) -> None:
    """Print the targets that make an unchanged controller reach the wanted poses.

    FILE is a table of poses, or a G-code program of straight moves. Backlash, sag and the other effects of the
    calibrated machine are allowed for.

    Example: calib correct run part.ngc > corrected.ngc
    """
    from calib.api.correction import corrected_program, corrected_table
    from calib.formats.correction.gcode import is_gcode_program
    from calib.results.for_export import cautions_before_use
    from calib.results.loading import as_geometry_result

    result = calib.load_result(folder)
    for caution in cautions_before_use(result, force):
        console.tell(caution)
    geometry = as_geometry_result(result)
    if is_gcode_program(file):
        text, notes = corrected_program(geometry, file, **program_options)
        console.show(text)
        exceptions = "Apart from the above, moves" if notes else "Moves"
        notes.append(
            f"{exceptions} stay within {program_options['tolerance']:g} mm of their lines, "
            "if no work offset but --origin is active."
        )
    else:
        for name in ("payload", "temperature"):
            if program_options[name] is not None:
                mend = f"Give the table a column '{name}' instead."
                raise calib.InputError(
                    f"--{name} is for G-code programs, and this is a table", mend, str(file)
                )
        corrected = corrected_table(geometry, calib.read_table(file, decimal=decimal))
        console.show_table(corrected)
        notes = corrected.attrs["notes"]
    for note in notes:
        console.tell(note)
