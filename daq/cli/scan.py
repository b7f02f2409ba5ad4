"""`mca-daq scan`."""

from pathlib import Path
from typing import Annotated

import typer


def scan(
    config: Annotated[Path, typer.Argument(help="The configuration file.")],
    name: Annotated[str, typer.Argument(metavar="SCAN", help="Which of its scans.")],
    sample: Annotated[
        list[str] | None,
        typer.Option(metavar="ID", help="A sample's ID. Without any, each is typed or scanned in."),
    ] = None,
    listing: Annotated[
        Path | None, typer.Option("--list", metavar="FILE", help="A file of IDs, one a line.")
    ] = None,
    out: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="Where results go, besides the station's own folder."),
    ] = None,
    repeat: Annotated[int, typer.Option(metavar="N", help="Scan each sample N times.")] = 1,
    fresh: Annotated[
        bool, typer.Option("--fresh", help="Start over instead of resuming an interrupted scan.")
    ] = False,
    operator: Annotated[str | None, typer.Option(metavar="NAME", help="For the reports.")] = None,
    lot: Annotated[
        str | None, typer.Option(metavar="NAME", help="Likewise. A list's own columns come first.")
    ] = None,
    comment: Annotated[str | None, typer.Option(metavar="TEXT", help="Likewise.")] = None,
) -> None:
    """Scan samples and judge them. Ctrl-C stops the stage; the same command then resumes."""
    import asyncio

    from pydantic import ValidationError

    from daq.config import load
    from daq.config.problems import describe
    from daq.errors import InputError
    from daq.scan.batch import Order
    from daq.scan.listing import read_listing

    loaded = load(config)
    listed = read_listing(listing) if listing else []
    keys = {
        "samples": [*(sample or ()), *(each for each, _ in listed)],
        "details": {each: said for each, said in reversed(listed) if any(said.values())},
        "operator": operator,
        "lot": lot,
        "comment": comment,
        "repeat": repeat,
        "fresh": fresh,
    }
    try:
        order = Order.model_validate(keys)
    except ValidationError as error:
        raise InputError("\n".join(describe(error))) from None

    from daq.cli.scan_terminal import conduct

    raise typer.Exit(asyncio.run(conduct(loaded, name, order, out)))
