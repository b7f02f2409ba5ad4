"""Decides what one stretch of a spectrum holds, by comparing the likelihoods of models."""

import math

from daq.analysis.jit import inner
from daq.analysis.kernels.artefacts import (
    contrast,
    find_edges,
    find_humps,
    width_excess,
)
from daq.analysis.kernels.likelihood import excess_variance, fit
from daq.analysis.kernels.model import (
    AREA,
    AREA_ERR,
    EXPECTED_LOG_SIGMA,
    EXPECTED_POSITION,
    FREE_WIDTH,
    HIGH,
    KIND,
    LARGE_SHELF,
    LOG_SIGMA,
    LOW,
    MAX_PEAKS,
    MODEL,
    PEAK,
    POSITION,
    QUADRATIC,
    SHELF,
    SHELF_SLACK,
    SIGNIFICANCE,
    STRONG,
    TIED_WIDTH,
    WIDTH_SLACK,
    WITH_TAILS,
    Model,
    Workspace,
    add_peak,
    continuum_at,
    evaluate,
    fwhm_of,
    height_of,
    remove_peak,
)
from daq.analysis.kernels.records import assign, local
from daq.analysis.kernels.special import FWHM_PER_SIGMA, exp
from daq.analysis.kernels.window import Stretch, allow_curvature, frame, guess_area
from daq.spectrum import Doubles

_REACH, _SHORT_REACH = 3.0, 2.0  # widths that a window extends beyond its outer peaks
_CLEAR = 7.0  # above this, area over error stands in for the likelihood ratio
_NEW_PEAK_GAIN = 22.0
_HEAVY_TAILS = 0.15


@inner
def _is_poor(model: Model) -> bool:
    return model.misfit > model.ndf + 2.5 * math.sqrt(2 * model.ndf) + 2


@inner
def _least_distance(stretch: Stretch) -> float:
    """In widths. A scintillator's peak is too easily skewed, by drift or uneven light, for less."""
    return 0.8 if stretch.scintillator else 0.5


@inner
def _has_twin(model: Model, j: int, stretch: Stretch) -> bool:
    """Whether a higher peak lies so close that this one can only be patching its shape."""
    for k in range(model.count):
        distance = abs(model.peaks[k, POSITION] - model.peaks[j, POSITION])
        close = distance < _least_distance(stretch) * min(fwhm_of(model, j), fwhm_of(model, k))
        is_other = k != j and model.peaks[k, KIND] == PEAK
        if close and is_other and height_of(model, k) > height_of(model, j):
            return True
    return False


@inner
def _is_satellite(model: Model, j: int, stretch: Stretch) -> bool:
    """Whether it lies where the tail of a far larger peak would."""
    faint = not stretch.scintillator and model.peaks[j, AREA] < 12 * model.peaks[j, AREA_ERR]
    for k in range(model.count):
        distance = (model.peaks[k, POSITION] - model.peaks[j, POSITION]) / fwhm_of(model, k)
        larger = model.peaks[k, AREA] > (3 if faint and distance > 0 else 6) * model.peaks[j, AREA]
        if larger and model.peaks[k, KIND] == PEAK and -1.2 < distance < 2.5:
            return True
    return False


@inner
def _prune(
    model: Model, work: Workspace, cumulative: Doubles, stretch: Stretch, final: bool
) -> None:
    """Set each peak's significance, and remove those below the threshold, the weakest first."""
    null, rival = local(MODEL), local(MODEL)
    while model.count:
        noise = math.sqrt(excess_variance(model)) if final else 1.0
        weakest, least = -1, stretch.threshold if final else stretch.threshold - 1
        for j in range(model.count):
            peak = model.peaks[j]
            significance = peak[AREA] / peak[AREA_ERR] / noise
            if peak[KIND] != PEAK:
                continue
            twin, satellite = (
                _has_twin(model, j, stretch),
                final and _is_satellite(model, j, stretch),
            )
            doubtful = significance < _CLEAR and (model.count > 1 or significance > 1.5)
            if twin or satellite or doubtful:
                assign(null, model)
                remove_peak(null, j)
                for k in range(null.count):  # a close neighbour takes over the counts
                    distance = abs(null.peaks[k, POSITION] - peak[POSITION]) / fwhm_of(null, k)
                    null.peaks[k, AREA] += peak[AREA] * max(1 - distance, 0.0)
                if not null.count:
                    total = 2 * model.half_span * continuum_at(model, model.centre) + 1e-9
                    null.background[0] += math.log(1 + peak[AREA] / total)
                if satellite and null.shared == QUADRATIC:
                    _enrich(null)
                fit(null, work, cumulative)
                gain = null.cost - model.cost
                if satellite and null.tail_share[LOW] + null.tail_share[HIGH] > _HEAVY_TAILS:
                    gain -= _NEW_PEAK_GAIN  # real tails are no exact exponentials
                significance = 0.0 if twin else math.sqrt(max(gain, 0.0)) / noise
                # A null fit that went astray must not lend evidence to a peak without counts.
                under = continuum_at(model, peak[POSITION]) * fwhm_of(model, j)
                significance = min(
                    significance, 3 * peak[AREA] / math.sqrt(abs(under) + peak[AREA] + 1)
                )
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
def _enrich(model: Model) -> None:
    """Free the tails, the shelves and the background's curvature."""
    model.shared = WITH_TAILS
    allow_curvature(model)
    model.tail_share[LOW], model.tail_share[HIGH] = 0.04, 0.01
    for j in range(model.count):
        model.peaks[j, SHELF] = max(model.peaks[j, SHELF], 0.0)
        model.peaks[j, SHELF_SLACK] = max(model.peaks[j, SHELF_SLACK], LARGE_SHELF)


