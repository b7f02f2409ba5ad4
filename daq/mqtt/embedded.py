"""A broker inside the daemon, on loopback, for the demo and a single bench."""

import asyncio
import contextlib
import logging
from collections.abc import AsyncIterator
from typing import Any

from amqtt.broker import Broker
from amqtt.errors import BrokerError

from daq.errors import OperationError

HOST = "127.0.0.1"

_SHUTDOWN_S = 2.0


class _Broker(Broker):  # type: ignore[misc]
    async def _publish_retained_messages_for_subscription(
        self, subscription: tuple[str, int], session: Any
    ) -> None:
        """amqtt calls this for a new client with everyone's subscriptions. A brief client leaves
        those messages unread, which resets its connection and loses what it has published."""
        holders = self.subscriptions.get(subscription[0], ())
        if any(holder.client_id == session.client_id for holder, _ in holders):
            await super()._publish_retained_messages_for_subscription(subscription, session)


@contextlib.asynccontextmanager
async def broker(port: int) -> AsyncIterator[None]:
    # It logs a traceback for routine events, such as a client that tries MQTT 5 first.
    for name in ("amqtt", "transitions"):
        logging.getLogger(name).setLevel(logging.CRITICAL + 1)
    server = _Broker(
        {
            "listeners": {"default": {"type": "tcp", "bind": f"{HOST}:{port}"}},
            "plugins": {
                "amqtt.plugins.authentication.AnonymousAuthPlugin": {"allow_anonymous": True}
            },
        }
    )
    try:
        await server.start()
    except BrokerError as error:
        why = str(error).rpartition(": ")[2]
        raise OperationError(
            f"the embedded broker cannot listen on port {port}: {why}. To use a broker that is "
            "there, add an [mqtt] table; or set embedded = true and another port in it"
        ) from None
    try:
        yield
    finally:
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(_SHUTDOWN_S):
                await server.shutdown()
