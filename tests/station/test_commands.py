import asyncio

import pytest

from daq import read_spectrum
from daq.config import load
from daq.errors import InputError, OperationError
from daq.station.station import Station
from daq.store.reader import StoreReader
from tests.lab import simulated, until, write_config


@pytest.fixture
async def station(tmp_path):
    tables = simulated(more="lines.cs137.channel = 226") + simulated("other")
    station = Station(load(write_config(tmp_path, 1, tables)))
    await station.start()
    await until(lambda: all(each.snapshot.result for each in station.detectors.values()))
    yield station
    await station.stop()
    await station.close()


async def more_results(station, name, count=3):
    pipeline = station.detectors[name].pipeline
    wanted = pipeline.seq + count
    await until(lambda: pipeline.seq >= wanted)


async def test_a_pause_stops_one_detector_s_results_and_leaves_a_gap(station):
    nai = station.detectors["nai"]
    await station.commands.execute("pause", {"detector": "nai"})
    seq = nai.snapshot.result.seq
    await more_results(station, "other", 5)
    assert (nai.snapshot.state, nai.snapshot.result.seq) == ("paused", seq)
    await station.commands.execute("resume", {"detector": "*"})
    await more_results(station, "nai")
    gaps = StoreReader(station.config.station.data_dir).gaps("nai")
    assert (nai.snapshot.state, [gap.reason for gap in gaps]) == ("acquiring", ["paused"])


async def test_clear_empties_the_ring_buffer(station):
    before = await station.commands.execute("spectrum", {"detector": "nai"})
    await station.commands.execute("pause", {"detector": "nai"})
    await station.commands.execute("clear", {"detector": "nai"})
    after = await station.commands.execute("spectrum", {"detector": "nai"})
    assert sum(before["counts"]) > 0
    assert (after["counts"], after["real_s"]) == ([0] * 1024, 0)


@pytest.mark.parametrize(
    "preset", [{"live_s": 10}, {"real_s": 10}, {"net_counts": 20_000, "line": "cs137"}]
)
async def test_a_count_reaches_its_preset_and_is_saved(station, preset):
    data = await station.commands.execute("count", {"detector": "nai", **preset})
    key = next(iter(preset))
    saved = read_spectrum(data["file"])
    assert (data["ended_by"], saved.counts.sum()) == (key, data["total_counts"])
    assert data[key] >= preset[key]
    assert saved.live_s == pytest.approx(data["live_s"], abs=0.01)


async def test_a_cancelled_count_saves_what_it_has(station):
    preset = {"detector": "nai", "live_s": 1e6, "format": "n42"}
    counting = asyncio.create_task(station.commands.execute("count", preset))
    await more_results(station, "nai")
    with pytest.raises(OperationError, match="counting already"):
        await station.commands.execute("count", preset)
    await station.commands.execute("cancel", {"detector": "nai"})
    data = await counting
    assert data["ended_by"] == "cancelled"
    assert read_spectrum(data["file"]).counts.sum() == data["total_counts"] > 0


async def test_a_bad_request_gets_its_reason_and_changes_nothing(station):
    requests = [
        ("paus", b"", "the nearest is 'pause'"),
        ("pause", b"", "name a detector"),
        ("pause", b'{"detector": "nia"}', "the nearest is 'nai'"),
        ("pause", b'{"detektor": "nai"}', "the nearest is 'detector'"),
        ("pause", b"[1]", "JSON object"),
        ("pause", b"\xff{", "not valid JSON"),
        ("pause", b"[" * 60_000, "not valid JSON"),
        ("pause", b'{"transaction": "\\ud800"}', "not valid JSON"),
        ("pause", b" " * 70_000, "64 kB"),
        ("count", b'{"detector": "nai"}', "give live_s"),
        ("count", b'{"detector": "nai", "live_s": NaN}', "not valid JSON"),
        ("count", b'{"detector": "nai", "live_s": 1, "path": "x.spe"}', "unknown key 'path'"),
        ("count", b'{"detector": "nai", "net_counts": 1, "line": "k40"}', "unknown line"),
        ("rebase", b'{"detector": "nai", "line": "k40"}', "k40"),
    ]
    for verb, request, reason in requests:
        response = await station.commands.respond(verb, request)
        assert (response["status"], response["refused"]) == ("error", True)
        assert reason in response["error"]
    assert station.detectors["nai"].snapshot.state == "acquiring"


async def test_an_alarm_is_acknowledged_and_a_rebase_ends_it(station):
    nai = station.detectors["nai"]
    await until(lambda: nai.snapshot.readings)
    await more_results(station, "nai", 10)
    nai.driver.advance()
    nai.driver.simulator.gain_factor = 1.08
    await until(lambda: any(alarm.severity == 2 for alarm in nai.snapshot.alarms))
    await station.commands.execute("acknowledge", {"detector": "nai"})
    status = (await station.commands.execute("status", {}))["detectors"]["nai"]
    assert [(a["kind"], a["acknowledged"]) for a in status["alarms"]] == [("gain-drift", True)]
    await station.commands.execute("rebase", {"detector": "nai"})
    assert nai.snapshot.alarms == ()


async def test_the_counts_of_a_scan_raise_no_alarm_after_it_and_a_later_drift_does(station):
    nai = station.detectors["nai"]

    def set_gain(factor):
        nai.driver.advance()
        nai.driver.simulator.gain_factor = factor

    await until(lambda: nai.snapshot.readings)
    await more_results(station, "nai", 10)
    for _ in range(3):
        async with nai.scanning():
            set_gain(1.1)
            await more_results(station, "nai")
            await asyncio.sleep(0.06)  # counts that no result has taken yet
            set_gain(1.0)
        await more_results(station, "nai", 5)
    assert StoreReader(station.config.station.data_dir).alarms() == []
    set_gain(1.1)
    await until(lambda: nai.snapshot.alarms)


async def test_a_hold_lasts_until_its_release(station):
    await station.commands.execute("hold", {"detector": "*"})
    await station.commands.execute("release", {"detector": "other"})
    assert [each.snapshot.held for each in station.detectors.values()] == [True, False]
    with pytest.raises(InputError):
        await station.commands.execute("hold", {"detector": "*", "duration_s": -1})


async def test_one_detector_s_exception_stops_no_other_and_loses_no_count(station, monkeypatch):
    nai = station.detectors["nai"]
    monkeypatch.setattr(nai.pipeline, "analyse", lambda *_: 1 / 0)
    await more_results(station, "other", 5)
    await station.stop()
    stored = StoreReader(station.config.station.data_dir).spectrum("nai")
    assert stored.spectrum.counts.tolist() == nai.driver.simulator.total.tolist()


async def test_a_listener_hears_each_result(station):
    heard = []
    with station.listen(heard.append):
        await more_results(station, "nai", 5)
    seqs = [each.seq for each in heard if each.seq and each.interval.detector == "nai"]
    assert len(seqs) >= 3
    assert seqs == list(range(seqs[0], seqs[0] + len(seqs)))
