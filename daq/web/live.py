"""`/api/live`: pushes what has changed over a WebSocket.

Nothing here runs while no browser is open, and nothing queues for a slow one: each frame is made
when the last has arrived, from the values of that moment.
"""

import asyncio
import contextlib
import time
from dataclasses import dataclass
from typing import Any

from aiohttp import WSCloseCode, WSMsgType, web

from daq.config.web import WebConfig
from daq.monitor import LineReading
from daq.station import status
from daq.station.detector import Detector
from daq.station.messages import alarm_change, encode
from daq.station.station import Station
from daq.web.replies import Refusal

_MOST_BROWSERS = 64
_FRAME_S = 0.5
_ROWS_A_TURN = 200
_STUCK_S = 30.0


@dataclass(frozen=True, slots=True)
class _Row:
    source: object
    revision: int
    member: bytes
    """`"name":{...}`, encoded once for all browsers."""


class Live:
    def __init__(self, station: Station, config: WebConfig) -> None:
        self._station, self._config = station, config
        self._browsers: set[web.WebSocketResponse] = set()
        self._rows: dict[str, _Row] = {}
        self._head = b""
        self._revision = 0
        self._roster: dict[str, Detector] | None = None
        self._roster_revision = 0
        self._fresh_until_s = 0.0
        self._refreshing = asyncio.Lock()

    async def follow(self, request: web.Request) -> web.WebSocketResponse:
        socket = web.WebSocketResponse(
            compress=False, autoping=False, max_msg_size=1024, timeout=0.25
        )
        if not socket.can_prepare(request):
            raise Refusal(400, "this is a WebSocket; /api/status answers plain requests")
        if len(self._browsers) >= _MOST_BROWSERS:
            raise Refusal(503, f"the limit is {_MOST_BROWSERS} live connections")
        self._browsers.add(socket)
        try:
            await socket.prepare(request)
            async with asyncio.TaskGroup() as group:
                arrived = asyncio.Event()
                pushing = group.create_task(self._push(request, socket, arrived))
                async for message in socket:
                    if message.type is WSMsgType.PONG:
                        arrived.set()
                    elif message.type is WSMsgType.PING:
                        with contextlib.suppress(ConnectionError):
                            await socket.pong(message.data)
                pushing.cancel()
        finally:
            self._browsers.discard(socket)
            if not self._browsers:
                self._roster = None
        return socket

    async def close(self, _: web.Application) -> None:
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(0.5):
                await asyncio.gather(
                    *(s.close(code=WSCloseCode.GOING_AWAY) for s in self._browsers)
                )

    async def _push(
        self, request: web.Request, socket: web.WebSocketResponse, arrived: asyncio.Event
    ) -> None:
        seen = 0
        try:
            while True:
                async with self._refreshing:
                    await self._refresh()
                    frame, seen = self._frame(seen), self._revision
                async with asyncio.timeout(_STUCK_S):
                    await socket.send_frame(frame, WSMsgType.TEXT)
                    # Else old frames would wait in the network's buffers, and look live later.
                    arrived.clear()
                    await socket.ping()
                    await arrived.wait()
                await asyncio.sleep(_FRAME_S)
        except (TimeoutError, ConnectionError):
            if request.transport:
                request.transport.abort()

    def _frame(self, seen: int) -> bytes:
        whole = seen < self._roster_revision
        rows = b",".join(
            [row.member for row in self._rows.values() if whole or row.revision > seen]
        )
        return b'%s,"whole":%s,"detectors":{%s}}' % (self._head, encode(whole), rows)

    async def _refresh(self) -> None:
        station, now_s = self._station, asyncio.get_running_loop().time()
        if now_s < self._fresh_until_s:
            return
        self._revision += 1
        detectors, made = station.detectors, 0
        if detectors is not self._roster:
            self._roster, self._roster_revision, self._rows = detectors, self._revision, {}
        for name, detector in detectors.items():
            seq = detector.result.payload["seq"] if detector.result else None
            source = seq, detector.status, detector.watch, station.commands.counting.progress(name)
            if name not in self._rows or self._rows[name].source != source:
                member = encode({name: _summary(detector) | {"count": source[-1]}})[1:-1]
                self._rows[name] = _Row(source, self._revision, member)
                if (made := made + 1) % _ROWS_A_TURN == 0:
                    await asyncio.sleep(0)
        head = status.of_station(station, ())
        del head["detectors"]
        head["scans"] = {
            name: {key: progress[key] for key in ("state", "time", "prompt")}
            for name, progress in head["scans"].items()
        }
        self._head = encode(head | {"now": time.time(), "commands": self._config.commands})[:-1]
        self._fresh_until_s = now_s + 0.8 * _FRAME_S


def _summary(detector: Detector) -> dict[str, Any]:
    """One row of the overview. Of the lines, it has the one that is nearest to its limit."""
    result = detector.result
    row: dict[str, Any] = {
        "state": detector.state,
        "reason": detector.status["reason"],
        "held": detector.watch.held,
        "interval_s": detector.config.interval_s,
        "alarms": [alarm_change(alarm) for alarm in detector.watch.alarms],
    }
    if result is not None:
        row["time"] = round(result.window.end, 3)
        row["rate_cps"] = round(result.payload["rate_cps"], 3)
        row["dead_percent"] = round(result.payload["dead_percent"], 2)
    if detector.lines:
        line = max(detector.lines.values(), key=_trouble)
        row["line"] = {
            "name": line.name,
            "drift_percent": round(line.drift_percent, 6),
            "drift_percent_err": round(line.drift_percent_err, 6),
            "warn_percent": round(line.warn_percent, 6),
            "alarm_percent": round(line.alarm_percent, 6),
        }
    return row


def _trouble(line: LineReading) -> tuple[int, int]:
    """In coarse steps, so that noise does not swap the line that is shown."""
    sure_percent = max(abs(line.drift_percent) - 2 * line.drift_percent_err, 0)
    return line.severity, int(4 * sure_percent / line.alarm_percent)
