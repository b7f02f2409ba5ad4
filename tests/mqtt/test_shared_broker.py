"""The example in config/mosquitto, with the daemon."""

import re
import subprocess

import pytest

from daq.config import load
from daq.daemon import running
from tests.lab import Mosquitto, Running, Subscriber, simulated, until, write_config
from tests.needs import ROOT, program

EXAMPLE = ROOT / "config" / "mosquitto"


def certify(folder, host):
    program("openssl")
    (folder / "certs").mkdir(parents=True)
    subprocess.run([EXAMPLE / "make-certificates.sh", host], cwd=folder / "certs", check=True)


@pytest.fixture
def broker(tmp_path):
    certify(tmp_path, "127.0.0.1")
    (passwords := tmp_path / "passwords").touch(0o600)
    for user in ("lab", "cellar", "telegraf", "operator"):
        subprocess.run(
            [program("mosquitto_passwd"), "-b", passwords, user, f"{user}-pw"], check=True
        )
    example = (EXAMPLE / "mosquitto.conf").read_text().replace("listener 8883\n", "")
    example = example.replace("/etc/mosquitto/acl", str(EXAMPLE / "acl"))
    with Mosquitto(tmp_path, example.replace("/etc/mosquitto", str(tmp_path))) as broker:
        yield broker


def station(folder, broker, name="lab", password=None, authority="../certs/ca.crt"):
    (folder := folder / name).mkdir()
    (folder / "password").write_text(password or f"{name}-pw")
    login = f'username = "{name}"\npassword_file = "password"\nca_file = "{authority}"'
    path = write_config(folder, broker.port, simulated(), login)
    path.write_text(path.read_text().replace('\nname = "lab"', f'\nname = "{name}"'))
    return path


def client(folder, broker, user):
    def log_in(client):
        client.tls_set(str(folder / "certs/ca.crt"))
        client.username_pw_set(user, f"{user}-pw")

    return Subscriber(broker.port, "mca/", log_in)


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
    with Running(tmp_path, "run", config) as daemon:
        daemon.says(words)
        daemon.says("nai: acquiring")
        assert daemon.stop() == 0
    assert not re.search("-pw|Traceback|connected to the broker", daemon.output)
