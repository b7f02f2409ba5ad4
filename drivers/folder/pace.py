"""How often counts are saved, and from that whether one is late or the job has stopped."""

import json
from dataclasses import asdict, dataclass, field
from statistics import median_high

from daq.alarms import moment

from .memory import Memory
from .runs import Part

_KEY = "pace"
_KEPT = 7
_PACES, _MARGIN_S = 2.5, 10.0
"""A job has stopped when so many times its pace, and the margin, have passed with no count."""
_FIRST_COUNT_S = 86_400.0
_BURST_S = 5.0
_LATE_IN_SILENCE = 3
"""So many older counts, when no newer ones come, mean that the other clock was set back."""


@dataclass(slots=True)
class Pace:
    arrived: float
    """When the newest count came, by our clock."""
    newest: float = 0.0
    """When it ended."""
    last_end: float = 0.0
    real_s: float = 0.0
    spacings_s: list[float] = field(default_factory=list)
    waits_s: list[float] = field(default_factory=list)
    """Between arrivals, which a share that is synchronised now and then makes longer."""
    late_in_silence: int = 0

    @classmethod
    def recall(cls, memory: Memory, now: float) -> "Pace":
        try:
            return cls(**json.loads(memory.get(_KEY)))
        except (ValueError, TypeError):
            return cls(now)

    def add(self, part: Part, arrived: float, silence_s: float | None, memory: Memory) -> bool:
        """Returns whether the count is late."""
        late = part.end < self.newest
        if late and self.is_overdue(arrived, silence_s):
            self.late_in_silence += 1
            late = self.late_in_silence < _LATE_IN_SILENCE
        if not late:
            if self.last_end:
                self.spacings_s = [*self.spacings_s, max(part.end - self.last_end, 0.0)][-_KEPT:]
                if arrived - self.arrived > _BURST_S:
                    self.waits_s = [*self.waits_s, arrived - self.arrived][-_KEPT:]
            # A date in the future must not make all that follow late.
            self.newest, self.last_end = min(part.end, arrived), part.end
            self.arrived, self.late_in_silence = arrived, 0
            self.real_s = part.real_s or self.real_s
        memory.set(_KEY, json.dumps(asdict(self)))
        return late

    @property
    def usual_s(self) -> float:
        # The wait through one outage is no pace.
        waits_s = sorted(self.waits_s)[:-1]
        return max(
            self.real_s, *(median_high(each or [0.0]) for each in (self.spacings_s, waits_s))
        )

    def is_overdue(self, now: float, silence_s: float | None) -> bool:
        usual_s = _PACES * self.usual_s + _MARGIN_S if self.last_end else _FIRST_COUNT_S
        return now - self.arrived > (silence_s or usual_s)

    def complaint(self, address: str) -> str:
        if not self.last_end:
            return f"no spectrum has been saved as {address}; check the pattern and the job"
        return (
            f"no new count has been saved since {moment(self.arrived)}, where one came about "
            f"every {self.usual_s:.0f} s; check that the job is still running"
        )
