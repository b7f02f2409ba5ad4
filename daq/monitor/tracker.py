"""Follow the gain from stretch to stretch, through jumps and changes of source."""

import math
from dataclasses import dataclass

import numpy as np

from daq.analysis import Peak, find_peaks
from daq.analysis.gain import GainFit, Presence, Reference
from daq.analysis.landmarks import running_sum
from daq.analysis.rebin import Warp
from daq.monitor.tally import Tally
from daq.spectrum import Doubles

LOWEST_GAIN, HIGHEST_GAIN = 0.67, 1.36
"""How far a jump is looked for, from the present gain and from that of the reference."""

# A block of counts is judged by the significance that the landmarks should have in it.
_GLANCE, _DECIDE, _GIVE_UP = 4.0, 8.0, 16.0
# Shares of the reference's structure.
_FAMILIAR, _FOUND, _BETTER, _VACATED = 0.8, 0.65, 0.2, 0.2
_SAME_RATE = 1.25
_SAME_SHAPE = 0.06
"""The misfit that a jump may leave, as a share of that at the old gain."""
_WANDER_FWHM = 0.02
"""The change of gain that is expected from block to block, when weak blocks are averaged."""
_SURPRISE = 3.0
"""In standard deviations; twice that in a spectrum that other sources have changed."""
_GROWTH = 4.0
_GROWN, _GROWN_SIGNIFICANCE = 16.0, 100.0
_RETRY_BLOCKS = 8


@dataclass(slots=True)
class GainState:
    warp: Warp = Warp()  # noqa: RUF009 - frozen
    gain_err: float = 0.0
    reference: Tally | None = None
    first_total: float = 0.0
    """The counts that the reference began with."""


class _Template:
    """A reference that grows, from blocks brought to its gain, until its own noise is small."""

    def __init__(self, tally: Tally, peaks: list[Peak] | None, zero: float, first: float) -> None:
        self._zero, self._first_total = zero, first
        self._more: Tally | None = None
        self._build(tally, peaks)

    def _build(self, tally: Tally, peaks: list[Peak] | None) -> None:
        self.tally = tally
        self.peaks = find_peaks(np.maximum(tally.counts, 0)) if peaks is None else peaks
        self.match = Reference(tally.counts, self.peaks, self._zero)
        grown = _GROWN if self.match.significance > _GROWN_SIGNIFICANCE else _GROWN**2
        self.growing = tally.total < grown * self._first_total

    def grow(self, block: Tally) -> None:
        self._more = block.added_to(self._more or self.tally)
        growth = _GROWTH if self.match.significance > 2 * _GIVE_UP else _GROWTH**0.25
        if self._more.total >= growth * self.tally.total:
            before = self.tally, self.peaks
            self._build(self._more, None)
            self._more = None
            if not self.match.significance:
                self._build(*before)
                self.growing = False

    def scales(self, block: Tally) -> tuple[float, float]:
        """How many references the block holds: by its counts, and if the rest is a new source."""
        by_counts = block.total / self.tally.total
        by_time = block.live_s / self.tally.live_s if self.tally.live_s > 0 else 0.0
        return by_counts, min(by_counts, by_time or by_counts)

    def significance(self, block: Tally) -> float:
        return self.match.significance * math.sqrt(block.total / self.tally.total)


