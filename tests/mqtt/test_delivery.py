"""Brokers that deny or limit, and links that are slow."""

import asyncio
import json
import re

import pytest

from daq.config import load
from daq.daemon import running
from daq.messages import Message
from daq.mqtt import link
from tests.lab import Mosquitto, Subscriber, free_port, simulated, until, write_config
from tests.mqtt.parts import Relay

PEAKS = "detector/nai/peaks"
READER = "user reader\ntopic readwrite #\n"
BOTH_PROTOCOLS = pytest.mark.parametrize("mqtt5", [True, False], ids=["5", "3.1.1"])


def station_on(folder, port, mqtt="", tables=None):
    return running(load(write_config(folder, port, tables or simulated(), mqtt)))


def trouble(station):
    return next((a for a in station.snapshot().own_alarms if a.kind == "broker"), None)


def numbers(subscriber, topic=PEAKS):
    """Each `seq` in the order of its first arrival."""
    return list(dict.fromkeys(each["seq"] for each in subscriber.on(topic)))


def is_whole(found):
    return found == list(range(1, len(found) + 1))


# Debian's Mosquitto hangs up after each refusal where its queues have no bound.
@pytest.fixture(params=[1000, 0], ids=["stays", "may hang up"])
def guarded(tmp_path, request):
    """A broker whose rules for clients with no username can be set, and one who hears all."""
    queues = f"max_queued_messages {request.param}"
    (acl := tmp_path / "acl").write_text(READER)
    with (
        Mosquitto(tmp_path, f"allow_anonymous true\nacl_file {acl}\n{queues}") as broker,
        Subscriber(broker.port, prepare=lambda client: client.username_pw_set("reader")) as reader,
    ):

        def allow(*rules):
            acl.write_text("".join(f"topic {rule}\n" for rule in rules) + READER)
            broker.reload()

        yield broker, allow, reader


async def test_what_is_denied_is_kept_and_follows_in_order_once_allowed(tmp_path, guarded):
    broker, allow, reader = guarded
    async with station_on(tmp_path, broker.port) as station:
        await until(lambda: trouble(station) and station.snapshot().outbox_depth > 10)
        assert trouble(station).severity == 2
        assert "denies mca/lab/state" in trouble(station).message
        allow("readwrite mca/lab/#")
        await until(lambda: len(numbers(reader)) > 20 and not station.snapshot().outbox_depth)
        await until(lambda: reader.on("alarm/broker", severity=0))
        assert not trouble(station)
    assert is_whole(numbers(reader))


async def test_a_denied_backlog_outlasts_a_restart_and_its_alarm_does_not(tmp_path, guarded):
    broker, allow, reader = guarded
    async with station_on(tmp_path, broker.port) as station:
        await until(lambda: station.snapshot().outbox_depth > 10)
    allow("write mca/lab/#")
    async with station_on(tmp_path, broker.port):
        await until(lambda: len(numbers(reader)) > 20 and reader.on("alarm/broker", severity=0))
    assert is_whole(numbers(reader))
    assert reader.on("alarm/broker")[-1]["severity"] == 0


async def test_rules_that_tighten_later_hold_back_only_what_they_deny(tmp_path, guarded):
    broker, allow, reader = guarded
    allow("readwrite mca/lab/#")
    other = "detector/other/peaks"
    async with station_on(tmp_path, broker.port, "", simulated() + simulated("other")) as station:
        await until(lambda: numbers(reader) and not trouble(station))
        allow("readwrite mca/lab/#", "deny mca/lab/detector/nai/#")
        await until(lambda: reader.on("alarm/broker", severity=2))
        assert "denies mca/lab/detector/nai/" in trouble(station).message
        so_far = len(numbers(reader, other))
        await until(lambda: len(numbers(reader, other)) > so_far + 10)
        allow("readwrite mca/lab/#")
        await until(lambda: len(numbers(reader)) > so_far + 15)
    assert is_whole(numbers(reader)) and is_whole(numbers(reader, other))


async def test_a_login_that_may_only_write_works_with_no_alarm(tmp_path, guarded):
    broker, allow, reader = guarded
    allow("write mca/lab/#")
    async with station_on(tmp_path, broker.port) as station:
        await until(lambda: len(numbers(reader)) > 10 and not station.snapshot().outbox_depth)
    assert is_whole(numbers(reader))
    assert not reader.on("alarm/broker")


@pytest.mark.parametrize("rules", [(), ("write mca/lab/#",)], ids=["denied", "write only"])
async def test_with_mqtt_3_nothing_counts_as_delivered_without_an_echo(
    tmp_path, guarded, monkeypatch, rules
):
    monkeypatch.setattr(link, "_ECHO_S", 0.3)
    monkeypatch.setattr(link, "_ECHO_AGAIN_S", 0.3)
    broker, allow, reader = guarded
    allow(*rules)
    with Relay(broker.port, mqtt5=False) as old:
        async with station_on(tmp_path, old.port) as station:
            await until(lambda: trouble(station) and station.snapshot().outbox_depth > 10)
            assert re.search(r"MQTT 3\.1\.1|hangs up", trouble(station).message)
            await until(lambda: bool(numbers(reader)) == bool(rules))
            allow("readwrite mca/lab/#")
            await until(lambda: len(numbers(reader)) > 20 and not station.snapshot().outbox_depth)
            await until(lambda: not trouble(station))
    assert is_whole(sorted(numbers(reader)))


