"""Keeps a station connected: drains its outbox, and says when it cannot."""

import asyncio
import contextlib
import json
import logging
from collections import deque
from collections.abc import Callable, Coroutine, Sequence
from typing import Any

from daq import messages
from daq.alarms import ALARM, CLEAR, WARNING
from daq.config import Config
from daq.messages import Message
from daq.mqtt import causes
from daq.mqtt.client import TOO_LARGE, Client, Login, UnwelcomeError
from daq.mqtt.courier import CUTS_OFF, Courier
from daq.mqtt.packets import Identity
from daq.mqtt.requests import Requests
from daq.mqtt.session import Session
from daq.station.view import StationView
from daq.store.outbox import Outbox

log = logging.getLogger(__name__)

Extension = Callable[[Session], Coroutine[Any, Any, None]]
"""Runs for as long as each connection lasts."""

_FIRST_RETRY_S = 0.1
_LAST_RETRY_S = 3.0
_AWAY_S = 600.0
_ECHO_S = 5.0
_ECHO_AGAIN_S = 60.0
_FAREWELL_S = 2.0
_MOST_CUT_SHORT = 4
_ONLINE, _OFFLINE = messages.station_state("online"), messages.station_state("offline")


class _MendedError(Exception):
    """The broker takes what it had refused. A new connection says everything again."""


