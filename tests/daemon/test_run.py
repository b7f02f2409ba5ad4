"""The daemon as a process, against Mosquitto."""

import json
import signal
import socket

import pytest

from daq.store.reader import StoreReader
from tests.cli.in_process import command
from tests.lab import (
    Forked,
    Running,
    Subscriber,
    full_disk,
    mca_daq,
    simulated,
    wait_for,
    write_config,
)

PEAKS = "detector/nai/peaks"
LINE = "lines.cs137.channel = 226"


def more_results(subscriber, count=3, topic=PEAKS):
    wanted = len(subscriber.on(topic)) + count
    wait_for(lambda: len(subscriber.on(topic)) >= wanted)


def assert_unbroken(results):
    """Every `seq` from 1 arrived, first in order, and again only with the same content."""
    first = {}
    for result in results:
        assert first.setdefault(result["seq"], result) == result
    assert list(first) == list(range(1, len(first) + 1))
    assert len({result["stream"] for result in results}) == 1


@pytest.mark.parametrize("how", [signal.SIGTERM, signal.SIGINT])
def test_it_publishes_and_stops_cleanly(tmp_path, mosquitto, subscriber, how):
    config = write_config(tmp_path, mosquitto.port, simulated(more=LINE))
    with Running(tmp_path, "run", config) as daemon:
        assert subscriber.first("detector/nai/line/cs137")["position"] == pytest.approx(225, abs=2)
        assert daemon.stop(how) == 0
    subscriber.first("state", state="offline")
    assert [each["state"] for each in subscriber.on("state")] == ["online", "offline"]
    assert [(each["state"], each["condition"]) for each in subscriber.on("detector/nai/state")] == [
        ("acquiring", "learning"),
        ("acquiring", "watching"),
        ("offline", "learning"),
    ]
    assert all(each.body["schema"] == 1 for each in subscriber.received)
    assert "Traceback" not in daemon.output
    assert_unbroken(subscriber.on(PEAKS))


def test_results_outlast_a_broker_outage_and_a_kill(tmp_path, mosquitto, subscriber):
    config = write_config(tmp_path, mosquitto.port, simulated())

    def status():
        return json.loads(command("status", config, "--json").stdout)

    with Forked(tmp_path, "run", config) as daemon:
        more_results(subscriber)
        mosquitto.stop()
        stored = wait_for(lambda: (now := status())["outbox"] > 5 and now)["detectors"]["nai"]
    assert daemon.output.count("no connection to the broker") == 1
    with Forked(tmp_path, "run", config) as daemon:
        daemon.says("no connection to the broker")
        mosquitto.start()
        assert subscriber.first(PEAKS, seq=stored["seq"])["time"] == stored["time"]
        subscriber.first(PEAKS, seq=stored["seq"] + 30)
    wait_for(lambda: subscriber.on("state")[-1]["state"] == "offline")
    assert_unbroken(subscriber.on(PEAKS))
    assert "Traceback" not in daemon.output


def test_a_dead_device_delays_no_other_and_a_pause_outlasts_a_restart(
    tmp_path, mosquitto, subscriber
):
    dead = simulated("dead", "timeout_s = 0.2", 'faults = [{ kind = "hang" }]')
    config = write_config(tmp_path, mosquitto.port, simulated() + dead)
    with Forked(tmp_path, "run", config):
        assert subscriber.first("detector/dead/state")["state"] == "offline"
        assert subscriber.first("detector/dead/alarm/offline")["severity"] > 0
        more_results(subscriber)
        assert mca_daq("send", config, "pause", "nai").returncode == 0
    with Forked(tmp_path, "run", config) as daemon:
        daemon.says("nai: paused")
        table = command("status", config).stdout
        assert "paused" in table
        assert "dead offline" in table
        refused = command("send", config, "resume", "nia")
        assert (refused.returncode, refused.stdout) == (2, "")
        assert subscriber.request("resume", detector="nai")["status"] == "ok"
        more_results(subscriber)
    gone = command("status", config)
    assert (gone.returncode, "no daemon is running" in gone.stderr) == (1, True)


def test_a_reload_keeps_what_is_unchanged_and_clears_what_is_gone(tmp_path, mosquitto, subscriber):
    changed = simulated("changed", "lines.new.channel = 226")
    before = simulated() + simulated("gone") + changed.replace("new", "old")
    config = write_config(tmp_path, mosquitto.port, before)
    with Forked(tmp_path, "run", config) as daemon:
        subscriber.first("detector/changed/line/old")
        subscriber.first("detector/gone/peaks")
        write_config(tmp_path, mosquitto.port, before + "speeed = 1")
        daemon.process.send_signal(signal.SIGHUP)
        daemon.says("the old configuration stays in force")
        more_results(subscriber, topic="detector/gone/peaks")

        write_config(tmp_path, mosquitto.port, simulated() + changed + simulated("added"))
        daemon.process.send_signal(signal.SIGHUP)
        subscriber.first("detector/added/peaks")
        subscriber.first("detector/changed/line/new")
        wait_for(lambda: sum(each.body is None for each in subscriber.received) >= 3)
        with Subscriber(mosquitto.port) as newcomer:
            newcomer.request("status")
            topics = {each.topic for each in newcomer.received}
    assert not [topic for topic in topics if "gone" in topic or topic.endswith("/old")]
    assert [each["condition"] for each in subscriber.on("detector/nai/state")] == [
        "learning",
        "watching",
    ]
    assert_unbroken(subscriber.on("detector/changed/peaks"))


