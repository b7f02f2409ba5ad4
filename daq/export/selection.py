"""Which data to export, and what to say when there is none."""

import math
import re
import time
from collections.abc import Collection
from dataclasses import dataclass
from datetime import UTC, datetime

from daq.config.monitor import MonitorConfig
from daq.config.settings import in_force
from daq.driver.options import unknown
from daq.errors import InputError, OperationError
from daq.spectrum import iso_time
from daq.store.reader import StoreReader

_UNITS_S = {"s": 1, "m": 60, "min": 60, "h": 3600, "d": 86400, "w": 7 * 86400}

Moment = str | datetime | float | None


@dataclass(frozen=True, slots=True)
class Selection:
    store: StoreReader
    detector: str
    since: float
    until: float

    def check(self, configured: Collection[str]) -> None:
        stored = self.store.detectors()
        if self.detector not in stored and self.detector not in configured:
            raise InputError(unknown("detector", self.detector, {*stored, *configured}))
        if not self.store.path.exists():
            raise OperationError(
                f"nothing is stored in {self.store.path.parent}. If the daemon keeps its data "
                "elsewhere, as the service does in /var/lib/mca-daq, set station.data_dir"
            )

    def in_force(self, table: MonitorConfig | None) -> MonitorConfig:
        """The detector's table in the file, if it has one, with what commands have set."""
        settings = self.store.settings(self.detector)
        return in_force(self.detector, table or MonitorConfig(), settings)[0]

    def nothing(self, what: str) -> OperationError:
        ever = self.store.rates(self.detector)
        if not len(ever):
            return OperationError(f"no {what} of {self.detector} are stored yet")
        first, last = ever["time"][0] - ever["real_s"][0], ever["time"][-1]
        return OperationError(
            f"no {what} of {self.detector} end in that period; its data runs from "
            f"{iso_time(first)} to {iso_time(last)}, and old data is kept by the hour or the day"
        )


def period(since: Moment, until: Moment, prefix: str = "") -> tuple[float, float]:
    """As POSIX times. Errors name the arguments with that `prefix`."""
    now = time.time()
    span = (
        _time(f"{prefix}since", since, now, -math.inf),
        _time(f"{prefix}until", until, now, math.inf),
    )
    if span[0] >= span[1]:
        raise InputError(f"{prefix}since {since} is not before {prefix}until {until}")
    return span


def _time(name: str, given: Moment, now: float, default: float) -> float:
    if given is None or isinstance(given, int | float):
        return default if given is None else given
    word = str(given).strip().upper()
    if word == "NOW":
        return now
    ago = re.fullmatch(r"-?([0-9]{1,9}(?:\.[0-9]*)?) ?([A-Z]+)(?: AGO)?", word)
    if ago and ago[2].lower() in _UNITS_S:
        return now - float(ago[1]) * _UNITS_S[ago[2].lower()]
    try:
        moment = datetime.fromisoformat(re.sub(r" ?UTC$", "Z", word))
        return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
    except ValueError:
        raise InputError(
            f"{name} {given!r} is not a time. Write it as 2026-03-01, 2026-03-01T14:30Z, "
            "or as how long ago: 30min, 12h, 7d"
        ) from None
