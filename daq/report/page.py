"""An A4 page, laid out from the top down in millimetres."""

import io
import textwrap
import threading
from collections.abc import Sequence
from functools import cache
from typing import Any

from matplotlib import dates, font_manager
from matplotlib.axes import Axes
from matplotlib.backends.backend_pdf import PdfPages
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from daq.report.words import printable

WIDTH, HEIGHT = 210.0, 297.0
LEFT, RIGHT = 18.0, 195.0
INK, FAINT, RULE, BLUE = "#1a1a1a", "#5f6368", "#c8ccd0", "#1f5fa8"
COLOURS = {"pass": "#1e7b3c", "marginal": "#a86400", "fail": "#b3261e", "void": FAINT}

DRAWING = threading.Lock()
"""Matplotlib is not safe in two threads at once."""

_FONT = "DejaVu Sans"
_MM_A_POINT = 25.4 / 72
_MEAN_CHARACTER = 0.55  # of the font's size


@cache
def _glyphs() -> frozenset[int]:
    bold = font_manager.FontProperties(family=_FONT, weight="bold")
    return frozenset(font_manager.get_font(font_manager.findfont(bold)).get_charmap())


def drawable(text: str) -> str:
    """A character that the font lacks is written as its code, so that IDs stay distinct."""
    return "".join(c if ord(c) in _glyphs() else ascii(c)[1:-1] for c in printable(text))


def wrapped(
    text: str, width_mm: float, size: float, most: int, whole_words: bool = False
) -> list[str]:
    columns = int(width_mm / (size * _MM_A_POINT * _MEAN_CHARACTER))
    lines = textwrap.wrap(drawable(text), columns, break_on_hyphens=not whole_words)
    return lines if len(lines) <= most else [*lines[: most - 1], lines[most - 1][:-1] + "…"]


class Page:
    def __init__(self) -> None:
        self.figure = Figure(figsize=(WIDTH / 25.4, HEIGHT / 25.4), facecolor="white")
        self.y = 18.0

    def text(self, x: float, text: str, size: float = 8.5, **style: Any) -> None:
        """On the baseline `y`."""
        style = {"color": INK, "family": _FONT, "parse_math": False, **style}
        self.figure.text(x / WIDTH, 1 - self.y / HEIGHT, drawable(text), size=size, **style)

    def paragraph(self, text: str, size: float = 8.5, most: int = 2, **style: Any) -> None:
        for line in wrapped(text, RIGHT - LEFT, size, most):
            self.text(LEFT, line, size, **style)
            self.y += size * _MM_A_POINT * 1.4

    def heading(self, kind: str, title: str, badge: str, colour: str) -> None:
        self.text(LEFT, kind, 10, color=FAINT)
        self.y += 9
        box = {"boxstyle": "round,pad=0.4", "facecolor": colour, "edgecolor": "none"}
        self.text(RIGHT - 2, badge, 14, ha="right", weight="bold", color="white", bbox=box)
        # Bold capitals are wide, hence the narrow measure.
        size = next((size for size in (20, 14, 10) if len(wrapped(title, 90, size, 2)) < 2), 8)
        for line in wrapped(title, 90, size, 4):
            self.text(LEFT, line, size, weight="bold")
            self.y += 3.8
        self.y += 1
        self.rule(INK)
        self.y += 5.5

    def rule(self, colour: str = RULE, left: float = LEFT, right: float = RIGHT) -> None:
        ends, height = [left / WIDTH, right / WIDTH], [1 - self.y / HEIGHT] * 2
        self.figure.add_artist(Line2D(ends, height, color=colour, linewidth=0.6))

    def row(
        self, columns: Sequence[tuple[float, str]], cells: Sequence[str], size: float, **style: Any
    ) -> None:
        """`columns` holds each cell's x and alignment."""
        for (x, alignment), cell in zip(columns, cells, strict=False):
            self.text(x, cell, size, ha=alignment, **style)

    def axes(self, left: float, width: float, height: float, x_label: str, title: str) -> Axes:
        """With its top at `y`. The title names the vertical axis."""
        bottom = 1 - (self.y + height) / HEIGHT
        axes = self.figure.add_axes((left / WIDTH, bottom, width / WIDTH, height / HEIGHT))
        axes.set_title(drawable(title), loc="left", size=8.5, color=INK, parse_math=False)
        axes.set_xlabel(drawable(x_label), size=7.5, color=FAINT, labelpad=2, parse_math=False)
        axes.tick_params(labelsize=7, colors=FAINT, length=2)
        axes.ticklabel_format(useOffset=False)
        axes.locator_params(nbins=5 if width < 100 else 9)
        axes.grid(color=RULE, linewidth=0.3)
        axes.set_axisbelow(True)
        for spine in axes.spines.values():
            spine.set_color(RULE)
        return axes


def tick_dates(axes: Axes, most_ticks: int) -> None:
    ticks = dates.AutoDateLocator(minticks=2, maxticks=most_ticks)  # type: ignore[no-untyped-call]
    axes.xaxis.set_major_locator(ticks)
    labels = dates.ConciseDateFormatter(ticks, show_offset=False)  # type: ignore[no-untyped-call]
    labels.formats[-1] = labels.zero_formats[-1] = "%H:%M:%S"  # bare seconds are no time
    axes.xaxis.set_major_formatter(labels)


def render(pages: Sequence[Page], title: str) -> tuple[bytes, bytes]:
    """All the pages as PDF, and the first as PNG."""
    return as_pdf(pages, title), as_png(pages[0])


def as_pdf(pages: Sequence[Page], title: str) -> bytes:
    pdf = io.BytesIO()
    with PdfPages(pdf, metadata={"Title": printable(title)}) as document:
        for page in pages:
            document.savefig(page.figure, dpi=200)
    return pdf.getvalue()


def as_png(page: Page) -> bytes:
    png = io.BytesIO()
    page.figure.savefig(png, format="png", dpi=150)
    return png.getvalue()


def readable_time(time: str) -> str:
    return f"{time[:10]} {time[11:19]} UTC"
