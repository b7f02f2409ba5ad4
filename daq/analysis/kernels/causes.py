"""What can put a maximum into a spectrum, and how likely each cause makes a given outline.

A rate counts maxima for each e-folding of energy. A width is ln(FWHM / the curve's), and a rise is
ln(top / valley). A pair of numbers is a value and its sigma.
"""

import math

from daq.analysis.jit import inner
from daq.analysis.kernels.compton import SCALES, Scatterers
from daq.analysis.kernels.outline import FAR, OVERLAP, Outline
from daq.analysis.kernels.special import NORMAL_PEAK, exp, log

Pair = tuple[float, float]

# Lines. Most have the curve's width, but X-rays and crowded lines blend, and a few are odd: a
# pulser's, or those that the curve is wrong about.
_BLENDS, _MOST_BLENDS, _BLEND_WIDTH = 0.1, 0.5, (0.3, 0.35)
_ODD_LINES, _ODD_WIDTH = 0.04, (0.0, 1.0)
_BROADEST_LINE = (math.log(0.45), 0.1)  # ln(FWHM / position): broader is a threshold's cut
_HIGHEST_STEP = (1.0, 0.15)  # of its height: what stands on more is the corner of an edge

# A feature of the continuum has an FWHM of its own, a share of its position, to which the
# detector's adds. Its width scatters by so much, and by a share of what it exceeds a line's.
_ROUGH_FWHM, _EDGE_FWHM, _HUMP_FWHM = 0.3, 0.1, 0.15
_WIDTH_SCATTER, _EXCESS_SCATTER = 0.2, 0.4
# Scattering in walls and samples leaves low swells anywhere, and an ADC low and narrow ones.
_ROUGH_RATE, _ROUGH_RISE = 0.5, (0.15, 0.08)
_GLITCH_RATE, _GLITCH_WIDTH = 0.2, (-1.2, 0.5)
_RARE, _RARE_RISE = 0.03, (0.65, 0.05)  # this share of swells and edges rises that far

# The Klein-Nishina cross-section grows towards an edge, so an edge has a maximum of its own.
_EDGE_PLACE = (-0.05, 0.05)  # ln(position / edge): blurring moves the maximum down
_EDGE_FALL = (0.15, 0.05)  # the least share by which the continuum falls across it
_OVERSHOOT = (0.8, 0.15)  # the most that it rises, as a share of the fall
_FILLED, _FILLED_RISE = 0.3, (0.33, 0.03)  # in this share, another line's edge fills the fall
_HIDDEN = 0.5  # and the likelihood is this where a higher peak hides what follows
# Photons come back at 180 degrees or less, so a hump lies above straight backscatter.
_HUMP_PLACE, _HUMP_RISE = (0.12, 0.12), (0.45, 0.1)
# The most that each stands, in ln(height / its line's plateau); and how much more often than a
# line it has a height in that range.
_EDGE_HEIGHT, _HUMP_HEIGHT = (0.2, 0.4), (-0.3, 0.4)
_EDGE_HEIGHT_ODDS, _HUMP_HEIGHT_ODDS = 3.0, 4.5

# In germanium, edges and humps begin with a step as sharp as a line. One that is seen right there
# pins the place down far better than the scale does.
_CORNER_WIDTH, _CORNER_ODDS = (0.3, 0.5), 60.0
_STEEPEST = 3.0  # the power of the energy with which a smooth continuum can fall


@inner
def normal(value: float, variance: float, usual: Pair) -> float:
    """The density of a value that is measured with that variance."""
    variance += usual[1] ** 2
    return NORMAL_PEAK * exp(-((value - usual[0]) ** 2) / (2 * variance)) / math.sqrt(variance)


@inner
def _below(value: float, error: float, limit: Pair) -> float:
    """The chance that a value is below a limit, by the logistic that is closest to a Gaussian."""
    return 1 / (1 + exp(1.7 * (value - limit[0]) / math.sqrt(error**2 + limit[1] ** 2 + 1e-18)))


