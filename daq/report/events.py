"""What happened in a period: each alarm from its rise to its end, and the time that was counted."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

from daq.acquisition import Gap
from daq.alarms import Alarm


@dataclass(frozen=True, slots=True)
class Episode:
    kind: str
    line: str | None
    severity: int
    message: str
    """These two are as at its worst."""
    start: float
    end: float = math.inf


def episodes(changes: Sequence[Alarm], since: float) -> list[Episode]:
    """Those that stood at some time after `since`, from all the changes ever."""
    standing: dict[tuple[str, str | None], Episode] = {}
    ended = []
    for change in changes:
        key = change.kind, change.line
        before = standing.get(key)
        if not change.severity:
            ended += [replace(standing.pop(key), end=change.time)] if before else []
        elif before is None or change.severity > before.severity or change.time <= since:
            start = before.start if before else change.time
            standing[key] = Episode(*key, change.severity, change.message, start)
    within = [each for each in (*ended, *standing.values()) if each.end > since]
    return sorted(within, key=lambda each: each.start)


def uptime_percent(since: float, until: float, counted_s: float, gaps: Sequence[Gap]) -> float:
    """By the counts' own real time, unless the recorded gaps leave less."""
    missing_s, reached = 0.0, since
    for gap in sorted(gaps, key=lambda gap: gap.start):
        missing_s += max(min(gap.end, until) - max(gap.start, reached), 0.0)
        reached = max(reached, gap.end)
    return 100 * min(counted_s, until - since - missing_s) / (until - since)
