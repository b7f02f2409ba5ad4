"""The plots of a sample's report: its profile or its map, and three small ones."""

from collections.abc import Sequence
from datetime import datetime

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PatchCollection
from matplotlib.patches import Rectangle

from daq.driver.places import along, place_text, spans
from daq.report.page import BLUE, COLOURS, FAINT, INK, LEFT, RIGHT, Page, drawable
from daq.report.words import sentence
from daq.scan.archive import Shown
from daq.scan.record import ScanResult, is_map
from daq.spectrum import Doubles

_PLOT_LEFT = LEFT + 10
_MOST_LABELLED = 100


def draw_plots(page: Page, result: ScanResult, shown: Shown | None, room_mm: float) -> None:
    x_label = f"{'x' if is_map(result) else sentence(result['quantity'])} ({result['unit']})"
    base = "the mean"
    if result["relative_to"] is not None:
        base = f"that at {place_text(result['relative_to'])} {result['unit']}"
    small_mm = min(28.0, room_mm / 5)
    large_mm = room_mm - small_mm - 38
    page.y += 6
    title = f"Response (% of {base})"
    axes = page.axes(_PLOT_LEFT, RIGHT - _PLOT_LEFT, large_mm, x_label, title)
    (_map if is_map(result) else _response)(axes, result)
    page.y += large_mm + 18

    width, step = 46.0, (RIGHT - _PLOT_LEFT - 46.0) / 2
    axes = page.axes(_PLOT_LEFT, width, small_mm, x_label, "Resolution (% FWHM)")
    good = [point for point in result["points"] if point["reliable"]]
    _dots(
        axes,
        [
            (along(p["coordinate"])[0], p["resolution_percent"], p["resolution_percent_err"])
            for p in good
        ],
    )
    axes = page.axes(_PLOT_LEFT + step, width, small_mm, "Time (s)", "Drift taken out (%)")
    times = [datetime.fromisoformat(each["time"]).timestamp() for each in result["drift"]]
    readings = zip(times, result["drift"], strict=True)
    _dots(axes, [(t - times[0], r["drift_percent"], r["drift_percent_err"]) for t, r in readings])

    if shown:
        title = f"Counts at {place_text(shown.coordinate, 4)} {result['unit']}"
        _spectrum(page.axes(_PLOT_LEFT + 2 * step, width, small_mm, "Channel", title), shown)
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
            (
                along(point["coordinate"])[0],
                point["response_percent"],
                point["response_percent_err"],
            )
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
    _region_slopes(axes, result)
    if inside and (
        lost := [along(p["coordinate"])[0] for p in result["points"] if not p["reliable"]]
    ):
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


def _region_slopes(axes: Axes, result: ScanResult) -> None:
    for name, region in result.get("regions", {}).items():
        ((low, high),), slope = spans(region["range"]), region["slope_percent_per_unit"]
        measured = ((along(p["coordinate"])[0], p["response_percent"]) for p in result["points"])
        margin = 0.05 * (high - low)  # a sweep's points lie a little off their positions
        own = [(x, y) for x, y in measured if y is not None and low - margin <= x <= high + margin]
        if own and slope is not None:
            (x, y), tint = np.mean(own, axis=0), COLOURS[region["verdict"]]
            axes.plot([low, high], y + slope * (np.array([low, high]) - x), color=tint, lw=1)
            axes.annotate(
                name, (x, y), (0, 7), textcoords="offset points", size=7, color=tint, ha="center"
            )


def _map(axes: Axes, result: ScanResult) -> None:
    places = np.array([point["coordinate"] for point in result["points"]])
    values = np.array([point["response_percent"] for point in result["points"]], float)
    size, known = _cell_size(places), np.isfinite(values)
    cells = PatchCollection(
        [Rectangle(at - size / 2, *size) for at in places[known]], cmap="viridis"
    )
    cells.set_array(values[known])
    axes.add_collection(cells)
    axes.plot(*places[~known].T, "x", color=COLOURS["fail"])
    for point, (x, y), value in zip(result["points"], places, values, strict=True):
        if len(places) <= _MOST_LABELLED and np.isfinite(value):
            tint = "white" if value < (values[known].min() + values[known].max()) / 2 else INK
            text = f"{value:.1f}" if point["in_range"] else f"({value:.1f})"
            axes.text(x, y, text, size=6.5 - len(places) / 50, color=tint, ha="center", va="center")
    for name, region in result.get("regions", {}).items():
        low, high = np.array(spans(region["range"])).T + np.outer([-0.47, 0.47], size)
        axes.add_patch(Rectangle(low, *(high - low), fill=False, color="white", lw=1.6))
        axes.add_patch(Rectangle(low, *(high - low), fill=False, color=INK, ls="--", lw=0.7))
        box = {"facecolor": "white", "edgecolor": "none", "pad": 0.8}
        axes.text(
            low[0], high[1], name, size=6, va="top", color=COLOURS[region["verdict"]], bbox=box
        )
    low, high = places.min(axis=0) - size / 2, places.max(axis=0) + size / 2
    axes.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]))
    axes.set_ylabel(drawable(f"y ({result['unit']})"), size=7.5, color=FAINT, parse_math=False)
    axes.set_aspect("equal" if 0.2 < (high - low)[1] / (high - low)[0] < 2 else "auto")
    axes.grid(False)
    if known.any():
        key = axes.inset_axes((1.02, 0, 0.025, 1))
        axes.figure.colorbar(cells, cax=key)
        key.tick_params(labelsize=7, colors=FAINT, length=2)
        key.ticklabel_format(useOffset=False)
        room = axes.get_position(original=True)
        axes.set_position((room.x0, room.y0, 0.9 * room.width, room.height))


def _cell_size(places: Doubles) -> Doubles:
    """The steps of a grid. Off one, the distance to the nearest neighbour."""
    apart = abs(places[:, None] - places)
    nearest = np.median(np.sort(apart.max(axis=2), axis=1)[:, 1])
    steps = np.array([np.diff(np.unique(axis)).min(initial=np.inf) for axis in places.T])
    return np.where((steps > 0.9 * nearest) & np.isfinite(steps), steps, nearest)


def _spectrum(axes: Axes, shown: Shown) -> None:
    counts = shown.counts
    first, last, size = 0, len(counts), max(len(counts) // 128, 1)
    if shown.peak:
        position, fwhm = shown.peak
        first = max(int(position - 5 * fwhm) - 3, 0)
        last = min(int(position + 4 * fwhm) + 4, last)
        size = max(int(fwhm / 8), 1)
        half = fwhm / 2
        axes.axvspan(position - half, position + half, color=BLUE, alpha=0.12, lw=0)
    starts = np.arange(first, last - size + 2, size)
    heights = counts[first : starts[-1]].reshape(-1, size).mean(axis=1)
    axes.stairs(heights, starts - 0.5, color=BLUE, linewidth=0.8, baseline=None)
    axes.set_ylim(0, 1.1 * heights.max(initial=0) or 1)
    axes.locator_params(axis="x", nbins=4)
