"""Decides what one stretch of a spectrum holds, by comparing the likelihoods of models."""

import math

from daq.analysis.jit import inner
from daq.analysis.kernels.likelihood import fit
from daq.analysis.kernels.model import (
    AREA,
    AREA_ERR,
    EXPECTED_LOG_SIGMA,
    EXPECTED_POSITION,
    FALLING_EDGE,
    HUMP,
    KIND,
    LARGE_SHELF,
    LOG_SIGMA,
    LOG_SIGMA_ERR,
    LOW,
    MAX_PEAKS,
    MODEL,
    ON_EDGE,
    PEAK,
    POSITION,
    QUADRATIC,
    RISING_EDGE,
    SHELF,
    SHELF_SLACK,
    SIGNIFICANCE,
    WIDTH_SLACK,
    WITH_TAILS,
    Doubles,
    Model,
    Workspace,
    add_peak,
    continuum_at,
    evaluate,
    fwhm_of,
    height_of,
    remove_peak,
)
from daq.analysis.kernels.records import assign, layout, local
from daq.analysis.kernels.special import FWHM_PER_SIGMA, exp
from daq.analysis.kernels.window import FREE_CURVATURE, frame, guess_area

FREE_WIDTH, TIED_WIDTH = 0.5, 0.04
STRONG = 9.0  # a peak this significant measures its own width
_REACH, _SHORT_REACH = 3.0, 2.0  # widths that a window extends beyond its outer peaks
_CLEAR = 7.0  # above this, area over error stands in for the likelihood ratio
_NEW_PEAK_GAIN = 22.0
_EDGE_GAIN = 5.0


class Stretch:
    """The layout of a record: where a fit may look, and what is expected there."""

    lowest: float
    highest: float
    threshold: float
    """The least significance of a peak."""
    widths_known: bool
    scintillator: bool


STRETCH = layout(Stretch)


@inner
def _is_poor(model: Model) -> bool:
    return model.misfit > model.ndf + 2.5 * math.sqrt(2 * model.ndf) + 2


@inner
def excess_variance(model: Model) -> float:
    """By what factor the residuals are surely larger than noise."""
    return max(1.0, model.misfit / (model.ndf + 1.5 * math.sqrt(2 * model.ndf)))


@inner
def contrast(model: Model, j: int) -> float:
    return height_of(model, j) / max(continuum_at(model, model.peaks[j, POSITION]), 1e-9)


@inner
def _width_excess(model: Model, j: int) -> tuple[float, float]:
    """The ratio of a peak's width to the expected one, and its distance in standard deviations."""
    peak = model.peaks[j]
    offset = peak[LOG_SIGMA] - peak[EXPECTED_LOG_SIGMA]
    variance = peak[LOG_SIGMA_ERR] ** 2 * excess_variance(model) + model.common_width_slack**2
    return exp(offset), offset / math.sqrt(variance + TIED_WIDTH**2)


@inner
def _prune(
    model: Model, work: Workspace, cumulative: Doubles, threshold: float, final: bool
) -> None:
    """Set each peak's significance, and remove those below the threshold, the weakest first."""
    null, rival = local(MODEL), local(MODEL)
    while model.count:
        noise = math.sqrt(excess_variance(model)) if final else 1.0
        weakest, least = -1, threshold
        for j in range(model.count):
            peak = model.peaks[j]
            significance = peak[AREA] / peak[AREA_ERR] / noise
            if peak[KIND] > ON_EDGE:
                continue
            if significance < _CLEAR and (model.count > 1 or significance > 1.5):
                assign(null, model)
                remove_peak(null, j)
                for k in range(null.count):  # a close neighbour takes over the counts
                    distance = abs(null.peaks[k, POSITION] - peak[POSITION]) / fwhm_of(null, k)
                    null.peaks[k, AREA] += peak[AREA] * max(1 - distance, 0.0)
                if not null.count:
                    total = 2 * model.half_span * continuum_at(model, model.centre) + 1e-9
                    null.background[0] += math.log(1 + peak[AREA] / total)
                fit(null, work, cumulative)
                significance = math.sqrt(max(null.cost - model.cost, 0.0)) / noise
            peak[SIGNIFICANCE] = significance
            if not significance >= least:
                weakest, least = j, significance
                assign(rival, null)
                if significance < 1:
                    break
        if weakest < 0:
            return
        if model.count > 1:
            assign(model, rival)
        else:
            model.count = 0


