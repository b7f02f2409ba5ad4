"""What publishing costs: python -m bench.link

CPU time for a message of 1 kB from the outbox to Mosquitto's acknowledgement, beside paho alone.
"""

import asyncio
import tempfile
import time
from pathlib import Path

import paho.mqtt.client as paho

from bench.verdict import verdict
from daq.config import load
from daq.messages import Message
from daq.mqtt.link import Link
from daq.station.station import Station
from daq.store.outbox import Entry, Priority
from tests.lab import Mosquitto, simulated, write_config

MESSAGES = [Message(f"detector/d{n}/peaks", b"x" * 1000) for n in range(4000)]
ROUNDS = 5


async def ours_s(config):
    station, costs = Station(config), []
    async with Link(station, station.outbox, config, []) as link:
        await link.first_attempt(10)
        for _ in range(ROUNDS):
            began = time.process_time()
            station.outbox.add(Entry(Priority.ROUTINE, None, [each]) for each in MESSAGES)
            await station.outbox.drain()
            costs.append(time.process_time() - began)
    await station.close()
    return min(costs)


def paho_s(port):
    client, costs = paho.Client(paho.CallbackAPIVersion.VERSION2, protocol=paho.MQTTv5), []
    client.max_inflight_messages = 0
    client.connect("127.0.0.1", port)
    while not client.is_connected():
        client.loop()
    for _ in range(ROUNDS):
        began = time.process_time()
        for first in range(0, len(MESSAGES), 20):
            sent = [client.publish(m.topic, m.payload, 1, True) for m in MESSAGES[first:][:20]]
            while not sent[-1].is_published():
                client.loop()
        costs.append(time.process_time() - began)
    client.disconnect()
    return min(costs)


def main():
    settings = "allow_anonymous true\nset_tcp_nodelay true"
    with tempfile.TemporaryDirectory() as name, Mosquitto(Path(name), settings) as broker:
        ours = asyncio.run(ours_s(load(write_config(Path(name), broker.port, simulated()))))
        alone = paho_s(broker.port)
    ours, alone = (1e6 * each / len(MESSAGES) for each in (ours, alone))
    verdict({f"{ours:.0f} µs, where paho's client alone needs {alone:.0f} µs": ours <= alone / 2})


if __name__ == "__main__":
    main()
