"""What is fitted to one region of a spectrum: peaks, their tails and steps, and a background.

    mean(x) = exp(cubic(x)) + Σ area · (core + low tail + high tail) + step · (1 - ∫ core)

A core is a Gaussian, and a tail is the same Gaussian convolved with an exponential. Both are
integrated over each bin exactly. Edges and humps are fitted in this form too, and told apart later.
"""

import math
from typing import Annotated

import numpy as np
from numpy.typing import NDArray

from daq.analysis.jit import inner
from daq.analysis.kernels.lanes import LANES, Lanes, counting, if_below, load, minimum, store
from daq.analysis.kernels.records import layout
from daq.analysis.kernels.special import FWHM_PER_SIGMA, NORMAL_PEAK, exp, mills_ratio
from daq.spectrum import Doubles

Integers = NDArray[np.int64]

MAX_PEAKS = 12
MAX_BINS = 208

# Parameters in order: the background's, the tails' if they are free, then four for each peak.
QUADRATIC, CUBIC, WITH_TAILS = 3, 4, 8
LOW, HIGH = 0, 1
AREA, POSITION, LOG_SIGMA, STEP, PER_PEAK = 0, 1, 2, 3, 4
MAX_PARAMETERS = WITH_TAILS + PER_PEAK * MAX_PEAKS

# Further columns of `Model.peaks`: the errors of the first three, the priors, and the verdict.
AREA_ERR, POSITION_ERR, LOG_SIGMA_ERR = 4, 5, 6
EXPECTED_POSITION, EXPECTED_LOG_SIGMA, WIDTH_PRIOR, STEP_PRIOR = 7, 8, 9, 10
SIGNIFICANCE, KIND = 11, 12
# What the counts alone say of ln(FWHM / expected FWHM), and the variance that a line has in it.
WIDTH_OFFSET, WIDTH_VARIANCE = 13, 14
# Variances of area, position and ln sigma from the models that came close to being chosen.
CHOICE_VARIANCE, COLUMNS = 15, 18

# Kinds. The first two are reported, the second as unreliable. A neighbour belongs to another fit.
PEAK, DOUBTFUL, CONTINUUM, NEIGHBOUR = range(4)


class Model:
    """The layout of a record. A prior is given as its sigma."""

    first: int
    bin_size: int
    bins: int
    centre: float
    half_span: float
    """The background is a polynomial in (x - centre) / half_span."""
    shared: int
    """How many parameters precede the peaks': QUADRATIC, CUBIC or WITH_TAILS."""
    count: int
    background: Annotated[Doubles, CUBIC]
    tail_share: Annotated[Doubles, 2]
    tail_log_length: Annotated[Doubles, 2]
    """In sigmas of the core."""
    peaks: Annotated[Doubles, MAX_PEAKS, COLUMNS]
    curvature_prior: float
    common_width_prior: float
    """Of one factor on all widths."""
    step_share: float
    """The expected height of a step, as a share of its peak's."""
    rigid: bool
    """Whether the peaks keep their expected distances from the first."""
    unevenness: float
    """The standard deviation of the ADC's channel widths, as a share of their mean."""
    tolerant: bool
    """Whether bins are weighted for the imperfection of the model as well as for their noise."""
    cost: float
    """The deviance plus the priors: what the fit minimises."""
    bare_cost: float
    """That of the background alone in this window, or 0 until it has been fitted."""
    misfit: float
    """Chi-squared with the fit's own weights."""
    chi2: float
    ndf: float
    converged: bool


