"""The figures of a response curve, each with its error. Responses are in per cent."""

import math
from typing import NamedTuple

import numpy as np

from daq.spectrum import Doubles

_FLOOR_DRAWS = 400


class Figure(NamedTuple):
    value: float
    err: float


def relative(levels: Doubles, covariance: Doubles, base: Doubles) -> tuple[Doubles, Doubles]:
    """Responses, as a share of their mean weighted by `base`, and their covariance."""
    heights = np.exp(levels - levels.mean())
    ratios = heights / (base @ heights)
    jacobian = 100 * (np.diag(ratios) - np.outer(ratios, base * ratios))
    return 100 * ratios, jacobian @ covariance @ jacobian.T


def peak_to_peak(responses: Doubles, covariance: Doubles) -> Figure:
    order = np.argsort(responses)
    weights = np.zeros(len(responses))
    weights[[order[0], order[-1]]] = -1, 1
    return _weighted(weights, responses, covariance)


def noise_floor(covariance: Doubles) -> float:
    """The mean peak-to-peak that a perfectly uniform sample would show."""
    variances, axes = np.linalg.eigh(covariance)
    noise = np.random.default_rng(0).standard_normal((_FLOOR_DRAWS, len(variances)))
    return float(np.ptp(noise * np.sqrt(variances.clip(0)) @ axes.T, axis=1).mean())


def rms(responses: Doubles, covariance: Doubles) -> Figure:
    """The scatter about the mean, less what the errors alone would give."""
    count = len(responses)
    centring = np.eye(count) - 1 / count
    deviations, noise = centring @ responses, centring @ covariance @ centring
    value = math.sqrt(max(deviations @ deviations - np.trace(noise), 0) / count)
    noise_squared = float(np.sum(noise**2))
    signal = max(float(deviations @ noise @ deviations) - noise_squared, 0)
    square_err = math.sqrt(4 * signal + 2 * noise_squared) / count
    # The usual square_err / (2 * value) where that is small, but finite at zero.
    return Figure(value, math.sqrt(value**2 + square_err) - value)


def slopes(places: Doubles, responses: Doubles, covariance: Doubles) -> dict[str, Figure]:
    """Unweighted least squares, so that a curved profile's slope does not depend on the dwells.

    `places` has a column for each axis. A map's slope is that of its plane, where it is steepest.
    """
    offsets = places - places.mean(axis=0)
    weights = np.linalg.pinv(offsets, rcond=1e-9)
    each = [_weighted(row, responses, covariance) for row in weights]
    if len(each) == 1:
        return {"slope_percent_per_unit": each[0]}
    gradient = weights @ responses
    steepest = _weighted(gradient @ weights / (math.hypot(*gradient) or 1.0), responses, covariance)
    # Points in one row tell only the slope along it.
    known = np.isclose((weights @ offsets).diagonal(), 1)
    axes = zip("xy", each, known, strict=True)
    along = {f"slope_{axis}_percent_per_unit": slope for axis, slope, is_known in axes if is_known}
    return {"slope_percent_per_unit": steepest, **along}


def _weighted(weights: Doubles, responses: Doubles, covariance: Doubles) -> Figure:
    variance = float(weights @ covariance @ weights)
    return Figure(float(weights @ responses), math.sqrt(max(variance, 0)))
