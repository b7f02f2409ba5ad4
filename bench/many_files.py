"""`analyze` and `trend` over many files, on all cores and on one: python -m bench.many_files"""

import os
import tempfile
import time
from datetime import UTC, datetime, timedelta
from pathlib import Path

import daq
from bench.verdict import verdict
from daq_drivers.sim import SimOptions, Simulator
from tests.lab import mca_daq

FILES, ROUNDS, LEAST_GAIN = 3000, 3, 1.3


def fill(folder):
    simulator = Simulator(SimOptions(seed=0, sources={"Cs-137": 1000, "Co-60": 500}))
    for number in range(FILES):
        drawn = simulator.acquire(600)
        start = datetime(2026, 1, 1, tzinfo=UTC) + timedelta(minutes=10 * number)
        spectrum = daq.Spectrum(drawn.counts, drawn.live_s, drawn.real_s, start)
        daq.write_spectrum(spectrum, folder / f"{number:04}.spe")
    return sorted(folder.iterdir())


def timed(cores, *arguments):
    os.sched_setaffinity(0, cores)
    began = time.perf_counter()
    done = mca_daq(*arguments)
    assert done.returncode == 0, done.stderr
    return time.perf_counter() - began, done.stdout


def main():
    cores, targets = os.sched_getaffinity(0), {}
    print(f"| command | one core, s | {len(cores)} cores, s | ratio |\n|---|---|---|---|")
    with tempfile.TemporaryDirectory() as name:
        files = fill(Path(name))
        for command in (["analyze", "--csv"], ["trend"]):
            runs = [timed(some, *command, *files) for some in [{min(cores)}, cores] * ROUNDS]
            (alone_s, alone), (spread_s, spread) = min(runs[::2]), min(runs[1::2])
            ratio = alone_s / spread_s
            print(f"| `{' '.join(command)}` | {alone_s:.1f} | {spread_s:.1f} | {ratio:.2f} |")
            targets[f"{command[0]} gains {LEAST_GAIN} times"] = ratio >= LEAST_GAIN
            targets[f"{command[0]} prints the same"] = alone == spread
    verdict(targets)


if __name__ == "__main__":
    main()
