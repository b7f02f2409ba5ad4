"""The Poisson maximum-likelihood fit of a model, by Fisher scoring with bounds and priors."""

import math

from daq.analysis.jit import inner
from daq.analysis.kernels.lanes import (
    LANES,
    all_of,
    counting,
    if_below,
    load,
    maximum,
    store,
    store_totals,
    total,
)
from daq.analysis.kernels.model import (
    AREA,
    AREA_ERR,
    CUBIC,
    EXPECTED_LOG_SIGMA,
    HIGH,
    KIND,
    LOG_SIGMA,
    LOG_SIGMA_ERR,
    NEIGHBOUR,
    PER_PEAK,
    POSITION,
    POSITION_ERR,
    STEP,
    STEP_PRIOR,
    WIDTH_OFFSET,
    WIDTH_VARIANCE,
    WITH_TAILS,
    Model,
    Workspace,
    evaluate,
)
from daq.analysis.kernels.priors import add_priors
from daq.analysis.kernels.solver import solve, variance_of
from daq.analysis.kernels.special import NORMAL_PEAK, exp, log
from daq.spectrum import Doubles

# No real peak has exactly our shape, and no ADC has equal channels. A tolerant fit allows each
# bin to be off by these shares of its net and of its total counts.
SHAPE_TOLERANCE, CONTINUUM_TOLERANCE = 0.01, 0.002

_STRAY = 0.03  # counts added to each bin and its mean, so that one stray count cannot steer a fit
_MAX_EVALUATIONS = 32
_SETTLED = 0.1  # in χ²: an update that promises less is the last one
_HOPELESS = 0.25  # of what a rival has yet to gain: so is one that promises less than this
_NEARLY_SETTLED = 4.0  # in χ²: a fit that stops this close to its best, two sigma, still counts
_LEAST_LOG_SIGMA = math.log(0.25)  # channels: below this, all counts fall into one
_MOST_LOW_TAIL, _MOST_HIGH_TAIL = 0.6, 0.4  # together they may take all of the area, but no more
_POOR_SIGMAS = 2.5  # of χ²: a right model misses by this much in one fit of a hundred


@inner
def fit(model: Model, work: Workspace, cumulative: Doubles) -> None:
    """Move the model to its best fit, and set its errors and its goodness."""
    fit_rival(model, work, cumulative, math.inf)


@inner
def fit_rival(model: Model, work: Workspace, cumulative: Doubles, to_beat: float) -> None:
    """Like `fit`, but the further it stays above that cost, the sooner it is good enough."""
    _load(model, work, cumulative)
    size = model.shared + PER_PEAK * model.count
    best, fraction, model.converged = math.inf, 1.0, False
    for _ in range(_MAX_EVALUATIONS):
        evaluate(model, work)
        cost = _deviance(model, work)
        if cost < best:
            _normal_equations(model, work, size)
            cost += add_priors(model, work)
        if cost < best:
            best = cost
            _read_parameters(model, work)
            promised = solve(work, size)
            if promised < max(_SETTLED * max(1.0, cost / model.bins), _HOPELESS * (cost - to_beat)):
                _goodness(model, work)
                _write_parameters(model, work, 1.0)
                best, model.converged = cost - promised, True
                break
            longest = 1.0
            for a in range(size):
                longest = max(longest, abs(work.update[a]) / work.stride[a])
            fraction = min(2 * fraction, 1 / longest)
        elif fraction > 0.01 and best < math.inf:
            fraction *= 0.3
        else:
            break
        _write_parameters(model, work, fraction)
    model.cost = best
    if not model.converged:
        if best < math.inf:
            _write_parameters(model, work, 0.0)
        evaluate(model, work)
        _deviance(model, work)
        _goodness(model, work)
        _normal_equations(model, work, size)
        add_priors(model, work)
        model.converged = (
            solve(work, size) < _NEARLY_SETTLED * max(1.0, best / model.bins) < math.inf
        )
    _errors(model, work)


