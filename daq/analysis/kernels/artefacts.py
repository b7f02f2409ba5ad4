"""Tells photopeaks from what imitates them: Compton and threshold edges, humps and spikes.

What is not a peak stays in the model, as a part of the background.
"""

import math

from daq.analysis.jit import inner
from daq.analysis.kernels.likelihood import excess_variance, fit
from daq.analysis.kernels.model import (
    AREA,
    EXPECTED_LOG_SIGMA,
    FALLING_EDGE,
    FREE_WIDTH,
    GUEST,
    HUMP,
    KIND,
    LOG_SIGMA,
    LOG_SIGMA_ERR,
    MODEL,
    PEAK,
    POSITION,
    QUADRATIC,
    RISING_EDGE,
    SHELF,
    SHELF_SLACK,
    SIGNIFICANCE,
    STRONG,
    TIED_WIDTH,
    WIDTH_SLACK,
    Model,
    Workspace,
    continuum_at,
    fwhm_of,
    height_of,
)
from daq.analysis.kernels.records import assign, local
from daq.analysis.kernels.special import exp
from daq.analysis.kernels.window import Stretch, mean_between
from daq.spectrum import Doubles

_EDGE_GAIN = 5.0
_FREE_SHELF = 5.0
_BROAD = 0.1  # FWHM over position: a backscatter hump is broader than this
_LEAST_FWHM = 0.95
_NOISE_RANGE = 0.002  # in this share of the channels there is only the pedestal


@inner
def contrast(model: Model, j: int) -> float:
    return height_of(model, j) / max(continuum_at(model, model.peaks[j, POSITION]), 1e-9)


@inner
def width_excess(model: Model, j: int) -> tuple[float, float]:
    """The ratio of a peak's width to the expected one, and its distance in standard deviations."""
    peak = model.peaks[j]
    offset = peak[LOG_SIGMA] - peak[EXPECTED_LOG_SIGMA]
    variance = peak[LOG_SIGMA_ERR] ** 2 * excess_variance(model) + model.common_width_slack**2
    return exp(offset), offset / math.sqrt(variance + TIED_WIDTH**2)


@inner
def relief(cumulative: Doubles, position: float, fwhm: float) -> tuple[float, float, float]:
    """Counts a channel in the valley below a place, at its top, and in the valley above."""
    left = right = math.inf
    for step in range(3):
        near, far = (0.7 + 0.5 * step) * fwhm, (1.4 + 0.5 * step) * fwhm
        left = min(left, mean_between(cumulative, position - far, position - near))
        right = min(right, mean_between(cumulative, position + near, position + far))
    return left, mean_between(cumulative, position - 0.35 * fwhm, position + 0.35 * fwhm), right


@inner
def towers(cumulative: Doubles, position: float, fwhm: float) -> bool:
    """Whether it stands high above both its sides, as no hump or edge does."""
    left, top, right = relief(cumulative, position, fwhm)
    return top > 2.2 * max(left, right)


@inner
def _leans(model: Model, j: int, side: float) -> bool:
    """Whether it is a shoulder of a higher peak on that side."""
    for k in range(model.count):
        distance = side * (model.peaks[k, POSITION] - model.peaks[j, POSITION]) / fwhm_of(model, j)
        is_peak = model.peaks[k, KIND] == PEAK or model.peaks[k, KIND] == GUEST
        if is_peak and 0 < distance < 2.5 and height_of(model, k) > height_of(model, j):
            return True
    return False


@inner
def find_edges(model: Model, work: Workspace, cumulative: Doubles, stretch: Stretch) -> None:
    """Where the continuum differs on a peak's two sides, see if a step explains it better."""
    rival = local(MODEL)
    for j in range(model.count):
        position, fwhm = model.peaks[j, POSITION], fwhm_of(model, j)
        left, top, right = relief(cumulative, position, fwhm)
        upper, step, falls = max(left, right), abs(left - right), left > right
        height, downhill = height_of(model, j), 1.0 if falls else -1.0
        # Klein-Nishina's cross-section rises towards the edge, so an edge has a bump of its own.
        bump = 0.2 + 0.6 * (step / (upper + 1e-9)) ** 3 if falls else 0.6
        if stretch.compton if falls else stretch.backscatter:
            bump = 1.3
        if model.peaks[j, KIND] != PEAK or top - upper > bump * step:
            continue
        if not step > 0.3 * height > 0 or _leans(model, j, -downhill):
            continue
        assign(rival, model)
        peak, level = rival.peaks[j], continuum_at(model, position)
        peak[KIND] = FALLING_EDGE if falls else RISING_EDGE
        peak[SHELF], peak[SHELF_SLACK] = min(0.7 * step, 2 * height, 1.5 * level), _FREE_SHELF
        peak[POSITION] += 0.4 * downhill * fwhm
        peak[AREA] *= 0.5
        rival.background[0] += math.log(1 - 0.5 * peak[SHELF] / level)
        fit(rival, work, cumulative)
        # A free background can take a step's place, so against one the step need only draw.
        margin = _EDGE_GAIN if model.shared == QUADRATIC or step < 0.3 * upper else -_EDGE_GAIN
        if margin > 0 and not (stretch.compton or stretch.backscatter):
            margin *= 1.6
        is_step = peak[SHELF] > 0.6 * height_of(rival, j)
        if is_step and rival.cost < model.cost - margin * excess_variance(rival):
            assign(model, rival)


