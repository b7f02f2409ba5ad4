"""The store's size over a month, and how fast history loads: python -m bench.store"""

import functools
import sys
import tempfile
import time
from collections import deque
from dataclasses import replace
from pathlib import Path

import numpy as np

from daq.acquisition import Cursor
from daq.acquisition.accumulator import Interval
from daq.config.monitor import MonitorConfig
from daq.config.store import StoreConfig
from daq.spectrum import Slice
from daq.station.pipeline import Pipeline
from daq.steps import alone
from daq.store.reader import StoreReader
from daq.store.writer import StoreWriter
from daq_drivers.sim import SimOptions, Simulator
from tests.store.results import changed

START = 1_767_225_600.0
DAY_S = 86_400
MONTH_DAYS = 30
HPGE = SimOptions(preset="hpge", channels=8192, sources={"Eu-152": 2000, "Co-60": 1000}, seed=1)
SAVE_EVERY_S = 90  # as the station saves a monitor, on average
MOST_GB_A_YEAR = 2.0
MOST_LOAD_S, MOST_SUM_S = 1.0, 10.0


def analysed(options, count, interval_s, window_s):
    """Records from the real search and monitor, once they have settled."""
    simulator, pipeline = Simulator(options), Pipeline("d0", MonitorConfig())
    window, results = deque(maxlen=window_s // interval_s), []
    for number in range(count + 60):
        drawn, end = simulator.acquire(interval_s), START + number * interval_s
        readings = simulator.temperature_c, 3000.0, simulator.calibration
        part = Slice(drawn.counts, drawn.live_s, drawn.real_s, end, False, *readings)
        window.append(part)
        total = functools.reduce(Slice.followed_by, window)
        result = alone(pipeline.analyse(Interval("d0", end, part, total), part, total))
        saves = number * interval_s % SAVE_EVERY_S < interval_s
        results.append(replace(result, monitor=pipeline.monitor.save() if saves else None))
    return results[-count:]


def summed(results):
    """One result with the counts of all, the last reading of each line, and no messages."""
    return changed(
        results[-1],
        new=functools.reduce(Slice.followed_by, (each.interval.new for each in results)),
        stabilized=sum(
            r.interval.new.counts if r.stabilized is None else r.stabilized for r in results
        ),
        window=None,
        readings=list({line.name: line for each in results for line in each.readings}.values()),
    )


def restamped(result, seq, end, detector="d0", totals=None):
    return changed(
        result,
        detector=detector,
        time=end,
        seq=seq,
        new=replace(result.interval.new, end=end),
        cursor=Cursor(end, totals),
        readings=[replace(reading, time=end) for reading in result.readings],
    )


def commit(store, results):
    """With a broker that keeps up."""
    store.commit(results, store.last)
    while store.thin(results[-1].interval.time):
        pass


def size_mb(folder):
    return sum(path.stat().st_size for path in folder.iterdir()) / 1e6


def month(folder):
    interval_s, misses = 5, []
    # Rows are compressed one by one and none spans over an hour, so the repeats gain nothing.
    hour = analysed(HPGE, 3600 // interval_s, interval_s, window_s=60)
    minutes = [summed(hour[first : first + 12]) for first in range(0, len(hour), 12)]
    store, sizes, seq = StoreWriter(folder, StoreConfig()), [], 0
    for day in range(MONTH_DAYS):
        # By the end only hourly spectra and a reading a minute are left of the early days, and
        # a result a minute makes the same of those. Only the last day's messages are left.
        pool, step_s = (minutes, 60) if day < MONTH_DAYS - 3 else (hour, interval_s)
        batch = 1 if day == MONTH_DAYS - 1 else 12
        for first in range(0, DAY_S // step_s, batch):
            results = []
            for n in range(first, first + batch):
                seq, end = seq + 1, START + day * DAY_S + (n + 1) * step_s
                results.append(restamped(pool[n % len(pool)], seq, end))
            commit(store, results)
        sizes.append(size_mb(folder))
        print(f"day {day + 1}: {sizes[-1]:.1f} MB", file=sys.stderr)

    reader = StoreReader(folder)
    lines = reader.lines("d0")
    began = time.perf_counter()
    points = reader.history("d0", lines[0].name)
    load_s = time.perf_counter() - began
    began = time.perf_counter()
    total = reader.spectrum("d0").spectrum.counts
    sum_s = time.perf_counter() - began
    store.close()

    growth_mb = np.polyfit(range(5, MONTH_DAYS - 3), sizes[5:-3], 1)[0]
    year_gb = (sizes[-1] + growth_mb * (365 - MONTH_DAYS)) / 1000
    print(f"| size after {MONTH_DAYS} days | {sizes[-1]:.0f} MB |")
    print(f"| growth | {growth_mb:.2f} MB a day |")
    print(f"| a year at that growth | {year_gb:.2f} GB |")
    print(f"| loading one line's month, {len(points):,} points | {load_s:.3f} s |")
    print(f"| summing the month's spectra | {sum_s:.2f} s |")
    if not np.array_equal(total, sum(each.interval.new.counts for each in hour) * 24 * MONTH_DAYS):
        misses.append("thinning changed the total spectrum")
    if year_gb >= MOST_GB_A_YEAR:
        misses.append(f"{year_gb:.2f} GB a year; the limit is {MOST_GB_A_YEAR}")
    if load_s >= MOST_LOAD_S:
        misses.append(f"history took {load_s:.2f} s to load; the limit is {MOST_LOAD_S}")
    if sum_s >= MOST_SUM_S:
        misses.append(f"the sum took {sum_s:.1f} s; the limit is {MOST_SUM_S}")
    return misses


def main():
    with tempfile.TemporaryDirectory() as folder:
        sys.exit("\n".join(month(Path(folder))) or 0)


if __name__ == "__main__":
    main()