@inner
def _load(model: Model, work: Workspace, cumulative: Doubles) -> None:
    """Bin the counts, weight the bins, and scale the priors of the steps."""
    floor, last = math.inf, (model.bins - 1) // LANES * LANES
    store(work.counts, last, 0.0)
    for i in range(model.bins):
        start = model.first + i * model.bin_size
        work.counts[i] = cumulative[start + model.bin_size] - cumulative[start]
        floor = min(floor, work.counts[i])
    tolerance = 1.0 if model.tolerant else 0.0
    for i in range(0, model.bins, LANES):
        counts = load(work.counts, i)
        shape, continuum = SHAPE_TOLERANCE * (counts - floor), CONTINUUM_TOLERANCE * counts
        weight = (counts + 1) / (counts + 1 + tolerance * (shape * shape + continuum * continuum))
        store(work.weight, i, if_below(counting(i), model.bins, weight, 0.0))
    for i in range(model.bins if model.unevenness else 0):
        below, above = work.counts[max(i - 1, 0)], work.counts[min(i + 1, model.bins - 1)]
        uneven = model.unevenness**2 * (below + work.counts[i] + above) / (3 * model.bin_size)
        work.weight[i] /= 1 + uneven * work.weight[i]
    for j in range(model.count):
        height_per_area = NORMAL_PEAK * exp(-model.peaks[j, LOG_SIGMA])
        height = height_per_area * max(model.peaks[j, AREA], 1.0) + abs(model.peaks[j, STEP])
        work.step_per_area[j] = model.step_share * height_per_area
        work.step_precision[j] = 1 / (model.peaks[j, STEP_PRIOR] * height) ** 2


@inner
def _deviance(model: Model, work: Workspace) -> float:
    """Twice the log-likelihood ratio to a perfect fit (Baker and Cousins, NIM 221, 437)."""
    deviance = all_of(0.0)
    for i in range(0, model.bins, LANES):
        counts, mean = load(work.counts, i) + _STRAY, maximum(load(work.mean, i) + _STRAY, 1e-9)
        deviance += load(work.weight, i) * (mean - counts + counts * log(counts / mean))
        store(work.precision, i, load(work.weight, i) / mean)
    return 2 * total(deviance)


@inner
def _normal_equations(model: Model, work: Workspace, size: int) -> None:
    """The score, and the lower triangle of the Fisher information. It follows `_deviance`."""
    for i in range(0, model.bins, LANES):  # as one more row, whose products are the score
        store(work.jacobian[size], i, load(work.counts, i) - load(work.mean, i))
    for a in range(size + 1):
        _weighted_products(model, work, a, size)
    for b in range(0, size, LANES):
        store(work.gradient, b, load(work.hessian[size], b))
    work.hessian[0, 0] += 0.3  # keeps the update finite where there is no background at all


