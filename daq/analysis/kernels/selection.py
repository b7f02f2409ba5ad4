"""Model selection: how many peaks a region holds and of what shape, by likelihood ratios."""

import math

from daq.analysis.jit import inner
from daq.analysis.kernels.likelihood import excess_variance, fit, fit_rival, shape_misfit
from daq.analysis.kernels.model import (
    AREA,
    AREA_ERR,
    CHOICE_VARIANCE,
    CONTINUUM,
    DOUBTFUL,
    EXPECTED_LOG_SIGMA,
    FREE_WIDTH,
    HIGH,
    KIND,
    LOG_SIGMA,
    LOW,
    MAX_PEAKS,
    MODEL,
    NEIGHBOUR,
    PEAK,
    POSITION,
    QUADRATIC,
    SIGNIFICANCE,
    STEP,
    STRONG,
    WIDTH_PRIOR,
    WITH_TAILS,
    Model,
    Workspace,
    continuum_at,
    fwhm_of,
    height_of,
    is_reported,
)
from daq.analysis.kernels.records import assign, local
from daq.analysis.kernels.relief import has_valley, prominence
from daq.analysis.kernels.rivals import (
    RESOLVED,
    RESOLVED_SCINTILLATOR,
    SKEW_REACH,
    add_best_peak,
    allow_skew,
    nearest_peak,
    widest_peak,
    without_peak,
)
from daq.analysis.kernels.window import Region, frame, guess_area
from daq.spectrum import Doubles

_REACH, _SHORT_REACH = 3.0, 2.0  # FWHM that a window extends beyond its outer peaks
_CRAMPED = 1.2  # FWHM: a peak closer than this to its window's end gets a new window
_NEW_WINDOW = 0.25  # in ln FWHM: so does one whose width has changed by this much
_MOST_CREDIT = 3.0  # times the area over its error: no more significance is claimed for a peak
_CLEAR = 7.0  # standard deviations: above this, area over error stands in for the likelihood ratio
_WORTH_A_REFIT = 1.5  # standard deviations: a lone peak below this is dropped without a second fit
_ROUGH = 2.0  # times the Poisson variance: residuals beyond this are structure in the continuum
_TOLERANCE_FELT = 1.02  # χ² over the tolerant misfit: below this, full weights change nothing

# What a richer model must gain in χ² to be chosen.
_SKEW_GAIN = 9.0  # tails, large steps and a rough background: three standard deviations
_PEAK_GAIN = 22.0  # a peak that the search did not propose, and so could lie anywhere
_PEAK_OVER_SKEW = 4.0  # such a peak over the skewed shape, where it leaves only noise

_APART = 0.6  # FWHM: two closer peaks fit any slight skew, however well they do it
# A peak up to so many FWHM below another, with so much of its area, could be its tail.
_TAIL_REACH, _TAIL_SHARE = 2.5, 1 / 6
_LIKE_WIDTH = 1.7  # a peak narrower than another by this factor is no skew of it
# How closely our shape follows those of real detectors: as a share of the peak, and of its tails.
_SKEW_TOLERANCE, _TAIL_TOLERANCE = 0.03, 0.07


@inner
def _is_poor(model: Model) -> bool:
    return shape_misfit(model) > 0


@inner
def _has_peaks(model: Model) -> bool:
    found = False
    for j in range(model.count):
        found |= is_reported(model, j)
    return found


@inner
def _hedge(model: Model, other: Model, gain: float, needed: float) -> None:
    """Widen the errors by what another model says, as likely as a repeat would be to choose it.

    `gain` is by how much the richer of the two is better, and `needed` what it had to gain.
    """
    # The root of a gain has unit variance. The tails are heavy, since windows and seeds vary too.
    chance = 1 / (2 + (math.sqrt(max(gain, 0.0)) - math.sqrt(needed)) ** 2)
    for j in range(model.count if other.count else 0):
        ours = model.peaks[j]
        theirs = other.peaks[nearest_peak(other, ours[POSITION])]
        if abs(theirs[POSITION] - ours[POSITION]) < fwhm_of(model, j) / 2:
            for parameter in (AREA, POSITION, LOG_SIGMA):
                variance = chance * (theirs[parameter] - ours[parameter]) ** 2
                column = CHOICE_VARIANCE + parameter
                ours[column] = max(ours[column], variance)


@inner
def _host(model: Model, j: int) -> tuple[int, float]:
    """The higher peak whose skew this one could be, or -1, and their distance in FWHM."""
    host, least = -1, math.inf
    for k in range(model.count):
        above = model.peaks[k, POSITION] - model.peaks[j, POSITION]
        distance = abs(above) / fwhm_of(model, k)
        in_tail = above > 0 and model.peaks[j, AREA] < _TAIL_SHARE * model.peaks[k, AREA]
        near = distance < min(_TAIL_REACH if in_tail else SKEW_REACH, least)
        if near and k != j and height_of(model, k) >= height_of(model, j):
            host, least = k, distance
    if host < 0:
        return host, least
    return host, least * max(fwhm_of(model, host) / fwhm_of(model, j), 1.0)


