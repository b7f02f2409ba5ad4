"""Spectra whose truth is known, in plain float64 and apart from the fit's own code."""

from dataclasses import dataclass

import numpy as np
from scipy import stats

FWHM_PER_SIGMA = np.sqrt(8 * np.log(2))


@dataclass(frozen=True)
class Line:
    position: float
    fwhm: float
    area: float
    strength: float = np.inf
    """Area over its least possible error, with place and width known and a straight background."""


@dataclass(frozen=True)
class Sample:
    counts: np.ndarray
    widths: np.ndarray
    lines: list[Line]


def core(channels, position, fwhm):
    edges = np.arange(channels + 1) - 0.5
    return np.diff(stats.norm.cdf(edges, position, fwhm / FWHM_PER_SIGMA))


def low_tail(channels, position, fwhm, length):
    """A Gaussian convolved with an exponential that is `length` FWHM long."""
    below = (position + 0.5 - np.arange(channels + 1)) * FWHM_PER_SIGMA / fwhm
    return -np.diff(stats.exponnorm.cdf(below.clip(-30, 200), length * FWHM_PER_SIGMA))


def low_step(channels, position, fwhm):
    """As high as the core."""
    sigma = fwhm / FWHM_PER_SIGMA
    return stats.norm.sf(np.arange(channels), position, sigma) * stats.norm.pdf(0, 0, sigma)


def widths_of(kind, channels):
    share = np.arange(channels) / channels
    if kind == "nai":
        return channels * np.sqrt(1e-5 + 2e-3 * share)
    return np.sqrt(9 + 40 * share)


def continuum(channels, level):
    return level * (0.15 + np.arange(channels) / channels) ** -1.2


def line_on(mean, position, fwhm, strength):
    first = max(round(position - 3 * fwhm), 0)
    under = mean[first : round(position + 3 * fwhm) + 1]
    shape = core(len(under), position - first, fwhm)
    design = np.column_stack([shape, np.ones(len(under)), np.linspace(-1, 1, len(under))])
    area = 0.0
    for _ in range(8):
        information = design.T @ (design / (under + area * shape)[:, None])
        area = strength * np.sqrt(np.linalg.inv(information)[0, 0])
    return Line(position, fwhm, area, strength)


def drawn(random, mean, widths, lines):
    mean = mean.copy()
    for line in lines:
        first = max(int(line.position - 4 * line.fwhm), 0)
        near = mean[first : int(line.position + 4 * line.fwhm) + 2]
        near += line.area * core(len(near), line.position - first, line.fwhm)
    return Sample(random.poisson(mean), widths, lines)


def spectrum(random, kind, strengths, channels=None):
    """One line of each strength, well apart, on a falling continuum of 3 to 1,000 counts."""
    channels = channels or (1024 if kind == "nai" else 8192)
    widths, mean = widths_of(kind, channels), continuum(channels, 10 ** random.uniform(0.5, 3))
    slots = np.arange(len(strengths)) + 0.5 + random.uniform(-0.15, 0.15, len(strengths))
    places = np.interp(slots, [0, max(len(strengths), 1)], [0.2, 0.95]) ** 2 * channels
    lines = [
        line_on(mean, place, widths[int(place)], strength)
        for place, strength in zip(places, random.permutation(strengths), strict=True)
    ]
    return drawn(random, mean, widths, lines)


def mixed(random, kind, channels=None, count=None):
    """Lines of every strength from 3 to 300, half of them below 7."""
    count = count or (4 if kind == "nai" else 40)
    weak, strong = random.uniform(3, 7, count // 2), 7 * 43 ** random.random(count - count // 2)
    return spectrum(random, kind, np.concatenate([weak, strong]), channels)


def doublet(random, kind):
    """Two lines 1 to 2 FWHM apart, one up to four times the other."""
    channels = 1024 if kind == "nai" else 8192
    widths, mean = widths_of(kind, channels), continuum(channels, 10 ** random.uniform(0.5, 2.5))
    place = random.uniform(0.3, 0.7) * channels
    small = line_on(mean, place, widths[int(place)], random.uniform(30, 100))
    place += random.choice([-1, 1]) * random.uniform(1, 2) * small.fwhm
    large = Line(place, widths[int(place)], small.area * random.uniform(1, 4))
    return drawn(random, mean, widths, [small, large])


def pair_up(lines, positions):
    """For each line the index of the position within half a FWHM, or None; and those left over."""
    left, indices = set(range(len(positions))), []
    for line in lines:
        near = [k for k in left if abs(positions[k] - line.position) <= line.fwhm / 2]
        best = min(near, key=lambda k: abs(positions[k] - line.position), default=None)
        indices.append(best)
        left.discard(best)
    return indices, sorted(left)


def is_exact(sample, peaks):
    """Whether the peaks are the sample's lines, and nothing else."""
    indices, false = pair_up(sample.lines, [peak.position for peak in peaks])
    return None not in indices and not false
