"""The `calib plan` command and its subcommands."""

from pathlib import Path
from typing import Any, get_args

import click

import calib
from calib.choices import (
    PathSearchName,
    PriorityScheme,
)
from procedures import console, options


@click.group("plan")
def command() -> None:
    """Plan where to measure and how to move. Each plan is CSV on standard output."""


@command.command("poses")
@click.argument("machine", type=options.PATH)
@click.option(
    "--for",
    "kind",
    required=True,
    metavar="KIND",
    help="pose, position, orientation, distance, probe, encoders, span, leg-gauge or leg-image.",
)
@click.option("--count", default=30, show_default=True, help="The number of poses.")
@options.frame
@options.sigma
@options.free
@options.fix
@click.option(
    "--criterion",
    default="tool",
    help="tool (default): its least error. Or an observability index, o1 to o5.",
)
@click.option(
    "--after", multiple=True, type=options.PATH, metavar="TABLE", help="What is measured already; repeatable."
)
@click.option("--anchor", type=float, nargs=3, metavar="X Y Z", help="Where a draw wire is fixed.")
@options.facing
@options.reads
@click.option(
    "--both-sides",
    is_flag=True,
    help="Visit each pose twice, with the joints arriving in opposite directions.",
)
@options.plot
@options.as_json
def poses(machine: Path, free: tuple[str, ...], plot: Path | None, as_json: bool, **keywords: Any) -> None:
    """Where to measure, and what accuracy that will buy. The noise is 0.02 mm and 0.005 deg unless it is given.

    Example: calib plan poses machine.toml --for pose --count 20 > poses.csv
    """
    table = calib.plan_poses(machine, free=free or None, **keywords)
    console.show_plan(table, table.attrs["prediction"], as_json, plot)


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
@click.option(
    "--to",
    default="csv",
    type=click.Choice(["csv", "linuxcnc"]),
    show_default=True,
    help="A table, or G-code.",
)
@click.option(
    "--ini", type=options.PATH, metavar="FILE", help="LinuxCNC's, for the limits that the G-code must keep."
)
def excitation(machine: Path, to: str, ini: Path | None, **keywords: Any) -> None:
    """A periodic motion that shows the dynamics best, within the limits.

    Example: calib plan excitation machine.toml --rate 300 --acceleration 3000 > motion.csv
    """
    from calib.formats.controllers.linuxcnc.timed_program import MotionLimits, limits_in_ini, timed_program

    if ini and to != "linuxcnc":
        raise calib.InputError("--ini is for a LinuxCNC program", "Add --to linuxcnc.")
    subject = calib.load_machine(machine)
    limits = limits_in_ini(ini, subject) if ini else MotionLimits({})
    with console.progress() as progress:
        progress("optimising the motion")
        table = calib.plan_excitation(subject, **keywords)
    if to == "csv":
        console.show_table(table)
        notes = [
            "It starts and ends at rest. Move to its first row before playing it, and try it slowly first."
        ]
    else:
        program = timed_program(subject, table, limits, keywords["period"] / keywords["harmonics"])
        console.show(program.text())
        notes = [
            "It goes straight to its start, so see that the way is clear. Try it at a low feed override first.",
            *program.cautions(),
        ]
        notes += ["Without --ini, it is not checked against LinuxCNC's own limits."] * (not ini)
    for note in (*notes, *table.attrs["notes"]):
        console.tell(note)


@command.command("path")
@click.argument("machine", type=options.PATH)
@options.start
@click.option("--to", "goal", required=True, metavar="PLACE", help="Joints or a pose, as 'x=400,y=300'.")
@click.option(
    "--obstacles", type=options.PATH, metavar="FILE", help="An [obstacles] table, beside the machine's own."
)
@options.rate
@options.acceleration
@click.option(
    "--dynamics", type=options.PATH, metavar="DIR", help="A result of 'calib identify'; needs --effort."
)
@click.option(
    "--effort", type=float, multiple=True, metavar="N_OR_NM", help="The drives' limit: once, or for each."
)
@click.option(
    "--weights", type=float, nargs=4, default=(1, 1, 1, 1), help="Of time, joint travel, way, excess force."
)
@click.option("--search", default="cbpso", type=click.Choice(get_args(PathSearchName)), show_default=True)
@click.option("--step", default=0.01, show_default=True, metavar="S", help="Between rows.")
@options.seed
@options.plot
@options.as_json
def path(machine: Path, plot: Path | None, as_json: bool, **keywords: Any) -> None:
    """A smooth, timed path that keeps clear of obstacles. MACHINE may be a result.

    Example: calib plan path machine.toml --to x=500,y=-300 --obstacles bench.toml --rate 90 --acceleration 300
    """
    with console.progress() as progress:
        table = calib.plan_path(machine, progress=progress, **keywords)
    console.show_plan(table, table.attrs["prediction"], as_json, plot)


@command.command("priority")
@click.argument("machine", type=options.PATH)
@click.argument("table", type=options.PATH)
@options.start
@click.option(
    "--scheme",
    default="weighted",
    type=click.Choice(get_args(PriorityScheme)),
    show_default=True,
)
@click.option(
    "--gain", default=10.0, show_default=True, metavar="PER_S", help="Of the feedback on both errors."
)
@click.option("--step", default=0.001, show_default=True, metavar="S", help="Between rows.")
@options.plot
@options.as_json
def priority(machine: Path, table: Path, plot: Path | None, as_json: bool, **keywords: Any) -> None:
    """Joints that follow a TABLE of t and poses: its position exactly, its orientation as far as possible.

    Example: calib plan priority machine.toml circle.csv > joints.csv
    """
    with console.progress() as progress:
        progress("following the table")
        joints = calib.plan_priority(machine, table, **keywords)
    console.show_plan(joints, joints.attrs["prediction"], as_json, plot)