@inner
def _is_resolved(model: Model, j: int, region: Region) -> bool:
    return _host(model, j)[1] > (RESOLVED_SCINTILLATOR if region.scintillator else RESOLVED)


@inner
def try_skew(model: Model, work: Workspace, cumulative: Doubles) -> None:
    """Give a plain model tails, if the counts ask for them."""
    skewed = local(MODEL)
    if _is_poor(model):
        assign(skewed, model)
        allow_skew(skewed)
        fit_rival(skewed, work, cumulative, model.cost - _SKEW_GAIN)
        if skewed.converged and model.cost - skewed.cost > _SKEW_GAIN:
            _hedge(skewed, model, model.cost - skewed.cost, _SKEW_GAIN)
            assign(model, skewed)


@inner
def _prune(model: Model, work: Workspace, cumulative: Doubles, region: Region, final: bool) -> None:
    """Set each peak's significance, and remove those that the counts do not need, weakest first."""
    null, rival = local(MODEL), local(MODEL)
    while model.count:
        noise = excess_variance(model) if final else 1.0
        threshold = region.threshold if final else region.threshold - 1
        weakest, least, weakest_gain = -1, threshold, 0.0
        for j in range(model.count):
            peak = model.peaks[j]
            if peak[KIND] == NEIGHBOUR:
                continue
            peak[KIND], peak[SIGNIFICANCE] = PEAK, peak[AREA] / peak[AREA_ERR] / math.sqrt(noise)
            resolved = _is_resolved(model, j, region)
            if resolved and peak[SIGNIFICANCE] > _CLEAR:
                continue
            gain = 0.0
            without_peak(model, j, null)
            if null.count:
                fit(null, work, cumulative)
                gain = max(null.cost - model.cost, 0.0) / noise
            elif peak[SIGNIFICANCE] > _WORTH_A_REFIT:
                if not model.bare_cost:
                    fit(null, work, cumulative)
                    model.bare_cost = null.cost
                gain = max(model.bare_cost - model.cost, 0.0) / noise
            evidence = math.sqrt(gain) if resolved else 0.0
            # A peak without counts may still be needed for its step; it is an edge then.
            gross = abs(continuum_at(model, peak[POSITION])) * fwhm_of(model, j) + peak[AREA] + 1
            peak[SIGNIFICANCE] = min(evidence, _MOST_CREDIT * peak[AREA] / math.sqrt(gross))
            only_step = peak[AREA] < peak[AREA_ERR] and peak[STEP] > height_of(model, j)
            if peak[SIGNIFICANCE] < threshold or only_step:
                peak[KIND] = CONTINUUM
            if not evidence >= least:
                weakest, least, weakest_gain = j, evidence, gain
                assign(rival, null)
                if evidence < 1:
                    break
            elif final:
                _hedge(model, null, gain, threshold**2)
        if weakest < 0:
            return
        if model.count == 1:
            model.count = 0
            return
        if least > 0:
            _hedge(rival, model, weakest_gain, threshold**2)
        assign(model, rival)


@inner
def _weigh_shoulders(model: Model, work: Workspace, cumulative: Doubles) -> bool:
    """Let the skew of a higher peak compete with each peak on its flank. True if it took one."""
    null = local(MODEL)
    for j in range(model.count):
        host, distance = _host(model, j)
        if host < 0 or not is_reported(model, j):
            continue
        if fwhm_of(model, host) > _LIKE_WIDTH * fwhm_of(model, j):
            continue
        if has_valley(cumulative, model.peaks[j, POSITION], model.peaks[host, POSITION]):
            continue
        without_peak(model, j, null)
        if null.shared == QUADRATIC:
            allow_skew(null)
        fit(null, work, cumulative)
        gain = (null.cost - model.cost) / excess_variance(model)
        tails = null.tail_share[LOW] + null.tail_share[HIGH]
        tolerance = _SKEW_TOLERANCE + _TAIL_TOLERANCE * tails
        misses = (null.chi2 - model.chi2) / excess_variance(model)
        sure = misses > _PEAK_GAIN + tolerance**2 * model.peaks[host, AREA]
        # Plain peaks that leave only noise are the simpler account, even where skew would do.
        plain = model.shared == QUADRATIC and not _is_poor(model) and distance > _APART
        needed = _PEAK_OVER_SKEW if plain else _PEAK_GAIN
        if gain < needed or (null.converged and not (sure or plain)):
            _hedge(null, model, min(gain, needed), needed)
            assign(model, null)
            return True
        _hedge(model, null, gain, needed)
        if not sure:
            model.peaks[j, KIND] = DOUBTFUL
    return False


