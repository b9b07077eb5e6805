"""Results go to standard output; progress and messages to standard error."""

import json
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TextIO

import click

from calib.files.text import printable

_IN_ASCII = {
    "±": "+-",
    "σ": "sd",
    "→": "->",
    "−": "-",
    "×": "x",
    "°": " deg",
    "µ": "u",
    "·": ".",
    "χ": "chi",
    "²": "2",
}
_PATIENCE = 2.0  # seconds before progress is written to a log


def _fitted_to(stream: TextIO, text: str) -> str:
    """`text` in characters that the stream can encode, as a legacy console cannot all."""
    encoding = getattr(stream, "encoding", None) or "utf-8"
    spelt = {ord(sign): word for sign, word in _IN_ASCII.items() if not sign.encode(encoding, "ignore")}
    return text.translate(spelt).encode(encoding, "replace").decode(encoding)


def show(text: str) -> None:
    """Print a result."""
    click.echo(_fitted_to(sys.stdout, text), nl=not text.endswith("\n"))


def tell(message: str) -> None:
    """Print one line that is not a result."""
    click.echo(_fitted_to(sys.stderr, printable(message)), err=True)


def show_json(content: Any) -> None:
    """Print plain data."""
    show(json.dumps(content, indent=1))


def show_summary(outcome: Any, as_json: bool) -> None:
    """Print anything that has a summary and a `to_dict`."""
    show_json(outcome.to_dict()) if as_json else show(str(outcome))


def show_table(frame: Any) -> None:
    """Print a DataFrame as CSV, with the units in its `attrs`."""
    from calib.tables.writer import table_text

    show(table_text(frame, frame.attrs["units"]))


@contextmanager
def progress() -> Iterator[Callable[[str], None]]:
    """A function that shows the present stage: as a spinner on a terminal, else as a line now and then."""
    if sys.stderr.isatty():
        from rich.console import Console
        from rich.text import Text

        with Console(stderr=True).status("reading", spinner="line") as status:
            yield lambda stage: status.update(Text(stage))
        return
    last = time.monotonic()

    def report(stage: str) -> None:
        nonlocal last
        if time.monotonic() - last > _PATIENCE:
            last = time.monotonic()
            tell(f"{stage} ...")

    yield report
