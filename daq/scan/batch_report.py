"""The summary of a batch: distributions on the first page, and every sample that did not pass."""

import math
from collections.abc import Sequence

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
from daq.report.words import sentence
from daq.scan.batch import Row, Summary
from daq.scan.result import figure_of
from daq.scan.verdict import LABELS, unit_of

_BOTTOM_MM = 278.0
_MOST_PAGES = 50


def draw_summary(summary: Summary, rows: Sequence[Row]) -> tuple[bytes, bytes]:
    """As PDF, and its first page as PNG."""
    rows = [row for row in rows if row["ordered"]]
    with DRAWING:
        page, verdicts, scans = Page(), summary["verdicts"], summary["scans"]
        worst = "fail" if verdicts["fail"] else "marginal" if verdicts["marginal"] else "pass"
        kind = "Batch summary" if summary["complete"] else "Batch summary (interrupted)"
        page.heading(kind, summary["scan"], f"{verdicts['pass']:,} PASS", COLOURS[worst])
        samples = len({row["sample"] for row in rows})
        page.paragraph(
            f"{scans:,} scan{'s' * (scans > 1)} of {samples:,} sample{'s' * (samples > 1)}: "
            f"{verdicts['pass']:,} passed, {verdicts['marginal']:,} marginal, "
            f"{verdicts['fail']:,} failed.",
            10,
        )
        period = f"{readable_time(rows[0]['time'])} to {readable_time(rows[-1]['time'])}"
        page.paragraph(f"Station {summary['station']}, {period}.", 8, color=FAINT)
        _distributions(page, summary, rows)
        pages = _not_passed(page, summary["not_passed"])
        for number, page in enumerate(pages, 1):
            page.y = 288
            page.text(RIGHT, f"Page {number} of {len(pages)}", 7, ha="right", color=FAINT)
        return render(pages, f"Batch summary: {summary['scan']}")


def _distributions(page: Page, summary: Summary, rows: Sequence[Row]) -> None:
    top, names = page.y + 8, list(summary["distributions"])

    def place(number: int, x_label: str, title: str) -> Axes:
        page.y = top + 48 * (number // 2)
        return page.axes(LEFT + 10 + 91 * (number % 2), 76, 30, x_label, title)

    for number, name in enumerate(names):
        spread = summary["distributions"][name]
        label = f"mean {spread['mean']:z.4g}"
        if spread["standard_deviation"] is not None:
            label += f", standard deviation {spread['standard_deviation']:.2g}"
        title = f"{sentence(LABELS[name])} ({unit_of(name, summary['unit'])})"
        values = [figure.value for row in rows if (figure := figure_of(row, name))]
        limits = [summary["limits"][name]] if name in summary["limits"] else []
        if limits and name == "slope_percent_per_unit":
            limits.append(-limits[0])
        _histogram(place(number, label, title), values, limits)
    if names:
        axes = place(len(names), "Number of the scan", "Peak-to-peak (%), in the order measured")
        figures = np.array([row["peak_to_peak_percent"] for row in rows], float)
        for verdict, colour in COLOURS.items():
            chosen = np.flatnonzero([row["verdict"] == verdict for row in rows])
            size = 3.5 if len(rows) < 200 else 1.2
            axes.plot(chosen + 1, figures[chosen], "o", color=colour, markersize=size)
        axes.locator_params(axis="x", integer=True)
        page.y += 45
        key = "Dashed lines are limits. Dots: green passed, amber marginal, red failed."
        page.text(LEFT, key, 7, color=FAINT)
    page.y += 9


def _histogram(axes: Axes, values: Sequence[float], limits: Sequence[float]) -> None:
    bins = min(max(round(2 * math.sqrt(len(values))), 5), 40)
    axes.hist(values, bins, color=BLUE, edgecolor="white", linewidth=0.3)
    axes.locator_params(axis="y", integer=True)
    for limit in limits:
        axes.axvline(limit, color=COLOURS["fail"], linestyle="--", linewidth=1)


def _not_passed(page: Page, rows: Sequence[Row]) -> list[Page]:
    pages = [page]
    page.text(LEFT, "Not passed" if rows else "Every scan passed.", 10, weight="bold")
    page.y += 2
    for row in sorted(rows, key=lambda row: row["verdict"] != "fail"):
        names = wrapped(row["sample"], 36, 7.5, 8)
        reasons = [line for text in row["reasons"] for line in wrapped(sentence(text), 118, 7.5, 2)]
        if page.y + 3.5 * max(len(names), len(reasons)) > _BOTTOM_MM:
            if len(pages) == _MOST_PAGES:
                page.y += 5
                page.text(LEFT, "The rest are in summary.csv.", 7.5, color=FAINT)
                break
            pages.append(page := Page())
        page.rule()
        top = page.y = page.y + 3.8
        page.text(LEFT + 43, row["verdict"], 7.5, weight="bold", color=COLOURS[row["verdict"]])
        for x, lines in ((LEFT, names), (LEFT + 60, reasons)):
            for number, line in enumerate(lines):
                page.y = top + 3.5 * number
                page.text(x, line, 7.5)
        page.y = top + 3.5 * max(len(names), len(reasons)) - 2
    return pages
