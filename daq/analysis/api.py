"""The analysis as Python calls it."""

import math

import numpy as np
from numpy.typing import ArrayLike, NDArray

from daq.analysis.jit import kernel
from daq.analysis.kernels import paper
from daq.analysis.peak import FitCurve, LineShape, Peak, QuickFit
from daq.errors import InputError

Doubles = NDArray[np.float64]
FWHM_PER_SIGMA = 2.3548200450309493
PLAIN = LineShape()


def _checked(counts: ArrayLike) -> Doubles:
    values = np.array(counts, dtype=np.float64, order="C")
    if values.ndim != 1 or not np.isfinite(values).all() or (values < 0).any():
        raise InputError("counts must be one row of finite numbers, none negative")
    return values


def log_invariant(counts: ArrayLike, m: int = 3, weights: ArrayLike | None = None) -> Doubles:
    values = _checked(counts)
    log_u = np.empty(len(values))
    if len(values):
        paper.log_invariant(
            values, np.ones(m) if weights is None else np.array(weights, float), log_u
        )
    return log_u


def quick_fit(counts: ArrayLike, first: int, last: int) -> QuickFit:
    position, *rest = paper.quick_fit(_checked(counts)[first : last + 1])
    return QuickFit(first + position, *rest)


@kernel
def _normal(y: Doubles, t: Doubles, h: Doubles, g: Doubles, mean: Doubles) -> float:
    h[:], g[:], chi2, j = 0.0, 0.0, 0.0, np.empty(5)
    for i in range(len(y)):
        z = (i - t[1]) / t[2]
        j[0] = math.exp(-0.5 * z * z) / (2.5066283 * t[2])
        j[1], j[2] = t[0] * j[0] * z / t[2], t[0] * j[0] * (z * z - 1) / t[2]
        j[3], j[4] = 1 - i / len(y), i / len(y)
        mean[i] = m = max(t[0] * j[0] + t[3] * j[3] + t[4] * j[4], 0.02)
        chi2 += (y[i] - m) ** 2 / m
        for a in range(5):
            g[a] += j[a] * (y[i] - m) / m
            for b in range(5):
                h[a, b] += j[a] * j[b] / m
    return chi2


def _fit(counts: Doubles, position: float, fwhm: float, fixed: bool) -> FitCurve | None:
    first = max(int(position - 2 * fwhm), 0)
    y = counts[first : max(int(position + 2 * fwhm) + 2, 0)]
    if len(y) < 7 or not y.any():
        return None
    low, high = y[: len(y) // 6].mean(), y[-(len(y) // 6) :].mean()
    area = max(y.sum() - len(y) * (low + high) / 2, y.sum() ** 0.5)
    t = np.array([area, position - first, fwhm / FWHM_PER_SIGMA, low + 0.1, high + 0.1])
    h, g, mean = np.empty((5, 5)), np.empty(5), np.empty(len(y))
    for _ in range(15):
        chi2 = _normal(y, t, h, g, mean) / (len(y) - 5)
        h[2, 2] += 1e30 * fixed
        try:
            covariance = np.linalg.inv(h)
        except np.linalg.LinAlgError:
            return None
        step = covariance @ g
        t += step / max(1, abs(step[1]) / t[2], 3 * abs(step[2]) / t[2])
        if step @ g < 0.01:
            break
    if not (t[0] > 0 and t[2] > 0.4 and 0 < t[1] < len(y) and (covariance.diagonal() > 0).all()):
        return None
    da, dp, ds = np.sqrt(covariance.diagonal()[:3]).tolist()
    a, p, s = t[:3].tolist()
    s = math.sqrt(s * s - 1 / 12)
    peak = Peak(first + p, dp, s * FWHM_PER_SIGMA, ds * FWHM_PER_SIGMA, a, da, a / da, chi2, True)
    return FitCurve(first, mean, np.linspace(t[3], t[4], len(y)), (peak,))


def fit_line(
    counts: ArrayLike,
    position: float,
    fwhm: float,
    shape: LineShape = PLAIN,
    *,
    fixed_width: bool = False,
) -> Peak | None:
    curve = _fit(_checked(counts), position, fwhm, fixed_width)
    return curve.peaks[0] if curve else None


def learn_shape(counts: ArrayLike, position: float, fwhm: float) -> LineShape:
    return PLAIN


def fit_curves(counts: ArrayLike, fwhm: ArrayLike | None = None) -> list[FitCurve]:
    values = level = _checked(counts)
    proposals, size = [], 1
    while len(level) >= 32:
        u = log_invariant(level)
        weights = np.array([-1, -1, -1, 2, 2, 2, -1, -1, -1.0])
        z = np.convolve(level, weights, "same") / np.sqrt(
            np.convolve(level + 1, weights**2, "same")
        )
        for i in np.flatnonzero((u[5:-5] > u[4:-6]) & (u[5:-5] >= u[6:-4]) & (z[5:-5] > 3.5)) + 5:
            proposals.append((size, -z[i], (i + 0.5) * size - 0.5))
        level, size = level[: len(level) // 2 * 2].reshape(-1, 2).sum(axis=1), size * 2
    curves: list[FitCurve] = []
    for size, _, position in sorted(proposals):
        if any(abs(c.peaks[0].position - position) < c.peaks[0].fwhm + size for c in curves):
            continue
        curve = _fit(values, position, 3.5 * size, False)
        if curve:
            curve = _fit(values, curve.peaks[0].position, curve.peaks[0].fwhm, False)
        if curve:
            p = curve.peaks[0]
            new = all(abs(c.peaks[0].position - p.position) > p.fwhm for c in curves)
            if new and p.significance > 4.5 and p.fwhm < 0.3 * p.position:
                curves.append(curve)
    return sorted(curves, key=lambda curve: curve.peaks[0].position)


def find_peaks(counts: ArrayLike, fwhm: ArrayLike | None = None) -> list[Peak]:
    return [peak for curve in fit_curves(counts, fwhm) for peak in curve.peaks]


def warm_up() -> None:
    line = 5 + 500 * np.exp(-0.5 * ((np.arange(128) - 64) / 3) ** 2)
    find_peaks(line)
    quick_fit(line, 60, 68)
