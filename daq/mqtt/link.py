"""Keeps a station connected: drains its outbox, and takes requests."""

import asyncio
import contextlib
import json
import logging
import socket
from collections.abc import Callable, Coroutine, Sequence
from typing import Any

import aiomqtt

from daq import messages
from daq.config import Config
from daq.mqtt.client import Client
from daq.mqtt.session import Session
from daq.station.view import StationView
from daq.store.outbox import Outbox

log = logging.getLogger(__name__)

Extension = Callable[[Session], Coroutine[Any, Any, None]]
"""Runs for as long as each connection lasts."""

_FIRST_RETRY_S = 0.1
_LAST_RETRY_S = 3.0
_ANSWER_S = 10.0
_FAREWELL_S = 2.0
_MOST_REQUESTS = 256


class Link:
    def __init__(
        self, station: StationView, outbox: Outbox, config: Config, extensions: Sequence[Extension]
    ) -> None:
        """Raises InputError if the password or a certificate cannot be read."""
        self._station, self._outbox, self._extensions = station, outbox, extensions
        self._config, self._name = config.mqtt, config.station.name
        self._password, self._tls = config.mqtt.password(), config.mqtt.tls_context()
        self._address = f"{config.mqtt.host}:{config.mqtt.broker_port}"
        self._prefix = f"mca/{self._name}/"
        self._session: Session | None = None
        self._requests: set[asyncio.Task[None]] = set()
        self._problem: str | None = None
        self._tried = asyncio.Event()

    async def __aenter__(self) -> "Link":
        self._task = asyncio.create_task(self._run(), name="mqtt")
        return self

    async def __aexit__(self, *_: object) -> None:
        if (session := self._session) is not None:
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(_FAREWELL_S):
                    await self._outbox.drain()
            # A clean disconnection sends no will.
            with contextlib.suppress(TimeoutError, aiomqtt.MqttError):
                async with asyncio.timeout(_FAREWELL_S):
                    await session.publish([messages.station_state("offline")])
        tasks = [self._task, *self._requests]
        while pending := [task for task in tasks if task.cancel()]:
            await asyncio.wait(pending, timeout=0.5)

    async def first_attempt(self, patience_s: float) -> None:
        """Wait a little for it, so that `online` comes before any result or scan."""
        with contextlib.suppress(TimeoutError):
            await asyncio.wait_for(self._tried.wait(), patience_s)

    async def _run(self) -> None:
        delay_s = _FIRST_RETRY_S
        task, loop = asyncio.current_task(), asyncio.get_running_loop()
        # The client turns a cancellation into an error of its own if the broker is silent.
        while task and not task.cancelling():
            began_s = loop.time()
            try:
                await self._connect_and_serve()
            except* (aiomqtt.MqttError, OSError) as errors:
                self._note(_first(errors))
            except* Exception:
                log.exception("the connection to the broker failed")
            self._tried.set()
            lasted = loop.time() - began_s > _LAST_RETRY_S
            delay_s = _FIRST_RETRY_S if lasted else min(2 * delay_s, _LAST_RETRY_S)
            await asyncio.sleep(delay_s)

    async def _connect_and_serve(self) -> None:
        async with self._new_client() as client, asyncio.TaskGroup() as group:
            session = Session(client, self._prefix)
            group.create_task(session.receive())
            await session.subscribe(f"{self._prefix}alarm/+", self._on_own_alarm)
            await session.subscribe(f"{self._prefix}request/#", self._on_request)
            await session.publish([messages.station_state("online")])
            for extension in self._extensions:
                group.create_task(extension(session))

            log.info("connected to the broker at %s", self._address)
            self._session, self._problem = session, None
            self._tried.set()
            try:
                with self._station.connected(session.exchange):
                    while True:
                        await session.publish(await self._outbox.next_batch())
                        self._outbox.confirm()
            finally:
                self._session = None

    def _new_client(self) -> Client:
        """A client that was used before would deliver, later, publishes that had failed."""
        config, will = self._config, messages.station_state("offline")
        client = Client(
            config.host,
            config.broker_port,
            username=config.username,
            password=self._password,
            tls_context=self._tls,
            # Always the same, so that the broker ends a dead session before this one begins.
            identifier=f"mca-daq-{self._name}",
            will=aiomqtt.Will(self._prefix + will.topic, will.payload, qos=1, retain=True),
            keepalive=config.keepalive_s,
            timeout=_ANSWER_S,
            max_queued_incoming_messages=4 * _MOST_REQUESTS,
            socket_options=[(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)],
        )
        client.pending_calls_threshold = 1 << 16
        return client

    def _note(self, error: BaseException) -> None:
        """Say what is wrong once, however long it lasts."""
        problem = _explained(error)
        if self._problem is None or (problem != self._problem and _needs_a_person(problem)):
            log.warning(
                "no connection to the broker at %s: %s. Results are kept, and sent when it is back",
                self._address,
                problem,
            )
        self._problem = problem

    def _on_own_alarm(self, message: aiomqtt.Message) -> None:
        with contextlib.suppress(ValueError, LookupError, TypeError, RecursionError):
            if json.loads(message.payload)["severity"]:
                self._station.disown(message.topic.value.rpartition("/")[2])

    def _on_request(self, message: aiomqtt.Message) -> None:
        verb = message.topic.value[len(f"{self._prefix}request/") :]
        if message.retain or not verb or len(verb) > 200:
            return
        if len(self._requests) >= _MOST_REQUESTS:
            log.warning("too many requests at once; some are ignored")
            return
        self._requests.add(task := asyncio.create_task(self._answer(verb, message.payload)))
        task.add_done_callback(self._requests.discard)

    async def _answer(self, verb: str, request: bytes) -> None:
        refusal = None if self._config.commands else "commands over MQTT are turned off"
        response = await self._station.commands.respond(verb, request, refusal)
        self._outbox.announce(messages.response_message(verb, response))


def _first(error: BaseException) -> BaseException:
    return _first(error.exceptions[0]) if isinstance(error, BaseExceptionGroup) else error


def _explained(error: BaseException) -> str:
    text = str(error)
    if "Not authorized" in text or "Bad user name" in text:
        return "it refused the login; check username and the password"
    if "CERTIFICATE_VERIFY_FAILED" in text:
        why = text.partition("verify failed: ")[2].partition(" (_ssl")[0].rstrip(".")
        return f"its certificate is not trusted ({why}); check ca_file and host"
    if "Disconnected during" in text or "Could not publish" in text:
        return "the connection was lost"
    if "timed out" in text:
        return "it does not answer; check the port, and whether it expects TLS"
    return text.partition("] ")[2] or text or type(error).__name__


def _needs_a_person(problem: str) -> bool:
    return "; check" in problem
