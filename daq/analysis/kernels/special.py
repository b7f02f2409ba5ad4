"""Special functions as polynomials. Unlike those of the C library, they also take lanes."""

import math

from daq.analysis.jit import inner
from daq.analysis.kernels.lanes import exponent, mantissa, maximum, minimum, rint, two_to

FWHM_PER_SIGMA = 2.3548200450309493
NORMAL_PEAK = 0.3989422804014327
_LN_2, _ROOT_2 = math.log(2), math.sqrt(2)


@inner
def exp(x: float) -> float:
    """To 1e-8 of its value. The argument is clipped to ±150, so that products stay normal."""
    x = minimum(maximum(x, -150.0), 150.0)
    twos = rint(x * (1 / _LN_2))
    r = x - twos * _LN_2
    square = r * r  # the terms are paired, so that fewer steps wait for each other
    high = 1 / 24 + r * (1 / 120) + square * (1 / 720 + r * (1 / 5040))
    value: float = (1 + r + square * (1 / 2 + r * (1 / 6) + square * high)) * two_to(twos)
    return value


@inner
def log(x: float) -> float:
    """For positive x, to 1e-10 of its value."""
    raised = x * _ROOT_2
    s = (mantissa(raised) - _ROOT_2) / (mantissa(raised) + _ROOT_2)
    q = s * s
    series = 2 + q * (2 / 3) + q * q * (2 / 5 + q * (2 / 7) + q * q * (2 / 9 + q * (2 / 11)))
    value: float = s * series + exponent(raised) * _LN_2
    return value


@inner
def mills_ratio(z: float) -> float:
    """Φ(-z) / φ(z) for z ≥ 0, by Abramowitz and Stegun 26.2.17: Φ is then good to 1e-7."""
    t = 1 / (1 + 0.2316419 * z)
    return t * (
        0.319381530 + t * (-0.356563782 + t * (1.781477937 + t * (-1.821255978 + t * 1.330274429)))
    )
