"""The one-page report of a sample."""

from collections.abc import Sequence
from datetime import datetime

import numpy as np
from matplotlib.axes import Axes

from daq.report.page import (
    BLUE,
    COLOURS,
    DRAWING,
    FAINT,
    LEFT,
    RIGHT,
    Page,
    readable_time,
    render,
    wrapped,
)
from daq.report.words import sentence, with_error
from daq.scan.result import Point, ScanResult, figure_of
from daq.scan.verdict import LABELS, unit_of
from daq.scan.visit import Visit

_MOST_REMARKS = 5
_TABLE_ROWS = 11
_ROW_MM = 3.7
_FOOT_MM = 272.0
_PLOT_LEFT = LEFT + 10


def draw_report(result: ScanResult, visits: Sequence[Visit]) -> tuple[bytes, bytes]:
    """As PDF and as PNG."""
    with DRAWING:
        page, verdict = Page(), result["verdict"]
        kind = f"Test report: response against {result['quantity']}"
        page.heading(kind, result["sample"], verdict.upper(), COLOURS[verdict])
        _facts(page, result)
        _figures(page, result)
        _remarks(page, result)
        table_mm = 11 + _ROW_MM * min(len(result["points"]), _TABLE_ROWS)
        _plots(page, result, visits, _FOOT_MM - table_mm - page.y)
        _table(page, result)
        _definitions(page, result)
        return render([page], f"{result['sample']}: {verdict}")


def _facts(page: Page, result: ScanResult) -> None:
    unit, corrections = result["unit"], []
    if result["drift_line"]:
        corrections.append(f"from the line {result['drift_line']}")
    if result["revisit_at"] is not None:
        corrections.append(f"by revisiting {result['revisit_at']:g} {unit}")
    low, high = result["range"]
    points = f"{len(result['points'])} points, {result['counting_s']:,.0f} s of counting"
    facts = [
        ("Measured", readable_time(result["time"])),
        ("Station", f"{result['station']}, scan {result['scan']}"),
        ("Method", f"{result['mode']}, {points}"),
        ("Detector", ", ".join(filter(None, (result["detector"], result["analyzer"])))),
        ("Judged", f"from {low:g} to {high:g} {unit}"),
        ("Line", result["line"] or "the strongest peak"),
        ("Drift", f"corrected {' and '.join(corrections)}" if corrections else "not corrected"),
    ]
    if result["standard_time"]:
        facts.append(
            ("Standard", f"{result['standard']}, {readable_time(result['standard_time'])}")
        )
    for number, (label, text) in enumerate(facts):
        x = LEFT + 90 * (number % 2)
        page.text(x, label, 8, color=FAINT)
        page.text(x + 16, wrapped(text, 72, 8, 1)[0], 8)
        page.y += 4.2 * (number % 2 or number == len(facts) - 1)
    page.y += 4


def _figures(page: Page, result: ScanResult) -> None:
    columns = [(LEFT, "left"), (LEFT + 58, "left"), (LEFT + 110, "left")]
    page.row(columns, ["Figure", "Measured", "Limit"], 8, color=FAINT)
    page.text(RIGHT, "Verdict", 8, ha="right", color=FAINT)
    checks = {check["figure"]: check for check in result["checks"]}
    for name, label in LABELS.items():
        figure, check, unit = (
            figure_of(result, name),
            checks.get(name),
            unit_of(name, result["unit"]),
        )
        if name == "light_yield_percent" and not (figure or check):
            continue
        page.y += 1.7
        page.rule()
        page.y += 4.1
        relation = {"light_yield_percent": "at least ", "slope_percent_per_unit": "within ±"}
        limit = f"{relation.get(name, 'at most ')}{check['limit']:g} {unit}" if check else "none"
        measured = f"{with_error(*figure)} {unit}" if figure else "not measured"
        page.row(columns, [sentence(label), measured, limit], 9)
        if check:
            verdict = check["verdict"]
            page.text(RIGHT, verdict, 9, ha="right", weight="bold", color=COLOURS[verdict])
    page.y += 1.7
    page.rule()
    page.y += 5


