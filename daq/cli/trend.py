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
) -> None:
    """Follow the lines through saved spectra, and show the alarms that they would have raised."""
    from daq.cli.peaks.progress import Progress
    from daq.cli.series import formats
    from daq.cli.series.request import request
    from daq.cli.series.run import Series

    wanted = request(
        config, detector, line or [], warn_percent, alarm_percent, zero_channel, changing_samples
    )
    if plot is not None:
        from daq.cli.peaks.plot import check_plot_path

        check_plot_path(plot)
    series = Series(wanted.detector, wanted.config)
    status = 0
    with Progress(len(files)) as progress:
        for path in files:
            try:
                for result in series.add_file(path):
                    if as_json:
                        progress.output(formats.as_json(result, wanted.station))
            except InputError as error:
                progress.complain(str(error))
                status = 2
            progress.advance()
        if not series.steps:
            raise typer.Exit(status)
        if not as_json:
            progress.output(formats.as_table(series))
        for remark in series.remarks():
            progress.complain(remark)
    if plot is not None:
        from daq.cli.series.plot import draw

        draw(series, plot)
    raise typer.Exit(status)