@BOTH_PROTOCOLS
async def test_a_response_that_is_too_large_becomes_an_error_and_blocks_nothing(tmp_path, mqtt5):
    with (
        Mosquitto(tmp_path, "allow_anonymous true\nmax_packet_size 8000") as broker,
        Relay(broker.port, mqtt5=mqtt5) as relay,
        Subscriber(broker.port) as reader,
    ):
        async with station_on(
            tmp_path, relay.port, "", simulated(device="channels = 8192")
        ) as station:
            await until(lambda: numbers(reader))
            response = await asyncio.to_thread(reader.request, "spectrum")
            assert response["status"] == "error" and "too large" in response["error"]
            so_far = len(numbers(reader))
            await until(lambda: len(numbers(reader)) > so_far + 5 and not station.outbox.depth)
            assert not trouble(station)
    assert is_whole(numbers(reader))


@pytest.mark.parametrize(
    ("limit", "mqtt5"),
    [("max_packet_size", True), ("message_size_limit", True), ("max_packet_size", False)],
)
async def test_results_that_are_too_large_are_kept_and_the_rest_goes_on(tmp_path, limit, mqtt5):
    tables = simulated(more="lines.cs137.channel = 226")
    with (
        Mosquitto(tmp_path, f"allow_anonymous true\n{limit} 600") as broker,
        Relay(broker.port, mqtt5=mqtt5) as relay,
        Subscriber(broker.port) as reader,
    ):
        async with station_on(tmp_path, relay.port, tables=tables):
            (alarm, *_) = await until(lambda: reader.on("alarm/broker", severity=2))
            assert PEAKS in alarm["message"] and "too large" in alarm["message"]
            await until(lambda: len(reader.on("detector/nai/line/cs137")) > 10)
    (roomy := tmp_path / "roomy").mkdir()
    with Mosquitto(roomy) as broker, Subscriber(broker.port) as later:
        async with station_on(tmp_path, broker.port, tables=tables):
            await until(lambda: len(numbers(later)) > 20)
    assert is_whole(sorted({*numbers(reader), *numbers(later)}))


async def test_a_backlog_drains_over_a_slow_link_and_an_alarm_overtakes_it(
    tmp_path, mosquitto, subscriber
):
    async with station_on(tmp_path, free_port()) as station:
        await until(lambda: station.outbox.depth > 60)
    # At 128 kbit/s, this backlog takes longer than any ping may.
    tables = simulated(device='faults = [{ kind = "disconnect" }]')
    with Relay(mosquitto.port, 128_000) as slow:
        async with station_on(tmp_path, slow.port, "keepalive_s = 2", tables) as station:
            await until(lambda: subscriber.on("detector/nai/alarm/offline"))
            overtaken = len(numbers(subscriber))
            await until(lambda: not station.outbox.depth and len(numbers(subscriber)) >= 58)
        assert slow.connections == 1
    assert overtaken < 40
    assert is_whole(numbers(subscriber))


async def test_a_link_that_turns_slow_is_followed(tmp_path, mosquitto, subscriber):
    def send(topic, count):
        for number in range(count):
            payload = json.dumps({"seq": number + 1, "padding": "x" * 1000}).encode()
            station.outbox.announce(Message(topic, payload, retain=False))

    tables = simulated(device='faults = [{ kind = "disconnect" }]')
    with Relay(mosquitto.port) as relay:
        async with station_on(tmp_path, relay.port, "keepalive_s = 1", tables) as station:
            send("fast", 250)
            await until(lambda: len(numbers(subscriber, "fast")) == 250)
            relay.bits_per_s = 256_000
            send("slow", 120)
            await until(lambda: len(numbers(subscriber, "slow")) == 120)
            assert not trouble(station)


async def test_a_broker_that_stays_away_is_a_warning(tmp_path, monkeypatch):
    monkeypatch.setattr(link, "_AWAY_S", 0.2)
    broker = Mosquitto(tmp_path)
    async with station_on(tmp_path, broker.port) as station:
        assert (await until(lambda: trouble(station))).severity == 1
        assert "Connection refused" in trouble(station).message
        with broker:
            await until(lambda: not trouble(station))


async def test_a_port_that_speaks_something_else_does_no_harm(tmp_path, caplog):
    def answer(_, writer):
        writer.write(b"HTTP/1.1 400 Bad Request\r\n\r\n" + b" " * 200)
        writer.close()

    server = await asyncio.start_server(answer, "127.0.0.1", port := free_port())
    async with server, station_on(tmp_path, port) as station:
        await until(lambda: "no connection" in caplog.text and station.outbox.depth > 3)
    assert "Traceback" not in caplog.text
