"""Posts each change of an alarm to a URL, in order, until it is taken."""

import asyncio
import contextlib
import logging
import os
import time
from collections import deque
from collections.abc import AsyncIterator
from datetime import datetime
from urllib.parse import urlsplit
from urllib.request import getproxies, proxy_bypass

import aiohttp
from pydantic import TypeAdapter

from daq.alarms import SEVERITY_WORDS, Alarm
from daq.config.web import WebhookConfig, is_loopback
from daq.disk import save
from daq.errors import InputError, OperationError
from daq.messages import AlarmChange, alarm_change, encode
from daq.result import Result
from daq.station.view import StationView

log = logging.getLogger(__name__)

_MOST_WAITING = 5000
_ANSWER_S = 10.0
_FIRST_RETRY_S = 0.5
_LAST_RETRY_S = 60.0
_TRIES_IF_REFUSED = 3
_GIVE_UP_S = 86400.0
_FAREWELL_S = 1.0


class Notice(AlarmChange):
    """The body of a webhook."""

    station: str
    detector: str | None
    text: str


class Webhook:
    def __init__(self, station: StationView, config: WebhookConfig) -> None:
        self._station, self._format = station, config.format
        self._url, self._token = config.target()
        # The rest of the URL is often the secret, so only this is ever logged.
        self._host = urlsplit(self._url).hostname or ""
        table = station.snapshot().config.station
        self._name, self._file = table.name, table.data_dir / "webhook-backlog.json"
        self._waiting: deque[Notice] = deque(maxlen=_MOST_WAITING)
        self._saved: list[Notice] = []
        self._raised: dict[tuple[str | None, ...], int] = {}
        self._filled, self._emptied = asyncio.Event(), asyncio.Event()
        self._problem: str | None = None

    @contextlib.asynccontextmanager
    async def running(self) -> AsyncIterator[None]:
        with contextlib.suppress(OSError, ValueError):
            backlog = await asyncio.to_thread(self._file.read_bytes)
            self._saved = TypeAdapter(list[Notice]).validate_json(backlog)
        self._waiting += self._saved
        task = asyncio.create_task(self._run(), name="webhook")
        try:
            with self._station.listen(self._hear):
                yield
        finally:
            if self._waiting and self._problem is None:
                with contextlib.suppress(TimeoutError):
                    await asyncio.wait_for(self._emptied.wait(), _FAREWELL_S)
            task.cancel()
            await asyncio.wait([task])
            await self._save()

    def _hear(self, result: Result) -> None:
        for alarm in result.alarms:
            self._add(result.interval.detector or None, alarm)

    def _add(self, detector: str | None, alarm: Alarm) -> None:
        key, severity = (detector, alarm.kind, alarm.line), alarm.severity
        before = self._raised.pop(key, None)
        if severity:
            self._raised[key] = severity
            if alarm.acknowledged and before in (None, severity):
                return
        if len(self._waiting) == _MOST_WAITING:
            log.warning("webhook: more than %d alarms wait; the oldest are dropped", _MOST_WAITING)
        station, change = self._name, alarm_change(alarm)
        source = f"{station}/{detector}" if detector else station
        sentence = change["message"].removeprefix(f"{detector}: ")
        text = f"{SEVERITY_WORDS[severity].upper()} {source} {change['kind']}: {sentence}"
        self._waiting.append({**change, "station": station, "detector": detector, "text": text})
        self._emptied.clear()
        self._filled.set()

    async def _run(self) -> None:
        async with aiohttp.ClientSession(
            headers={"Authorization": f"Bearer {self._token}"} if self._token else None,
            timeout=aiohttp.ClientTimeout(total=_ANSWER_S),
            # With the environment comes ~/.netrc, whose login would clash with a token.
            trust_env=not (self._token or is_loopback(self._host)),
            proxy=self._proxy() if self._token else None,
        ) as client:
            while True:
                self._filled.clear()
                while self._waiting:
                    await self._deliver(client, notice := self._waiting[0])
                    if self._waiting[0] is notice:
                        self._waiting.popleft()
                self._emptied.set()
                await self._save()
                await self._filled.wait()

    def _proxy(self) -> str | None:
        if is_loopback(self._host) or proxy_bypass(self._host):
            return None
        return getproxies().get(urlsplit(self._url).scheme)

    async def _deliver(self, client: aiohttp.ClientSession, notice: Notice) -> None:
        delay_s, refusals = _FIRST_RETRY_S, 0
        raised_at = datetime.fromisoformat(
            notice.get("acknowledged_time", notice["time"])
        ).timestamp()
        while failure := await self._post(client, notice):
            problem, refused = failure
            refusals += refused
            if refusals == _TRIES_IF_REFUSED or time.time() > raised_at + _GIVE_UP_S:
                log.error("webhook: %s %s; not delivered: %s", self._host, problem, notice["text"])
                return
            if problem != self._problem:
                log.warning("webhook: %s %s; trying again", self._host, problem)
            self._problem = problem
            await self._save()
            await asyncio.sleep(delay_s)
            delay_s = min(2 * delay_s, _LAST_RETRY_S)
        if self._problem is not None:
            log.info("webhook: %s takes alarms again", self._host)
        self._problem = None

    async def _post(self, client: aiohttp.ClientSession, notice: Notice) -> tuple[str, bool] | None:
        """What went wrong, and whether it was a refusal. An error's own text may quote the URL."""
        if self._format == "text":
            body, kind = notice["text"].encode(), "text/plain; charset=utf-8"
        else:
            body, kind = encode(notice), "application/json"
        try:
            async with client.post(
                self._url, data=body, headers={"Content-Type": kind}, allow_redirects=False
            ) as response:
                status = response.status
        except TimeoutError:
            return f"gave no answer within {_ANSWER_S:g} s", False
        except aiohttp.ClientSSLError:
            return "cannot be reached over TLS, or its certificate is not trusted", False
        except OSError as error:
            why = os.strerror(error.errno) if error.errno and error.errno > 0 else "no such host"
            return f"cannot be reached ({why})", False
        except (aiohttp.ClientError, ValueError) as error:
            return f"failed ({type(error).__name__})", False
        if 200 <= status < 300:
            return None
        return f"answered HTTP {status}", status < 500 and status not in (408, 429)

    async def _save(self) -> None:
        """What could not be delivered outlasts a restart."""
        if (waiting := list(self._waiting)) == self._saved:
            return
        with contextlib.suppress(OSError, InputError, OperationError):
            if waiting:
                await asyncio.to_thread(save, self._file, encode(waiting))
            else:
                await asyncio.to_thread(self._file.unlink, missing_ok=True)
            self._saved = waiting
