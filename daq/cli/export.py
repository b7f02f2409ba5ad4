"""`mca-daq export`: what the store holds, as files."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from daq.errors import InputError

_SPECTRUM, _TABLES = "The summed spectrum", "Instead of the spectrum"


def export(
    config: Annotated[Path, typer.Argument(help="The configuration file.", readable=False)],
    detector: Annotated[str, typer.Argument(help="A detector, present or past.")],
    out: Annotated[
        Path,
        typer.Option(
            metavar="FILE",
            help="A .spe, .n42 or .csv file for the spectrum, a .csv file for a table, "
            "or - for CSV on standard output.",
            readable=False,
        ),
    ],
    since: Annotated[
        str | None,
        typer.Option(
            metavar="TIME",
            help="ISO 8601, as in 2026-03-01 or 2026-03-01T14:30+01:00 (UTC without an offset), "
            "or how long ago, as in 90s, 30min, 12h or 7d. Default: the first data.",
        ),
    ] = None,
    until: Annotated[
        str | None, typer.Option(metavar="TIME", help="Likewise. Default: the last data.")
    ] = None,
    stabilized: Annotated[
        bool,
        typer.Option("--stabilized", help="Sum at the reference gain.", rich_help_panel=_SPECTRUM),
    ] = False,
    channels: Annotated[
        int | None,
        typer.Option(
            metavar="N",
            help="Which data to sum, if the number of channels has changed.",
            rich_help_panel=_SPECTRUM,
        ),
    ] = None,
    latest_scale: Annotated[
        bool,
        typer.Option(
            "--latest-scale",
            help="Apply the latest energy scale, in place of the one that was published then.",
            rich_help_panel=_SPECTRUM,
        ),
    ] = False,
    history: Annotated[
        bool,
        typer.Option(
            "--history",
            help="The lines' history: position, width, area, drift, temperature, high voltage.",
            rich_help_panel=_TABLES,
        ),
    ] = False,
    line: Annotated[
        str | None,
        typer.Option(metavar="NAME", help="The history of one line.", rich_help_panel=_TABLES),
    ] = None,
    rates: Annotated[
        bool, typer.Option("--rates", help="Count rate and dead time.", rich_help_panel=_TABLES)
    ] = False,
    events: Annotated[
        bool,
        typer.Option("--events", help="Alarm changes, gaps and notes.", rich_help_panel=_TABLES),
    ] = False,
    peaks: Annotated[
        bool,
        typer.Option(
            "--peaks",
            help="Every peak of the results that are still kept.",
            rich_help_panel=_TABLES,
        ),
    ] = False,
) -> None:
    """Save a detector's summed spectrum or its history, whether or not the daemon runs."""
    from daq.config import load
    from daq.disk import save
    from daq.export import spectra, tables
    from daq.export.selection import Selection, period
    from daq.files import spectrum_bytes
    from daq.store.reader import StoreReader

    flags = {
        "history": history or line is not None,
        "rates": rates,
        "events": events,
        "peaks": peaks,
    }
    wanted = [name for name, given in flags.items() if given]
    if len(wanted) > 1:
        raise InputError(f"choose one of --{wanted[0]} and --{wanted[1]}")
    if wanted and (stabilized or channels is not None):
        raise InputError(f"--stabilized and --channels are for the spectrum, not for --{wanted[0]}")
    if wanted and latest_scale:
        raise InputError(f"--latest-scale is for the spectrum, not for --{wanted[0]}")
    to_stdout, suffixes = str(out) == "-", (".csv",) if wanted else (".spe", ".n42", ".csv")
    if not to_stdout and out.suffix.lower() not in suffixes:
        raise InputError(f"--out {out}: the name must end in {' or '.join(suffixes)}")
    span = period(since, until, "--")

    loaded = load(config)
    selection = Selection(StoreReader(loaded.station.data_dir), detector, *span)
    selection.check(configured=loaded.detectors)
    if wanted:
        data, summary = tables.as_csv(selection, wanted[0], line)
    else:
        table = selection.in_force(loaded.detectors.get(detector))
        total, summary = spectra.summed(selection, table, stabilized, channels, latest_scale)
        data = spectrum_bytes(total, out.suffix or ".csv")
    if to_stdout:
        sys.stdout.buffer.write(data)
        sys.stdout.flush()
    else:
        save(out, data)
    print(summary if to_stdout else f"{out}: {summary}", file=sys.stderr)