class Link:
    def __init__(
        self, station: StationView, outbox: Outbox, config: Config, extensions: Sequence[Extension]
    ) -> None:
        """Raises InputError if the password or a certificate cannot be read."""
        self._station, self._outbox, self._extensions = station, outbox, extensions
        self._config, self._name = config.mqtt, config.station.name
        self._sensor_topics = config.sensor_topics
        self._address = f"{config.mqtt.host}:{config.mqtt.broker_port}"
        self._prefix = f"mca/{self._name}/"
        identity = Identity(
            # Always the same, so that the broker ends a dead session before this one begins.
            f"mca-daq-{self._name}",
            config.mqtt.username,
            config.mqtt.password(),
            config.mqtt.keepalive_s,
            self._whole(_OFFLINE),
        )
        self._login = Login(
            config.mqtt.host, config.mqtt.broker_port, config.mqtt.tls_context(), identity
        )
        self._courier = Courier(self._on_refusal)
        self._unsent: deque[Message] = deque()
        """Of the outbox's present batch."""
        self._missed = False
        """Some of that batch may not have got through."""
        self._proven = asyncio.Event()
        """This broker says what it refuses, or has been seen to pass a message on."""
        self._spoke_mqtt5 = False
        self._cut_short = 0
        """Connections in a row that ended before they were of use."""
        self._session: Session | None = None
        self._requests = Requests(station, outbox, self._prefix, config.mqtt.commands)
        self._problem: str | None = None
        self._away_since_s = 0.0
        self._tried = asyncio.Event()

    async def __aenter__(self) -> "Link":
        self._outbox.rewind()
        self._task = asyncio.create_task(self._run(), name="mqtt")
        return self

    async def __aexit__(self, *_: object) -> None:
        if (session := self._session) is not None:
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(_FAREWELL_S):
                    await self._outbox.drain()
            # A clean disconnection sends no will.
            with contextlib.suppress(OSError):
                async with asyncio.timeout(_FAREWELL_S):
                    await session.retain(self._prefix + _OFFLINE.topic, _OFFLINE.payload)
        tasks = [self._task, *self._requests.tasks]
        while pending := [task for task in tasks if task.cancel()]:
            await asyncio.wait(pending, timeout=0.5)

    async def first_attempt(self, patience_s: float) -> None:
        """Wait a little for it, so that `online` comes before any result or scan."""
        await _happens(self._tried, patience_s)

    # Connecting

    async def _run(self) -> None:
        delay_s = _FIRST_RETRY_S
        task, loop = asyncio.current_task(), asyncio.get_running_loop()
        # A task group loses a cancellation that meets an error of its own.
        while task and not task.cancelling():
            began_s = loop.time()
            try:
                with contextlib.closing(await self._connect()) as client:
                    await self._serve(client)
            except* _MendedError:
                self._courier = Courier(self._on_refusal)
                self._unsent.clear()
                self._outbox.rewind()
            except* OSError as errors:
                self._note(errors.exceptions[0])
            except* Exception:
                log.exception("the connection to the broker failed")
            self._tried.set()
            lasted = loop.time() - began_s > _LAST_RETRY_S
            delay_s = _FIRST_RETRY_S if lasted else min(2 * delay_s, _LAST_RETRY_S)
            await asyncio.sleep(delay_s)

    async def _connect(self) -> Client:
        """With MQTT 5 where it can, in which a broker must say what it refuses."""
        if self._config.embedded:
            return await self._open(mqtt5=False)
        try:
            client = await self._open(mqtt5=True)
        except UnwelcomeError as error:
            if str(error) != "Unsupported protocol version":
                raise
        except (ConnectionError, TimeoutError) as error:
            # Some older brokers just hang up, as does one that is going down.
            if self._spoke_mqtt5 or isinstance(error, ConnectionRefusedError):
                raise
        else:
            self._spoke_mqtt5 = True
            return client
        return await self._open(mqtt5=False)

    async def _open(self, mqtt5: bool) -> Client:
        """A client that was used before would deliver, later, publishes that had failed."""
        client = Client(self._login, mqtt5)
        try:
            await client.connect()
        except BaseException:
            if not mqtt5 or self._spoke_mqtt5:
                self._cut_short = 0
            client.close()
            raise
        return client

    def _note(self, error: BaseException) -> None:
        """Say what is wrong once, however long it lasts."""
        problem, needs_a_person = causes.of_no_connection(error)
        if self._cut_short > _MOST_CUT_SHORT:
            problem, needs_a_person = causes.CUT_SHORT, True
        now_s = asyncio.get_running_loop().time()
        if self._problem is None:
            self._away_since_s = now_s
        if needs_a_person or now_s - self._away_since_s > _AWAY_S:
            severity = ALARM if needs_a_person else WARNING
            self._report(severity, f"cannot be used: {problem}")
        elif self._problem is None:
            log.warning(
                "no connection to the broker at %s: %s. Results are kept, and sent when it is back",
                self._address,
                problem,
            )
        self._problem = problem

    # Sending

    async def _serve(self, client: Client) -> None:
        self._cut_short += 1
        async with asyncio.TaskGroup() as group:
            session = Session(client, self._courier, self._prefix)
            group.create_task(session.run())
            await session.subscribe(f"{self._prefix}alarm/+", self._on_own_alarm)
            await session.subscribe(f"{self._prefix}request/#", self._requests.receive)
            for topic in self._sensor_topics:
                await session.subscribe(topic, self._on_sensor)
            await self._greet(client, session)
            group.create_task(self._try_again(client, session))
            for extension in self._extensions:
                group.create_task(extension(session))

            log.info("connected to the broker at %s", self._address)
            self._session, self._problem, self._cut_short = session, None, 0
            self._tried.set()
            try:
                with self._station.connected(session.exchange):
                    while True:
                        await self._send_batch(client)
            finally:
                self._session = None

    async def _greet(self, client: Client, session: Session) -> None:
        self._proven.clear()
        if client.mqtt5 or self._config.embedded:
            self._proven.set()
        else:
            await session.subscribe(self._prefix + _ONLINE.topic, self._on_echo)
        await session.retain(self._prefix + _ONLINE.topic, _ONLINE.payload)
        proven = await _happens(self._proven, _ECHO_S)
        if proven and not self._courier.refused and self._outbox.keeps:
            raise _MendedError
        self._review()

    async def _try_again(self, client: Client, session: Session) -> None:
        if self._proven.is_set():
            await self._courier.until_mended(client)
        while not await _happens(self._proven, _ECHO_AGAIN_S):
            await session.retain(self._prefix + _ONLINE.topic, _ONLINE.payload)
        raise _MendedError

    async def _send_batch(self, client: Client) -> None:
        if not self._unsent:
            batch = await self._outbox.next_batch(self._courier.round_bytes)
            self._unsent += map(self._whole, batch)
            self._missed = False
            for message in batch:
                if message.topic.startswith("alarm/"):
                    self._on_own_alarm(message)
        self._missed |= not self._proven.is_set()
        await self._courier.send(client, self._unsent)
        self._outbox.confirm(delivered=not self._missed)

    def _whole(self, message: Message) -> Message:
        return Message(self._prefix + message.topic, message.payload, message.retain)

    def _on_sensor(self, message: Message) -> None:
        self._station.hear_sensor(message.topic, message.payload, message.retain)

    def _on_echo(self, message: Message) -> None:
        if not message.retain and message.payload == _ONLINE.payload:
            self._proven.set()

    def _on_refusal(self, message: Message, why: str) -> bool:
        if message.topic.startswith(f"{self._prefix}response/"):
            log.warning("a response is dropped: the broker %s", self._cause(message, why))
            if why in (TOO_LARGE, CUTS_OFF):
                self._requests.too_large(message)
            return False
        self._missed |= message.topic.startswith(self._prefix)
        if message.topic not in self._courier.refused:
            asyncio.get_running_loop().call_soon(self._review)
        return True

    def _review(self) -> None:
        """Of a broker that is connected."""
        refused = self._courier.refused
        own = (each for topic, each in refused.items() if topic.startswith(self._prefix))
        if first := next(own, None):
            self._report(ALARM, self._cause(*first))
        elif not self._proven.is_set():
            self._report(WARNING, causes.UNPROVEN.format(prefix=self._prefix))
        elif first := next(iter(refused.values()), None):
            self._report(WARNING, self._cause(*first))
        else:
            self._station.report_broker(CLEAR, "")

    def _cause(self, message: Message, why: str) -> str:
        return causes.of_refusal(message, why, self._name, self._config.username)

    def _report(self, severity: int, trouble: str) -> None:
        text = f"The broker at {self._address} {trouble}. What it has not taken is kept."
        self._station.report_broker(severity, text)

    def _on_own_alarm(self, message: Message) -> None:
        with contextlib.suppress(ValueError, LookupError, TypeError, RecursionError):
            if json.loads(message.payload)["severity"]:
                self._station.disown(message.topic.rpartition("/")[2])


async def _happens(event: asyncio.Event, within_s: float) -> bool:
    with contextlib.suppress(TimeoutError):
        async with asyncio.timeout(within_s):
            await event.wait()
    return event.is_set()