class GainTracker:
    def __init__(self, state: GainState, zero_channel: float) -> None:
        self.state, self._zero = state, zero_channel
        self.doubtful = False
        """The lines are not where they were, and there are too few counts yet to say why."""
        self.offset_err = math.inf
        self.reference: _Template | None = None
        self._interim: _Template | None = None
        """Stands in for the reference while other sources make the spectrum look different."""
        self._pending: Tally | None = None
        self._foreign: Tally | None = None
        self._foreign_blocks = self._interim_blocks = 0

    def start(self, tally: Tally, peaks: list[Peak]) -> None:
        """Take these counts as the reference, if they have any structure."""
        template = _Template(tally, peaks, self._zero, tally.total)
        if template.match.significance:
            self.reference = template
            self.state.reference, self.state.first_total = tally, tally.total

    @property
    def changing(self) -> bool:
        """The last block was the first to look different, and may hold a jump."""
        return self._foreign_blocks == 1

    def forget_pending(self) -> None:
        self._pending, self.doubtful = None, False

    def add(self, stretch: Tally, learning: bool) -> bool:
        """Returns whether the gain has jumped."""
        state = self.state
        if self.reference is None and state.reference is not None:
            self.reference = _Template(state.reference, None, self._zero, state.first_total)
        if self.reference is None or not self.reference.match.significance:
            return False
        self._pending = block = stretch.added_to(self._pending)
        if (self._interim or self.reference).significance(block) < _GLANCE:
            return False
        if self._interim and self._reference_jumped(self.reference, block):
            return True

        template = self._interim or self.reference
        scale, least_scale = template.scales(block)
        fit = template.match.refine(block.counts, state.warp, scale, least_scale)
        significance = template.significance(block)
        if significance < _DECIDE:
            self.doubtful = fit.share < 0.5
            return False
        familiar = fit.share >= _FAMILIAR - min(fit.share_err, 0.15)
        if not familiar:
            below = running_sum(block.counts)
            if self._jump(template, below, block):
                return True
            if self.doubtful and significance < _GIVE_UP:
                return False
        self.forget_pending()
        if familiar or _is_there(template.match.presence(below, fit.warp, least_scale)):
            self._average(fit, template, _SURPRISE if familiar else 2 * _SURPRISE)
        if not familiar:
            self._learn_foreign(block)
            return False
        self._foreign, self._foreign_blocks = None, 0
        if template.growing and learning and fit.share > 0.9 - 2 * fit.share_err:
            template.grow(block.without(state.warp))
            state.reference = self.reference.tally
        return False

    def _reference_jumped(self, reference: _Template, block: Tally) -> bool:
        """Give up the interim reference if the real one is back, here or at another gain."""
        below = running_sum(block.counts)
        seen = reference.match.presence(below, self.state.warp, reference.scales(block)[0])
        if seen.share - seen.share_err >= _FAMILIAR:
            self._interim = None
            return False
        self._interim_blocks += 1
        if self._interim_blocks % _RETRY_BLOCKS or not self._jump(reference, below, block):
            return False
        self._interim = None
        return True

    def _jump(self, template: _Template, below: Doubles, block: Tally) -> bool:
        """Move to another gain if the structure has gone there. If it only may have, doubt."""
        match, warp = template.match, self.state.warp
        by_counts, by_time = template.scales(block)
        low, high = LOWEST_GAIN * min(warp.gain, 1), HIGHEST_GAIN * max(warp.gain, 1)
        # More counts may be a source brought near, whose peak can pass for a line that has moved.
        gone = (
            by_counts < _SAME_RATE * by_time
            or match.presence(below, warp, by_time).vacated >= _VACATED
        )
        self.doubtful = False
        for scale in (by_counts, by_time) if gone and by_counts > 1.1 * by_time else (by_counts,):
            start = match.search(below, warp, scale, low, high)
            fit = match.refine(block.counts, start, scale, by_time)
            here = match.presence(below, warp, scale)
            better = fit.share - here.share
            if fit.share < _FOUND or better < _BETTER or not 0.05 < fit.warp.gain < 20:
                continue
            if not gone:
                before, _ = match.misfit(below, template.tally.counts, warp)
                after, after_err = match.misfit(below, template.tally.counts, fit.warp)
                if after > _SAME_SHAPE * before + 2 * after_err:
                    continue
            noise = math.hypot(here.share_err, fit.share_err)
            if fit.share < 5 * fit.share_err or better < 3.5 * noise:
                self.doubtful = True
                continue
            self.state.warp, self.state.gain_err = fit.warp, min(fit.gain_err, 1.0)
            self.offset_err = fit.offset_err
            self._foreign, self._foreign_blocks = None, 0
            self.forget_pending()
            return True
        return False

    def _average(self, fit: GainFit, template: _Template, surprise: float) -> None:
        """A Kalman filter, which believes a precise or a surprising measurement at once."""
        if not fit.gain_err < 1:
            return
        state, self.offset_err = self.state, fit.offset_err
        prior = state.gain_err**2 + (_WANDER_FWHM * template.match.resolution) ** 2
        change, spread = fit.warp.gain - state.warp.gain, prior + fit.gain_err**2
        offset = fit.warp.offset(self._zero)
        moved = abs(offset - state.warp.offset(self._zero)) > 1e-6
        weight = 1.0 if moved or change**2 > surprise**2 * spread else prior / spread
        state.warp = Warp.about(self._zero, state.warp.gain + weight * change, offset)
        state.gain_err = math.sqrt(weight) * fit.gain_err

    def _learn_foreign(self, block: Tally) -> None:
        self._foreign_blocks += 1
        if self._foreign_blocks == 1:  # it may hold the change itself
            return
        if self._interim:  # the reference may suit again; if not, another interim is made
            self._interim, self._foreign_blocks = None, 1
            return
        self._foreign = tally = block.without(self.state.warp).added_to(self._foreign)
        if self._foreign_blocks > 2 and self._foreign_blocks.bit_count() <= 2:
            template = _Template(tally, None, self._zero, tally.total)
            if template.match.significance >= _DECIDE:
                self._interim = template
                self._foreign, self._foreign_blocks = None, 0


def _is_there(seen: Presence) -> bool:
    return seen.share > max(0.3, 4 * seen.share_err)
