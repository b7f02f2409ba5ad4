import asyncio
import json

import pytest

from daq.config import load
from daq.daemon import running
from daq.errors import OperationError
from daq.messages import Message
from tests.lab import Mosquitto, Subscriber, simulated, until, write_config


def station_on(tmp_path, port, mqtt="", tables=None):
    return running(load(write_config(tmp_path, port, tables or simulated(), mqtt)))


async def test_a_retained_request_is_ignored_and_a_live_one_answered(
    tmp_path, mosquitto, subscriber
):
    subscriber.publish("request/pause", "{}", retain=True)
    async with station_on(tmp_path, mosquitto.port):
        await until(lambda: subscriber.on("detector/nai/peaks"))
        response = await asyncio.to_thread(subscriber.request, "status")
    assert response["data"]["detectors"]["nai"]["state"] == "acquiring"
    assert subscriber.on("response/pause") == []


async def test_commands_can_be_turned_off(tmp_path, mosquitto, subscriber):
    async with station_on(tmp_path, mosquitto.port, "commands = false") as station:
        await until(lambda: subscriber.on("detector/nai/peaks"))
        response = await asyncio.to_thread(subscriber.request, "pause")
        assert (response["status"], station.detectors["nai"].snapshot.state) == (
            "error",
            "acquiring",
        )


async def test_an_alarm_left_by_an_earlier_run_is_cleared(tmp_path, mosquitto, subscriber):
    subscriber.publish("alarm/disk", json.dumps({"severity": 2}), retain=True)
    async with station_on(tmp_path, mosquitto.port):
        await until(lambda: len(subscriber.on("alarm/disk")) == 2)
    assert subscriber.on("alarm/disk")[1]["severity"] == 0


async def test_a_broker_that_forgot_gets_states_and_alarms_again(tmp_path):
    tables = simulated(device='faults = [{ kind = "disconnect" }]')
    with Mosquitto(tmp_path) as broker:
        async with station_on(tmp_path, broker.port, tables=tables) as station:
            await until(lambda: list(station.snapshot().alarms()) and not station.outbox.depth)
            broker.stop()
            (tmp_path / "mosquitto.db").unlink()
            broker.start()
            with Subscriber(broker.port) as newcomer:
                await until(lambda: newcomer.on("detector/nai/alarm/offline"))
                assert newcomer.on("state", state="online")
                assert newcomer.on("detector/nai/state", state="offline")


async def test_a_batch_larger_than_the_socket_s_buffers_arrives_whole(
    tmp_path, mosquitto, subscriber
):
    async with station_on(tmp_path, mosquitto.port) as station:
        for number in range(20):
            payload = json.dumps({"number": number, "padding": "x" * 500_000}).encode()
            station.outbox.announce(Message("bulk", payload, retain=False))
        await until(lambda: len(subscriber.on("bulk")) == 20)
    assert [each["number"] for each in subscriber.on("bulk")] == list(range(20))


async def test_an_exchange_gets_its_own_reply_and_fails_with_the_broker(
    tmp_path, mosquitto, subscriber
):
    async with station_on(tmp_path, mosquitto.port) as station:
        await until(lambda: station.snapshot().broker_connected)

        def ask():
            exchange = station.exchange("ask", b'{"n": 2}', "reply", lambda reply: b"2" in reply)
            return asyncio.create_task(exchange)

        asking = ask()
        await until(lambda: subscriber.on("ask"))
        subscriber.publish("reply", b'{"n": 1}')
        subscriber.publish("reply", b'{"n": 2}')
        assert await asking == b'{"n": 2}'

        asking = ask()
        await until(lambda: len(subscriber.on("ask")) == 2)
        mosquitto.stop()
        with pytest.raises(OperationError, match="broker"):
            await asking
