"""A result as a picture: the spectrum with its fits, the residuals, u, and the fits close up."""

import io
import warnings
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from daq import analysis
from daq.analysis import FitCurve, Peak
from daq.disk import save
from daq.errors import InputError
from daq.files.text import one_line
from daq.report.fitted import Fitted

_SUFFIXES = (".png", ".svg", ".pdf")
_DATA, _MODEL, _BACKGROUND, _DOUBTFUL = "#3b4a5a", "#d6452b", "#2a8f6b", "#b8860b"
_CLOSE_UPS = 4
_LABEL_GAP = 0.011
"""The least distance between labels, as a share of the plot's width."""
_BINS_A_FWHM = 4
"""The chain sees a peak best when it is about this many bins wide."""


def check_plot_path(path: Path) -> None:
    if path.suffix.lower() not in _SUFFIXES:
        raise InputError(f"--plot {path}: the name must end in one of {', '.join(_SUFFIXES)}")
    if not path.parent.is_dir():
        raise InputError(f"--plot {path}: its folder does not exist")


def save_figure(page: Figure, path: Path) -> None:
    picture = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # a title in another script
        page.savefig(picture, format=path.suffix[1:].lower(), dpi=110)
    save(path, picture.getvalue())


class Plots:
    """Draws the first result into `path`, and each later one beside it under a number."""

    def __init__(self, path: Path) -> None:
        check_plot_path(path)
        self._path, self._drawn = path, 0

    def draw(self, result: Fitted) -> None:
        self._drawn += 1
        number = f"-{self._drawn}" if self._drawn > 1 else ""
        save_figure(figure(result), self._path.with_stem(self._path.stem + number))


def figure(result: Fitted) -> Figure:
    counts = result.spectrum.counts.astype(np.float64)
    close_ups = sorted(result.curves, key=_evidence, reverse=True)[:_CLOSE_UPS]
    page = Figure(figsize=(14, 10 if close_ups else 7.5), layout="constrained")
    page.suptitle(one_line(result.name), parse_math=False)
    heights = [4, 1.2, 1.4, *([2] if close_ups else [])]
    grid = page.add_gridspec(len(heights), 1, height_ratios=heights)
    top = page.add_subplot(grid[0])
    residuals, chain = (page.add_subplot(grid[row], sharex=top) for row in (1, 2))
    # Many spectra end in a long run of empty channels.
    shown = min(len(counts), int(1.03 * max(np.flatnonzero(counts), default=len(counts))) + 10)
    top.set_xlim(-0.5, shown - 0.5)
    _draw_spectrum(top, result, shown)
    _draw_residuals(residuals, result)
    _draw_chain(chain, result, shown)
    for axes in (top, residuals):
        axes.tick_params(labelbottom=False)
    if close_ups:
        row = grid[3].subgridspec(1, len(close_ups))
        for column, curve in enumerate(sorted(close_ups, key=lambda curve: curve.first)):
            _draw_close_up(page.add_subplot(row[column]), result, curve)
    return page


def _evidence(curve: FitCurve) -> float:
    return max((peak.significance for peak in curve.peaks), default=0.0)


def _channels(curve: FitCurve) -> np.ndarray:
    return np.arange(curve.first, curve.first + len(curve.model))


def _draw_fit(axes: Axes, curve: FitCurve) -> None:
    axes.plot(_channels(curve), curve.background, color=_BACKGROUND, lw=1, label="background")
    axes.plot(_channels(curve), curve.model, color=_MODEL, lw=1.1, label="fit")


