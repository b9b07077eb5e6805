"""Output for the commands. Results go to standard output, and progress and messages go to standard error."""

import json
import re
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import click

from calib.errors import DeviceError, InputError
from calib.files.text import encodable_text, printable

_CONTROL_CODES = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f\x7f-\x9f]|\r(?!\n)")

# The least time in seconds between progress lines when standard error is not a terminal. A shorter time floods a
# log, and a longer one makes a slow command look hung. A round value chosen by judgement.
_PROGRESS_INTERVAL = 2.0


def show(text: str) -> None:
    """Print a result. Control codes are blanked, so that a name from a user's file cannot control the terminal."""
    text = _CONTROL_CODES.sub(" ", text)
    click.echo(encodable_text(sys.stdout, text), nl=not text.endswith("\n"))


def tell(message: str) -> None:
    """Print a one-line message on standard error."""
    click.echo(encodable_text(sys.stderr, printable(message)), err=True)


def show_json(content: Any) -> None:
    """Print plain data as JSON."""
    show(json.dumps(content, indent=1))


def show_summary(outcome: Any, as_json: bool) -> None:
    """Print an object's text summary, or with `as_json` its `to_dict()` as JSON."""
    show_json(outcome.to_dict()) if as_json else show(str(outcome))


def save_plot(outcome: Any, path: Path | None) -> None:
    """Write an outcome's figure, if a file is named."""
    if path is not None:
        from calib.files.folders import write_file

        if path.suffix.lower() not in (".png", ".svg", ".pdf"):
            raise InputError("is not a picture's name", "End it in .png, .svg or .pdf.", str(path))
        write_file(path, outcome.plot().content(path.suffix.lower()[1:]))
        tell(f"Drawn in {path}")


def show_outcome(outcome: Any, as_json: bool, plot: Path | None) -> None:
    """Print an outcome's summary, and write its figure if `plot` names a file."""
    show_summary(outcome, as_json)
    save_plot(outcome, plot)


def show_plan(table: Any, outcome: Any, as_json: bool, plot: Path | None) -> None:
    """Print a planned table as CSV and its summary on standard error, and write the figure if `plot` is given.

    With `as_json`, the summary is printed as JSON in place of both.
    """
    if as_json:
        show_json(outcome.to_dict())
    else:
        show_table(table)
        click.echo(encodable_text(sys.stderr, str(outcome)), err=True)
        for note in table.attrs.get("notes", ()):
            tell(note)
    save_plot(outcome, plot)


def show_table(frame: Any) -> None:
    """Print a DataFrame as CSV, with the units in its `attrs`."""
    from calib.tables.writer import table_text

    show(table_text(frame, frame.attrs["units"]))


@contextmanager
def progress() -> Iterator[Callable[[str], None]]:
    """Yield a function that shows the present stage: as a spinner on a terminal, and otherwise as occasional lines."""
    if sys.stderr.isatty():
        from rich.console import Console
        from rich.text import Text

        with Console(stderr=True).status("reading", spinner="line") as status:
            yield lambda stage: status.update(Text(stage))
        return
    last = time.monotonic()

    def report(stage: str) -> None:
        nonlocal last
        if time.monotonic() - last > _PROGRESS_INTERVAL:
            last = time.monotonic()
            tell(f"{stage} ...")

    yield report


def _sentences(*parts: str) -> str:
    return " ".join(filter(None, parts))


@contextmanager
def at_the_machine(afterwards: str, moves: bool = True) -> Iterator[None]:
    """Handle pauses, interruptions and device faults while a command works at the machine.

    A request to terminate and a lost terminal are treated like Ctrl-C, so that the machine is stopped. A pause
    exits with 0, and an interruption with 130. `afterwards` is a sentence that tells the user how to go on. `moves`
    is false if the command does not drive the machine, and so cannot stop it.
    """
    from acquisition.devices.operator import Paused

    can_catch = threading.current_thread() is threading.main_thread()
    signals = [
        getattr(signal, name)
        for name in ("SIGTERM", "SIGHUP", "SIGBREAK")
        if can_catch and hasattr(signal, name)
    ]
    previous_handlers = {
        signal_number: signal.signal(signal_number, signal.default_int_handler)
        for signal_number in signals
        if signal.getsignal(signal_number) != signal.SIG_IGN
    }
    try:
        yield
    except Paused:
        tell(f"Paused. {afterwards}")
        raise SystemExit(0) from None
    except KeyboardInterrupt as interruption:
        never_driven = [] if moves else ["The machine was NOT told to stop."]
        tell(_sentences("Interrupted.", *getattr(interruption, "__notes__", never_driven), afterwards))
        raise SystemExit(130) from None
    except DeviceError as error:
        advice = _sentences(error.mend, *getattr(error, "__notes__", []), afterwards)
        raise DeviceError(error.cause, advice, error.file) from None
    finally:
        for signal_number, handler in previous_handlers.items():
            signal.signal(signal_number, handler)
