"""The analysis as Python calls it. Input is checked here, and reaches the kernels as float64."""

import math
import operator
from collections.abc import Sequence
from dataclasses import make_dataclass
from itertools import islice, starmap
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from daq.analysis.kernels import line, paper
from daq.analysis.kernels import model as layout
from daq.analysis.kernels.search import search
from daq.analysis.kernels.special import FWHM_PER_SIGMA, NORMAL_PEAK
from daq.analysis.peak import FitCurve, LineShape, Peak, QuickFit
from daq.analysis.ripple import without_ripple
from daq.errors import InputError
from daq.spectrum import MAX_CHANNELS, Counts, Doubles, Spectrum, joined

_PLAIN = LineShape()
_NOTHING = np.empty(0)
_MOST_COUNTS = 2.0**64

# Once it has freed a block this large, glibc keeps the kernels' scratch memory between calls
# instead of having it paged in afresh each time. The block itself is never touched.
np.empty(30 * 2**20, np.uint8)


def _numbers(values: ArrayLike, name: str) -> Doubles:
    """A copy that the kernels may change."""
    try:
        array = np.asarray(values)
        if array.dtype.kind in "iufbO":
            return np.array(array, dtype=np.float64, order="C")
    except (TypeError, ValueError, OverflowError):
        pass
    raise InputError(f"{name} must be one row of real numbers")


def checked(counts: ArrayLike | Spectrum) -> Doubles:
    values = _numbers(counts.counts if isinstance(counts, Spectrum) else counts, "counts")
    if values.ndim != 1:
        raise InputError(f"counts must be one row of numbers, not of shape {values.shape}")
    if len(values) > MAX_CHANNELS:
        raise InputError(f"{len(values):,} channels are more than the limit of {MAX_CHANNELS:,}")
    if not line.all_within(values, _MOST_COUNTS):
        channel = int(np.argmin((values >= 0) & (values <= _MOST_COUNTS)))
        raise InputError(
            "counts must be finite, not negative and below 2**64, "
            f"but channel {channel} holds {values[channel]:g}"
        )
    return values


def _hint(fwhm: ArrayLike | None, channels: int) -> Doubles:
    if fwhm is None:
        return _NOTHING
    widths = _numbers(fwhm, "fwhm")
    if widths.shape not in ((), (channels,)):
        raise InputError(
            f"fwhm must be a number, or one for each of the {channels} channels, "
            f"not of shape {widths.shape}"
        )
    # A curve such as a square root starts at zero.
    if widths.size and not (widths.min() >= 0 and 0 < widths.max() < math.inf):
        raise InputError("fwhm must be positive and finite, in channels")
    return np.clip(widths, 0.7, max(channels, 1), out=np.empty(channels))


_Row = make_dataclass("_Row", Peak.__slots__, slots=True)
"""Becomes a `Peak`, which takes five times as long to fill because it is frozen."""


def _peaks(table: Doubles) -> list[Peak]:
    """A kernel's table has a row for each."""
    peaks: list[Any] = list(starmap(_Row, table.tolist()))
    for peak in peaks:
        peak.reliable, peak.__class__ = peak.reliable > 0, Peak
    return peaks


def _searched(counts: ArrayLike | Spectrum, fwhm: ArrayLike | None) -> tuple[Doubles, Any]:
    """The table of peaks, and the models."""
    values = checked(counts)
    hint = _hint(fwhm, len(values))
    table, _, uneven, models = search(values[None], hint)
    return (_searched_without_ripple(counts, hint) if uneven[0] else None) or (table, models)


def _searched_without_ripple(
    counts: ArrayLike | Spectrum, hint: Doubles
) -> tuple[Doubles, Any] | None:
    if (evened := without_ripple(checked(counts))) is None:
        return None
    table, _, _, models = search(evened[None], hint)
    return table, models


def find_peaks(counts: ArrayLike | Spectrum, fwhm: ArrayLike | None = None) -> list[Peak]:
    """Find and fit the photopeaks of a spectrum, in order of position.

    `fwhm` is an optional hint in channels: a number, or one for each channel.
    """
    return _peaks(_searched(counts, fwhm)[0])