@inner
def _is_faint_edge(model: Model, j: int, cumulative: Doubles, stretch: Stretch) -> bool:
    """Whether it sits on a step where one is due, though too few counts prove that by a fit."""
    position, fwhm = model.peaks[j, POSITION], fwhm_of(model, j)
    left, top, right = relief(cumulative, position, fwhm)
    if stretch.scintillator:
        low = top < 1.7 * left and model.peaks[j, SIGNIFICANCE] < STRONG
        return stretch.compton and low and right < (1.0 if stretch.bare else 0.6) * left
    far_left, _, far_right = relief(cumulative, position, 5 * fwhm)
    step = far_left - far_right
    large = abs(step) > max(0.8 * height_of(model, j), 0.25 * max(far_left, far_right))
    return (stretch.backscatter or stretch.compton) and large and (left - right) / step > 0.4


@inner
def find_humps(model: Model, work: Workspace, cumulative: Doubles, stretch: Stretch) -> None:
    """Mark what is too wide or too narrow for this detector, unless it towers like a pulser."""
    rival = local(MODEL)
    for j in range(model.count):
        peak = model.peaks[j]
        if peak[KIND] != PEAK:
            continue
        assign(rival, model)
        ratio, excess = width_excess(model, j)
        if peak[WIDTH_SLACK] < FREE_WIDTH and stretch.widths_known:
            rival.peaks[j, WIDTH_SLACK] = FREE_WIDTH
            fit(rival, work, cumulative)
            ratio = width_excess(rival, j)[0]
            excess = math.sqrt(max(model.cost - rival.cost, 0.0) / excess_variance(rival))
        position, fwhm = rival.peaks[j, POSITION], fwhm_of(rival, j)
        broad = fwhm > _BROAD * position
        suspect = broad and stretch.backscatter and contrast(rival, j) < 1
        # The annihilation line, and blends of X-rays, are up to twice as wide as others.
        widest = 1.8 if fwhm > 0.5 * _BROAD * position else 2.6
        if stretch.compton and stretch.scintillator and contrast(rival, j) < 0.8:
            widest = 1.45
        too_wide = ratio > (1.35 if suspect else widest)
        too_wide &= excess > (1.3 if suspect else 2.5)
        odd = stretch.widths_known and (too_wide or (ratio < 0.55 and abs(excess) > 3))
        odd |= fwhm > 0.4 * position
        odd |= suspect and stretch.bare and (ratio > 1.15 or peak[SIGNIFICANCE] < STRONG)
        odd |= peak[SIGNIFICANCE] < 2 * STRONG and _is_faint_edge(rival, j, cumulative, stretch)
        if odd and peak[SIGNIFICANCE] > STRONG and 2 < fwhm < 0.6 * position:
            odd = not towers(cumulative, position, fwhm)
        inside = model.half_span - abs(peak[POSITION] - model.centre)
        odd |= peak[POSITION] - stretch.lowest < 1.2 * fwhm_of(model, j) and contrast(model, j) < 1
        odd |= position < _NOISE_RANGE * len(cumulative)
        if odd or fwhm_of(model, j) < _LEAST_FWHM or inside < 0.5 * fwhm_of(model, j):
            peak[KIND] = HUMP
    _hide_fragments(model, stretch)


@inner
def _hide_fragments(model: Model, stretch: Stretch) -> None:
    """Two low peaks that overlap imitate a hump well; so does one on the flank of an edge."""
    for _ in range(2):
        for j in range(model.count):
            position, fwhm = model.peaks[j, POSITION], fwhm_of(model, j)
            if model.peaks[j, KIND] != PEAK:
                continue
            suspect = stretch.backscatter and fwhm > _BROAD * position
            for k in range(model.count):
                distance = abs(model.peaks[k, POSITION] - position) / fwhm
                kind, share = model.peaks[k, KIND], model.peaks[k, AREA] / model.peaks[j, AREA]
                if kind in (FALLING_EDGE, RISING_EDGE):
                    fragment = distance < 2.2 and height_of(model, j) < 0.8 * model.peaks[k, SHELF]
                else:
                    fragment = (
                        suspect and distance < (2.5 if kind == HUMP else 1.6) and share > 0.25
                    )
                    fragment &= max(contrast(model, j), contrast(model, k)) < 0.9
                    beside_hump = stretch.compton and stretch.scintillator and kind == HUMP
                    fragment |= beside_hump and distance < 2 and contrast(model, j) < 0.5
                if fragment and k != j:
                    model.peaks[j, KIND] = HUMP
