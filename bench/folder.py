"""The `folder` driver on 100,000 saved counts, beside the same on 100.

It takes them all, and then measures the CPU that watching costs, how long a new file waits, and how
soon a restarted driver takes one. It fails on a wrong sum, or on a target that is missed.
"""

import asyncio
import statistics
import sys
import tempfile
import time
from datetime import UTC, datetime, timedelta
from pathlib import Path

import numpy as np

from daq.files import spectrum_bytes
from daq.spectrum import Spectrum
from daq.testing import Tally
from daq_drivers.folder.driver import FolderDriver, FolderOptions

START = datetime(2020, 1, 1, tzinfo=UTC)
WATCHING_S = 60
MOST_CPU_PERCENT, MOST_WAIT_S, MOST_RESTART_S, MOST_S_A_FILE = 5, 5, 15, 0.01


async def measure(files, folder):
    random, tally, total = np.random.default_rng(1), Tally(), np.zeros(256, np.int64)
    numbers = iter(range(10**9))

    def save():
        counts, number = random.poisson(50, len(total)), next(numbers)
        spectrum = Spectrum(counts, 590, 600, START + timedelta(minutes=10 * number))
        (folder / f"run_{number}.Spe").write_bytes(spectrum_bytes(spectrum, "spe"))
        total[:] += counts

    async def seconds_until_taken():
        began_s = time.monotonic()
        while tally.total.sum() < total.sum():  # noqa: ASYNC110
            await asyncio.sleep(0.01)
        return time.monotonic() - began_s

    def watching():
        return tally.polling(FolderDriver(f"{folder}/*.Spe", FolderOptions()), poll_s=1)

    for _ in range(files):
        save()
    async with watching():
        first_s, cpu_s = await seconds_until_taken(), time.process_time()
        await asyncio.sleep(WATCHING_S)
        cpu_percent, waits_s = 100 * (time.process_time() - cpu_s) / WATCHING_S, []
        for _ in range(9):
            save()
            waits_s.append(await seconds_until_taken())
    save()
    async with watching():
        restart_s = await seconds_until_taken()
    exact = np.array_equal(tally.total, total) and not tally.failures
    print(
        f"| {files:,} | {first_s:.0f} | {cpu_percent:.1f} | {statistics.median(waits_s):.1f} "
        f"| {max(waits_s):.1f} | {restart_s:.1f} | {'exact' if exact else 'WRONG'} |",
        flush=True,
    )
    quick = max(waits_s) <= MOST_WAIT_S and restart_s <= MOST_RESTART_S
    quick &= first_s <= MOST_WAIT_S + MOST_S_A_FILE * files
    return exact and quick and cpu_percent <= MOST_CPU_PERCENT


def main():
    print("| files | taking them, s | CPU, % | median wait, s | longest | restart, s | sum |")
    print("|" + "---|" * 7)
    held = True
    for files in (100, 100_000):
        with tempfile.TemporaryDirectory() as folder:
            held &= asyncio.run(measure(files, Path(folder)))
    return int(not held)


if __name__ == "__main__":
    sys.exit(main())
