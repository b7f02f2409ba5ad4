"""Find an earlier spectrum in a later one, under any gain from a tenth to ten times.

A change of gain moves everything. What moves one peak and leaves others, or brings new ones, is a
change of source. So each way of pairing the peaks earns log odds for places, widths and rates that
agree better than by chance, and for a whole spectrum of the same shape. It loses them if a source
must have come or gone.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from daq.analysis.jit import kernel
from daq.analysis.landmarks import counts_below, heights, running_sum, threshold_of
from daq.analysis.matching.evidence import CLEAR_PEAK
from daq.analysis.matching.pairing import (
    ANY_RATE,
    BOTH,
    GAIN,
    MOST_FAINT_ODDS,
    OFFSET,
    OFFSET_CHANGED,
    PLACE,
    SAME_RATE,
    STEADY_FWHM,
    STEADY_SHARE,
    pairings,
    peak_table,
)
from daq.analysis.peak import Peak
from daq.spectrum import Doubles, GainShift
from daq.value import value

SURE_LEAD = 5.0
"""The log odds by which a shift must beat every other explanation."""

_MOST_PEAKS, _TRIED_PEAKS, _FINALISTS = 40, 7, 8

# Prior log odds, against an unchanged gain.
_SOURCE_CHANGED = -2.5
_AT_ONCE = -1.5
"""A change of sources and a change of gain seldom coincide, and chance can easily feign it."""
_NOTHING_SHARED = 2 * _SOURCE_CHANGED
"""The old sources have gone and new ones have come, so that nothing tells the gain."""
_OFFSET_SHARE = 0.012
"""The prior sigma of a change of offset, as a share of the channels."""
_SEEN = 5.0
"""The significance from which a peak's absence counts."""
_SAME_SHAPE, _OTHER_SHAPE = np.geomspace(1e-4, 5e-3, 12), np.geomspace(5e-3, 1.0, 40)
"""The excess chi-square for each count that is left by the same sources, and by others."""
_SHAPE_ODDS = -1.5, 4.0
_COUNTS_PER_CELL = 10.0
_FIT_FLOOR_FWHM, _BLEND_FWHM, _OUTLIER_CHI2 = 0.02, 0.4, 8.0


@value(eq=False)
class Measured:
    """A spectrum as the matcher sees it."""

    peaks: Sequence[Peak]
    live_s: float
    zero_channel: float
    counts: Doubles | None = None
    """Without them, only the peaks are compared."""


@dataclass(frozen=True, slots=True)
class FoundShift:
    shift: GainShift
    gain_err: float
    """As a share of the gain."""
    lead: float
    """The log odds against the best other explanation."""
    sources_changed: bool
    pairs: tuple[tuple[Peak, Peak], ...]
    """Each earlier peak that was found, with the later one that it is."""


@dataclass(frozen=True, slots=True, eq=False)
class _Pairing:
    odds: float
    shift: GainShift
    offset_free: bool
    partners: Doubles
    """For each later peak the row of the earlier one, or -1."""


def without_pulsers(peaks: Sequence[Peak]) -> list[Peak]:
    """A detector's peaks never narrow with rising channel. A pulser's bypasses the detector."""
    broad = [peak for peak in peaks if peak.reliable]
    return [
        peak
        for peak in peaks
        if not any(
            other.position < peak.position
            and 2 * peak.fwhm < other.fwhm < other.position / 5
            and 3 * other.significance > peak.significance
            and other is max(broad, key=lambda each: each.area * (each is not peak))
            for other in broad
        )
    ]


