"""Sequential tests of a quantity against a limit, and the reference that it is measured from."""

from dataclasses import dataclass

from daq.alarms import ALARM, CLEAR, WARNING

LOG_ODDS = 18.0
"""The evidence that raises or clears: noise reaches it less than once in e**18 readings."""
CLEAR_BELOW = 0.6
"""As a share of the limit."""
PRECISE = 0.1
"""A reference is complete when its error is this share of the warning limit."""


@dataclass(slots=True)
class Limit:
    """Page's CUSUM (Biometrika 41, 1954), on values in units of the limit.

    To raise, it weighs twice the limit against zero, so evidence grows only while the values
    exceed the limit. To clear, it weighs the limit against a value well inside it.
    """

    exceeded: bool = False
    evidence: float = 0.0
    """For a change of state, which comes at 1."""
    since: float = 0.0
    """When the values began to exceed the limit."""

    def add(self, value: float, err: float, time: float, margin: float, most: float) -> None:
        """`margin` is what the value may be too high by, `most` the log odds that it can carry."""
        if self.exceeded:
            step = min(2 * (1 - CLEAR_BELOW) * (CLEAR_BELOW - value) / err**2, most) / LOG_ODDS
        else:
            excess = value - margin - 1
            if not self.evidence:
                if excess <= 0:
                    return
                self.since = time
            # A precise value would tip the odds with any excess, so that must be real as well.
            sigmas = min(max(1 / err, 3.0), 8.0)
            step = min(excess / max(LOG_ODDS * err**2 / 2, sigmas * err), most / LOG_ODDS)
        self.evidence = max(self.evidence + step, 0.0)
        if self.evidence >= 1:
            self.exceeded, self.evidence = not self.exceeded, 0.0

    def restart(self, exceeded: bool) -> None:
        self.exceeded, self.evidence = self.exceeded and exceeded, 0.0


@dataclass(slots=True)
class Levels:
    """The warning and the alarm limit on one side of a quantity."""

    warning: Limit
    alarm: Limit

    @classmethod
    def new(cls) -> "Levels":
        return cls(Limit(), Limit())

    @property
    def severity(self) -> int:
        return ALARM if self.alarm.exceeded else WARNING if self.warning.exceeded else CLEAR

    @property
    def quiet(self) -> bool:
        return not (self.warning.evidence or self.warning.exceeded or self.alarm.exceeded)

    @property
    def since(self) -> float:
        return (self.warning if self.warning.exceeded else self.alarm).since

    def add(
        self,
        value: float,
        err: float,
        limits: tuple[float, float],
        time: float,
        margin: float,
        most: float,
    ) -> None:
        warning, alarm = limits
        self.warning.add(value / warning, err / warning, time, margin / warning, most)
        self.alarm.add(value / alarm, err / alarm, time, margin / alarm, most)

    def restart(self, severity: int) -> None:
        """Forget the evidence, and any state above `severity`."""
        self.warning.restart(severity >= WARNING)
        self.alarm.restart(severity >= ALARM)


@dataclass(slots=True)
class Baseline:
    """A weighted mean of the first readings, which is closed once it is precise enough."""

    value: float
    err: float
    closed: bool = False
    offered_weight: float = 0.0
    offered_moment: float = 0.0

    def offer(self, value: float, err: float, quiet: bool, limit: float) -> None:
        """A reading joins only once the tests are `quiet`: it may be the start of a drift."""
        if (value - self.value) ** 2 < 12 * (err**2 + self.err**2):
            self.offered_weight += 1 / err**2
            self.offered_moment += value / err**2
        if quiet and self.offered_weight:
            weight = self.offered_weight + 1 / self.err**2
            self.value = (self.offered_moment + self.value / self.err**2) / weight
            self.err = weight**-0.5
            self.drop_offers()
        self.closed = self.err <= PRECISE * limit

    def drop_offers(self) -> None:
        self.offered_weight = self.offered_moment = 0.0

    def margin(self, limit: float) -> float:
        """What to add to the limit, so that this mean's own error does not raise alarms."""
        share = self.err / limit
        return limit * max(min(LOG_ODDS / 2 * share**2 - 0.2, 2.5 * share), 0.0)
