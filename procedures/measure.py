"""The `calib measure` command and its subcommands."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

import calib
from calib.choices import (
    FrictionModel,
)
from procedures import console, fit, options

_out = click.option(
    "--out", required=True, type=options.PATH, metavar="DIR", help="For the journal and the result."
)
_both_sides = click.option(
    "--both-sides",
    is_flag=True,
    help="Read each pose twice, with the joints arriving in opposite directions.",
)
_RESUME_HINT = "The readings so far are kept: the same command resumes."


@click.group("measure")
def command() -> None:
    """Measure at the machine, step by step, and fit.

    Each reading is on disk before the next move; after any break, the same command resumes. With neither
    --controller nor --gauge, you move the machine and type the readings. Try one with --simulate.
    """


def _procedure_command(name: str, *own: Callable) -> Callable:
    """Return a decorator that registers `calib measure NAME` with the shared options and the procedure's `own`.

    The decorated function supplies only its docstring, as the help text. Its body is never called.
    """
    shared = (
        click.argument("machine", type=options.PATH),
        _out,
        *own,
        options.controller,
        options.gauge,
        options.simulate,
        options.seed,
        click.option(
            "--feed", default=1500.0, show_default=True, metavar="MM/MIN", help="The speed of moves."
        ),
        options.yes,
        options.free,
        options.fix,
        options.sigma,
        options.effects,
        options.no_report,
        options.as_json,
    )

    def decorate(function: Callable) -> click.Command:
        def run(**given: Any) -> None:
            _run(name, **given)

        run.__doc__ = function.__doc__
        for option in reversed(shared):
            run = option(run)
        return command.command(name)(run)

    return decorate


def _run(
    name: str, machine: Path, out: Path, yes: bool, no_report: bool, as_json: bool, **given: Any
) -> None:
    """Sort the options into those of the wiring, the fit and the routine, then calibrate and show the result."""
    from acquisition.devices.operator import Operator
    from acquisition.runs.calibrating import calibrate, missed_target
    from acquisition.runs.measuring import ROUTINES
    from acquisition.runs.wiring import Wiring

    wiring = Wiring(*(given.pop(key) for key in ("controller", "gauge", "simulate", "seed", "feed")))
    keywords = {key: value for key in ("free", "fix", "sigma", "effects") if (value := given.pop(key))}
    routine = ROUTINES[name](
        **{key: list(value) if isinstance(value, tuple) else value for key, value in given.items()}
    )
    with console.at_the_machine(_RESUME_HINT):
        result = calibrate(
            routine, calib.load_machine(machine), out, wiring, Operator(yes), not no_report, **keywords
        )
    console.tell("")
    fit.show_result(result, out, no_report, as_json)
    if missed := missed_target(out):
        console.tell(missed)
        raise SystemExit(1)


def _count_option(default: int) -> Callable:
    return click.option(
        "--count", default=default, show_default=True, help="The number of poses; with --target, the most."
    )


@_procedure_command(
    "leg-parallelism", click.option("--repeats", default=3, show_default=True, help="Of each leg's travel.")
)
def leg_parallelism() -> None:
    """An Orthoglide, with a dial gauge against each leg in turn.

    Example: calib measure leg-parallelism machine.toml --simulate --out run
    """


@_procedure_command(
    "encoders",
    _count_option(60),
    options.target,
    _both_sides,
    click.option("--by-hand", is_flag=True, help="You choose the poses; nothing is driven."),
)
def encoders() -> None:
    """A machine with more encoders than freedoms. It needs no instrument.

    Example: calib measure encoders machine.toml --controller linuxcnc:localhost --out run
    """


@_procedure_command(
    "probe",
    _count_option(25),
    options.target,
    click.option("--height", type=float, metavar="MM", help="The surface's z; else the workspace's bottom."),
)
def probe() -> None:
    """Touch a flat surface at many points.

    Example: calib measure probe machine.toml --controller marlin:COM4 --out run
    """


@_procedure_command(
    "distance",
    _count_option(60),
    options.target,
    _both_sides,
    click.option("--bar", type=float, metavar="MM", help="A ballbar's length. Without it, a draw wire."),
    click.option(
        "--centre", type=float, nargs=3, metavar="X Y Z", help="Its fixed ball; else the workspace's middle."
    ),
)
def distance() -> None:
    """A draw wire or a ballbar.

    Example: calib measure distance machine.toml --controller grbl:COM4 --gauge "qsb:COM5?scale=0.005" --out run
    """


@_procedure_command(
    "poses",
    _count_option(40),
    options.target,
    click.option(
        "--from", "source", metavar="FILE", help="The instrument's file, read at the end; else you type."
    ),
    _both_sides,
    options.facing,
    options.frame,
    options.reads,
)
def poses() -> None:
    """A tracker or a measuring machine; with --reads, an inclinometer or an autocollimator.

    Example: calib measure poses machine.toml --controller pi:COM6 --from tracker.csv --out run
    """


@_procedure_command(
    "camera",
    _count_option(24),
    click.option(
        "--from", "source", metavar="SOURCE", help="A camera's number or URL, a video, or a folder."
    ),
    _both_sides,
    click.option("--settle", default=1.0, show_default=True, metavar="S", help="The wait after each move."),
)
def camera() -> None:
    """One fixed camera that looks at the legs.

    Example: calib measure camera machine.toml --controller linuxcnc:localhost --from 0 --out run
    """


@command.command("dynamics")
@click.argument("machine", type=options.PATH)
@_out
@click.option("--stream", metavar="URL", help="lines:PORT, which sends one sample to a line.")
@click.option(
    "--columns", metavar="NAMES", help="Of a line, as 't [ms],q1,f1'; else t, the joints, their forces."
)
@click.option("--seconds", default=30.0, show_default=True, help="How long to record.")
@click.option("--controller", metavar="URL", help="linuxcnc:localhost, to play the motion and record it.")
@click.option(
    "--force",
    "forces",
    multiple=True,
    metavar="JOINT=PIN",
    help="The HAL pin of a joint's force, with any factor to N or N m, as 'q1=pid.0.output*12.5'; once for each.",
)
@options.rate
@options.acceleration
@click.option("--harmonics", default=5, show_default=True, help="Of the motion that is played.")
@options.simulate
@options.seed
@options.period
@options.friction
@options.yes
@options.no_report
@options.as_json
def dynamics(
    machine: Path,
    out: Path,
    period: float | None,
    friction: tuple[FrictionModel, ...],
    no_report: bool,
    as_json: bool,
    **given: Any,
) -> None:
    """Record joints and forces during a motion, and identify.

    With --controller, the motion is planned, and LinuxCNC plays and records it. With --stream, you play it.

    Example: calib measure dynamics machine.toml --stream lines:COM7 --out run
    """
    from acquisition.runs.calibrating import require_no_result, save_and_reload
    from acquisition.runs.dynamics_recording import measure_dynamics
    from calib.dynamics.signals import require_positive_options
    from calib.results.base import save_result_in_place

    require_no_result(out)
    require_positive_options(period=period)
    plays = bool(given["controller"])
    if (
        plays and period
    ):  # It is then the plan's. The log's own is searched for, as the feed override may stretch it.
        given["period"], period = period, None
    with console.at_the_machine(_RESUME_HINT, moves=plays):
        log = save_and_reload(measure_dynamics(machine, out, **given), out)
    result = calib.identify_dynamics(machine, log, period=period, friction=friction)
    save_result_in_place(result, out, not no_report)
    fit.show_result(result, out, no_report, as_json)
