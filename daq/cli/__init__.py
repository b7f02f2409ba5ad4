"""The `mca-daq` command. Each subcommand is the function of that name in its own module."""

import os
import sys
from importlib import import_module
from typing import Annotated

import typer

from daq.errors import InputError, OperationError

COMMANDS = (
    "demo",
    "run",
    "check",
    "devices",
    "emulate",
    "analyze",
    "trend",
    "export",
    "report",
    "scan",
    "samples",
    "status",
    "send",
    "schema",
)


def _print_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        print(f"mca-daq {version('mca-daq')}")
        raise typer.Exit


def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Print the version.")
    ] = False,
) -> None:
    """Gamma spectroscopy: acquire, find and fit photopeaks, watch for drift, scan crystals."""


def main() -> None:
    app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False)
    app.callback()(_root)
    # Loading only the command that was asked for keeps start-up short.
    for name in [word for word in sys.argv[1:2] if word in COMMANDS] or COMMANDS:
        app.command(name)(getattr(import_module(f"daq.cli.{name}"), name))
    try:
        app(prog_name="mca-daq")
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        sys.exit(1)
    except (InputError, OperationError, OSError) as error:
        print(f"mca-daq: {error}", file=sys.stderr)
        sys.exit(getattr(error, "exit_status", OperationError.exit_status))
