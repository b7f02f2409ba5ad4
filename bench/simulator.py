"""What a simulated detector costs when 1,650 share a process."""

import asyncio
import time

import numpy as np

from bench.verdict import verdict
from daq_drivers.sim import Daily, SimDriver, SimOptions

DETECTORS = 1650
POLL_S = 2.0
ROUNDS = 15


def cpu_us_each(since_s):
    return (time.process_time() - since_s) / DETECTORS * 1e6


async def measure(options):
    """Microseconds of CPU to read, and for the Poisson draw within a read."""
    loop = asyncio.get_running_loop()
    now_s = 0.0
    loop.time = lambda: now_s
    drivers = [SimDriver(None, options) for _ in range(DETECTORS)]
    for driver in drivers:
        await driver.open()
    random, mean = np.random.default_rng(), drivers[0].simulator.expected(POLL_S)
    reads, draws = [], []
    for _ in range(ROUNDS):
        now_s += POLL_S
        since_s = time.process_time()
        for driver in drivers:
            await driver.read()
        reads.append(cpu_us_each(since_s))
        since_s = time.process_time()
        for _ in drivers:
            random.poisson(mean)
        draws.append(cpu_us_each(since_s))
    return min(reads), min(draws)


def main():
    """The limits are in Poisson draws, which holds on any processor. No read can beat its own."""
    targets = {}
    for name, drift, most_draws in (("steady", (), 1.6), ("drifting", Daily(percent=3), 3.0)):
        read, draw = asyncio.run(measure(SimOptions(drift=drift)))
        targets[f"a {name} read takes {read:.0f} µs, or {read / draw:.2f} draws"] = (
            read <= most_draws * draw
        )
    verdict(targets)


if __name__ == "__main__":
    main()
