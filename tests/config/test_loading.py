import re
from pathlib import Path

import pytest

from daq.config import Config, load
from daq.errors import InputError
from tests.needs import ROOT

SIM = '[detectors.a]\ndriver = "sim"\n'
TOO_MANY = "".join(f"detectors.d{n}.driver = 'sim'\n" for n in range(10_001))


@pytest.fixture
def saved(tmp_path):
    def save(text, encoding="utf-8"):
        (tmp_path / "lab.toml").write_bytes(text.encode(encoding))
        return tmp_path / "lab.toml"

    return save


def test_a_bad_name_is_the_only_complaint(saved):
    with pytest.raises(InputError) as caught:
        load(saved(f'[station]\nname = "labó"\n{SIM}'))
    assert "station.name" in str(caught.value) and "data_dir" not in str(caught.value)


def test_a_driver_is_all_that_is_required(saved):
    config = load(saved(SIM))
    assert config.mqtt.embedded
    assert (config.detectors["a"].interval_s, config.detectors["a"].window_polls) == (5, 60)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (SIM + "pol_s = 1", "detectors.a: unknown key 'pol_s'; the nearest is 'poll_s'"),
        (SIM + "device.sped = 5", "detectors.a.device: unknown key 'sped'; the nearest is 'speed'"),
        (SIM + "lines.cs.chanel = 5", "lines.cs: unknown key 'chanel'; the nearest is 'channel'"),
        (SIM + "[mqqt]", "unknown key 'mqqt'; the nearest is 'mqtt'"),
        (SIM + "poll_s = 0", "detectors.a.poll_s: should be greater than"),
        (SIM + "poll_s = nan", "detectors.a.poll_s: should be"),
        (SIM + "poll_s = true", "detectors.a: poll_s should be a number"),
        (SIM + "device.channels = 131073", "131072"),
        (SIM + "[mqtt]\nport = 70000", "mqtt.port"),
        (SIM + "poll_s =\u00a01", "non-breaking"),
        (SIM + "poll_s = 0,5", "with a point"),
        (SIM + "address = \u201cusb\u201d", "curly quotes"),
        (f"```toml\n{SIM}```", "remove the ```"),
        (SIM + 'sources = ["Co-61"]', "detectors.a.sources: the source 'Co-61' is not known"),
        (SIM + SIM, "not valid TOML"),
        ('[detectors."a/b"]\ndriver = "sim"', "letters, digits, - and _"),
        ('[detectors.a]\ndriver = "simm"', "'sim'"),
        ('[detectors.a]\ndriver = "replay"', "needs an address"),
        ("", "detectors: is required"),
        ("a = " + "[" * 5000, "not valid TOML"),
        pytest.param("#" * (8 * 2**20 + 1), "8 MB", id="too large"),
        pytest.param(TOO_MANY, "10,000", id="too many"),
    ],
)
def test_a_mistake_is_named_with_its_file_and_key(saved, text, expected):
    with pytest.raises(InputError, match=r"lab\.toml: .*" + re.escape(expected)):
        load(saved(text))


def test_a_password_in_the_file_is_refused_and_not_repeated(saved):
    with pytest.raises(InputError, match="password_") as refusal:
        load(saved(SIM + '[mqtt]\nusername = "u"\npassword = "hunter2"'))
    assert "hunter2" not in str(refusal.value)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
@pytest.mark.parametrize("line_end", ["\r\n", "\r"])
def test_a_file_from_another_editor_means_the_same(saved, encoding, line_end):
    assert load(saved(SIM.replace("\n", line_end), encoding)) == load(saved(SIM))


def test_paths_are_relative_to_the_file(saved, tmp_path):
    (tmp_path / "secret").write_text("hunter2\n")
    tables = '[station]\ndata_dir = "data"\n[mqtt]\nusername = "u"\npassword_file = "secret"'
    config = load(saved(SIM + tables))
    assert (config.station.data_dir, config.mqtt.password()) == (tmp_path / "data", "hunter2")


def test_stations_of_different_names_keep_their_data_apart(saved):
    one, other = (load(saved(f'station.name = "{name}"\n{SIM}')).station for name in "ab")
    assert one.data_dir != other.data_dir


def test_systemd_s_state_directory_is_the_default(saved, monkeypatch):
    monkeypatch.setenv("STATE_DIRECTORY", "/var/lib/mca-daq")
    assert load(saved(SIM)).station.data_dir == Path("/var/lib/mca-daq")


@pytest.mark.parametrize("path", sorted((ROOT / "config").glob("*.toml")), ids=lambda p: p.name)
def test_each_example_is_valid(path):
    config = load(path)
    assert config.make_drivers(config.detectors).keys() == config.detectors.keys()


def test_the_manual_names_every_key():
    manual = "".join(page.read_text() for page in (ROOT / "docs").glob("*.md"))
    schema = Config.model_json_schema()
    tables = [schema, *schema["$defs"].values()]
    keys = {key for table in tables for key in table.get("properties", ())}
    assert {key for key in keys if not re.search(rf"[`.\[]{key}\b", manual)} == set()