@inner
def _find_edges(model: Model, work: Workspace, cumulative: Doubles, stretch: Stretch) -> None:
    """Where the continuum differs on a peak's two sides, see if a step explains it better."""
    rival = local(MODEL)
    for j in range(model.count):
        position, fwhm = model.peaks[j, POSITION], fwhm_of(model, j)
        height = height_of(model, j)
        fall = continuum_at(model, position - 2 * fwhm) - continuum_at(model, position + 2 * fwhm)
        if model.peaks[j, KIND] != PEAK or not abs(fall) > 0.5 * height > 0:
            continue
        assign(rival, model)
        peak, level = rival.peaks[j], continuum_at(model, position)
        peak[KIND] = FALLING_EDGE if fall > 0 else RISING_EDGE
        peak[SHELF], peak[SHELF_SLACK] = min(0.5 * abs(fall), height, level), 5.0
        rival.background[0] += math.log(1 - 0.5 * peak[SHELF] / level)
        fit(rival, work, cumulative)
        if rival.cost < model.cost - _EDGE_GAIN * excess_variance(rival):
            stands_out = height_of(rival, j) > (0.55 if fall > 0 else 1.0) * peak[SHELF]
            if not stands_out or peak[AREA] < 0.6 * stretch.threshold * peak[AREA_ERR]:
                assign(model, rival)
            elif fall > 0:
                peak[KIND] = ON_EDGE
                assign(model, rival)


@inner
def _enrich(model: Model) -> None:
    """Free the tails, the shelves and the background's curvature."""
    model.shared, model.curvature_slack, model.tail_share[LOW] = WITH_TAILS, FREE_CURVATURE, 0.02
    for j in range(model.count):
        model.peaks[j, SHELF_SLACK] = max(model.peaks[j, SHELF_SLACK], LARGE_SHELF)


@inner
def _add_best_peak(model: Model, work: Workspace, stretch: Stretch) -> float:
    """Split a peak that is too wide, or add one where the residuals ask for it most.

    `work` must hold the model's counts. Returns what the split gains by restoring a width.
    """
    evaluate(model, work)
    nearest, widest, most_excess = 0, -1, 2.0
    for j in range(model.count):
        excess = _width_excess(model, j)[1]
        if model.peaks[j, KIND] <= ON_EDGE and excess > most_excess:
            widest, most_excess = j, excess
    best, place, area = 0.0, model.centre, 1.0
    reach = max(int(0.4 * fwhm_of(model, 0) / model.bin_size), 1)
    for i in range(reach, model.bins - reach):
        net = variance = 0.0
        for k in range(i - reach, i + reach + 1):
            net += work.counts[k] - work.mean[k]
            variance += (work.mean[k] + 1) / work.weight[k]
        if net > best * math.sqrt(variance):
            best, area = net / math.sqrt(variance), 1.5 * net
            place = model.first + (i + 0.5) * model.bin_size - 0.5
    for j in range(model.count):
        if abs(model.peaks[j, POSITION] - place) < abs(model.peaks[nearest, POSITION] - place):
            nearest = j
    close = abs(model.peaks[nearest, POSITION] - place) < 0.8 * fwhm_of(model, nearest)
    if widest >= 0 and (best < 4 or not close):
        nearest, close = (widest, True) if best < 4 or most_excess > 4 else (nearest, close)

    parent, fwhm = model.peaks[nearest], fwhm_of(model, nearest)
    close = close and parent[KIND] <= ON_EDGE
    expected = FWHM_PER_SIGMA * exp(parent[EXPECTED_LOG_SIGMA])
    if not stretch.widths_known:
        expected = fwhm
    add_peak(model, place, expected, area, TIED_WIDTH)
    child = model.peaks[model.count - 1]
    child[SHELF_SLACK] = min(parent[SHELF_SLACK], LARGE_SHELF)
    if parent[KIND] <= ON_EDGE and abs(parent[POSITION] - place) < 1.5 * fwhm:
        parent[WIDTH_SLACK], parent[EXPECTED_LOG_SIGMA] = TIED_WIDTH, child[EXPECTED_LOG_SIGMA]
    if close:  # two peaks with the mean and the variance of the one
        narrow = min(expected, 0.8 * fwhm)
        spread = math.sqrt(fwhm**2 - narrow**2) / FWHM_PER_SIGMA
        side = 1.0 if place > parent[POSITION] else -1.0
        child[POSITION] = child[EXPECTED_POSITION] = parent[POSITION] + 1.22 * side * spread
        parent[POSITION] = parent[EXPECTED_POSITION] = parent[POSITION] - 0.82 * side * spread
        child[AREA], parent[AREA] = 0.4 * parent[AREA], 0.6 * parent[AREA]
        child[LOG_SIGMA] = parent[LOG_SIGMA] = math.log(narrow / FWHM_PER_SIGMA)
        model.common_width_slack = max(model.common_width_slack, 0.15)
    restores = close and nearest == widest and not stretch.scintillator
    return min(most_excess**2, 0.7 * _NEW_PEAK_GAIN) if restores else 0.0


@inner
def _is_resolved(model: Model) -> bool:
    """Whether the newest peak is inside the window, and no mere correction to another's shape."""
    new = model.count - 1
    position, fwhm = model.peaks[new, POSITION], fwhm_of(model, new)
    for j in range(new):
        distance = abs(model.peaks[j, POSITION] - position) / min(fwhm, fwhm_of(model, j))
        ratio = model.peaks[new, AREA] / (model.peaks[j, AREA] + 1e-9)
        if distance < 0.5 or (distance < 1.5 and min(ratio, 1 / ratio) < 0.02):
            return False
    return abs(position - model.centre) < model.half_span and model.converged


