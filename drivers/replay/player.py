"""Deals out the counts of saved spectra over time, with no clock and no I/O."""

from collections.abc import Sequence

import numpy as np

from daq.driver import Readout

from .playlist import Clip


class Player:
    """Each count comes once a pass, at a random moment of its spectrum's real time."""

    def __init__(self, clips: Sequence[Clip], *, loop: bool, seed: int | None) -> None:
        self.ended = False
        self._clips, self._loop = clips, loop
        self._random = np.random.default_rng(seed)
        self._pass_counts = sum((clip.counts for clip in clips), np.zeros(1, np.int64))
        self._pass_real_s = sum(clip.real_s for clip in clips)
        self._pass_live_s = sum(clip.live_s for clip in clips)
        self._index = 0
        self._left, self._left_s = clips[0].counts, clips[0].real_s

    def play(self, span_s: float) -> Readout:
        """The next `span_s` of the recording, or as much as is left."""
        counts = np.zeros_like(self._pass_counts)
        real_s = live_s = 0.0
        estimated = False
        if self._loop and span_s >= self._pass_real_s:
            # A whole pass holds the same counts wherever it starts, so any speed costs the same.
            passes, span_s = divmod(span_s, self._pass_real_s)
            counts += int(passes) * self._pass_counts
            real_s, live_s = passes * self._pass_real_s, passes * self._pass_live_s
            estimated = any(clip.times_assumed for clip in self._clips)
        clip = self._clips[self._index]
        while span_s > 0 and not self.ended:
            clip = self._clips[self._index]
            step_s = min(span_s, self._left_s)
            if step_s < self._left_s:
                drawn = self._random.binomial(self._left, step_s / self._left_s)
                self._left, self._left_s = self._left - drawn, self._left_s - step_s
            else:
                drawn = self._left
                self._next_clip()
            counts += drawn
            span_s -= step_s
            real_s += step_s
            live_s += step_s * (clip.live_s / clip.real_s)
            estimated |= clip.times_assumed
        return Readout(
            counts=counts,
            cumulative=False,
            real_s=real_s,
            live_s=live_s,
            live_estimated=estimated,
            calibration=clip.calibration,
        )

    def _next_clip(self) -> None:
        self._index = (self._index + 1) % len(self._clips)
        self.ended = self._index == 0 and not self._loop
        clip = self._clips[self._index]
        self._left, self._left_s = clip.counts, clip.real_s
