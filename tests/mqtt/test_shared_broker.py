"""The example in config/mosquitto, with the daemon."""

import re
import shutil

import pytest

from daq.config import load
from daq.daemon import running
from daq.daemon.service import Daemon
from tests.lab import Forked, Subscriber, simulated, until, write_config
from tests.mqtt.parts import LateSubscriber, Relay, certify, example_broker, log_in


@pytest.fixture
def broker(tmp_path):
    with example_broker(tmp_path, ["lab", "cellar", "telegraf", "operator"]) as broker:
        yield broker


def station(folder, broker, name="lab", password=None, authority="../certs/ca.crt"):
    (folder := folder / name).mkdir()
    (folder / "password").write_text(password or f"{name}-pw")
    login = f'username = "{name}"\npassword_file = "password"\nca_file = "{authority}"'
    path = write_config(folder, broker.port, simulated(), login)
    path.write_text(path.read_text().replace('\nname = "lab"', f'\nname = "{name}"'))
    return path


def client(folder, broker, user):
    return Subscriber(broker.port, "mca/", log_in(folder, user))


async def test_two_stations_share_it_and_only_an_operator_commands_them(tmp_path, broker):
    configs = [load(station(tmp_path, broker, name)) for name in ("lab", "cellar")]
    async with running(configs[0]) as lab, running(configs[1]):
        with client(tmp_path, broker, "telegraf") as reader:
            await until(lambda: reader.on("lab/detector/nai/peaks"))
            await until(lambda: reader.on("cellar/detector/nai/peaks"))
            reader.publish("lab/request/pause", "{}")
        with client(tmp_path, broker, "cellar") as neighbour:
            neighbour.publish("lab/request/pause", "{}")
            await until(lambda: len(neighbour.on("cellar/detector/nai/peaks")) > 3)
            assert {message.topic.split("/")[0] for message in neighbour.received} == {"cellar"}
        assert lab.detectors["nai"].snapshot.state == "acquiring"
        with client(tmp_path, broker, "operator") as operator:
            operator.publish("lab/request/pause", "{}")
            await until(lambda: operator.on("lab/detector/nai/state", state="paused"))


@pytest.mark.parametrize(
    ("mistake", "words"),
    [
        ({"password": "guess-pw"}, "refused the login"),
        ({"authority": "../other/certs/ca.crt"}, "certificate is not trusted"),
    ],
)
def test_a_mistake_is_named_and_acquisition_goes_on(tmp_path, broker, mistake, words):
    certify(tmp_path / "other", "broker.example.org")
    config = station(tmp_path, broker, **mistake)
    with Forked(tmp_path, "run", config) as daemon:
        daemon.says(words)
        daemon.says("nai: acquiring")
        assert daemon.stop() == 0
    assert not re.search("-pw|Traceback|connected to the broker", daemon.output)


async def test_a_name_that_differs_from_the_login_is_named_as_the_cause(tmp_path, broker):
    path = station(tmp_path, broker)
    path.write_text(path.read_text().replace('\nname = "lab"', '\nname = "Lab2"'))
    async with running(load(path)) as lab:
        (alarm,) = await until(lambda: lab.snapshot().own_alarms)
        await until(lambda: lab.snapshot().outbox_depth > 5)
    assert (alarm.kind, alarm.severity) == ("broker", 2)
    assert all(word in alarm.message for word in ("ACL", '"lab"', '"Lab2"'))


async def test_a_reload_takes_up_a_replaced_certificate(tmp_path, broker):
    certify(tmp_path / "other")
    path = station(tmp_path, broker, authority="../other/certs/ca.crt")
    async with Daemon(load(path)) as daemon:
        (alarm,) = await until(lambda: daemon.station.snapshot().own_alarms)
        assert "not trusted" in alarm.message
        shutil.copy(tmp_path / "certs/ca.crt", tmp_path / "other/certs")
        await daemon.reconfigure(load(path))
        await until(lambda: daemon.station.snapshot().broker_connected)
        assert not daemon.station.snapshot().own_alarms


async def test_a_station_beside_it_needs_no_tls_and_reaches_a_reader_that_was_away(
    tmp_path, broker
):
    with (
        Relay(broker.port) as relay,
        Subscriber(relay.port, "mca/", log_in(tmp_path, "telegraf")) as reader,
    ):
        relay.cut = True
        broker.stop()
        broker.start()
        (tmp_path / "password").write_text("lab-pw")
        login = 'username = "lab"\npassword_file = "password"'
        config = write_config(tmp_path, broker.local_port, simulated(), login)
        async with running(load(config)) as lab:
            await until(lambda: lab.snapshot().results > 5)
        relay.cut = False
        await until(lambda: reader.on("lab/detector/nai/peaks", seq=5))
        assert reader.on("lab/detector/nai/peaks", seq=1)


async def test_a_reader_that_acknowledges_late_is_not_starved(tmp_path, broker):
    path = station(tmp_path, broker)
    with LateSubscriber(broker.port, "mca/", log_in(tmp_path, "telegraf")) as reader:
        async with running(load(path)):
            await until(lambda: len(reader.on("lab/detector/nai/peaks")) > 40)
