"""The station's care of itself: its own alarms, and thinning the store."""

import asyncio
import logging
import time
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from daq.errors import InputError, OperationError
from daq.monitor.values import ALARM, CLEAR, WARNING, Alarm
from daq.station import messages
from daq.station.detector import log_alarm
from daq.store.records import Record

if TYPE_CHECKING:
    from daq.station.station import Station

log = logging.getLogger(__name__)

_ALL_CLEAR = {
    "disk": "The store is being written.",
    "overload": "Every interval gets its result.",
    "store-damaged": "The store is sound.",
}
STATION_KINDS = tuple(_ALL_CLEAR)

_BEAT_S = 0.5
_REVIEW_S = 5.0
_THIN_EVERY_S = 1.0


class Upkeep:
    def __init__(self, station: "Station") -> None:
        self.alarms: dict[str, Alarm] = {}
        self._station = station
        self._set_aside: Path | None = None
        self._lines_left = False

    async def run(self) -> None:
        self.after_batch(False)
        async with asyncio.TaskGroup() as group:
            group.create_task(self._beat())
            group.create_task(self._review())
            group.create_task(self._thin())

    def after_batch(self, lines_left: bool) -> None:
        self._lines_left |= lines_left
        ledger = self._station.ledger
        if ledger.store and ledger.store.set_aside != self._set_aside:
            self._set_aside = ledger.store.set_aside
            text = f"The store was damaged. It is kept as {self._set_aside}, and a new one begun."
            self._publish(Alarm("store-damaged", None, ALARM, False, time.time(), text))
            for detector in self._station.detectors.values():
                detector.save_soon()
        if ledger.problem:
            text = f"Nothing is being stored: {ledger.problem}. Results are still published."
            self._raise("disk", ALARM, text)
        else:
            self._clear("disk")

    def acknowledge(self, kind: str | None) -> None:
        for alarm in list(self.alarms.values()):
            if alarm.severity and not alarm.acknowledged and kind in (None, alarm.kind):
                if alarm.kind == "store-damaged":
                    # An event, not a condition: nothing else would ever end it.
                    self._clear(alarm.kind)
                else:
                    self._publish(replace(alarm, acknowledged=True, time=time.time()))

    def disown(self, kind: str) -> None:
        """The broker holds this alarm as raised. Clear it if an earlier run left it there."""
        if kind in _ALL_CLEAR and kind not in self.alarms:
            self._publish(Alarm(kind, None, CLEAR, False, time.time(), _ALL_CLEAR[kind]))

    async def _beat(self) -> None:
        loop = asyncio.get_running_loop()
        while True:
            due = loop.time() + _BEAT_S
            await asyncio.sleep(_BEAT_S)
            self._station.health.note_lateness(loop.time() - due)

    async def _review(self) -> None:
        station = self._station
        while True:
            await asyncio.sleep(_REVIEW_S)
            shortest_s = min(table.interval_s for table in station.config.detectors.values())
            share = station.health.review(shortest_s, self._is_raised("overload"))
            if share is None:
                self._clear("overload")
            else:
                text = (
                    f"The station cannot keep up and analyses less often: {share:.0%} of the "
                    "intervals got no result of their own. No counts are lost. Raise interval_s."
                )
                self._raise("overload", WARNING, text)
            if station.ledger.store is None:
                try:
                    await station.restart_from_store()
                except (InputError, OperationError) as error:
                    log.error("%s", error)
            elif station.ledger.problem:
                station.worker.submit()
            if self._lines_left:
                self._lines_left = False
                await station.clear_stale_topics()

    async def _thin(self) -> None:
        while True:
            # Small steps, so that results pass in between.
            more = await self._station.worker.call(self._station.ledger.thin)
            await asyncio.sleep(0.02 if more else _THIN_EVERY_S)

    def _is_raised(self, kind: str) -> bool:
        return kind in self.alarms and self.alarms[kind].severity > CLEAR

    def _raise(self, kind: str, severity: int, text: str) -> None:
        if not self._is_raised(kind):
            self._publish(Alarm(kind, None, severity, False, time.time(), text))

    def _clear(self, kind: str) -> None:
        if self._is_raised(kind):
            self._publish(Alarm(kind, None, CLEAR, False, time.time(), _ALL_CLEAR[kind]))

    def _publish(self, alarm: Alarm) -> None:
        self.alarms[alarm.kind] = alarm
        log_alarm("station", alarm)
        message = messages.alarm_message("", alarm)
        self._station.worker.submit(
            Record("", alarm.time, alarms=[alarm], alarm_messages=[message])
        )
