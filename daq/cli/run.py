"""`mca-daq run`."""

from pathlib import Path
from typing import Annotated

import typer


def run(
    config: Annotated[Path, typer.Argument(help="The configuration file.")],
    verbose: Annotated[bool, typer.Option("--verbose", "-v", help="Log more.")] = False,
) -> None:
    """Run the daemon. SIGHUP reloads the configuration; SIGINT and SIGTERM stop it."""
    import asyncio

    from daq.config import load

    loaded = load(config)

    from daq.daemon import logs, serve

    logs.configure(verbose)
    asyncio.run(serve(loaded, reload=lambda: load(config)))
