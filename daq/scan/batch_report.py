"""The summary of a batch or of the register: yield, lots, distributions, and every sample's ID."""

import math
from collections.abc import Sequence
from datetime import datetime

import numpy as np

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
    tick_dates,
    wrapped,
)
from daq.report.words import counted, sentence
from daq.scan.summary import VERDICTS, Row, Summary, grouped, lot_of, values_of
from daq.scan.verdict import LABELS, unit_of

_BOTTOM_MM = 278.0
_MOST_PAGES, _FEW = 50, 40
_MOST_LOTS, _MOST_BARS, _MOST_BINS, _MOST_FIGURES = 12, 60, 40, 8
_LEFT_MM, _WIDTH_MM, _HEIGHT_MM = (LEFT + 9, LEFT + 70, LEFT + 131), 47.0, 19.0
_DAY_S = 86400


def draw_summary(summary: Summary, rows: Sequence[Row], kind: str) -> tuple[bytes, bytes]:
    """As PDF, and its first page as PNG."""
    with DRAWING:
        pages = _Pages()
        _head(pages.last, summary, rows, kind)
        _lots(pages.last, summary)
        few = len(summary["passed"]) <= _FEW  # they then fit on the first page
        _passed(pages, summary["passed"] if few else [])
        _yield_over_time(pages.last, rows)
        for name in list(summary["distributions"])[:_MOST_FIGURES]:
            pages.make_room(_HEIGHT_MM + 13)
            _distribution(pages.last, summary, rows, name)
        _not_passed(pages, summary["not_passed"])
        _passed(pages, [] if few else summary["passed"])
        for number, page in enumerate(pages.all, 1):
            page.y = 288
            page.text(RIGHT, f"Page {number} of {len(pages.all)}", 7, ha="right", color=FAINT)
        return render(pages.all, f"{kind}: {summary['scan']}")


class _Pages:
    def __init__(self) -> None:
        self.all = [Page()]

    @property
    def last(self) -> Page:
        return self.all[-1]

    def make_room(self, height_mm: float, most: int = _MOST_PAGES) -> bool:
        if self.last.y + height_mm > _BOTTOM_MM:
            if len(self.all) >= most:
                self.last.y += 4
                self.last.text(LEFT, "The rest are in the CSV table.", 7.5, color=FAINT)
                return False
            self.all.append(Page())
        return True


def badge(summary: Summary) -> tuple[str, str]:
    """Its words and its colour say the same."""
    verdicts = summary["verdicts"]
    for verdict in ("fail", "marginal"):
        if verdicts[verdict]:
            return f"{verdicts[verdict]:,} {verdict.upper()}", COLOURS[verdict]
    if summary["outdated"] or not summary["complete"]:
        return "OTHER LIMITS" if summary["outdated"] else "UNFINISHED", COLOURS["marginal"]
    return "ALL PASS", COLOURS["pass"]


def _head(page: Page, summary: Summary, rows: Sequence[Row], kind: str) -> None:
    verdicts, scans = summary["verdicts"], summary["scans"]
    page.heading(wrapped(kind, 120, 10, 1)[0], summary["scan"], *badge(summary))
    samples = len({row["sample"] for row in rows})
    page.paragraph(
        f"{scans:,} scans of "
        * (scans != samples)
        + f"{counted(samples, 'sample')}: {verdicts['pass']:,} passed, "
        f"{verdicts['marginal']:,} marginal, {verdicts['fail']:,} failed. "
        f"The yield is {summary['yield_percent']:.1f} %.",
        10,
    )
    period = f"{readable_time(rows[0]['time'])} to {readable_time(rows[-1]['time'])}"
    key = (
        "Each figure is shown as a histogram, by lot if there are several, and over time. "
        "Dashed lines are limits. Green passed, amber is marginal, and red failed."
    )
    page.paragraph(f"Station {summary['station']}, {period}. {key}", 8, 3, color=FAINT)
    if outdated := summary["outdated"]:
        text = f"{outdated:,} were judged by other limits or ranges than the present ones."
        page.paragraph(text, 8, color=COLOURS["marginal"])


