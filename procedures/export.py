"""The `calib export` command."""

from pathlib import Path

import click

import calib
from calib.choices import (
    ExportFormat,
)
from procedures import console, options


@click.command("export")
@click.argument("source", metavar="DIR", type=options.PATH)
@click.option(
    "--to",
    required=True,
    metavar="FORMAT",
    help="klipper, marlin, reprapfirmware, linuxcnc, fluidnc, grblhal, urdf, ur, mjcf, json, "
    "c-header or structured-text.",
)
@click.option(
    "--update", type=options.PATH, metavar="FILE", help="Edit this file, keep a backup, show the difference."
)
@click.option(
    "--force",
    is_flag=True,
    help="Even if it is rejected or stale, or the file seems to be another machine's.",
)
def command(source: Path, to: ExportFormat, update: Path | None, force: bool) -> None:
    """Print a result, or a machine file, in a controller's own form.

    Example: calib export run --to klipper --update printer.cfg
    """
    exported = calib.export(source, to, update=update, force=force)
    if exported.text:
        console.show(exported.text)
    for note in [*exported.notes, *(f"Backup: {path}" for path in exported.backups)]:
        console.tell(note)
