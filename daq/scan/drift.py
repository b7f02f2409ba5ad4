"""Takes the electronics' drift out of a scan's visits, and carries it into the errors.

A visit's level is the logarithm of its pulse height, less that of the drift line. Drift adds to
every level alike, so a point's response is its level less the reference point's at that time,
interpolated by a cubic through two visits on either side, or near a jump by a straight line.
"""

import math
from bisect import bisect
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from daq.config.scan import ScanConfig
from daq.scan.visit import Visit
from daq.spectrum import Doubles

_JUMP_SIGMAS = 3.0
_MOST_LEVERAGE = 1.6  # unevenly spaced visits would let a cubic magnify their noise


@dataclass(frozen=True, slots=True, eq=False)
class Corrected:
    visits: dict[int, Visit]
    """The visit that stands for each point that has been reached."""
    problems: dict[int, str]
    """Why a point that has been reached cannot be used."""
    points: list[int]
    """The others, in the order of the arrays."""
    levels: Doubles
    """As at the first good visit to the reference point."""
    covariance: Doubles
    """Of the levels, up to a term that is common to all."""
    level_err: float
    """That common term's standard deviation."""
    jump: float
    """The greatest change between two revisits that the others do not account for."""


def level(visit: Visit, zero_channel: float) -> tuple[float, float]:
    """The visit's level and its variance."""
    value = variance = 0.0
    for sign, peak in ((1, visit.peak), (-1, visit.drift_peak)):
        if peak is not None:
            value += sign * math.log(peak.position - zero_channel)
            variance += (peak.position_err / (peak.position - zero_channel)) ** 2
    return value, variance


def correct(config: ScanConfig, zero_channel: float, visits: Sequence[Visit]) -> Corrected:
    levels, variances = np.array([level(each, zero_channel) for each in visits]).reshape(-1, 2).T
    times_s = np.array([visit.time_s for visit in visits])
    references = [i for i, visit in enumerate(visits) if visit.point is None and not visit.problem]
    chosen = {visit.point: i for i, visit in enumerate(visits) if visit.point is not None}
    anchor = config.reference_point
    if anchor is not None and visits:
        chosen[anchor] = references[0] if references else 0
    problems = {point: problem for point, i in chosen.items() if (problem := visits[i].problem)}

    base = base_variance = 0.0
    if config.points_between_revisits and references:
        base, base_variance = levels[references[0]], variances[references[0]]
    legs = {
        leg: [i for i in references if visits[i].leg == leg]
        for leg in {each.leg for each in visits}
    }
    jumps = {
        own[span]: size
        for own in legs.values()
        for span, size in _jumps(times_s[own], levels[own], variances[own]).items()
    }

    # Each response is a weighted sum of levels, so the covariance follows from the weights.
    points: list[int] = []
    weights = np.zeros((len(chosen), len(visits)))
    spans, shares = np.full(len(chosen), -1), np.zeros(len(chosen))
    for point, i in sorted(chosen.items()):
        if point in problems:
            continue
        row, own = len(points), legs[visits[i].leg]
        if config.points_between_revisits and point != anchor:
            if not 0 < (after := bisect(own, i)) < len(own):
                problems[point] = "the drift is unknown, for want of a good reference visit"
                continue
            around, wider = own[after - 1 : after + 1], own[max(after - 2, 0) : after + 2]
            straight, curved = (_lagrange(times_s[each], times_s[i]) for each in (around, wider))
            if jumps.keys().isdisjoint(wider[:-1]) and np.abs(curved).sum() < _MOST_LEVERAGE:
                weights[row, wider] = -curved
            else:
                weights[row, around] = -straight
            spans[row], shares[row] = around[0], straight[1]
        weights[row, i] = point != anchor
        points.append(point)
    weights, spans, shares = (array[: len(points)] for array in (weights, spans, shares))
    covariance = (weights * variances) @ weights.T
    # A jump at an unknown moment of its span leaves the errors of a Brownian bridge.
    bridge = np.minimum.outer(shares, shares) - np.outer(shares, shares)
    for span, size in jumps.items():
        covariance += size**2 * bridge * np.outer(spans == span, spans == span)
    return Corrected(
        {point: visits[i] for point, i in chosen.items()},
        problems,
        points,
        base + weights @ levels,
        covariance,
        math.sqrt(base_variance),
        max(jumps.values(), default=0.0),
    )


def _lagrange(nodes_s: Doubles, time_s: float) -> Doubles:
    """The weights of the values at `nodes_s` in the polynomial through them."""
    nodes = nodes_s.tolist()
    return np.array([math.prod((time_s - b) / (a - b) for b in nodes if b != a) for a in nodes])


def _jumps(times_s: Doubles, levels: Doubles, variances: Doubles) -> dict[int, float]:
    """The spans between revisits whose change neither of the two nearest spans foretells."""
    lengths_s, spans, jumps = np.diff(times_s), range(len(times_s) - 1), {}
    for span in spans:
        surprises = []
        for other in sorted(spans, key=lambda other: abs(other - span))[1:3]:
            weights = np.zeros(len(levels))
            weights[span : span + 2] += -1, 1
            weights[other : other + 2] -= np.array([-1, 1]) * lengths_s[span] / lengths_s[other]
            size, sigma = abs(weights @ levels), math.sqrt(weights**2 @ variances)
            surprises.append(float(size) if size > _JUMP_SIGMAS * sigma else 0.0)
        if surprises and min(surprises) > 0:
            jumps[span] = min(surprises)
    return jumps
