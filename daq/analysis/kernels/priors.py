"""What is known of a model's parameters before the counts, as terms of the normal equations."""

from daq.analysis.jit import inner
from daq.analysis.kernels.model import (
    AREA,
    CUBIC,
    EXPECTED_LOG_SIGMA,
    EXPECTED_POSITION,
    KIND,
    LOG_SIGMA,
    LOW,
    NEIGHBOUR,
    PER_PEAK,
    POSITION,
    STEP,
    USUAL_TAIL_LOG_LENGTH,
    WIDTH_PRIOR,
    WITH_TAILS,
    Model,
    Workspace,
)
from daq.analysis.kernels.special import exp, log

_SLOPE_PRIOR = 3.0  # e-foldings of the background in half a window
_CONVEXITY = 0.3  # of its prior: a smooth continuum falls ever more slowly
_LOW_TAIL_PRIOR, _HIGH_TAIL_PRIOR = 0.1, 0.025  # shares of the area: lost charge, and pile-up
_TAIL_LENGTH_PRIOR = 0.35  # in its logarithm
_FREEDOM = 3.0  # of the priors that are Student's t: one value in 17 lies beyond three sigma
_SETTLED_FACTOR = 1e-3  # in its logarithm
# In sigmas of the peak: how far it may lie from its seed. A neighbour is only half in view.
_PLACE_PRIOR, _NEIGHBOUR_PLACE_PRIOR, _RIGID_PLACE_PRIOR = 3.0, 1 / 3, 0.01


@inner
def _pull(work: Workspace, a: int, offset: float, precision: float) -> float:
    """Add a prior on parameter a, which is `offset` from its expected value."""
    work.gradient[a] -= precision * offset
    work.hessian[a, a] += precision
    return precision * offset * offset


@inner
def _tie(work: Workspace, a: int, b: int, ratio: float, offset: float, precision: float) -> float:
    """Add a prior on parameter a less `ratio` times an earlier one."""
    work.gradient[b] += precision * offset * ratio
    work.hessian[b, b] += precision * ratio * ratio
    work.hessian[a, b] -= precision * ratio
    return _pull(work, a, offset, precision)


@inner
def _student(squared: float) -> tuple[float, float]:
    """For a squared distance in sigmas: its cost under Student's t, and its share of the pull."""
    return (_FREEDOM + 1) * log(1 + squared / _FREEDOM), (_FREEDOM + 1) / (_FREEDOM + squared)


@inner
def _width_priors(model: Model, work: Workspace) -> float:
    """Each width strays from the curve with heavy tails, and all may share one factor.

    The factor is integrated out, which couples the widths.
    """
    peaks, precisions = model.peaks, work.width_precision
    common_precision = 1 / (model.common_width_prior**2 + 1e-20)
    common = before = total = 0.0
    for turn in range(4):  # the factor and the pulls depend on each other
        total, pulled, before = common_precision, 0.0, common
        for j in range(model.count):
            offset = peaks[j, LOG_SIGMA] - peaks[j, EXPECTED_LOG_SIGMA]
            variance = peaks[j, WIDTH_PRIOR] ** 2
            if turn and not model.rigid:
                variance = (_FREEDOM * variance + (offset - common) ** 2) / (_FREEDOM + 1)
            precisions[j] = 1 / variance
            total, pulled = total + precisions[j], pulled + precisions[j] * offset
        common = pulled / total
        if turn and abs(common - before) < _SETTLED_FACTOR:
            break
    cost = common_precision * before**2
    for j in range(model.count):
        a = model.shared + PER_PEAK * j + LOG_SIGMA
        offset = peaks[j, LOG_SIGMA] - peaks[j, EXPECTED_LOG_SIGMA]
        squared = ((offset - before) / peaks[j, WIDTH_PRIOR]) ** 2
        cost += squared if model.rigid else _student(squared)[0]
        _pull(work, a, offset - common, precisions[j])
        for k in range(j + 1):
            work.hessian[a, a - PER_PEAK * (j - k)] -= precisions[j] * precisions[k] / total
    return cost


@inner
def add_priors(model: Model, work: Workspace) -> float:
    """Add the priors to the normal equations, and return their cost."""
    peaks, cost = model.peaks, _pull(work, 1, model.background[1], 1 / _SLOPE_PRIOR**2)
    for a in range(2, min(model.shared, CUBIC)):
        usual = _CONVEXITY * model.curvature_prior if model.curvature_prior < 0.1 else 0.0
        cost += _pull(work, a, model.background[a] - usual, 1 / model.curvature_prior**2)
    if model.shared == WITH_TAILS:
        for side in range(2):
            sigma = _LOW_TAIL_PRIOR if side == LOW else _HIGH_TAIL_PRIOR
            own, share = _student((model.tail_share[side] / sigma) ** 2)
            _pull(work, CUBIC + side, model.tail_share[side], share / sigma**2)
            offset = model.tail_log_length[side] - USUAL_TAIL_LOG_LENGTH
            cost += own + _pull(work, CUBIC + 2 + side, offset, 1 / _TAIL_LENGTH_PRIOR**2)
    cost += _width_priors(model, work)
    for j in range(model.count):
        row, ratio = model.shared + PER_PEAK * j, work.step_per_area[j]
        offset = peaks[j, STEP] - ratio * peaks[j, AREA]
        own, share = offset**2 * work.step_precision[j], 1.0
        if model.shared == WITH_TAILS:
            own, share = _student(own)
        _tie(work, row + STEP, row + AREA, ratio, offset, share * work.step_precision[j])
        cost += own

        offset = peaks[j, POSITION] - peaks[j, EXPECTED_POSITION]
        precision = exp(-2 * peaks[j, EXPECTED_LOG_SIGMA])
        if model.rigid and j > 0:
            offset -= peaks[0, POSITION] - peaks[0, EXPECTED_POSITION]
            precision /= _RIGID_PLACE_PRIOR**2
            cost += _tie(work, row + POSITION, model.shared + POSITION, 1.0, offset, precision)
        else:
            sigmas = _NEIGHBOUR_PLACE_PRIOR if peaks[j, KIND] == NEIGHBOUR else _PLACE_PRIOR
            cost += _pull(work, row + POSITION, offset, precision / sigmas**2)
    return cost
