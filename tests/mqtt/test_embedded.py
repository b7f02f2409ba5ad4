import asyncio

from daq.messages import Message
from daq.mqtt import embedded, packets
from tests.lab import Subscriber, free_port, until


async def test_a_client_gets_no_retained_message_that_only_another_has_subscribed_to():
    """A brief client that leaves such messages unread resets its connection, and loses its own."""
    who = packets.Identity("brief", None, None, 60, Message("will", b""))
    async with embedded.broker(port := free_port()):
        watcher = await asyncio.to_thread(Subscriber, port)
        reader, writer = await asyncio.open_connection(embedded.HOST, port)
        try:
            await asyncio.to_thread(watcher.publish, "state", '{"n": 1}', True)
            await until(lambda: watcher.on("state"))
            writer.write(packets.connect(who, mqtt5=False))
            await reader.readexactly(4)
            writer.write(packets.subscribe("mca/lab/other", 1, mqtt5=False))
            assert (await reader.readexactly(5))[0] >> 4 == packets.Kind.SUBACK
            writer.write(packets.subscribe("mca/lab/#", 2, mqtt5=False))
            await reader.readuntil(b'{"n": 1}')
        finally:
            writer.close()
            await asyncio.to_thread(watcher.__exit__)
