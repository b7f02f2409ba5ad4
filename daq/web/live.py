"""`/api/live`: pushes what has changed over a WebSocket.

Nothing here runs while no browser is open, and nothing queues for a slow one: each frame is made
when the last has arrived, from the values of that moment.
"""

import asyncio
import contextlib
import time
from typing import Any

from aiohttp import WSCloseCode, WSMsgType, web

from daq.config.web import WebConfig
from daq.messages import alarm_change, encode
from daq.monitor.values import LineReading
from daq.station.view import DetectorSnapshot, StationView
from daq.web.requests import Refusal

_MOST_BROWSERS = 64
_FRAME_S = 0.5
_ROWS_A_TURN = 200
_STUCK_S = 30.0


class Live:
    def __init__(self, station: StationView, config: WebConfig) -> None:
        self._station, self._config = station, config
        self._browsers: set[web.WebSocketResponse] = set()
        self._rows: dict[str, tuple[DetectorSnapshot, int, bytes]] = {}
        """With the revision that made each, and `"name":{...}`, encoded once for all browsers."""
        self._head = b""
        self._revision = 0
        self._whole_revision = 0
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
        whole = seen < self._whole_revision
        rows = b",".join([row for _, made, row in self._rows.values() if whole or made > seen])
        return b'%s,"whole":%s,"detectors":{%s}}' % (self._head, encode(whole), rows)

    async def _refresh(self) -> None:
        now_s = asyncio.get_running_loop().time()
        if now_s < self._fresh_until_s:
            return
        self._revision += 1
        station, made = self._station.snapshot(), 0
        if list(station.detectors) != list(self._rows):
            self._whole_revision, self._rows = self._revision, {}
        for name, detector in station.detectors.items():
            before, revision, row = self._rows.get(name, (None, 0, b""))
            if detector is not before:
                member = encode({name: _summary(detector)})[1:-1]
                self._rows[name] = detector, revision if member == row else self._revision, member
                if (made := made + 1) % _ROWS_A_TURN == 0:
                    await asyncio.sleep(0)
        head = station.as_status(())
        del head["detectors"]
        head["scans"] = {
            name: {key: progress[key] for key in ("state", "time", "prompt", "scans_done")}
            for name, progress in head["scans"].items()
        }
        self._head = encode(head | {"now": time.time(), "commands": self._config.commands})[:-1]
        self._fresh_until_s = now_s + 0.8 * _FRAME_S


def _summary(detector: DetectorSnapshot) -> dict[str, Any]:
    """One row of the overview. Of the lines, it has the one that is nearest to its limit."""
    row: dict[str, Any] = {
        "state": detector.state,
        "condition": detector.condition,
        "reason": detector.status["reason"],
        "held": detector.held,
        "count": detector.count,
        "interval_s": detector.interval_s,
        "alarms": [alarm_change(alarm) for alarm in detector.alarms],
    }
    if window := detector.window:
        row["time"] = round(window.end, 3)
        row["rate_cps"] = round(window.rate_cps, 3)
        row["dead_percent"] = round(window.dead_percent, 2)
    if detector.readings:
        line = max(
            detector.readings.values(),
            key=lambda each: (each.name in detector.current, _trouble(each)),
        )
        row["line"] = {
            "name": line.name,
            "current": line.name in detector.current,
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