def find_shift(
    earlier: Measured,
    later: Measured,
    expected: GainShift,
    remembered: Sequence[Peak] = (),
    changing_samples: bool = False,
) -> FoundShift | None:
    """The likeliest shift from `earlier` to `later`; None if they share no peak under any.

    `expected` is the shift if the gain has not changed. `remembered` are peaks that may be there
    too, as they would stand in `earlier`, likeliest first.
    """
    own, new = _strongest(earlier), _strongest(later)
    remembered = [peak for peak in remembered if peak.position > earlier.zero_channel]
    first, second = (remembered, own) if changing_samples else (own, remembered)
    old = first + [
        p for p in second if all(abs(p.position - q.position) > q.fwhm / 2 for q in first)
    ]
    if not old or not new:
        return None
    old_table = peak_table(old, earlier.zero_channel, earlier.live_s)
    new_table = peak_table(new, later.zero_channel, later.live_s)
    places = expected.gain * (old_table[:, PLACE] + earlier.zero_channel) + expected.shift
    tried = [*range(len(first))[:_TRIED_PEAKS], *range(len(first), len(old))[:_TRIED_PEAKS]]
    starts = {*product(tried, range(len(new))[:_TRIED_PEAKS], (GAIN, OFFSET, BOTH))}
    # What two spectra share may be weak in both, if the gain has hardly moved.
    for index, peak in enumerate(new):
        nearest = int(np.abs(places - peak.position).argmin())
        if abs(places[nearest] - peak.position) < peak.fwhm + 3 * STEADY_SHARE * peak.position:
            starts.add((nearest, index, GAIN))
    channels = 2 * new_table[:, PLACE].max() if later.counts is None else len(later.counts)
    rows = pairings(
        old_table,
        new_table,
        np.array(sorted(starts), np.float64),
        expected.gain,
        expected.apply(earlier.zero_channel) - later.zero_channel,
        _OFFSET_SHARE * channels,
        not changing_samples,
    )

    finalists: list[_Pairing] = []
    # The unchanged gain comes first, and is always weighed in full.
    for row in [rows[0], *rows[1:][np.argsort(-rows[1:, 0])]]:
        odds, gain, offset, offset_free = row[:4].tolist()
        if len(finalists) > _FINALISTS or odds == -math.inf:
            break
        shift = GainShift(gain, later.zero_channel + offset - gain * earlier.zero_channel)
        pairing = _Pairing(odds, shift, bool(offset_free), row[4:])
        alike = (other for other in finalists if other.offset_free == pairing.offset_free)
        if not any(odds <= other.odds and _agree(pairing, other, new) for other in alike):
            finalists.append(pairing)
    whole = None
    if earlier.counts is not None and later.counts is not None and not changing_samples:
        whole = _WholeSpectra(earlier, later, own, new)
    unmoved = _Pairing(0.0, expected, False, np.full(len(new), -1.0))
    for index, each in enumerate(finalists):
        jumped = each.offset_free or abs(each.shift.gain / expected.gain - 1) > 3 * STEADY_SHARE
        more = whole.odds(each, _agree(each, unmoved, new)) if whole else 0.0
        more += 3 * _AT_ONCE * (changing_samples and jumped)
        finalists[index] = replace(each, odds=each.odds + more)

    best = max(finalists, key=lambda each: each.odds + 1e3 * (each.partners.max() >= 0))
    pairs = tuple((old[int(i)], peak) for i, peak in zip(best.partners, new, strict=True) if i >= 0)
    if not pairs:
        return None
    rivals = [each.odds for each in finalists if not _agree(best, each, new)]
    nothing_shared = 0.0 if changing_samples else _NOTHING_SHARED
    shift, gain_err = _fitted(pairs, best, earlier, later, None if changing_samples else expected)
    changed = whole is not None and whole.shape_odds(best.shift) < 0
    before, after = pairs[0]
    move = abs(after.position - expected.apply(before.position))
    # One faint peak may be chance. Among other sources, its move may be one of the offset.
    unsure = after.significance < CLEAR_PEAK or (changed and move < 3 * _OFFSET_SHARE * channels)
    if len(pairs) == 1 and move > after.fwhm / 2 and unsure:
        rivals.append(best.odds + OFFSET_CHANGED)
    return FoundShift(shift, gain_err, best.odds - max([nothing_shared, *rivals]), changed, pairs)


def _strongest(spectrum: Measured) -> list[Peak]:
    peaks = [
        peak
        for peak in without_pulsers(spectrum.peaks)
        if peak.position > spectrum.zero_channel + 1 and peak.area > 0 and peak.position_err > 0
    ]
    return sorted(peaks, key=lambda peak: -peak.significance)[:_MOST_PEAKS]


