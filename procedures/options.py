"""The click options that several commands share."""

from pathlib import Path
from typing import get_args

import click

from calib.choices import (
    DecimalMark,
    EstimatorName,
    FrameChoice,
    FrictionModel,
    JoinMethod,
)

PATH = click.Path(path_type=Path)

as_json = click.option("--json", "as_json", is_flag=True, help="Print JSON in place of the summary.")
no_report = click.option("--no-report", is_flag=True, help="Do not write report.html.")
force = click.option("--force", is_flag=True, help="Use the result even though it was rejected.")
overwrite = click.option("--overwrite", is_flag=True, help="Replace what an earlier run left in the folder.")
decimal = click.option(
    "--decimal",
    type=click.Choice(get_args(DecimalMark)),
    help="The decimal mark, if the table's numbers leave it open.",
)
join = click.option(
    "--join",
    type=click.Choice(get_args(JoinMethod)),
    help="Pair the joints with the measurements row by row, or as continuous logs by time.",
)
free = click.option(
    "--free",
    multiple=True,
    metavar="NAMES",
    help="Fit exactly these, as in 'offset_*,rod1', or add to the default set, as in '+rod1,+instrument_scale'.",
)
fix = click.option("--fix", multiple=True, metavar="NAMES", help="Hold these at the file's values.")
frame = click.option(
    "--frame",
    type=click.Choice(get_args(FrameChoice)),
    default="fit",
    help="base: the table gives the platform frame in the base frame. fit (default): find both frames.",
)
effects = click.option(
    "--effects",
    multiple=True,
    metavar="auto|none|LIST",
    help="Fit more than rigid geometry. auto picks what the measurements support. A list names some of scale, "
    "backlash, cyclic, curve, compliance and thermal, as in 'curve,backlash:q2'. The default is none.",
)
sigma = click.option(
    "--sigma", multiple=True, metavar="COLUMNS=SD", help="Known noise, as in 'x,y,z=0.02'; repeatable."
)

controller = click.option(
    "--controller",
    metavar="URL",
    help="marlin:, reprapfirmware:, klipper:, grbl:, pi: with a port; linuxcnc:HOST; moonraker:HOST.",
)
gauge = click.option(
    "--gauge", multiple=True, metavar="URL", help="As for 'calib gauge read'; else you type. Repeatable."
)
simulate = click.option("--simulate", is_flag=True, help="Rehearse on a virtual machine.")
yes = click.option("--yes", is_flag=True, help="Consent to every move and change without being asked.")
seed = click.option("--seed", default=0, type=click.IntRange(0), help="For what is drawn at random.")

out = click.option("--out", type=PATH, metavar="DIR", help="Write the result folder here.")
estimator = click.option(
    "--estimator", type=click.Choice(get_args(EstimatorName)), default="gauss-markov", show_default=True
)
period = click.option("--period", type=float, metavar="S", help="Of a motion that repeats.")
friction = click.option(
    "--friction",
    type=click.Choice(get_args(FrictionModel)),
    multiple=True,
    help="A finer model of it; repeatable.",
)
rate = click.option("--rate", type=float, metavar="PER_S", help="Every joint's top rate, in mm or degrees.")
acceleration = click.option(
    "--acceleration", type=float, metavar="PER_S2", help="Every joint's top acceleration."
)
target = click.option(
    "--target",
    type=float,
    metavar="ERROR",
    help="The wanted rms error of the tool: in mm, or in deg if angles are judged.",
)
reads = click.option(
    "--reads", metavar="ANGLES", help="For an instrument of angles alone: those it reads, as 'roll,pitch'."
)
plot = click.option("--plot", type=PATH, metavar="FILE", help="Draw it into this png, svg or pdf file.")
facing = click.option(
    "--facing",
    type=float,
    nargs=3,
    metavar="X Y Z",
    help="Turn the target towards an instrument that stands there.",
)
start = click.option(
    "--from", "start", metavar="PLACE", help="Joints or a pose, as 'q1=10,q2=5'; else the home."
)
