"""The `calib analyze` command and its subcommands."""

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


@command.command("workspace")
@click.argument("machine", type=options.PATH)
@click.option("--transmission", type=float, nargs=2, metavar="LOW HIGH", help="Else the file's, or 0.5 2.")
@click.option("--at", default="", metavar="PLACE", help="Coordinates to hold, as 'z=0,yaw=10'.")
@click.option(
    "--sigmas",
    default=0.0,
    metavar="N",
    help="For every geometry within N sigmas: the priors, or a result's.",
)
@click.option("--accuracy", type=float, metavar="MM", help="Of the edge; else 0.001 of the longest rod.")
@click.option("--time-limit", default=120.0, show_default=True, metavar="S")
@options.plot
@options.as_json
def workspace(machine: Path, plot: Path | None, as_json: bool, **keywords: Any) -> None:
    """The largest cube that is proved to keep the transmission factors and the limits. MACHINE may be a result.

    Example: calib analyze workspace machine.toml --transmission 0.5 2 --plot paving.png
    """
    with console.progress() as progress:
        outcome = calib.dextrous_workspace(machine, progress=progress, **keywords)
    console.show_outcome(outcome, as_json, plot)
    if not outcome["edge"]:
        raise SystemExit(1)


@command.command("assemblies")
@click.argument("machine", type=options.PATH)
@click.option("--at", default="", metavar="PLACE", help="Joints or a pose, as 'q1=10,q2=5'; else the home.")
@options.as_json
def assemblies(machine: Path, at: str, as_json: bool) -> None:
    """Every pose that the same joints can mean, and how the platform can move. MACHINE may be a result.

    Example: calib analyze assemblies machine.toml --at q1=420,q2=450
    """
    console.show_summary(calib.find_assemblies(machine, at=at), as_json)


@command.command("damping")
@click.argument("machine", type=options.PATH)
@options.start
@click.option(
    "--to", "goals", required=True, multiple=True, metavar="PLACE", help="As 'x=-420,y=0'; repeatable."
)
@click.option("--speed", default=20.0, show_default=True, metavar="MM_PER_S")
@options.rate
@click.option("--deviation", type=float, metavar="MM", help="How far the tool may leave the straight line.")
@click.option(
    "--damping", "dampings", type=float, multiple=True, metavar="LAMBDA", help="Try just these; repeatable."
)
@click.option("--adaptive", is_flag=True, help="Damp only near a singularity.")
@click.option("--step", default=0.01, show_default=True, metavar="S", help="The controller's cycle.")
@click.option(
    "--out", type=options.PATH, metavar="FILE", help="Write the chosen step here as Structured Text."
)
@options.plot
@options.as_json
def damping(machine: Path, out: Path | None, plot: Path | None, as_json: bool, **keywords: Any) -> None:
    """What damping does to joint rates and tracking, and the least that meets both limits. MACHINE may be a result.

    Example: calib analyze damping machine.toml --to x=0,y=950 --rate 30 --deviation 15 --out step.st
    """
    from calib.files.folders import write_file

    with console.progress() as progress:
        progress("running the path with each damping")
        outcome = calib.tune_damping(machine, **keywords)
    console.show_outcome(outcome, as_json, plot)
    if outcome["chosen"] is None and (out or outcome["asked"]):
        raise calib.RejectedError(
            "no damping is chosen", "Give a --rate and a --deviation that can be met, or slow down."
        )
    if out:
        text = calib.damped_step(
            machine, outcome["chosen"], coordinates=outcome["coordinates"], adaptive=keywords["adaptive"]
        )
        write_file(out, text.encode("ascii", "replace"))
        console.tell(f"Written to {out}")
