"""The alarms that need no line: no counts, dead time and count rate."""

import math
from dataclasses import dataclass, field
from typing import Annotated

from pydantic import Field

from daq.alarms import ALARM, CLEAR, SEVERITY_WORDS, WARNING, moment, receding
from daq.config.monitor import AlarmsConfig, MonitorConfig
from daq.monitor.cusum import Levels
from daq.monitor.sums import Sum
from daq.spectrum import dead_share

_SILENCE_LOG_ODDS = 30.0
_FIRST_COUNT_S = 10.0
_REMEMBERED_COUNTS = 100.0
_COUNTING_AGAIN = 5.0
"""So many counts end a silence: a dead detector may still pick up a stray one."""
_SHIELDED_CPS = 0.05
"""The least that a detector counts between two samples."""
_CLOCK_TICK_S = 0.02
_DEAD_KEPT = 0.7
"""From one interval to the next: the last with counts may be partly silent already."""
# The distance from a limit at which a value counts as fully inside, as a share of the limit.
_RATE_BAND, _DEAD_BAND = 0.125, 0.25


def outage(elapsed_s: float, limits: AlarmsConfig) -> int:
    return ALARM if elapsed_s >= limits.outage_alarm_s else WARNING


@dataclass(slots=True)
class Silence:
    """Whether the counts have stopped, judged against the rate that came before."""

    silent: bool = False
    evidence: float = 0.0
    since: float = 0.0
    elapsed_s: float = 0.0
    recent_counts: float = 0.0
    recent_s: float = 0.0
    recent_dead: Annotated[float, Field(exclude=True)] = 0.0
    """The dead time's highest share of late, from 0 to 1. It is not saved."""

    @property
    def suspected(self) -> bool:
        return self.silent or self.evidence > 0

    @property
    def usual_cps(self) -> float:
        return self.recent_counts / self.recent_s if self.recent_s else 0.0

    def add(self, counts: float, new: Sum, time: float, most_cps: float) -> None:
        """No more than `most_cps` are held to be missing, whatever came before."""
        usual, live_s, real_s = self.usual_cps, new.live_s, new.real_s
        if not self.suspected:
            self.since, self.elapsed_s = time - real_s, 0.0
        self.elapsed_s += real_s
        if self.silent:
            step = _SILENCE_LOG_ODDS * counts / (_COUNTING_AGAIN if usual else 1)
        elif counts:
            step = -math.inf
        else:
            step = live_s * min(usual or _SILENCE_LOG_ODDS / _FIRST_COUNT_S, most_cps)
        self.evidence = max(self.evidence + step, 0.0)
        if self.evidence >= _SILENCE_LOG_ODDS:
            self.silent, self.evidence = not self.silent, 0.0
            if not self.silent:
                self.recent_counts = self.recent_s = self.recent_dead = 0.0
                self.elapsed_s = real_s
        if counts and not self.suspected:
            self.recent_dead = max(dead_share(live_s, real_s), _DEAD_KEPT * self.recent_dead)
            kept = min(_REMEMBERED_COUNTS / max(self.recent_counts, 1.0), 1.0)
            self.recent_counts = kept * self.recent_counts + counts
            self.recent_s = kept * self.recent_s + self.elapsed_s * live_s / real_s


