"""Commands that arrive over MQTT, and their responses."""

import asyncio
import json
import logging

from daq import messages
from daq.messages import Message
from daq.mqtt.client import size
from daq.station.view import StationView
from daq.store.outbox import Outbox

log = logging.getLogger(__name__)

_MOST_AT_ONCE = 256


class Requests:
    def __init__(self, station: StationView, outbox: Outbox, prefix: str, obeyed: bool) -> None:
        self.tasks: set[asyncio.Task[None]] = set()
        self._station, self._outbox, self._prefix = station, outbox, prefix
        self._refusal = None if obeyed else "commands over MQTT are turned off"

    def receive(self, message: Message) -> None:
        verb = message.topic[len(f"{self._prefix}request/") :]
        if message.retain or not verb or len(verb) > 200:
            return
        if len(self.tasks) >= _MOST_AT_ONCE:
            log.warning("too many requests at once; some are ignored")
            return
        self.tasks.add(task := asyncio.create_task(self._answer(verb, message.payload)))
        task.add_done_callback(self.tasks.discard)

    def too_large(self, response: Message) -> None:
        """A response is of use only now, so the asker gets a short error in its place."""
        if (original := json.loads(response.payload))["status"] != "ok":
            return
        error = (
            f"the command was carried out, but its response of {size(response):,} bytes is too "
            "large for the broker; use HTTP or `mca-daq send`"
        )
        short = messages.Response(schema=1, status="error", error=error, refused=False)
        if "transaction" in original:
            short["transaction"] = original["transaction"]
        verb = response.topic.removeprefix(f"{self._prefix}response/")
        self._outbox.announce(messages.response_message(verb, short))

    async def _answer(self, verb: str, request: bytes) -> None:
        response = await self._station.commands.respond(verb, request, self._refusal)
        self._outbox.announce(messages.response_message(verb, response))
