"""Silagadze's algorithm as published (arXiv hep-ex/9506013), in plain float64."""

import math

from daq.analysis.jit import inner, kernel
from daq.spectrum import Doubles


@inner
def _log_weight(counts: Doubles, weights: Doubles, i: int, direction: int) -> float:
    """ln of the sum in eq. 2, for a jump from channel i. The sum stops at the spectrum's ends."""
    largest, total = -math.inf, 0.0
    for k in range(len(weights)):
        j = i + direction * (k + 1)
        if not 0 <= j < len(counts):
            break
        both = counts[j] + counts[i]
        exponent = weights[k] * (counts[j] - counts[i]) / math.sqrt(both) if both > 0 else 0.0
        if exponent > largest:
            largest, total = exponent, total * math.exp(largest - exponent) + 1
        else:
            total += math.exp(exponent - largest)
    return largest + math.log(total)


@kernel
def log_invariant(counts: Doubles, weights: Doubles, log_u: Doubles) -> None:
    """Fill `log_u` from eq. 1-4. The product in eq. 3 overflows, so all is done in logarithms."""
    log_u[0] = 0.0
    log_up = highest = 0.0  # the first channel can only jump up
    for i in range(1, len(counts)):
        down, up = _log_weight(counts, weights, i, -1), -math.inf
        if i + 1 < len(counts):
            up = _log_weight(counts, weights, i, 1)
        log_norm = max(down, up) + math.log1p(math.exp(-abs(down - up)))
        log_u[i] = log_u[i - 1] + log_up - (down - log_norm)
        log_up, highest = up - log_norm, max(highest, log_u[i])
    total = 0.0
    for i in range(len(counts)):
        log_u[i] -= highest
        total += math.exp(log_u[i])
    for i in range(len(counts)):
        log_u[i] -= math.log(total)


@inner
def gaussian_by_ratios(counts: Doubles) -> tuple[float, float, float, float]:
    """Position, sigma, its error and amplitude from eq. 5-9, or NaN where there is no Gaussian.

    Terms that hold an empty channel have no weight, and are left out.
    """
    n = len(counts)
    m = max(int(2 * (n - 1) / 3 + 0.5), 1)  # eq. 7
    total = weight = 0.0
    for i in range(1, n - m):  # eq. 5
        a, b, c, d = counts[i], counts[i + m], counts[i - 1], counts[i + m - 1]
        if min(a, b, c, d) > 0:
            variance = 1 / a + 1 / b + 1 / c + 1 / d
            total += math.log(a * d / (b * c)) / variance
            weight += 1 / variance
    if not total > 0:
        return math.nan, math.nan, math.nan, math.nan
    sigma = math.sqrt(m * weight / total)  # eq. 6
    sigma_err = sigma * sigma * sigma / (2 * m * math.sqrt(weight))

    total = weight = 0.0
    for i in range(1, n - m):  # eq. 8
        a, b = counts[i], counts[i + m]
        if min(a, b) > 0:
            ratio = math.log(a / b)
            variance = 4 * (sigma_err * ratio) ** 2 + sigma * sigma * (1 / a + 1 / b)
            total += (i - sigma * sigma / m * ratio + m / 2) / variance
            weight += 1 / variance
    position = total / weight

    total = weight = 0.0
    for i in range(n):  # eq. 9
        if counts[i] > 0:
            z2 = ((i - position) / sigma) ** 2
            variance = 1 / counts[i] + (sigma_err / sigma * z2) ** 2
            total += (math.log(counts[i]) + z2 / 2) / variance
            weight += 1 / variance
    return position, sigma, sigma_err, math.exp(total / weight)


@kernel
def quick_fit(counts: Doubles) -> tuple[float, float, float, float]:
    return gaussian_by_ratios(counts)