def _remarks(page: Page, result: ScanResult) -> None:
    # The last reasons are the limits that were not met, which the table shows.
    own = len(result["reasons"]) - sum(check["verdict"] != "pass" for check in result["checks"])
    remarks = [(text, COLOURS["fail"]) for text in result["reasons"][:own]]
    remarks += [(text, FAINT) for text in result["notes"]]
    if len(remarks) > _MOST_REMARKS:
        more = len(remarks) - _MOST_REMARKS + 1
        remarks[_MOST_REMARKS - 1 :] = [(f"{more} more remarks are in result.json", FAINT)]
    for text, colour in remarks:
        page.paragraph(f"{sentence(text)}.", 8, color=colour)


def _plots(page: Page, result: ScanResult, visits: Sequence[Visit], room_mm: float) -> None:
    x_label = f"{sentence(result['quantity'])} ({result['unit']})"
    base = "the mean"
    if result["relative_to"] is not None:
        base = f"that at {result['relative_to']:g} {result['unit']}"
    small_mm = min(28.0, room_mm / 5)
    large_mm = room_mm - small_mm - 38
    page.y += 6
    title = f"Response (% of {base})"
    _response(page.axes(_PLOT_LEFT, RIGHT - _PLOT_LEFT, large_mm, x_label, title), result)
    page.y += large_mm + 18

    width, step = 46.0, (RIGHT - _PLOT_LEFT - 46.0) / 2
    axes = page.axes(_PLOT_LEFT, width, small_mm, x_label, "Resolution (% FWHM)")
    good = [point for point in result["points"] if point["reliable"]]
    _dots(
        axes,
        [(p["coordinate"], p["resolution_percent"], p["resolution_percent_err"]) for p in good],
    )
    axes = page.axes(_PLOT_LEFT + step, width, small_mm, "Time (s)", "Drift taken out (%)")
    times = [datetime.fromisoformat(each["time"]).timestamp() for each in result["drift"]]
    readings = zip(times, result["drift"], strict=True)
    _dots(axes, [(t - times[0], r["drift_percent"], r["drift_percent_err"]) for t, r in readings])

    visit = next((visit for visit in visits if visit.peak), visits[0])
    title = f"Counts at {visit.coordinate:.4g} {result['unit']}"
    _spectrum(page.axes(_PLOT_LEFT + 2 * step, width, small_mm, "Channel", title), visit)
    page.y += small_mm + 16


def _dots(
    axes: Axes, dots: Sequence[tuple[float, float | None, float | None]], **style: object
) -> None:
    if not dots:
        axes.text(0.5, 0.5, "none", size=8, color=FAINT, ha="center", transform=axes.transAxes)
        axes.set(xticks=[], yticks=[])
        return
    x, y, err = np.array(dots, float).T
    bars = axes.errorbar(x, y, err, fmt="o", color=BLUE, markersize=3, linewidth=0.8, capsize=2)
    bars.lines[0].set(**style)
    axes.margins(y=0.15)


def _response(axes: Axes, result: ScanResult) -> None:
    def dots(in_range: bool) -> list[tuple[float, float, float | None]]:
        return [
            (point["coordinate"], point["response_percent"], point["response_percent_err"])
            for point in result["points"]
            if point["response_percent"] is not None and point["in_range"] == in_range
        ]

    inside, outside = dots(True), dots(False)
    _dots(axes, inside, label="measured")
    if outside:
        _dots(axes, outside, markerfacecolor="white", label="not judged")
    if (slope := result["slope_percent_per_unit"]) is not None:
        x, y, _ = np.array(inside).T
        ends = np.array([x.min(), x.max()])
        line = y.mean() + slope * (ends - x.mean())
        axes.plot(ends, line, "--", color=FAINT, linewidth=0.8, label="slope")
        for check in result["checks"]:
            # A limit far wider than the data would flatten them.
            if check["figure"] == "peak_to_peak_percent" and check["limit"] < 20 * np.ptp(y):
                middle, half = (y.max() + y.min()) / 2, check["limit"] / 2
                band = axes.fill_between(ends, middle - half, middle + half, color=COLOURS["pass"])
                band.set(alpha=0.09, linewidth=0, label="allowed peak-to-peak")
    if inside and (lost := [p["coordinate"] for p in result["points"] if not p["reliable"]]):
        where = axes.get_xaxis_transform()
        axes.plot(
            lost, [0.04] * len(lost), "x", c=COLOURS["fail"], transform=where, label="missing"
        )
    if inside:
        axes.legend(
            loc="lower right",
            bbox_to_anchor=(1, 1),
            ncols=5,
            fontsize=7,
            frameon=False,
            borderaxespad=0.1,
            columnspacing=1,
            handletextpad=0.4,
        )