def _lots(page: Page, summary: Summary) -> None:
    if list(lots := summary["lots"]) == [""]:
        return
    figures = {"peak_to_peak_percent": "Peak-to-peak (%)", "light_yield_percent": "Light yield (%)"}
    columns = [(LEFT, "left"), *((LEFT + x, "right") for x in (50, 64, 80, 92, 112, 146, 177))]
    page.y += 2
    heads = ["Lot", "Scans", "Pass", "Marginal", "Fail", "Yield (%)", *figures.values()]
    page.row(columns, heads, 7.5, color=FAINT)
    for name, lot in list(lots.items())[-_MOST_LOTS:]:
        page.y += 3.7
        counts = [f"{count:,}" for count in (lot["scans"], *lot["verdicts"].values())]
        spreads = [
            f"{each['mean']:.2f}" + (f", SD {sd:.2f}" if (sd := each["standard_deviation"]) else "")
            if (each := lot["distributions"].get(key))
            else ""
            for key in figures
        ]
        label = "".join(wrapped(name or "none", 38, 7.5, 1))
        page.row(columns, [label, *counts, f"{lot['yield_percent']:.1f}", *spreads], 7.5)
    if len(lots) > _MOST_LOTS:
        page.y += 3.7
        text = f"These are the latest of {len(lots):,} lots. The JSON summary has them all."
        page.text(LEFT, text, 7, color=FAINT)
    page.y += 4


def _days(rows: Sequence[Row]) -> list[float]:
    return [datetime.fromisoformat(row["time"]).timestamp() / _DAY_S for row in rows]


def _yield_over_time(page: Page, rows: Sequence[Row]) -> None:
    days = np.array(_days(rows))
    if np.ptp(days) < 2:
        return
    step = math.ceil(np.ptp(days) / _MOST_BARS)
    edges = np.arange(math.floor(days.min()), days.max() + step, step)
    page.y += 5
    title = f"Samples {'a day' if step == 1 else f'in {step} days'}"
    axes = page.axes(_LEFT_MM[0], RIGHT - _LEFT_MM[0], _HEIGHT_MM, "", title)
    kinds = [days[[row["verdict"] == verdict for row in rows]] for verdict in VERDICTS]
    axes.hist(
        kinds, edges.tolist(), stacked=True, color=[COLOURS[v] for v in VERDICTS], rwidth=0.85
    )
    tick_dates(axes, 10)
    page.y += _HEIGHT_MM + 6


