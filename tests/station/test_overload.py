import asyncio
import time
from contextlib import ExitStack

from daq.config import load
from daq.station import supervisor
from daq.station.station import Station
from daq.store.reader import StoreReader
from tests.lab import simulated, until, write_config


async def test_overload_is_announced_ends_by_itself_and_loses_no_count(tmp_path, monkeypatch):
    monkeypatch.setattr(supervisor, "_REVIEW_S", 0.5)
    station = Station(load(write_config(tmp_path, 1, simulated())))
    await station.start()
    nai = station.detectors["nai"]
    analyse = nai.pipeline.analyse

    def slow_analysis(*arguments):
        time.sleep(0.35)
        return analyse(*arguments)

    def overloaded():
        return any(alarm.kind == "overload" for _, alarm in station.snapshot().alarms())

    try:
        nai.pipeline.analyse = slow_analysis
        await until(overloaded)
        nai.pipeline.analyse = analyse
        await until(lambda: not overloaded())
    finally:
        await station.stop()
        await station.close()
    assert station.snapshot().results_skipped > 0
    stored = StoreReader(tmp_path / "data").spectrum("nai")
    assert stored.spectrum.counts.tolist() == nai.driver.simulator.total.tolist()


async def test_late_pollers_leave_the_loop_short_rounds(tmp_path):
    tables = "".join(
        f'[detectors.d{n}]\ndriver = "sim"\npoll_s = 0.1\ninterval_s = 60\n' for n in range(100)
    )
    station, polled, in_a_round = Station(load(write_config(tmp_path, 1, tables))), set(), []
    await station.start()
    try:
        await until(lambda: all(each.accumulator.ring for each in station.detectors.values()))
        with ExitStack() as taps:
            for name, detector in station.detectors.items():
                taps.enter_context(detector.tap(lambda _, name=name: polled.add(name)))
            time.sleep(0.3)  # noqa: ASYNC251
            # Only each one's first poll is late. The next are on time, and may come together.
            while (before := len(polled)) < 100:
                await asyncio.sleep(0)
                in_a_round.append(len(polled) - before)
    finally:
        await station.stop()
        await station.close()
    assert max(in_a_round) <= 32
