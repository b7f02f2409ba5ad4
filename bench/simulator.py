"""What a simulated detector costs when 1,650 share a process."""

import asyncio
import sys
import time

import numpy as np

from daq_drivers.sim import Daily, SimDriver, SimOptions

DETECTORS = 1650
POLL_S = 2.0
ROUNDS = 15
MOST_DRAWS_A_READ = 1.6  # a ratio holds on any processor; no read can beat its own Poisson draw


def cpu_us_each(since_s):
    return (time.process_time() - since_s) / DETECTORS * 1e6


async def measure(options):
    """Microseconds of CPU to construct, to read, and for the Poisson draw within a read."""
    loop = asyncio.get_running_loop()
    now_s = 0.0
    loop.time = lambda: now_s
    since_s = time.process_time()
    drivers = [SimDriver(None, options) for _ in range(DETECTORS)]
    construct = cpu_us_each(since_s)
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
    return construct, min(reads), min(draws)


def main():
    steady = asyncio.run(measure(SimOptions()))
    drifting = asyncio.run(measure(SimOptions(drift=Daily(percent=3))))
    print("| NaI, 1,024 channels | construction, µs | read, µs | of which NumPy's draw, µs |")
    print("|---|---|---|---|")
    for name, figures in (("steady", steady), ("drifting", drifting)):
        print(f"| {name} |", " | ".join(f"{each:.0f}" for each in figures), "|")
    _, read, draw = steady
    if read > MOST_DRAWS_A_READ * draw:
        sys.exit(f"a steady read costs {read / draw:.2f} draws; the limit is {MOST_DRAWS_A_READ}")


if __name__ == "__main__":
    main()
