"""A station that is large enough for batches and turns."""

import time
from collections import defaultdict

from daq import find_peaks
from daq.config import load
from daq.station.station import Station
from daq.store.reader import StoreReader
from tests.lab import until, write_config


async def test_each_detector_gets_its_own_peaks_in_order_and_every_monitor_begins(tmp_path):
    tables = "".join(
        f'[detectors.d{n}]\ndriver = "sim"\npoll_s = 0.5\ninterval_s = 0.5\n'
        f"device = {{ seed = {n}, channels = {512 << n % 2}, speed = 10 }}\n"
        for n in range(140)
    )
    station, heard = Station(load(write_config(tmp_path, 1, tables))), defaultdict(list)
    with station.listen(lambda result: heard[result.interval.detector].append(result)):
        await station.start()
        station.detectors["d7"].pipeline.begin_at = float("inf")
        try:
            await until(lambda: any(each.seq for each in heard["d7"]))
            assert not station.detectors["d7"].snapshot.lines
            station.detectors["d7"].pipeline.begin_at = time.monotonic()
            await until(lambda: all(d.snapshot.readings for d in station.detectors.values()))
        finally:
            await station.stop()
            await station.close()
    reader = StoreReader(tmp_path / "data")
    for name in ("d0", "d7", "d127", "d139"):
        results = [each for each in heard[name] if each.seq]
        assert [each.seq for each in results] == list(range(1, len(results) + 1))
        assert all(each.peaks == find_peaks(each.window.counts) for each in results)
        total = station.detectors[name].driver.simulator.total
        assert reader.spectrum(name).spectrum.counts.tolist() == total.tolist()
