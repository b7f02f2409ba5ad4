import json
import re

import jinja2
import pytest

from daq.config import load
from daq.daemon import running
from tests.lab import Subscriber, simulated, until, write_config

TWO_LINES = "lines = { cs137.channel = 226, pulser.channel = 819 }"


def device_of(home, name):
    """What was last said of it: None if it was withdrawn, and {} if nothing."""
    return [{}, *(m.body for m in home.received if f"mca_lab_{name}_" in m.topic)][-1]


def rendered(template, **variables):
    return jinja2.Template(template, undefined=jinja2.StrictUndefined).render(variables)


async def test_each_entity_reads_a_field_that_is_published(tmp_path, mosquitto, subscriber):
    tables = "[home_assistant]\n" + simulated(more="lines.cs137.reference_channel = 238")
    with Subscriber(mosquitto.port, "homeassistant/device/") as home:
        async with running(load(write_config(tmp_path, mosquitto.port, tables))):
            await until(lambda: subscriber.on("home-assistant/nai", severity=2))
            await until(lambda: "temperature_c" in device_of(home, "nai").get("components", ()))
            device = device_of(home, "nai")
            components = device["components"]
            assert len({each["unique_id"] for each in components.values()}) == len(components)
            assert (device["origin"]["name"], device["device"]["name"]) == ("mca-daq", "lab nai")

            button = components.pop("acknowledge")
            subscriber.client.publish(button["command_topic"], button["payload_press"])
            await until(
                lambda: subscriber.on("detector/nai/alarm/gain-drift/cs137", acknowledged=True)
            )
            for each in components.values():
                sources = [(a["topic"], a["value_template"]) for a in each["availability"]]
                for topic, template in [(each["state_topic"], each["value_template"]), *sources]:
                    field = re.search(r"value_json\.(\w+)", template)[1]
                    assert field in subscriber.on(topic.removeprefix("mca/lab/"))[-1]
            await until(lambda: subscriber.on("home-assistant/nai", current=["cs137"]))
            drift = components["cs137_drift_percent"]
            for each in drift["availability"]:
                body = subscriber.on(each["topic"].removeprefix("mca/lab/"))[-1]
                assert rendered(each["value_template"], value_json=body) == "online"
            assert rendered(each["value_template"], value_json=body | {"current": []}) == "offline"

            # Home Assistant also gets the empty message that clears a topic.
            for each in components.values():
                assert rendered(each["value_template"], value="") == "None"
                for source in each["availability"]:
                    assert rendered(source["value_template"], value="") == "offline"

            home.received.clear()
            home.client.publish("homeassistant/status", "online")
            assert await until(lambda: device_of(home, "nai"))


async def test_what_was_removed_between_two_runs_is_withdrawn(tmp_path, mosquitto, subscriber):
    def config(tables):
        return load(write_config(tmp_path, mosquitto.port, f"[home_assistant]\n{tables}"))

    with Subscriber(mosquitto.port, "homeassistant/device/") as home:
        async with running(config(simulated(more=TWO_LINES) + simulated("gone"))):
            await until(lambda: subscriber.on("home-assistant/gone"))
        async with running(config(simulated(more="lines.cs137.channel = 226"))):
            await until(lambda: device_of(home, "gone") is None)
            farewell = '"pulser_fwhm": {"platform": "sensor"}'
            await until(lambda: farewell in json.dumps([each.body for each in home.received]))
            await until(lambda: "pulser_fwhm" not in device_of(home, "nai")["components"])
        assert device_of(home, "gone") is None


@pytest.mark.parametrize("table", ["", "[home_assistant]\nenabled = false\n", "[home_assistant]\n"])
async def test_turning_it_off_or_moving_it_withdraws_the_devices(
    tmp_path, mosquitto, subscriber, table
):
    def config(table):
        return load(write_config(tmp_path, mosquitto.port, table + simulated()))

    with Subscriber(mosquitto.port, "house/device/") as home:
        async with running(config('[home_assistant]\nprefix = "house"\n')):
            await until(lambda: device_of(home, "nai") and subscriber.on("home-assistant/nai"))
        async with running(config(table)):
            await until(lambda: device_of(home, "nai") is None)


async def test_nothing_is_announced_unless_asked_for(tmp_path, mosquitto):
    with Subscriber(mosquitto.port, "") as everything:
        async with running(load(write_config(tmp_path, mosquitto.port, simulated()))):
            await until(lambda: len(everything.on("mca/lab/detector/nai/peaks")) > 15)
    assert not [message for message in everything.received if "home" in message.topic]
