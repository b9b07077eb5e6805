"""The `calib identify` command."""

from pathlib import Path
from typing import Any

import click

import calib
from procedures import fit, options


@click.command("identify")
@click.argument("machine", type=options.PATH)
@click.argument("log", metavar="LOG...", nargs=-1, required=True, type=options.PATH)
@options.out
@click.option("--joints", multiple=True, metavar="LIST", help="Fit only these joints' forces, as in 'q1,q2'.")
@click.option(
    "--payload", multiple=True, metavar="LIST", help="Each log's, in kg, as in '0,2.5': gives the gains."
)
@options.period
@click.option("--cutoff", type=float, metavar="HZ", help="Of the filter; else it follows from the motion.")
@options.estimator
@options.friction
@click.option("--physical", is_flag=True, help="Hold the fit to physically possible bodies.")
@options.no_report
@options.decimal
@options.overwrite
@options.as_json
def command(
    machine: Path,
    log: tuple[Path, ...],
    out: Path | None,
    no_report: bool,
    overwrite: bool,
    as_json: bool,
    **keywords: Any,
) -> None:
    """Find masses, inertias and friction from logs of joints and forces.

    Several logs are fitted together, such as a sweep of each joint and one motion of all.

    Example: calib identify machine.toml log.csv --out run
    """
    fit.compute_and_save(
        lambda progress: calib.identify_dynamics(machine, log, progress=progress, **keywords),
        out,
        no_report,
        overwrite,
        as_json,
    )
