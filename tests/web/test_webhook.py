import asyncio
import json
import logging
from contextlib import asynccontextmanager
from dataclasses import replace
from time import time

import pytest
from aiohttp import web

from daq.alarms import Alarm
from daq.config import load
from daq.daemon import running
from daq.station.station import Station
from daq.web import webhook
from tests.lab import free_port, simulated, until, write_config
from tests.store.results import bare

WARNING = Alarm("rate", None, 1, False, time(), "nai: too low")


class Receiver:
    """Answers with `statuses` in turn, and then takes everything."""

    def __init__(self):
        self.port, self.statuses, self.taken = free_port(), [], []
        self.table = f'[webhook]\nurl = "http://127.0.0.1:{self.port}/hook/s3cret"\n'

    async def _receive(self, request):
        self.headers = request.headers
        if self.statuses:
            return web.Response(status=self.statuses.pop(0), headers={"Location": "/elsewhere"})
        self.taken.append(await request.text())
        return web.Response(status=204)

    def field(self, name):
        return [json.loads(body)[name] for body in self.taken]

    @asynccontextmanager
    async def listening(self):
        runner = web.ServerRunner(web.Server(self._receive, access_log=None))
        await runner.setup()
        await web.TCPSite(runner, "127.0.0.1", self.port).start()
        try:
            yield
        finally:
            await runner.cleanup()


@pytest.fixture
def receiver(monkeypatch, caplog):
    monkeypatch.setattr(webhook, "_FIRST_RETRY_S", 0.01)
    caplog.set_level(logging.DEBUG)
    yield Receiver()
    assert not any("s3cret" in record.getMessage() for record in caplog.get_records("call"))


@asynccontextmanager
async def hooked(folder, table):
    """Gives a function that raises an alarm on an idle station."""
    config = load(write_config(folder, 1, table + simulated()))
    station = Station(config)
    try:
        async with webhook.Webhook(station, config.webhook).running():
            yield lambda **changes: station._hear(
                [bare("nai", 0.0, alarms=[replace(WARNING, **changes)])]
            )
    finally:
        await station.close()


async def test_a_warning_an_alarm_and_its_clearing_arrive_despite_errors(
    tmp_path, mosquitto, receiver
):
    line = "lines.cs137 = { channel = 226, warn_percent = 1, alarm_percent = 3 }"
    config = load(write_config(tmp_path, mosquitto.port, receiver.table + simulated(more=line)))
    receiver.statuses = [500, 429, 503, 502]
    async with receiver.listening(), running(config) as station:
        nai = station.detectors["nai"]
        await until(lambda: nai.snapshot.readings)
        for gain, severity in ((1.02, 1), (1.05, 2), (1.0, 0)):
            nai.driver.advance()
            nai.driver.simulator.gain_factor = gain
            await until(lambda severity=severity: receiver.field("severity")[-1:] == [severity])
            await station.commands.execute("acknowledge", {})
    drifts = [n for n in map(json.loads, receiver.taken) if n["kind"] == "gain-drift"]
    assert [notice["text"].split()[0] for notice in drifts][:2] == ["WARNING", "ALARM"]
    assert drifts[-1]["text"].startswith("CLEAR lab/nai gain-drift")
    assert {(n["station"], n["detector"], n["line"]) for n in drifts} == {("lab", "nai", "cs137")}


async def test_what_was_not_delivered_outlasts_a_restart(tmp_path, receiver, caplog):
    async with hooked(tmp_path, receiver.table) as raise_alarm:
        raise_alarm()
        raise_alarm(acknowledged=True)
        raise_alarm(severity=0)
        await until(lambda: "cannot be reached (Connection refused)" in caplog.text)
    async with receiver.listening(), hooked(tmp_path, receiver.table):
        await until(lambda: len(receiver.taken) == 2)
    assert receiver.field("severity") == [1, 0]
    assert not (tmp_path / "data/webhook-backlog.json").exists()


async def test_the_backlog_is_bounded_and_keeps_the_newest(tmp_path, receiver, monkeypatch):
    monkeypatch.setattr(webhook, "_MOST_WAITING", 3)
    async with receiver.listening(), hooked(tmp_path, receiver.table) as raise_alarm:
        for number in range(10):
            raise_alarm(line=f"line{number}")
        await until(lambda: "line9" in receiver.field("line"))
    assert receiver.field("line") == ["line7", "line8", "line9"]


@pytest.mark.parametrize("status", [400, 307])
async def test_a_refused_alarm_does_not_hold_up_the_next(tmp_path, receiver, caplog, status):
    receiver.statuses = [status] * 3
    async with receiver.listening(), hooked(tmp_path, receiver.table) as raise_alarm:
        raise_alarm()
        raise_alarm(severity=2)
        await until(lambda: receiver.taken)
    assert receiver.field("severity") == [2]
    assert f"answered HTTP {status}; not delivered: WARNING" in caplog.text


async def test_text_goes_with_its_token(tmp_path, receiver, monkeypatch):
    monkeypatch.setenv("HOOK_TOKEN", "s3cret")
    table = receiver.table + 'format = "text"\ntoken_env = "HOOK_TOKEN"\n'
    async with receiver.listening(), hooked(tmp_path, table) as raise_alarm:
        raise_alarm()
        await until(lambda: receiver.taken)
    assert receiver.taken == ["WARNING lab/nai rate: too low"]
    assert receiver.headers["Authorization"] == "Bearer s3cret"


@pytest.mark.parametrize(
    ("key", "sent"), [('token_env = "HOOK_TOKEN"', "Bearer s3cret"), ("", "Basic bWU6cHc=")]
)
async def test_a_token_goes_before_netrc_and_the_proxy_is_kept(
    tmp_path, receiver, monkeypatch, key, sent
):
    (netrc := tmp_path / "netrc").write_text("machine hooks.invalid login me password pw\n")
    proxy = f"http://127.0.0.1:{receiver.port}"
    for name, value in {"NETRC": netrc, "HOOK_TOKEN": "s3cret", "http_proxy": proxy}.items():
        monkeypatch.setenv(name, str(value))
    monkeypatch.setenv("no_proxy", "")
    table = f'[webhook]\nurl = "http://hooks.invalid/"\n{key}\n'
    async with receiver.listening(), hooked(tmp_path, table) as raise_alarm:
        raise_alarm()
        await until(lambda: receiver.taken)
    assert (receiver.headers["Host"], receiver.headers["Authorization"]) == ("hooks.invalid", sent)


async def test_a_silent_receiver_is_tried_again(tmp_path, receiver, monkeypatch, caplog):
    monkeypatch.setattr(webhook, "_ANSWER_S", 0.05)
    writers = []
    server = await asyncio.start_server(lambda _, w: writers.append(w), "127.0.0.1", receiver.port)
    async with hooked(tmp_path, receiver.table) as raise_alarm:
        raise_alarm()
        await until(lambda: len(writers) >= 2)
        server.close()
    for writer in writers:
        writer.close()
    assert "gave no answer" in caplog.text
