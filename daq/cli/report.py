"""`mca-daq report`."""

import sys
from pathlib import Path
from typing import Annotated

import typer


def report(
    config: Annotated[Path, typer.Argument(help="The configuration file.", readable=False)],
    detector: Annotated[str, typer.Argument(help="A detector, present or past.")],
    out: Annotated[
        Path, typer.Option(metavar="FILE", help="A .pdf, .png or .json file.", readable=False)
    ],
    since: Annotated[
        str | None,
        typer.Option(
            metavar="TIME",
            help="ISO 8601, as in 2026-03-01 (UTC without an offset), or how long ago, as in 7d. "
            "Default: the first data.",
        ),
    ] = None,
    until: Annotated[
        str | None,
        typer.Option(
            metavar="TIME", help="Likewise. Default: now, or without --since the last data."
        ),
    ] = None,
) -> None:
    """Write a detector's quality report, whether or not the daemon runs."""
    from daq.config import load
    from daq.disk import save
    from daq.export.selection import Selection, period
    from daq.report.detector import gather
    from daq.report.document import format_of, report_bytes
    from daq.spectrum import iso_time
    from daq.store.reader import StoreReader

    kind, span, loaded = format_of(out, "--out"), period(since, until, "--"), load(config)
    selection = Selection(StoreReader(loaded.station.data_dir), detector, *span)
    selection.check(configured=loaded.detectors)
    table = selection.in_force(loaded.detectors.get(detector))
    gathered = gather(loaded.station.name, selection, table)
    save(out, report_bytes(gathered, kind))
    verdict = "; ".join(text for _, text in gathered.concerns) or "within limits"
    covered = f"from {iso_time(gathered.since)} to {iso_time(gathered.until)}"
    print(f"{out}: {covered}: {verdict}", file=sys.stderr)