@inner
def as_line(seen: Outline, rate: float) -> float:
    blends = min(_BLENDS + rate * OVERLAP * seen.expected / seen.position, _MOST_BLENDS)
    width = (1 - blends - _ODD_LINES) * normal(seen.width, seen.variance, (0.0, 0.0))
    width += blends * normal(seen.width, seen.variance, _BLEND_WIDTH)
    width += _ODD_LINES * normal(seen.width, seen.variance, _ODD_WIDTH)
    narrow = _below(math.log(seen.fwhm / seen.position), 0.0, _BROADEST_LINE)
    return rate * width * narrow * _below(seen.step, 0.0, _HIGHEST_STEP)


@inner
def _width_as(seen: Outline, own_fwhm: float) -> float:
    usual = math.log(1 + (own_fwhm * seen.position / seen.expected) ** 2) / 2
    return normal(seen.width, seen.variance, (usual, _WIDTH_SCATTER + _EXCESS_SCATTER * usual))


@inner
def as_rough(seen: Outline) -> float:
    width = _ROUGH_RATE * _width_as(seen, _ROUGH_FWHM)
    width += _GLITCH_RATE * normal(seen.width, seen.variance, _GLITCH_WIDTH)
    return width * _below(seen.rise, seen.rise_err, _ROUGH_RISE)


@inner
def _overshoots_little(seen: Outline, upper: float, lower: float) -> float:
    limit = (_OVERSHOOT[0] * (upper - lower), _OVERSHOOT[1] * (upper - lower))
    return _below(seen.top - upper, seen.top * seen.rise_err, limit)


@inner
def _as_corner(seen: Outline, upper: float, lower: float) -> float:
    noise = math.sqrt((upper + lower + 1 / seen.fwhm) / ((FAR - 1) * seen.fwhm))
    smooth = upper * (_STEEPEST * (FAR + 1) * seen.fwhm / seen.position + _EDGE_FALL[0])
    is_step = 1 - _below(upper - lower, noise, (smooth + 2 * noise, 0.0))
    width = normal(seen.width, seen.variance, _CORNER_WIDTH)
    return _CORNER_ODDS * is_step * width * _overshoots_little(seen, upper, lower)


@inner
def as_edge(seen: Outline) -> float:
    """For each edge that is due there."""
    falls = 1 - _below(1 - seen.right / (seen.left + 1e-9), seen.rise_err, _EDGE_FALL)
    shape = falls * _overshoots_little(seen, seen.left, seen.right)
    shape += _FILLED * _below(seen.rise, seen.rise_err, _FILLED_RISE)
    if seen.right > seen.top > seen.left:
        shape = _HIDDEN
    return shape * _width_as(seen, _EDGE_FWHM) + _as_corner(seen, seen.far_left, seen.far_right)


@inner
def as_hump(seen: Outline) -> float:
    """For each hump that is due there."""
    shape = _below(seen.rise, seen.rise_err, _HUMP_RISE)
    return shape * _width_as(seen, _HUMP_FWHM) + _as_corner(seen, seen.far_right, seen.far_left)


@inner
def as_rare(seen: Outline, edges: float) -> float:
    """As a swell or an edge that rises further than most. That raises doubt, but drops nothing."""
    width = _ROUGH_RATE * _width_as(seen, _ROUGH_FWHM) + edges * _width_as(seen, _EDGE_FWHM)
    return _RARE * width * _below(seen.rise, 0.0, _RARE_RISE)


@inner
def due(seen: Outline, lines: Scatterers) -> tuple[float, float]:
    """The rates of edges and of humps at that place and of that height."""
    edges = humps = 0.0
    for k in range(lines.count):
        share = seen.position / lines.position[k]
        for scale in range(SCALES if seen.position < lines.position[k] - lines.fwhm[k] else 0):
            chance, kept = lines.chance[scale], lines.kept[scale, k]
            height = log(seen.height / (lines.plateau[scale, k] + 1e-12))
            edge = normal(log(share / (1 - kept)), 0.0, _EDGE_PLACE)
            edges += chance * edge * _below(height, 0.0, _EDGE_HEIGHT)
            hump = normal(log(share / kept), 0.0, _HUMP_PLACE)
            humps += chance * hump * _below(height, 0.0, _HUMP_HEIGHT)
    return _EDGE_HEIGHT_ODDS * edges, _HUMP_HEIGHT_ODDS * humps
