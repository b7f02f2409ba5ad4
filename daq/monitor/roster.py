"""The lines of one detector: those that are followed, and those that are still looked for."""

import math

from daq.analysis import Peak
from daq.analysis.rebin import Warp
from daq.config.monitor import LineConfig, MonitorConfig
from daq.monitor import finding
from daq.monitor.line import Line
from daq.monitor.state import LineState
from daq.monitor.tally import Tally
from daq.spectrum import Calibration

_ADOPTION_GROWTH = 4.0
"""More lines are adopted until there are this many times the counts that gave the first."""
_AMPLE = 25.0
"""After a line of this significance, none that is still unseen would add anything."""
_NO_LIMITS = LineConfig(channel=1.0)


class Roster:
    def __init__(self, config: MonitorConfig, saved: dict[str, LineState], warp: Warp) -> None:
        self._config, self._zero = config, config.zero_channel
        self.states = {
            name: _reconciled(saved.get(name), given, warp) for name, given in config.lines.items()
        } or {name: state for name, state in saved.items() if state.adopted}
        self.lines: dict[str, Line] = {}
        self._adopt_until = 0.0 if self.states else math.inf
        for name, state in self.states.items():
            if state.track:
                self.lines[name] = Line(name, self._given(name), config, state.track)
                self.lines[name].take_given()

    @property
    def searching(self) -> bool:
        return len(self.lines) < len(self.states) or self._adopt_until > 0

    def _given(self, name: str) -> LineConfig:
        given = self._config.lines.get(name, _NO_LIMITS)
        if self.states[name].rebased:
            return given.model_copy(update={"reference_channel": None, "reference_fwhm": None})
        return given

    def hint(self, name: str, warp: Warp, calibration: Calibration | None) -> float | None:
        """Where the line should be now. `calibration` is that at the reference gain."""
        state, given = self.states[name], self._config.lines.get(name)
        place = state.track.anchor if state.track else state.hint
        if place is None and given:
            place = given.channel or given.reference_channel
            if place is None and given.energy_kev and calibration:
                place = _channel_of(given.energy_kev, calibration)
        return None if place is None else warp.apply(place)

    def match(
        self, peaks: list[Peak], warp: Warp, calibration: Calibration | None, *levels: float
    ) -> dict[str, Peak]:
        """The peak of each line. `levels` are the significances that `finding.assign` takes."""
        hints = {name: self.hint(name, warp, calibration) for name in self.states}
        known = {name: hint for name, hint in hints.items() if hint is not None}
        if known or not self.states:
            return finding.assign(known, peaks, self._zero, *levels)
        energies = {name: given.energy_kev or 1.0 for name, given in self._config.lines.items()}
        return finding.by_energy(energies, peaks, self._zero)

    def find(
        self,
        tally: Tally,
        peaks: list[Peak],
        warp: Warp,
        calibration: Calibration | None,
        time: float,
    ) -> list[Line]:
        """Take references for the lines that these counts show for the first time."""
        found = []
        if len(self.lines) < len(self.states):
            pairs = self.match(peaks, warp, calibration, finding.CLEAR_PEAK, finding.UNMISTAKABLE)
            for name, peak in pairs.items():
                if name not in self.lines:
                    found += self._follow(name, tally, peak, warp, time)
        elif self._adopt_until:
            for peak in finding.worth_adopting(peaks, tally, self._zero):
                name = f"ch{peak.position:.0f}"
                if len(self.states) < finding.MOST_ADOPTED and name not in self.states:
                    self.states[name] = LineState(adopted=True)
                    found += self._follow(name, tally, peak, warp, time)
                    if name not in self.lines:
                        del self.states[name]
            if any(line.track.last.significance >= _AMPLE for line in found):
                self._adopt_until = 0.0
            elif found:
                self._adopt_until = min(self._adopt_until, _ADOPTION_GROWTH * tally.total)
        if tally.total >= self._adopt_until or len(self.states) >= finding.MOST_ADOPTED:
            self._adopt_until = 0.0
        return found

    def _follow(self, name: str, tally: Tally, peak: Peak, warp: Warp, time: float) -> list[Line]:
        if self.has_line_at(peak.position, warp):
            return []
        line = Line.found(name, self._given(name), self._config, tally, peak, warp, time)
        if line is None:
            return []
        self.lines[name] = line
        self.states[name].track, self.states[name].hint = line.track, None
        return [line]

    def has_line_at(self, channel: float, warp: Warp) -> bool:
        place = warp.undo(channel)
        return any(
            abs(line.track.anchor - place) < line.track.width / 2 for line in self.lines.values()
        )

    def rebase(self, name: str, warp: Warp) -> None:
        """Forget a line's reference. `warp` leads from the old reference gain to the new."""
        state = self.states[name]
        place = state.track.anchor if state.track else state.hint
        gone = state.track is None or state.track.lost_since is not None
        self.lines.pop(name, None)
        state.track, state.rebased = None, True
        state.hint = None if place is None else warp.apply(place)
        if state.adopted and gone:
            del self.states[name]
            self._adopt_until = math.inf


def _reconciled(state: LineState | None, given: LineConfig, warp: Warp) -> LineState:
    """The saved state of a line, unless the configuration now means another line or reference."""
    new = LineState(False, given.channel, given.reference_channel, given.reference_fwhm)
    if state is None:
        return new
    if (state.reference_channel, state.reference_fwhm) != (
        new.reference_channel,
        new.reference_fwhm,
    ):
        state.rebased = False
        if state.track and state.reference_channel and not given.reference_channel:
            state.hint, state.track = state.track.anchor, None
    if given.channel and given.channel != state.channel:
        track = state.track
        if track is None or all(
            abs(given.channel - place) > 1.5 * track.width
            for place in (track.position.value, warp.apply(track.anchor))
        ):
            new.hint = warp.undo(given.channel)
            return new
    new.rebased, new.hint, new.track = state.rebased, state.hint, state.track
    return new


def _channel_of(energy_kev: float, calibration: Calibration) -> float | None:
    channel = 0.0
    for _ in range(8):
        if (slope := calibration.kev_per_channel(channel)) <= 0:
            return None
        channel += (energy_kev - calibration.energy_kev(channel)) / slope
    return channel