@inner
def _weighted_products(model: Model, work: Workspace, a: int, size: int) -> None:
    """Of a row of the Jacobian with those up to it, four at a time."""
    jacobian, products = work.jacobian, work.hessian[a]
    store(products, (size - 1) // LANES * LANES, 0.0)
    for b in range(0, min(a + 1, size), 4):
        s0 = s1 = s2 = s3 = all_of(0.0)
        for i in range(0, model.bins, LANES):
            weighted = load(jacobian[a], i) * load(work.precision, i)
            s0 = s0 + weighted * load(jacobian[b], i)
            s1 = s1 + weighted * load(jacobian[b + 1], i)
            s2 = s2 + weighted * load(jacobian[b + 2], i)
            s3 = s3 + weighted * load(jacobian[b + 3], i)
        store_totals(products, b, s0, s1, s2, s3)


@inner
def _declare(work: Workspace, a: int, value: float, low: float, high: float, stride: float) -> None:
    work.value[a], work.lowest[a], work.highest[a], work.stride[a] = value, low, high, stride


@inner
def _read_parameters(model: Model, work: Workspace) -> None:
    """List the parameters, each with its bounds and the longest update that it may take."""
    c = model.background
    for a in range(CUBIC):
        _declare(work, a, c[a], -60.0, 60.0, 2.0)
    for side in range(2):
        most = _MOST_HIGH_TAIL if side == HIGH else _MOST_LOW_TAIL
        _declare(work, CUBIC + side, model.tail_share[side], 0.0, most, 0.2)
        _declare(work, CUBIC + 2 + side, model.tail_log_length[side], 0.1, 2.0, 0.5)
    # Noise may take a step below zero, or positions would be biased; but never the mean.
    lowest_step = -0.5 * exp(c[0] - abs(c[1]) - abs(c[2]) - abs(c[3])) / max(model.count, 1)
    if model.shared == WITH_TAILS:
        lowest_step = 0.0
    for j in range(model.count):
        row, peak = model.shared + PER_PEAK * j, model.peaks[j]
        sigma = exp(peak[LOG_SIGMA])
        _declare(work, row + AREA, peak[AREA], 0.0, math.inf, math.inf)
        _declare(work, row + POSITION, peak[POSITION], -math.inf, math.inf, sigma)
        _declare(work, row + LOG_SIGMA, peak[LOG_SIGMA], _LEAST_LOG_SIGMA, 12.0, 0.4)
        if peak[KIND] == NEIGHBOUR:  # only half in the window, it could turn into anything
            work.highest[row + LOG_SIGMA] = max(peak[EXPECTED_LOG_SIGMA] + 0.4, peak[LOG_SIGMA])
        _declare(work, row + STEP, peak[STEP], min(lowest_step, peak[STEP]), math.inf, math.inf)


@inner
def _write_parameters(model: Model, work: Workspace, fraction: float) -> None:
    for a in range(model.shared + PER_PEAK * model.count):
        value = work.value[a] + (fraction * work.update[a] if fraction else 0.0)
        value = min(max(value, work.lowest[a]), work.highest[a])
        if a >= model.shared:
            model.peaks[(a - model.shared) // PER_PEAK, (a - model.shared) % PER_PEAK] = value
        elif a < CUBIC:
            model.background[a] = value
        elif a < CUBIC + 2:
            model.tail_share[a - CUBIC] = value
        else:
            model.tail_log_length[a - CUBIC - 2] = value


@inner
def _errors(model: Model, work: Workspace) -> None:
    for j in range(model.count):
        for parameter in range(STEP):
            variance = variance_of(work, model.shared + PER_PEAK * j + parameter)
            model.peaks[j, AREA_ERR + parameter] = math.sqrt(variance)
        # A parameter that is pinned to a bound seems exact, but nothing beats counting statistics.
        peak = model.peaks[j]
        counted = math.sqrt(peak[AREA] + 1)
        peak[AREA_ERR] = max(peak[AREA_ERR], counted)
        if not model.rigid:  # there, the neighbours' counts place the line as well
            peak[POSITION_ERR] = max(peak[POSITION_ERR], exp(peak[LOG_SIGMA]) / counted)
        # Take the prior out of the width again, to leave what the counts say.
        prior = 1 / (1 / work.width_precision[j] + model.common_width_prior**2)
        both = 1 / peak[LOG_SIGMA_ERR] ** 2
        measured = max(both - prior, 0.02 * both)
        peak[WIDTH_OFFSET] = (peak[LOG_SIGMA] - peak[EXPECTED_LOG_SIGMA]) * both / measured
        peak[WIDTH_VARIANCE] = excess_variance(model) / measured


@inner
def _goodness(model: Model, work: Workspace) -> None:
    """Pearson's chi-squared. Bins that expect less than a few counts count for less."""
    chi2 = misfit = filled = all_of(0.0)
    for i in range(0, model.bins, LANES):
        mean = maximum(load(work.mean, i), 0.0)
        miss = load(work.counts, i) - mean
        per_variance = if_below(counting(i), model.bins, 1 / (mean + 1), 0.0)
        chi2 = chi2 + miss * miss * per_variance
        misfit = misfit + load(work.weight, i) * miss * miss * per_variance
        filled = filled + mean * per_variance
    model.chi2, model.misfit, bins = total(chi2), total(misfit), total(filled)
    model.ndf = max(bins - model.shared - 3 * model.count, bins / 4, 1.0)


@inner
def excess_variance(model: Model) -> float:
    """By what factor the residuals are surely larger than noise."""
    return max(1.0, model.misfit / (model.ndf + 1.5 * math.sqrt(2 * model.ndf)))


@inner
def shape_misfit(model: Model) -> float:
    """The part of chi-squared that noise cannot explain."""
    return max(model.misfit - model.ndf - _POOR_SIGMAS * math.sqrt(2 * model.ndf) - 2, 0.0)
