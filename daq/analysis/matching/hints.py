"""Which peak is meant by a rough channel.

Each hint is near its line, or all are off by one factor: they were written down at another gain.
That is believed only if it puts a hint on a peak that stands out, or two hints on peaks.
"""

import math
from collections.abc import Collection, Mapping, Sequence

import numpy as np

from daq.analysis.matching.evidence import NEAR_FWHM, NEAR_SHARE, UNMISTAKABLE, Evidence
from daq.analysis.peak import Peak
from daq.spectrum import Doubles

_ON_IT_FWHM = 0.25
"""Half of all hints are read off the spectrum, to this sigma."""
_USUAL_FACTOR = 0.1
"""The sigma of its logarithm in half of all cases. The wider its reach, the likelier it is."""
_UNRELIABLE = 0.1
"""The odds that a hint means a peak in doubt, which may be an edge or another's skew."""
_ABSENT, _ALL_ABSENT = 0.03, 0.005
"""That a hint's line does not show, and that none does, as densities in ln(channel)."""


def place_by_hints(
    hints: Mapping[str, float],
    peaks: Sequence[Peak],
    exact: Collection[str],
    evidence: Evidence,
) -> tuple[dict[str, Peak], set[str]]:
    """The peak of each hint that has one, and the hints that could mean several.

    The common factor does not move the `exact` hints.
    """
    zero_channel, reach, sure = evidence.zero_channel, evidence.reach, evidence.sure
    names = [name for name, hint in hints.items() if hint > zero_channel]
    if not names or not peaks:
        return {}, set()
    heights = np.array([peak.position - zero_channel for peak in peaks])
    widths = np.array([peak.fwhm for peak in peaks]) / heights
    significances = np.array([peak.significance for peak in peaks])
    near = np.maximum(NEAR_FWHM * widths, NEAR_SHARE)

    step = max(_ON_IT_FWHM * widths.min(), NEAR_SHARE / 10)
    steps = int(math.log(reach) / step)
    factors: Doubles = np.concatenate([[0.0], step * np.arange(-steps, steps + 1.0)])
    moved = factors[:, None] * np.array([name not in exact for name in names])
    # By factor, hint and peak.
    wanted = np.log([hints[name] - zero_channel for name in names])
    misses = (moved + wanted)[:, :, None] - np.log(heights)
    fits = (_normal(misses, _ON_IT_FWHM * widths) + _normal(misses, near / 2.5)) / 2
    fits *= (np.abs(misses) < near) * np.sqrt(np.minimum(significances / UNMISTAKABLE, 1.0))
    fits *= np.array([1.0 if peak.reliable else _UNRELIABLE for peak in peaks])

    # Weighting by pulse height keeps an X-ray line from being taken for the photopeak.
    strengths = np.array([peak.area for peak in peaks]) * heights
    standing_out = strengths / strengths.sum() * (significances >= evidence.stands_out)
    support = np.max((fits > 0) * standing_out, axis=(1, 2)) * _ABSENT / _ALL_ABSENT
    support[(fits > 0).any(axis=2).sum(axis=1) > 1] = 1.0
    if (fits[0] > 0).any():  # the hints are not all off
        support = np.minimum(support, 1.0)
    off = math.log(reach) / 2
    spread = (_normal(factors, _USUAL_FACTOR) + _normal(factors, 1.5 * off or 1.0)) / 2
    priors = off * spread * step * support
    priors[0] = 1 - off

    either = fits.sum(axis=2) + _ABSENT
    logs = np.log(either).sum(axis=1)
    weights = priors * np.exp(logs - logs[priors > 0].max(), where=priors > 0, out=0 * logs)
    chances = np.einsum("f,fhp->hp", weights / weights.sum(), fits / either[:, :, None])

    placed: dict[str, Peak] = {}
    ambiguous = set()
    for row in np.argsort(-chances.max(axis=1)).tolist():
        best = peaks[int(chances[row].argmax())]
        if chances[row].max() >= sure and best not in placed.values():
            placed[names[row]] = best
        elif chances[row].sum() >= sure:
            ambiguous.add(names[row])
    return placed, ambiguous


def _normal(misses: Doubles, sigmas: Doubles | float) -> Doubles:
    return np.exp(-0.5 * (misses / sigmas) ** 2) / (math.sqrt(2 * math.pi) * sigmas)