def _distribution(page: Page, summary: Summary, rows: Sequence[Row], name: str) -> None:
    """Of all, of each lot, and over time."""
    spread, (region, _, key) = summary["distributions"][name], name.rpartition(".")
    label = f"{region} {LABELS[key]}" if region else sentence(LABELS[key])
    title = f"{label} ({unit_of(key, summary['unit'])}): mean {spread['mean']:z.4g}"
    if spread["standard_deviation"] is not None:
        title += f", standard deviation {spread['standard_deviation']:.2g}"
    limits = [summary["limits"][name]] if name in summary["limits"] else []
    limits += [-limit for limit in limits if key == "slope_percent_per_unit"]
    page.y += 6
    values, lots = values_of(rows, name), list(grouped(rows, lot_of).items())[-_MOST_LOTS:]
    whole = page.axes(_LEFT_MM[0], _WIDTH_MM, _HEIGHT_MM, "", title)
    whole.hist(values, _edges(values, limits), color=BLUE, edgecolor="white", linewidth=0.3)
    whole.locator_params(axis="y", integer=True, nbins=3)
    whole.locator_params(axis="x", nbins=4)
    others = []
    if len(lots) > 1:
        others.append(axes := page.axes(_LEFT_MM[1], _WIDTH_MM, _HEIGHT_MM, "", ""))
        lines = {f"{part}props": {"color": BLUE} for part in ("box", "whisker", "cap", "median")}
        boxes = [values_of(own, name) for _, own in lots]
        axes.boxplot(boxes, flierprops={"markersize": 1.5}, **lines)  # type: ignore[arg-type]
        names = [_end_of(lot or "none") for lot, _ in lots]
        axes.set_xticklabels(names, size=5, rotation=45 * (len(lots) > 4), parse_math=False)
    left = _LEFT_MM[1 + len(others)]
    others.append(axes := page.axes(left, RIGHT - left, _HEIGHT_MM, "", ""))
    for verdict in VERDICTS:
        own = [row for row in rows if row["verdict"] == verdict and values_of([row], name)]
        style = {"color": COLOURS[verdict], "markersize": 3 if len(rows) < 200 else 1}
        axes.plot(_days(own), values_of(own, name), "o", rasterized=len(rows) > 2000, **style)  # type: ignore[arg-type]
    first, last = _days([rows[0], rows[-1]])
    margin = 0.03 * (last - first) + 10 / _DAY_S
    axes.set_xlim(first - margin, last + margin)
    tick_dates(axes, 4)
    for limit in limits:
        whole.axvline(limit, color=COLOURS["fail"], linestyle="--", linewidth=0.8)
        for each in others:
            each.axhline(limit, color=COLOURS["fail"], linestyle="--", linewidth=0.8)
    page.y += _HEIGHT_MM + 7


def _edges(values: Sequence[float], limits: Sequence[float]) -> list[float]:
    """No bar is too thin to see on an axis that reaches the limits."""
    low, high = min(values), max(values)
    bins = min(max(round(2 * math.sqrt(len(values))), 5), _MOST_BINS)
    width = max((high - low) / bins, float(np.ptp([low, high, *limits])) / _MOST_BINS, 1e-9)
    bins = max(math.ceil((high - low) / width), 1)
    return [(low + high) / 2 + 1.001 * width * (edge - bins / 2) for edge in range(bins + 1)]


def _end_of(lot: str) -> str:
    """Lots differ in their last characters."""
    text = "".join(wrapped(lot[-6:], 100, 5, 1))
    return text if len(lot) <= 6 else f"…{text}"


def _not_passed(pages: _Pages, rows: Sequence[Row]) -> None:
    pages.make_room(16)
    pages.last.y += 5
    pages.last.text(LEFT, "Not passed" if rows else "Every scan passed.", 10, weight="bold")
    pages.last.y += 2
    for row in sorted(rows, key=lambda row: row["verdict"] != "fail"):
        names = wrapped(row["sample"], 36, 7.5, 8)
        reasons = [line for text in row["reasons"] for line in wrapped(sentence(text), 118, 7.5, 2)]
        height_mm = 3.5 * max(len(names), len(reasons[:20]))
        if not pages.make_room(height_mm + 4, _MOST_PAGES - 10):
            return
        page = pages.last
        page.rule()
        top = page.y = page.y + 3.8
        page.text(LEFT + 43, row["verdict"], 7.5, weight="bold", color=COLOURS[row["verdict"]])
        for x, lines in ((LEFT, names), (LEFT + 60, reasons[:20])):
            for number, line in enumerate(lines):
                page.y = top + 3.5 * number
                page.text(x, line, 7.5)
        page.y = top + height_mm - 2


def _passed(pages: _Pages, samples: Sequence[str]) -> None:
    if not samples:
        return
    pages.make_room(16)
    pages.last.y += 4
    pages.last.text(LEFT, "Passed", 10, weight="bold")
    pages.last.y += 1
    for line in wrapped(",  ".join(samples), RIGHT - LEFT - 22, 7.5, 10**6, whole_words=True):
        if not pages.make_room(3.5):
            return
        pages.last.y += 3.5
        pages.last.text(LEFT, line, 7.5)
    pages.last.y += 3
