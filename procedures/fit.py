"""The `calib fit` command."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, get_args

import click

import calib
from calib.choices import (
    GlobalSearch,
)
from procedures import console, options


@click.command("fit")
@click.argument("machine", type=options.PATH)
@click.argument("tables", metavar="TABLE...", nargs=-1, required=True, type=options.PATH)
@options.out
@options.free
@options.fix
@click.option("--no-prior", is_flag=True, help="Let the data alone decide what they can see.")
@options.frame
@options.estimator
@options.sigma
@click.option(
    "--as", "kind", multiple=True, metavar="KIND", help="The kind of all tables, or of each in turn."
)
@click.option("--keep-outliers", is_flag=True, help="Fit every row, however far off.")
@options.effects
@click.option(
    "--no-validate", is_flag=True, help="Skip cross-validation, the split halves and the diagnosis."
)
@click.option(
    "--search",
    type=click.Choice(get_args(GlobalSearch)),
    help="Look within three prior sigmas before the local fit.",
)
@options.seed
@options.no_report
@options.decimal
@options.join
@options.overwrite
@options.as_json
def command(free: Sequence[str], no_prior: bool, no_validate: bool, **rest: Any) -> None:
    """Calibrate a machine from tables of measurements.

    A table of joints and an instrument's table are joined.

    Example: calib fit machine.toml poses.csv --out run
    """
    run(free=free or None, prior=not no_prior, validate=not no_validate, **rest)


def run(
    machine: Path,
    tables: Sequence[Path],
    out: Path | None,
    no_report: bool = False,
    overwrite: bool = False,
    as_json: bool = False,
    **keywords: Any,
) -> None:
    """Fit the tables, then save and show the result. `keywords` are those of `calib.fit`."""
    compute_and_save(
        lambda progress: calib.fit(machine, tables, progress=progress, **keywords),
        out,
        no_report,
        overwrite,
        as_json,
    )


def compute_and_save(
    work: Callable[[Any], Any], out: Path | None, no_report: bool, overwrite: bool, as_json: bool
) -> None:
    """Call `work` with a progress function, then save and show the result that it returns.

    The output folder is checked first, so that a long fit is not wasted on a folder that would be refused.
    """
    from calib.files.folders import require_output_folder
    from calib.results.folder import RECORD_FILE

    if out:
        require_output_folder(out, overwrite, RECORD_FILE)
    with console.progress() as progress:
        result = work(progress)
        if out:
            progress("writing the result")
            result.save(out, overwrite=overwrite, report=not no_report)
    show_result(result, out, no_report, as_json)


def show_result(result: Any, out: Path | None, no_report: bool, as_json: bool) -> None:
    """Show a result and say where it is saved. Exit with 1 if the result is rejected."""
    from calib.results.folder import REPORT_FILE

    console.show_summary(result, as_json)
    for advice in result.to_dict().get("advice", ()):
        console.tell(advice)
    if out:
        console.tell(f"Saved in {out}" + f"; open {out / REPORT_FILE}" * (not no_report))
    else:
        console.tell("Not saved: add --out DIR to keep the result.")
    if result.verdict == "rejected":
        raise SystemExit(1)