@dataclass(slots=True)
class Rates:
    silence: Silence = field(default_factory=Silence)
    dead: Levels = field(default_factory=Levels.new)
    low: Levels = field(default_factory=Levels.new)
    high: Levels = field(default_factory=Levels.new)
    dead_percent: float = 0.0
    rate_cps: float = 0.0

    def add(self, new: Sum, above_noise: float, time: float, config: MonitorConfig) -> None:
        live_s, real_s, limits = new.live_s, new.real_s, config.alarms
        self.silence.add(
            above_noise, new, time, _SHIELDED_CPS if config.changing_samples else math.inf
        )

        # An analyzer that is flooded into silence is dead throughout, whatever its clocks say.
        dead = 1.0 if self.is_overloaded(limits) else dead_share(live_s, real_s)
        self.dead_percent = 100 * dead
        if self.dead_percent > limits.dead_warn_percent or not self.dead.quiet:
            variance = dead * (1 - dead) / max(new.total, 1.0) + _CLOCK_TICK_S**2 / real_s
            for test, limit in (
                (self.dead.warning, limits.dead_warn_percent / 100),
                (self.dead.alarm, limits.dead_alarm_percent / 100),
            ):
                band = _DEAD_BAND * limit
                test.add(1 + (dead - limit) / band, math.sqrt(variance) / band, time, 0, math.inf)

        if live_s <= 0 or self.silence.silent:
            return
        self.rate_cps = new.total / live_s
        for test, sign, cps in (
            (self.low.warning, -1, limits.rate_low_warn_cps),
            (self.low.alarm, -1, limits.rate_low_alarm_cps),
            (self.high.warning, 1, limits.rate_high_warn_cps),
            (self.high.alarm, 1, limits.rate_high_alarm_cps),
        ):
            if cps is None:
                test.exceeded = False  # the limit may have been taken out since it was saved
                continue
            band = _RATE_BAND * cps
            value = 1 + sign * (self.rate_cps - cps) / band
            test.add(value, math.sqrt(cps / live_s) / band, time, 0, math.inf)

    def is_overloaded(self, limits: AlarmsConfig) -> bool:
        return self.silence.silent and 100 * self.silence.recent_dead >= limits.dead_warn_percent

    def silence_severity(self, limits: AlarmsConfig) -> int:
        return outage(self.silence.elapsed_s, limits) if self.silence.silent else CLEAR

    def silence_message(self, limits: AlarmsConfig) -> str:
        silence = self.silence
        if not silence.silent:
            return f"counting again, at {self.rate_cps:.4g} counts/s"
        before = f", after {silence.usual_cps:.4g} counts/s" if silence.usual_cps else ""
        if self.is_overloaded(limits):
            return (
                f"overload: no counts since {moment(silence.since)}{before} and a high dead time; "
                "move the source away, and if it stays silent, check the high voltage and the cable"
            )
        return (
            f"no counts above the noise since {moment(silence.since)}{before}, though the "
            "analyzer's clock runs; check the high voltage and the signal cable"
        )

    def dead_message(self, limits: AlarmsConfig) -> str:
        if not (severity := self.dead.severity):
            return f"the dead time is back within its limits, at {self.dead_percent:.1f} %"
        limit = limits.dead_alarm_percent if severity == ALARM else limits.dead_warn_percent
        if self.dead_percent < limit:
            return receding("the dead time", f"{self.dead_percent:.1f} %", f"{limit:g} %")
        return (
            f"the dead time is {self.dead_percent:.1f} % ({SEVERITY_WORDS[severity]} limit "
            f"{limit:g} %), since {moment(self.dead.since)}"
        )

    def rate_message(self, limits: AlarmsConfig) -> str:
        if self.high.severity > self.low.severity:
            side, word = self.high, "above"
            cps = limits.rate_high_warn_cps, limits.rate_high_alarm_cps
        elif self.low.severity:
            side, word = self.low, "below"
            cps = limits.rate_low_warn_cps, limits.rate_low_alarm_cps
        else:
            return f"the rate is back within its limits, at {self.rate_cps:.4g} counts/s"
        limit = cps[side.severity - 1] or 0.0
        if (self.rate_cps > limit) != (side is self.high):
            return receding("the rate", f"{self.rate_cps:.5g} counts/s", f"{limit:g}")
        return (
            f"the rate is {self.rate_cps:.5g} counts/s, {word} the {SEVERITY_WORDS[side.severity]} "
            f"limit of {limit:g}, since {moment(side.since)}"
        )
