"""`mca-daq trend`: the monitor, run over saved spectra."""

from pathlib import Path
from typing import Annotated

import typer

from daq.errors import InputError


def trend(
    files: Annotated[
        list[Path],
        typer.Argument(
            metavar="FILE...",
            help="Spectra of one detector, oldest first. A file may hold a series.",
            readable=False,
        ),
    ],
    line: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME=CHANNEL",
            help="A line to follow, and roughly where it is at first. Repeatable. "
            "Without any, the strongest clean peaks are adopted.",
        ),
    ] = None,
    warn_percent: Annotated[
        float | None,
        typer.Option(help="The drift that raises a warning. Default: a tenth of a line's FWHM."),
    ] = None,
    alarm_percent: Annotated[
        float | None, typer.Option(help="The drift that raises an alarm. Default: twice that.")
    ] = None,
    zero_channel: Annotated[
        float | None, typer.Option(help="The channel of zero pulse height. Default: 0.")
    ] = None,
    changing_samples: Annotated[
        bool,
        typer.Option("--changing-samples", help="Samples come and go, so adopted lines may too."),
    ] = False,
    config: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Take the lines and limits from a configuration."),
    ] = None,
    detector: Annotated[
        str | None, typer.Option(metavar="NAME", help="Which detector of that configuration.")
    ] = None,
    as_json: Annotated[
        bool, typer.Option("--json", help="One line of JSON a message, as on MQTT, with its topic.")
    ] = False,
    plot: Annotated[
        Path | None,
        typer.Option(metavar="OUT", help="Draw drift, width and rate into a PNG, SVG or PDF file."),
    ] = None,
    by_date: Annotated[
        bool, typer.Option("--by-date", help="Take the spectra in the order of their starts.")
    ] = False,
    temperature: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="A log of time and temperature, as CSV or text."),
    ] = None,
    report: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Write the quality report: PDF, PNG or JSON."),
    ] = None,
) -> None:
    """Follow the lines through saved spectra, and show the alarms that they would have raised."""
    from contextlib import nullcontext

    from daq.cli.progress_bar import ProgressBar
    from daq.cli.series import formats, order
    from daq.cli.series.report import temporary_store
    from daq.cli.series.request import request
    from daq.cli.series.run import Series
    from daq.disk import save
    from daq.files.temperature_log import read_temperatures
    from daq.report.causes.temperature import Log
    from daq.report.document import format_of, report_bytes

    wanted = request(
        config, detector, line or [], warn_percent, alarm_percent, zero_channel, changing_samples
    )
    if plot is not None:
        from daq.report.fitted_plot import check_plot_path

        check_plot_path(plot)
    kind = format_of(report, "--report") if report else ""
    log = Log(*read_temperatures(temperature)) if temperature else None
    series, refused = Series(wanted.detector, wanted.config, log), []

    def refuse(error: Exception) -> None:
        if not isinstance(error, InputError):
            raise error
        if str(error) not in refused:
            refused.append(str(error))
            progress.complain(str(error))

    with (
        ProgressBar(len(files)) as progress,
        temporary_store() if report else nullcontext() as kept,
    ):
        for each in (order.by_date if by_date else order.as_given)(files, refuse, progress.advance):
            try:
                result = series.add(*each)
            except InputError as error:
                refuse(error)
                continue
            if kept:
                kept.add(result)
            if as_json:
                progress.output(formats.as_json(result, wanted.station))
        if not series.steps:
            raise typer.Exit(InputError.exit_status if refused else 0)
        if not as_json:
            progress.output(formats.as_table(series))
        for remark in series.remarks():
            progress.complain(remark)
        if report and kept:
            if not series.dated:
                raise InputError("--report needs the date of every spectrum")
            save(report, report_bytes(kept.report(wanted, log), kind))
    if plot is not None:
        from daq.cli.series.plot import draw

        draw(series, plot)
    raise typer.Exit(InputError.exit_status if refused else 0)