class Workspace:
    """The layout of the scratch record that all fits of one call share."""

    counts: Annotated[Doubles, MAX_BINS]
    weight: Annotated[Doubles, MAX_BINS]
    mean: Annotated[Doubles, MAX_BINS]
    scratch: Annotated[Doubles, MAX_BINS]
    precision: Annotated[Doubles, MAX_BINS]
    jacobian: Annotated[Doubles, MAX_PARAMETERS + 1, MAX_BINS]
    # At the edges of the bins, for one peak:
    z: Annotated[Doubles, MAX_BINS + 2 * LANES]
    core_density: Annotated[Doubles, MAX_BINS + 2 * LANES]
    core_integral: Annotated[Doubles, MAX_BINS + 2 * LANES]
    density: Annotated[Doubles, MAX_BINS + 2 * LANES]
    integral: Annotated[Doubles, MAX_BINS + 2 * LANES]
    by_share: Annotated[Doubles, MAX_BINS + 2 * LANES]
    by_length: Annotated[Doubles, MAX_BINS + 2 * LANES]
    # The normal equations:
    hessian: Annotated[Doubles, MAX_PARAMETERS + 1, MAX_PARAMETERS]
    gradient: Annotated[Doubles, MAX_PARAMETERS]
    update: Annotated[Doubles, MAX_PARAMETERS]
    diagonal: Annotated[Doubles, MAX_PARAMETERS]
    pivot_row: Annotated[Doubles, MAX_PARAMETERS]
    value: Annotated[Doubles, MAX_PARAMETERS]
    lowest: Annotated[Doubles, MAX_PARAMETERS]
    highest: Annotated[Doubles, MAX_PARAMETERS]
    stride: Annotated[Doubles, MAX_PARAMETERS]
    step_per_area: Annotated[Doubles, MAX_PEAKS]
    step_precision: Annotated[Doubles, MAX_PEAKS]
    width_precision: Annotated[Doubles, MAX_PEAKS]


MODEL, WORKSPACE = layout(Model), layout(Workspace)
USUAL_TAIL_LOG_LENGTH = math.log(1.5)
SMALL_STEP = 0.005  # of the peak's height: what scattering in front of the detector gives
FREE_WIDTH = 0.5  # a prior on ln FWHM that leaves the width to the counts
STRONG = 9.0  # standard deviations: such a peak measures its own width to about a tenth


@inner
def clear(model: Model) -> None:
    """Make it a plain model with no peaks, and no window yet."""
    model.count, model.shared, model.bins = 0, QUADRATIC, 0
    model.common_width_prior = model.step_share = 0.0
    model.rigid, model.tolerant, model.unevenness = False, True, 0.0
    for side in range(2):
        model.tail_share[side], model.tail_log_length[side] = 0.0, USUAL_TAIL_LOG_LENGTH


@inner
def add_peak(model: Model, position: float, fwhm: float, area: float, width_prior: float) -> None:
    peak = model.peaks[model.count]
    for column in range(COLUMNS):
        peak[column] = 0.0
    peak[AREA], peak[WIDTH_PRIOR], peak[STEP_PRIOR] = area, width_prior, SMALL_STEP
    peak[POSITION] = peak[EXPECTED_POSITION] = position
    peak[LOG_SIGMA] = peak[EXPECTED_LOG_SIGMA] = math.log(fwhm / FWHM_PER_SIGMA)
    model.count += 1


@inner
def remove_peak(model: Model, j: int) -> None:
    model.count -= 1
    for column in range(COLUMNS):
        model.peaks[j, column] = model.peaks[model.count, column]


@inner
def fwhm_of(model: Model, j: int) -> float:
    return FWHM_PER_SIGMA * exp(model.peaks[j, LOG_SIGMA])


@inner
def height_of(model: Model, j: int) -> float:
    return NORMAL_PEAK * exp(-model.peaks[j, LOG_SIGMA]) * float(model.peaks[j, AREA])


@inner
def continuum_at(model: Model, x: float) -> float:
    """Counts a channel in the background and the steps, taken as ramps."""
    t, c = min(max((x - model.centre) / model.half_span, -1.0), 1.0), model.background
    level = exp(c[0] + t * (c[1] + t * (c[2] + t * c[3])))
    for j in range(model.count):
        below = min(max(0.5 - (x - model.peaks[j, POSITION]) / fwhm_of(model, j), 0.0), 1.0)
        level += model.peaks[j, STEP] * below
    return level


@inner
def is_reported(model: Model, j: int) -> bool:
    return bool(model.peaks[j, KIND] <= DOUBTFUL)


