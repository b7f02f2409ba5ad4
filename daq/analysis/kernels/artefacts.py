"""Tells lines from what imitates them, by the odds of the causes given what was measured.

What is not a line stays in its model, as a part of the background.
"""

import math
from typing import Any

from daq.analysis.jit import inner
from daq.analysis.kernels.causes import as_edge, as_hump, as_line, as_rare, as_rough, due
from daq.analysis.kernels.compton import SCATTERERS, Scatterers, offer_line, weigh_scales
from daq.analysis.kernels.model import (
    AREA,
    CONTINUUM,
    DOUBTFUL,
    KIND,
    POSITION,
    SIGNIFICANCE,
    STRONG,
    Model,
    fwhm_of,
    is_reported,
)
from daq.analysis.kernels.outline import OUTLINE, Outline, trace
from daq.analysis.kernels.records import local
from daq.analysis.kernels.relief import is_glitch, relief
from daq.spectrum import Doubles

_SURE_ODDS, _LEAST_ODDS = 3.0, 0.2  # for a line: below these it is unreliable, and dropped
_STRONG_SHARE = 0.6  # of the second: more is lost with a strong peak, so it takes worse odds
_LINE_RANGE = 4.0  # e-foldings of energy over which lines are spread
_SOFT_RANGE, _SOFT_SHARE = 0.1, 0.3  # in this share of the channels they thin out, to this share
_MOST_DUE = 100.0  # no rate of edges or humps is higher
_SCATTERER_WIDTH, _SCATTERER_RISE = 0.3, 0.8  # what is narrower, or rises further, is no edge
_TEETH, _TOOTH_TOLERANCE, _TOOTH_ODDS = 5, 0.1, 100.0  # gaps agree that well once in 100 times
_OVERLAPPING = 8  # a region shares channels with no more of those before it
_PEDESTAL = 0.002  # in this share of the channels there is only noise
_NEAR_THRESHOLD, _CUT_CONTRAST = 1.2, 2.0  # FWHM, and top over valley: the threshold made it


@inner
def classify(models: Any, cumulative: Doubles, first: int) -> None:
    """Mark the fitted maxima that are continuum, or may be. `first` is the threshold's channel."""
    lines, seen = local(SCATTERERS), local(OUTLINE)
    lines.count, count = 0, 1.0
    for model in models:
        for j in range(model.count):
            peak = model.peaks[j]
            if is_reported(model, j) and _is_cut_off(model, j, cumulative, first):
                peak[KIND] = CONTINUUM
            if is_reported(model, j):
                trace(model, j, cumulative, seen)
                chance = 1 / (1 + as_rough(seen) / as_line(seen, 1.0))
                count += chance
                plain = seen.width < _SCATTERER_WIDTH or seen.rise > _SCATTERER_RISE
                if peak[SIGNIFICANCE] > STRONG and chance > 0.5 and plain:
                    offer_line(lines, peak[POSITION], fwhm_of(model, j), peak[AREA])
    weigh_scales(lines, cumulative)
    for model in models:
        for j in range(model.count):
            if is_reported(model, j):
                trace(model, j, cumulative, seen)
                thinning = min(_SOFT_SHARE + seen.position / len(cumulative) / _SOFT_RANGE, 1.0)
                _judge(models, model.peaks[j], seen, lines, thinning * count / _LINE_RANGE)
    _drop_repeats(models)


@inner
def _judge(
    models: list[Model], peak: Doubles, seen: Outline, lines: Scatterers, rate: float
) -> None:
    line, edge, hump = as_line(seen, rate), as_edge(seen), as_hump(seen)
    edges = humps = 0.0
    if _SURE_ODDS * (_MOST_DUE * (edge + hump) + as_rare(seen, _MOST_DUE)) > line:
        edges, humps = due(seen, lines)
    other = as_rough(seen) + edges * edge + humps * hump
    if line < _SURE_ODDS * other and _is_tooth(models, peak[POSITION], seen.expected):
        line *= _TOOTH_ODDS
    if line < _LEAST_ODDS * other * max(min(STRONG / peak[SIGNIFICANCE], 1.0), _STRONG_SHARE):
        peak[KIND] = CONTINUUM
    elif line < _SURE_ODDS * max(other, as_rare(seen, edges)):
        peak[KIND] = DOUBTFUL


@inner
def _is_cut_off(model: Model, j: int, cumulative: Doubles, first: int) -> bool:
    """Whether the electronics made it, or the window holds too little of it to tell."""
    position, fwhm = model.peaks[j, POSITION], fwhm_of(model, j)
    if position - first < _NEAR_THRESHOLD * fwhm:
        _, top, right = relief(cumulative, position, fwhm)
        if top < _CUT_CONTRAST * right:
            return True
    return (
        position < _PEDESTAL * len(cumulative)
        or is_glitch(cumulative, position, fwhm, model.unevenness)
        or model.half_span - abs(position - model.centre) < fwhm / 2
    )


@inner
def _is_tooth(models: list[Model], position: float, fwhm: float) -> bool:
    """Whether it is one of a row of peaks at equal distances, as photoelectrons give."""
    for side in (-fwhm, fwhm):
        gap, teeth = abs(_next_peak(models, position, side) - position), 1
        for way in (-fwhm, fwhm):
            at, after = position, _next_peak(models, position, way)
            while gap < math.inf and abs(abs(after - at) / gap - 1) < _TOOTH_TOLERANCE:
                at, after, teeth = after, _next_peak(models, after, way), teeth + 1
        if teeth >= _TEETH:
            return True
    return False


@inner
def _next_peak(models: list[Model], position: float, least: float) -> float:
    """The nearest maximum that lies further away than `least`, on the side of its sign."""
    nearest = math.inf
    for model in models:
        for j in range(model.count):
            distance = (model.peaks[j, POSITION] - position) / least
            if 1 < distance < nearest and model.peaks[j, SIGNIFICANCE] > 0:
                nearest = distance
    return position + nearest * least


@inner
def _drop_repeats(models: list[Model]) -> None:
    """Of a peak that two fits both found, keep the better measurement."""
    highest = -math.inf
    for a in range(len(models)):
        in_order, highest = models[a].centre > highest, max(highest, models[a].centre)
        for b in range(max(a - _OVERLAPPING, 0) if in_order else 0, a):
            one, other = models[a], models[b]
            if abs(one.centre - other.centre) > one.half_span + other.half_span:
                continue
            for j in range(one.count):
                for k in range(other.count):
                    ours, theirs = one.peaks[j], other.peaks[k]
                    fwhm = math.sqrt(fwhm_of(one, j) * fwhm_of(other, k))
                    close = abs(ours[POSITION] - theirs[POSITION]) < fwhm / 2
                    if close and is_reported(one, j) and is_reported(other, k):
                        worse = ours[SIGNIFICANCE] < theirs[SIGNIFICANCE]
                        (ours if worse else theirs)[KIND] = CONTINUUM
