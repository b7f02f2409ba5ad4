import json
import tomllib

import pytest
from jsonschema import Draft202012Validator
from paho.mqtt.client import topic_matches_sub

from daq.cli.catalogue import SUBJECTS, json_schema
from daq.config import load
from daq.daemon import running
from tests.cli.in_process import command
from tests.lab import mca_daq, simulated, until, write_config
from tests.needs import ROOT

SCAN = """
[scans.crystal]
detector = "nai"
stage = { driver = "sim" }
positions = [20, 100]
precision_percent = 1
limits = { peak_to_peak_percent = 8 }
"""
SIM = '[detectors.a]\ndriver = "sim"\n'


def closed(schema):
    """The published schemas allow for later fields. Today's messages must have none."""
    if isinstance(schema, dict):
        inner = {key: closed(value) for key, value in schema.items()}
        return inner | {"additionalProperties": False} if "properties" in schema else inner
    return schema


async def test_real_traffic_fits_its_schemas(tmp_path, mosquitto, subscriber):
    tables = "[home_assistant]\n" + simulated(more="lines.cs137.reference_channel = 238") + SCAN
    async with running(load(write_config(tmp_path, mosquitto.port, tables))):
        await until(lambda: subscriber.on("home-assistant/nai", severity=2))
        subscriber.publish("request/nonsense", "{}")
        subscriber.publish("request/scan-start", '{"scan": "crystal", "samples": ["A"]}')
        await until(lambda: subscriber.on("scan/crystal/progress", state="done"))
    checkers = {name: Draft202012Validator(closed(json_schema(name))) for name in SUBJECTS}
    seen = set()
    for message in list(subscriber.received):
        [name] = [
            name
            for name, subject in SUBJECTS.items()
            if any(topic_matches_sub(where, message.topic) for where in subject.where)
        ]
        checkers[name].validate(message.body)
        seen.add(name)
    assert SUBJECTS.keys() - seen == {"config", "scan-summary", "webhook"}


@pytest.fixture(scope="module")
def config_checker():
    return Draft202012Validator(json_schema("config"))


@pytest.mark.parametrize("path", sorted(ROOT.glob("config/*.toml")), ids=lambda path: path.name)
def test_each_example_fits_the_configuration_s_schema(config_checker, path):
    config_checker.validate(tomllib.loads(path.read_text()))


@pytest.mark.parametrize("device", ['sources = ["Co-60"]', 'faults = { kind = "stall" }'])
def test_a_short_form_fits(config_checker, device):
    config_checker.validate(tomllib.loads(f"{SIM}device.{device}"))


@pytest.mark.parametrize(
    "text",
    [
        SIM + "pol_s = 1",
        SIM + "device.chanels = 1024",
        SIM + SCAN.replace('driver = "sim"', 'driver = "sim", axle = "X"'),
        '[detectors.a]\ndriver = "simm"',
        '[detectors."a b"]\ndriver = "sim"',
    ],
)
def test_a_mistake_does_not_fit(config_checker, text):
    assert not config_checker.is_valid(tomllib.loads(text))


def test_the_command_writes_a_valid_schema_for_each_name(tmp_path):
    assert command("schema", "--out", tmp_path / "new").returncode == 0
    for name in SUBJECTS:
        Draft202012Validator.check_schema(json.loads((tmp_path / f"new/{name}.json").read_text()))


def test_an_unknown_name_gets_the_nearest():
    run = mca_daq("schema", "peak")
    assert (run.returncode, "the nearest is 'peaks'" in run.stderr) == (2, True)
