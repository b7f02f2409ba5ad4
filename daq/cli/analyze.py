"""`mca-daq analyze`: the peaks of saved spectra."""

import math
import sys
from functools import partial
from pathlib import Path
from typing import Annotated

import typer

from daq.errors import InputError, OperationError


def analyze(
    files: Annotated[
        list[Path],
        typer.Argument(
            metavar="FILE",
            help="SPE, CHN, CNF, SPC, N42, MCA, TKA, IEC, XML, JSON, or a table.",
            readable=False,
        ),
    ],
    as_json: Annotated[bool, typer.Option("--json", help="One line of JSON a spectrum.")] = False,
    as_csv: Annotated[bool, typer.Option("--csv", help="One row of CSV a peak.")] = False,
    plot: Annotated[
        Path | None,
        typer.Option(
            metavar="OUT",
            help="Draw the spectrum, fits, residuals and u into a PNG, SVG or PDF file. "
            "Further spectra go to OUT-2, OUT-3 and so on.",
        ),
    ] = None,
    source: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME",
            help="Calibrate on the lines of a source, such as Co-60 or background. Repeatable.",
        ),
    ] = None,
    energy: Annotated[
        list[str] | None,
        typer.Option(
            metavar="CHANNEL=KEV",
            help="Calibrate on the peak near a channel, such as 480=661.657. Repeatable.",
        ),
    ] = None,
    peak: Annotated[
        list[float] | None,
        typer.Option(metavar="CHANNEL", help="Also fit a peak there, found or not. Repeatable."),
    ] = None,
    fwhm: Annotated[
        float | None,
        typer.Option(metavar="CHANNELS", help="The peaks' width, as a hint. Rarely needed."),
    ] = None,
) -> None:
    """Find and fit the photopeaks of saved spectra."""
    from daq.analysis.nuclides import source_name
    from daq.cli.cores import Refusal, spread
    from daq.cli.peaks import formats
    from daq.cli.peaks.printout import of_a_file, refused
    from daq.cli.progress_bar import ProgressBar
    from daq.report.fitted import Request

    if as_json and as_csv:
        raise InputError("choose one of --json and --csv")
    if source and energy:
        raise InputError("choose one of --source and --energy")
    if fwhm is not None and not 0 < fwhm < math.inf:
        raise InputError("--fwhm must be a width above 0, in channels")
    request = Request(
        tuple(source_name(name) for names in source or () for name in names.split(",")),
        tuple(map(_channel_and_energy, energy or ())),
        fwhm,
        tuple(peak or ()),
    )
    plots = None
    if plot is not None:
        from daq.report.fitted_plot import Plots

        plots = Plots(plot)
    render = formats.as_json if as_json else formats.as_csv if as_csv else formats.as_table
    if as_csv:
        sys.stdout.write(formats.CSV_HEADER)
    status = 0
    with ProgressBar(len(files)) as progress:
        for found in spread(partial(of_a_file, request, render, bool(plots)), files):
            for printout in [refused(found)] if isinstance(found, Refusal) else found:
                progress.output(printout.output)
                if printout.complaint:
                    progress.complain(printout.complaint)
                status = max(status, printout.status)
                try:
                    if plots and printout.to_draw:
                        plots.draw(printout.to_draw)
                except (InputError, OperationError) as error:
                    progress.complain(str(error))
                    status = max(status, error.exit_status)
            progress.advance()
    raise typer.Exit(status)


def _channel_and_energy(text: str) -> tuple[float, float]:
    try:
        channel, energy_kev = map(float, text.lower().removesuffix("kev").split("="))
    except ValueError:
        channel = energy_kev = math.nan
    if not (0 < channel < math.inf and 0 < energy_kev < math.inf):
        raise InputError(f"--energy {text!r} is not CHANNEL=KEV, as in 480=661.657")
    return channel, energy_kev
