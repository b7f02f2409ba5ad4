"""A detector's quality report on paper. Lines beyond the third get further pages."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from importlib.metadata import version

from daq.alarms import SEVERITY_WORDS
from daq.analysis.quality import Figure
from daq.monitor.alarm_text import duration
from daq.report.chart import Chart
from daq.report.detector import LineReport, Report
from daq.report.drift import DAY_S
from daq.report.page import (
    BLUE,
    COLOURS,
    FAINT,
    HEIGHT,
    INK,
    LEFT,
    RIGHT,
    Page,
    tick_dates,
    wrapped,
)
from daq.report.words import counted, sentence, with_error
from daq.spectrum import iso_time

_TINTS = BLUE, COLOURS["marginal"], COLOURS["fail"]
_BADGES = ("WITHIN LIMITS", COLOURS["pass"]), ("REVIEW", _TINTS[1]), ("ALARM", _TINTS[2])
_LINES_A_PAGE, _MOST_LINES, _MOST_MARKS = 3, 12, 60
_CHART_MM, _BETWEEN_MM, _AXIS_MM, _ROW_MM = 21.0, 7.0, 11.0, 3.1
_FIRST_ALARMS, _FEW_GAPS, _THINNEST_GAP = 4, 3, 0.001
_FEW_POINTS = 10
_BOTTOM = HEIGHT - 27
_FARTHEST = 20.0
"""A trend is carried forward for at most so many times the length of the period."""


def draw(report: Report) -> list[Page]:
    lines, pages = report.lines[:_MOST_LINES], [Page()]
    _draw_heading(pages[0], report)
    for first in range(0, max(len(lines), 1), _LINES_A_PAGE):
        pages += [Page()] * bool(first)
        _draw_lines(pages[-1], report, lines[first : first + _LINES_A_PAGE])
        if not first:
            _draw_detector(pages[0], report)
    _draw_events(pages[0], report)
    for number, page in enumerate(pages, 1):
        page.y = HEIGHT - 19
        page.text(LEFT, "Checked by ______________________     Date ______________", 8, color=FAINT)
        page.y += 6
        page.paragraph(
            f"Times are UTC, and errors one sigma. A point covers {duration(report.bin_s)} or "
            "more. Dotted and dashed lines are the warning and alarm limits of position and FWHM, "
            "and elsewhere 2 and 3 sigma. Grey bands are gaps, and numbered lines are notes. "
            f"mca-daq {version('mca-daq')}, page {number} of {len(pages)}.",
            6.5,
            color=FAINT,
        )
    return pages


def _minute(time: float) -> str:
    return iso_time(time)[:16].replace("T", " ")


def _figure(figure: Figure | None, unit: str = "") -> str:
    return f"{with_error(*figure)}{unit}" if figure else "not measured"


def _draw_heading(page: Page, report: Report) -> None:
    concerns = report.concerns
    badge = _BADGES[max((severity for severity, _ in concerns), default=0)]
    page.heading(f"Quality report, station {report.station}", report.detector, *badge)
    page.paragraph(
        f"{_minute(report.since)} to {_minute(report.until)} UTC. "
        f"Uptime {report.uptime_percent:.1f} %, with {counted(len(report.gaps), 'gap')}."
        + f" Only {_MOST_LINES} of its lines are shown."
        * (len(report.lines) > _MOST_LINES)
    )
    if concerns:
        text = sentence("; ".join(text for _, text in concerns)) + "."
        page.paragraph(text, 8, most=3, color=badge[1])


def _draw_lines(page: Page, report: Report, lines: Sequence[LineReport]) -> None:
    for line in lines:
        page.y += 0.8
        page.paragraph(f"{_title(line)}: {' '.join(_why(report, line))}", 7.5, most=3)
    rows = zip(*(_charts_of(line) for line in lines), strict=True)
    for number, row in enumerate(rows, 1):
        _draw_row(page, report, row, dated=number == 4)


def _title(line: LineReport) -> str:
    kev = line.stored.energy_kev
    return line.stored.name + (f" ({kev:.1f} keV)" if kev else "")


def _why(report: Report, line: LineReport) -> Iterator[str]:
    drift = line.drift
    if drift.percent_per_day is None:
        yield "too few readings to say why its gain moved."
        return
    yield f"slow drift {_figure(drift.percent_per_day, ' %/day')}"
    if drift.percent_per_kelvin and drift.thermal_lag_s:
        value, err = drift.percent_per_kelvin
        text = f"and {with_error(value, err)} %/K"
        if abs(value) > 3 * err:
            lag, lag_err = (seconds / 3600 for seconds in drift.thermal_lag_s)
            text += (
                f" with a lag of {with_error(lag, lag_err)} h; the temperature moved the gain "
                f"over {drift.thermal_swing_percent:.2g} %"
            )
        yield text + "."
    else:
        yield f"(no coefficient: {drift.withheld['percent_per_kelvin']})."
    if drift.steps:
        yield f"{drift.steps} sudden step{'s are' if drift.steps > 1 else ' is'} left out of that."
    limit, days = "warning", drift.days_to_warning
    if days and not days[0]:
        limit, days = "alarm", drift.days_to_alarm
    if days is None:
        yield "No present trend stands out."
    elif not days[0]:
        yield "The trend has taken it past its alarm limit."
    elif days[0] * DAY_S > (farthest_s := _FARTHEST * (report.until - report.since)):
        yield f"The present trend stays within the {limit} limit for over {duration(farthest_s)}."
    else:
        date = _minute(report.until + days[0] * DAY_S)[:10]
        yield f"The present trend reaches the {limit} limit in {with_error(*days)} days, on {date}."


def _charts_of(line: LineReport) -> list[tuple[str, Chart]]:
    stored, shape, rate = line.stored, line.fwtm_over_fwhm, line.net_rate_cps
    corrected = ", decay corrected" * bool(line.nuclide)
    return [
        (f"{stored.name}: position, % from its reference", line.position),
        (f"FWHM, {'keV' if stored.energy_kev else '% of position'}", line.fwhm),
        (f"FWTM/FWHM: {_figure(shape.whole)}", shape.chart),
        (f"Net cps{corrected}: {_figure(rate.whole)}", rate.chart),
    ]


def _draw_detector(page: Page, report: Report) -> None:
    rate, ratio = report.background_rate_cps, report.peak_to_compton
    charts = [(f"Background cps: {_figure(rate.whole)}", rate.chart)]
    if report.temperature:
        charts.append(("Temperature, °C", report.temperature))
    if ratio.whole:
        charts.append((f"Peak-to-Compton: {_figure(ratio.whole)}", ratio.chart))
    _draw_row(page, report, charts, dated=True)


def _draw_row(page: Page, report: Report, charts: Sequence[tuple[str, Chart]], dated: bool) -> None:
    width, ends = (RIGHT - LEFT) / len(charts), [report.since / DAY_S, report.until / DAY_S]
    page.y += _BETWEEN_MM - 2
    for column, (title, chart) in enumerate(charts):
        left = LEFT + column * width
        axes = page.axes(left + _AXIS_MM, width - _AXIS_MM - 1, _CHART_MM, "", "")
        page.y -= 1.3
        page.text(left + 1, wrapped(title, width + 4, 7, 1)[0], 7)
        page.y += 1.3
        days = chart.times / DAY_S
        if chart is report.temperature:
            axes.plot(days, chart.values, color=BLUE, lw=0.7)
        else:
            tints = [_TINTS[int(severity)] for severity in chart.severities]
            axes.vlines(
                days, chart.values - chart.errors, chart.values + chart.errors, tints, lw=0.4
            )
            size = 3 if len(days) > _FEW_POINTS else 12
            axes.scatter(days, chart.values, s=size, c=tints, linewidths=0, zorder=3)
        if chart.extremes:
            axes.vlines(days, *chart.extremes, BLUE, lw=1, alpha=0.2)
        levels = ((chart.centre,), INK, "-"), (chart.warning, _TINTS[1], ":")
        for limits, tint, style in (*levels, (chart.alarm, _TINTS[2], "--")):
            for level in (each for each in limits if each is not None):
                axes.axhline(level, color=tint, ls=style, lw=0.3 if style == "-" else 0.7)
        longest = sorted(report.gaps, key=lambda gap: gap.start - gap.end)[:_MOST_MARKS]
        spans = [(gap.start / DAY_S, (gap.end - gap.start) / DAY_S) for gap in longest]
        spans = [span for span in spans if span[1] > _THINNEST_GAP * (ends[1] - ends[0])]
        upright = axes.get_xaxis_transform()
        axes.broken_barh(spans, (0, 1), transform=upright, color=FAINT, alpha=0.18, lw=0)
        noted = [note.time / DAY_S for note in report.notes[:_MOST_MARKS]]
        axes.vlines(noted, 0, 1, FAINT, transform=upright, lw=0.5)
        for number, day in enumerate(noted if chart.extremes else (), 1):
            axes.text(day, 0.97, f" {number}", transform=upright, size=5.5, va="top", clip_on=True)
        axes.set_xlim(ends[0], ends[1] + 0.01 * (ends[1] - ends[0]))
        axes.margins(y=0.12)
        axes.locator_params(axis="y", nbins=3)
        tick_dates(axes, 12 // len(charts) + 1)
        axes.tick_params(labelsize=6, bottom=dated, labelbottom=dated, labelleft=bool(len(days)))
    page.y += _CHART_MM + 2 + 3 * dated


def _events(report: Report) -> list[tuple[str, str, str, str]]:
    """Time, kind, text and colour. The worst few alarms come ahead of the notes."""
    rows = []
    for each in sorted(report.alarms, key=lambda each: -each.severity):
        lasted = "still raised" if each.end > report.until else duration(each.end - each.start)
        text = f"{each.kind}, {lasted}: {each.message.removeprefix(f'{report.detector}: ')}"
        word = SEVERITY_WORDS[each.severity]
        rows.append((_minute(each.start), word, text, _TINTS[each.severity]))
    rows[_FIRST_ALARMS:_FIRST_ALARMS] = [
        (_minute(note.time), f"note {number}", note.text, INK)
        for number, note in enumerate(report.notes, 1)
    ]
    by_reason = defaultdict(list)
    for gap in sorted(report.gaps, key=lambda gap: gap.start - gap.end):
        by_reason[gap.reason].append((gap.start, gap.end - gap.start))
    for reason, gaps in by_reason.items():
        many = len(gaps) > _FEW_GAPS
        total_s = sum(length for _, length in gaps)
        rest = f", the longest of {len(gaps):,} that make {duration(total_s)}" * many
        for start, length in gaps[:1] if many else gaps:
            rows.append((_minute(start), "gap", f"{duration(length)}{rest}: {reason}", FAINT))
    return rows


def _draw_events(page: Page, report: Report) -> None:
    rows = _events(report)
    page.y += 4
    page.text(LEFT, "Alarms, notes and gaps" + ": none" * (not rows), 8.5, weight="bold")
    page.y += 4.2
    for number, (time, kind, text, tint) in enumerate(rows):
        room = int((_BOTTOM - page.y) / _ROW_MM)
        if room < 1:
            more = f"and {len(rows) - number:,} more, which `export --events` lists"
            return page.text(LEFT, more, 6.5, color=FAINT)
        page.text(LEFT, time, 6.5)
        page.text(LEFT + 23, kind, 6.5, color=tint)
        for line in wrapped(
            text, RIGHT - LEFT - 34, 6.5, min(max(room // (len(rows) - number), 1), room)
        ):
            page.text(LEFT + 35, line, 6.5)
            page.y += _ROW_MM
    return None
