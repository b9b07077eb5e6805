"""The `calib` command. Command modules import heavy libraries only when they run."""

import os
import warnings
from importlib import import_module
from typing import Any

import click

import calib
from calib.errors import CalibError, SingularityWarning
from procedures import console

_COMMANDS = (
    "analyze apply camera check compare convert correct demo export fit fk gauge history identify ik import_ "
    "measure new plan predict rollback run show"
)


class _ErrorReportingGroup(click.Group):
    """A command group that turns a CalibError into a one-line message and that error's exit code.

    A SingularityWarning becomes a one-line message too.
    """

    def invoke(self, ctx: click.Context) -> Any:
        show_other, told = warnings.showwarning, set()

        def show_warning(
            message: Warning | str, category: type[Warning], *rest: Any, **keywords: Any
        ) -> None:
            if not issubclass(category, SingularityWarning):
                show_other(message, category, *rest, **keywords)
            elif str(message) not in told:
                told.add(str(message))
                console.tell(f"Warning: {message}")

        try:
            with warnings.catch_warnings(action="always", category=SingularityWarning):
                warnings.showwarning = show_warning
                return super().invoke(ctx)
        except CalibError as error:
            console.tell(f"Error: {error}")
            ctx.exit(error.exit_code)


@click.group(
    cls=_ErrorReportingGroup,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
@click.version_option(calib.__version__, prog_name="calib")
def main() -> None:
    """Calibrate parallel kinematic machines and serial arms. Start with: calib demo

    Exit codes: 0 done, 1 rejected or out of tolerance, 2 bad input, 3 device fault.
    """
    # The matrices are small, so BLAS threads only slow the work down. This must be set before numpy is imported.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


for name in _COMMANDS.split():
    main.add_command(import_module(f"procedures.{name}").command)