@inner
def _improve(model: Model, work: Workspace, cumulative: Doubles, region: Region) -> bool:
    """Let a skewed shape and one more peak compete. False if the model stays as it is."""
    rival, skewed = local(MODEL), local(MODEL)
    widest = widest_peak(model, region)
    if widest < 0 and not _is_poor(model):
        return False
    if widest >= 0 and model.peaks[widest, WIDTH_PRIOR] == FREE_WIDTH:
        model.peaks[widest, WIDTH_PRIOR] = region.scatter  # so that it pays for its width
        fit(model, work, cumulative)
    assign(skewed, model)
    assign(rival, model)
    can_skew = model.shared == QUADRATIC
    if can_skew:
        allow_skew(skewed)
        fit_rival(skewed, work, cumulative, model.cost - _SKEW_GAIN)
    skew_gain = model.cost - skewed.cost
    if model.count < MAX_PEAKS:
        add_best_peak(rival, work, region)
        fit_rival(rival, work, cumulative, min(model.cost - _PEAK_GAIN, skewed.cost))
        new, gain = rival.count - 1, (model.cost - rival.cost) / excess_variance(rival)
        sound = rival.converged and abs(rival.peaks[new, POSITION] - rival.centre) < rival.half_span
        for j in range(rival.count):
            sound &= rival.peaks[j, KIND] == NEIGHBOUR or _is_resolved(rival, j, region)
        beats_skew = rival.cost < skewed.cost - _PEAK_OVER_SKEW and (
            not _is_poor(rival) or rival.cost < skewed.cost / 2
        )
        if sound and gain > _PEAK_GAIN and (beats_skew or not can_skew):
            _hedge(rival, skewed, (skewed.cost - rival.cost) / excess_variance(rival), _PEAK_GAIN)
            assign(model, rival)
            return True
        if sound and skew_gain <= _SKEW_GAIN:
            _hedge(model, rival, gain, _PEAK_GAIN)
    if skew_gain > _SKEW_GAIN:
        _hedge(skewed, model, skew_gain, _SKEW_GAIN)
        assign(model, skewed)
        return True
    _hedge(model, skewed, skew_gain, _SKEW_GAIN)
    return False


@inner
def _finish(model: Model, work: Workspace, cumulative: Doubles) -> None:
    """Where the model holds, give the counts their full weight and a lone strong peak its width."""
    exact, loosened = local(MODEL), False
    if model.count == 1 and model.peaks[0, SIGNIFICANCE] > STRONG:
        loosened = model.peaks[0, WIDTH_PRIOR] < FREE_WIDTH
    if loosened or (model.chi2 > _TOLERANCE_FELT * model.misfit and not model.unevenness):
        assign(exact, model)
        if loosened:
            exact.peaks[0, WIDTH_PRIOR] = FREE_WIDTH
        exact.tolerant = False
        fit(exact, work, cumulative)
        holds = exact.converged and not _is_poor(exact)
        for j in range(model.count):
            holds &= exact.peaks[j, AREA] >= model.peaks[j, AREA] / 2
        if holds:
            assign(model, exact)


@inner
def _credit_prominence(model: Model, cumulative: Doubles) -> None:
    """Free tails make an area unsure, but leave no doubt of a peak that stands above its sides."""
    for j in range(model.count):
        peak = model.peaks[j]
        if is_reported(model, j) and _host(model, j)[0] < 0:
            rise, error = prominence(cumulative, peak[POSITION], fwhm_of(model, j))
            credit = min(rise / error, _MOST_CREDIT * peak[SIGNIFICANCE])
            peak[SIGNIFICANCE] = max(peak[SIGNIFICANCE], credit)


@inner
def resolve(model: Model, work: Workspace, cumulative: Doubles, region: Region) -> bool:
    """Turn the seeds in the model into fitted peaks. False if none is left."""
    reach = _REACH
    if not frame(model, cumulative, reach, region):
        return False
    for j in range(model.count):
        guess_area(model, cumulative, j)
    fit(model, work, cumulative)
    changed = False
    for j in range(model.count):
        changed |= abs(model.peaks[j, LOG_SIGMA] - model.peaks[j, EXPECTED_LOG_SIGMA]) > _NEW_WINDOW
    if region.scintillator and excess_variance(model) > _ROUGH:
        reach, changed = _SHORT_REACH, True  # its continuum has structure as fine as its peaks
    if changed and frame(model, cumulative, reach, region):
        fit(model, work, cumulative)

    _prune(model, work, cumulative, region, False)
    for _ in range(MAX_PEAKS):
        if not (_has_peaks(model) and _improve(model, work, cumulative, region)):
            break
        new = model.count - 1
        inside = model.half_span - abs(model.peaks[new, POSITION] - model.centre)
        cramped = inside < _CRAMPED * fwhm_of(model, new) and is_reported(model, new)
        if cramped and frame(model, cumulative, reach, region):
            fit(model, work, cumulative)
    _prune(model, work, cumulative, region, True)
    while _weigh_shoulders(model, work, cumulative):
        _prune(model, work, cumulative, region, True)
    if not _has_peaks(model):
        return False
    if not model.converged:
        fit(model, work, cumulative)
    _finish(model, work, cumulative)
    if model.shared == WITH_TAILS and not model.unevenness:
        _credit_prominence(model, cumulative)
    return True