def _agree(one: _Pairing, other: _Pairing, new: list[Peak]) -> bool:
    """Whether both put the strong peaks that either has paired in the same places."""
    rows = np.maximum(one.partners, other.partners)
    paired = [peak for peak, row in zip(new, rows, strict=True) if row >= 0]
    # Whether the offset has moved is a matter for the fit, if the strongest peak is the same.
    return all(
        abs(other.shift.apply(one.shift.undo(peak.position)) - peak.position) < peak.fwhm / 2
        for peak in paired[: _TRIED_PEAKS if one.offset_free == other.offset_free else 1]
    )


def _fitted(
    pairs: Sequence[tuple[Peak, Peak]],
    pairing: _Pairing,
    earlier: Measured,
    later: Measured,
    expected: GainShift | None,
) -> tuple[GainShift, float]:
    """Least squares under a Cauchy loss, so that a blend that has changed does not pull.

    With the same samples, a peak whose rate has changed unlike the rest may be such a blend. If
    only those have moved, the gain is as `expected`.
    """
    shift, zero = pairing.shift, earlier.zero_channel
    arms = np.array([old.position - zero for old, _ in pairs])
    moves = np.array([new.position - shift.apply(old.position) for old, new in pairs])
    widths = np.array([new.fwhm for _, new in pairs])
    errors = np.array(
        [math.hypot(shift.gain * old.position_err, new.position_err) for old, new in pairs]
    )
    errors = np.hypot(errors, _FIT_FLOOR_FWHM * widths)
    if expected is not None:
        exposure = (later.live_s or 1.0) / (earlier.live_s or 1.0)
        changes = np.log([new.area / old.area / exposure for old, new in pairs])
        noise = np.array(
            [math.hypot(old.area_err / old.area, new.area_err / new.area) for old, new in pairs]
        )
        # Two peaks that have changed alike are of one source.
        unlike = np.abs(changes[:, None] - changes) + np.diag(np.abs(changes))
        unlike = np.clip(unlike.min(axis=1) - 2 * noise - SAME_RATE, 0.0, 1.0)
        errors = np.hypot(errors, _BLEND_FWHM * unlike * widths * (len(pairs) > 1))
        finest = int(np.argmin(widths / arms))
        place = arms[finest] + zero
        if abs(move := expected.apply(place) - shift.apply(place)) < widths[finest]:
            arms, moves = np.append(arms, arms[finest]), np.append(moves, move)
            errors = np.append(errors, STEADY_FWHM * widths[finest] / 2)
    terms = 2 if pairing.offset_free and len(pairs) > 1 else 1
    design, steps = np.column_stack([arms, np.ones(len(arms))])[:, :terms], np.zeros(terms)
    for _ in range(4):
        chi2 = ((moves - design @ steps) / errors) ** 2
        weights = 1 / errors**2 / (1 + chi2 / _OUTLIER_CHI2)
        steps = (
            np.linalg.pinv(design.T @ (weights[:, None] * design)) @ design.T @ (weights * moves)
        )
    scatter = np.sum(weights * (moves - design @ steps) ** 2) / max(len(pairs) - terms, 1)
    gain_err = math.sqrt(max(scatter, 1.0) / np.sum(weights * arms**2))
    gain_step, offset_step = [*steps.tolist(), 0.0][:2]
    gain = shift.gain + gain_step
    return GainShift(gain, shift.shift + offset_step - gain_step * zero), gain_err / gain