def _spectrum(axes: Axes, visit: Visit) -> None:
    if visit.slice is None:
        return
    counts, peak = visit.slice.counts, visit.peak
    first, last, size = 0, len(counts), max(len(counts) // 128, 1)
    if peak:
        first = max(int(peak.position - 5 * peak.fwhm) - 3, 0)
        last = min(int(peak.position + 4 * peak.fwhm) + 4, last)
        size = max(int(peak.fwhm / 8), 1)
        half = peak.fwhm / 2
        axes.axvspan(peak.position - half, peak.position + half, color=BLUE, alpha=0.12, lw=0)
    starts = np.arange(first, last - size + 2, size)
    heights = counts[first : starts[-1]].reshape(-1, size).mean(axis=1)
    axes.stairs(heights, starts - 0.5, color=BLUE, linewidth=0.8, baseline=None)
    axes.set_ylim(0, 1.1 * heights.max(initial=0) or 1)
    axes.locator_params(axis="x", nbins=4)


def _table(page: Page, result: ScanResult) -> None:
    points, top = result["points"], page.y
    heads = [result["unit"], "Response (%)", "Resolution (%)", "Channel", "Net counts", "Live (s)"]
    blocks = [([LEFT + x for x in (16, 53, 88, 124, 153, 177)], points)]
    if len(points) > _TABLE_ROWS:
        shown = points[:: -(-len(points) // (2 * _TABLE_ROWS))]
        half = -(-len(shown) // 2)
        blocks = [
            ([left + x for x in (16, 50, 82)], part)
            for left, part in ((LEFT, shown[:half]), (RIGHT - 82, shown[half:]))
        ]
    for edges, part in blocks:
        columns, page.y = [(x, "right") for x in edges], top
        page.row(columns, heads, 7.5, color=FAINT)
        page.y += 1.5
        page.rule(left=edges[0] - 16, right=edges[-1])
        for point in part:
            page.y += _ROW_MM
            colour = {"color": COLOURS["fail"]} if point["problem"] else {}
            page.row(columns, _cells(point, points), 7.5, **colour)


def _cells(point: Point, points: Sequence[Point]) -> list[str]:
    def pair(name: str) -> str:
        if (figure := figure_of(point, name)) is None:
            return "missing"
        errors = [other.err for each in points if (other := figure_of(each, name))]
        return with_error(*figure, like=max(1.5 * float(np.median(errors)), figure.err / 100))

    return [
        f"{point['coordinate']:z.5g}",
        *map(pair, ("response_percent", "resolution_percent", "position")),
        "missing" if point["area"] is None else f"{point['area']:,.0f}",
        f"{point['live_s']:.1f}",
    ]


def _definitions(page: Page, result: ScanResult) -> None:
    page.y = _FOOT_MM
    page.rule()
    page.y += 3.8
    floor = result["noise_floor_percent"]
    noise = f"; noise alone would give {floor:.2g} %" if floor else ""
    thinned = len(result["points"]) > 2 * _TABLE_ROWS
    page.paragraph(
        "Response: the fitted position of the line, free of drift (channels are as measured). "
        f"Peak-to-peak: the highest less the lowest response{noise}. "
        "RMS: the scatter of the responses, less its statistical part. "
        "Slope: of their least-squares line. Resolution: the mean FWHM over the position. "
        + (
            "Light yield: the mean position over the standard's. "
            if result["standard_time"]
            else ""
        )
        + "Errors are one standard deviation. Marginal: a limit lies within the error, or a point "
        "is missing. "
        + ("The table is thinned; points.csv has every point. " if thinned else "")
        + f"Made with {result['software']}.",
        6.5,
        most=5,
        color=FAINT,
    )