@inner
def _improve(model: Model, work: Workspace, cumulative: Doubles, stretch: Stretch) -> bool:
    """Let a richer shape and one more peak compete. False if the model stays as it is."""
    rival, richer = local(MODEL), local(MODEL)
    poor, wide = _is_poor(model), False
    for j in range(model.count):
        wide |= model.peaks[j, KIND] <= ON_EDGE and _width_excess(model, j)[1] > 2
    if not (poor or (wide and stretch.widths_known)):
        return False
    assign(richer, model)
    assign(rival, model)
    can_enrich = model.shared == QUADRATIC
    if can_enrich:
        _enrich(richer)
    fit(richer, work, cumulative)
    if model.count < MAX_PEAKS:
        restored = _add_best_peak(rival, work, stretch)
        fit(rival, work, cumulative)
        gain = (model.cost - rival.cost) / excess_variance(rival) + restored
        beats_shape = rival.cost < richer.cost + restored - 4 and not _is_poor(rival)
        if gain > _NEW_PEAK_GAIN and (beats_shape or not can_enrich) and _is_resolved(rival):
            assign(model, rival)
            return True
    if can_enrich and richer.cost < model.cost - 9:
        assign(model, richer)
        return True
    return False


@inner
def _find_humps(model: Model, work: Workspace, cumulative: Doubles, stretch: Stretch) -> None:
    """Mark what is too wide or too narrow for this detector, unless it towers like a pulser."""
    rival = local(MODEL)
    for j in range(model.count):
        if model.peaks[j, KIND] > ON_EDGE:
            continue
        assign(rival, model)
        if model.peaks[j, WIDTH_SLACK] < FREE_WIDTH and stretch.widths_known:
            rival.peaks[j, WIDTH_SLACK] = FREE_WIDTH
            fit(rival, work, cumulative)
        position, fwhm = rival.peaks[j, POSITION], fwhm_of(rival, j)
        ratio, excess = _width_excess(rival, j)
        if model.peaks[j, WIDTH_SLACK] < FREE_WIDTH:
            gain = max(model.cost - rival.cost, 0.0) / excess_variance(rival)
            excess = math.copysign(math.sqrt(gain), excess)
        towers = contrast(rival, j) > 1.5 and rival.peaks[j, SIGNIFICANCE] > STRONG
        broad = fwhm > 0.1 * position
        too_wide = ratio > (1.45 if broad else 2.6) and excess > (2.0 if broad else 3.0)
        too_narrow = ratio < 0.55 and excess < -3
        odd = stretch.widths_known and (too_wide or too_narrow) and not (towers and fwhm > 2)
        odd |= fwhm > (1.0 if towers else 0.4) * position
        inside = model.half_span - abs(model.peaks[j, POSITION] - model.centre)
        if odd or fwhm_of(model, j) < 0.95 or inside < 0.5 * fwhm_of(model, j):
            model.peaks[j, KIND] = HUMP


@inner
def _has_peaks(model: Model) -> bool:
    found = False
    for j in range(model.count):
        found |= model.peaks[j, KIND] <= ON_EDGE
    return found


@inner
def resolve(model: Model, work: Workspace, cumulative: Doubles, stretch: Stretch) -> bool:
    """Turn the seeds in the model into fitted peaks. False if none is left."""
    reach = _REACH
    if not frame(model, cumulative, reach, stretch.lowest, stretch.highest):
        return False
    for j in range(model.count):
        guess_area(model, cumulative, j)
    fit(model, work, cumulative)
    changed = False
    for j in range(model.count):
        changed |= abs(model.peaks[j, LOG_SIGMA] - model.peaks[j, EXPECTED_LOG_SIGMA]) > 0.25
    if stretch.scintillator and excess_variance(model) > 2:
        reach, changed = _SHORT_REACH, True  # its continuum has structure as fine as its peaks
    if changed and frame(model, cumulative, reach, stretch.lowest, stretch.highest):
        fit(model, work, cumulative)

    _prune(model, work, cumulative, stretch.threshold - 1, False)
    if not _has_peaks(model):
        return False
    _find_edges(model, work, cumulative, stretch)
    changed = False
    for _ in range(MAX_PEAKS):
        if not (_has_peaks(model) and _improve(model, work, cumulative, stretch)):
            break
        changed = True
    if changed:
        _find_edges(model, work, cumulative, stretch)
    _prune(model, work, cumulative, stretch.threshold, True)
    _find_humps(model, work, cumulative, stretch)
    if not _has_peaks(model):
        return False

    # Where the model holds, the counts are worth their full weight.
    exact, loosened = local(MODEL), False
    assign(exact, model)
    if model.count == 1 and model.peaks[0, SIGNIFICANCE] > STRONG:
        loosened, exact.peaks[0, WIDTH_SLACK] = model.peaks[0, WIDTH_SLACK] < FREE_WIDTH, FREE_WIDTH
    if loosened or model.chi2 > 1.02 * model.misfit:
        exact.tolerant = False
        fit(exact, work, cumulative)
        if exact.converged and excess_variance(exact) < 1.5:
            assign(model, exact)
    return True