class _WholeSpectra:
    """What the counts say of a pairing, beyond its pairs."""

    def __init__(self, earlier: Measured, later: Measured, old: list[Peak], new: list[Peak]):
        assert earlier.counts is not None and later.counts is not None
        self._below = running_sum(earlier.counts), running_sum(later.counts)
        self._peaks = old, new
        self._exposure = (later.live_s or 1.0) / (earlier.live_s or 1.0)

    def odds(self, pairing: _Pairing, unmoved: bool) -> float:
        old, new = self._peaks
        rows = [int(row) for row in pairing.partners]
        # If the paired peaks have grown weak, the others may have too.
        ratios = [
            peak.area / old[i].area for i, peak in zip(rows, new, strict=True) if 0 <= i < len(old)
        ]
        ratio = ratios[0] if ratios else self._exposure
        gone, faint = self._absence(
            0,
            [peak for i, peak in enumerate(old) if i not in rows],
            pairing.shift,
            min(ratio, self._exposure),
        )
        come, _ = self._absence(
            1,
            [peak for peak, i in zip(new, rows, strict=True) if i < 0],
            pairing.shift.inverse(),
            1 / max(ratio, self._exposure),
        )
        # Remembered peaks that are back have come too.
        come = max(come, max(rows) >= len(old))
        other_rate = abs(math.log(ratio / self._exposure)) > ANY_RATE
        at_once = _AT_ONCE * (gone + come + 2 * other_rate) * (pairing.offset_free or not unmoved)
        return _SOURCE_CHANGED * (gone + come) + at_once + faint + self.shape_odds(pairing.shift)

    def _absence(
        self, side: int, peaks: list[Peak], shift: GainShift, scale: float
    ) -> tuple[float, float]:
        """How surely, from 0 to 1, some of the peaks are missing from the other spectrum, and the
        log odds from those that show there faintly."""
        places = np.array([(peak.position, peak.fwhm) for peak in peaks if peak.reliable])
        if not len(places):
            return 0.0, 0.0
        centres, widths = places.T.copy()
        here, _ = heights(self._below[side], centres, widths)
        other = self._below[1 - side]
        there, variance = heights(other, shift.gain * centres + shift.shift, shift.gain * widths)
        due = np.maximum(scale * here, 0.0)
        lacking = (due - there) / np.sqrt(variance + due / 8) * (there < due / 3)
        faint = np.minimum((there - due / 2) * due / variance, MOST_FAINT_ODDS) * (there < 3 * due)
        return (
            float(np.clip(np.nanmax(lacking, initial=0.0) / _SEEN, 0.0, 1.0)) ** 2,
            float(np.nanmax(faint, initial=0.0)),
        )

    def shape_odds(self, shift: GainShift) -> float:
        old, new = self._below
        lowest = 1.5 * max(threshold_of(old), shift.undo(threshold_of(new))) + 1
        misfit, err = _misfit(new, old, lowest, shift.gain, shift.shift)
        if not math.isfinite(err):
            return 0.0
        same, other = (
            np.mean(np.exp(-0.5 * (max(misfit, 0.0) - each) ** 2 / variance) / np.sqrt(variance))
            for each in (_SAME_SHAPE, _OTHER_SHAPE)
            for variance in [err**2 + (each / 3) ** 2]
        )
        return float(np.clip(math.log((same + 1e-30) / (other + 1e-20)), *_SHAPE_ODDS))


@kernel
def _misfit(
    new: Doubles, old: Doubles, lowest: float, gain: float, shift: float
) -> tuple[float, float]:
    """The excess of 4 * sum((sqrt(found) - sqrt(expected))**2) for each count, and its error.

    It is taken over the channels that both running sums cover.
    """
    first = int(lowest) + 1
    last = int(min(len(old) - 3, (len(new) - 3 - shift) / gain))
    if last <= first or old[last] <= old[first]:
        return 0.0, math.inf
    previous = counts_below(new, gain * (first - 0.5) + shift)
    total = counts_below(new, gain * (last - 0.5) + shift) - previous
    scale = total / (old[last] - old[first])
    # Few counts tell more in few cells.
    least = max(_COUNTS_PER_CELL, 2 * math.sqrt(total / max(scale, 1.0))) * max(scale, 1.0)
    chi2, cells = 0.0, 0
    for channel in range(first + 1, last + 1):
        expected = scale * (old[channel] - old[first])
        if expected >= least and gain * (channel - first) >= 1:
            upper = counts_below(new, gain * (channel - 0.5) + shift)
            chi2 += 4 * (math.sqrt(max(upper - previous, 0.0)) - math.sqrt(expected)) ** 2
            first, previous, cells = channel, upper, cells + 1
    if not cells:
        return 0.0, math.inf
    return (chi2 - cells * (1 + scale)) / total, math.sqrt(2 * cells) * (1 + scale) / total