def test_a_full_disk_raises_an_alarm_and_loses_neither_results_nor_counts(
    tmp_path, mosquitto, subscriber
):
    config = write_config(tmp_path, mosquitto.port, simulated().replace("w_s = 1", "w_s = 600"))
    with Forked(tmp_path, "run", config) as daemon:
        more_results(subscriber)
        with full_disk(daemon.process.pid):
            subscriber.first("alarm/disk", severity=2)
            more_results(subscriber, 5)
        subscriber.first("alarm/disk", severity=0)
        daemon.stop()
    subscriber.first("state", state="offline")
    results = subscriber.on(PEAKS)
    assert [each["seq"] for each in results] == list(range(1, len(results) + 1))
    assert results[0]["stream"] != results[-1]["stream"]
    stored = StoreReader(tmp_path / "data").spectrum("nai")
    assert stored.spectrum.counts.sum() == results[-1]["counts"]


def test_a_disk_that_is_full_at_the_start_keeps_the_references_and_is_taken_up_later(
    tmp_path, mosquitto, subscriber
):
    config = write_config(tmp_path, mosquitto.port, simulated(more=LINE))
    with Forked(tmp_path, "run", config) as daemon:
        first = subscriber.first("detector/nai/line/cs137")["stream"]
        daemon.stop()
    step = 'drift = { kind = "step", at_s = 0, percent = 3 }'
    write_config(tmp_path, mosquitto.port, simulated(more=LINE, device=step))
    with Running(tmp_path, "run", config) as daemon:
        with full_disk(daemon.process.pid):
            subscriber.first("alarm/disk", severity=2)
            more_results(subscriber)
            reading = subscriber.on("detector/nai/line/cs137")[-1]
        assert reading["stream"] != first
        assert reading["drift_percent"] == pytest.approx(3, abs=0.4)
        subscriber.first("alarm/disk", severity=0)
        more_results(subscriber)
    seqs = [each["seq"] for each in subscriber.on(PEAKS)]
    assert seqs == list(range(1, len(seqs) + 1))
    assert {each["stream"] for each in subscriber.on(PEAKS)} == {first, reading["stream"]}


def test_a_request_that_follows_online_at_once_is_obeyed(tmp_path, mosquitto, subscriber):
    with Running(tmp_path, "run", write_config(tmp_path, mosquitto.port, simulated())):
        subscriber.first("state", state="online")
        assert subscriber.request("pause", detector="nai")["status"] == "ok"
        subscriber.first("detector/nai/state", state="paused")


def test_a_second_daemon_is_refused_and_disturbs_nothing(tmp_path, mosquitto, subscriber):
    config = write_config(tmp_path, mosquitto.port, simulated())
    with Forked(tmp_path, "run", config):
        more_results(subscriber)
        second = mca_daq("run", config)
        assert (second.returncode, "already running" in second.stderr) == (1, True)
        assert command("status", config).returncode == 0
        assert len(subscriber.on("state")) == 1


@pytest.mark.parametrize(
    ("tables", "mqtt", "status", "words"),
    [
        (simulated(more="polls = 1"), "", 2, "poll_s"),
        ('[detectors.a]\ndriver = "replay"\naddress = "nowhere.spe"', "", 2, "nowhere.spe"),
        (simulated(), 'username = "u"\npassword_env = "NOT_SET"', 2, "NOT_SET"),
        (simulated(), 'ca_file = "nowhere.crt"', 2, "nowhere.crt"),
        (simulated(), "embedded = true", 1, "address already in use"),
    ],
    ids=["key", "file", "password", "certificate", "port"],
)
def test_a_mistake_gets_one_line(tmp_path, tables, mqtt, status, words):
    with socket.create_server(("127.0.0.1", 0)) as busy:
        config = write_config(tmp_path, busy.getsockname()[1], tables, mqtt)
        ran = mca_daq("run", config)
    assert (ran.returncode, len(ran.stderr.splitlines())) == (status, 1), ran.stderr
    assert words in ran.stderr
    assert command("check", config).returncode == (2 if status == 2 else 0)


def test_check_passes_a_good_file_in_a_new_interpreter(tmp_path):
    assert mca_daq("check", write_config(tmp_path, 1, simulated())).returncode == 0
