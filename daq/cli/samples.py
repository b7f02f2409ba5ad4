"""`mca-daq samples`: the register of a scan's samples."""

import gc
import sys
from pathlib import Path
from typing import Annotated

import typer

from daq.errors import InputError

_WHICH, _AMEND = "Which samples", "Changing the record"


def samples(
    config: Annotated[Path, typer.Argument(help="The configuration file.")],
    name: Annotated[str, typer.Argument(metavar="SCAN", help="Which of its scans.")],
    sample: Annotated[
        str | None, typer.Argument(metavar="[ID]", help="Show this sample's history.")
    ] = None,
    as_json: Annotated[bool, typer.Option("--json", help="One line of JSON a sample.")] = False,
    as_csv: Annotated[bool, typer.Option("--csv", help="One row of CSV a sample.")] = False,
    summary: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Write yield and distributions as PDF, PNG or JSON."),
    ] = None,
    search: Annotated[
        str,
        typer.Option(
            metavar="WORDS", help="In the ID, operator, lot or comment.", rich_help_panel=_WHICH
        ),
    ] = "",
    lot: Annotated[
        str | None, typer.Option(metavar="NAME", help="Those of one lot.", rich_help_panel=_WHICH)
    ] = None,
    rejudge: Annotated[
        bool,
        typer.Option(
            "--rejudge",
            help="Judge again by the present limits and ranges.",
            rich_help_panel=_AMEND,
        ),
    ] = False,
    rename: Annotated[
        str | None,
        typer.Option(metavar="OLD=NEW", help="Mend a mistyped ID.", rich_help_panel=_AMEND),
    ] = None,
    void: Annotated[
        str | None,
        typer.Option(metavar="ID", help="Void its latest scan.", rich_help_panel=_AMEND),
    ] = None,
    time: Annotated[
        str | None,
        typer.Option(
            "--time",
            metavar="TIME",
            help="Rename or void only the scan of this time, as its history gives it.",
            rich_help_panel=_AMEND,
        ),
    ] = None,
    reason: Annotated[
        str, typer.Option(metavar="TEXT", help="Why, for the record.", rich_help_panel=_AMEND)
    ] = "",
) -> None:
    """List the samples of a scan, or judge them again, whether or not the daemon runs."""
    gc.set_threshold(1_000_000)  # collections would take a quarter of the time of a large register

    from daq.cli import samples_terminal as terminal
    from daq.config import load
    from daq.scan.register import Register, Sample, matching

    if as_json and as_csv:
        raise InputError("choose one of --json and --csv")
    if time and rename is None and void is None:
        raise InputError("--time goes with --rename or --void")
    if summary and (kind := summary.suffix[1:].lower()) not in ("pdf", "png", "json"):
        raise InputError(f"--summary {summary}: the name must end in .pdf, .png or .json")
    loaded = load(config)
    register, status = Register(loaded.scan_folder(name), loaded.scans[name]), 0
    sys.stdout.reconfigure(errors="backslashreplace")  # type: ignore[union-attr]

    def chosen() -> list[Sample]:
        return matching([register.sample(sample)] if sample else register.samples(), search, lot)

    if rename is not None:
        terminal.rename(register, rename, time, reason)
    if void is not None:
        terminal.void(register, void, time, reason)
    if rejudge:
        status = terminal.rejudge(register, chosen, reason)
    acted = rejudge or rename is not None or void is not None
    found = chosen() if summary or as_json or as_csv or not acted else []
    if summary:
        from daq.disk import save
        from daq.scan.documents import register_summary, selection

        which = selection(search, lot)
        save(summary, register_summary(loaded.station.name, register, found, kind, which))
    if as_json or as_csv or not (acted or summary):
        terminal.show(register, found, "json" if as_json else "csv" if as_csv else "", bool(sample))
    for path in register.unreadable:
        print(f"mca-daq: {path} cannot be read, and is left out", file=sys.stderr)
    raise typer.Exit(status or int(bool(register.unreadable)))
