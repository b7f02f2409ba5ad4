"""A series as a picture: each line's drift against its limits, the widths, and the rate."""

from pathlib import Path

import numpy as np
from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from daq.cli.series.run import Series
from daq.monitor.values import LineReading
from daq.report.fitted_plot import save_figure
from daq.spectrum import Doubles

_COLOURS = ("#3b4a5a", "#d99a00", "#d6452b")
"""By severity."""
_MOST_LINES = 8


def draw(series: Series, path: Path) -> None:
    with rc_context({"date.converter": "concise", "timezone": "UTC"}):
        save_figure(_figure(series), path)


def _figure(series: Series) -> Figure:
    lines = list(series.by_line().items())[:_MOST_LINES]
    steps = series.steps
    page = Figure(figsize=(11, 3.6 + 2.3 * len(lines)), layout="constrained")
    page.suptitle(f"{steps[0].label} to {steps[-1].label}", parse_math=False)
    heights = [2.3] * len(lines) + [1.6, 1.6]
    *drifts, widths, rates = page.subplots(len(heights), sharex=True, height_ratios=heights)
    if series.dated:
        x = np.array([round(1000 * step.time) for step in steps], "datetime64[ms]")
        rates.set_xlabel("end of the spectrum (UTC)")
    else:
        x = np.arange(1.0, len(steps) + 1)
        rates.xaxis.set_major_locator(MaxNLocator(integer=True))
        rates.set_xlabel("spectrum")

    for axes, (name, numbered) in zip(drifts, lines, strict=True):
        at = x[[number - 1 for number, _ in numbered]]
        readings = [reading for _, reading in numbered]
        _draw_drift(axes, at, readings)
        scale = 100 / readings[-1].reference_fwhm
        growth = [scale * each.peak.fwhm - 100 for each in readings]
        errors = [scale * each.peak.fwhm_err for each in readings]
        widths.errorbar(at, growth, errors, fmt="o", ms=3, lw=0.6, label=name)
    widths.set_ylabel("change of FWHM (%)")
    if len(lines) > 1:
        widths.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)

    timed = all(step.live_s for step in steps)
    values = [step.counts / (step.live_s if timed and step.live_s else 1) for step in steps]
    rates.plot(x, values, "o", ms=3, color=_COLOURS[0])
    rates.set_ylim(0, 1.15 * max(values) or 1)
    rates.set_ylabel("counts/s" if timed else "counts")
    for axes in page.axes:
        axes.grid(alpha=0.25)
    return page


def _draw_drift(axes: Axes, x: Doubles, readings: list[LineReading]) -> None:
    last = readings[-1]
    drift, errors, severity = np.array(
        [(each.drift_percent, each.drift_percent_err, each.severity) for each in readings]
    ).T
    for level, colour in enumerate(_COLOURS):
        shown = severity == level
        axes.errorbar(x[shown], drift[shown], errors[shown], fmt="o", ms=4, lw=0.6, color=colour)
    limits = (("warning", last.warn_percent), ("alarm", last.alarm_percent))
    for (word, limit), colour in zip(limits, _COLOURS[1:], strict=True):
        axes.axhline(limit, color=colour, ls="--", lw=1, label=f"{word}, ±{limit:.3g} %")
        axes.axhline(-limit, color=colour, ls="--", lw=1)
    axes.axhline(0, color=_COLOURS[0], lw=0.5)
    axes.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    axes.set_title(f"{last.name}, from channel {last.reference:.2f}", loc="left", fontsize=10)
    axes.set_ylabel("drift (%)")