@inner
def evaluate(model: Model, work: Workspace) -> None:
    """Fill `work.mean`, and `work.jacobian` with its derivative by each parameter."""
    bins, size, jacobian = model.bins, float(model.bin_size), work.jacobian
    c = model.background
    t_first = (model.first + (size - 1) / 2 - model.centre) / model.half_span
    for i in range(0, bins, LANES):
        t = minimum(t_first + counting(i) * (size / model.half_span), 1.5)
        level = size * exp(c[0] + t * (c[1] + t * (c[2] + t * c[3])))
        store(work.mean, i, level)
        for power in range(CUBIC):
            store(jacobian[power], i, level)
            level = level * t
        for row in range(CUBIC, WITH_TAILS):
            store(jacobian[row], i, 0.0)

    spare = (bins // LANES + 1) * LANES  # an edge that is read, but bounds no bin that counts
    work.z[spare] = work.core_density[spare] = work.core_integral[spare] = 0.0
    work.density[spare] = work.integral[spare] = work.by_share[spare] = work.by_length[spare] = 0.0
    for j in range(model.count):
        area, step = model.peaks[j, AREA], model.peaks[j, STEP]
        per_sigma = exp(-model.peaks[j, LOG_SIGMA])
        z_first = (model.first - 0.5 - model.peaks[j, POSITION]) * per_sigma
        core_share = 1 - model.tail_share[LOW] - model.tail_share[HIGH]
        for i in range(0, bins + 1, LANES):
            z = z_first + counting(i) * (size * per_sigma)
            density = NORMAL_PEAK * exp(-0.5 * z * z)
            beyond = density * mills_ratio(abs(z))
            integral = if_below(z, 0.0, beyond, 1 - beyond)
            store(work.z, i, z)
            store(work.core_density, i, density)
            store(work.core_integral, i, integral)
            store(work.density, i, core_share * density)
            store(work.integral, i, integral)
        for side in range(2):
            if model.shared == WITH_TAILS or model.tail_share[side] > 0:
                _add_tail(model, work, side, area)

        row, half_step = model.shared + PER_PEAK * j, step * size / 2
        for i in range(0, bins, LANES):
            share = _rise(work.integral, i)
            below = size * (1 - (load(work.core_integral, i) + load(work.core_integral, i + 1)) / 2)
            lower = area * load(work.density, i) + half_step * load(work.core_density, i)
            upper = area * load(work.density, i + 1) - half_step * load(work.core_density, i + 1)
            by_width = lower * load(work.z, i) - upper * load(work.z, i + 1)
            store(work.mean, i, load(work.mean, i) + area * share + step * below)
            store(jacobian[row + AREA], i, share)
            store(jacobian[row + POSITION], i, (lower - upper) * per_sigma)
            store(jacobian[row + LOG_SIGMA], i, by_width)
            store(jacobian[row + STEP], i, below)


@inner
def _rise(at_edges: Doubles, i: int) -> Lanes:
    """Across each bin."""
    return load(at_edges, i + 1) - load(at_edges, i)


@inner
def _add_tail(model: Model, work: Workspace, side: int, area: float) -> None:
    """A low tail's integral is Φ(z) + E, with E = exp(kz + k²/2) Φ(-z - k); its density is kE."""
    sign = 1.0 if side == LOW else -1.0
    share, k = model.tail_share[side], exp(-model.tail_log_length[side])
    for i in range(0, model.bins + 1, LANES):
        shifted, core = sign * load(work.z, i) + k, load(work.core_density, i)
        near = core * mills_ratio(abs(shifted))
        excess = if_below(0.0, shifted, near, exp(k * (shifted - k / 2)) - near)
        store(work.integral, i, load(work.integral, i) + sign * share * excess)
        store(work.density, i, load(work.density, i) + share * k * excess)
        store(work.by_share, i, sign * area * excess)
        store(work.by_length, i, sign * area * share * k * (core - shifted * excess))
    if model.shared == WITH_TAILS:
        by_share, by_length = work.jacobian[CUBIC + side], work.jacobian[CUBIC + 2 + side]
        for i in range(0, model.bins, LANES):
            store(by_share, i, load(by_share, i) + _rise(work.by_share, i))
            store(by_length, i, load(by_length, i) + _rise(work.by_length, i))
