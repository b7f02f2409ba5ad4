"""Special functions as polynomials. Unlike calls of the C library, these vectorise."""

import numpy as np

from daq.analysis.jit import inner

FWHM_PER_SIGMA = 2.3548200450309493
NORMAL_PEAK = 0.3989422804014327
_LN_2 = 0.6931471805599453
_ROOT_HALF_BITS = 0x3FE6A09E667F3BCD


@inner
def exp(x: float) -> float:
    """To 1e-8 of its value. The argument is clipped to ±150, so that products stay normal."""
    x = min(max(x, -150.0), 150.0)
    twos = np.floor(x * (1 / _LN_2) + 0.5)
    r = x - twos * _LN_2
    series = 1 / 24 + r * (1 / 120 + r * (1 / 720 + r * (1 / 5040)))
    series = 1 + r * (1 + r * (1 / 2 + r * (1 / 6 + r * series)))
    return series * np.int64(np.int64(np.int32(twos) + 1023) << 52).view(np.float64)  # type: ignore[no-any-return]


@inner
def log(x: float) -> float:
    """For positive x, to 1e-10 of its value."""
    bits = np.float64(x).view(np.int64)
    twos = (bits - _ROOT_HALF_BITS) >> 52
    mantissa = np.int64(bits - (twos << 52)).view(np.float64)
    s = (mantissa - 1) / (mantissa + 1)
    q = s * s
    series = 2 + q * (2 / 3 + q * (2 / 5 + q * (2 / 7 + q * (2 / 9 + q * (2 / 11)))))
    return s * series + np.int32(twos) * _LN_2


@inner
def mills_ratio(z: float) -> float:
    """Φ(-z) / φ(z) for z ≥ 0, by Abramowitz and Stegun 26.2.17: Φ is then good to 1e-7."""
    t = 1 / (1 + 0.2316419 * z)
    return t * (
        0.319381530 + t * (-0.356563782 + t * (1.781477937 + t * (-1.821255978 + t * 1.330274429)))
    )
