import os

import pytest

from daq.acquisition.sensor import Sensor
from daq.config.temperature import SensorConfig
from daq.store.reader import StoreReader
from tests.lab import Forked, simulated, wait_for, write_config

NOW = 1.8e9
ONE_WIRE = "72 01 4b 46 7f ff 0e 10 57 : crc=57 {}\n72 01 4b 46 7f ff 0e 10 57 t={}\n"


@pytest.mark.parametrize(
    ("text", "scale", "expected"),
    [
        (ONE_WIRE.format("YES", 23125), None, 23.125),
        (ONE_WIRE.format("YES", -1250), 0.001, -1.25),
        ("23125\n", 0.001, 23.125),
        ("\ufeff19\r\n21,5 °C\r\n", None, 21.5),
        (ONE_WIRE.format("NO", 23125), None, "checksum"),
        (ONE_WIRE.format("YES", 85000), None, "when it fails"),
        ("23125\n", None, "scale = 0.001"),
        ("nan", None, "not a temperature"),
    ],
)
def test_a_file_gives_its_temperature_or_why_not(tmp_path, text, scale, expected):
    (path := tmp_path / "w1_slave").write_text(text)
    os.utime(path, (NOW, NOW))
    (sensor := Sensor(SensorConfig(file=path, scale=scale))).read_file(NOW)
    if isinstance(expected, str):
        assert (sensor.celsius(NOW), expected in sensor.problem(NOW)) == (None, True)
    else:
        assert sensor.celsius(NOW) == pytest.approx(expected)
        sensor.read_file(NOW + 7200)
        assert sensor.celsius(NOW + 7200) is None


@pytest.mark.parametrize(
    ("payload", "field", "expected"),
    [
        (b"21.5", None, 21.5),
        (b'{"temperature": "21.5"}', "temperature", 21.5),
        (b'{"DS18B20": {"Temperature": -4}}', "DS18B20.Temperature", -4),
        (b'{"temperature": 21.5}', None, None),
        (b'{"temperature": true}', "temperature", None),
        (b"21.5", "temperature", None),
        (b"\xff", None, None),
    ],
)
def test_a_message_gives_its_temperature_or_none(payload, field, expected):
    (sensor := Sensor(SensorConfig(topic="t", field=field))).hear(payload, False, NOW)
    assert (sensor.celsius(NOW), sensor.problem(NOW) is None) == (expected, expected is not None)


def test_a_dead_sensor_s_retained_message_does_not_bring_it_back():
    sensor = Sensor(SensorConfig(topic="t"))
    for time in (NOW, NOW + 7200):
        sensor.hear(b"20", True, time)
    assert sensor.celsius(NOW + 7200) is None
    assert (sensor.mean_celsius(NOW - 9, NOW + 9), sensor.mean_celsius(0, 9)) == (20, None)


def test_both_kinds_are_published_and_stored_in_place_of_the_analyzer_s(
    tmp_path, mosquitto, subscriber
):
    (tmp_path / "probe").write_text("12500")
    tables = simulated("a", 'temperature = { topic = "room/1", field = "t" }')
    tables += simulated("b", 'temperature = { file = "probe", scale = 0.001 }')
    with Forked(tmp_path, "run", write_config(tmp_path, mosquitto.port, tables)) as daemon:
        assert "temperature_c" not in subscriber.first("detector/a/peaks")
        assert subscriber.first("detector/b/peaks")["temperature_c"] == 12.5
        subscriber.client.publish("room/1", '{"t": 7.25}', retain=True)
        subscriber.first("detector/a/peaks", temperature_c=7.25)
        (tmp_path / "probe").unlink()
        wait_for(lambda: "temperature_c" not in subscriber.on("detector/b/peaks")[-1])
        status = subscriber.request("status", detector="b")["data"]["detectors"]["b"]
        assert "no such file" in status["temperature_problem"]
        assert daemon.stop() == 0
    assert StoreReader(tmp_path / "data").rates("a")["temperature_c"][-1] == 7.25