@inner
def _add_best_peak(model: Model, work: Workspace, stretch: Stretch) -> float:
    """Split a peak that is too wide, or add one where the residuals ask for it most.

    `work` must hold the model's counts. Returns what the split gains by restoring a width.
    """
    evaluate(model, work)
    nearest, widest, most_excess = 0, -1, 2.0
    for j in range(model.count):
        excess = width_excess(model, j)[1]
        if model.peaks[j, KIND] == PEAK and excess > most_excess:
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
    close = close and parent[KIND] == PEAK
    expected = FWHM_PER_SIGMA * exp(parent[EXPECTED_LOG_SIGMA])
    if not stretch.widths_known:
        expected = fwhm
    add_peak(model, place, expected, area, TIED_WIDTH)
    child = model.peaks[model.count - 1]
    child[SHELF_SLACK] = min(parent[SHELF_SLACK], LARGE_SHELF)
    if parent[KIND] == PEAK and abs(parent[POSITION] - place) < 1.5 * fwhm:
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
def _is_resolved(model: Model, stretch: Stretch) -> bool:
    """Whether the newest peak is inside the window, and no mere correction to another's shape."""
    new = model.count - 1
    position, fwhm = model.peaks[new, POSITION], fwhm_of(model, new)
    for j in range(new):
        distance = abs(model.peaks[j, POSITION] - position) / min(fwhm, fwhm_of(model, j))
        ratio = model.peaks[new, AREA] / (model.peaks[j, AREA] + 1e-9)
        if distance < _least_distance(stretch) or (distance < 1.5 and min(ratio, 1 / ratio) < 0.02):
            return False
        if distance < 1.3 and model.tail_share[LOW] + model.tail_share[HIGH] > _HEAVY_TAILS:
            return False
    return abs(position - model.centre) < model.half_span and model.converged


@inner
def _improve(model: Model, work: Workspace, cumulative: Doubles, stretch: Stretch) -> bool:
    """Let a richer shape and one more peak compete. False if the model stays as it is."""
    rival, richer = local(MODEL), local(MODEL)
    poor, wide = _is_poor(model), False
    for j in range(model.count):
        wide |= model.peaks[j, KIND] == PEAK and width_excess(model, j)[1] > 2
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
        if (
            gain > _NEW_PEAK_GAIN
            and (beats_shape or not can_enrich)
            and _is_resolved(rival, stretch)
        ):
            assign(model, rival)
            return True
    if can_enrich and richer.cost < model.cost - 9:
        assign(model, richer)
        return True
    return False


@inner
def _has_peaks(model: Model) -> bool:
    found = False
    for j in range(model.count):
        found |= model.peaks[j, KIND] == PEAK
    return found


@inner
def _shed_outskirts(model: Model, stretch: Stretch) -> bool:
    """Leave out of the window the edges and guests that lie well clear of the peaks."""
    low, high, count = math.inf, -math.inf, model.count
    for j in range(count):
        if model.peaks[j, KIND] == PEAK:
            low = min(low, model.peaks[j, POSITION] - 1.3 * fwhm_of(model, j))
            high = max(high, model.peaks[j, POSITION] + 1.3 * fwhm_of(model, j))
    for j in range(count - 1, -1, -1):
        position, extent = model.peaks[j, POSITION], 1.2 * fwhm_of(model, j)
        if position + extent < low:
            stretch.lowest = max(stretch.lowest, position + extent)
            remove_peak(model, j)
        elif position - extent > high:
            stretch.highest = min(stretch.highest, position - extent)
            remove_peak(model, j)
    return model.count < count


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

    _prune(model, work, cumulative, stretch, False)
    if not _has_peaks(model):
        return False
    find_edges(model, work, cumulative, stretch)
    low = stretch.scintillator and (stretch.bare or stretch.compton)
    for j in range(model.count):
        low &= contrast(model, j) < 0.8
    if low:  # before more peaks are added, which would imitate a hump
        find_humps(model, work, cumulative, stretch)
    if _is_poor(model) and _has_peaks(model) and _shed_outskirts(model, stretch):
        if not frame(model, cumulative, reach, stretch.lowest, stretch.highest):
            return False
        fit(model, work, cumulative)
    changed = False
    for _ in range(MAX_PEAKS):
        if not (_has_peaks(model) and _improve(model, work, cumulative, stretch)):
            break
        changed, new = True, model.count - 1
        inside = model.half_span - abs(model.peaks[new, POSITION] - model.centre)
        cramped = inside < 1.2 * fwhm_of(model, new) and model.peaks[new, KIND] == PEAK
        if cramped and frame(model, cumulative, reach, stretch.lowest, stretch.highest):
            fit(model, work, cumulative)
    if changed:
        find_edges(model, work, cumulative, stretch)
    _prune(model, work, cumulative, stretch, True)
    find_humps(model, work, cumulative, stretch)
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
        holds = exact.converged and excess_variance(exact) < 1.5
        for j in range(model.count):
            holds &= exact.peaks[j, AREA] >= 0.5 * model.peaks[j, AREA]
        if holds:
            assign(model, exact)
    return True