def _draw_spectrum(axes: Axes, result: Fitted, shown: int) -> None:
    counts = result.spectrum.counts[:shown].astype(np.float64)
    axes.plot(counts, drawstyle="steps-mid", color=_DATA, lw=0.5, label="counts")
    for curve in result.curves:
        _draw_fit(axes, curve)
    axes.set_yscale("symlog", linthresh=1, linscale=0.3)
    axes.set_ylim(0, 2 * max(counts.max(), 5) ** 1.2)
    axes.set_ylabel("counts a channel")
    axes.legend(handles=axes.lines[:3], loc="upper right", ncols=3, frameon=False)
    labelled: list[float] = []
    for peak in sorted(result.peaks, key=lambda peak: -peak.significance):
        if all(abs(peak.position - other) > _LABEL_GAP * shown for other in labelled):
            labelled.append(peak.position)
            near = max(round(peak.position - peak.fwhm / 2), 0)
            axes.annotate(
                _label(result, peak),
                (peak.position, counts[near : near + int(peak.fwhm) + 2].max(initial=0)),
                xytext=(0, 5),
                textcoords="offset points",
                rotation=90,
                ha="center",
                va="bottom",
                fontsize=7.5,
                color="black" if peak.reliable else _DOUBTFUL,
            )
    if calibration := result.calibration:
        inner = np.linspace(-0.5, shown - 0.5, 200)
        energies = np.array([calibration.energy_kev(channel) for channel in inner])
        # Ticks beyond the ends must fall outside the plot, not on its edges.
        channels, energies = (np.r_[x[0] - 1e6, x, x[-1] + 1e6] for x in (inner, energies))
        if np.all(np.diff(energies) > 0):
            scale = axes.secondary_xaxis(
                "top",
                functions=(
                    lambda at: np.interp(np.asarray(at, float), channels, energies),
                    lambda kev: np.interp(np.asarray(kev, float), energies, channels),
                ),
            )
            scale.set_xlabel("energy (keV)")


def _label(result: Fitted, peak: Peak, unit: str = "") -> str:
    value = result.calibration.energy_kev(peak.position) if result.calibration else peak.position
    match = result.match_of(peak)
    return (
        f"{value:.1f}{unit}{'' if peak.reliable else '?'} {match.source if match else ''}".strip()
    )


def _draw_residuals(axes: Axes, result: Fitted) -> None:
    axes.axhspan(-2, 2, color=_BACKGROUND, alpha=0.15, lw=0)
    for curve in result.curves:
        channels = _channels(curve)
        # Anscombe's root keeps the residuals near normal down to a few counts.
        roots = np.sqrt([result.spectrum.counts[channels] + 3 / 8, curve.model.clip(0) + 1 / 8])
        axes.plot(channels, 2 * (roots[0] - roots[1]), ".", color=_DATA, ms=2)
    reach = max(5, *map(abs, axes.get_ylim()))
    axes.set_ylim(-reach, reach)
    axes.set_ylabel("residual (sigmas)")


def _draw_chain(axes: Axes, result: Fitted, shown: int) -> None:
    fwhm = np.median([peak.fwhm for peak in result.peaks] or [1])
    size = 2 ** max(round(np.log2(fwhm / _BINS_A_FWHM)), 0)
    size = min(size, max(shown // 16, 1))
    counts = result.spectrum.counts[: shown // size * size].astype(np.float64)
    log_u = analysis.log_invariant(counts.reshape(-1, size).sum(axis=1))
    axes.plot((np.arange(len(log_u)) + 0.5) * size - 0.5, log_u, color=_DATA, lw=0.8)
    for peak in result.peaks:
        axes.axvline(peak.position, color=_MODEL, lw=0.5, alpha=0.4)
    axes.set_ylabel("ln u" if size == 1 else f"ln u, bins of {size}")
    axes.set_xlabel("channel")


def _draw_close_up(axes: Axes, result: Fitted, curve: FitCurve) -> None:
    channels = _channels(curve)
    axes.plot(channels, result.spectrum.counts[channels], ".", color=_DATA, ms=3)
    _draw_fit(axes, curve)
    if curve.peaks:
        peak = max(curve.peaks, key=lambda peak: peak.significance)
        unit = " keV" if result.calibration else ""
        title = f"{_label(result, peak, unit)}, chi2/ndf {peak.chi2_ndf:.2f}"
        axes.set_title(title, fontsize=9)
    axes.tick_params(labelsize=8)
    axes.set_xlabel("channel", fontsize=8)
