"""A year of one detector through the real station, on simulated time: python -m bench.year

The broker is away for the third month.
"""

import argparse
import asyncio
import json
import tempfile
import time
from pathlib import Path
from unittest.mock import patch

import psutil

from bench.station import detectors
from bench.verdict import verdict
from daq.config import load
from daq.station import supervisor
from daq.station.station import Station
from daq.store.reader import StoreReader
from tests.lab import write_config
from tests.virtual_time import VirtualLoop

DAY_S = 86_400
INTERVAL_S = 600
DEVICE = 'sources = { Cs-137 = 30000 }\ndrift = [{ kind = "daily", percent = 0.2 }]'


async def receive(outbox, seqs):
    """Stands in for the broker. `seqs` counts the results, and those out of order."""
    loop = asyncio.get_running_loop()
    while True:
        if 60 * DAY_S <= loop.time() < 88 * DAY_S:
            await asyncio.sleep(DAY_S)
            continue
        for message in await outbox.next_batch():
            if message.topic.endswith("/peaks"):
                seqs["results"] += 1
                seqs["out of order"] += json.loads(message.payload)["seq"] != seqs["results"]
        outbox.confirm()


async def live(folder, days):
    tables = detectors(1, DEVICE, poll_s=INTERVAL_S, interval_s=INTERVAL_S)
    station, process = Station(load(write_config(folder, 1, tables))), psutil.Process()
    await station.start()
    seqs, samples = {"results": 0, "out of order": 0}, []
    broker = asyncio.create_task(receive(station.outbox, seqs))
    print("| day | memory | threads | file descriptors | store |")
    for quarter in range(1, 5):
        await asyncio.sleep(days * DAY_S / 4)
        samples.append((process.memory_info().rss / 1e6, process.num_threads(), process.num_fds()))
        store_mb = sum(file.stat().st_size for file in (folder / "data").iterdir()) / 1e6
        print(
            "| {:.0f} | {:.1f} MB | {} | {} | {:.0f} MB |".format(
                quarter * days / 4, *samples[-1], store_mb
            )
        )
    await station.stop()
    await station.outbox.drain()
    broker.cancel()
    await station.close()

    archive, drawn = StoreReader(folder / "data"), station.detectors["d0"].driver.simulator.total
    print(f"{seqs['results']:,} results, {drawn.sum():,} counts, {drawn.max():,} in one channel")
    return {
        "memory grows by under 1 % after the first half": samples[3][0] < 1.01 * samples[1][0],
        "threads and file descriptors stay flat": samples[3][1:] == samples[1][1:],
        "a channel passes 32 bits": drawn.max() > 2**32,
        "the stored sum is exact": (archive.spectrum("d0").spectrum.counts == drawn).all(),
        "every result arrives, in order": not seqs["out of order"]
        and seqs["results"] == station.snapshot().results >= days * DAY_S // INTERVAL_S,
        "no alarm": not archive.alarms(),
    }


def run(days):
    """Each target, and whether it is met."""
    epoch = time.time()
    with (
        tempfile.TemporaryDirectory() as folder,
        asyncio.Runner(loop_factory=VirtualLoop) as runner,
    ):
        clock = runner.get_loop().time
        chores = dict.fromkeys(("_BEAT_S", "_REVIEW_S", "_THIN_EVERY_S"), INTERVAL_S)
        with patch("time.time", lambda: epoch + clock()), patch.multiple(supervisor, **chores):
            return runner.run(live(Path(folder), days))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--days", type=int, default=365)
    verdict(run(parser.parse_args().days))


if __name__ == "__main__":
    main()