def find_peaks_of_many(spectra: Sequence[Counts]) -> list[list[Peak]]:
    """`find_peaks` of each, with the GIL released once for all that have as many channels.

    The counts are not checked.
    """
    found: dict[int, list[Peak]] = {}
    for channels in {len(counts) for counts in spectra}:
        alike = [n for n, counts in enumerate(spectra) if len(counts) == channels]
        values = joined([spectra[n] for n in alike], np.int64).astype(np.float64)
        table, numbers, uneven, _ = search(values.reshape(len(alike), channels), _NOTHING)
        peaks = iter(_peaks(table))
        for n, number, patterned in zip(alike, numbers.tolist(), uneven.tolist(), strict=True):
            found[n] = list(islice(peaks, number))
            if patterned and (again := _searched_without_ripple(spectra[n], _NOTHING)):
                found[n] = _peaks(again[0])
    return [found[n] for n in range(len(spectra))]


def fit_curves(counts: ArrayLike, fwhm: ArrayLike | None = None) -> list[FitCurve]:
    """The peaks of `find_peaks`, with the curves that were fitted to them."""
    models, curves = _searched(counts, fwhm)[1], []
    table = np.empty((layout.MAX_PEAKS, line.PEAK_FIELDS))
    for k, model in enumerate(models):
        total, background = np.empty((2, model["bins"] * model["bin_size"]))
        count = line.draw(models, k, total, background, table)
        peaks = tuple(_peaks(table[:count]))
        if peaks:
            curves.append(FitCurve(int(model["first"]), total, background, peaks))
    return curves


def _check_line(position: float, fwhm: float) -> None:
    if not (math.isfinite(position) and 0 < fwhm < math.inf):
        raise InputError(f"a line needs a finite position and a positive FWHM: {position}, {fwhm}")


def fit_line(
    counts: ArrayLike,
    position: float,
    fwhm: float,
    shape: LineShape = _PLAIN,
    *,
    fixed_width: bool = False,
) -> Peak | None:
    """Fit the line that lies within about one FWHM of `position`. None if there is none.

    The errors are statistical. With `fixed_width`, the FWHM stays as given and its error is 0.
    """
    _check_line(position, fwhm)
    return fit_checked_line(checked(counts), position, fwhm, shape, fixed_width)


def fit_checked_line(
    values: Doubles, position: float, fwhm: float, shape: LineShape, fixed_width: bool
) -> Peak | None:
    """`fit_line`, for the monitor: its counts were checked as they came."""
    reach = (2 * max(shape.below, shape.above) + 2) * fwhm + 8
    # The outermost channels often hold times, underflows or overflows.
    first, end = int(max(position - reach, 1)), int(min(position + reach, len(values) - 1))
    if not first <= position < end:
        return None
    numbers = (
        float(shape.below),
        float(shape.above),
        float(shape.background_order),
        float(shape.shelf),
        float(shape.tail),
        float(shape.tail_length * FWHM_PER_SIGMA),
        float(shape.high_tail),
        float(shape.high_tail_length * FWHM_PER_SIGMA),
        float(shape.resolution),
    )
    neighbours = _NOTHING
    if shape.neighbours:
        neighbours = np.array(shape.neighbours[: layout.MAX_PEAKS - 1], np.float64).ravel()
    table, start = np.empty((1, line.PEAK_FIELDS)), float(position - first)
    if not line.fit_line(
        values[first:end], first, start, float(fwhm), numbers, neighbours, bool(fixed_width), table
    ):
        return None
    if fixed_width:
        table[0, 2:4] = fwhm, 0.0
    return _peaks(table)[0]


def learn_shape(counts: ArrayLike, position: float, fwhm: float) -> LineShape:
    """The window, tails, step and neighbours with which `find_peaks` fits the line there."""
    _check_line(position, fwhm)
    nearest, found = fwhm, None
    for model in _searched(counts, None)[1]:
        for j, peak in enumerate(model["peaks"][: model["count"]]):
            distance = abs(peak[layout.POSITION] - position)
            if distance < nearest and peak[layout.KIND] <= layout.DOUBTFUL:
                nearest, found = distance, (model, j)
    return _shape_of(*found) if found else _PLAIN


