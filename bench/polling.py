"""What polling costs the event loop, with a driver and a sink that cost next to nothing."""

import asyncio
import sys
import time

import numpy as np

from daq.acquisition import Poller
from daq.acquisition.timetable import Timetable
from daq.driver import DeviceInfo, Driver, Options, Readout
from daq.testing import Tally

DETECTORS = 1650
SECONDS = 10
MOST_OF_A_CORE = 0.15


class Counter(Driver):
    async def open(self):
        self._counts, self._real_s = np.zeros(1024, np.int64), 0.0
        return DeviceInfo(model="counter")

    async def read(self):
        self._counts[0] += 1
        self._real_s += 1.0
        return Readout(counts=self._counts, cumulative=True, real_s=self._real_s)

    async def close(self):
        pass


async def cpu_per_poll_s():
    tally, timetable = Tally(), Timetable()
    pollers = [
        Poller(Counter(None, Options()), tally, poll_s=1, timeout_s=10, timetable=timetable)
        for _ in range(DETECTORS)
    ]
    running = asyncio.gather(*(poller.run() for poller in pollers))
    await asyncio.sleep(1)
    started_s, polls = time.process_time(), tally.slices
    await asyncio.sleep(SECONDS)
    cost_s = (time.process_time() - started_s) / (tally.slices - polls)
    for poller in pollers:
        poller.stop()
    await running
    return cost_s


def main():
    cost_s = asyncio.run(cpu_per_poll_s())
    print(f"{1e6 * cost_s:.0f} µs a poll: {DETECTORS * cost_s:.1%} of a core for {DETECTORS:,}/s")
    return int(DETECTORS * cost_s > MOST_OF_A_CORE)


if __name__ == "__main__":
    sys.exit(main())
