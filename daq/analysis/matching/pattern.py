"""Find the lines of named sources by the pattern of the peaks alone, with no other evidence."""

import math
from collections.abc import Iterable, Sequence
from itertools import product

from daq.analysis.matching.blends import leading
from daq.analysis.matching.seen import Seen
from daq.analysis.matching.trial import BOW_FWHM, MIN_LEAD, Trial, resolution_cost
from daq.analysis.nuclides import GammaLine, lines_of
from daq.analysis.peak import Match, Peak

_BENT, _BENT_ODDS = ((0.25, BOW_FWHM), (0.05, 1.0)), -0.7
"""Offset share and bow of an ADC with a pedestal and of a crystal far from linear; their odds."""
_USUALLY_BROADEST = 2.8  # 11 % at 662 keV


def identify(
    peaks: Sequence[Peak],
    sources: Iterable[str],
    zero_channel: float = 0.0,
    channels: int | None = None,
) -> list[Match]:
    """The peaks that are lines of the sources, in order of energy; none when that is unsure.

    With the number of `channels`, a line may lie beyond the end of the spectrum.
    """
    lines, seen = lines_of(sources), Seen(peaks, zero_channel, channels or math.inf)
    starts = list(product(seen.anchors(), leading(lines)))
    trials = [Trial.from_peak(seen, lines, index, line) for index, line in starts]
    return _surest(trials) or _surest(
        trials + [_bent(seen, lines, *start, *kind) for start, kind in product(starts, _BENT)]
    )


def _bent(
    seen: Seen, lines: Sequence[GammaLine], index: int, line: GammaLine, offset: float, bow: float
) -> Trial:
    trial = Trial.from_peak(seen, lines, index, line, offset * seen.position[index], bow)
    trial.odds += _BENT_ODDS
    if len(trial.matches()) < 3:  # with so free a scale, any two peaks would do
        trial.least_odds = math.inf
    return trial


def _surest(trials: list[Trial]) -> list[Match]:
    def odds(trial: Trial) -> float:
        # A named source may be too weak to show, but a trial that finds it is to be preferred.
        # So is one that does not make the detector a poor one.
        poor = resolution_cost(trial.best_root_kev, _USUALLY_BROADEST)
        return trial.odds + trial.unexplained + trial.absent - poor

    best = max(trials, key=odds, default=None)
    if best is None or best.odds + best.unexplained <= best.least_odds:
        return []
    if any(odds(trial) > odds(best) - MIN_LEAD and trial.contradicts(best) for trial in trials):
        return []
    return best.matches()
