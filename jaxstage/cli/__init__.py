"""The jaxstage command. JAX is imported only once a subcommand needs it."""

import atexit
import gc
import os
import sys
import warnings
from typing import Any

import typer

from ..results.spelling import visible
from . import check, fitting, imports, models, pictures, read_command, scans
from .options import version_option

_OBJECTS_BETWEEN_COLLECTIONS = 500_000

app = typer.Typer(
    help="Scan and fit stage-structured population models.",
    callback=version_option,
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
_COMMANDS: list[Any] = [
    models.models,
    *scans.COMMANDS,
    pictures.phase_plane,
    fitting.fit,
    fitting.fit_equilibrium,
    read_command.read,
    check.check,
]
for command in _COMMANDS:
    app.command()(command)
app.command("open")(scans.open_saved)


def run() -> None:
    """`main`, in a process that does nothing else, and so may be tuned to start and end quickly."""
    # Importing JAX and xarray makes some hundred thousand lasting objects, which the collector would go through again
    # and again as they come, and once more at the end.
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    atexit.register(gc.freeze)
    imports.owns_process = True
    main()


def _run_and_print() -> None:
    """What is printed may go to a file on a full disk. Python would notice only as it exits, and too late."""
    try:
        app()
    finally:
        try:
            sys.stdout.flush()
        except OSError as cause:
            sys.stdout = None  # or it would be tried again
            if not isinstance(cause, BrokenPipeError):
                raise OSError(f"The printed output could not be written: {cause.strerror}.") from cause


def main() -> None:
    """Mistakes get one line and no traceback, unless JAXSTAGE_TRACEBACK is set."""
    warnings.showwarning = lambda message, *_, **__: print(visible(f"Warning: {message}"), file=sys.stderr)
    try:
        _run_and_print()
    except (KeyboardInterrupt, SystemExit) as stop:
        if isinstance(stop, SystemExit) and stop.code != 130:
            raise
        print("Interrupted.", file=sys.stderr, flush=True)
        os._exit(130)  # XLA may be in mid-block, and would delay the exit
    except Exception as error:
        if os.environ.get("JAXSTAGE_TRACEBACK"):
            raise
        print(visible(f"Error: {models.describe(error)}"), file=sys.stderr)
        sys.exit(1)
