"""The models that compete with a fitted one: skewed, with one peak fewer, or with one more."""

import math

from daq.analysis.jit import inner
from daq.analysis.kernels.model import (
    AREA,
    EXPECTED_LOG_SIGMA,
    EXPECTED_POSITION,
    HIGH,
    KIND,
    LOG_SIGMA,
    LOW,
    NEIGHBOUR,
    POSITION,
    STEP,
    STEP_PRIOR,
    WIDTH_OFFSET,
    WIDTH_PRIOR,
    WIDTH_VARIANCE,
    WITH_TAILS,
    Model,
    Workspace,
    add_peak,
    continuum_at,
    evaluate,
    fwhm_of,
    is_reported,
    remove_peak,
)
from daq.analysis.kernels.records import assign
from daq.analysis.kernels.special import FWHM_PER_SIGMA, exp
from daq.analysis.kernels.window import Region, allow_curvature

# FWHM. Closer lines are one peak; a scintillator's is too easily skewed by drift or uneven light.
RESOLVED, RESOLVED_SCINTILLATOR = 0.5, 0.8
SKEW_REACH = 1.5  # FWHM: a smaller peak this close to another could be its skew
_WIDE_SIGMAS = 2.0  # a peak this much wider than the curve may be two
_CORE, _CORE_SHARE = 0.4, 2 / 3  # FWHM on either side of a Gaussian's centre, and its area there
_LARGE_STEP = 0.05  # of the peak's height: what scattering in a shield or a sample gives
_START_TAILS = (0.04, 0.01)  # shares of the area, low and high
_SPLIT_SHARE = 0.4  # of the area goes to the new peak at the start
_SPLIT_WIDTH = 0.8  # of its FWHM, at most, is kept by each half of a split peak


@inner
def nearest_peak(model: Model, position: float) -> int:
    nearest = 0
    for j in range(model.count):
        if abs(model.peaks[j, POSITION] - position) < abs(
            model.peaks[nearest, POSITION] - position
        ):
            nearest = j
    return nearest


@inner
def allow_skew(model: Model) -> None:
    """Free the tails, the steps and the background's curvature."""
    model.shared = WITH_TAILS
    allow_curvature(model)
    model.tail_share[LOW], model.tail_share[HIGH] = _START_TAILS
    for j in range(model.count):
        model.peaks[j, STEP] = max(model.peaks[j, STEP], 0.0)
        model.peaks[j, STEP_PRIOR] = max(model.peaks[j, STEP_PRIOR], _LARGE_STEP)


@inner
def without_peak(model: Model, j: int, null: Model) -> None:
    """Start `null` as the model less one peak, whose counts go to a close one or the background."""
    assign(null, model)
    remove_peak(null, j)
    position, area = model.peaks[j, POSITION], model.peaks[j, AREA]
    if not null.count:
        total = 2 * model.half_span * continuum_at(model, model.centre) + 1e-9
        null.background[0] += math.log(1 + area / abs(total))
        return
    k = nearest_peak(null, position)
    heir, offset = null.peaks[k], position - null.peaks[k, POSITION]
    if abs(offset) < SKEW_REACH * fwhm_of(null, k):  # one peak with the moments of the two
        share = area / (area + heir[AREA] + 1e-9)
        heir[LOG_SIGMA] += (
            math.log(1 + share * (1 - share) * offset**2 * exp(-2 * heir[LOG_SIGMA])) / 2
        )
        heir[POSITION], heir[AREA] = heir[POSITION] + share * offset, heir[AREA] + area
        heir[STEP] += model.peaks[j, STEP]


@inner
def widest_peak(model: Model, region: Region) -> int:
    """The peak that is most surely wider than the curve, or -1."""
    widest, most = -1, _WIDE_SIGMAS
    for j in range(model.count if region.widths_known else 0):
        peak = model.peaks[j]
        variance = peak[WIDTH_VARIANCE] + model.common_width_prior**2 + region.scatter**2
        excess = peak[WIDTH_OFFSET] / math.sqrt(variance)
        if is_reported(model, j) and excess > most:
            widest, most = j, excess
    return widest


@inner
def _largest_residual(model: Model, work: Workspace) -> tuple[float, float, float]:
    """Where the counts in `work` most exceed the model: the place, the area, the significance."""
    evaluate(model, work)
    best, place, area = 0.0, model.centre, 1.0
    reach = max(int(_CORE * fwhm_of(model, 0) / model.bin_size), 1)
    for i in range(reach, model.bins - reach):
        net = variance = 0.0
        for k in range(i - reach, i + reach + 1):
            net += work.counts[k] - work.mean[k]
            variance += (abs(work.mean[k]) + 1) / work.weight[k]
        if net > best * math.sqrt(variance):
            best, area = net / math.sqrt(variance), net / _CORE_SHARE
            place = model.first + (i + 0.5) * model.bin_size - 0.5
    return place, area, best


@inner
def add_best_peak(model: Model, work: Workspace, region: Region) -> None:
    """Split a peak that is too wide, or add one where the residuals ask for it most."""
    place, area, significance = _largest_residual(model, work)
    j, widest = nearest_peak(model, place), widest_peak(model, region)
    split = abs(model.peaks[j, POSITION] - place) < RESOLVED_SCINTILLATOR * fwhm_of(model, j)
    if widest >= 0 and (significance < region.threshold or widest == j):
        j, split = widest, True
    parent, fwhm = model.peaks[j], fwhm_of(model, j)
    expected = FWHM_PER_SIGMA * exp(parent[EXPECTED_LOG_SIGMA]) if region.widths_known else fwhm
    add_peak(model, place, expected, area, region.scatter / 2)
    child = model.peaks[model.count - 1]
    child[STEP_PRIOR] = parent[STEP_PRIOR]
    if parent[KIND] == NEIGHBOUR:
        return
    if abs(parent[POSITION] - place) < SKEW_REACH * fwhm:
        parent[WIDTH_PRIOR], parent[EXPECTED_LOG_SIGMA] = (
            child[WIDTH_PRIOR],
            child[EXPECTED_LOG_SIGMA],
        )
    if split:  # two peaks with the mean and the variance of the one
        narrow = min(expected, _SPLIT_WIDTH * fwhm)
        spread = math.sqrt(fwhm**2 - narrow**2) / FWHM_PER_SIGMA
        spread = math.copysign(spread, place - parent[POSITION])
        odds = math.sqrt(_SPLIT_SHARE / (1 - _SPLIT_SHARE))
        child[POSITION] = child[EXPECTED_POSITION] = parent[POSITION] + spread / odds
        parent[POSITION] = parent[EXPECTED_POSITION] = parent[POSITION] - spread * odds
        child[AREA], parent[AREA] = _SPLIT_SHARE * parent[AREA], (1 - _SPLIT_SHARE) * parent[AREA]
        child[LOG_SIGMA] = parent[LOG_SIGMA] = math.log(narrow / FWHM_PER_SIGMA)
        model.common_width_prior = region.split_width_prior
