"""How well the station keeps up."""

from dataclasses import dataclass

_OVERLOADED_SHARE = 0.1
_RECOVERED_SHARE = 0.01


@dataclass(slots=True)
class Health:
    results: int = 0
    results_skipped: int = 0
    """Intervals that got no result of their own. Their counts are in the next one."""
    lateness_s: float = 0.0
    """The longest wait, for the worker or the event loop, in the last period under review."""
    broker_connected: bool = False
    broker_reconnections: int = 0
    _due: int = 0
    _skipped: int = 0
    _lateness_s: float = 0.0

    def note_due(self, intervals: int, skipped: int) -> None:
        self._due += intervals
        self._skipped += skipped
        self.results_skipped += skipped

    def note_lateness(self, lateness_s: float) -> None:
        self._lateness_s = max(self._lateness_s, lateness_s)

    def review(self, shortest_interval_s: float, overloaded: bool) -> float | None:
        """End a period. Returns the share of results skipped, if overload was the cause."""
        share = self._skipped / max(self._due, 1)
        self.lateness_s = self._lateness_s
        self._due, self._skipped, self._lateness_s = 0, 0, 0.0
        # A slow device skips intervals too, but then nothing in here is late.
        late = self.lateness_s > shortest_interval_s / 4
        limit = _RECOVERED_SHARE if overloaded else _OVERLOADED_SHARE
        return share if late and share > limit else None