def _shape_of(model: Any, j: int) -> LineShape:
    peaks = model["peaks"][: model["count"]]
    sigmas = np.exp(peaks[:, layout.LOG_SIGMA])
    position, fwhm = peaks[j, layout.POSITION], sigmas[j] * FWHM_PER_SIGMA
    offset, half_span = (position - model["centre"]) / fwhm, model["half_span"] / fwhm
    below, above = min(half_span + offset, 3.0), min(half_span - offset, 3.0)
    neighbours = []
    for k in np.argsort(abs(peaks[:, layout.POSITION] - position))[1:]:
        distance, width = (peaks[k, layout.POSITION] - position) / fwhm, sigmas[k] / sigmas[j]
        is_edge = peaks[k, layout.STEP] * sigmas[k] > NORMAL_PEAK * peaks[k, layout.AREA]
        clearance = abs(distance) - 1.4 * width
        if clearance > (below if distance < 0 else above):
            continue
        if is_edge or clearance > 1.8:  # stop short of it
            extent = max(clearance, 1.2)
        else:
            neighbours.append((float(distance), float(width)))
            extent = min(abs(distance) + 2 * width, half_span - math.copysign(1, distance) * offset)
        below, above = (extent, above) if distance < 0 else (below, extent)

    height = NORMAL_PEAK * peaks[j, layout.AREA] / sigmas[j]
    lengths = np.exp(model["tail_log_length"]) / FWHM_PER_SIGMA
    curved = model["curvature_prior"] > 0.01
    return LineShape(
        below=float(below),
        above=float(above),
        background_order=3 if model["shared"] > layout.QUADRATIC and curved else 1 + int(curved),
        shelf=max(float(peaks[j, layout.STEP] / height), 0.0),
        tail=float(model["tail_share"][layout.LOW]),
        tail_length=float(lengths[layout.LOW]),
        neighbours=tuple(neighbours),
        high_tail=float(model["tail_share"][layout.HIGH]),
        high_tail_length=float(lengths[layout.HIGH]),
        resolution=float(fwhm / position),
    )


def log_invariant(counts: ArrayLike, m: int = 3, weights: ArrayLike | None = None) -> Doubles:
    """ln u, the invariant distribution of the paper's eq. 1-4. `weights` are its A_k."""
    values = checked(counts)
    if not isinstance(m, int | np.integer) or m < 1:
        raise InputError(f"m must be a whole number, 1 or more, not {m!r}")
    if weights is None:
        constants = np.ones(min(m, len(values)))
    else:
        constants = _numbers(weights, "weights")
        if constants.shape != (m,) or not np.isfinite(constants).all():
            raise InputError(f"weights must be m = {m} finite numbers, one for each jump length")
    log_u = np.empty(len(values))
    if len(values):
        paper.log_invariant(values, constants, log_u)
    return log_u


def quick_fit(counts: ArrayLike, first: int, last: int) -> QuickFit:
    """The paper's non-iterative fit (eq. 5-9) to the channels `first` to `last`, both included.

    Its fields are NaN where the counts do not bend like a Gaussian.
    """
    values = checked(counts)
    try:
        first, last = operator.index(first), operator.index(last)
    except TypeError:
        raise InputError(f"first and last must be whole numbers, not {first}, {last}") from None
    if not 0 <= first <= last - 2 < len(values) - 2:
        raise InputError(
            f"the fit needs 3 or more of the channels 0 to {len(values) - 1}, not {first} to {last}"
        )
    position, *rest = paper.quick_fit(values[first : last + 1])
    return QuickFit(first + position, *rest)


def warm_up() -> None:
    """Compile the kernels, or load them from the cache, so that no later call has to wait."""
    warm_up_search()
    warm_up_fits()


def warm_up_search() -> None:
    search(np.zeros((0, 0)), _NOTHING)


def warm_up_fits() -> None:
    counts = 5 + 500 * np.exp(-0.5 * ((np.arange(128) - 64) / 3) ** 2)
    line.draw(np.zeros(1, layout.MODEL), 0, _NOTHING, _NOTHING, np.empty((0, line.PEAK_FIELDS)))
    fit_line(counts, 64, 7)
    log_invariant(counts)
    quick_fit(counts, 60, 68)
